"""The functions of time, scanned finely on the host, and whether panels resolve them."""

from collections.abc import Callable

import numpy as np

from ..arrays import epsilon, noise, real_dtype
from ..grid import collocation, interpolation, probe_points, sample_times
from ..sampling import Sampler
from .spectra import Box, around

# Scalar functions are scanned at this many evenly spaced times. Larger values get fewer.
SCAN = 1 << 16
SCAN_ELEMENTS = 1 << 25
MIN_SCAN = 512
BINS = 512


class Scan:
    """One function of time, reduced to a scalar in units of energy."""

    def __init__(self, sampler: Sampler, duration: float, box: Box | None = None):
        """`box` is that of the operator which a scalar function multiplies."""
        self.sampler, self.duration = sampler, duration
        size = int(np.prod(sampler.shape))
        count = int(np.clip(SCAN_ELEMENTS >> (size - 1).bit_length(), MIN_SCAN, SCAN))
        self.times = (probe_points(count) * duration).astype(real_dtype())
        # A sum with random phases jumps wherever an entry does, and by about as much.
        self.mixture = np.asarray(noise(size)) if sampler.shape else np.ones(1)
        self.scale = 1.0 if box is None else float(box.radius())

        def summary(values: np.ndarray) -> np.ndarray:
            return np.stack([self._reduce(values), *_boxes(values, box)], axis=1)

        table = self._map(summary, self.times)
        self.raw = table[:, 0]
        # The mean, in each of BINS stretches of time, of the box round the term's values.
        self.box = Box(*np.real(table[:, 1:]).reshape(BINS, -1, 4).mean(1).T)

    def _reduce(self, values: np.ndarray) -> np.ndarray:
        return values.reshape(len(values), -1) @ self.mixture

    def _map(self, reduce: Callable[[np.ndarray], np.ndarray], times: np.ndarray) -> np.ndarray:
        parts = []
        for start in range(0, len(times), self.sampler.chunk):
            chunk = times[start : start + self.sampler.chunk]
            values = self.sampler(chunk)
            if not (finite := np.isfinite(values.reshape(len(chunk), -1)).all(1)).all():
                raise ValueError(
                    f"{self.sampler.name} must be finite, but is NaN or infinite at "
                    f"t = {chunk[~finite][0]:.6g}."
                )
            parts.append(reduce(values.astype(np.result_type(values, float))))
        return np.concatenate(parts)

    def __call__(self, times: np.ndarray) -> np.ndarray:
        return self.scale * self._map(self._reduce, times.ravel()).reshape(times.shape)

    @property
    def action(self) -> float:
        """The integral of the term's size over time."""
        return float(self.box.radius().mean() * self.duration)

    @property
    def bandwidth(self) -> float:
        """A typical frequency. The median ignores jumps and short pulses."""
        change, size = np.median(abs(np.diff(self.raw))), abs(self.raw).mean()
        return float(change * len(self.raw) / self.duration / size) if size else 0.0

    def resolved(
        self, starts: np.ndarray, ends: np.ndarray, degree: int, budget: float
    ) -> np.ndarray:
        """For each panel, whether the integral of the interpolant's error is within `budget`."""
        nodes, probes = collocation(degree).nodes, probe_points(degree)
        values = self(sample_times(starts, ends, np.concatenate([nodes, probes])))
        at_nodes, lengths = values[:, : len(nodes)], ends - starts
        misfit = abs(at_nodes @ interpolation(degree, probes).T - values[:, len(nodes) :]).mean(1)
        # The function is only as accurate as the time that it is given.
        swing = abs(np.diff(at_nodes)).sum(1)
        allowed = budget + 4 * epsilon() * (lengths * abs(at_nodes).max(1) + ends * swing)
        fine = misfit * lengths <= allowed

        # What passes its own probes must also match the scan, which may hold a pulse between them.
        margin = 8 * epsilon() * ends
        first, last = np.searchsorted(self.times, [starts + margin, ends - margin])
        counts = np.where(fine, np.maximum(last - first, 0), 0)
        panel = np.repeat(np.arange(len(starts)), counts)
        index = np.arange(len(panel)) + (first - np.cumsum(counts) + counts)[panel]
        x = 2 * (self.times[index] - starts[panel].astype(float)) / lengths[panel] - 1
        coefficients = collocation(degree).coefficients @ at_nodes.T
        current = previous = 0 * x
        for row in coefficients[:0:-1]:  # Clenshaw's recurrence
            current, previous = np.repeat(row, counts) + 2 * x * current - previous, current
        gap = (
            np.repeat(coefficients[0], counts)
            + x * current
            - previous
            - self.scale * self.raw[index]
        )
        total = np.bincount(panel, abs(gap), len(starts)) / np.maximum(counts, 1)
        return fine & (total * lengths <= 2 * allowed)

    def jumps(self, times: np.ndarray) -> np.ndarray:
        """Whether the function jumps at each of these times."""
        margin = 8 * epsilon() * times
        sides = self(times[:, None] + margin[:, None] * np.array([-3, -1, 1, 3], times.dtype))
        before, across, after = abs(np.diff(sides)).T
        return across > 10 * (before + after) + 1e3 * epsilon() * abs(sides).max(1)


def _boxes(values: np.ndarray, box: Box | None) -> Box:
    if box is not None:
        return box.times(values)
    if values.ndim == 2:
        return around(values, 1)
    ends = []
    for part in (values + values.conj().mT) / 2, (values - values.conj().mT) / 2j:
        diagonal = np.diagonal(part, axis1=1, axis2=2).real
        # Gershgorin's discs or, where that is less, twice what a random matrix would need.
        rest = abs(part) * (1 - np.eye(part.shape[1]))
        radii = np.minimum(rest.sum(2), 3 * np.sqrt((rest**2).sum(2)))
        ends += [(diagonal - radii).min(1), (diagonal + radii).max(1)]
    return Box(*ends)
