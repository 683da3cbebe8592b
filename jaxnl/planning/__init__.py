"""Everything eager and heuristic: sizes, the choice of method, diagnosis."""

from .entry import diagnose, plan, require_room, solve_once

__all__ = ["diagnose", "plan", "require_room", "solve_once"]
