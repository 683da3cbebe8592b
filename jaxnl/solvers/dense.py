"""A march with the potential as dense matrices, in a form that JAX can differentiate by itself."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float

from ..calculus.base import MAX_SWEEPS
from ..collocation import collocation
from ..support.arrays import frozen, peak, real_dtype
from ..support.loops import fixed_point

# The tolerance of the transposed iteration, which gives the gradient, is this many times looser.
SLACK = 300


def march_densely(
    start: Complex[Array, "columns n"],
    slopes: Complex[Array, "panels nodes n n"],
    forcing: Complex[Array, "panels nodes columns n"] | None,
    kicks: Complex[Array, "panels columns n"],
    turns: Complex[Array, "panels 1 n"],
    tol: Any,
) -> tuple[Complex[Array, "panels nodes columns n"], Float[Array, "panels"]]:
    """On each panel φ = u + kick + ∫(φ·slopes + forcing), and the next u is turn·φ at its end.

    Also gives the relative error of each panel's iteration.
    """
    degree = slopes.shape[1] - 1
    integral = collocation(degree).integral.astype(real_dtype())

    def iterate(sweep: Callable[[Array], Array], given: Array, tol: Any) -> tuple[Array, Array]:
        def step(old: Array) -> tuple[Array, Array]:
            new = given + sweep(old)
            return new, jnp.sqrt(((new - old) ** 2).sum(-1).max())

        found, report = fixed_point(step, given, peak(given), tol, MAX_SWEEPS)
        return found, jnp.where(report.diverged, jnp.inf, report.error)

    def cross(start: Array, panel: tuple) -> tuple[Array, tuple[Array, Array]]:
        slope, gained, turn = panel
        # In real arithmetic the small products take half the time.
        matrix = jnp.concatenate([_split(slope), _split(1j * slope)], -2)

        def sweep(x: Array) -> Array:
            return jnp.tensordot(integral, x @ matrix, 1)

        def solve_transposed(_: Any, given: Array) -> tuple[Array, Array]:
            transposed = matrix.mT
            return iterate(
                lambda x: jnp.tensordot(integral.T, x, 1) @ transposed, given, SLACK * tol
            )

        values, left = jax.lax.custom_linear_solve(
            lambda x: x - sweep(x),
            jnp.broadcast_to(_split(start + gained), (degree + 1, len(start), len(matrix[0]))),
            lambda _, b: iterate(sweep, b, tol),
            solve_transposed,
            has_aux=True,
        )
        return turn * _joined(values[-1]), (values, left)

    gains = (
        kicks[:, None]
        if forcing is None
        else kicks[:, None] + jnp.einsum("lm,pmcn->plcn", integral, forcing)
    )
    values, left = jax.lax.scan(cross, start, (slopes, gains, turns))[1]
    return _joined(values), frozen(left)


def _split(x: Complex[Array, "*batch n"]) -> Float[Array, "*batch 2*n"]:
    return jnp.concatenate([x.real, x.imag], -1)


def _joined(x: Float[Array, "*batch 2*n"]) -> Complex[Array, "*batch n"]:
    return jax.lax.complex(*jnp.split(x, 2, -1))
