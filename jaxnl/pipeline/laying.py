"""What the walk must hold the panels to, for a problem and its derivatives."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from ..calculus import glance_times
from ..collocation import Anchors, Mesh, Scan, walk
from ..problem import Model
from ..support import jets
from ..support.arrays import epsilon
from .control import Control, Setting

# Signals are probed at this many evenly spaced times, so no feature wider than T over this is
# missed. Polynomials and waves have none to miss, and need only enough to expose aliasing.
PROBES, GENTLE_PROBES = 1 << 16, 1 << 11


def lay(
    model: Model,
    directions: Sequence[PyTree],
    anchors: Anchors,
    setting: Setting,
    control: Control,
    stops: Any = None,
) -> tuple[Mesh, Float[Array, "jets capacity 2"]]:
    """A mesh that resolves the signals and their derivatives, and the `System.misfit` it leaves."""
    equation, (method, survey, goal, pace) = model.equation, setting

    def values(times: Array) -> tuple[Array, ...]:
        return jets.expand(lambda m: tuple(each(times) for each in m.signals), model, directions)

    def longest(values: tuple[Array, ...], since: Any) -> Any:
        if not method.adaptive:
            return jnp.inf
        strength = setting.strength(jets.component(values, 0), 1).max()
        rate = jnp.maximum(strength / pace.limit, pace.least)
        graded = jnp.maximum(3 / pace.decay, since / 7)
        return jnp.minimum(1 / rate, graded)

    units = (1 / survey.strengths)[None]
    if equation.forced:  # the state may be made by the source alone
        units = units.at[:, -1].set(
            survey.integrals[-1] + abs(model.value).max() / survey.lightness
        )
    if directions and model.signals:  # a derivative is as sensitive to a weak signal as to a strong
        own = model.duration * mean_sizes(values(glance_times(model)))
        units = own.at[0].min(units[0])
    units = jnp.broadcast_to(units, (1 << len(directions), len(model.signals)))
    count = control.density.panels[-1] + 8
    budget = jnp.maximum(goal.aim / (control.amplification * count), epsilon())
    probes, block = signal_probes(model, method.degree)
    # Later meshes are nowhere coarser, so they cannot lose what the first has found.
    probes *= control.passes == 0
    scan = Scan(values, longest, units, budget if method.adaptive else jnp.inf, probes, block)  # pyright: ignore
    mesh, misfits = walk(scan, anchors, control.density, method.degree, method.capacity, stops)
    # Apart for the potential and for the source.
    is_source = np.arange(len(model.signals)) >= len(equation.operators)
    weights = survey.strengths[:, None] * np.stack([~is_source, is_source], -1)
    return mesh, (misfits[..., None] * weights).sum(-2).swapaxes(0, 1)


def signal_probes(model: Model, degree: int) -> tuple[int, int]:
    size = max((int(np.prod(signal.shape)) for signal in model.signals), default=1)
    return probing(all(signal.gentle for signal in model.signals), size, degree)


def probing(gentle: bool, size: int, degree: int) -> tuple[int, int]:
    """How many probes functions of this size get, and how many of those are taken at once."""
    probes = min(GENTLE_PROBES if gentle else PROBES, max(512, (1 << 25) // size))
    return probes, 128 if size < 64 else degree // 2 + 1


def mean_sizes(values: tuple[Array, ...]) -> Float[Array, "jets signals"]:
    return jnp.stack([abs(x).reshape(*x.shape[:2], -1).max(-1).mean(-1) for x in values], -1)
