"""The quadratures, against closed forms."""

import numpy as np
import pytest
from scipy.integrate import quad
from scipy.interpolate import BarycentricInterpolator

import jaxnl
from jaxnl.calculus.contour import duhamel_table
from jaxnl.calculus.half_strip import HalfStrip
from jaxnl.collocation import collocation


@pytest.mark.parametrize("shift", [0.01, 5 - 3j, 30 + 1j, 34 + 1j, 900 - 0.2j])
def test_duhamel_table_on_both_sides_of_its_switch(shift):
    nodes = collocation(10).nodes
    polynomial = BarycentricInterpolator(nodes, np.eye(11)[4])

    def integrand(s):
        return -1j * np.exp(-1j * shift * (nodes[8] - s)) * polynomial(s)

    exact = quad(integrand, 0, nodes[8], complex_func=True, limit=2000, epsabs=1e-13)[0]
    assert duhamel_table(np.array([shift + 0j]), 10)[0, 8, 4] == pytest.approx(exact, abs=1e-12)


@pytest.mark.parametrize("order", [2, 4, 6])
def test_half_strip_converges_at_least_at_the_predicted_order(order):
    energies, strip = np.linspace(0, 3, 7), HalfStrip(-1, 1)

    def error(nodes):
        rule = jaxnl.HalfStripContour(order).on_strip(strip, nodes, 1.0)
        return abs(rule.symbol(np.ones(nodes), energies) - 1).max()

    assert order - 1.5 < np.log(error(257) / error(2049)) / np.log(8) < order + 0.5


def test_ellipse_converges_geometrically_and_amplifies_nothing():
    def symbol(nodes, at):
        rule = jaxnl.EllipseContour(nodes).quadrature()
        return rule.symbol(np.exp(-1j * rule.nodes), at)

    inside = np.linspace(-8, 8, 50)
    found = [abs(symbol(n, inside) - np.exp(-1j * inside)).max() for n in (24, 36, 48)]
    assert found[0] > 100 * found[1] > 1e4 * found[2] and found[2] < 1e-11
    assert abs(symbol(48, np.linspace(-300, 300, 6001))).max() < 1 + 1e-9
