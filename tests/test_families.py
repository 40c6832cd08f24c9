"""What every family owes the engine, and what programs may ask of one."""

import copy

import numpy as np
import pytest
import shapely
from numpy.testing import assert_allclose
from scipy import special

import geogam
from geogam import Beta, Gaussian, NegBin, Poisson, Tweedie, gam
from geogam.families.abilities import HasClasses
from geogam.families.base import Family
from geogam.families.records import records

KINDS = [
    kind
    for kind in map(vars(geogam).get, geogam.__all__)
    if isinstance(kind, type) and issubclass(kind, Family)
]


def with_a_response(kind):
    """A family that is ready to fit, and some responses that it allows."""
    family = kind(shapely.box(0, 0, 1, 1)) if kind is geogam.PointProcess else kind()
    y = np.random.default_rng(0).uniform(0.2, 0.8, 30)
    if kind is geogam.Censored:
        y = records(lower=np.where(y < 0.3, -np.inf, y), upper=y + 0.2 * (y > 0.6))
    elif kind is geogam.CoxPH:
        y = records(start=0 * y, stop=y, event=1.0 * (y < 0.6), stratum=0 * y, exposure=y, jump=y)
    elif isinstance(family, HasClasses):
        y = family.first_number + np.arange(30.0) % 3
        family = family.for_classes(list("abc"), 2)
    elif kind.__name__ in ("Poisson", "NegBin", "Hurdle", "ZeroInflated", "PointProcess"):
        y = np.arange(30.0) % 4
    return family.adapted(y), y


@pytest.mark.parametrize("kind", KINDS)
def test_the_core_has_one_shape_and_consistent_derivatives(kind):
    family, y = with_a_response(kind)
    count, average = family.predictors, (family.stand_in(y) if y.dtype.names else y).mean()
    eta = family.constant_predictor(average)[:, None] + np.linspace(-0.02, 0.02, len(y))
    found = family.derivatives(y, eta, 0, 1, 2, 3)
    assert [own.shape for own in found] == [(*[count] * k, len(y)) for k in range(4)]
    for k, step in enumerate(1e-5 * np.eye(count)[..., None]):
        below, above = (family.derivatives(y, eta + move, 0, 1, 2) for move in (-step, step))
        for low, high, slope in zip(below, above, found[1:]):
            assert_allclose((high - low) / 2e-5, slope[k], rtol=1e-4, atol=1e-6)
    assert_allclose(family.loss_at(y, eta), found[0])
    assert family.definite_weights_at(y, eta).shape == found[2].shape
    assert family.definite_weights_slope_at(y, eta).shape == found[3].shape
    like_eta = [
        *family.working_at(y, eta),
        *family.first_problem(y, np.ones(len(y)), average),
        family.mean_slopes_at(eta),
        family.drifting_at(y, eta, 0 * eta),
    ]
    assert {own.shape for own in like_eta} == {eta.shape}
    by_row = [family.mean_at(eta), family.variance_at(eta), *family.parameters_at(eta).values()]
    assert {own.shape for own in by_row} == {y.shape}


def test_the_one_shape_of_the_first_release():
    assert Poisson().shape is None and Gaussian().shape is None and NegBin(2).shape is None
    for kind in (NegBin, Beta):
        assert kind().with_shape(np.log(7)).theta == pytest.approx(7)
        assert kind().with_shape(0.3).shape == pytest.approx(0.3)
    assert Tweedie().with_shape(1).power == pytest.approx(1.01 + 0.98 * special.expit(1))


def test_a_subclass_with_its_own_shape_has_it_estimated(data):
    class ByDispersion(NegBin):
        @property
        def shape(self):
            return -np.log(self.theta or 3)

        def with_shape(self, shape):
            family = copy.copy(self)
            family.theta, family.calls = np.exp(-shape), getattr(self, "calls", 0) + 1
            return family

    own, plain = (gam("over ~ s(x)", data, kind()).family for kind in (ByDispersion, NegBin))
    assert own.calls and own.theta == pytest.approx(plain.theta, rel=1e-3)
