"""Checks on a model of the errors: the variogram in space, and Ljung-Box in time."""

from __future__ import annotations

import numpy as np
import pandas as pd
import scipy
from numpy.typing import ArrayLike

from geogam.errors import GeogamError
from geogam.families.abilities import has_unordered_classes
from geogam.inference.diagnostics.correlogram import distance_edges
from geogam.inference.diagnostics.neighbourhoods import sites_of
from geogam.inference.diagnostics.residuals import residuals
from geogam.inference.hypotheses.result import TestResult
from geogam.mesh.sites import distances
from geogam.model.state import FittedModel
from geogam.utils.arguments import whole_number
from geogam.utils.arrays import evenly_thinned

_MOST_SITES = 3000


def variogram(model: FittedModel, bins: int | ArrayLike, kind: str, coords: object) -> pd.DataFrame:
    """The semivariance of the residuals by distance, within periods, and the model's."""
    sites, distance = sites_of(model, coords)
    values, errors = residuals(model, kind), model.errors
    edges = distance_edges(bins, sites, distance)
    periods = errors.periods(model.observations.frame)
    sums = np.zeros((3, len(edges) + 1))
    for period in np.unique(periods):
        rows = evenly_thinned(
            np.flatnonzero((periods == period) & (model.observations.weights > 0)), _MOST_SITES
        )
        left, right = np.triu_indices(len(rows), 1)
        apart = distances(sites[rows], sites[rows], distance)[left, right]
        halves = (values[rows][left] - values[rows][right]) ** 2 / 2
        which = np.searchsorted(edges, np.maximum(apart, 1e-300))
        sums += [np.bincount(which, v, len(edges) + 1) for v in (None, apart, halves)]
    pairs, apart, halves = sums[:, 1:-1][:, sums[0, 1:-1] > 0]
    expected = np.full(
        len(pairs),
        {"whitened": 1, "quantile": 1, "pearson": model.estimate.scale}.get(kind, np.nan),
        dtype=float,
    )
    if kind == "pearson":
        expected -= errors.shared_variance(apart / pairs)
    return pd.DataFrame(
        {
            "distance": apart / pairs,
            "semivariance": halves / pairs,
            "pairs": pairs.astype(int),
            "model": expected,
        }
    )


def ljung_box(model: FittedModel, lags: int | None, by: ArrayLike | None) -> TestResult:
    """Test the periods' mean residuals, in sorted order, for autocorrelation (Fang & Chan, §6)."""
    errors = model.errors
    if by is not None and np.ndim(by) == 1:
        periods = pd.Categorical(model.rows("by=").take(by, "by=")).codes
    elif by is None and errors.period_key is not None:
        periods = errors.periods(model.observations.frame)
    else:
        raise GeogamError(
            "ljung_box() needs periods: fit with Matern(..., by=), or pass by=, a label for "
            "each row."
        )
    kind = "quantile" if has_unordered_classes(model.estimate.family) else "response"
    means = (
        pd.Series(residuals(model, kind))[periods >= 0]
        .groupby(periods[periods >= 0])
        .mean()
        .to_numpy()
    )
    count, centred = len(means), means - means.mean()
    if count < 3:
        raise GeogamError(f"ljung_box() needs three or more periods, and there are {count}.")
    lags = min(10, max(1, count // 4)) if lags is None else whole_number("lags", lags, 1, count - 1)
    terms = [
        (centred[lag:] @ centred[:-lag] / (centred @ centred)) ** 2 / (count - lag)
        for lag in range(1, lags + 1)
    ]
    statistic = float(count * (count + 2) * sum(terms))
    description = f"Ljung-Box statistic of {count} period means"
    return TestResult(
        description,
        statistic,
        float(scipy.stats.chi2.sf(statistic, lags)),
        f"chi-squared, {lags} df",
    )
