"""Operators that are known by their products alone."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import lineax as lx
from jaxtyping import Array, Inexact

from .base import Operator
from .bases import States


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

    def transpose(self) -> Operator:
        return MatrixFree(self.operator.transpose(), self.factor)
