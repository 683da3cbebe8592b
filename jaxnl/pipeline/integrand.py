"""The integral that gives a gradient, and the checks that the mesh resolves it.

Every direction cannot be checked, so each part of the problem is probed in a random one.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from ..calculus import Loaded, Scheme, State, glance_times
from ..collocation import Anchors, Mesh, Panel, Reading, collocation, sample
from ..problem import Equation, Model, Signal
from ..solvers import Lifted, Starts, System, cross, force, last_coefficients, lift, tails
from ..support import jets
from ..support.arrays import across_nodes, frozen, noise_like, norm, peak, real_dtype
from ..support.jets import measure
from ..support.loops import over_rows, row
from .forward import Inputs, Moving, Trajectory, scaled
from .sweep import Visitor


class Parts(NamedTuple):
    """What the force depends on."""

    equation: Equation
    signals: tuple[Signal, ...]
    anchors: Float[Array, "anchors"]


class Sums(NamedTuple):
    """For each part that is probed, and for the weights."""

    totals: Complex[Array, "groups"]  # the derivative in the probe's direction
    forces: Float[Array, "groups"]  # ∫‖δ force‖
    reach: Float[Array, "groups"]  # the same for a state with every mode occupied
    inherited: Float[Array, "groups"]  # what the error of ψ may add to the total
    quadrature: Float[Array, "groups"]  # the error of that
    tails: Float[Array, "edges groups"] | None  # the same, on each panel


def probe_direction(model: Model, wanted: Model) -> Model:
    """A random direction for each signal, in which its wanted numbers matter about equally."""
    times, nothing = glance_times(model)[:256], jax.tree.map(lambda _: None, model)

    def direction(signal: Signal, chosen: Signal) -> Signal:
        index = [i for i, number in enumerate(chosen.numbers) if number is not None]

        def values(*given: Array) -> Array:
            numbers = dict(enumerate(signal.numbers)) | dict(zip(index, given, strict=True))
            return eqx.tree_at(lambda s: s.numbers, signal, tuple(numbers.values()))(times)

        steps = {}
        if index:
            found, pull = jax.vjp(values, *(jnp.asarray(signal.numbers[i]) for i in index))
            pulled = jax.vmap(pull)(noise_like(jnp.stack([found] * 3)))
            for i, responses in zip(index, pulled, strict=True):
                number, size = signal.numbers[i], abs(responses).mean(0)
                fallback = jnp.where(number == 0, 1, abs(number))
                steps[i] = jnp.where(size > 0, 1 / size, fallback) * noise_like(number, seed=i)
        blank = jax.tree.map(lambda _: None, signal)
        numbers = tuple(steps.get(i) for i in range(len(signal.numbers)))
        return (
            eqx.tree_at(lambda s: s.numbers, blank, numbers, is_leaf=lambda x: x is None)
            if steps
            else blank
        )

    return replace(nothing, signals=tuple(map(direction, model.signals, wanted.signals)))


class Integrand:
    """−i λ·force, on a mesh whose every panel lies within one of the `parent`'s."""

    def __init__(
        self,
        inputs: Inputs,
        wanted: Inputs,
        probe: Model,
        anchored: Callable[[Inputs], Anchors],
        moving: Moving,
        mesh: Mesh,
        marks: Array,
        scheme: Scheme,
        parent: Trajectory,
        table: Panel,
        starts: Starts,
        tol: Any,
    ):
        """`table` and `starts` are the parent's, and `marks` the edges at the condition's times."""
        self.inputs, self.wanted, self.anchored = inputs, wanted, anchored
        self.mesh, self.marks, self.scheme = mesh, marks, scheme
        self.parent, self.table, self.starts = parent, table, starts
        self.tol = jnp.maximum(tol, parent.outcome.local)
        self.anchors, model = anchored(inputs), inputs.model
        self.rebuilder = parent.scheme.on(parent.laid.mesh.lengths)
        self.parts = Parts(model.equation, model.signals, self.anchors.times)
        self.chosen = _chosen(wanted, self.anchors.times)
        self.probes = _probes(self.chosen, probe, self.anchors.moving)

    @staticmethod
    def groups(wanted: Inputs, moving: Moving) -> int:
        chosen = _chosen(wanted, jnp.zeros(1))
        parts = (
            *_operators(chosen.equation),
            *chosen.signals,
            chosen.anchors,
            wanted.model.weights,
        )
        return sum(bool(jax.tree.leaves(part)) for part in parts)

    def visitor(self, system: System) -> Visitor:
        model, dtype = self.inputs.model, self.starts.dtype
        zeros = jnp.zeros(len(self.probes), real_dtype())
        start = (
            jax.tree.map(jnp.zeros_like, self.chosen),
            Sums(zeros.astype(dtype), zeros, zeros, zeros, zeros, None),
            jnp.zeros((len(self.marks), *model.value.shape), dtype),
        )

        def visit(total: Any, index: Any, used: Any, loaded: Loaded, values: Array) -> tuple:
            # The adjoint's panels and nodes run backwards.
            panels = jnp.maximum(self.mesh.count - 1 - index, 0)
            adjoint = self.scheme.basis.synthesise(loaded.phases * values)[:, ::-1]
            adjoint = jnp.where(used[:, None, None, None], adjoint, 0)
            spans = system.table.start[index], system.table.length[index]
            lifted, rough = over_rows(self._state, panels, *spans)
            each = over_rows(self._probe, panels, adjoint, lifted, rough)
            sums = Sums(*(jnp.where(used[:, None], x, 0).sum(0) for x in each), None)  # pyright: ignore
            ends = lifted.states[:, np.array([0, -1])]
            at = jnp.stack(
                [self.marks[:, None] + panels == 0, self.marks[:, None] == panels + 1], -1
            )
            marked = jnp.tensordot((at & used[:, None]).astype(dtype), ends, 2)
            added = self._gradient(panels, adjoint, lifted), sums, marked
            return jax.tree.map(jnp.add, total, added), each[-1]

        return Visitor(visit, start, not self.rebuilder.solves)

    def finish(self, total: Any, errors: Array, unknown: State) -> tuple[Inputs, Sums]:
        """The gradient, from the visitor's results and the paper's μ."""
        (parts, sums, marked), model = total, self.wanted.model
        by_weights = -jnp.tensordot(marked, unknown, 2)
        sums = sums._replace(tails=errors)
        if model.weights is not None:
            zero, size = jnp.zeros(1, real_dtype()), measure(peak, marked)[None]
            total = (by_weights @ noise_like(by_weights))[None]
            more = total, size, zero, zero, zero, jnp.zeros((len(errors), 1), real_dtype())
            sums = Sums(*(jnp.concatenate(pair, -1) for pair in zip(sums, more, strict=True)))  # pyright: ignore
        scale = self.parent.survey.scale
        found = jax.tree.map(jnp.zeros_like, self.wanted)
        if parts.anchors is not None:
            found = _pull_back(
                lambda x: self.anchored(x).times, self.inputs, self.wanted, parts.anchors
            )
        signals = tuple(
            eqx.tree_at(lambda s: s.breaks, new, old.breaks, is_leaf=lambda x: x is None)
            for new, old in zip(parts.signals, found.model.signals, strict=True)
        )
        whole = replace(
            found.model,
            equation=parts.equation,
            signals=signals,
            weights=None if model.weights is None else by_weights,
            value=None,
        )
        found = jax.tree.map(lambda x: scale * x, Inputs(whole, found.times))
        value = None if model.value is None else unknown
        return found._replace(model=replace(found.model, value=value)), sums

    def _state(self, index: Any, start: Any, length: Any) -> tuple[Lifted, Array]:
        """ψ at a panel's nodes; and a state of noise and one like ψ's error, as more columns."""
        scheme, equation = self.rebuilder, self.parts.equation
        outer = self.parent.laid.mesh.locate(start + length / 2)
        known = row(self.table, outer), row(self.starts, outer), self.tol
        values = cross(scheme, equation, *known)[1].states
        nodes = collocation(self.scheme.degree).nodes.astype(real_dtype())
        reading = Reading.at(
            self.table, scheme.degree, jnp.full(len(nodes), outer), start + length * nodes
        )
        phases, elapsed = scheme.turn(reading.elapsed), reading.elapsed[-1] - reading.elapsed[0]
        lifted = lift(scheme, equation, phases, elapsed, across_nodes(reading.weights, values))
        highest = last_coefficients(values)
        error = scheme.basis.synthesise(0.1 * (highest[0] + 1j * highest[1]))
        noise = noise_like(error) * (frozen(peak(values[0])) / equation.size**0.5)
        return lifted, jnp.concatenate([noise, error])

    def _force(self, parts: Parts, index: Any, lifted: Lifted, forced: bool = True) -> Array:
        anchors = eqx.tree_at(lambda a: a.times, self.anchors, parts.anchors)
        degree, equation = self.scheme.degree, parts.equation
        panel = sample(parts.signals, equation.forced, anchors, self.mesh, degree, index)
        panel = scaled(panel, self.parent.survey.scale)
        return force(equation, panel if forced else replace(panel, source=None), lifted)

    def _gradient(self, index: Array, adjoint: Array, lifted: Lifted) -> Parts:
        weights = collocation(self.scheme.degree).integral[-1].astype(real_dtype())

        def forces(parts: Parts) -> Array:
            return over_rows(lambda index, lifted: self._force(parts, index, lifted), index, lifted)

        return _pull_back(forces, self.parts, self.chosen, -1j * weights[:, None, None] * adjoint)

    def _probe(self, index: Any, adjoint: Array, lifted: Lifted, rough: Array) -> tuple[Array, ...]:
        weights = collocation(self.scheme.degree).integral[-1].astype(real_dtype())
        rough = jnp.broadcast_to(rough, (len(weights), *rough.shape))
        others = Lifted(rough, None if lifted.slopes is None else rough)

        def one(direction: Parts) -> tuple[Array, ...]:
            def both(parts: Parts) -> tuple[Array, Array]:
                return self._force(parts, index, lifted), self._force(parts, index, others, False)

            pushed, extra = jets.jvp(both, self.parts, direction)[1]
            noisy, erring = jnp.split(extra, 2, 1)
            values, inherited = ((adjoint * x).sum((1, 2)) for x in (pushed, erring))
            return (
                weights @ values,
                measure(lambda x: weights @ norm(x).max(1), pushed),
                measure(lambda x: weights @ norm(x).max(1), noisy),
                measure(lambda x: weights @ abs(x), inherited),
                measure(lambda x: tails(x[:, None, None], 1, False)[1], values),
            )

        found = [one(direction) for direction in self.probes]
        if not found:
            return jnp.zeros(0, adjoint.dtype), *(jnp.zeros(0, real_dtype()),) * 4
        return tuple(map(jnp.stack, zip(*found, strict=True)))


def _chosen(wanted: Inputs, anchors: Array) -> Parts:
    """The parts whose gradients are needed, with None for the rest."""
    model = wanted.model
    times = (
        wanted.times,
        model.times,
        model.duration,
        model.breaks,
        [s.breaks for s in model.signals],
    )
    signals = tuple(
        eqx.tree_at(lambda s: s.breaks, each, None, is_leaf=lambda x: x is None)
        for each in model.signals
    )
    return Parts(model.equation, signals, anchors if jax.tree.leaves(times) else None)  # pyright: ignore


def _operators(equation: Equation) -> tuple[Any, ...]:
    return equation.hamiltonian, equation.mass, *equation.operators


def _probes(chosen: Parts, probe: Model, moving: Array) -> list[Parts]:
    """One direction for each operator, for each signal and for the times."""
    blank = jax.tree.map(lambda _: None, chosen)
    found = []
    for k, operator in enumerate(_operators(chosen.equation)):
        own: Any = list(_operators(blank.equation))
        own[k] = jax.tree.map(noise_like, operator)
        equation = replace(
            blank.equation, hamiltonian=own[0], mass=own[1], operators=tuple(own[2:])
        )
        found.append(blank._replace(equation=equation))
    for k, signal in enumerate(probe.signals):
        found.append(blank._replace(signals=(*blank.signals[:k], signal, *blank.signals[k + 1 :])))
    if chosen.anchors is not None:
        found.append(blank._replace(anchors=moving * noise_like(chosen.anchors)))
    return [each for each in found if jax.tree.leaves(each)]


def _pull_back(function: Callable[[Any], Array], point: Any, chosen: Any, cotangent: Array) -> Any:
    """The vector–Jacobian product for those leaves of `point` that `chosen` has."""
    leaves, structure = jax.tree.flatten(point)
    index = [i for i, each in enumerate(structure.flatten_up_to(chosen)) if each is not None]

    def restricted(*values: Array) -> Array:
        given = dict(enumerate(leaves)) | dict(zip(index, values, strict=True))
        return function(structure.unflatten(given.values()))

    pulled = jax.vjp(restricted, *(jnp.asarray(leaves[i]) for i in index))[1](cotangent)
    found = dict(zip(index, pulled, strict=True))
    return structure.unflatten([found.get(i) for i in range(len(leaves))])
