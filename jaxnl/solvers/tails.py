"""The error of interpolation on a panel, from the last Chebyshev coefficients."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Complex, Float

from ..collocation import collocation
from ..support.arrays import across_nodes, epsilon, norm, ratio


def last_coefficients(values: Complex[Array, "nodes *rest"]) -> Complex[Array, "4 *rest"]:
    """The highest first."""
    return across_nodes(collocation(len(values) - 1).coefficients[:0:-1][:4], values)


def tails(
    values: Complex[Array, "nodes columns modes"], growth: Any, aliased: bool
) -> Float[Array, "2"]:
    """The error between the nodes, and that of an integral over the panel, for the worst column.

    `growth` is the factor of each mode at the panel's end. If `aliased`, the values are themselves
    integrals of something that may not be resolved.
    """
    degree, sizes = len(values) - 1, norm(last_coefficients(values) * growth)
    tail, before = sizes[:2].sum(0), sizes[2:].sum(0)
    # A tail that falls fast is far above the error at the end. A flat one in a rotating frame is
    # aliasing, which integration has divided by the degree without making it smaller.
    flat = degree / 2 if aliased else 1
    factor = jnp.clip(flat * ratio(tail, before) ** 2, 0.1, flat) if degree > 3 else flat
    above_rounding = jnp.maximum(tail - 4 * epsilon() * norm(values[0]), 0)
    return jnp.stack([tail, factor * above_rounding]).max(-1)
