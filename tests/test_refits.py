"""Tests and bootstraps with correlated errors, which refit whitened rows."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from geogam import AR1, Matern, gam


def series(seed, signal=0.0, count=120):
    random, t = np.random.default_rng(seed), np.arange(count)
    root = np.linalg.cholesky(0.7 ** np.abs(t - t[:, None]))
    y = signal * np.sin(6 * t / count) + root @ random.normal(size=count)
    return pd.DataFrame({"t": t, "y": y, "w": random.uniform(0.5, 2, count)})


@pytest.mark.parametrize("method", ["parametric", "wild"])
def test_the_statistic_is_that_of_generalised_least_squares(method):
    data = series(0, 1).assign(x=lambda d: d.t / 120)
    fit = gam("y ~ s(x, k=5, fx=TRUE)", data, weights="w", correlation=AR1("t", rho=0.7))
    t, root = data.t.to_numpy(), np.sqrt(data.w.to_numpy())
    whitening = np.linalg.inv(np.linalg.cholesky(0.7 ** np.abs(t - t[:, None]))) * root
    x, y = whitening @ fit.predict(type="lpmatrix").to_numpy(), whitening @ data.y
    full, null = (np.linalg.lstsq(columns, y)[1][0] for columns in (x, x[:, :1]))
    result = fit.test("s(x)", method=method, n_sim=60)
    assert result.statistic == pytest.approx(120 * np.log(null / full), rel=1e-6)
    assert result.null_statistics.mean() == pytest.approx(4, abs=1)  # chi-squared on four df


def test_correlation_is_not_taken_for_a_curve():
    def p_values(signal, errors):
        fits = (gam("y ~ s(t)", series(seed, signal), correlation=errors) for seed in range(8))
        return np.array([fit.test("s(t)", "linear", method="mixture").p_value for fit in fits])

    assert (p_values(0, None) < 0.05).sum() >= 6
    assert (p_values(0, AR1("t")) < 0.05).sum() <= 1
    assert (p_values(3, AR1("t")) < 0.05).sum() >= 6


def test_exponential_errors_on_a_line_are_refitted_as_ar1_ones_are():
    data = series(1, 1).assign(zero=0.0)
    spatial = Matern("t", "zero", nu=0.5, nugget=False, range=-1 / np.log(0.7))
    fits = [gam("y ~ s(t)", data, correlation=own) for own in (spatial, AR1("t", rho=0.7))]
    tests = [fit.test("s(t)", n_sim=5) for fit in fits]
    assert_allclose(*([own.statistic, *own.null_statistics] for own in tests), atol=0.01)
    wide = [fit.predict(se=True, covariance="kass-steffey").se for fit in fits]
    assert_allclose(*wide, rtol=0.01)
    assert (wide[0] > fits[0].predict(se=True).se).all()
