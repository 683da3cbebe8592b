"""A draft, adjusted by trial solves until it meets the tolerance or cannot."""

import jax
import numpy as np

from ..arrays import epsilon
from ..assessment import Assessment
from ..calculus import Contour, EllipseContour
from ..problem import Problem
from ..results import RESULTS
from ..solvers import Direct, WholeSolver
from .draft import AIM, Draft, Trial
from .methods import max_degree
from .survey import Survey

MAX_TRIALS = 10
# The share of `tol` that a plan for reuse settles for at once.
ENOUGH = 0.3


def refine(draft: Draft, survey: Survey, problem: Problem, coarsen: bool) -> Trial:
    """The best trial on `problem`, whose functions of time `survey` has scanned."""
    enough = draft.tol * (ENOUGH if draft.context.reusable else 1)
    trials: list[Trial] = []
    good = None
    for _ in range(MAX_TRIALS):
        trials.append(trial := draft.trial(survey, problem))
        if np.diff(trial.edges).max() * draft.resolve_band(trial.band) > 1.1:
            continue
        if trial.error <= enough and trial.ended(RESULTS.successful):
            if good or not (coarsen and _coarsen(draft, trial)):
                return trial
            good = trial
        elif good or _stalled(trials) or not _adjust(draft, trials):
            break
    return good or min(reversed(trials), key=lambda trial: trial.error)


def _stalled(trials: list[Trial]) -> bool:
    # A solution that is not resolved at all shows no progress until it suddenly is.
    patience = 2 if trials[-1].error < 1e-3 else 4
    errors = [trial.error for trial in trials]
    return len(errors) > patience and min(errors[-patience:]) > 0.5 * min(errors[:-patience])


def _relative(trial: Trial) -> Assessment:
    """Each panel's errors against the largest state so far, since gain will carry them on."""
    found = trial.estimate.panels
    sizes = np.maximum.accumulate(np.nan_to_num(found.size))
    return jax.tree.map(lambda x: x / np.where(sizes > 0, sizes, 1), found)


def _factors(draft: Draft, trial: Trial, order: float) -> np.ndarray:
    """How many panels each one should become, if errors fall at this order."""
    found, budget = _relative(trial), draft.budget(len(trial.edges) - 1)
    interior = max(AIM * draft.tol, 30 * epsilon())
    excess = np.maximum(found.time / np.maximum(budget, found.rounding), found.interior / interior)
    factors = excess ** (1 / np.where(excess > 1, order, draft.degree + 1))
    factors = np.clip(factors, 0.4, 4 if order > draft.degree / 2 else 2.5)
    if isinstance(draft.calculus, EllipseContour):
        factors = np.maximum(factors, np.where(found.window > 5 * budget, 1.4, 0.9))
    return np.nan_to_num(factors, nan=2)


def _order(draft: Draft, trials: list[Trial]) -> float:
    """The order seen so far. Faint high energies keep it low until they are resolved."""
    hoped = 0.7 * draft.degree
    counts = [len(trial.edges) - 1 for trial in trials[-2:]]
    errors = [trial.estimate.panels.time.sum() for trial in trials[-2:]]
    if counts[-1] <= counts[0] or not all(0 < error < np.inf for error in errors):
        return hoped
    seen = np.log(errors[0] / errors[1]) / np.log(counts[1] / counts[0])
    return float(np.clip(1.5 * seen, min(4, hoped), hoped))


def _coarsen(draft: Draft, trial: Trial) -> bool:
    """Whether markedly fewer panels might do. If so, they are the draft's next."""
    if draft.context.wishes.panels or isinstance(draft.calculus, Contour):
        return False
    density = trial.density(_factors(draft, trial, draft.degree))
    if draft.count(density) > 0.85 * (len(trial.edges) - 1):
        return False
    draft.density = density
    return True


def _adjust(draft: Draft, trials: list[Trial]) -> bool:
    """Act on what went wrong in the last trial. False if nothing here can help."""
    trial, wishes = trials[-1], draft.context.wishes
    whole = isinstance(draft.method.solver, WholeSolver)
    if trial.ended(RESULTS.invalid_input):
        return False
    if trial.ended(RESULTS.diverged):
        draft.least = trial.density(2)
        return not (whole or wishes.panels)
    if not draft.probe and trial.estimate.amplification > 100:
        draft.probe = True
        return True
    if not np.isfinite(trial.error):
        return False
    changes = [_refine_solve(draft, trial), _tighten(draft, trial), _widen(draft, trial)]
    if None in changes:
        return False

    factors = _factors(draft, trial, _order(draft, trials))
    if not whole:  # a panel whose iteration is slow is too long
        slow = _relative(trial).iteration > max(1e3 * draft.budget(len(factors)), epsilon() ** 0.5)
        factors = np.where(slow & (not changes[0]), np.maximum(factors, 2), factors)
    if factors.max() <= 1:
        return any(changes)
    if wishes.panels:
        draft.degree = wishes.degree or min(max_degree(draft.calculus), int(1.4 * draft.degree) + 1)
        return any(changes) or draft.degree > trial.plan.degree
    draft.density = trial.density(np.maximum(1.05 * factors, 0.7))
    return True


def _refine_solve(draft: Draft, trial: Trial) -> bool:
    """Let `Direct` recover digits that its one solve has cancelled."""
    cancelled = trial.estimate.defect > AIM * draft.tol / draft.amplification
    if not (cancelled and isinstance(draft.method.solver, Direct)) or draft.refinements:
        return False
    draft.refinements = 3
    return True


def _tighten(draft: Draft, trial: Trial) -> bool | None:
    """Allow for the amplification that was measured. None if rounding alone rules `tol` out."""
    found, estimate = _relative(trial), trial.estimate
    made = sum(x.sum() for x in (found.time, found.window, found.iteration, found.rounding))
    measured = trial.error / (made + estimate.defect + estimate.outside + epsilon())
    if made > 0.1 or measured < 1.5 * draft.amplification:
        return False
    draft.amplification = float(measured)
    return None if measured * found.rounding.sum() > 3 * draft.tol else True


def _widen(draft: Draft, trial: Trial) -> bool | None:
    """Give a truncated basis more modes if it leaks. None if there are no more."""
    leak = (_relative(trial).window.sum() + trial.estimate.outside) * draft.amplification
    if draft.modes == draft.context.survey.size or leak < ENOUGH * draft.tol / 2:
        return False
    if draft.modes == (most := draft.context.subspace.most):
        return None
    draft.modes = min(most, 3 * draft.modes // 2)
    return True
