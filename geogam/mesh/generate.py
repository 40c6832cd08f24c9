"""Build a well-shaped triangulation of a boundary or of a cloud of points."""

from __future__ import annotations

from typing import Any

import numpy as np
import pythoncdt as cdt
import shapely
from scipy.spatial import KDTree

from geogam.arrays import Array
from geogam.errors import GeogamError, whole_number
from geogam.mesh.boundary import as_points, crs_of, read_boundary
from geogam.mesh.outline import hull_of, simplify_outwards
from geogam.mesh.sites import require_planar_spread
from geogam.mesh.triangulation import MAX_TRIANGLES, Triangulation

_GRID = 2.0**-24
"""Unit-square coordinates are snapped to this, so that the mesh is the same in any units."""


def triangulate(
    boundary: Any = None, n_triangles: int = 300, *, points: Any = None, simplify: bool = True
) -> Triangulation:
    """Mesh a domain with about `n_triangles` triangles, or more if its shape needs them.

    `boundary` is a shapely polygon, a GeoDataFrame, a GeoJSON or CSV path, an (n, 2) ring or a
    list of rings; it may have holes and islands. Give `points` instead to mesh a concave hull
    round them. A boundary with too many vertices is simplified outwards unless `simplify` is
    false; the triangles then overhang it, and the true boundary still decides what is inside.
    """
    n_triangles = whole_number("n_triangles", n_triangles, 1, MAX_TRIANGLES * 9 // 10)
    if points is None and _holds_only_points(boundary):
        boundary, points = None, boundary
    if (boundary is None) == (points is None):
        raise GeogamError("Give triangulate() either a boundary or points=, and not both.")
    if boundary is None:
        sites = as_points(points)
        require_planar_spread(*sites.T)
        origin, extent = sites.min(axis=0), np.ptp(sites, axis=0).max()
        exact = hull_of((sites - origin) / extent)
    else:
        polygon = read_boundary(boundary)
        origin = np.array(polygon.bounds[:2])
        extent = (polygon.bounds[2:] - origin).max()
        exact = shapely.transform(polygon, lambda xy: (xy - origin) / extent)
    snapped = shapely.set_precision(shapely.make_valid(exact, method="structure"), _GRID)
    if snapped.is_empty:
        raise GeogamError("The boundary is too thin to mesh. Rescale its axes to like units.")
    domain = shapely.multipolygons(shapely.get_parts(snapped.normalize()))
    side = float(np.sqrt(domain.area / n_triangles * 4 / np.sqrt(3)))
    if simplify:
        detailed = shapely.get_num_coordinates(domain) > max(n_triangles // 2, 40)
        domain = simplify_outwards(domain, max(n_triangles // 8, 40) if detailed else None, side)
    vertices, triangles = _mesh_near_count(domain, side, n_triangles)
    vertices = origin + extent * _back_onto(exact, vertices)
    if boundary is None:
        return Triangulation(vertices, triangles, crs_of(points))
    overhangs = domain.area > exact.area + _GRID * exact.length
    return Triangulation(vertices, triangles, crs_of(boundary), polygon if overhangs else None)


def _holds_only_points(source: Any) -> bool:
    kinds = getattr(source, "geom_type", None)
    return kinds is not None and bool(np.isin(kinds, ["Point", "MultiPoint"]).all())


def _mesh_near_count(domain: Any, side: float, wanted: int) -> tuple[Array, Array]:
    """Adjust the triangles' side, by at most a third, until their number is near `wanted`."""
    attempts, stretch = [], 1.0
    for _ in range(4):
        attempts.append(_mesh(domain, side * stretch))
        excess = len(attempts[-1][1]) / wanted
        if abs(excess - 1) < 0.06 or (excess > 1 and stretch >= 4 / 3):
            break
        stretch = min(stretch * excess**0.6, 4 / 3)
    return min(attempts, key=lambda mesh: abs(len(mesh[1]) - wanted))


def _mesh(domain: Any, side: float) -> tuple[Array, Array]:
    if shapely.get_num_coordinates(domain) > MAX_TRIANGLES:
        raise GeogamError(
            f"The boundary keeps {shapely.get_num_coordinates(domain):,} vertices, and a mesh may "
            f"have {MAX_TRIANGLES:,} triangles. Use simplify=True, or drop the smallest islands."
        )
    rings = shapely.get_rings(shapely.get_parts(shapely.segmentize(domain, 1.3 * side)))
    coast, ring = shapely.get_coordinates(rings, return_index=True)
    coast, number = np.unique(coast, axis=0, return_inverse=True)
    number = number.ravel()
    edges = np.column_stack([number[:-1], number[1:]])[ring[:-1] == ring[1:]]
    mesher: Any = cdt.Triangulation(
        cdt.VertexInsertionOrder.AS_PROVIDED, cdt.IntersectingConstraintEdges.TRY_RESOLVE, 1e-12
    )
    mesher.insert_vertices(np.vstack([coast, _lattice(domain, side)]))
    mesher.insert_edges(edges.astype(np.uintc))
    sea = mesher.collect_outer_triangles_and_holes()
    mesher.refine_triangles(
        len(coast), cdt.RefinementCriterion.SMALLEST_ANGLE, np.radians(18), sea, side / 8
    )
    mesher.finalize_triangulation(sea)
    points = mesher.vertices_array()
    used, triangles = np.unique(mesher.triangles_array()["vertices"], return_inverse=True)
    return np.column_stack([points["x"], points["y"]])[used], triangles.reshape(-1, 3)


def _lattice(domain: Any, side: float) -> Array:
    """The points of an equilateral lattice that lie well inside the domain."""
    found = [np.empty((0, 2))]
    for part in domain.geoms:
        left, bottom, right, top = part.bounds
        columns, rows = int((right - left) / side / 2) + 1, int((top - bottom) / side / 1.7) + 1
        i, j = np.mgrid[-columns : columns + 1, -rows : rows + 1].reshape(2, -1)
        x = (left + right) / 2 + side * (i + j % 2 / 2)
        y = (bottom + top) / 2 + side * j * np.sqrt(3) / 2
        inside = shapely.contains_xy(part.buffer(-0.55 * side), x, y)
        found.append(np.column_stack([x, y])[inside])
    return np.vstack(found)


def _back_onto(exact: Any, vertices: Array) -> Array:
    """Undo the snapping: return vertices that are within it of the true boundary onto it."""
    corners = shapely.get_coordinates(exact)
    gap, nearest = KDTree(corners).query(vertices, distance_upper_bound=_GRID)
    coast = exact.boundary
    shapely.prepare(coast)
    sites = shapely.points(vertices)
    on_edge = np.isinf(gap) & shapely.dwithin(coast, sites, _GRID)
    moved = vertices.copy()
    moved[gap < np.inf] = corners[nearest[gap < np.inf]]
    moved[on_edge] = shapely.get_coordinates(shapely.shortest_line(coast, sites[on_edge]))[::2]
    return moved
