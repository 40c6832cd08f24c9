"""Piecewise polynomials against SciPy's, with few pieces and with many."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.interpolate import PPoly

from geogam.smooths.piecewise import Curves


@pytest.mark.parametrize("periodic", [False, True])
@pytest.mark.parametrize("pieces", [1, 9, 40, 41, 300])
def test_values_and_derivatives_are_scipys(pieces, periodic):
    random = np.random.default_rng(pieces)
    breaks, table = np.sort(random.random(pieces + 1)), random.normal(size=(4, pieces, 3))
    curves = Curves(0.0, 1.0, breaks, table, periodic)
    theirs = PPoly(table, breaks, "periodic" if periodic else True)
    some = random.uniform(-0.5, 1.5, (30, 7))
    for x in (
        some,
        some[0, :1],
        some[0, :0],
        np.array([np.nan, 0.5]),
        breaks[: 0 if periodic else None],
    ):
        for order in range(5):
            expected = theirs(x, order)
            assert_allclose(curves(x, order)[~np.isnan(x)], expected[~np.isnan(x)], atol=1e-9)
    assert np.isnan(curves(np.array([np.nan]))).all()
