"""Every family, method and basis against mgcv (fixtures/mgcv.R)."""

import json

import numpy as np
import pytest
from numpy.testing import assert_allclose

import geogam
from geogam import compare, gam
from geogam.smooths import splines
from geogam.smooths.level_curves import FactorSmooth
from geogam.smooths.piecewise import shrunk
from tests.shared_data import FIXTURES

MGCV = json.loads((FIXTURES / "mgcv.json").read_text())


def fit_like(case, data, formula=None):
    family = eval(case["family"], vars(geogam))
    options = {name: case[name] for name in ("method", "weights", "select", "gamma")}
    return gam(formula or case["formula"], data, family, **options, scope={"nb": MGCV["nb"]})


def turn_like_mgcv(monkeypatch, turn):
    """Give an fs term mgcv's arbitrary rotation of level and slope, for the same basis."""
    build = FactorSmooth.build

    def turned(x, group):
        smooth = build(x, group)
        lines = np.column_stack([np.ones(len(x)), (x - x.mean()) / x.std()]) @ turn
        smooth.transform[:, :2] = np.linalg.lstsq(smooth.inner.basis(x), lines)[0]
        return smooth

    monkeypatch.setattr(FactorSmooth, "build", turned)


@pytest.mark.parametrize(
    "case", MGCV["cases"], ids=lambda c: f"{c['family']} {c['method']} {c['formula']}"
)
def test_fit_matches_mgcv(case, data, monkeypatch):
    if case["turn"]:
        turn_like_mgcv(monkeypatch, np.array(case["turn"]))
    if case["lines"]:  # the same for the two lines that a cs term shrinks
        lines = iter(np.array(case["lines"]))
        monkeypatch.setattr(splines, "shrunk", lambda s, _, shares: shrunk(s, next(lines), shares))
    fit = fit_like(case, data)
    if (case["family"], case["method"]) == ("InverseGaussian(link='log')", "GCV"):
        # This GCV score has two minima. Ours is the lower; the fits must agree at mgcv's.
        assert fit.score < case["score"]
        formula = "skewed ~ s(x, sp={}) + s(z, bs='cr', sp={}) + s(u, bs='ps', sp={}) + v + f"
        fit = fit_like(case, data, formula.format(*case["sp"]))
    summary = fit.summary(scb=False, moran=False)
    assert fit.converged
    assert_allclose(fit.fitted[::5], case["fitted"], atol=1e-3 * np.std(case["fitted"]), rtol=0)
    assert_allclose(fit.edf, case["edf"], atol=0.05)
    assert_allclose(fit.predict(data[::5], "link", se=True)["se"], case["se"], rtol=0.01)
    assert_allclose(summary.parametric["estimate"], case["coef"], atol=0.01 * min(case["coef_se"]))
    assert_allclose(summary.parametric["se"], case["coef_se"], rtol=0.01)
    assert_allclose(summary.parametric["p_value"], case["coef_p"], rtol=0.02, atol=1e-6)
    assert_allclose([fit.scale, fit.deviance], [case["scale"], case["deviance"]], rtol=1e-3)
    assert_allclose(
        [summary.deviance_explained, summary.r_squared],
        [case["explained"], case["r_squared"]],
        atol=2e-4,
    )
    assert_allclose(fit.aic, np.nan if case["aic"] is None else case["aic"], atol=0.1)
    if case["theta"]:
        assert_allclose(
            getattr(fit.family, "theta", None) or fit.family.power, case["theta"], rtol=0.01
        )
    # Once two smoothing parameters of a term are both infinite, its p-value depends on their ratio.
    vanished = (np.array(case["edf"]) < 0.01) & case["select"]
    p_value, expected = summary.smooths["p_value"].to_numpy(), np.array(case["p_value"])
    assert_allclose(p_value[~vanished], expected[~vanished], rtol=0.02, atol=1e-4)
    assert (p_value[vanished] > 0.1).all() and (expected[vanished] > 0.1).all()
    assert_allclose(
        summary.smooths["ref_df"][~vanished], np.array(case["ref_df"])[~vanished], atol=0.05
    )


@pytest.mark.parametrize("rotation", ["turn", "lines"])
def test_mgcvs_arbitrary_rotations_matter_little(data, rotation):
    (case,) = (case for case in MGCV["cases"] if case[rotation])
    assert_allclose(
        fit_like(case, data).fitted[::5], case["fitted"], atol=0.01 * np.std(case["fitted"])
    )


def test_scores_smoothing_parameters_and_corrected_errors(data):
    for case in MGCV["cases"][1:3]:
        fit = fit_like(case, data)
        assert_allclose(fit.score, case["score"], rtol=1e-5)
        assert_allclose(fit.sp[:2], case["sp"][:2], rtol=1e-3)
    case = MGCV["cases"][0]
    corrected = fit_like(case, data).predict(data[::5], se=True, covariance="corrected")
    assert_allclose(corrected["se"], case["corrected_se"], rtol=0.01)


def test_labels_are_mgcvs(data):
    fit = gam("varying ~ f + s(x, by=f, k=5) + s(z, by=v) + te(u, v)", data)
    assert list(fit.edf.index) == ["s(x):fa", "s(x):fb", "s(x):fc", "s(z):v", "te(u,v)"]
    assert list(fit.sp.index[-2:]) == ["te(u,v)1", "te(u,v)2"]


@pytest.mark.parametrize(("response", "family"), [("normal", "gaussian"), ("over", "poisson")])
def test_compare_is_anova(data, from_r, response, family):
    fits = [
        gam(f"{response} ~ s(x, bs='cr'){more}", data, family) for more in ("", " + s(z, bs='cr')")
    ]
    row, expected = compare(*fits).iloc[1], from_r["anova"][family]
    assert_allclose(row[["df", "statistic"]], [expected[0], expected[-2]], rtol=0.02)
    assert_allclose(np.log(row["p_value"]), np.log(expected[-1]), rtol=0.02)
    assert row["aic"] == fits[1].aic and row["delta_aic"] == 0


def test_concurvity(data, from_r):
    assert_allclose(
        gam("normal ~ s(x) + s(I(x + u / 3)) + v", data).concurvity(),
        from_r["concurvity"],
        atol=1e-3,
    )


def test_variance_components(data, from_r):
    table = gam("grouped ~ s(x, bs='cr') + s(g, bs='re')", data).variance_components()
    assert_allclose(table[["sd", "lower", "upper"]][1:], from_r["vcomp"][1:], rtol=0.01)


@pytest.mark.parametrize("basis", ["tp", "cr", "ps"])
def test_extrapolation(data, from_r, basis):
    fit = gam("normal ~ s(x, bs=basis)", data)
    assert_allclose(fit.predict({"x": [-0.2, 1.2]}), from_r["extrapolated"][basis], atol=1e-3)
