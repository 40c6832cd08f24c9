"""Fit rows that are sums over cells: linearise them at the fit, fit again, and repeat.

This is Gauss and Newton's method. Where it settles, the exact penalised likelihood is stationary,
and X′WX is its expected information.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import scipy

from geogam.design.areas import area_means, level_predictor, linearised_at
from geogam.design.blocks import Observations, RowsInMemory
from geogam.engine.criteria import Point
from geogam.engine.likelihood import Likelihood, Survey
from geogam.engine.newton import Outcome
from geogam.engine.search import Search
from geogam.families.base import Family
from geogam.families.link_family import LinkFamily
from geogam.utils.arrays import Array

_MOST_ROUNDS = 60
_SETTLED = 1e-3
"""The squared distance, in standard errors, between a fit and where it was linearised."""


def settle_shares(
    search: Search, outcome: Outcome[Point], rows: Observations
) -> tuple[Search, Outcome[Point], Observations]:
    """Returns the last search, where it stopped, and the rows linearised there.

    Each step is stretched or shrunk by Aitken's rule, from how it differs from the last.
    """
    coordinates = search.likelihood.coordinates
    centre, last, stretch = outcome.point.mode.at.coef, None, 1.0
    for _ in range(0 if search.family.is_linear else _MOST_ROUNDS):
        search = _moved(search, linearised_at(rows, search.family, coordinates, centre), centre)
        earlier, outcome = outcome.trace[:-1], search.run(restart=False)
        outcome.trace[:0] = earlier
        step = outcome.point.mode.at.coef - centre
        if _product(outcome.point, search, step, step) < _SETTLED:
            break
        if last is not None:
            change = step - last
            stretch *= -_product(outcome.point, search, last, change) / _product(
                outcome.point, search, change, change
            )
        stretch, last = float(np.clip(stretch, 0.1, 1.5)), step
        centre = centre + stretch * step
    else:
        if not search.family.is_linear:
            outcome = replace(outcome, converged=False, reason="the cells' shares did not settle")
    coef = outcome.point.mode.at.coef
    return search, outcome, linearised_at(rows, search.family, coordinates, coef)


def _product(point: Point, search: Search, one: Array, other: Array) -> float:
    """u′Hv/φ."""
    mode, count = point.mode, search.likelihood.survey.count
    scale = search.scale or 2 * mode.value / count
    return float(one @ (mode.at.gram @ other + mode.penalty.times(other))) / scale


def _moved(search: Search, rows: Observations, coef: Array) -> Search:
    """The search on other rows, from where it had got to."""
    old = search.likelihood
    blocks = RowsInMemory(old.coordinates.layout, rows)
    likelihood = Likelihood(blocks, old.coordinates, Survey.of(blocks, search.family))
    pattern = likelihood.survey.pattern
    if pattern is None or ((pattern != 0) != (old.survey.pattern != 0)).nnz == 0:
        likelihood.factoriser = old.factoriser
    near = likelihood.expand(coef, search.family, "observed", likelihood.start(search.family)[0])
    return replace(search, likelihood=likelihood, near=near, penalty=None)


def null_deviance(rows: Observations, family: Family) -> float:
    """With one value for every cell, and the cells' offsets."""
    areas = rows.frame.as_areas
    assert areas is not None and isinstance(family, LinkFamily)
    start = level_predictor(rows, family)
    unit = 1.0 if family.unbounded_links[0] else abs(start) or float(np.ptp(rows.y))

    def deviance(move: float) -> float:
        with np.errstate(all="ignore"):
            means = area_means(areas, family, np.full(areas.cells.size, start + move * unit))
            found = float(rows.weights @ family.deviance(rows.y, means))
        return found if np.isfinite(found) else np.inf

    return float(scipy.optimize.minimize_scalar(deviance, (0, 0.01), tol=1e-4).fun)
