"""One method, adjusted by trial solves until it meets the tolerance or cannot."""

from dataclasses import replace
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np

from ..arrays import epsilon, real_dtype
from ..calculus import Contour, Eigen, EigenFit, EllipseContour, Rational, Setting
from ..calculus.ellipse import WINDOW
from ..eager import solve_now
from ..estimate import Estimate
from ..plans import Plan
from ..problem import Problem
from ..resolvents import Workspace
from ..results import RESULTS, SolveError
from ..sampling import sample
from ..solution import Solution, trimmed
from ..solvers import Direct, Shooting, Solver, WholeSolver
from ..system import Tolerances
from . import panels
from .contours import Contours
from .demands import resolvable_phase
from .methods import Method, Wishes, marches, max_degree, memory, refusal
from .panels import Density
from .spectra import box_of
from .subspace import Subspace
from .survey import Survey

MAX_TRIALS = 9
# The share of `tol` that a plan aims at, and the most that it settles for at once. The rest is
# room for the problem to change.
AIM, ENOUGH = 0.02, 0.2
# A trial that takes less than this many seconds costs less than compiling one.
CHEAP = 0.5
# And one that takes less than this is not worth optimising.
BRIEF = 0.02


class Context(NamedTuple):
    """What all the methods of one search share."""

    survey: Survey
    subspace: Subspace
    wishes: Wishes
    workspace: Workspace
    reusable: bool  # whether the plan will outlive this solve, and may be differentiated
    save_at: np.ndarray | None
    progress: bool


class Trial(NamedTuple):
    plan: Plan
    solution: Solution
    estimate: Estimate  # on the host
    band: float
    edges: np.ndarray

    @property
    def error(self) -> float:
        return float(self.solution.error)

    def ended(self, *results: Any) -> bool:
        return any(RESULTS[self.solution.result] == RESULTS[result] for result in results)


class Refinement:
    def __init__(self, method: Method, context: Context):
        self.method, self.context, self.survey = method, context, context.survey
        self.calculus, self.degree = method.demand.calculus, method.degree
        self.modes, self.tol = method.demand.modes, context.wishes.tol
        self.density, self.least = method.density, method.least
        self.pinned = np.zeros(0, real_dtype())
        self.capacity = 0
        self.contours = Contours(self.survey, isinstance(method.solver, WholeSolver))
        self.direct = isinstance(method.solver, Direct)
        self.probe = bool(self.direct or self.survey.loop_gain >= 0.98 or self.survey.gain > 3)
        self.refinements = 3 if self.survey.gain > 10 else 0
        # What the weights can do at worst, since a plan is often swept through a resonance.
        loop = self.survey.loop_gain
        self.amplification = min(1 / (1 - loop), 1e3) if loop < 1 else 30.0
        if context.reusable and isinstance(self.calculus, Eigen) and self.survey.small:
            self._resolve_band(self.survey.transitions(stored=True))

    def run(self, survey: Survey, problem: Problem, coarsen: bool) -> Trial:
        """The best trial on `problem`, whose functions of time `survey` has scanned."""
        best, stalls = None, 0
        for _ in range(MAX_TRIALS):
            trial = self._try(survey, problem)
            fits = not self._resolve_band(trial.band, trial.edges)
            if best is None or trial.error < 0.5 * best.error or trial.error <= ENOUGH * self.tol:
                best, stalls = trial, 0
            else:
                best, stalls = min(best, trial, key=lambda t: t.error), stalls + 1
            if fits and trial.error <= ENOUGH * self.tol and trial.ended(RESULTS.successful):
                if not (coarsen and self._coarsen(trial)):
                    break
                coarsen = False
            elif (
                stalls > (2 if best.error > 1e-3 else 0)
                and fits
                or not (self._adjust(trial) or not fits)
            ):
                break
        assert best is not None
        return best

    def keep(self, trial: Trial) -> None:
        """Never make panels longer than this trial's."""
        self.least = self.least.at_least(Density(trial.edges, 1 / np.diff(trial.edges)))
        self.density = self.least

    def _budget(self, count: int) -> float:
        """The error that each of `count` panels may make."""
        return max(AIM * self.tol / (self.amplification * count), epsilon())

    def _resolve_band(self, band: float, edges: np.ndarray | None = None) -> bool:
        """Resolve what a derivative could excite, if affordable. Whether `edges` must change."""
        if not (self.context.reusable and band) or self.context.wishes.panels:
            return False
        error = min(10.0 ** round(np.log10(100 * self.tol)), 1e-3)
        rate = (band + self.survey.bandwidth) / resolvable_phase(self.degree, error)
        growth = rate * self.survey.duration / self.method.panels
        if growth > 4 and growth * self.method.seconds > 2:
            return False
        self.least = self.least.at_least(Density.even(self.survey.duration, rate))
        return edges is not None and np.diff(edges).max() * rate > 1.1

    def _edges(self, survey: Survey) -> np.ndarray:
        if self.context.wishes.panels:
            return panels.even_edges(survey, self.context.wishes.panels)
        density, anchors = self.density.at_least(self.least), panels.anchors_of(survey, self.pinned)
        if isinstance(self.calculus, Rational | Contour) and not survey.small:
            density = density.flattened()
        count = int(density.counts(anchors).sum())
        self._require_room(count, 1)
        edges = panels.resolve(
            density.edges(anchors), survey.scans, self.degree, self._budget(count + 8)
        )
        self.pinned = np.union1d(self.pinned, panels.find_features(edges, survey))
        return edges

    def _require_room(self, count: int, groups: int) -> None:
        method, wishes = self.method, self.context.wishes
        each = method.demand._replace(modes=self.modes)
        needed = memory(
            each, method.solver, self.degree, count, groups, self.survey, wishes.trajectory
        )
        if message := refusal(count, self.degree, needed, wishes.memory):
            raise SolveError(message)

    def _solver(self) -> Solver:
        solver = self.method.solver
        if isinstance(solver, Shooting) and solver.restart is None:
            wanted = 10 + 1.2 * marches(self.survey, self.modes, self.tol)
            return replace(solver, restart=int(min(wanted, 600, max(30, 2**25 / self.modes))))
        if isinstance(solver, Direct) and solver.refinements is None:
            return replace(solver, refinements=self.refinements)
        return solver

    def _fit(self, length: float, budget: float) -> tuple[float, Any]:
        """The energy shift and what else the calculus needs, for panels up to this length."""
        survey, calculus, shift = self.survey, self.calculus, self.method.demand.shift
        if isinstance(calculus, Eigen):
            truncated = self.modes < survey.size
            vectors: Any = self.context.subspace.vectors(self.modes) if truncated else None
            box = box_of(survey.fast[0]) if survey.fast and not truncated else survey.spectrum
            real = not np.iscomplexobj(vectors) if truncated else survey.real
            return shift, EigenFit(vectors, real, bool(box.top == box.bottom == 0))
        if isinstance(calculus, EllipseContour):
            if not survey.small:  # no part of the window need lie below the spectrum
                shift = max(shift, survey.spectrum.low + 0.75 * WINDOW / length)
            return shift, self.contours.ellipse(calculus, self.degree, shift, length)
        if isinstance(calculus, Contour):
            return shift, self.contours.half_strip(calculus, self.degree, shift, length, 3 * budget)  # pyright: ignore
        return shift, None

    def _try(self, survey: Survey, problem: Problem) -> Trial:
        context, edges = self.context, self._edges(survey)
        count, grouped = len(edges) - 1, isinstance(self.calculus, Rational | Contour)
        probes = panels.probe_count(edges, survey, self.degree)
        grid = panels.make_grid(edges, survey, self.pinned, self.degree, grouped, probes)
        self._require_room(count, grid.groups)
        shift, fit = self._fit(float(np.diff(edges).max()), self._budget(count))
        outer = max(AIM * self.tol / self.amplification, 4 * epsilon())
        numbers: Any = (
            np.asarray(x, real_dtype()) for x in (shift, self._budget(count), outer, self.tol)
        )
        setting = Setting(grid, next(numbers), context.workspace, fit)
        plan = Plan(
            self.calculus, self._solver(), setting, Tolerances(*numbers), survey.size, self.probe,
            context.wishes.memory,
        )  # fmt: skip

        # Trials differ from the plan in their padding and probes, so that they share one program.
        tried = replace(grid, probes=self.degree) if not context.wishes.panels else grid
        seconds = self.method.seconds * count / self.method.panels
        paddable = seconds < CHEAP and not isinstance(self.calculus, Contour)
        if paddable and not context.wishes.panels:
            if count > self.capacity:
                self.capacity = max(8, 1 << int(1.3 * count).bit_length())
            tried = panels.pad(tried, self.capacity)
        sampled = sample(problem, tried)
        bare = eqx.tree_at(lambda p: p.setting.grid, plan, replace(tried, pinned=grid.pinned[:0]))
        brief = seconds < BRIEF
        solution, found, band = solve_now(sampled, bare, context.save_at, context.progress, brief)
        found = jax.tree.map(lambda x: np.asarray(x, float), found)
        found = found._replace(panels=jax.tree.map(lambda x: x[:count], found.panels))
        return Trial(plan, trimmed(solution, count), found, float(band), edges.astype(float))

    def _relative(self, trial: Trial) -> Any:
        """Each panel's errors against the largest state so far, as gain will carry them on."""
        found = trial.estimate.panels
        sizes = np.maximum.accumulate(np.nan_to_num(found.size))
        return jax.tree.map(lambda x: x / np.where(sizes > 0, sizes, 1), found)

    def _factors(self, trial: Trial) -> np.ndarray:
        """How many panels each one should become."""
        found, budget = self._relative(trial), self._budget(len(trial.edges) - 1)
        interior = max(AIM * self.tol, 30 * epsilon())
        excess = np.maximum(
            found.time / np.maximum(budget, found.rounding), found.interior / interior
        )
        order = np.where(excess > 1, 0.7 * self.degree, self.degree + 1)
        factors = np.clip(excess ** (1 / order), 0.4, 4)
        if isinstance(self.calculus, EllipseContour):
            factors = np.maximum(factors, np.where(found.window > 5 * budget, 1.4, 0.9))
        return np.nan_to_num(factors, nan=2)

    def _coarsen(self, trial: Trial) -> bool:
        if self.context.wishes.panels or isinstance(self.calculus, Contour):
            return False
        density = Density(trial.edges, self._factors(trial) / np.diff(trial.edges))
        count = (
            density.at_least(self.least).counts(panels.anchors_of(self.survey, self.pinned)).sum()
        )
        if count > 0.85 * (len(trial.edges) - 1):
            return False
        self.density = density
        return True

    def _adjust(self, trial: Trial) -> bool:
        """Act on what went wrong. False if nothing here can help."""
        wishes, found, estimate = self.context.wishes, self._relative(trial), trial.estimate
        whole = isinstance(self.method.solver, WholeSolver)
        if trial.ended(RESULTS.invalid_input) or (whole and trial.ended(RESULTS.diverged)):
            return False
        if trial.ended(RESULTS.diverged):
            self.least = Density(trial.edges, 2 / np.diff(trial.edges))
            return not wishes.panels
        if not self.probe and estimate.amplification > 100:
            self.probe = True
            return True
        if not np.isfinite(trial.error):
            return False

        stuck = found.iteration.sum() + estimate.defect > 30 * AIM * self.tol / self.amplification
        made = found.time.sum() + found.window.sum() + found.iteration.sum() + found.rounding.sum()
        measured = trial.error / (made + estimate.defect + estimate.outside + epsilon())
        tightened = measured > 1.5 * self.amplification and made < 0.1
        if tightened:
            if measured * found.rounding.sum() > 3 * self.tol and self.refinements + (
                not self.direct
            ):
                return False
            self.amplification = measured
        if stuck and self.direct and not self.refinements:
            self.refinements, tightened = 3, True

        leak = (found.window.sum() + estimate.outside) * self.amplification
        if self.modes < self.survey.size and leak > 0.5 * ENOUGH * self.tol:
            if self.modes == self.context.subspace.most:
                return False
            self.modes, tightened = min(self.context.subspace.most, 3 * self.modes // 2), True
        factors = self._factors(trial)
        if not whole:  # a panel whose iteration is slow is too long
            slow = found.iteration > max(1e3 * self._budget(len(factors)), epsilon() ** 0.5)
            factors = np.where(slow, np.maximum(factors, 2), factors)
        if factors.max() <= 1:
            return tightened
        if wishes.panels:
            old = self.degree
            self.degree = wishes.degree or min(max_degree(self.calculus), int(1.4 * old) + 1)
            return tightened or self.degree > old
        self.density = Density(trial.edges, np.maximum(1.05 * factors, 0.7) / np.diff(trial.edges))
        return True
