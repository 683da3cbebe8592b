"""What each calculus asks of the panels, and what one sweep of it costs.

Costs are rough seconds on two CPU cores. Only their order matters.
"""

import functools
import math
from typing import Any, NamedTuple

import jax
import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import reverse_cuthill_mckee
from scipy.special import jv

from ..arrays import complex_dtype, epsilon
from ..calculus import Calculus, Contour, Eigen, EllipseContour, Rational
from ..calculus.ellipse import WINDOW
from ..operators import (
    Banded,
    Dense,
    Diagonal,
    Fourier,
    KroneckerSum,
    MatrixFree,
    Operator,
    Sparse,
    Sum,
)
from ..resolvents import band_width, factor_kind
from .panels import Density, anchors_of
from .spectra import Box, box_of, on_host, parts
from .survey import Survey

NANO = 1e-9
MIN_ACCELERATED = 129


class Demand(NamedTuple):
    calculus: Calculus
    modes: int
    shift: float
    frequency: float  # of the solution in the calculus's frame, without the potential
    strength: np.ndarray  # over time: the norm of what is iterated on
    felt: np.ndarray  # the part of that which the solution feels
    least: Density  # whatever the accuracy
    product: float  # seconds for each unknown in a sweep
    setup: float  # seconds for each solve
    storage: float  # bytes; for each node of a panel if there are resolvents
    # For `Shooting` alone: whether a diagonal potential is inverted point by point, and whether
    # panels are swept node by node.
    inverts: bool = False
    sequential: bool = False

    def iteration_limit(self, degree: int) -> float:
        """The largest ‖potential‖·τ. A plain iteration first grows by its exponential."""
        if self.inverts:
            return (0.75 if self.sequential else 1.2) * degree
        return min(0.4 * degree, 6.0 if epsilon() < 1e-10 else 2.5)

    def sweeps(self, degree: int, length: float, error: float) -> int:
        """About how many bring a panel of this length to this error."""
        turned = 0.7 * float(self.strength.mean()) * length
        if self.sequential:
            rate = min(max(turned / degree * (0.3 if self.inverts else 0.9), 1e-3), 0.7)
            return math.ceil(math.log(error) / math.log(rate))
        # The error after k of them is about θᵏ/k!.
        turned, count, term = turned / (15 if self.inverts else 1), 1, 1.0
        while (term := term * turned / count) > error and count < 80:
            count += 1
        return count + 2 * isinstance(self.calculus, Rational)


@functools.cache
def resolvable_phase(degree: int, error: float) -> float:
    """The largest ωτ for which a panel interpolates exp(iωt) to about this error."""
    halves = degree * np.geomspace(1e-8, 1, 1024)
    return 2 * float(np.interp(error, 2 * jv(degree, halves), halves))


def demand(calculus: Calculus, survey: Survey, modes: int | None = None) -> Demand:
    """With `modes`, for `Eigen` in a subspace of that size."""
    if isinstance(calculus, Eigen):
        return _eigen(calculus, survey, modes)
    problem, n, potential = survey.problem, survey.size, survey.potential
    spectrum, offset = survey.spectrum, survey.mean_potential
    centre = (spectrum.low + spectrum.high) / 2 if survey.small else survey.mean
    width = (spectrum.high - spectrum.low) / 2
    frequency = width if survey.small else min(float(spectrum.radius(centre)), 8 * survey.deviation)
    frequency = max(frequency, abs(centre)) if survey.source else frequency
    felt = potential.radius(offset)
    product = _terms_cost(survey) + product_cost(problem.hamiltonian)
    if not isinstance(calculus, Rational | Contour):
        strength = potential.plus(spectrum).radius(centre + offset)
        decay = max(spectrum.top, -spectrum.bottom) if survey.small else 0
        least = Density.even(survey.duration, 0)
        return Demand(
            calculus, n, centre + offset, frequency + decay, strength, felt, least, product, 0, 0
        )

    solve, factorise, storage = _resolvent_cost(survey)
    least = Density.even(survey.duration, max(spectrum.top, 0) / 4)
    if isinstance(calculus, Rational):
        product += solve + (0 if problem.mass is None else 2 * product_cost(problem.mass))
        least = least.at_least(_graded(survey))
    else:
        shifts = calculus.nodes if isinstance(calculus, EllipseContour) else calculus.nodes or 2049  # pyright: ignore
        product, factorise = product + shifts * solve, factorise * shifts / 16
        storage *= shifts / 16
        reach = max(frequency + felt.max(), 2 * max(spectrum.top, -spectrum.bottom))
        least = Density.even(survey.duration, reach / WINDOW)
    strength = potential.radius()
    return Demand(
        calculus, n, centre + offset, frequency, strength, felt, least, product, factorise, storage
    )


def _eigen(calculus: Eigen, survey: Survey, modes: int | None) -> Demand:
    n, spectrum, shift = survey.size, survey.spectrum, survey.mean_potential
    iterated, setup, storage = survey.potential, 0.0, 0.0
    if survey.fast and not modes:
        main, rest = survey.fast
        spectrum = box_of(main)
        for operator in rest:
            iterated = iterated.plus(box_of(operator))
            middle = sum(box_of(operator)[:2]) / 2
            own = np.vdot(survey.state, on_host(operator) @ survey.state).real
            shift += middle if survey.small else own
        exact = isinstance(main, Diagonal | Fourier)
        product = _terms_cost(survey) + sum(map(product_cost, rest)) + _basis_cost(main)
    else:
        exact, size = False, modes or n
        functions = sum(operator is None for operator in survey.operators)
        per_product = NANO * (0.2 if survey.real else 0.45)
        product = per_product * (size * (len(survey.terms) - functions) + 2 * n * bool(functions))
        product += NANO * 0.45 * size * (spectrum.top > spectrum.bottom)
        setup = NANO * (0.5 * size**3 + 0.3 * n * size**2 * (2 + len(survey.terms)))
        storage = (6 + len(survey.terms)) * n * size * complex_dtype().itemsize
    if not exact:  # the skew part's diagonal joins the rates, and the rest is iterated on
        spread = (spectrum.top - spectrum.bottom) * (1 - _skew_is_diagonal(survey))
        iterated = iterated.plus(Box(0, 0, -spread / 2, spread / 2))
    strength = iterated.radius(shift)

    if survey.small and (not survey.fast or not survey.fast[1]):
        frequency = survey.transitions(stored=False)
    else:
        frequency = min(spectrum.high - spectrum.low, 8 * survey.deviation + strength.max())
    if survey.source:  # it does not turn with the modes
        frequency = max(frequency, float(spectrum.radius()) if survey.small else abs(survey.mean))
    elif not strength.any():
        frequency = 0.0
    # Each mode's frame decays with it, so anything that feeds the mode grows there.
    decay = max(spectrum.top, -spectrum.bottom)
    least = Density.even(survey.duration, decay / (8 if frequency or strength.any() else 30))
    return Demand(
        calculus, modes or n, shift, frequency, strength, strength, least, product, setup, storage
    )


def accelerated(plain: Demand, survey: Survey) -> Demand | None:
    """A variant of `Eigen`'s demand with a faster iteration on each panel, if one applies."""
    n, (main, rest) = survey.size, survey.fast or (survey.problem.hamiltonian, ())
    matrices = any(len(scan.sampler.shape) == 2 for scan in survey.terms)
    if n < MIN_ACCELERATED or survey.problem.mass is not None or matrices:
        return None
    terms = (*survey.operators, *rest)
    inverts = all(isinstance(each, Diagonal | None) for each in terms)
    inverts &= not isinstance(main, Diagonal)
    # A dense product and an accelerator both do better with all nodes at once.
    sequential = bool(survey.fast) and jax.default_backend() == "cpu"
    sequential &= not any(isinstance(each, Dense | MatrixFree) for each in terms)
    if sequential and isinstance(main, KroneckerSum):  # its skew part would be iterated on
        inverts &= not np.any(box_of(main)[2:])
    unfelt = inverts and plain.strength.mean() >= 24 * survey.deviation
    if unfelt:
        plain = plain._replace(frequency=plain.frequency / 4, felt=plain.felt / 4)
    if sequential:
        return plain._replace(inverts=inverts, sequential=True)
    if not unfelt or epsilon() > 1e-10:
        return None
    transforms = _basis_cost(main) if survey.fast else NANO * 0.6 * n
    product = 2 * transforms + _terms_cost(survey) + 30 * NANO
    least = plain.least if survey.fast else Density.even(survey.duration, 0)
    return plain._replace(product=product, least=least, inverts=True)


def _skew_is_diagonal(survey: Survey) -> bool:
    """Whether a small H is normal, as far as its eigenbasis shows."""
    if not survey.small:
        return False
    hermitian, skew = parts(survey.matrix(survey.problem.hamiltonian))
    basis = np.linalg.eigh(hermitian)[1]
    skew = abs(basis.conj().T @ skew @ basis)
    return bool(np.triu(skew, 1).max() <= 1e-9 * skew.max())


def _graded(survey: Survey) -> Density:
    """Short panels after each break, until fast decay has run its course.

    Collocation keeps what it does not resolve, however fast that ought to decay.
    """
    decay, duration = survey.occupied_decay, survey.duration
    density = Density.even(duration, decay / 3 if decay * duration <= 60 else 0)
    if decay * duration > 60:
        delays = np.geomspace(20 / decay, duration, 4 + int(4 * np.log(decay * duration)))
        starts = anchors_of(survey)[:-1].astype(float)
        knots = np.unique(np.minimum(starts[:, None] + np.append(0, delays), duration))
        since = knots[:-1] - starts[np.searchsorted(starts, knots[:-1], side="right") - 1]
        density = Density(knots, 1 / np.maximum(3 / decay, since / 7))
    return density


def product_cost(operator: Operator) -> float:
    if isinstance(operator, Sum | KroneckerSum):
        members = operator.terms if isinstance(operator, Sum) else operator.factors
        return sum(product_cost(member) + 2 * NANO for member in members)
    if isinstance(operator, Dense):
        return NANO * operator.size * (0.45 if np.iscomplexobj(operator.values) else 0.2)
    if isinstance(operator, Banded):
        return NANO * len(operator.offsets)
    if isinstance(operator, Sparse):
        return NANO * (
            8 + operator.values.size / operator.size * (2 if operator.rows is None else 8)
        )
    return NANO * (1 if isinstance(operator, Diagonal) else 22)


def _basis_cost(operator: Operator) -> float:
    if isinstance(operator, KroneckerSum):
        return sum(_basis_cost(factor) + 6 * NANO for factor in operator.factors)
    if isinstance(operator, Diagonal | Fourier):
        return NANO * 22 * isinstance(operator, Fourier)
    return NANO * 0.4 * operator.size


def _terms_cost(survey: Survey) -> float:
    return sum(
        product_cost(operator) if operator else NANO * np.prod(scan.sampler.shape) / survey.size
        for scan, operator in zip(survey.terms, survey.operators, strict=True)
    )  # pyright: ignore


def _resolvent_cost(survey: Survey) -> tuple[float, float, float]:
    """For one shift: seconds to solve for one unknown, seconds to factorise, and bytes."""
    hamiltonian, mass, n = survey.problem.hamiltonian, survey.problem.mass, survey.size
    kind, item = factor_kind(hamiltonian, mass), complex_dtype().itemsize
    if kind == "dense":
        return NANO * (1.5 * n + 1000 / n), NANO * 0.2 * n**3, 2 * item * n**2
    if kind != "sparse":
        width = band_width(hamiltonian, mass)
        return (
            NANO * (10 + 8 * width),
            NANO * n * (10 + 10 * width**2),
            2 * item * n * (2 * width + 1),
        )
    # Nested dissection fills in the square of a separator, which is about the ordered bandwidth.
    matrix: Any = abs(sp.csr_array(on_host(hamiltonian)))
    matrix = sp.csr_array(matrix + matrix.T)
    position = np.argsort(reverse_cuthill_mckee(matrix, symmetric_mode=True))
    rows, columns = matrix.nonzero()
    width = float(np.quantile(abs(position[rows] - position[columns]), 0.9)) if len(rows) else 1
    fill = min(2 * width, n / 2, 60 * width**2 / n) + 20
    return (
        NANO * (2.5 * fill + 2e5 / n),
        NANO * (0.5 * n * fill**2 + 2000 * n),
        1.5 * item * n * fill,
    )
