"""Whether a perturbation moves a jump that no moving break accounts for.

A jump that moves has a derivative, which the signal's own derivative does not show.
"""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from ..collocation import MARGIN, Anchors, Mesh
from ..problem import Model
from ..support import jets
from ..support.arrays import epsilon, noise_like, real_dtype
from ..support.loops import block_width, rows, scan_blocks

# Jumps below this share of a signal's mean size are underflow, or rounding beside a kink.
NEGLIGIBLE = 1e-9


def unattributed(
    model: Model, directions: Sequence[Model], anchors: Anchors, mesh: Mesh, sizes: Array
) -> Bool[Array, ""]:
    """For the derivative along all the `directions`. `sizes` are the signals' means."""
    found = jnp.bool_(False)
    for k, signal in enumerate(model.signals):
        sides = anchors.carried[:, k], anchors.ambiguous[:, k]
        changes = [each.signals[k] for each in directions]
        found |= strays(signal, changes, sides, anchors, mesh, sizes[k])
    return found


def strays(
    signal: Any, changes: list, sides: tuple[Array, Array], anchors: Anchors, mesh: Mesh, size: Any
) -> Bool[Array, ""]:
    """For one function of time. `sides` say which segments it has `carried`, and `ambiguous`."""
    if signal.program.smooth or not jax.tree.leaves([each.numbers for each in changes]):
        return jnp.bool_(False)

    def nudge(number: Array, *moves: Array | None) -> Array:
        """Far enough to take a jump off an edge, but not to make one."""
        moves = [move != 0 for move in moves if move is not None]  # pyright: ignore
        if not moves:
            return jnp.zeros_like(number)
        step = epsilon() ** 0.4 * jnp.where(number == 0, 1, abs(number)) * noise_like(number)
        return jnp.where(jnp.stack(moves).any(0), step, 0)  # pyright: ignore

    steps = list(map(nudge, signal.numbers, *(each.numbers for each in changes)))

    def differences(sign: Any, times: Array) -> tuple[Array, Array]:
        """Before, across and after each edge, for all but the highest derivative."""
        numbers = tuple(
            x + sign * step if eqx.is_inexact_array(x) else x
            for x, step in zip(signal.numbers, steps, strict=True)
        )
        moved = eqx.tree_at(lambda s: s.numbers, signal, numbers)
        values = jets.expand(lambda s: s(times), moved, changes if len(changes) > 1 else [])
        values = values[: (1 << len(changes)) - 1]
        values = values.reshape(*values.shape[:3], -1)
        return jnp.diff(values, axis=2), abs(values).max((2, 3))

    def block(found: Any, first: Any) -> tuple[Any, None]:
        edges, segments = rows((mesh.edges, mesh.segment), first, width)
        offsets = (MARGIN * epsilon() * np.array([-6, -2, 2, 6])).astype(real_dtype())
        signs = np.array([0, 1, -1], real_dtype())
        gaps, heights = jax.vmap(differences, (0, None))(signs, edges[:, None] * (1 + offsets))
        before, across, after = jnp.moveaxis(abs(gaps[0]).max(-1), -1, 0)
        floor = 1e3 * epsilon() * heights[0]
        floor = floor.at[0].add(NEGLIGIBLE * size)
        jumps = across > 10 * (before + after) + floor
        # A jump that has moved is gone from the edge, whichever way it went. A change of its
        # height has opposite effects, which cancel here.
        lost = abs(gaps[1] + gaps[2] - 2 * gaps[0])[:, :, 1].max(-1)
        moves = lost > epsilon() ** 0.3 * across + 10 * (before + after) + floor
        anchored = edges == anchors.times[segments]
        carried, ambiguous = (anchored & x[segments] for x in sides)
        loose = jumps & (moves & ~carried | ambiguous)
        return found | (loose & (edges > 0) & (edges < mesh.edges[-1])).any(), None

    width = block_width(1 if signal.shape else 16, mesh.capacity)
    return scan_blocks(block, jnp.bool_(False), mesh.count, mesh.capacity, width)[0]
