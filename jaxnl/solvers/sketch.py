"""A rough and cheap model of the march, with which to precondition the accurate one."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from ..arrays import ratio
from ..calculus import Panel, State
from ..grid import interpolation
from ..operators import MatrixFree
from ..system import Reading, System

# At the start, middle or end of a step, for a state, with that weight taken implicitly.
Slope = Callable[[int, State, float], State]


def sketched_loop(system: System, steps: int) -> Callable[[State], State]:
    """ψ(0) ↦ Σ α_k ψ(t_k), in single precision, by `steps` steps a panel in the rotating frame.

    They are of the implicit midpoint rule where that costs one product, and otherwise of the
    classical Runge–Kutta method.
    """
    scheme, panels, exact = system.scheme, system.panels, system.reading
    points = (np.arange(steps)[:, None] + np.array([0, 0.5, 1])) / steps
    matrix = interpolation(scheme.degree, points).astype(np.float32)
    lengths = panels.length / steps

    position = steps * ratio(exact.elapsed, panels.length[exact.panel])
    within = jnp.clip(jnp.floor(position), 0, steps - 1)
    s = position - within
    rule = _midpoint if scheme.implicit else _runge_kutta
    weights = [s] if scheme.implicit else _dense_output(s)
    index = exact.panel * steps + within.astype(exact.panel.dtype)
    reading = Reading(index, jnp.stack([1 + 0 * s, *weights], -1), s * lengths[exact.panel])

    scheme, reading, alphas, lengths, samples = _in_single_precision(
        (scheme, reading, system.condition.weights, lengths, panels.samples)
    )

    def cross_panel(carry: tuple[State, State], panel: tuple) -> tuple[Any, None]:
        number, length, values = panel
        half = scheme.turn(length / 2)
        phases = [jnp.ones(1, half.dtype), half, half**2]
        unphases = list(map(scheme.reciprocal, phases))

        def step(carry: tuple[State, State], item: tuple) -> tuple[Any, None]:
            (start, loop), (index, rows) = carry, item

            def slope(node: int, state: State, own: float) -> State:
                here: Any = tuple(jnp.tensordot(rows[node], x, 1) for x in values)
                point = Panel(length, index, here, None, phases[node], unphases[node])
                return -1j * scheme.node_potential(point, state, own).astype(state.dtype)

            stages, end = rule(slope, start)
            loop = reading.add_to(
                loop, scheme.rates, index, lambda: jnp.stack([start, *stages]), alphas
            )
            return (phases[2] * end, loop), None

        # The checkpoints keep a transpose from storing the factors of every step.
        items = (number * steps + jnp.arange(steps), matrix)
        return jax.lax.scan(jax.checkpoint(step, prevent_cse=False), carry, items)  # pyright: ignore

    items = (jnp.arange(len(lengths)), lengths, samples)
    cross: Any = jax.checkpoint(cross_panel, prevent_cse=False)  # pyright: ignore
    return lambda start: jax.lax.scan(cross, (start, jnp.zeros_like(start)), items)[0][1]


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
