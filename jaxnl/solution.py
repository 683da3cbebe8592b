"""The answer, and its values at any time."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Inexact, Int

from .arrays import frozen, own_settings
from .calculus import turn
from .grid import collocation
from .guards import gate
from .operators import Basis
from .problem import as_real, require_within, within
from .results import RESULTS
from .system import Reading, Trajectory

OUTSIDE = "A time to evaluate lies outside [0, duration]. Move it, or make `duration` longer."


class Interpolant(eqx.Module):
    """The values at the nodes, in the basis and frame that they were solved in."""

    edges: Float[Array, "edges"]
    states: Trajectory
    rates: Inexact[Array, "#modes"]
    basis: Basis
    throw: bool = eqx.field(static=True)

    @property
    def degree(self) -> int:
        return self.states.shape[-2] - 1

    @eqx.filter_jit
    @own_settings
    def at(self, times: Float[Array, "*batch"]) -> Complex[Array, "*batch n"]:
        def read(t: Float[Array, ""]) -> Array:
            return Reading.at(self.edges, self.degree, t[None]).of_all(self.rates, self.states)[0]

        batch = max(1, (1 << 22) // self.states[0].size)
        flat = times.ravel()
        states = (
            jax.vmap(read)(flat)
            if len(flat) <= batch
            else jax.lax.map(read, flat, batch_size=batch)
        )
        inside = within(*frozen((flat, self.edges[-1])))
        factors = gate(inside, OUTSIDE if self.throw else None)
        states = self.basis.synthesise(states * factors[:, None])
        return states.reshape(*times.shape, states.shape[-1])

    @eqx.filter_jit
    @own_settings
    def node_times(self) -> Float[Array, "times"]:
        nodes = collocation(self.degree).nodes[:-1].astype(self.edges.dtype)
        times = self.edges[:-1, None] + jnp.diff(self.edges)[:, None] * nodes
        return jnp.append(times.ravel(), self.edges[-1])

    @eqx.filter_jit
    @own_settings
    def node_states(self) -> Complex[Array, "times n"]:
        nodes = collocation(self.degree).nodes.astype(self.edges.dtype)
        states = turn(self.rates, frozen(jnp.diff(self.edges))[:, None] * nodes) * self.states
        rows = [states[:, :-1].reshape(-1, states.shape[-1]), states[-1, -1:]]
        return self.basis.synthesise(jnp.concatenate(rows))


class Solution(eqx.Module):
    """What `jaxnl.solve` returns. A PyTree; from `jax.vmap`, everything gains the leading axis.

    Attributes:
        error: The estimate of max‖ψ − ψ_exact‖ / max‖ψ_exact‖ over time.
        result: A member of `jaxnl.RESULTS`.
        stats: `iterations` of the outer solver, `sweeps` over single panels, and
            `resolvent_solves`.
    """

    error: Float[Array, ""]
    result: RESULTS
    stats: dict[str, Int[Array, ""]]
    _interpolant: Interpolant | None = eqx.field(repr=False)
    _saved: tuple[Float[Array, "times"], Complex[Array, "times n"]] | None = eqx.field(repr=False)

    @property
    def ts(self) -> Float[Array, "times"]:
        """The nodes, or `save_at`."""
        return self._saved[0] if self._saved else self._each(Interpolant.node_times)

    @property
    def ys(self) -> Complex[Array, "times n"]:
        """The states at `ts`."""
        return self._saved[1] if self._saved else self._each(Interpolant.node_states)

    def evaluate(self, t: Any) -> Complex[Array, "*times n"]:
        """ψ at a time, or at each of an array of times, in [0, duration]."""
        if self._interpolant is None:
            raise ValueError(
                "This solve kept only the states at `save_at`. Read them from `.ys`, or solve "
                "without `save_at` to evaluate at any time."
            )
        times, edges = as_real(t, "The time to evaluate"), self._interpolant.edges
        if not isinstance(edges, jax.core.Tracer):  # pyright: ignore[reportAttributeAccessIssue]
            require_within(times, np.asarray(edges)[..., -1], "The time to evaluate")
        return self._each(lambda interpolant: interpolant.at(times))

    def _each(self, function: Callable[[Any], Array]) -> Array:
        for _ in range(self.error.ndim):
            function = jax.vmap(function)
        return function(self._interpolant)


def trimmed(solution: Solution, panels: int) -> Solution:
    """Without the empty panels that padded a trial solve."""
    found = solution._interpolant
    if found is None or len(found.states) == panels:
        return solution
    parts = np.asarray(found.edges)[: panels + 1], np.asarray(found.states)[:panels]
    return eqx.tree_at(
        lambda s: (s._interpolant.edges, s._interpolant.states), solution, jax.device_put(parts)
    )


def throwing(solution: Solution, throw: bool) -> Solution:
    """With this treatment of traced times that are out of range."""
    found = solution._interpolant
    return replace(solution, _interpolant=found and replace(found, throw=throw))
