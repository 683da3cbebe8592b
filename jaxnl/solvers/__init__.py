"""The collocation system, and ways to solve it. Each says where it applies and what it costs."""

from .base import Hints, Inverse, Solver, Work, require_positive
from .dense import march_densely
from .direct import Direct
from .loops import AdjointLoop, ForwardLoop
from .panel import Lifted, cross, force, lift
from .shooting import Shooting
from .system import Starts, System, Tolerances
from .tails import last_coefficients, tails
from .whole import GMRES, FixedPoint

# Those that are chosen among.
SOLVERS = (Shooting(), Direct(), FixedPoint(), GMRES())

__all__ = [
    "GMRES",
    "SOLVERS",
    "AdjointLoop",
    "Direct",
    "FixedPoint",
    "ForwardLoop",
    "Hints",
    "Inverse",
    "Lifted",
    "Shooting",
    "Solver",
    "Starts",
    "System",
    "Tolerances",
    "Work",
    "cross",
    "force",
    "last_coefficients",
    "lift",
    "march_densely",
    "require_positive",
    "tails",
]
