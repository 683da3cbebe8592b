"""One interface for every way to apply a function of H.

On a panel of length τ, with s in [0, 1], the state is ψ(s) = exp(−i·rates·τ·s) φ(s) in the scheme's
basis. The values of φ at the nodes solve

    φ = free(u) + forced(potential(φ) + forcing),

where u is the state at the panel's start. Nothing here is differentiated.
"""

import abc
import math
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float, Inexact

from ..collocation import Panel, collocation
from ..operators import POINT, Basis, Box
from ..problem import Equation
from ..resolvents import Workspace
from ..support.arrays import (
    across_nodes,
    cis,
    complex_dtype,
    computed_once,
    is_double,
    peak,
    real_dtype,
)
from ..support.loops import Report, fixed_point
from .survey import Survey

State = Complex[Array, "columns modes"]
Nodal = Complex[Array, "nodes columns modes"]

MAX_SWEEPS = 80


class Loaded(eqx.Module):
    """A panel with what its sweeps share: the frame's phases, and any factors."""

    length: Float[Array, ""]
    samples: tuple[Inexact[Array, "nodes ..."], ...]
    phases: Complex[Array, "nodes 1 #modes"]
    unphases: Complex[Array, "nodes 1 #modes"]
    factors: Any = None


class Scheme(eqx.Module):
    """A calculus, set up for one equation."""

    basis: Basis
    rates: Inexact[Array, "#modes"]
    shift: Float[Array, ""]  # the part of `rates` that is taken out of the potential
    degree: int = eqx.field(static=True)

    # Whether each mode turns at its own rate, so that an unresolved one aliases.
    rotating: ClassVar[bool] = False

    @property
    def implicit(self) -> bool:
        return False

    @property
    def solves(self) -> int:
        """The resolvent solves in a sweep."""
        return 0

    def on(self, lengths: Float[Array, "panels"]) -> Self:
        """Ready for panels of these lengths."""
        return self

    def turn(self, elapsed: Float[Array, "*batch"]) -> Complex[Array, "*batch 1 #modes"]:
        elapsed = elapsed[..., None, None]
        phases = cis(-elapsed * self.rates.real)
        if jnp.iscomplexobj(self.rates):
            phases *= jnp.exp(elapsed * self.rates.imag)
        return computed_once(phases)

    def reciprocal(self, phases: Complex[Array, "*any"]) -> Complex[Array, "*any"]:
        return 1 / phases if jnp.iscomplexobj(self.rates) else phases.conj()

    def load(self, panel: Panel) -> Loaded:
        phases = self.turn(panel.length * collocation(self.degree).nodes.astype(real_dtype()))
        return Loaded(panel.length, panel.samples, phases, self.reciprocal(phases))

    def distortion(self) -> Any:
        """How much larger a mass can make a relative error in the user's coordinates."""
        return 1.0

    def project(self, force: Complex[Array, "*batch n"]) -> Complex[Array, "*batch modes"]:
        """A forcing, from the user's coordinates."""
        return self.basis.analyse(force)

    def free(self, panel: Loaded, start: State) -> Nodal:
        """The evolution under H alone."""
        return jnp.broadcast_to(start, (self.degree + 1, *start.shape))

    def forced(self, panel: Loaded, forcing: Nodal) -> Nodal:
        """The Duhamel integral, from the panel's start to each node, of an interpolated forcing."""
        return -1j * across_nodes(collocation(self.degree).integral, forcing)

    @abc.abstractmethod
    def potential(self, panel: Loaded, states: Nodal) -> Nodal:
        """τ times the part of H + v that `free` and `forced` leave to the iteration."""

    def at_node(self, node: Loaded, state: State, weight: Any) -> State:
        """At one node, the F that solves F = potential(state − i·weight·F). Only a scheme that is
        `implicit` takes a weight other than zero."""
        rows = jax.tree.map(lambda x: x[None], (node.samples, node.phases, node.unphases))
        return self.potential(Loaded(node.length, *rows), state[None])[0]

    def potential_matrix(self, panel: Loaded, modes: int) -> Complex[Array, "nodes modes modes"]:
        """Row j at each node is the `potential` of basis state j."""
        identity = jnp.eye(modes, dtype=complex_dtype())
        return self.potential(panel, jnp.broadcast_to(identity, (self.degree + 1, modes, modes)))

    def correction(self, panel: Loaded, gap: Nodal, forced: Nodal) -> Nodal:
        """One sweep's change, from free(u) − φ and the Duhamel integral."""
        return gap + forced

    def solve(
        self, panel: Loaded, start: State, forcing: Nodal | None, tol: Any
    ) -> tuple[Nodal, Report]:
        free = self.free(panel, start)

        def sweep(states: Nodal) -> tuple[Nodal, Any]:
            total = self.potential(panel, states)
            forced = self.forced(panel, total if forcing is None else total + forcing)
            change = self.correction(panel, free - states, forced)
            return states + change, peak(change)

        return fixed_point(sweep, free, peak(start), tol, MAX_SWEEPS)

    def inverse_condition(self, weights: Array, times: Array) -> Callable[[State], State]:
        """B⁻¹ = 1 / b(H), where b(z) = 1 + Σ α_k exp(−i t_k z)."""
        values = 1 + jnp.tensordot(weights, self.turn(times), 1)
        return lambda defect: defect / values

    def inverse_steady(self, table: Panel, count: Any) -> Callable[[State], State] | None:
        """A rough inverse of the condition for an open system's steady state, if there is one."""
        return None

    def dropped(
        self, panel: Loaded, start: State, states: Nodal, force: Callable[[], Nodal]
    ) -> Nodal | None:
        """The error from what the contour or basis leaves out. `force()` is τ((H + v)ψ + f)."""
        return None

    def rounding(self, start: State) -> State:
        """The rate, in units of the rounding error, at which the phase of `start` is lost."""
        return self.rates * start


class Pace(NamedTuple):
    """How long a panel a calculus can take."""

    shift: Any  # the energy that is taken out of what is iterated on
    frequency: Any  # of the solution in the scheme's frame: a low guess, which refinement raises
    limit: Any  # the largest τ‖iterated + v − shift‖ for which the sweeps converge well
    iterated: Box = POINT  # the part of H that they treat as potential
    least: Any = 0.0  # panels for each unit of time, at any accuracy
    decay: Any = 0.0  # a rate of decay that needs short panels only after each anchor


def plain_limit(degree: int) -> float:
    """A plain iteration first grows by the exponential of this, and loses as many digits."""
    return min(0.4 * degree, 6.0 if is_double() else 2.5)


def plain_sweeps(turned: float, error: float) -> int:
    """The error after k sweeps is about θᵏ/k!."""
    logarithms = (k * math.log(0.7 * turned + 1e-300) - math.lgamma(k + 1) for k in range(1, 80))
    return 1 + sum(each > math.log(error) for each in logarithms)


class Cost(NamedTuple):
    product: float  # seconds for each unknown in a sweep
    setup: float = 0.0  # seconds for each solve
    bytes: float = 0.0


class Calculus(eqx.Module):
    """How functions of H are applied. A subclass says where it applies and what it costs."""

    # Whether no mode is ever dropped.
    complete: ClassVar[bool] = True
    # Whether `free` and `forced` make an iteration on all panels at once.
    sweeps_whole: ClassVar[bool] = True
    # Whether only a march gains from how it solves a panel.
    marches_only: ClassVar[bool] = False
    # Whether its sweeps solve resolvents, and so leave stiff modes be.
    factorises: ClassVar[bool] = False
    # Whether it has resolvent solves for a mesh of devices to share.
    shares_work: ClassVar[bool] = False
    # Whether shorter panels make it drop less.
    windowed: ClassVar[bool] = False
    # How many times more panels it is worth to have them all equal.
    evenness: ClassVar[float] = 1.0
    takes_mass: ClassVar[bool] = False
    takes_jumps: ClassVar[bool] = True
    # Whether a weight may be an operator, which can take a state anywhere.
    takes_mirrors: ClassVar[bool] = True

    @property
    def fallible(self) -> bool:
        """Whether a NaN is likelier to be its own failure than an overflow."""
        return False

    def public(self) -> "Calculus":
        """As the user would write it."""
        return self

    def fitted(self, equation: Equation, survey: Survey, tol: float) -> Self | None:
        """Specialised to this problem, or None if it does not apply. Traced values are presumed."""
        return self

    def learnt(
        self, equation: Equation, survey: Survey, tol: float, value: Any, workspace: Workspace
    ) -> Self | None:
        """As `fitted`, for what is too costly to find out until the calculus has been chosen."""
        return self

    def enlarged(self, equation: Equation) -> Self | None:
        """A version that drops less, if there is one."""
        return None

    def adjoint(self) -> Self:
        """For the transposed equation."""
        return self

    def modes(self, equation: Equation) -> int:
        return equation.size

    def contour(self, survey: Survey, length: float) -> Any:
        """Points along it, for panels of this length, if there is one."""
        return None

    def degrees(self) -> tuple[int, int]:
        """The usual degree, and the highest."""
        return 24 if is_double() else 12, 256

    def sweeps(self, degree: int, turned: float, error: float) -> float:
        """About how many bring a panel to this error, if τ‖potential‖ is `turned`."""
        return plain_sweeps(turned, error)

    @abc.abstractmethod
    def pace(self, equation: Equation, survey: Survey, degree: int) -> Pace: ...

    @abc.abstractmethod
    def cost(self, equation: Equation, survey: Survey, degree: int) -> Cost: ...

    @abc.abstractmethod
    def prepare(
        self, equation: Equation, survey: Survey, degree: int, workspace: Workspace
    ) -> Scheme: ...
