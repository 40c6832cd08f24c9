"""Leaving one row out, and cross-validating forward in time, against real refits."""

import numpy as np
import pandas as pd
import pytest
import shapely
from numpy.testing import assert_allclose
from scipy import stats

from geogam import (
    Beta,
    Gamma,
    GaussianLS,
    GeogamError,
    GeogamWarning,
    InverseGaussian,
    ScaledT,
    Tweedie,
    cross_validate,
    datasets,
    gam,
    triangulate,
)
from tests.studies.posterior import loo_against_refits


def test_a_linear_models_rows_are_left_out_exactly(data):
    data, formula = data[:60].assign(w=lambda rows: 1 + rows.u), "normal ~ x + poly(z, 3, raw=TRUE)"
    fit = gam(formula, data, weights="w")
    found = fit.loo()
    for row in (0, 7, 31):
        refit = gam(formula, data.drop(row), weights="w", scale=fit.scale)
        mean, se = refit.predict(data[row : row + 1], se=True).iloc[0, :2]
        law, y = stats.norm(mean, np.sqrt(se**2 + fit.scale / data.w[row])), data.normal[row]
        assert_allclose(found.loc[row], [mean, -law.logpdf(y), law.cdf(y)], rtol=1e-6)


@pytest.mark.parametrize("family", ["poisson", "binomial"])
def test_a_fields_rows_are_left_out_nearly_as_by_refitting(family):
    found = loo_against_refits(family, step=10)
    assert found["mode"] < 0.15 * found["in sample"] and found["mean"] < 0.15 * found["in sample"]
    assert abs(found["log score"]) < 0.02


def test_a_likelihood_far_narrower_than_the_prediction_is_integrated():
    random = np.random.default_rng(0)
    data = pd.DataFrame({"g": np.arange(40), "y": random.poisson(np.exp(random.normal(6, 1, 40)))})
    fit = gam("y ~ s(factor(g), bs='re')", data, "poisson")
    found, logs = fit.loo(), np.log(data.y)
    law = stats.norm(
        (logs.sum() - logs) / 39, fit.variance_components().sd.item() * np.sqrt(40 / 39)
    )
    assert_allclose(found.log_score, logs - law.logpdf(logs), rtol=0.02)
    assert_allclose(found.pit, law.cdf(logs), atol=0.02)


@pytest.mark.parametrize(
    ("response", "family"),
    [
        ("skewed", Gamma("log")),
        ("skewed", InverseGaussian("log")),
        ("claims", Tweedie()),
        ("share", Beta()),
        ("normal", ScaledT()),
        ("over", "nb"),
    ],
)
def test_the_scores_are_those_of_cross_validation_and_add_up_to_the_likelihood(
    data, response, family
):
    fit = gam(f"{response} ~ x", data[:80], family)
    expected = cross_validate(
        fit.formula,
        data[:80],
        80,
        family=fit.family.held_fixed(),
        **({"scale": fit.scale} if fit.scale != 1 else {}),
    )
    found, y = fit.loo(), data[response][:80].to_numpy()
    assert_allclose(found.fit, expected.predictions, atol=0.03 * y.std())
    assert found.log_score.mean() == pytest.approx(expected.log_score, abs=0.01)
    ones = np.ones(80)
    assert fit.family.saturated_rows(y, ones, 0.7).sum() == pytest.approx(
        fit.family.saturated(y, ones, 0.7)
    )


def test_a_constant_spread_is_left_out_as_its_twin_is(data):
    both = gam(["normal ~ s(x)", "~ 1"], data, GaussianLS())
    assert_allclose(both.loo(), gam("normal ~ s(x)", data).loo(), atol=2e-3)


def test_a_row_that_is_alone_in_its_level_is_counted(data):
    fit = gam("normal ~ I(x == max(x))", data)
    with pytest.warns(GeogamWarning, match="1 rows get NaN"):
        assert fit.loo().isna().all(axis=1).equals(data.x == data.x.max())


@pytest.mark.filterwarnings("ignore:On 50 rows")  # two periods say little of the next one's level
@pytest.mark.parametrize("estimate", ["mode", "mean"])
def test_each_period_is_predicted_from_those_before_it(estimate):
    data = datasets.space_time(sites=50, periods=4).sample(frac=1, random_state=0)
    data["y"] = np.random.default_rng(0).poisson(np.exp(data.truth))
    formula, scope = (
        "y ~ x + st(bps(east, north, tri=T), year)",
        {"T": triangulate(shapely.box(0, 0, 1, 1), 20)},
    )
    options = {"family": "poisson", "scope": scope}
    with pytest.warns(GeogamWarning, match="cannot predict this one.*Fold 2"):
        found = cross_validate(formula, data, forward="year", estimate=estimate, **options)
    assert found.predictions.isna().equals(data.year <= 2) and found.fold_mspe.index.tolist() == [
        1,
        2,
        3,
        4,
    ]
    for year in (3, 4):
        rows = data[data.year == year]
        expected = gam(formula, data[data.year < year], **options).predict(rows, estimate=estimate)
        assert_allclose(found.predictions[rows.index], expected, rtol=1e-3)
        assert found.fold_mspe[year] == pytest.approx(np.mean((rows.y - expected) ** 2), rel=1e-3)


@pytest.mark.parametrize(
    "periods",
    [
        [f"week {number}" for number in (9, 10, 11)],
        pd.to_datetime(["2019-12-31", "2020-01-05", "2020-03-01"]),
        pd.Categorical(["spring", "summer", "autumn"], ["spring", "summer", "autumn"], True),
    ],
)
def test_periods_go_in_the_order_of_time(periods):
    data = pd.DataFrame({"when": periods, "y": [1.0, 2, 6]}).iloc[[2, 0, 1, 1, 0, 2]].reset_index()
    data["y"] += [1, 1, 1, -1, -1, -1]
    found = cross_validate("y ~ 1", data, forward="when")
    assert_allclose(found.predictions, [1.5, np.nan, 1, 1, np.nan, 1.5])
    assert found.folds.tolist() == data.when.tolist()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"forward": "yr"}, "forward='yr' is not a column"),
        ({"forward": "x"}, "300 distinct values"),
        ({"forward": "f", "blocks": 20}, "without folds= or blocks="),
    ],
)
def test_bad_periods_are_refused(data, options, message):
    with pytest.raises(GeogamError, match=message):
        cross_validate("normal ~ z", data, **options)
