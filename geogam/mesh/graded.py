"""Meshes that are finer where sites are dense.

Vertices come from an equilateral lattice whose triangles are quartered, again and again, wherever
they hold far more than their share of the sites. Vertices are never put at the sites themselves: a
surface bends most freely at its vertices, and would fit the sites better than it predicts between
them. Nothing here looks at a response.
"""

from __future__ import annotations

import numpy as np
import shapely

from geogam.mesh.generate import Region, mesh_through
from geogam.mesh.lattice import UNIT_STEPS, nodes_on
from geogam.mesh.outline import simplify_outwards
from geogam.mesh.triangulation import Triangulation
from geogam.utils.arrays import Array

_STEPS = 2**30
"""Sites are snapped to this many steps across the region, so that units and origin do not count."""
_MOST_HALVINGS = 24


def distinct_unit_sites(region: Region, x: Array, y: Array) -> Array:
    """The distinct sites in the region's unit square, whatever the order of the rows."""
    column, row = (
        ((values - origin) * (_STEPS / region.extent)).round().clip(0, _STEPS).astype(np.int64)
        for values, origin in zip(region.chart.flattened(x, y), region.origin)
    )
    keys = np.sort(column * (_STEPS + 1) + row)
    return np.column_stack(np.divmod(keys[np.r_[True, keys[1:] != keys[:-1]]], _STEPS + 1)) / _STEPS


def graded_mesh(region: Region, sites: Array, count: int) -> Triangulation:
    """A lattice of `count` triangles, with more along the coast and among crowded `sites`."""
    side = region.side_for(count)
    if len(sites) > 40 * count:
        sites = sites[np.random.default_rng(0).choice(len(sites), 40 * count, replace=False)]
    domain = simplify_outwards(region.snapped, max(count // 4, 40), side)
    return region.meshed(domain, side, lambda land: _graded_triangles(land, sites, side, count))


def _graded_triangles(
    domain: shapely.MultiPolygon, sites: Array, side: float, count: int
) -> tuple[Array, Array]:
    coast, centre = domain.boundary, np.reshape(domain.bounds, (2, 2)).mean(axis=0)
    shapely.prepare([domain, coast])
    to_lattice = np.linalg.inv(side * UNIT_STEPS)
    levels = [nodes_on(domain, centre, side)]
    levels += _halvings((sites - centre) @ to_lattice, 3 * len(sites) / count + 3, count)
    inside = []
    for depth, nodes in enumerate(levels):
        points = centre + nodes @ (side * UNIT_STEPS)
        points = points[shapely.contains_xy(domain, points)]
        inside.append(
            points[~shapely.dwithin(coast, shapely.points(points), side / 2 ** (depth + 1))]
        )
    shortest = side / 2 ** max(len(levels), 3)
    return mesh_through(domain, np.vstack(inside), side, count, shortest)


def _halvings(sites: Array, most: float, budget: int) -> list[Array]:
    """The midpoints of the sides of the triangles with over `most` sites, level by level.

    Sites and midpoints are in lattice coordinates. It stops once there are `budget` midpoints.
    """
    levels: list[Array] = []
    while len(levels) < _MOST_HALVINGS and sum(map(len, levels)) < budget:
        zoom = 2.0 ** len(levels)
        # The nudge keeps sites of a regular survey off the lattice's lines.
        corner, within = np.divmod(sites * zoom + [1.3e-5, 0.7e-5], 1)
        # Each rhombus holds two triangles. Name each by three times its centre.
        names = (3 * corner + 1 + (within.sum(axis=1, keepdims=True) > 1)) @ [1, 1j]
        names, triangle, counts = np.unique(names, return_inverse=True, return_counts=True)
        if not (crowded := counts > most).any():
            break
        corner, which = np.divmod(np.column_stack([names.real, names.imag])[crowded], 3)
        steps = np.array([[[0.5, 0], [0, 0.5], [0.5, 0.5]], [[0.5, 1], [1, 0.5], [0.5, 0.5]]])
        midpoints = corner[:, None] + steps[which[:, 0].astype(int) - 1]
        levels.append(np.unique(midpoints.reshape(-1, 2), axis=0) / zoom)
        sites = sites[crowded[triangle]]
    return levels
