"""The one rule by which every iteration is differentiated.

If A x = b, then A δx = δb − δA x. So a derivative is one more solve with A or its transpose, and no
iterate is kept. `jax.lax.custom_linear_solve` repeats the argument for higher orders.
"""

import abc
from collections.abc import Callable
from typing import Any

import equinox as eqx
import equinox.internal as eqxi
import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from ..arrays import complex_dtype, frozen, magnitude, own_settings
from ..guards import gate
from .iteration import Report

DERIVATIVE_FAILED = (
    "A derivative's solve did not converge, or was given NaN. Make a plan for this problem with "
    "`solver` left free, and check the loss for NaN."
)

RULE_LOST = (
    "JAX has dropped jaxnl's differentiation rule, which it can do inside a scan under nested "
    "derivatives. Use `jax.vmap` or a Python loop in place of the scan."
)


class LinearProblem(eqx.Module):
    """A x = b, where x and b are PyTrees of one structure."""

    @abc.abstractmethod
    def coupling(self, x: Any) -> Any:
        """A x, give or take terms that have no derivative with respect to `self`."""

    @abc.abstractmethod
    def solve(self, rhs: Any) -> tuple[Any, Report]:
        """A leaf of `rhs` may be None, for zero."""

    def filled(self, rhs: Any) -> Any:
        """`rhs`, with zeros in place of None."""
        return rhs

    @abc.abstractmethod
    def solve_transposed(self, rhs: Any) -> tuple[Any, Report]: ...

    @abc.abstractmethod
    def strictness(self) -> tuple[Any, bool]:
        """The largest error accepted in a derivative's solve, and whether to raise beyond it."""


@own_settings
def linear_solve(problem: LinearProblem, rhs: PyTree) -> PyTree:
    """The solution as a linear function of `rhs`. A failure is NaN, or an error."""
    return _solve(problem, rhs, lenient=False)[0]


def _solve(problem: LinearProblem, rhs: PyTree, lenient: bool) -> tuple[PyTree, Report]:
    """If `lenient`, a failure is left to the report. That of a derivative never is."""
    fixed = frozen(problem)

    # JAX uses one function for a solve and for its derivatives. A marker in the right-hand side
    # tells them apart, since the derivative of a constant is zero. The report returns in its place.
    def checked(solve: Callable[[Any], tuple[Any, Report]]) -> Callable[[Any, Any], Any]:
        def run(_: Any, marked: tuple[PyTree, Array]) -> tuple[PyTree, Array]:
            rhs, marker = marked
            scale = magnitude(rhs)  # cotangents can be of any size, and their squares underflow
            x, report = solve(jax.tree.map(lambda leaf: leaf * (1 / scale), rhs))
            accepted, throw = fixed.strictness()
            excused = lenient & (marker[0] != 0)
            scale *= gate(
                (report.error <= accepted) | excused, DERIVATIVE_FAILED if throw else None
            )
            numbers = jnp.nan_to_num(jnp.array(report, marker.real.dtype), nan=1e30, posinf=1e30)
            return jax.tree.map(lambda leaf: leaf * scale, x), jnp.where(excused, numbers, 0) + 0j

        return run

    def coupling(marked: tuple[PyTree, Array]) -> tuple[PyTree, Array]:
        x, marker = _linked(marked)
        return _linked((problem.coupling(x), 0 * marker))

    marked = _linked((rhs, jnp.full(len(Report._fields), lenient, complex_dtype())))
    solves = checked(fixed.solve), checked(fixed.solve_transposed)
    x, numbers = jax.lax.custom_linear_solve(coupling, marked, *solves)
    error, steps, work, diverged = frozen(numbers.real)
    return x, Report(error, steps.astype(jnp.int32), work.astype(jnp.int32), diverged > 0)


def _linked(tree: PyTree) -> PyTree:
    """Each leaf depends on all the others. JAX cannot transpose a solve with a constant leaf."""
    link = 0 * sum(leaf.ravel()[0] for leaf in jax.tree.leaves(tree))
    return jax.tree.map(lambda leaf: leaf + link, tree)


@eqx.filter_custom_jvp
@own_settings
def implicit_solve(problem: LinearProblem, rhs: PyTree) -> tuple[PyTree, Report]:
    """`problem.solve(rhs)`, with derivatives. None of their machinery is traced until needed."""
    problem, rhs = eqxi.nondifferentiable((problem, rhs), msg=RULE_LOST)
    outputs = problem.solve(rhs)
    # Under vmap, JAX needs the same outputs batched here as in the rule, where all or none are.
    link = sum(leaf.ravel()[0].real.astype(float) for leaf in jax.tree.leaves(outputs)) == 0
    return jax.tree.map(lambda leaf: jnp.where(link, leaf, leaf), outputs)


@implicit_solve.def_jvp
@own_settings
def _implicit_solve_jvp(primals: tuple, tangents: tuple) -> tuple[tuple, tuple]:
    (problem, rhs), (problem_change, rhs_change) = primals, tangents
    # Not `implicit_solve` again: inside a scan, JAX would inline that and forget this rule.
    x, report = _solve(problem, problem.filled(rhs), lenient=True)
    parts = [rhs_change]
    if jax.tree.leaves(problem_change):
        change = eqx.filter_jvp(lambda p: p.coupling(x), (problem,), (problem_change,))[1]
        parts.append(jax.tree.map(jnp.negative, change))

    def total(like: Array, *leaves: Array | None) -> Array:
        present = [leaf for leaf in leaves if leaf is not None]
        return sum(present[1:], present[0]) if present else jnp.zeros_like(like)

    tangent = linear_solve(problem, jax.tree.map(total, x, *parts))
    return (x, report), (tangent, jax.tree.map(lambda _: None, report))
