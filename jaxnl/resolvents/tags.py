"""What lineax asks of an operator that is not one of its own."""

import jax
import jax.numpy as jnp
import lineax as lx
from jaxtyping import Array


def declare_unstructured(kind: type[lx.AbstractLinearOperator]) -> None:
    for question in (
        lx.is_symmetric,
        lx.is_diagonal,
        lx.is_tridiagonal,
        lx.is_positive_semidefinite,
        lx.is_negative_semidefinite,
    ):
        question.register(kind)(lambda _: False)  # pyright: ignore


def matrix_of(operator: lx.AbstractLinearOperator) -> Array:
    like = operator.in_structure()
    units = jnp.eye(like.size, dtype=like.dtype).reshape(-1, *like.shape)
    return jax.vmap(operator.mv)(units).reshape(like.size, -1).T
