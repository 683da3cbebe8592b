"""The one algorithm that finds a mesh: lay panels, solve, estimate, and move the edges."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from ..calculus import Scheme, State, Survey, glance_times
from ..collocation import Anchors, Density, Mesh, Scan, resolvable_phase, walk
from ..problem import Model
from ..solvers import Starts, System, Tolerances
from ..support import jets
from ..support.arrays import epsilon, is_double, ratio, real_dtype
from ..support.loops import put, rows
from .estimate import Estimate, amplification_bound, estimate, is_successful, relative
from .method import Method
from .settle import Settled, settle
from .sweep import Errors, Swept

# The share of `tol` that panels and iterations aim at.
AIM = 0.02
MAX_PASSES = 16
# Signals are probed at this many evenly spaced times, so no feature wider than T over this is
# missed. A plan knows where the features were, and only looks for those that have moved.
SEARCH, RECHECK = 1 << 16, 1 << 11


class Goal(NamedTuple):
    accepted: Float[Array, ""]
    aim: Float[Array, ""]
    probes: Any


class Control(NamedTuple):
    """What one pass hands to the next."""

    density: Density
    amplification: Float[Array, ""]
    guess: State  # a stack
    pilot: Bool[Array, ""]  # whether to march from the guess, and judge the mesh by that first
    insist: Bool[Array, ""]  # whether to close the loop even if the mesh is too coarse
    passes: Int[Array, ""]
    count: Int[Array, ""]  # of the last mesh
    time: Float[Array, ""]  # and its error
    spent: Int[Array, "2"]  # outer iterations, and sweeps


def first_control(
    model: Model, method: Method, survey: Survey, goal: Goal, order: int, known: tuple | None
) -> Control:
    """`known` is a density and an amplification, from a plan or from the solve."""
    dtype = real_dtype()
    density, amplification = known or _first_guess(model, method, survey, goal)
    value = model.value / survey.scale
    guess = jnp.zeros((1 << order, len(value), method.calculus.modes(model.equation)), value.dtype)
    no, zero = jnp.bool_(False), jnp.zeros((), int)
    return Control(
        density.padded(method.capacity),
        jnp.asarray(amplification, dtype),
        guess,
        jnp.bool_(known is None),
        no | (not method.adaptive),
        zero,
        zero,
        jnp.zeros((), dtype),
        jnp.zeros(2, int),
    )


def _first_guess(model: Model, method: Method, survey: Survey, goal: Goal) -> tuple[Density, Any]:
    degree, usual = method.degree, 1e-11 if is_double() else 1e-6
    pace = method.calculus.pace(model.equation, survey, degree)
    phase = resolvable_phase(degree, usual) * (0.05 * goal.aim / usual) ** (1 / degree)
    strength = pace.iterated.plus(survey.potential).radius(pace.shift) * pace.evenness
    rate = jnp.maximum(jnp.maximum(pace.frequency / phase, strength / pace.limit), pace.least)
    count = jnp.clip(jnp.nan_to_num(rate * model.duration), 0.5, method.capacity / 2 + 1).astype(
        real_dtype()
    )
    # What the weights can do at worst, since a sweep often passes through a resonance.
    loop = survey.loop_gain
    amplification = jnp.where(loop < 1, jnp.minimum(1 / (1 - loop), 1e3), 30)
    ends = jnp.array([0, 1], real_dtype())
    return Density(ends * model.duration, ends * count), amplification


def lay(
    model: Model,
    directions: Sequence[PyTree],
    anchors: Anchors,
    method: Method,
    survey: Survey,
    goal: Goal,
    control: Control,
    stops: Any = None,
) -> tuple[Mesh, Float[Array, "jets capacity 2"]]:
    """A mesh that resolves the signals and their derivatives, and the `System.misfit` it leaves."""
    equation, pace = model.equation, method.calculus.pace(model.equation, survey, method.degree)

    def values(times: Array) -> tuple[Array, ...]:
        return jets.expand(lambda m: tuple(each(times) for each in m.signals), model, directions)

    def longest(values: tuple[Array, ...], since: Any) -> Any:
        if not method.adaptive:
            return jnp.inf
        box = pace.iterated.plus(survey.potential_boxes(jets.component(values, 0), 1))
        rate = jnp.maximum(jnp.max(box.radius(pace.shift)) / pace.limit, pace.least)
        graded = jnp.maximum(3 / jnp.asarray(pace.decay, rate.dtype), since / 7)
        return jnp.minimum(1 / rate, graded)

    units = (1 / survey.strengths)[None]
    if equation.forced:  # the state may be made by the source alone
        units = units.at[:, -1].set(
            survey.integrals[-1] + abs(model.value).max() / survey.lightness
        )
    if directions and model.signals:  # a derivative is as sensitive to a weak signal as to a strong
        sizes = [
            abs(x).reshape(*x.shape[:2], -1).max(-1).mean(-1) for x in values(glance_times(model))
        ]
        own = model.duration * jnp.stack(sizes, -1)
        units = own.at[0].min(units[0])
    units = jnp.broadcast_to(units, (1 << len(directions), len(model.signals)))
    count = control.density.panels[-1] + 8
    budget = jnp.maximum(goal.aim / (control.amplification * count), epsilon())
    size = max((int(np.prod(signal.shape)) for signal in model.signals), default=1)
    # Later meshes are nowhere coarser, so they cannot lose what the first has found.
    probes = jnp.minimum(goal.probes, max(512, (1 << 25) // size)) * (control.passes == 0)
    block = 64 if size < 64 else method.degree // 2 + 1
    scan = Scan(values, longest, units, budget if method.adaptive else jnp.inf, probes, block)
    mesh, misfits = walk(scan, anchors, control.density, method.degree, method.capacity, stops)
    # Apart for the potential and for the source.
    is_source = np.arange(len(model.signals)) >= len(equation.operators)
    weights = survey.strengths[:, None] * np.stack([~is_source, is_source], -1)
    return mesh, (misfits[..., None] * weights).sum(-2).swapaxes(0, 1)


def tolerances_for(goal: Goal, control: Control, count: Any) -> Tolerances:
    outer = jnp.maximum(goal.aim / control.amplification, 4 * epsilon())
    return Tolerances(jnp.maximum(outer / jnp.maximum(count, 1), epsilon()), outer)


def attempt(
    method: Method,
    scheme: Scheme,
    survey: Survey,
    systems: System,
    sweep: Callable[[System, State, Starts | None, Any], Swept],
    goal: Goal,
    control: Control,
    show: bool = False,
) -> tuple[Settled, Estimate]:
    """Solve on one mesh. `sweep` works on stacks, and takes the local tolerance."""
    solver, system = method.solver, jets.component(systems, 0)
    tolerances = tolerances_for(goal, control, system.count)
    pace = method.calculus.pace(system.equation, survey, method.degree)
    box = pace.iterated.plus(survey.potential_boxes(system.table.samples, 2))
    turned = jnp.max(system.table.length[:, None] * box.radius(pace.shift))
    inverse = solver.prepare(scheme, system, tolerances, turned, show)
    if inverse.errors is not None:  # a mesh too coarse for other states could hide a singular loop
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
    bound = None if solver.exact else amplification_bound(survey, system, method.degree)
    found = estimate(solver, inverse, systems, settled, bound, goal.accepted)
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
    method: Method,
    evenness: float,
    mesh: Mesh,
    settled: Settled,
    found: Estimate,
    goal: Goal,
    control: Control,
    most: Any = 4,
    backwards: Callable[[Any], Any] | None = None,
) -> Decision:
    """What to do after an attempt. No panel becomes more than `most`.

    If the attempt ran `backwards`, that gives a further relative error for each of its panels.
    """
    totals, count, table = found.totals, mesh.count, settled.swept.table

    def each_panel(visit: Callable[[Any, Errors, Any], Any], start: Any) -> Any:
        """Errors are taken against the largest state so far, since gain will carry them on."""

        def body(index: Any, state: tuple) -> tuple:
            errors = jax.lax.dynamic_index_in_dim(table, index, 1, False)
            so_far = jnp.fmax(state[0], Errors.of(errors).size)
            return so_far, visit(index, Errors.of(ratio(errors, so_far[:, None]).max(0)), state[1])

        return jax.lax.fori_loop(0 * count, count, body, (found.floor, start))[1]

    made, rounding = each_panel(
        lambda _, x, sums: sums + jnp.stack([x.made, x.rounding]), jnp.zeros(2)
    )
    measured = found.error / (jnp.maximum(made, totals.made) + epsilon())
    raised = (made < 0.1) & (measured > 1.5 * control.amplification) & jnp.isfinite(measured)
    amplification = jnp.where(raised, measured, control.amplification)
    # Rounding alone rules the tolerance out, or the solver has failed on a mesh that will do.
    hopeless = raised & (measured * rounding > 3 * goal.accepted)
    hopeless |= found.diverged | ((made < 0.1) & ~jnp.isfinite(measured) & ~settled.postponed)

    # Faint high energies keep the order of convergence low until they are resolved.
    hoped = 0.7 * method.degree
    seen = jnp.log(control.time / totals.time) / jnp.log(count / control.count)
    finer = (count > control.count) & (control.passes > 0) & jnp.isfinite(seen)
    order = jnp.where(finer, jnp.clip(1.5 * seen, min(4, hoped), hoped), hoped)
    budget = jnp.maximum(goal.aim / (amplification * count), epsilon())

    def weigh(index: Any, errors: Errors, factors: Array) -> Array:
        time = errors.time + (backwards(index) / amplification if backwards else 0)
        excess = jnp.maximum(
            time / jnp.maximum(budget, errors.rounding),
            errors.interior / jnp.maximum(goal.aim, 30 * epsilon()),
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

    factors = each_panel(weigh, jnp.zeros(mesh.capacity))
    density, refines, full = _refined(mesh, factors, evenness, method.adaptive)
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
        control.spent + jnp.stack([settled.report.steps, settled.report.work]),
    )
    return Decision(following, again, full, factors)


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
