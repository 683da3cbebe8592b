"""Iterations on all panels at once: the paper's fixed point, and GMRES on the same map."""

import abc
from collections.abc import Callable
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex

from ..calculus import Calculus, Loaded, Nodal, Scheme, State
from ..operators import NANO
from ..support.arrays import peak
from ..support.loops import Report, fixed_point, put, row
from .base import OVERHEAD, Answer, Hints, Inverse, Solver, Work, require_positive
from .krylov import gmres
from .system import Kicks, System, Tolerances, march

Stacked = Complex[Array, "rows columns modes"]
Trajectory = Complex[Array, "capacity nodes columns modes"]

# ∫‖v‖dt, and the logarithm of any gain, beyond which they are not tried unasked.
MAX_ACTION, MAX_GAIN = 6, 3


class WholeSolver(Solver):
    whole: ClassVar[bool] = True

    @abc.abstractmethod
    def iterate(
        self, sweep: Callable[[Stacked], Stacked], rhs: Stacked, tol: Any, show: bool
    ) -> tuple[Stacked, Report]:
        """Solve x = sweep(x) + rhs."""

    def objection(self, calculus: Calculus) -> str | None:
        if calculus.sweeps_whole:
            return None
        return (
            f"{type(calculus).__name__} has no closed form for B⁻¹, which {type(self).__name__} "
            "needs. Pair it with Shooting() or Direct(), or leave `solver` free."
        )

    def suits(self, work: Work) -> bool:
        mild = work.action < MAX_ACTION and work.gain < MAX_GAIN
        return bool(work.loop_gain and mild and not work.mirrored)

    def steps(self, work: Work) -> float:
        return 3 + (12 + 7 * work.action / max(1.2 - work.loop_gain, 0.1) if work.action else 0)

    def seconds(self, work: Work) -> float:
        return (self.steps(work) + work.sweeps) * work.panels * (1.5 * work.sweep + OVERHEAD)

    def numbers(self, work: Work) -> tuple[float, float]:
        return 12 * work.unknowns, 0

    def prepare(
        self, scheme: Scheme, system: System, tolerances: Tolerances, hints: Hints, show: bool
    ) -> Inverse:
        loop = system.loop
        # B⁻¹ knows only the weights that are numbers. The iteration makes up for the others.
        plain = np.array([each is None for each in loop.mirrors] or True)
        close = scheme.inverse_condition(loop.weights * plain, loop.times) if loop.closed else None
        # The phases are all that a scheme with no factors loads, and each iteration needs them.
        loaded = None if scheme.solves else jax.vmap(scheme.load)(system.table)

        def evolve(
            unknown: State, kicks: Kicks, old: Trajectory | None, total: Trajectory
        ) -> tuple:
            """The evolution under H, forced by the potential on the `old` values."""

            def cross(index: Any, start: State, total: Trajectory) -> tuple[State, Nodal, Any]:
                panel: Loaded = row(loaded, index) or scheme.load(row(system.table, index))
                states = scheme.free(panel, start)
                if old is not None:
                    states += scheme.forced(panel, scheme.potential(panel, row(old, index)))
                # A contour's first node would lack what it drops, but this is to be the start.
                summed = row(total, index) + (states.at[0].set(start) if scheme.solves else states)
                return panel.phases[-1] * states[-1], states, put(total, index, summed[None])

            found = march(scheme, system, unknown, kicks, cross, total)
            return found.left_side, found.kept

        def invert(value: State, kicks: Kicks, guess: State, old: Trajectory | None) -> Stacked:
            """S⁻¹ by the Sherman–Morrison formula: march, then cancel the defect by B⁻¹.

            An exact B⁻¹ makes the `guess` for μ irrelevant. With the last iterate as the guess, an
            inexact one only slows the iteration down.
            """
            zeros = jnp.zeros((system.capacity, scheme.degree + 1, *value.shape), value.dtype)
            unknown = guess if close else value
            left_side, states = evolve(unknown, kicks, old, zeros)
            if close:
                change = close(value - left_side)
                unknown, states = guess + change, evolve(change, None, None, states)[1]
            return jnp.concatenate([unknown[None], states.reshape(-1, *value.shape)])

        def unstack(x: Stacked) -> tuple[State, Trajectory]:
            return x[0], x[1:].reshape(system.capacity, scheme.degree + 1, *x.shape[1:])

        def solve(value: State, kicks: Kicks, tolerances: Tolerances) -> Answer:
            constant, zero = invert(value, kicks, 0 * value, None), jnp.zeros_like(value)
            x, report = self.iterate(
                lambda x: invert(zero, None, *unstack(x)), constant, tolerances.outer, show
            )
            unknown, states = unstack(x)
            starts = jnp.concatenate([states[:, 0], zero[None]])
            work = (report.work + 1) * system.count.astype(jnp.int32)
            return Answer(unknown, starts, peak(starts), report._replace(work=work))

        return Inverse(solve)


class FixedPoint(WholeSolver):
    """The paper's iteration Φ ← S⁻¹(CΦ + F). It needs a weak potential."""

    max_steps: int = eqx.field(static=True, default=300)

    sturdiness: ClassVar[int] = 0

    def __check_init__(self):
        require_positive(max_steps=self.max_steps)

    def suits(self, work: Work) -> bool:
        weak = work.action < 0.2 * (1 - work.loop_gain) or not work.action
        return weak and super().suits(work)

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

    sturdiness: ClassVar[int] = 1

    def __check_init__(self):
        require_positive(restart=self.restart, max_steps=self.max_steps)

    def seconds(self, work: Work) -> float:
        orthogonalising = 2.5 * NANO * work.unknowns * work.panels * self.steps(work) ** 2
        return super().seconds(work) + orthogonalising

    def numbers(self, work: Work) -> tuple[float, float]:
        return (12 + self.restart) * work.unknowns, 0

    def iterate(
        self, sweep: Callable[[Stacked], Stacked], rhs: Stacked, tol: Any, show: bool
    ) -> tuple[Stacked, Report]:
        def operator(x: Array, _: Any) -> tuple[Array, int]:
            return x - sweep(x.reshape(rhs.shape)).ravel(), 1

        # The pipeline checks the answer in any case.
        x, report = gmres(operator, rhs.ravel(), tol, self.restart, self.max_steps, show, False)
        return x.reshape(rhs.shape), report
