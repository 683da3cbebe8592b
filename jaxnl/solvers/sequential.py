"""One panel's equations, by sweeps that visit the nodes in order and use each new value at once.

The integration matrix Q is split into a triangular Adams rule L, which a sweep applies exactly, and
a small rest that lags one sweep behind: the method of spectral deferred corrections. That takes
several times fewer sweeps than updating all nodes together, and one node stays in a CPU's cache.
"""

import functools
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..arrays import computed_once, peak, real_dtype, row_sums, transposed
from ..calculus import Nodal, Panel, Scheme, State
from ..grid import collocation
from .iteration import Report, fixed_point

# How much of its own weight a node takes implicitly, where it can. The rest lags by one node.
IMPLICIT_SHARE = 0.85
# The error that a sweep leaves is up to a few times its residual.
ERROR_PER_RESIDUAL = 5

# Real and imaginary parts, kept apart because Q is real.
Parts = tuple[Float[Array, "nodes modes"], Float[Array, "nodes modes"]]


class _Rule(NamedTuple):
    """Row j of L gives outer[j]·Σ inner[l]·F[l] over earlier l, + lag[j]·F[last] + own[j]·F[j]."""

    inner: np.ndarray
    outer: np.ndarray
    lag: np.ndarray
    own: np.ndarray


@functools.cache
def _split(degree: int, implicit: bool, transpose: bool) -> tuple[_Rule, np.ndarray, np.ndarray]:
    """L as a rule, Q − L and Q; or the transposes of all three."""
    nodes, _, integral, _ = collocation(degree)
    weights, ones = integral[-1], np.ones(degree + 1)
    earlier = np.tril(np.outer(ones, weights), -1)
    gap = nodes - earlier.sum(1)
    own = IMPLICIT_SHARE * implicit * gap
    rest = integral - earlier - np.diag(own) - np.diag((gap - own)[1:], -1)
    if transpose:
        return _Rule(ones, weights, np.roll(gap - own, -1), own), rest.T, integral.T
    return _Rule(weights, ones, gap - own, own), rest, integral


def sweep_nodes(
    scheme: Scheme, panel: Panel, known: State | Nodal, tol: Any, max_steps: int, transpose: bool
) -> tuple[Nodal, State, Report]:
    """Solve x = known − i·Q·potential(x), or the same with Q and `potential` transposed.

    Also gives the sum of potential(x) over the nodes.
    """
    split = _split(scheme.degree, scheme.implicit, transpose)
    rule, rest, integral = jax.tree.map(lambda x: x.astype(real_dtype()), split)
    modes = known.shape[-1]
    nodal = known if known.ndim == 2 else None
    points = replace(panel, length=None, group=None, source=None)

    def visit(carry: tuple[State, State], item: tuple) -> tuple[tuple[State, State], Any]:
        (total, last), (weights, point, lagging, given) = carry, item
        point = replace(point, length=panel.length)
        change = jax.lax.complex(*lagging) + weights.outer * total + weights.lag * last
        x = (known if given is None else given) + _minus_i(change)

        def potential(x: State) -> State:
            return scheme.node_potential(point, x, weights.own)

        # XLA would work out each of these again for every use.
        once = (lambda x: x) if scheme.implicit else computed_once
        found = once((transposed(potential, x) if transpose else potential)(once(x)))
        return (total + weights.inner * found, found), (found.real, found.imag)

    def sweep(state: tuple[Parts, Parts, State]) -> tuple[tuple[Any, Parts, State], Any]:
        old, zero = state[0], jnp.zeros(modes, known.dtype)
        (total, _), found = jax.lax.scan(
            visit, (zero, zero), (rule, points, old, nodal), reverse=transpose
        )
        new = rest @ found[0], rest @ found[1]
        residual = jnp.sqrt(row_sums((new[0] - old[0]) ** 2 + (new[1] - old[1]) ** 2).max())
        return (new, found, total), ERROR_PER_RESIDUAL * residual

    zeros = jnp.zeros((scheme.degree + 1, modes), real_dtype())
    start = ((zeros, zeros), (zeros, zeros), jnp.zeros(modes, known.dtype))
    (_, found, total), report = fixed_point(sweep, start, peak(known), tol, max_steps)
    return known + jax.lax.complex(integral @ found[1], -(integral @ found[0])), total, report


def _minus_i(x: State) -> State:
    return jax.lax.complex(x.imag, -x.real)
