"""The drafts on which L-BFGS steps: each loss is right, or it is left to `solve`."""

import itertools
from dataclasses import replace

import jax.numpy as jnp
import numpy as np
import pytest
import sweep
from cases import UP, X, Z, differences, lossy, lowering, mild
from oracle import Case, OpenCase
from scipy.integrate import simpson

import jaxnl
from jaxnl.drivers.drafting import Drafts
from jaxnl.drivers.experiment import Experiment


def drafts(problem, loss, start, over=None, tol=1e-8):
    return Drafts(Experiment(problem, loss, start, over, None, dict(tol=tol)))


def error_of_draft(case, tol):
    """Against SciPy; or None, if it is refused."""
    ts = case.duration * np.append(np.arange(8) * 0.6180339887 % 1, 1)
    exact = case.states(ts).reshape(len(ts), -1)
    scale = abs(exact).max()

    def squared(solution, _):
        gaps = (solution.evaluate(ts).reshape(exact.shape) - exact) / scale
        return (gaps.real**2 + gaps.imag**2).sum(1).max()

    try:
        found = drafts(lambda _: case.problem(), squared, 0.0, tol=tol)(np.zeros(1))[0]
    except jaxnl.SolveError:
        return None
    return found**0.5 / np.linalg.norm(exact / scale, axis=1).max()


@pytest.mark.parametrize("kind", ["plain", *sweep.KINDS])
def test_random_problems_are_right_or_refused(kind):
    draws = (
        sweep.random_case(seed, (3,)) if kind == "plain" else sweep.random_loop(seed, kind)
        for seed in itertools.count()
    )
    small = (each for each in draws if each[0].problem().size == min(sweep.KINDS.get(kind, [3])))
    errors = [(error_of_draft(case, tol), tol) for case, tol in itertools.islice(small, 4)]
    answered = [error / tol for error, tol in errors if error is not None]
    assert answered and max(answered) < 1


def test_a_pulse_between_the_nodes_is_found_or_refused():
    narrow = (lambda t, xp: 3e3 * xp.exp(-(((t - 0.777) / 2e-4) ** 2)), X)
    case = mild(2, drives=[narrow], corners=0.777 + 2e-4 * np.array([-6, 0, 6]))
    assert (error_of_draft(case, 1e-8) or 0) < 1e-8


@pytest.mark.parametrize("size", [1e-200, 1e200])
def test_the_size_of_the_state_does_not_matter(size):
    case = mild(2, amplitude=20.0)
    assert error_of_draft(replace(case, value=size * case.value), 1e-8) < 1e-8


@pytest.mark.parametrize(
    "problem",
    [
        jaxnl.Problem([0, 1], jaxnl.Condition([0, 1], -1, 1.0), 1.0),
        jaxnl.Problem(Z - 0.1j * np.eye(2), jaxnl.Periodic(), 1.0, jumps=[X + Z]),
        jaxnl.Problem(X, jaxnl.Condition(UP), 1.0, mass=[1, 2]),
    ],
    ids=["singular but consistent", "no steady state", "mass"],
)
def test_what_a_draft_cannot_vouch_for_is_refused(problem):
    with pytest.raises(jaxnl.SolveError):
        drafts(lambda _: problem, lambda s, _: abs(s.evaluate(1.0)).sum(), 0.0)(np.zeros(1))


def test_the_gradient_and_a_running_cost_over_several_cases():
    def case(x, detuning):
        source = lambda t, xp: x[1] * xp.cos(t) * UP  # noqa: E731
        return mild(2, x[0], hamiltonian=detuning * Z, source=source, times=(x[2], 2.0))

    def exact(x):
        ts = np.linspace(0, 2, 401)
        return sum(simpson(abs(case(x, d).states(ts, 1e-11)[:, 1]) ** 2, x=ts) for d in (1, 3))

    def loss(solution, _):
        return solution.integrate(lambda t, psi: abs(psi[1]) ** 2).sum()

    x = np.array([0.7, 0.4, 0.9])
    value, gradient = drafts(lambda *each: case(*each).problem(), loss, x, [1.0, 3.0])(x)
    assert value == pytest.approx(exact(x), rel=1e-8)
    np.testing.assert_allclose(gradient, differences(exact, x), rtol=1e-4)


def test_the_steady_state_of_an_open_system():
    assert error_of_draft(lossy(), 1e-8) < 1e-8


def test_a_wrong_slope_of_a_draft_does_not_stop_the_search():
    def problem(area):
        kick = jaxnl.Drive(lambda t: area * jnp.exp(-(((t - 0.777) / 1e-3) ** 2)) / 1e-3, X)
        return jaxnl.Problem([0, 0], jaxnl.Condition(UP), 1.0, potential=kick)

    def loss(solution, _):
        return solution.evaluate(1.0)[1].imag

    assert drafts(problem, loss, 0.0)(np.zeros(1))[1] != pytest.approx(-(np.pi**0.5), rel=0.5)
    result = jaxnl.optimize(problem, loss, 0.0, progress=False)
    assert result.reason == "stationary" and result.loss == pytest.approx(-1, abs=1e-7)


def test_a_function_that_a_draft_cannot_read_goes_to_solve():
    def loss(solution, rate):
        return solution.integrate(lambda t, psi: jnp.where(t < 0.5, abs(psi[0]) ** 2, 0))

    def problem(rate):
        return jaxnl.Problem(rate * X, jaxnl.Condition(UP), 1.0)

    result = jaxnl.optimize(problem, loss, 1.0, steps=0, progress=False)
    assert result.loss == pytest.approx(0.25 + np.sin(1) / 4, abs=1e-8)


@pytest.mark.parametrize("periods", [1, 2])
def test_a_drive_whose_integral_vanishes_is_iterated_on(periods):
    wave = (lambda t, xp: xp.cos(2 * np.pi * periods * t), X)
    assert error_of_draft(Case(0 * X, UP, 1.0, drives=[wave]), 1e-6) < 1e-6


@pytest.mark.parametrize("jumps", [[], [0.3 * lowering(2)]], ids=["closed", "open"])
@pytest.mark.parametrize("shape", [np.array([1.0, -0.5]), X + 0.3j * X @ Z], ids=["1-D", "2-D"])
def test_a_potential_that_is_a_function(jumps, shape):
    case = Case(X + Z, UP, 1.0, drives=[(lambda t, xp: xp.cos(3 * t), shape)])
    exact = (OpenCase(case, jumps) if jumps else case).states([1.0])[0]

    def problem(height):
        given = X + Z, jaxnl.Condition(UP), 1.0
        return jaxnl.Problem(
            *given, potential=lambda t: height * jnp.cos(3 * t) * shape, jumps=jumps
        )

    found = drafts(problem, lambda s, _: jnp.sum(abs(s.evaluate(1.0) - exact) ** 2), 1.0)
    assert found(np.ones(1))[0] < 1e-16


def test_ctrl_c_while_solve_takes_over_keeps_the_steps(monkeypatch):
    def press(*_):
        raise KeyboardInterrupt

    def problem(rate):
        return jaxnl.Problem(rate * X, jaxnl.Condition(UP), 1.0)

    monkeypatch.setattr(Experiment, "__call__", press)
    result = jaxnl.optimize(problem, lambda s, _: s.evaluate(1.0)[0].real, 2.0, progress=False)
    assert result.reason == "interrupted" and result.parameters == pytest.approx(np.pi, abs=1e-4)
