"""Panels, their matrices, and functions of time as arrays. Knows nothing of H."""

from .anchors import Anchors, Motion
from .layout import Layout
from .mesh import (
    MARGIN,
    PROBE_OFFSET,
    Density,
    Mesh,
    Panel,
    Reading,
    count_below,
    extent,
    sample,
    sample_times,
    tabulate,
)
from .rules import (
    barycentric,
    collocation,
    expected_order,
    integration_eigensystem,
    interpolation,
    lagrange,
    resolvable_phase,
)
from .walk import Scan, misfits, walk

__all__ = [
    "MARGIN",
    "PROBE_OFFSET",
    "Anchors",
    "Density",
    "Layout",
    "Mesh",
    "Motion",
    "Panel",
    "Reading",
    "Scan",
    "barycentric",
    "collocation",
    "count_below",
    "expected_order",
    "extent",
    "integration_eigensystem",
    "interpolation",
    "lagrange",
    "misfits",
    "resolvable_phase",
    "sample",
    "sample_times",
    "tabulate",
    "walk",
]
