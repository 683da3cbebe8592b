"""Rough inverses of the loop, from which GMRES takes its directions.

Each is exact in some limit. None can bias the answer, whose residual comes from a true march.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.scipy.linalg import lu_factor, lu_solve
from jaxtyping import Array, Int

from ..calculus import Scheme, State
from ..collocation import Panel, Reading, barycentric, collocation
from ..problem import transposed_samples
from ..support.arrays import across_nodes, epsilon, norm, ratio, real_dtype
from ..support.loops import row, when
from .base import Hints
from .krylov import gmres
from .loops import Readings
from .panel import load, solve_panel
from .sketch import sketched_loop
from .system import System

# From a state and the accuracy that is wanted.
Preconditioner = Callable[[State, Any], State]

# How far, and for how many steps, GMRES solves the sketch in each application of it.
SKETCH_TOLERANCE, SKETCH_STEPS = 1e-3, 40
# Up to this ∫‖v‖dt, the loop without its drive is a better model than none.
WEAK = 1.5
# With mirrors that loop is a dense matrix, which pays from this gain and up to this size.
HIGH_GAIN, MAX_DENSE = 0.8, 2048


def first_choice(scheme: Scheme, system: System, hints: Hints, sketched: bool) -> Preconditioner:
    loop, modes = system.loop, system.value.shape[-1]
    if loop.steady and (secular := scheme.inverse_steady(system.table, system.count)):
        return lambda x, _: secular(x)
    other = _by_sketch(scheme, system, hints.turned) if sketched else lambda x, _: x
    if not scheme.rotating or loop.steady or (loop.mirrors and modes > MAX_DENSE):
        return other
    weak = (hints.turned * system.count < WEAK) & (hints.loop_gain > HIGH_GAIN * bool(loop.mirrors))
    undriven = _undriven(scheme, system, weak)
    return lambda x, wanted: jax.lax.cond(weak, undriven, other, x, wanted)


def _undriven(scheme: Scheme, system: System, wanted: Any) -> Preconditioner:
    """The paper's B⁻¹. A drive may make a singular B regular, so B is moved a little."""
    loop, value, nudge = system.loop, system.value, epsilon() ** 0.5
    if not loop.mirrors:
        diagonal = loop.undriven(scheme, jnp.ones_like(value[:1])) + nudge
        return lambda x, _: x / diagonal

    def factorise() -> tuple[Array, Array]:
        identity = jnp.eye(value.shape[-1], dtype=value.dtype)
        return lu_factor((loop.undriven(scheme, identity) + nudge * identity).T)

    factors = when(wanted, factorise)
    return lambda x, _: lu_solve(factors, x.T).T


def _by_sketch(scheme: Scheme, system: System, turned: Any) -> Preconditioner:
    loop = sketched_loop(scheme, system, turned)

    def invert(x: State, wanted: Any) -> State:
        def operator(y: Array, _: Any) -> tuple[Array, int]:
            return loop(y.reshape(x.shape)).ravel().astype(y.dtype), 0

        tol, steps = jnp.maximum(wanted / 2, SKETCH_TOLERANCE), SKETCH_STEPS
        found = gmres(operator, x.ravel().astype(jnp.complex64), tol, steps, steps, verify=False)[0]
        # Extreme units can overflow single precision, which should cost only speed.
        return jnp.where(jnp.isfinite(norm(found)), found.reshape(x.shape).astype(x.dtype), x)

    return invert


def by_adjoint(
    scheme: Scheme, system: System, prepare: Callable[[], Scheme], wanted: Any
) -> Preconditioner:
    """The loop's Hermitian adjoint, which turns GMRES into a method for the normal equations.

    That converges at a rate set by the condition number, wherever the eigenvalues lie.
    """
    other, count = when(wanted, prepare), system.count
    nodes = collocation(scheme.degree).nodes.astype(real_dtype())
    tol = jnp.asarray(epsilon() ** 0.5 / jnp.maximum(count, 1), real_dtype())

    def back(index: Any, length: Any, state: State) -> State:
        """From this far into a panel, to its start."""
        panel = row(system.table, index)
        weights = barycentric(scheme.degree, ratio(length, panel.length) * (1 - nodes))
        samples = transposed_samples(tuple(across_nodes(weights, x) for x in panel.samples), 1)
        loaded = load(other, Panel(panel.start, length, samples, None))
        return loaded.phases[-1] * solve_panel(other, loaded, state, None, tol)[0][-1]

    def retreat(
        last: State, loaded: tuple[Readings, Reading] | None, edges: Int[Array, "edges"]
    ) -> Readings:
        last, terms = other.basis.analyse(last), 0 if loaded is None else len(loaded[0])

        # The first steps take each load to the start of its panel, so that `back` compiles once.
        def step(i: Any, carry: tuple) -> tuple:
            state, loads, found = carry
            index = jnp.minimum(count - 1 - (i - terms), count - 1)
            if loaded is None:
                state = back(index, system.table.length[index], state)
                return state, None, jnp.where((edges == index)[:, None, None], state, found)
            places, k, early = loaded[1], jnp.minimum(i, terms - 1), i < terms
            index = jnp.where(early, places.panel[k], index)
            length = jnp.where(early, places.elapsed[k], system.table.length[index])
            end = back(index, length, jnp.where(early, loads[k], state))
            gained = jnp.where((places.panel == index)[:, None, None], loads, 0).sum(0)
            state = jnp.where(early, state, end + gained)
            found = jnp.where((edges == index)[:, None, None], state, found)
            return state, loads.at[k].set(jnp.where(early, end, loads[k])), found

        found = jnp.broadcast_to(last, (len(edges), *last.shape))
        start = last, loaded and other.basis.analyse(loaded[0]), found
        return other.basis.synthesise(jax.lax.fori_loop(0 * count, count + terms, step, start)[2])

    def adjoint(x: State, _: Any) -> State:
        image = system.loop.transposed(scheme.basis.synthesise(x).conj(), retreat)
        return scheme.basis.analyse(image.conj())

    return adjoint
