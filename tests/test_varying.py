"""Varying coefficients, adaptive smooths and space-time terms."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from geogam import GeogamError, datasets, gam
from geogam.smooths.surface import Surface
from tests import shared_data
from tests.studies import adaptive

TWO = "y ~ 0 + vc(x0, bps(lon, lat, tri=shoe, d=2)) + vc(x1, bps(lon, lat, tri=shoe, d=2))"
SECOND = "vc(x1,bps(lon,lat))"


def test_coefficients_are_recovered_and_terms_share_their_basis(shoe, monkeypatch):
    data, calls, values = datasets.varying_coefficients(2000), [], Surface.values
    monkeypatch.setattr(Surface, "values", lambda *arguments: calls.append(1) or values(*arguments))
    gam("y ~ vc(x0, bps(lon, lat, tri=shoe))", data)
    alone, fit = len(calls), gam(TWO.replace(", d=2", ""), data)
    assert len(calls) == 2 * alone and fit.sp.iloc[0] != fit.sp.iloc[1]
    for j in (0, 1):
        assert (
            np.mean((fit.effect(f"vc(x{j}, bps(lon, lat))", data)["fit"] - data[f"beta{j}"]) ** 2)
            < 0.04
        )


@pytest.mark.parametrize(
    "inner",
    ["bps(lon, lat, tri=shoe)", "bps(lon, lat, tri=shoe, d=2)", "matern(lon, lat, k=20)", "s(lon)"],
)
def test_a_constant_coefficient_beside_a_varying_one(shoe, inner):
    data = datasets.varying_coefficients(400)
    whole, split = (
        gam(f"y ~ x0 + {more} vc(x1, {inner})", data, scope={"shoe": shoe}) for more in ("", "x1 +")
    )
    label = whole.edf.index[0]
    assert_allclose(split.fitted, whole.fitted, atol=1e-4)
    assert_allclose(
        split.coef["x1"] + split.effect(label, data)["fit"],
        whole.effect(label, data)["fit"],
        atol=1e-3,
    )
    assert split.coef["x1"] == pytest.approx(whole.effect(label, data)["fit"].mean(), abs=1e-4)


def test_a_smooth_of_the_same_variable_beside_a_varying_coefficient(shoe):
    data = datasets.varying_coefficients(400)
    fit = gam("y ~ vc(x1, bps(lon, lat, tri=shoe)) + s(x1)", data)
    assert fit.converged and "is centred" in fit.notes[-1] and fit.effect("s(x1)")["se"].max() < 1


def test_a_dummy_that_is_zero_over_half_the_map_has_wide_bands_there(shoe):
    data = datasets.horseshoe(800)
    data["dummy"] = (data.lat > 0) & (data.index % 2 == 0)
    fit = gam(
        "I(y + dummy * lon) ~ bps(lon, lat, tri=shoe) + vc(dummy, bps(lon, lat, tri=shoe))", data
    )
    band = fit.scb("vc(dummy,bps(lon,lat))")
    width = (band.upper - band.lower).groupby(band.lat > 0).median()
    assert fit.converged and width[False] > 1.5 * width[True]


def test_regions_that_differ_from_zero_or_from_a_constant(shoe):
    data = datasets.varying_coefficients(3000)
    fit = gam(TWO.replace(", d=2", ""), data)
    for null, centre in (("zero", 0), ("constant", data.beta1.mean()), (2, 2)):
        sign = fit.effect(SECOND, data, null=null)["sign"]
        assert (sign * (data.beta1 - centre) >= 0).all() and 0.3 < sign.abs().mean() < 1


@pytest.mark.parametrize(
    ("family", "method"),
    [("gaussian", None), ("poisson", None), ("poisson", "wild"), ("quasipoisson", None)],
)
def test_stationarity(shoe, family, method):
    design = family.removeprefix("quasi")
    constant, varying = (
        gam(TWO, datasets.varying_coefficients(400, design, 1, s), family, scope={"shoe": shoe})
        for s in (0, 1)
    )
    assert constant.test(SECOND, "constant", method=method, n_sim=19).p_value > 0.1
    assert varying.test(SECOND, "constant", method=method, n_sim=19).p_value == 0.05


def test_the_gqlr_statistic_seeds_and_jobs(shoe):
    data = datasets.varying_coefficients(300, "poisson")
    fit = gam(TWO, data, "poisson")
    serial, parallel = (fit.test(null="constant", n_sim=12, n_jobs=jobs) for jobs in (1, 2))
    assert serial.statistic == pytest.approx(
        (gam("y ~ 0 + x0 + x1", data, "poisson").deviance - fit.deviance) / 2, rel=1e-4
    )
    assert_allclose(serial.null_statistics, parallel.null_statistics)
    assert not np.allclose(
        serial.null_statistics, fit.test(null="constant", n_sim=12, seed=1).null_statistics
    )


def test_an_adaptive_spline_is_the_chapters_ridge_regression():
    data, logs = datasets.bump(), np.array([-4.0, -9, -2])
    sp = np.exp(logs)  # noqa: F841
    fit, knots = gam("y ~ ad(x, k=21, m=3, sp=sp)", data), np.arange(1, 22) / 22
    matrix = np.column_stack(
        [np.vander(data.x, 3), np.maximum(data.x.to_numpy()[:, None] - knots, 0) ** 2]
    )
    local = np.interp(knots, knots[[0, 10, 20]], logs)
    ridge = np.diag(np.r_[0, 0, 0, np.exp(local) * fit._model.terms[0].penalty_scales[0]])
    assert_allclose(
        fit.fitted,
        matrix @ np.linalg.solve(matrix.T @ matrix + ridge, matrix.T @ data.y),
        atol=1e-5,
    )
    assert_allclose(fit.local_penalty("ad(x)"), np.column_stack([knots, local]))


def test_adaptive_smoothing_beats_one_penalty():
    errors = pd.DataFrame(map(adaptive.doppler_run, range(20))).mean()
    assert max(errors["REML"], errors["GCV"]) <= 0.004 < 0.6 * errors["global"]


def test_adaptive_terms_in_an_additive_count_model():
    data, random = datasets.bump(600), np.random.default_rng(0)
    data["z"] = random.random(600)
    data["y"] = random.poisson(np.exp(1 + data.truth + data.z))
    fit = gam("y ~ ad(x) + s(z)", data, "poisson")
    penalty = fit.local_penalty("ad(x)").set_index("x")["log_lambda"]
    assert fit.converged and abs(penalty.idxmin() - 0.5) < 0.1


def test_the_searches_choose_more_knots_for_rougher_functions():
    def chosen(j, search):
        return gam(f"y ~ ad(x, search='{search}')", datasets.doppler(j=j), method="GCV").notes[0]

    assert "k=10, m=2 after 2 fits" in chosen(3, "myopic") or "k=20, m=3 after 2 fits" in chosen(
        3, "myopic"
    )
    assert "m=6 after 5 fits" in chosen(6, "full")


def test_corrected_intervals_are_wider(data):
    fit, flat = (gam(f"y ~ ad(x, m={m})", datasets.bump()) for m in (5, 1))
    se = {
        kind: fit.predict(se=True, covariance=kind)["se"]
        for kind in ("frequentist", "bayesian", "corrected", "kass-steffey", "conservative")
    }
    assert (se["frequentist"] < se["bayesian"]).all() and all(
        (se[k] > se["bayesian"]).all() for k in list(se)[2:]
    )
    assert (se["conservative"] ** 2).mean() == pytest.approx(
        (flat.predict(se=True)["se"] ** 2).mean(), rel=1e-3
    )
    with pytest.raises(GeogamError, match="with an ad"):
        gam("normal ~ s(x)", data).effect("s(x)", covariance="conservative")


@shared_data.needed
def test_lidar_has_a_sharper_peak_and_narrower_flat_bands():
    lidar = shared_data.table("lidar")
    local, flat = (
        gam(f"logratio ~ ad(range, m={m})", lidar).effect("ad(range)", deriv=1) for m in (5, 1)
    )
    assert local["fit"].min() < 1.1 * flat["fit"].min() < 0
    assert local["se"][local["range"] < 500].mean() < 0.7 * flat["se"][flat["range"] < 500].mean()


@pytest.mark.parametrize("errors", [adaptive.peak_errors, adaptive.space_time_errors])
def test_the_new_terms_beat_their_plain_versions(errors):
    new, plain = errors(0)
    assert new < 0.85 * plain
