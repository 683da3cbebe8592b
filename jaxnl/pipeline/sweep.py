"""A pass over all panels that checks a candidate solution, whichever solver gave it."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..calculus import Loaded, Scheme, State
from ..collocation import Panel
from ..solvers import Starts, System, cross, force, lift, tails
from ..support import progress
from ..support.arrays import epsilon, frozen, noise_like, norm, peak
from ..support.jets import measure
from ..support.loops import block_width, over_rows, row, rows, scan_blocks

# On a CPU, panels whose starts are known are solved in batches of about this many numbers.
BATCH_ELEMENTS, MAX_BATCH = 1 << 12, 8


class Errors(NamedTuple):
    """Absolute sizes on a panel. All from `time` to `gap` are handed on to later panels."""

    size: Any
    interior: Any  # of interpolation between the nodes
    time: Any  # of the time grid
    window: Any  # of the contour or basis
    iteration: Any
    rounding: Any
    gap: Any  # between the panel's start and the end of the one before
    reach: Any  # how far a perturbation could move a state with every mode occupied
    sweeps: Any

    @staticmethod
    def of(array: Float[Array, "*batch errors"]) -> "Errors":
        return Errors(*jnp.unstack(array, axis=-1))

    @property
    def made(self) -> Any:
        return self.time + self.window + self.iteration + self.rounding + self.gap


class Swept(NamedTuple):
    # For a solver that marches, the starts. For any other, which has given those, the gaps.
    states: Starts
    last: State
    defect: State  # of the equation for μ
    table: Float[Array, "edges errors"]
    # Sums over the panels, with the defect among the gaps, but the largest `size` and `interior`.
    totals: Float[Array, "errors"]
    visited: Any


class Visitor(NamedTuple):
    """`visit(total, index, used, loaded, states)` gives the new total, and rows to keep."""

    visit: Callable[..., tuple[Any, Any]]
    start: Any
    batched: bool  # whether it can take several panels at once


def sweep(
    scheme: Scheme,
    system: System,
    unknown: State,
    starts: Starts | None,
    tol: Any,
    *,
    perturbed: bool,
    visitor: Visitor | None = None,
    show: bool = False,
) -> Swept:
    """With no `starts`, each panel begins where the last one ended."""
    loop, width = system.loop, 1
    if starts is not None and not scheme.solves and (visitor is None or visitor.batched):
        width = min(BATCH_ELEMENTS / ((scheme.degree + 1) * unknown.size), MAX_BATCH)
        width = block_width(width, system.capacity)

    feed = loop.feeder(scheme, unknown)

    def gained(edge: Any) -> State:
        return feed(edge) if system.loads is None else feed(edge) + row(system.loads, edge)

    def solve(panel: Panel, start: State, misfit: Array) -> tuple:
        loaded, crossing = cross(scheme, system.equation, panel, start, tol)
        errors = _assess(scheme, system, panel, loaded, start, crossing, misfit, perturbed)
        return loaded, crossing.states, errors

    def step(carry: tuple, first: Any) -> tuple[tuple, tuple]:
        (end, readings, totals, visited), index = carry, first + jnp.arange(width)
        used, gains = index < system.count, over_rows(gained, index)
        begins = end + gains if starts is None else rows(starts, first, width)
        panels, misfits = rows((system.table, system.misfit), first, width)
        loaded, states, errors = over_rows(solve, panels, begins, misfits)
        ends = loaded.phases[:, -1] * states[:, -1]
        if starts is not None:
            arriving = jnp.concatenate([end[None], ends[:-1]]) + gains
            begins = jnp.where(used[:, None, None], arriving - begins, 0)
            errors = errors._replace(gap=measure(lambda gaps: norm(gaps).max(-1), begins))
        errors = jnp.where(used[:, None], jnp.stack(errors, -1), 0)
        totals = measure(_combined, jnp.concatenate([totals[None], errors]))
        readings = loop.read(readings, index, lambda: states)
        visited, kept = (
            visitor.visit(visited, index, used, loaded, states) if visitor else (None, None)
        )
        if show:
            progress.report(first + 1, system.count)
        end = row(ends, jnp.minimum(system.count - 1 - first, width - 1)) if width > 1 else ends[0]
        return (end, readings, totals, visited), (begins, errors, kept)

    totals = jnp.zeros(len(Errors._fields), system.misfit.dtype)
    start = jnp.zeros_like(unknown), loop.start_reading(unknown), totals, visitor and visitor.start
    (end, readings, totals, visited), (states, table, kept) = scan_blocks(
        step, start, system.count, system.capacity + 1, width
    )
    last = end + gained(system.count)
    defect = jnp.zeros_like(last)
    if loop.closed:
        defect = system.value - loop.left_side(scheme, unknown, readings, last)
        totals += measure(peak, defect) * (np.array(Errors._fields) == "gap")
    return Swept(states, last, defect, table, totals, (visited, kept))


def _combined(errors: Float[Array, "rows errors"]) -> Float[Array, "errors"]:
    return jnp.where(np.isin(Errors._fields, ("size", "interior")), errors.max(0), errors.sum(0))


def _assess(
    scheme: Scheme,
    system: System,
    panel: Panel,
    loaded: Loaded,
    start: State,
    crossing: Any,
    misfit: Array,
    perturbed: bool,
) -> Errors:
    states, zero = crossing.states, jnp.zeros_like(crossing.left)

    def forced(values: Array, panel: Panel) -> Array:
        lifted = lift(scheme, system.equation, loaded.phases, loaded.length, values)
        return force(system.equation, panel, lifted)

    def sizes(states: Array, phases: Array) -> Array:
        growth = jnp.maximum(1, abs(phases[-1])) if jnp.iscomplexobj(scheme.rates) else 1
        turned = phases * states if jnp.iscomplexobj(scheme.rates) else states
        return jnp.append(tails(states, growth, scheme.rotating), peak(turned))

    interior, end, size = measure(sizes, states, loaded.phases)
    dropped = scheme.dropped(loaded, start, states, lambda: forced(states, panel))
    rounding = epsilon() * (loaded.length * measure(peak, scheme.rounding(start)) + size)
    reach = zero
    if perturbed:
        rough = noise_like(start) * (frozen(size) / start.shape[-1] ** 0.5)
        unforced = Panel(panel.start, panel.length, panel.samples, None)
        reach = measure(peak, forced(jnp.broadcast_to(rough, states.shape), unforced))
    window = zero if dropped is None else measure(peak, dropped)
    time = end + misfit[0] * size + misfit[1]
    return Errors(
        size, interior, time, window, crossing.left, rounding, zero, reach, crossing.sweeps
    )
