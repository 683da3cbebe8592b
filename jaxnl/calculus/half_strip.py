"""The paper's contour Γ_I round a half-strip that holds the spectrum."""

from dataclasses import replace
from typing import ClassVar, NamedTuple, Self

import equinox as eqx
import numpy as np

from ..problem import Equation
from .contour import Contour, Quadrature
from .survey import Survey

ANGLE = np.pi / 6  # the paper's d: the half-width of the strip of analyticity
MAX_NODES = (1 << 15) + 1


class HalfStrip(NamedTuple):
    """Re z ≥ left and |Im z − middle| ≤ height: the paper's Σ, with b_s and d_s."""

    left: float
    height: float
    middle: float = 0.0

    def curve(self, xi: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """z(ξ) and z'(ξ). Real ξ trace Γ_I; Im ξ = π/6 hugs the half-strip."""
        a, d = self.height / (np.pi / 2 - ANGLE), self.height * np.pi / (np.pi - 2 * ANGLE)
        c = self.left - a * np.sqrt(np.pi / 2 - ANGLE**2) - d * np.tan(ANGLE) + 1j * self.middle
        root, tanh = np.sqrt(np.pi / 2 + xi**2), np.tanh(xi)
        return c + a * root - 1j * d * tanh, a * xi / root + 1j * d * (tanh**2 - 1)


# In units of 1/τ, round the energies that a panel is short enough for.
STRIP = HalfStrip(-8.0, 2.0)


class HalfStripContour(Contour):
    """The paper's rule: trapezoids on Γ_I, with the resolvent corrected to the `order` δ.

    It converges algebraically and amplifies energies beyond its last node, so it suits small
    matrices and modest tolerances. `nodes`, the paper's 2n + 1, follows `tol` if None.
    """

    order: int = eqx.field(static=True, default=6)
    nodes: int | None = eqx.field(static=True, default=None)

    window: ClassVar[complex] = 4 + 1j

    def __check_init__(self):
        if self.order < 2:
            raise ValueError(f"`order` must be at least 2, but is {self.order}.")
        if self.nodes is not None and (self.nodes < 3 or self.nodes % 2 == 0):
            raise ValueError(f"`nodes` is 2n + 1, so it must be odd, but is {self.nodes}.")

    def fitted(self, equation: Equation, survey: Survey, tol: float) -> Self | None:
        energies, nodes = np.linspace(-self.window.real, self.window.real, 33), self.nodes or 129

        def error(rule: Quadrature) -> float:
            found = [rule.symbol(np.exp(-1j * s * rule.nodes), energies) for s in (0, 1)]
            return max(abs(found[0] - 1).max(), abs(found[1] - np.exp(-1j * energies)).max())

        while (
            not self.nodes and nodes < MAX_NODES and error(self.on_strip(STRIP, nodes)) > tol / 300
        ):
            nodes = 2 * nodes - 1
        return replace(self, nodes=nodes)

    def quadrature(self) -> Quadrature:
        return self.on_strip(STRIP, self.nodes or 129, self.window.real)

    def on_strip(self, strip: HalfStrip, nodes: int, gap: float = 4.0) -> Quadrature:
        """The rule, with z₀ a `gap` left of the region where the integrand must be analytic."""
        n = nodes // 2
        scale = step(n, self.order)
        points, slopes = strip.curve(scale * np.arange(-n, n + 1))
        pole = strip.curve(np.array(-1j * ANGLE))[0] - gap
        return Quadrature(points, scale * slopes / (2j * np.pi), complex(pole), self.order)


def step(n: int, order: int) -> float:
    """The step h that balances the errors of discretisation and truncation."""
    from scipy.special import beta, lambertw  # late, since it is slow to import

    bound = min(
        2 * np.pi / order / np.sin(np.pi / order),
        (2 / ANGLE) ** (order - 1) * beta((order - 1) / 2, (order + 1) / 2),
    )
    rate = 2 * np.pi * ANGLE / (order - 1)
    growth = (bound * (order - 1) / (np.pi * ANGLE)) ** (1 / (order - 1))
    return rate / float(lambertw(rate * growth * (n + 1)).real)
