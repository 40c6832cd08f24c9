"""Exact derivatives by Taylor arithmetic, against differences."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from geogam.families import jets
from geogam.families.jets import Jet

FUNCTIONS = {
    "arithmetic": lambda a, b: (2 - a) * a * b / (3 + b * b) - a / 4,
    "exp and log": lambda a, b: jets.log(jets.exp(a * b) + 2),
    "logistic": lambda a, b: jets.expit(a - b) * jets.softplus(3 * a),
    "log1mexp": lambda a, b: jets.log1mexp(-jets.exp(a + b * b)),
    "gammaln": lambda a, b: jets.gammaln(jets.exp(a) + b * b),
    "log1p_ratio": lambda a, b: jets.log1p_ratio(a * b / 5),
    "where": lambda a, b: jets.where(np.arange(40) % 2 == 0, a * a * a, jets.exp(b)),
}


def assert_each_is_the_slope_of_the_last(function, at, rtol=1e-5):
    """`function` gives a value and its derivatives, for variables along the first axis of `at`."""
    found = function(at)
    for j, step in enumerate(1e-5 * np.eye(len(at))[..., None]):
        for below, above, slopes in zip(function(at - step), function(at + step), found[1:]):
            assert_allclose(slopes[j], (above - below) / 2e-5, rtol=rtol, atol=1e-6)


@pytest.mark.parametrize("name", FUNCTIONS)
def test_three_orders_of_derivatives(name):
    def expanded(at):
        jet = FUNCTIONS[name](*Jet.variables(at, 3))
        return [jet.value, *jet.derivatives(2)]

    assert_each_is_the_slope_of_the_last(expanded, np.random.default_rng(0).uniform(-2, 2, (2, 40)))


def test_the_series_near_zero_meets_the_closed_form():
    x = np.array([[-0.05 - 1e-12, -0.05 + 1e-12, 0.05 - 1e-12, 0.05 + 1e-12, 0]])
    jet = jets.log1p_ratio(*Jet.variables(x, 3))
    found = np.array([own.ravel() for own in [jet.value, *jet.derivatives(1)]])
    assert_allclose(found[:, [0, 2]], found[:, [1, 3]], rtol=1e-9)
    assert_allclose(found[:, 4], [1, -1 / 2, 2 / 3, -3 / 2])
