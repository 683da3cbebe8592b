"""The pure solve, of a problem and of its derivatives along any directions."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from ..calculus import Average, Scheme, State, Survey, glance_times, survey
from ..collocation import Anchors, Mesh, Motion, Panel, Reading, tabulate
from ..problem import Model, Observable, within
from ..solvers import ForwardLoop, Starts, System
from ..support import jets
from ..support.arrays import own_settings, peak
from ..support.jets import measure
from ..support.loops import do_while
from ..support.programs import make_room, quickly_compiled
from ..support.results import RESULTS
from .control import Control, Goal, Setting, first_control, tolerances_for
from .estimate import verdict
from .laying import lay
from .method import Method
from .refinement import attempt, decide, in_units
from .sweep import sweep

BRIEF = 64


class Inputs(NamedTuple):
    """What a derivative may be taken by. A direction is one of these, with None for a zero."""

    model: Model
    times: Float[Array, "times"] | None  # at which the solution is read
    observable: Observable | None = None  # or else, what is integrated over it


class Moving(NamedTuple):
    """Which times are perturbed. Those that are become anchors."""

    motion: Motion = Motion()
    condition: bool = False
    readings: bool = False

    @staticmethod
    def along(directions: Sequence[Inputs]) -> "Moving":
        def moves(part: Any) -> bool:
            return any(part(each) is not None for each in directions)

        signals = range(len(directions[0].model.signals)) if directions else ()
        breaks = [moves(lambda x, k=k: x.model.signals[k].breaks) for k in signals]
        breaks = (moves(lambda x: x.model.breaks), *breaks)
        motion = Motion(moves(lambda x: x.model.duration), breaks if any(breaks) else ())
        return Moving(motion, moves(lambda x: x.model.times), moves(lambda x: x.times))

    def anchors(self, inputs: Inputs) -> Anchors:
        marks = [inputs.model.times] * self.condition + [inputs.times] * self.readings
        if not marks:
            return Anchors(inputs.model, self.motion)
        return Anchors(inputs.model, self.motion, jnp.concatenate(marks), True)  # pyright: ignore


class Laid(NamedTuple):
    """A mesh, and stacks of what the signals are on it."""

    mesh: Mesh
    table: Panel
    misfit: Float[Array, "jets capacity 2"]
    marks: Int[Array, "marks"]  # their edges


class Outcome(NamedTuple):
    starts: Starts  # a stack
    local: Float[Array, ""]  # the tolerance for solving a panel again
    error: Float[Array, ""]
    result: RESULTS
    factors: Float[Array, "capacity"]


class Trajectory(eqx.Module):
    """One state for each panel, divided by the survey's scale. Nodes are rebuilt when read."""

    survey: Survey
    scheme: Scheme
    laid: Laid
    outcome: Outcome
    amplification: Float[Array, ""]
    spent: Int[Array, "2"]


@own_settings
def surveyed(model: Model) -> Survey:
    times = glance_times(model)
    return survey(model, tuple(Average.of(signal, times) for signal in model.signals))


@own_settings
def forward(
    inputs: Inputs,
    method: Method,
    survey: Survey,
    goal: Goal,
    known: tuple | None = None,
    directions: Sequence[Inputs] = (),
    *,
    scheme: Scheme | None = None,
    eager: bool = False,
    show: bool = False,
) -> Trajectory:
    """If `eager`, the loop runs in Python. Then only `_lay` compiles for new signals."""
    directions, brief = list(directions), is_brief(inputs.model)
    bare, moved = _without_signals(inputs), [_without_signals(each) for each in directions]
    stages: list[Any] = [
        quickly_compiled(function, static, brief) if eager else function
        for function, static in ((_begin, 6), (_lay, ()), (_solve, 6))
    ]
    begin, lay_out, solve = stages
    setting, built, control = begin(bare.model, method, survey, goal, known, scheme, len(moved))

    def step(control: Control) -> tuple[Control, tuple, Any]:
        laid = lay_out(inputs, directions, setting, control)
        control, outcome, again = solve(bare, moved, setting, built, laid, control, show)
        return control, (laid, outcome), again

    control, (laid, outcome) = do_while(step, control, eager)
    return Trajectory(survey, built, laid, outcome, control.amplification, control.spent)


def is_brief(model: Model) -> bool:
    """Whether an eager solve is likely to take far less time than compiling it."""
    return model.value.size <= BRIEF


def surveyed_now(model: Model) -> Survey:
    return quickly_compiled(surveyed, brief=True)(model)


def _without_signals(inputs: Inputs) -> Inputs:
    return Inputs(inputs.model.without_signals(), inputs.times)


def _begin(
    model: Model, method: Method, survey: Survey, goal: Goal, known: Any, scheme: Any, order: int
) -> tuple[Setting, Scheme, Control]:
    scheme = scheme or method.calculus.prepare(
        model.equation, survey, method.degree, method.workspace
    )
    setting = Setting.of(model.equation, method, survey, goal)
    control = first_control(model, setting, order, known)
    guess = control.guess.at[0].set(scheme.basis.analyse(model.value / survey.scale))
    return setting, scheme, control._replace(guess=guess)


def _lay(inputs: Inputs, directions: list, setting: Setting, control: Control) -> Laid:
    moving, method, survey = Moving.along(directions), setting.method, setting.survey
    anchors, models = moving.anchors(inputs), [each.model for each in directions]
    mesh, misfit = lay(inputs.model, models, anchors, setting.tightened(control.strain), control)

    def table(inputs: Inputs) -> Panel:
        model = inputs.model
        found = tabulate(
            model.signals, model.equation.forced, moving.anchors(inputs), mesh, method.degree
        )
        return scaled(found, survey.scale)

    return Laid(mesh, jets.expand(table, inputs, directions), misfit, mesh.edge_at(anchors.place))


def scaled(panel: Panel, scale: Any) -> Panel:
    source = None if panel.source is None else panel.source / scale
    return Panel(panel.start, panel.length, panel.samples, source)


def _solve(
    inputs: Inputs,
    directions: list,
    setting: Setting,
    scheme: Scheme,
    laid: Laid,
    control: Control,
    show: bool,
) -> tuple[Control, Outcome, Any]:
    make_room()
    (method, survey, goal, _), mesh, order = setting, laid.mesh, len(directions)
    scheme = scheme.on(mesh.lengths)

    def system(inputs: Inputs, table: Panel, misfit: Array) -> System:
        model = inputs.model
        if any(each.model.times is not None for each in directions):
            reading = Reading.at_edges(table, method.degree, laid.marks[: len(model.times)])
        else:
            reading = Reading.at(table, method.degree, mesh.locate(model.times), model.times)
        value, outside = enter(scheme, model.value / survey.scale)
        loop = ForwardLoop(model.weights, model.mirrors, model.times, model.steady, reading)
        return System(model.equation, table, mesh.count, loop, value, None, misfit, outside)

    systems = jets.expand(system, inputs, directions, laid.table, laid.misfit)

    def sweep_stack(systems: System, unknown: State, starts: Starts | None, tol: Any) -> Any:
        def one(system: System, unknown: State, starts: Starts | None) -> Any:
            return sweep(scheme, system, unknown, starts, tol, perturbed=order > 0, show=show)

        return jets.apply(one, order, systems, unknown, starts)

    tight = setting.tightened(control.strain)
    settled, found = attempt(tight, scheme, systems, sweep_stack, control, order > 0, show)
    decision = decide(tight, mesh, settled, found, control)
    if inputs.model.units is not None:
        found, decision = in_units(inputs.model.units, scheme, settled, found, decision, setting)
    valid = _is_valid(inputs, survey) & ~jnp.isnan(laid.misfit[0].sum(-1) @ jnp.ones(mesh.capacity))
    lost = method.calculus.fallible & jnp.isnan(found.totals.made)
    diverged = settled.report.diverged | lost
    result = verdict(found, method.solver, goal.accepted, diverged, decision.full, valid)
    if inputs.model.steady:
        result = _steady_verdict(result, scheme.basis.synthesise(settled.unknown[0, 0]), setting)
    local = tolerances_for(tight.goal, control, mesh.count).local
    outcome = Outcome(settled.starts, local, found.error, result, decision.factors)
    return decision.control, outcome, decision.again & valid


def _steady_verdict(result: RESULTS, rho: Array, setting: Setting) -> RESULTS:
    """The condition implies tr ρ = 1 and ρ(T) = ρ(0) only if the equation keeps the trace."""
    levels = math.isqrt(len(rho))
    missing = abs(setting.survey.scale * rho[:: levels + 1].sum() - 1)
    leaks = (result == RESULTS.successful) & (missing > (3 + levels**0.5) * setting.goal.accepted)
    singular = result == RESULTS.ill_conditioned
    return RESULTS.where(leaks | singular, RESULTS.no_steady_state, result)


def enter(scheme: Scheme, states: Array) -> tuple[Array, Any]:
    """States in the scheme's basis, and the size of what that drops."""
    modal = scheme.basis.analyse(states)
    if modal.shape == states.shape:
        return modal, jnp.zeros((), modal.real.dtype)
    return modal, measure(peak, states - scheme.basis.synthesise(modal))


def _is_valid(inputs: Inputs, survey: Survey) -> Any:
    """NaN or infinity in any operator, state or weight shows in the survey."""
    duration = inputs.model.duration
    total = survey.mean + survey.mean_potential + survey.scale + survey.loop_gain
    times = jax.tree.leaves((inputs.model.times, inputs.times))
    return (
        jnp.isfinite(total + duration)
        & (duration > 0)
        & within(jnp.concatenate(times), duration).all()
    )
