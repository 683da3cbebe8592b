"""The integral of a user's function over a solution, and over its derivatives.

A walk finds what the function does in time alone, as it does for a drive. Within each of the
panels that this leaves, steps are halved until they resolve the function of the moving state. One
with a threshold is also probed between the nodes, since it may be zero at all of them.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Complex, Float, Int

from ..calculus import glance_times
from ..collocation import (
    PROBE_OFFSET,
    Anchors,
    Density,
    Mesh,
    Panel,
    Scan,
    barycentric,
    collocation,
    extent,
    sample_times,
    walk,
)
from ..problem import Observable
from ..solvers import Starts, last_coefficients
from ..support import jets
from ..support.arrays import epsilon, is_double, matmul, noise_like, peak, real_dtype
from ..support.jets import measure
from ..support.loops import put, row
from .control import Goal
from .forward import Inputs, Trajectory
from .jumps import strays
from .laying import mean_sizes, probing
from .probes import along, probe
from .reading import Rebuilt

# Panels that the function's own features may add, and steps for the whole integral.
ROOM, MAX_STEPS = 4096, 1 << 18
# No step is held to a smaller share of the error than this, so that one can cross a jump.
LEAST_SHARE = 1e-3
# Probes that are taken at once.
BLOCK = 128


class Integral(NamedTuple):
    value: Complex[Array, "jets size"]
    accurate: Bool[Array, ""]
    attributed: Bool[Array, ""]  # whether every jump that a derivative moves has its break
    edges: Float[Array, "edges"]  # of the steps; those left over are the duration
    probe: Observable | None  # the direction in which its wanted numbers were checked


class _Progress(NamedTuple):
    value: Complex[Array, "jets size"]
    sums: Float[Array, "3 jets size"]  # the error, the scale, and the highest jump
    steps: Int[Array, ""]
    kept: Int[Array, ""]
    edges: Float[Array, "edges"]


def integral(
    inputs: Inputs,
    directions: Sequence[Inputs],
    found: Trajectory,
    anchored: Callable[[Inputs], Anchors],
    goal: Goal,
    wanted: Inputs | None = None,
    capacity: int = 0,
) -> Integral:
    """`found` holds the stack of states. If a gradient is `wanted`, the steps also resolve the
    function's derivative by the state, and up to `capacity` of them are kept for the adjoint."""
    anchors, order, duration = anchored(inputs), len(directions), inputs.model.duration
    mesh, unattributed, probed = _in_time(inputs, directions, found, anchors, goal, wanted)
    scheme, rule = found.scheme.on(found.laid.mesh.lengths), collocation(32 if is_double() else 16)
    nodes, weights = (x.astype(real_dtype()) for x in (rule.nodes, rule.integral[-1]))
    observable: Any = inputs.observable
    # Reading a state costs about as much as the degree.
    probes = probing(False, len(nodes) * inputs.model.value.size, 0)[0] * (
        not observable.program.algebraic
    )
    anchor_times = jets.expand(lambda x: anchored(x).times, inputs, directions)

    def over_panel(index: Any, progress: _Progress) -> _Progress:
        first, last = mesh.edges[index], mesh.edges[index + 1]

        def rebuild(inputs: Inputs, *held: Any) -> Rebuilt:
            known = inputs.model.equation, *held
            holder = found.laid.mesh.locate((first + last) / 2)
            return Rebuilt.of(holder, scheme, known, found.outcome.local)

        rebuilt = jets.expand(rebuild, inputs, directions, found.laid.table, found.outcome.starts)

        def step(state: tuple) -> tuple:
            (low, width), progress = state
            high = jnp.where(low + 1.1 * width > 1, 1, low + width)

            def sample(points: Any, summarise: Callable[..., Any], *known: Any) -> Any:
                """`summarise` the function at these points of the step, times its length."""

                def one(
                    inputs: Inputs, times: Array, table: Panel, rebuilt: Rebuilt, *known: Any
                ) -> Any:
                    moved = eqx.tree_at(lambda a: a.times, anchors, times)
                    start, end, sides = extent(moved, mesh, index)
                    start, length = start + (end - start) * low, (end - start) * (high - low)
                    lifted = rebuilt.at(
                        start + length * points, scheme, inputs.model.equation, table
                    )
                    at = sample_times(start, start + length, points) + sides.max()
                    function = _with_probe(inputs.observable, probed)
                    states = found.survey.scale * lifted.states
                    return summarise(lambda x: length * function(at, x), states, *known)

                stacks = anchor_times, found.laid.table, rebuilt, *known
                return jets.expand(one, inputs, directions, *stacks)

            values, (error, size, slope_error, slope) = sample(nodes, partial(_assess, weights))
            if probes:
                count = jnp.ceil(probes * (last - first) * (high - low) / duration / BLOCK)
                error = jnp.maximum(error, _misfit(sample, values, count))
            # The states' own errors are felt through the slope, so nothing finer means anything.
            scale, length = size + slope, (last - first) * (high - low)
            share = jnp.maximum(length / duration, LEAST_SHARE)
            allowed = goal.aim * jnp.maximum(scale, (progress.sums[1] + scale) * share)
            worst = jnp.maximum(error, slope_error) if wanted else error
            keep = ~(worst > allowed).any() | (length <= 64 * epsilon() * last)
            jump = jnp.where((length < 1e-4 * duration) & (error > 1e-3 * scale), error / length, 0)
            sums = progress.sums + jnp.stack([error, scale, 0 * error])
            end = jnp.where(high == 1, last, first + (last - first) * high)
            after = _Progress(
                progress.value + weights @ values,
                sums.at[2].max(jnp.where(length > 0, jump, 0)),
                progress.steps,
                progress.kept + 1,
                put(progress.edges, progress.kept, end[None]),
            )
            progress = jax.tree.map(lambda a, b: jnp.where(keep, a, b), after, progress)
            factor = jnp.where(keep, 1 + (worst <= 1e-2 * allowed).all(), 0.5)
            position = jnp.stack([jnp.where(keep, high, low), factor * (high - low)])
            return position, progress._replace(steps=progress.steps + 1)

        start = jnp.array([0, 1], real_dtype()), progress
        return jax.lax.while_loop(lambda s: (s[0][0] < 1) & (s[1].steps < MAX_STEPS), step, start)[
            1
        ]

    outputs = observable.size * (1 + bool(jax.tree.leaves(probed)))
    shape, zero = (1 << order, outputs), jnp.zeros((), int)
    value, sums = jnp.zeros(shape, inputs.model.value.dtype), jnp.zeros((3, *shape), real_dtype())
    start = _Progress(value, sums, zero, zero, jnp.full(capacity + 1, duration))
    end = jax.lax.fori_loop(0 * mesh.count, mesh.count, over_panel, start)
    error, scale, jump = end.sums
    accurate = (error <= goal.accepted * scale).all() & (end.steps < MAX_STEPS) & (mesh.count > 0)
    if wanted:
        accurate &= end.kept <= capacity
    # A jump in a function of the state moves with it. Only the highest derivative may have one.
    moves = (jump * duration > goal.aim**0.5 * scale)[
        : None if wanted else -1, : observable.size
    ].any()
    return Integral(end.value, accurate, ~(unattributed | moves), end.edges, probed)


def _with_probe(observable: Any, probed: Observable | None) -> Callable[[Array, Array], Array]:
    """A number of zero may hide a feature that the gradient by that number has."""
    if not jax.tree.leaves(probed):
        return observable
    return lambda *at: jnp.concatenate(jets.jvp(lambda f: f(*at), observable, probed), -1)


def _misfit(sample: Callable[..., Any], values: Array, blocks: Any) -> Float[Array, "jets size"]:
    """The mean distance of the function from its interpolant, at these many blocks of points."""

    def add(block: Any, total: Array) -> Array:
        points = (jnp.arange(BLOCK, dtype=real_dtype()) + (block + PROBE_OFFSET) / blocks) / BLOCK

        def distance(function: Callable[[Array], Array], states: Array, values: Array) -> Array:
            gaps = function(states) - matmul(barycentric(len(values) - 1, points), values)
            return measure(lambda x: abs(x).mean(0), gaps)

        return total + sample(points, distance, values) / blocks

    return jax.lax.fori_loop(0, blocks.astype(int), add, jnp.zeros_like(values[:, 0].real))


def _assess(
    weights: Any, function: Callable[[Array], Array], states: Array
) -> tuple[Array, tuple[Array, ...]]:
    """The values; and their integral's error and size, and those for a slope by the state."""
    rough = noise_like(states[0]) * (measure(peak, states) / states.shape[-1] ** 0.5)
    values, slopes = jax.jvp(function, (states,), (jnp.broadcast_to(rough, states.shape),))

    def sizes(x: Array) -> tuple[Array, Array]:
        return abs(last_coefficients(x)).sum(0) / 4, weights @ abs(x)

    def finite_sizes(x: Array) -> tuple[Array, Array]:
        return sizes(jnp.where(jnp.isfinite(x), x, 0))

    return values, (*measure(sizes, values), *measure(finite_sizes, slopes))


def _in_time(
    inputs: Inputs,
    directions: Sequence[Inputs],
    found: Trajectory,
    anchors: Anchors,
    goal: Goal,
    wanted: Inputs | None,
) -> tuple[Mesh, Any, Observable | None]:
    """A mesh within the solution's for the function's own features, whether a derivative moves one
    of its jumps unannounced, and the probe for any gradient."""
    model, coarse = inputs.model, found.laid.mesh
    observable: Any = inputs.observable
    starts: Starts = found.outcome.starts[0]
    state = found.survey.scale * found.scheme.basis.synthesise(row(starts, coarse.count // 2))
    # The noise shows features that this one state would multiply by zero.
    noise = noise_like(state) * (0.1 * peak(state) / state.shape[-1] ** 0.5)
    held, times = observable.holding(jnp.stack([state, state + noise])), glance_times(model)[:256]
    changes = [along(held, each.observable.numbers) for each in directions]  # pyright: ignore
    probed = None
    if wanted:
        changes.append(probe(held, wanted.observable.numbers, times))  # pyright: ignore
        probed = along(observable, changes[-1].numbers)
    if not observable.program.reads_first:
        return coarse, jnp.bool_(False), probed

    def values(times: Array) -> tuple[Array]:
        return (jets.expand(lambda each: each(times), held, changes),)

    sizes, degree = mean_sizes(values(times)), found.scheme.degree
    budget = jnp.maximum(goal.aim / (coarse.count + 8), epsilon())
    probes = probing(observable.program.gentle, 2 * max(state.size, observable.size), degree)
    scan = Scan(values, lambda *_: jnp.inf, model.duration * sizes, budget, *probes)
    mesh = walk(scan, anchors, Density.of(coarse), degree, coarse.capacity + ROOM, coarse.edges)[0]
    sides = anchors.carried.any(1), jnp.zeros_like(anchors.kept)
    return mesh, strays(held, changes, sides, anchors, mesh, sizes[0, 0]), probed
