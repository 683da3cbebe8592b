"""Ways to solve the collocation system. They know nothing of contours."""

from .base import Request, Run, Solver
from .direct import Direct
from .shooting import Shooting
from .whole import GMRES, FixedPoint, WholeSolver

__all__ = [
    "GMRES",
    "Direct",
    "FixedPoint",
    "Request",
    "Run",
    "Shooting",
    "Solver",
    "WholeSolver",
]
