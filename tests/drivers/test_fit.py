"""Fits and their standard errors."""

import numpy as np
import pytest
from scipy.optimize import curve_fit

import jaxnl

TS = np.linspace(0.01, 1.99, 40)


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


def test_a_small_rate_that_is_well_measured_has_an_error():
    data = np.exp(-0.005 * TS) * np.cos(4 * TS)
    result = jaxnl.fit(
        decaying, real_part, dict(energy=3.9, rate=0.004), data, sigma=1e-3, tol=1e-4
    )
    jacobian = -TS[:, None] * np.stack([np.tan(4 * TS) * data, data], 1) / 1e-3
    np.testing.assert_allclose(result.covariance, np.linalg.inv(jacobian.T @ jacobian), rtol=1e-2)
