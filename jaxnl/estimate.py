"""From the errors made on each panel to the error of the answer, and the verdict."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .arrays import epsilon, frozen, ratio, real_dtype
from .assessment import Assessment
from .calculus.polynomial import inverse_mass
from .grid import collocation, locate
from .results import RESULTS
from .sampling import Sampled
from .solvers import Run

# Beyond this amplification, an iteration cannot tell a singular condition from a regular one.
MAX_ITERATIVE_AMPLIFICATION = 1e6


class Estimate(NamedTuple):
    """Everything here is relative to the largest state."""

    error: Float[Array, ""]
    amplification: Float[Array, ""]
    panels: Assessment
    defect: Float[Array, ""]
    outside: Float[Array, ""]  # the part of Ψ₀ that the basis drops


def amplification_bound(sampled: Sampled, degree: int) -> Float[Array, ""]:
    """How much an error can grow, from the gain in H + v alone. Infinite if Σ|α|‖U‖ may reach 1."""
    sampled = frozen(sampled)
    gain = sampled.hamiltonian.enclosure()[1, 1]
    for operator, signal in zip(sampled.operators, sampled.signals, strict=True):
        x = signal.nodes
        if operator is not None:
            hermitian, skew = operator.enclosure()
            gain += (x.real[..., None] * skew).max(-1) + (x.imag[..., None] * hermitian).max(-1)
        elif x.ndim == 3:
            gain += x.imag.max(-1)
        else:
            skew = (x - x.conj().mT) / 2j
            diagonal = jnp.diagonal(skew, axis1=-2, axis2=-1).real
            gain += (diagonal - abs(diagonal) + abs(skew).sum(-1)).max(-1)
    if sampled.mass is not None:
        gain = jnp.maximum(gain, 0) * inverse_mass(sampled.mass)

    lengths, weights = jnp.diff(sampled.edges), collocation(degree).integral[-1]
    gain = jnp.broadcast_to(gain, (len(lengths), degree + 1))
    net, rise = (lengths * (x @ weights.astype(real_dtype())) for x in (gain, jnp.maximum(gain, 0)))
    before = jnp.cumsum(net) - net
    transient = jnp.exp((before + rise - jax.lax.cummin(before)).max())
    panel, position = locate(sampled.edges, sampled.condition.times)
    partway = position * (net - rise)[panel] + rise[panel]
    sizes = abs(sampled.condition.weights)
    loop = (sizes * jnp.exp(before[panel] + partway)).sum()
    return jnp.where(loop < 1, transient * (1 + transient * sizes.sum() / (1 - loop)), jnp.inf)


def estimate(run: Run, sampled: Sampled, degree: int, outside: Any, probe: bool) -> Estimate:
    """With `probe`, the amplification is measured by solving for noise; otherwise it is bounded."""
    size = run.assessment.size.max()
    panels, defect, outside = jax.tree.map(
        lambda x: ratio(x, size), (run.assessment, run.defect, outside)
    )
    made = panels.time + panels.window + panels.iteration + panels.rounding
    sizes = jnp.where(size > 0, panels.size, 1)
    terms = (
        abs(sampled.condition.weights) @ sizes[locate(sampled.edges, sampled.condition.times)[0]]
    )
    at_condition = defect + outside + epsilon() * (sizes[0] + terms)
    total = made.sum() + at_condition
    if probe:
        # Noise adds in quadrature, but the errors of a smooth problem can add in phase.
        coherent = jnp.sqrt(jnp.sum(jnp.diff(sampled.edges) > 0))
        response, converged = run.respond(
            *frozen(jax.tree.map(lambda x: ratio(x, total), (at_condition, coherent * made)))
        )
        amplification = jnp.where(converged, response, jnp.inf)
    else:
        amplification = amplification_bound(sampled, degree)
    error = amplification * total + panels.interior.max()
    return frozen(Estimate(error, amplification, panels, defect, outside))


def verdict(found: Estimate, diverged: Any, valid: Any, tol: Any, iterative: bool) -> RESULTS:
    """`successful`, or else the likeliest cause."""
    panels = found.panels
    time = panels.time.sum() + panels.interior.max()
    window = panels.window.sum() + found.outside
    iteration = panels.iteration.sum() + found.defect
    # The other measures never fall far below the rounding error, so it gets the benefit of doubt.
    rounding = 10 * panels.rounding.sum()
    worst = jnp.stack([time, window, iteration, rounding]).max()
    trusted = found.amplification < (MAX_ITERATIVE_AMPLIFICATION if iterative else jnp.inf)
    amplified = ~jnp.isfinite(worst) | (~trusted & (worst < 1)) | (worst * 10 < tol)
    result: Any = RESULTS.precision_exhausted
    for condition, cause in (  # later rows win
        (iteration == worst, RESULTS.not_converged),
        (window == worst, RESULTS.outside_window),
        (time == worst, RESULTS.unresolved),
        (amplified | (found.amplification > 1e3) & (worst < tol), RESULTS.ill_conditioned),
        (diverged, RESULTS.diverged),
        ((found.error <= tol) & trusted, RESULTS.successful),
        (~valid, RESULTS.invalid_input),
    ):
        result = RESULTS.where(condition, cause, result)
    return result
