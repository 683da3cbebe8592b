"""A lean stand-in for `solve`, for a small system on panels that its caller chooses.

It searches for nothing and refines nothing, and JAX differentiates it as it stands, so it is
several times quicker to compile and to run. Its states have an estimate of their error, as those of
`solve` do. Its derivatives have none: they may steer a search, but must never reach the user.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from ..collocation import Layout, collocation, misfits, sample_times
from ..operators import MatrixBasis
from ..problem import Model, Problem, reflect, within
from ..solvers import march_densely, tails
from ..support.arrays import (
    cis,
    computed_once,
    epsilon,
    factor_or_nan,
    frozen,
    magnitude,
    noise,
    norm,
    own_settings,
    peak,
    ratio,
    real_dtype,
)
from ..support.results import RESULTS
from .control import AIM
from .draft_solution import Draft, Nodes, Undraftable, draft_degree
from .laying import signal_probes


@own_settings
def draft(problem: Problem, layout: Layout, tol: Any) -> tuple[Draft, Float[Array, "panels"]]:
    """The draft, and each panel's error over its share of `tol`. None may exceed 1."""
    if (model := Model.of(problem)).equation.mass is not None:
        raise Undraftable("There is a mass.")
    nodes, errors = _solve(model, layout, tol)
    stats = {name: jnp.zeros((), int) for name in ("iterations", "sweeps", "resolvent_solves")}
    unused: Any = None
    found = Draft(errors.max(), RESULTS.successful, stats, model, unused, unused, None, nodes, tol)
    return found, errors / tol


@jax.jit
def _solve(model: Model, layout: Layout, tol: Any) -> tuple[Nodes, Float[Array, "panels"]]:
    equation, n, closed = model.equation, model.equation.size, len(model.weights) > 0
    edges = layout.edges(model.all_breaks, model.duration)
    lengths, nodes = jnp.diff(edges), collocation(draft_degree()).nodes.astype(real_dtype())
    times, used = sample_times(edges[:-1, None], edges[1:, None], nodes), lengths > 0
    samples = tuple(signal(times) for signal in model.signals)
    push = model.duration * samples[-1] if equation.forced else None
    scale = frozen(magnitude((model.value, push)))

    hamiltonian = frozen(equation.hamiltonian.matrix())
    basis = MatrixBasis.of(hamiltonian, real=False)
    energies = (basis.left * (hamiltonian @ basis.right).T).sum(1).real
    phases = computed_once(cis(-(lengths[:, None] * nodes)[..., None, None] * energies))
    rates = -1j * lengths[:, None, None, None] * phases.conj()
    slopes = rates * phases.mT * (_modal_matrices(model, basis, samples) - jnp.diag(energies))

    # A closed loop needs the propagator, and the response to any source. The last column is the
    # response to noise at every edge, which shows how errors grow.
    starts = jnp.eye(n + equation.forced, n) if closed else model.value / scale
    starts = basis.analyse(jnp.pad(starts + 0j, ((0, 1), (0, 0))))
    is_noise = np.arange(len(starts))[:, None] == len(starts) - 1
    kicks = is_noise * noise(len(lengths), 1, n) * (used / used.sum() ** 0.5)[:, None, None]
    forcing = None
    if equation.forced:
        is_forced = ~is_noise & (np.arange(len(starts))[:, None] >= n * closed)
        forcing = is_forced * rates * basis.analyse(samples[-1] / scale)[:, :, None]
    local = jnp.maximum(AIM * tol / used.sum(), epsilon()).astype(real_dtype())
    columns, unconverged = march_densely(starts, slopes, forcing, kicks, phases[:, -1], local)

    found, weight = Nodes(columns, edges, basis, energies), 1
    if closed:
        initial = _close(model, found, scale)
        found = found._replace(values=initial @ columns)
        weight = abs(frozen(initial[:-1])).sum(1).max()  # of the columns' errors in a state

    def estimate(model: Model, found: Nodes, columns: Array, samples: tuple) -> Array:
        """For each panel, the whole error if every panel erred as much as it does."""
        size, response = peak(found.values[:, :, :-1]), peak(found.values[:, 0, -1])
        interior, end = jax.vmap(lambda x: tails(x, 1, True))(columns).T
        rounding = epsilon() * (1 + jnp.diff(found.edges) * abs(energies).max())
        of_potential, of_source = _misfits(model, found.edges, samples)
        made = (
            weight * (end + (unconverged + rounding) * norm(columns).max((1, 2)))
            + of_source / scale
        )
        made = (ratio(made, size) + of_potential + rounding) * jnp.maximum(response, 1) * used.sum()
        errors = jnp.maximum(made, ratio(weight * interior, size)) + _faults(model, found, scale)
        return errors if model.units is None else errors / model.units.min()

    errors = jnp.where(used, estimate(*frozen((model, found, columns[:, :, :-1], samples))), 0)
    valid = (model.duration > 0) & within(model.times, model.duration).all()
    states = found._replace(values=scale * found.values[:, :, :-1])
    return states, errors * factor_or_nan(valid, None)


def _modal_matrices(model: Model, basis: MatrixBasis, samples: tuple[Array, ...]) -> Array:
    """At each node, row j is what H + v does to mode j."""
    modes = basis.right.T + 0j
    total, drives = basis.analyse(model.equation.hamiltonian.apply(modes)), []
    for term, values in zip(model.equation.terms, samples, strict=False):
        if term.operator is None:
            at_nodes = jnp.broadcast_to(modes, (values.shape[1], *modes.shape))
            total += basis.analyse(jax.vmap(term.apply, (0, None))(samples, at_nodes))
        else:
            drives.append((values, term.operator.apply(modes)))
    if not drives:
        return total
    values, operators = zip(*drives, strict=True)
    return total + jnp.tensordot(jnp.stack(values, -1), basis.analyse(jnp.stack(operators)), 1)


def _close(model: Model, columns: Nodes, scale: Any) -> Complex[Array, "states columns"]:
    """How much of each column meets the condition, for each state and then for the noise."""
    n, forced = model.equation.size, model.equation.forced
    terms = reflect(model.weights, model.mirrors, columns.at(model.times)).sum(0)
    wanted = jnp.concatenate([model.value / scale, noise(1, n, seed=1)])
    responses = np.zeros((len(wanted), 1 + forced), real_dtype())
    responses[:-1, :-1] = responses[-1, -1] = 1
    initial = (wanted - responses @ terms[n:]) @ jnp.linalg.inv(jnp.eye(n) + terms[:n])
    return jnp.concatenate([initial, responses], 1)


def _misfits(model: Model, edges: Array, samples: tuple[Array, ...]) -> Float[Array, "2 panels"]:
    """The integral of what the interpolants miss, of the potential and of the source."""
    n = model.equation.size
    if not model.signals:
        return jnp.zeros((2, len(edges) - 1), real_dtype())
    strengths = [
        (2 * n if operator is None else norm(operator.matrix().ravel()), 0)
        for operator in model.equation.operators
    ] + [(0, n**0.5)] * model.equation.forced
    missed = misfits(model.signals, edges, samples, *signal_probes(model, draft_degree()))
    return (missed @ jnp.array(strengths, real_dtype())).T


def _faults(model: Model, found: Nodes, scale: Any) -> Float[Array, "panels"]:
    """Of a break that has moved into a panel, and of a steady state that loses its trace."""
    edges, slack = found.edges[:, None], 32 * epsilon() * model.duration
    breaks = model.all_breaks
    faults = ((edges[:-1] + slack < breaks) & (breaks < edges[1:] - slack)).any(1)
    if not model.steady:
        return faults
    levels: Any = model.equation.levels
    rho = found.basis.synthesise(found.values[0, 0, 0])
    return faults + abs(scale * rho[:: levels + 1].sum() - 1) / levels
