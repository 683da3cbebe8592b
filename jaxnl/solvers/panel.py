"""One panel, solved from a known start, and the one rule by which that is differentiated.

A change in any float of the equation acts on the solution as a source. So a derivative is one more
solve of the same panel, and no iterate is kept.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float

from ..calculus import Loaded, Nodal, Scheme, State
from ..collocation import Panel, collocation
from ..problem import Equation
from ..support.arrays import across_nodes, frozen, peak
from ..support.loops import Report

States = Complex[Array, "nodes columns n"]


class Lifted(NamedTuple):
    """Values at a panel's nodes, in the user's coordinates."""

    states: States
    slopes: States | None  # by the position in the panel; only a mass needs them


def lift(scheme: Scheme, equation: Equation, phases: Array, length: Any, values: Nodal) -> Lifted:
    """From values in a frame that has these `phases`, over a panel of this `length`."""
    states = scheme.basis.synthesise(phases * values)
    if equation.mass is None:
        return Lifted(states, None)
    slopes = across_nodes(collocation(len(values) - 1).derivative, values)
    slopes -= 1j * length * scheme.rates * values
    return Lifted(states, scheme.basis.synthesise(phases * slopes))


def force(equation: Equation, panel: Panel, lifted: Lifted) -> States:
    """τ((H + v)ψ + f), less iMτψ' if there is a mass."""
    total = equation.apply(panel.samples, lifted.states)
    total = panel.length * (total if panel.source is None else total + panel.source)
    return total if lifted.slopes is None else total - 1j * equation.weigh(lifted.slopes)


class Crossing(NamedTuple):
    states: Nodal
    left: Float[Array, ""]  # the error of the iteration; infinite if it diverged
    sweeps: Float[Array, ""]


# Jitted, so that the many places where a panel is solved trace it only once.
@jax.jit
def load(scheme: Scheme, panel: Panel) -> Loaded:
    return scheme.load(panel)


@jax.jit
def solve_panel(
    scheme: Scheme, panel: Loaded, start: State, forcing: Nodal | None, tol: Any
) -> tuple[Nodal, Report]:
    return scheme.solve(panel, start, forcing, tol)


def cross(
    scheme: Scheme, equation: Equation, panel: Panel, start: State, tol: Any
) -> tuple[Loaded, Crossing]:
    """In a stack of derivatives, each component gets its own `left` and `sweeps`."""
    loaded = load(scheme, frozen(panel))
    source = None if panel.source is None else panel.length * panel.source
    bare = Panel(panel.start, panel.length, panel.samples, None)
    return loaded, _cross((scheme, loaded, tol), (equation, bare), start, source)


@jax.custom_jvp
def _cross(fixed: tuple, varying: tuple, start: State, source: States | None) -> Crossing:
    scheme, loaded, tol = fixed
    forcing = None if source is None else loaded.unphases * scheme.project(source + 0j)
    if forcing is not None:
        forcing = jnp.broadcast_to(forcing, (len(forcing), *start.shape))
    states, report = solve_panel(scheme, loaded, start, forcing, tol)
    left = jnp.where(report.diverged, jnp.inf, report.error * peak(states))
    return Crossing(states, left, report.work.astype(left.dtype))


@_cross.defjvp
def _cross_jvp(primals: tuple, tangents: tuple) -> tuple[Crossing, Crossing]:
    (fixed, varying, _, _), (_, change, start, source) = primals, tangents
    (scheme, loaded, _), crossing = fixed, _cross(*primals)
    lifted = lift(scheme, varying[0], loaded.phases, loaded.length, crossing.states)
    pushed = jax.jvp(lambda both: force(*both, lifted), (varying,), (change,))[1]  # pyright: ignore
    return crossing, _cross(fixed, varying, start, pushed if source is None else pushed + source)
