"""March from panel to panel, and find ψ(0) by GMRES."""

import math
from dataclasses import replace
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..calculus import Nodal, Scheme, State
from ..support import progress
from ..support.loops import Report, do_while, row
from .base import OVERHEAD, Answer, Hints, Inverse, Solver, Work, require_positive
from .krylov import gmres
from .panel import load, solve_panel
from .preconditioners import MAX_DENSE, WEAK, by_adjoint, first_choice
from .system import Kicks, March, System, Tolerances, march

# Up to this many modes, GMRES soon spans them all, and needs no help.
FEW_MODES = 64
# With a gain above 1, a residual that falls more slowly than this turns to the normal equations.
PACE = 0.9
# About how many marches find a steady state.
STEADY_MARCHES = 10
# A sketch pays from this many modes and marches, and costs about this share of a march.
SKETCH_MODES, SKETCH_MARCHES, SKETCH_SHARE = 512, 7, 0.15


class Shooting(Solver):
    """For any potential, long times and large n. With no weights it is a single march.

    The count of marches follows the conditioning of the loop, and not n. It keeps `restart` states,
    or if that is None as many as fit in a few tens of megabytes.
    """

    restart: int | None = eqx.field(static=True, default=None)
    max_steps: int = eqx.field(static=True, default=1000)
    # Whether a rough model of the march preconditions it.
    _sketched: bool = eqx.field(static=True, default=False, repr=False, kw_only=True)

    sturdiness: ClassVar[int] = 2
    marches: ClassVar[bool] = True

    def __check_init__(self):
        require_positive(restart=self.restart, max_steps=self.max_steps)

    def suits(self, work: Work) -> bool:
        return True

    def fitted(self, work: Work) -> Self:
        # If the solution feels little of what limits the steps, the real march is nearly as cheap.
        explicit = work.felt and not work.calculus.factorises
        pays = work.modes >= SKETCH_MODES and _marches(work) >= SKETCH_MARCHES
        return replace(self, _sketched=bool(explicit and pays and work.loop_gain <= 1))

    def seconds(self, work: Work) -> float:
        count = 1 + 0.7 * _marches(work)
        count = 4 + SKETCH_SHARE * count if self._sketched else count
        return count * work.panels * (work.sweeps + 1) * (work.sweep + OVERHEAD)

    def numbers(self, work: Work) -> tuple[float, float]:
        size = work.columns * work.modes
        dense = 3 * work.modes**2 * (work.mirrored and work.modes <= MAX_DENSE)
        return 0, 12 * work.unknowns + 2 * bool(work.loop_gain) * size * self._restart(size) + dense

    def _restart(self, size: int) -> int:
        most = 30 if self._sketched else 600
        return min(size, self.restart or int(np.clip((1 << 21) // size, 30, most)))

    def prepare(
        self, scheme: Scheme, system: System, tolerances: Tolerances, hints: Hints, show: bool
    ) -> Inverse:
        def carry(unknown: State, kicks: Kicks, tol: Any) -> March:
            def cross(index: Any, start: State, work: Any) -> tuple[State, Nodal, Any]:
                panel = load(scheme, row(system.table, index))
                states, report = solve_panel(scheme, panel, start, None, tol)
                if show:
                    progress.report(index + 1, system.count)
                # NaN stops GMRES at once, where nonsense would keep it going.
                end = jnp.where(report.diverged, jnp.nan, panel.phases[-1] * states[-1])
                return end, states, work + report.work

            return march(scheme, system, unknown, kicks, cross, jnp.int32(0))

        loop, modes = system.loop, system.value.shape[-1]
        first: Any = None
        second: Any = None
        if loop.closed and (modes > FEW_MODES or loop.steady):
            first = first_choice(scheme, system, hints, self._sketched)
        # Only then can the eigenvalues of the loop surround zero.
        hard = hints.loop_gain > 1 + 1e-3
        if first and hints.transposed and not loop.steady:
            second = by_adjoint(scheme, system, hints.transposed, hard)

        def attempt(value: State, tolerances: Tolerances, again: Any) -> tuple[State, Report]:
            def operator(x: Array, residual: Any) -> tuple[Array, Any]:
                # Late Krylov vectors have small weights in the answer, so rough marches will do.
                tol = jnp.minimum(tolerances.local / residual, jnp.maximum(1e-3, tolerances.local))
                found = carry(x.reshape(value.shape), None, tol)
                return found.left_side.ravel(), found.kept

            def precondition(x: Array, wanted: Any) -> Array:
                given: Any = x.reshape(value.shape), wanted
                return (
                    jax.lax.cond(again, second, first, *given) if second else first(*given)
                ).ravel()

            x, report = gmres(
                operator,
                value.ravel(),
                tolerances.outer,
                self._restart(value.size),
                self.max_steps,
                verify=False,
                precondition=first and precondition,
                pace=jnp.where(hard & ~again, PACE, 1) if second else 1.0,
            )
            return x.reshape(value.shape), report

        def close(value: State, tolerances: Tolerances) -> tuple[State, Report]:
            if second is None:
                return attempt(value, tolerances, False)

            def stage(spent: Array) -> tuple[Array, tuple[State, Report], Any]:
                again = spent[0] > 0
                x, report = attempt(value, tolerances, again)
                spent += jnp.stack([report.steps, report.work])
                stalled = hard & ~again & (report.error > tolerances.outer) & (report.steps > 0)
                return spent, (x, report._replace(steps=spent[0], work=spent[1])), stalled

            return do_while(stage, jnp.zeros(2, jnp.int32))[1]

        def solve(value: State, kicks: Kicks, tolerances: Tolerances) -> Answer:
            unknown, report = value, Report.exact()
            if system.loop.closed:
                if kicks is not None:
                    value -= carry(0 * value, kicks, tolerances.local).left_side
                unknown, report = close(value, tolerances)
            largest = None if kicks is None else carry(unknown, kicks, tolerances.local).largest
            return Answer(unknown, None, largest, report)

        return Inverse(solve)


def _marches(work: Work) -> float:
    """About how many GMRES needs to close the loop."""
    loop = work.loop_gain
    if loop == 0:
        return 0
    if work.steady and not work.calculus.factorises:
        return STEADY_MARCHES
    if work.mirrored and work.action < WEAK and FEW_MODES < work.modes <= MAX_DENSE:
        return 2 + 20 * work.action
    return min(work.modes, math.log(work.tol / 100) / math.log(loop) if loop < 1 else work.modes)
