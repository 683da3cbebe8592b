"""One interface for every way to apply a function of H.

On a panel of length τ, with s in [0, 1], the state is ψ(s) = exp(−i·rates·τ·s) φ(s) in the scheme's
basis. The values of φ at the nodes solve

    M φ = M free(u) + forced(potential(φ) + forcing),

where u is the state at the panel's start. M is the identity unless a scheme overrides `weigh`.
"""

import abc
from dataclasses import replace
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float, Inexact, Int

from ..arrays import cis, complex_dtype, computed_once, frozen, matmul, real_dtype
from ..grid import Grid, collocation
from ..operators import Basis, Operator
from ..problem import Condition
from ..resolvents import Workspace
from ..sampling import Sampled

State = Complex[Array, "modes"]
Nodal = Complex[Array, "nodes modes"]


class Panel(eqx.Module):
    """What differs from one panel to the next."""

    length: Float[Array, ""]
    group: Int[Array, ""]
    samples: tuple[Inexact[Array, "nodes ..."], ...]
    source: Inexact[Array, "nodes n"] | None
    # Filled in by `Scheme.load`, with a row for each node: the frame's phases, their reciprocals,
    # and a diagonal preconditioner if there is one.
    phases: Any = None
    unphases: Any = None
    inverses: Any = None


class Term(eqx.Module):
    """Signal number `signal` times `operator`. Either may be absent."""

    operator: Operator | None
    signal: int | None = eqx.field(static=True, default=None)

    def apply(self, panel: Panel, x: Nodal) -> Nodal:
        y = x if self.operator is None else self.operator.apply(x)
        if self.signal is None:
            return y
        samples = panel.samples[self.signal]
        if samples.ndim == 3:
            return jnp.einsum("lab,lb->la", samples, y)
        return samples.reshape(len(samples), -1) * y


def terms_of(sampled: Sampled) -> tuple[Term, ...]:
    return tuple(Term(operator, index) for index, operator in enumerate(sampled.operators))


def apply_terms(terms: tuple[Term, ...], panel: Panel, x: Nodal) -> Nodal:
    parts = [term.apply(panel, x) for term in terms]
    return sum(parts[1:], parts[0]) if parts else 0 * x


class Scheme(eqx.Module):
    """A calculus set up for a problem. Derivatives pass through `generator`, `forcing`, `enter`."""

    basis: Basis
    rates: Inexact[Array, "#modes"]
    shift: Float[Array, ""]  # the part of `rates` that is taken out of the potential
    gain: Float[Array, ""]  # about ‖M⁻¹‖: how strongly a source moves the state
    degree: int = eqx.field(static=True)

    # Whether each mode turns at its own rate, so that an unresolved one aliases.
    rotating: ClassVar[bool] = False

    @property
    def distortion(self) -> Any:
        """How much larger a relative error can be in the user's coordinates than in these."""
        return 1.0

    @property
    def band(self) -> Any:
        """The frequencies that a derivative with respect to H needs the panels to resolve."""
        return jnp.zeros_like(self.shift)

    def guarded(self, factor: Float[Array, ""]) -> "Scheme":
        """With the derivative that needs the `band` multiplied by `factor`."""
        return self

    @property
    def sequential(self) -> bool:
        """Whether a panel is solved node by node, with `node_potential`."""
        return False

    @property
    def implicit(self) -> bool:
        """Whether `node_potential` takes a `weight` other than zero."""
        return False

    @property
    def solves(self) -> tuple[int, int]:
        """The resolvent solves in one local iteration, and in one `free`."""
        return 0, 0

    def turn(self, elapsed: Float[Array, "*batch"]) -> Complex[Array, "*batch #modes"]:
        return turn(self.rates, elapsed)

    def load(self, panel: Panel) -> Panel:
        nodes = collocation(self.degree).nodes.astype(real_dtype())
        phases = self.turn(frozen(panel.length) * nodes)
        return replace(panel, phases=phases, unphases=self.reciprocal(phases))

    def reciprocal(self, phases: Complex[Array, "*any"]) -> Complex[Array, "*any"]:
        return 1 / phases if jnp.iscomplexobj(self.rates) else phases.conj()

    def leave(self, panel: Any, states: Nodal) -> State:
        """The state with which the next panel starts."""
        return panel.phases[-1] * states[-1]

    def enter(self, value: Complex[Array, "n"]) -> tuple[State, Any]:
        """A state in the scheme's basis, and the norm of what that drops."""
        return self.basis.analyse(value), 0.0

    def forcing(self, panel: Any) -> Nodal | None:
        return None if panel.source is None else panel.length * panel.unphases * panel.source

    def free(self, panel: Panel, start: State) -> Nodal:
        """The evolution under H alone."""
        return jnp.broadcast_to(start, (self.degree + 1, len(start)))

    def forced(self, panel: Panel, forcing: Nodal) -> Nodal:
        """The Duhamel integral, from the panel's start to each node, of an interpolated forcing."""
        return -1j * matmul(collocation(self.degree).integral.astype(real_dtype()), forcing)

    @abc.abstractmethod
    def potential(self, panel: Panel, states: Nodal) -> Nodal:
        """τ times the part of H + v that `free` and `forced` leave to the iteration."""

    def node_potential(self, node: Panel, state: State, weight: Any) -> State:
        """At a single node, the F that solves F = potential(state − i·weight·F)."""
        samples, *phases = jax.tree.map(
            lambda x: x[None], (node.samples, node.phases, node.unphases)
        )
        row = Panel(node.length, node.group, samples, None, *phases)
        return self.potential(row, state[None])[0]

    def potential_matrix(self, panel: Panel, modes: int) -> Complex[Array, "nodes modes modes"]:
        """Row j at each node is the `potential` of basis state j."""
        identity = jnp.eye(modes, dtype=complex_dtype())
        rows = jnp.broadcast_to(identity, (self.degree + 1, modes, modes))
        return jax.vmap(lambda states: self.potential(panel, states), 1, 1)(rows)

    @abc.abstractmethod
    def generator(self, panel: Panel, states: Nodal) -> Nodal:
        """τ(H + v)φ − iMφ', give or take terms with no derivative. Its change acts as a forcing."""

    def weigh(self, states: Nodal) -> Nodal:
        return states

    def precondition(self, panel: Panel, residual: Nodal) -> Nodal:
        return residual

    def invert_condition(self, condition: Condition, defect: State) -> State:
        """B⁻¹ = 1 / b(H), where b(z) = 1 + Σ α_k exp(−i t_k z)."""
        return defect / (1 + condition.weights @ self.turn(condition.times))

    @abc.abstractmethod
    def strengths(self, panel: Panel, states: Nodal) -> list[Float[Array, ""]]:
        """For each signal, how strongly a unit error in it forces these states."""

    def dropped(self, panel: Panel, start: State, states: Nodal) -> Any:
        """The error on this panel from what the contour or basis leaves out."""
        return 0.0

    def rounding(self, panel: Panel, start: State) -> Any:
        """The rate, in units of the rounding error, at which the phase of `start` is lost."""
        return self.rates * start


def turn(
    rates: Inexact[Array, "#modes"], elapsed: Float[Array, "*batch"]
) -> Complex[Array, "*batch #modes"]:
    phases = cis(-elapsed[..., None] * rates.real)
    if jnp.iscomplexobj(rates):
        phases *= jnp.exp(elapsed[..., None] * rates.imag)
    return computed_once(phases)


class Setting(eqx.Module):
    """What a plan fixes for its calculus. The type of `fit` is the calculus's own."""

    grid: Grid
    shift: Float[Array, ""]
    workspace: Workspace
    fit: Any


class Calculus(eqx.Module):
    """How functions of H are applied."""

    @abc.abstractmethod
    def prepare(self, sampled: Sampled, setting: Setting) -> Scheme: ...
