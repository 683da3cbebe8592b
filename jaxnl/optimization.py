"""One driver for any optax optimiser."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import PyTree
from tqdm.auto import tqdm

from .model import Model, Replanner, as_cases
from .parameters import pack
from .plans import Plan
from .problem import Problem
from .results import SolveError
from .solution import Solution

MAX_HALVINGS = 20
# A line search may look at a point that needs a plan this many times larger, but no more.
MAX_GROWTH = 6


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


@eqx.filter_jit
def _value_and_grad(model: Model, packed: PyTree, plan: Plan) -> tuple:
    (value, failures), gradient = jax.value_and_grad(lambda x: model(x, plan), has_aux=True)(packed)
    return value, gradient, failures


class _Objective:
    """The loss and its gradient: infinite where the problem cannot be solved."""

    def __init__(self, replanner: Replanner):
        self.replanner = replanner
        self.last: tuple[bytes, tuple] = (b"", ())

    def strictly(self, packed: PyTree, growth: float = np.inf) -> tuple:
        key = b"".join(np.asarray(leaf).tobytes() for leaf in jax.tree.leaves(packed))
        if key != self.last[0]:
            with jax.disable_jit(False):
                value, gradient = self.replanner(_value_and_grad, packed, growth)
            self.last = key, (value, gradient)
        return self.last[1]

    def __call__(self, packed: PyTree, growth: float = np.inf) -> tuple:
        try:
            return self.strictly(packed, growth)
        except SolveError:
            value, gradient = self.last[1]
            return jnp.full_like(value, jnp.inf), jax.tree.map(jnp.zeros_like, gradient)

    def for_line_search(self) -> Callable[[PyTree], Any]:
        @jax.custom_vjp
        def value(packed: PyTree) -> Any:
            return self(packed, MAX_GROWTH)[0]

        value.defvjp(
            lambda packed: self(packed, MAX_GROWTH),
            lambda gradient, scale: (jax.tree.map(lambda leaf: scale * leaf, gradient),),
        )
        return value


def optimize(
    problem: Callable[..., Problem],
    loss: Callable[[Solution, Any], Any],
    parameters: PyTree,
    optimizer: optax.GradientTransformation | None = None,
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
    packed, packing = pack(parameters)
    replanner = Replanner(Model(problem, loss, packing, as_cases(over)), packed, plan, options)
    objective = _Objective(replanner)
    value, gradient = objective.strictly(packed)
    transform = optax.with_extra_args_support(optimizer or optax.lbfgs(memory_size=20))
    state, value_fn = transform.init(packed), objective.for_line_search()
    history, best, reason = [float(value)], (float(value), packed), "steps"

    with tqdm(total=steps, desc="optimising", disable=not progress) as bar:
        try:
            while value > target and len(history) <= steps:
                # As plain Python, a line search can plan again, and compiles no second solver.
                with jax.disable_jit():
                    updates, state = transform.update(
                        gradient, state, packed, value=value, grad=gradient, value_fn=value_fn
                    )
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
        new = optax.apply_updates(packed, updates)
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
