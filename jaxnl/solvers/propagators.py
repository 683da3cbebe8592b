"""The propagators of all panels: each panel's equations, solved from every basis state."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float

from ..arrays import complex_dtype, peak
from ..assessment import tails
from ..calculus import Panel
from ..system import System
from .iteration import Report, fixed_point
from .panel import MAX_STEPS, PanelProblem


class Propagators(NamedTuple):
    """With their relative errors on each panel."""

    columns: Complex[Array, "panels nodes starts modes"]
    interior: Float[Array, "panels"]
    end: Float[Array, "panels"]
    iteration: Float[Array, "panels"]
    report: Report


def propagators(system: System, modes: int, show: bool) -> Propagators:
    scheme, panels = system.scheme, system.panels
    identity = jnp.eye(modes, dtype=complex_dtype())
    free = jnp.broadcast_to(identity, (scheme.degree + 1, *identity.shape))

    def correction(panel: Panel, columns: Array) -> Array:
        problem = PanelProblem(scheme, panel, system.tolerances, system.throw)
        return jax.vmap(problem.correction, (1, 1, None), 1)(columns, free, None)

    def step(columns: Array) -> tuple[Array, Any]:
        change = jax.vmap(correction, (0, 1), 1)(panels, columns)
        return columns + change, peak(change)

    count = len(panels.length)
    start = jnp.broadcast_to(free[:, None], (len(free), count, *identity.shape))
    one = jnp.ones_like(system.tolerances.local)
    columns, report = fixed_point(step, start, one, system.tolerances.local, MAX_STEPS, show)
    interior, end = jax.vmap(tails, (None, 0, 1))(scheme, panels, columns)
    report = report._replace(work=report.work * count * len(identity))
    return Propagators(columns.swapaxes(0, 1), interior, end, jnp.full(count, report.error), report)
