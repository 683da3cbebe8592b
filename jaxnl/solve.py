"""The entry point: plan if no plan was given, then call the core."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from . import progress as bars
from .arrays import is_traced, real_dtype
from .core import solve_sampled
from .eager import solve_now
from .planning import require_room, solve_once
from .plans import Plan
from .problem import Problem, as_real, require_within
from .results import RESULTS, SolveError
from .sampling import sample
from .solution import Solution, throwing


def solve(
    problem: Problem,
    plan: Plan | None = None,
    *,
    tol: float | None = None,
    save_at: Any = None,
    throw: bool = True,
    progress: bool = False,
) -> Solution:
    """Solve `problem`. With a `plan` this is pure: it works under jit, vmap, grad, jvp and hessian.

    Args:
        problem: What to solve.
        plan: From `jaxnl.plan`. If None, one is made for this call, which cannot be traced.
        tol: The relative error, if there is no plan.
        save_at: Times whose states become `.ts` and `.ys`. `Shooting` then keeps no others.
        throw: Whether a failure raises. If not, it sets `.result`, and derivatives are NaN.
        progress: Whether to show a progress bar. Only outside jit, vmap and grad.
    """
    if not isinstance(problem, Problem):
        raise TypeError(f"Expected a jaxnl.Problem, but got {type(problem).__name__}.")
    if save_at is not None:
        save_at = as_real(save_at, "`save_at`")
        if save_at.ndim > 1 or not save_at.size:
            raise ValueError(
                f"`save_at` must be a flat list of times, but has shape {save_at.shape}."
            )
        save_at = save_at.reshape(-1)
        require_within(save_at, problem.duration, "`save_at`")
    if plan is None:
        return throwing(solve_once(problem, tol, save_at, throw, progress), throw)

    _require_match(problem, plan, tol)
    require_room(
        plan,
        plan.panels * (plan.degree + 1) * plan.modes
        if save_at is None
        else len(save_at) * plan.size,
    )
    sampled = sample(problem, plan.setting.grid)
    if is_traced((sampled, plan, save_at, jnp.zeros(()))):
        return solve_sampled(sampled, plan, save_at, throw, False)[0]
    # Outside jit, an ordinary exception reads better than one from a compiled program.
    with bars.showing(progress):
        solution = solve_now(sampled, plan, save_at, progress)[0]
    if throw and (cause := RESULTS[solution.result]):
        raise SolveError(f"{cause} (Estimated error {float(solution.error):.2g}, with {plan!r}.)")
    return throwing(solution, throw)


def _require_match(problem: Problem, plan: Plan, tol: float | None) -> None:
    if not isinstance(plan, Plan):
        raise TypeError(
            f"`plan` must come from jaxnl.plan, but is {plan!r}. Pass `tol` by keyword."
        )
    if tol is not None:
        raise ValueError("A plan has its own tolerance. Pass `tol` to `jaxnl.plan` instead.")
    if plan.size != problem.size:
        raise ValueError(
            f"The plan is for states of size {plan.size}, but the problem's have size "
            f"{problem.size}. Make a new plan."
        )
    if np.dtype(plan.setting.shift.dtype) != real_dtype():
        raise ValueError("`jax_enable_x64` has changed since the plan was made. Make a new plan.")
    if problem.mass is not None and not plan.takes_mass:
        raise ValueError("The plan was made for a problem with no `mass`. Make a new plan.")
