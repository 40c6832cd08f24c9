"""Models from mgcv's textbooks and courses, as they are written there (fixtures/course.R)."""

import json
import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from geogam import AR1, gam
from tests import shared_data
from tests.shared_data import FIXTURES

MGCV = json.loads((FIXTURES / "course.json").read_text())
OTHERS = MGCV["others"]
AIC_MISSES = ("t2(x, z, u, k=4, bs='tp')", "k=c(10, 10), m=1)", "k=c(10, 10, 6), m=2, full=TRUE)")
"""The AIC's correction depends on where along a plateau a search stops; see docs/validation.md."""


def table(name="own"):
    if name != "own":
        if not shared_data.FOLDER.is_dir():
            pytest.skip(shared_data.ABSENT)
        return pd.read_csv(shared_data.FOLDER / "courses" / f"{name}.csv", dtype={"year_f": str})
    d = pd.concat([pd.read_csv(FIXTURES / f"{n}_data.csv") for n in ("mgcv", "course")], axis=1)
    lags = np.tile([0, 1, 2], (len(d), 1))
    return {**d, "X": d[["x", "z", "u"]], "Lag": lags, "L": d[["e", "v", "w"]].to_numpy()}


def fit_like(case):
    data = table(case["data"])
    return gam(case["formula"], data, case["family"], case["method"], **dict(case["options"]))


def assert_agrees(fit, expected, step=10):
    found = fit.predict(type="link", se=True)[::step]
    assert fit.converged
    assert_allclose(found["fit"], expected["link"], atol=1e-3 * np.std(expected["link"]), rtol=0)
    assert_allclose(found["se"], expected["se"], rtol=0.01)
    assert_allclose(fit.edf, expected["edf"], atol=0.05)
    assert_allclose(fit.scale, expected["scale"], rtol=1e-3)


@pytest.mark.parametrize(
    "case", MGCV["cases"], ids=lambda c: f"{c['data']} {c['family']} {c['method']} {c['formula']}"
)
def test_the_call_gives_mgcvs_fit(case):
    fit, step = fit_like(case), 10 if case["data"] == "own" else 12
    if case["score"] - fit.score > 0.01 and case["family"].startswith("ocat"):
        # This score has two minima. Ours is the lower; the fits must agree at mgcv's.
        assert_agrees(fit_like(case | {"options": {"sp": case["sp"]}}), case)
        return
    if case.get("wobble", 0) > 1e-3:
        # Rounding turns this "fs" term's lines, so mgcv's own fit moves with the order of the rows.
        gap = np.abs(fit.predict(type="link")[::step] - case["link"]).max() / np.std(case["link"])
        assert fit.converged and gap < 1.5 * case["wobble"]
        return
    assert_agrees(fit, case, step)
    assert_allclose(fit.deviance, case["deviance"], rtol=1e-3)
    summary = fit.summary(scb=False, moran=False)
    assert_allclose(summary.deviance_explained, case["explained"], atol=2e-4)
    if case["family"].startswith("scat"):
        assert_allclose(1 / fit.family.nu, 1 / case["theta"][0], rtol=0.01, atol=1e-4)
        assert_allclose(fit.family.sigma, case["theta"][1], rtol=0.01)
    if case["family"].startswith("ocat"):
        assert_allclose(fit.family.cuts, case["theta"], rtol=0.01)
    # Given scale=, mgcv's AIC is not of the fitted model.
    if "scale" not in case["options"] and not case["formula"].endswith(AIC_MISSES):
        assert_allclose(fit.aic, np.nan if case["aic"] is None else case["aic"], atol=0.1)


@pytest.mark.parametrize(
    "case",
    [
        c
        for c in MGCV["cases"]
        if c["data"] == "own" and re.search(r"t2\(x, z[,)]|'sz'", c["formula"])
    ],
    ids=lambda case: case["formula"],
)
def test_mgcvs_smoothing_parameters_give_its_fit(case):
    assert_agrees(fit_like(case | {"options": {"sp": case["sp"]}}), case)


def test_rows_dropped_from_a_series_leave_their_gaps():
    data = pd.DataFrame({name: own for name, own in table().items() if own.ndim == 1})
    data["serial"] = data.serial.mask(data.u <= 0.3)
    fit = gam("serial ~ x + z", data, correlation=AR1(by="series"))
    assert fit.correlation.params["rho"] == pytest.approx(OTHERS["gappy"]["rho"], rel=1e-3)
    assert fit.total()["fit"].item() == pytest.approx(fit.predict(data.dropna()).sum())


def test_ar1_errors_are_bams_and_gamms_and_nlmes():
    data, formula = (
        pd.DataFrame({k: v for k, v in table().items() if v.ndim == 1}),
        "serial ~ s(x) + s(z)",
    )
    assert_agrees(gam(formula, data, correlation=AR1(by="series", rho=0.5)), OTHERS["fixed"])
    fit = gam(formula, data[::-1], correlation=AR1("day", by="series"))
    assert fit.correlation.params["rho"] == pytest.approx(OTHERS["mixed"]["rho"], abs=1e-3)
    assert "AR1 errors" in str(fit.summary()) and 0.03 < fit.correlation.se["rho"] < 0.07
    assert_agrees(gam(formula, data, correlation=AR1("day", by="series")), OTHERS["mixed"])
    gappy = gam("serial ~ x + z", data[data.u > 0.3], correlation=AR1("day", by="series"))
    found = [
        gappy.coef,
        gappy.summary().parametric["se"],
        gappy.correlation.params["rho"],
        gappy.score,
    ]
    for value, name in zip(found, ["coef", "se", "rho", "score"]):
        assert_allclose(value, OTHERS["gappy"][name], rtol=1e-3)


def test_anova_concurvity_and_the_intercepts_uncertainty(data):
    normal = gam("normal ~ s(x) + s(I(x + u / 3)) + f * v + poly(e, 2)", data)
    counts = gam("over ~ s(x) + s(z) + f + h", data, "poisson")
    for fit, name in ((normal, "normal"), (counts, "over")):
        found, expected = fit.anova(), OTHERS["anova"][name]
        assert_allclose(found.iloc[: len(expected), 1:], expected, rtol=0.01)
        assert found.iloc[len(expected) :].equals(fit.summary(scb=False).smooths)
    pairs = normal.concurvity(pairwise=True)
    for kind, matrix in OTHERS["pairwise"].items():
        found = pairs[kind].drop("parametric", level="other")
        assert_allclose(found, [matrix[1][0], matrix[0][1]], atol=1e-3)
    assert_allclose(
        counts.effect("s(x)", data[::10], intercept=True)["se"], OTHERS["with_mean"], 0.01
    )


def test_class_probabilities():
    data = table()
    found = gam("grade ~ s(x)", data, "ocat").predict(
        {"x": data["x"][:3]}, se=True, covariance="bayesian"
    )
    assert_allclose(found["fit"], OTHERS["probabilities"]["fit"], atol=1e-4)
    assert_allclose(found["se"], OTHERS["probabilities"]["se.fit"], rtol=0.01)
    assert ((found["lower"] < found["fit"]) & (found["fit"] < found["upper"])).all(axis=None)
