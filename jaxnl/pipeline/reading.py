"""The states at any times, by solving again the panels that hold them."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from ..calculus import Nodal, Scheme
from ..collocation import Panel, Reading, count_below
from ..problem import Equation
from ..solvers import Lifted, Starts, cross, lift
from ..support import jets
from ..support.arrays import across_nodes, own_settings
from ..support.loops import put, row, rows
from .forward import Trajectory

States = Complex[Array, "times columns n"]

# Times that are read at once.
BLOCK, BLOCK_ELEMENTS = 64, 1 << 18


@own_settings
def read(trajectory: Trajectory, equation: Equation, times: Float[Array, "times"]) -> States:
    table, starts = jets.component((trajectory.laid.table, trajectory.outcome.starts), 0)
    return read_from(trajectory, equation, table, starts, times)


def read_from(
    trajectory: Trajectory, equation: Equation, table: Panel, starts: Starts, times: Array
) -> States:
    """Differentiable in all but the `trajectory`, in forward mode."""
    mesh, count = trajectory.laid.mesh, len(times)
    scheme, index = trajectory.scheme.on(mesh.lengths), mesh.locate(times)
    width = int(np.clip(BLOCK_ELEMENTS // starts[0].size, 1, min(count, BLOCK)))

    def rebuild(panel: Any) -> Array:
        return Rebuilt.of(panel, scheme, (equation, table, starts), trajectory.outcome.local).values

    def interpolate(states: Array, index: Array, times: Array) -> Array:
        reading = Reading.at(table, scheme.degree, index, times)
        return scheme.turn(reading.elapsed) * across_nodes(reading.weights, states)

    def read_panel(state: tuple) -> tuple:
        done, found = state
        panel = index[done]
        states, stop = rebuild(panel), count_below(index, panel + 1)

        def read_block(block: Any, found: Array) -> Array:
            first = jnp.minimum(done + block * width, count - width)
            here, at, old = rows((index, times, found), first, width)
            new = interpolate(states, here, at)
            return put(found, first, jnp.where((here == panel)[:, None, None], new, old))

        return stop, jax.lax.fori_loop(
            0 * stop, (stop - done + width - 1) // width, read_block, found
        )

    if count == 1:
        found = interpolate(rebuild(index[0]), index, times)
    else:
        order = jnp.argsort(index)
        index, times = index[order], times[order]
        start = jnp.zeros((), int), jnp.zeros((count, *starts.shape[1:]), starts.dtype)
        found = jax.lax.while_loop(lambda state: state[0] < count, read_panel, start)[1]
        found = found[jnp.argsort(order)]
    return in_users_terms(trajectory, found)


class Rebuilt(NamedTuple):
    """One of a trajectory's panels, solved again."""

    index: Any
    values: Nodal

    @staticmethod
    def of(
        index: Any, scheme: Scheme, known: tuple[Equation, Panel, Starts], tol: Any
    ) -> "Rebuilt":
        equation, table, starts = known
        crossing = cross(scheme, equation, row(table, index), row(starts, index), tol)[1]
        return Rebuilt(index, crossing.states)

    def at(self, times: Array, scheme: Scheme, equation: Equation, table: Panel) -> Lifted:
        """At the nodes of a panel within it, divided by the survey's scale."""
        reading = Reading.at(table, scheme.degree, jnp.full(len(times), self.index), times)
        phases, length = scheme.turn(reading.elapsed), reading.elapsed[-1] - reading.elapsed[0]
        return lift(scheme, equation, phases, length, across_nodes(reading.weights, self.values))


def in_users_terms(trajectory: Trajectory, states: Array) -> States:
    """NaN if no mesh was found."""
    scale = jnp.where(trajectory.laid.mesh.count > 0, trajectory.survey.scale, jnp.nan)
    return trajectory.scheme.basis.synthesise(states * scale)
