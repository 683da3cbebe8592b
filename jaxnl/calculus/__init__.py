"""Ways to apply a function of H. They know nothing of iteration."""

from .base import Calculus, Nodal, Panel, Scheme, Setting, State, turn
from .contour import Contour, ContourFit
from .eigen import Eigen, EigenFit
from .ellipse import EllipseContour
from .half_strip import HalfStripContour
from .polynomial import Polynomial
from .rational import Rational

__all__ = [
    "Calculus",
    "Contour",
    "ContourFit",
    "Eigen",
    "EigenFit",
    "EllipseContour",
    "HalfStripContour",
    "Nodal",
    "Panel",
    "Polynomial",
    "Rational",
    "Scheme",
    "Setting",
    "State",
    "turn",
]
