"""Reverse mode: the adjoint is a problem of the same kind, on a mesh of its own.

The cotangents are loads on the transposed equation, in reversed time, or for an integral a source.
With its solution λ, a perturbation changes the loss by
μ·(δΨ₀ − Σ δα_k ψ(t_k)) − i ∫ λ·δ((H + v)ψ + f) dt.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Complex, Float

from ..calculus import Scheme, State
from ..collocation import Anchors, Density, Mesh, Panel, tabulate
from ..problem import Equation, transposed, transposed_samples
from ..solvers import AdjointLoop, Starts, System
from ..support import jets
from ..support.arrays import epsilon, frozen, peak, ratio
from ..support.jets import measure
from ..support.loops import do_while, scan_blocks
from .control import Control, Goal, Setting, first_control
from .estimate import Estimate, is_successful
from .forward import Inputs, Moving, Trajectory, enter
from .integrand import Integrand, Sums
from .jumps import unattributed
from .laying import lay
from .method import Method, with_anchors
from .probes import probe_direction
from .quadrature import integral
from .refinement import attempt, decide
from .sweep import Errors, sweep

# A derivative's scale is taken to be no less than this share of the most that it could be.
LEAST_SHARE = 3e-3


class Derivative(NamedTuple):
    value: Any
    accurate: Bool[Array, ""]
    attributed: Bool[Array, ""]  # whether every jump that moves has a break that moves with it


def adjoint(
    inputs: Inputs,
    cotangent: Complex[Array, "times columns n"] | Complex[Array, "size"],
    directions: Sequence[Inputs],
    wanted: Inputs,
    parent: Trajectory,
    method: Method,
    goal: Goal,
) -> Derivative:
    """The gradient of the derivative along `directions`, whose stack `parent` holds.

    `wanted` is `inputs`, with None for each leaf whose gradient is not needed.
    """
    model, order, survey = inputs.model, len(directions), parent.survey
    moving, terms = Moving.along([*directions, wanted]), len(model.times)
    readings, running = len(inputs.times), inputs.observable is not None  # pyright: ignore
    method = with_anchors(method, model, terms + readings + moving.motion.duration)
    method = replace(method, calculus=method.calculus.adjoint())
    loaded = jnp.zeros(0, bool) if running else (cotangent != 0).any((1, 2))

    def anchored(inputs: Inputs) -> Anchors:
        marks = jnp.concatenate([inputs.model.times, jnp.where(loaded, inputs.times, 0)])  # pyright: ignore
        move = jnp.concatenate([jnp.full(terms, moving.condition), loaded & moving.readings])
        still = not (moving.condition or moving.readings)
        return Anchors(inputs.model, moving.motion, marks, False if still else move)

    anchors, probe = anchored(inputs), Inputs(probe_direction(model, wanted.model), None)
    watched = [*(each.model for each in directions), probe.model]
    unfactorised = method.calculus.prepare(
        model.equation.adjoint(), survey, method.degree, method.workspace
    )
    setting, stops = Setting.of(model.equation, method, survey, goal), parent.laid.mesh.edges
    held, summed = (parent.laid.table, parent.outcome.starts), None
    if running:
        summed = integral(inputs, directions, parent, anchored, goal, wanted, method.capacity)
        stops, probe = summed.edges, probe._replace(observable=summed.probe)

    def step(state: tuple[Control, Array]) -> tuple[tuple, tuple, Any]:
        control, earlier = state
        mesh, misfit = lay(model, watched, anchors, setting, control, stops)
        scheme, edges = unfactorised.on(mesh.lengths), mesh.edge_at(anchors.place)
        shared = wanted, probe, cotangent, anchored, mesh, edges[:terms], scheme, parent

        def system(inputs: Inputs, misfit: Array, *held: Any) -> System:
            model, equation = inputs.model, inputs.model.equation.adjoint()
            signals = model.signals[: len(equation.operators)]
            table = tabulate(signals, False, anchored(inputs), mesh, method.degree)
            samples = transposed_samples(tuple(x[:, ::-1] for x in table.samples), 2)
            value = jnp.zeros_like(control.guess[0])
            loads, source, outside = None, None, jnp.zeros_like(misfit[0, 0])
            if running:
                source = _sources(Integrand(inputs, *shared, *held, tol=0), mesh)
            else:
                modal, outside = _loads(scheme, equation, cotangent)
                loads = jnp.zeros((mesh.capacity + 1, *value.shape), value.dtype)
                loads = loads.at[mesh.count - edges[terms:]].add(modal)
            table = Panel(table.start, table.length, samples, source)
            table, misfit = _reversed((table, misfit.at[:, 1].set(0)), mesh)
            condition = model.weights, transposed(model.mirrors), model.times, model.steady
            weighing = equation if model.mirrors else None
            loop = AdjointLoop(*condition, mesh.count - edges[:terms], weighing)
            return System(equation, table, mesh.count, loop, value, loads, misfit, outside)

        systems = jets.expand(system, inputs, directions, misfit[: 1 << order], *held)

        def sweep_stack(systems: System, unknown: State, starts: Starts | None, tol: Any) -> Any:
            def one(inputs: Inputs, system: System, unknown: Any, starts: Any, *held: Any) -> Any:
                integrand = Integrand(inputs, *shared, *held, tol=tol)
                visitor = integrand.visitor(system)
                swept = sweep(
                    scheme, system, unknown, starts, tol, perturbed=order > 0, visitor=visitor
                )
                unknown = system.equation.weigh(scheme.basis.synthesise(swept.last))
                return swept._replace(visited=integrand.finish(*swept.visited, unknown))  # pyright: ignore

            return jets.expand(one, inputs, directions, systems, unknown, starts, *held)

        settled, found = attempt(setting, scheme, systems, sweep_stack, control, True)
        gradient, sums = settled.swept.visited
        sizes = Errors.of(settled.swept.totals).size
        # If λ is not resolved, what it feeds may still be. Ψ₀'s gradient is λ itself.
        comparable = (mesh.count > 1.3 * control.count) & (control.passes > 0) & ~settled.postponed
        comparable &= wanted.model.value is None
        found, trusted, further = _judge(found, sums, sizes, earlier, comparable, order, goal)
        most = jnp.where(control.passes == 0, 2, 4)
        decision = decide(setting, mesh, settled, found, control, most, further)
        accurate = is_successful(found, method.solver, goal.accepted) & trusted
        totals = jnp.where(settled.postponed, jnp.nan, sums.totals)
        return (
            (decision.control, totals),
            (jets.component(gradient, -1), accurate, mesh),
            decision.again,
        )

    known = Density.of(parent.laid.mesh), parent.amplification
    control = first_control(model, setting, order, known)._replace(strain=None)
    unknown = jnp.zeros((1 << order, Integrand.groups(wanted)), cotangent.dtype)
    gradient, accurate, mesh = do_while(step, (control, unknown))[1]
    strays = unattributed(model, watched, anchors, mesh, survey.integrals / model.duration)
    if summed:
        accurate, strays = accurate & summed.accurate, strays | ~summed.attributed
    return Derivative(gradient, accurate, ~strays)


def _reversed(tree: Any, mesh: Mesh) -> Any:
    """The rows in use, in reverse order."""
    index = jnp.arange(mesh.capacity)
    index = jnp.where(index < mesh.count, mesh.count - 1 - index, index)
    return jax.tree.map(lambda x: x[index], tree)


def _sources(integrand: Integrand, mesh: Mesh) -> Complex[Array, "capacity nodes columns n"]:
    def panel(_: None, index: Any) -> tuple[None, Array]:
        return None, integrand.source(index)[None, ::-1]

    return scan_blocks(panel, None, mesh.count, mesh.capacity, 1)[1]


def _loads(scheme: Scheme, equation: Equation, cotangent: Array) -> tuple[Array, Any]:
    """M⁻¹ times the cotangents, in the scheme's basis, and about the error of that."""
    unweighed = equation.unweigh(cotangent)
    modal, outside = enter(scheme, unweighed)
    if equation.mass is None:
        return modal, outside
    missed = ratio(equation.weigh(unweighed) - cotangent, frozen(abs(equation.mass.diagonal())))
    return modal, outside + measure(peak, missed)


def _judge(
    found: Estimate,
    sums: Sums,
    sizes: Float[Array, "jets"],
    earlier: Complex[Array, "jets groups"],
    comparable: Any,
    order: int,
    goal: Goal,
) -> tuple[Estimate, Any, Callable[[Any], Any]]:
    """The estimate for the gradient, from that for λ; whether ψ was accurate enough for it; and the
    error of the quadrature on each panel."""
    if not earlier.size:
        return found, True, lambda _: 0
    most, noise = jets.apply(lambda a, b, c: (a * b, a * c), order, sizes, sums.forces, sums.reach)
    most += sums.costs
    noise *= 300 * epsilon() / goal.accepted
    scale = jnp.maximum(abs(sums.totals), LEAST_SHARE * most) + noise
    others = found.amplification * (found.totals.made - found.totals.time)
    agreement = ratio(abs(sums.totals - earlier), scale).max() + others
    error = jnp.fmin(found.error, jnp.where(comparable, agreement, jnp.inf))
    error += ratio(sums.quadrature, scale).max()
    return (
        found._replace(error=jnp.where(jnp.isnan(error), jnp.inf, error)),
        ratio(sums.inherited, most + noise).max() <= 3 * goal.accepted,
        lambda index: ratio(sums.tails[:, index], scale).max(),  # pyright: ignore
    )
