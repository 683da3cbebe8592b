"""The one rule by which every iteration is differentiated.

If A x = b, then A δx = δb − δA x. So a derivative is one more solve with A or its transpose, and no
iterate is kept. `jax.lax.custom_linear_solve` repeats the argument for higher orders.
"""

import abc
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from ..arrays import frozen, magnitude, own_settings
from ..guards import gate
from .iteration import Report

DERIVATIVE_FAILED = (
    "A derivative's solve did not converge, or was given NaN. Make a plan for this problem with "
    "`solver` left free, and check the loss for NaN."
)


class LinearProblem(eqx.Module):
    """A x = b, where x and b are PyTrees of one structure."""

    @abc.abstractmethod
    def coupling(self, x: Any) -> Any:
        """A x, give or take terms that have no derivative with respect to `self`."""

    @abc.abstractmethod
    def solve(self, rhs: Any) -> tuple[Any, Report]:
        """A leaf of `rhs` may be None, for zero."""

    @abc.abstractmethod
    def solve_transposed(self, rhs: Any) -> tuple[Any, Report]: ...

    @abc.abstractmethod
    def strictness(self) -> tuple[Any, bool]:
        """The largest error accepted in a derivative's solve, and whether to raise beyond it."""


@own_settings
def linear_solve(problem: LinearProblem, rhs: PyTree) -> PyTree:
    """The solution as a linear function of `rhs`. A failure is NaN, or an error."""
    fixed = frozen(problem)

    def strictly(solve: Callable[[Any], tuple[Any, Report]]) -> Callable[[Any, Any], Any]:
        def run(_: Any, rhs: PyTree) -> PyTree:
            scale = magnitude(rhs)  # cotangents can be of any size, and their squares underflow
            x, report = solve(jax.tree.map(lambda leaf: leaf / scale, rhs))
            accepted, throw = fixed.strictness()
            scale *= gate(report.error <= accepted, DERIVATIVE_FAILED if throw else None)
            return jax.tree.map(lambda leaf: leaf * scale, x)

        return run

    # JAX transposes this solve only if every leaf is linear in the input, even one that is zero.
    link = 0 * sum(leaf.ravel()[0] for leaf in jax.tree.leaves(rhs))
    rhs = jax.tree.map(lambda leaf: leaf + link, rhs)
    solves = strictly(fixed.solve), strictly(fixed.solve_transposed)
    return jax.lax.custom_linear_solve(lambda x: problem.coupling(x), rhs, *solves)


@eqx.filter_custom_jvp
@own_settings
def implicit_solve(problem: LinearProblem, rhs: PyTree) -> tuple[PyTree, Report]:
    """`problem.solve(rhs)`, with derivatives with respect to both."""
    return problem.solve(rhs)


@implicit_solve.def_jvp
@own_settings
def _implicit_solve_jvp(primals: tuple, tangents: tuple) -> tuple[tuple, tuple]:
    (problem, rhs), (problem_change, rhs_change) = primals, tangents
    x, report = implicit_solve(problem, rhs)
    parts = [rhs_change]
    if jax.tree.leaves(problem_change):
        change = eqx.filter_jvp(lambda p: p.coupling(x), (problem,), (problem_change,))[1]
        parts.append(jax.tree.map(jnp.negative, change))

    def total(like: Array, *leaves: Array | None) -> Array:
        present = [leaf for leaf in leaves if leaf is not None]
        return sum(present[1:], present[0]) if present else jnp.zeros_like(like)

    tangent = linear_solve(problem, jax.tree.map(total, x, *parts))
    return (x, report), (tangent, jax.tree.map(lambda _: None, report))
