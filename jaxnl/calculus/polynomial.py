"""Collocation in the user's own coordinates, from products with H alone."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..arrays import frozen, matmul, peak, real_dtype
from ..grid import collocation
from ..operators import IdentityBasis, Operator
from ..sampling import Sampled
from .base import Calculus, Nodal, Panel, Scheme, Setting, Term, apply_terms, terms_of


class Polynomial(Calculus):
    """Iterate on all of H + v, which builds a polynomial in H. Nothing is factorised.

    It serves matrix-free operators, and sparse ones whose factors would fill in. Panels must be
    shorter than a few times 1/‖H‖.
    """

    def prepare(self, sampled: Sampled, setting: Setting) -> Scheme:
        return PlainScheme(**plain_fields(sampled, setting))


class PlainScheme(Scheme):
    """The frame turns at one rate, the energy shift, which commutes with everything."""

    hamiltonian: Operator
    terms: tuple[Term, ...]
    mass: Operator | None

    def weigh(self, states: Nodal) -> Nodal:
        return states if self.mass is None else self.mass.apply(states)

    def shifted(self, states: Nodal) -> Nodal:
        return self.hamiltonian.apply(states) - self.shift * self.weigh(states)

    def potential(self, panel: Panel, states: Nodal) -> Nodal:
        static = self.shifted(states)
        return panel.length * (
            static + apply_terms(self.terms, panel, states) if self.terms else static
        )

    def generator(self, panel: Panel, states: Nodal) -> Nodal:
        total = panel.length * apply_terms((Term(self.hamiltonian), *self.terms), panel, states)
        if self.mass is None:
            return total
        slopes = matmul(collocation(self.degree).derivative.astype(real_dtype()), states)
        return total - self.weigh(1j * slopes + self.shift * frozen(panel.length) * states)

    def strengths(self, panel: Panel, states: Nodal) -> list[Float[Array, ""]]:
        some = states[:: max(1, self.degree // 2)]
        return [self.gain * peak(Term(term.operator).apply(panel, some)) for term in self.terms]


def plain_fields(sampled: Sampled, setting: Setting) -> dict[str, Any]:
    mass = sampled.mass
    return dict(
        basis=IdentityBasis(),
        rates=setting.shift[None],
        shift=setting.shift,
        gain=jnp.ones((), real_dtype()) if mass is None else inverse_mass(mass),
        degree=setting.grid.degree,
        hamiltonian=sampled.hamiltonian,
        terms=terms_of(sampled),
        mass=mass,
    )


def inverse_mass(mass: Operator) -> Float[Array, ""]:
    """About ‖M⁻¹‖. A finite-element mass is at least a fixed fraction of its diagonal."""
    smallest = abs(frozen(mass).diagonal()).min()
    typical = peak(frozen(mass) @ jnp.ones(mass.size)) / mass.size**0.5
    return 4 / jnp.where(smallest > 0, smallest, typical)


def group_lengths(sampled: Sampled, setting: Setting) -> Float[Array, "groups"]:
    """The mean length of the panels that share each set of factorisations."""
    grid, lengths = setting.grid, jnp.diff(frozen(sampled.edges))
    total, count = (
        jax.ops.segment_sum(x, grid.group, grid.groups) for x in (lengths, jnp.ones_like(lengths))
    )
    return total / count
