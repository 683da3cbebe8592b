"""The pure solve: the choice of method, refinement, the error estimate and the derivatives."""

from .draft import draft
from .draft_solution import Undraftable, draft_degree
from .options import checked_tolerance
from .plan import Plan, plan, survey_of
from .solution import Solution
from .solve import solve

__all__ = [
    "Plan",
    "Solution",
    "Undraftable",
    "checked_tolerance",
    "draft",
    "draft_degree",
    "plan",
    "solve",
    "survey_of",
]
