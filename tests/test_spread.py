"""A spread beside a field, against the families with one predictor; and a hurdle's other links."""

import numpy as np
import pandas as pd
import pytest
import shapely
from numpy.testing import assert_allclose
from scipy import optimize, stats

from geogam import (
    GEV,
    Binomial,
    Gamma,
    GammaLS,
    GaussianLS,
    GeogamError,
    Hurdle,
    ZeroInflated,
    bam,
    datasets,
    gam,
    triangulate,
)
from geogam.engine import spread
from geogam.utils.parallel import numerics
from tests.test_engine import search_for

SCOPE = {"T": triangulate(shapely.box(0, 0, 1, 1), 40)}
FIELD = "st(bps(a, b, tri=T), year)"


@pytest.fixture(scope="module")
def survey():
    random, n = np.random.default_rng(1), 300
    data = pd.DataFrame(random.random((n, 3)), columns=["a", "b", "z"]).assign(
        year=np.arange(n) % 3
    )
    waves = data[["a", "b"]].to_numpy() @ random.normal(0, 4, (2, 200))
    field = 0.12 * np.cos(waves + random.uniform(0, 6.28, (3, 200))[data.year]).sum(axis=1)
    amount, present = random.gamma(2, np.exp(field) / 2), random.random(n) < 0.3 + data.z / 2
    return data.assign(
        normal=random.normal(field, 0.5),
        uneven=random.normal(field, np.exp(data.z - 1.2)),
        amount=amount,
        catch=amount * present,
        count=random.poisson(6 * amount) * present,
    )


def assert_same_predictor(fit, name, twin, rows):
    ours, theirs = fit.predict(rows, "link", se=True), twin.predict(rows, "link", se=True)
    assert_allclose(ours.xs(name, axis=1, level=1), theirs, atol=2e-3)


@pytest.mark.parametrize("terms", ["a + z", "s(a) + s(b)", FIELD, "bps(a, b)"])
@pytest.mark.parametrize(
    ("response", "family", "twin", "power"),
    [("normal", GaussianLS(), "gaussian", 2), ("amount", GammaLS(), Gamma("log"), 1)],
)
def test_a_constant_spread_gives_the_twins_fit(survey, terms, response, family, twin, power):
    formula = f"{response} ~ {terms}"
    fit, plain = (
        gam([formula, "~ 1"], survey, family, scope=SCOPE),
        gam(formula, survey, twin, scope=SCOPE),
    )
    assert_same_predictor(fit, "mean", plain, survey)
    assert fit.predict(survey, "parameters").iloc[0, 1] ** power == pytest.approx(plain.scale, 1e-3)
    assert_allclose([fit.score, *fit.edf], [plain.score, *plain.edf], atol=0.02)
    shifts = [own.predict(survey, estimate="mean", covariance="bayesian") for own in (fit, plain)]
    assert_allclose(*shifts, rtol=2e-3, atol=2e-3)


@pytest.mark.parametrize("link", ["logit", "cloglog", "loglog"])
def test_a_hurdle_is_its_parts_fitted_apart(survey, link):
    fit = gam([f"catch ~ {FIELD}", "~ s(z)"], survey, Hurdle(Gamma(), link), scope=SCOPE)
    amounts = gam(f"catch ~ {FIELD}", survey[survey.catch > 0], Gamma("log"), scope=SCOPE)
    assert_same_predictor(fit, "mu", amounts, survey)
    found = fit.predict(survey, "parameters", se=True)
    assert_allclose(found["fit"]["scale"], amounts.scale, rtol=1e-3)
    is_turned = link == "loglog"  # which is the complementary log-log of absence
    rows = survey.assign(y=(survey.catch > 0) != is_turned)
    part = gam("y ~ s(z)", rows, Binomial("cloglog" if is_turned else link)).predict(se=True)
    assert_allclose(found["fit"]["presence"], abs(is_turned - part["fit"]), atol=1e-3)
    assert_allclose(found["se"]["presence"], part["se"], rtol=0.01)


def test_a_log_normal_hurdle_is_a_normal_fit_to_the_logs(survey):
    fit = gam([f"catch ~ {FIELD}", "~ 1"], survey, Hurdle("lognormal"), scope=SCOPE)
    logs = gam(f"log(catch) ~ {FIELD}", survey[survey.catch > 0], scope=SCOPE)
    found, expected = fit.predict(survey, "link", se=True), logs.predict(survey, se=True)
    assert_allclose(found["fit"]["mu"], expected["fit"] + logs.scale / 2, atol=2e-3)
    from_sd = (logs.scale * found["se"]["sd"]) ** 2
    assert_allclose(found["se"]["mu"] ** 2, expected["se"] ** 2 + from_sd, rtol=2e-3)


@pytest.mark.parametrize("terms", ["z", "s(z)", "z + s(factor(year), bs='re')", "bps(a, z, tri=T)"])
def test_a_spread_that_varies_beside_a_field(survey, terms):
    fit = gam([f"uneven ~ {FIELD}", f"~ {terms}"], survey, GaussianLS(), scope=SCOPE)
    found = fit.predict(survey, "parameters", se=True).xs("sd", axis=1, level=1)
    assert fit.converged and (np.abs(found.fit - np.exp(survey.z - 1.2)) < 4 * found.se).all()
    assert abs(np.mean(np.log(found.fit) - survey.z + 1.2)) < 0.1


def test_with_ample_rows_the_joint_mode_of_a_smooth_spread_is_nearly_remls(monkeypatch):
    data, formulas = datasets.horseshoe(900), ["y ~ s(lon, lat, k=80)", "~ s(lon)"]
    joint = gam(formulas, data, GaussianLS()).predict(type="parameters")["sd"]
    monkeypatch.setattr(spread, "_AMPLE_ROWS", 100)
    assert (
        0.95
        < (joint / gam(formulas, data, GaussianLS()).predict(type="parameters")["sd"]).mean()
        < 1
    )


@pytest.mark.parametrize("rows", [150, 900])
def test_a_vanished_smooth_of_the_spread_has_no_likelihood_ratio(rows):
    formulas = ["y ~ s(lon, lat, k=30)", "~ s(lon, bs='cs', sp=1e12)"]
    fit = gam(formulas, datasets.horseshoe(rows), GaussianLS())
    assert abs(fit.test("sd:s(lon)", n_sim=1).statistic) < 0.01


def test_the_scale_of_maxima_beside_a_field(survey):
    maxima = survey.assign(
        y=np.random.default_rng(0).gumbel(
            np.log(survey.amount)
            .groupby([survey.year, survey.a // 0.25, survey.b // 0.25])
            .transform("mean"),
            1,
        )
    )
    fit = gam([f"y ~ {FIELD}", "~ 1", "~ 1"], maxima, GEV(), scope=SCOPE)
    found = fit.predict(survey[:1], "parameters", se=True).iloc[0]
    assert fit.converged and found["lower"]["shape"] < 0 < found["upper"]["shape"]
    assert found["lower"]["scale"] < 1 < found["upper"]["scale"]


def test_the_joint_mode_is_still_to_be_had(survey):
    formulas = [f"normal ~ {FIELD}", "~ 1"]
    for family in (GaussianLS(joint_mode=True), "gaulss"):
        fit = gam(formulas, survey, family, scope=SCOPE)
        sd = fit.predict(survey[:1], "parameters")["sd"].item()
        assert sd**2 == pytest.approx(np.mean(fit.residuals("response") ** 2), rel=1e-4)


@pytest.mark.parametrize("method", ["REML", "ML"])
@pytest.mark.parametrize(
    ("formulas", "family"),
    [
        ([f"uneven ~ {FIELD}", "~ a + s(z, k=4)"], GaussianLS()),
        ([f"catch ~ {FIELD}", "~ z"], Hurdle("lognormal", "poisson")),
        ([f"count ~ {FIELD}", "~ z"], ZeroInflated("nb")),
    ],
)
def test_the_gradient_in_a_held_spread_is_that_of_the_score(survey, formulas, family, method):
    with numerics():
        search = search_for(gam(formulas, survey, family, scope=SCOPE), method)
        search.run(slack=5)
        criterion = search.criterion(True)
        point = criterion.evaluate(criterion.start(), search.near)
        rises = [
            [criterion.evaluate(point.x + t * step, point).score for t in (-2, -1, 1, 2)]
            for step in 1e-2 * np.eye(len(point.x))
        ]
        slopes = np.array(rises) @ [1, -8, 8, -1] / 12e-2
        assert len(search.held) and np.allclose(criterion.derivatives(point)[0], slopes, atol=2e-3)


def test_bam_holds_a_spread_as_gam_does(survey):
    options = {"family": Hurdle(Gamma()), "scope": SCOPE}
    fits = (
        gam([f"catch ~ {FIELD}", "~ z"], survey, **options),
        bam([f"catch ~ {FIELD}", "~ z"], survey, block_size=70, **options),
    )
    assert_allclose(*(fit.predict(survey, "parameters", se=True) for fit in fits), rtol=1e-4)


def test_the_poisson_link_model_maximises_thorsons_likelihood(survey):
    y, effort = survey.catch.to_numpy(), 0.5 + survey.b.to_numpy()

    def parts(b):
        groups, weight = effort * np.exp(b[2] + b[3] * survey.z), np.exp(b[0] + b[1] * survey.a)
        presence = 1 - np.exp(-groups)
        return presence, stats.gamma(np.exp(-b[4]), scale=groups * weight / presence * np.exp(b[4]))

    def loss(b):
        presence, law = parts(b)
        return -np.where(
            y > 0, np.log(presence) + law.logpdf(y + (y == 0)), np.log(1 - presence)
        ).sum()

    best = optimize.minimize(loss, np.zeros(5))
    fit = gam(["catch ~ a", "~ z + offset(log(0.5 + b))"], survey, Hurdle(Gamma(), link="poisson"))
    assert_allclose(fit.coef, best.x, atol=1e-4)
    presence, law = parts(best.x)
    assert_allclose(fit.fitted, presence * law.mean(), rtol=1e-3)
    assert_allclose(fit.predict(type="quantile", q=0.95)[0.95], law.isf(0.05 / presence), rtol=1e-3)
    assert list(fit.predict(type="parameters")) == ["weight", "groups", "scale"]


def test_a_hurdles_link_is_checked():
    with pytest.raises(GeogamError, match="is for amounts"):
        Hurdle("poisson", link="poisson")
    with pytest.raises(GeogamError, match="'cloglog'"):
        Hurdle(link="probit")
