"""Eigenvalues and eigenvectors of any square matrix, with derivatives to any order.

JAX's `eig` has no derivative of its eigenvectors by default, and at a repeated eigenvalue gives a
number for a derivative that does not exist.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, Bool, Complex

from ..support.arrays import factor_or_nan, frozen

Matrix = Complex[Array, "n n"]

SPLIT = (
    "Two quasienergies coincide, so neither has a gradient of its own. Use their sum, or "
    "`jax.jvp` along a direction that keeps them together."
)


@jax.custom_jvp
def eigenpairs(matrix: Matrix, gap: Any, slack: Any) -> tuple[Complex[Array, "n"], Matrix]:
    """The vectors are columns of unit norm, each with its largest entry real and positive.

    Eigenvalues within `gap` count as one. If a perturbation splits them by more than the share
    `slack` of its size, their tangents are NaN, and a gradient that needs them raises.
    """
    values, vectors = jnp.linalg.eig(matrix)
    largest = _largest(vectors, vectors)
    return values, vectors * (abs(largest) / largest)


@eigenpairs.defjvp
def _eigenpairs_jvp(primals: tuple, tangents: tuple) -> tuple[tuple, tuple]:
    (values, vectors), (_, gap, slack) = eigenpairs(*primals), frozen(primals)
    gaps = values - values[:, None]
    together = abs(frozen(gaps)) <= gap
    change = _unsplit.bind(
        jnp.linalg.inv(vectors) @ tangents[0] @ vectors, together, slack, throw=False
    )
    moved = vectors @ jnp.where(together, 0, change / jnp.where(together, 1, gaps))
    stretch = (vectors.conj() * moved).sum(0).real
    turn = (_largest(moved, vectors) / _largest(vectors, vectors)).imag
    return (values, vectors), (jnp.diagonal(change), moved - vectors * (stretch + 1j * turn))


def _largest(x: Matrix, vectors: Matrix) -> Complex[Array, "n"]:
    """In each column, the entry where the vector is largest. The slope breaks exact ties."""
    sizes = abs(frozen(vectors)) * jnp.linspace(1, 1 - 1e-3, len(vectors))[:, None]
    return jnp.where(jnp.arange(len(x))[:, None] == sizes.argmax(0), x, 0).sum(0)


def _spoil(change: Matrix, together: Bool[Array, "n n"], slack: Any, *, throw: bool) -> Matrix:
    """NaN on the diagonal of each block that is not a multiple of the identity."""
    identity, diagonal = jnp.eye(change.shape[-1], dtype=bool), jnp.diagonal(change, 0, -2, -1)
    apart = abs(diagonal[..., None] - diagonal[..., None, :]) + jnp.where(identity, 0, abs(change))
    allowed = slack[..., None, None] * abs(change).max((-2, -1), keepdims=True)
    split = together & (apart > allowed)
    split = (together & (split.any(-1) | split.any(-2))[..., None, :]).any(-1)
    return change * jnp.where(
        identity, factor_or_nan(~split, SPLIT if throw else None)[..., None], 1
    )


def _batch(arguments: tuple, axes: tuple, *, throw: bool) -> tuple[Array, int]:
    size = next(x.shape[a] for x, a in zip(arguments, axes, strict=True) if a is not None)
    moved = (batching.bdim_at_front(x, a, size) for x, a in zip(arguments, axes, strict=True))
    return _unsplit.bind(*moved, throw=throw), 0


# The identity, with a check that holds for a cotangent too: a loss that treats equal eigenvalues
# alike has a gradient. `jax.custom_derivatives.linear_call` would do, but for `vmap`.
_unsplit = Primitive("jaxnl_unsplit")
_unsplit.def_impl(_spoil)
_unsplit.def_abstract_eval(lambda change, *_, throw: change)
mlir.register_lowering(_unsplit, mlir.lower_fun(_spoil, multiple_results=False))
ad.defjvp(
    _unsplit,
    lambda tangent, _, *rest, throw: _unsplit.bind(tangent, *rest, throw=throw),
    None,
    None,
)
ad.primitive_transposes[_unsplit] = lambda cotangent, _, *rest, throw: (
    _unsplit.bind(ad.instantiate_zeros(cotangent), *rest, throw=True),
    None,
    None,
)
batching.primitive_batchers[_unsplit] = _batch
