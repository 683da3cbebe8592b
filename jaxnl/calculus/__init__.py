"""Ways to apply a function of H, one to a file. Each says where it applies and what it costs."""

from .base import Calculus, Cost, Loaded, Nodal, Pace, Scheme, State
from .eigen import Eigen
from .ellipse import EllipseContour
from .half_strip import HalfStripContour
from .liouville import Liouville
from .mean_potential import MeanPotential
from .node_sweeps import NodeSweeps
from .polynomial import Polynomial
from .rational import Rational
from .subspace import Subspace
from .survey import Average, Survey, glance_times, presumed, survey

# Those that are chosen among. One that the user names brings its subclasses from here.
CALCULI = (
    Eigen(),
    Subspace(),
    NodeSweeps(),
    MeanPotential(),
    Liouville(),
    Rational(),
    Polynomial(),
)

__all__ = [
    "CALCULI",
    "Average",
    "Calculus",
    "Cost",
    "Eigen",
    "EllipseContour",
    "HalfStripContour",
    "Loaded",
    "Nodal",
    "Pace",
    "Polynomial",
    "Rational",
    "Scheme",
    "State",
    "Survey",
    "glance_times",
    "presumed",
    "survey",
]
