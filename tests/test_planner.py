"""Hard problems, with no hints."""

import gc
import weakref
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import sweep
from cases import UP, X, Z, hermitian, mild, run_python, succeeded
from oracle import Case, relative_error
from scipy.linalg import expm

import jaxnl


def qubit(coefficient, corners=(), duration=2.0, **changes):
    case = Case(Z, UP, duration, (0.5,), (duration,), [(coefficient, X)], corners=corners)
    return replace(case, **changes)


STEPS = np.linspace(0, 2, 14)
LADDER = np.diag(np.arange(1, 90) ** 0.5, 1)
HARD = {
    "short pulse": qubit(
        lambda t, xp: 40 * xp.exp(-2500 * (t - 61.7) ** 2), (61.6, 61.7, 61.8), 100.0
    ),
    "square wave": qubit(lambda t, xp: xp.sign(xp.sin(6.5 * np.pi * t)), STEPS),
    "kinks": qubit(lambda t, xp: xp.interp(t, STEPS, np.cos(7 * STEPS)), STEPS),
    "singular ends": qubit(lambda t, xp: t**0.3 + xp.sqrt(2 - t)),
    "strong drive": qubit(lambda t, xp: 300 * xp.sin(t)),
    "heavy weights": qubit(lambda t, xp: t, weights=(5.0,)),
    "seconds": qubit(
        lambda t, xp: 2e8 * xp.cos(2e10 * t), (), 1e-8, hamiltonian=1e10 * Z, value=1e-150 * UP
    ),
    "exceptional point": qubit(lambda t, xp: 0.1 * t, hamiltonian=2 * X + 2j * Z),
    "not normal": qubit(lambda t, xp: 0.01 * t, hamiltonian=np.array([[1, 200], [0, -1j]])),
    "gain": qubit(lambda t, xp: t, hamiltonian=np.diag([10j, 1]), weights=(), times=()),
    "stiff decay": qubit(lambda t, xp: t, hamiltonian=np.diag([1, -2e4j]), value=np.ones(2)),
    "climbing a ladder": Case(
        np.arange(90.0),
        np.eye(90)[0],
        5.0,
        drives=[(lambda t, xp: 2 * xp.cos(t), LADDER + LADDER.T)],
    ),
}


@pytest.mark.parametrize("name", HARD)
def test_hard_problem(name):
    solution = jaxnl.solve(HARD[name].problem())
    assert HARD[name].error(solution) < max(3 * solution.error, 1e-11) < 3e-8


def test_an_unbounded_coefficient():
    solution = jaxnl.solve(Case(0 * Z, UP, 2.0, drives=[(lambda t, xp: t**-0.5, X)]).problem())
    assert relative_error(solution.evaluate(2.0), expm(-2j * 2**0.5 * X) @ UP) < 1e-8


def test_gain_and_loss_held_by_both_ends():
    # ψ(0) has almost none of the growing mode, so shooting from it cancels eleven digits.
    rates, basis = np.array([25j, -25j]), np.array([[1, 0.3], [0.5, 1]])
    case = Case(basis @ np.diag(rates) @ np.linalg.inv(basis), np.ones(2), 1.0, [1.0], [1.0])
    ts = np.linspace(0, 1, 7)
    modal = np.exp(-1j * ts[:, None] * rates) / (1 + np.exp(-1j * rates))
    exact = modal * np.linalg.solve(basis, case.value) @ basis.T
    assert relative_error(jaxnl.solve(case.problem()).evaluate(ts), exact) < 1e-8


@pytest.mark.parametrize("matrix", [False, True])
def test_a_potential_given_as_a_function(matrix):
    operator = hermitian(4, 5) if matrix else np.arange(4.0)
    case = mild(drives=[(lambda t, xp: xp.where(t < 0.6, t, -1.0), operator)], corners=[0.6])
    problem = case.problem()
    problem = jaxnl.Problem(
        case.hamiltonian,
        problem.condition,
        2.0,
        potential=lambda t: jnp.where(t < 0.6, t, -1.0) * operator,
    )
    assert case.error(jaxnl.solve(problem)) < 1e-8


@pytest.mark.parametrize("seed", range(8))
def test_a_slice_of_the_random_sweep(seed):
    outcome = sweep.run(seed, sizes=(3,))
    assert (
        outcome.error < 10 * outcome.tol if outcome.successful else outcome.condition_number > 1e4
    )


@pytest.mark.parametrize("value", [[1, 1], [1, 0], [0, 0]])
def test_a_singular_condition_is_refused_even_if_consistent(value):
    problem = Case(np.array([0.3, 2.5]), value, 2.0, [-np.exp(5j)], [2.0]).problem()
    assert not succeeded(jaxnl.solve(problem, throw=False))
    with pytest.raises(jaxnl.SolveError, match=r"singular.*energy 2\.5"):
        jaxnl.solve(problem)


def test_a_large_singular_condition_is_refused():
    energies = np.linspace(0, np.pi, 500)
    problem = Case(
        energies, np.exp(-20 * energies**2) * (energies < 3), 1.0, [1.0], [1.0]
    ).problem()
    with pytest.raises(jaxnl.SolveError, match=r"singular.*energy 3\.14159"):
        jaxnl.solve(problem)


def test_the_driven_problem_decides_and_not_the_papers_test():
    rescued = Case(np.array([0, np.pi]), UP, 1.0, [1.0], [1.0], [(lambda t, xp: 1 + t, X)])
    report = jaxnl.diagnose(rescued.problem())
    assert report.well_posed and not report.paper_test and "well posed" in str(report)
    assert report.condition_number == pytest.approx(rescued.condition_number, rel=1e-6)

    # U(1) = exp(−iπX) = −I, although b(z) = 1 + exp(−iz) has no zero near H = 0 or left of it.
    spoilt = Case(np.zeros(2), UP, 1.0, [1.0], [1.0], [(lambda t, xp: 2 * np.pi * t, X)])
    assert not jaxnl.diagnose(spoilt.problem()).well_posed
    with pytest.raises(jaxnl.SolveError, match="singular"):
        jaxnl.solve(spoilt.problem())


def test_zeros_of_b_and_of_its_interpolant():
    report = jaxnl.diagnose(Case(np.array([0.0, 6]), UP, 2.0, [0.5], [1.3]).problem())
    assert report.paper_test and len(report.zeros) >= 2
    np.testing.assert_allclose(report.zeros.imag, np.log(2) / 1.3)
    np.testing.assert_allclose(np.cos(1.3 * report.zeros.real), -1)
    assert abs(report.discrete_zeros - (np.pi + 1j * np.log(2)) / 1.3).min() < 1e-8


def test_problems_that_are_too_large_are_refused():
    with pytest.raises(jaxnl.SolveError, match="time nodes"):
        jaxnl.solve(qubit(lambda t, xp: xp.cos(t), duration=1e12).problem())
    with pytest.raises(jaxnl.SolveError, match="GB of memory"):
        jaxnl.plan(mild(40).problem(), solver=jaxnl.Direct(), memory=1e5)


def test_fresh_lambdas_neither_compile_nor_linger():
    compiled, lambdas = [], []

    def solve(amplitude):
        coefficient = lambda t: amplitude * jnp.sin(t)  # noqa: E731
        lambdas.append(weakref.ref(coefficient))
        drive = jaxnl.Drive(coefficient, X)
        problem = jaxnl.Problem(Z, jaxnl.Condition(UP, 0.5, 2.0), 2.0, potential=drive)
        return jaxnl.solve(problem).evaluate(2.0)

    def listener(event, seconds, **_):
        compiled.extend([event] if event.endswith("backend_compile_duration") else [])

    solve(0.2)
    jax.monitoring.register_event_duration_secs_listener(listener)
    for amplitude in np.linspace(0.19, 0.21, 10):
        solve(float(amplitude))
    jax.monitoring.unregister_event_duration_listener(listener)
    gc.collect()
    assert not compiled and not any(ref() for ref in lambdas)


def test_single_precision_and_no_global_effects():
    script = """
import jax, numpy as np, pytest, scipy.linalg
before = dict(jax.config.values)
import jaxnl
assert all(jax.config.values[name] == value for name, value in before.items())
h, x = np.diag([1.0, -1.0]), np.array([[0, 1], [1, 0]])
drive = jaxnl.Drive(lambda t: 0.5, x)
problem = jaxnl.Problem(h, jaxnl.Condition([1, 0], 0.5, 3), 3, potential=drive)
state = jaxnl.solve(problem).evaluate(0)
exact = np.linalg.solve(np.eye(2) + 0.5 * scipy.linalg.expm(-3j * (h + 0.5 * x)), [1, 0])
assert state.dtype == np.complex64 and abs(state - exact).max() < 1e-4
with pytest.raises(ValueError, match="jax_enable_x64"):
    jaxnl.solve(problem, tol=1e-8)
print("done")
"""
    assert run_python("-c", script) == "done\n"
