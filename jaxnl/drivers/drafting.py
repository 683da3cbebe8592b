"""The loss and a rough gradient from drafts, on panels that follow the parameters."""

import jax
import numpy as np
from jaxtyping import Array

from ..collocation import Layout, expected_order, resolvable_phase
from ..operators.host import as_matrix
from ..pipeline import Undraftable, draft, draft_degree
from ..problem import Equation, Model
from ..support.arrays import epsilon, real_dtype
from ..support.results import SolveError
from .experiment import Experiment, value_and_grad

# Refinements at one point, and the most panels that one of them makes of each.
MAX_PASSES, MAX_PIECES = 5, 4
# A panel within this factor of failing soon would, so it is divided too.
SAFETY = 3
# The fewest panels that there is room for, and the most numbers that their matrices may hold.
MIN_CAPACITY, MAX_ENTRIES = 32, 1 << 22


class Drafts:
    """Once a draft has failed, all later ones are refused with `SolveError`."""

    def __init__(self, experiment: Experiment):
        self.experiment, self.failed, self.capacity = experiment, False, 0
        model = Model.of(experiment.case(experiment.start, -1))
        cases = max(map(len, jax.tree.leaves(experiment.over)), default=1)
        self.max_panels = MAX_ENTRIES // (cases * (draft_degree() + 1) * model.equation.size**2)
        phase = resolvable_phase(draft_degree(), experiment.tol)
        panels = float(model.duration) * _frequency(model.equation) / phase
        self._lay(model, np.array([0, model.duration]), np.array([panels]))

    def __call__(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        for _ in range(MAX_PASSES):
            if self.failed:
                break
            loss, gradient, excess = self.experiment.run(
                value_and_grad, x, self.traced, self.setting
            )
            if (excess <= 1).all() and np.isfinite(gradient).all() and np.isfinite(loss):
                return loss, gradient
            try:
                self._refine(Model.of(self.experiment.case(x, -1)), excess[: self.count])
            except ValueError:  # such as a time that has left [0, T]
                break
        self.failed = True
        raise SolveError("No draft resolves this problem.")

    def _refine(self, model: Model, excess: np.ndarray) -> None:
        edges = np.asarray(self.layout.edges(model.all_breaks, model.duration))[: self.count + 1]
        # If no panel has failed, an integrand is unresolved.
        pieces = np.fmin((SAFETY * excess) ** (1 / expected_order(draft_degree())), MAX_PIECES)
        self._lay(model, edges, np.where((excess <= 1).all(), 2, np.ceil(pieces)))

    def _lay(self, model: Model, edges: np.ndarray, pieces: np.ndarray) -> None:
        """Cut at the breaks, and into at least this many `pieces` between each two edges."""
        cuts = np.union1d(edges, np.clip(model.all_breaks, 0, edges[-1]))
        rounding = 16 * epsilon() * edges[-1]
        cuts = cuts[np.append(np.diff(cuts) > rounding, True)]
        wanted = np.diff(np.interp(cuts, edges, np.append(0, np.cumsum(pieces))))
        counts = np.append(0, np.cumsum(np.maximum(np.ceil(wanted - 1e-3), 1)))
        if not 0 < counts[-1] <= self.max_panels:
            self.failed = True
            return
        self.count = int(counts[-1])
        if outgrown := self.count > self.capacity:  # with room, since each size compiles anew
            self.capacity = min(self.max_panels, max(MIN_CAPACITY, 3 * self.count // 2))
        # Spare panels lie at the end, and have no length.
        starts = np.interp(np.arange(self.capacity), counts, cuts)
        self.layout = Layout.of(starts, model.all_breaks, model.duration)
        self.setting = jax.device_put((np.asarray(self.experiment.tol, real_dtype()), self.layout))
        if outgrown:
            self._trace()

    def _trace(self) -> None:
        def evaluate(x: Array, tol: Array, layout: Layout) -> tuple[Array, Array]:
            loss, excess = self.experiment.evaluate(x, lambda problem: draft(problem, layout, tol))
            return loss, excess.reshape(-1, self.capacity).max(0)

        try:
            self.traced = self.experiment.trace(evaluate, *self.setting)
        except Undraftable:
            self.failed = True


def _frequency(equation: Equation) -> float:
    """A first guess: twice that of the fastest transition that is driven, as for a carrier."""
    hamiltonian = np.asarray(as_matrix(equation.hamiltonian))
    energies, vectors = np.linalg.eigh(hamiltonian + hamiltonian.conj().T)
    gaps = abs(energies[:, None] - energies) / 2
    if not all(equation.operators):  # a function may drive any of them
        return gaps.max()
    couplings = (abs(vectors.conj().T @ as_matrix(each) @ vectors) for each in equation.operators)  # pyright: ignore
    fastest = max((gaps[each > 1e-3 * each.max()].max(initial=0) for each in couplings), default=0)
    return min(2 * fastest, gaps.max())
