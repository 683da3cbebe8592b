"""Laying panels from 0 to T, each as long as a density wants and the signals allow.

A panel that fails is shortened until it only just passes. Against a jump that is a bisection, which
leaves an edge on the jump to within rounding.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact

from ..problem import Signal
from ..support.arrays import epsilon, matmul, ratio, real_dtype, row_sums
from ..support.loops import do_while, put, row, rows
from .anchors import COINCIDENT, Anchors
from .mesh import MARGIN, PROBE_OFFSET, Density, Mesh, count_below, sample_times
from .rules import barycentric, collocation

# In units of the budget: what a panel may miss by as it was proposed, so that a mesh survives a
# small change of the problem; and the least that a shortened panel should miss by.
LENIENCE, WORTHWHILE = 10.0, 0.03
MAX_TRIES = 200

Values = tuple[Inexact[Array, "jets points ..."], ...]
PerSignal = Float[Array, "jets signals"]


class Scan(NamedTuple):
    """What a panel is held to. The size of a signal's value is that of its largest entry."""

    values: Callable[[Float[Array, "points"]], Values]
    # The longest panel with these values at its nodes, this long after the last anchor.
    longest: Callable[[Values, Any], Any]
    units: PerSignal  # the integral of each signal that counts as 1
    budget: Float[Array, ""]  # for the integral of each interpolant's error, in those units
    probes: Any  # over the whole duration, at least
    block: int  # probes that are taken at once


def walk(
    scan: Scan, anchors: Anchors, density: Density, degree: int, capacity: int, stops: Any = None
) -> tuple[Mesh, Float[Array, "capacity jets signals"]]:
    """The mesh, and the integral of each interpolant's error on each panel.

    Any `stops`, in ascending order, become edges too. If the capacity runs out, the count is zero.
    """
    times, segments = anchors.times, len(anchors.kept)
    following = jnp.where(jnp.append(anchors.kept, True), jnp.arange(segments + 1), segments)
    following = jax.lax.cummin(following, reverse=True) if segments > 1 else following

    def lay(state: tuple) -> tuple:
        count, start, segment, units, buffers = state
        anchor = stop = times[segment + 1]
        if stops is not None:
            slack = COINCIDENT * epsilon()
            stop = row(stops, count_below(stops, start * (1 + slack) + np.finfo(stops.dtype).tiny))
            stop = jnp.where((stop > start) & (stop < anchor * (1 - slack)), stop, anchor)
        proposed = density.next_edge(start, stop)
        end, misfits, sizes = _search(
            scan._replace(units=units), degree, start, proposed, start - times[segment], times[-1]
        )
        buffers = put(buffers, count, (end[None], segment[None], misfits[None]))
        segment = jnp.where(end < anchor, segment, following[segment + 1])
        return count + 1, end, segment, jnp.maximum(units, sizes), buffers

    buffers = (
        jnp.full(capacity, times[-1]),
        jnp.full(capacity, segments - 1),
        jnp.zeros((capacity, *scan.units.shape), times.dtype),
    )
    start = (jnp.zeros((), int), times[0], following[0], scan.units, buffers)
    count, _, segment, _, (ends, owners, misfits) = jax.lax.while_loop(
        lambda state: (state[0] < capacity) & (state[2] < segments), lay, start
    )
    return Mesh(jnp.append(times[0], ends), owners, count * (segment == segments)), misfits


def _search(
    scan: Scan, degree: int, start: Any, proposed: Any, since: Any, duration: Any
) -> tuple[Any, PerSignal, PerSignal]:
    """The panel's end, its misfits, and units that would suit it."""

    def attempt(search: Array) -> tuple[Array, Array, Any]:
        # The latest end that passed, or the start; and the earliest that failed.
        end, good, bad, tries, _ = search
        excess, sizes = _judge(scan, degree, start, end, since, duration)
        fails, length = excess > jnp.where(tries == 0, LENIENCE, 1), end - start
        settled = end == good
        good, bad = jnp.where(fails, good, end), jnp.where(fails, end, bad)
        pinned = (bad - good <= 2 * epsilon() * bad) | (tries >= MAX_TRIES)
        shortest = length <= 8 * MARGIN * epsilon() * end + 1e10 * np.finfo(real_dtype()).tiny
        content = (tries == 0) | ~(excess < WORTHWHILE) | pinned
        done = jnp.where(fails, shortest | (tries > MAX_TRIES), content) | settled

        # A smooth signal's misfit falls at the degree's rate. One that will not is hurried.
        order = jnp.maximum(degree - 3 * tries, 1)
        shrunk = start + length * jnp.clip((0.3 / excess) ** (1 / order), 0.1, 0.98)
        following = jnp.where(good > start, jnp.where(pinned, good, (good + bad) / 2), shrunk)
        return jnp.stack([following, good, bad, tries + 1, end]), sizes, ~done

    search, sizes = do_while(attempt, jnp.stack([proposed, start, proposed, 0 * start, start]))
    return search[-1], *sizes


def _judge(
    scan: Scan, degree: int, start: Any, end: Any, since: Any, duration: Any
) -> tuple[Any, Float[Array, "2 jets signals"]]:
    """How many times over its budget the panel is, with its misfits and units."""
    length, dtype = end - start, real_dtype()
    values = scan.values(sample_times(start, end, collocation(degree).nodes.astype(dtype)))
    overlong = jnp.minimum(length / scan.longest(values, since), 10) ** min(degree, 30)
    if not values:
        return overlong, jnp.stack([scan.units] * 2)

    nodal = [x.reshape(*x.shape[:2], -1) for x in values]
    integrals = length * _mean_sizes(nodal)
    swings = degree * _mean_sizes(x[:, 1:] - x[:, :-1] for x in nodal)
    # A signal is only as accurate as the time that it is given.
    blur = MARGIN * epsilon() * end * swings
    rounding = 8 * epsilon() * integrals + blur / 2
    units = jnp.maximum(scan.units, 0.05 * integrals)
    blocks = jnp.clip(
        jnp.nan_to_num(jnp.ceil(length / duration * scan.probes / scan.block)), 1, 1e5
    )

    def probe(state: tuple) -> tuple:
        done, total, _ = state
        total += _missed(scan.values, nodal, start, end, scan.block, (done + PROBE_OFFSET) / blocks)
        over = ratio(jnp.maximum(total / (done + 1) - rounding, 0), units).max() / scan.budget
        return done + 1, total, jnp.maximum(over, overlong)

    done, total, excess = jax.lax.while_loop(
        lambda state: (state[0] < blocks) & (state[2] <= 3 * LENIENCE),
        probe,
        (jnp.zeros((), dtype), jnp.zeros_like(units), jnp.zeros((), dtype)),
    )
    # Beside a singularity, most of a signal's integral lies within the margins.
    tiny = length < 1e3 * MARGIN * epsilon() * end
    return excess, jnp.stack(
        [jnp.maximum(total / done - rounding, 0) + tiny * blur, 0.05 * integrals]
    )


def misfits(
    signals: tuple[Signal, ...], edges: Array, samples: Values, probes: int, block: int
) -> Float[Array, "panels signals"]:
    """The integral of each interpolant's error, on panels that are given with their `samples`."""
    blocks = jnp.clip(
        jnp.nan_to_num(jnp.ceil(jnp.diff(edges) / edges[-1] * probes / block)), 0, 1e5
    )

    def probe(state: tuple) -> tuple:
        index, done, total = state
        nodal = [x.reshape(*x.shape[:2], -1) for x in rows(samples, index, 1)]
        (start, end), count = rows(edges, index, 2), jnp.maximum(row(blocks, index), 1)
        missed = _missed(values, nodal, start, end, block, (done + PROBE_OFFSET) / count)
        finished = done + 1 >= count
        total = put(total, index, rows(total, index, 1) + missed / count)
        return index + finished, jnp.where(finished, 0, done + 1), total

    def values(times: Array) -> Values:
        return tuple(signal(times)[None] for signal in signals)

    stop = ((blocks > 0) * jnp.arange(1, len(edges))).max()
    start = (
        0 * stop,
        jnp.zeros((), edges.dtype),
        jnp.zeros((len(blocks), len(signals)), edges.dtype),
    )
    return jax.lax.while_loop(lambda state: state[0] < stop, probe, start)[2]


def _missed(
    values: Callable[[Array], Values], nodal: list, start: Any, end: Any, block: int, offset: Any
) -> PerSignal:
    """The misfits that one block of probes shows. It spans the panel, so most show in the first."""
    points = (jnp.arange(block, dtype=real_dtype()) + offset) / block
    matrix = barycentric(nodal[0].shape[1] - 1, points)
    pairs = zip(nodal, values(sample_times(start, end, points)), strict=True)
    return (end - start) * _mean_sizes(
        matmul(matrix, x) - y.reshape(*y.shape[:2], -1) for x, y in pairs
    )


def _mean_sizes(parts: Any) -> PerSignal:
    return jnp.stack([row_sums(_largest(x)) / x.shape[1] for x in parts], -1)


def _largest(x: Array) -> Array:
    return (abs(x.real) + abs(x.imag) if jnp.iscomplexobj(x) else abs(x)).max(-1)
