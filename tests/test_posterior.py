"""The posterior mean and the integrated covariance, against MCMC, closed forms and quadrature."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

from geogam import Gamma, GeogamError, GeogamWarning, Hurdle, NegBin, bam, datasets, gam, load
from geogam.fitting import streaming
from geogam.prediction import totals
from tests.mcmc import against_mcmc
from tests.studies import calibration
from tests.studies.posterior import DESIGNS

pytestmark = pytest.mark.filterwarnings("ignore:The fit did not converge")


@pytest.fixture(scope="module")
def patchy():
    survey, cells = DESIGNS["patchy"].draw(0)
    return DESIGNS["patchy"].fit(survey), cells[::5]


@pytest.mark.parametrize("family", ["poisson", "binomial"])
def test_a_field_is_near_its_exact_posterior(family):
    found = against_mcmc(family, 100, 100)
    assert found["mean"] < min(0.1, found["mode"] / 4)
    assert 0.93 < found["sd"] < 1.03 and abs(found["total"] - 1) < 0.015
    assert found["limits"] < 0.4 and found["exceedance"] < 0.04


def test_a_poisson_rate_has_its_gamma_posteriors_mean():
    """Under a flat prior on its log, the rate of a level with s events in n rows is Gamma(s, n)."""
    data = pd.DataFrame({"g": list("aaaabbbb"), "y": [0, 1, 2, 1, 9, 12, 8, 11]})
    fit, new, events = gam("y ~ g", data, "poisson"), {"g": ["a", "b"]}, np.array([4, 40])
    assert_allclose(fit.predict(new, estimate="mean"), events / 4, rtol=1e-6)
    assert_allclose(
        fit.predict(new, "link", estimate="mean"), special.digamma(events) - np.log(4), atol=0.006
    )
    chances = fit.predict(new, "exceedance", above=[1.2, 11])
    assert_allclose(chances, stats.gamma.sf([1.2, 11], events, scale=1 / 4), atol=0.04)


def test_a_linear_model_has_one_estimate(data):
    fit = gam("normal ~ s(x) + s(z)", data)
    assert fit.predict(se=True, estimate="mean").pipe(np.allclose, fit.predict(se=True))
    assert_allclose(fit.total(data, by="f"), fit.total(data, by="f", estimate="mode"))
    assert_allclose(fit.draws(n=5), fit.draws(n=5, estimate="mode"))


@pytest.mark.parametrize("family", ["poisson", "binomial", "gamma"])
def test_a_nearly_linear_total_has_the_limits_that_draws_would_give(family, monkeypatch):
    random = np.random.default_rng(0)
    x = random.random(900)
    y = {
        "poisson": random.poisson(np.exp(x)),
        "binomial": random.random(900) < x / 2,
        "gamma": random.gamma(3, 1 + x),
    }
    fit = gam("y ~ x", {"x": x, "y": y[family]}, family)
    plain = fit.total()
    monkeypatch.setattr(totals, "_NEARLY_LINEAR", 0)
    assert 0 < np.abs(fit.total() - plain).to_numpy().max() < 0.1 * plain["se"].item()


def test_a_frequentist_total_is_at_the_mode(patchy):
    fit, cells = patchy
    assert fit.total(cells, covariance="frequentist")["fit"].item() == pytest.approx(
        fit.predict(cells).sum()
    )


def test_totals_draws_and_predictions_agree(patchy):
    fit, cells = patchy
    total, drawn = fit.total(cells, 0.5).iloc[0], 0.5 * fit.draws(cells, 6000, seed=3)
    assert total["fit"] == pytest.approx(0.5 * fit.predict(cells, estimate="mean").sum())
    assert total["fit"] == pytest.approx(drawn.sum().mean(), rel=0.01)
    assert_allclose(total[["lower", "upper"]], drawn.sum().quantile([0.025, 0.975]), rtol=0.05)
    assert total["fit"] > 1.2 * fit.total(cells, 0.5, estimate="mode")["fit"].item()
    centres = pd.DataFrame({name: cells[name] @ drawn / drawn.sum() for name in "xy"})
    found = fit.average(cells, ["x", "y"], 0.5).droplevel(1)
    assert_allclose(found[["lower", "upper"]].T, centres.quantile([0.025, 0.975]), atol=0.01)
    assert_allclose(found["fit"], centres.mean(), atol=0.01)


@pytest.mark.parametrize("estimate", ["mean", "mode"])
@pytest.mark.parametrize("area", [-1.0, np.nan, 1e200])
def test_groups_of_a_total_do_not_affect_each_other(patchy, estimate, area, recwarn):
    fit, cells = patchy
    cells = cells.assign(side=cells.x > 0.5, area=np.where(cells.x > 0.5, 1, area))
    both = fit.total(cells, "area", "side", estimate=estimate)
    assert_allclose(both[1:], fit.total(cells[cells.side], estimate=estimate), rtol=1e-9)


def test_a_stretch_of_zeros_adds_next_to_nothing():
    random = np.random.default_rng(0)
    x = random.random(300)
    y = random.poisson(np.exp(3 - 120 * np.maximum(x - 0.3, 0) ** 2))
    fit = gam("y ~ s(x)", {"x": x, "y": y}, "poisson")
    assert fit.predict(type="link", se=True)["se"].max() > 8
    assert fit.total()["fit"].item() == pytest.approx(y.sum(), rel=0.01)
    assert fit.draws().sum().mean() == pytest.approx(y.sum(), rel=0.01)


def test_a_total_that_rests_on_undetermined_rows_says_so():
    fit = gam("y ~ x", {"x": [0, 0, 1, 1], "y": [3, 4, 3, 4]}, "poisson")
    for call in (fit.total, fit.draws):
        with pytest.warns(
            GeogamWarning, match="On 1 rows the log of the mean has a standard error"
        ):
            call({"x": [0, 30]})


@pytest.mark.parametrize("sd", [0, 0.3, 1])
def test_the_integrated_covariance_is_near_the_average_over_a_prior_flat_in_the_sd(sd):
    random, group = np.random.default_rng(1), np.arange(60) % 12
    data = pd.DataFrame(
        {"g": group.astype(str), "y": random.normal(random.normal(0, sd, 12)[group])}
    )
    formula, sds = "y ~ s(g, bs='re')", np.linspace(0.02, 3, 60)
    fit, given = gam(formula, data, scale=1), [gam(formula, data, scale=1, sp=[s**-2]) for s in sds]
    tables = [own.effect("s(g)") for own in given]
    squares = [own["se"] ** 2 + (own["fit"] - fit.effect("s(g)")["fit"]) ** 2 for own in tables]
    expected = np.sqrt(special.softmax([-own.score for own in given]) @ squares)
    found = fit.effect("s(g)", covariance="integrated")["se"]
    assert (found / expected).between(0.95, 1.25).all()  # one normal law errs on the wide side


def test_a_curve_that_rests_on_few_groups_gets_the_integrated_band():
    data = calibration.draw(0, "grouped", "gaussian", True)
    fit = gam("y ~ s(x) + s(z) + s(g, bs='re')", data)
    band = fit.scb("s(x)")
    assert band.equals(fit.scb("s(x)", method="simulation", covariance="integrated"))
    assert band["se"].mean() > fit.scb("s(x)", covariance="bayesian")["se"].mean()
    smooths = fit.summary().smooths
    assert smooths.scb_p_value["s(x)"] == band.attrs["p_value"]
    assert smooths.scb_method.tolist() == ["simulation", "sbl", "simulation"]


def test_the_shares_of_ordered_classes_have_multinomial_errors():
    counts = np.array([60, 150, 120, 70])
    fit, row = gam("y ~ 1", {"y": np.repeat([1, 2, 3, 4], counts)}, "ocat"), {"x": [0]}
    expected = np.sqrt(counts * (400 - counts) / 400**3)
    for estimate in ("mode", "mean"):
        assert_allclose(fit.predict(row, se=True, estimate=estimate)["se"].iloc[0], expected, 0.02)
        assert_allclose(fit.total(row, estimate=estimate)["se"], expected, 0.08)
        assert fit.draws(row, type=2, estimate=estimate).std(axis=1)[0] == pytest.approx(
            expected[1], 0.08
        )


def test_a_quantile_can_allow_for_the_scale_and_the_shape():
    random, row = np.random.default_rng(0), {"x": [0]}
    fit = gam("y ~ 1", {"y": random.normal(size=400)})
    found = fit.predict(row, "quantile", q=0.99, se=True, covariance="integrated")["se"]
    expected = np.sqrt(fit.scale / 400 * (1 + stats.norm.ppf(0.99) ** 2 / 2))
    assert found.to_numpy().item() == pytest.approx(expected, rel=0.01)
    fit = gam("y ~ 1", {"y": random.negative_binomial(20, 0.02, 200)}, NegBin())
    known, unknown = (
        fit.predict(row, "quantile", q=0.99, se=True, covariance=kind)["se"]
        for kind in ("bayesian", "integrated")
    )
    assert 1.3 < (unknown / known).to_numpy().item() < 2


@pytest.mark.parametrize("estimate", ["mode", "mean"])
@pytest.mark.parametrize("family", ["poisson", "binomial", "binomial(probit)", "nb", "tweedie"])
def test_a_level_with_no_events_has_finite_limits(family, estimate):
    """With no event in 50 rows, the exact upper limit of the rate is about 3/50."""
    random, g = np.random.default_rng(0), np.arange(150) % 3
    y = (
        random.random(150) < 0.5
        if "binomial" in family
        else random.poisson(random.gamma(2, 1, 150))
    )
    y = y * random.gamma(5, 0.2, 150) if family == "tweedie" else y
    data = pd.DataFrame({"g": g, "x": random.random(150), "y": y * (g > 0)})
    fit = gam("y ~ factor(g) + s(x)", data, family)
    new = pd.DataFrame({"g": [0, 1], "x": 0.5})
    found = fit.predict(new, se=True, estimate=estimate)
    assert not fit.converged and found["lower"][0] <= found["fit"][0] < 0.03
    assert (
        0.01 < found["upper"][0] < 0.25
        and fit.draws(new, estimate=estimate).loc[0].quantile(0.9) < 0.1
    )
    alone = gam(fit.formula, data[g > 0], family).predict(new[1:], se=True, estimate=estimate)
    assert_allclose(found.loc[1], alone.loc[1], rtol=0.15)


@pytest.mark.parametrize("link", ["logit", "cloglog", "poisson"])
def test_a_hurdles_level_with_no_zeros_has_the_error_of_its_amounts(link):
    random, year = np.random.default_rng(0), np.arange(400) % 2
    catch = random.gamma(2, 1.5, 400) * ((random.random(400) < 0.6) | (year == 1))
    fit = gam(
        ["catch ~ factor(year)", "~ factor(year)"],
        {"year": year, "catch": catch},
        Hurdle(Gamma(), link),
    )
    expected, row = [catch[year == 1].mean(), stats.sem(catch[year == 1])], {"year": [1]}
    drawn = fit.draws(row).iloc[0]
    for found in (fit.predict(row, se=True), fit.total(row)):
        assert_allclose(found[["fit", "se"]].iloc[0], expected, rtol=0.1)
    assert_allclose([drawn.mean(), drawn.std()], expected, rtol=0.1)


@pytest.mark.parametrize("over", ["ar1", "rw", "iid"])
def test_a_forecasts_draws_do_not_depend_on_the_other_rows(over):
    data = datasets.space_time(sites=40, periods=6).query("year not in (3, 4)")
    fit = gam(f"y ~ st(bps(east, north, n_triangles=20), year, over='{over}')", data)
    new = pd.DataFrame({"east": 0.5, "north": 0.5, "year": [-2, 2, 3, 4, 4.3, 7, 8, 8.5, 13]})
    together = fit.draws(new, 2000)
    apart = pd.concat([fit.draws(new[j : j + 1], 2000) for j in range(len(new))])
    assert_allclose(together, apart, atol=1e-7)
    signs = np.array([0, 0, 1, -1, 0, 1, -1, 1, -1])
    assert (signs @ together).std() == pytest.approx(fit.total(new, signs)["se"].item(), rel=0.05)


def test_a_sampled_bam_keeps_its_posterior_mean(monkeypatch, tmp_path):
    data, formula = (
        datasets.geoadditive(600),
        "y ~ s(x1, bs='ps') + s(factor(round(20 * x2)), bs='re')",
    )
    monkeypatch.setattr(streaming, "SAMPLE_ROWS", 200)
    bam(formula, data, "poisson").save(tmp_path / "fit")
    large, whole = load(tmp_path / "fit"), gam(formula, data, "poisson")
    options = {"estimate": "mean", "covariance": "bayesian"}
    assert large._model.sampled
    assert_allclose(
        large.predict(data, "link", **options), whole.predict(data, "link", **options), atol=1e-4
    )


def test_exceedance_follows_the_link_and_the_means_range(data):
    fit = gam("skewed ~ x", data, Gamma())
    limits = fit.predict(data[:3], se=True, estimate="mean")
    assert_allclose(fit.predict(data[:3], "exceedance", above=limits["upper"]), 0.025)
    found = fit.predict(data[:3].assign(c=[-1, 0, np.nan]), "exceedance", above="c")
    assert_allclose(found, [1, 1, np.nan])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda fit: fit.predict(type="exceedance"), "above= go together"),
        (lambda fit: fit.predict(above=1), "above= go together"),
        (lambda fit: fit.predict(type="exceedance", above=1, se=True), "already a probability"),
        (lambda fit: fit.total(estimate="median"), "estimate.*'mode', 'mean'"),
        (lambda fit: fit.predict(estimate="mean", covariance="frequentist"), "no posterior mean"),
        (lambda fit: fit.average(), "needs the column"),
        (lambda fit: fit.average(of="x1", area=-1), "800 of those are below zero"),
        (lambda fit: fit.average(of="depth"), "depth"),
    ],
)
def test_bad_requests_are_refused(counts, call, message):
    with pytest.raises(GeogamError, match=message):
        call(counts[1])
