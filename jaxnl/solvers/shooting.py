"""March from panel to panel, and find ψ(0) by GMRES."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp

from .. import progress
from ..arrays import frozen, norm, own_settings, peak, transposed
from ..assessment import assess
from ..calculus import Nodal, Panel, State
from ..system import Reading, System
from .base import PROBE_TOLERANCE, Request, Run, Solver, probe_noise, require_positive
from .implicit import LinearProblem, implicit_solve, linear_solve
from .iteration import Report
from .krylov import gmres
from .panel import PanelProblem
from .sketch import sketched_loop

# How far, and for how many steps, GMRES solves the sketch in each application of it.
SKETCH_TOLERANCE, SKETCH_STEPS = 1e-3, 40

# Solves one panel from a start, given what the march was handed for it. Gives the values at the
# nodes, and whatever is to be kept.
Step = Callable[[PanelProblem, State, Any], tuple[Nodal, Any]]


class Shooting(Solver):
    """For any potential, long times and large n. With no weights it is a single march.

    GMRES needs Σ|α| < 1, or about n marches. It keeps `restart` states; the plan chooses how many
    if that is None. With `save_at`, no whole trajectory is stored, even for a gradient.
    """

    restart: int | None = eqx.field(static=True, default=None)
    max_steps: int = eqx.field(static=True, default=1000)
    # Set by the plan: the steps on each panel of a sketch, or 0 for no preconditioner.
    _sketch: int = eqx.field(static=True, default=0, repr=False, kw_only=True)

    def __check_init__(self):
        require_positive(restart=self.restart, max_steps=self.max_steps)

    def run(self, system: System, request: Request) -> Run:
        frugal, show = request.save_at is not None, request.progress
        start, zero = request.value, jnp.int32(0)
        outer = Report(jnp.zeros_like(system.tolerances.outer), zero, zero, jnp.bool_(False))

        def forced(problem: PanelProblem, start: State, _: Any) -> tuple[Nodal, Report]:
            (_, states), report = implicit_solve(
                problem, (start, problem.scheme.forcing(problem.panel))
            )
            return states, report

        closure = _Closure(system, self, show)
        if system.is_nonlocal:
            rhs = start
            if system.panels.source is not None:
                rhs -= _march(system, jnp.zeros_like(start), forced, frugal=frugal, show=show).loop
            start, outer = implicit_solve(closure, rhs)
            start = _held(start)

        def final(problem: PanelProblem, start: State, misfit: Any) -> tuple[Nodal, Any]:
            states, report = forced(problem, start, None)
            left = report.error * peak(frozen(states))
            assessment = assess(problem.scheme, problem.panel, misfit, start, states, left)
            return states, (None if frugal else states, assessment, report)

        march = _march(system, start, final, request.misfits, request.save_at, frugal, show)
        states, assessment, local = march.kept
        report = outer._replace(
            work=outer.work + local.work.sum(), diverged=outer.diverged | local.diverged.any()
        )
        gap, saved = request.value - start - march.loop, march.saved
        if system.is_nonlocal:
            states, saved = _released((states, saved), gap, closure, request.save_at)

        def respond(at_condition: Any, at_panels: Any) -> tuple[Any, Any]:
            return _respond(frozen(system), self, len(start), at_condition, at_panels)

        return Run(states, saved, assessment, norm(frozen(gap)), report, respond)


# ψ(0) and the last march would each need a linearised march of their own. This pair of identities
# makes one serve both: it runs from a fixed ψ(0), and what closes its gap is added afterwards.
@jax.custom_jvp
def _held(start: State) -> State:
    return start


_held.defjvp(lambda primals, _: (primals[0], jnp.zeros_like(primals[0])))


@eqx.filter_custom_jvp
def _released(outputs: tuple, gap: State, closure: "_Closure", save_at: Reading | None) -> tuple:
    return outputs


@_released.def_jvp
@own_settings
def _released_jvp(primals: tuple, tangents: tuple) -> tuple[tuple, tuple]:
    (outputs, _, closure, save_at), (changes, gap, *_) = primals, tangents
    if gap is None:
        return outputs, changes

    def step(problem: PanelProblem, start: State, _: Any) -> tuple[Nodal, Nodal | None]:
        states = _linear(problem, start, None)[0]
        return states, None if outputs[0] is None else states

    moved = _march(closure.system, linear_solve(closure, gap), step, None, save_at, frugal=True)
    return outputs, tuple(
        extra if change is None else change + extra
        for change, extra in zip(changes, (moved.kept, moved.saved), strict=True)
    )


class _March(NamedTuple):
    loop: State  # Σ α_k ψ(t_k)
    saved: Any
    kept: Any


def _march(
    system: System,
    start: State,
    step: Step,
    inputs: Any = None,
    save_at: Reading | None = None,
    frugal: bool = False,
    show: bool = False,
) -> _March:
    scheme, count = system.scheme, len(system.panels.length)

    def advance(carry: tuple, item: tuple[Any, Panel, Any]) -> tuple[tuple, Any]:
        (start, loop, saved), (index, panel, given) = carry, item
        panel = scheme.load(panel)
        states, kept = step(
            PanelProblem(scheme, panel, system.tolerances, system.throw), start, given
        )
        if system.is_nonlocal:
            loop = system.reading.add_to(
                loop, scheme.rates, index, lambda: states, system.condition.weights
            )
        if save_at is not None:
            saved = save_at.add_to(saved, scheme.rates, index, lambda: states)
        if show:
            progress.report(index + 1, count)
        return (scheme.leave(panel, states), loop, saved), kept

    saved = save_at and jnp.zeros((len(save_at.panel), len(start)), start.dtype)
    (_, loop, saved), kept = jax.lax.scan(
        jax.checkpoint(advance, prevent_cse=False) if frugal else advance,  # pyright: ignore
        (start, jnp.zeros_like(start), saved),
        (jnp.arange(count), system.panels, inputs),
    )
    return _March(loop, saved, kept)


def _march_back(system: System, given: State) -> State:
    """The transpose of ψ(0) ↦ Σ α_k ψ(t_k). JAX's own would keep the phases of every panel."""
    scheme, zero = system.scheme, jnp.zeros_like(given)
    like = jnp.zeros((scheme.degree + 1, len(given)), given.dtype)

    def retreat(end: State, item: tuple[Any, Panel]) -> tuple[State, None]:
        index, panel = item[0], scheme.load(item[1])

        def uses(states: Nodal) -> tuple[State, State]:
            weights = system.condition.weights
            loop = system.reading.add_to(zero, scheme.rates, index, lambda: states, weights)
            return scheme.leave(panel, states), loop

        problem = PanelProblem(scheme, panel, system.tolerances, system.throw)
        (start, _), report = problem.solve_transposed((zero, transposed(uses, like)((end, given))))
        # The last check of a forward solve has no counterpart here, so a failure must show.
        return jnp.where(report.error <= problem.strictness()[0], start, jnp.nan), None

    items = (jnp.arange(len(system.panels.length)), system.panels)
    return jax.lax.scan(retreat, zero, items, reverse=True)[0]


def _linear(problem: PanelProblem, start: State, _: Any) -> tuple[Nodal, None]:
    return linear_solve(problem, problem.filled((start, None)))[1], None


def _counted(problem: PanelProblem, start: State, _: Any) -> tuple[Nodal, Report]:
    (_, states), report = problem.solve((start, None))
    return states, report


class _Closure(LinearProblem):
    """(I + Σ α_k U(t_k)) ψ(0) = rhs, where each product is a march."""

    system: System
    solver: Shooting
    show: bool = eqx.field(static=True)

    def strictness(self) -> tuple[Any, bool]:
        return self.system.tolerances.accepted, self.system.throw

    def coupling(self, x: State) -> State:
        return _march(self.system, x, _linear, frugal=True).loop

    def _relaxed(self, residual: Any) -> System:
        """Late Krylov vectors have small weights in the answer, so their marches may be rough."""
        tolerances = self.system.tolerances
        local = jnp.clip(tolerances.local / residual, max=jnp.maximum(1e-3, tolerances.local))
        return replace(self.system, tolerances=replace(tolerances, local=local))

    def _gmres(
        self, operator: Callable[..., Any], rhs: State, transpose: bool = False
    ) -> tuple[State, Report]:
        tol, solver = self.system.tolerances.outer, self.solver
        rough = self._rough_inverse(rhs, transpose) if solver._sketch else None
        # Each march checks itself, and the last one of a forward solve gives the true residual.
        restart = solver.restart or 100
        return gmres(
            operator, rhs, tol, restart, solver.max_steps, verify=False, precondition=rough
        )

    def _rough_inverse(self, like: State, transpose: bool) -> Callable[[State, Any], State]:
        loop = sketched_loop(self.system, self.solver._sketch)
        loop = transposed(loop, like.astype(jnp.complex64)) if transpose else loop

        def invert(x: State, wanted: Any) -> State:
            tol, steps = jnp.maximum(wanted / 2, SKETCH_TOLERANCE), SKETCH_STEPS
            rough = x.astype(jnp.complex64)
            found = gmres(lambda y, _: (y + loop(y), 0), rough, tol, steps, steps, verify=False)
            # Extreme units can overflow single precision, which should cost only speed.
            return jnp.where(jnp.isfinite(norm(found[0])), found[0].astype(x.dtype), x)

        return invert

    def solve(self, rhs: State) -> tuple[State, Report]:
        def operator(x: State, residual: Any) -> tuple[State, Any]:
            march = _march(self._relaxed(residual), x, _counted, show=self.show)
            # NaN stops GMRES at once, where nonsense would keep it going.
            loop = jnp.where(march.kept.diverged.any(), jnp.nan, march.loop)
            return x + loop, march.kept.work.sum(dtype=jnp.int32)

        return self._gmres(operator, rhs)

    def solve_transposed(self, rhs: State) -> tuple[State, Report]:
        def operator(y: State, residual: Any) -> tuple[State, Any]:
            return y + _march_back(self._relaxed(residual), y), 0

        return self._gmres(operator, rhs, transpose=True)


def _respond(
    system: System, solver: Shooting, modes: int, at_condition: Any, at_panels: Any
) -> tuple[Any, Any]:
    first, second, amplitudes = probe_noise(modes, at_panels)
    outer = jnp.full_like(at_condition, PROBE_TOLERANCE / modes**0.5)
    local = outer / (10 * len(at_panels))
    system = replace(system, tolerances=replace(system.tolerances, local=local, outer=outer))

    def kicked(problem: PanelProblem, start: State, amplitude: Any) -> tuple[Nodal, Any]:
        states = _counted(problem, start + amplitude * second, None)[0]
        return states, peak(states * problem.panel.phases)

    start, converged = at_condition * first, True
    if system.is_nonlocal:
        rhs = start - _march(system, jnp.zeros_like(start), kicked, amplitudes).loop
        start, report = _Closure(system, solver, False).solve(rhs)
        converged = report.error <= 10 * outer
    return _march(system, start, kicked, amplitudes).kept.max(), converged
