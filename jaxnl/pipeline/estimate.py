"""From the errors made on each panel to the error of the answer, and the verdict."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..calculus import Survey
from ..collocation import collocation
from ..solvers import Inverse, Solver, System, Tolerances
from ..support.arrays import epsilon, noise, noise_like, norm, ratio, real_dtype
from ..support.results import RESULTS
from .method import Method
from .settle import Settled
from .sweep import Errors, Swept

# Beyond this amplification, an iteration cannot tell a singular condition from a regular one.
MAX_ITERATIVE_AMPLIFICATION = 1e6
# A bound beyond this is too pessimistic to use, so the amplification is measured.
MAX_BOUND = 100
# A probe only has to show the size of the response.
PROBE_TOLERANCE = 1e-2


class Estimate(NamedTuple):
    """Relative to the largest state, and for the worst component of the stack."""

    error: Float[Array, ""]
    totals: Errors
    # The sums of all errors and of rounding, each against the largest state until then, since gain
    # will carry them on; and how many times larger the first is in the answer.
    made: Float[Array, ""]
    rounding: Float[Array, ""]
    amplification: Float[Array, ""]
    floor: Float[Array, "jets"]  # the least scale of each component


def relative(swept: Swept, tol: Any) -> tuple[Errors, Float[Array, "jets"], Float[Array, "jets"]]:
    """The totals of the worst component; and the scale of each, with its floor."""
    totals = Errors.of(swept.totals)
    # A derivative that vanishes is rounding noise, which no mesh resolves.
    floor = 10 * epsilon() / tol * totals.reach * (np.arange(len(totals.size)) > 0)
    scale = jnp.maximum(totals.size, floor)
    return Errors.of(ratio(swept.totals, scale[:, None]).max(0)), scale, floor


def each_panel(
    table: Array, floor: Array, count: Any, visit: Callable[[Any, Errors, Any], Any], start: Any
) -> Any:
    """A fold over the panels' errors, taken against the largest state so far."""

    def body(index: Any, state: tuple) -> tuple:
        errors = jax.lax.dynamic_index_in_dim(table, index, 1, False, allow_negative_indices=False)
        so_far = jnp.fmax(state[0], errors[:, 0])
        return so_far, visit(index, Errors.of(ratio(errors, so_far[:, None]).max(0)), state[1])

    return jax.lax.fori_loop(0 * count, count, body, (floor, start))[1]


def inherited(
    systems: System, settled: Settled, amplification: Any, tol: Any, growth: Any = jnp.inf
) -> Estimate:
    """With an amplification that is already known, and any bound on the `growth` of an error."""
    totals, scale, floor = relative(settled.swept, tol)
    floor = jnp.fmax(floor, scale / growth)
    outside, defect = (
        ratio(x, scale).max() for x in (systems.outside, norm(settled.swept.defect).max(-1))
    )
    made, rounding = each_panel(
        settled.swept.table,
        floor,
        systems.count,
        lambda _, errors, sums: sums + jnp.stack([errors.made, errors.rounding]),
        jnp.stack([outside + defect + epsilon(), 0]),
    )
    totals = totals._replace(window=totals.window + outside)
    error = amplification * made + totals.interior
    return Estimate(error, totals, made, rounding, amplification, floor)


def estimate(
    method: Method, inverse: Inverse, systems: System, settled: Settled, bound: Any, tol: Any
) -> Estimate:
    solver, swept = method.solver, settled.swept
    totals, scale, _ = relative(swept, tol)
    outside = ratio(systems.outside, scale).max()
    first = ratio(Errors.of(swept.table[:, 0]).size, scale).max()
    # A solution of zero must not hide a singular condition.
    rounding = (
        epsilon() * jnp.where(totals.size > 0, first, 1) * (1 + abs(systems.loop.weights[0]).sum())
    )
    at_condition = ratio(norm(swept.defect).max(-1), scale).max() + outside + rounding
    total = totals.made + outside + rounding

    def probe() -> Array:
        at_panels = ratio(Errors.of(swept.table).made, scale[:, None]).max(0)
        return _response(solver, inverse, systems, at_condition / total, at_panels / total)

    if solver.exact:
        amplification = probe()
    else:
        wanted = ~(bound <= MAX_BOUND) & (total < 0.1)
        measure = (lambda: jnp.full_like(bound, jnp.inf)) if method.tame else probe
        amplification = jax.lax.cond(wanted, measure, lambda: jnp.minimum(bound, MAX_BOUND))
    found = inherited(systems, settled, 1, tol)
    error = amplification * total
    return found._replace(
        error=error + totals.interior, amplification=error / jnp.maximum(found.made, total)
    )


def _response(
    solver: Solver, inverse: Inverse, systems: System, at_condition: Any, at_panels: Any
) -> Float[Array, ""]:
    """The largest state that noise of these sizes leads to. It also exposes a singular condition
    whose Ψ₀ happens to be consistent."""
    count, value = systems.count, systems.value[0]
    modes = value.shape[-1]
    # A random direction has 1/√n of the worst one. Large n would make that bound useless.
    first, second = (noise_like(value, seed) * min(1, 8 / modes**0.5) for seed in (1, 2))
    # Noise adds in quadrature, but the errors of a smooth problem can add in phase.
    amplitudes = at_panels * jnp.sqrt(count) * noise(len(at_panels))
    outer = jnp.full_like(at_condition, PROBE_TOLERANCE / (modes * (1 + 30 * solver.whole)) ** 0.5)
    tolerances = Tolerances(outer / (10 * jnp.maximum(count, 1)), outer)
    found = inverse.solve(at_condition * first, amplitudes[:, None, None] * second, tolerances)
    return jnp.where(found.report.error <= 10 * outer, jnp.maximum(1, found.largest), jnp.inf)


def _rise(survey: Survey, system: System, degree: int) -> Float[Array, ""]:
    gains = jnp.maximum(survey.potential_boxes(system.table.samples, 2).top, 0)
    gains = jnp.broadcast_to(gains, (system.capacity, degree + 1))
    return system.table.length @ gains @ collocation(degree).integral[-1].astype(real_dtype())


def growth_bound(survey: Survey, system: System, degree: int) -> Float[Array, ""]:
    """How much a state can grow in one march, from the gain in H + v."""
    return _growth(survey, _rise(survey, system, degree))


def _growth(survey: Survey, rise: Any) -> Float[Array, ""]:
    return jnp.exp(jnp.maximum(survey.gain, 0) * survey.duration + rise)


def amplification_bound(survey: Survey, system: System, degree: int) -> Float[Array, ""]:
    """As `growth_bound`, round the loop. Infinite if Σ|α|‖U‖ may reach 1."""
    if system.loop.mirrors:  # their norms are only estimated
        return jnp.asarray(jnp.inf, real_dtype())
    rise, sizes = _rise(survey, system, degree), abs(system.loop.weights)
    transient, loop = _growth(survey, rise), sizes @ jnp.exp(survey.gain * system.loop.times + rise)
    return jnp.where(loop < 1, transient * (1 + transient * sizes.sum() / (1 - loop)), jnp.inf)


def is_successful(found: Estimate, solver: Solver, tol: Any) -> Bool[Array, ""]:
    trusted = found.amplification < (jnp.inf if solver.exact else MAX_ITERATIVE_AMPLIFICATION)
    return (found.error <= tol) & trusted


def verdict(
    found: Estimate, solver: Solver, tol: Any, diverged: Any, full: Any, valid: Any
) -> RESULTS:
    """`successful`, or else the likeliest cause. The mesh is `full` if it has no more room."""
    totals = found.totals
    time, iteration = totals.time + totals.interior, totals.iteration + totals.gap
    # The other measures never fall far below the rounding error, so it gets the benefit of doubt.
    worst = jnp.stack([time, totals.window, iteration, 10 * totals.rounding]).max()
    amplified = (worst * 10 < tol) | ((found.amplification > 1e3) & (worst < tol))
    amplified |= ~(found.amplification < MAX_ITERATIVE_AMPLIFICATION) & (worst < 1)
    result: Any = RESULTS.precision_exhausted
    for condition, cause in (  # later rows win
        (iteration == worst, RESULTS.not_converged),
        (totals.window == worst, RESULTS.outside_window),
        (time == worst, RESULTS.unresolved),
        (amplified | ~jnp.isfinite(totals.size), RESULTS.ill_conditioned),
        (diverged | jnp.isinf(totals.iteration), RESULTS.diverged),
        (full, RESULTS.too_many_panels),
        (is_successful(found, solver, tol), RESULTS.successful),
        (~valid, RESULTS.invalid_input),
    ):
        result = RESULTS.where(condition, cause, result)
    return result
