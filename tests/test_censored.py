"""Censored responses (fixtures/survival.R)."""

import json

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import optimize, stats

from geogam import Censored, GeogamError, GeogamWarning, NegBin, bam, compare, datasets, gam, load
from geogam.families.records import records
from geogam.fitting import streaming
from geogam.inference.uncertainty.covariance_choices import covariance_of
from geogam.inference.uncertainty.smoothing_uncertainty import correction_root
from tests import shared_data
from tests.contract.models import Model

FROM_R = json.loads((shared_data.FIXTURES / "survival.json").read_text())
AMOUNTS, COUNTS = "cbind(lower, upper)", "cbind(fewest, most)"
LAWS = {
    "gaussian": lambda eta, s: stats.norm(eta, s),
    "gaussian(log)": lambda eta, s: stats.norm(np.exp(eta), s),
    "lognormal": lambda eta, s: stats.lognorm(s, scale=np.exp(eta)),
    "weibull": lambda eta, s: stats.weibull_min(1 / s, scale=np.exp(eta)),
    "gamma(log)": lambda eta, s: stats.gamma(s**-2, scale=np.exp(eta) * s**2),
    "gamma": lambda eta, s: stats.gamma(s**-2, scale=s**2 / eta),
    "poisson": lambda eta, s: stats.poisson(np.exp(eta)),
    "poisson(sqrt)": lambda eta, s: stats.poisson(eta**2),
    "negbin": lambda eta, s: stats.nbinom(s, s / (s + np.exp(eta))),
}


@pytest.fixture(scope="module")
def rows():
    return pd.read_csv(shared_data.FIXTURES / "survival_data.csv")


@pytest.mark.parametrize(
    "wanted", [*FROM_R["survreg"], FROM_R["right"]], ids=lambda own: own["dist"]
)
def test_parametric_fits_are_survregs(rows, wanted):
    response = "Surv(time, event)" if wanted is FROM_R["right"] else AMOUNTS
    fit = gam(f"{response} ~ x + z + f", rows, Censored(wanted["dist"]), weights="w")
    assert_allclose(fit.coef, wanted["coef"], 1e-4)
    assert_allclose(
        [fit.summary().parametric.se, np.sqrt(np.diag(fit.vcov()))], [wanted["se"]] * 2, 1e-4
    )
    assert fit.family.sigma == pytest.approx(wanted["sigma"], 1e-5)
    assert fit.aic == pytest.approx(12 - 2 * wanted["loglik"])
    found = fit.predict(rows[:4], "quantile", q=0.25, se=True)
    assert_allclose(found[["fit", "se"]].T, [wanted["quartile"], wanted["quartile_se"]], 1e-4)
    chances = fit.predict(rows[:4].assign(t=found["fit"][0.25]), "survival", times="t")
    assert_allclose(chances, 0.75)


def test_smooths_are_mgcvs(rows):
    is_left, wanted = np.isinf(rows.lower), FROM_R["cnorm"]
    data = rows.assign(
        value=rows.lower.mask(is_left, rows.upper), other=rows.upper.mask(is_left, -np.inf)
    )
    fit = gam("cbind(value, other) ~ f + s(x) + s(z)", data, "cnorm()")
    assert_allclose(fit.fitted, wanted["link"], atol=1e-3)
    assert fit.family.sigma == pytest.approx(wanted["sigma"], 1e-4)
    assert fit.edf_total == pytest.approx(wanted["edf"], abs=0.01)


def log_chances(law, lower, upper):
    is_count = hasattr(law.dist, "pmf")
    before = lower - is_count
    between = np.where(
        lower > law.median(), law.sf(before) - law.sf(upper), law.cdf(upper) - law.cdf(before)
    )
    return np.log(
        np.where(lower == upper, (law.pmf if is_count else law.pdf)(upper.clip(max=99)), between)
    )


@pytest.mark.parametrize("name", LAWS)
def test_each_fit_is_the_likeliest_and_its_mean_is_the_laws(rows, name):
    response = COUNTS if Censored(name).discrete else AMOUNTS
    lower, upper = rows[response[6:-1].split(", ")].to_numpy().T
    fit = gam(f"{response} ~ x", rows, Censored(name))
    ours = np.r_[fit.coef, np.log(fit.family.law.spread)]

    def law(values, x):
        return LAWS[name](values[0] + values[1] * x, np.exp(values[2]))

    def loss(values):
        return -log_chances(law(values, rows.x), lower, upper).sum()

    assert fit.aic == pytest.approx(2 * loss(ours) + 4 + 2 * fit.family.estimated)
    steps, free = 1e-4 * np.eye(3), 2 + fit.family.estimated
    assert np.abs([loss(ours + own) - loss(ours - own) for own in steps]).max() < 1e-6
    hessian = [
        [
            loss(ours + a + b) - loss(ours + a - b) - loss(ours - a + b) + loss(ours - a - b)
            for a in steps
        ]
        for b in steps
    ]
    covariance = np.linalg.inv(np.array(hessian)[:free, :free] / 4e-8)
    new = {"x": [0.3]}
    for kind, options, function in [
        ("response", {}, lambda values: law(values, 0.3).mean()),
        ("survival", {"times": 2}, lambda values: law(values, 0.3).sf(2)),
    ]:
        found, slopes = (
            fit.predict(new, kind, se=True, **options),
            optimize.approx_fprime(ours, function, 1e-7)[:free],
        )
        assert_allclose(
            found[["fit", "se"]].T,
            [[function(ours)], [np.sqrt(slopes @ covariance @ slopes)]],
            1e-3,
        )
        if kind == "response":
            assert_allclose(
                fit.total(new, estimate="mode")[["fit", "se"]], found[["fit", "se"]], 0.01
            )
    assert fit.predict(new, "quantile", q=0.7).iloc[0, 0] == pytest.approx(law(ours, 0.3).ppf(0.7))
    for row in np.flatnonzero(lower < upper)[:6]:
        own = law(ours, rows.x[row])
        low, high = np.clip([lower[row], upper[row]], *own.ppf([1e-12, 1 - 1e-12]))
        inside = own.expect(
            lb=max(low, 0) if fit.family.discrete else low, ub=high, conditional=True
        )
        assert fit.residuals("response")[row] == pytest.approx(inside - own.mean(), abs=1e-5)


@settings(max_examples=40)
@given(st.sampled_from(list(LAWS)), st.integers(0, 10**6))
def test_derivatives_even_far_in_the_tails(name, seed):
    random, family = np.random.default_rng(seed), Censored(name)
    family = family.with_shape(random.uniform(-1, 0.5)) if family.estimated else family
    ends = np.sort(random.integers(1, 40, (2, 20)), axis=0) * 1.0
    y = records(
        lower=np.where(random.random(20) < 0.3, family.mean_range[0], ends[0]), upper=ends[1]
    )
    y["upper"][(random.random(20) < 0.3) & (y["lower"] > 0)] = np.inf
    eta = random.uniform(0.2, 4, (1, 20))
    with np.errstate(all="ignore"):
        here, below, above = (
            family.derivatives(y, eta + step, 0, 1, 2, 3) for step in (0, -1e-5, 1e-5)
        )
    assert np.isfinite(here[0]).all()
    usual = here[0] < 300
    for order in range(3):
        slopes = np.ravel(above[order] - below[order]) / 2e-5
        assert_allclose(here[order + 1].ravel()[usual], slopes[usual], 2e-3, 1e-3)


@pytest.mark.parametrize("name", ["gaussian", "gamma(log)", "poisson"])
def test_with_nothing_censored_it_is_the_plain_family(data, name):
    formula = {"gaussian": "normal", "gamma(log)": "skewed", "poisson": "count"}[
        name
    ] + " ~ s(x) + z"
    ours, plain = gam(formula, data, Censored(name)), gam(formula, data, name)
    assert_allclose(ours.fitted, plain.fitted, atol=1e-3)
    assert_allclose(
        ours.residuals() / (ours.family.sigma or 1),
        plain.residuals() / (ours.family.sigma or 1) ** 2,
        atol=5e-3,
    )
    assert compare(ours, plain).log_evidence.diff().abs().max() < 1e-3


@pytest.fixture(scope="module")
def limited():
    random = np.random.default_rng(0)
    data = pd.DataFrame({"x": random.random(800), "limit": random.choice([0.7, 1.5], 800)})
    data["truth"] = np.sin(6 * data.x)
    data["value"] = np.exp(data.truth + random.normal(0, 0.7, 800))
    data["below"] = data.value < data.limit
    return data.assign(value=data.value.mask(data.below, data.limit))


HIDDEN = "cbind(ifelse(below, -Inf, value), value) ~ s(x)"


def test_residuals_and_leaving_out_allow_for_the_censoring(limited):
    fit = gam(HIDDEN, limited, Censored("lognormal"))
    left_out = fit.loo()
    assert stats.kstest(fit.residuals("quantile"), "norm").pvalue > 0.05
    assert stats.kstest(left_out.pit, "uniform").pvalue > 0.05
    assert f"Censored rows: {limited.below.sum()} left" in repr(fit.summary())
    for row in (limited.below.idxmax(), limited.below.idxmin()):
        family = Censored("lognormal", fit.family.sigma)
        eta = (
            gam(HIDDEN, limited.drop(row), family, sp=fit.sp)
            .predict(limited.loc[[row]], "link", se=True)
            .iloc[0]
        )
        law = stats.lognorm(np.hypot(family.sigma, eta.se), scale=np.exp(eta["fit"]))
        wanted = (law.logcdf if limited.below[row] else law.logpdf)(limited.value[row])
        assert left_out.log_score[row] == pytest.approx(-wanted, abs=5e-3)
    total = fit.total().iloc[0]
    assert total.lower < np.exp(limited.truth + 0.7**2 / 2).sum() < total.upper


def test_other_spellings_units_files_and_blocks(limited, tmp_path, monkeypatch):
    fit = gam(HIDDEN, limited, Censored("lognormal"))
    data = limited.assign(low=limited.value.mask(limited.below), code=2 - limited.below)
    for response in [
        "Surv(low, value, type='interval2')",
        "Surv(value, code, type='left')",
        "cbind(value * !below, value)",
    ]:
        assert_allclose(
            gam(f"{response} ~ s(x)", data, "censored(log-normal)").fitted, fit.fitted, 1e-6
        )
    logs = gam(
        "cbind(ifelse(below, -np.inf, 1e6 * log(value)), 1e6 * log(value)) ~ s(x)", data, Censored()
    )
    logs.save(tmp_path / "fit")
    assert_allclose(
        load(tmp_path / "fit").predict(data) / 1e6, fit.predict(data, "link"), atol=1e-4
    )
    monkeypatch.setattr(streaming, "SAMPLE_ROWS", 400)
    large = bam(
        "Surv(value, code, type='left') ~ s(x)",
        data.sort_values("code"),
        Censored("lognormal"),
        block_size=100,
    )
    assert_allclose(large.predict(data), fit.fitted, 0.01)


@pytest.mark.parametrize("name", ["gaussian", "weibull", "gamma(log)", "poisson"])
@pytest.mark.parametrize("bounds", [(-np.inf, 2), (2, np.inf)])
def test_a_level_that_is_all_censored_is_separation(rows, name, bounds):
    data, response = rows.copy(), COUNTS if name == "poisson" else AMOUNTS
    data.loc[data.f == "c", response[6:-1].split(", ")] = bounds
    with pytest.warns(GeogamWarning, match="separation"):
        gam(f"{response} ~ x + f", data, Censored(name))


@pytest.mark.parametrize(
    ("formula", "family", "message"),
    [
        (
            "cbind(upper, lower) ~ x",
            Censored(),
            r"lower bound above the upper in \d+ row.*at index",
        ),
        ("cbind(lower - 1, upper) ~ x", Censored("weibull"), "a negative value.*at index"),
        ("start ~ x", Censored("lognormal"), r"value of zero.*cbind\(0, limit\)"),
        (f"{AMOUNTS} ~ x", Censored(NegBin()), "no whole number"),
        ("cbind(ifelse(g > 1, z, NA), z) ~ x", Censored(), "lacks one of its two.*-Inf or Inf"),
        ("cbind(z, Inf) ~ x", Censored(), "Every response is censored"),
        ("Surv(start, time, event) ~ x", Censored("weibull"), "delayed entry.*CoxPH"),
        (f"{AMOUNTS} ~ x", "gaussian", "is censored. Use family"),
        ("written ~ x", "gaussian", r"'<0.5'.*-Inf and 0.5.*cbind\(lower, upper\).*Censored"),
        ("log(written) ~ x", "gaussian", "'<0.5'.*Censored"),
        ("cbind(written, written) ~ x", Censored(), "'<0.5'.*Censored"),
        ("z ~ s(written)", "gaussian", "'<0.5'.*For a covariate"),
        ("few ~ x", "poisson", "'>3'.*3 and Inf"),
    ],
)
def test_errors_name_the_remedy(rows, formula, family, message):
    data = rows.assign(
        written=rows.x.astype(str).mask(rows.x < 0.5, "<0.5"),
        few=rows.g.astype(str).replace("4", ">3"),
    )
    with pytest.raises(GeogamError, match=message):
        gam(formula, data, family)


def test_bounds_may_still_be_labels_and_other_families_are_refused(rows):
    assert len(gam("z ~ few", rows.assign(few=rows.g.astype(str).replace("4", ">3"))).coef) == 4
    with pytest.raises(GeogamError, match="cannot hold 'beta'. Use Gaussian"):
        Censored("beta")


def test_with_nothing_smoothed_the_corrected_errors_are_the_plain_ones():
    tracts = datasets.boston().data
    tracts["most"] = tracts.value.where(tracts.value < 50, np.inf)
    fit = gam("cbind(value, most) ~ s(rooms, fx=TRUE, k=4)", tracts, Censored("weibull"))
    assert_allclose(fit.vcov("corrected"), fit.vcov(), rtol=1e-12)


@pytest.mark.parametrize("term", ["s(year, bs='rw', by=v)", "s(x, k=5)"])
def test_the_corrected_covariance_adds_to_the_plain_one_and_counts_the_shape_once(term):
    """The first term is shrunk away, so that rounding could make the difference negative."""
    model = Model("censored", term)
    fit = gam(model.formula, model.data, **model.options)
    plain, corrected = (np.asarray(fit.vcov(kind)) for kind in ("bayesian", "corrected"))
    assert np.linalg.eigvalsh(corrected - plain)[0] > -1e-12 * plain.max()
    state = fit._model
    every, root = np.arange(state.coordinates.size), correction_root(state)
    whole = state.covariance.block(every, every) + root @ root.T
    found = covariance_of(state, "corrected").block(every, every)
    assert_allclose(np.diag(found), np.diag(whole), rtol=1e-3)
