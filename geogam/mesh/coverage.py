"""Make sure that a mesh covers all of its land, with triangles that a surface can be fitted on."""

from __future__ import annotations

import numpy as np
import shapely

from geogam.errors import GeogamError
from geogam.mesh.outline import signed_areas, simplify_outwards
from geogam.utils.arrays import Array

_FLAT = 1e-9
"""The height of a triangle, over its length, below which it is lost in rounding."""
_NEEDLE = 1e-3
"""That below which its penalty swamps its neighbours', and a fit may not converge."""
_REMEDY = "Remove the boundary's finest detail, as with its .buffer() and a small distance."


def land_outside(covered: shapely.Geometry, land: shapely.Geometry, grid: float) -> Array:
    """The pieces of land further from what is covered than snapping to the grid accounts for."""
    reach = covered.buffer(2 * grid, quad_segs=2)
    shapely.prepare(reach)
    return shapely.get_parts([] if reach.covers(land) else land.difference(reach))


def flat_triangles(corners: Array) -> Array:
    """Those that have next to no area, or have turned over, as shapes."""
    heights, lengths = _heights_and_lengths(corners)
    return _as_shapes(corners[heights <= _FLAT * lengths])


def thin_triangles(corners: Array, domain: shapely.MultiPolygon, side: float) -> Array:
    """Needles, and the triangles that span a long thread of land, as shapes."""
    heights, lengths = _heights_and_lengths(corners)
    needles = _as_shapes(corners[heights <= _NEEDLE * lengths])
    low = corners[heights < side / 200]
    if not len(low):
        return needles
    coast = domain.boundary
    shapely.prepare(coast)
    spanning = low[shapely.dwithin(coast, shapely.points(low), side / 1e5).all(axis=1)]
    threads = shapely.get_parts(shapely.union_all(_as_shapes(spanning)))
    return np.r_[needles, threads[shapely.minimum_bounding_radius(threads) > 2 * side]]


def _heights_and_lengths(corners: Array) -> tuple[Array, Array]:
    """Each triangle's height over its longest side, and the length of that."""
    steps = np.roll(corners, -1, axis=1) - corners
    lengths = np.sqrt(np.einsum("tij,tij->it", steps, steps).max(axis=0))
    return 2 * signed_areas(corners) / np.maximum(lengths, 1e-300), lengths


def _as_shapes(corners: Array) -> Array:
    return shapely.convex_hull(shapely.linestrings(corners))


def widened(
    domain: shapely.MultiPolygon, slivers: Array, side: float, grid: float
) -> shapely.MultiPolygon:
    """The domain with a margin round each sliver, wide enough for triangles with this side."""
    margin = side / 50
    patches = shapely.union_all(shapely.buffer(slivers, margin, quad_segs=2))
    joined = shapely.union(domain, patches.simplify(margin / 4), grid_size=grid)
    parts = shapely.get_parts(joined.normalize())
    return simplify_outwards(shapely.MultiPolygon(list(parts[shapely.area(parts) > 0])), None, side)


def require_area(area: float, land: shapely.MultiPolygon, grid: float) -> None:
    """Refuse a mesh whose area is further from the land's than snapping accounts for."""
    if not abs(area - land.area) <= grid * land.length:
        raise GeogamError(
            f"The mesh would cover {area / land.area:.4%} of the boundary's area. {_REMEDY}"
        )


def not_meshed(place: Array) -> GeogamError:
    x, y = place
    return GeogamError(f"The land near ({x:.7g}, {y:.7g}) could not be meshed. {_REMEDY}")
