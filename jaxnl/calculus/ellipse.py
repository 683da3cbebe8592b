"""A closed contour round the energies that the solution occupies."""

import equinox as eqx
import numpy as np

from .contour import Contour, Quadrature

# In units of 1/τ: the half-width of the energies that are kept, and the semi-axes round them.
WINDOW = 8.0
SEMI_AXES = (12.0, 8.0)


class EllipseContour(Contour):
    """The midpoint rule on an ellipse, which converges geometrically in `nodes`.

    Energies outside it are dropped, and the error estimate measures them.
    """

    nodes: int = eqx.field(static=True, default=48)

    def __check_init__(self):
        if self.nodes < 2 or self.nodes % 2:
            raise ValueError(f"`nodes` must be even, so that none is real, but is {self.nodes}.")

    def quadrature(self) -> Quadrature:
        return ellipse(0, *SEMI_AXES, self.nodes)


def ellipse(centre: complex, width: float, height: float, nodes: int) -> Quadrature:
    angles = 2 * np.pi * (np.arange(nodes) + 0.5) / nodes
    points = centre + width * np.cos(angles) + 1j * height * np.sin(angles)
    return Quadrature(points, (height * np.cos(angles) + 1j * width * np.sin(angles)) / nodes)
