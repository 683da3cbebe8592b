"""One interface for every way to solve the collocation system."""

import abc
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
from jaxtyping import Array, Bool, Complex, Float

from ..arrays import noise
from ..assessment import Assessment, Misfits
from ..calculus import State
from ..system import Reading, System, Trajectory
from .implicit import LinearProblem
from .iteration import Report
from .panel import with_forcing

# A probe only has to show the size of the response.
PROBE_TOLERANCE = 1e-2

Unknowns = tuple[State, Trajectory]
Respond = Callable[
    [Float[Array, ""], Float[Array, "panels"]], tuple[Float[Array, ""], Bool[Array, ""]]
]


class Request(NamedTuple):
    value: State
    misfits: Misfits
    save_at: Reading | None
    progress: bool


class Run(NamedTuple):
    """`respond(at_condition, at_panels)` injects noise of those sizes into the same system.

    It gives the largest state that results, and whether that solve converged.
    """

    states: Trajectory | None
    saved: Complex[Array, "times modes"] | None
    assessment: Assessment  # of each panel
    defect: Float[Array, ""]  # of the condition
    report: Report
    respond: Respond


class Solver(eqx.Module):
    """How the collocation system is solved."""

    @abc.abstractmethod
    def run(self, system: System, request: Request) -> Run: ...


class TrajectoryProblem(LinearProblem):
    """From (Ψ₀, forcing) to (ψ(0), values at all nodes)."""

    system: System

    def strictness(self) -> tuple[Any, bool]:
        return self.system.tolerances.accepted, self.system.throw

    def coupling(self, x: Unknowns) -> Unknowns:
        return self.system.coupling(x)

    def filled(self, rhs: tuple[State, Trajectory | None]) -> Unknowns:
        return with_forcing(rhs, len(self.system.panels.length), self.system.scheme.degree + 1)


def require_positive(**counts: Any) -> None:
    for name, count in counts.items():
        if count is not None and (count != int(count) or count < 1):
            raise ValueError(f"`{name}` must be a positive integer, but is {count}.")


def probe_noise(modes: int, at_panels: Float[Array, "panels"]) -> tuple[State, State, Array]:
    """Directions for the condition and for the panels, and the panels' amplitudes."""
    # A random direction has 1/√n of the worst one. Large n would make that bound useless.
    directions = noise(2, modes) * min(1, 8 / modes**0.5)
    return directions[0], directions[1], at_panels * noise(len(at_panels), seed=1)
