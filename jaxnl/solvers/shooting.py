"""March from panel to panel, and find ψ(0) by GMRES."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any, ClassVar, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..calculus import Nodal, Scheme, State
from ..support import progress
from ..support.arrays import norm
from ..support.loops import Report, row
from .base import OVERHEAD, Answer, Inverse, Solver, Work, require_positive
from .krylov import gmres
from .panel import load, solve_panel
from .sketch import sketched_loop
from .system import Kicks, March, System, Tolerances, march

# How far, and for how many steps, GMRES solves the sketch in each application of it.
SKETCH_TOLERANCE, SKETCH_STEPS = 1e-3, 40
# A sketch pays from this many modes and marches, and costs about this share of a march.
SKETCH_MODES, SKETCH_MARCHES, SKETCH_SHARE = 512, 7, 0.15


class Shooting(Solver):
    """For any potential, long times and large n. With no weights it is a single march.

    GMRES needs Σ|α| < 1, or about n marches. It keeps `restart` states, or if that is None as many
    as fit in a few tens of megabytes.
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
        return replace(self, _sketched=bool(explicit and pays))

    def seconds(self, work: Work) -> float:
        count = 1 + 0.7 * _marches(work)
        count = 4 + SKETCH_SHARE * count if self._sketched else count
        return count * work.panels * (work.sweeps + 1) * (work.sweep + OVERHEAD)

    def numbers(self, work: Work) -> tuple[float, float]:
        size = work.columns * work.modes
        return 0, 12 * work.unknowns + bool(work.loop_gain) * size * self._restart(size)

    def _restart(self, size: int) -> int:
        most = 30 if self._sketched else 600
        return min(size, self.restart or int(np.clip((1 << 22) // size, 30, most)))

    def prepare(
        self, scheme: Scheme, system: System, tolerances: Tolerances, turned: Any, show: bool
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

        def close(value: State, tolerances: Tolerances) -> tuple[State, Report]:
            def operator(x: Array, residual: Any) -> tuple[Array, Any]:
                # Late Krylov vectors have small weights in the answer, so rough marches will do.
                tol = jnp.minimum(tolerances.local / residual, jnp.maximum(1e-3, tolerances.local))
                found = carry(x.reshape(value.shape), None, tol)
                return found.left_side.ravel(), found.kept

            rough = _rough_inverse(scheme, system, turned, value) if self._sketched else None
            restart, steps = self._restart(value.size), self.max_steps
            x, report = gmres(
                operator,
                value.ravel(),
                tolerances.outer,
                restart,
                steps,
                verify=False,
                precondition=rough,
            )
            return x.reshape(value.shape), report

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
    return min(work.modes, math.log(work.tol / 100) / math.log(loop) if loop < 1 else work.modes)


def _rough_inverse(
    scheme: Scheme, system: System, turned: Any, like: State
) -> Callable[[Array, Any], Array]:
    loop = sketched_loop(scheme, system, turned)

    def invert(x: Array, wanted: Any) -> Array:
        def operator(y: Array, _: Any) -> tuple[Array, int]:
            return loop(y.reshape(like.shape)).ravel(), 0

        tol, steps = jnp.maximum(wanted / 2, SKETCH_TOLERANCE), SKETCH_STEPS
        found = gmres(operator, x.astype(jnp.complex64), tol, steps, steps, verify=False)[0]
        # Extreme units can overflow single precision, which should cost only speed.
        return jnp.where(jnp.isfinite(norm(found)), found.astype(x.dtype), x)

    return invert
