"""The outer search, where its least value is on a limit at the end of a narrow valley."""

from dataclasses import dataclass
from types import SimpleNamespace

import numpy as np
import pytest
from numpy.testing import assert_allclose

from geogam import cross_validate
from geogam.engine.newton import minimise
from tests.contract.models import Model


@dataclass
class Valley:
    """A quadratic whose least value, at ±(3, 3), is beyond the first parameter's limit of ±1."""

    side: int
    is_rough: bool
    hessian: np.ndarray

    def evaluate(self, x, near=None):
        away = x - 3 * self.side
        return SimpleNamespace(x=x, score=away @ self.hessian @ away / 2)

    def derivatives(self, point):
        return self.hessian @ (point.x - 3 * self.side), self.hessian

    def rough_weights(self, point):
        return np.zeros(2, dtype=bool) if self.is_rough else None


@pytest.mark.parametrize("is_rough", [False, True])
@pytest.mark.parametrize("side", [-1, 1])
def test_the_search_follows_a_valley_to_its_limit_in_a_few_steps(side, is_rough):
    random, limits = np.random.default_rng(0), np.array([1.0, 10])
    for _ in range(100):
        tie, size = 1 - 10 ** random.uniform(-4, -1), 10 ** random.uniform(-1, 2)
        valley = Valley(side, is_rough, size * np.array([[1, -tie], [-tie, 1]]))
        first = valley.evaluate(side * (random.random() + random.normal(0, [0, 0.05])))
        found = minimise(valley, first, -limits, limits, 1e-6, 1e-12)
        assert found.converged and len(found.trace) <= 8
        assert_allclose(found.point.x, side * np.array([1, 3 - 2 * tie]), atol=1e-4)


@pytest.mark.filterwarnings("error:.*did not converge")
def test_a_fold_whose_correlation_runs_to_its_limit_converges():
    model = Model("censored weibull", "st(bps(a, b, tri=T), year)")
    assert np.isfinite(
        cross_validate(model.formula, model.data, 3, seed=0, **model.options).log_score
    )
