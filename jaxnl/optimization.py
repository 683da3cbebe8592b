"""One driver for any optax optimiser."""

import functools
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
from jaxtyping import PyTree
from tqdm.auto import tqdm

from .eager import quick_options
from .model import MAX_GROWTH, Model, Replanner, as_cases
from .parameters import pack
from .plans import Plan
from .problem import Problem
from .results import SolveError
from .solution import Solution

if TYPE_CHECKING:
    import optax

MAX_HALVINGS = 20


@dataclass(frozen=True)
class Optimization:
    """The result of `jaxnl.optimize`.

    Attributes:
        parameters: The best found, as the PyTree that was given.
        loss: Their loss.
        history: The loss at the start and after each step.
        reason: "target", "stationary", "steps", "blocked" or "interrupted".
        plan: The last plan.
    """

    parameters: Any
    loss: float
    history: np.ndarray = field(repr=False)
    reason: str
    plan: Plan


def _value_and_grad(model: Model, packed: PyTree, plan: Plan) -> tuple:
    (value, failures), gradient = jax.value_and_grad(lambda x: model(x, plan), has_aux=True)(packed)
    return value, gradient, failures


class _Objective:
    """The loss and its gradient, remembered for one step. Infinite where there is no solution."""

    def __init__(self, replanner: Replanner, packed: PyTree):
        self.replanner = replanner
        self.first = replanner(_value_and_grad, packed)
        self.unsolvable = [
            np.full_like(self.first[0], np.inf),
            jax.tree.map(np.zeros_like, self.first[1]),
        ]
        self.known: list[tuple[np.ndarray, Any]] = []

    def recall(self, packed: PyTree) -> Any:
        # A line search and its caller may round the same point differently.
        point = _flatten(packed)
        slack = 4 * np.finfo(point.dtype).eps * abs(point)
        return next((found for at, found in self.known if np.all(abs(at - point) <= slack)), None)

    def __call__(self, packed: PyTree, growth: float = np.inf) -> Any:
        if (found := self.recall(packed)) is None:
            try:
                found = jax.tree.map(np.asarray, self.replanner(_value_and_grad, packed, growth))
            except SolveError:
                found = self.unsolvable
            self.known.append((_flatten(packed), found))
        return found


def _flatten(packed: PyTree) -> np.ndarray:
    return np.concatenate([np.ravel(np.asarray(leaf)) for leaf in jax.tree.leaves(packed)])


def _updater(transform: "optax.GradientTransformationExtraArgs", objective: _Objective) -> Any:
    """The optimiser's update, with no second copy of the solver compiled into its line search.

    The search looks its points up on the host. If one is missing, it is evaluated out here, where
    planning is possible, and the update runs again.
    """
    missing: list[PyTree] = []

    def look_up(packed: PyTree) -> Any:
        packed = jax.tree.map(np.array, packed)
        if (found := objective.recall(packed)) is None and np.isfinite(_flatten(packed)).all():
            missing.append(packed)
        return found or objective.unsolvable

    def forward(packed: PyTree) -> tuple:
        return tuple(jax.pure_callback(look_up, objective.unsolvable, packed))

    value_fn = jax.custom_vjp(lambda packed: forward(packed)[0])
    value_fn.defvjp(forward, lambda slope, scale: (jax.tree.map(lambda x: scale * x, slope),))

    @functools.partial(jax.jit, compiler_options=quick_options(brief=True))
    def attempt(packed: PyTree, value: Any, gradient: PyTree, state: Any) -> tuple:
        return transform.update(
            gradient, state, packed, value=value, grad=gradient, value_fn=value_fn
        )

    def update(*arguments: Any) -> tuple:
        objective.known.clear()
        while True:
            missing.clear()
            result = jax.block_until_ready(attempt(*arguments))
            if not missing:
                return result
            objective(missing[0], MAX_GROWTH)

    return update


def optimize(
    problem: Callable[..., Problem],
    loss: Callable[[Solution, Any], Any],
    parameters: PyTree,
    optimizer: "optax.GradientTransformation | None" = None,
    *,
    over: PyTree = None,
    steps: int = 200,
    target: float = -np.inf,
    progress: bool = True,
    plan: Plan | None = None,
    **options: Any,
) -> Optimization:
    """Minimise `loss(solution, parameters)`, where `solution` solves `problem(parameters)`.

    It plans again when the parameters outgrow the plan, and shortens a step that lands on a problem
    which cannot be solved. Ctrl-C returns the best point so far.

    Args:
        problem: Builds a `Problem` from the parameters.
        loss: Gives a real scalar.
        parameters: The start: a PyTree of real or complex floats, arrays and pulses.
        optimizer: From optax; L-BFGS by default.
        over: A list or array of cases. Each is solved as `problem(parameters, case)`, and the
            solution has that axis too.
        steps: The most to take.
        target: Stop once the loss is this low.
        progress: Whether to show a progress bar.
        plan: One to start with.
        options: For `jaxnl.plan`, such as `tol`.
    """
    import optax  # late, since it is slow to import

    packed, packing = pack(parameters)
    replanner = Replanner(Model(problem, loss, packing, as_cases(over)), packed, plan, options)
    objective = _Objective(replanner, packed)
    transform = optax.with_extra_args_support(optimizer or optax.lbfgs(memory_size=20))
    update, state = _updater(transform, objective), transform.init(packed)
    value, gradient = objective.first
    history, best, reason = [float(value)], (float(value), packed), "steps"

    with tqdm(total=steps, desc="optimising", disable=not progress) as bar:
        try:
            while value > target and len(history) <= steps:
                updates, state = update(packed, value, gradient, state)
                if (landing := _step(objective, packed, updates)) is None:
                    reason = "blocked"
                    break
                packed, (value, gradient) = landing
                history.append(float(value))
                best = (float(value), packed) if value < best[0] else best
                bar.set_postfix(loss=f"{best[0]:.3e}", refresh=False)
                bar.update()
                if _stationary(history, gradient):
                    reason = "stationary"
                    break
        except KeyboardInterrupt:
            reason = "interrupted"
    reason = "target" if best[0] <= target else reason
    return Optimization(packing.unpack(best[1]), best[0], np.array(history), reason, replanner.plan)


def _step(objective: _Objective, packed: PyTree, updates: PyTree) -> tuple[PyTree, tuple] | None:
    """The new point with its loss and gradient, halving the step until it can be solved."""
    if not all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(updates)):
        return None
    for _ in range(MAX_HALVINGS):
        new = jax.tree.map(lambda x, step: (x + step).astype(x.dtype), packed, updates)
        if np.isfinite((found := objective(new))[0]):
            return new, found
        updates = jax.tree.map(lambda leaf: leaf / 2, updates)
    return None


def _stationary(history: list[float], gradient: PyTree) -> bool:
    recent = history[-6:]
    settled = len(recent) == 6 and np.ptp(recent) <= 1e-9 * abs(recent[-1])
    # A schedule that has not yet started also leaves the loss as it was.
    moved = min(history) < history[0]
    return bool(settled and moved) or not any(np.any(leaf) for leaf in jax.tree.leaves(gradient))
