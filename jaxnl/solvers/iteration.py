"""The two iterations that all solvers are built from."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Bool, Complex, Float, Int

from .. import progress
from ..arrays import epsilon, norm, ratio

X = TypeVar("X")
Vector = Complex[Array, "n"]


class Report(NamedTuple):
    error: Float[Array, ""]  # relative
    steps: Int[Array, ""]
    work: Int[Array, ""]  # local iterations
    diverged: Bool[Array, ""]


class _Iterate(NamedTuple):
    x: Any
    steps: Any
    scale: Any
    last: Any  # the size of the latest change
    best: Any  # the smallest so far
    stale: Any  # steps since then
    error: Any


def fixed_point(
    step: Callable[[X], tuple[X, Float[Array, ""]]],
    x: X,
    size: Float[Array, ""],
    tol: Any,
    max_steps: int,
    show: bool = False,
) -> tuple[X, Report]:
    """Repeat `step`, which also gives the size of its change, from an `x` of the given `size`."""

    def diverged(state: _Iterate) -> Any:
        # A Volterra iteration grows like θᵏ/k! before it converges, so allow it a while.
        return ~(state.last <= 1e4 * state.best) | (state.stale >= 16)

    def unfinished(state: _Iterate) -> Any:
        at_rounding = (state.stale >= 2) & (state.last < epsilon() ** 0.5 * state.scale)
        going = (state.error > tol * state.scale) & (state.steps < max_steps)
        return going & ~at_rounding & ~diverged(state)

    def advance(state: _Iterate) -> _Iterate:
        x, change = step(state.x)
        if show:
            progress.report(state.steps + 1, max_steps)
        first = state.steps == 0
        rate = jnp.where(first, 0.5, jnp.clip(1.5 * ratio(change, state.last), 0.15, 0.95))
        error = change * jnp.where(change < state.last, rate / (1 - rate), 1)
        scale = jnp.where(first, jnp.maximum(size, change), state.scale)
        stale = jnp.where(change < state.best, 0, state.stale + 1)
        best = jnp.minimum(change, state.best)
        return _Iterate(x, state.steps + 1, scale, change, best, stale, error)

    huge, zero = jnp.full_like(size, jnp.inf), jnp.int32(0)
    end = jax.lax.while_loop(unfinished, advance, _Iterate(x, zero, size, huge, huge, zero, huge))
    return end.x, Report(ratio(end.error, end.scale), end.steps, end.steps, diverged(end))


class _Arnoldi(NamedTuple):
    k: Any  # the basis vector to apply next; −1 stands for the solution so far
    basis: Any
    directions: Any  # the preconditioned basis, if there is a preconditioner
    hessenberg: Any
    null: Any  # a unit vector with null @ hessenberg = 0, whose first entry gives the residual
    initial: Any  # the true residual at the start of this cycle
    work: Any


class _Cycle(NamedTuple):
    x: Any
    basis: Any
    directions: Any
    residual: Any
    steps: Any
    work: Any
    finished: Any


def gmres(
    operator: Callable[[Vector, Float[Array, ""]], tuple[Vector, Any]],
    rhs: Vector,
    tol: Any,
    restart: int,
    max_steps: int,
    show: bool = False,
    verify: bool = True,
    precondition: Callable[[Vector, Float[Array, ""]], Vector] | None = None,
) -> tuple[Vector, Report]:
    """Restarted, flexible GMRES that stops as soon as it can. To `verify` costs one more product.

    `operator(x, residual)` gives a product and its cost. It may be less accurate as the relative
    residual falls. `precondition(x, tol)` need not be linear.

    lineax's GMRES tests convergence only between restarts, and accepts zero as the
    answer to a tiny right-hand side.
    """
    scale = norm(rhs)
    b, m = ratio(rhs, scale), min(restart, len(rhs))
    first = jnp.zeros(m + 1, rhs.dtype).at[0].set(1)

    def cycle(outer: _Cycle) -> _Cycle:
        opening = outer.steps == 0

        def estimate(state: _Arnoldi) -> Any:
            return state.initial * abs(state.null[0])

        def unfinished(state: _Arnoldi) -> Any:
            # The slack lets a true residual just above the estimate pass.
            worthwhile = opening | (
                (state.initial > 3 * tol) & (state.initial < 0.9 * outer.residual)
            )
            room = (state.k < m) & (outer.steps + state.k < max_steps)
            return (state.k < 0) | (worthwhile & room & (estimate(state) > tol))

        # The true residual is step −1 of the same loop, so that `operator` is compiled once.
        def extend(state: _Arnoldi) -> _Arnoldi:
            k, checking = state.k, state.k < 0
            vector, directions = jnp.where(checking, outer.x, state.basis[k]), None
            if precondition is not None:
                wanted = tol / estimate(state)
                vector = jax.lax.cond(checking, lambda x, _: x, precondition, vector, wanted)
                directions = state.directions.at[k].set(vector)
            w, work = operator(vector, jnp.where(checking, 1, estimate(state)))
            if show:
                progress.report(outer.steps + k + 1, max_steps)

            def project(i: Any, carry: tuple[Vector, Vector]) -> tuple[Vector, Vector]:
                overlap = jnp.sum(state.basis[i].conj() * carry[0])
                return carry[0] - overlap * state.basis[i], carry[1].at[i].set(overlap)

            w, column = jax.lax.fori_loop(
                0, k + 1, project, (jnp.where(checking, b - w, w), 0 * first)
            )
            length = norm(w)
            null = (length * state.null).at[k + 1].set(-jnp.sum(state.null * column))
            return _Arnoldi(
                k + 1,
                state.basis.at[k + 1].set(ratio(w, length)),
                directions,
                state.hessenberg.at[k].set(column.at[k + 1].set(length)),
                jnp.where(checking, first, null / norm(null)),
                jnp.where(checking, length, state.initial),
                state.work + work,
            )

        k = jnp.where(opening, jnp.int32(0), jnp.int32(-1))
        blank = jnp.zeros((m, m + 1), rhs.dtype)
        start = _Arnoldi(k, outer.basis, outer.directions, blank, first, outer.residual, outer.work)
        end = jax.lax.while_loop(unfinished, extend, start)

        def improved() -> Vector:
            used = jnp.arange(m)[:, None] < end.k
            q, r = jnp.linalg.qr(jnp.where(used, end.hessenberg, jnp.eye(m, m + 1, 1)).T)
            y = solve_triangular(r, end.initial * q[0].conj())
            vectors = end.basis if precondition is None else end.directions
            return jax.lax.fori_loop(0, end.k, lambda i, x: x + y[i] * vectors[i], outer.x)

        x = jax.lax.cond(end.k > 0, improved, lambda: outer.x)
        steps = outer.steps + end.k
        trusted = (not verify) & ~((estimate(end) > tol) & (steps < max_steps))
        residual = jnp.where(trusted, estimate(end), end.initial)
        finished = trusted | (end.k == 0)
        return _Cycle(x, end.basis, end.directions, residual, steps, end.work, finished)

    basis, zero = jnp.zeros((m + 1, len(b)), b.dtype).at[0].set(b), jnp.int32(0)
    start = _Cycle(
        jnp.zeros_like(b), basis, precondition and basis, norm(b), zero, zero, jnp.bool_(False)
    )
    end = jax.lax.while_loop(lambda state: ~state.finished, cycle, start)
    return scale * end.x, Report(end.residual, end.steps, end.work, ~jnp.isfinite(end.residual))
