"""A stand-in problem, on which a plan learns what the derivatives will need.

At zero amplitude a drive asks nothing of the panels, but the derivative with respect to that
amplitude does. So what is zero or very weak is first planned for at a modest strength.
"""

from typing import Any

import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Literal

from ..arrays import noise, real_dtype
from ..problem import Condition, Drive, Function, Problem, breaks_of
from ..sampling import Sampler
from .signals import Scan
from .survey import Survey

# ∫‖v‖dt, or the relative effect of a source, below which a term is strengthened to it.
WEAK = 0.03


def stand_in(survey: Survey) -> Problem | None:
    """None if the problem can stand for itself."""
    problem, functions = survey.problem, [_strengthened(scan) for scan in survey.scans]
    silent = not (np.any(problem.condition.value) or survey.source)
    if not (silent or any(functions)):
        return None
    found = [new or old.sampler.function for new, old in zip(functions, survey.scans, strict=True)]
    potential: Any = [
        function if operator is None else Drive(function, operator)
        for function, operator in zip(found, survey.operators, strict=False)
    ]
    return Problem(
        problem.hamiltonian,
        Condition(
            survey.state if silent else problem.condition.value, survey.weights, survey.times
        ),
        problem.duration,
        potential=potential,
        source=found[-1] if survey.source else None,
        breaks=np.clip(breaks_of(problem), 0, survey.duration),
        mass=problem.mass,
    )


def _strengthened(scan: Scan) -> Function | None:
    function, unit = scan.sampler.function, scan.scale * scan.duration
    action, dormant = unit * abs(scan.raw).mean(), 0.0
    # Zeros in a vector are usually its shape, and not amplitudes.
    latent = None if scan.sampler.shape and action else _latent(function)
    if latent is not None:
        values = Sampler(latent, "", scan.sampler.shapes)(
            scan.times[:: max(1, len(scan.times) // 4096)]
        )
        dormant = unit * abs(values.reshape(len(values), -1) @ scan.mixture).mean()
    own = float(WEAK / action) if 0 < action < WEAK else 1.0
    if latent is None or not 0 < dormant < np.inf:
        return None if own == 1 else lambda t: own * jnp.asarray(function(t))
    return lambda t: own * jnp.asarray(function(t)) + float(WEAK / dormant) * latent(t)


def _latent(function: Function) -> Function | None:
    """How `function` changes as the factors and array entries in it that are zero begin to grow."""
    closed = jax.make_jaxpr(lambda t: jnp.asarray(function(t)))(np.zeros((), real_dtype()))

    def direction(value: Any) -> np.ndarray | None:
        value = np.asarray(value)
        if value.dtype.kind not in "fc" or not value.size:
            return None
        small = abs(value) <= 1e-3 * abs(value).max()
        return (
            (small * (1.5 + np.real(noise(*value.shape)))).astype(value.dtype)
            if small.any()
            else None
        )

    def amplitude(eqn: Any, var: Any) -> bool:
        return isinstance(var, Literal) and (eqn.primitive.name == "mul" or np.ndim(var.val) > 0)

    literals = [var.val for eqn in closed.jaxpr.eqns for var in eqn.invars if amplitude(eqn, var)]
    if all(direction(value) is None for value in (*closed.consts, *literals)):
        return None

    def grown(t: Any, size: Any) -> Any:
        def grow(value: Any) -> Any:
            step = direction(value)
            return value if step is None else np.asarray(value) + size.astype(step.dtype) * step

        eqns = [
            eqn.replace(
                invars=[
                    Literal(grow(v.val), v.aval) if amplitude(eqn, v) else v for v in eqn.invars
                ]
            )  # pyright: ignore
            for eqn in closed.jaxpr.eqns
        ]
        return jax.core.eval_jaxpr(
            closed.jaxpr.replace(eqns=eqns), list(map(grow, closed.consts)), t
        )[0]

    return lambda t: jax.jvp(lambda size: grown(t, size), (jnp.zeros(()),), (jnp.ones(()),))[1]
