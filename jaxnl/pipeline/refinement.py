"""The one algorithm that finds a mesh: lay panels, solve, estimate, and move the edges."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..calculus import Scheme, State
from ..collocation import Density, Mesh, expected_order
from ..solvers import Hints, Starts, System
from ..support import jets
from ..support.arrays import epsilon, norm, ratio
from ..support.loops import put, rows
from .control import Control, Setting, tolerances_for
from .estimate import (
    Estimate,
    amplification_bound,
    each_panel,
    estimate,
    growth_bound,
    inherited,
    is_successful,
    relative,
)
from .settle import Settled, settle
from .sweep import Errors, Swept

MAX_PASSES = 16
# The panels' estimate is the more cautious, so they may aim this much higher than the iterations.
PANELS_SHARE = 4


def attempt(
    setting: Setting,
    scheme: Scheme,
    systems: System,
    sweep: Callable[[System, State, Starts | None, Any], Swept],
    control: Control,
    derivative: bool,
    show: bool = False,
) -> tuple[Settled, Estimate]:
    """Solve on one mesh. `sweep` works on stacks, and takes the local tolerance."""
    method, survey, goal, _ = setting
    solver, system = method.solver, jets.component(systems, 0)
    tolerances = tolerances_for(goal, control, system.count)
    turned = jnp.max(system.table.length[:, None] * setting.strength(system.table.samples, 2))

    def transposed() -> Scheme:
        given = system.equation.adjoint(), survey, method.degree, method.workspace
        return method.calculus.adjoint().prepare(*given).on(system.table.length)

    hints = Hints(turned, survey.loop_gain, None if method.tame else transposed)
    inverse = solver.prepare(scheme, system, tolerances, hints, show)
    if inverse.errors is not None and not derivative:
        # A mesh too coarse for the other states could hide a singular loop.
        others = (3 * goal.accepted * inverse.errors)[:, None] * np.array([1, 0])
        systems = replace(systems, misfit=systems.misfit + others)

    def too_coarse(swept: Swept) -> Any:
        errors = relative(swept, goal.accepted)[0]
        made = control.amplification * (errors.time + errors.window) + errors.interior
        return ~control.insist & ~(made <= goal.accepted)

    settled = settle(
        solver,
        inverse,
        systems,
        lambda unknown, starts: sweep(systems, unknown, starts, tolerances.local),
        tolerances,
        control.guess,
        control.pilot,
        too_coarse,
    )
    if derivative:  # the operator is the solution's, unless this has excited a new resonance
        known = jnp.maximum(control.amplification, settled.magnified)
        # Where a source sets in, the state so far is no measure of what an error will become.
        forced = system.table.source is not None
        growth = 10 * growth_bound(survey, system, method.degree) if forced else jnp.inf
        found = inherited(systems, settled, known, goal.accepted, growth)
    else:
        bound = None if solver.exact else amplification_bound(survey, system, method.degree)
        found = estimate(method, inverse, systems, settled, bound, goal.accepted)
    distortion = 1 if system.equation.mass is None else scheme.distortion()
    error = jnp.where(
        system.count > 0,
        jnp.nan_to_num(found.error * distortion, nan=jnp.inf, posinf=jnp.inf),
        jnp.inf,
    )
    return settled, found._replace(error=error)


class Decision(NamedTuple):
    control: Control
    again: Bool[Array, ""]
    full: Bool[Array, ""]  # whether more panels were wanted than there is room for
    factors: Float[Array, "capacity"]  # how many panels each would best become; may be below 1


def decide(
    setting: Setting,
    mesh: Mesh,
    settled: Settled,
    found: Estimate,
    control: Control,
    most: Any = 4,
    backwards: Callable[[Any], Any] | None = None,
) -> Decision:
    """What to do after an attempt. No panel becomes more than `most`.

    If the attempt ran `backwards`, that gives a further relative error for each of its panels.
    """
    method, goal = setting.method, setting.goal
    totals, count, table = found.totals, mesh.count, settled.swept.table

    made, measured = found.made, found.amplification
    raised = (made < 0.1) & (measured > 1.5 * control.amplification) & jnp.isfinite(measured)
    amplification = jnp.where(raised, measured, control.amplification)
    # Rounding alone rules the tolerance out, or the solver has failed on a mesh that will do.
    hopeless = raised & (measured * found.rounding > 3 * goal.accepted)
    hopeless |= (settled.report.diverged & method.solver.whole) | (
        (made < 0.1) & ~jnp.isfinite(measured) & ~settled.postponed
    )

    # Faint high energies keep the order of convergence low until they are resolved.
    hoped = expected_order(method.degree)
    seen = jnp.log(control.time / totals.time) / jnp.log(count / control.count)
    finer = (count > control.count) & (control.postponed == settled.postponed) & jnp.isfinite(seen)
    order = jnp.where(finer, jnp.clip(1.5 * seen, min(4, hoped), hoped), hoped)
    aim = PANELS_SHARE * goal.aim
    budget = jnp.maximum(aim / (amplification * count), epsilon())

    def weigh(index: Any, errors: Errors, factors: Array) -> Array:
        time = errors.time + (backwards(index) / amplification if backwards else 0)
        excess = jnp.maximum(
            time / jnp.maximum(budget, errors.rounding),
            errors.interior / jnp.maximum(aim, 30 * epsilon()),
        )
        factor = excess ** (1 / jnp.where(excess > 1, order, method.degree + 1))
        factor = jnp.clip(factor, 0.4, jnp.minimum(most, jnp.where(order > hoped / 2, 4, 2.5)))
        if method.calculus.windowed:
            factor = jnp.maximum(factor, jnp.where(errors.window > 5 * budget, 1.4, 1))
        # A panel whose iteration is slow is too long.
        slow = ~(errors.iteration <= jnp.maximum(1e3 * budget, epsilon() ** 0.5))
        factor = jnp.where(
            slow | settled.report.diverged | jnp.isnan(factor), jnp.fmax(factor, 2), factor
        )
        return put(factors, count - 1 - index if backwards else index, factor[None])

    factors = each_panel(table, found.floor, count, weigh, jnp.zeros(mesh.capacity))
    density, refines, full = _refined(mesh, factors, method.calculus.evenness, method.adaptive)
    passes = control.passes + 1
    again = ~is_successful(found, method.solver, goal.accepted) & ~hopeless & (count > 0)
    again &= (refines | raised | settled.postponed) & (passes < MAX_PASSES)
    following = Control(
        density,
        amplification,
        jnp.where(jnp.isfinite(totals.size), settled.unknown, 0)
        if method.solver.marches
        else control.guess,
        jnp.bool_(True),
        ~refines | (passes == MAX_PASSES - 1),
        passes,
        count,
        totals.time,
        settled.postponed,
        control.spent + jnp.stack([settled.report.steps, settled.report.work]),
        control.strain,
    )
    return Decision(following, again, full, factors)


def in_units(
    units: Array, scheme: Scheme, settled: Settled, found: Estimate, decision: Decision, of: Setting
) -> tuple[Estimate, Decision]:
    """For the states times `units`. An error may fall on a larger component than the state."""

    def measured() -> Array:
        # The edges alone can only understate the largest state.
        seen = norm(scheme.basis.synthesise(settled.starts) * units).max((1, 2))
        size = Errors.of(settled.swept.totals).size
        return jnp.where(size > found.floor, size / seen, 1).max()

    # The largest unit is 1.
    factor = jax.lax.cond(units.min() < 1, measured, lambda: jnp.ones_like(found.error))
    factor = jnp.fmin(jnp.maximum(factor, 1), 1 / units.min())
    found, control = found._replace(error=factor * found.error), decision.control
    unmet = ~is_successful(found, of.method.solver, of.goal.accepted)
    strain: Any = control.strain
    strained = (factor > strain) & jnp.isfinite(found.error) & (control.passes < MAX_PASSES)
    control = control._replace(strain=jnp.where(strained, 2 * factor, strain))
    return found, decision._replace(control=control, again=unmet & (decision.again | strained))


def _refined(
    mesh: Mesh, factors: Array, evenness: float, adaptive: bool
) -> tuple[Density, Any, Any]:
    """The density with each factor above 1 applied, as far as there is room; whether that changes
    anything; and whether the room has run out."""
    count, same = mesh.count, Density.of(mesh)

    def add(index: Any, state: tuple) -> tuple:
        (growth, rate), sums = state
        factor, (start, end) = factors[index], rows(mesh.edges, index, 2)
        factor = jnp.where(factor > 1, 1.05 * factor, 1)
        growth, rate = (
            growth + factor - 1,
            jnp.maximum(rate, (end > start) * ratio(factor, end - start)),
        )
        return jnp.stack([growth, rate]), put(sums, index + 1, growth[None])

    (growth, rate), sums = jax.lax.fori_loop(
        0 * count, count, add, (jnp.zeros(2), jnp.zeros(mesh.capacity + 1))
    )
    sums = jnp.where(same.panels < count, sums, growth)
    # Each segment may round its count up.
    room = 0.98 * mesh.capacity - jnp.minimum(mesh.segment[-1], count) - count
    full = (count == 0) | (adaptive & (growth > 0) & (growth > room) & (room < 0.05 * count))
    refines = adaptive & (growth > 0) & ~full
    panels = same.panels + refines * jnp.clip(ratio(room, growth), 0, 1) * sums
    if evenness > 1:
        even = refines & (
            rate * mesh.edges[-1] <= jnp.minimum(evenness * (count + growth), count + room)
        )
        panels = jnp.where(even, rate * mesh.edges, panels)
    return Density(mesh.edges, panels), refines, full
