"""A differentiable solver for the driven Schrödinger equation with a condition nonlocal in time."""

from . import plot, pulses
from .calculus import Eigen, EllipseContour, HalfStripContour, Polynomial, Rational
from .fitting import fit
from .observables import expectation, gate_fidelity, state_fidelity
from .operators import Fourier, KroneckerSum, kinetic_finite_difference, kinetic_fourier
from .optimization import optimize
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
    "expectation",
    "fit",
    "gate_fidelity",
    "kinetic_finite_difference",
    "kinetic_fourier",
    "optimize",
    "plan",
    "plot",
    "pulses",
    "solve",
    "state_fidelity",
]
