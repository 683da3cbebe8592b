"""The paper's system SΦ = CΦ + F, reduced to the states at the edges of the panels.

Each panel carries the state at its start to its end. At an edge the state gains a load, and its
share of an unknown μ. A `Loop` says what those shares are, and what equation μ solves.
"""

import abc
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float, Int

from ..calculus import Nodal, Scheme, State
from ..collocation import Panel, Reading
from ..problem import Equation
from ..support.arrays import peak
from ..support.loops import put, row

Starts = Complex[Array, "edges columns modes"]
Readings = Complex[Array, "times columns modes"]
# What the state gains at an edge.
Kicks = Starts | None


class Loop(eqx.Module):
    weights: Complex[Array, "terms"]
    times: Float[Array, "terms"]

    @property
    def closed(self) -> bool:
        """Whether the state depends on its own future."""
        return self.weights.shape[-1] > 0

    @abc.abstractmethod
    def feed(self, unknown: State, edge: Any) -> State: ...

    @abc.abstractmethod
    def left_side(self, scheme: Scheme, unknown: State, readings: Readings, last: State) -> State:
        """Of the equation for μ. `last` is the state at the last edge."""

    @property
    def read_panels(self) -> Int[Array, "times"]:
        return jnp.zeros(0, int)

    def start_reading(self, like: State) -> Readings:
        return jnp.zeros((len(self.read_panels), *like.shape), like.dtype)

    def read(
        self, total: Readings, index: Int[Array, "width"], states: Callable[[], Array]
    ) -> Readings:
        """Add what lies in these panels."""
        return total


class ForwardLoop(Loop):
    """μ is ψ(0), and ψ(0) + Σ α_k ψ(t_k) = Ψ₀."""

    reading: Reading

    def feed(self, unknown: State, edge: Any) -> State:
        return jnp.where(edge == 0, unknown, 0)

    def left_side(self, scheme: Scheme, unknown: State, readings: Readings, last: State) -> State:
        if not self.closed:
            return unknown
        turned = scheme.turn(self.reading.elapsed) * readings
        return unknown + (self.weights[:, None, None] * turned).sum(0)

    @property
    def read_panels(self) -> Int[Array, "times"]:
        return self.reading.panel

    def read(
        self, total: Readings, index: Int[Array, "width"], states: Callable[[], Array]
    ) -> Readings:
        if not self.closed:
            return total
        here = (self.reading.panel[:, None] == index).any()
        return jax.lax.cond(here, lambda: total + self.reading.of(index, states()), lambda: total)


class AdjointLoop(Loop):
    """In reversed time. μ is the last state, and −α_k μ is fed in at each t_k."""

    edges: Int[Array, "terms"]

    def feed(self, unknown: State, edge: Any) -> State:
        return -jnp.where(self.edges == edge, self.weights, 0).sum() * unknown

    def left_side(self, scheme: Scheme, unknown: State, readings: Readings, last: State) -> State:
        return unknown - last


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

    def arrive(end: State, edge: Any) -> State:
        state = end + loop.feed(unknown, edge)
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
