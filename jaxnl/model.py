"""A function of the solution of a parametrised problem, which plans again when it must."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from .parameters import Packing
from .planning import plan
from .plans import Plan
from .problem import Drive, Problem
from .results import RESULTS, SolveError
from .solve import solve

# A new plan is made for a potential this much stronger, since each one costs a compilation.
HEADROOM = 2.5


class Model(eqx.Module):
    """`outcome(solution, parameters)`, for `problem(parameters)` or for each case in `over`."""

    problem: Callable[..., Problem]
    outcome: Callable[..., Any]
    packing: Packing
    over: PyTree

    def __call__(self, packed: PyTree, plan: Plan) -> tuple[Any, Array]:
        """The outcome, and for each case its estimated error if it failed, or else zero."""
        parameters = self.packing.unpack(packed)

        def one(*case: Any) -> Any:
            return solve(self.problem(parameters, *case), plan, throw=False)

        solution = one() if self.over is None else jax.vmap(one)(self.over)
        failures = jnp.where(solution.result == RESULTS.successful, 0, solution.error + 1e-30)
        return self.outcome(solution, parameters), failures.ravel()

    def case(self, packed: PyTree, index: int) -> Problem:
        case = () if self.over is None else (jax.tree.map(lambda x: x[index], self.over),)
        return self.problem(self.packing.unpack(packed), *case)


class Replanner:
    """Calls `evaluate(model, packed, plan)`, whose last output is the model's failures."""

    def __init__(self, model: Model, packed: PyTree, first: Plan | None, options: dict[str, Any]):
        self.model, self.options, self.plannings = model, options, 0
        if first is not None:
            self.options = {"tol": first.tol, **options}
        # Sweeps tend to end on their hardest case.
        self.plan = first or self._plan(model.case(packed, -1), 1)

    def _plan(self, problem: Problem, headroom: float) -> Plan:
        self.plannings += 1
        return plan(_stronger(problem, headroom), **self.options)

    def __call__(
        self, evaluate: Callable[..., tuple], packed: PyTree, growth: float = np.inf
    ) -> tuple:
        """The outputs of a successful evaluation. Raises if no plan gives one within `growth`."""
        *outputs, failures = evaluate(self.model, packed, self.plan)
        for headroom in (HEADROOM, HEADROOM, 1, 1):
            if not np.any(failures):
                break
            try:
                new = self._plan(self.model.case(packed, int(np.argmax(failures))), headroom)
            except (SolveError, ValueError) as refusal:  # such as a time that has left [0, T]
                if headroom == 1:
                    raise SolveError(str(refusal)) from refusal
                continue
            if new.panels * new.degree > growth * self.plan.panels * self.plan.degree:
                raise SolveError("The plan would have to grow too much.")
            *outputs, failures = evaluate(self.model, packed, new)
            if not np.any(failures):
                self.plan = new
        if np.any(failures):
            raise SolveError("No one plan fits all the cases. Pass `panels` and `degree`.")
        return tuple(outputs)


def _stronger(problem: Problem, factor: float) -> Problem:
    if factor == 1 or not any(isinstance(term, Drive) for term in problem.potential):
        return problem
    terms = tuple(
        Drive(term.coefficient, factor * term.operator) if isinstance(term, Drive) else term
        for term in problem.potential
    )
    return eqx.tree_at(lambda p: p.potential, problem, terms)
