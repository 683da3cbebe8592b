"""The fixed-point loop that every solver uses, and what an iteration reports."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from .. import progress
from ..arrays import epsilon, ratio

X = TypeVar("X")


class Report(NamedTuple):
    error: Float[Array, ""]  # relative
    steps: Int[Array, ""]
    work: Int[Array, ""]  # local iterations
    diverged: Bool[Array, ""]


class _Iterate(NamedTuple):
    x: Any
    steps: Any
    scale: Any
    last: Any  # the size of the latest change
    best: Any  # the smallest so far
    stale: Any  # steps since then
    error: Any


def fixed_point(
    step: Callable[[X], tuple[X, Float[Array, ""]]],
    x: X,
    size: Float[Array, ""],
    tol: Any,
    max_steps: int,
    show: bool = False,
) -> tuple[X, Report]:
    """Repeat `step`, which also gives the size of its change, from an `x` of the given `size`."""

    def diverged(state: _Iterate) -> Any:
        # A Volterra iteration grows like θᵏ/k! before it converges, so allow it a while.
        return ~(state.last <= 1e4 * state.best) | (state.stale >= 16)

    def unfinished(state: _Iterate) -> Any:
        at_rounding = (state.stale >= 2) & (state.last < epsilon() ** 0.5 * state.scale)
        going = (state.error > tol * state.scale) & (state.steps < max_steps)
        return going & ~at_rounding & ~diverged(state)

    def advance(state: _Iterate) -> _Iterate:
        x, change = step(state.x)
        if show:
            progress.report(state.steps + 1, max_steps)
        first = state.steps == 0
        rate = jnp.where(first, 0.5, jnp.clip(1.5 * ratio(change, state.last), 0.15, 0.95))
        # Late in a long iteration the changes fall unevenly, and one ratio promises too much.
        remaining = jnp.maximum(rate / (1 - rate), (state.steps - 8).astype(rate.dtype) / 5)
        error = change * jnp.where(change < state.last, remaining, 1)
        scale = jnp.where(first, jnp.maximum(size, change), state.scale)
        stale = jnp.where(change < state.best, 0, state.stale + 1)
        best = jnp.minimum(change, state.best)
        return _Iterate(x, state.steps + 1, scale, change, best, stale, error)

    huge, zero = jnp.full_like(size, jnp.inf), jnp.int32(0)
    end = jax.lax.while_loop(unfinished, advance, _Iterate(x, zero, size, huge, huge, zero, huge))
    return end.x, Report(ratio(end.error, end.scale), end.steps, end.steps, diverged(end))
