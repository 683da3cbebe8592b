"""Collocation of the differential equation, solved through a few resolvents of H."""

import jax.numpy as jnp

from ..arrays import complex_dtype
from ..grid import integration_eigensystem
from ..resolvents import Resolvents
from ..sampling import Sampled
from .base import Calculus, Nodal, Panel, Scheme, Setting
from .polynomial import PlainScheme, group_lengths, plain_fields


class Rational(Calculus):
    """One resolvent solve for each node, all independent and factorised once.

    The cost follows the smoothness of the solution, not the norm of H, so it serves fine grids,
    finite elements and strong decay.
    """

    def prepare(self, sampled: Sampled, setting: Setting) -> Scheme:
        values = integration_eigensystem(setting.grid.degree)[0].astype(complex_dtype())
        b = 1j * group_lengths(sampled, setting)[:, None] * values
        resolvents = Resolvents(
            sampled.hamiltonian, sampled.mass, 1 - setting.shift * b, b, setting.workspace, 1
        )
        return RationalScheme(**plain_fields(sampled, setting), resolvents=resolvents)


class RationalScheme(PlainScheme):
    resolvents: Resolvents

    @property
    def solves(self) -> tuple[int, int]:
        return self.degree, 0

    def precondition(self, panel: Panel, residual: Nodal) -> Nodal:
        # The eigenvectors are badly conditioned, which is harmless in a preconditioner.
        _, after, before = (x.astype(residual.dtype) for x in integration_eigensystem(self.degree))
        tables = jnp.asarray(after.T[:, :, None]), jnp.asarray(before[:, None])
        return self.resolvents.sum(panel.group, *tables, residual)
