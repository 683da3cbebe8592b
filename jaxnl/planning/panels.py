"""Where the panels' edges go."""

from typing import Any, NamedTuple

import numpy as np

from ..arrays import epsilon, real_dtype
from ..grid import Grid
from ..results import SolveError
from .limits import MAX_NODES, too_many_nodes
from .signals import Scan
from .survey import Survey

# Panels whose lengths differ by less than this factor share their factorisations.
GROUP_RATIO = 1.12
# A panel this many times shorter than a neighbour holds a jump or a kink.
SHARP = 64


class Density(NamedTuple):
    """Panels per unit of time, constant between `knots`."""

    knots: np.ndarray
    values: np.ndarray

    @staticmethod
    def even(duration: float, values: Any) -> "Density":
        values = np.atleast_1d(values).astype(float)
        return Density(np.linspace(0, duration, len(values) + 1), values)

    def at_least(self, other: "Density") -> "Density":
        knots = np.union1d(self.knots, other.knots)
        own, others = (
            each.values[
                np.clip(np.searchsorted(each.knots, knots[1:]) - 1, 0, len(each.values) - 1)
            ]
            for each in (self, other)
        )
        return Density(knots, np.maximum(own, others))

    def scaled(self, factor: float) -> "Density":
        return Density(self.knots, factor * self.values)

    def _cumulative(self) -> np.ndarray:
        # The slight slope keeps it invertible where nothing happens.
        rates = self.values + 1e-4 / self.knots[-1]
        return np.concatenate([[0], np.cumsum(rates * np.diff(self.knots))])

    def counts(self, anchors: np.ndarray) -> np.ndarray:
        """The panels between each anchor and the next."""
        wanted = np.diff(np.interp(anchors, self.knots, self._cumulative()))
        return np.clip(np.ceil(wanted - 1e-3), 1, 1e15).astype(np.int64)

    def edges(self, anchors: np.ndarray) -> np.ndarray:
        """Edges that share the density out equally between the anchors."""
        cumulative, counts = self._cumulative(), self.counts(anchors)
        marks = _subdivide(np.interp(anchors, self.knots, cumulative), counts)
        edges = np.interp(marks, cumulative, self.knots)
        edges[np.concatenate([[0], np.cumsum(counts)])] = anchors
        return np.unique(edges.astype(real_dtype()))

    def flattened(self, factor: float) -> "Density":
        """Constant, if that multiplies the panels by no more than `factor`."""
        lengths = np.diff(self.knots)
        cheap = self.values.max() * lengths.sum() <= factor * (self.values @ lengths)
        return Density.even(self.knots[-1], self.values.max()) if cheap else self


def _subdivide(marks: np.ndarray, counts: np.ndarray) -> np.ndarray:
    steps = np.concatenate([[0], np.cumsum(counts)])
    return np.interp(np.arange(steps[-1] + 1), steps, marks)


def anchors_of(survey: Survey, pinned: Any = ()) -> np.ndarray:
    times = np.concatenate([[0, survey.duration], survey.breaks, pinned])
    times = np.unique(np.clip(times, 0, survey.duration).astype(real_dtype()))
    # Breaks that differ by rounding alone are one break.
    apart = np.diff(times) > 16 * epsilon() * times[1:]
    return np.concatenate([times[:-1][apart], times[-1:]])


def even_edges(survey: Survey, panels: int) -> np.ndarray:
    """Exactly this many panels, as equal as the breaks allow."""
    anchors = anchors_of(survey)
    counts = np.ones(len(anchors) - 1, int)
    if panels < len(counts):
        raise ValueError(f"`panels` is {panels}, but the breaks need at least {len(counts)}.")
    counts += (np.diff(anchors) / survey.duration * (panels - len(counts))).astype(int)
    while counts.sum() < panels:
        counts[np.argmax(np.diff(anchors) / counts)] += 1
    return _subdivide(anchors, counts).astype(real_dtype())


def resolve(edges: np.ndarray, scans: list[Scan], degree: int, budget: float) -> np.ndarray:
    """Halve panels until they resolve every function, then join up what need not have been cut."""

    def resolved(starts: np.ndarray, ends: np.ndarray) -> np.ndarray:
        fine = np.ones(len(starts), bool)
        for scan in scans:
            if fine.any():
                fine[fine] = scan.resolved(starts[fine], ends[fine], degree, budget)
        return fine

    starts, ends, cuts = edges[:-1], edges[1:], edges[:0]
    for _ in range(250):
        rough = ~resolved(starts, ends) & (ends - starts > 64 * epsilon() * ends)
        rough &= ends > 1e10 * np.finfo(real_dtype()).tiny
        if not rough.any():
            break
        middles = (starts[rough] + ends[rough]) / 2
        starts, ends = np.append(starts[rough], middles), np.append(middles, ends[rough])
        cuts = np.append(cuts, middles)
        if (nodes := (len(edges) + len(cuts)) * (degree + 1)) > MAX_NODES:
            raise SolveError(too_many_nodes(nodes))

    # Halving leaves a cascade on either side of a jump. Each round drops every other cut it can.
    edges, doubtful = np.union1d(edges, cuts), np.unique(cuts)
    while len(doubtful):
        index = np.searchsorted(edges, doubtful)
        neighbours = np.diff(index, prepend=-2) == 1
        place = np.arange(len(index))
        chosen = (place - np.maximum.accumulate(np.where(neighbours, 0, place))) % 2 == 0
        index = index[chosen]
        edges = np.delete(edges, index[resolved(edges[index - 1], edges[index + 1])])
        doubtful = doubtful[~chosen]
    return edges


def find_features(edges: np.ndarray, survey: Survey) -> np.ndarray:
    """The edges at undeclared jumps and kinks. They stay put if the duration changes."""
    lengths, inner = np.diff(edges), edges[1:-1]
    sharp = np.maximum(lengths[1:], lengths[:-1]) > SHARP * np.minimum(lengths[1:], lengths[:-1])
    for scan in survey.scans if len(inner) else ():
        sharp |= scan.jumps(inner)
    return np.setdiff1d(inner[sharp], anchors_of(survey))


def group_panels(edges: np.ndarray) -> np.ndarray:
    """A group for each panel, the longest first."""
    lengths = np.diff(edges).astype(float)
    bins = np.floor(np.log(lengths.max() / lengths) / np.log(GROUP_RATIO) + 1e-6)
    return np.unique(bins, return_inverse=True)[1]


def make_grid(
    edges: np.ndarray, survey: Survey, pinned: np.ndarray, degree: int, grouped: bool, probes: int
) -> Grid:
    inner = np.sort(np.clip(np.concatenate([survey.breaks, pinned]), 0, edges[-1]))
    anchors = np.concatenate([edges[:1], inner, edges[-1:]]).astype(real_dtype())
    segment = np.searchsorted(anchors, edges[:-1], side="right") - 1
    fraction = (edges[:-1] - anchors[segment]) / np.diff(anchors)[segment]
    group = group_panels(edges) if grouped else np.zeros(len(segment))
    indices: Any = (x.astype(np.int32) for x in (segment, group))
    segment, group = indices
    arrays: Any = (x.astype(real_dtype()) for x in (fraction, pinned, survey.breaks))
    fraction, pinned, breaks = arrays
    return Grid(segment, fraction, group, pinned, breaks, degree, int(group.max()) + 1, probes)  # pyright: ignore


def pad(grid: Grid, panels: int) -> Grid:
    """With empty panels at the end, so that one compiled program serves grids of many sizes."""
    last = len(grid.breaks) + len(grid.pinned) + 1
    arrays: Any = (
        np.pad(x, (0, panels - grid.panels), constant_values=filler)
        for x, filler in ((grid.segment, last), (grid.fraction, 0), (grid.group, -1))
    )
    return Grid(*arrays, grid.pinned, grid.breaks, grid.degree, grid.groups, grid.probes)  # pyright: ignore


def probe_count(edges: np.ndarray, survey: Survey, degree: int) -> int:
    """Probes on each panel, by which a solve notices a feature that has moved since planning."""
    lengths = np.diff(edges)
    spacing = survey.duration / (2048 if lengths.max() < 8 * lengths.min() else 16384)
    size = max((int(np.prod(scan.sampler.shape)) for scan in survey.scans), default=1)
    affordable = min(1 << 16, (1 << 20) // size) // len(lengths)
    return int(max(min(lengths.max() / spacing, affordable), degree // 2 + 1))
