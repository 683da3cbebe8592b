"""The pure solve of a sampled problem with a given plan."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .arrays import computed_once, frozen, magnitude, own_settings
from .assessment import misfits
from .calculus import Panel, Scheme
from .estimate import Estimate, estimate, verdict
from .guards import gate, scale_derivative
from .plans import Plan
from .problem import within
from .results import RESULTS
from .sampling import Sampled
from .solution import Interpolant, Solution
from .solvers import Direct, Request
from .system import Reading, System

H_UNRESOLVED = (
    "The plan's panels are too long for a derivative with respect to this `hamiltonian`. Make a "
    "plan for it, pass a diagonal H as a 1-D array, or move the part that varies into a Drive."
)


def assemble(sampled: Sampled, plan: Plan, throw: bool) -> tuple[System, Float[Array, ""]]:
    """The system, and the scale by which its source has been divided to keep norms in range."""
    scheme = plan.calculus.prepare(sampled, plan.setting)
    edges, source = sampled.edges, sampled.source and sampled.source.nodes
    # A rotating frame gives exact values on any panel, but not exact derivatives in H.
    too_long = scheme.band * frozen(jnp.diff(edges)).max() > plan.max_phase
    scheme = scheme.guarded(gate(~too_long, H_UNRESOLVED if throw else None))
    reach = None if source is None else source * (edges[-1] * scheme.gain)
    scale = frozen(magnitude((sampled.condition.value, reach)))
    panels = Panel(
        jnp.diff(edges),
        plan.setting.grid.group,
        tuple(computed_once(signal.nodes) for signal in sampled.signals),
        None if source is None else source / scale,
    )
    # Ψ₀ is left out, so that nothing built from the system depends on it.
    condition = eqx.tree_at(lambda c: c.value, sampled.condition, None)
    reading = Reading.at(edges, plan.degree, condition.times)
    return System(scheme, panels, condition, reading, plan.tolerances, throw), scale


@eqx.filter_jit
@own_settings
def solve_sampled(
    sampled: Sampled, plan: Plan, save_at: Float[Array, "times"] | None, throw: bool, progress: bool
) -> tuple[Solution, Estimate, Float[Array, ""]]:
    """The solution and, for the planner, the parts of its error and the scheme's band."""
    system, scale = assemble(sampled, plan, throw)
    scheme, edges = system.scheme, sampled.edges
    value, outside = scheme.enter(sampled.condition.value / scale)
    misfit = misfits(sampled, plan.degree)
    misfit = misfit._replace(source=None if misfit.source is None else misfit.source / scale)
    reading = None if save_at is None else Reading.at(edges, plan.degree, save_at)
    run = plan.solver.run(system, Request(value, misfit, reading, progress))

    found = estimate(run, frozen(sampled), plan.degree, outside, plan.probe)
    found = found._replace(error=frozen(found.error * scheme.distortion))
    valid = _is_valid(frozen(sampled), frozen(save_at))
    iterative = not isinstance(plan.solver, Direct)
    result = verdict(found, run.report.diverged, valid, plan.tolerances.accepted, iterative)

    # Every state passes through `scale`, so no use of one, nor of its derivative, skips the check.
    fine = result == RESULTS.successful
    if throw:
        scale = result.error_if(scale, ~fine)

    def finish(states: Any) -> Any:
        return scale_derivative(states * scale, gate(fine, None))

    interpolant = None
    if run.states is not None:
        interpolant = Interpolant(
            edges, finish(run.states), scheme.rates, frozen(scheme.basis), throw
        )
    saved = None if save_at is None else (save_at, scheme.basis.synthesise(finish(run.saved)))
    error = jnp.where(jnp.isnan(found.error), jnp.inf, found.error)
    return (
        Solution(error, result, _stats(scheme, run.report), interpolant, saved),
        found,
        scheme.band,
    )


def _is_valid(sampled: Sampled, save_at: Float[Array, "times"] | None) -> Bool[Array, ""]:
    duration = sampled.edges[-1]
    checks = [jnp.isfinite(leaf).all() for leaf in jax.tree.leaves(sampled)]
    checks += [
        within(t, duration).all() for t in jax.tree.leaves((sampled.condition.times, save_at))
    ]
    return jnp.stack([duration > 0, *checks]).all()


def _stats(scheme: Scheme, report: Any) -> dict[str, Array]:
    sweeps = report.work.astype(int)
    return dict(
        iterations=report.steps, sweeps=sweeps, resolvent_solves=sweeps * sum(scheme.solves)
    )
