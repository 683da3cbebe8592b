"""The collocation equations of one panel, solved from a known start."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp

from ..arrays import peak, transposed
from ..calculus import Nodal, Panel, Scheme, State
from ..system import Tolerances
from .implicit import LinearProblem
from .iteration import Report, fixed_point
from .sequential import sweep_nodes

MAX_STEPS = 80


def with_forcing(rhs: tuple[State, Any], *shape: int) -> tuple[State, Any]:
    """(start, forcing), with zeros for a forcing of None. `shape` is its own, less the modes."""
    start, forcing = rhs
    return start, jnp.zeros((*shape, len(start)), start.dtype) if forcing is None else forcing


class PanelProblem(LinearProblem):
    """From (start, forcing) to (start, values at the nodes)."""

    scheme: Scheme
    panel: Panel
    tolerances: Tolerances
    throw: bool = eqx.field(static=True)

    def strictness(self) -> tuple[Any, bool]:
        return jnp.maximum(self.tolerances.accepted, self.tolerances.local), self.throw

    def coupling(self, x: tuple[State, Nodal]) -> tuple[State, Nodal]:
        return 0 * x[0], -self.scheme.generator(self.panel, x[1])

    def filled(self, rhs: tuple[State, Nodal | None]) -> tuple[State, Nodal]:
        return with_forcing(rhs, self.scheme.degree + 1)

    def correction(self, states: Nodal, free: Nodal, forcing: Nodal | None) -> Nodal:
        scheme, panel = self.scheme, self.panel
        total = scheme.potential(panel, states)
        forced = scheme.forced(panel, total if forcing is None else total + forcing)
        return scheme.precondition(panel, forced + scheme.weigh(free - states))

    def _sweep(self, known: State | Nodal, transpose: bool) -> tuple[Nodal, State, Report]:
        tol = self.tolerances.local
        return sweep_nodes(self.scheme, self.panel, known, tol, MAX_STEPS, transpose)

    def solve(self, rhs: tuple[State, Nodal | None]) -> tuple[tuple[State, Nodal], Report]:
        start, forcing = rhs
        if self.scheme.sequential:
            known = start if forcing is None else start + self.scheme.forced(self.panel, forcing)
            states, _, report = self._sweep(known, transpose=False)
            return (start, states), report
        free = self.scheme.free(self.panel, start)

        def step(states: Nodal) -> tuple[Nodal, Any]:
            change = self.correction(states, free, forcing)
            return states + change, peak(change)

        states, report = fixed_point(step, free, peak(free), self.tolerances.local, MAX_STEPS)
        return (start, states), report

    def solve_transposed(self, rhs: tuple[State, Nodal]) -> tuple[tuple[State, Nodal], Report]:
        scheme, panel, (start, given) = self.scheme, self.panel, rhs
        potential, forced, precondition = (
            transposed(lambda x, method=method: method(panel, x), given)
            for method in (scheme.potential, scheme.forced, scheme.precondition)
        )
        if scheme.sequential:
            forcing, total, report = self._sweep(forced(given), transpose=True)
            return (start + given.sum(0) + total, forcing), report
        weigh = transposed(scheme.weigh, given)

        def step(y: Nodal) -> tuple[Nodal, Any]:
            change = precondition(given + potential(forced(y)) - weigh(y))
            return y + change, peak(change)

        guess = precondition(given)
        y, report = fixed_point(step, guess, peak(guess), self.tolerances.local, MAX_STEPS)
        forcing = forced(y)
        free = transposed(lambda u: scheme.free(panel, u), start)
        return (start + free(given + potential(forcing)), forcing), report
