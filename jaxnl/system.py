"""The paper's system SΦ = CΦ + F, as functions of arrays.

The unknowns are ψ(0) and the values Φ at the nodes of every panel. C is `potential` followed by the
Duhamel integral; S is the free evolution from panel to panel, closed by the condition.
"""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float, Inexact, Int

from .arrays import frozen, matmul
from .calculus import Nodal, Panel, Scheme, State, turn
from .grid import lagrange, locate
from .problem import Condition

Trajectory = Complex[Array, "panels nodes modes"]


class Reading(eqx.Module):
    """How to read the state at some times off the nodes: the paper's L_l(s_k)."""

    panel: Int[Array, "times"]
    weights: Float[Array, "times nodes"]
    elapsed: Float[Array, "times"]  # since the panel's start

    @staticmethod
    def at(edges: Float[Array, "edges"], degree: int, times: Float[Array, "times"]) -> "Reading":
        panel, position = locate(edges, times)
        return Reading(panel, lagrange(degree, position), frozen(jnp.diff(edges))[panel] * position)

    def of_all(self, rates: Inexact[Array, "_"], states: Trajectory) -> Complex[Array, "times n"]:
        return turn(rates, self.elapsed) * (self.weights[..., None] * states[self.panel]).sum(1)

    def add_to(
        self,
        total: Array,
        rates: Inexact[Array, "_"],
        index: Any,
        states: Callable[[], Nodal],
        weights: Complex[Array, "times"] | None = None,
    ) -> Array:
        """Add the states at those times that lie in panel `index`, or their weighted sum."""
        here = self.panel == index

        def add() -> Array:
            phases = turn(rates, jnp.where(here, self.elapsed, 0))
            found = phases * matmul(here[:, None] * self.weights, states())
            return total + (found if weights is None else weights @ found)

        return jax.lax.cond(here.any(), add, lambda: total)


class Tolerances(eqx.Module):
    """Relative tolerances: what iterations aim for, and the worst that a derivative accepts."""

    local: Float[Array, ""]
    outer: Float[Array, ""]
    accepted: Float[Array, ""]


class System(eqx.Module):
    scheme: Scheme
    panels: Panel  # stacked along a leading axis
    condition: Condition
    reading: Reading  # at the condition's times
    tolerances: Tolerances
    throw: bool = eqx.field(static=True)

    @property
    def is_nonlocal(self) -> bool:
        return len(self.condition.weights) > 0

    def loaded(self) -> "System":
        """With the phases of every panel at hand, as the methods below need."""
        return eqx.tree_at(lambda s: s.panels, self, jax.vmap(self.scheme.load)(self.panels))

    def forcing(self) -> Trajectory | None:
        """With Ψ₀, the paper's F."""
        return jax.vmap(self.scheme.forcing)(self.panels)

    def potential(self, states: Trajectory) -> Trajectory:
        return jax.vmap(self.scheme.potential)(self.panels, states)

    def loop(self, states: Trajectory) -> State:
        """Σ α_k ψ(t_k), which the paper writes as Σ a_l Φ_l."""
        return self.condition.weights @ self.reading.of_all(self.scheme.rates, states)

    def coupling(self, unknowns: tuple[State, Trajectory]) -> tuple[State, Trajectory]:
        """The part of the system that depends on the problem's values."""
        return self.loop(unknowns[1]), -jax.vmap(self.scheme.generator)(self.panels, unknowns[1])

    def starts(self, start: State, states: Trajectory) -> Complex[Array, "panels modes"]:
        ends = jax.vmap(self.scheme.leave)(self.panels, states)
        return jnp.concatenate([start[None], ends[:-1]])

    def march(self, start: State, forcing: Trajectory | None) -> Trajectory:
        """The paper's S₁⁻¹: the evolution under H and a known forcing."""
        scheme = self.scheme

        def step(start: State, inputs: tuple[Panel, Nodal | None]) -> tuple[State, Nodal]:
            panel, forced = inputs
            states = scheme.free(panel, start)
            states = states if forced is None else states + forced
            return scheme.leave(panel, states), states

        if forcing is None:
            forced = None
        elif scheme.solves[0]:  # one panel's resolvent solves are already a wide batch
            forced = jax.lax.map(lambda pair: scheme.forced(*pair), (self.panels, forcing))
        else:
            forced = jax.vmap(scheme.forced)(self.panels, forcing)
        return jax.lax.scan(step, start, (self.panels, forced))[1]

    def invert(
        self, value: State, forcing: Trajectory | None, guess: State
    ) -> tuple[State, Trajectory]:
        """S⁻¹ by the Sherman–Morrison formula: march, then cancel the condition's defect by B⁻¹.

        An exact B⁻¹ makes the `guess` for ψ(0) irrelevant. With the last iterate as the guess, an
        inexact one only slows the iteration down.
        """
        if not self.is_nonlocal:
            return value, self.march(value, forcing)
        states = self.march(guess, forcing)
        change = self.scheme.invert_condition(self.condition, value - guess - self.loop(states))
        return guess + change, states + self.march(change, None)
