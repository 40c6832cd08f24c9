"""Space-time fields: the separable penalty, and periods that were not fitted."""

import numpy as np
import pandas as pd
import pytest
import shapely
from numpy.testing import assert_allclose

from geogam import GeogamError, Tweedie, cross_validate, datasets, gam, load, triangulate
from geogam.kernels import periods
from tests import shared_data

MESH = triangulate(shapely.box(0, 0, 1, 1), 40)
SCOPE = {"T": MESH, "B": shapely.box(0, 0, 1, 1)}


@pytest.fixture(scope="module")
def survey():
    return datasets.space_time(sites=70, periods=7).query("year not in (3, 4)")


@pytest.mark.parametrize("kind", periods.KINDS)
@pytest.mark.parametrize(("times", "rho"), [([1, 2, 5, 6.0], -0.6), ([0, 0.7, 2.5, 2.9], 0.8)])
def test_the_precision_inverts_the_covariance(kind, times, rho):
    own = periods.Periods.of(np.array(times), kind, rho if kind == "ar1" else None)
    assert_allclose(own.precision([]) @ own.covariance([]), np.eye(4), atol=1e-12)


@pytest.mark.parametrize("surface", ["bps(east, north, tri=T)", "matern(east, north, tri=T)"])
@pytest.mark.parametrize("over", periods.KINDS)
def test_new_periods_are_as_if_fitted_empty(survey, surface, over, monkeypatch):
    fit = gam(f"y ~ s(x, k=4) + st({surface}, year, over='{over}')", survey, scope=SCOPE)
    new = survey[:12].assign(year=np.tile([1, 3, 4, 7, 8, 10], 2))
    build = periods.Periods.of
    monkeypatch.setattr(periods.Periods, "of", lambda _, *rest: build(np.arange(1.0, 11), *rest))
    rho = f", rho={fit.hyperparameters['estimate'].iloc[-1]}" * (over == "ar1")
    formula = f"y ~ s(x, k=4) + st({surface}, year, over='{over}'{rho})"
    whole = gam(formula, survey, sp=fit.sp, scope=SCOPE)
    assert len(whole.coef) > 1.9 * len(fit.coef) - 9
    assert whole.score == pytest.approx(fit.score, abs=1e-4)
    expected, label = whole.predict(new, se=True), fit.edf.index[1]
    assert_allclose(fit.predict(new, se=True), expected, rtol=1e-4, atol=1e-5)
    assert_allclose(fit.effect(label, new), whole.effect(label, new), rtol=1e-4, atol=1e-5)
    assert_allclose(fit.total(new, by="year"), whole.total(new, by="year"), rtol=1e-4, atol=1e-5)
    assert_allclose(fit.draws(new, 3000).std(axis=1), expected["se"], rtol=0.06)


def test_rho_is_recovered_and_the_fit_does_everything(tmp_path):
    data = datasets.space_time()
    gam("y ~ x + st(matern(east, north, boundary=B), year)", data, scope=SCOPE).save(
        tmp_path / "fit"
    )
    fit = load(tmp_path / "fit")
    rho = fit.hyperparameters.iloc[-1]
    assert rho["estimate"] == pytest.approx(0.7, abs=0.1) and rho["lower"] < 0.7 < rho["upper"]
    found = fit.predict(se=True)
    # One field is few independent draws; the study in tests/studies holds the average to 0.92.
    assert 0.88 < data["truth"].between(found["lower"], found["upper"]).mean() < 0.99
    assert fit.summary().smooths.p_value.item() < 1e-6 and len(fit.plot().axes) == 8
    assert len(fit.plot(at={"year": [2, 12]}).axes) == 2
    with pytest.raises(GeogamError, match="no type='lpmatrix'"):
        fit.predict(data[:2].assign(year=9), "lpmatrix")


@pytest.mark.parametrize(
    ("response", "family"), [("I(y > 0)", "binomial"), ("round(exp(y))", "nb")]
)
def test_other_families_and_held_out_years(survey, response, family):
    formula, options = (
        f"{response} ~ st(bps(east, north, tri=T), year)",
        {"family": family, "scope": SCOPE},
    )
    assert gam(formula, survey, **options).converged
    folds = cross_validate(formula, survey, survey.year > 5, **options)
    assert folds.predictions.notna().all()


def test_times_as_dates_or_levels(survey):
    terms, rows = "y ~ st(bps(east, north, tri=T), year)", survey.query("year > 4")
    expected = gam(terms, rows, scope=SCOPE).fitted
    weekly = rows.assign(year=pd.Timestamp("2020-01-01") + pd.to_timedelta(7 * rows.year, "D"))
    fit = gam(terms, weekly, scope=SCOPE)
    assert "between times 7 apart" in fit.notes[0]
    for other in (fit, gam(terms, rows.astype({"year": "category"}), scope=SCOPE)):
        assert_allclose(other.fitted, expected, atol=1e-6)


@shared_data.needed
@pytest.mark.filterwarnings("ignore:.*extrapolated far")
def test_the_cod_index():
    cod, grid = shared_data.survey("pcod"), shared_data.survey("qcs_grid")
    fit = gam("density ~ s(log(depth)) + factor(year) + st(bps(X, Y), year)", cod, Tweedie())
    years = grid.merge(cod[["year"]].drop_duplicates(), how="cross")
    index = fit.total(years, area=4, by="year", outside="nearest")
    assert fit.converged and fit.hyperparameters["estimate"].iloc[-1] > 0.8
    by_design = cod.groupby("year").density.mean() * 4 * len(grid)
    assert by_design.between(index["lower"], index["upper"]).mean() > 0.75
    assert index["fit"].idxmin() == by_design.idxmin() == 2007


@pytest.mark.parametrize("surface", ["bps", "matern"])
def test_beside_year_effects_each_years_field_is_centred(surface):
    data = datasets.space_time(sites=80, periods=4)
    data["y"] += 2 * data.year
    field = f"st({surface}(east, north, n_triangles=60), year)"
    fit = gam(f"y ~ 0 + factor(year) + {field}", data)
    label, terms = fit.edf.index[0], fit.predict(type="terms", se=True)
    assert_allclose(terms["fit"][label].groupby(data.year).mean(), 0, atol=1e-6)
    assert_allclose(terms["fit"].sum(axis=1), fit.fitted, atol=1e-6)
    years = fit.summary().parametric
    assert_allclose(years["estimate"], data.groupby("year").y.mean(), atol=1e-6)
    assert_allclose(years["se"], np.sqrt(fit.scale / 80), rtol=1e-3)
    without = fit.predict(data[::80], exclude=label, se=True)
    assert_allclose(without[["fit", "se"]], years[["estimate", "se"]], rtol=1e-3)
    matrix = fit.predict(data[::9], "lpmatrix").iloc[:, 4:]
    variances = ((matrix @ fit.vcov().iloc[4:, 4:]) * matrix).sum(axis=1)
    assert_allclose(fit.effect(label, data[::9])["se"], np.sqrt(variances), rtol=1e-3)
    assert terms["se"][label].max() < 1 and (fit.anova().p_value < 1e-6).all()
    assert fit.scb(label, at=data[::9]).attrs["p_value"] < 0.01
    assert "level_sd" not in fit.hyperparameters.loc[label].index
    later = fit.effect(label, pd.concat([data[:3], data[:3].assign(year=6)]))
    assert_allclose(later[["fit", "se"]][:3], fit.effect(label, data[:3])[["fit", "se"]], rtol=1e-4)
