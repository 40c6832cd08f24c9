"""The backfitted band beside other terms, and Moran's I against the fitted model."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from geogam import GeogamError, Matern, gam
from geogam.inference.bands import backfit
from geogam.inference.bands.backfit_errors import tube_bound
from geogam.inference.diagnostics import moran_model
from geogam.mesh.neighbours import nearest
from tests.studies import calibration


def test_the_bands_error_is_that_of_the_linear_map_from_the_response():
    """With a line for s(x) and no other penalty, the estimate is K y, and its variance φ K K′."""
    random = np.random.default_rng(0)
    data = pd.DataFrame({"x": random.random(60), "w": random.uniform(0.5, 2, 60)})
    data["z"], at = data.x**2 + random.normal(0, 0.05, 60), [0.1, 0.5, 0.9]

    def band(y):
        fit = gam("y ~ s(x, sp=1e10) + z", data.assign(y=y), weights="w")
        return fit.scb("s(x)", at=at, bandwidth=0.25, n_sim=100), fit.scale

    table, scale = band(random.normal(size=60))
    rows = np.array([band(unit)[0]["fit"] for unit in np.eye(60)])
    assert_allclose(table["se"], np.sqrt(scale * (1 / data.w) @ rows**2), rtol=1e-4)


@pytest.mark.parametrize("design", ["correlated", "spatial"])
def test_a_null_term_beside_one_like_it_is_seldom_rejected(design):
    term = calibration.OTHER_TERMS[design].replace("n)", "n, n_triangles=40)")
    fits = [
        gam(f"y ~ s(x) + {term}", calibration.draw(s, design, "gaussian", False)) for s in range(60)
    ]
    ours, papers = (
        np.mean([fit.scb("s(x)", method=method, n_sim=500).attrs["p_value"] < 0.05 for fit in fits])
        for method in ("sbl", "asymptotic")
    )
    assert ours <= 0.085 < papers


def test_a_group_level_line_is_tested_as_in_the_regression_of_the_groups_means():
    data = calibration.draw(0, "grouped", "gaussian", False).eval("y = y + x / 2")
    row = gam("y ~ s(x, sp=1e9) + s(g, bs='re')", data).summary(scb=False).smooths.iloc[0]
    means = data.groupby("g")[["x", "y"]].mean()
    exact = stats.linregress(means.x, means.y).pvalue
    assert row.statistic == pytest.approx(stats.f.isf(exact, 1, 28), rel=1e-3)
    assert stats.f.sf(row.statistic, 1, 30) < row.p_value < stats.f.sf(row.statistic, 1, 25)


def test_the_simulated_band_widens_only_for_a_covariate_patterned_like_the_surface():
    data = calibration.draw(0, "spatial", "gaussian", True)
    fit = gam("y ~ s(x) + s(z) + bps(e, n)", data)
    widening = {
        term: (fit.scb(term, method="simulation")["se"] / fit.effect(term)["se"]).mean()
        for term in ("s(x)", "s(z)", "bps(e, n)")
    }
    assert widening["bps(e, n)"] == pytest.approx(1)
    assert 1 <= widening["s(z)"] < 1.05 < widening["s(x)"]


def test_the_tube_bound_is_exact_for_a_circle():
    angles = np.linspace(0, np.pi, 2000)
    bound = tube_bound(np.column_stack([np.cos(angles), np.sin(angles)]), 6.0, 30)
    assert bound - 2 * stats.t.sf(6, 30) == pytest.approx(stats.f.sf(18, 2, 30))


@pytest.mark.parametrize("jitter", [1e-9, 1e-5])
def test_near_ties_count_as_ties(jitter):
    random = np.random.default_rng(0)
    x = random.integers(0, 4, 300) + random.normal(0, jitter, 300)
    band = gam("y ~ s(x)", {"x": x, "y": random.normal(np.sin(2 * x), 0.2)}).scb("s(x)")
    assert band.notna().all(axis=None) and "4 distinct values" in band.attrs["note"]


def test_binned_rows_give_the_same_band_beside_a_surface(monkeypatch):
    fit = gam("y ~ s(x) + bps(e, n)", calibration.draw(0, "spatial", "poisson", True), "poisson")
    exact = fit.scb("s(x)")
    monkeypatch.setattr(backfit, "_EXACT_ROWS", 0)
    assert_allclose(fit.scb("s(x)")["se"], exact["se"], rtol=0.01)


def test_a_plot_of_the_band_says_that_it_is_a_refit(data):
    fit = gam("normal ~ s(x) + s(u)", data)
    assert "edf" in fit.plot("s(u)").axes[0].get_title()
    assert "local-linear refit" in fit.plot("s(u)", band="scb").axes[0].get_title()


def test_morans_moments_after_least_squares_are_cliff_and_ords(panel):
    one = panel[panel.year == 1]
    sites, n, k = one[["east", "north"]].to_numpy(), 60, 4
    result = gam("y ~ x + east + north", one).moran(coords=sites, null="model")
    links = nearest(sites, 8).toarray() / 8
    matrix = np.column_stack([np.ones(n), one.x, sites])
    product = (np.eye(n) - matrix @ np.linalg.pinv(matrix)) @ (links + links.T) / 2
    expected = np.trace(product) / (n - k)
    second = (2 * np.trace(product @ product) + np.trace(product) ** 2) / ((n - k) * (n - k + 2))
    assert result.expected == pytest.approx(expected)
    assert result.variance == pytest.approx((second - expected**2) * (n - k + 2) / (n - k))


@pytest.mark.parametrize(
    ("formula", "family"), [("joint", "gaussian"), ("over", "negbin"), ("binary", "binomial")]
)
def test_the_analytic_moments_are_those_of_refits(data, formula, family, monkeypatch):
    fit = gam(
        f"{formula} ~ bps(x, z, n_triangles=20, sp=c(0.001, 0.3))", data.round({"x": 1}), family
    )
    analytic, refits = fit.moran(null="model"), fit.moran(null="model", n_sim=150)
    sd = np.sqrt(refits.variance)
    assert len(refits.null_statistics) == 150 and refits.statistic == analytic.statistic
    assert abs(analytic.expected - refits.expected) < 0.5 * sd
    assert np.sqrt(analytic.variance) == pytest.approx(sd, rel=0.25)
    monkeypatch.setattr(moran_model, "_EXACT_SITES", 0)
    probed = fit.moran(null="model")
    assert abs(probed.expected - analytic.expected) < 0.2 * sd
    assert probed.variance == pytest.approx(analytic.variance, rel=0.1)


def test_a_negative_i_after_a_surface_is_what_the_model_expects():
    data = calibration.draw(1, "spatial", "gaussian", True)
    summary = gam("y ~ s(x) + bps(e, n)", data).summary()
    assert summary.moran.statistic < -0.04 and summary.moran_model.expected < -0.04
    assert summary.moran_model.p_value > 0.05 and "Under this model its expectation" in str(summary)
    bare = gam("y ~ s(x)", data).moran(null="model", coords=data[["e", "n"]], permutations=19)
    assert bare.p_value == 0.05 and bare.analytic_p_value < 1e-10


def test_whitened_residuals_are_tested_against_the_model_too(panel):
    fit = gam("y ~ s(x)", panel, correlation=Matern("east", "north", by="year", nu=0.5))
    textbook, result = fit.moran(), fit.moran(null="model")
    assert result.variance == pytest.approx(textbook.variance, rel=0.15)
    refitted = fit.moran(null="model", n_sim=40)
    assert refitted.expected == pytest.approx(result.expected, abs=0.5 * result.variance**0.5)
    assert refitted.variance == pytest.approx(result.variance, rel=0.5)
    with pytest.raises(GeogamError, match="null='fit' is not available"):
        fit.moran(null="fit")
