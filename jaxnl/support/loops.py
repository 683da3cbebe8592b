"""Loops whose length is traced, over buffers of which only the first rows are in use."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from . import progress
from .arrays import epsilon, ratio

X = TypeVar("X")
Y = TypeVar("Y")


def rows(tree: X, first: Any, width: int) -> X:
    return jax.tree.map(
        lambda x: jax.lax.dynamic_slice_in_dim(x, first, width, allow_negative_indices=False), tree
    )


def row(tree: X, index: Any) -> X:
    return jax.tree.map(lambda x: x[0], rows(tree, index, 1))


def over_rows(function: Callable[..., Y], *blocks: Any) -> Y:
    """`vmap`, except for a single row, where a branch should stay a branch."""
    if len(jax.tree.leaves(blocks)[0]) > 1:
        return jax.vmap(function)(*blocks)
    return jax.tree.map(lambda x: x[None], function(*jax.tree.map(lambda x: x[0], blocks)))


def put(buffers: X, first: Any, values: X) -> X:
    def update(buffer: Array, value: Array) -> Array:
        return jax.lax.dynamic_update_slice_in_dim(
            buffer, value.astype(buffer.dtype), first, 0, allow_negative_indices=False
        )

    return jax.tree.map(update, buffers, values)


def zeros_like(shapes: X, length: int | None = None) -> X:
    """Zeros of these shapes or, given a `length`, with that many rows."""
    return jax.tree.map(
        lambda x: jnp.zeros(x.shape if length is None else (length, *x.shape[1:]), x.dtype), shapes
    )


def when(wanted: Any, make: Callable[[], X]) -> X:
    """`make()` or, at no cost, zeros in its place."""
    make = jax.jit(make)
    return jax.lax.cond(wanted, make, lambda: zeros_like(make.eval_shape()))


def block_width(wanted: float, capacity: int) -> int:
    """A power of two that divides the capacity, so that no block runs over its end."""
    return math.gcd(1 << max(int(wanted), 1).bit_length() - 1, capacity)


def scan_blocks(
    step: Callable[[X, Int[Array, ""]], tuple[X, Y]],
    carry: X,
    count: Any,
    capacity: int,
    width: int,
) -> tuple[X, Y]:
    """A scan over the first `count` of `capacity` rows, `width` at a time.

    `step(carry, first)` gives the carry, and the outputs for the rows from `first`. The last block
    may overrun `count`.
    """
    step = jax.jit(step)  # so that finding the shapes does not trace it a second time

    def body(state: tuple[Any, X, Y]) -> tuple[Any, X, Y]:
        first, carry, buffers = state
        carry, outputs = step(carry, first)
        return first + width, carry, put(buffers, first, outputs)

    zero = jnp.zeros((), int)
    buffers = zeros_like(step.eval_shape(carry, zero)[1], capacity)
    return jax.lax.while_loop(lambda state: state[0] < count, body, (zero, carry, buffers))[1:]


def do_while(step: Callable[[X], tuple[X, Y, Any]], state: X, eager: bool = False) -> tuple[X, Y]:
    """Repeat `state, output, again = step(state)` until `again` is false."""
    if eager:
        while True:
            state, output, again = step(state)
            if not again:
                return state, output
    step = jax.jit(step)
    output = zeros_like(step.eval_shape(state)[1])
    # If the condition read one value alone, XLA would take that for a counter, and copy the whole
    # body many times over to find the trip count. That was a quarter of the time spent compiling.
    start = (state, output, jnp.bool_(True), jnp.int32(0))
    return jax.lax.while_loop(
        lambda all: all[2] & (all[3] >= 0), lambda all: (*step(all[0]), all[3] + 1), start
    )[:2]


class Report(NamedTuple):
    """How an iteration ended."""

    error: Float[Array, ""]  # relative
    steps: Int[Array, ""]
    work: Int[Array, ""]  # sweeps over single panels
    diverged: Bool[Array, ""]

    @staticmethod
    def exact() -> "Report":
        return Report(jnp.zeros(()), jnp.int32(0), jnp.int32(0), jnp.bool_(False))


def fixed_point(
    step: Callable[[X], tuple[X, Float[Array, ""]]],
    x: X,
    size: Float[Array, ""],
    tol: Any,
    max_steps: int,
    show: bool = False,
) -> tuple[X, Report]:
    """Repeat `step`, which also gives the size of its change, from an `x` of the given `size`."""

    # The numbers share one array, since XLA compiles a kernel for each array that a loop carries.
    def diverged(numbers: Array) -> Any:
        _, _, last, best, stale, _ = numbers
        # A Volterra iteration grows like θᵏ/k! before it converges, so allow it a while.
        return ~(last <= 1e4 * best) | (stale >= 16)

    def unfinished(state: tuple[X, Array]) -> Any:
        steps, scale, last, _, stale, error = state[1]
        at_rounding = (stale >= 2) & (last < epsilon() ** 0.5 * scale)
        return (error > tol * scale) & (steps < max_steps) & ~at_rounding & ~diverged(state[1])

    def advance(state: tuple[X, Array]) -> tuple[X, Array]:
        (x, change), (steps, scale, last, best, stale, _) = step(state[0]), state[1]
        if show:
            progress.report(steps + 1, max_steps)
        rate = jnp.where(steps == 0, 0.5, jnp.clip(1.5 * ratio(change, last), 0.15, 0.95))
        # Late in a long iteration the changes fall unevenly, and one ratio promises too much.
        remaining = jnp.maximum(rate / (1 - rate), (steps - 8) / 5)
        error = change * jnp.where(change < last, remaining, 1)
        scale = jnp.where(steps == 0, jnp.maximum(size, change), scale)
        stale = jnp.where(change < best, 0, stale + 1)
        return x, jnp.stack([steps + 1, scale, change, jnp.minimum(change, best), stale, error])

    start: Any = np.array([0, 0, np.inf, np.inf, 0, np.inf], size.dtype)
    x, numbers = jax.lax.while_loop(unfinished, advance, (x, start))
    steps = numbers[0].astype(jnp.int32)
    return x, Report(ratio(numbers[5], numbers[1]), steps, steps, diverged(numbers))
