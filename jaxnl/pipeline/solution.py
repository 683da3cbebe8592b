"""The answer, and its values at any time."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Int

from ..collocation import collocation
from ..problem import Model, as_real, require_within, within
from ..support.arrays import factor_or_nan, frozen, is_traced, namespace, own_settings
from ..support.programs import quickly_compiled
from ..support.results import RESULTS
from .derivatives import Context, states_at
from .forward import Inputs, is_brief
from .reading import read

OUTSIDE = "A time to evaluate lies outside [0, duration]. Move it, or make `duration` longer."


class Solution(eqx.Module):
    """What `jaxnl.solve` returns. A PyTree; from `jax.vmap`, everything gains the leading axis.

    Attributes:
        error: The estimate of max‖ψ − ψ_exact‖ / max‖ψ_exact‖ over time.
        result: A member of `jaxnl.RESULTS`.
        stats: `iterations` of the outer solver, `sweeps` over single panels, and
            `resolvent_solves`.
    """

    error: Float[Array, ""]
    result: RESULTS
    stats: dict[str, Int[Array, ""]]
    _model: Model = eqx.field(repr=False)
    _context: Context = eqx.field(repr=False)
    _edges: Float[Array, "edges"] = eqx.field(repr=False)  # of the panels whose nodes are `ts`
    _saved: tuple[Float[Array, "times"], Complex[Array, "times n"]] | None = eqx.field(repr=False)

    @property
    def ts(self) -> Float[Array, "times"]:
        """The nodes, or `save_at`."""
        if self._saved:
            return self._saved[0]
        return jnp.asarray(_nodes(self._edges, self._context.trajectory.scheme.degree))

    @property
    def ys(self) -> Complex[Array, "times n"]:
        """The states at `ts`."""
        return self._saved[1] if self._saved else self._at(self.ts, own=True)

    def evaluate(self, t: Any) -> Complex[Array, "*times n"]:
        """ψ at a time, or at each of an array of times, in [0, duration]."""
        times = as_real(t, "The time to evaluate")
        require_within(times, self._model.duration, "The time to evaluate")
        return self._at(times, own=False)

    def _at(self, times: Any, own: bool) -> Array:
        """If the times are its `own`, each solution of a batch has its row of them."""
        known = own or not is_traced((times, self._model.duration))
        if self.error.ndim or is_traced((self, times, jnp.zeros(()))):
            return _states(self._context, self._model, times, self.error.ndim, own, known)
        # So that one program serves any functions of time.
        compiled = quickly_compiled(read, brief=is_brief(self._model) and times.size <= 64)
        states = compiled(self._context.trajectory, self._model.equation, np.ravel(times))
        return _shaped(states, times.shape) if times.size else _no_states(self._model, times)


@own_settings
def _nodes(edges: Any, degree: int) -> Any:
    xp, edges = namespace(edges), edges if is_traced(edges) else np.asarray(edges)
    nodes = collocation(degree).nodes[:-1].astype(edges.dtype)
    times = edges[..., :-1, None] + xp.diff(edges)[..., None] * nodes
    return xp.concatenate([times.reshape(*edges.shape[:-1], -1), edges[..., -1:]], -1)


def _shaped(states: Array, shape: tuple[int, ...]) -> Array:
    """From rows, as the user's single state or columns."""
    columns, n = states.shape[-2:]
    return states.reshape(*shape, n) if columns == 1 else states.mT.reshape(*shape, n, columns)


def _no_states(model: Model, times: Any) -> Array:
    return _shaped(jnp.zeros((0, *model.value.shape), model.value.dtype), times.shape)


@jax.jit(static_argnums=(3, 4, 5))
@own_settings
def _states(
    context: Context, model: Model, times: Array, axes: int, own: bool, known: bool
) -> Array:
    """`known` says that the times have been checked."""
    if axes:
        one = lambda *each: _states(*each, axes - 1, own, known)  # noqa: E731
        return jax.vmap(one, (0, 0, 0 if own else None))(context, model, times)
    if not times.size:
        return _no_states(model, times)
    states = states_at(context, Inputs(model, times.ravel()))
    if known:
        return _shaped(states, times.shape)
    # A solve that was given a bad duration has said so itself.
    inside = within(*frozen((times, model.duration))) | ~(frozen(model.duration) > 0)
    factors = factor_or_nan(inside, OUTSIDE if context.throw else None)
    return _shaped(states * factors.reshape(-1, 1, 1), times.shape)
