"""The lowest eigenvectors of H, for a confined system that occupies few of them."""

import numpy as np

from ..arrays import complex_dtype, epsilon, real_dtype
from .spectra import has_low_modes, is_real, low_modes
from .survey import Survey

MIN_SIZE = 129
MAX_MODES = 384


class Subspace:
    def __init__(self, survey: Survey):
        self.survey = survey
        self.most = min(MAX_MODES, survey.size // 2)
        self._vectors = np.zeros((survey.size, 0))

    def vectors(self, modes: int) -> np.ndarray:
        if modes > self._vectors.shape[1]:
            hamiltonian = self.survey.problem.hamiltonian
            count, real = min(self.most, max(96, 3 * modes // 2)), is_real(hamiltonian)
            self._vectors = low_modes(hamiltonian, count, real, self.survey.spectrum.low)
        dtype = complex_dtype() if np.iscomplexobj(self._vectors) else real_dtype()
        return np.ascontiguousarray(self._vectors[:, :modes], dtype)

    def first_guess(self, tol: float) -> int | None:
        """How many modes to try, or None if truncation is not promising."""
        survey = self.survey
        spectrum, problem = survey.spectrum, survey.problem
        occupied = survey.mean - spectrum.low + 4 * survey.deviation
        promising = (
            survey.size >= MIN_SIZE
            and problem.mass is None
            and not (survey.fast and not survey.fast[1])
            and has_low_modes(problem.hamiltonian)
            and occupied < (spectrum.high - spectrum.low) / 4
            and survey.potential.radius(survey.mean_potential).mean() * survey.duration < 50
            and survey.gain < 3
            # Leaks are measured by products with H, which must be exact enough.
            and 10 * epsilon() * spectrum.radius() * survey.duration < tol
        )
        if not promising:
            return None
        self.vectors(min(64, self.most))
        vectors = self._vectors
        amplitudes = vectors.conj().T @ survey.state
        outside = np.linalg.norm(survey.state - vectors @ amplitudes) ** 2
        tails = np.sqrt(np.cumsum(abs(amplitudes[::-1]) ** 2)[::-1] + outside)
        needed = int(np.sum(tails > tol / 100))
        if needed > 0.8 * len(tails):
            return None
        return min(self.most, 16 * ((2 * needed + 40) // 16))
