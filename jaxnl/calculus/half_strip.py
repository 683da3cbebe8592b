"""The paper's contour Γ_I round a half-strip that holds the spectrum."""

from typing import NamedTuple

import equinox as eqx
import numpy as np
from scipy.special import beta, lambertw

from .contour import Contour, Quadrature

ANGLE = np.pi / 6  # the paper's d: the half-width of the strip of analyticity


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

    def clearance(self, zeros: np.ndarray) -> float:
        """The paper's d_c: no zero has −d_c < Im ξ. It is −π/6 or less if one lies inside."""
        if not len(zeros):
            return ANGLE
        along = (np.maximum(np.real(zeros) - self.left, 0) / self.height + 1) * (np.pi / 2 - ANGLE)
        xi = -np.where(np.imag(zeros) > self.middle, 1, -1) * along + 0j
        for _ in range(50):
            point, slope = self.curve(xi)
            xi = xi - (point - zeros) / slope
            xi = xi.real + 1j * np.clip(xi.imag, -2 * ANGLE, 2 * ANGLE)
        reached = abs(self.curve(xi)[0] - zeros) < 1e-6 * self.height
        inside = (np.real(zeros) >= self.left) & (abs(np.imag(zeros) - self.middle) <= self.height)
        depth = np.where(inside, -ANGLE, np.where(reached, -xi.imag, ANGLE))
        return min(ANGLE, float(depth.min()))


class HalfStripContour(Contour):
    """The paper's rule: trapezoids on Γ_I, with the resolvent corrected to the `order` δ.

    It converges algebraically and amplifies energies beyond its last node, so it suits small
    matrices and modest tolerances. `nodes`, the paper's 2n + 1, is chosen by the plan if None.
    """

    order: int = eqx.field(static=True, default=6)
    nodes: int | None = eqx.field(static=True, default=None)

    def __check_init__(self):
        if self.order < 2:
            raise ValueError(f"`order` must be at least 2, but is {self.order}.")
        if self.nodes is not None and (self.nodes < 3 or self.nodes % 2 == 0):
            raise ValueError(f"`nodes` is 2n + 1, so it must be odd, but is {self.nodes}.")

    def quadrature(
        self, strip: HalfStrip, nodes: int, clearance: float = ANGLE, gap: float = 1.0
    ) -> Quadrature:
        """The rule, narrowed to the `clearance`, with z₀ a `gap` left of the analytic region."""
        n = nodes // 2
        scale = step(n, self.order) * (3 * clearance / np.pi + 0.5)
        points, slopes = strip.curve(scale * np.arange(-n, n + 1) + 0.5j * (ANGLE - clearance))
        pole = strip.curve(np.array(-1j * ANGLE))[0] - gap
        return Quadrature(points, scale * slopes / (2j * np.pi), complex(pole), self.order)


def step(n: int, order: int) -> float:
    """The step h that balances the errors of discretisation and truncation."""
    bound = min(
        2 * np.pi / order / np.sin(np.pi / order),
        (2 / ANGLE) ** (order - 1) * beta((order - 1) / 2, (order + 1) / 2),
    )
    rate = 2 * np.pi * ANGLE / (order - 1)
    growth = (bound * (order - 1) / (np.pi * ANGLE)) ** (1 / (order - 1))
    return rate / float(lambertw(rate * growth * (n + 1)).real)
