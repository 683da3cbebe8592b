"""Factorisations of a·M + b·H for a batch of shifts, by the solver that suits H."""

import abc
import functools
from typing import Any, Literal

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, UInt32

from ..arrays import real_dtype
from ..operators import Banded, Diagonal, Operator
from . import superlu
from .banded import BandLU, BandOperator

Shifts = Complex[Array, "shifts"]
# The shifts come last, where they fill the vector lanes of a band solve.
Vectors = Complex[Array, "n vectors shifts"]
Kind = Literal["diagonal", "banded", "sparse", "dense"]

MAX_REACH = 8
MIN_SPARSE = 65


def factor_kind(hamiltonian: Operator, mass: Operator | None) -> Kind:
    operators = [hamiltonian] if mass is None else [hamiltonian, mass]
    if all(isinstance(each, Diagonal) for each in operators):
        return "diagonal"
    if all(_reach(each) <= MAX_REACH for each in operators):
        return "banded"
    if hamiltonian.size >= MIN_SPARSE and all(each.stored for each in operators):
        return "sparse"
    return "dense"


def _reach(operator: Operator) -> float:
    if isinstance(operator, Banded):
        return operator.reach
    return 0 if isinstance(operator, Diagonal) else np.inf


def band_width(*operators: Operator | None) -> int:
    """The half-width of the band that is factorised. Periodic ends double it."""
    present = [each for each in operators if each is not None]
    return int(max(map(_reach, present))) * (2 if _periodic(present) else 1)


def _periodic(operators: list[Operator]) -> bool:
    return any(isinstance(each, Banded) and each.periodic for each in operators)


class Factoriser(eqx.Module):
    """What the shifts have in common. Its `factorise` gives a state, which `solve` takes."""

    @abc.abstractmethod
    def factorise(self, a: Shifts, b: Shifts) -> Any: ...

    @abc.abstractmethod
    def solve(self, state: Any, x: Vectors, transpose: bool) -> Vectors: ...


class _Diagonals(Factoriser):
    hamiltonian: Array
    mass: Array

    def factorise(self, a: Shifts, b: Shifts) -> Any:
        return 1 / (a * self.mass[:, None] + b * self.hamiltonian[:, None])

    def solve(self, state: Any, x: Vectors, transpose: bool) -> Vectors:
        return state[:, None] * x


class _Bands(Factoriser):
    hamiltonian: tuple[Array, ...]
    mass: tuple[Array, ...]

    def factorise(self, a: Shifts, b: Shifts) -> Any:
        def one(a: Array, b: Array) -> Any:
            pencil = jax.tree.map(lambda m, h: a * m + b * h, self.mass, self.hamiltonian)
            return BandLU().init(BandOperator(pencil), {})

        return jax.vmap(one, out_axes=-1)(a, b)

    def solve(self, state: Any, x: Vectors, transpose: bool) -> Vectors:
        factors = BandLU().transpose(state, {})[0] if transpose else state
        return BandLU().compute(factors, x, {})[0]


class _Inverses(Factoriser):
    """Dense inverses, so that a solve is one batched product.

    `lineax.LU` makes batched LAPACK calls. On a CPU those wait for free threads, and deadlock if
    other batches or other devices hold them all.
    """

    hamiltonian: Array
    mass: Array

    def factorise(self, a: Shifts, b: Shifts) -> Any:
        invert = jnp.linalg.inv
        if jax.default_backend() == "cpu":
            invert = jax.custom_batching.sequential_vmap(invert)
        return jax.vmap(lambda a, b: invert(a * self.mass + b * self.hamiltonian))(a, b)

    def solve(self, state: Any, x: Vectors, transpose: bool) -> Vectors:
        return (x.T @ (state if transpose else state.mT)).T


class _Folded(Factoriser):
    """Periodic ends: in the order 0, n − 1, 1, n − 2, … the corners lie inside a band."""

    inner: Factoriser

    def factorise(self, a: Shifts, b: Shifts) -> Any:
        return self.inner.factorise(a, b)

    def solve(self, state: Any, x: Vectors, transpose: bool) -> Vectors:
        position = _fold(len(x))
        return self.inner.solve(state, x[np.argsort(position)], transpose)[position]


def _fold(n: int) -> np.ndarray:
    return np.minimum(2 * np.arange(n), 2 * (n - np.arange(n)) - 1)


class _Host(Factoriser):
    """SuperLU behind a callback. It factorises at the first solve with each set of shifts."""

    entries: tuple[Array, ...]
    token: UInt32[Array, "2"]
    capacity: int = eqx.field(static=True)

    def factorise(self, a: Shifts, b: Shifts) -> Any:
        return a, b

    def solve(self, state: Any, x: Vectors, transpose: bool) -> Vectors:
        callback = functools.partial(superlu.solve, transpose=transpose, capacity=self.capacity)
        shape = jax.ShapeDtypeStruct(x.T.shape, x.dtype)
        arguments = (self.token, x.T, *state, *self.entries)
        return jax.pure_callback(callback, shape, *arguments, vmap_method="expand_dims").T


def factoriser(
    hamiltonian: Operator, mass: Operator | None, token: UInt32[Array, "2"], batches: int
) -> Factoriser:
    """The factoriser for a solve that uses `batches` sets of shifts."""
    kind = factor_kind(hamiltonian, mass)
    pair = [hamiltonian, mass or Diagonal(jnp.ones(hamiltonian.size, real_dtype()))]
    if kind == "diagonal":
        return _Diagonals(*(each.diagonal() for each in pair))
    if kind == "banded":
        periodic = _periodic(pair)
        inner = _Bands(*(_bands(each, band_width(*pair), periodic) for each in pair))
        return _Folded(inner) if periodic else inner
    if kind == "sparse":
        entries = tuple(jnp.asarray(part) for each in pair for part in each.entries() or ())
        return _Host(entries, token, batches)
    return _Inverses(*(each.matrix() for each in pair))


def _bands(operator: Any, width: int, periodic: bool) -> tuple[Array, ...]:
    n = operator.size
    if not periodic:
        stored = {0: operator.diagonal()}
        if isinstance(operator, Banded):
            stored = dict(zip(operator.offsets, operator.bands, strict=True))
        return tuple(stored.get(k, jnp.zeros(n, real_dtype())) for k in range(-width, width + 1))
    values, rows, columns = operator.entries()
    rows, columns = _fold(n)[rows], _fold(n)[columns]
    bands = jnp.zeros((2 * width + 1, n), values.dtype)
    return tuple(bands.at[columns - rows + width, rows].add(values))
