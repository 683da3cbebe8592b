"""Solving on one mesh: the solver corrects whatever a sweep finds, until little is left.

A derivative is a component of a stack. Its defect holds what the components below it force, so the
same solver, which is never differentiated, settles them one after another.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ..calculus import State
from ..solvers import Inverse, Solver, Starts, System, Tolerances
from ..support.arrays import peak, ratio
from ..support.loops import Report, do_while, put, row
from .sweep import Errors, Swept

# Each correction recovers digits that strong gain has cancelled.
MAX_CORRECTIONS = 5


class Settled(NamedTuple):
    """All but the last three are stacks."""

    unknown: State
    starts: Starts  # with the last state, at the last edge
    swept: Swept
    report: Report
    postponed: Bool[Array, ""]  # whether the loop was left open, since the mesh is too coarse
    magnified: Float[Array, ""]  # the most that a correction of μ has exceeded its defect


class _Round(NamedTuple):
    unknown: State
    starts: Starts | None
    defect: State
    gaps: Starts | None
    due: Int[Array, ""]  # the component to correct next, or −1
    wanted: Float[Array, ""]  # the factor by which its defect should fall
    corrections: Int[Array, "jets"]
    before: Float[Array, "jets"]  # what was left before the last correction
    report: Report
    magnified: Float[Array, ""]


def settle(
    solver: Solver,
    inverse: Inverse,
    systems: System,
    sweep: Callable[[State, Starts | None], Swept],
    tolerances: Tolerances,
    guess: State,
    pilot: Any,
    too_coarse: Callable[[Swept], Any],
) -> Settled:
    """A solver that marches starts from the `guess` for μ, if a `pilot` march is wanted."""
    closed, forced = systems.loop.closed, systems.table.source is not None
    jets, report = len(guess), inverse.report or Report.exact()

    def finish(unknown: State, starts: Starts | None, swept: Swept, *rest: Any) -> Settled:
        states = swept.states if starts is None else starts
        states = jax.vmap(lambda x, last: put(x, systems.count, last[None]))(states, swept.last)
        return Settled(unknown, states, swept, *rest)

    if solver.marches and not closed:
        swept = sweep(systems.value, None)
        report = report._replace(work=Errors.of(swept.totals).sweeps.sum().astype(jnp.int32))
        return finish(systems.value, None, swept, report, jnp.bool_(False), jnp.ones(()))

    def correct(state: _Round) -> _Round:
        due = state.due if jets > 1 else 0
        defect, gaps = row((state.defect, state.gaps), due)
        found = inverse.solve(defect, gaps, tolerances._replace(outer=state.wanted))
        unknown, starts = jax.tree.map(
            lambda old, change: old.at[due].add(change) if jets > 1 else old + change,
            (state.unknown, state.starts),
            (found.unknown, found.starts),
        )
        old, new = state.report, found.report
        report = Report(
            new.error, old.steps + new.steps, old.work + new.work, old.diverged | new.diverged
        )
        corrections = state.corrections + (jnp.arange(jets) == due)
        magnified = jnp.fmax(state.magnified, peak(found.unknown) / state.before[due])
        return state._replace(
            unknown=unknown,
            starts=starts,
            corrections=corrections,
            report=report,
            magnified=magnified,
        )

    def step(state: _Round) -> tuple[_Round, tuple[Swept, Any], Any]:
        known = not (forced or solver.marches)
        state = (
            correct(state) if known else jax.lax.cond(state.due >= 0, correct, lambda x: x, state)
        )
        swept = sweep(state.unknown, state.starts)
        totals = Errors.of(swept.totals)
        size, left, noise = totals.size, totals.gap, 10 * totals.rounding + 2 * totals.iteration
        gaining = (left < 0.3 * state.before) & (state.corrections < MAX_CORRECTIONS)
        unsettled = (left > 5 * tolerances.outer * size + noise) & (
            gaining | (state.corrections == 0)
        )
        due = unsettled.argmax() if jets > 1 else 0
        postponed = jnp.bool_(False)
        if solver.marches:
            postponed = ~state.corrections.any() & unsettled.any() & too_coarse(swept)
        failed = state.report.diverged | (state.report.error > 100 * state.wanted)
        state = state._replace(
            defect=swept.defect,
            gaps=None if solver.marches else swept.states,
            due=jnp.asarray(due, int),
            wanted=jnp.clip(tolerances.outer * ratio(size, left)[due], tolerances.outer, 0.03),
            before=state.before.at[due].set(left[due]),
            report=state.report._replace(
                work=state.report.work + totals.sweeps.sum().astype(jnp.int32)
            ),
        )
        return state, (swept, postponed), unsettled.any() & ~postponed & ~failed

    # With no source, the defects of a solution of zero are known without a sweep.
    starts = gaps = None
    unknown, pilot = jnp.zeros_like(guess), forced | (pilot & solver.marches)
    if solver.marches:
        pilot |= systems.loads is not None
        unknown = jnp.where(pilot, guess, 0)
    else:
        starts = jnp.zeros((jets, systems.capacity + 1, *guess.shape[1:]), guess.dtype)
        gaps = starts if systems.loads is None else systems.loads
    defect = systems.value
    if not closed:  # μ is known, and all that it does is to load the first edge
        unknown, defect = systems.value, jnp.zeros_like(guess)
        gaps = gaps.at[:, 0].add(systems.value)  # pyright: ignore[reportOptionalMemberAccess]
    due, never = (
        jnp.where(pilot, -1, 0).astype(int),
        jnp.full(jets, jnp.inf, tolerances.outer.dtype),
    )
    start = _Round(
        unknown,
        starts,
        defect,
        gaps,
        due,
        tolerances.outer,
        jnp.zeros(jets, int),
        never,
        report,
        jnp.ones(()),
    )
    end, (swept, postponed) = do_while(step, start)
    return finish(end.unknown, end.starts, swept, end.report, postponed, end.magnified)
