"""The propagators of all panels: each panel's equations, solved from every basis state."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Int

from ..calculus import Loaded, Scheme
from ..calculus.base import MAX_SWEEPS
from ..collocation import collocation
from ..support import progress
from ..support.arrays import across_nodes, norm, real_dtype
from ..support.loops import Report, block_width, fixed_point, over_rows, rows, scan_blocks
from .system import System

# On a CPU, panels are solved in batches of about this many numbers, which stay in its cache.
BATCH_ELEMENTS = 1 << 12

Columns = Complex[Array, "panels nodes starts modes"]


class Propagators(NamedTuple):
    """States are rows: u ↦ u @ matrix."""

    steps: Complex[Array, "capacity modes modes"]  # across each panel
    readings: Complex[
        Array, "times modes modes"
    ]  # from a panel's start to each of the loop's times
    read_panels: Int[Array, "times"]
    errors: Float[Array, "capacity"] | None
    report: Report


def propagators(scheme: Scheme, system: System, tol: Any, show: bool) -> Propagators:
    loop, modes = system.loop, system.value.shape[-1]
    identity = jnp.eye(modes, dtype=system.value.dtype)
    elements = BATCH_ELEMENTS if jax.default_backend() == "cpu" else 256 * BATCH_ELEMENTS
    width = 1.4 * min(elements / ((scheme.degree + 1) * modes**2), elements / 256)
    width = 1 if scheme.solves else block_width(width, system.capacity)
    # A scheme with resolvents is there to leave stiff modes unresolved.
    judged = loop.closed and not scheme.solves

    def batch(carry: tuple, first: Any) -> tuple[tuple, tuple]:
        loaded = over_rows(scheme.load, rows(system.table, first, width))
        if scheme.solves:
            columns, report = scheme.solve(
                jax.tree.map(lambda x: x[0], loaded), identity, None, tol
            )
            columns, errors = columns[None], None
        else:
            columns, errors, report = _in_real_arithmetic(scheme, loaded, modes, tol)
        if show:
            progress.report(first + width, system.count)
        readings, work, steps, diverged = carry
        readings = loop.read(readings, first + jnp.arange(width), lambda: columns)
        work += report.work * width * modes
        carry = readings, work, jnp.maximum(steps, report.steps), diverged | report.diverged
        return carry, (columns[:, -1] * loaded.phases[:, -1], errors if judged else None)

    start = loop.start_reading(identity), jnp.int32(0), jnp.int32(0), jnp.bool_(False)
    (readings, work, most, diverged), (steps, errors) = scan_blocks(
        batch, start, system.count, system.capacity, width
    )
    report = Report(jnp.zeros_like(tol), most, work, diverged)
    return Propagators(steps, readings, loop.read_panels, errors, report)


def _in_real_arithmetic(
    scheme: Scheme, panels: Loaded, modes: int, tol: Any
) -> tuple[Columns, Float[Array, "panels"], Report]:
    """Two real matrix products a step, however many terms the potential has.

    Also gives the norm of each panel's last two Chebyshev coefficients.
    """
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
        return new, norm((new[some] - old[some]).ravel()) / (modes * len(panels.length)) ** 0.25

    first = jnp.tensordot(integral, slopes[..., ::2, :], 1)
    parts, report = fixed_point(step, first, jnp.ones_like(tol), tol, MAX_SWEEPS)
    last = np.pad(collocation(scheme.degree).coefficients[-2:], ((0, 0), (0, 1)))
    errors = norm(across_nodes(last, parts).swapaxes(0, 1).reshape(len(panels.length), -1))
    return (
        jax.lax.complex(parts[:-1, ..., ::2], parts[:-1, ..., 1::2]).swapaxes(0, 1),
        errors,
        report,
    )
