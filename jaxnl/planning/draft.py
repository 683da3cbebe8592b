"""A plan in the making: its adjustable sizes, and a trial solve with them."""

from dataclasses import replace
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np

from ..arrays import epsilon, real_dtype
from ..calculus import Contour, Eigen, EigenFit, EllipseContour, HalfStripContour, Rational, Setting
from ..calculus.eigen import ALL_COUPLED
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
from .methods import Method, Wishes, marches, memory, refusal, sketch_steps
from .panels import Density
from .spectra import box_of
from .subspace import Subspace
from .survey import Survey

# The share of `tol` that a plan aims at. The rest is room for the problem to change.
AIM = 0.02
# A trial of fewer seconds than this costs less than compiling one.
CHEAP = 0.5
# And one of fewer than this is not worth optimising.
BRIEF = 0.005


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

    def density(self, factors: Any) -> Density:
        """The density that turns each panel into this many."""
        return Density(self.edges, factors / np.diff(self.edges))


class Draft:
    def __init__(self, method: Method, context: Context):
        self.method, self.context, survey = method, context, context.survey
        self.calculus, self.tol = method.demand.calculus, context.wishes.tol
        self.contours = Contours(survey, isinstance(method.solver, WholeSolver))

        self.degree, self.modes = method.degree, method.demand.modes
        self.density, self.least = method.density, method.least
        self.pinned = np.zeros(0, real_dtype())
        self.capacity = 0
        loop, direct = survey.loop_gain, isinstance(method.solver, Direct)
        self.probe = bool(direct or loop >= 0.98 or survey.gain > 3)
        self.refinements = 3 if survey.gain > 10 else 0
        # What the weights can do at worst, since a plan is often swept through a resonance.
        self.amplification = min(1 / (1 - loop), 1e3) if loop < 1 else 30.0

        if isinstance(self.calculus, Eigen) and survey.small:
            self.resolve_band(survey.transitions(stored=True))
        elif isinstance(self.calculus, Eigen) and survey.size <= ALL_COUPLED and not survey.fast:
            self.resolve_band(survey.spectrum.high - survey.spectrum.low)

    def budget(self, count: int) -> float:
        """The error that each of `count` panels may make."""
        return max(AIM * self.tol / (self.amplification * count), epsilon())

    def _derivative_phase(self) -> float:
        return resolvable_phase(self.degree, min(10.0 ** round(np.log10(100 * self.tol)), 1e-3))

    def resolve_band(self, band: float) -> float:
        """Resolve frequencies that a derivative could excite, if affordable. Gives the density."""
        if not (self.context.reusable and band) or self.context.wishes.panels:
            return 0
        survey = self.context.survey
        rate = (band + survey.bandwidth) / self._derivative_phase()
        growth = rate * survey.duration / self.method.panels
        if growth > 4 and growth * self.method.seconds > 2:
            return 0
        self.least = self.least.at_least(Density.even(survey.duration, rate))
        return rate

    def _seconds(self, count: int) -> float:
        return float(self.method.seconds * count / self.method.panels)

    def count(self, density: Density) -> int:
        anchors = panels.anchors_of(self.context.survey, self.pinned)
        return int(density.at_least(self.least).counts(anchors).sum())

    def trial(self, survey: Survey, problem: Problem) -> Trial:
        """Solve `problem` on panels that resolve the functions of time in `survey`."""
        context, edges = self.context, self._edges(survey)
        plan, count = self._plan(survey, edges), len(edges) - 1

        # Trials differ from the plan in padding and probes, so that they share one program.
        grid, seconds = plan.setting.grid, self._seconds(count)
        if not context.wishes.panels:
            grid = replace(grid, probes=self.degree)
            if seconds < CHEAP and not isinstance(self.calculus, Contour):
                if count > self.capacity:
                    self.capacity = max(8, 1 << int(1.3 * count).bit_length())
                grid = panels.pad(grid, self.capacity)
        sampled = sample(problem, grid)
        bare = eqx.tree_at(lambda p: p.setting.grid, plan, replace(grid, pinned=grid.pinned[:0]))
        solution, found, band = solve_now(sampled, bare, context.save_at, context.progress)
        found = jax.tree.map(lambda x: np.asarray(x, float), found)
        found = found._replace(panels=jax.tree.map(lambda x: x[:count], found.panels))
        return Trial(plan, trimmed(solution, count), found, float(band), edges.astype(float))

    def _edges(self, survey: Survey) -> np.ndarray:
        if self.context.wishes.panels:
            return panels.even_edges(survey, self.context.wishes.panels)
        density = self.density.at_least(self.least)
        factorises = isinstance(self.calculus, Rational | Contour) and not survey.small
        # Equal panels share factorisations, and suit a drive whose shape will change.
        density = density.flattened(1.7 if factorises else 1.15)
        count = self.count(density)
        self._require_room(count, 1)
        edges = density.edges(panels.anchors_of(survey, self.pinned))
        edges = panels.resolve(edges, survey.scans, self.degree, self.budget(count + 8))
        self.pinned = np.union1d(self.pinned, panels.find_features(edges, survey))
        return edges

    def _require_room(self, count: int, groups: int) -> None:
        (survey, _, wishes, *_), method = self.context, self.method
        each = method.demand._replace(modes=self.modes)
        needed = memory(each, method.solver, self.degree, count, groups, survey, wishes.trajectory)
        if message := refusal(count, self.degree, needed, wishes.memory):
            raise SolveError(message)

    def _plan(self, survey: Survey, edges: np.ndarray) -> Plan:
        count, longest = len(edges) - 1, float(np.diff(edges).max())
        grouped = isinstance(self.calculus, Rational | Contour)
        probes = panels.probe_count(edges, survey, self.degree)
        grid = panels.make_grid(edges, survey, self.pinned, self.degree, grouped, probes)
        self._require_room(count, grid.groups)
        shift, fit = self._fit(longest, self.budget(count))
        outer = max(AIM * self.tol / self.amplification, 4 * epsilon())
        numbers: Any = np.array(
            [shift, self.budget(count), outer, self.tol, 1.25 * self._derivative_phase()],
            real_dtype(),
        )
        setting = Setting(grid, numbers[0, ...], self.context.workspace, fit)
        tolerances = Tolerances(*(numbers[i, ...] for i in (1, 2, 3)))
        solver, limit = self._solver(count), self.context.wishes.memory
        return Plan(
            self.calculus,
            solver,
            setting,
            tolerances,
            numbers[4, ...],
            survey.size,
            self.probe,
            self._seconds(count) < BRIEF,
            limit,
        )

    def _solver(self, count: int) -> Solver:
        solver, survey = self.method.solver, self.context.survey
        if isinstance(solver, Shooting):
            steps = sketch_steps(self.method.demand, self.degree, count, survey, self.tol)
            wanted = 10 + (0.3 if steps else 1.2) * marches(survey, self.modes, self.tol)
            restart = solver.restart or int(min(wanted, 600, max(30, 2**25 / self.modes)))
            return replace(solver, restart=restart, _sketch=steps)
        if isinstance(solver, Direct):
            return replace(solver, _refinements=self.refinements)
        return solver

    def _fit(self, length: float, budget: float) -> tuple[float, Any]:
        """The energy shift and what else the calculus needs, for panels up to this length."""
        survey, calculus, shift = self.context.survey, self.calculus, self.method.demand.shift
        if isinstance(calculus, Eigen):
            truncated = self.modes < survey.size
            vectors: Any = self.context.subspace.vectors(self.modes) if truncated else None
            box = box_of(survey.fast[0]) if survey.fast and not truncated else survey.spectrum
            real = not np.iscomplexobj(vectors) if truncated else survey.real
            sequential = self.method.demand.sequential
            preconditioned = self.method.demand.inverts and not sequential
            hermitian = bool(box.top == box.bottom == 0) or (preconditioned and not survey.fast)
            return shift, EigenFit(vectors, real, hermitian, preconditioned, sequential)
        if isinstance(calculus, EllipseContour):
            if not survey.small:  # no part of the window need lie below the spectrum
                shift = max(shift, survey.spectrum.low + 0.75 * WINDOW / length)
            return shift, self.contours.ellipse(calculus, self.degree, shift, length)
        if isinstance(calculus, HalfStripContour):
            return shift, self.contours.half_strip(calculus, self.degree, shift, length, 3 * budget)
        return shift, None
