"""A problem with nothing left in it but arrays: what is compiled and differentiated."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float, Inexact

from ..operators import NANO, Operator
from ..support.arrays import namespace
from .signals import Signal
from .statement import Drive, Problem

States = Complex[Array, "nodes columns n"]
Samples = Inexact[Array, "nodes ..."]


class Term(eqx.Module):
    """Signal number `signal` times `operator`. Either may be absent."""

    operator: Operator | None
    signal: int | None = eqx.field(static=True, default=None)

    def apply(self, samples: tuple[Samples, ...], x: States) -> States:
        y = x if self.operator is None else self.operator.apply(x)
        if self.signal is None:
            return y
        values = samples[self.signal]
        if values.ndim == 3:
            return jnp.einsum("lab,lcb->lca", values, y)
        return values.reshape(len(values), 1, -1) * y


def apply_terms(terms: tuple[Term, ...], samples: tuple[Samples, ...], x: States) -> States:
    parts = [term.apply(samples, x) for term in terms]
    return sum(parts[1:], parts[0]) if parts else 0 * x


class Equation(eqx.Module):
    """The operators. One of None marks a signal that is itself a diagonal or a matrix."""

    hamiltonian: Operator
    mass: Operator | None
    operators: tuple[Operator | None, ...]
    shapes: tuple[tuple[int, ...], ...] = eqx.field(static=True)  # of the potential's signals
    forced: bool = eqx.field(static=True)  # whether there is a source

    @property
    def size(self) -> int:
        return self.hamiltonian.size

    @property
    def terms(self) -> tuple[Term, ...]:
        return tuple(Term(operator, index) for index, operator in enumerate(self.operators))

    @property
    def potential_cost(self) -> float:
        """Seconds for each unknown, to apply v."""
        return sum(
            operator.cost if operator else NANO * self.size ** (len(shape) - 1)
            for operator, shape in zip(self.operators, self.shapes, strict=True)
        )

    def apply(self, samples: tuple[Samples, ...], x: States) -> States:
        """(H + v) x, at each node."""
        return apply_terms((Term(self.hamiltonian), *self.terms), samples, x)

    def weigh(self, x: Complex[Array, "*batch n"]) -> Complex[Array, "*batch n"]:
        return x if self.mass is None else self.mass.apply(x)

    def adjoint(self) -> "Equation":
        """The equation that cotangents obey, in reversed time."""
        parts = (self.hamiltonian, self.mass, self.operators)
        transposed = jax.tree.map(
            lambda each: each.transpose(), parts, is_leaf=lambda x: isinstance(x, Operator)
        )
        return Equation(*transposed, self.shapes, False)  # pyright: ignore


class Model(eqx.Module):
    """States are rows here. `signals` are those of the potential, and then any source."""

    equation: Equation
    value: Complex[Array, "columns n"]
    weights: Complex[Array, "terms"]
    times: Float[Array, "terms"]
    duration: Float[Array, ""]
    breaks: Float[Array, "breaks"]  # the problem's own
    signals: tuple[Signal, ...]

    @staticmethod
    def of(problem: Problem) -> "Model":
        if not isinstance(problem, Problem):
            raise TypeError(f"Expected a jaxnl.Problem, but got {type(problem).__name__}.")
        n, condition = problem.size, problem.condition
        signals = [
            Signal(term.coefficient, "A Drive's coefficient", [()])
            if isinstance(term, Drive)
            else Signal(term, "`potential`", [(n,), (n, n)])
            for term in problem.potential
        ]
        equation = Equation(
            problem.hamiltonian,
            problem.mass,
            tuple(term.operator if isinstance(term, Drive) else None for term in problem.potential),
            tuple(signal.shape for signal in signals),
            problem.source is not None,
        )
        if problem.source is not None:
            signals.append(Signal(problem.source, "`source`", [(n,)]))
        return Model(
            equation,
            condition.value.reshape(n, -1).T,
            condition.weights,
            condition.times,
            problem.duration,
            problem.breaks,
            tuple(signals),
        )

    @property
    def all_breaks(self) -> Float[Array, "breaks"]:
        parts: Any = [self.breaks, *(signal.breaks for signal in self.signals)]
        return namespace(parts).concatenate(parts)

    def without_signals(self) -> "Model":
        """For programs that should serve any functions of time."""
        return Model(self.equation, self.value, self.weights, self.times, self.duration, None, ())  # pyright: ignore
