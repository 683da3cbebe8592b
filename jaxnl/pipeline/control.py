"""What the passes of a refinement share, and what each hands to the next."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..calculus import Pace, State, Survey
from ..collocation import Density, resolvable_phase
from ..problem import Equation, Model
from ..solvers import Tolerances
from ..support.arrays import epsilon, is_double, real_dtype
from .method import Method

# The share of `tol` that panels and iterations aim at.
AIM = 0.02


class Goal(NamedTuple):
    accepted: Float[Array, ""]
    aim: Float[Array, ""]


def goal_for(tol: Any, share: float = 1.0) -> Goal:
    """The error that is accepted is this `share` of `tol`."""
    if isinstance(tol, float):
        return Goal(*(np.asarray(x, real_dtype()) for x in (share * tol, AIM * tol)))  # pyright: ignore
    return Goal(share * tol, AIM * tol)


class Setting(NamedTuple):
    """What stays the same from one pass to the next."""

    method: Method
    survey: Survey
    goal: Goal
    pace: Pace

    @staticmethod
    def of(equation: Equation, method: Method, survey: Survey, goal: Goal) -> "Setting":
        pace = method.calculus.pace(equation, survey, method.degree)
        return Setting(method, survey, goal, jax.tree.map(jnp.asarray, pace))

    def tightened(self, strain: Any) -> "Setting":
        if strain is None:
            return self
        return self._replace(goal=Goal(self.goal.accepted / strain, self.goal.aim / strain))

    def strength(self, samples: tuple[Array, ...], axes: int) -> Array:
        """The norm of what the sweeps iterate on, for samples with this many leading `axes`."""
        box = self.pace.iterated.plus(self.survey.potential_boxes(samples, axes))
        return box.radius(self.pace.shift)


class Control(NamedTuple):
    """What one pass hands to the next."""

    density: Density
    amplification: Float[Array, ""]
    guess: State  # a stack
    pilot: Bool[Array, ""]  # whether to march from the guess, and judge the mesh by that first
    insist: Bool[Array, ""]  # whether to close the loop even if the mesh is too coarse
    passes: Int[Array, ""]
    count: Int[Array, ""]  # of the last mesh
    time: Float[Array, ""]  # and its error
    postponed: Bool[Array, ""]  # and whether that was only the pilot's
    spent: Int[Array, "2"]  # outer iterations, and sweeps
    strain: Float[Array, ""] | None  # how much tighter than the goal a model with units is solved


def first_control(model: Model, setting: Setting, order: int, known: tuple | None) -> Control:
    """`known` is a density and an amplification, from a plan or from the solve."""
    method, value, dtype = setting.method, model.value, real_dtype()
    density, amplification = known or _first_guess(model, setting)
    guess = jnp.zeros((1 << order, len(value), method.calculus.modes(model.equation)), value.dtype)
    no, zero = jnp.bool_(False), jnp.zeros((), int)
    return Control(
        density.padded(method.capacity),
        jnp.asarray(amplification, dtype),
        guess,
        # Ψ₀ is no guess at a steady state: it fills every level.
        jnp.bool_(known is None and not model.steady),
        no | (not method.adaptive),
        zero,
        zero,
        jnp.zeros((), dtype),
        no,
        jnp.zeros(2, int),
        None if model.units is None else jnp.ones((), dtype),
    )


def _first_guess(model: Model, setting: Setting) -> tuple[Density, Any]:
    method, survey, goal, pace = setting
    degree, usual = method.degree, 1e-11 if is_double() else 1e-6
    phase = resolvable_phase(degree, usual) * (0.05 * goal.aim / usual) ** (1 / degree)
    strength = pace.iterated.plus(survey.potential).radius(pace.shift) * method.calculus.evenness
    rate = jnp.maximum(jnp.maximum(pace.frequency / phase, strength / pace.limit), pace.least)
    count = jnp.clip(jnp.nan_to_num(rate * model.duration), 0.5, method.capacity / 2 + 1).astype(
        real_dtype()
    )
    # What the weights can do at worst, since a sweep often passes through a resonance.
    loop = survey.loop_gain
    amplification = jnp.where(loop < 1, jnp.minimum(1 / (1 - loop), 1e3), 30)
    ends = jnp.array([0, 1], real_dtype())
    return Density(ends * model.duration, ends * count), amplification


def tolerances_for(goal: Goal, control: Control, count: Any) -> Tolerances:
    outer = jnp.maximum(goal.aim / control.amplification, 4 * epsilon())
    return Tolerances(jnp.maximum(outer / jnp.maximum(count, 1), epsilon()), outer)
