"""A rough and cheap model of the march, with which to precondition the accurate one."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from ..calculus import Loaded, Scheme, State
from ..collocation import Reading, barycentric
from ..operators import MatrixFree
from ..support.arrays import ratio
from ..support.loops import row
from .system import System

# At the start, middle or end of a step, for a state, with that weight taken implicitly.
Slope = Callable[[int, State, float], State]


def sketched_loop(scheme: Scheme, system: System, turned: Any) -> Callable[[State], State]:
    """The left side of the equation for μ, in single precision, by steps in the rotating frame.

    They are of the implicit midpoint rule where that costs one product, and otherwise of the
    classical Runge–Kutta method.
    """
    rule, stages = (_midpoint, 1) if scheme.implicit else (_runge_kutta, 4)
    steps = jnp.ceil(jnp.clip(5 * turned, scheme.degree / 3.6, 1e3) / stages).astype(int)
    lengths = system.table.length / steps

    def within_steps(exact: Reading) -> Reading:
        position = ratio(exact.elapsed, lengths[exact.panel])
        within = jnp.clip(jnp.floor(position), 0, steps - 1)
        s = position - within
        weights = jnp.stack([1 + 0 * s, *([s] if scheme.implicit else _dense_output(s))], -1)
        return Reading(exact.panel * steps + within.astype(int), weights, s * lengths[exact.panel])

    is_reading = lambda x: isinstance(x, Reading)  # noqa: E731
    loop = jax.tree.map(
        lambda x: within_steps(x) if is_reading(x) else x, system.loop, is_leaf=is_reading
    )
    scheme, loop, lengths = _in_single_precision((scheme, loop, lengths))

    def left_side(unknown: State) -> State:
        feed = loop.feeder(scheme, unknown)

        def cross_panel(index: Any, carry: tuple) -> tuple:
            length, values = lengths[index], _in_single_precision(row(system.table.samples, index))
            half = scheme.turn(length / 2)
            phases = [jnp.ones(1, half.dtype), half, half**2]
            unphases = list(map(scheme.reciprocal, phases))

            def step(count: Any, carry: tuple) -> tuple:
                start, readings = carry
                points = (count + np.array([0, 0.5, 1])) / steps
                rows = barycentric(scheme.degree, points.astype(np.float32))
                samples = [jnp.tensordot(rows, x, 1) for x in values]

                def slope(node: int, state: State, own: float) -> State:
                    here = tuple(x[node] for x in samples)
                    point = Loaded(length, here, phases[node], unphases[node])
                    return -1j * scheme.at_node(point, state, own).astype(state.dtype)

                slopes, end = rule(slope, start)
                number = index * steps + count
                readings = loop.read(
                    readings, number[None], lambda: jnp.stack([start, *slopes])[None]
                )
                return phases[2] * end, readings

            start = carry[0] + feed(index)
            return jax.lax.fori_loop(0 * steps, steps, step, (start, carry[1]))

        start = jnp.zeros_like(unknown), loop.start_reading(unknown)
        end, readings = jax.lax.fori_loop(0 * system.count, system.count, cross_panel, start)
        return loop.left_side(scheme, unknown, readings, end + feed(system.count))

    return left_side


def _midpoint(slope: Slope, start: State) -> tuple[list[State], State]:
    middle = slope(1, start, 0.5)
    return [middle], start + middle


def _runge_kutta(slope: Slope, start: State) -> tuple[list[State], State]:
    a = slope(0, start, 0)
    b = slope(1, start + a / 2, 0)
    c = slope(1, start + b / 2, 0)
    d = slope(2, start + c, 0)
    return [a, b, c, d], start + (a + 2 * (b + c) + d) / 6


def _dense_output(s: Any) -> list[Any]:
    """The weights of `_runge_kutta`'s stages part of the way through a step."""
    middle = s**2 - 2 / 3 * s**3
    return [s - 1.5 * s**2 + 2 / 3 * s**3, middle, middle, 2 / 3 * s**3 - s**2 / 2]


def _in_single_precision(tree: Any) -> Any:
    def lowered(x: Any) -> Any:
        if not eqx.is_inexact_array(x):
            return x
        return x.astype(np.complex64 if jnp.iscomplexobj(x) else np.float32)

    # A lineax operator takes only the type that it was made for.
    return jax.tree.map(lowered, tree, is_leaf=lambda x: isinstance(x, MatrixFree))
