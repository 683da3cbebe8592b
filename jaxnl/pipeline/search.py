"""When the values are known: try the cheapest method first, and sturdier ones if it fails."""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np
import scipy.sparse as sp

from ..calculus import Survey
from ..collocation import PROBE_OFFSET, Density, resolvable_phase
from ..operators.host import DENSE, densely, on_host, parts
from ..problem import Model
from ..support.arrays import is_double, noise, real_dtype
from ..support.results import RESULTS, SolveError
from .control import AIM, Goal
from .forward import Inputs, Trajectory, forward, surveyed_now
from .laying import PROBES
from .method import Candidate, Method, Options, by_shape, candidates

MAX_METHODS = 4
# In seconds: a solve that is cheaper than compiling another method, and what it may lose by that.
CHEAP, SPARE = 1.0, 0.15
# When the buffers are full, the next ones are this many times larger.
GROWTH = 8


class Trial(NamedTuple):
    method: Method
    trajectory: Trajectory

    @property
    def error(self) -> float:
        return float(self.trajectory.outcome.error)

    @property
    def edges(self) -> np.ndarray:
        mesh = self.trajectory.laid.mesh
        return np.asarray(mesh.edges)[: max(int(mesh.count), 1) + 1]

    def ended(self, *results: Any) -> bool:
        return RESULTS[self.trajectory.outcome.result] in [RESULTS[each] for each in results]


def search(model: Model, options: Options, goal: Goal, reuse: bool, show: bool = False) -> Trial:
    """A successful trial or, if there is none, the most telling failure.

    With `reuse`, a quick problem takes the method that any other of its shapes would.
    """
    _require_definite_mass(model)
    survey = surveyed_now(model)
    seen: Survey = jax.device_get(survey)
    if not all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(seen.parts)):
        raise ValueError("`hamiltonian` must be finite, but holds NaN or infinity.")
    if not np.isfinite(seen.integrals).all():
        require_finite_signals(model)
    queue = candidates(model, seen, options)
    if reuse:
        usual = by_shape(model, options._replace(memory=np.inf)).method
        kinds = type(usual.calculus), type(usual.solver)
        twins = [c for c in queue if (type(c.method.calculus), type(c.method.solver)) == kinds]
        cheap = min(CHEAP, queue[0].seconds + SPARE)
        if twins and twins[0].seconds < cheap and twins[0].panels < usual.capacity:
            queue = [twins[0]._replace(method=usual), *(c for c in queue if c is not twins[0])]
    patience, failures = max(120, 30 * queue[0].seconds), []
    while queue and len(failures) < MAX_METHODS:
        first, *queue = queue
        if (trial := _try(first, model, survey, seen, options, goal, show)) is None:
            continue
        if trial.ended(RESULTS.invalid_input):
            require_finite_signals(model)
        if trial.ended(RESULTS.successful, RESULTS.invalid_input):
            return trial
        if options.panels and options.degree and trial.ended(RESULTS.unresolved):
            return trial  # the sizes were asked for, and no other solver would mend them
        failures.append(trial)
        queue = [c for c in queue if c.seconds < patience and _may_help(c, first, trial, options)]
    if not failures:
        raise SolveError(
            "The solution occupies too many modes for a subspace. Leave `calculus` free."
        )
    return min(reversed(failures), key=lambda each: (not each.method.solver.exact, each.error))


def _try(
    candidate: Candidate,
    model: Model,
    survey: Survey,
    seen: Survey,
    options: Options,
    goal: Goal,
    show: bool,
) -> Trial | None:
    """One method, with larger buffers, a larger basis or a higher degree as it needs them.

    None if its calculus turns out not to apply.
    """
    method, most, known = candidate.method, candidate.most_panels(options), None
    method = replace(method, tame=_is_tame(model, seen) and not method.solver.exact)
    if options.panels:
        known = _even_density(model, options.panels), np.asarray(30, real_dtype())
    hopeless = candidate.panels > 2 * most
    if method.adaptive and not hopeless:
        while method.capacity < min(candidate.panels, most):
            method = replace(method, capacity=min(GROWTH * method.capacity, most))
    elif not (method.adaptive or options.degree):
        method = replace(method, degree=_degree_for(candidate, model, seen, options))
    trial = None
    for _ in range(8):
        calculus = method.calculus.learnt(
            model.equation, survey, options.tol, model.value, method.workspace
        )
        if calculus is None:
            break
        method = replace(method, calculus=calculus)
        found = forward(Inputs(model, None), method, survey, goal, known, eager=True, show=show)
        trial, highest = Trial(method, found), method.calculus.degrees()[1]
        if trial.ended(RESULTS.too_many_panels) and method.capacity < most and not hopeless:
            method = replace(method, capacity=min(GROWTH * method.capacity, most))
        elif trial.ended(RESULTS.outside_window) and (
            larger := method.calculus.enlarged(model.equation)
        ):
            method = replace(method, calculus=larger)
        elif (
            trial.ended(RESULTS.unresolved)
            and options.panels
            and not options.degree
            and method.degree < highest
        ):
            method = replace(method, degree=min(highest, int(1.4 * method.degree) + 1))
        elif method.tame and trial.ended(RESULTS.ill_conditioned):  # a brief gain was overlooked
            method = replace(method, tame=False)
        else:
            break
    return trial


def _is_tame(model: Model, seen: Survey) -> bool:
    """Whether a bound on the growth of errors is likely to do, with no need to measure it."""
    rise = (max(seen.gain, 0) + max(seen.potential.top, 0)) * seen.duration
    weak = seen.loop_gain < 0.9 and abs(np.asarray(model.weights)).sum() < 5
    return bool(rise < 0.01 and weak and not model.mirrors)


def _degree_for(candidate: Candidate, model: Model, seen: Survey, options: Options) -> int:
    """A first guess, for panels that the user has fixed."""
    calculus, degree = candidate.method.calculus, candidate.method.degree
    phase = (
        2 * calculus.pace(model.equation, seen, degree).frequency * seen.duration / options.panels
    )
    while degree < calculus.degrees()[1] and resolvable_phase(degree, AIM * options.tol) < phase:
        degree = min(calculus.degrees()[1], degree + 8)
    return degree


def _may_help(other: Candidate, failed: Candidate, trial: Trial, options: Options) -> bool:
    solver, tried = other.method.solver, failed.method.solver
    sturdier = solver.sturdiness > tried.sturdiness
    if trial.ended(RESULTS.ill_conditioned, RESULTS.not_converged, RESULTS.no_steady_state):
        return sturdier
    if trial.ended(RESULTS.too_many_panels) and other.panels > other.most_panels(options):
        return False
    if (trial.ended(RESULTS.diverged) or tried.whole) and sturdier:
        return True
    same = type(other.method.calculus) is type(failed.method.calculus)
    return not same and (not solver.whole or type(solver) is type(tried))


def _even_density(model: Model, panels: int) -> Density:
    """Exactly this many panels, as equal as the breaks allow."""
    duration = float(model.duration)
    anchors = np.unique(np.clip(np.concatenate([[0, duration], model.all_breaks]), 0, duration))
    anchors = np.append(
        anchors[:-1][np.diff(anchors) > 16 * np.finfo(real_dtype()).eps * anchors[1:]], duration
    )
    counts = np.ones(len(anchors) - 1, int)
    if panels < len(counts):
        raise ValueError(f"`panels` is {panels}, but the breaks need at least {len(counts)}.")
    counts += (np.diff(anchors) / duration * (panels - len(counts))).astype(int)
    while counts.sum() < panels:
        counts[np.argmax(np.diff(anchors) / counts)] += 1
    arrays: Any = (x.astype(real_dtype()) for x in (anchors, np.append(0, np.cumsum(counts))))
    return Density(*arrays)


def require_finite_signals(model: Model) -> None:
    for signal in model.signals:
        count = int(np.clip((1 << 22) // np.prod(signal.shape), 16, PROBES))
        times = ((np.arange(count) + PROBE_OFFSET) / count * float(model.duration)).astype(
            real_dtype()
        )
        finite = np.isfinite(np.asarray(signal(times)).reshape(count, -1)).all(1)  # pyright: ignore
        if not finite.all():
            raise ValueError(
                f"{signal.name} must be finite, but is NaN or infinite at "
                f"t = {times[~finite][0]:.6g}."
            )


def _require_definite_mass(model: Model) -> None:
    if (mass := model.equation.mass) is None:
        return
    matrix, probe = on_host(mass), np.asarray(noise(mass.size))
    if mass.size <= DENSE:
        values = np.linalg.eigvalsh(densely(matrix))
    else:
        stored = sp.issparse(matrix) or isinstance(matrix, np.ndarray)
        values = np.real(matrix.diagonal() if stored else matrix @ np.ones(mass.size))
    skew = np.linalg.norm(parts(matrix)[1] @ probe)
    if values.min() <= 0 or skew > 1e-5 * np.linalg.norm(matrix @ probe):
        raise ValueError(
            "`mass` must be Hermitian and positive definite. Remove constrained unknowns instead "
            "of zeroing their rows, and put absorption in `hamiltonian`."
        )


def refusal(trial: Trial, tol: float) -> SolveError:
    method, cause = trial.method, RESULTS[trial.trajectory.outcome.result]
    if not is_double() and "jax_enable_x64" not in cause:
        cause += ' Double precision may help: `jax.config.update("jax_enable_x64", True)`.'
    names = type(method.calculus.public()).__name__, type(method.solver).__name__
    return SolveError(
        f"{cause} (With {names[0]} and {names[1]}, on at most {method.capacity} panels of degree "
        f"{method.degree}, the estimated error is {trial.error:.2g}; `tol` is {tol:.2g}.)"
    )
