"""The statement of a problem, validated as far as its values are known."""

from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
from jaxtyping import Array, Float

from ..operators import Operator, as_operator, is_operator
from ..support.arrays import is_traced
from .conditions import Condition, Periodic, is_written_matrix
from .habits import factors_of, warn_of_density, warn_of_factors, warn_of_liouvillian
from .times import as_list, as_real, require_within

Function = Callable[[Any], Any]


class Drive(eqx.Module):
    """The term coefficient(t)·operator of the potential.

    The coefficient maps a scalar time to a real or complex scalar, using `jax.numpy`. If it has an
    attribute `breaks`, those times join the problem's.
    """

    coefficient: Function
    operator: Operator
    _factors: tuple[int, ...] = eqx.field(static=True, repr=False)

    def __init__(self, coefficient: Function, operator: Any):
        self.coefficient = _as_function(coefficient, "A Drive's first argument, the coefficient,")
        self.operator = as_operator(operator, "A Drive's `operator`")
        self._factors = factors_of(operator)


class Problem(eqx.Module):
    """i M ψ' = (H + v(t)) ψ + f(t) on [0, duration], with a `Condition`. A PyTree.

    Args:
        hamiltonian: H, a constant operator that need not be Hermitian.
        condition: What fixes the solution: a `Condition`, or `Periodic()`.
        duration: T.
        potential: v, as a `Drive`, a sequence of them, or a function of t that returns a
            diagonal `(n,)` or a matrix `(n, n)`.
        source: f, a function of t that returns `(n,)`.
        breaks: Times where v or f jumps or has a kink.
        mass: M, Hermitian and positive definite. The identity if left out.
        jumps: The operators L of an open system, whose state is an `(n, n)` density matrix:
            ρ′ = −i[H + v, ρ] + Σ (LρL† − ½{L†L, ρ}).
    """

    hamiltonian: Operator
    condition: Condition | Periodic
    duration: Float[Array, ""]
    potential: tuple[Drive | Function, ...]
    source: Function | None
    breaks: Float[Array, "breaks"]
    mass: Operator | None
    jumps: tuple[Operator, ...]

    def __init__(
        self,
        hamiltonian: Any,
        condition: Condition | Periodic,
        duration: Any,
        *,
        potential: Drive | Sequence[Drive] | Function | None = None,
        source: Function | None = None,
        breaks: Any = (),
        mass: Any = None,
        jumps: Any = (),
    ):
        if not isinstance(condition, Condition | Periodic):
            raise TypeError(
                f"`condition` must be a Condition or `Periodic()`, but got "
                f"{type(condition).__name__}. For an initial state, pass `jaxnl.Condition(state)`."
            )
        self.hamiltonian = as_operator(hamiltonian, "`hamiltonian`")
        self.condition = condition
        self.duration = as_real(duration, "`duration`")
        self.potential = _as_terms(potential)
        self.source = None if source is None else _as_function(source, "`source`")
        self.breaks = as_list(as_real(_once_each(breaks), "`breaks`"), "`breaks`")
        self.mass = None if mass is None else as_operator(mass, "`mass`")
        if is_written_matrix(jumps):
            raise ValueError(
                "`jumps` may be one matrix or a list of diagonals. Write `[matrix]`, or give each "
                "diagonal as an array."
            )
        jumps = [] if jumps is None else [jumps] if is_operator(jumps) else list(jumps)
        self.jumps = tuple(as_operator(each, "Each of `jumps`") for each in jumps)

        warn_of_liouvillian(hamiltonian)
        if isinstance(condition, Condition) and not self.jumps:
            warn_of_density(condition.value)
        warn_of_factors(
            [
                ("`hamiltonian`", factors_of(hamiltonian)),
                ("the state", getattr(condition, "_factors", ())),
                *(("a Drive", term._factors) for term in self.potential if isinstance(term, Drive)),
                *(("a jump", factors_of(each)) for each in jumps),
            ]
        )

    def __check_init__(self):
        if self.jumps and self.mass is not None:
            raise ValueError(
                "`jumps` cannot be combined with a `mass`. Move to an orthonormal basis first."
            )
        if self.jumps and self.size == 1:
            raise ValueError("An open system needs two levels or more, but `hamiltonian` has one.")
        if isinstance(self.condition, Periodic) and self.source is None and not self.jumps:
            raise ValueError(
                "With neither a `source` nor `jumps`, nothing fixes a Periodic solution: zero is "
                "one. Add either, or find the periodic modes with `jaxnl.floquet`."
            )
        for name, size in self._sizes():
            if size != self.size:
                raise ValueError(
                    f"{name} has size {size}, but `hamiltonian` has size {self.size}; "
                    "they must match."
                )
        if self.duration.ndim or (not is_traced(self.duration) and self.duration < 0):
            raise ValueError(
                f"`duration` must be one number, not negative, but is {self.duration}."
            )
        require_within(self.breaks, self.duration, "`breaks`")
        if isinstance(self.condition, Condition):
            require_within(self.condition.times, self.duration, "The condition's `times`")
            if self.jumps and (shape := self.condition.value.shape)[1:] not in ((), (self.size,)):
                raise ValueError(
                    f"With `jumps`, the condition's `value` must be a ket or a density matrix, but "
                    f"has shape {shape}. For several, use `jax.vmap`."
                )

    def _sizes(self) -> list[tuple[str, int]]:
        sizes = [("A Drive's `operator`", d.operator.size) for d in self.potential if _is_drive(d)]
        sizes += [("One of `jumps`", jump.size) for jump in self.jumps]
        sizes += [] if self.mass is None else [("`mass`", self.mass.size)]
        if isinstance(self.condition, Periodic):
            return sizes
        mirrors = [each.size for each in self.condition._mirrors if each is not None]
        sizes += [("A weight", n) for n in mirrors if not (self.jumps and n == self.size**2)]
        return [("The condition's `value`", len(self.condition.value)), *sizes]

    @property
    def _steady(self) -> bool:
        """Whether it asks for the periodic steady state of an open system."""
        return bool(self.jumps) and isinstance(self.condition, Periodic)

    @property
    def size(self) -> int:
        """n, the length of a state."""
        return self.hamiltonian.size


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
            f"{name} must be a function of time, written with `jax.numpy`, but got "
            f"{type(function).__name__}. For a constant c, pass `lambda t: c`; for samples, "
            "`jaxnl.pulses.Interpolated(values, duration)` or `PiecewiseConstant`."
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
