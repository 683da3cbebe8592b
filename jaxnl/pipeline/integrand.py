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

from ..calculus import Loaded, Scheme, State
from ..collocation import Anchors, Mesh, Panel, collocation, extent, sample, sample_times
from ..problem import Equation, Observable, Signal, reflect
from ..solvers import Lifted, Starts, System, force, last_coefficients, tails
from ..support import jets
from ..support.arrays import frozen, noise_like, norm, peak, real_dtype
from ..support.jets import measure
from ..support.loops import over_rows
from .forward import Inputs, Trajectory, scaled
from .probes import pull_back
from .reading import Rebuilt
from .sweep import Visitor


class Parts(NamedTuple):
    """What the force depends on, and any running cost."""

    equation: Equation
    signals: tuple[Signal, ...]
    anchors: Float[Array, "anchors"]
    observable: Observable | None


class Sums(NamedTuple):
    """For each part that is probed, and for the weights."""

    totals: Complex[Array, "groups"]  # the derivative in the probe's direction
    forces: Float[Array, "groups"]  # ∫‖δ force‖
    reach: Float[Array, "groups"]  # the same for a state with every mode occupied
    costs: Float[Array, "groups"]  # ∫|δ cost|
    inherited: Float[Array, "groups"]  # what the error of ψ may add to the total
    quadrature: Float[Array, "groups"]  # the error of that
    tails: Float[Array, "edges groups"] | None  # the same, on each panel


class Integrand:
    """cost − i λ·force, on a mesh whose every panel lies within one of the `parent`'s.

    The cost is any observable, times the `cotangent` of its integral.
    """

    def __init__(
        self,
        inputs: Inputs,
        wanted: Inputs,
        probe: Inputs,
        cotangent: Array,
        anchored: Callable[[Inputs], Anchors],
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
        self.cotangent = cotangent
        self.mesh, self.marks, self.scheme = mesh, marks, scheme
        self.parent, self.table, self.starts = parent, table, starts
        self.tol = jnp.maximum(tol, parent.outcome.local)
        self.anchors, model = anchored(inputs), inputs.model
        self.rebuilder = parent.scheme.on(parent.laid.mesh.lengths)
        self.parts = Parts(model.equation, model.signals, self.anchors.times, inputs.observable)
        self.chosen = _chosen(wanted, self.anchors.times)
        self.probes = _probes(self.chosen, probe, self.anchors.moving)

    @staticmethod
    def groups(wanted: Inputs) -> int:
        chosen = _chosen(wanted, jnp.zeros(1))
        parts = (
            *_operators(chosen.equation),
            *chosen.signals,
            chosen.anchors,
            chosen.observable,
            (wanted.model.weights, wanted.model.mirrors),
        )
        return sum(bool(jax.tree.leaves(part)) for part in parts)

    def visitor(self, system: System) -> Visitor:
        model, dtype = self.inputs.model, self.starts.dtype
        zeros = jnp.zeros(len(self.probes), real_dtype())
        start = (
            jax.tree.map(jnp.zeros_like, self.chosen),
            Sums(zeros.astype(dtype), zeros, zeros, zeros, zeros, zeros, None),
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
            added = self._gradient(panels, used, adjoint, lifted), sums, marked
            return jax.tree.map(jnp.add, total, added), each[-1]

        return Visitor(visit, start, not self.rebuilder.solves)

    def finish(self, total: Any, errors: Array, unknown: State) -> tuple[Inputs, Sums]:
        """The gradient, from the visitor's results and the paper's μ."""
        (parts, sums, marked), model = total, self.wanted.model
        sums = sums._replace(tails=errors)
        given, chosen = ((x.weights, x.mirrors) for x in (self.inputs.model, model))
        by_weights, by_mirrors = chosen
        if jax.tree.leaves(chosen):

            def closing(terms: Any) -> Array:
                return reflect(terms[0], terms[1], marked).sum(0)

            by_weights, by_mirrors = pull_back(closing, given, chosen, -unknown)
            pushed = jets.jvp(closing, given, jax.tree.map(noise_like, chosen))[1]
            zero, size = jnp.zeros(1, real_dtype()), measure(peak, pushed)[None]
            untimed = jnp.zeros((len(errors), 1), real_dtype())
            more = (pushed * unknown).sum()[None], size, zero, zero, zero, zero, untimed
            sums = Sums(*(jnp.concatenate(pair, -1) for pair in zip(sums, more, strict=True)))  # pyright: ignore
        scale = self.parent.survey.scale
        found = jax.tree.map(jnp.zeros_like, self.wanted)
        if parts.anchors is not None:
            found = pull_back(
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
            weights=by_weights,
            mirrors=by_mirrors,
            value=None,
        )
        found = jax.tree.map(lambda x: scale * x, Inputs(whole, found.times, parts.observable))
        value = None if model.value is None else unknown
        return found._replace(model=replace(found.model, value=value)), sums

    def source(self, index: Any) -> Complex[Array, "nodes columns n"]:
        """What the cost feeds the adjoint, on one panel."""
        start, end, _ = extent(self.anchors, self.mesh, index)
        states = self._state(index, start, end - start)[0].states
        rates, pull = jax.vjp(lambda x: self._rates(self.parts, index, x)[1], states)
        return 1j * pull(jnp.ones_like(rates))[0]

    def _rates(self, parts: Parts, index: Any, states: Array) -> tuple[Any, Array]:
        """A panel's length, and the cost at its nodes. Both it and ψ are divided by the scale."""
        anchors = eqx.tree_at(lambda a: a.times, self.anchors, parts.anchors)
        (start, end, sides), scale = extent(anchors, self.mesh, index), self.parent.survey.scale
        nodes = collocation(self.scheme.degree).nodes.astype(real_dtype())
        values = parts.observable(sample_times(start, end, nodes) + sides.max(), scale * states)  # pyright: ignore
        return end - start, values @ self.cotangent / scale

    def _cost(self, parts: Parts, index: Any, lifted: Lifted) -> Array | None:
        return parts.observable and jnp.multiply(*self._rates(parts, index, lifted.states))

    def _state(self, index: Any, start: Any, length: Any) -> tuple[Lifted, Array]:
        """ψ at a panel's nodes; and a state of noise and one like ψ's error, as more columns."""
        scheme, equation = self.rebuilder, self.parts.equation
        known = equation, self.table, self.starts
        rebuilt = Rebuilt.of(
            self.parent.laid.mesh.locate(start + length / 2), scheme, known, self.tol
        )
        nodes = collocation(self.scheme.degree).nodes.astype(real_dtype())
        lifted = rebuilt.at(start + length * nodes, scheme, equation, self.table)
        highest, values = last_coefficients(rebuilt.values), rebuilt.values
        error = scheme.basis.synthesise(0.1 * (highest[0] + 1j * highest[1]))
        noise = noise_like(error) * (frozen(peak(values[0])) / equation.size**0.5)
        return lifted, jnp.concatenate([noise, error])

    def _panel(self, parts: Parts, index: Any) -> Panel:
        anchors = eqx.tree_at(lambda a: a.times, self.anchors, parts.anchors)
        given = parts.signals, parts.equation.forced, anchors, self.mesh, self.scheme.degree
        return scaled(sample(*given, index), self.parent.survey.scale)

    def _gradient(self, index: Array, used: Array, adjoint: Array, lifted: Lifted) -> Parts:
        weights = collocation(self.scheme.degree).integral[-1].astype(real_dtype())

        def terms(parts: Parts) -> tuple[Array, Array | None]:
            def one(index: Any, lifted: Lifted) -> tuple[Array, Array | None]:
                pushed = force(parts.equation, self._panel(parts, index), lifted)
                return pushed, self._cost(parts, index, lifted)

            return over_rows(one, index, lifted)

        of_costs = self.parts.observable and (used[:, None] * weights).astype(adjoint.dtype)
        cotangents = -1j * weights[:, None, None] * adjoint, of_costs
        return pull_back(terms, self.parts, self.chosen, cotangents)

    def _probe(self, index: Any, adjoint: Array, lifted: Lifted, rough: Array) -> tuple[Array, ...]:
        weights = collocation(self.scheme.degree).integral[-1].astype(real_dtype())
        rough = jnp.broadcast_to(rough, (len(weights), *rough.shape))
        others = Lifted(rough, None if lifted.slopes is None else rough)

        def size(x: Array) -> Array:
            return weights @ abs(x)

        def one(direction: Parts) -> tuple[Array, ...]:
            def terms(parts: Parts) -> tuple[Array, ...]:
                equation, panel = parts.equation, self._panel(parts, index)
                extra = force(equation, replace(panel, source=None), others)
                return force(equation, panel, lifted), extra, self._cost(parts, index, lifted)  # pyright: ignore

            pushed, extra, cost = jets.jvp(terms, self.parts, direction)[1]
            noisy, erring = jnp.split(extra, 2, 1)
            values, inherited = ((adjoint * x).sum((1, 2)) for x in (pushed, erring))
            values = values if cost is None else values + 1j * cost
            return (
                weights @ values,
                measure(lambda x: weights @ norm(x).max(1), pushed),
                measure(lambda x: weights @ norm(x).max(1), noisy),
                jnp.zeros((), real_dtype()) if cost is None else measure(size, cost),
                measure(size, inherited),
                measure(lambda x: tails(x[:, None, None], 1, False)[1], values),
            )

        found = [one(direction) for direction in self.probes]
        if not found:
            return jnp.zeros(0, adjoint.dtype), *(jnp.zeros(0, real_dtype()),) * 5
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
    moved: Any = anchors if jax.tree.leaves(times) else None
    return Parts(model.equation, signals, moved, wanted.observable)


def _operators(equation: Equation) -> tuple[Any, ...]:
    return equation.hamiltonian, equation.mass, *equation.operators


def _probes(chosen: Parts, probe: Inputs, moving: Array) -> list[Parts]:
    """One direction for each operator, for each function and for the times."""
    blank = jax.tree.map(lambda _: None, chosen)
    found = []
    for k, operator in enumerate(_operators(chosen.equation)):
        own: Any = list(_operators(blank.equation))
        own[k] = jax.tree.map(noise_like, operator)
        equation = replace(
            blank.equation, hamiltonian=own[0], mass=own[1], operators=tuple(own[2:])
        )
        found.append(blank._replace(equation=equation))
    for k, signal in enumerate(probe.model.signals):
        found.append(blank._replace(signals=(*blank.signals[:k], signal, *blank.signals[k + 1 :])))
    if chosen.anchors is not None:
        found.append(blank._replace(anchors=moving * noise_like(chosen.anchors)))
    found.append(blank._replace(observable=probe.observable))
    return [each for each in found if jax.tree.leaves(each)]
