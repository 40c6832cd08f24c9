"""Outlines that are cheap to mesh: a simplified coast, or a hull round a cloud of points."""

from __future__ import annotations

import numpy as np
import scipy
import shapely

from geogam.utils.arrays import Array


def cross(left: Array, right: Array) -> Array:
    return left[..., 0] * right[..., 1] - left[..., 1] * right[..., 0]


def signed_areas(corners: Array) -> Array:
    """Those of triangles, positive for the anticlockwise ones."""
    return cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0]) / 2


def edges_of(land: shapely.Geometry) -> Array:
    """The two ends of every edge of every ring: (edges, 2, 2)."""
    rings = shapely.get_rings(shapely.get_parts(land))
    corners, ring = shapely.get_coordinates(rings, return_index=True)
    return np.stack([corners[:-1], corners[1:]], axis=1)[ring[:-1] == ring[1:]]


def hull_of(points: Array) -> shapely.MultiPolygon:
    """A concave hull with a margin, for points scaled to the unit square.

    Bays narrower than six typical spacings are bridged, and the margin is about one spacing, so
    that further points from the same region mostly fall inside.
    """
    occupied = np.zeros((130, 130), dtype=bool)
    occupied[tuple(np.floor(points * 128 + 0.5137).astype(int).T)] = True
    snapped = np.argwhere(occupied) / 128
    cloud = shapely.multipoints(snapped)
    spacing = np.sqrt(cloud.convex_hull.area / len(snapped))
    try:
        corners = snapped[scipy.spatial.Delaunay(snapped).simplices]
    except scipy.spatial.QhullError:
        hull = cloud.convex_hull
    else:
        lengths = np.linalg.norm(corners - np.roll(corners, 1, axis=1), axis=2)
        ratio = (max(6 * spacing, 0.08) - lengths.min()) / max(np.ptp(lengths), 1e-12)
        hull = shapely.concave_hull(cloud, float(np.clip(ratio, 0, 1)))
    margin = float(np.clip(spacing, 0.012, 0.1))
    widened = hull.buffer(1.2 * margin, quad_segs=2).simplify(0.3 * margin)
    return shapely.MultiPolygon([shapely.Polygon(widened.exterior)])


def _distance_to_segment(point: Array, start: Array, end: Array) -> Array:
    along = end - start
    share = ((point - start) * along).sum(axis=1) / np.maximum((along**2).sum(axis=1), 1e-300)
    return np.linalg.norm(point - start - np.clip(share, 0, 1)[:, None] * along, axis=1)


class _Coast:
    """All rings of a domain, land on the left, with how far each edge is from the true coast."""

    def __init__(self, domain: shapely.MultiPolygon) -> None:
        rings, self.owner = shapely.get_rings(
            shapely.get_parts(shapely.orient_polygons(domain)), return_index=True
        )
        points, ring = shapely.get_coordinates(rings, return_index=True)
        is_open = np.r_[ring[1:] == ring[:-1], False]
        self.points, self.ring = points[is_open], ring[is_open]
        self.error = np.zeros(len(self.ring))
        self.blocked = np.zeros(len(self.ring), dtype=bool)

    def polygon(self) -> shapely.MultiPolygon:
        rings = shapely.linearrings(self.points, indices=self.ring)
        return shapely.multipolygons(shapely.polygons(rings, indices=self.owner))

    def remove_some(self, most: int, tolerance: float, shortest: float) -> bool:
        """Remove the cheapest vertices, each by adding a triangle of sea; False if none can go.

        A bay vertex b between a and c is cut off. An edge bc between two headland vertices is
        replaced by the point where its neighbours meet. With `most` at zero, only edges under
        `shortest` go.
        """
        size = np.bincount(self.ring)[self.ring]
        first, here = np.searchsorted(self.ring, self.ring), np.arange(len(self.ring))
        after, before = first + (here - first + 1) % size, first + (here - first - 1) % size
        a, b, c, d = (self.points[index] for index in (before, here, after, after[after]))
        bay = cross(b - a, c - b) <= 0
        turn = cross(b - a, d - c)
        headland = ~bay & ~bay[after] & (turn > 0)
        reach = cross(c - b, d - c) / np.where(headland, turn, np.inf)
        apex = b + reach[:, None] * (b - a)
        start = np.where(bay[:, None], a, b)
        cost = _distance_to_segment(apex, start, c)
        cost += np.where(bay, np.maximum(self.error[before], self.error), self.error)
        allowed = (bay | headland) & (size > 4) & (cost <= tolerance) & ~self.blocked
        if most <= 0:
            short = np.linalg.norm(c - b, axis=1) < shortest
            allowed &= (short | (bay & short[before])) & (cost < shortest)
        count = int(allowed.sum())
        if count == 0:
            return False
        # Ties are broken in a scattered order, so that a regular coast thins evenly.
        rank = np.empty(len(here), dtype=int)
        rank[np.lexsort((here * 0.6180339887 % 1, np.where(allowed, cost, np.inf)))] = here
        chosen = rank < (count if most <= 0 else min(count, most, max(1, count // 2)))
        for neighbour in (before, before[before], after, after[after]):
            chosen &= rank < rank[neighbour]
        index = np.flatnonzero(chosen)
        added = np.stack([start[index], apex[index], c[index]], axis=1)
        own_edges = np.column_stack([before[before], before, here, after])[index]
        own_edges[~bay[index], 0] = -1
        clear = self._is_open_sea(added, own_edges, np.stack([b, c], axis=1))
        self.blocked[index[~clear]] = True
        index = index[clear]
        moved = index[~bay[index]]
        self.error[before[index]] = np.maximum(self.error[before[index]], cost[index])
        self.error[after[moved]] = np.maximum(self.error[after[moved]], cost[moved])
        self.points[after[moved]] = apex[moved]
        self.blocked[np.r_[before[index], after[index]]] = False
        keep = ~np.isin(here, index)
        self.points, self.ring = self.points[keep], self.ring[keep]
        self.error, self.blocked = self.error[keep], self.blocked[keep]
        return True

    @staticmethod
    def _is_open_sea(added: Array, own_edges: Array, edges: Array) -> Array:
        """Which added triangles meet neither another stretch of coast nor each other."""
        triangles = shapely.convex_hull(shapely.linestrings(added))
        clear = np.ones(len(added), dtype=bool)
        which, edge = shapely.STRtree(shapely.linestrings(edges)).query(triangles, "intersects")
        clear[which[(own_edges[which] != edge[:, None]).all(axis=1)]] = False
        # An adjoining edge can enter a triangle only with its far end, which the next edge shares.
        which, other = shapely.STRtree(triangles).query(triangles, "intersects")
        clear[which[which > other]] = False
        return clear


def simplify_outwards(
    domain: shapely.MultiPolygon, vertices: int | None, side: float
) -> shapely.MultiPolygon:
    """Cut an outline down towards `vertices`, or with None remove only its tiniest edges.

    The coast moves only seawards, by about a triangle's `side` at most, so the result covers the
    domain. No two stretches of coast are joined: straits stay open, and only shallow inlets and
    small lakes are filled.
    """
    coast = _Coast(domain if vertices is None else _without_ponds(domain, side / 3))
    while coast.remove_some(len(coast.ring) - (vertices or len(coast.ring)), 1.2 * side, side / 80):
        pass
    simplified = coast.polygon()
    return simplified if simplified.is_valid else domain


def _without_ponds(domain: shapely.MultiPolygon, radius: float) -> shapely.MultiPolygon:
    """The domain with its lakes filled, if they are within this radius and hold no island."""
    parts = shapely.get_parts(domain)
    rings, owner = shapely.get_rings(parts, return_index=True)
    is_lake = np.r_[False, owner[1:] == owner[:-1]]
    small = np.flatnonzero(is_lake)[shapely.minimum_bounding_radius(rings[is_lake]) < radius]
    with_islands = small[
        shapely.STRtree(parts).query(shapely.polygons(rings[small]), "contains")[0]
    ]
    keep = np.ones(len(rings), dtype=bool)
    keep[np.setdiff1d(small, with_islands)] = False
    return shapely.multipolygons(shapely.polygons(rings[keep], indices=owner[keep]))
