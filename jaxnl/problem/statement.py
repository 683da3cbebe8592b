"""The statement of a problem, validated as far as its values are known."""

from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Complex, Float

from ..operators import Operator, as_operator, as_state
from ..support.arrays import as_inexact, complex_dtype, epsilon, is_traced, namespace

Function = Callable[[Any], Any]


class Condition(eqx.Module):
    """ψ(0) + Σ weights[k]·ψ(times[k]) = value: the paper's Ψ₀, α_k and t_k.

    Times lie in [0, T], in any order, and may repeat. With no weights, ψ(0) = value.
    """

    value: Complex[Array, "n *columns"]
    weights: Complex[Array, "terms"]
    times: Float[Array, "terms"]

    def __init__(self, value: Any, weights: Any = (), times: Any = ()):
        self.value = as_state(value, "The condition's `value`", columns=True)
        self.weights = _as_list(as_inexact(weights, "`weights`"), "`weights`").astype(
            complex_dtype()
        )
        self.times = _as_list(as_real(times, "`times`"), "`times`")
        if len(self.weights) != len(self.times):
            raise ValueError(
                f"Got {len(self.weights)} weights and {len(self.times)} times; "
                "give one time for each weight."
            )


class Drive(eqx.Module):
    """The term coefficient(t)·operator of the potential.

    The coefficient maps a scalar time to a real or complex scalar, using `jax.numpy`. If it has an
    attribute `breaks`, those times join the problem's.
    """

    coefficient: Function
    operator: Operator

    def __init__(self, coefficient: Function, operator: Any):
        self.coefficient = _as_function(coefficient, "A Drive's first argument, the coefficient,")
        self.operator = as_operator(operator, "A Drive's `operator`")


class Problem(eqx.Module):
    """i M ψ' = (H + v(t)) ψ + f(t) on [0, duration], with a `Condition`. A PyTree.

    Args:
        hamiltonian: H, a constant operator that need not be Hermitian.
        condition: What fixes the solution.
        duration: T.
        potential: v, as a `Drive`, a sequence of them, or a function of t that returns a
            diagonal `(n,)` or a matrix `(n, n)`.
        source: f, a function of t that returns `(n,)`.
        breaks: Times where v or f jumps or has a kink.
        mass: M, Hermitian and positive definite. The identity if left out.
    """

    hamiltonian: Operator
    condition: Condition
    duration: Float[Array, ""]
    potential: tuple[Drive | Function, ...]
    source: Function | None
    breaks: Float[Array, "breaks"]
    mass: Operator | None

    def __init__(
        self,
        hamiltonian: Any,
        condition: Condition,
        duration: Any,
        *,
        potential: Drive | Sequence[Drive] | Function | None = None,
        source: Function | None = None,
        breaks: Any = (),
        mass: Any = None,
    ):
        if not isinstance(condition, Condition):
            raise TypeError(
                f"`condition` must be a Condition, but got {type(condition).__name__}. "
                "For an initial state, pass `jaxnl.Condition(state)`."
            )
        self.hamiltonian = as_operator(hamiltonian, "`hamiltonian`")
        self.condition = condition
        self.duration = as_real(duration, "`duration`")
        self.potential = _as_terms(potential)
        self.source = None if source is None else _as_function(source, "`source`")
        self.breaks = _as_list(as_real(_once_each(breaks), "`breaks`"), "`breaks`")
        self.mass = None if mass is None else as_operator(mass, "`mass`")

    def __check_init__(self):
        sizes = [("The condition's `value`", len(self.condition.value))]
        sizes += [("A Drive's `operator`", d.operator.size) for d in self.potential if _is_drive(d)]
        sizes += [] if self.mass is None else [("`mass`", self.mass.size)]
        for name, size in sizes:
            if size != self.size:
                raise ValueError(
                    f"{name} has size {size}, but `hamiltonian` has size {self.size}; "
                    "they must match."
                )
        if self.duration.ndim or (not is_traced(self.duration) and self.duration <= 0):
            raise ValueError(f"`duration` must be one positive number, but is {self.duration}.")
        require_within(self.condition.times, self.duration, "The condition's `times`")
        require_within(self.breaks, self.duration, "`breaks`")

    @property
    def size(self) -> int:
        """n, the length of a state."""
        return self.hamiltonian.size


def breaks_of(problem: Problem) -> Float[Array, "breaks"]:
    """The problem's own breaks, and those that its functions declare."""
    functions = [term.coefficient if _is_drive(term) else term for term in problem.potential]  # pyright: ignore
    declared = [getattr(each, "breaks", ()) for each in (*functions, problem.source)]
    parts = [problem.breaks, *(as_real(times, "`breaks`").ravel() for times in declared)]
    return namespace(parts).concatenate(parts)


def as_real(value: Any, name: str) -> Float[Array, "..."]:
    array = as_inexact(value, name)
    if array.dtype.kind == "c":
        raise ValueError(f"{name} must be real, but is complex.")
    return array


def within(times: Any, duration: Any) -> Any:
    """Which times lie in [0, duration], give or take the rounding of a sum such as 0.1 + 0.2."""
    slack = 16 * epsilon() * duration
    return (times >= -slack) & (times <= duration + slack)


def require_within(times: Any, duration: Any, name: str) -> None:
    """Refuse times outside [0, duration]. Traced ones are checked when the solve runs."""
    if is_traced((times, duration)):
        return
    times, duration = np.asarray(times), np.min(np.asarray(duration))
    if (outside := times[~within(times, duration)]).size:
        raise ValueError(
            f"{name} must lie in [0, duration] = [0, {duration:.17g}], but {outside[0]:.17g} is "
            "outside. Move it, or make `duration` longer."
        )


def _as_list(array: Array, name: str) -> Array:
    if array.ndim > 1:
        raise ValueError(f"{name} must be a flat list of numbers, but has shape {array.shape}.")
    return array.reshape(array.size)


def _once_each(breaks: Any) -> Any:
    """A traced time that is listed twice is one break, and not two that happen to coincide."""
    if not isinstance(breaks, list | tuple) or not is_traced(breaks):
        return breaks
    return list({id(x) if is_traced(x) else ~i: x for i, x in enumerate(breaks)}.values())


def _is_drive(term: Any) -> Any:
    return isinstance(term, Drive)


def _as_function(function: Any, name: str) -> Function:
    if not callable(function) or hasattr(function, "dims"):
        raise TypeError(
            f"{name} must be a function of time, but got {type(function).__name__}. "
            "For a constant c, pass `lambda t: c`."
        )
    if not jax.tree_util.all_leaves([function]):
        return function
    return _Static(function)


class _Static(eqx.Module):
    """A plain function as a PyTree with no leaves, so that a `Problem` can pass through jit."""

    wrapped: jax.tree_util.Partial
    breaks: Float[Array, "breaks"]

    def __init__(self, function: Function):
        self.wrapped = jax.tree_util.Partial(function)
        self.breaks = as_real(getattr(function, "breaks", ()), "`breaks`")

    def __call__(self, t: Any) -> Any:
        return self.wrapped(t)


def _as_terms(potential: Any) -> tuple[Drive | Function, ...]:
    if potential is None:
        return ()
    terms = potential if isinstance(potential, Sequence) else [potential]
    if not all(_is_drive(t) or (callable(t) and not hasattr(t, "dims")) for t in terms):
        raise TypeError(
            "`potential` must be a Drive, a sequence of Drives or a function of time. Write a term "
            "as `jaxnl.Drive(coefficient, operator)`, and add a constant one to `hamiltonian`."
        )
    return tuple(t if _is_drive(t) else _as_function(t, "`potential`") for t in terms)
