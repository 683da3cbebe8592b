"""Optimal control and fits, through the public interface."""

from .fitting import Fit, fit
from .optimization import Optimization, optimize

__all__ = ["Fit", "Optimization", "fit", "optimize"]
