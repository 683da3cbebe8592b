"""All panel propagators at once, their product, and one dense solve."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.scipy.linalg import lu_factor, lu_solve
from jaxtyping import Array, Complex

from ..arrays import frozen, noise, norm, peak, transposed
from ..assessment import assess
from ..calculus import State
from ..system import System, Trajectory
from .base import Request, Run, Solver, TrajectoryProblem, Unknowns
from .implicit import implicit_solve
from .iteration import Report
from .panel import PanelProblem
from .propagators import Propagators, propagators

Starts = Complex[Array, "panels modes"]


class Direct(Solver):
    """For small systems, with any potential and any weights.

    The propagators do not depend on Ψ₀ or f, so `jax.vmap` over those builds them once.
    """

    # Set by the plan. Each one recovers digits that strong gain has cancelled.
    _refinements: int = eqx.field(static=True, default=0, repr=False, kw_only=True)

    def run(self, system: System, request: Request) -> Run:
        system = system.loaded()
        fixed = frozen(system)
        built = propagators(fixed, len(request.value), request.progress)
        chain = _Chain(fixed, built, self._refinements)
        problem = _DirectProblem(system, chain)
        (start, states), report = implicit_solve(problem, (request.value, system.forcing()))

        value, start, found = frozen((request.value, start, states))
        starts, sizes = found[:, 0], jax.vmap(peak)(found)
        # A zero solution must not hide a singular condition.
        sizes = jnp.where(sizes.max() > 0, sizes, 1)
        jumps = norm(fixed.starts(start, found) - starts)
        left = (built.iteration + report.error) * sizes + jumps
        assessment = jax.vmap(assess, (None, 0, 0, 0, 0, 0))(
            fixed.scheme, fixed.panels, request.misfits, starts, found, left
        )
        # Holding every column to the tolerance keeps derivatives right in every direction.
        # A scheme with resolvents is there to leave stiff modes unresolved.
        if not system.scheme.solves[0]:
            assessment = assessment._replace(
                interior=jnp.maximum(assessment.interior, built.interior * sizes),
                time=jnp.maximum(assessment.time, built.end * sizes),
            )

        def respond(at_condition: Any, at_panels: Any) -> tuple[Any, Any]:
            def response(random: Array) -> Any:
                kicks = at_panels[:, None] * random[1:]
                starts = chain.solve(at_condition * random[0], kicks, 0 * start)
                return jnp.maximum(peak(starts), norm(starts[-1] @ chain.steps[-1] + kicks[-1]))

            return jax.vmap(response)(noise(2, len(starts) + 1, len(start))).max(), True

        saved = request.save_at and request.save_at.of_all(system.scheme.rates, states)
        defect = norm(start + fixed.loop(found) - value)
        report = built.report._replace(diverged=built.report.diverged | report.diverged)
        return Run(states, saved, assessment, defect, report, respond)


class _Chain(eqx.Module):
    """The system for the states at which panels start. States are rows: u ↦ u @ matrix."""

    columns: Complex[Array, "panels nodes modes modes"]
    steps: Complex[Array, "panels modes modes"]  # across each panel
    products: Complex[Array, "panels modes modes"]  # from 0 to each panel's start
    reads: Complex[Array, "times modes modes"]  # from a panel's start to α_k ψ(t_k)
    read_panels: Array
    factors: Any
    refinements: int = eqx.field(static=True)

    def __init__(self, system: System, built: Propagators, refinements: int):
        self.columns, self.refinements = built.columns, refinements
        self.steps = built.columns[:, -1] * system.panels.phases[:, -1, None]  # pyright: ignore
        identity = jnp.eye(self.steps.shape[-1], dtype=self.steps.dtype)
        self.products = jax.lax.scan(lambda u, step: (_times(u, step), u), identity, self.steps)[1]
        read = jax.vmap(system.reading.of_all, (None, 2), 1)(system.scheme.rates, built.columns)
        self.reads = system.condition.weights[:, None, None] * read
        self.read_panels = system.reading.panel
        self.factors = lu_factor(identity + (self.products[self.read_panels] @ self.reads).sum(0))

    def _loop(self, starts: Starts) -> State:
        return _times(starts[self.read_panels, None], self.reads).sum((0, 1))

    def _once(self, value: State, kicks: Starts | None) -> Starts:
        if kicks is None:
            return _times(lu_solve(self.factors, value, trans=1)[None], self.products)[:, 0]

        def step(u: State, item: tuple[Array, State]) -> tuple[State, State]:
            return _times(u[None], item[0])[0] + item[1], u

        forced = jax.lax.scan(step, jnp.zeros_like(value), (self.steps, kicks))[1]
        return forced + self._once(value - self._loop(forced), None)

    def solve(self, value: State, kicks: Starts | None, extra: State) -> Starts:
        """`kicks` are added at the panels' ends, and `extra` to the condition's left side."""
        value = value - extra
        starts = self._once(value, kicks)
        for _ in range(self.refinements):
            ends = _times(starts[:, None], self.steps)[:, 0] + (0 if kicks is None else kicks)
            gaps = ends - jnp.concatenate([starts[1:], ends[-1:]])
            starts += self._once(value - starts[0] - self._loop(starts), gaps)
        return starts


def _times(a: Complex[Array, "*batch rows k"], b: Complex[Array, "*batch k columns"]) -> Array:
    """a @ b. For tiny matrices a fused sum beats a call to a library."""
    if a.shape[-2] > 1 and b.shape[-1] > 12:
        return a @ b
    return (a[..., None] * b[..., None, :, :]).sum(-2)


class _DirectProblem(TrajectoryProblem):
    chain: _Chain

    def _local(self, method: Any, values: Trajectory) -> tuple[Trajectory, Report]:
        """Every panel's response to its own forcing, or the transpose of that."""
        system = self.system

        def one(panel: Any, values: Array) -> tuple[Array, Report]:
            problem = PanelProblem(system.scheme, panel, system.tolerances, system.throw)
            (_, result), report = method(problem, (jnp.zeros_like(values[0]), values))
            return result, report

        result, reports = jax.vmap(one)(system.panels, values)
        return result, jax.tree.map(jnp.max, reports)

    def _join(self, parts: tuple[State, Trajectory | None]) -> Unknowns:
        value, forced = parts
        if forced is None:
            starts = self.chain.solve(value, None, jnp.zeros_like(value))
        else:
            kicks = jax.vmap(self.system.scheme.leave)(self.system.panels, forced)
            starts = self.chain.solve(value, kicks, self.system.loop(forced))
        states = _times(starts[:, None, None], self.chain.columns)[:, :, 0]
        return starts[0], states if forced is None else states + forced

    def solve(self, rhs: tuple[State, Trajectory | None]) -> tuple[Unknowns, Report]:
        value, forcing = rhs
        zero = jnp.int32(0)
        report = Report(jnp.zeros_like(self.system.tolerances.local), zero, zero, jnp.bool_(False))
        if forcing is not None:
            forcing, report = self._local(PanelProblem.solve, forcing)
        return self._join((value, forcing)), report

    def solve_transposed(self, rhs: Unknowns) -> tuple[Unknowns, Report]:
        value, forced = transposed(self._join, rhs)(rhs)
        forcing, report = self._local(PanelProblem.solve_transposed, forced)
        return (value, forcing), report
