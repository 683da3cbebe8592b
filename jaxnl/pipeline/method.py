"""The choice of a calculus, a solver and the sizes of the buffers, by estimated cost."""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np

from ..calculus import CALCULI, Calculus, Survey, presumed
from ..collocation import resolvable_phase
from ..operators import NANO
from ..problem import Model
from ..resolvents import Workspace
from ..solvers import SOLVERS, Shooting, Solver, Work
from ..support.arrays import complex_dtype, epsilon
from ..support.results import SolveError

DEFAULT_MEMORY = 8e9
MAX_NODES = 1 << 22
# By default, buffers hold about this many numbers, and between these counts of panels.
BUFFER, FEWEST, MOST = 1 << 22, 32, 2048
# With this many breaks, panels are short whatever the signals do, so the degree is at most this.
CROWDED = ((256, 8), (16, 12))


class Options(NamedTuple):
    """What the user has fixed."""

    tol: Any
    workspace: Workspace
    calculus: Calculus | None = None
    solver: Solver | None = None
    panels: int | None = None
    degree: int | None = None
    max_panels: int | None = None
    memory: float = DEFAULT_MEMORY


class Method(eqx.Module):
    """What is fixed when a solve is compiled."""

    calculus: Calculus
    solver: Solver
    workspace: Workspace
    degree: int = eqx.field(static=True)
    capacity: int = eqx.field(static=True)  # the most panels
    adaptive: bool = eqx.field(static=True, default=True)
    # Whether errors are expected to grow little. Then neither the measure of their growth nor the
    # transposed march is compiled, and if they do grow the solve fails.
    tame: bool = eqx.field(static=True, default=False)


class Candidate(NamedTuple):
    method: Method
    panels: float  # about how many are needed
    seconds: float
    bytes_per_panel: float
    bytes: float  # besides

    @property
    def memory(self) -> float:
        return self.bytes + self.method.capacity * self.bytes_per_panel

    def most_panels(self, options: Options) -> int:
        affordable = (options.memory - self.bytes) / self.bytes_per_panel
        return options.max_panels or int(min(MAX_NODES // (self.method.degree + 1), affordable))


def candidates(model: Model, survey: Survey, options: Options) -> list[Candidate]:
    """Every pairing that could work, the cheapest first."""
    found = [
        _candidate(calculus, solver, model, options, work)
        for calculus in _calculi(model, survey, options)
        for work in [_work(calculus, model, survey, options)]
        for solver in ([options.solver] if options.solver else SOLVERS)
        if not solver.objection(calculus)
        and (solver.suits(work) or (options.solver and not calculus.marches_only))
    ]
    if not found:  # only a mesh can rule out every calculus
        shared = next(each for each in CALCULI if each.factorises)
        raise ValueError(options.solver and options.solver.objection(shared))
    fitting = [each for each in found if each.memory <= options.memory]
    if not fitting:
        least = min(each.memory for each in found)
        raise SolveError(
            f"The problem is too large: it needs about {least / 1e9:.2g} GB of memory, and the "
            f"limit is {options.memory / 1e9:.2g} GB. Write the potential as Drives, leave the "
            "methods free, or raise the limit with `jaxnl.plan(..., memory=bytes)`."
        )
    return sorted(fitting, key=lambda each: each.seconds)


def by_shape(model: Model, options: Options) -> Candidate:
    """The choice when the values are unknown."""
    return candidates(model, presumed(model), options)[0]


def for_derivatives(model: Model, method: Method, options: Options) -> tuple[Method, ...]:
    """The methods to try in turn. A derivative may reach any mode, and need many more panels."""
    free = Options(options.tol, options.workspace, max_panels=options.max_panels, memory=np.inf)

    def roomy(method: Method) -> Method:
        fixed = free._replace(calculus=method.calculus, solver=method.solver, degree=method.degree)
        work = _work(method.calculus, model, presumed(model), fixed)
        capacity = _candidate(method.calculus, method.solver, model, fixed, work).method.capacity
        capacity *= 4 if method.solver.marches and not options.max_panels else 1
        return replace(method, capacity=max(method.capacity, capacity), adaptive=True)

    if method.calculus.complete and not method.solver.whole:
        return (roomy(method),)
    others = (each.method for each in candidates(model, presumed(model), free))
    sturdy = roomy(next(m for m in others if m.calculus.complete and not m.solver.whole))
    first = roomy(method) if method.calculus.complete else replace(method, adaptive=True)
    return first, replace(sturdy, capacity=max(sturdy.capacity, method.capacity))


def with_anchors(method: Method, model: Model, count: int) -> Method:
    """With room for this many more anchors, each of which may start a panel."""
    if count <= method.capacity // 32:  # buffers of the same shapes share their compiled kernels
        return method
    capacity, modes = method.capacity + count, method.calculus.modes(model.equation)
    capacity = capacity if method.solver.whole else -(-capacity // 16) * 16
    idle = method.solver.whole and model.equation.operators and count > 2 * method.capacity + 8
    bulky = method.solver.exact and count * modes**2 > 4 * BUFFER
    return replace(method, solver=Shooting() if idle or bulky else method.solver, capacity=capacity)


def with_sources(method: Method, model: Model) -> Method:
    """With no more room than suits a source at every node, as the adjoint of an integral has."""
    most = max(BUFFER // ((method.degree + 1) * model.value.size) // 16 * 16, 4 * FEWEST)
    return replace(method, capacity=min(method.capacity, most + len(model.all_breaks) // 16 * 16))


def _calculi(model: Model, survey: Survey, options: Options) -> list[Calculus]:
    chosen, equation = options.calculus, model.equation
    # With the values unknown, only a calculus that drops nothing is sure to do.
    listed = [each for each in CALCULI if each.complete or survey.measured]
    if chosen is not None:
        if message := options.solver and options.solver.objection(chosen):
            raise ValueError(message)
        if equation.mass is not None and not chosen.takes_mass:
            raise ValueError(
                f"{type(chosen).__name__} does not take a `mass`. Use Rational() or Eigen(), or "
                "leave `calculus` free."
            )
        if (options.degree or 0) > (most := chosen.degrees()[1]):
            raise ValueError(f"`degree` can be at most {most} with this calculus; use more panels.")
        variants = [
            x for x in CALCULI if isinstance(x, type(chosen)) and type(x) is not type(chosen)
        ]
        listed = [chosen, *variants]
    listed = [each for each in listed if each.takes_mass or equation.mass is None]
    listed = [each for each in listed if each.takes_jumps or not equation.levels]
    listed = [each for each in listed if each.takes_mirrors or not model.mirrors]
    listed = [each for each in listed if each.shares_work or options.workspace.mesh is None]
    fitted = (each.fitted(equation, survey, _known(options.tol)) for each in listed)
    return [each for each in fitted if each is not None]


def _known(tol: Any) -> float:
    return tol if isinstance(tol, float) else 1e4 * epsilon()


def _degree(calculus: Calculus, model: Model, options: Options) -> int:
    usual, most = calculus.degrees()
    breaks = len(np.unique(x) if isinstance(x := model.all_breaks, np.ndarray) else x)
    lower = [degree for count, degree in CROWDED if breaks >= count]
    return min(options.degree or min(usual, *lower, most), most)


def _work(calculus: Calculus, model: Model, survey: Survey, options: Options) -> Work:
    equation, tol, duration = model.equation, _known(options.tol), float(survey.duration)
    degree = _degree(calculus, model, options)
    pace, modes = calculus.pace(equation, survey, degree), calculus.modes(equation)
    strength = float(pace.iterated.plus(survey.potential).radius(pace.shift))
    error = max(10.0 ** round(math.log10(tol * 3e-4)), 4 * epsilon())
    rates = pace.least, strength / pace.limit, 2 * pace.frequency / resolvable_phase(degree, error)
    panels = options.panels or max(1 + len(model.all_breaks) / 4, duration * float(max(rates)))
    columns, cost = len(model.value), calculus.cost(equation, survey, degree)
    return Work(
        calculus,
        panels,
        degree,
        modes,
        columns,
        sweeps=calculus.sweeps(degree, strength * duration / panels, error),
        sweep=(degree + 1) * columns * modes * (cost.product + NANO * (8 + 0.3 * degree)),
        action=strength * duration * (strength > 64 * epsilon() * survey.spectrum.radius()),
        felt=bool(3 * pace.frequency > strength),
        gain=float(survey.spectrum.top + survey.potential.top) * duration,
        loop_gain=float(survey.loop_gain) if len(model.weights) else 0,
        mirrored=bool(model.mirrors),
        steady=model.steady,
        tol=tol,
        cost=cost,
    )


def _candidate(
    calculus: Calculus, solver: Solver, model: Model, options: Options, work: Work
) -> Candidate:
    solver = solver.fitted(work)
    each, besides = solver.numbers(work)
    samples = (work.degree + 1) * sum(math.prod(signal.shape) for signal in model.signals)
    each, item = each + samples + work.columns * work.modes, complex_dtype().itemsize
    affordable = (options.memory - item * besides - work.cost.bytes) / (3 * item * each)
    capacity = min(
        np.clip(BUFFER // each, FEWEST, MOST), max(affordable - len(model.all_breaks), 1)
    )
    capacity = options.panels or int(capacity)
    capacity += len(model.all_breaks)
    capacity = options.max_panels or (
        capacity if options.panels or capacity < FEWEST else -(-capacity // 16) * 16
    )
    method = Method(calculus, solver, options.workspace, work.degree, capacity, not options.panels)
    seconds = solver.seconds(work) + work.cost.setup
    return Candidate(
        method, work.panels, seconds, 3 * item * each, item * besides + work.cost.bytes
    )
