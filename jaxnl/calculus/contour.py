"""Dunford–Cauchy integrals by quadrature: what the two contours share.

Contours are drawn in the plane of ζ = (z − shift)·τ, for a panel of length τ.
"""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float
from numpy.polynomial import chebyshev, legendre

from ..arrays import complex_dtype, peak
from ..grid import collocation, interpolation
from ..problem import Condition
from ..resolvents import Resolvents
from ..sampling import Sampled
from .base import Calculus, Nodal, Panel, Scheme, Setting, State, apply_terms
from .polynomial import PlainScheme, group_lengths, plain_fields


class Quadrature(eqx.Module):
    """g(A) ≈ Σ weight·g(z)·R(z) over the nodes z, where R is the corrected resolvent

    (z − A)⁻¹ − Σ_{r=1..order} (A − pole)^(r−1) / (z − pole)^r.
    """

    nodes: Complex[Array, "shifts"]
    weights: Complex[Array, "shifts"]
    pole: Complex[Array, ""]
    order: int = eqx.field(static=True)

    def __init__(self, nodes: Any, weights: Any, pole: complex = 0, order: int = 0):
        arrays: Any = (np.asarray(x, complex_dtype()) for x in (nodes, weights, pole))
        self.nodes, self.weights, self.pole = arrays
        self.order = order

    def symbol(self, values: np.ndarray, at: np.ndarray) -> np.ndarray:
        """What the rule gives for the number `at` in place of A, where g has these `values`."""
        nodes, pole = np.asarray(self.nodes)[:, None], np.asarray(self.pole)
        kernel = ((at - pole) / (nodes - pole)) ** self.order / (nodes - at)
        return (np.asarray(self.weights) * values) @ kernel


class ContourFit(eqx.Module):
    """A quadrature, with the weighted integrands that a panel needs."""

    rule: Quadrature
    free: Complex[Array, "shifts nodes 1"]
    forced: Complex[Array, "shifts nodes nodes"]
    # For B⁻¹, if that needs a contour of its own. It is drawn for the longest panels.
    inverse: Quadrature | None

    def __init__(self, rule: Quadrature, degree: int, inverse: Quadrature | None = None):
        shifts, weights = np.asarray(rule.nodes, complex), np.asarray(rule.weights)[:, None, None]
        free = np.exp(-1j * np.outer(shifts, collocation(degree).nodes))[..., None]
        tables: Any = (weights * x for x in (free, duhamel_table(shifts, degree)))
        self.free, self.forced = (table.astype(complex_dtype()) for table in tables)
        self.rule, self.inverse = rule, inverse


def duhamel_table(shifts: np.ndarray, degree: int) -> np.ndarray:
    """−i ∫ exp(−iζ(s_l − s)) L_m(s) ds from 0 to node s_l, for each ζ: sums of the paper's β."""
    nodes, coefficients = collocation(degree)[:2]
    table = np.zeros((len(shifts), degree + 1, degree + 1), complex)
    near = abs(shifts) < 8 + degree**2 / 4

    z = shifts[near, None]
    points, weights = legendre.leggauss(degree + 16)
    for index, step in enumerate(np.diff(nodes), 1):
        s = nodes[index - 1] + step * (points + 1) / 2
        beta = (np.exp(-1j * z * (nodes[index] - s)) * weights) @ interpolation(degree, s)
        table[near, index] = np.exp(-1j * z * step) * table[near, index - 1] - 0.5j * step * beta

    # Far out, integration by parts ends after degree + 1 terms and loses few digits.
    z = shifts[~near, None, None]
    derivatives = [
        chebyshev.chebval(2 * nodes - 1, chebyshev.chebder(coefficients, k, 2 / degree**2)).T
        for k in range(degree + 1)
    ]
    powers = (1j * degree**2 / z[:, 0]) ** np.arange(degree + 1)
    particular = -np.tensordot(powers, np.array(derivatives), 1) / z
    table[~near] = particular - np.exp(-1j * z * nodes[:, None]) * particular[:, :1]
    return table


class Contour(Calculus):
    def prepare(self, sampled: Sampled, setting: Setting) -> Scheme:
        fit: ContourFit = setting.fit
        lengths = group_lengths(sampled, setting)

        def resolvents(rule: Quadrature, lengths: Array, vectors: int) -> Resolvents:
            a = rule.nodes + setting.shift * lengths[:, None]
            b = jnp.broadcast_to(-lengths[:, None], a.shape).astype(a.dtype)
            return Resolvents(sampled.hamiltonian, None, a, b, setting.workspace, vectors)

        return ContourScheme(
            **plain_fields(sampled, setting),
            fit=fit,
            lengths=lengths,
            resolvents=resolvents(fit.rule, lengths, setting.grid.degree + 1),
            for_inverse=fit.inverse and resolvents(fit.inverse, lengths[:1], 1),
        )


class ContourScheme(PlainScheme):
    fit: ContourFit
    lengths: Float[Array, "groups"]
    resolvents: Resolvents
    for_inverse: Resolvents | None

    @property
    def solves(self) -> tuple[int, int]:
        return len(self.fit.free) * (self.degree + 1), len(self.fit.free)

    def _integrate(
        self, resolvents: Resolvents, rule: Quadrature, group: Any, table: Array, x: Array
    ) -> Array:
        """The paper's Algorithm 1, for a matrix-valued integrand."""
        # Solve on the side of the table that has fewer vectors.
        tables = (table, None) if len(x) < table.shape[1] else (None, table)
        total = resolvents.sum(group, *tables, x)
        if not rule.order:
            return total
        powers = (rule.nodes - rule.pole) ** -jnp.arange(rule.order, 0, -1)[:, None]
        correction, *lower = jnp.tensordot(powers, table, 1) @ x
        for part in lower:
            shifted = self.lengths[group] * self.shifted(correction)
            correction = part + shifted - rule.pole * correction
        return total - correction

    def free(self, panel: Panel, start: State) -> Nodal:
        fit = self.fit
        return self._integrate(self.resolvents, fit.rule, panel.group, fit.free, start[None])

    def forced(self, panel: Panel, forcing: Nodal) -> Nodal:
        fit = self.fit
        return self._integrate(self.resolvents, fit.rule, panel.group, fit.forced, forcing)

    def potential(self, panel: Panel, states: Nodal) -> Nodal:
        excess = panel.length - self.lengths[panel.group]
        return panel.length * apply_terms(self.terms, panel, states) + excess * self.shifted(states)

    def invert_condition(self, condition: Condition, defect: State) -> State:
        if not len(condition.weights):
            return defect
        rule = self.fit.inverse or self.fit.rule
        energies = self.shift + rule.nodes / self.lengths[0]
        loop = condition.weights @ jnp.exp(-1j * condition.times[:, None] * energies)
        # Integrating 1/b − 1 leaves B⁻¹ the identity, not zero, outside the contour.
        table = (-rule.weights * loop / (1 + loop))[:, None, None]
        resolvents = self.for_inverse or self.resolvents
        return defect + self._integrate(resolvents, rule, 0, table, defect[None])[0]

    def dropped(self, panel: Any, start: State, states: Nodal) -> Any:
        # The residual of the differential equation in integral form, which uses no contour.
        slopes = PlainScheme.potential(self, panel, states)
        if (forcing := self.forcing(panel)) is not None:
            slopes += forcing
        return peak(start + PlainScheme.forced(self, panel, slopes) - states)
