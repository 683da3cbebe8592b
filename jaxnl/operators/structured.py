"""Operators that are never stored as an n × n matrix."""

import functools
import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import lineax as lx
import numpy as np
from jaxtyping import Array, Float, Inexact

from ..arrays import as_inexact, namespace, real_dtype
from .base import Diagonalised, Entries, Operator
from .bases import FourierBasis, ProductBasis, States, along_axis, matrix_along_axis
from .dense import Dense, Diagonal
from .sparse import concatenate

# Tiny factors, such as spins, are merged up to this size: each one costs a pass over the state.
MERGED_SIZE = 64


class Fourier(Operator):
    """Multiplication by `symbol` in the Fourier basis of a periodic grid.

    `symbol` has the grid's shape, of one to three axes, each in the order of `numpy.fft.fftfreq`.
    States are the grid flattened in C order.
    """

    symbol: Inexact[Array, "*grid"]

    def __init__(self, symbol: Any):
        self.symbol = as_inexact(symbol, "The Fourier symbol")
        if not 1 <= self.symbol.ndim <= 3:
            raise ValueError(
                f"The Fourier symbol must have one to three axes, but has shape "
                f"{self.symbol.shape}. For more, use a KroneckerSum of Fourier operators."
            )

    @property
    def size(self) -> int:
        return self.symbol.size

    def apply(self, x: States) -> States:
        basis = FourierBasis(self.symbol.shape)
        return basis.synthesise(self.symbol.ravel() * basis.analyse(x))

    def scaled(self, factor: Inexact[Array, ""]) -> Operator:
        return Fourier(factor * self.symbol)

    def diagonalise(self, real: bool) -> Diagonalised:
        return Diagonalised(FourierBasis(self.symbol.shape), self.symbol.ravel(), None)

    def enclosure(self) -> Float[Array, "2 2"]:
        return Diagonal(self.symbol.ravel()).enclosure()


class KroneckerSum(Operator):
    """A ⊗ I ⊗ … + I ⊗ B ⊗ … + …, in the order of `numpy.kron`. Each factor is any operator."""

    factors: tuple[Operator, ...]

    def __init__(self, *factors: Any):
        from .convert import as_operator

        if not factors:
            raise ValueError("A KroneckerSum needs at least one factor.")
        merged = []
        for factor in (as_operator(each, "A KroneckerSum's factor") for each in factors):
            pair = (*merged[-1:], factor)
            small = len(pair) == 2 and pair[0].size * factor.size <= MERGED_SIZE
            if small and all(isinstance(each, Dense) for each in pair):
                merged[-1] = _merge(*pair)
            else:
                merged.append(factor)
        self.factors = tuple(merged)

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(factor.size for factor in self.factors)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def apply(self, x: States) -> States:
        terms = [
            matrix_along_axis(f.values, x, self.shape, axis)
            if isinstance(f, Dense)
            else along_axis(f.apply, x, self.shape, axis)
            for axis, f in enumerate(self.factors)
        ]
        return sum(terms[1:], terms[0])

    def scaled(self, factor: Inexact[Array, ""]) -> Operator:
        return KroneckerSum(*(each.scaled(factor) for each in self.factors))

    @property
    def stored(self) -> bool:
        return all(isinstance(each, Dense) or each.stored for each in self.factors)

    def entries(self) -> Entries | None:
        parts = [f.every_entry() if isinstance(f, Dense) else f.entries() for f in self.factors]
        spread = []
        for axis, part in enumerate(parts):
            if part is None:
                return None
            index = np.moveaxis(np.arange(self.size).reshape(self.shape), axis, 0)
            index = namespace(part[1:]).asarray(index.reshape(self.shape[axis], -1))
            values = part.values.repeat(index.shape[1])
            spread.append(Entries(values, index[part.rows].ravel(), index[part.columns].ravel()))
        return concatenate(spread)

    def diagonal(self) -> Inexact[Array, "n"]:
        return _outer_sum([factor.diagonal() for factor in self.factors])

    def diagonalise(self, real: bool) -> Diagonalised:
        parts = [factor.diagonalise(real) for factor in self.factors]
        rest = [part.remainder or Diagonal(jnp.zeros(len(part.energies))) for part in parts]
        return Diagonalised(
            ProductBasis(tuple(part.basis for part in parts), self.shape),
            _outer_sum([part.energies for part in parts]),
            KroneckerSum(*rest) if any(part.remainder for part in parts) else None,
        )

    def enclosure(self) -> Float[Array, "2 2"]:
        return jnp.stack([factor.enclosure() for factor in self.factors]).sum(0)


def _merge(a: Any, b: Any) -> Dense:
    xp, dtype = namespace(a, b), real_dtype()
    return Dense(
        xp.kron(a.values, xp.eye(b.size, dtype=dtype))
        + xp.kron(xp.eye(a.size, dtype=dtype), b.values)
    )


def _outer_sum(vectors: list[Inexact[Array, "_"]]) -> Inexact[Array, "n"]:
    return functools.reduce(lambda a, b: (a[:, None] + b).ravel(), vectors)


class MatrixFree(Operator):
    """A lineax operator, used through its products alone."""

    # Apart, so that a `Problem` has only arrays as leaves.
    arrays: Any
    rest: Any = eqx.field(static=True)
    factor: Inexact[Array, ""]

    def __init__(self, operator: lx.AbstractLinearOperator, factor: Inexact[Array, ""]):
        self.arrays, self.rest = eqx.partition(operator, eqx.is_array)
        self.factor = factor

    @property
    def operator(self) -> lx.AbstractLinearOperator:
        return eqx.combine(self.arrays, self.rest)

    @property
    def size(self) -> int:
        return self.operator.in_size()

    def apply(self, x: States) -> States:
        structure = self.operator.in_structure()

        def product(states: Array) -> Array:
            states = states.reshape(-1, *structure.shape).astype(structure.dtype)
            return jax.vmap(self.operator.mv)(states).reshape(x.shape).astype(x.dtype)

        if jnp.issubdtype(structure.dtype, jnp.complexfloating):
            return self.factor * product(x)
        # A real lineax operator refuses a complex vector.
        return self.factor * (product(x.real) + 1j * product(x.imag))

    def scaled(self, factor: Inexact[Array, ""]) -> Operator:
        return MatrixFree(self.operator, factor * self.factor)


class Sum(Operator):
    """Terms that no single storage holds. A term with a fast eigenbasis comes first."""

    terms: tuple[Operator, ...]

    @property
    def size(self) -> int:
        return self.terms[0].size

    def apply(self, x: States) -> States:
        return sum((term.apply(x) for term in self.terms[1:]), self.terms[0].apply(x))

    def scaled(self, factor: Inexact[Array, ""]) -> Operator:
        return Sum(tuple(term.scaled(factor) for term in self.terms))

    @property
    def stored(self) -> bool:
        return all(term.stored for term in self.terms)

    def entries(self) -> Entries | None:
        parts = [entries for term in self.terms if (entries := term.entries()) is not None]
        return concatenate(parts) if len(parts) == len(self.terms) else None

    def diagonal(self) -> Inexact[Array, "n"]:
        return sum((term.diagonal() for term in self.terms[1:]), self.terms[0].diagonal())

    def matrix(self) -> Inexact[Array, "n n"]:
        return sum((term.matrix() for term in self.terms[1:]), self.terms[0].matrix())

    def enclosure(self) -> Float[Array, "2 2"]:
        return jnp.stack([term.enclosure() for term in self.terms]).sum(0)


def split_fast(operator: Operator) -> tuple[Operator, tuple[Operator, ...]] | None:
    """The term that is diagonalised with no n × n matrix and the other terms, if there is one."""
    first, *rest = operator.terms if isinstance(operator, Sum) else (operator,)
    fast = isinstance(first, Fourier | KroneckerSum) or (isinstance(first, Diagonal) and not rest)
    return (first, tuple(rest)) if fast else None
