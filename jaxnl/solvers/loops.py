"""The condition, as the solvers see it, in forward and in reversed time.

At each edge the state gains its share of an unknown μ. A `Loop` says what those shares are, and
what equation μ solves.
"""

import abc
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float, Int

from ..calculus import Scheme, State
from ..collocation import Reading
from ..problem import Equation, Mirrors, reflect, transposed

Readings = Complex[Array, "times columns modes"]
# The transposed march, in the user's coordinates. From the state at the last edge, and any loads
# at the places of a `Reading`, to the states at some edges.
Retreat = Callable[[State, tuple[Readings, Reading] | None, Int[Array, "edges"]], Readings]


class Loop(eqx.Module):
    weights: Complex[Array, "terms"]
    mirrors: Mirrors
    times: Float[Array, "terms"]
    steady: bool = eqx.field(static=True)

    @property
    def closed(self) -> bool:
        """Whether the state depends on its own future."""
        return self.weights.shape[-1] > 0

    @abc.abstractmethod
    def feeder(self, scheme: Scheme, unknown: State) -> Callable[[Any], State]:
        """From an edge to its share of μ."""

    @abc.abstractmethod
    def left_side(self, scheme: Scheme, unknown: State, readings: Readings, last: State) -> State:
        """Of the equation for μ. `last` is the state at the last edge."""

    @abc.abstractmethod
    def undriven(self, scheme: Scheme, unknown: State) -> State:
        """The left side, if each mode only turned at its rate."""

    @abc.abstractmethod
    def transposed(self, x: State, retreat: Retreat) -> State:
        """The left side's transpose, in the user's coordinates."""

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

    def _reflect(self, scheme: Scheme, states: Readings) -> Readings:
        """In the scheme's basis."""
        for k, mirror in enumerate(self.mirrors):
            if mirror is not None:
                image = self._through(mirror.apply, scheme.basis.synthesise(states[k]))
                states = states.at[k].set(scheme.basis.analyse(image).astype(states.dtype))
        return self.weights[:, None, None] * states

    def _through(self, mirror: Callable[[State], State], state: State) -> State:
        return mirror(state)

    def _for_each(self, state: State) -> Readings:
        return jnp.broadcast_to(state, (len(self.weights), *state.shape))


class ForwardLoop(Loop):
    """μ is ψ(0), and ψ(0) + Σ α_k ψ(t_k) = Ψ₀."""

    reading: Reading

    def feeder(self, scheme: Scheme, unknown: State) -> Callable[[Any], State]:
        return lambda edge: jnp.where(edge == 0, unknown, 0)

    def left_side(self, scheme: Scheme, unknown: State, readings: Readings, last: State) -> State:
        if not self.closed:
            return unknown
        return unknown + self._reflect(scheme, scheme.turn(self.reading.elapsed) * readings).sum(0)

    def undriven(self, scheme: Scheme, unknown: State) -> State:
        return unknown + self._reflect(scheme, scheme.turn(self.times) * unknown).sum(0)

    def transposed(self, x: State, retreat: Retreat) -> State:
        loads = reflect(self.weights, transposed(self.mirrors), self._for_each(x))
        return x + retreat(jnp.zeros_like(x), (loads, self.reading), jnp.zeros(1, int))[0]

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
    equation: Equation | None  # for its mass, if there are mirrors

    def feeder(self, scheme: Scheme, unknown: State) -> Callable[[Any], State]:
        if not self.mirrors:
            return lambda edge: -jnp.where(self.edges == edge, self.weights, 0).sum() * unknown
        shares = self._reflect(scheme, self._for_each(unknown))
        return lambda edge: -jnp.where((self.edges == edge)[:, None, None], shares, 0).sum(0)

    def left_side(self, scheme: Scheme, unknown: State, readings: Readings, last: State) -> State:
        return unknown - last

    def undriven(self, scheme: Scheme, unknown: State) -> State:
        shares = self._reflect(scheme, self._for_each(unknown))
        return unknown + (scheme.turn(self.times) * shares).sum(0)

    def transposed(self, x: State, retreat: Retreat) -> State:
        states = retreat(x, None, self.edges)
        return x + reflect(self.weights, transposed(self.mirrors), states).sum(0)

    def _through(self, mirror: Callable[[State], State], state: State) -> State:
        """A mirror acts on the cotangent, which is the mass times the adjoint."""
        equation: Any = self.equation
        return equation.unweigh(mirror(equation.weigh(state)))
