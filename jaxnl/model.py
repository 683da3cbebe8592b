"""A function of the solution of a parametrised problem, which plans again when it must."""

import contextlib
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from .eager import quickly_compiled
from .operators import as_state, is_qutip
from .parameters import Packing
from .planning import plan
from .plans import Plan
from .problem import Drive, Problem
from .results import RESULTS, SolveError
from .solve import solve

# A new plan is made for a potential this much stronger, since each one costs a compilation.
HEADROOM = 2.5
MAX_EVEN_PANELS = 4096
# A search may look at a point that needs a plan this many times larger, but no more.
MAX_GROWTH = 6

NO_COMMON_PLAN = (
    "No one plan fits all the cases. Declare their `breaks`, or pass `panels` and `degree`."
)
NOT_FINITE = "The result or its derivative is not finite. Check your function for 0/0 or √0."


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


def as_cases(over: Any) -> PyTree:
    """A list is a list of cases. Anything else holds them along the leading axis of its arrays."""
    if not isinstance(over, list):
        return over
    cases = [as_state(case, "A case") if is_qutip(case) else case for case in over]
    cases = [np.asarray(case) if isinstance(case, list) else case for case in cases]
    return jax.tree.map(lambda *leaves: np.stack(leaves), *cases)


class Replanner:
    """Calls `evaluate(model, packed, plan)`, whose last output is the model's failures."""

    def __init__(self, model: Model, packed: PyTree, first: Plan | None, options: dict[str, Any]):
        self.model = model
        self.options = options if first is None else {"tol": first.tol, **options}
        # Sweeps tend to end on their hardest case.
        self.plan = first or plan(model.case(packed, -1), **options)

    def __call__(
        self, evaluate: Callable[..., tuple], packed: PyTree, growth: float = np.inf
    ) -> list[Any]:
        """The outputs of a successful evaluation. Raises if no plan gives one within `growth`."""
        # Two plain attempts, since the plan for one failed case may fail another.
        tried, attempts = [self.plan], ["stronger", "plain", "plain", "even"]
        while True:
            *outputs, failures = quickly_compiled(evaluate)(self.model, packed, tried[-1])
            solved = not np.any(failures)
            if solved and all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(outputs)):
                self.plan = tried[-1]
                return outputs
            if not attempts or (solved and len(tried) > 2):
                raise SolveError(NOT_FINITE if solved else NO_COMMON_PLAN)
            try:
                problem = self.model.case(packed, int(np.argmax(failures)))
            except ValueError as invalid:  # such as a time that has left [0, T]
                raise SolveError(str(invalid)) from invalid
            new = self._replan(problem, attempts.pop(0), solved, tried)
            if new.panels * new.degree > growth * self.plan.panels * self.plan.degree:
                raise SolveError("The plan would have to grow too much.")
            tried.append(new)

    def _replan(self, problem: Problem, attempt: str, solved: bool, tried: list[Plan]) -> Plan:
        if attempt == "even":  # on panels as short as any so far, for cases that differ
            edges = (p.edges(problem) for p in tried[1:])
            shortest = min(np.diff(np.unique(each)).min() for each in edges)
            panels = min(MAX_EVEN_PANELS, int(1.3 * problem.duration / shortest))
            sizes = dict(panels=max(panels, tried[-1].panels), degree=tried[-1].degree)
            return plan(problem, **{**sizes, **self.options})
        if attempt == "stronger":
            # If the values are right and only a derivative is not, it is H that has outgrown it.
            with contextlib.suppress(SolveError):
                return plan(_stronger(problem, HEADROOM, solved), **self.options)
        return plan(problem, **self.options)


def _stronger(problem: Problem, factor: float, hamiltonian: bool) -> Problem:
    if hamiltonian:
        return eqx.tree_at(lambda p: p.hamiltonian, problem, factor * problem.hamiltonian)
    terms = [
        Drive(term.coefficient, factor * term.operator) if isinstance(term, Drive) else term
        for term in problem.potential
    ]
    return eqx.tree_at(lambda p: p.potential, problem, tuple(terms)) if terms else problem
