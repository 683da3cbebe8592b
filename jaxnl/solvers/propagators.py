"""The propagators of all panels: each panel's equations, solved from every basis state."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from .. import progress
from ..arrays import complex_dtype, peak, real_dtype
from ..assessment import tails
from ..calculus import Panel
from ..grid import collocation
from ..system import System
from .iteration import Report, fixed_point
from .panel import MAX_STEPS, PanelProblem

# Panels are solved in batches of about this many numbers, which stay in a CPU's cache.
BATCH_ELEMENTS = 1 << 12

Columns = Complex[Array, "nodes panels starts modes"]


class Propagators(NamedTuple):
    """With their relative errors on each panel."""

    columns: Complex[Array, "panels nodes starts modes"]
    interior: Float[Array, "panels"]
    end: Float[Array, "panels"]
    iteration: Float[Array, "panels"]
    report: Report


def propagators(system: System, modes: int, show: bool) -> Propagators:
    scheme, count = system.scheme, len(system.panels.length)
    on_cpu = jax.default_backend() == "cpu"
    batches = min(
        count, round(count * (scheme.degree + 1) * modes**2 / BATCH_ELEMENTS) * on_cpu or 1
    )
    width = -(-count // batches)
    batches = -(-count // width)
    iterate = _preconditioned if scheme.solves[0] else _in_real_arithmetic

    def batch(number: Any) -> tuple:
        # The last batch repeats a panel rather than compile for a second size.
        index = jnp.minimum(number * width + jnp.arange(width), count - 1)
        panels = system.panels if batches == 1 else jax.tree.map(lambda x: x[index], system.panels)
        columns, report = iterate(system, panels, modes)
        if show:
            progress.report(number + 1, batches)
        errors = jax.vmap(tails, (None, 0, 1))(scheme, panels, columns)
        return (columns.swapaxes(0, 1), *errors, jnp.full(width, report.error)), report

    arrays, reports = jax.lax.map(batch, jnp.arange(batches))
    report = jax.tree.map(jnp.max, reports)._replace(work=reports.work.sum() * width * modes)
    return Propagators(*(x.reshape(-1, *x.shape[2:])[:count] for x in arrays), report)  # pyright: ignore


def _in_real_arithmetic(system: System, panels: Panel, modes: int) -> tuple[Columns, Report]:
    """Two real matrix products a step, however many terms the potential has."""
    scheme = system.scheme
    # An extra node, whose state and whose −iW are the identity, lets the product add the start.
    integral = np.pad(collocation(scheme.degree).integral, (0, 1)).astype(real_dtype())
    integral[:, -1] = 1
    w = jax.vmap(lambda panel: scheme.potential_matrix(panel, modes), out_axes=1)(panels)
    w = jnp.concatenate([w, jnp.broadcast_to(1j * jnp.eye(modes), w[:1].shape).astype(w.dtype)])
    # Multiplication by −iW, for rows in which real and imaginary parts alternate. It is laid out
    # by matrix products, since XLA interleaves slowly.
    eye = np.eye(modes, dtype=real_dtype())
    turned, kept = (
        np.einsum("jk,ab->jakb", eye, block).reshape(modes, -1).astype(eye.dtype)
        for block in ([[0, -1], [1, 0]], np.eye(2))
    )
    slopes = (w.real @ turned + w.imag @ kept).reshape(*w.shape[:2], 2 * modes, 2 * modes)

    stride = scheme.degree // 6 + 1

    def step(old: Array) -> tuple[Array, Any]:
        new = jnp.tensordot(integral, old @ slopes, 1)
        # A few nodes show the change, which is as smooth as the solution.
        some = slice(scheme.degree % stride or stride, -1, stride)
        return new, 2 * abs(new[some] - old[some]).max()

    first = jnp.tensordot(integral, slopes[..., ::2, :], 1)
    one = jnp.ones_like(system.tolerances.local)
    parts, report = fixed_point(step, first, one, system.tolerances.local, MAX_STEPS)
    return jax.lax.complex(parts[:-1, ..., ::2], parts[:-1, ..., 1::2]), report


def _preconditioned(system: System, panels: Panel, modes: int) -> tuple[Columns, Report]:
    scheme, identity = system.scheme, jnp.eye(modes, dtype=complex_dtype())
    free = jnp.broadcast_to(identity, (scheme.degree + 1, modes, modes))

    def correction(panel: Panel, columns: Array) -> Array:
        problem = PanelProblem(scheme, panel, system.tolerances, system.throw)
        return jax.vmap(problem.correction, (1, 1, None), 1)(columns, free, None)

    def step(columns: Columns) -> tuple[Columns, Any]:
        change = jax.vmap(correction, (0, 1), 1)(panels, columns)
        return columns + change, peak(change)

    start = jnp.broadcast_to(identity, (len(free), len(panels.length), modes, modes))
    one = jnp.ones_like(system.tolerances.local)
    return fixed_point(step, start, one, system.tolerances.local, MAX_STEPS)
