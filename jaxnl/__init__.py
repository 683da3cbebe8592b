"""A differentiable solver for the driven Schrödinger equation with a condition nonlocal in time."""

from .calculus import Eigen, EllipseContour, HalfStripContour, Polynomial, Rational
from .operators import Fourier, KroneckerSum, kinetic_finite_difference, kinetic_fourier
from .planning import diagnose, plan
from .plans import Plan
from .problem import Condition, Drive, Problem
from .results import RESULTS, SolveError
from .solution import Solution
from .solve import solve
from .solvers import GMRES, Direct, FixedPoint, Shooting

__all__ = [
    "GMRES",
    "RESULTS",
    "Condition",
    "Direct",
    "Drive",
    "Eigen",
    "EllipseContour",
    "FixedPoint",
    "Fourier",
    "HalfStripContour",
    "KroneckerSum",
    "Plan",
    "Polynomial",
    "Problem",
    "Rational",
    "Shooting",
    "Solution",
    "SolveError",
    "diagnose",
    "kinetic_finite_difference",
    "kinetic_fourier",
    "plan",
    "solve",
]
