"""A closed contour round the energies that the solution occupies."""

from typing import ClassVar

import equinox as eqx

from .contour import Contour, Quadrature, ellipse

# In units of 1/τ.
SEMI_AXES = (12.0, 8.0)


class EllipseContour(Contour):
    """The midpoint rule on an ellipse, which converges geometrically in `nodes`.

    Energies outside it are dropped, and the error estimate measures them. `linear_solver` may be
    any solver of lineax.
    """

    nodes: int = eqx.field(static=True, default=48)

    window: ClassVar[complex] = 8 + 4j

    def __check_init__(self):
        if self.nodes < 2 or self.nodes % 2:
            raise ValueError(f"`nodes` must be even, so that none is real, but is {self.nodes}.")

    def quadrature(self) -> Quadrature:
        return ellipse(0, *SEMI_AXES, self.nodes)
