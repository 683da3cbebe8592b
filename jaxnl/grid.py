"""Chebyshev–Gauss–Lobatto panels, interpolation and collocation matrices. Knows nothing of H."""

import functools
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int
from numpy.polynomial import chebyshev

from .arrays import epsilon, frozen, is_traced, namespace, own_settings, ratio, real_dtype


class Collocation(NamedTuple):
    """The nodes of one panel, scaled to [0, 1], and matrices that act on values there."""

    nodes: np.ndarray
    coefficients: np.ndarray  # to Chebyshev coefficients
    integral: np.ndarray  # to the integral from 0 up to each node
    derivative: np.ndarray


@functools.cache
def collocation(degree: int) -> Collocation:
    x = np.sin(np.pi * np.arange(-degree, degree + 1, 2) / (2 * degree))
    coefficients = np.linalg.inv(chebyshev.chebvander(x, degree))
    integral = chebyshev.chebvander(x, degree + 1) @ chebyshev.chebint(coefficients, lbnd=-1) / 2
    integral[0] = 0
    derivative = 2 * chebyshev.chebvander(x, degree - 1) @ chebyshev.chebder(coefficients)
    return Collocation((x + 1) / 2, coefficients, integral, derivative)


@functools.cache
def integration_eigensystem(degree: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """(q, X, Y) with X diag(q) Y the integration matrix, less the first node, which is known."""
    values, vectors = np.linalg.eig(collocation(degree).integral[1:, 1:])
    return (
        values,
        np.pad(vectors, ((1, 0), (0, 0))),
        np.pad(np.linalg.inv(vectors), ((0, 0), (1, 0))),
    )


def interpolation(degree: int, points: np.ndarray) -> np.ndarray:
    """The matrix from values at the nodes to values at fixed `points` of [0, 1]."""
    return chebyshev.chebvander(2 * points - 1, degree) @ collocation(degree).coefficients


def lagrange(degree: int, s: Float[Array, "*batch"]) -> Float[Array, "*batch nodes"]:
    """The Lagrange polynomials L_l at points of [0, 1]."""
    # As plain products: unlike the barycentric form, they can be differentiated on a node.
    # The factor 4 and the scrambled order keep partial products far from overflow.
    nodes = collocation(degree).nodes
    others = np.array([np.delete(nodes, index) for index in range(degree + 1)])
    others = others[:, np.random.default_rng(0).permutation(degree)]
    scale = np.prod(4 * (nodes[:, None] - others), axis=-1)
    return jnp.prod(4 * (s[..., None, None] - others.astype(s.dtype)), -1) / scale.astype(s.dtype)


def locate(
    edges: Float[Array, "edges"], t: Float[Array, "*batch"]
) -> tuple[Int[Array, "*batch"], Float[Array, "*batch"]]:
    """The panel that holds each time, and the position in it. An edge belongs to its left."""
    method = "compare_all" if t.size * len(edges) < 1 << 20 else "scan"
    inside = jnp.minimum(frozen(t), frozen(edges[-1]))
    panel = jnp.searchsorted(frozen(edges[1:-1]), inside, method=method)
    return panel, ratio(t - edges[panel], edges[panel + 1] - edges[panel])


def probe_points(count: int) -> np.ndarray:
    """Evenly spaced points of (0, 1) where interpolants are compared with the truth."""
    return (np.arange(count) + 0.382) / count


@own_settings
def sample_times(starts: Any, ends: Any, points: np.ndarray) -> Any:
    """Times at `points` of each panel, kept just inside it for one-sided values at a jump."""
    xp = namespace(starts, ends)
    starts, ends = starts[:, None], ends[:, None]
    times = starts + (ends - starts) * points.astype(starts.dtype)
    fixed, low, high = frozen((times, starts, ends)) if xp is jnp else (times, starts, ends)
    margin = 8 * epsilon() * high
    middle = (low + high) / 2
    low, high = xp.minimum(low + margin, middle), xp.maximum(high - margin, middle)
    return times + (xp.clip(fixed, low, high) - fixed)


class Grid(eqx.Module):
    """Panels whose edges follow the duration and the breaks of the problem being solved.

    The anchors are 0, the breaks, the `pinned` times and the duration, in order. Each panel starts
    a `fraction` of the way through the `segment` between two of them. Panels of one `group` are
    nearly equal in length and share factorisations. Group −1 marks padding, of length zero.
    """

    segment: Int[Array, "panels"]
    fraction: Float[Array, "panels"]
    group: Int[Array, "panels"]
    pinned: Float[Array, "pinned"]
    breaks: Float[Array, "breaks"]  # as planned, for a problem that declares another number
    degree: int = eqx.field(static=True)
    groups: int = eqx.field(static=True)
    probes: int = eqx.field(static=True)

    @property
    def panels(self) -> int:
        return len(self.segment)

    @own_settings
    def edges(self, duration: Float[Array, ""], breaks: Float[Array, "_"]) -> Float[Array, "edges"]:
        xp = namespace(self, duration, breaks)
        if len(breaks) != len(self.breaks):
            if is_traced(breaks):  # their derivatives would be lost
                raise ValueError(
                    f"The plan was made for {len(self.breaks)} breaks, but the problem has "
                    f"{len(breaks)}. Make a new plan."
                )
            breaks = self.breaks
        end = xp.asarray(duration)[None]
        inner = xp.concatenate([breaks, self.pinned]).astype(real_dtype())
        # A break at the very end must move with the duration, and with nothing else.
        inner = xp.where(inner >= end, end, xp.where(inner <= 0, 0, inner))
        anchors = xp.concatenate([0 * end, xp.sort(inner), end, end])
        low, high = anchors[self.segment], anchors[self.segment + 1]
        starts = low + (high - low) * self.fraction.astype(real_dtype())
        return xp.concatenate([0 * end, starts[1:], end])
