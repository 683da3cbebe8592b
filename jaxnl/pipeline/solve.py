"""The entry point."""

from dataclasses import replace
from typing import Any

import equinox as eqx
import jax
import jax.core
import jax.numpy as jnp
import numpy as np

from ..calculus import Calculus
from ..collocation import Density
from ..problem import Model, Problem, as_real, require_within, snapped
from ..solvers import Solver, require_positive
from ..support import progress as bars
from ..support.arrays import frozen, is_traced, namespace, own_settings, real_dtype
from ..support.lanes import marked, unmarked, varying_axes
from ..support.results import RESULTS, SolveError
from .control import Goal, goal_for
from .derivatives import Context
from .forward import Inputs, Trajectory, forward, surveyed, surveyed_now
from .method import Method, by_shape, for_derivatives
from .options import checked_options
from .plan import Plan
from .search import refusal, search
from .solution import Solution


@own_settings
def solve(
    problem: Problem,
    plan: Plan | None = None,
    *,
    tol: float | None = None,
    save_at: Any = None,
    throw: bool = True,
    progress: bool = False,
    calculus: Calculus | None = None,
    solver: Solver | None = None,
    max_panels: int | None = None,
) -> Solution:
    """Solve `problem`. This is pure: it works under jit, vmap, scan, grad, jvp and hessian.

    Args:
        problem: What to solve.
        plan: From `jaxnl.plan`, to make repeated solves faster.
        tol: The relative error, if there is no plan: by default 1e-8, or 1e-4 in single precision.
        save_at: Times whose states become `.ts` and `.ys`.
        throw: Whether a failure raises. If not, it sets `.result`, and derivatives are NaN.
        progress: Whether to show a progress bar. Only outside jit, vmap and grad.
        calculus: How functions of H are applied, if there is no plan.
        solver: How the collocation system is solved, if there is no plan.
        max_panels: The most panels in the mesh of the solve, and in that of each derivative.
    """
    model = Model.of(problem)
    save_at = _checked_times(save_at, problem)
    if isinstance(plan, Plan):
        model = _with_patterns(model, plan)
    inputs = frozen(Inputs(model, save_at))
    edges: Any = None
    tolerance: Any
    if plan is None:
        options = checked_options(model.equation, tol, calculus, solver, max_panels)
        tolerance = frozen(options.tol)
        if eager := not is_traced((inputs, tolerance)):
            with jax.core.eval_context(), bars.showing(progress):
                trial = search(
                    inputs.model, options, goal_for(tolerance), reuse=True, show=progress
                )
                if throw and not trial.ended(RESULTS.successful):
                    raise refusal(trial, tolerance)
                (method, found), edges = trial, trial.edges
        else:
            method = by_shape(model, options).method
            found = _staged(inputs, method, goal_for(tolerance), None)
        methods = for_derivatives(model, method, options)
    else:
        method, methods = _methods_of(plan, model, (tol, calculus, solver), max_panels)
        edges, tolerance = plan._edges(model.all_breaks, problem.duration), plan._tol
        # Padded, so that plans with other counts of panels share a program.
        spare = 0, method.capacity + 1 - len(edges)
        counts = np.arange(len(edges), dtype=real_dtype())
        # A duration of zero has become a very short one.
        knots = namespace(edges, model.duration).append(frozen(edges[:-1]), inputs.model.duration)
        arrays = (namespace(x).pad(x, spare, "edge") for x in (knots, counts))
        known = Density(*arrays), plan._amplification
        goal = goal_for(tolerance if is_traced(tolerance) else float(tolerance))
        if eager := not is_traced((inputs, plan, jnp.zeros(()))):
            with bars.showing(progress):
                found = _planned(inputs, method, goal, known, True, progress)
        else:
            found = _staged(inputs, method, goal, known)
        if max_panels is None:
            found = _outgrown(found)
        # Outside jit, an ordinary exception reads better than one from a compiled program.
        if eager and throw and (cause := RESULTS[found.outcome.result]):
            raise SolveError(
                f"{cause} (Estimated error {float(found.outcome.error):.2g}, with {plan!r}.)"
            )

    if throw and not eager:
        # Every state passes through the scale, so no use of one, nor of a derivative, skips this.
        result, scale = unmarked((found.outcome.result, found.survey.scale))
        scale = marked(result.error_if(scale, result != RESULTS.successful), varying_axes(found))
        found = eqx.tree_at(lambda each: each.survey.scale, found, scale)
    if edges is None:
        edges = found.laid.mesh.edges
    if plan is None and is_traced(model.duration):
        edges = edges * (model.duration / frozen(model.duration))
    tolerance = tolerance if is_traced(tolerance) else np.asarray(tolerance, real_dtype())
    context = Context(found, methods, tolerance, throw, max_panels is not None)
    solution = Solution(
        found.outcome.error, found.outcome.result, _stats(found), model, context, edges, None
    )
    if save_at is None:
        return solution
    return replace(solution, _saved=(jnp.asarray(save_at), solution._at(save_at, own=True)))


def _with_patterns(model: Model, plan: Plan) -> Model:
    """A sparse matrix that is an argument of jit has traced indices, which hide its bands."""
    given = model.equation.hamiltonian, model.equation.mass
    hamiltonian, mass = (
        operator if pattern is None else pattern.imposed(operator)
        for operator, pattern in zip(given, plan._patterns, strict=True)
    )
    return replace(model, equation=replace(model.equation, hamiltonian=hamiltonian, mass=mass))


def _planned(
    inputs: Inputs, method: Method, goal: Goal, known: Any, eager: bool = False, show: bool = False
) -> Trajectory:
    return forward(
        inputs,
        method,
        (surveyed_now if eager else surveyed)(inputs.model),
        goal,
        known,
        eager=eager,
        show=show,
    )


# Under `vmap`, lanes run one after another: each has its own mesh, and costs only its own time.
_in_turn = jax.custom_batching.sequential_vmap(jax.jit(lambda *each: _planned(*each)))


@jax.jit
def _staged(*arguments: Any) -> Trajectory:
    return marked(_in_turn(*unmarked(arguments)), varying_axes(arguments))


@own_settings
def _outgrown(found: Trajectory) -> Trajectory:
    """A plan's buffers are its own choice, so if they are full it is the plan that does not fit."""
    result = found.outcome.result
    result = RESULTS.where(result == RESULTS.too_many_panels, RESULTS.unresolved, result)
    return eqx.tree_at(lambda each: each.outcome.result, found, result)


def _stats(found: Trajectory) -> dict[str, Any]:
    iterations, sweeps = found.spent if is_traced(found.spent) else np.asarray(found.spent)
    counts = dict(
        iterations=iterations, sweeps=sweeps, resolvent_solves=sweeps * found.scheme.solves
    )
    return {name: jnp.asarray(count) for name, count in counts.items()}


def _checked_times(save_at: Any, problem: Problem) -> Any:
    if save_at is None:
        return None
    save_at = as_real(save_at, "`save_at`")
    if save_at.ndim > 1 or not save_at.size:
        raise ValueError(f"`save_at` must be a flat list of times, but has shape {save_at.shape}.")
    require_within(save_at, problem.duration, "`save_at`")
    return snapped(save_at.reshape(-1), problem.duration)


def _methods_of(
    plan: Plan, model: Model, choices: tuple, max_panels: int | None
) -> tuple[Method, tuple[Method, ...]]:
    """For the solve, and for its derivatives."""
    if not isinstance(plan, Plan):
        raise TypeError(
            f"`plan` must come from jaxnl.plan, but is {plan!r}. Pass `tol` by keyword."
        )
    if any(choice is not None for choice in choices):
        raise ValueError(
            "A plan has its own tolerance and methods. Pass `tol`, `calculus` and `solver` to "
            "`jaxnl.plan` instead."
        )
    equation = model.equation
    if bool(plan._levels) != bool(equation.levels):
        raise ValueError("Only one of the plan and the problem has `jumps`. Make a new plan.")
    if plan._size != equation.size:
        raise ValueError(
            f"The plan is for states of size {plan._levels or plan._size}, but the problem's have "
            f"size {equation.levels or equation.size}. Make a new plan."
        )
    if np.dtype(plan._tol.dtype) != real_dtype():
        raise ValueError("`jax_enable_x64` has changed since the plan was made. Make a new plan.")
    methods = plan._method, *plan._derivatives
    if equation.mass is not None and not all(each.calculus.takes_mass for each in methods):
        raise ValueError("The plan was made for a problem with no `mass`. Make a new plan.")
    if model.mirrors and not all(each.calculus.takes_mirrors for each in methods):
        raise ValueError("The plan was made for weights that are numbers. Make a new plan.")
    require_positive(max_panels=max_panels)
    if max_panels is not None:
        if max_panels < plan.panels:
            raise ValueError(
                f"`max_panels` is {max_panels}, but the plan has {plan.panels} panels."
            )
        methods = tuple(replace(each, capacity=int(max_panels)) for each in methods)
    return methods[0], methods[1:]
