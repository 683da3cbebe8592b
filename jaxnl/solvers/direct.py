"""All panel propagators at once, their product, and one dense solve."""

from typing import Any, ClassVar

import jax.numpy as jnp
from jaxtyping import Array, Complex

from ..calculus import Calculus, Scheme, State
from ..operators import NANO
from ..support.loops import Report, row
from .base import Answer, Hints, Inverse, Solver, Work
from .propagators import propagators
from .system import Kicks, March, System, Tolerances, march

# Up to this size it is worth more than its speed, since it takes any weights.
FAVOURED = 32
# Beyond 12 levels it is no fallback for a steady state, since its time grows as their sixth power.
MOST_STEADY = 144


class Direct(Solver):
    """For small systems, with any potential and any weights."""

    sturdiness: ClassVar[int] = 3
    exact: ClassVar[bool] = True

    def objection(self, calculus: Calculus) -> str | None:
        if not calculus.windowed:
            return None
        return (
            f"Direct propagates every state, but {type(calculus).__name__} keeps only the occupied "
            "energies. Pair it with FixedPoint(), GMRES() or Shooting(), or leave `solver` free."
        )

    def suits(self, work: Work) -> bool:
        return super().suits(work) and not (work.steady and work.modes > MOST_STEADY)

    def seconds(self, work: Work) -> float:
        n, sweep = work.modes, work.sweep / work.columns
        if not work.calculus.factorises:
            sweep = (work.degree + 1) * n * NANO * (8 + 0.1 * work.degree + 0.3 * n)
        each = (work.sweeps + 1) * n * sweep + work.sweeps * work.sweep + 2 * NANO * n**3 + 5e-6
        return work.panels * each * (0.03 if n <= FAVOURED else 1)

    def numbers(self, work: Work) -> tuple[float, float]:
        return work.modes**2, 8 * (work.degree + 1) * work.modes**2

    def prepare(
        self, scheme: Scheme, system: System, tolerances: Tolerances, hints: Hints, show: bool
    ) -> Inverse:
        built, loop = propagators(scheme, system, tolerances.local, show), system.loop

        def chain(unknown: State, kicks: Kicks, keep_starts: bool) -> March:
            def cross(index: Any, start: State, held: Array) -> tuple[State, None, Array]:
                held = jnp.where((built.read_panels == index)[:, None, None], start, held)
                return _times(start, row(built.steps, index)), None, held

            # The starts of the panels that are read are held, and carried to their times at once.
            found = march(
                scheme, system, unknown, kicks, cross, loop.start_reading(unknown), keep_starts
            )
            readings, zero = _times(found.kept, built.readings), jnp.zeros_like(unknown)
            return found._replace(
                left_side=found.left_side + loop.left_side(scheme, zero, readings, zero)
            )

        identity = jnp.eye(system.value.shape[-1], dtype=system.value.dtype)
        inverse = jnp.linalg.inv(chain(identity, None, False).left_side) if loop.closed else None

        def solve(value: State, kicks: Kicks, _: Tolerances) -> Answer:
            if inverse is not None:  # a first chain shows what the kicks alone do to the condition
                value = _times(
                    value - chain(jnp.zeros_like(value), kicks, False).left_side, inverse
                )
            found = chain(value, kicks, True)
            return Answer(value, found.starts, found.largest, Report.exact())

        return Inverse(solve, built.report, built.errors)


def _times(a: Complex[Array, "*batch rows k"], b: Complex[Array, "*batch k columns"]) -> Array:
    """a @ b. For tiny matrices a fused sum beats a call to a library."""
    if a.shape[-2] > 1 and b.shape[-1] > 12:
        return a @ b
    return (a[..., None] * b[..., None, :, :]).sum(-2)
