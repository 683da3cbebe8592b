"""The paper's pieces, each against a dense or closed-form answer."""

from dataclasses import replace

import jax
import numpy as np
import pytest
from cases import UP, X, Z, mild, solved, succeeded
from oracle import Case, relative_error
from scipy.integrate import quad
from scipy.interpolate import BarycentricInterpolator
from scipy.linalg import expm

import jaxnl
from jaxnl.calculus.contour import duhamel_table
from jaxnl.calculus.half_strip import ANGLE, HalfStrip
from jaxnl.core import assemble
from jaxnl.grid import collocation, lagrange
from jaxnl.sampling import sample


def test_collocation_is_exact_for_polynomials():
    nodes, _, integral, derivative = collocation(7)
    np.testing.assert_allclose(nodes, (1 - np.cos(np.pi * np.arange(8) / 7)) / 2, atol=1e-15)
    np.testing.assert_allclose(integral @ nodes**7, nodes**8 / 8, atol=1e-15)
    np.testing.assert_allclose(derivative @ nodes**7, 7 * nodes**6, atol=1e-12)
    slope = jax.grad(lambda s: lagrange(7, s) @ nodes**5)(jax.numpy.asarray(nodes[3]))
    assert slope == pytest.approx(5 * nodes[3] ** 4)


@pytest.mark.parametrize("shift", [0.01, 5 - 3j, 30 + 1j, 34 + 1j, 900 - 0.2j])
def test_duhamel_table_on_both_sides_of_its_switch(shift):
    nodes = collocation(10).nodes
    polynomial = BarycentricInterpolator(nodes, np.eye(11)[4])

    def integrand(s):
        return -1j * np.exp(-1j * shift * (nodes[8] - s)) * polynomial(s)

    exact = quad(integrand, 0, nodes[8], complex_func=True, limit=2000, epsabs=1e-13)[0]
    assert duhamel_table(np.array([shift + 0j]), 10)[0, 8, 4] == pytest.approx(exact, abs=1e-12)


@pytest.mark.parametrize(
    ("calculus", "accuracy"),
    [(jaxnl.Eigen(), 1e-11), (jaxnl.EllipseContour(), 1e-3), (jaxnl.HalfStripContour(), 1e-6)],
)
def test_sherman_morrison_against_a_dense_inverse(calculus, accuracy):
    case, degree, n = mild(3, drives=()), 20, 3
    problem, h = case.problem(), case.hamiltonian
    plan = jaxnl.plan(
        problem, calculus=calculus, solver=jaxnl.FixedPoint(), panels=1, degree=degree
    )
    ts = case.duration * collocation(degree).nodes

    # The paper's S, block by block, and a right-hand side from the forcing g(t) = cos(t)·w.
    a = np.array(case.weights) @ BarycentricInterpolator(ts, np.eye(degree + 1))(case.times)
    blocks = np.eye(n * (degree + 1), dtype=complex)
    blocks[:n] += np.kron(a, np.eye(n))
    w, rhs = np.array([1, 2j, -1]), [case.value]
    for p in range(1, degree + 1):
        blocks[n * p : n * p + n, n * p - n : n * p] = -expm(-1j * h * (ts[p] - ts[p - 1]))
        piece = Case(h, 0 * w, 1.0, source=lambda t, xp, start=ts[p - 1]: xp.cos(start + t) * w)
        rhs.append(piece.states([ts[p] - ts[p - 1]])[0])
    exact = (np.linalg.inv(blocks) @ np.concatenate(rhs)).reshape(-1, n)

    @jax.jit
    def inverse(sampled, plan, guess):
        system = assemble(sampled, plan, False)[0].loaded()
        basis, panels = system.scheme.basis, system.panels
        forcing = case.duration * panels.unphases * basis.analyse(np.cos(ts)[:, None] * w)
        start, states = system.invert(basis.analyse(case.value), forcing, guess)
        return start, basis.synthesise(panels.phases * states)[0]

    sampled = sample(problem, plan.setting.grid)
    start, states = inverse(sampled, plan, np.zeros(n, complex))
    assert relative_error(states, exact) < accuracy
    # With the last iterate as the guess, an inexact B⁻¹ leaves only the square of its error.
    assert relative_error(inverse(sampled, plan, start)[1], exact) < min(accuracy, 1e-6)


def errors(case, plans):
    return np.array([case.error(jaxnl.solve(case.problem(), plan, throw=False)) for plan in plans])


def test_error_falls_geometrically_with_degree():
    case = mild()
    found = errors(
        case, [jaxnl.plan(case.problem(), tol=1e-13, panels=1, degree=p) for p in (6, 12, 18)]
    )
    assert found[0] > 1e-4 and found[1] < found[0] / 100 and found[2] < found[1] / 1000


def test_order_in_the_panel_length():
    case, choices = mild(), dict(calculus=jaxnl.Rational(), solver=jaxnl.Shooting(), degree=3)
    coarse, fine = errors(case, [jaxnl.plan(case.problem(), panels=n, **choices) for n in (10, 40)])
    assert np.log(coarse / fine) / np.log(4) == pytest.approx(4, abs=0.4)


@pytest.mark.parametrize("order", [2, 4, 6])
def test_half_strip_converges_at_least_at_the_predicted_order(order):
    energies, strip = np.linspace(0, 3, 7), HalfStrip(-1, 1)

    def error(nodes):
        rule = jaxnl.HalfStripContour(order).quadrature(strip, nodes)
        return abs(rule.symbol(np.ones(nodes), energies) - 1).max()

    assert order - 1.5 < np.log(error(257) / error(2049)) / np.log(8) < order + 0.5


def test_narrowing_puts_the_nearest_zero_on_the_edge():
    strip = HalfStrip(0, 1)
    zero = strip.curve(np.array([-4 - 0.1j]))[0]
    assert strip.clearance(zero) == pytest.approx(0.1)
    assert strip.clearance(np.array([3 + 0.5j])) == -ANGLE

    def error(clearance):
        rule = jaxnl.HalfStripContour(6).quadrature(strip, 4097, clearance)
        return abs(rule.symbol(1 / (rule.nodes - zero), np.array([2.0])) - 1 / (2 - zero))[0]

    assert error(0.1) < 1e-6 < 1e-4 < error(ANGLE)


def test_ellipse_converges_geometrically_and_amplifies_nothing():
    def symbol(nodes, at):
        rule = jaxnl.EllipseContour(nodes).quadrature()
        return rule.symbol(np.exp(-1j * rule.nodes), at)

    inside = np.linspace(-8, 8, 50)
    found = [abs(symbol(n, inside) - np.exp(-1j * inside)).max() for n in (24, 36, 48)]
    assert found[0] > 100 * found[1] > 1e4 * found[2] and found[2] < 1e-11
    assert abs(symbol(48, np.linspace(-300, 300, 6001))).max() < 1 + 1e-9


@pytest.mark.parametrize(
    ("calculus", "solver", "tol"),
    [
        (jaxnl.HalfStripContour(), jaxnl.FixedPoint(), 1e-5),
        (jaxnl.EllipseContour(), jaxnl.GMRES(), 1e-9),
        (jaxnl.EllipseContour(), jaxnl.Shooting(), 1e-9),
        (jaxnl.Eigen(), jaxnl.FixedPoint(), 1e-9),
        (jaxnl.Eigen(), jaxnl.Shooting(), 1e-9),
        (jaxnl.Rational(), jaxnl.Direct(), 1e-9),
        (jaxnl.Polynomial(), jaxnl.GMRES(), 1e-9),
    ],
)
def test_pairs_of_methods_with_loss_and_a_source(calculus, solver, tol):
    case = mild(source=lambda t, xp: xp.cos(t) * xp.arange(4.0))
    case = replace(case, hamiltonian=case.hamiltonian - 0.1j * np.diag([0, 1, 0, 2]))
    assert case.error(solved(case, tol, calculus=calculus, solver=solver)) < tol


def test_fixed_point_gives_up_early():
    plan = jaxnl.plan(mild().problem(), solver=jaxnl.FixedPoint(), panels=8, degree=16)
    solution = jaxnl.solve(mild(amplitude=8).problem(), plan, throw=False)
    assert solution.result == jaxnl.RESULTS.diverged and solution.stats["iterations"] < 20


def test_rabi_flopping_with_a_nonlocal_condition():
    # In the frame that turns with the circular drive, the Hamiltonian is constant.
    def propagator(t):
        return expm(-2.5j * t * Z) @ expm(-1j * t * (0.5 * Z + 0.7 * X))

    raising = np.array([[0, 1], [0, 0]])
    drives = [
        (lambda t, xp: 0.7 * xp.exp(-5j * t), raising),
        (lambda t, xp: 0.7 * xp.exp(5j * t), raising.T),
    ]
    solution = jaxnl.solve(Case(3 * Z, UP, 4.0, [1.5j], [2.7], drives).problem(), tol=1e-11)
    start = np.linalg.solve(np.eye(2) + 1.5j * propagator(2.7), UP)
    exact = np.array([propagator(t) @ start for t in np.asarray(solution.ts)])
    assert succeeded(solution) and relative_error(solution.ys, exact) < 1e-11


def test_periodic_steady_state_of_a_damped_mode():
    case = Case(
        [2 - 0.1j], [0], 2 * np.pi, [-1], [2 * np.pi], source=lambda t, xp: xp.exp(-3j * t)[None]
    )
    ts = np.linspace(0, 2 * np.pi, 9)
    exact = np.exp(-3j * ts)[:, None] / (1 + 0.1j)
    assert relative_error(jaxnl.solve(case.problem()).evaluate(ts), exact) < 1e-8
