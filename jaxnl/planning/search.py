"""Try the cheapest method first, and sturdier ones when it fails."""

import equinox as eqx
import numpy as np

from ..calculus import Contour, Rational
from ..problem import Problem
from ..resolvents import Workspace
from ..results import RESULTS, SolveError
from ..solvers import Direct, Shooting
from .draft import Context, Draft, Trial
from .methods import STURDINESS, Method, Wishes, candidates
from .refinement import refine
from .standin import stand_in
from .subspace import Subspace
from .survey import Survey

MAX_METHODS = 4
# Seconds beyond which it pays to find the panels on the initial-value problem first.
EXPENSIVE = 3.0


def search(
    problem: Problem,
    wishes: Wishes,
    workspace: Workspace,
    reusable: bool,
    save_at: np.ndarray | None = None,
    progress: bool = False,
) -> Trial:
    """A successful trial or, if there is none, the most telling failure."""
    survey = Survey(problem)
    other = stand_in(survey) if reusable else None
    rehearsal = None if other is None else Survey(other)
    # Methods and sizes are chosen for whichever problem asks more.
    chief = rehearsal or survey
    context = Context(chief, Subspace(chief), wishes, workspace, reusable, save_at, progress)
    methods = candidates(chief, context.subspace, wishes)
    patience = max(120, 30 * methods[0].seconds)
    failures: list[Trial] = []
    refusals: list[SolveError] = []
    while methods and len(failures) + len(refusals) < MAX_METHODS:
        method, *methods = methods
        try:
            trial = _attempt(method, context, survey, rehearsal)
        except SolveError as refusal:
            refusals.append(refusal)
            continue
        if trial.ended(RESULTS.successful, RESULTS.invalid_input):
            return trial
        if wishes.panels and wishes.degree and trial.ended(RESULTS.unresolved):
            return trial  # the sizes were asked for, and no other solver would mend them
        failures.append(trial)
        methods = [m for m in methods if m.seconds < patience and _may_help(m, method, trial)]
    if not failures:
        raise refusals[0]
    return min(
        reversed(failures),
        key=lambda trial: (not isinstance(trial.plan.solver, Direct), trial.error),
    )


def _attempt(method: Method, context: Context, survey: Survey, rehearsal: Survey | None) -> Trial:
    if context.reusable and isinstance(method.solver, Shooting):
        context = context._replace(save_at=np.asarray(survey.problem.duration)[None])
    draft, pilot = Draft(method, context), rehearsal and rehearsal.problem
    factorises = isinstance(method.demand.calculus, Rational | Contour)
    if (
        factorises
        and isinstance(method.solver, Shooting)
        and method.seconds > EXPENSIVE
        and survey.loop_gain
    ):
        # The same compiled program, but GMRES ends at once.
        base = pilot or survey.problem
        pilot = eqx.tree_at(lambda p: p.condition.weights, base, 0 * survey.weights)
    if pilot is None:
        return refine(draft, survey, survey.problem, context.reusable)
    first = refine(draft, rehearsal or survey, pilot, context.reusable)
    if not first.ended(RESULTS.successful):
        return refine(Draft(method, context), survey, survey.problem, False)
    draft.density = draft.least = first.density(0.999)
    return refine(draft, rehearsal or survey, survey.problem, False)


def _may_help(other: Method, failed: Method, trial: Trial) -> bool:
    sturdier = STURDINESS.index(type(other.solver)) > STURDINESS.index(type(failed.solver))
    if trial.ended(RESULTS.ill_conditioned, RESULTS.not_converged):
        return sturdier
    if trial.ended(RESULTS.diverged) and sturdier:
        return True
    return other.demand is not failed.demand and type(other.solver) in (
        Shooting,
        Direct,
        type(failed.solver),
    )
