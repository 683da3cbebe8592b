"""Turning a failed check into NaN or an error, inside compiled code."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float


def gate(fine: Bool[Array, "*batch"], message: str | None) -> Float[Array, "*batch"]:
    """1 where `fine`. Elsewhere NaN or, given a `message`, an error."""
    factor = jnp.where(fine, 1.0, jnp.nan)
    return factor if message is None else eqx.error_if(factor, ~fine, message)


@jax.custom_jvp
def scale_derivative(x: Array, factor: Float[Array, ""]) -> Array:
    """`x`, whose derivative is multiplied by a `gate`."""
    return x


@scale_derivative.defjvp
def _scale_derivative_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    x, factor = primals
    return scale_derivative(x, factor), factor.astype(x.dtype) * tangents[0]
