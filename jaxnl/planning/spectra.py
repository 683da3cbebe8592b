"""Operators on the host: where their spectra lie, and their lowest eigenvectors."""

import functools
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np
import scipy.linalg as la
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, aslinearoperator, eigsh

from ..arrays import complex_dtype, epsilon, noise, own_settings, transposed
from ..operators import Banded, Dense, Diagonal, Fourier, KroneckerSum, Operator, Sum

# Up to this size, dense linear algebra on the host takes no noticeable time.
EXACT = 256
MAX_DENSE_EIGENPAIRS = 1536


class Box(NamedTuple):
    """A rectangle that holds ⟨x, Ax⟩ for all unit x, and so the spectrum."""

    low: Any
    high: Any
    bottom: Any = 0.0
    top: Any = 0.0

    def plus(self, other: "Box") -> "Box":
        return Box(*(a + b for a, b in zip(self, other, strict=True)))

    def times(self, factor: np.ndarray) -> "Box":
        corners = [factor * complex(x, y) for x in self[:2] for y in self[2:]]
        return around(np.array(corners), 0)

    def radius(self, centre: float = 0.0) -> Any:
        real = np.maximum(self.high - centre, centre - self.low)
        return np.hypot(real, np.maximum(self.top, -self.bottom))


def around(values: np.ndarray, axis: int | None = None) -> Box:
    parts = np.real(values), np.imag(values)
    return Box(*(extreme(part, axis) for part in parts for extreme in (np.min, np.max)))


@eqx.filter_jit
@own_settings
def _products(operator: Operator, x: Any) -> Any:
    return operator.apply(x), transposed(operator.apply, x)(x.conj()).conj()


def on_host(operator: Operator) -> Any:
    """A NumPy array if small or dense, else a SciPy sparse matrix or, failing that, operator."""
    n = operator.size
    if isinstance(operator, Dense):
        return np.asarray(operator.values)
    if isinstance(operator, Sum):
        parts = [on_host(term) for term in operator.terms]
        if any(isinstance(part, LinearOperator) for part in parts):
            parts = [aslinearoperator(part) for part in parts]
        return sum(parts[1:], parts[0])
    if isinstance(operator, KroneckerSum) and operator.stored and n > EXACT:
        # From the factors, since its own entries include the zeros of every dense one.
        factors = [sp.csr_array(on_host(factor)) for factor in reversed(operator.factors)]
        return sp.csr_array(functools.reduce(sp.kronsum, factors))
    if (entries := operator.entries()) is not None:
        values, *index = map(np.asarray, entries)
        matrix = sp.csr_array((values, tuple(index)), shape=(n, n))
        matrix.eliminate_zeros()
        return matrix.toarray() if n <= EXACT else matrix

    def product(which: int) -> Any:
        return lambda x: np.asarray(_products(operator, x.T.astype(complex_dtype()))[which]).T

    if n <= EXACT:
        return product(0)(np.eye(n))
    vector = [lambda x, which=which: product(which)(x.ravel()) for which in (0, 1)]
    return LinearOperator((n, n), *vector, matmat=product(0), dtype=complex)  # pyright: ignore


def densely(matrix: Any) -> Any:
    return matrix.toarray() if sp.issparse(matrix) else matrix @ np.eye(matrix.shape[0])


def parts(matrix: Any) -> tuple[Any, Any]:
    """The Hermitian S and A in S + iA."""
    adjoint = matrix.H if isinstance(matrix, LinearOperator) else matrix.conj().T
    return (matrix + adjoint) * 0.5, (matrix - adjoint) * -0.5j


def box_of(operator: Operator) -> Box:
    if isinstance(operator, Diagonal | Fourier):
        return around(
            np.asarray(operator.values if isinstance(operator, Diagonal) else operator.symbol)
        )
    if isinstance(operator, KroneckerSum | Sum):
        boxes = map(box_of, operator.terms if isinstance(operator, Sum) else operator.factors)
        return Box(*np.sum(list(boxes), axis=0))
    return box_of_matrix(on_host(operator))


def box_of_matrix(matrix: Any) -> Box:
    hermitian, skew = parts(matrix)
    box = Box(*_range(hermitian), *_range(skew))
    only_rounding = max(box.top, -box.bottom) <= 8 * epsilon() * box.radius()
    return Box(box.low, box.high) if only_rounding else box


def _range(hermitian: Any) -> tuple[float, float]:
    if isinstance(hermitian, np.ndarray) and len(hermitian) <= EXACT:
        values: Any = np.linalg.eigvalsh(hermitian)
    elif sp.issparse(hermitian):  # Gershgorin's discs
        diagonal = hermitian.diagonal().real
        radii = abs(hermitian).sum(1) - abs(diagonal)
        values = np.concatenate([diagonal - radii, diagonal + radii])
    else:  # the Ritz values of a short Lanczos run, which find the ends first
        basis = [np.asarray(noise(hermitian.shape[0])) / hermitian.shape[0] ** 0.5]
        diagonal, side = [], []
        for _ in range(20):
            w = hermitian @ basis[-1]
            diagonal.append(np.vdot(basis[-1], w).real)
            for vector in basis:
                w = w - np.vdot(vector, w) * vector
            side.append(np.linalg.norm(w))
            if side[-1] <= 1e-6 * max(np.abs(diagonal + side)):
                break
            basis.append(w / side[-1])
        values = la.eigvalsh_tridiagonal(np.array(diagonal), np.array(side[:-1]))
    return float(values.min()), float(values.max())


def is_real(operator: Operator) -> bool:
    """Whether the Hermitian part is real, so that its eigenvectors are."""
    if isinstance(operator, KroneckerSum):
        return all(map(is_real, operator.factors))
    if isinstance(operator, Diagonal):
        return True
    hermitian = parts(on_host(operator))[0]
    image = hermitian @ np.real(np.asarray(noise(operator.size)))
    return bool(np.linalg.norm(image.imag) <= 8 * epsilon() * np.linalg.norm(image))


def has_low_modes(operator: Operator) -> bool:
    """Whether `low_modes` is affordable."""
    chain = isinstance(operator, Banded) and operator.reach <= 8
    return operator.size <= (1 << 15 if chain else MAX_DENSE_EIGENPAIRS)


def low_modes(operator: Operator, count: int, real: bool, floor: float) -> np.ndarray:
    """The lowest eigenvectors of the Hermitian part, whose spectrum lies above `floor`."""
    matrix: Any = parts(on_host(operator))[0]
    matrix = matrix if sp.issparse(matrix) else densely(matrix)
    matrix = np.real(matrix).astype(float) if real else matrix.astype(complex)
    if isinstance(operator, Banded) and operator.reach == 1 and real and not operator.periodic:
        bands = matrix.diagonal(), matrix.diagonal(1)
        vectors = la.eigh_tridiagonal(*bands, select="i", select_range=(0, count - 1))[1]
    elif operator.size <= MAX_DENSE_EIGENPAIRS:
        vectors = la.eigh(densely(matrix), subset_by_index=(0, count - 1))[1]
    else:
        below = floor - 1e-9 * abs(matrix).max()
        values, vectors = eigsh(matrix.tocsc(), count, sigma=below, v0=np.ones(operator.size))
        vectors = vectors[:, np.argsort(values)]
    return np.linalg.qr(vectors)[0]


def eigenvalues(hamiltonian: Operator, mass: Operator | None) -> Any:
    """All eigenvalues of M⁻¹H, or None if they do not come cheaply."""
    if mass is None and isinstance(hamiltonian, Diagonal | Fourier):
        values = hamiltonian.values if isinstance(hamiltonian, Diagonal) else hamiltonian.symbol
        return np.asarray(values, complex).ravel()
    if hamiltonian.size > 4 * EXACT:
        return None
    matrix = densely(on_host(hamiltonian)).astype(complex)
    if mass is not None:
        return la.eigvals(matrix, densely(on_host(mass)))
    return la.eigvalsh(matrix) + 0j if la.ishermitian(matrix) else la.eigvals(matrix)
