"""Bands, Moran's I, ratio tests and model checks."""

import libpysal
import numpy as np
import pandas as pd
import pytest
import shapely
from numpy.testing import assert_allclose
from scipy import optimize, stats

from geogam import Gamma, GeogamError, GeogamWarning, Matern, Tweedie, compare, datasets, gam
from geogam.inference.bands import backfit
from geogam.inference.effects.contrasts import Contrast
from geogam.inference.hypotheses import random_effects, significance

GRID = [shapely.box(i % 10, i // 10, i % 10 + 1, i // 10 + 1) for i in range(60)]


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("knn", {}),
        ("knn_binary", {"k": 3, "style": "B"}),
        ("distance", {"distance": 0.3}),
        ("isolated", {"weights": "distance", "distance": 0.1}),
        ("delaunay", {"weights": "delaunay"}),
        ("queen", {"polygons": GRID}),
        ("rook", {"weights": "rook", "polygons": GRID}),
        ("rook", {"weights": libpysal.weights.lat2W(6, 10), "style": "W"}),
        ("queen", {"weights": libpysal.weights.lat2W(6, 10, rook=False).sparse, "style": "W"}),
    ],
)
def test_morans_i_is_spdeps(panel, from_r, name, options):
    one = panel[panel.year == 1]
    result = gam("y ~ x", one).moran(coords=one[["east", "north"]], **options)
    for field, expected in from_r["moran"][name].items():
        assert getattr(result, field) == pytest.approx(expected, abs=1e-10, rel=1e-8)
    assert ("isolated sites" in str(result)) == (name == "isolated")


def test_permutations_correlogram_and_repeated_sites(panel, from_r):
    one = panel[panel.year == 1]
    fit, sites = gam("y ~ x", one), one[["east", "north"]]
    result = fit.moran(coords=sites, permutations=9999)
    assert result.null_statistics.var() == pytest.approx(result.variance, rel=0.06)
    assert result.p_value == pytest.approx(result.analytic_p_value, abs=0.01)
    assert fit.correlogram([0.2, 0.4], coords=sites).statistic[0] == pytest.approx(
        from_r["moran"]["ring"]["statistic"]
    )
    twice = gam("y ~ x", pd.concat([one, one])).moran(coords=pd.concat([sites, sites]))
    assert twice.statistic == pytest.approx(result.statistic) and "120 rows share 60 sites" in str(
        twice
    )


def test_weights_follow_the_rows_that_were_used(panel):
    one, links = panel[:60].copy(), libpysal.weights.lat2W(6, 10).sparse.toarray()
    one.loc[3, "x"], kept = np.nan, np.arange(60) != 3
    fit = gam("y ~ x", one)
    assert fit.moran(links).statistic == fit.moran(links[kept][:, kept]).statistic
    with pytest.raises(GeogamError, match="has 50 entries"):
        fit.moran(links[:50, :50])


def test_the_backfitted_estimate_maximises_the_local_likelihood(data):
    fit = gam("skewed ~ s(x) + s(z) + offset(u / 9)", data, Gamma("log"), weights="w")
    others = fit.predict(data, "link") - fit.effect("s(x)", data)["fit"]
    for point in (0.0, 0.4):
        kernel = data.w * np.maximum(1 - ((data.x - point) / 0.2) ** 2, 0) ** 2

        def loss(line, point=point, kernel=kernel):
            eta = others + line[0] + line[1] * (data.x - point)
            return kernel @ (data.skewed * np.exp(-eta) + eta)

        band = fit.scb("s(x)", method="sbl", at=[point], bandwidth=0.2)
        assert band["fit"][0] == pytest.approx(optimize.minimize(loss, [0, 0]).x[0], abs=1e-4)


def test_the_band_follows_the_papers_formulas_and_binning_changes_little(monkeypatch):
    n, random = 20_000, np.random.default_rng(0)
    x = random.uniform(0, 10, n)
    fit = gam("y ~ s(x, k=20)", {"x": x, "y": random.normal(np.sin(0.2 * np.pi * x))})
    band = fit.scb("s(x)", 0.9, "asymptotic")
    h = band.attrs["bandwidth"] / 10
    assert h == pytest.approx(
        (35 / (n * (2 * np.pi) ** 4 / 2)) ** 0.2 * np.log(n) ** -0.25, rel=0.06
    )
    assert band["se"][20:80].mean() == pytest.approx(np.sqrt(5 / 7 / (n * h)), rel=0.03)
    a = np.sqrt(-2 * np.log(h))
    assert_allclose(
        (band.upper - band["fit"]) / band.se,
        a + (np.log(np.sqrt(3) / 2 / np.pi) - np.log(-np.log(0.9) / 2)) / a,
        rtol=1e-3,
    )
    default = fit.scb("s(x)", 0.9)
    monkeypatch.setattr(backfit, "_EXACT_ROWS", n)
    assert_allclose(fit.scb("s(x)", 0.9, "asymptotic"), band, atol=2e-3)
    assert_allclose(fit.scb("s(x)", 0.9), default, atol=2e-3)


@pytest.mark.parametrize("method", ["sbl", "asymptotic", "simulation"])
def test_the_p_value_is_the_level_at_which_the_band_touches_zero(data, method):
    fit = gam("over ~ s(x) + s(u) + v", data, "poisson")
    band = fit.scb("s(u)", 1 - fit.scb("s(u)", method=method).attrs["p_value"], method)
    assert (band["fit"].abs() / band.se).max() == pytest.approx(band.attrs["critical"], rel=0.01)


@pytest.mark.parametrize(
    ("formula", "family"),
    [
        ("cbind(yes, no)", "binomial"),
        ("binary", "binomial"),
        ("over", "negbin"),
        ("over", "quasipoisson"),
        ("skewed", "gamma"),
        ("skewed", "inverse gaussian"),
        ("claims", "tweedie"),
        ("share", "beta"),
    ],
)
def test_backfitting_works_in_every_family(data, formula, family):
    fit = gam(f"{formula} ~ s(x) + s(z) + v", data, family)
    band, spline = fit.scb("s(x)", method="sbl"), fit.effect("s(x)")
    assert ((band.lower < spline["fit"]) & (spline["fit"] < band.upper)).all() and band.attrs[
        "p_value"
    ] < 0.01


def test_ties_are_coped_with_and_stated(data):
    tied = data.assign(u=data.u.where(data.u > 0.7, 0), x=(data.x * 5).round())
    fit = gam("normal ~ s(u) + s(x, k=4)", tied)
    summary = fit.summary()
    assert (
        summary.smooths.scb_method.tolist() == ["sbl", "simulation"]
        and summary.smooths.scb_p_value.notna().all()
    )
    assert "widened" in str(summary) and "too few for local fits" in str(summary)
    with pytest.warns(GeogamWarning, match="by simulation"):
        fit.scb("s(x)", method="sbl")


def test_simulated_bands_have_the_known_critical_values(data):
    fit = gam("normal ~ s(x, sp=1e9) + s(z, u, k=6, sp=1e9) + s(g, bs='re', sp=1e6)", data)
    expected = {
        "s(x)": stats.norm.ppf(0.975),
        "s(z,u)": np.sqrt(stats.chi2.ppf(0.95, 2)),
        "s(g)": stats.norm.ppf((1 + 0.95 ** (1 / 25)) / 2),
    }
    for label, critical in expected.items():
        assert fit.scb(label, method="simulation").attrs["critical"] == pytest.approx(
            critical, rel=0.02
        )
    pd.testing.assert_frame_equal(fit.scb("s(z,u)"), fit.scb("s(z,u)"))
    with pytest.raises(GeogamError, match="not a smooth of one numeric variable"):
        fit.scb("s(z,u)", method="sbl")


def test_bands_for_differences_and_derivatives(data):
    fit = gam("varying ~ f + s(x, by=f) + s(z, by=v)", data)
    same, different = (fit.scb(f"s(x):f{level}", minus="s(x):fa") for level in "cb")
    assert same.attrs["p_value"] > 0.05 > different.attrs["p_value"]
    assert_allclose(
        different["fit"], fit.effect("s(x):fb")["fit"] - fit.effect("s(x):fa")["fit"], atol=1e-12
    )
    slope = fit.scb("s(z):v", deriv=1)[10:90]
    assert (
        (slope.lower < -4 * np.sin(4 * slope.z)) & (-4 * np.sin(4 * slope.z) < slope.upper)
    ).all()
    assert (
        fit.scb("s(z):v", method="sbl").pipe(
            lambda band: (band["fit"] - np.cos(4 * band.z)).abs() < band.upper - band["fit"]
        )
    ).all()


def test_the_large_term_shortcut_gives_the_same_wald_test(counts, shoe, monkeypatch):
    fit = gam("y ~ s(x1) + s(x2) + bps(lon, lat, tri=shoe, tension=0)", counts[0], "poisson")
    exact = fit.summary(scb=False).smooths
    monkeypatch.setattr(significance, "_EXACT_SIZE", 5)
    assert_allclose(fit.summary(scb=False).smooths, exact, rtol=1e-3, atol=1e-12)


def test_likelihood_ratio_tests(data, from_r):
    knots = np.arange(1, 10) / 10  # noqa: F841
    result = gam("normal ~ s(x, bs='tl', knots=knots)", data).test(
        "s(x)", "linear", method="mixture"
    )
    assert result.statistic == pytest.approx(from_r["lines"]["ratio"], abs=1e-3)
    assert result.p_value == pytest.approx(stats.chi2.sf(result.statistic, 1) / 2)
    fit = gam("normal ~ s(x, k=6) + s(u, bs='tl')", data)
    assert (
        fit.test("s(x)", "linear", n_sim=19).p_value
        == fit.test("s(x)", "zero", n_sim=19).p_value
        == 0.05
    )
    noise = fit.test("s(u)", "linear")
    # Crainiceanu & Ruppert (2004): about two thirds of the null distribution is at zero, not half.
    assert noise.p_value > 0.1 and 0.55 < np.mean(noise.null_statistics == 0) < 0.78
    zero = fit.test("s(u)", "zero", method="mixture")
    assert zero.p_value == pytest.approx(stats.chi2.sf(zero.statistic, [1, 2]).mean())
    with pytest.raises(GeogamError, match="not nested"):
        gam("normal ~ s(x, bs='cc')", data).test("s(x)", "linear")


def test_checks_find_a_basis_or_mesh_that_is_too_small(capsys, counts):
    assert counts[1].basis_check().advice.tolist() == ["", "", ""]
    data = datasets.horseshoe(1500, 0.2)
    data["y"] += np.sin(8 * data.lon) - data.truth
    expected = {
        "s(lon, k=11)": "raise k",
        "s(lon, k=60)": "",
        "bps(lon, lat, n_triangles=8)": "raise n_triangles",
    }
    for term, advice in expected.items():
        fit = gam(f"y ~ {term}", data)
        assert fit.basis_check().advice.iloc[0] == advice
    assert [ax.get_title() for ax in fit.check().axes][-1] == "Residual map"
    assert "raise n_triangles" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("response", "family"),
    [
        ("normal", "gaussian"),
        ("over", "negbin"),
        ("count", "poisson"),
        ("cbind(yes, no)", "binomial"),
        ("skewed", "gamma"),
        ("skewed", "inverse gaussian"),
        ("claims", Tweedie(1.4)),
        ("share", "beta"),
    ],
)
def test_simulated_responses_have_the_familys_moments(data, response, family):
    fit = gam(f"{response} ~ s(x)", data, family)
    variance = fit.scale * fit.family.variance(fit.fitted) / (8 if family == "binomial" else 1)
    standard = fit.simulate(300).sub(fit.fitted, axis=0).div(np.sqrt(variance), axis=0).to_numpy()
    assert abs(standard.mean()) < 0.015 and standard.var() == pytest.approx(1, abs=0.04)


def test_compare_refuses_different_data(data):
    with pytest.raises(GeogamError, match="same response"):
        compare(gam("skewed ~ x", data), gam("log(skewed) ~ x", data))


def test_rare_events_get_a_simulated_band(data):
    fit = gam("I(over > 12) ~ s(x)", data, "binomial")
    assert "too rare" in fit.scb("s(x)").attrs["note"]


@pytest.mark.parametrize(
    "options", [{"family": "quasipoisson"}, {"correlation": Matern("x", "z", "f", 0.5)}]
)
def test_checks_without_a_distribution_to_draw_from(data, options):
    qq = gam("count ~ s(x) + s(z) + v + e", data, **options).check().axes[0].collections[1]
    assert np.polyfit(*qq.get_offsets().T, 1)[0] == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize("exact_size", [2000, 5])
def test_a_random_effects_test_is_the_analysis_of_variance_when_balanced(monkeypatch, exact_size):
    group = np.arange(2000) % 400
    y = np.random.default_rng(0).normal(0.2 * np.sin(group))
    fit = gam("y ~ s(factor(group), bs='re')")
    monkeypatch.setattr(random_effects, "_EXACT_SIZE", exact_size)
    row, expected = fit.summary(scb=False).smooths.iloc[0], stats.f_oneway(*y.reshape(5, 400).T)
    assert 0.001 < expected.pvalue < 0.5 and row.p_value == pytest.approx(expected.pvalue, rel=0.1)


def test_a_band_at_fewer_points_than_coefficients(counts):
    data, fit = counts
    matrix = fit.predict(data[:60], "lpmatrix")
    matrix *= matrix.columns.str.startswith("bps")
    contrast = Contrast.read(fit._model, "bps(lon,lat)", data[:60])
    root = contrast.root(fit._model.covariance, contrast.some_points(3000))
    assert_allclose(root @ root.T, matrix @ fit.vcov() @ matrix.T, atol=1e-9)
