"""The user's functions of time, turned into arrays before anything is compiled."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact

from .arrays import complex_dtype, frozen, is_traced, namespace, real_dtype
from .grid import Grid, collocation, probe_points, sample_times
from .operators import Operator
from .problem import Condition, Drive, Function, Problem, breaks_of

Samples = Inexact[Array, "panels points ..."]


class Signal(eqx.Module):
    """A function's values at the nodes, and at probes between them."""

    nodes: Samples
    probes: Samples


class Sampled(eqx.Module):
    """A problem on a grid: arrays only. An operator of None marks a diagonal or matrix signal."""

    hamiltonian: Operator
    mass: Operator | None
    condition: Condition
    edges: Float[Array, "edges"]
    operators: tuple[Operator | None, ...]
    signals: tuple[Signal, ...]
    source: Signal | None


class Sampler:
    """One function of the problem, checked, with its name for messages and its value's shape."""

    def __init__(self, function: Function, name: str, shapes: list[tuple[int, ...]]):
        self.function, self.name, self.shapes = function, name, shapes
        try:
            traced = jax.make_jaxpr(self._raw)(np.zeros((), real_dtype()))
        except jax.errors.TracerBoolConversionError as error:
            raise TypeError(
                f"{name} branches on time with a Python `if`, `and`, `min` or the like, which JAX "
                "cannot trace. Use `jnp.where(t < t0, before, after)`."
            ) from error
        except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
            raise TypeError(
                f"{name} hands time to NumPy, SciPy, `math` or plain Python, which JAX cannot "
                "trace. Write it with `jax.numpy`: `jnp.sin(t)`, not `np.sin(t)`."
            ) from error
        # Whether the function closes over values that an outer transformation is tracing.
        self.traced = is_traced((function, traced.consts))
        found = traced.out_avals[0].shape  # pyright: ignore[reportAttributeAccessIssue]
        column = len(found) == 2 and found[1] == 1 and found[:1] in shapes
        self.shape = found[:1] if column else found
        if self.shape not in shapes:
            wanted = " or ".join(f"shape {shape}" if shape else "a scalar" for shape in shapes)
            raise ValueError(f"{name} must return {wanted}, but returns shape {found}.")

    def _raw(self, t: Float[Array, ""]) -> Inexact[Array, "..."]:
        value = jnp.asarray(self.function(t))
        return value.astype(complex_dtype() if jnp.iscomplexobj(value) else real_dtype())

    @property
    def chunk(self) -> int:
        return max(1, min(8192, (1 << 20) // int(np.prod(self.shape))))

    def __call__(self, times: Any) -> Any:
        """The values at an array of times; a NumPy array if nothing is traced."""
        values, flat = jax.vmap(self._raw), times.ravel()
        shape = (*times.shape, *self.shape)
        if self.traced or is_traced(times):
            return values(flat).reshape(shape)
        # Chunks of one length, so that each of JAX's eager operations compiles only once.
        flat = np.asarray(flat, real_dtype())
        padded = np.pad(flat, (0, -len(flat) % self.chunk), mode="edge")
        parts = []
        for chunk in padded.reshape(-1, self.chunk):
            if is_traced(part := values(jnp.asarray(chunk))):
                return values(jnp.asarray(flat)).reshape(shape)
            parts.append(np.asarray(part))
        return np.concatenate(parts)[: len(flat)].reshape(shape)


def samplers(problem: Problem) -> tuple[list[Sampler], Sampler | None]:
    """Samplers of the potential's terms, and of the source."""
    n = problem.size
    terms = [
        Sampler(term.coefficient, "A Drive's coefficient", [()])
        if isinstance(term, Drive)
        else Sampler(term, "`potential`", [(n,), (n, n)])
        for term in problem.potential
    ]
    return terms, None if problem.source is None else Sampler(problem.source, "`source`", [(n,)])


def sample(problem: Problem, grid: Grid) -> Sampled:
    edges = grid.edges(problem.duration, breaks_of(problem))
    xp = namespace(edges)
    # Padding is sampled at the first panel: the very end may be a singularity.
    starts = xp.where(grid.group < 0, edges[0], edges[:-1])
    ends = xp.where(grid.group < 0, edges[1], edges[1:])
    nodes = sample_times(starts, ends, collocation(grid.degree).nodes)
    probes = sample_times(starts, ends, probe_points(grid.probes))

    def signal(sampler: Sampler) -> Signal:
        checks = sampler(probes)
        return Signal(sampler(nodes), frozen(checks) if is_traced(checks) else checks)

    terms, source = samplers(problem)
    return Sampled(
        problem.hamiltonian,
        problem.mass,
        problem.condition,
        edges,
        tuple(term.operator if isinstance(term, Drive) else None for term in problem.potential),
        tuple(map(signal, terms)),
        None if source is None else signal(source),
    )
