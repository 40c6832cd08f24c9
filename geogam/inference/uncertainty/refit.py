"""Fit a model's design again, with other responses or with terms restricted."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from geogam.algebra.factor import Factoriser
from geogam.design.blocks import RowsInMemory
from geogam.design.coordinates import Coordinates
from geogam.engine.likelihood import Likelihood, Survey
from geogam.engine.newton import Outcome
from geogam.engine.search import Search
from geogam.errors import GeogamError
from geogam.families.base import Family
from geogam.model.state import FittedModel
from geogam.utils.arrays import Array
from geogam.utils.notes import collecting_notes
from geogam.utils.parallel import numerics


@dataclass
class Refitter:
    """The family's shape parameter is held at its estimate."""

    rows: RowsInMemory
    family: Family
    gamma: float
    _factorisers: dict[Coordinates, Factoriser] = field(default_factory=dict)

    @classmethod
    def of(cls, model: FittedModel, purpose: str) -> Refitter:
        if model.correlation is not None:
            raise GeogamError(
                f"{purpose} needs independent errors. For correlated ones use summary() or "
                "compare()."
            )
        model.require_all_rows(f"{purpose} refits the model, which")
        rows = RowsInMemory(model.layout, model.observations)
        return cls(rows, model.estimate.family.held_fixed(), model.settings.gamma)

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
                likelihood = Likelihood(rows, coordinates, survey)
                likelihood.factoriser = self._factorisers.get(coordinates) or likelihood.factoriser
                self._factorisers[coordinates] = likelihood.factoriser
                search = Search.begin(likelihood, self.family, method, self.gamma, rho)
                found.append((search, search.run(slack, restart=False)))
        return found


def draw(
    family: Family, eta: Array, weights: Array, scale: float, random: np.random.Generator
) -> Array:
    return family.law_at(eta, np.where(weights > 0, weights, 1), scale).sample(random)
