"""Tension, islands, anisotropy and the meshed Matérn field, against closed forms."""

import numpy as np
import pandas as pd
import pytest
import shapely
from numpy.testing import assert_allclose
from scipy import optimize, special
from scipy.spatial.distance import cdist

from geogam import GeogamError, datasets, gam, load, triangulate
from geogam.design import identify
from geogam.mesh.spaces import bernstein_space, clough_tocher_space
from geogam.smooths.forms import metric
from geogam.smooths.surface import Surface
from tests.shared_data import FIXTURES

SQUARE = shapely.box(0, 0, 1, 1)


def matern_field(count, reach, sd, noise, seed=0, stretch=None):
    """Exact draws of a Matérn field with ν = 1 in the unit square."""
    random = np.random.default_rng(seed)
    sites = random.random((count, 2))
    turned = sites if stretch is None else sites @ stretch
    apart = cdist(turned, turned) / reach + 1e-12
    root = np.linalg.cholesky(apart * special.kv(1, apart) + 1e-9 * np.eye(count))
    truth = sd * root @ random.normal(size=count)
    return pd.DataFrame({"e": sites[:, 0], "n": sites[:, 1], "truth": truth}).assign(
        y=random.normal(truth, noise)
    )


@pytest.mark.parametrize("d", [None, 3])
def test_the_energies_of_a_quadratic_are_exact(d):
    mesh = triangulate(SQUARE, 14)
    space = clough_tocher_space(mesh) if d is None else bernstein_space(mesh, d, 1)
    x, y = np.random.default_rng(0).random((2, 2000))
    coef = np.linalg.lstsq(Surface(space).basis(x, y), x * x + 3 * x * y)[0]
    raw = coef if space.mix is None else space.mix @ coef
    for order, energy in enumerate([1 / 5 + 3 / 4 + 1, 4 / 3 + 3 + 3 + 3, 4 + 18]):
        assert coef @ space.energy_of(order) @ coef == pytest.approx(energy)
        assert np.sum((space.energy_root(order) @ raw) ** 2) == pytest.approx(energy)

    # Under a metric M the energies are tr(M H M H) and ∫ ∇f′ M ∇f.
    rho, second = np.array([0.2, -0.4, 0.5, -0.7]), np.array([[2, 3], [3, 0]])
    outer, stretch = np.array([[22 / 3, 17 / 4], [17 / 4, 3]]), metric(rho[2:])
    form = Surface(space, tension=-1, anisotropy=True).penalty_form().energy
    assert form.weighting.weights(rho) @ [
        coef @ part @ coef for part in form.parts
    ] == pytest.approx(
        np.exp(rho[:2]) @ [np.trace(stretch @ second @ stretch @ second), np.sum(stretch * outer)]
    )


def test_the_fit_is_the_mixed_models_reml_estimate():
    """Maximise the restricted likelihood of y ~ N(μ, φ (I + B S⁺ B′)) directly."""
    data, mesh = matern_field(250, 0.2, 1, 0.2), triangulate(SQUARE, 300)
    fit, space = gam("y ~ bps(e, n, tri=mesh)", data), clough_tocher_space(mesh)
    basis = Surface(space).basis(data.e.to_numpy(), data.n.to_numpy())
    energies = [space.energy_of(order).toarray() for order in (2, 1)]
    contrasts = np.linalg.qr(np.ones((250, 1)), mode="complete")[0][:, 1:]
    z, design = contrasts.T @ data.y, contrasts.T @ basis[:, 1:]

    def score(rho):
        penalty = np.tensordot(np.exp(rho), energies, 1)[1:, 1:]
        covariance = np.eye(249) + design @ np.linalg.solve(penalty, design.T)
        return 249 * np.log(z @ np.linalg.solve(covariance, z)) + np.linalg.slogdet(covariance)[1]

    best = optimize.minimize(score, np.log(fit.sp) + 0.5, method="Nelder-Mead").x
    assert_allclose(np.log(fit.sp), best, atol=0.01)
    assert list(fit.sp.index) == ["bps(e,n)", "bps(e,n).tension"]
    assert fit.hyperparameters.loc[("bps(e,n)", "tension"), "estimate"] == pytest.approx(
        fit.sp.iloc[1]
    )
    hat = basis @ np.linalg.solve(basis.T @ basis + np.tensordot(fit.sp, energies, 1), basis.T)
    assert_allclose(
        fit.predict(se=True).iloc[:, :2].T,
        [hat @ data.y, np.sqrt(fit.scale * np.diag(hat))],
        atol=1e-7,
    )
    scope = {"mesh": mesh, "bending": fit.sp.iloc[0], "tension": fit.sp.iloc[1]}
    for options in ("sp=c(bending, tension)", "sp=bending, tension=tension"):
        assert_allclose(
            gam(f"y ~ bps(e, n, tri=mesh, {options})", data, scope=scope).fitted, fit.fitted
        )


@pytest.mark.filterwarnings("ignore::geogam.GeogamWarning")
@pytest.mark.parametrize("options", ["d=3", "r=1", "df=12", "fx=TRUE", "sp=0.01", "sp=-1"])
def test_the_papers_options_keep_the_papers_penalty_and_mesh(data, options):
    default, papers = (
        gam(f"joint ~ bps(x, z, {options}{more})", data) for more in ("", ", tension=0")
    )
    assert default.fitted.equals(papers.fitted) and default.hyperparameters.empty
    even = triangulate(points=data[["x", "z"]], n_triangles=int(5 * np.sqrt(300)))
    assert np.array_equal(default.mesh().vertices, even.vertices)


@pytest.mark.parametrize(
    ("name", "formula", "options"),
    [
        (
            "surfaces",
            "count ~ bps(x, z, n_triangles=8, tension=0) + vc(v, bps(x, z, d=2, n_triangles=8)) + "
            "offset(log(e))",
            {"family": "poisson"},
        ),
        (
            "space-time",
            "joint ~ te(bps(x, z, n_triangles=4, tension=0), s(u, k=3)) + "
            "ad(bps(v, e, n_triangles=8, tension=0), m=2)",
            {"method": "GCV"},
        ),
    ],
)
def test_no_tension_gives_the_first_releases_fit(data, name, formula, options):
    old, new = load(FIXTURES / "version1" / f"{name}.geogam"), gam(formula, data[:150], **options)
    assert_allclose(new.predict(se=True), old.predict(se=True), atol=1e-5)
    assert new.sp.index.equals(old.sp.index) and new.score == pytest.approx(old.score)


@pytest.mark.parametrize(
    ("term", "select", "labels"),
    [
        ("B", True, ["1", "2", ".tension"]),
        ("vc(v, B)", False, ["", ".tension"]),
        ("vc(v, B)", True, ["1", "2", ".tension"]),
        ("te(B, s(u, k=3))", False, ["1", "2", ".tension"]),
        ("te(B, s(u, k=3), sp=c(1, 2))", False, ["1", "2"]),
        ("te(B, s(u, k=3), sp=c(1, 2, 3))", False, ["1", "2", ".tension"]),
        ("ad(B, m=3)", False, ["1", "2", "3", ".tension"]),
        ("ad(B, m=2, sp=c(1, 2))", False, ["1", "2"]),
        ("bps(x, z, n_triangles=30, sp=c(1, 2))", True, ["1", "2"]),
    ],
)
def test_the_tension_follows_the_other_smoothing_parameters(data, term, select, labels):
    fit = gam(f"joint ~ {term.replace('B', 'bps(x, z, n_triangles=30)')}", data, select=select)
    assert fit.converged and list(fit.sp.index) == [fit.edf.index[0] + end for end in labels]


def test_a_plane_is_tested_as_without_tension(data):
    results = [
        gam(f"normal ~ bps(x, z, n_triangles=30{more})", data).test(
            null="linear", method=method, n_sim=5
        )
        for more in ("", ", tension=0")
        for method in ("mixture", "parametric")
    ]
    assert_allclose([result.statistic for result in results], results[-1].statistic, rtol=1e-5)
    assert_allclose(results[1].null_statistics, results[3].null_statistics, atol=5e-3)


@pytest.mark.parametrize("select", [False, True])
def test_a_coefficient_is_tested_against_a_free_constant(data, select):
    data["y"] = 3 * data.v + np.random.default_rng(0).normal(0, 0.3, 300)
    fit = gam("y ~ vc(v, bps(x, z, n_triangles=30))", data, select=select)
    expected = 150 * np.log(gam("y ~ v", data).deviance / fit.deviance)
    assert fit.test(null="constant", n_sim=1).statistic == pytest.approx(expected, abs=0.01)


@pytest.mark.parametrize(("truth", "edf"), [("3 * x - z", 2), ("0 * x", 0)])
def test_a_plane_or_nothing_ends_quietly(data, truth, edf):
    data["y"] = data.eval(truth) + np.random.default_rng(3).normal(0, 0.001, 300)
    fit = gam("y ~ bps(x, z)", data)
    assert fit.converged and not fit.notes and fit.edf.iloc[0] == pytest.approx(edf, abs=2)


def test_tension_does_not_overshoot_in_a_gap():
    data = matern_field(1500, 0.03, 1, 0.05)
    gap = np.hypot(data.e - 0.5, data.n - 0.5) < 0.3
    errors = [
        np.std(
            gam(f"y ~ bps(e, n, boundary=SQUARE, n_triangles=900{more})", data[~gap]).predict(
                data[gap]
            )
            - data.y[gap]
        )
        for more in ("", ", tension=0")
    ]
    assert errors[0] < 1.1 and errors[0] < 0.8 * errors[1]


def test_the_levels_of_tiny_islands_are_a_random_effect():
    random, island = np.random.default_rng(0), np.arange(120) % 30
    corners = np.column_stack(np.divmod(np.arange(30), 6))
    boundary = shapely.MultiPolygon(list(shapely.box(*corners.T, *(corners + 0.1).T)))
    e, n = (corners[island] + 0.1 * random.random((120, 2))).T
    data = {
        "e": e,
        "n": n,
        "island": island,
        "y": random.normal(5 + random.normal(0, 1, 30)[island]),
    }
    fit = gam("y ~ bps(e, n, boundary=B, tension=1e6)", data, scope={"B": boundary})
    mixed = gam("y ~ s(factor(island), bs='re')", data)
    assert_allclose(fit.predict(se=True), mixed.predict(se=True), atol=1e-3)
    level_sd = fit.hyperparameters.loc[("bps(e,n)", "level_sd")]
    assert_allclose(level_sd, mixed.variance_components().iloc[0, 1:], rtol=0.01)


@pytest.mark.parametrize("term", ["bps(e, n", "matern(e, n"])
def test_anisotropy_finds_the_direction_and_the_ratio(term):
    along, across = np.array([[np.cos(a), np.sin(a)] for a in np.radians([30, 120])])
    data = matern_field(1200, 0.1, 1, 0.2, stretch=np.column_stack([along / 2, across * 2]))
    fit = gam(f"y ~ {term}, boundary=SQUARE, n_triangles=5000, anisotropy=TRUE)", data)
    table = fit.hyperparameters.droplevel("term")
    assert_allclose(table.estimate[["angle", "ratio"]], [30, 4], rtol=0.15)
    assert (table.lower < table.estimate).all() and (table.estimate < table.upper).all()
    assert 0.5 < table.upper["angle"] - table.lower["angle"] < 15
    assert len(fit.sp) == 2 and len(fit.variance_components()) == 3


def test_the_fields_prior_is_the_matern_covariance():
    """With no data to speak of near the centre, the posterior there is the prior."""
    corner = np.random.default_rng(0).random((3, 30)) / 50
    data, reach, weight = dict(zip("eny", corner)), 0.1, 1e-3
    fit = gam("y ~ matern(e, n, boundary=SQUARE, n_triangles=4000, range=reach, sp=weight)", data)
    apart = np.array([1e-9, 0.5, 1, 2])
    matrix = fit.predict({"e": 0.5 + reach * apart, "n": 0.5 + 0 * apart}, "lpmatrix")
    steps = (matrix[1:] - matrix.iloc[0]).to_numpy()
    variance = fit.scale * reach**2 / (4 * np.pi * weight)
    assert_allclose(
        np.einsum("ij,ij->i", steps @ fit.vcov().to_numpy(), steps),
        2 * variance * (1 - apart * special.kv(1, apart))[1:],
        rtol=0.06,
    )
    scale = fit.variance_components().variance["residual"]
    assert_allclose(fit.hyperparameters.estimate, [reach, np.sqrt(variance * scale / fit.scale)])


def test_the_field_recovers_its_parameters_and_predicts_as_exact_kriging():
    data = matern_field(1500, 0.05, 2, 0.5)
    old, new = data[:1200], data[1200:]
    fit = gam("y ~ matern(e, n, boundary=SQUARE)", old)
    table = fit.hyperparameters.droplevel("term")
    assert (table.lower < [0.05, 2]).all() and (table.upper > [0.05, 2]).all()
    assert (table.upper / table.lower < 2).all()
    apart = cdist(data[["e", "n"]], old[["e", "n"]]) / 0.05 + 1e-12
    shared = 4 * apart * special.kv(1, apart)
    kriged = shared[1200:] @ np.linalg.solve(shared[:1200] + 0.25 * np.eye(1200), old.y)
    assert np.std(fit.predict(new) - new.truth) < 1.03 * np.std(kriged - new.truth)


def test_the_test_of_a_surface_has_its_level_and_power():
    def rejected(seed, height):
        random = np.random.default_rng(seed)
        e, n = random.random((2, 200))
        data = {"e": e, "n": n, "y": random.normal(height * np.sin(5 * e) * np.cos(4 * n))}
        summary = gam("y ~ bps(e, n, n_triangles=30)", data).summary(scb=False, moran=False)
        return summary.smooths.p_value.iloc[0] < 0.05

    assert np.mean([rejected(seed, 0) for seed in range(100)]) <= 0.1
    assert np.mean([rejected(seed, 0.8) for seed in range(20)]) >= 0.85


@pytest.mark.parametrize("options", ["", ", sp=c(0.3, 2)"])
def test_a_sparse_product_is_the_dense_one(data, monkeypatch, options):
    formula = f"joint ~ te(bps(x, z, n_triangles=40, tension=0), s(u, k=4){options})"
    dense = gam(formula, data)
    monkeypatch.setattr(identify, "ROTATED_UP_TO", 0)
    sparse = gam(formula, data)
    assert sparse._model.terms[0].n_random_null and not dense._model.terms[0].n_random_null
    assert_allclose(sparse.predict(se=True), dense.predict(se=True), atol=1e-3)


def test_centring_is_the_same_with_no_intercept_to_absorb_it():
    data = datasets.horseshoe(300)
    with pytest.warns(UserWarning, match="Keep the intercept"):
        bare = gam("I(y - mean(y)) ~ 0 + bps(lon, lat, n_triangles=40, sp=c(0.1, 1))", data)
    fit = gam("y ~ bps(lon, lat, n_triangles=40, sp=c(0.1, 1))", data)
    assert_allclose(bare.fitted + data.y.mean(), fit.fitted, atol=1e-8)


@pytest.mark.parametrize(
    ("term", "message"),
    [
        ("bps(x, z, tension=-1)", "tension=-1 must be a number, zero or more"),
        ("bps(x, z, tension='auto')", "'REML'"),
        ("bps(x, z, tension=1, fx=TRUE)", "Without a penalty"),
        ("bps(x, z, tension='REML', df=9)", "Give tension= as a number"),
        ("bps(x, z, tension=1, sp=c(1, 2))", "Give it once"),
        ("bps(x, z, sp=c(1, 2, 3))", "one value or 2, not 3"),
        ("bps(x, z, d=1, tension=1)", "nothing bends"),
        ("bps(x, z, anisotropy=2)", "anisotropy=2 is not available"),
        ("ad(bps(x, z, anisotropy=TRUE))", "Use one of the two"),
        ("matern(x, z, anisotropy=TRUE)", "needs a mesh"),
        ("matern(x, z, n_triangles=20, nu=1.5)", "On a mesh nu is 1"),
        ("matern(x, z, n_triangles=20, k=9)", "no option 'k'"),
        ("matern(x, z, n_triangles=20, df=9)", "Give range= as a number"),
    ],
)
def test_options_that_conflict_are_refused(data, term, message):
    with pytest.raises(GeogamError, match=message):
        gam(f"joint ~ {term}", data)
