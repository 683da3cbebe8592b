"""What can be learnt about a problem without solving it."""

import functools
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, aslinearoperator, cg

from ..arrays import noise, real_dtype
from ..operators import Diagonal, Operator, split_fast
from ..problem import Drive, Problem, breaks_of
from ..sampling import samplers
from .signals import BINS, Scan
from .spectra import EXACT, Box, box_of, box_of_matrix, densely, is_real, on_host, parts

# Up to this size, plans resolve every state and not only those that Ψ₀ leads to.
SMALL = 32


class Survey:
    """Energies here are those of M⁻¹H and M⁻¹v. Arrays over time have `BINS` entries."""

    def __init__(self, problem: Problem):
        self.problem, self.size = problem, problem.size
        self.duration = float(problem.duration)
        self.breaks = np.asarray(breaks_of(problem), real_dtype())
        self.weights, self.times = map(
            np.asarray, (problem.condition.weights, problem.condition.times)
        )
        self._unweigh, lightest = _inverse_root(problem.mass)
        self.operators = [t.operator if isinstance(t, Drive) else None for t in problem.potential]

        terms, source = samplers(problem)
        self.terms = [
            Scan(sampler, self.duration, operator and self._box(operator))
            for sampler, operator in zip(terms, self.operators, strict=True)
        ]
        for scan, operator in zip(self.terms, self.operators, strict=True):
            if operator is None:
                scan.scale, scan.box = 1 / lightest, Box(*(side / lightest for side in scan.box))
        self.potential = functools.reduce(
            Box.plus, (scan.box for scan in self.terms), Box(*np.zeros((4, BINS)))
        )
        self.source = source and Scan(source, self.duration)
        self.state = self._typical_state(lightest)
        self.spectrum = self._box(problem.hamiltonian)

        image = on_host(problem.hamiltonian) @ self.state
        self.mean = float(np.vdot(self.state, image).real)
        self.deviation = self._rate(image - self.mean * self._weigh(self.state))

    def _weigh(self, state: np.ndarray) -> np.ndarray:
        return state if self.problem.mass is None else on_host(self.problem.mass) @ state

    def _rate(self, force: np.ndarray) -> float:
        """The M-norm of M⁻¹·force. Lumping will not do: it makes a smooth state look rough."""
        if self.problem.mass is None or not force.any():
            return _length(force)
        scale, root = _length(force), aslinearoperator(self._unweigh)
        moved = cg(
            on_host(self.problem.mass), force / scale, rtol=1e-3, maxiter=200, M=root @ root
        )[0]
        return scale * float(abs(np.vdot(force / scale, moved))) ** 0.5

    @property
    def scans(self) -> list[Scan]:
        return self.terms + ([self.source] if self.source else [])

    @property
    def small(self) -> bool:
        return self.size <= SMALL

    def matrix(self, operator: Operator) -> Any:
        """On the host, in coordinates where the mass is the identity, or nearly."""
        matrix, root = on_host(operator), self._unweigh
        if root is None:
            return matrix
        if isinstance(matrix, LinearOperator):
            return aslinearoperator(root) @ matrix @ aslinearoperator(root)
        return root @ matrix @ root

    def _box(self, operator: Operator) -> Box:
        return box_of(operator) if self._unweigh is None else box_of_matrix(self.matrix(operator))

    def _typical_state(self, lightest: float) -> np.ndarray:
        """A state like the solution, of M-norm 1. Also scales the source by the solution."""
        state = np.asarray(self.problem.condition.value, complex)
        if self.source:
            push = self.duration / lightest
            strongest = self.source.times[[np.argmax(abs(self.source.raw))]]
            direction = self.source.sampler(strongest)[0].astype(complex)
            reach = push * abs(self.source.raw).mean()
            self.source.scale = 1 / lightest / (_length(state) + reach or 1)
            state = state + reach * direction / (_length(direction) or 1)
        state = state / _length(state) if state.any() else np.ones(self.size)
        return state / abs(np.vdot(state, self._weigh(state))) ** 0.5

    @functools.cached_property
    def mean_potential(self) -> float:
        """The average over time of ⟨v⟩ or, where every state counts, of the middle of its range."""
        if self.small:
            return float((self.potential.low + self.potential.high).mean() / 2)
        total = 0.0
        for scan, operator in zip(self.terms, self.operators, strict=True):
            if operator is not None:
                total += scan.raw.mean() * np.vdot(self.state, on_host(operator) @ self.state)
            else:
                value = scan.sampler(scan.times[:: len(scan.times) // 8]).mean(0)
                total += np.vdot(
                    self.state, value * self.state if value.ndim == 1 else value @ self.state
                )
        return float(np.real(total))

    @functools.cached_property
    def bandwidth(self) -> float:
        return max((scan.bandwidth for scan in self.scans), default=0.0)

    @functools.cached_property
    def fast(self) -> tuple[Operator, tuple[Operator, ...]] | None:
        """The part of H that is diagonalised with no n × n matrix, and the rest."""
        return split_fast(self.problem.hamiltonian) if self.problem.mass is None else None

    @functools.cached_property
    def real(self) -> bool:
        """Whether the eigenvectors that `Eigen` would compute are real."""
        operators = (self.fast[0] if self.fast else self.problem.hamiltonian, self.problem.mass)
        return all(is_real(each) for each in operators if each is not None)

    @property
    def gain(self) -> float:
        """A bound on the logarithm of the growth of any state."""
        return float(np.maximum(self.spectrum.top + self.potential.top, 0).mean() * self.duration)

    @property
    def loop_gain(self) -> float:
        """Σ|α_k| ‖U(t_k)‖, with uniform decay counted and any gain taken to be mild."""
        rate = min((self.spectrum.top + self.potential.top).mean(), 1 / self.duration)
        return float(abs(self.weights) @ np.exp(rate * self.times))

    @functools.cached_property
    def occupied_decay(self) -> float:
        if self.small:
            return max(0.0, -self.spectrum.bottom)
        skew = parts(on_host(self.problem.hamiltonian))[1]
        matters = self._rate(skew @ self.state) * self.duration > 10
        return max(0.0, -self.spectrum.bottom) if matters else 0.0

    def transitions(self, stored: bool) -> float:
        """For a small problem, the largest gap between two energies that something couples.

        With `stored`, an entry counts even if it is zero, since a derivative may change it.
        """
        hamiltonian, spread = self.problem.hamiltonian, self.spectrum.high - self.spectrum.low
        diagonal = isinstance(hamiltonian, Diagonal) and self.problem.mass is None
        if stored and not diagonal:
            return spread
        matrix = self.matrix(hamiltonian)
        hermitian, skew = parts(matrix)
        energies, basis = np.linalg.eigh(hermitian)
        if diagonal:
            energies, basis = matrix.diagonal().real, np.eye(self.size)
        couplings = [skew]
        for scan, operator in zip(self.terms, self.operators, strict=True):
            if operator is None:
                shape = scan.sampler.shape
                couplings.append(np.diag(noise(*shape).real) if len(shape) == 1 else noise(*shape))
            elif stored:
                couplings.append(_pattern(operator))
            else:
                couplings.append(self.matrix(operator))
        gaps = abs(energies[:, None] - energies)
        sizes = [abs(basis.conj().T @ np.asarray(each) @ basis) for each in couplings]
        return float(max(np.max(gaps * (size > 1e-4 * size.max())) for size in sizes))


def _length(vector: np.ndarray) -> float:
    largest = abs(vector).max()
    return float(largest * np.linalg.norm(vector / largest)) if largest else 0.0


def _pattern(operator: Operator) -> np.ndarray:
    pattern = np.ones((operator.size, operator.size))
    if (entries := operator.entries()) is not None:
        rows, columns = np.asarray(entries.rows), np.asarray(entries.columns)
        # The corners of a band that is not periodic are stored, but are no entries.
        real = getattr(operator, "periodic", True) | (
            abs(rows - columns) <= getattr(operator, "reach", 0)
        )
        pattern = np.zeros_like(pattern)
        pattern[rows[real], columns[real]] = 1
    return pattern


def _inverse_root(mass: Operator | None) -> tuple[Any, float]:
    """M^(−1/2), lumped if large, and about the least eigenvalue of M."""
    if mass is None:
        return None, 1.0
    matrix, probe = on_host(mass), np.asarray(noise(mass.size))
    if mass.size <= EXACT:
        values, vectors = np.linalg.eigh(densely(matrix))
    else:
        free = isinstance(matrix, LinearOperator)
        diagonal: Any = matrix @ np.ones(mass.size) if free else matrix.diagonal()
        values = np.real(diagonal)
        vectors = None
    skew = np.linalg.norm(parts(matrix)[1] @ probe)
    if values.min() <= 0 or skew > 1e-5 * np.linalg.norm(matrix @ probe):
        raise ValueError(
            "`mass` must be Hermitian and positive definite. Remove constrained unknowns instead "
            "of zeroing their rows, and put absorption in `hamiltonian`."
        )
    if vectors is not None:
        return vectors / values**0.5 @ vectors.conj().T, float(values.min())
    if sp.issparse(matrix):  # to its row sums, which smooth states feel
        values = np.asarray(abs(matrix).sum(1))
    return sp.diags_array(values**-0.5), float(values.min())
