"""A stand-in problem, on which a plan learns what the derivatives will need.

At zero amplitude a drive asks nothing of the panels, but the derivative with respect to that
amplitude does. So drives that are zero or very weak are first planned for at a modest strength.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Literal, jaxpr_as_fun

from ..arrays import noise, real_dtype
from ..problem import Condition, Drive, Function, Problem, breaks_of
from ..sampling import Sampler
from .signals import Scan
from .survey import Survey

# ∫‖v‖dt, or the relative effect of a source, below which a term is strengthened to it.
WEAK = 0.03


def stand_in(survey: Survey) -> Problem | None:
    """None if the problem can stand for itself."""
    problem, changed = survey.problem, False

    def strengthened(scan: Scan) -> Function:
        nonlocal changed
        function = scan.sampler.function
        if not scan.raw.any():
            function = _awakened(function)
            sampler = Sampler(function, scan.sampler.name, scan.sampler.shapes)
            sizes = _sizes(sampler, scan.times[:: max(1, len(scan.times) // 4096)])
        else:
            sizes = abs(scan.raw)
        action = scan.scale * sizes.mean() * survey.duration
        if not 0 < action < (np.inf if function is not scan.sampler.function else WEAK):
            return scan.sampler.function
        changed, factor = True, float(WEAK / action)
        return lambda t: factor * jnp.asarray(function(t))

    potential: Any = [
        strengthened(scan) if operator is None else Drive(strengthened(scan), operator)
        for scan, operator in zip(survey.terms, survey.operators, strict=True)
    ]
    source = survey.source and strengthened(survey.source)
    value = problem.condition.value
    if not (np.any(value) or source):
        changed, value = True, survey.state
    if not changed:
        return None
    return Problem(
        problem.hamiltonian,
        Condition(value, survey.weights, survey.times),
        problem.duration,
        potential=potential,
        source=source,
        breaks=np.clip(breaks_of(problem), 0, survey.duration),
        mass=problem.mass,
    )


def _sizes(sampler: Sampler, times: np.ndarray) -> np.ndarray:
    with np.errstate(all="ignore"):
        values = sampler(times).reshape(len(times), -1)
        return abs(values @ np.asarray(noise(values.shape[1])))


def _awakened(function: Function) -> Function:
    """A function that is identically zero, with its zero constants made small numbers."""
    closed = jax.make_jaxpr(function)(np.zeros((), real_dtype()))

    def awaken(value: Any) -> Any:
        if np.asarray(value).dtype.kind not in "fc" or np.any(value):
            return value
        small = 1e-3 * (1.5 + np.asarray(noise(*np.shape(value))).real)
        return small.astype(np.asarray(value).dtype)

    def operand(var: Any) -> Any:
        return Literal(awaken(var.val), var.aval) if isinstance(var, Literal) else var

    products = [
        eqn.replace(invars=list(map(operand, eqn.invars))) if eqn.primitive.name == "mul" else eqn
        for eqn in closed.jaxpr.eqns
    ]
    run = jaxpr_as_fun(
        ClosedJaxpr(closed.jaxpr.replace(eqns=products), list(map(awaken, closed.consts)))
    )
    return lambda t: jnp.stack(outputs) if len(outputs := run(t)) > 1 else outputs[0]
