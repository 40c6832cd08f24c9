"""The nodes of a lattice that fall on land, found row by row so that the sea costs nothing."""

from __future__ import annotations

import numpy as np
import shapely

from geogam.mesh.outline import edges_of
from geogam.utils.arrays import Array

UNIT_STEPS = np.array([[1, 0], [0.5, np.sqrt(3) / 2]])
"""Node (i, j) of the equilateral lattice with unit sides is at (i, j) @ UNIT_STEPS."""


def runs(counts: Array) -> tuple[Array, Array]:
    """For runs of these lengths laid end to end, each entry's run and its place in that run."""
    run = np.repeat(np.arange(len(counts)), counts)
    return run, np.arange(len(run)) - (counts.cumsum() - counts)[run]


def nodes_on(land: shapely.Geometry, centre: Array, side: float) -> Array:
    """The nodes (i, j) on the land, of the lattice with this side and node (0, 0) at `centre`.

    They are sorted by i and then j. Those on the very coast may be in or out.
    """
    ends = (edges_of(land) - centre) @ np.linalg.inv(side * UNIT_STEPS)
    # An edge crosses the rows from its lower end up to, but not including, its upper end.
    lowest, beyond = np.sort(np.ceil(ends[..., 1]).astype(int), axis=1).T
    edge, above = runs(beyond - lowest)
    row = lowest[edge] + above
    (i0, j0), (i1, j1) = ends[edge, 0].T, ends[edge, 1].T
    crossing = i0 + (row - j0) / (j1 - j0) * (i1 - i0)
    # Along a row, the crossings take turns to enter the land and to leave it.
    order = np.lexsort((crossing, row))
    enter, leave = np.ceil(crossing[order]).astype(int).reshape(-1, 2).T
    stretch, along = runs(leave - enter)
    i, j = enter[stretch] + along, row[order][::2][stretch]
    return np.column_stack([i, j])[np.lexsort((j, i))]


def points_well_inside(domain: shapely.MultiPolygon, side: float) -> Array:
    """The points over half a side from the coast, of a lattice centred on each part."""
    found = [np.empty((0, 2))]
    for part in domain.geoms:
        if (inland := part.buffer(-0.55 * side)).is_empty:
            continue
        centre = np.reshape(part.bounds, (2, 2)).mean(axis=0)
        i, row = nodes_on(part, centre, side).T
        column = i + row // 2
        x = centre[0] + side * (column + row % 2 / 2)
        y = centre[1] + side * row * np.sqrt(3) / 2
        # The order settles the mesher's ties, so it is part of the result.
        points = np.column_stack([x, y])[np.lexsort((row, column))]
        found.append(points[shapely.contains_xy(inland, points)])
    return np.vstack(found)
