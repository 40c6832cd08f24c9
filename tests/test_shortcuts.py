"""Quick routes give what the plain ones do."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import interpolate

from geogam import Gamma, Hurdle, bam, datasets, gam
from geogam.design.raw_covariance import RawCovariance
from geogam.engine import steps
from geogam.engine.criteria import Criterion
from geogam.fitting import resolution
from geogam.model import covariances, curvature
from geogam.smooths.splines import CubicRegression, CyclicCubic
from geogam.utils import progress


@pytest.mark.parametrize("order", range(5))
def test_cubic_splines_are_scipys(order):
    knots, x = np.array([1, 1.1, 2, 4, 4.5, 7]), np.linspace(1, 6.99, 50)
    natural = interpolate.CubicSpline(knots, np.eye(6), bc_type="natural")
    assert_allclose(
        CubicRegression.build(x, knots=knots).curves(x, order), natural(x, order), atol=1e-9
    )
    cyclic = interpolate.CubicSpline(knots, np.eye(5)[np.arange(6) % 5], bc_type="periodic")
    found = CyclicCubic.build(x, knots=knots).curves(x - 12 + 1e-9, order)
    assert_allclose(found, cyclic(x + 1e-9, order), atol=1e-8)


@pytest.mark.parametrize(
    "terms",
    [
        "x + f + g",
        "0 + f:x + z:x + C(g, contr.sum)",
        "f * x * z",
        "I(x > 0.5) + C(f, contr.poly):u",
    ],
)
def test_parametric_columns_are_formulaics(data, terms):
    model = gam(f"normal ~ {terms}", data)._model
    parametric, frame = model.parametric, model.observations.frame
    assert parametric._codings is not None
    assert_allclose(parametric.matrix(frame), parametric._by_formulaic(frame), atol=1e-14)


@pytest.mark.parametrize(
    "terms",
    [
        "bps(east, north, n_triangles=120) + st(bps(east, north, n_triangles=30), year)",
        "bps(east, north, d=3, r=1, n_triangles=30) + bps(east, north, by=x, d=3, r=1, "
        "n_triangles=30) + matern(east, north, n_triangles=60)",
    ],
)
def test_a_covariance_on_the_raw_columns_is_the_whole_product(terms):
    model = gam(f"y ~ s(x, k=4) + {terms}", datasets.space_time(70, 3))._model
    coordinates, first = model.coordinates, model.layout.dense_width
    pattern = model.layout.design(model.observations.frame)[0].pattern()
    root = np.random.default_rng(0).normal(size=(coordinates.size, 5))
    covariance, raw_root = root @ root.T, coordinates.to_raw(root)
    restate, expected = RawCovariance(coordinates, pattern), raw_root @ raw_root.T
    found = restate(covariance[:, coordinates.border], covariance[tuple(restate.pairs)])
    assert_allclose(found.dense, expected[:first, :first], atol=1e-9)
    assert_allclose(found.cross, expected[first:, :first], atol=1e-9)
    assert_allclose(found.local.toarray(), expected[first:, first:] * pattern.toarray(), atol=1e-9)


def test_a_hurdle_keeps_no_zeros_between_its_parts(monkeypatch):
    data = datasets.space_time(150, 3).assign(y=lambda rows: np.exp(rows.y) * (rows.y > 0.3))
    field = "~ x + matern(east, north, n_triangles=200)"
    fit = gam([f"y {field}", field], data, Hurdle(Gamma()))
    model, formed = fit._model, fit.predict(data[:40], se=True, covariance="corrected")
    first, second = map(model.coordinates.of, model.terms)
    own = np.isin(np.arange(model.coordinates.size), model.coordinates.border, invert=True)
    assert model.estimate.gram[first][own[first]][:, second][:, own[second]].nnz == 0
    monkeypatch.setattr(covariances, "FORMED_UP_TO", 0)
    again = gam([f"y {field}", field], data, Hurdle(Gamma()))
    assert_allclose(again.predict(data[:40], se=True, covariance="corrected"), formed, rtol=1e-6)
    assert not again._model.covariance.is_formed


def test_surfaces_that_share_draws_get_the_p_values_of_their_own_bands(monkeypatch):
    monkeypatch.setattr(covariances, "FORMED_UP_TO", 0)
    data = datasets.space_time(100, 3)
    data["y"] = np.random.default_rng(0).normal(0.35 * np.sin(5 * data.east))
    terms = (f"matern(east, north, {by}n_triangles=150, sp=c(1, 1))" for by in ("", "by=x, "))
    fit = gam("y ~ " + " + ".join(terms), data)
    shared = fit.summary().smooths.scb_p_value
    alone = [fit.scb(label, method="simulation").attrs["p_value"] for label in shared.index]
    assert shared.between(0.02, 0.95).all()
    assert_allclose(shared, alone, atol=0.07)


@pytest.mark.parametrize("family", ["gaussian", "nb", "tweedie"])
def test_the_curvature_of_a_sparse_fit_is_that_of_whole_refits(family, monkeypatch):
    data = datasets.geoadditive(400, "negbin")
    model = gam("y ~ s(x1, k=5) + matern(lon, lat, n_triangles=250)", data, family)._model
    quick = model.curvature
    assert model.estimate.covariance is None
    monkeypatch.setattr(Criterion, "evaluate_beside", Criterion.evaluate)
    monkeypatch.setattr(curvature, "_STEP", curvature._STEP / 3)
    del model.curvature
    sizes = np.sqrt(np.abs(np.diag(quick.hessian)) + 0.01)
    assert np.abs((quick.hessian - model.curvature.hessian) / np.outer(sizes, sizes)).max() < 0.01


def test_relative_steps_follow_a_valley_that_is_straight_in_the_weights():
    """The score is 50 (λ₁ + λ₂ − 1)² + λ₂/10, which is least where λ₂ is zero."""
    stepper, x = steps.RoughSteps(np.ones(2, dtype=bool)), np.log([0.5, 0.5])
    for _ in range(5):
        weights = np.exp(x)
        gradient = (100 * (weights.sum() - 1) + np.array([0, 0.1])) * weights
        information, room = 100 * np.outer(weights, weights), (x - np.inf, x + np.inf)
        x = x + stepper.step(x, gradient, information, gradient != np.inf, room).move()
    assert_allclose(np.exp(x), [1, 0], atol=1e-5)


def test_the_periods_of_a_field_share_the_least_mesh_that_a_dispersion_allows(monkeypatch):
    monkeypatch.setattr(resolution, "REFINE_ABOVE", 0)
    data = datasets.space_time(80, 3).assign(y=lambda rows: np.exp(rows.y))
    pooled, yearly = (
        len(gam(f"y ~ {term}", data, Gamma("log")).mesh().triangles)
        for term in ("bps(east, north)", "st(bps(east, north), year)")
    )
    assert yearly < 300 < pooled


def test_a_prediction_along_the_periods_is_drawn_at_the_periods():
    data = datasets.space_time(60, 3).assign(y=lambda rows: np.exp(rows.y) * (rows.x > 0.3))
    field = "st(bps(east, north, n_triangles=20), year)"
    (ax,) = gam([f"y ~ {field}", "~ 1"], data, Hurdle(Gamma())).plot_prediction("year").axes
    assert list(ax.lines[0].get_xdata()) == [1, 2, 3]


def test_bam_shows_one_bar(data, monkeypatch):
    bars = []
    monkeypatch.setattr(progress.Bar, "close", lambda bar: bars.append(bar._done))
    bam("normal ~ s(x)", data)
    assert len(bars) == 1 and bars[0] > 0


def test_long_calls_after_the_fit_show_progress(counts, capsys, monkeypatch):
    data, fit = counts
    fit.predict(data, se=True)
    assert not capsys.readouterr().err
    monkeypatch.setattr(progress, "_PROGRESS_DELAY", 0)
    fit.predict(pd.concat([data] * 3), se=True)
    assert "predict" in capsys.readouterr().err
