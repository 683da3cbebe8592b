"""Every pairing of a calculus with a solver that could work, in order of estimated cost."""

import math
from typing import NamedTuple

import numpy as np

from ..arrays import complex_dtype, epsilon
from ..calculus import Calculus, Contour, Eigen, Polynomial, Rational
from ..resolvents import factor_kind
from ..results import SolveError
from ..solvers import GMRES, Direct, FixedPoint, Shooting, Solver, WholeSolver
from .demands import NANO, Demand, accelerated, demand, resolvable_phase
from .limits import MAX_NODES, too_many_nodes, too_much_memory
from .panels import Density, anchors_of
from .subspace import Subspace
from .survey import Survey

MAX_DEGREE = 256
MAX_RATIONAL_DEGREE = 24
# The time that a small compiled loop spends on anything but arithmetic, in each step.
OVERHEAD = 20e-6
MIN_SKETCHED = 512
STURDINESS = (FixedPoint, GMRES, Shooting, Direct)


class Wishes(NamedTuple):
    """What the user has fixed, and whether the whole trajectory is kept."""

    tol: float
    calculus: Calculus | None
    solver: Solver | None
    panels: int | None
    degree: int | None
    memory: float
    trajectory: bool
    sharded: bool


class Method(NamedTuple):
    demand: Demand
    solver: Solver
    degree: int
    density: Density  # a first guess
    least: Density  # what the iteration and the calculus need at any accuracy
    panels: int
    seconds: float
    memory: float


def candidates(survey: Survey, subspace: Subspace, wishes: Wishes) -> list[Method]:
    methods, refused = [], []
    for each in _demands(survey, subspace, wishes):
        for solver in _solvers(each, survey, wishes):
            options = [
                _size(each, solver, p, survey, wishes) for p in _degrees(each, survey, wishes)
            ]
            if wishes.panels and not wishes.degree:  # the least degree that those panels allow
                fitting = [
                    m for m in options if m.density.counts(anchors_of(survey)).sum() <= m.panels
                ]
                options = fitting[:1] or options[-1:]
            allowed = [
                m for m in options if not refusal(m.panels, m.degree, m.memory, wishes.memory)
            ]
            (methods if allowed else refused).append(
                min(allowed or options, key=lambda m: m.seconds)
            )
    if not methods:
        best = min(refused, key=lambda m: (m.panels * m.degree > MAX_NODES, m.memory))
        raise SolveError(refusal(best.panels, best.degree, best.memory, wishes.memory))

    def rank(method: Method) -> float:
        # Where it is affordable, Direct is worth more than its speed: it takes any weights.
        favoured = survey.small and isinstance(method.solver, Direct)
        rotating = isinstance(method.demand.calculus, Eigen)
        return (method.seconds + 1e-3) * (0.1 if favoured else 1) * (0.5 if rotating else 1)

    return sorted(methods, key=rank)


def refusal(panels: int, degree: int, memory: float, limit: float) -> str | None:
    if panels * (degree + 1) > MAX_NODES:
        return too_many_nodes(panels * (degree + 1))
    return too_much_memory(memory, limit) if memory > limit else None


def objection(calculus: Calculus, solver: Solver | None, survey: Survey) -> str | None:
    """Why these methods cannot work together, or on this problem."""
    name = type(calculus).__name__
    if isinstance(calculus, Rational) and isinstance(solver, WholeSolver):
        return (
            f"Rational has no closed form for B⁻¹, which {type(solver).__name__} needs. "
            "Pair it with Shooting() or Direct(), or leave `solver` free."
        )
    if isinstance(calculus, Contour) and isinstance(solver, Direct):
        return (
            f"Direct propagates every state, but {name} keeps only the occupied energies. "
            "Pair it with FixedPoint(), GMRES() or Shooting(), or leave `solver` free."
        )
    if isinstance(calculus, Contour | Polynomial) and survey.problem.mass is not None:
        return (
            f"{name} does not take a `mass`. Use Rational() or Eigen(), or leave `calculus` free."
        )
    return None


def _demands(survey: Survey, subspace: Subspace, wishes: Wishes) -> list[Demand]:
    problem = survey.problem
    if wishes.calculus is not None:
        if message := objection(wishes.calculus, wishes.solver, survey):
            raise ValueError(message)
        calculi = [wishes.calculus]
    else:
        calculi = [Rational()] if wishes.sharded else [Eigen(), Rational(), Polynomial()]
        if wishes.sharded and isinstance(wishes.solver, WholeSolver):
            raise ValueError(objection(Rational(), wishes.solver, survey))
        stiff_only = (
            factor_kind(problem.hamiltonian, problem.mass) == "dense" and survey.size > 2048
        )
        calculi = [
            each
            for each in calculi
            if not objection(each, wishes.solver, survey)
            and not (
                isinstance(each, Rational)
                and stiff_only
                and problem.mass is None
                and len(calculi) > 1
            )
        ]
    demands = [demand(each, survey) for each in calculi]
    if isinstance(calculi[0], Eigen):
        if modes := subspace.first_guess(wishes.tol):
            demands.append(demand(calculi[0], survey, modes))
        if isinstance(wishes.solver, Shooting | None) and (
            other := accelerated(demands[0], survey)
        ):
            demands.append(other)
    return demands


def _solvers(each: Demand, survey: Survey, wishes: Wishes) -> list[Solver]:
    if wishes.solver is not None:
        return [wishes.solver]
    if each.inverts or each.sequential:
        return [Shooting()]
    action, loop = each.strength.mean() * survey.duration, survey.loop_gain
    solvers: list[Solver] = [Shooting(), Direct()]
    if action < 6 and survey.gain < 3:
        solvers.append(FixedPoint() if action < 0.2 * (1 - loop) or not action else GMRES())
    return [solver for solver in solvers if not objection(each.calculus, solver, survey)]


def max_degree(calculus: Calculus) -> int:
    if isinstance(calculus, Rational):
        return MAX_RATIONAL_DEGREE if epsilon() < 1e-10 else 10
    return MAX_DEGREE


def _degrees(each: Demand, survey: Survey, wishes: Wishes) -> list[int]:
    most = max_degree(each.calculus)
    if wishes.degree:
        if wishes.degree > most and wishes.calculus is not None:
            raise ValueError(f"`degree` can be at most {most} with this calculus; use more panels.")
        return [wishes.degree] if wishes.degree <= most else [most]
    degrees = [4, 6, 8] if len(anchors_of(survey)) > 16 else []
    if isinstance(each.calculus, Rational) or (each.inverts and not each.sequential):
        degrees += [12, 14, 16] if epsilon() < 1e-10 else [6, 8]
    elif isinstance(each.calculus, Contour):
        degrees += [12, 16, 20]
    else:
        degrees += [10, 12, 16, 20, 24, 28, 32] if epsilon() < 1e-10 else [8, 10, 12, 16]
    if wishes.panels:
        degrees += [p for p in (20, 24, 32, 48, 64, 96, 128, 192, 256) if degrees[-1] < p <= most]
    return degrees


def marches(survey: Survey, modes: int, tol: float) -> float:
    """About how many GMRES needs to close the loop."""
    loop = survey.loop_gain
    if loop == 0:
        return 0
    return min(modes, math.log(tol / 100) / math.log(loop) if loop < 1 else modes)


def sketch_steps(each: Demand, degree: int, panels: int, survey: Survey, tol: float) -> int:
    """The steps on each panel of `Shooting`'s preconditioner, or 0 if it would not pay."""
    # If the solution feels little of what limits the steps, the real march is nearly as cheap.
    felt = 3 * (each.frequency + each.felt.mean()) > each.strength.mean()
    explicit = felt and isinstance(each.calculus, Eigen | Polynomial)
    if not explicit or each.modes < MIN_SKETCHED or marches(survey, each.modes, tol) < 7:
        return 0
    turned = min(each.strength.max() * survey.duration / panels, each.iteration_limit(degree))
    products = max(5 * turned, degree / 3.6)
    return math.ceil(products / _sketch_stages(each))


def _sketch_stages(each: Demand) -> int:
    return 1 if each.inverts and each.sequential else 4


def _size(each: Demand, solver: Solver, degree: int, survey: Survey, wishes: Wishes) -> Method:
    duration, anchors = survey.duration, anchors_of(survey)
    least = each.least
    if not isinstance(solver, WholeSolver):
        least = least.at_least(Density.even(duration, each.strength / each.iteration_limit(degree)))
    frequency = each.frequency + survey.bandwidth + 2 * each.felt
    error = max(10.0 ** round(math.log10(wishes.tol * 3e-4)), 4 * epsilon())
    density = least.at_least(Density.even(duration, frequency / resolvable_phase(degree, error)))
    panels = wishes.panels or int(density.counts(anchors).sum())

    action, local = each.strength.mean() * duration, each.sweeps(degree, duration / panels, error)
    unknowns = (degree + 1) * each.modes
    sweep = unknowns * (each.product + NANO * (8 + 0.3 * degree))
    probed = 1 if survey.loop_gain < 0.98 else 1.6
    if isinstance(solver, Direct):
        if not isinstance(each.calculus, Rational):
            sweep = unknowns * NANO * (8 + 0.1 * degree + 0.3 * each.modes)
        seconds = panels * ((local + 1) * each.modes * sweep + 2 * NANO * each.modes**3 + 5e-6)
    elif isinstance(solver, Shooting):
        count = 1 + bool(survey.source) + 0.7 * marches(survey, each.modes, wishes.tol)
        if steps := sketch_steps(each, degree, panels, survey, wishes.tol):
            share = 1.25 * steps * _sketch_stages(each) / (local * degree)
            count = 3 + bool(survey.source) + share * count
        seconds = probed * count * panels * (local + 1) * (sweep + OVERHEAD)
    else:
        steps = 3 + (12 + 7 * action / max(1.2 - survey.loop_gain, 0.1) if action else 0)
        krylov = isinstance(solver, GMRES) * 2.5 * NANO * unknowns * steps
        seconds = probed * steps * panels * (1.5 * sweep + krylov + OVERHEAD / 4)
    seconds += each.setup * (degree if isinstance(each.calculus, Rational | Contour) else 1)
    needed = memory(each, solver, degree, panels, 1, survey, wishes.trajectory)
    return Method(each, solver, degree, density, least, panels, seconds, needed)


def memory(
    each: Demand,
    solver: Solver,
    degree: int,
    panels: int,
    groups: int,
    survey: Survey,
    trajectory: bool,
) -> float:
    """About the peak bytes of a forward solve."""
    item, nodes = complex_dtype().itemsize, panels * (degree + 1)
    panel = item * (degree + 1) * each.modes
    if isinstance(solver, Direct):
        working = 5 * panels * panel * (each.modes + 2)
    elif isinstance(solver, Shooting):
        working = (
            12 * panel
            + item * each.modes * (solver.restart or 40)
            + 2 * trajectory * panels * panel
        )
    else:
        working = panels * panel * (12 + getattr(solver, "restart", 0))
    samples = 4 * item * nodes * sum(math.prod(scan.sampler.shape) for scan in survey.scans)
    shifts = groups * degree if isinstance(each.calculus, Rational | Contour) else 1
    return float(working + samples + shifts * each.storage + 8 * np.float64(nodes))
