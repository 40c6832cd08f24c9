"""The engine against closed forms and finite differences, and on data that break fits."""

from dataclasses import dataclass, replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats
from threadpoolctl import threadpool_info, threadpool_limits

from geogam import (
    Beta,
    Binomial,
    Gamma,
    GeogamError,
    GeogamWarning,
    NegBin,
    OrderedCategorical,
    Poisson,
    ScaledT,
    Smooth,
    Tweedie,
    datasets,
    gam,
    register_smooth,
)
from geogam.algebra.frontal import SparseFactoriser
from geogam.algebra.parts import add_parts
from geogam.design import blocks
from geogam.engine import likelihood, newton
from geogam.engine.search import Search
from geogam.inference.hypotheses.quadratic_forms import upper_tail
from geogam.model import covariances
from geogam.utils.parallel import numerics

SURFACES = "s(x, k=5) + bps(z, u, n_triangles=25) + vc(v, bps(z, u, n_triangles=25))"


def search_for(fit, method):
    model = fit._model
    rows = blocks.RowsInMemory(model.layout, model.observations)
    loss = likelihood.Likelihood(rows, model.coordinates, likelihood.Survey.of(rows, fit.family))
    return Search.begin(loss, fit.family, method, 1.2)


@pytest.mark.parametrize(
    ("formula", "family", "method"),
    [
        (f"over ~ {SURFACES}", NegBin(), "REML"),
        (f"claims ~ {SURFACES}", Tweedie(), "ML"),
        (f"skewed ~ {SURFACES}", Gamma("log"), "GCV"),
        ("binary ~ te(x, z) + s(g, bs='re')", Binomial("cloglog"), "GCV"),
        ("share ~ ad(x, k=12, m=3) + bps(z, u, d=2, n_triangles=25)", Beta(), "REML"),
        ("normal ~ ad(bps(x, z, n_triangles=25), m=3)", "gaussian", "ML"),
        ("joint ~ bps(x, z, n_triangles=250, anisotropy=TRUE) + s(u)", "gaussian", "REML"),
        ("joint ~ matern(x, z, n_triangles=60, anisotropy=TRUE)", "gaussian", "REML"),
        ("count ~ te(bps(x, z, n_triangles=60), s(u, k=4)) + s(g, bs='re')", Poisson(), "REML"),
        ("heavy ~ f + s(x, by=f, k=5, id=1) + s(z)", ScaledT(), "REML"),
        ("grade ~ s(x, id=1) + s(z, id=1)", OrderedCategorical(), "ML"),
        ("joint ~ st(matern(x, z, n_triangles=30), w)", "gaussian", "REML"),
        ("count ~ st(bps(x, z, n_triangles=10), h, over='rw')", Poisson(), "REML"),
    ],
)
def test_gradients_are_those_of_the_scores(data, formula, family, method):
    data = data.assign(heavy=data.normal**3, grade=np.digitize(data.normal, [-0.3, 0.4, 1]) + 1)
    with numerics():
        search = search_for(gam(formula, data, family), method)
        criterion = search.criterion(len(search.family.shapes) > 0)
        criterion.exact = True
        point = criterion.evaluate(criterion.start(), search.near)
        gradient, hessian = criterion.derivatives(point)
        steps = 1e-2 * np.eye(len(gradient))
        rises = [
            [criterion.evaluate(point.x + t * s, point).score for t in (-2, -1, 1, 2)]
            for s in steps
        ]
        assert_allclose(gradient, np.array(rises) @ [1, -8, 8, -1] / 12e-2, atol=2e-3)
        if family == "gaussian":
            bends = [
                criterion.derivatives(criterion.evaluate(point.x + s, point))[0]
                for s in (*steps, *-steps)
            ]
            assert_allclose(hessian, np.subtract(*np.split(np.array(bends), 2)) / 2e-2, atol=2e-3)


@pytest.mark.parametrize("method", ["REML", "ML", "GCV"])
def test_the_sparse_factor_gives_the_dense_fit(monkeypatch, method):
    data, formula = (
        datasets.geoadditive(1500),
        "y ~ s(x1, k=6) + bps(lon, lat, boundary=B, n_triangles=110)",
    )
    scope = {"B": datasets.horseshoe_boundary()}
    monkeypatch.setattr(likelihood, "SPARSE_FROM", (np.inf, 0))
    dense = gam(formula, data, "poisson", method, scope=scope)
    monkeypatch.setattr(likelihood, "SPARSE_FROM", (0, 0))
    sparse = gam(formula, data, "poisson", method, scope=scope)
    assert isinstance(search_for(sparse, method).likelihood.factoriser, SparseFactoriser)
    assert_allclose(sparse.predict(se=True), dense.predict(se=True), rtol=1e-4)
    assert_allclose(
        [*sparse.edf, sparse.score, sparse.aic], [*dense.edf, dense.score, dense.aic], rtol=1e-4
    )
    assert_allclose(
        sparse.summary().smooths["statistic"], dense.summary().smooths["statistic"], rtol=1e-3
    )


def test_a_fit_solves_its_explicit_penalised_least_squares_problem(shoe):
    data = datasets.horseshoe(400)
    fit = gam("y ~ bps(lon, lat, tri=shoe, sp=0.3)", data)
    smooth = fit._model.terms[0].basis.smooth
    basis = smooth.basis(data.lon.to_numpy(), data.lat.to_numpy())
    hat = basis @ np.linalg.solve(basis.T @ basis + 0.3 * smooth.penalties()[0], basis.T)
    assert_allclose(fit.fitted, hat @ data.y, atol=1e-8)
    assert_allclose(fit.predict(se=True)["se"] ** 2, fit.scale * np.diag(hat), rtol=1e-7)
    assert fit.edf_total == pytest.approx(np.trace(hat)) and fit.coef["Intercept"] == pytest.approx(
        data.y.mean()
    )


def test_blocks_and_the_working_model_do_not_change_the_fit(monkeypatch):
    data, formula = (
        datasets.geoadditive(24_000, "negbin"),
        "y ~ s(x1, k=6) + bps(lon, lat, n_triangles=30)",
    )
    with threadpool_limits(2):
        quick = gam(formula, data, "negbin")
        assert {library["num_threads"] for library in threadpool_info()} == {2}
    monkeypatch.setattr(blocks, "BLOCK_ROWS", 10**6)
    monkeypatch.setattr(Search, "_iterate_working_model", lambda self: None)
    assert_allclose(quick.fitted, gam(formula, data, "negbin").fitted, rtol=1e-4)


@settings(max_examples=24)
@given(
    st.sampled_from(
        [
            "s(x) + z",
            "s(x, z)",
            "te(x, z)",
            "bps(x, z, n_triangles=30)",
            "bps(x, z, d=2, n_triangles=30)",
            "matern(x, z, k=20)",
            "bps(x, z)",
            "bps(x, z, anisotropy=TRUE)",
            "matern(x, z, n_triangles=60)",
            "ad(x, k=15, m=2)",
            "s(x, bs='tl')",
        ]
    ),
    st.sampled_from(["REML", "ML", "GCV"]),
    st.sampled_from([1e-9, 1e3, 1e12]),
)
def test_units_origin_and_row_order_do_not_matter(terms, method, factor):
    data = datasets.horseshoe(200, 1.0).rename(columns={"lon": "x", "lat": "z"})
    moved = data.assign(
        x=1e5 * data.x + 5e6, z=1e5 * data.z + 5e6, y=factor * (data.y + 100)
    ).sample(frac=1, random_state=0)
    plain, other = (gam(f"y ~ {terms}", table, method=method) for table in (data, moved))
    assert_allclose(other.fitted.sort_index() / factor - 100, plain.fitted, atol=1e-4)


@pytest.mark.parametrize("family", ["gamma", "inverse gaussian", "quasipoisson", "tweedie"])
def test_rescaling_a_positive_response(data, family):
    plain, other = (gam(f"I(skewed * {factor}) ~ s(x)", data, family) for factor in (1, 1e6))
    assert_allclose(other.fitted / 1e6, plain.fitted, rtol=1e-4)


def test_pearsons_rule_for_theta(data):
    for fit in (
        gam("over ~ s(x)", data, NegBin(estimate="pearson")),
        gam("over ~ s(x)", data, NegBin(), "GCV"),
    ):
        assert (fit.residuals("pearson") ** 2).sum() == pytest.approx(
            fit.nobs - fit.edf_total, rel=1e-3
        )


def test_the_callers_family_is_not_changed(data):
    family = NegBin()
    assert gam("over ~ s(x)", data, family).family.theta > 0 and family.theta is None


@pytest.mark.parametrize(
    ("formula", "family"),
    [
        ("joint ~ matern(x, z, df=20) + s(u)", "gaussian"),
        ("over ~ te(x, z, df=20) + s(u)", "negbin"),
    ],
)
def test_df_fixes_a_terms_degrees_of_freedom(data, formula, family):
    assert gam(formula, data, family).edf.iloc[0] == pytest.approx(20, abs=0.01)


def test_rows_of_weight_zero_do_not_count(data):
    weights, formula = (data.index % 3 > 0) * 1.0, "over ~ s(x, bs='cr', knots=c(0, .3, .6, 1)) + v"
    fit, without = (
        gam(formula, data, "poisson", weights=weights),
        gam(formula, data[weights > 0], "poisson"),
    )
    assert_allclose(fit.fitted[weights > 0], without.fitted, rtol=1e-4)
    assert fit.nobs == 200 and len(fit.fitted) == 300


def test_few_distinct_values(data):
    data["x"] = (data.x * 4).round()
    with pytest.warns(GeogamWarning, match="s.x.: k was lowered from 10 to 5"):
        assert len(gam("normal ~ s(x)", data).coef) == 5
    for terms, message in (
        ("s(x, k=6)", "only 5 distinct values. Lower k"),
        ("s(binary)", "only 2 distinct"),
    ):
        with pytest.raises(GeogamError, match=message):
            gam(f"normal ~ {terms}", data)


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ("s(x) + v + I(2 * v + 1)", r"Dropped 'I\(2\*v\+1\)'"),
        ("x + s(x) + v", r"s\(x\): 1 unpenalised"),
    ],
)
def test_collinear_terms_are_dropped_with_a_warning(data, terms, message):
    with pytest.warns(GeogamWarning, match=message):
        fit = gam(f"normal ~ {terms}", data)
    assert_allclose(
        fit.predict(se=True), gam("normal ~ s(x) + v", data).predict(se=True), atol=1e-4
    )


@pytest.mark.parametrize(
    ("formula", "family"),
    [
        ("I(x > 0.5) ~ x", "binomial"),
        ("I(x > 0.5) ~ s(x)", "binomial"),
        ("I(abs(x - .5) < .2) ~ s(x)", "binomial"),
        ("I(binary * (f != 'a')) ~ f + s(x)", "binomial"),
        ("I(over * (f != 'a')) ~ f", "poisson"),
    ],
)
def test_separation_is_reported(data, formula, family):
    with pytest.warns(GeogamWarning, match="separation"):
        fit = gam(formula, data, family)
    assert not fit.converged and "NOT CONVERGED" in str(fit.summary())


def test_running_out_of_iterations_is_reported(data, monkeypatch):
    monkeypatch.setattr(newton, "MAX_ITERATIONS", 1)
    with pytest.warns(GeogamWarning, match="iteration limit"):
        assert not gam("over ~ s(x) + s(z)", data, "negbin").converged


def test_theta_running_to_infinity_gives_the_poisson_fit(data):
    with pytest.warns(GeogamWarning, match="θ runs to infinity"):
        fit = gam("yes ~ s(x)", data, "negbin")
    assert_allclose(fit.fitted, gam("yes ~ s(x)", data, "poisson").fitted, rtol=1e-3)


@pytest.mark.parametrize("method", ["REML", "ML", "GCV"])
def test_more_coefficients_than_rows(method):
    data = datasets.horseshoe(40)
    fit = gam(
        "y ~ bps(lon, lat, boundary=B)",
        data,
        method=method,
        scope={"B": datasets.horseshoe_boundary()},
    )
    assert len(fit.coef) > 100 and fit.converged and np.mean((fit.fitted - data.truth) ** 2) < 0.25


def test_an_exact_fit(data):
    fit = gam("I(3 + 2 * x) ~ s(x) + s(z)", data)
    assert_allclose(fit.fitted, 3 + 2 * data.x, atol=1e-9)
    assert fit.converged and fit.scale < 1e-15 and fit.summary().smooths.p_value["s(x)"] < 1e-10


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("I(0 * over) ~ s(x)", {"family": "poisson"}, "is zero in every row"),
        ("I(over - 1) ~ s(x)", {"family": "negbin"}, "counts of zero or more.*such as -1"),
        ("yes ~ s(x)", {"family": "binomial"}, r"cbind\(successes, failures\)"),
        ("claims ~ s(x)", {"family": "gamma"}, "Tweedie"),
        ("binary ~ s(x)", {"family": "beta"}, "strictly between"),
        ("claims ~ s(x)", {"family": "tweedie", "method": "GCV"}, "method='REML'"),
        ("normal ~ x", {"family": "poison"}, "Did you mean 'poisson'"),
        ("normal ~ x", {"method": "AIC"}, "'REML', 'ML', 'GCV'"),
        ("normal ~ x", {"weights": "v"}, "weights must be zero or more"),
        ("normal ~ x", {"weights": [1, 2]}, "2 values, but there are 300 rows"),
        ("normal ~ factor(v)", {}, "300 or more unpenalised coefficients and only 300 rows"),
        ("normal ~ bps(x, I(2 * x))", {}, "collinear"),
        ("normal ~ matern(I(0 * x), I(0 * z))", {}, "one site"),
    ],
)
def test_impossible_models_are_refused(data, formula, options, message):
    with pytest.raises(GeogamError, match=message):
        gam(formula, data, **options)


@register_smooth("fourier")
@dataclass
class Fourier(Smooth):
    orders: np.ndarray

    @classmethod
    def build(cls, x, *, k=3):
        return cls(np.arange(k + 1))

    def basis(self, x):
        return np.cos(np.pi * np.outer(x, self.orders))

    def penalties(self):
        return [
            np.diag(self.orders**4.0),
            np.diag(self.orders > 0) + 0.1 * np.outer(self.orders, self.orders),
            np.diag(self.orders**2.0),
        ]


def test_a_users_smooth_gets_centring_derivatives_and_any_penalties(data):
    fit = gam("normal ~ s(x, bs='fourier', k=8) + s(z) + v", data)
    assert (
        fit.converged and len(fit.sp) == 4 and abs(fit.effect("s(x)", data)["fit"].mean()) < 1e-10
    )
    assert fit.effect("s(x)", [0.5], deriv=1)["fit"][0] == pytest.approx(-1.6 * np.pi, rel=0.3)


@given(st.floats(0.01, 400), st.integers(1, 200))
def test_weighted_chi_squared_tails(x, df):
    assert upper_tail(2 * x, 2, df) == pytest.approx(stats.chi2.sf(x, df), rel=1e-7)
    assert upper_tail(x, 1, df, 30) == pytest.approx(stats.f.sf(x / df, df, 30), rel=1e-6)
    assert upper_tail(x, [1, 2], 2) == pytest.approx(2 * np.exp(-x / 4) - np.exp(-x / 2), rel=1e-7)


def test_centred_smooths_without_an_intercept_are_warned_of(data):
    with pytest.warns(GeogamWarning, match="Keep the intercept"):
        assert gam("normal ~ 0 + s(x)", data).fitted.mean() == pytest.approx(0, abs=1e-10)


@pytest.mark.parametrize("basis", ["tp", "cr", "ps", "quantile", "tl"])
def test_a_very_skewed_covariate(data, basis):
    data["skew"] = np.exp(4 * data.v)
    fit = gam("I(skew + normal) ~ s(skew, bs=basis)", data)
    assert fit.converged and np.std(fit.fitted - data["skew"]) < data.normal.std() / 2


def test_a_fits_factor_is_used_again_only_for_the_same_matrix(monkeypatch):
    monkeypatch.setattr(covariances, "FORMED_UP_TO", 0)
    model = gam(
        "y ~ s(x1) + bps(lon, lat, n_triangles=300)", datasets.geoadditive(600), "poisson"
    )._model
    assert model.covariance.factor is model.coordinates.kept_factor
    doubled = replace(model.estimate, gram=2 * model.estimate.gram)
    found = covariances.posterior_covariance(doubled, model.coordinates, model.penalty)
    hessian = add_parts(doubled.gram.toarray(), model.penalty.blocks)
    assert_allclose(found.times(hessian[:, 5]), np.arange(len(hessian)) == 5, atol=1e-6)
