"""The statement of a problem, and the same as arrays."""

from .model import Equation, Model, Term, apply_terms
from .signals import Signal
from .statement import Condition, Drive, Problem, as_real, breaks_of, require_within, within

__all__ = [
    "Condition",
    "Drive",
    "Equation",
    "Model",
    "Problem",
    "Signal",
    "Term",
    "apply_terms",
    "as_real",
    "breaks_of",
    "require_within",
    "within",
]
