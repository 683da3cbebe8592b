"""A rough and cheap model of the march, with which to precondition the accurate one."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..arrays import ratio, real_dtype
from ..calculus import Panel, State
from ..grid import interpolation
from ..system import Reading, System


def sketched_loop(system: System, steps: int) -> Callable[[State], State]:
    """ψ(0) ↦ Σ α_k ψ(t_k), by `steps` classical Runge–Kutta steps a panel in the rotating frame."""
    scheme, panels, exact = system.scheme, system.panels, system.reading
    points = (np.arange(steps)[:, None] + np.array([0, 0.5, 1])) / steps
    matrix = interpolation(scheme.degree, points).astype(real_dtype())
    samples = tuple(jnp.einsum("sql,pl...->psq...", matrix, x) for x in panels.samples)
    lengths = panels.length / steps

    position = steps * ratio(exact.elapsed, panels.length[exact.panel])
    within = jnp.clip(jnp.floor(position), 0, steps - 1)
    s = position - within
    middle = s**2 - 2 / 3 * s**3  # the method's own dense output, of third order
    weights = [1 + 0 * s, s - 1.5 * s**2 + 2 / 3 * s**3, middle, middle, 2 / 3 * s**3 - s**2 / 2]
    index = exact.panel * steps + within.astype(exact.panel.dtype)
    reading = Reading(index, jnp.stack(weights, -1), s * lengths[exact.panel])

    def cross_panel(carry: tuple[State, State], panel: tuple) -> tuple[Any, None]:
        number, length, values = panel
        half = scheme.turn(length / 2)
        phases = [jnp.ones(1, half.dtype), half, half**2]
        unphases = list(map(scheme.reciprocal, phases))

        def step(carry: tuple[State, State], item: tuple) -> tuple[Any, None]:
            (start, loop), (index, values) = carry, item

            def slope(node: int, state: State) -> State:
                here: Any = tuple(x[node, None] for x in values)
                point = Panel(length, index, here, None, phases[node][None], unphases[node][None])
                return -1j * scheme.potential(point, state[None])[0]

            a = slope(0, start)
            b = slope(1, start + a / 2)
            c = slope(1, start + b / 2)
            d = slope(2, start + c)
            stages = lambda: jnp.stack([start, a, b, c, d])  # noqa: E731
            loop = reading.add_to(loop, scheme.rates, index, stages, system.condition.weights)
            return (phases[2] * (start + (a + 2 * (b + c) + d) / 6), loop), None

        return jax.lax.scan(step, carry, (number * steps + jnp.arange(steps), values))

    items = (jnp.arange(len(lengths)), lengths, samples)
    return lambda start: jax.lax.scan(cross_panel, (start, jnp.zeros_like(start)), items)[0][1]
