"""The paper's system SΦ = CΦ + F, reduced to the states at the edges of the panels.

Each panel carries the state at its start to its end. At an edge the state gains a load, and what
the `Loop` feeds it.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float, Int

from ..calculus import Nodal, Scheme, State
from ..collocation import Panel
from ..problem import Equation
from ..support.arrays import peak
from ..support.loops import put, row
from .loops import Loop

Starts = Complex[Array, "edges columns modes"]
# What the state gains at an edge.
Kicks = Starts | None


class System(eqx.Module):
    """Everything here may have derivatives. States are in the basis of the scheme."""

    equation: Equation
    table: Panel
    count: Int[Array, ""]  # of the panels in use
    loop: Loop
    value: State  # the right side of the equation for μ
    loads: Starts | None
    # What the interpolants miss, integrated: of v, and of f.
    misfit: Float[Array, "capacity 2"]
    outside: Float[Array, ""]  # the part of the value and the loads that the basis drops

    @property
    def capacity(self) -> int:
        return self.table.length.shape[-1]


class Tolerances(NamedTuple):
    """Relative errors that iterations aim for."""

    local: Float[Array, ""]  # on one panel
    outer: Float[Array, ""]


class March(NamedTuple):
    left_side: State
    starts: Starts | None
    largest: Float[Array, ""]  # the norm of any start
    kept: Any


def march(
    scheme: Scheme,
    system: System,
    unknown: State,
    kicks: Kicks,
    cross: Callable[[Any, State, Any], tuple[State, Nodal | None, Any]],
    kept: Any = None,
    keep_starts: bool = False,
) -> March:
    """The paper's S₁⁻¹. `cross(index, start, kept)` gives a panel's end, its values and `kept`."""
    loop = system.loop
    feed = loop.feeder(scheme, unknown)

    def arrive(end: State, edge: Any) -> State:
        state = end + feed(edge)
        return state if kicks is None else state + row(kicks, edge)

    def advance(index: Any, state: tuple) -> tuple:
        end, readings, starts, largest, kept = state
        start = arrive(end, index)
        end, states, kept = cross(index, start, kept)
        if states is not None:
            readings = loop.read(readings, index[None], lambda: states[None])
        starts = starts if starts is None else put(starts, index, start[None])
        return end, readings, starts, jnp.maximum(largest, peak(start)), kept

    starts = (
        jnp.zeros((system.capacity + 1, *unknown.shape), unknown.dtype) if keep_starts else None
    )
    state = (
        jnp.zeros_like(unknown),
        loop.start_reading(unknown),
        starts,
        jnp.zeros((), unknown.real.dtype),
        kept,
    )
    end, readings, *rest = jax.lax.fori_loop(0 * system.count, system.count, advance, state)
    last = arrive(end, system.count)
    return March(loop.left_side(scheme, unknown, readings, last), *rest)
