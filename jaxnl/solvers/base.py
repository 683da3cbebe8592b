"""One interface for every way to solve the collocation system."""

import abc
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, Self

import equinox as eqx
from jaxtyping import Array, Float

from ..calculus import Calculus, Cost, Scheme, State
from ..support.loops import Report
from .system import Kicks, Starts, System, Tolerances

# The time that a small compiled loop spends on anything but arithmetic, in each step.
OVERHEAD = 20e-6


class Work(NamedTuple):
    """An estimate of a problem's size, as one calculus sees it."""

    calculus: Calculus
    panels: float
    degree: int
    modes: int
    columns: int
    sweeps: float  # over each panel, in a march
    sweep: float  # seconds for each
    action: float  # ∫‖what is iterated on‖dt
    felt: bool  # whether the solution feels most of that
    gain: float  # the logarithm of the most that a state can grow
    loop_gain: float
    mirrored: bool  # whether a weight is an operator
    steady: bool
    tol: float
    cost: Cost

    @property
    def unknowns(self) -> int:
        """On a panel."""
        return (self.degree + 1) * self.columns * self.modes


class Hints(NamedTuple):
    """What a solver may use to choose its way at run time."""

    turned: Float[Array, ""]  # the largest τ‖potential‖ of any panel
    loop_gain: Float[Array, ""]
    # Sets up the scheme of the transposed equation. None if the gain is under 1.
    transposed: Callable[[], Scheme] | None


class Answer(NamedTuple):
    unknown: State
    starts: Starts | None  # None from a solver that marches
    largest: Any  # the norm of any start; from a solver that marches, only if there were kicks
    report: Report


class Inverse(NamedTuple):
    """A solver, set up for one system."""

    # From the right side, any kicks and the tolerances.
    solve: Callable[[State, Kicks, Tolerances], Answer]
    # What setting up has cost, and the error of each panel's propagator, if it builds them.
    report: Report | None = None
    errors: Float[Array, "capacity"] | None = None


class Solver(eqx.Module):
    """How the collocation system is solved. A subclass says where it applies and what it costs."""

    # Among the solvers, those of a higher rank fail less often.
    sturdiness: ClassVar[int]
    # Whether it finds μ alone, so that a last march must find the other states.
    marches: ClassVar[bool] = False
    # Whether it copes with any condition that rounding allows.
    exact: ClassVar[bool] = False
    # Whether it works on its whole buffers, however few panels are in use.
    whole: ClassVar[bool] = False

    def objection(self, calculus: Calculus) -> str | None:
        """Why it cannot work with this calculus."""
        return None

    def suits(self, work: Work) -> bool:
        """Whether it is worth trying, if the user has not asked for it."""
        return not work.calculus.marches_only

    def fitted(self, work: Work) -> Self:
        return self

    @abc.abstractmethod
    def seconds(self, work: Work) -> float: ...

    @abc.abstractmethod
    def numbers(self, work: Work) -> tuple[float, float]:
        """How many it keeps for each panel, and how many besides."""

    @abc.abstractmethod
    def prepare(
        self, scheme: Scheme, system: System, tolerances: Tolerances, hints: Hints, show: bool
    ) -> Inverse: ...


def require_positive(**counts: Any) -> None:
    for name, count in counts.items():
        if count is not None and (count != int(count) or count < 1):
            raise ValueError(f"`{name}` must be a positive integer, but is {count}.")
