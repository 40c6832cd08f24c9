"""Cox's model (fixtures/survival.R)."""

import json

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from geogam import (
    CoxPH,
    GeogamError,
    GeogamWarning,
    bam,
    compare,
    cross_validate,
    datasets,
    gam,
    load,
)
from geogam.design.blocks import RowsInMemory
from geogam.engine import partial_likelihood
from geogam.engine.likelihood import Survey
from geogam.engine.search import Search
from geogam.families.records import records
from tests import shared_data

FROM_R = json.loads((shared_data.FIXTURES / "survival.json").read_text())
TIMES = [2, 7.5, 20]
LINE = "Surv(time, event) ~ x + f"


@pytest.fixture(scope="module")
def rows():
    return pd.read_csv(shared_data.FIXTURES / "survival_data.csv")


@pytest.fixture(scope="module")
def line(rows):
    return gam(LINE, rows, CoxPH())


@pytest.mark.parametrize("wanted", FROM_R["cox"], ids=lambda own: f"{own['ties']} {own['formula']}")
def test_parametric_fits_are_coxphs(rows, wanted):
    fit = gam(
        wanted["formula"], rows, CoxPH(wanted["ties"]), weights="w" if wanted["weights"] else None
    )
    assert_allclose(fit.coef, wanted["coef"], 1e-5, 1e-6)
    assert_allclose(fit.summary().parametric.se, wanted["se"], 1e-5)
    assert fit.aic == pytest.approx(2 * len(fit.coef) - 2 * wanted["loglik"])
    assert_allclose(fit.residuals("martingale"), wanted["martingale"], atol=1e-5)
    assert_allclose(np.sort(fit.residuals("schoenfeld"), axis=0), wanted["schoenfeld"], atol=1e-5)
    assert fit.concordance() == fit.concordance(rows) == pytest.approx(wanted["concordance"])
    for transform, statistics in wanted["zph"].items():
        assert_allclose(fit.proportional_hazards(transform).statistic, statistics, 1e-4)
    curves = fit.predict(rows[:4], "survival", times=TIMES, se=True)
    for ours, theirs in {"fit": "survival", "se": "survival_se", "lower": "lower"}.items():
        expected = np.array(wanted[theirs], dtype=float)
        assert_allclose(curves[ours], np.where(np.isnan(expected), 1, expected), 1e-4)
    found = fit.predict(rows[:4], "quantile", q=0.4, se=True)[["fit", "lower", "upper"]]
    assert_allclose(found, np.array(wanted["median"], dtype=float))


def assert_is_mgcvs(fit, wanted, new, times, every=1):
    link = fit.predict(type="link")[::every]
    assert np.abs(link - wanted["link"]).max() < 0.002 * link.std()
    assert_allclose(fit.summary(scb=False).parametric.se, wanted["se"], 1e-3)
    assert_allclose(fit.predict(new, "link", se=True).se, wanted["link_se"], 2e-3)
    assert fit.edf_total == pytest.approx(wanted["edf"], abs=0.02)
    curves = fit.predict(new, "survival", times=times, se=True)
    assert_allclose(curves["fit"], wanted["survival"], atol=1e-3)
    assert_allclose(curves["se"], wanted["survival_se"], 0.01)


def test_smooths_are_mgcvs(rows):
    fit, wanted = (
        gam("time ~ f + s(x) + s(z, bs='cr')", rows, "cox.ph", weights="event"),
        FROM_R["smooth"],
    )
    assert_is_mgcvs(fit, wanted, rows[:4], TIMES)
    assert_allclose(fit.residuals(), wanted["deviance"], atol=1e-3)
    assert fit.aic == pytest.approx(wanted["aic"], abs=0.1)
    assert_allclose(
        np.log(fit.anova().p_value[1:]), np.log(wanted["p_value"]).clip(-30), 0.1, 40 * 0.05
    )


@shared_data.needed
@pytest.mark.parametrize(
    ("name", "term"),
    [("surface", "s(xcoord, ycoord)"), ("districts", "s(district, bs='mrf', polygons=shapes)")],
)
def test_leukaemia_is_mgcvs(name, term):
    data = pd.read_csv(shared_data.FOLDER / "health/leuksurv.csv")
    data[["xcoord", "ycoord"]] /= np.ptp(data[["xcoord", "ycoord"]], axis=0).max()
    scope = {"shapes": shared_data.FOLDER / "health/leuksurv_districts.geojson"}
    fit = gam(
        f"Surv(time, cens) ~ sex + s(age) + s(wbc) + s(tpi) + {term}", data, CoxPH(), scope=scope
    )
    assert_is_mgcvs(fit, FROM_R["leukaemia"][name], data[199::200][:4], [30, 365, 2000], 10)


@settings(max_examples=30)
@given(st.integers(0, 10**6))
def test_risk_sets_are_those_of_the_definition(seed):
    random = np.random.default_rng(seed)
    start, length, strata, eta = random.integers(0, [[4], [5], [seed % 9 + 1], [4]], (4, 30))
    event, weights = np.r_[1, random.integers(0, 2, 29)], np.r_[1.0, random.integers(0, 3, 29)]
    stop = start + length + 1
    y = records(start=start, stop=stop, event=event, stratum=strata)
    hazards, eta = CoxPH().hazards(y, eta + 50.0 * strata, weights), eta * 1.0
    at_risk = (start < stop[:, None]) & (stop[:, None] <= stop) & (strata == strata[:, None])
    totals = np.maximum(at_risk @ (weights * np.exp(eta)), 1e-300)
    assert hazards.log_likelihood == pytest.approx(weights * event @ (eta - np.log(totals)))
    assert_allclose(
        hazards.expected, (weights * event / totals) @ at_risk * weights * np.exp(eta), atol=1e-9
    )
    pairs = np.outer(weights * event, weights) * (
        at_risk & ~((stop == stop[:, None]) & (event > 0))
    )
    agreeing = np.vdot(pairs, (1 + np.sign(eta[:, None] - eta)) / 2)
    assert hazards.concordant_pairs() == pytest.approx((agreeing, pairs.sum()))


@pytest.mark.parametrize(
    ("response", "more", "ties", "tolerance"),
    [
        ("time, died", "", "breslow", 2e-3),
        # The baseline is a function of time, so it cannot follow Efron's steps within a tie.
        ("entry, round(time, 1) + 0.1, died", " + strata(ward)", "efron", 5e-3),
    ],
)
def test_a_sparse_surface_has_the_dense_answer(response, more, ties, tolerance, monkeypatch):
    data = datasets.survival(500)
    data = data.assign(
        entry=(data.time * (data.east > 0.5) / 2).round(1), ward=(5 * data.north**2).astype(int)
    )
    formula = (
        f"Surv({response}) ~ treated + s(age, k=5) + matern(east, north, n_triangles=700){more}"
    )
    fit = gam(formula, data, CoxPH(ties))
    model, family = fit._model, fit.family
    assert model.estimate.covariance is None and model.layout.nuisance > 10

    blocks = RowsInMemory(model.layout, model.observations)
    likelihood = partial_likelihood.likelihood_of(
        blocks, model.coordinates, Survey.of(blocks, family), family
    )
    search = Search.begin(likelihood, family, "REML", 1.0)
    criterion = search.criterion(False)
    point = criterion.evaluate(model.estimate.rho - 1, search.near)
    moved = [
        [criterion.evaluate(point.x + s * own, point).score for s in (-1e-3, 1e-3)]
        for own in np.eye(len(point.x))
    ]
    assert_allclose(criterion.derivatives(point)[0], np.diff(moved)[:, 0] / 2e-3, atol=1e-3)

    monkeypatch.setattr(partial_likelihood, "_FEW_LOCAL", 10**6)
    exact = gam(formula, data, CoxPH(ties))
    assert exact._model.layout.nuisance == 0 and fit.score == pytest.approx(exact.score, abs=0.1)
    ours, theirs = (own.predict(data, "link", se=True) for own in (fit, exact))
    assert (np.abs(ours["fit"] - theirs["fit"]) / theirs.se).max() < 0.02
    assert_allclose(ours.se, theirs.se, tolerance)


def test_splitting_a_row_changes_nothing(rows):
    early = rows.assign(start=0, time=np.minimum(rows.time, 6), event=rows.event * (rows.time <= 6))
    split = pd.concat([early, rows[rows.time > 6].assign(start=6)], ignore_index=True)
    whole, parts = (
        gam(f"Surv({times}, event) ~ f + s(x)", own, CoxPH())
        for times, own in [("time", rows), ("start, time", split)]
    )
    for kind, options in [("quantile", {"q": 0.1}), ("survival", {"times": TIMES})]:
        assert_allclose(
            *(own.predict(rows, kind, se=True, **options) for own in (whole, parts)), atol=1e-4
        )
    changing = gam("Surv(start, time, event) ~ f + s(x) + I(z * (start > 0))", split, CoxPH())
    assert changing.converged and len(changing.summary().parametric) == 3


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("Surv(time, event + 1) ~ x + f", {}),
        ("Surv(time, event == 1) ~ 0 + x + f", {}),
        ("Surv(time / 365.25, event=status) ~ I(x + 2000) + f", {}),
        ("Surv(last - first, event) ~ x + f", {}),
        ("Surv(first, last, event, type='counting') ~ x + f", {}),
        ("Surv(time * 0.1 + z * 0.1 - z / 10, event) ~ x + f", {}),
        ("time ~ x + f", {"weights": "event"}),
    ],
)
def test_any_spelling(rows, line, formula, options, tmp_path):
    first = pd.Timestamp("2020-01-01")
    status = pd.Categorical.from_codes(rows.event, ["censored", "dead"])
    data = rows.assign(status=status, first=first, last=first + pd.to_timedelta(rows.time, "D"))
    fit = gam(formula, data, "cox.ph", **options)
    assert_allclose(fit.coef, line.coef, 1e-6)
    fit.save(tmp_path / "fit")
    seen = data[data.event == 1]
    assert load(tmp_path / "fit").concordance(seen) == line.concordance(seen)
    assert np.isfinite(fit.predict(data[:2], "quantile", q=0.2, se=True)).all(axis=None)


def test_mgcvs_strata_and_a_function_of_ones_own(rows):
    ours = gam(LINE + " + strata(g)", rows, CoxPH())
    theirs = gam("cbind(time, g) ~ x + f", rows, "cox.ph", weights="event")
    assert_allclose(*(own.predict(rows, "survival", times=5) for own in (ours, theirs)))
    assert "in 4 strata" in repr(ours.summary())
    own = gam("z ~ strata(x)", rows, scope={"strata": np.sqrt})
    assert_allclose(own.coef, gam("z ~ sqrt(x)", rows).coef)


def test_curves(rows, line):
    alone = gam("Surv(time, event) ~ 1", rows, CoxPH())
    hazard = sum(rows.event[rows.time == t].sum() / (rows.time >= t).sum() for t in range(1, 11))
    assert_allclose(alone.predict(rows[:1], "survival", times=[0, 10]), [[1, np.exp(-hazard)]])
    assert alone.coef.empty and "concordance = 0.500" in repr(alone.summary())
    own = line.predict(rows, "survival", times="time")
    assert_allclose(-np.log(own), rows.event - line.residuals("martingale"))
    with pytest.warns(GeogamWarning, match="2 rows get NaN at times after the last"):
        assert line.predict(rows[:2], "survival", times=[5, 99]).isna().sum().tolist() == [0, 2]
    mode, mean = (
        line.predict(rows, "survival", times=9, se=True, estimate=own) for own in ("mode", "mean")
    )
    assert (np.abs(mode - mean).max(axis=1) < 0.2 * mode.se).all()
    drawn = line.simulate(200)
    assert np.corrcoef((drawn > 9).mean(axis=1), mode["fit"])[0, 1] > 0.9
    assert (drawn > 9).mean(axis=None) == pytest.approx(mode["fit"].mean(), abs=0.01)


def test_the_basis_check_is_not_misled_by_rows_sorted_by_time(rows):
    fit = gam("Surv(time, event) ~ s(z) + s(x)", rows.sort_values("time"), CoxPH())
    assert fit.basis_check().p_value.min() > 0.05


def test_maps():
    data = datasets.survival(300)
    fit = gam("Surv(time, died) ~ age + bps(east, north, n_triangles=30)", data, CoxPH())
    sites = data[:40].assign(age=60)
    ratios, chances = (
        fit.map(sites, estimate="mode", **options).axes
        for options in ({}, {"show": "survival", "times": 2})
    )
    assert_allclose(
        np.log(ratios[0].collections[0].get_array()), fit.effect("bps(east,north)", sites)["fit"]
    )
    assert_allclose(chances[0].collections[0].get_array(), fit.predict(sites, "survival", times=2))
    assert [own[0].child_axes[0].get_ylabel() for own in (ratios, chances)] == [
        "hazard ratio",
        "survival to 2",
    ]
    assert len(fit.map(show=["mean", "se"], times=2).axes) == 2


def test_cross_validation(rows, line):
    found, score = cross_validate(LINE, rows, 3, family=CoxPH()), 0
    for fold in range(3):
        fit = gam(LINE, rows[found.folds != fold], CoxPH())
        assert_allclose(
            found.predictions[found.folds == fold], fit.predict(rows[found.folds == fold]), 1e-5
        )
        whole = gam(
            "Surv(time, event) ~ offset(eta)", rows.assign(eta=fit.predict(rows, "link")), CoxPH()
        )
        score += (whole.aic - fit.aic) / 2 + fit.edf_total
    assert found.log_score == pytest.approx(score / len(rows))
    better = cross_validate("Surv(time, event) ~ s(x) + z + f", rows, 3, family=CoxPH())
    assert better.log_score < found.log_score and better.concordance > found.concordance > 0.5
    larger = gam(LINE + " + z", rows, CoxPH())
    assert compare(line, larger).statistic.iloc[1] == pytest.approx(line.aic - larger.aic + 2)


@pytest.mark.parametrize("level", ["a", "c"])
def test_a_level_with_no_events_is_separation(rows, level):
    with pytest.warns(GeogamWarning, match="separation"):
        fit = gam(LINE, rows.assign(event=rows.event * (rows.f != level)), CoxPH())
    found = fit.predict({"x": [0.5], "f": [level]}, "survival", times=10, se=True).iloc[0]
    assert found["fit"] > 0.999 and 0.7 < found.lower < 0.99


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("Surv(time - 2, event) ~ x", {}, r"a negative time in \d+ row.*at index \d"),
        ("Surv(pmin(time, 3), time, event) ~ x", {}, "not after its start.*at index"),
        ("Surv(time, g) ~ x", {}, "must be coded 1, 2, but it also has 3.*status == 1"),
        ("Surv(time, f) ~ x", {}, "holds labels.*Say which"),
        ("Surv(time, 0 * event) ~ x", {}, "No row has an event"),
        ("Surv(time, event, type='left') ~ x", {}, "left or interval.*Censored"),
        ("cbind(time, event) ~ x", {}, r"Write Surv\(time, event\)"),
        ("time ~ x", {"weights": "w"}, "weights= marks the events"),
        ("Surv(time, event) ~ x + g + strata(g)", {}, "g is the same for all who are at risk"),
        ("Surv(time, event) ~ s(g, k=3) + strata(g)", {}, r"s\(g\) is the same for all"),
        (LINE, {"method": "GCV"}, "Use method='REML'"),
        (LINE, {"family": "gaussian"}, "is censored. Use family=CoxPH"),
        ("time ~ strata(g)", {"family": "gaussian"}, "is for CoxPH"),
    ],
)
def test_errors_name_the_remedy(rows, formula, options, message):
    with pytest.raises(GeogamError, match=message):
        gam(formula, rows, **{"family": CoxPH()} | options)


def test_other_refusals(rows, line):
    plain, split = gam("time ~ x", rows), gam(LINE + " + strata(g)", rows, CoxPH())
    for call, message in [
        (lambda: bam(LINE, rows, CoxPH()), "Use gam"),
        (lambda: line.predict(rows, "survival"), "go together"),
        (lambda: plain.predict(rows, "survival", times=1), "is for CoxPH"),
        (lambda: plain.residuals("schoenfeld"), "is for a CoxPH fit"),
        (lambda: split.predict(rows.assign(g=9), "survival", times=1), "not seen: 9"),
        (lambda: compare(line, split), "same strata"),
        (lambda: compare(line, gam(LINE, rows, "censored(weibull)")), "same response"),
    ]:
        with pytest.raises(GeogamError, match=message):
            call()
