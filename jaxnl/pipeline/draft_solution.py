"""What a loss reads in place of a `Solution`, when the problem has only been drafted."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float, PyTree

from ..collocation import collocation, interpolation, lagrange
from ..operators import MatrixBasis
from ..problem import Model, Observable, snapped, within
from ..solvers import last_coefficients
from ..support.arrays import (
    cis,
    computed_once,
    factor_or_nan,
    is_double,
    own_settings,
    ratio,
    real_dtype,
)
from .solution import Solution


class Undraftable(Exception):
    """Only `solve` can do what was asked."""


def draft_degree() -> int:
    return 16 if is_double() else 8


class Nodes(NamedTuple):
    """States in the eigenbasis of H, and in the frame that turns with it on each panel."""

    values: Complex[Array, "panels nodes columns n"]
    edges: Float[Array, "edges"]
    basis: MatrixBasis
    energies: Float[Array, "n"]

    def at(self, times: Float[Array, "times"]) -> Complex[Array, "times columns n"]:
        index = (self.edges[1:-1] < jnp.minimum(times, self.edges[-1])[:, None]).sum(-1)
        elapsed = times - self.edges[index]
        weights = lagrange(draft_degree(), ratio(elapsed, jnp.diff(self.edges)[index]))
        return self.for_model((weights[:, :, None, None] * self.values[index]).sum(1), elapsed)

    def for_model(self, values: Array, elapsed: Array) -> Array:
        phases = computed_once(cis(-elapsed[..., None, None] * self.energies))
        return self.basis.synthesise(phases * values)


class Draft(Solution):
    """A `Solution` for a loss to read. What it cannot vouch for is NaN."""

    _nodes: Nodes
    _tol: Float[Array, ""]

    @property
    def ts(self) -> Any:
        raise Undraftable("The nodes are not those of a solution.")

    @own_settings
    def _at(self, times: Any, own: bool) -> Array:
        if self.error.ndim:
            return jax.vmap(lambda each: each._at(times, own))(self)
        return _read(self._model, self._nodes, times)

    @own_settings
    def integrate(self, function: Callable[[Any, Any], PyTree]) -> PyTree:
        if self.error.ndim:
            return jax.vmap(lambda each: each.integrate(function))(self)
        observable, unflatten = Observable.of(function, self._model)
        if observable.program.reads_first or not observable.program.algebraic:
            raise Undraftable("The function may have a feature between the nodes.")
        return unflatten(_integral(observable, self._nodes, self._tol))


# These are jitted, so that a second trace of the same loss gives an equal program.
@jax.jit
def _read(model: Model, nodes: Nodes, times: Array) -> Array:
    flat = jnp.ravel(snapped(times, model.duration))
    inside = factor_or_nan(within(flat, model.duration), None)[:, None, None]
    return model.for_user(inside * nodes.at(flat)).reshape(*times.shape, *model.state_shape)


@jax.jit
def _integral(observable: Observable, nodes: Nodes, tol: Any) -> Complex[Array, "size"]:
    # A product of states is faster than they are, so it gets twice the nodes.
    rule, lengths = collocation(2 * draft_degree()), jnp.diff(nodes.edges)
    parts = rule.nodes, rule.integral[-1], interpolation(draft_degree(), rule.nodes)
    points, weights, matrix = (x.astype(real_dtype()) for x in parts)
    elapsed, values = jnp.outer(points, lengths), jnp.tensordot(matrix, nodes.values, (1, 1))
    rates = lengths[:, None] * jax.vmap(observable)(elapsed, nodes.for_model(values, elapsed))
    error, size = abs(last_coefficients(rates)).sum((0, 1)) / 4, weights @ abs(rates).sum(1)
    return factor_or_nan(error <= tol * size, None) * (weights @ rates.sum(1))
