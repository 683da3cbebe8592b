"""What every operator can do."""

import abc
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float, Inexact, Int

from ..arrays import as_inexact, complex_dtype, matmul, noise, norm, real_dtype, transposed
from .bases import Basis, MatrixBasis


class Entries(NamedTuple):
    """Coordinate form. Repeated positions add."""

    values: Inexact[Array, "entries"]
    rows: Int[Array, "entries"]
    columns: Int[Array, "entries"]


class Diagonalised(NamedTuple):
    """An operator as diag(energies) + remainder, in a unitary basis that carries no derivative."""

    basis: Basis
    energies: Inexact[Array, "n"]
    remainder: "Operator | None"


class Operator(eqx.Module):
    """A square linear map. Operators add to each other and to arrays, and scale by numbers."""

    __array_ufunc__ = None  # makes NumPy defer to __radd__ and __rmul__

    @property
    @abc.abstractmethod
    def size(self) -> int: ...

    @abc.abstractmethod
    def apply(self, x: Complex[Array, "*batch n"]) -> Complex[Array, "*batch n"]:
        """The product with each state in `x`."""

    @abc.abstractmethod
    def scaled(self, factor: Inexact[Array, ""]) -> "Operator": ...

    def entries(self) -> Entries | None:
        """The stored entries, or None for an operator known by its products."""
        return None

    @property
    def stored(self) -> bool:
        """Whether it has `entries`."""
        return self.entries() is not None

    def diagonal(self) -> Inexact[Array, "n"]:
        """The diagonal, or zeros if it is unknown."""
        if (entries := self.entries()) is None:
            return jnp.zeros(self.size, real_dtype())
        values, rows, columns = entries
        return jnp.zeros(self.size, values.dtype).at[rows].add(values * (rows == columns))

    def matrix(self) -> Inexact[Array, "n n"]:
        if (entries := self.entries()) is None:
            return self.apply(jnp.eye(self.size, dtype=complex_dtype())).T
        values, rows, columns = entries
        return jnp.zeros((self.size, self.size), values.dtype).at[rows, columns].add(values)

    def diagonalise(self, real: bool) -> Diagonalised:
        """Diagonalise the Hermitian part or, if `real`, the real symmetric part."""
        from .dense import split_diagonal

        matrix = self.matrix()
        basis = MatrixBasis.of(matrix, real)
        return Diagonalised(basis, *split_diagonal(matmul(basis.left, matmul(matrix, basis.right))))

    def enclosure(self) -> Float[Array, "2 2"]:
        """Estimated (lowest, highest) real and imaginary parts of ⟨x, Ax⟩ over unit vectors.

        The diagonal gives a range, which the Frobenius norm of the rest widens. That is crude,
        but needs two products only and is sharp for a Hermitian operator plus an absorber.
        """
        x, diagonal = jnp.asarray(noise(self.size)), self.diagonal()
        direct, adjoint = self.apply(x), transposed(self.apply, x)(x.conj()).conj()
        parts = jnp.stack([diagonal.real, diagonal.imag])
        rest = norm(jnp.stack([(direct + adjoint) / 2, (direct - adjoint) / 2j]) - parts * x)
        return jnp.stack([parts.min(1) - rest, parts.max(1) + rest], axis=1)

    def __add__(self, other: Any) -> "Operator":
        from .convert import add

        return add(self, other)

    def __mul__(self, factor: Any) -> "Operator":
        factor = as_inexact(factor, "An operator's factor")
        if factor.ndim:
            raise ValueError(f"An operator scales by a number, but got shape {factor.shape}.")
        return self.scaled(factor)

    __radd__ = __add__
    __rmul__ = __mul__

    def __neg__(self) -> "Operator":
        return self * -1

    def __sub__(self, other: Any) -> "Operator":
        return -(-self + other)

    def __rsub__(self, other: Any) -> "Operator":
        return -self + other

    def __truediv__(self, divisor: Any) -> "Operator":
        return self * (1 / divisor)

    def __matmul__(self, state: Any) -> Complex[Array, "n"]:
        return self.apply(jnp.asarray(state, complex_dtype()).T).T
