"""Every kind of term in a later linear predictor, and everything that follows such a fit."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import sparse, stats

from geogam import (
    AR1,
    GEV,
    Gamma,
    GaussianLS,
    GeogamError,
    GeogamWarning,
    Hurdle,
    bam,
    compare,
    cross_validate,
    gam,
    load,
)
from geogam.engine import likelihood
from geogam.sklearn import GAMRegressor
from geogam.utils.parallel import numerics
from tests.test_distributions import DATA, ROWS
from tests.test_engine import search_for

MODELS = {
    "gaulss": ["normal ~ s(x) + bps(z, u, n_triangles=20)", "~ s(z) + f"],
    "gammals": ["skewed ~ s(x) + s(z)", "~ bps(z, u, n_triangles=20)"],
    "gev": ["extreme ~ s(x)", "~ s(z, u, k=12)", "~ 1"],
    "hurdle(gamma)": ["catch ~ s(x) + v", "~ bps(z, u, n_triangles=20)"],
    "zeroinflated(nb)": ["count ~ s(x, u, k=12) + offset(log(exposure))", "~ s(z) + v"],
    "multinomial": ["class ~ s(x)", "~ s(z, u, k=12)", "~ u"],
}


@pytest.fixture(scope="module", params=MODELS)
def fit(request):
    return gam(MODELS[request.param], DATA, request.param)


@pytest.mark.parametrize("method", ["REML", "ML"])
def test_the_gradient_is_that_of_the_score(fit, method):
    with numerics():
        search = search_for(fit, method)
        criterion = search.criterion(False)
        criterion.exact = True
        point = criterion.evaluate(criterion.start(), search.near)
        rises = [
            [criterion.evaluate(point.x + t * step, point).score for t in (-2, -1, 1, 2)]
            for step in 1e-2 * np.eye(len(point.x))
        ]
        slopes = np.array(rises) @ [1, -8, 8, -1] / 12e-2
        assert_allclose(criterion.derivatives(point)[0], slopes, atol=2e-3)


def test_summary_checks_and_plots(fit):
    summary, later = fit.summary(), fit.edf.index[-1]
    assert fit.converged and later.startswith(f"{fit.family.predictor_names[1]}:")
    assert later in str(summary) and later in summary._repr_html_()
    assert summary.smooths.loc[later, ["p_value", "scb_p_value"]].max() < 0.05
    assert stats.kstest(fit.residuals("quantile"), "norm").pvalue > 0.01
    assert abs(summary.moran.statistic) < 0.06 and "quantile" in str(summary)
    assert fit.moran(null="model", alternative="two-sided").p_value > 0.001
    band, pointwise = fit.scb(later), fit.effect(later)
    assert band.attrs["method"] == "simulation" and (band.upper > pointwise.upper).all()
    labels = [text for axes in fit.plot().axes for text in (axes.get_title(), axes.get_ylabel())]
    assert any(later in label for label in labels)
    maps = fit.plot_prediction("x", "z", type="parameters").axes
    assert fit.check().axes and len(maps) == fit.predict(ROWS, "parameters").shape[1]
    assert set(fit.edf.index) <= set(fit.anova().index) & set(fit.concurvity().index)


@pytest.mark.parametrize("estimate", ["mode", "mean"])
def test_standard_errors_are_those_of_the_draws(fit, estimate):
    table = fit.predict(ROWS, "parameters", se=True, estimate=estimate)
    for name in table["fit"]:
        draws = fit.draws(ROWS, 4000, type=name, estimate=estimate)
        assert (draws.std(axis=1) / table["se"][name]).median() == pytest.approx(1, abs=0.05)
        assert_allclose(draws.quantile(0.975, axis=1), table["upper"][name], rtol=0.1, atol=0.02)
    if not fit.family.has_classes:
        sums = fit.draws(ROWS, 4000, estimate=estimate).sum()
        total = fit.total(ROWS, estimate=estimate).iloc[0]
        assert total["fit"] == pytest.approx(fit.predict(ROWS, estimate=estimate).sum())
        assert total["se"] == pytest.approx(sums.std(), rel=0.1)


def test_simulated_responses_follow_the_predicted_distribution(fit):
    draws = fit.simulate(300).to_numpy()
    if fit.family.has_classes:
        shares = np.array([(draws == label).mean(axis=1) for label in fit.fitted]).T
        assert np.abs(shares - fit.fitted).mean(axis=None) < 0.03
        return
    assert draws.mean() == pytest.approx(fit.fitted.mean(), abs=0.02)
    top = fit.predict(type="quantile", q=0.9).to_numpy()
    assert (draws < top).mean() < 0.903 and (draws <= top).mean() > 0.897
    limits = fit.predict(interval="prediction")
    assert DATA[fit.formula[0].split()[0]].between(limits.lower, limits.upper).mean() > 0.93


def test_saving_and_bam(fit, tmp_path):
    fit.save(tmp_path / "fit")
    again = load(tmp_path / "fit")
    expected = fit.predict(ROWS, "parameters", se=True)
    assert again.predict(ROWS, "parameters", se=True).equals(expected)
    assert str(again.summary(scb=False)) == str(fit.summary(scb=False))
    streamed = bam(fit.formula, DATA, fit.family, block_size=350)
    assert_allclose(streamed.predict(ROWS, "parameters", se=True), expected, rtol=0.01, atol=1e-3)


def test_quantiles_have_the_closed_form_and_limits_from_the_posterior():
    fit = gam(MODELS["gev"], DATA, GEV())
    table = fit.predict(ROWS, "quantile", q=[0.5, 0.99], interval="confidence")
    at, scale, shape = (
        fit.draws(ROWS, 4000, type=name, estimate="mode") for name in fit.family.parameter_names
    )
    levels = stats.genextreme.ppf(0.99, -shape, at, scale)
    for end, share in (("lower", 0.025), ("upper", 0.975)):
        assert_allclose(table[end][0.99], np.quantile(levels, share, axis=1), atol=0.25)
    at, scale, shape = fit.predict(ROWS, "parameters").to_numpy().T
    assert_allclose(table["fit"][0.99], stats.genextreme.ppf(0.99, -shape, at, scale))


def test_the_log_score_and_the_aic_prefer_the_right_spread():
    right, wrong = (["normal ~ s(x) + s(z) + v", spread] for spread in ("~ s(z)", "~ 1"))
    scores = [cross_validate(f, DATA, 3, family=GaussianLS()).log_score for f in (right, wrong)]
    held, rest = DATA.index % 3, []
    for fold in range(3):
        mean, sd = (
            gam(right, DATA[held != fold], GaussianLS()).predict(DATA, "parameters").T.to_numpy()
        )
        rest.extend(-stats.norm.logpdf(DATA.normal, mean, sd)[held == fold])
    assert scores[0] == pytest.approx(np.mean(rest)) and scores[0] < scores[1] - 0.03
    plain = gam(right[0], DATA)
    table = compare(plain, gam(wrong, DATA, "gaulss"), gam(right, DATA, "gaulss"))
    assert table.aic.iloc[0] == pytest.approx(table.aic.iloc[1], abs=1)
    assert table.delta_aic.iloc[2] == 0 and table.p_value.iloc[2] < 1e-6


@pytest.mark.parametrize(
    "terms",
    [
        "te(z, u, k=4) + s(v, by=f, k=4, id=1) + f",
        "t2(z, u, k=4) + s(h, bs='re') + offset(v / 9)",
        "s(z, f, bs='fs', k=5, xt='cr') + ad(u, k=8, m=2)",
        "matern(z, u, k=12) + vc(v, bps(z, u, n_triangles=12))",
        "matern(z, u, n_triangles=30, anisotropy=TRUE)",
        "te(bps(z, u, n_triangles=12), s(x, k=3))",
        "st(bps(z, u, n_triangles=20), w)",
    ],
)
def test_any_term_in_a_hurdles_presence_is_the_binomial_fit(terms):
    """The two parts share no parameter, so fitting them together must change nothing."""
    joint = gam(["catch ~ s(x) + bps(x, v, n_triangles=10)", f"~ {terms}"], DATA, Hurdle(Gamma()))
    alone = gam(f"I(catch > 0) ~ {terms}", DATA, "binomial")
    found = joint.predict(ROWS, "link", se=True).xs("presence", axis=1, level=1)
    assert_allclose(found, alone.predict(ROWS, "link", se=True), atol=0.02)
    assert_allclose(joint.edf[2:], alone.edf, atol=0.1)


def test_two_surfaces_stay_sparse_and_give_the_dense_fit(monkeypatch):
    formulas = ["normal ~ s(x) + bps(z, u, n_triangles=150)", "~ bps(z, u, n_triangles=100)"]
    monkeypatch.setattr(likelihood, "SPARSE_FROM", (np.inf, 0))
    dense = gam(formulas, DATA, GaussianLS())
    monkeypatch.undo()
    light = gam(formulas, DATA, GaussianLS())
    assert sparse.issparse(light._model.estimate.gram)
    assert_allclose(*(f.predict(ROWS, "link", se=True) for f in (light, dense)), atol=1e-3)


def test_a_term_of_the_spread_can_be_tested_and_excluded():
    fit = gam(["normal ~ s(x) + s(z) + v", "~ s(z) + s(u)"], DATA, GaussianLS())
    assert fit.test("sd:s(z)", n_sim=19).p_value == 0.05
    table = fit.predict(ROWS, "parameters", exclude=["sd:s(z)", "sd:s(u)"])
    assert np.ptp(table["sd"]) == 0 and np.allclose(table["mean"], fit.predict(ROWS))


def test_classes_have_totals_draws_and_a_variogram():
    fit = gam(MODELS["multinomial"], DATA, "multinomial")
    totals, sums = fit.total(ROWS), fit.draws(ROWS, 3000).groupby("class").sum()
    assert_allclose(totals["fit"], fit.predict(ROWS, estimate="mean").sum())
    assert_allclose(totals["se"], sums.std(axis=1), rtol=0.1)
    assert_allclose(sums.sum(), len(ROWS))
    assert_allclose(fit.variogram(4)["semivariance"], 1, atol=0.15)
    ordered = gam("I(`class` + 1) ~ s(x)", DATA, "ocat")
    assert_allclose(
        ordered.total(ROWS)["se"][:1], ordered.draws(ROWS, 3000, type=1).sum().std(), 0.1
    )


def test_an_id_links_no_terms_across_predictors_whose_units_differ():
    linked = gam(["normal ~ s(x, id=1)", "~ s(z, id=1)"], DATA, GaussianLS())
    assert linked.edf.equals(gam(["normal ~ s(x)", "~ s(z)"], DATA, GaussianLS()).edf)


def test_weights_that_mean_different_things_are_not_compared_in_silence():
    formulas = ["normal ~ x", "~ 1"]
    with pytest.warns(GeogamWarning, match="cannot be compared"):
        compare(gam(formulas[0], DATA, weights="w"), gam(formulas, DATA, "gaulss", weights="w"))
    once, tenfold = (
        cross_validate(formulas, DATA, 2, family="gaulss", weights=np.full(len(DATA), w)).log_score
        for w in (1, 10)
    )
    assert tenfold == pytest.approx(once)


def test_a_regressor_takes_a_list_of_terms():
    model = GAMRegressor(["s(x)", "s(z)"], GaussianLS()).fit(DATA[["x", "z"]], DATA.normal)
    expected = gam(["normal ~ s(x)", "~ s(z)"], DATA, GaussianLS()).fitted
    assert_allclose(model.predict(DATA[["x", "z"]]), expected)


def test_missing_values_in_any_formula_drop_the_row():
    data = DATA.assign(z=DATA.z.mask(DATA.index % 10 == 0))
    fit = gam(["normal ~ s(x)", "~ s(z)"], data, GaussianLS())
    assert_allclose(fit.fitted, gam(fit.formula, data.dropna(), GaussianLS()).fitted)
    assert pd.isna(fit.predict(data[:2], "parameters")["sd"]).tolist() == [True, False]


@pytest.mark.parametrize("options", [{"method": "GCV"}, {"correlation": AR1()}, {"scale": 2}])
def test_options_that_need_one_predictor_are_refused(options):
    with pytest.raises(GeogamError, match="GCV|correlat|scale"):
        gam(["normal ~ s(x)", "~ 1"], DATA, GaussianLS(), **options)
