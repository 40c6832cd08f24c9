"""Moran's I by class of distance."""

from __future__ import annotations

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from geogam.errors import GeogamError
from geogam.inference.diagnostics.moran_statistic import moran_test
from geogam.inference.diagnostics.neighbourhoods import Sites
from geogam.inference.diagnostics.residuals import checking_kind, residuals
from geogam.mesh.sites import diameter
from geogam.model.state import FittedModel
from geogam.utils.arguments import whole_number
from geogam.utils.arrays import Array


def distance_edges(bins: int | ArrayLike, sites: Array, distance: str) -> Array:
    """Given edges, or that many even classes out to half the largest distance."""
    if np.ndim(bins) == 0:
        return np.linspace(0, diameter(sites, distance) / 2, whole_number("bins", bins, 1, 500) + 1)
    edges = np.asarray(bins, dtype=float)
    if len(edges) < 2 or edges[0] < 0 or not (np.diff(edges) > 0).all():
        raise GeogamError(
            "bins= must be a number of classes, or increasing distances from zero up."
        )
    return edges


def correlogram(model: FittedModel, bins: int | ArrayLike, coords: object) -> pd.DataFrame:
    """Moran's I with binary weights in each distance class, and its two-sided p-value."""
    at, rows = Sites.of(model, coords, 4000), []
    values = at.pooling(residuals(model, checking_kind(model)))
    edges = distance_edges(bins, at.places, at.distance)
    for lower, upper in zip(edges, edges[1:]):
        links = at.within(upper, lower)
        found: list[float] = [np.nan] * 4
        if np.count_nonzero(links.sum(axis=1)) > 3:
            result = moran_test(values, links, "two-sided")
            found = [
                result.statistic,
                result.expected,
                np.sqrt(max(result.variance, 0)),
                result.p_value,
            ]
        rows.append([(lower + upper) / 2, links.nnz // 2, *found])
    table = pd.DataFrame(
        rows, columns=["distance", "pairs", "statistic", "expected", "sd", "p_value"]
    )
    table.attrs["notes"] = at.pooling.notes
    return table
