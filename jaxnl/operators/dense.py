"""Diagonal and dense matrices."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Inexact

from ..arrays import matmul
from .base import Diagonalised, Entries, Operator
from .bases import IdentityBasis, States


class Diagonal(Operator):
    values: Inexact[Array, "n"]

    @property
    def size(self) -> int:
        return self.values.shape[-1]

    def apply(self, x: States) -> States:
        return self.values * x

    def scaled(self, factor: Inexact[Array, ""]) -> Operator:
        return Diagonal(factor * self.values)

    def entries(self) -> Entries:
        index: Any = np.arange(self.size)
        return Entries(self.values, index, index)

    def diagonal(self) -> Inexact[Array, "n"]:
        return self.values

    def matrix(self) -> Inexact[Array, "n n"]:
        return jnp.diag(self.values)

    def diagonalise(self, real: bool) -> Diagonalised:
        return Diagonalised(IdentityBasis(), self.values, None)


class Dense(Operator):
    values: Inexact[Array, "n n"]

    @property
    def size(self) -> int:
        return self.values.shape[-1]

    def apply(self, x: States) -> States:
        return matmul(x, self.values.T)

    def scaled(self, factor: Inexact[Array, ""]) -> Operator:
        return Dense(factor * self.values)

    def diagonal(self) -> Inexact[Array, "n"]:
        return jnp.diagonal(self.values)

    def matrix(self) -> Inexact[Array, "n n"]:
        return jnp.asarray(self.values)

    def every_entry(self) -> Entries:
        index: Any = np.indices(self.values.shape).reshape(2, -1)
        return Entries(self.values.ravel(), *index)


def split_diagonal(matrix: Inexact[Array, "n n"]) -> tuple[Inexact[Array, "n"], Dense]:
    """The diagonal of `matrix`, and the rest."""
    return jnp.diagonal(matrix), Dense(jnp.where(jnp.eye(len(matrix), dtype=bool), 0, matrix))
