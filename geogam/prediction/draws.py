"""Draws of predictions from their posterior."""

from __future__ import annotations

import secrets
from collections.abc import Hashable, Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd

from geogam.families.abilities import has_unordered_classes
from geogam.families.base import Family
from geogam.model.posterior import Posterior
from geogam.model.state import FittedModel
from geogam.prediction.by_term import MAX_MATRIX_ENTRIES
from geogam.prediction.forecast import Forecast
from geogam.prediction.intervals import Predictors
from geogam.prediction.new_rows import NewRows, Request
from geogam.prediction.quantities import (
    Quantity,
    feasible,
    parameter_names,
    tail_factors,
    warn_of_wide_rows,
)
from geogam.utils.arguments import seed_sequence, side_stream, whole_number
from geogam.utils.arrays import Array, chunks

_ENTRIES_AT_ONCE = 4_000_000


@dataclass
class Batch:
    """Some draws: their places among all, and the coefficients' departures from the centre."""

    part: slice
    given_cuts: Array
    """The departures without what the cut points move, (p, draws)."""
    departures: Array
    families: list[tuple[Family, Family]]
    """If the cut points are uncertain, each draw's family after that of its mirror image."""

    def take(self, some: slice) -> Batch:
        part = slice(self.part.start + some.start, self.part.start + some.stop)
        return Batch(part, self.given_cuts[:, some], self.departures[:, some], self.families[some])

    def values(self, quantity: Quantity, eta: Array, mirrored: bool = False) -> Array:
        """(n, draws), from the draws of η or from their mirror images."""
        if not self.families:
            return quantity(eta)
        each = zip(self.families, np.moveaxis(eta, -1, 0))
        return np.column_stack(
            [replace(quantity, family=pair[not mirrored])(own) for pair, own in each]
        )


def batches(
    posterior: Posterior, forecast: Forecast, count: int, seed: int, rows: int = 0
) -> Iterator[Batch]:
    """One seed gives the same coefficients, whatever the forecast and the number of `rows`."""
    assert posterior.given_cuts is not None
    covariance = forecast.covariance(posterior.given_cuts)
    cuts, family = posterior.cuts, posterior.family
    random = np.random.default_rng(seed_sequence(seed))
    for_cuts = side_stream(random, 0)
    for part in chunks(count, max(_ENTRIES_AT_ONCE // max(covariance.size, rows), 4)):
        departures = covariance.draw(random, part.stop - part.start)
        if cuts is None:
            yield Batch(part, departures, departures, [])
            continue
        deviates = for_cuts.standard_normal((departures.shape[1], len(cuts.root)))
        families = [
            (family.with_shapes(family.shapes - move), family.with_shapes(family.shapes + move))
            for move in deviates @ cuts.root.T
        ]
        moved = departures + forecast.extended(cuts.coef_root) @ deviates.T
        yield Batch(part, departures, moved, families)


def draws(
    posterior: Posterior,
    new: object,
    count: int,
    kind: Hashable,
    seed: int | None,
    request: Request,
) -> pd.DataFrame:
    """g⁻¹(X b + offset) for b from the normal approximation to the posterior."""
    posterior = posterior.steadied or posterior
    model, family = posterior.model, posterior.family
    seed = secrets.randbits(64) if seed is None else seed  # classes and blocks must share it
    if kind == "response" and has_unordered_classes(family):
        each = partial(draws, posterior, new, count, seed=seed, request=request)
        return pd.concat(
            {name: each(kind=name) for name in parameter_names(family)}, names=["class"]
        )
    quantity = Quantity.checked(family, kind)
    table = None if new is None else model.recipe.read(new, request.offset)
    size = model.estimate.count if table is None else len(table.labels)
    count = whole_number("n", count, 1, max(1, MAX_MATRIX_ENTRIES // max(size, 1)))

    def drawn(part: FittedModel) -> pd.DataFrame:
        rows = NewRows.read(part, table, request)
        at, factors = _centre(posterior, rows, quantity)
        values = np.empty((rows.frame.size, count))
        for batch in batches(posterior, rows.forecast, count, seed, rows.frame.size):
            eta = at[..., None] + factors[..., None] * rows.predictor.times(batch.departures)
            eta = eta if kind == "link" else feasible(family, eta)
            values[:, batch.part] = batch.values(quantity, eta)
        names = [f"draw_{j + 1}" for j in range(count)]
        return pd.DataFrame(rows.spread(values), rows.index, names, copy=False)

    return model.by_row(drawn) if table is None else drawn(model)


def _centre(posterior: Posterior, rows: NewRows, quantity: Quantity) -> tuple[Array, Array]:
    """The rows' η at the centre, and their `tail_factors`."""
    family, covariance = posterior.family, None
    if posterior.averages and quantity.kind != "link" and family.log_links.any():
        covariance = posterior.covariance and rows.forecast.covariance(posterior.covariance)
    eta, variances = rows.predictor.moments(covariance)
    at = Predictors(eta + rows.offset, variances)
    factors = tail_factors(family, at)
    if (factors < 1).any():
        warn_of_wide_rows(family, at, quantity.mean_and_sd(at)[0])
    return at.eta, factors
