"""Quick routes give what the plain ones do."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import interpolate

from geogam import Gamma, Hurdle, datasets, gam
from geogam.design.coordinates import _products
from geogam.engine import steps
from geogam.engine.criteria import Criterion
from geogam.fitting import resolution
from geogam.model import curvature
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


@pytest.mark.parametrize("share", [0.05, 1])
def test_chosen_entries_of_a_product(share):
    random = np.random.default_rng(0)
    left, right = random.normal(size=(2, 300, 100))
    left *= random.random(left.shape) < share
    rows, columns = np.nonzero(random.random((300, 300)) < 0.01 * (np.arange(300) > 70)[:, None])
    assert_allclose(
        _products(left, right, rows, columns), (left @ right.T)[rows, columns], atol=1e-12
    )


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
        x = (
            x
            + stepper.step(x, gradient, 100 * np.outer(weights, weights), gradient != np.inf).move()
        )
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


def test_long_calls_after_the_fit_show_progress(counts, capsys, monkeypatch):
    data, fit = counts
    fit.predict(data, se=True)
    assert not capsys.readouterr().err
    monkeypatch.setattr(progress, "_PROGRESS_DELAY", 0)
    fit.predict(pd.concat([data] * 3), se=True)
    assert "predict" in capsys.readouterr().err
