"""Pulses, observables, optimisation, fitting and plots."""

import jax.numpy as jnp
import numpy as np
import optax
import pytest
from cases import UP, X, Z, hermitian
from matplotlib.figure import Figure
from oracle import relative_error
from scipy.interpolate import BSpline
from scipy.linalg import expm
from scipy.optimize import curve_fit

import jaxnl
from jaxnl import pulses

VALUES, TS = np.array([1.0, -2, 0.5, 3]), np.linspace(0.01, 1.99, 40)


def test_pulse_shapes():
    spline = BSpline(np.arange(-2, 9) / 3, np.pad(VALUES, 2), 2)
    expected = [
        (pulses.PiecewiseConstant(VALUES, 2), VALUES[(2 * TS).astype(int)]),
        (pulses.BSpline(VALUES, 2, degree=2), spline(TS)),
        (pulses.FourierSeries(VALUES, 2), np.sin(np.outer(TS, [1, 2, 3, 4]) * np.pi / 2) @ VALUES),
        (
            pulses.Interpolated(VALUES, 2, times=[0, 0.2, 1, 1.5]),
            np.interp(TS, [0, 0.2, 1, 1.5], VALUES),
        ),
    ]
    for pulse, values in expected:
        np.testing.assert_allclose(pulse(TS), values, atol=1e-13)
        assert pulse(2.1) == 0


@pytest.mark.parametrize(
    "shape", [pulses.PiecewiseConstant, pulses.BSpline, pulses.FourierSeries, pulses.Interpolated]
)
def test_carrier_and_bound(shape):
    plain = shape(VALUES * (1 + 2j), 2)
    carried = shape(VALUES * (1 + 2j), 2, carrier=7)
    np.testing.assert_allclose(carried(TS), (plain(TS) * np.exp(7j * TS)).real, atol=1e-13)
    assert 0.3 < abs(shape(100j * VALUES, 2, bound=0.5)(TS)).max() <= 0.5


def test_a_thousand_pieces_take_a_thousand_short_panels():
    values = np.random.default_rng(0).normal(size=1000)
    drive = jaxnl.Drive(pulses.PiecewiseConstant(values, 10.0), X)
    problem = jaxnl.Problem(Z, jaxnl.Condition(UP), 10.0, potential=drive)
    plan, exact = jaxnl.plan(problem), UP
    for value in values:
        exact = expm(-0.01j * (Z + value * X)) @ exact
    assert plan.panels == 1000 and plan.degree <= 8
    assert relative_error(jaxnl.solve(problem, plan).evaluate(10.0), exact) < 1e-8


def test_observables():
    operator, states = hermitian(3, 0), hermitian(3, 1)
    exact = np.diag(states.conj() @ operator @ states.T)
    np.testing.assert_allclose(jaxnl.expectation(operator, states), exact)
    assert jaxnl.state_fidelity([0, 1j], [0.5, 0.5]) == pytest.approx(0.25)
    gate = expm(1j * hermitian(2, 2))
    evolved = np.insert(gate.T, 1, 0, axis=1)
    assert jaxnl.gate_fidelity(gate, 1j * evolved, [0, 2]) == pytest.approx(1)
    assert jaxnl.gate_fidelity(gate, 0.9 * evolved, np.eye(3)[[0, 2]]) == pytest.approx(0.81)


def flipping(pulse):
    return jaxnl.Problem([0, 0], jaxnl.Condition(UP), 1.0, potential=jaxnl.Drive(pulse, X))


def test_lbfgs_from_zero_drive_outgrows_its_plan():
    def loss(solution, pulse):
        return jnp.sum(abs(solution.evaluate(1.0) - expm(-1.2j * X) @ UP) ** 2)

    start = pulses.FourierSeries(np.zeros(2), 1.0)
    first = jaxnl.plan(flipping(start), panels=1, degree=12)
    result = jaxnl.optimize(flipping, loss, start, target=1e-13, progress=False, plan=first)
    assert result.reason == "target" and result.plan is not first
    assert result.parameters.values[0] * 2 / np.pi == pytest.approx(1.2, abs=1e-6)
    assert (
        result.history[0] == pytest.approx(2 - 2 * np.cos(1.2))
        and result.loss == result.history.min()
    )


def test_one_plan_for_a_list_of_delays():
    def delayed(height, centre):
        drive = jaxnl.Drive(lambda t: height * jnp.exp(-((t - centre) ** 2)), X)
        return jaxnl.Problem([0, 0], jaxnl.Condition(UP), 100.0, potential=drive)

    def loss(solution, _):
        return solution.evaluate(100.0)[:, 0].real.sum()

    result = jaxnl.optimize(delayed, loss, 0.5, over=[20.0, 50.0, 80.0], steps=0, progress=False)
    assert result.loss == pytest.approx(3 * np.cos(0.5 * np.pi**0.5), abs=1e-7)


def test_a_hamiltonian_outgrows_its_plan():
    def coupled(g):
        return jaxnl.Problem(g * X, jaxnl.Condition(UP), 3.0)

    def loss(solution, g):
        return jnp.sum(abs(solution.evaluate(0.2) - expm(-1j * X) @ UP) ** 2)

    result = jaxnl.optimize(coupled, loss, 0.2, target=1e-12, progress=False)
    assert result.parameters == pytest.approx(5, abs=1e-4)


def loop(weight):
    return jaxnl.Problem([0.0], jaxnl.Condition([1], weight, 1.0), 1.0)


def distance(solution, weight):
    return abs(solution.evaluate(0.0)[0] - 1 / (1.2 + 0.4j)) ** 2


def test_a_complex_weight_goes_the_right_way():
    result = jaxnl.optimize(loop, distance, 0j, optax.sgd(0.5), steps=60, progress=False)
    assert result.parameters == pytest.approx(0.2 + 0.4j, abs=1e-5)


def test_a_step_onto_a_singular_condition_is_halved():
    def reciprocal(solution, weight):
        return 1 / solution.evaluate(0.0)[0].real  # which is 1 + weight

    result = jaxnl.optimize(loop, reciprocal, 0.0, optax.sgd(1.0), steps=1, progress=False)
    assert result.parameters == pytest.approx(-0.5)


def test_ctrl_c_returns_the_best_point(capsys, monkeypatch):
    def press_after_two_steps(bar):
        steps_taken.append(bar)
        if len(steps_taken) == 2:
            raise KeyboardInterrupt

    steps_taken = []
    monkeypatch.setattr(jaxnl.optimization.tqdm, "update", press_after_two_steps)
    result = jaxnl.optimize(loop, distance, 0j, optax.sgd(lambda step: 0.5 - 20 * step))
    assert result.reason == "interrupted" and result.loss == result.history[1] < result.history[2]
    assert "optimising" in capsys.readouterr().err
    assert jaxnl.plot.history(result, ax=Figure().subplots()).lines[0].get_ydata()[1] == result.loss


def decaying(p):
    energy = p["energy"] + p.get("twin", 0.0) - 1j * p["rate"]
    return jaxnl.Problem([energy], jaxnl.Condition([1]), 2.0)


def real_part(solution, p):
    return solution.evaluate(TS)[:, 0].real


DATA = np.exp(-0.5 * TS) * np.cos(4 * TS) + 0.02 * np.random.default_rng(0).normal(size=40)


@pytest.mark.parametrize("sigma", [None, np.linspace(0.01, 0.03, 40)])
def test_fit_agrees_with_a_closed_form(sigma):
    result = jaxnl.fit(decaying, real_part, dict(energy=3.7, rate=0.2), DATA, sigma=sigma)
    values, covariance = curve_fit(
        lambda t, energy, rate: np.exp(-rate * t) * np.cos(energy * t),
        TS,
        DATA,
        [4, 0.5],
        sigma,
        sigma is not None,
    )
    np.testing.assert_allclose(list(result.parameters.values()), values, rtol=1e-5)
    np.testing.assert_allclose(result.covariance, covariance, rtol=1e-3)
    assert result.converged and str(result).startswith("energy = ")


def test_fit_names_what_it_cannot_determine():
    start = dict(energy=3.0, twin=0.7, rate=0.2, unused=1j)
    with pytest.warns(UserWarning, match="cannot determine energy, twin, Re unused, Im unused"):
        result = jaxnl.fit(decaying, real_part, start, DATA)
    assert result.parameters["rate"] == pytest.approx(0.5, abs=0.03)
    assert result.errors["rate"] < 0.02 and np.isinf(result.errors["twin"])


def test_fit_from_zero_in_si_units():
    ts = 1e-9 * TS

    def detuned(omega):
        return jaxnl.Problem([omega], jaxnl.Condition([1]), 2e-9)

    result = jaxnl.fit(detuned, lambda s, _: s.evaluate(ts)[:, 0], 0.0, np.exp(-3e8j * ts))
    assert result.parameters == pytest.approx(3e8)


def test_spectrum_plot():
    problem = jaxnl.Problem([1.0, 4], jaxnl.Condition(UP, 0.5, 1.0), 1.0)
    values, zeros, contour = jaxnl.plot.spectrum(problem, ax=Figure().subplots()).lines
    np.testing.assert_allclose(values.get_xdata(), [1, 4])
    np.testing.assert_allclose(zeros.get_ydata(), np.log(2))
    assert abs(contour.get_ydata()).max() < np.log(2) and contour.get_xdata().min() < 1
