"""What mgcv's options do here beyond the fit itself, and what is refused."""

import re

import numpy as np
import pandas as pd
import polars
import pytest
from numpy.testing import assert_allclose

from geogam import (
    AR1,
    GeogamError,
    GeogamWarning,
    OrderedCategorical,
    ScaledT,
    bam,
    cross_validate,
    datasets,
    gam,
    load,
)


@pytest.mark.parametrize(
    "terms", ["s(x) + te(z, u)", "f + s(x, by=f, id=1) + s(z)", "s(x) + bps(z, u, n_triangles=20)"]
)
def test_sp_takes_back_what_the_fit_reports(data, terms):
    fit = gam(f"varying ~ {terms}", data)
    again = gam(fit.formula, data, sp=fit.sp)
    assert len(again.trace) == 0 and len(fit.variance_components()) == len(fit.sp) + 1
    assert_allclose(again.fitted, fit.fitted, atol=1e-7)


def test_a_soap_film_runs_as_a_surface():
    data, ring = datasets.horseshoe(300), np.array(datasets.horseshoe_boundary().exterior.coords)
    scope = {"B": [{"lon": ring[:, 0], "lat": ring[:, 1]}]}
    knots = data[["lon", "lat"]][:9]
    fit = gam("y ~ s(lon, lat, bs='so', k=30, xt=list(bnd=B))", data, knots=knots, scope=scope)
    assert "soap film was fitted as bps()" in fit.notes[0] and fit.edf.index[0] == "s(lon,lat)"
    assert_allclose(fit.fitted, gam("y ~ bps(lon, lat, boundary=B)", data, scope=scope).fitted)


def test_matrices_by_every_route(data, tmp_path):
    X = data[["x", "z", "u"]].to_numpy()
    fit = gam("normal ~ s(X, by=L, k=5)", data, scope={"X": X, "L": X[:, ::-1] + 1})
    rows = data.assign(X=list(X), L=list(X[:, ::-1] + 1))[["normal", "X", "L"]]
    rows.to_parquet(tmp_path / "rows.parquet")
    for other in (
        gam(fit.formula, polars.from_pandas(rows)),
        bam(fit.formula, tmp_path / "rows.parquet", block_size=99),
    ):
        assert_allclose(other.fitted, fit.fitted, atol=1e-6)
    fit.save(tmp_path / "fit")
    curve = [fit.effect("s(X):L", at=column)["fit"].to_numpy() for column in X.T]
    by_hand = (np.transpose(curve) * (X[:, ::-1] + 1)).sum(axis=1)
    assert_allclose(load(tmp_path / "fit").predict(rows, "terms")["s(X):L"], by_hand, atol=1e-9)
    assert_allclose(fit.predict(rows, "lpmatrix") @ fit.coef, fit.fitted, atol=1e-9)
    assert fit.summary().smooths.scb_method.item() == "simulation" and fit.plot() and fit.check()


def test_a_surface_from_areal_averages():
    random = np.random.default_rng(0)
    E, N = random.random((2, 400, 1)) * 0.8 + random.random((2, 400, 12)) * 0.2
    y = np.sin(5 * E + 3 * N).mean(axis=1) + random.normal(0, 0.05, 400)
    fit = gam(
        "y ~ bps(E, N, by=W, n_triangles=60)",
        {"y": y, "E": E, "N": N, "W": np.full(E.shape, 1 / 12)},
    )
    points = pd.DataFrame(random.uniform(0.2, 0.8, (200, 2)), columns=["E", "N"])
    assert (fit.predict(points.assign(W=1)) - np.sin(5 * points.E + 3 * points.N)).std() < 0.04
    assert fit.summary().moran is None and fit.plot()


@pytest.mark.parametrize(
    "term",
    [
        "s(h, bs='re')",
        "s(v, h, bs='re')",
        "s(h, z, bs='fs', k=4)",
        "s(h, z, bs='sz', k=4)",
        "te(z, h, bs=c('cr', 're'))",
    ],
)
def test_new_levels_have_no_effect(data, term):
    fit = gam(f"curves ~ s(x) + {term}", data)
    new = data[:6].assign(h=["new", "h1", "other", "h2", None, "new"])
    found, label = fit.predict(new, se=True, new_levels="zero"), fit.edf.index[1]
    assert_allclose(found.iloc[[1, 3]], fit.predict(new.iloc[[1, 3]], se=True))
    assert_allclose(found.iloc[[0, 2, 5]], fit.predict(new.iloc[[0, 2, 5]], se=True, exclude=label))
    assert (
        found.iloc[4].isna().all() and fit.predict(new, "terms", new_levels="zero")[label][0] == 0
    )
    with pytest.raises(GeogamError, match="new_levels='zero'"):
        fit.predict(new)
    with pytest.raises(GeogamError, match="has not seen"):
        gam("curves ~ h + s(v, h, bs='re')", data).predict(new, new_levels="zero")


def test_ar1_errors_beside_a_sparse_surface(tmp_path):
    random = np.random.default_rng(0)
    data = pd.DataFrame(random.random((3000, 2)), columns=["e", "n"])
    errors = random.normal(0, 0.2, 3000)
    for t in range(1, 3000):
        errors[t] -= 0.5 * errors[t - 1]
    data = data.assign(
        y=np.sin(5 * data.e) * data.n + errors, t=pd.date_range("2020", periods=3000, freq="h")
    )
    with_dates = gam(
        "y ~ bps(e, n, n_triangles=300)", data.sample(frac=1, random_state=0), correlation=AR1("t")
    )
    with_dates.save(tmp_path / "fit")
    fit = load(tmp_path / "fit")
    assert fit.correlation.params["rho"] == pytest.approx(-0.5, abs=0.04)
    whitened = fit.residuals("whitened").sort_index()
    assert abs(whitened.autocorr()) < 0.04 and whitened.std() == pytest.approx(1, abs=0.04)
    drawn = (fit.simulate()["sim_1"] - fit.fitted).sort_index()
    assert drawn.autocorr() == pytest.approx(-0.5, abs=0.06)
    assert fit.summary().moran_model.p_value > 0.01


def test_scaled_t_in_any_units_and_classes_by_name(data):
    heavy = data.assign(y=data.normal + (data.u > 0.97) * 9)
    one, other = (gam("y ~ s(x)", heavy.assign(y=heavy.y * k + 5 * k), ScaledT()) for k in (1, 1e6))
    assert_allclose(other.fitted / 1e6, one.fitted, rtol=1e-6)
    data["grade"] = pd.qcut(data.normal, 3, labels=["low", "middle", "high"])
    fit = gam("grade ~ s(x)", data, OrderedCategorical())
    shares = fit.predict()
    assert list(shares) == ["low", "middle", "high"] and np.allclose(
        shares.mean(), 1 / 3, atol=0.02
    )
    assert_allclose(fit.simulate(50).stack().value_counts(normalize=True), 1 / 3, atol=0.02)
    assert cross_validate(fit.formula, data, 3, family="ocat").mspe < 0.5
    assert fit.test("s(x)", n_sim=9).p_value == 0.1 and "cuts [-1, " in str(fit.summary())


@pytest.mark.parametrize(
    ("terms", "options", "message"),
    [
        ("s(x, xt=list(max.knot=9))", {}, "Did you mean 'max.knots'"),
        ("s(x, bs='cr', xt=list(a=1))", {}, "takes no xt="),
        ("s(x, h, bs='fs', xt=list(basis='cr'))", {}, "xt= has the key 'basis'"),
        ("s(g, bs='mrf', xt=list(penalty=1))", {}, "xt= has the key 'penalty'"),
        ("s(x, z, bs='so')", {}, "needs its boundary"),
        ("s(x, id=1) + te(z, u, id=1)", {}, "share an id="),
        ("s(x) + s(z)", {"sp": [1]}, "are 's(x)', 's(z)'"),
        ("s(x)", {"knots": [0, 1]}, "must be a dict"),
        ("s(x)", {"family": "ocat(R=2)"}, "whole numbers from 1 to 2"),
        ("s(x)", {"family": "ocat(R=4)"}, "No row is in class 4"),
        ("s(x)", {"family": "nb", "scale": 2}, "has no scale"),
        ("s(x)", {"family": "poisson(lnk=log)"}, "takes the arguments 'link'"),
        ("s(x)", {"family": "scat", "method": "GCV"}, "Use method='REML'"),
        ("s(x, z, bs='ds', m=c(1, 0))", {}, "from 0.5 to 0.5"),
        ("s(I(200 * x), z, bs='sos')", {}, "latitude and then longitude"),
        ("s(x, z, bs='sz')", {}, "a factor of two or more levels"),
        ("s(cbind(x, z), by=cbind(x, z, u))", {}, "equally many columns"),
        ("s(x)", {"correlation": AR1("f")}, "each f once in a series"),
        ("s(x)", {"correlation": AR1(), "family": "poisson"}, "AR1 errors need the Gaussian"),
        ("st(x, f)", {}, "st() takes a smooth"),
        ("st(bps(x, z), u)", {}, "300 distinct values"),
    ],
)
def test_errors_name_the_culprit(data, terms, options, message):
    with pytest.raises(GeogamError, match=re.escape(message)):
        gam(f"w ~ {terms}", data, **options)


def test_knots_of_no_variable_and_near_methods_are_remarked_on(data):
    with pytest.warns(GeogamWarning, match="knots= names 'X'.*Did you mean 'x'"):
        fit = gam("normal ~ s(x)", data, method="P-REML", knots={"X": [0, 1]})
    assert fit.method == "REML" and "near relative" in fit.notes[0]


@pytest.mark.parametrize(
    ("short", "full"),
    [
        ("quasi(link=log, var=mu^2)", "quasi(link=log, variance=mu^2)"),
        ("quasi(v=mu, log)", "quasi(link=log, variance=mu)"),
        ("Gamma(l=log)", "Gamma(link=log)"),
        ("scat(min=4)", "scat(min.df=4)"),
        ("tw(th=1.4)", "Tweedie(p=1.4)"),
    ],
)
def test_a_familys_arguments_may_be_shortened_as_in_r(data, short, full):
    ours, theirs = (gam("skewed ~ x", data, family) for family in (short, full))
    assert repr(ours.family) == repr(theirs.family) and ours.score == theirs.score


def test_a_functions_arguments_may_be_shortened_as_in_r(data):
    short = gam("normal ~ poly(x, deg=3) + factor(f, lev=c('c', 'b', 'a'))", data)
    full = gam("normal ~ poly(x, degree=3) + factor(f, levels=c('c', 'b', 'a'))", data)
    assert_allclose(short.coef, full.coef)
    with pytest.raises(GeogamError, match="takes the arguments .* once each"):
        gam("skewed ~ x", data, "Gamma(link=log, li=identity)")


def test_a_soap_film_margin_with_xt_named_or_not(data):
    edge = [{"x": [0, 1, 1, 0], "y": [0, 0, 1, 1]}]

    def fit(basis, xt):
        term = f"te(x, z, u, bs=c('{basis}', 'cr'), k=c(20, 3), d=c(2, 1), xt={xt}, sp=1)"
        return gam(f"joint ~ {term}", data[:80], scope={"B": edge}).fitted

    expected = fit("so", "list(list(bnd=B), NULL)")
    assert_allclose(fit("sw", "list(space=list(bnd=B), time=NULL)"), expected)
    with pytest.raises(GeogamError, match="boundary part.*Leave this term out"):
        fit("sf", "list(list(bnd=B), NULL)")
    with pytest.raises(GeogamError, match="Name every entry"):
        fit("sw", "list(list(bnd=B), time=NULL)")
