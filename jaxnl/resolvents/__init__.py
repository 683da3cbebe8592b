"""Batches of independent solves with shifted copies of H."""

from .factors import band_width, factor_kind
from .sums import AXIS, Resolvents, Workspace
from .superlu import new_token

__all__ = ["AXIS", "Resolvents", "Workspace", "band_width", "factor_kind", "new_token"]
