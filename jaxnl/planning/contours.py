"""Contours drawn between the spectrum and the zeros of b."""

import functools

import numpy as np

from ..calculus import ContourFit, EllipseContour, HalfStripContour
from ..calculus.contour import Quadrature
from ..calculus.ellipse import WINDOW, ellipse
from ..calculus.half_strip import ANGLE, HalfStrip
from ..results import SolveError
from .limits import MAX_CONTOUR_NODES
from .spectra import Box, around, eigenvalues
from .survey import Survey
from .zeros import find_zeros

INSEPARABLE = (
    "No contour separates the zeros of b(z) = 1 + Σ α_k exp(−i t_k z) from the spectrum of H, so "
    "B⁻¹ has no contour integral. Use `solver=jaxnl.Shooting()`, or leave the methods free."
)


class Contours:
    """Fits a contour for panels of any length. With `inverse`, B⁻¹ is needed as well."""

    def __init__(self, survey: Survey, inverse: bool):
        self.survey, self.inverse = survey, inverse and len(survey.weights) > 0

    @functools.cached_property
    def spectrum(self) -> Box:
        values = eigenvalues(self.survey.problem.hamiltonian, None)
        return self.survey.spectrum if values is None else around(values)

    def _scaled(self, shift: float, length: float, reach: float) -> tuple[Box, np.ndarray]:
        """The spectrum within `reach` of the shift, and the zeros beside it, in the plane of ζ."""
        low, high, bottom, top = self.spectrum
        low, high = max(low, shift - reach / length), min(high, shift + reach / length)
        box = Box(
            (low - shift) * length, (max(low, high) - shift) * length, bottom * length, top * length
        )
        if not self.inverse:
            return box, np.zeros(0, complex)
        margin = (high - low) / 2 + 4 / length
        zeros = find_zeros(self.survey.weights, self.survey.times, low - margin, high + 4 * margin)
        return box, (zeros - shift) * length

    def ellipse(
        self, calculus: EllipseContour, degree: int, shift: float, length: float
    ) -> ContourFit:
        if not self.inverse:
            return ContourFit(calculus.quadrature(), degree)
        box, zeros = self._scaled(shift, length, WINDOW)
        middle, thickness = (box.top + box.bottom) / 2, (box.top - box.bottom) / 2
        gap = _gap(zeros, middle, thickness, 2 * length / max(self.survey.times.max(), length))
        height = thickness + 0.6 * gap
        width = max(0.6 * (box.high - box.low) + height, 2 * height)
        # B⁻¹ only preconditions, so three digits will do.
        nodes = 2 * int(min(12 * width / gap, MAX_CONTOUR_NODES // 2))
        flat = ellipse((box.low + box.high) / 2 + 1j * middle, width, height, max(nodes, 16))
        return ContourFit(calculus.quadrature(), degree, flat)

    def half_strip(
        self, calculus: HalfStripContour, degree: int, shift: float, length: float, error: float
    ) -> ContourFit:
        box, zeros = self._scaled(shift, length, np.inf)
        middle, thickness = (box.top + box.bottom) / 2, (box.top - box.bottom) / 2
        clear = thickness + _gap(zeros, middle, thickness, 4.0)
        # The integrand must be analytic out to twice the half-strip's height, or be narrowed.
        height = max(clear / 2, 1.02 * thickness)
        # Shorter panels shrink the spectrum towards the origin, so the half-strip holds that too.
        strip = HalfStrip(min(box.low, 0) - 2 * height, height, middle)
        if (clearance := strip.clearance(zeros)) < -0.95 * ANGLE:
            raise SolveError(INSEPARABLE)
        reach = min(box.high, box.low + 2 * WINDOW) if not self.survey.small else box.high
        energies = np.linspace(box.low, reach, 33) + 1j * middle

        def rule(nodes: int) -> Quadrature:
            return calculus.quadrature(strip, nodes, clearance, max(1, (reach - box.low) / 2))

        def worst(rule: Quadrature) -> float:
            values = [np.exp(-1j * s * np.asarray(rule.nodes)) for s in (0, 1)]
            found = [rule.symbol(each, energies) for each in values]
            return max(abs(found[0] - 1).max(), abs(found[1] - np.exp(-1j * energies)).max())

        nodes = calculus.nodes or 129
        while not calculus.nodes and nodes < MAX_CONTOUR_NODES and worst(rule(nodes)) > error:
            nodes = 2 * nodes - 1
        return ContourFit(rule(nodes), degree)


def _gap(zeros: np.ndarray, middle: float, thickness: float, most: float) -> float:
    """The vertical distance from the spectrum to the nearest zero."""
    gap = min(abs(np.imag(zeros) - middle).min(initial=np.inf) - thickness, most)
    if gap < 1e-3 * most:
        raise SolveError(INSEPARABLE)
    return float(gap)
