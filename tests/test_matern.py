"""Low-rank kriging and correlated errors, against nlme and closed forms."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special
from scipy.spatial.distance import cdist

from geogam import GeogamError, GeogamWarning, Matern, compare, cross_validate, datasets, gam
from geogam.engine.matern_likelihood import group_rows
from geogam.kernels.matern import matern_correlation
from geogam.mesh.sites import distances
from tests import shared_data

BY_YEAR = Matern("east", "north", by="year", nu=0.5)


def assert_like_lme(fit, expected):
    table = fit.variance_components()[["lower", "sd", "upper"]]
    assert -fit.score == pytest.approx(expected["log_likelihood"], abs=1e-3)
    assert_allclose(table, [expected["sd"], expected["residual"]], rtol=0.01)


def test_kriging_and_truncated_lines_are_lmes_mixed_models(panel, data, from_r):
    knots = panel[["east", "north"]][:60:3]  # noqa: F841
    fit = gam("y ~ matern(east, north, knots=knots)", panel[:60])
    assert_like_lme(fit, from_r["kriging"])
    assert_allclose(fit.fitted[:10], from_r["kriging"]["fitted"], atol=1e-3)
    assert_like_lme(
        gam("normal ~ s(x, bs='tl', knots=at)", data, scope={"at": np.arange(1, 10) / 10}),
        from_r["lines"],
    )


@shared_data.needed
def test_scallops(from_r):
    scallop = shared_data.table("scallop")
    knots = scallop[["longitude", "latitude"]].drop_duplicates()[::3]  # noqa: F841
    fit = gam("log(tot.catch + 1) ~ matern(longitude, latitude, knots=knots)", scallop)
    assert_like_lme(fit, from_r["scallop"])
    assert fit.test(null="linear", method="mixture").statistic == pytest.approx(
        from_r["scallop"]["ratio"], abs=2e-3
    )
    assert "treated as planar" in str(fit.summary())


def test_the_range_is_estimated_on_request():
    data = datasets.matern_errors(300, 1)
    fit = gam("y ~ matern(east, north, k=60, nu=2, range='REML')", data)
    best = fit._model.terms[0].basis.smooth.range
    assert f"{best:.5g}" in fit.notes[0]
    assert all(
        gam(f"y ~ matern(east, north, k=60, nu=2, range={best * t})", data).score > fit.score
        for t in (0.8, 1.25)
    )


@pytest.mark.parametrize("nu", [0.2, 0.5, 1.0, 1.5, 2.5, 12.0])
def test_the_correlation_function(nu):
    r = np.geomspace(1e-6, 200, 9000)
    assert_allclose(
        matern_correlation(r, nu),
        r**nu * special.kv(nu, r) / 2 ** (nu - 1) / special.gamma(nu),
        rtol=1e-9,
    )


@pytest.mark.parametrize("case", range(4))
def test_exponential_errors_are_glss(panel, from_r, case):
    gls = from_r["gls"][case]
    fit = gam(
        "y ~ x",
        panel.sample(frac=1, random_state=0),
        method=gls["method"],
        correlation=Matern("east", "north", "year", 0.5, gls["with_nugget"]),
    )
    params, inflation = fit.correlation.params, np.sqrt(450 / 448) if gls["method"] == "ML" else 1
    assert -fit.score == pytest.approx(gls["log_likelihood"], abs=1e-3)
    assert list(params.index) == ["sigma2", "nu", "range", "nugget"]
    assert_allclose(params, [gls["sigma2"], 0.5, gls["range"], gls["nugget"]], rtol=0.01)
    assert_allclose(
        fit.summary().parametric[["estimate", "se"]] * [1, inflation],
        np.transpose([gls["coef"], gls["se"]]),
        rtol=0.01,
    )
    assert fit.correlation.se["range"] / params["range"] == pytest.approx(
        gls["log_range_se"], rel=0.02
    )
    assert_allclose(
        [fit.ljung_box(2).statistic, fit.ljung_box(2).p_value], gls["ljung_box"], rtol=0.01
    )
    assert gls["method"] == "REML" or fit.aic == pytest.approx(gls["aic"], abs=0.01)


def test_fixing_any_parameter_at_its_estimate_changes_nothing():
    data, formula = datasets.matern_errors(60, 6), "y ~ s(east, k=5)"
    free = gam(formula, data, correlation=Matern("east", "north", "year"))
    for name, value in free.correlation.params.items():
        fixed = gam(formula, data, correlation=Matern("east", "north", "year", **{name: value}))
        assert_allclose(fixed.correlation.params, free.correlation.params, rtol=0.01)
        assert np.isnan(fixed.correlation.se[name]) and fixed.correlation.se.count() == 3


@pytest.mark.parametrize("estimate", ["REML", "ML"])
def test_the_gcv_iteration_reaches_its_fixed_point(estimate):
    data = datasets.matern_errors(60, 6).eval("y = y - f2")
    fit = gam(
        "y ~ s(east)",
        data,
        method="GCV",
        correlation=Matern("east", "north", "year", estimate=estimate),
    )
    sigma2, nu, range_, nugget = fit.correlation.params
    held = Matern("east", "north", "year", nu, nugget, range=range_, sigma2=sigma2)
    for factor in (0.7, 1.4):
        assert (
            gam(
                f"y ~ s(east, sp={factor * fit.sp.iloc[0]})", data, method="GCV", correlation=held
            ).score
            > fit.score
        )
    assert fit.converged and 0.5 < sigma2 < 2 and 0.05 < nugget < 0.2


def test_the_gcv_iteration_settles_when_a_missing_trend_makes_the_range_long():
    errors = Matern("east", "north", "year")
    fit = gam("y ~ s(east)", datasets.matern_errors(60, 6), method="GCV", correlation=errors)
    assert fit.converged and fit.correlation.params["range"] > 1


def test_identical_periods_share_a_design(panel):
    groups = group_rows(panel[["east", "north"]].to_numpy(), panel.year.to_numpy())
    assert sorted(rows.shape[1] for rows in groups) == [1, 1, 1, 1, 4]


def test_diagnostics_and_evidence(panel):
    plain, fit = gam("y ~ s(x)", panel), gam("y ~ s(x)", panel, correlation=BY_YEAR)
    assert compare(plain, fit).log_evidence.diff().iloc[1] > 30
    rescaled = [
        gam(
            "I(1000 * y) ~ s(x)",
            panel.assign(east=50 * panel.east, north=50 * panel.north),
            correlation=c,
        )
        for c in (None, BY_YEAR)
    ]
    assert rescaled[1].log_evidence - rescaled[0].log_evidence == pytest.approx(
        fit.log_evidence - plain.log_evidence, abs=0.01
    )
    assert fit.residuals("whitened").var() == pytest.approx(1, abs=0.02)
    assert fit.summary().moran.p_value > 0.05 > plain.moran(coords=panel[["east", "north"]]).p_value
    for kind in ("pearson", "whitened"):
        table = fit.variogram(5, type=kind)
        assert_allclose(table.semivariance, table.model, rtol=0.15)
    draws, apart = fit.simulate(4000).to_numpy()[:60], cdist(*[panel[["east", "north"]][:60]] * 2)
    sigma2, _, range_, nugget = fit.correlation.params
    assert_allclose(
        np.cov(draws), sigma2 * np.exp(-apart / range_) + nugget * np.eye(60), atol=0.12
    )


def test_kriging_solves_the_universal_kriging_equations(panel):
    old, new = panel[:50], panel[50:60]
    errors = Matern("east", "north", "year", 0.5, 0.3, range=0.2, sigma2=1.1)
    fit = gam("y ~ x", old, correlation=errors)
    among, across = (
        1.1 * np.exp(-cdist(old[["east", "north"]], t[["east", "north"]]) / 0.2) for t in (old, new)
    )
    trend, target = (np.column_stack([np.ones(len(t)), t.x]) for t in (old, new))
    right = np.vstack([across, target.T])
    solved = np.linalg.solve(
        np.block([[among + 0.3 * np.eye(50), trend], [trend.T, np.zeros((2, 2))]]), right
    )
    table = fit.predict(new, se=True, kriging=True)
    assert_allclose(table["fit"], old.y @ solved[:50], rtol=1e-7)
    assert_allclose(table["se"] ** 2, 1.1 - (solved * right).sum(axis=0), rtol=1e-7)
    unseen, mean = (
        fit.predict(new.assign(year=99), se=True, kriging=True),
        fit.predict(new, se=True),
    )
    assert_allclose([unseen["fit"], unseen["se"] ** 2], [mean["fit"], mean["se"] ** 2 + 1.1])
    assert (
        cross_validate("y ~ x", panel, 3, correlation=BY_YEAR).mspe
        < 0.8 * cross_validate("y ~ x", panel, 3).mspe
    )


@pytest.mark.parametrize("seed", range(6))
def test_independent_errors_end_at_the_boundary(seed):
    data = datasets.matern_errors(60, 3, 0, 1, seed=seed)
    fit, plain = (
        gam("y ~ s(east) + s(north)", data, correlation=c)
        for c in (Matern("east", "north", "year"), None)
    )
    assert fit.converged and "boundary" in str(fit.summary())
    assert_allclose(fit.fitted, plain.fitted, atol=0.15)


def test_repeated_sites_need_a_nugget(panel):
    twice = pd.concat(
        [
            panel[:60],
            panel[:60].assign(y=panel.y[:60] + np.random.default_rng(0).normal(0, 0.5, 60)),
        ]
    )
    assert gam("y ~ x", twice, correlation=Matern("east", "north")).correlation.params[
        "nugget"
    ] == pytest.approx(0.125, rel=0.4)
    with pytest.raises(GeogamError, match="needs a nugget"):
        gam("y ~ x", twice, correlation=Matern("east", "north", nugget=False))


def test_what_cannot_be_fitted_points_to_the_low_rank_term():
    data = datasets.geoadditive(60_000)
    for table, family in ((data, "gaussian"), (data[:100], "poisson")):
        with pytest.raises(GeogamError, match=r"matern\(lon, lat\)"):
            gam("y ~ x1", table, family, correlation=Matern("lon", "lat"))


def test_great_circle_distances(panel):
    assert distances(np.array([[179.5, 0], [0, 90]]), np.array([[-179.5, 0]]), "great_circle")[
        :, 0
    ] == pytest.approx([111.195, 10007.56], rel=1e-5)
    flat = gam("y ~ x", panel, correlation=BY_YEAR)
    north = panel.assign(
        lon=2 * panel.east / 111.195, lat=60 + panel.north / 111.195
    )  # kilometres at 60°N
    curved = gam(
        "y ~ x", north, correlation=Matern("lon", "lat", "year", 0.5, distance="great_circle")
    )
    assert_allclose(curved.correlation.params, flat.correlation.params, rtol=2e-3)
    assert not curved.notes
    with pytest.warns(GeogamWarning, match="0.50 of a degree"):
        gam("y ~ x", north, correlation=Matern("lon", "lat", "year", 0.5))
