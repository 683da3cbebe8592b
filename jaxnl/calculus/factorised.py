"""What the calculi that solve resolvents share: factors for each length of panel."""

import abc
from dataclasses import replace
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import lineax as lx
from jaxtyping import Array, Complex, Float

from ..collocation import Panel
from ..operators import Box
from ..problem import Equation
from ..resolvents import Factors, Resolvents, factor_cost
from ..support.arrays import epsilon
from .base import Calculus, Cost, Loaded, Pace, plain_limit
from .polynomial import PlainScheme, plain_frame
from .survey import Survey

# Panels whose lengths differ by less than this factor share their factors.
GROUP_RATIO = 1.12


class Factorised(Calculus):
    linear_solver: lx.AbstractLinearSolver | None = eqx.field(
        static=True, default=None, kw_only=True
    )

    factorises: ClassVar[bool] = True
    shares_work: ClassVar[bool] = True
    evenness: ClassVar[float] = 1.7

    def __check_init__(self):
        if not isinstance(self.linear_solver, lx.AbstractLinearSolver | None):
            raise TypeError(
                "`linear_solver` must be a lineax solver such as `lineax.LU()`, but is "
                f"{self.linear_solver!r}."
            )

    @property
    def fallible(self) -> bool:
        return self.linear_solver is not None

    def pace(self, equation: Equation, survey: Survey, degree: int) -> Pace:
        shift, frequency = plain_frame(survey)
        # The resolvents hold the shift, so the sweeps see v alone.
        iterated, least = Box(shift + 0j, 0j), abs(survey.spectrum.top) * (survey.spectrum.top > 0)
        return Pace(shift, frequency, plain_limit(degree), iterated, least / 4)

    def cost_of(self, equation: Equation, shifts: int, solves: float) -> Cost:
        """With this many `solves` for each unknown."""
        each = factor_cost(equation.hamiltonian, equation.mass)
        product = equation.hamiltonian.cost + equation.potential_cost + solves * each.solve
        product += 0 if equation.mass is None else 2 * equation.mass.cost
        return Cost(product, shifts * each.factorise, 2 * shifts * each.bytes)


class FactorisedScheme(PlainScheme):
    """The longest panels' factors are stored. A shorter one is factorised when it is loaded."""

    resolvents: Resolvents
    longest: Any = eqx.field(default=None, kw_only=True)  # a length, once there is a mesh
    stored: Factors | None = eqx.field(default=None, kw_only=True)

    @abc.abstractmethod
    def pencils(self, length: Any) -> tuple[Complex[Array, "shifts"], Complex[Array, "shifts"]]:
        """a and b in a·M + b·H."""

    def on(self, lengths: Float[Array, "panels"]) -> Self:
        longest = lengths.max()
        return replace(
            self, longest=longest, stored=self.resolvents.factorise(*self.pencils(longest))
        )

    def load(self, panel: Panel) -> Loaded:
        """Its `factors` are the length that was factorised, and the factors."""
        share = jnp.maximum(panel.length / self.longest, epsilon() ** 2)
        group = jnp.floor(1e-3 - jnp.log(share) / jnp.log(GROUP_RATIO))
        length = self.longest * GROUP_RATIO**-group
        factors = jax.lax.cond(
            group > 0, lambda: self.resolvents.factorise(*self.pencils(length)), lambda: self.stored
        )
        return replace(super().load(panel), factors=(length, factors))
