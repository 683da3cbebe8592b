"""Collocation of the differential equation, solved through a few resolvents of H."""

import functools

import jax.numpy as jnp
import numpy as np

from ..arrays import complex_dtype
from ..grid import collocation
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
        values = _integration_eigensystem(setting.grid.degree)[0].astype(complex_dtype())
        b = 1j * group_lengths(sampled, setting)[:, None] * values
        resolvents = Resolvents(
            sampled.hamiltonian, sampled.mass, 1 - setting.shift * b, b, setting.workspace, 1
        )
        return RationalScheme(**plain_fields(sampled, setting), resolvents=resolvents)


@functools.cache
def _integration_eigensystem(degree: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Its eigenvalues, and its eigenvectors as tables for `Resolvents.sum`."""
    # The first node is the panel's start, which is known.
    values, vectors = np.linalg.eig(collocation(degree).integral[1:, 1:])
    after, before = (np.pad(x, ((0, 0), (1, 0))) for x in (vectors.T, np.linalg.inv(vectors)))
    return values, after[:, :, None], before[:, None, :]


class RationalScheme(PlainScheme):
    resolvents: Resolvents

    @property
    def solves(self) -> tuple[int, int]:
        return self.degree, 0

    def precondition(self, panel: Panel, residual: Nodal) -> Nodal:
        # The eigenvectors are badly conditioned, which is harmless in a preconditioner.
        after, before = (
            jnp.asarray(x, residual.dtype) for x in _integration_eigensystem(self.degree)[1:]
        )
        return self.resolvents.sum(panel.group, after, before, residual)
