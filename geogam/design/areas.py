"""Rows whose means are sums over cells, made linear in the coefficients.

An area's predictor is η = g(Σ a_j g⁻¹(η_j)), for its cells' predictors η_j and weights a_j. To the
first order about some coefficients it is Σ s_j x_j′b plus an offset, with the shares s_j = ∂η/∂η_j.
Under a log link those are the cells' shares of the area's mean.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from geogam.design.blocks import Observations, partition
from geogam.design.coordinates import Coordinates
from geogam.families.base import Family
from geogam.families.link_family import LinkFamily
from geogam.formula.variables import AreaFrame
from geogam.utils.arrays import Array
from geogam.utils.parallel import in_threads


def cell_weights(areas: AreaFrame, family: LinkFamily) -> Array:
    """a. A proportion is the average of its cells', and any other mean their sum."""
    weights = areas.cell_weights
    return weights / areas.sums(weights)[areas.owners] if family.mean_range[1] == 1 else weights


def cell_predictors(areas: AreaFrame, coordinates: Coordinates, coef: Array) -> Array:
    """x_j′b."""
    layout, raw, found = coordinates.layout, coordinates.to_raw(coef), np.empty(areas.cells.size)
    parts = partition(layout, areas.cells)

    def fill(number: int) -> None:
        rows, cells = parts[number]
        found[rows] = layout.design(areas.cells.take(rows), cells)[0].times(raw)[0]

    list(in_threads(fill, range(len(parts))))
    return found


def area_means(areas: AreaFrame, family: LinkFamily, predictors: Array) -> Array:
    means = family.link_function.inverse(predictors + areas.cell_offsets)
    return areas.sums(cell_weights(areas, family) * means)


def linearised(rows: Observations, family: Family, predictors: Array) -> Observations:
    """The rows with the shares and the offset that are exact at these values of x_j′b."""
    areas = rows.frame.as_areas
    assert areas is not None and isinstance(family, LinkFamily)
    link, mean = family.link_function, area_means(areas, family, predictors)
    of_cells, eta = predictors + areas.cell_offsets, link.forward(mean)
    slopes = link.slopes(of_cells, link.inverse(of_cells))[0]
    shares = cell_weights(areas, family) * slopes / link.slopes(eta, mean)[0][areas.owners]
    offset = eta - areas.sums(shares * predictors)
    return replace(rows, frame=replace(areas, shares=shares), offset=offset[None])


def linearised_at(
    rows: Observations, family: Family, coordinates: Coordinates, coef: Array
) -> Observations:
    """The same at some coefficients. Rows that are not areas are left as they are."""
    areas = rows.frame.as_areas
    if areas is None or not areas.size:
        return rows
    return linearised(rows, family, cell_predictors(areas, coordinates, coef))


def level_predictor(rows: Observations, family: LinkFamily) -> float:
    """One value for every cell that gives about the average response."""
    areas = rows.frame.as_areas
    assert areas is not None
    sizes = areas.sums(cell_weights(areas, family))
    average = np.array([rows.weights @ rows.y / (rows.weights @ sizes)])
    family.start(average, np.ones(1), average[0])  # which refuses one that the link cannot give
    if family.link == "log":
        return float(
            np.log(
                rows.weights @ rows.y / (rows.weights @ area_means(areas, family, 0 * areas.shares))
            )
        )
    return float(family.link_function.forward(average)[0])
