"""Fit a model's design again, with other responses or with terms restricted."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np

from geogam.algebra.factor import Factoriser
from geogam.correlated.base import INDEPENDENT, Correlation, Errors
from geogam.design.blocks import HeldRows
from geogam.design.coordinates import Coordinates
from geogam.engine.estimate import Estimate, finish
from geogam.engine.likelihood import Survey, Tilt
from geogam.engine.newton import Outcome
from geogam.engine.partial_likelihood import likelihood_of
from geogam.engine.search import Search
from geogam.families.base import Family
from geogam.model.state import FittedModel
from geogam.utils.arrays import Array
from geogam.utils.notes import collecting_notes
from geogam.utils.parallel import numerics

_FLAT = 0.01
"""A curvature of the score that leaves a parameter undetermined."""
_CLOSE_ENOUGH = 0.1
"""The squared distance from the mode, in standard deviations, at which to stop."""


@dataclass
class Refitter:
    """The family's shapes and the errors' correlation are held at their estimates.

    Correlated rows are whitened, so every response and predictor here is of independent rows.
    """

    rows: HeldRows
    family: Family
    gamma: float
    _factorisers: dict[Coordinates, Factoriser] = field(default_factory=dict)

    @classmethod
    def of(cls, model: FittedModel, purpose: str, errors: Errors | None = None) -> Refitter:
        """`errors` take the place of the model's own."""
        model.require_all_rows(f"{purpose} refits the model, which")
        rows = (errors or model.errors).independent_rows(model.layout, model.observations)
        return cls(rows, model.estimate.family.held_fixed(), model.settings.gamma)

    def predictor(self, coordinates: Coordinates, coef: Array) -> Array:
        return self.rows.predictor(coordinates.to_raw(coef))

    def draw(self, eta: Array, scale: float, random: np.random.Generator) -> Array:
        """A new response for each row."""
        weights = np.where(self.rows.weights > 0, self.rows.weights, 1)
        return self.family.sampler_at(self.rows.y, eta, weights, scale)(random)

    def fit(
        self,
        y: Array | None,
        method: str,
        *models: tuple[Coordinates, Array | None],
        slack: float = 0.0,
    ) -> list[tuple[Search, Outcome]]:
        """Fit each model, from its given log smoothing parameters, to one response."""
        rows, found = self.rows if y is None else self.rows.with_response(y), []
        with numerics(), collecting_notes():
            survey = Survey.of(rows, self.family)
            for coordinates, rho in models:
                likelihood = likelihood_of(rows, coordinates, survey, self.family)
                likelihood.factoriser = self._factorisers.get(coordinates) or likelihood.factoriser
                self._factorisers[coordinates] = likelihood.factoriser
                search = Search.begin(likelihood, self.family, method, self.gamma, rho)
                found.append((search, search.run(slack, restart=False)))
        return found


def re_estimated(model: FittedModel, with_prior: bool, tilt: Tilt | None) -> FittedModel:
    """The model at the mode of its smoothing parameters' posterior, or with them as they are.

    The posterior is the restricted likelihood times the prior of `geogam.engine.priors`. Only its
    neighbourhood matters, so the search stops early.
    """
    estimate, family = model.estimate, model.estimate.family
    rows = model.errors.independent_rows(model.layout, model.observations)
    with numerics(), collecting_notes():
        likelihood = likelihood_of(rows, model.coordinates, Survey.of(rows, family), family, tilt)
        search = Search.begin(likelihood, family, "REML", model.settings.gamma, estimate.rho)
        search.free, search.has_prior = estimate.free & with_prior, with_prior
        search.rho = np.where(search.free, _likely_start(search, estimate), estimate.rho)
        if tilt is None:
            search.start_from(estimate.coef, estimate.rho)
        else:
            search.scale = estimate.scale
        has_shapes = len(estimate.hessian) > estimate.free.sum() and with_prior
        outcome = search.optimise(has_shapes or len(search.held) > 0, slack=_CLOSE_ENOUGH)
        found = replace(model, estimate=finish(search, outcome))
    found.coordinates = model.coordinates
    return found


def _likely_start(search: Search, estimate: Estimate) -> Array:
    """A penalty that has faded out, or is not identified, will end at its prior's centre."""
    curvatures = np.zeros(len(estimate.rho))
    curvatures[estimate.free] = np.diag(estimate.hessian)[: estimate.free.sum()]
    is_idle = (np.abs(curvatures) < _FLAT) & (estimate.rho < search.typical + 1)
    centres = search.criterion(False).prior.centres
    return np.where(is_idle & search.likelihood.coordinates.scaling, centres, search.rho)


def fitted_with_errors(
    model: FittedModel, coordinates: Coordinates, method: str
) -> tuple[Estimate, Correlation]:
    """Fit other terms to a model's rows, and estimate its correlated errors again beside them."""
    assert model.correlation is not None
    refitter = Refitter.of(model, "test()", INDEPENDENT)
    (independent,) = refitter.fit(None, method, (coordinates, None))
    with numerics(), collecting_notes():
        return model.correlation.unfitted().fit(*independent, model.observations)
