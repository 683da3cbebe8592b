"""The errors that are made on one panel, before anything amplifies them."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float

from .arrays import epsilon, frozen, matmul, norm, peak, ratio, real_dtype
from .calculus import Nodal, Panel, Scheme, State
from .grid import collocation, interpolation, probe_points
from .sampling import Sampled, Signal


class Misfits(NamedTuple):
    """The mean distance of each signal from its interpolant, on a panel."""

    signals: tuple[Float[Array, ""], ...]
    source: Float[Array, ""] | None


class Assessment(NamedTuple):
    """Absolute sizes on a panel. All but `size` and `interior` are handed on to later panels."""

    size: Any
    interior: Any  # of interpolation between the nodes
    time: Any  # of the time grid
    window: Any  # of the contour or basis
    iteration: Any
    rounding: Any


def misfits(sampled: Sampled, degree: int) -> Misfits:
    """For every panel. Probes catch what falls between the nodes, which no tail can."""

    def misfit(signal: Signal, vector: bool) -> Float[Array, "panels"]:
        nodes, probes = (x.reshape(*x.shape[:2], -1) for x in frozen((signal.nodes, signal.probes)))
        matrix = interpolation(degree, probe_points(probes.shape[1])).astype(real_dtype())
        gap = jnp.einsum("ql,pln->pqn", matrix, nodes) - probes
        scale = abs(gap).max()
        gap = ratio(gap, scale)
        return scale * (norm(gap) if vector else abs(gap).max(-1)).mean(1)

    return Misfits(
        tuple(misfit(signal, signal.nodes.ndim == 4) for signal in sampled.signals),
        sampled.source and misfit(sampled.source, True),
    )


def tails(scheme: Scheme, panel: Any, states: Complex[Array, "nodes *batch modes"]) -> tuple:
    """The error between the nodes, and at the panel's end, from the last Chebyshev coefficients."""
    degree = scheme.degree
    rows = collocation(degree).coefficients[:0:-1][:4].astype(real_dtype())
    last = matmul(rows, states.reshape(degree + 1, -1)).reshape(len(rows), *states.shape[1:])
    sizes = norm(last * jnp.maximum(1, abs(panel.phases[-1])))
    tail, before = sizes[:2].sum(0), sizes[2:].sum(0)
    # A tail that falls fast is far above the error at the end. A flat one in a rotating frame is
    # aliasing, which integration has divided by the degree without making it smaller.
    flat = degree / 2 if scheme.rotating else 1
    factor = jnp.clip(flat * ratio(tail, before) ** 2, 0.1, flat) if degree > 3 else flat
    above_rounding = jnp.maximum(tail - 4 * epsilon() * norm(states[0]), 0)
    return jnp.max(tail), jnp.max(factor * above_rounding)


def assess(
    scheme: Scheme, panel: Panel, misfit: Misfits, start: State, states: Nodal, iteration: Any
) -> Assessment:
    """`iteration` is the absolute error that the solver has left on this panel."""
    scheme, panel, start, states = frozen((scheme, panel, start, states))
    interior, end = tails(scheme, panel, states)
    unseen = sum(map(jnp.multiply, misfit.signals, scheme.strengths(panel, states)))
    unseen += 0 if misfit.source is None else scheme.gain * misfit.source
    size = peak(panel.phases * states)
    rounding = epsilon() * (panel.length * norm(scheme.rounding(panel, start)) + size)
    errors = (
        end + panel.length * unseen,
        scheme.dropped(panel, start, states),
        iteration,
        rounding,
    )
    real = panel.length > 0
    return Assessment(size, *jax.tree.map(lambda x: jnp.where(real, x, 0), (interior, *errors)))
