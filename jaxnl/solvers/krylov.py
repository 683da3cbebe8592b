"""GMRES. lineax's tests convergence only between restarts, and takes a tiny right side for zero."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float

from ..support import progress
from ..support.arrays import norm, ratio
from ..support.loops import Report

Vector = Complex[Array, "n"]

# Steps before the pace is judged.
GRACE = 8


class _Arnoldi(NamedTuple):
    k: Any  # the basis vector to apply next; −1 stands for the solution so far
    basis: Any
    directions: Any  # the preconditioned basis, if there is a preconditioner
    triangle: Any  # the columns of the Hessenberg matrix, after the rotations
    rotations: Any
    target: Any  # the right-hand side, after the rotations; entry k is the residual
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
    max_steps: Any,
    show: bool = False,
    verify: bool = True,
    precondition: Callable[[Vector, Float[Array, ""]], Vector] | None = None,
    pace: Any = 1.0,
) -> tuple[Vector, Report]:
    """Restarted, flexible GMRES that stops as soon as it can. To `verify` costs one more product.

    `operator(x, residual)` gives a product and its cost. It may be less accurate as the relative
    residual falls. `precondition(x, tol)` need not be linear. It gives up once the residual has
    fallen by less than the factor `pace` for each step.
    """
    scale = norm(rhs)
    b, m = ratio(rhs, scale), min(restart, len(rhs))

    def goes_on(steps: Any, residual: Any) -> Any:
        lagging = (steps >= GRACE) & (pace < 1) & ~(residual <= pace ** steps.astype(scale.dtype))
        return (steps < max_steps) & ~lagging

    def cycle(outer: _Cycle) -> _Cycle:
        opening = outer.steps == 0

        def estimate(state: _Arnoldi) -> Any:
            return state.initial * abs(state.target[jnp.maximum(state.k, 0)])

        def unfinished(state: _Arnoldi) -> Any:
            # The slack lets a true residual just above the estimate pass.
            gaining = (state.initial > 3 * tol) & (state.initial < 0.9 * outer.residual)
            room = (state.k < m) & goes_on(outer.steps + state.k, estimate(state))
            return (state.k < 0) | ((opening | gaining) & room & (estimate(state) > tol))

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

            w, column = _orthogonalise(state, jnp.where(checking, b - w, w))
            length = norm(w)
            pivot = jnp.hypot(abs(column[k]), length)
            rotation = jnp.stack([column[k], length]) / pivot
            return _Arnoldi(
                k + 1,
                state.basis.at[k + 1].set(w * ratio(1, length)),
                directions,
                state.triangle.at[k].set(column.at[k].set(pivot)),
                state.rotations.at[k].set(rotation),
                jnp.where(checking, state.target, _rotate(state.target, k, rotation)),
                jnp.where(checking, length, state.initial),
                state.work + work,
            )

        k = jnp.where(opening, jnp.int32(0), jnp.int32(-1))
        small = jnp.zeros((m, m + 1), b.dtype), jnp.zeros((m, 2), b.dtype)
        target = jnp.zeros(m + 1, b.dtype).at[0].set(1)
        start = _Arnoldi(
            k, outer.basis, outer.directions, *small, target, outer.residual, outer.work
        )
        end = jax.lax.while_loop(unfinished, extend, start)

        steps = outer.steps + end.k
        trusted = (not verify) & ~((estimate(end) > tol) & goes_on(steps, estimate(end)))
        residual = jnp.where(trusted, estimate(end), end.initial)
        x, finished = _improve(outer.x, end), trusted | (end.k == 0)
        return _Cycle(x, end.basis, end.directions, residual, steps, end.work, finished)

    basis, zero = jnp.zeros((m + 1, len(b)), b.dtype).at[0].set(b), jnp.int32(0)
    start = _Cycle(0 * b, basis, precondition and basis, norm(b), zero, zero, jnp.bool_(False))
    end = jax.lax.while_loop(lambda state: ~state.finished, cycle, start)
    return scale * end.x, Report(end.residual, end.steps, end.work, ~jnp.isfinite(end.residual))


def _rotate(column: Array, i: Any, rotation: Complex[Array, "2"]) -> Array:
    (c, s), upper, lower = rotation, column[i], column[i + 1]
    pair = jnp.stack([c.conj() * upper + s * lower, c * lower - s * upper])
    return jax.lax.dynamic_update_slice(column, pair, (i,))


def _orthogonalise(state: _Arnoldi, w: Vector) -> tuple[Vector, Array]:
    """Modified Gram–Schmidt, and the overlaps after the rotations so far."""

    def project(i: Any, carry: tuple[Vector, Array]) -> tuple[Vector, Array]:
        w, column = carry
        overlap = jnp.sum(state.basis[i].conj() * w)
        return w - overlap * state.basis[i], column.at[i].set(overlap)

    w, column = jax.lax.fori_loop(0, state.k + 1, project, (w, jnp.zeros_like(state.target)))
    return w, jax.lax.fori_loop(0, state.k, lambda i, x: _rotate(x, i, state.rotations[i]), column)


def _improve(x: Vector, state: _Arnoldi) -> Vector:
    """Add the cycle's least-squares correction, by back substitution."""
    vectors = state.basis if state.directions is None else state.directions

    def substitute(count: Any, carry: tuple[Vector, Array]) -> tuple[Vector, Array]:
        (x, target), i = carry, state.k - 1 - count
        y = target[i] / state.triangle[i, i]
        return x + y * vectors[i], target - y * state.triangle[i]

    return jax.lax.fori_loop(0, state.k, substitute, (x, state.initial * state.target))[0]
