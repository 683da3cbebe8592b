"""The contour integrals by residues, in a basis where H is diagonal."""

from dataclasses import replace
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float, Inexact

from ..arrays import complex_dtype, frozen, matmul, norm, peak, real_dtype
from ..grid import collocation, integration_eigensystem
from ..guards import scale_derivative
from ..operators import (
    Basis,
    Dense,
    Diagonal,
    IdentityBasis,
    MatrixBasis,
    Operator,
    split_diagonal,
    split_fast,
)
from ..sampling import Sampled
from .base import Calculus, Nodal, Panel, Scheme, Setting, State, Term, apply_terms, terms_of

# Up to this size a dense product beats every structured one.
SMALL = 48
# A change of H is taken to couple the occupied modes to this many more, above and below.
NEIGHBOURS = 12
# Up to this size, it is taken to couple them to all.
ALL_COUPLED = 128


class Eigen(Calculus):
    """Work in the eigenbasis of H's Hermitian part, each mode in its own rotating frame.

    Diagonal, Fourier and Kronecker-sum operators need no n × n matrix. Any other H is diagonalised
    densely or, where few modes are occupied, within a subspace that the plan keeps.
    """

    def prepare(self, sampled: Sampled, setting: Setting) -> Scheme:
        fit: EigenFit = setting.fit
        leaves = jax.tree.leaves((sampled.hamiltonian, sampled.mass))
        if sampled.hamiltonian.size <= SMALL and any(map(jnp.iscomplexobj, leaves)):
            # A complex H may be real or Hermitian by accident, and generality costs little here.
            fit = EigenFit(fit.subspace, False, False)
        fast = split_fast(sampled.hamiltonian)
        if fit.preconditioned and not fast:  # an absorber inside H joins the potential
            matrix = sampled.hamiltonian.matrix()
            main = (matrix + matrix.conj().T) / 2
            main = main.real if fit.real else main
            fast = Dense(main), (Dense(matrix - main),)
        modal, outer, whole = (), terms_of(sampled), None
        if fast and sampled.mass is None and fit.subspace is None:
            basis, energies, remainder = fast[0].diagonalise(fit.real)
            outer += tuple(map(Term, fast[1]))
            projector, gain = basis, jnp.ones((), real_dtype())
            if isinstance(basis, IdentityBasis):
                modal, outer = tuple(map(_densify_if_small, outer)), ()
        else:
            basis, projector = _eigenbasis(sampled, fit)
            energies, remainder = split_diagonal(_between(projector, sampled.hamiltonian))
            modal = tuple(
                Term(Dense(_between(projector, term.operator)), term.signal)
                for term in outer
                if term.operator is not None
            )
            outer = tuple(term for term in outer if term.operator is None)
            gain = frozen(peak(projector.left))
            if fit.subspace is not None:
                whole = (Term(sampled.hamiltonian), *terms_of(sampled))
        value, hermitian = basis.analyse(sampled.condition.value), fit.hermitian and bool(remainder)
        pointwise = outer and all(signal.nodes.ndim < 4 for signal in sampled.signals)
        return (PreconditionedScheme if fit.preconditioned and pointwise else ModalScheme)(
            basis=basis,
            rates=frozen(energies.real if hermitian else energies) + setting.shift,
            shift=setting.shift,
            gain=gain,
            degree=setting.grid.degree,
            projector=projector,
            energies=energies,
            modal=modal,
            outer=outer,
            remainder=remainder,
            transitions=_band(*frozen((energies, value)), sampled.hamiltonian.size)
            if remainder
            else 0 * setting.shift,
            whole=whole,
            hermitian=hermitian,
            weighted=sampled.mass is not None,
            by_node=fit.sequential,
            pointwise=bool(pointwise),
        )


class EigenFit(eqx.Module):
    subspace: Inexact[Array, "n modes"] | None
    real: bool = eqx.field(static=True)  # whether H's Hermitian part is real
    hermitian: bool = eqx.field(static=True)  # whether the basis diagonalises all of H
    preconditioned: bool = eqx.field(static=True, default=False)
    sequential: bool = eqx.field(static=True, default=False)


def _densify_if_small(term: Term) -> Term:
    if term.operator is None or term.operator.size > SMALL or split_fast(term.operator):
        return term
    return Term(Dense(term.operator.matrix()), term.signal)


def _product(operator: Operator, columns: Inexact[Array, "n modes"]) -> Inexact[Array, "n modes"]:
    if isinstance(operator, Dense) or operator.stored:
        return operator.apply(columns.T).T  # stays real if both are
    return operator.apply(columns.T + 0j).T


def _between(basis: MatrixBasis, operator: Operator) -> Inexact[Array, "modes modes"]:
    return matmul(basis.left, _product(operator, basis.right))


def _eigenbasis(sampled: Sampled, fit: EigenFit) -> tuple[MatrixBasis, MatrixBasis]:
    """The basis for states, and the one whose `analyse` also undoes the mass, for forcings."""
    hamiltonian, mass, span = sampled.hamiltonian, sampled.mass, fit.subspace
    if mass is not None:
        span = jnp.linalg.inv(jnp.linalg.cholesky(frozen(mass).matrix())).conj().T
    if span is None:
        basis = MatrixBasis.of(hamiltonian.matrix(), fit.real)
        return basis, basis
    reduced = _between(MatrixBasis(span.conj().T, span), frozen(hamiltonian))
    right = matmul(span, MatrixBasis.of(reduced, fit.real).right)
    if mass is None:
        basis = MatrixBasis(right.conj().T, right)
        return basis, basis
    inverses = jnp.linalg.inv(right), jnp.linalg.inv(matmul(mass.matrix(), right))
    return MatrixBasis(inverses[0], right), MatrixBasis(inverses[1], right)


def _band(energies: Inexact[Array, "modes"], value: State, size: int) -> Float[Array, ""]:
    """The range of the occupied energies, with `NEIGHBOURS` more modes on either side."""
    if size <= ALL_COUPLED:
        return jnp.ptp(energies.real)
    order = jnp.argsort(energies.real)
    occupied = (abs(value) >= 1e-3 * abs(value).max())[order] & (abs(value).max() > 0)
    low, high = occupied.argmax(), jnp.max(occupied * jnp.arange(len(order)))
    ends = jnp.clip(jnp.stack([low - NEIGHBOURS, high + NEIGHBOURS]), 0, len(order) - 1)
    return jnp.ptp(energies.real[order[ends]])


class ModalScheme(Scheme):
    projector: Basis
    energies: Inexact[Array, "modes"]
    modal: tuple[Term, ...]  # in the eigenbasis
    outer: tuple[Term, ...]  # in the user's coordinates
    remainder: Operator | None  # H less its diagonal, in the eigenbasis
    transitions: Float[Array, ""]
    whole: tuple[Term, ...] | None  # H + v before truncation, if there was any
    # If so, the remainder is only rounding: it is measured and differentiated, but not iterated on.
    hermitian: bool = eqx.field(static=True)
    weighted: bool = eqx.field(static=True)
    by_node: bool = eqx.field(static=True)
    pointwise: bool = eqx.field(static=True)  # whether `outer` has terms, and no matrix signal

    rotating: ClassVar[bool] = True

    @property
    def sequential(self) -> bool:
        return self.by_node

    @property
    def implicit(self) -> bool:
        diagonal = all(isinstance(term.operator, Diagonal | None) for term in self.outer)
        alone = self.whole is None and not (self.iterated or self.weighted)
        return self.by_node and self.pointwise and diagonal and alone

    @property
    def band(self) -> Any:
        return self.transitions

    def guarded(self, factor: Float[Array, ""]) -> Scheme:
        def guard(x: Array) -> Array:
            return scale_derivative(x, factor) if eqx.is_inexact_array(x) else x

        return replace(self, remainder=jax.tree.map(guard, self.remainder))

    @property
    def _rest(self) -> tuple[Term, ...]:
        return () if self.remainder is None else (Term(self.remainder),)

    @property
    def iterated(self) -> tuple[Term, ...]:
        """The terms in the eigenbasis that make up the potential."""
        return self.modal if self.hermitian else self.modal + self._rest

    @property
    def distortion(self) -> Any:
        if not self.weighted or not isinstance(self.basis, MatrixBasis):
            return 1.0
        lengths = norm(self.basis.right.T)
        return lengths.max() / lengths.min()

    def enter(self, value: Complex[Array, "n"]) -> tuple[State, Any]:
        state = self.basis.analyse(value)
        if self.whole is None:
            return state, 0.0
        return state, frozen(norm(value - self.basis.synthesise(state)))

    def forcing(self, panel: Any) -> Nodal | None:
        if panel.source is None:
            return None
        return panel.length * panel.unphases * self.projector.analyse(panel.source + 0j)

    def _act(self, panel: Panel, states: Nodal, modal: tuple[Term, ...]) -> Nodal:
        turned = panel.phases * states
        if not self.outer:
            return panel.unphases * apply_terms(modal, panel, turned)
        total = self.projector.analyse(
            apply_terms(self.outer, panel, self.basis.synthesise(turned))
        )
        return panel.unphases * (total + apply_terms(modal, panel, turned) if modal else total)

    def potential(self, panel: Panel, states: Nodal) -> Nodal:
        return panel.length * (self._act(panel, states, self.iterated) - self.shift * states)

    def node_potential(self, node: Any, state: State, weight: Any) -> State:
        if not self.implicit:
            return super().node_potential(node, state, weight)
        diagonal = -self.shift
        for term in self.outer:
            factor = 1 if term.signal is None else node.samples[term.signal]
            diagonal += factor if term.operator is None else factor * term.operator.diagonal()
        diagonal *= node.length
        # The quotient is written out, since XLA's guards against overflow are slow.
        real, imag = 1 - weight * diagonal.imag, weight * diagonal.real
        factors = diagonal * jax.lax.complex(real, -imag) * (1 / (real**2 + imag**2))
        pointwise = factors * self.basis.synthesise(node.phases * state)
        unphases = node.unphases if jnp.iscomplexobj(self.rates) else node.phases.conj()
        return unphases * self.basis.analyse(pointwise)

    def potential_matrix(self, panel: Any, modes: int) -> Complex[Array, "nodes modes modes"]:
        if self.outer or any(term.operator is None for term in self.modal):
            return super().potential_matrix(panel, modes)
        total = -self.shift * jnp.eye(modes)
        for term in self.iterated:
            factor = 1 if term.signal is None else panel.samples[term.signal][:, None, None]
            total += factor * term.operator.matrix().T  # pyright: ignore[reportOptionalMemberAccess]
        return (panel.length * panel.phases)[:, :, None] * panel.unphases[:, None] * total

    def generator(self, panel: Panel, states: Nodal) -> Nodal:
        acted = self._act(panel, states, self.modal + self._rest)
        return panel.length * (acted + self.energies * states)

    def strengths(self, panel: Any, states: Nodal) -> list[Float[Array, ""]]:
        turned = (panel.phases * states)[:: max(1, self.degree // 2)]
        lifted = self.basis.synthesise(turned)
        found = {}
        for terms, x, gain in ((self.modal, turned, 1), (self.outer, lifted, self.gain)):
            for term in terms:
                found[term.signal] = gain * peak(Term(term.operator).apply(panel, x))
        return [found[index] for index in range(len(panel.samples))]

    def dropped(self, panel: Any, start: State, states: Nodal) -> Any:
        turned = panel.phases * states
        rate = jnp.zeros(len(states), real_dtype())
        if self.hermitian:
            rate = norm(1j * self.energies.imag * turned + apply_terms(self._rest, panel, turned))
        if self.whole is not None:
            forcing = apply_terms(self.whole, panel, self.basis.synthesise(turned))
            forcing += 0 if panel.source is None else panel.source
            rate += norm(forcing - self.basis.synthesise(self.basis.analyse(forcing)))
        return panel.length * rate.mean()

    def rounding(self, panel: Panel, start: State) -> Any:
        if isinstance(self.basis, MatrixBasis):
            return abs(self.rates).max() * start  # a change of basis blurs every energy alike
        return self.rates * start


class PreconditionedScheme(ModalScheme):
    """For a strong potential that is diagonal and smooth in the user's coordinates.

    It nearly commutes with H over one panel, so inverting its mean there, point by point, leaves
    the iteration only the commutator.
    """

    def load(self, panel: Panel) -> Panel:
        weights = collocation(self.degree).integral[-1].astype(real_dtype())
        diagonal = -self.shift
        for term in frozen(self.outer):
            mean = 1 if term.signal is None else weights @ frozen(panel.samples[term.signal])
            diagonal += mean if term.operator is None else mean * term.operator.diagonal()
        values = integration_eigensystem(self.degree)[0].astype(complex_dtype())[:, None]
        inverses = 1 / (1 + 1j * frozen(panel.length) * values * diagonal)
        return replace(super().load(panel), inverses=inverses)

    def precondition(self, panel: Any, residual: Nodal) -> Nodal:
        _, after, before = (x.astype(residual.dtype) for x in integration_eigensystem(self.degree))
        middle = self.degree // 2
        pointwise = self.basis.synthesise(panel.phases[middle] * (before @ residual))
        return panel.unphases[middle] * (after @ self.basis.analyse(panel.inverses * pointwise))
