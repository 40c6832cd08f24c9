"""Families with a formula for each parameter, against mgcv and pscl (fixtures/distributions.R),
SciPy's densities, and numerical derivatives.
"""

import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

from geogam import (
    GEV,
    Gamma,
    GammaLS,
    GaussianLS,
    GeogamError,
    GeogamWarning,
    Hurdle,
    Multinomial,
    NegBin,
    Poisson,
    ZeroInflated,
    gam,
)
from tests.shared_data import FIXTURES
from tests.test_jets import assert_each_is_the_slope_of_the_last

R = json.loads((FIXTURES / "distributions.json").read_text())
DATA = pd.read_csv(FIXTURES / "distributions_data.csv")
ROWS = DATA[::20]


def assert_within_spread(found, expected, share):
    for own, theirs in zip(np.array(found).T, np.array(expected).T, strict=True):
        assert_allclose(own, theirs, atol=share * np.std(theirs) + 1e-5, rtol=0)


@pytest.mark.parametrize("case", R["mgcv"], ids=lambda c: f"{c['family']} {c['formulas']}")
def test_fits_are_mgcvs(case):
    name = case["family"]
    fit = gam(case["formulas"], DATA, name)
    link, expected = fit.predict(ROWS, "link", se=True), np.array(case["response"])
    if name == "gaulss":
        expected[:, 1] = 1 / expected[:, 1]
    elif name in ("gammals", "gevlss"):
        expected[:, 1] = np.exp(expected[:, 1])
    assert fit.converged
    assert_within_spread(fit.predict(ROWS, "parameters"), expected, 1e-3)
    assert_allclose(link["se"], case["se"], rtol=0.01)
    assert_allclose(fit.edf, case["edf"], atol=0.05)
    assert_allclose(fit.summary(scb=False).smooths["p_value"], case["p_value"], atol=0.01)
    if not name.startswith("multinom"):  # where mgcv's likelihood is out by a constant
        assert_allclose(-fit.deviance / 2, case["log_likelihood"], atol=0.01)
        assert_allclose(fit.score, case["score"], atol=0.01)


@pytest.mark.filterwarnings("ignore:The fit did not converge")
@pytest.mark.parametrize(
    ("formulas", "family", "message"),
    [
        (["I(normal / 50) ~ x", "~ 1"], "gaulss", "sd is held up by its floor of 0.01"),
        (["I(skewed^0.05) ~ x", "~ 1"], GammaLS(), "scale is held up by its floor"),
        (["exp(extreme) ~ 1", "~ 1", "~ 1"], GEV(), "shape has reached its limit"),
    ],
)
def test_a_parameter_at_its_limit_is_warned_of(formulas, family, message):
    with pytest.warns(GeogamWarning, match=message):
        gam(formulas, DATA, family)


def test_a_mixture_is_not_drawn_to_where_its_hessian_is_singular():
    random = np.random.default_rng(11)
    data = pd.DataFrame(random.random((300, 2)), columns=["x", "z"])
    mu, zero = np.exp(np.sin(4 * data.x)), data.z / 4
    data["y"] = random.negative_binomial(2, 2 / (2 + mu)) * (random.random(300) > zero)
    fit = gam(["y ~ s(x) + s(z)", "~ s(x) + s(z)"], data, ZeroInflated(NegBin()))
    assert fit.converged and "working models" in fit.notes[0] and fit.edf.between(0.9, 5).all()
    table = fit.predict(se=True)
    assert (mu * (1 - zero)).between(table.lower, table.upper).mean() > 0.85


def test_noise_far_smaller_than_the_signal():
    data = DATA.assign(y=1e6 * DATA.x + DATA.v)
    fit, plain = gam(["y ~ x", "~ 1"], data, GaussianLS()), gam("y ~ x", data)
    assert_allclose(fit.coef[:2], plain.coef, atol=1e-5)
    assert_allclose(fit.predict(ROWS, "parameters")["sd"], plain.scale**0.5, 1e-4)


@pytest.mark.parametrize("kind", [Hurdle, ZeroInflated])
def test_counts_with_no_overdispersion_give_the_poisson_fit(kind):
    random, formulas = np.random.default_rng(1), ["y ~ s(x)", "~ 1"]
    data = DATA.assign(y=random.binomial(40, np.exp(1 + DATA.x) / 40) * (DATA.u < 0.7))
    with pytest.warns(GeogamWarning, match="no overdispersion"):
        fit = gam(formulas, data, kind(NegBin()))
    limit = gam(formulas, data, kind(Poisson()))
    assert fit.converged and fit.deviance == pytest.approx(limit.deviance, abs=0.02)
    assert_allclose(fit.predict(ROWS, se=True), limit.predict(ROWS, se=True), rtol=0.01)
    assert fit.predict(ROWS, "quantile", q=0.9).equals(limit.predict(ROWS, "quantile", q=0.9))


@pytest.mark.filterwarnings("ignore:θ and mu run to zero")
@pytest.mark.parametrize("seed", [0, 5])
def test_a_hurdle_with_a_very_long_tail_still_has_a_mean_and_quantiles(seed):
    random = np.random.default_rng(seed)
    x = random.random(300)
    data = {"x": x, "y": random.negative_binomial(0.05, 0.05 / (0.05 + np.exp(2 + x)))}
    fit = gam(["y ~ s(x)", "~ 1"], data, Hurdle(NegBin()))
    total = fit.total().iloc[0]
    assert total["lower"] < data["y"].sum() < total["upper"] < 4 * total["lower"]
    assert np.isfinite(fit.predict({"x": [0.5]}, "quantile", q=0.95, se=True)).all(axis=None)


@pytest.mark.parametrize("case", R["pscl"], ids=lambda c: f"{c['fitter']} {c['dist']}")
def test_parametric_fits_are_pscls(case):
    family = (Hurdle if case["fitter"] == "hurdle" else ZeroInflated)(case["dist"])
    fit = gam(["count ~ x + f + offset(log(exposure))", "~ z + v"], DATA, family, weights="w")
    assert_allclose(fit.coef[:7], case["coef"], atol=1e-5)
    assert_allclose(fit.summary().parametric["se"][:7], case["se"], rtol=1e-3)
    assert_allclose(fit.aic, case["aic"], atol=1e-3)
    assert_allclose(fit.predict(ROWS), case["mean"], rtol=1e-5)
    eta = fit.predict(ROWS, "link").to_numpy().T
    assert_allclose(np.exp(-fit.family.loss_at(np.zeros(len(ROWS)), eta)), case["zero"], rtol=1e-5)
    if case["theta"]:
        assert_allclose(fit.predict(ROWS, "parameters")["theta"], case["theta"], rtol=1e-5)


def test_a_hurdles_parts_are_mgcvs_separate_fits():
    found = gam(["catch ~ s(x) + v", "~ s(z)"], DATA, Hurdle(Gamma())).predict(ROWS, "parameters")
    assert_within_spread(found[list(R["parts"])], pd.DataFrame(R["parts"]), 0.01)


def _hurdle(law):
    return lambda y, mu, p, *spread: np.where(y > 0, np.log(p) + law(y, mu, *spread), np.log1p(-p))


def _inflated(law):
    return lambda y, mu, p, *spread: np.log(p * (y == 0) + (1 - p) * np.exp(law(y, mu, *spread)))


def _truncated(law):
    return lambda y, *given: law(y, *given) - np.log(-np.expm1(law(0, *given)))


def _gamma(y, mean, scale):
    return stats.gamma.logpdf(y, 1 / scale, scale=mean * scale)


def _negbin(y, mean, theta=2.0):
    return stats.nbinom.logpmf(y, theta, theta / (theta + mean))


FAMILIES = [
    (GaussianLS(0.1), stats.norm.logpdf),
    (GammaLS(), _gamma),
    (GEV(), lambda y, at, scale, shape: stats.genextreme.logpdf(y, -shape, at, scale)),
    (Hurdle(Gamma()), _hurdle(_gamma)),
    (
        Hurdle("lognormal"),
        _hurdle(lambda y, mean, sd: stats.lognorm.logpdf(y, sd, scale=mean / np.exp(sd**2 / 2))),
    ),
    (Hurdle(Poisson()), _hurdle(_truncated(stats.poisson.logpmf))),
    (Hurdle(NegBin()), _hurdle(_truncated(_negbin))),
    (Hurdle(NegBin(2)), _hurdle(_truncated(_negbin))),
    (ZeroInflated(Poisson()), _inflated(stats.poisson.logpmf)),
    (ZeroInflated(NegBin()), _inflated(_negbin)),
    (Multinomial().for_classes("abcd", 3), lambda y, *p: np.log(np.choose(y.astype(int), p))),
]
EACH_FAMILY = pytest.mark.parametrize(
    ("family", "density"), FAMILIES, ids=[repr(f) for f, _ in FAMILIES]
)


@EACH_FAMILY
def test_the_density_is_scipys_and_its_derivatives_are_right(family, density):
    random = np.random.default_rng(1)
    eta = random.uniform(-1, 1, (family.predictors, 200))
    y = family.law_at(eta, 1, 1).quantile(random.uniform(0.02, 0.98, 200))
    assert_allclose(-family.loss_at(y, eta), density(y, *family.parameters_at(eta).values()))
    assert_each_is_the_slope_of_the_last(
        lambda at: family.derivatives(y, at, 0, 1, 2, 3), eta, rtol=1e-4
    )


@EACH_FAMILY
def test_moments_quantiles_and_draws_belong_to_that_density(family, density):
    count = 20_000
    eta = np.array([0.7, -0.4, -0.6])[: family.predictors, None].repeat(count, axis=1)
    shares = (np.arange(count) + 0.5) / count
    law = family.law_at(eta, 1, 1)
    y = law.quantile(shares)
    below, above = law.cdf(y)
    assert ((below < shares + 1e-9) & (shares < above + 1e-9)).all()
    assert_allclose(
        [y.mean(), y.var()], [family.mean_at(eta)[0], family.variance_at(eta)[0]], rtol=0.02
    )
    assert_allclose(family.derivatives(y, eta, 1)[0].mean(axis=1), 0, atol=0.01)
    draws = law.sample(np.random.default_rng(0))
    assert stats.ks_2samp(draws, y).pvalue > 0.01


def test_a_multinomial_takes_labels_and_its_likelihood_is_the_sum_of_log_probabilities():
    formulas = ["kind ~ x", "~ z", "~ s(u)"]
    data = DATA.assign(kind=np.array(["ash", "elm", "fir", "oak"])[DATA["class"]])
    fit = gam(formulas, data, Multinomial())
    shares = fit.predict(data)
    assert list(shares) == ["ash", "elm", "fir", "oak"]
    assert_allclose(shares, special.softmax(np.c_[0 * data.x, fit.predict(type="link")], axis=1))
    assert_allclose(fit.deviance, -2 * np.log(shares.to_numpy()[data.index, data["class"]]).sum())
    assert_allclose(shares.mean(), data.kind.value_counts(normalize=True).sort_index(), atol=1e-6)


@pytest.mark.parametrize(
    ("formulas", "family"),
    [
        (["normal ~ s(x)", "~ s(z)"], GaussianLS()),
        (["skewed ~ s(x)", "~ s(u)"], GammaLS()),
        (["extreme ~ s(x)", "~ s(z)", "~ 1"], GEV()),
        (["catch ~ s(x)", "~ s(z)"], Hurdle("lognormal")),
    ],
)
@pytest.mark.parametrize("unit", [1e-6, 1e7])
def test_fits_depend_on_neither_units_nor_the_order_of_rows(formulas, family, unit):
    name = formulas[0].split()[0]
    changed = DATA.assign(**{name: DATA[name] * unit}).sample(frac=1, random_state=0)
    one, other = (gam(formulas, data, family) for data in (DATA, changed))
    assert_allclose(other.predict(ROWS) / unit, one.predict(ROWS), atol=2e-3)
    assert_allclose(other.edf, one.edf, atol=0.01)


@pytest.mark.parametrize(
    ("formulas", "family", "message"),
    [
        ("normal ~ s(x)", GaussianLS(), "needs 2 formulas, for 'mean', 'sd'.*given 1"),
        (["extreme ~ x", "~ 1"], GEV(), "needs 3 formulas.*given 2"),
        (["count ~ x", "~ 1", "~ 1"], Hurdle(Poisson()), "needs 2 formulas.*given 3"),
        (["count ~ x", "~ 1"], Poisson(), "takes one formula, but was given 2"),
        (["class ~ x", "~ 1"], Multinomial(), "4 classes.*given 2"),
        (["normal ~ x", "skewed ~ z"], GaussianLS(), "skewed"),
        (["~ x", "~ z"], GaussianLS(), "response"),
        (["catch ~ x", "~ 1"], GammaLS(), "above zero, but catch has"),
        (["normal ~ x", "~ 1"], Hurdle(Gamma()), "zero or more, but normal has"),
        (["catch ~ x", "~ 1"], ZeroInflated(), "whole numbers, but catch has"),
        (["skewed ~ x", "~ 1"], Hurdle(Gamma()), "'presence' cannot be identified.*no zeros"),
        (["I(1 * (count > 0)) ~ x", "~ 1"], Hurdle(Poisson()), "'mu' cannot be identified"),
        (["catch ~ I(catch > 0)", "~ 1"], Hurdle(Gamma()), "'mu' cannot be identified"),
        (["normal ~ x", "~ 0"], GaussianLS(), "sd"),
        (["normal ~ x", "~ s(absent)"], GaussianLS(), "absent"),
    ],
)
def test_mistakes_are_named(formulas, family, message):
    with pytest.raises(GeogamError, match=message):
        gam(formulas, DATA, family)


def test_a_predictor_that_runs_to_infinity_is_named():
    data = DATA.assign(catch=np.where(DATA.f == "a", DATA.skewed, DATA.catch))
    with pytest.warns(GeogamWarning, match="predictor for 'presence' runs to infinity"):
        assert not gam(["catch ~ x", "~ f"], data, Hurdle(Gamma())).converged
    with pytest.raises(GeogamError, match="takes one of"):
        ZeroInflated(Gamma())


@pytest.mark.parametrize(
    "family",
    [
        GaussianLS().adapted(np.arange(3.0)),
        GammaLS(),
        *(
            Hurdle(amounts, link)
            for amounts in ("gamma", "lognormal")
            for link in ("logit", "loglog", "poisson")
        ),
    ],
    ids=repr,
)
def test_a_variance_in_closed_form_is_that_of_the_law(family):
    eta = np.random.default_rng(0).normal(-0.5, 0.7, (family.predictors, 50))
    assert_allclose(family.variance_at(eta), family._frozen(eta).var(), rtol=1e-9)
