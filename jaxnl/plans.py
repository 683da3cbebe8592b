"""What is fixed before a solve is compiled."""

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float

from .arrays import is_traced
from .calculus import Calculus, ContourFit, Eigen, EigenFit, Rational, Setting
from .problem import Problem, breaks_of
from .solvers import Solver
from .system import Tolerances


class Plan(eqx.Module):
    """Sizes and methods, made by `jaxnl.plan`. A PyTree; its `repr` says what was chosen.

    Its public parts are `calculus`, `solver`, `panels`, `degree`, `modes`, `tol` and `edges`.
    """

    calculus: Calculus
    solver: Solver
    setting: Setting
    tolerances: Tolerances
    # The most that the band of a derivative with respect to H may turn through on one panel.
    max_phase: Float[Array, ""]
    size: int = eqx.field(static=True)
    probe: bool = eqx.field(static=True)  # whether amplification is measured, or bounded
    brief: bool = eqx.field(static=True)  # whether a solve is too short to be worth optimising
    memory: float = eqx.field(static=True)  # the limit, in bytes

    @property
    def tol(self) -> float:
        return float(self.tolerances.accepted)

    @property
    def panels(self) -> int:
        return self.setting.grid.panels

    @property
    def degree(self) -> int:
        return self.setting.grid.degree

    @property
    def modes(self) -> int:
        """The unknowns at each node: n, or fewer if the basis is truncated."""
        fit = self.setting.fit
        truncated = isinstance(fit, EigenFit) and fit.subspace is not None
        return fit.subspace.shape[1] if truncated else self.size  # pyright: ignore

    def edges(self, problem: Problem) -> Float[Array, "edges"]:
        """Where the panels start and end for this problem."""
        return self.setting.grid.edges(problem.duration, breaks_of(problem))

    @property
    def takes_mass(self) -> bool:
        full_basis = (
            isinstance(self.calculus, Eigen)
            and self.modes == self.size
            and not (self.setting.fit.preconditioned or self.setting.fit.sequential)
        )
        return full_basis or isinstance(self.calculus, Rational)

    def __repr__(self) -> str:
        parts = [
            f"calculus={type(self.calculus).__name__}",
            f"solver={type(self.solver).__name__}",
            f"panels={self.panels}",
            f"degree={self.degree}",
        ]
        if self.modes < self.size:
            parts.append(f"modes={self.modes} of {self.size}")
        if isinstance(fit := self.setting.fit, ContourFit):
            parts.append(f"contour nodes={len(fit.rule.nodes)}")
        if (mesh := self.setting.workspace.mesh) is not None:
            parts.append(f"devices={mesh.size}")
        if not is_traced(self):
            parts += [f"shift={float(np.real(self.setting.shift)):.4g}", f"tol={self.tol:.3g}"]
        return f"Plan({', '.join(parts)})"
