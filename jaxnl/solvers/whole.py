"""Iterations on all panels at once: the paper's fixed point, and GMRES on the same map."""

import abc
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex

from ..arrays import frozen, norm, peak, transposed
from ..assessment import assess
from ..calculus import State
from ..system import System, Trajectory
from .base import (
    PROBE_TOLERANCE,
    Request,
    Run,
    Solver,
    TrajectoryProblem,
    Unknowns,
    probe_noise,
    require_positive,
)
from .implicit import implicit_solve
from .iteration import Report, fixed_point
from .krylov import gmres

Stacked = Complex[Array, "rows modes"]


class WholeSolver(Solver):
    @abc.abstractmethod
    def iterate(
        self, sweep: Callable[[Stacked], Stacked], rhs: Stacked, tol: Any, show: bool
    ) -> tuple[Stacked, Report]:
        """Solve x = sweep(x) + rhs."""

    def run(self, system: System, request: Request) -> Run:
        system = system.loaded()
        problem = _WholeProblem(system, self, request.progress)
        (start, states), report = implicit_solve(problem, (request.value, system.forcing()))

        # One more sweep changes the states by what the iteration has left undone.
        fixed, value, start, old = frozen((system, request.value, start, states))
        forcing, source = fixed.potential(old), fixed.forcing()
        forcing = forcing if source is None else forcing + source
        residual = fixed.march(start, forcing) - old
        left = jax.vmap(peak)(fixed.potential(residual))
        left += jax.vmap(peak)(residual * fixed.panels.phases) / len(old)
        assessment = jax.vmap(assess, (None, 0, 0, 0, 0, 0))(
            fixed.scheme, fixed.panels, request.misfits, fixed.starts(start, old), old, left
        )
        defect = norm(start + fixed.loop(old + residual) - value)

        def respond(at_condition: Any, at_panels: Any) -> tuple[Any, Any]:
            first, second, amplitudes = probe_noise(len(start), at_panels)
            kicks = jnp.broadcast_to(amplitudes[:, None, None] * second, old.shape)
            tol = jnp.asarray(PROBE_TOLERANCE / old.size**0.5, defect.dtype)
            loose = replace(fixed, tolerances=replace(fixed.tolerances, outer=tol))
            (_, response), report = _WholeProblem(loose, self, False).solve(
                (at_condition * first, kicks)
            )
            return peak(response * fixed.panels.phases), report.error <= 10 * tol

        saved = request.save_at and request.save_at.of_all(system.scheme.rates, states)
        report = report._replace(work=(report.work + 2) * len(old))
        return Run(states, saved, assessment, defect, report, respond)


class FixedPoint(WholeSolver):
    """The paper's iteration Φ ← S⁻¹(CΦ + F). It needs the least memory, and a weak potential."""

    max_steps: int = eqx.field(static=True, default=300)

    def __check_init__(self):
        require_positive(max_steps=self.max_steps)

    def iterate(
        self, sweep: Callable[[Stacked], Stacked], rhs: Stacked, tol: Any, show: bool
    ) -> tuple[Stacked, Report]:
        def step(x: Stacked) -> tuple[Stacked, Any]:
            new = sweep(x) + rhs
            return new, peak(new - x)

        return fixed_point(step, rhs, peak(rhs), tol, self.max_steps, show)


class GMRES(WholeSolver):
    """Krylov iteration on I − S⁻¹C, for a moderate ∫‖v‖dt. It keeps `restart` trajectories."""

    restart: int = eqx.field(static=True, default=80)
    max_steps: int = eqx.field(static=True, default=400)

    def __check_init__(self):
        require_positive(restart=self.restart, max_steps=self.max_steps)

    def iterate(
        self, sweep: Callable[[Stacked], Stacked], rhs: Stacked, tol: Any, show: bool
    ) -> tuple[Stacked, Report]:
        def operator(x: Array, _: Any) -> tuple[Array, int]:
            return x - sweep(x.reshape(rhs.shape)).ravel(), 1

        x, report = gmres(operator, rhs.ravel(), tol, self.restart, self.max_steps, show)
        return x.reshape(rhs.shape), report


class _WholeProblem(TrajectoryProblem):
    """Iterations see ψ(0) and the values at all nodes as one array."""

    solver: WholeSolver
    show: bool = eqx.field(static=True)

    def _unstack(self, x: Stacked) -> Unknowns:
        return x[0], x[1:].reshape(-1, self.system.scheme.degree + 1, x.shape[1])

    def _constant(self, rhs: tuple[State, Trajectory | None]) -> Stacked:
        """S⁻¹F."""
        return _stack(self.system.invert(*rhs, jnp.zeros_like(rhs[0])))

    def _sweep(self, x: Stacked) -> Stacked:
        """S⁻¹C x."""
        start, states = self._unstack(x)
        forcing = self.system.potential(states)
        return _stack(self.system.invert(jnp.zeros_like(start), forcing, start))

    def solve(self, rhs: tuple[State, Trajectory | None]) -> tuple[Unknowns, Report]:
        tol = self.system.tolerances.outer
        x, report = self.solver.iterate(self._sweep, self._constant(rhs), tol, self.show)
        return self._unstack(x), report

    def solve_transposed(self, rhs: Unknowns) -> tuple[Unknowns, Report]:
        given, tol = _stack(rhs), self.system.tolerances.outer
        y, report = self.solver.iterate(transposed(self._sweep, given), given, tol, False)
        return transposed(self._constant, rhs)(y), report


def _stack(unknowns: Unknowns) -> Stacked:
    start, states = unknowns
    return jnp.concatenate([start[None], states.reshape(-1, len(start))])
