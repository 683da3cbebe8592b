"""Panels in buffers of a fixed capacity, and the signals' values on them."""

import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Inexact, Int

from ..problem import Signal
from ..support.arrays import epsilon, frozen, matmul, ratio
from ..support.loops import block_width, rows, scan_blocks
from .anchors import Anchors
from .rules import collocation, lagrange

# Signals are sampled this many rounding errors inside a panel, for one-sided values at a jump.
MARGIN = 8
# How far into its cell a probe lies: 2 − φ, so as to meet no node and no round time.
PROBE_OFFSET = 0.382


class Mesh(eqx.Module):
    """The first `count` panels are in use. Later edges repeat the duration."""

    edges: Float[Array, "capacity+1"]
    segment: Int[Array, "capacity"]  # of the anchors
    count: Int[Array, ""]

    @property
    def capacity(self) -> int:
        return self.segment.shape[-1]

    @property
    def lengths(self) -> Float[Array, "capacity"]:
        return self.edges[1:] - self.edges[:-1]

    def locate(self, times: Float[Array, "*batch"]) -> Int[Array, "*batch"]:
        """The panel that holds each time. An edge belongs to its left."""
        return jnp.maximum(
            count_below(self.edges, jnp.minimum(frozen(times), self.edges[-1])) - 1, 0
        )

    def edge_at(self, anchor: Int[Array, "marks"]) -> Int[Array, "marks"]:
        return jnp.minimum(count_below(self.segment, anchor), self.count)


@jax.jit
def count_below(ascending: Array, x: Array) -> Array:
    if len(ascending) <= 32:
        return (ascending < x[..., None]).sum(-1)

    # `jnp.searchsorted` takes three times as many operations, to put NaN in order.
    def halve(state: tuple[Any, Array]) -> tuple[Any, Array]:
        step, count = state
        further = jnp.minimum(count + step, len(ascending))
        below = (
            ascending.at[further - 1].get(mode="promise_in_bounds", wrap_negative_indices=False) < x
        )
        return step >> 1, jnp.where(below, further, count)

    start = jnp.asarray(1 << len(ascending).bit_length() - 1, int), jnp.zeros(x.shape, int)
    return jax.lax.while_loop(lambda state: state[0] > 0, halve, start)[1]


class Density(eqx.Module):
    """How many panels are wanted up to each knot. In between they are spread evenly."""

    knots: Float[Array, "knots"]
    panels: Float[Array, "knots"]

    @staticmethod
    def of(mesh: Mesh) -> "Density":
        """That which lays the same panels again."""
        counts = jnp.minimum(jnp.arange(mesh.capacity + 1), mesh.count)
        return Density(mesh.edges, counts.astype(mesh.edges.dtype))

    def padded(self, capacity: int) -> "Density":
        spare = max(capacity + 1 - len(self.knots), 0)
        return jax.tree.map(lambda x: jnp.pad(x[: capacity + 1], (0, spare), "edge"), self)

    def next_edge(self, start: Any, stop: Any) -> Float[Array, ""]:
        """The first of the edges that share the density out equally from `start` to `stop`."""
        before, after = (_interpolate(t, self.knots, self.panels) for t in (start, stop))
        # The slack keeps rounding from adding a panel.
        count = jnp.ceil(after - before - 1e-3 - 4 * epsilon() * after)
        edge = _interpolate(before + (after - before) / count, self.panels, self.knots)
        return jnp.where((count > 1) & (edge > start) & (edge < stop), edge, stop)


def _interpolate(x: Array, xs: Array, ys: Array) -> Array:
    """`jnp.interp` would take short intervals for empty ones."""
    (left, right), (low, high) = rows((xs, ys), jnp.clip(count_below(xs, x) - 1, 0, len(xs) - 2), 2)
    return low + ratio(x - left, right - left) * (high - low)


class Panel(eqx.Module):
    """One panel or, with a leading axis, a table of them."""

    start: Float[Array, ""]
    length: Float[Array, ""]
    samples: tuple[Inexact[Array, "nodes ..."], ...]  # of the potential's signals
    source: Inexact[Array, "nodes #columns n"] | None


def sample_times(start: Any, end: Any, points: Any) -> Any:
    times = start + (end - start) * points
    margin, middle = frozen((MARGIN * epsilon() * end, (start + end) / 2))
    low, high = jnp.minimum(start + margin, middle), jnp.maximum(end - margin, middle)
    return times + frozen(jnp.clip(times, low, high) - times)


def extent(anchors: Anchors, mesh: Mesh, index: Any) -> tuple[Any, Any, Float[Array, "signals"]]:
    """A panel's start and end, and a step in time for each signal.

    A panel of no length lies just before its time, or just after it. For any other the steps are 0.
    """
    segment, edges = mesh.segment[index], rows(mesh.edges, index, 2)
    ends = rows(anchors.times, segment, 2)
    start, end = jnp.where(edges == frozen(ends), ends, edges)
    step = (edges[0] == edges[1]) * (
        MARGIN * epsilon() * edges[0] + epsilon() ** 2 * mesh.edges[-1]
    )
    return start, end, jnp.where(anchors.passed[segment] | (edges[0] == 0), step, -step)


def sample(
    signals: tuple[Signal, ...], forced: bool, anchors: Anchors, mesh: Mesh, degree: int, index: Any
) -> Panel:
    """The panel of this index. If `forced`, the last signal is the source."""
    start, end, steps = extent(anchors, mesh, index)
    times = sample_times(start, end, collocation(degree).nodes.astype(start.dtype))
    values = [signal(times + steps[k]) for k, signal in enumerate(signals)]
    source = values.pop()[:, None] if forced else None
    return Panel(start, end - start, tuple(values), source)


def tabulate(
    signals: tuple[Signal, ...], forced: bool, anchors: Anchors, mesh: Mesh, degree: int
) -> Panel:
    size = max((math.prod(signal.shape) for signal in signals), default=1)
    width = block_width(16 / size, mesh.capacity)

    def block(_: None, first: Any) -> tuple[None, Panel]:
        index = first + jnp.arange(width)
        return None, jax.vmap(lambda i: sample(signals, forced, anchors, mesh, degree, i))(index)

    return scan_blocks(block, None, mesh.count, mesh.capacity, width)[1]


class Reading(eqx.Module):
    """How to read the state at some times off the nodes: the paper's L_l(s_k)."""

    panel: Int[Array, "times"]
    weights: Float[Array, "times nodes"]
    elapsed: Float[Array, "times"]  # since the panel's start

    @staticmethod
    def at(table: Panel, degree: int, index: Any, times: Float[Array, "times"]) -> "Reading":
        """`index` has the panel for each time."""
        length = table.length[index]
        position = ratio(times - table.start[index], length)
        return Reading(index, lagrange(degree, position), frozen(length) * position)

    @staticmethod
    def at_edges(table: Panel, degree: int, edges: Int[Array, "times"]) -> "Reading":
        """At edges after the first, which may move."""
        last = jnp.zeros((len(edges), degree + 1), table.length.dtype).at[:, -1].set(1)
        return Reading(edges - 1, last, frozen(table.length)[edges - 1])

    def of(
        self, index: Int[Array, "width"], states: Complex[Array, "width nodes *state"]
    ) -> Complex[Array, "times *state"]:
        """The values at those times that lie in these panels, and zero at the others."""
        weights = (self.panel[:, None] == index)[..., None] * self.weights[:, None]
        flat = states.reshape(-1, np.prod(states.shape[2:]))
        return matmul(weights.reshape(len(weights), -1), flat).reshape(-1, *states.shape[2:])
