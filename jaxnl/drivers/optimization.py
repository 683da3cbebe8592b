"""One driver, for L-BFGS and for any optax optimiser."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, PyTree
from tqdm.auto import tqdm

from ..pipeline import Plan, Solution
from ..problem import Problem
from ..support.programs import quickly_compiled
from ..support.results import SolveError
from .descent import Point, downhill, lbfgs
from .drafting import Drafts
from .experiment import Experiment, value_and_grad

if TYPE_CHECKING:
    import optax

MAX_HALVINGS = 20
# A loss that changes by less than this share of itself over so many steps has settled.
SETTLED, PATIENCE = 1e-9, 6


@dataclass(frozen=True)
class Optimization:
    """The result of `jaxnl.optimize`.

    Attributes:
        parameters: The best found, as the PyTree that was given.
        loss: Their loss.
        history: The loss at the start and after each step.
        reason: "target", "stationary", "steps", "blocked" or "interrupted".
        plan: The last plan or, if none was used, one for these parameters.
    """

    parameters: Any
    loss: float
    history: np.ndarray = field(repr=False)
    reason: str
    _plan: Callable[[], Plan] = field(repr=False)

    @property
    def plan(self) -> Plan:
        return self._plan()


class _Objective:
    """The loss and its gradient, remembered for one step."""

    def __init__(self, experiment: Experiment, start: np.ndarray, drafts: Drafts | None = None):
        self.experiment = experiment
        self.evaluate = drafts or functools.partial(experiment, value_and_grad)
        value, gradient = self.evaluate(start)
        self.first = Point(start, float(value), gradient)
        self.known: list[Point] = []

    def recall(self, x: np.ndarray) -> Point | None:
        # A line search and its caller may round the same point differently.
        slack = 4 * np.finfo(self.first.x.dtype).eps * abs(x)
        return next((each for each in self.known if np.all(abs(each.x - x) <= slack)), None)

    def __call__(self, x: np.ndarray) -> Point:
        if (found := self.recall(x)) is None:
            try:
                value, gradient = self.evaluate(x)
                found = Point(x, float(value), gradient)
            except SolveError:
                found = Point(x, np.inf, np.zeros_like(self.first.gradient))
            self.known.append(found)
        return found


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

    It shortens a step that lands on a problem which cannot be solved. Ctrl-C returns the best point
    so far.

    Args:
        problem: Builds a `Problem` from the parameters.
        loss: Gives a real scalar.
        parameters: The start: a PyTree of real or complex floats, arrays and pulses.
        optimizer: From optax, which then works in your units. The default is L-BFGS, which finds a
            unit for each parameter.
        over: A list or array of cases. Each is solved as `problem(parameters, case)`, and the
            solution has that axis too.
        steps: The most to take.
        target: Stop once the loss is this low.
        progress: Whether to show a progress bar.
        plan: One to start with.
        options: For `jaxnl.plan`, such as `tol`.
    """
    experiment = Experiment(problem, loss, parameters, over, plan, options)
    with tqdm(total=steps, desc="optimising", disable=not progress) as bar:
        run = _Run(steps, target, bar)
        # L-BFGS judges a step by the loss alone, so a draft's gradient can cost it only time.
        if optimizer is None and experiment.plan is None:
            with contextlib.suppress(SolveError):
                run.descend(_Objective(experiment, experiment.start, Drafts(experiment)))
        # Only a checked gradient can call a point stationary, and only `solve` can refuse one.
        if not run.history:
            run.descend(_Objective(experiment, experiment.start), optimizer)
        elif run.reason in ("stationary", "blocked"):
            try:
                run.descend(_Objective(experiment, run.best.x))
            except SolveError:
                _Objective(experiment, experiment.start)  # which raises if the fault is everywhere
                run.reason = "blocked"
    best, reason = run.best, "target" if run.best.loss <= target else run.reason
    found, history = experiment.parameters(best.x), np.array(run.history)
    return Optimization(found, best.loss, history, reason, experiment.plan_for(best.x))


@dataclass
class _Run:
    """The steps so far."""

    steps: int
    target: float
    bar: Any
    history: list[float] = field(default_factory=list)
    best: Point = field(init=False)
    reason: str = "steps"

    def descend(self, objective: _Objective, optimizer: Any = None) -> None:
        """From the objective's first point, which takes the place of the latest so far."""
        experiment, history, tested = objective.experiment, self.history, -np.inf
        point = self.best = objective.first
        history[-1:], self.reason = [point.loss], "steps"

        def units(point: Point) -> np.ndarray:
            change = max(abs(history[0]), abs(point.loss)) or 1
            x: Any = point.x.astype(experiment.start.dtype)
            return experiment.packing.units(experiment.unravel(x), point.gradient, change)

        def is_stationary(point: Point) -> bool:
            """A loss also settles under a tiny learning rate, or an optimiser that pauses."""
            noise = SETTLED * max(abs(point.loss), np.ptp(history))
            return not downhill(objective, units(point), point, noise)

        path = (
            lbfgs(objective, units, point) if optimizer is None else _follow(optimizer, objective)
        )
        try:
            while point.loss > self.target:
                recent = history[-PATIENCE:]
                settled = len(recent) == PATIENCE and np.ptp(recent) <= SETTLED * abs(point.loss)
                flat = len(history) > 1 and not point.gradient.any()
                if (settled or flat) and len(history) > 2 * tested:
                    tested = len(history)
                    if is_stationary(self.best):
                        self.reason = "stationary"
                        return
                if len(history) > self.steps:
                    return
                objective.known.clear()
                if (following := next(path, None)) is None:
                    walled = any(each.loss == np.inf for each in objective.known[-1:])
                    self.reason = "blocked" if walled or not is_stationary(point) else "stationary"
                    return
                history.append((point := following).loss)
                self.best = point if point.loss < self.best.loss else self.best
                self.bar.set_postfix(loss=f"{self.best.loss:.3e}", refresh=False)
                self.bar.update()
        except KeyboardInterrupt:
            self.reason = "interrupted"


def _follow(optimizer: "optax.GradientTransformation", objective: _Objective) -> Iterator[Point]:
    """The points after each step, which is halved until it can be solved. It ends if none can."""
    import optax  # late, since it is slow to import

    transform, point = optax.with_extra_args_support(optimizer), objective.first
    update, state = _updater(transform, objective), transform.init(objective.experiment.packed)
    while True:
        step, state = update(point, state)
        tries = (objective(point.x + step / 2**k) for k in range(MAX_HALVINGS))
        if not np.isfinite(step).all():
            return
        if (found := next((each for each in tries if each.loss < np.inf), None)) is None:
            return
        yield (point := found)


def _updater(transform: "optax.GradientTransformationExtraArgs", objective: _Objective) -> Any:
    """The optimiser's update, with no second copy of the solver compiled into its line search.

    The search looks its points up on the host. If one is missing, it is evaluated out here, and
    the update runs again.
    """
    unravel, missing = objective.experiment.unravel, []
    unsolvable = np.asarray(np.inf, objective.first.x.dtype), 0 * objective.first.gradient

    def look_up(x: Any) -> tuple:
        if (found := objective.recall(x := np.array(x))) is None and np.isfinite(x).all():
            missing.append(x)
        return (np.asarray(found.loss, x.dtype), found.gradient) if found else unsolvable

    def forward(packed: PyTree) -> tuple:
        value, gradient = jax.pure_callback(look_up, unsolvable, ravel_pytree(packed)[0])
        return value, unravel(gradient)

    value_fn = jax.custom_vjp(lambda packed: forward(packed)[0])
    value_fn.defvjp(forward, lambda slope, scale: (jax.tree.map(lambda x: scale * x, slope),))

    @functools.partial(quickly_compiled.__wrapped__, brief=True)  # pyright: ignore
    def attempt(x: Array, value: Any, gradient: Array, state: Any) -> tuple:
        slope = unravel(gradient)
        try:
            step, state = transform.update(
                slope, state, unravel(x), value=value, grad=slope, value_fn=value_fn
            )
        except (TypeError, AttributeError, ValueError) as error:
            raise TypeError(
                "This optimiser needs more than the loss and its gradient, as `optax.lookahead` "
                "and `sophia` do, or its own kind of parameters. Choose another, or write the loop "
                "yourself with `jax.grad`."
            ) from error
        return ravel_pytree(step)[0], state

    def update(point: Point, state: Any) -> tuple[np.ndarray, Any]:
        dtype = objective.first.x.dtype
        while True:
            missing.clear()
            arguments = point.x.astype(dtype), np.asarray(point.loss, dtype), point.gradient, state
            step, following = jax.block_until_ready(attempt(*arguments))
            if not missing:
                return np.asarray(step), following
            objective(missing[0])

    return update
