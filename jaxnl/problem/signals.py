"""A user's function of time, as a program and the numbers that it reads."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact

from ..support.arrays import complex_dtype, real_dtype
from ..support.programs import Program
from .statement import as_real


class Signal(eqx.Module):
    """Everything that the function closes over is a leaf, so derivatives reach it."""

    numbers: tuple[Any, ...]
    breaks: Float[Array, "breaks"]  # those that the function declares
    program: Program = eqx.field(static=True)
    shape: tuple[int, ...] = eqx.field(static=True)
    name: str = eqx.field(static=True)

    def __init__(self, function: Callable[[Any], Any], name: str, shapes: list[tuple[int, ...]]):
        """`name` is for messages, and `shapes` are those that the value may have."""
        traced = _trace(function, name)
        found = traced.out_avals[0].shape
        column = len(found) == 2 and found[1] == 1 and found[:1] in shapes
        self.shape, self.name = found[:1] if column else found, name
        if self.shape not in shapes:
            wanted = " or ".join(f"shape {shape}" if shape else "a scalar" for shape in shapes)
            raise ValueError(f"{name} must return {wanted}, but returns shape {found}.")
        self.program = Program(traced.jaxpr)
        self.numbers = (*traced.consts, *self.program.literals())
        self.breaks = as_real(getattr(function, "breaks", ()), "`breaks`").ravel()

    def __call__(self, times: Float[Array, "*batch"]) -> Inexact[Array, "..."]:
        values = jax.vmap(lambda t: self.program(self.numbers, t)[0])(times.ravel())
        return values.reshape(*times.shape, *self.shape)


def _trace(function: Callable[[Any], Any], name: str) -> Any:
    def value(t: Float[Array, ""]) -> Inexact[Array, "..."]:
        found = jnp.asarray(function(t))
        return found.astype(complex_dtype() if jnp.iscomplexobj(found) else real_dtype())

    try:
        return jax.make_jaxpr(value)(np.zeros((), real_dtype()))
    except jax.errors.TracerBoolConversionError as error:
        raise TypeError(
            f"{name} branches on time with a Python `if`, `and`, `min` or the like, which JAX "
            "cannot trace. Use `jnp.where(t < t0, before, after)`."
        ) from error
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
        raise TypeError(
            f"{name} hands time to NumPy, SciPy, `math` or plain Python, which JAX cannot "
            "trace. Write it with `jax.numpy`: `jnp.sin(t)`, not `np.sin(t)`."
        ) from error
