"""A problem written once, for jaxnl and for SciPy, so that one can check the other."""

import functools
import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from types import ModuleType
from typing import Any

import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from scipy.integrate import solve_ivp
from scipy.sparse.linalg import LinearOperator, gmres, splu

import jaxnl

# A function of time that takes its sin, exp and so on from the module it is given.
Portable = Callable[[Any, ModuleType], Any]

MAX_PROPAGATOR = 100


@dataclass(frozen=True)
class Case:
    """The arguments of `jaxnl.Problem`. Only SciPy is told about the `corners`."""

    hamiltonian: Any
    value: Any
    duration: Any
    weights: Any = ()
    times: Any = ()
    drives: Sequence[tuple[Portable, Any]] = ()
    source: Portable | None = None
    breaks: Any = ()
    corners: Any = ()
    mass: Any = None

    def problem(self) -> jaxnl.Problem:
        source = self.source
        return jaxnl.Problem(
            self.hamiltonian,
            jaxnl.Condition(self.value, self.weights, self.times),
            self.duration,
            potential=[jaxnl.Drive(lambda t, c=c: c(t, jnp), op) for c, op in self.drives],
            source=source and (lambda t: source(t, jnp)),
            breaks=self.breaks,
            mass=self.mass,
        )

    def evolve(self, start: np.ndarray, ts: Any, forced: bool = False, rtol: float = 3e-14) -> Any:
        """The columns of `start` at the times `ts`, by DOP853. If `forced`, with the source."""
        static, *coupled = (
            sp.diags_array(op) if np.ndim(op) == 1 else op
            for op in (self.hamiltonian, *(op for _, op in self.drives))
        )
        mass = None if self.mass is None else splu(sp.csc_array(self.mass, dtype=complex))

        def rate(t: float, flat: np.ndarray, inner: tuple[float, float]) -> np.ndarray:
            t, y = min(max(t, inner[0]), inner[1]), flat.reshape(start.shape)
            total = static @ y
            for (coefficient, _), operator in zip(self.drives, coupled, strict=True):
                total = total + coefficient(t, np) * (operator @ y)
            if forced and self.source:
                total = total + self.source(t, np)
            return -1j * (total if mass is None else mass.solve(total)).ravel()

        stops = np.unique(np.concatenate([[0], ts, self.breaks, self.corners]))
        stops = stops[(stops >= 0) & (stops <= np.max(ts))]
        states = [start.astype(complex)]
        for a, b in itertools.pairwise(stops):
            # Evaluated just inside, so that a jump shows the side that this stretch is on.
            field = functools.partial(rate, inner=(a + 1e-15 * b, b - 1e-15 * b))
            floor = 0.01 * rtol * (abs(states[-1]).max() or 1)
            run = solve_ivp(field, (a, b), states[-1].ravel(), "DOP853", [b], rtol=rtol, atol=floor)
            states.append(run.y.reshape(start.shape))
        return np.array(states)[np.searchsorted(stops, ts)]

    def _loop(self, start: np.ndarray, **options: Any) -> np.ndarray:
        return start + np.tensordot(self.weights, self.evolve(start, self.times, **options), 1)

    @functools.cached_property
    def closure(self) -> np.ndarray:
        """I + Σ α_k U(t_k)."""
        identity = np.eye(len(self.value))
        return self._loop(identity) if len(self.weights) else identity

    @property
    def condition_number(self) -> float:
        values = np.linalg.svdvals(self.closure)
        return max(values[0], 1) / values[-1]

    def states(self, ts: Any, rtol: float = 3e-14) -> np.ndarray:
        """The solution at the times `ts`."""
        start, n = np.asarray(self.value, complex), len(self.value)
        if len(self.weights):
            if self.source:
                start = start - self._loop(np.zeros(n), forced=True, rtol=rtol)
            if n <= MAX_PROPAGATOR:
                start = np.linalg.solve(self.closure, start)
            else:
                product = functools.partial(self._loop, rtol=rtol)
                loop = LinearOperator((n, n), product, dtype=complex)  # pyright: ignore
                start, failed = gmres(loop, start, rtol=100 * rtol, restart=100, maxiter=3)
                assert not failed
        return self.evolve(start, ts, True, rtol)

    def error(self, solution: jaxnl.Solution, rtol: float = 3e-14) -> float:
        """The relative error at both ends and at times that are on no grid."""
        ts = self.duration * np.append(np.arange(8) * 0.6180339887 % 1, 1)
        return relative_error(solution.evaluate(ts), self.states(ts, rtol))


def relative_error(states: Any, exact: np.ndarray) -> float:
    assert np.shape(states) == exact.shape
    scale = abs(exact).max()
    gap, size = (
        np.linalg.norm(x / scale, axis=-1).max() for x in (np.asarray(states) - exact, exact)
    )
    return float(gap / size)


def random_hermitian(rng: np.random.Generator, n: int) -> np.ndarray:
    """Of spectral norm 1."""
    matrix = rng.standard_normal((n, n, 2)) @ [1, 1j]
    matrix += matrix.conj().T
    return matrix / abs(np.linalg.eigvalsh(matrix)).max()


def log_uniform(rng: np.random.Generator, low: float, high: float) -> float:
    return float(low * (high / low) ** rng.random())
