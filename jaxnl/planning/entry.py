"""The planner's doors: arguments are checked here, and failures explained."""

from typing import Any

import jax
import jax.core
import numpy as np
from jax.sharding import Mesh

from .. import progress
from ..arrays import complex_dtype, epsilon, is_traced
from ..calculus import Calculus, Contour, Rational
from ..plans import Plan
from ..problem import Problem
from ..resolvents import AXIS, Workspace, new_token
from ..results import RESULTS, SolveError
from ..sampling import samplers
from ..solution import Solution
from ..solvers import Solver
from ..solvers.base import require_positive
from .diagnosis import Diagnosis, diagnosis
from .draft import Trial
from .limits import DEFAULT_MEMORY, too_much_memory
from .methods import Wishes
from .search import search
from .spectra import EXACT

TRACED = """\
Planning needs concrete values, but this problem is traced by jit, vmap or grad. Plan once outside:

    plan = jaxnl.plan(problem)        # with typical values, outside any transformation
    jaxnl.solve(problem, plan)        # inside"""


def plan(
    problem: Problem,
    *,
    tol: float | None = None,
    calculus: Calculus | None = None,
    solver: Solver | None = None,
    panels: int | None = None,
    degree: int | None = None,
    mesh: Mesh | None = None,
    memory: float = DEFAULT_MEMORY,
) -> Plan:
    """Choose whatever is left at None, by trial solves of `problem`. Call it outside jit.

    Args:
        problem: A case like those to be solved, best the fastest and strongest of them.
        tol: The relative error: by default 1e-8, or 1e-4 in single precision.
        calculus: How functions of H are applied.
        solver: How the collocation system is solved.
        panels: How many equal panels divide the time. One is the paper's scheme.
        degree: Of the polynomial on each panel.
        mesh: Devices across which to divide the resolvent solves.
        memory: The bytes that a solve may need before it is refused.

    Raises:
        SolveError: If nothing meets `tol`. With both `panels` and `degree` fixed, the plan is
            returned regardless, and its solves report what is wrong.
    """
    for name, value, kind in (("calculus", calculus, Calculus), ("solver", solver, Solver)):
        if value is not None and not isinstance(value, kind):
            example = "jaxnl.Eigen()" if kind is Calculus else "jaxnl.Shooting()"
            raise TypeError(f"`{name}` must be an instance such as {example}, but is {value!r}.")
    require_positive(panels=panels, degree=degree)
    if mesh is not None:
        if calculus is not None and not isinstance(calculus, Rational | Contour):
            raise ValueError(
                f"A `mesh` divides resolvent solves, and {type(calculus).__name__} makes none. "
                "Use Rational() or a contour, or leave `calculus` free."
            )
        mesh = Mesh(mesh.devices.ravel(), (AXIS,))
    sizes = panels and int(panels), degree and int(degree)
    wishes = Wishes(_tolerance(tol), calculus, solver, *sizes, memory, False, mesh is not None)
    with _concrete(problem):
        trial = search(problem, wishes, Workspace(new_token(), mesh), True)  # pyright: ignore
        if not (panels and degree):
            _require_success(trial, problem)
    return trial.plan


def solve_once(
    problem: Problem, tol: float | None, save_at: Any, throw: bool, show: bool
) -> Solution:
    """Plan for this problem alone. The last trial is the answer."""
    wishes = Wishes(_tolerance(tol), None, None, None, None, DEFAULT_MEMORY, save_at is None, False)
    with _concrete(problem, save_at), progress.showing(show):
        trial = search(problem, wishes, Workspace(new_token(), None), False, save_at, show)  # pyright: ignore
        if throw:
            _require_success(trial, problem)
    return trial.solution


def diagnose(problem: Problem, plan: Plan | None = None) -> Diagnosis:
    """A printable report on whether `problem` is well posed. A `plan` adds its b_N and contour."""
    with _concrete(problem):
        return diagnosis(problem, plan)


def require_room(plan: Plan, states: int) -> None:
    """Refuse to keep this many states if they would not fit."""
    if (needed := 2.0 * states * complex_dtype().itemsize) > plan.memory:
        raise SolveError(too_much_memory(needed, plan.memory))


def _concrete(problem: Problem, *others: Any) -> Any:
    """A context in which JAX computes at once, even under a jit that `problem` is a constant of."""
    if not isinstance(problem, Problem):
        raise TypeError(f"Expected a jaxnl.Problem, but got {type(problem).__name__}.")
    terms, source = samplers(problem)
    if is_traced((problem, others)) or any(each.traced for each in (*terms, source) if each):
        raise ValueError(TRACED)
    if not all(np.isfinite(np.asarray(x)).all() for x in jax.tree.leaves(problem.hamiltonian)):
        raise ValueError("`hamiltonian` must be finite, but holds NaN or infinity.")
    return jax.core.eval_context()


def _tolerance(tol: float | None) -> float:
    double = epsilon() < 1e-10
    if tol is None:
        return 1e-8 if double else 1e-4
    if is_traced(tol):
        raise ValueError(TRACED)
    if not 0 < tol < 1:
        raise ValueError(f"`tol` is a relative error between 0 and 1, but is {tol}.")
    if not double and tol < 1e-5:
        raise ValueError(
            f"`tol` is {tol:g}, but single precision reaches only 1e-05. Call "
            '`jax.config.update("jax_enable_x64", True)` before building the problem.'
        )
    if tol < 1e-14:
        raise ValueError(f"`tol` is {tol:g}, but double precision reaches only 1e-14. Loosen it.")
    return float(tol)


def _require_success(trial: Trial, problem: Problem) -> None:
    if trial.ended(RESULTS.successful):
        return
    tol, cause = trial.plan.tol, RESULTS[trial.solution.result]
    if len(problem.condition.weights) and (problem.size <= EXACT or not problem.potential):
        report = diagnosis(problem, None)
        if not report.well_posed:
            raise SolveError(report.verdict)
        if report.condition_number * epsilon() > 1e-4 * tol:
            cause = (
                "The condition is nearly singular: I + Σ α_k U(t_k) has condition number "
                f"{report.condition_number:.3g}. Loosen `tol`, or move the weights or the times."
            )
    if epsilon() > 1e-10 and "jax_enable_x64" not in cause:
        cause += ' Double precision may help: `jax.config.update("jax_enable_x64", True)`.'
    raise SolveError(
        f"No plan meets tol = {tol:g}. The best was {trial.plan!r}, with an estimated error of "
        f"{trial.error:.2g}. {cause}"
    )
