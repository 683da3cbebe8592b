"""`Eigen` in the lowest eigenvectors of H, for a confined system that occupies few of them."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, ClassVar, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import scipy.linalg as la
import scipy.sparse as sp
from jaxtyping import Array, Inexact
from scipy.sparse.linalg import eigsh

from ..operators import Banded, MatrixBasis, Operator
from ..operators.host import densely, is_real, on_host, parts
from ..problem import Equation
from ..resolvents import Workspace
from ..support.arrays import complex_dtype, epsilon, real_dtype
from .base import Loaded, Nodal, Scheme, State
from .eigen import Eigen, ModalScheme, is_flat, ritz_vectors
from .survey import Survey

MIN_SIZE = 129
MAX_MODES = 384
MAX_DENSE = 1536


class Subspace(Eigen):
    """Each solve measures what leaks out."""

    _span: Inexact[Array, "n modes"] | None = eqx.field(default=None, repr=False, kw_only=True)

    complete: ClassVar[bool] = False
    takes_mass: ClassVar[bool] = False

    def fitted(self, equation: Equation, survey: Survey, tol: float, value: Any) -> Self | None:
        hamiltonian, spectrum, fast = (
            equation.hamiltonian,
            survey.spectrum,
            super().fast_part(equation),
        )
        chain = isinstance(hamiltonian, Banded) and hamiltonian.reach <= 8
        promising = (
            survey.measured
            and MIN_SIZE <= equation.size <= (1 << 15 if chain else MAX_DENSE)
            and not (fast and not fast[1])
            and survey.mean - spectrum.low + 4 * survey.deviation < spectrum.half.real / 2
            and survey.potential.radius(survey.mean_potential) * survey.duration < 50
            and (spectrum.top + survey.potential.top) * survey.duration < 3
            # Leaks are measured by products with H, which must be exact enough.
            and 10 * epsilon() * spectrum.radius() * survey.duration < tol
            and np.any(value)
        )
        if not promising:
            return None
        most = min(MAX_MODES, equation.size // 2)
        vectors = _low_modes(hamiltonian, min(most, 96), spectrum.low)
        states = value.T / np.linalg.norm(value / survey.scale) / survey.scale
        amplitudes = vectors.conj().T @ states
        outside = np.linalg.norm(states - vectors @ amplitudes) ** 2
        tails = np.sqrt(np.cumsum((abs(amplitudes[::-1]) ** 2).sum(1))[::-1] + outside)
        if (needed := int(np.sum(tails > tol / 100))) > 0.8 * len(tails):
            return None
        modes = min(most, 16 * ((2 * needed + 40) // 16))
        if modes > vectors.shape[1]:
            vectors = _low_modes(hamiltonian, modes, spectrum.low)
        span: Any = np.ascontiguousarray(vectors[:, :modes])
        return replace(self, _span=span, _real=np.isrealobj(span), _hermitian=is_flat(spectrum))

    def enlarged(self, equation: Equation, survey: Survey) -> Self | None:
        modes = min(MAX_MODES, equation.size // 2, 3 * self.modes(equation) // 2)
        if modes == self.modes(equation):
            return None
        return replace(self, _span=_low_modes(equation.hamiltonian, modes, survey.spectrum.low))

    def adjoint(self) -> Self:
        return replace(self, _span=jnp.conj(self._span))  # pyright: ignore

    def modes(self, equation: Equation) -> int:
        return self._span.shape[-1]  # pyright: ignore

    def fast_part(self, equation: Equation) -> None:
        return None

    def prepare(
        self, equation: Equation, survey: Survey, degree: int, workspace: Workspace
    ) -> Scheme:
        right = ritz_vectors(self._span, equation.hamiltonian, self._real)  # pyright: ignore
        basis = MatrixBasis(right.conj().T, right)
        return TruncatedScheme(**self.dense_fields(equation, survey, degree, basis, basis))


class TruncatedScheme(ModalScheme):
    def dropped(
        self, panel: Loaded, start: State, states: Nodal, force: Callable[[], Nodal]
    ) -> Nodal | None:
        whole = force()
        leaked = whole - self.basis.synthesise(self.basis.analyse(whole))
        neglected = super().dropped(panel, start, states, force)
        if neglected is None:
            return leaked
        return jnp.concatenate([leaked, self.basis.synthesise(neglected)])


def _low_modes(operator: Operator, count: int, floor: float) -> np.ndarray:
    """The lowest eigenvectors of the Hermitian part, whose spectrum lies above `floor`."""
    matrix: Any = parts(on_host(operator))[0]
    matrix, real = matrix if sp.issparse(matrix) else densely(matrix), is_real(operator)
    matrix = np.real(matrix).astype(float) if real else matrix.astype(complex)
    if isinstance(operator, Banded) and operator.reach == 1 and real and not operator.periodic:
        bands = matrix.diagonal(), matrix.diagonal(1)
        vectors = la.eigh_tridiagonal(*bands, select="i", select_range=(0, count - 1))[1]
    elif operator.size <= MAX_DENSE:
        vectors = la.eigh(densely(matrix), subset_by_index=(0, count - 1))[1]
    else:
        below = floor - 1e-9 * abs(matrix).max()
        values, vectors = eigsh(matrix.tocsc(), count, sigma=below, v0=np.ones(operator.size))
        vectors = vectors[:, np.argsort(values)]
    return np.linalg.qr(vectors)[0].astype(real_dtype() if real else complex_dtype())
