"""Polygons in degrees, whose edges may cross the antimeridian and whose rings may circle a pole.

An edge is straight in longitude and latitude, as in GeoJSON. It goes the short way round, unless it
spans all 360°, as the sides of a polar cap's box do, or the sites show that it goes the long way.
"""

from __future__ import annotations

import numpy as np
import shapely
from shapely.affinity import translate

from geogam.mesh.boundary import polygons_in
from geogam.mesh.charts import Stereographic
from geogam.mesh.outline import edges_of
from geogam.utils.arrays import Array

_STEPS = 200
"""A straight edge is a curve on the other map, so it is cut into steps this small a share of the
shape's extent."""
_ROUNDING = 2.0**-30
"""In degrees. It rejoins the two ends of a ring that circles a pole."""


def _unwrapped(ring: shapely.Geometry) -> Array:
    """Its vertices, with no jump in longitude. Round a pole, it ends 360° from where it began."""
    points = shapely.get_coordinates(ring)
    steps = np.diff(points[:, 0])
    jumps = np.where((np.abs(steps) > 180) & (np.abs(steps) < 360 - 1e-9), np.sign(steps), 0)
    points[1:, 0] -= 360 * jumps.cumsum()
    return points


def _finely(shape: shapely.Geometry) -> shapely.Geometry:
    west, south, east, north = shape.bounds
    return shapely.segmentize(shape, max(east - west, north - south, 1e-9) / _STEPS)


def as_the_sites_suggest(shapes: list[shapely.Geometry], sites: Array) -> list[shapely.Geometry]:
    """If shapes with very long edges hold most sites as they stand, those edges are meant."""
    polygons = [polygon for shape in shapes for polygon in polygons_in(shape)]
    if not polygons or np.abs(np.diff(edges_of(polygons)[..., 0])).max() <= 180:
        return shapes
    inside = shapely.intersects_xy(shapely.union_all(_mended(polygons)), *sites.T)
    return list(shapely.segmentize(shapes, 90)) if inside.mean() > 0.5 else shapes


def points_along(shapes: list[shapely.Geometry]) -> Array:
    """Points all along the polygons' rings, with longitudes in the range of those given."""
    rings = shapely.get_rings([polygon for shape in shapes for polygon in polygons_in(shape)])
    if not len(rings):
        return np.zeros((0, 2))
    lines = shapely.MultiLineString(list(map(_unwrapped, rings)))
    points, given = shapely.get_coordinates(_finely(lines)), shapely.get_coordinates(rings)[:, 0]
    west = 0 if given.max() > 180 else -180
    beyond = (points[:, 0] < given.min()) | (points[:, 0] > given.max())
    points[beyond, 0] = west + (points[beyond, 0] - west) % 360
    return points


def _enclosed(ring: shapely.Geometry, chart: Stereographic) -> shapely.Geometry:
    """What a ring encloses, within 180° of the chart's meridian."""
    points = _unwrapped(ring)
    if abs(points[-1, 0] - points[0, 0]) > 180:
        pole = np.copysign(90, chart.lat)
        points = np.vstack([points, [points[-1, 0], pole], [points[0, 0], pole]])
    points[:, 0] -= 360 * round((points[:, 0].mean() - chart.meridian) / 360)
    shape = shapely.Polygon(points)
    if np.abs(points[:, 0] - chart.meridian).max() <= 180:
        return shape
    shape, window = _mended(shape), shapely.box(chart.meridian - 180, -90, chart.meridian + 180, 90)
    pieces = [translate(shape, turn) & window for turn in (-360, 0, 360)]
    parts = [part for own in pieces for part in polygons_in(own)]
    return shapely.union_all(parts, grid_size=_ROUNDING)


def _mended(shape: shapely.Geometry) -> shapely.Geometry:
    return shapely.make_valid(shape, method="structure", keep_collapsed=False)


def unbroken(shape: shapely.Geometry, chart: Stereographic) -> shapely.Geometry:
    """The same land, as ordinary polygons in the chart's range of longitudes."""
    parts = []
    for polygon in polygons_in(shape):
        coast, *lakes = (_enclosed(ring, chart) for ring in shapely.get_rings(polygon))
        parts.append(_mended(coast) - shapely.union_all(_mended(lakes)) if lakes else coast)
    return shapely.GeometryCollection(parts)


def flattened(land: shapely.Geometry, chart: Stereographic) -> shapely.MultiPolygon:
    """`unbroken` land in the plane.

    It is widened by as much as its steps cut corners. That keeps sites on its edge inside, and
    closes the seam of a polar cap.
    """

    def in_plane(points: Array) -> Array:
        return np.column_stack(chart.flattened(*points.T))

    land = _finely(land)
    ends = edges_of(land)
    start, end, middle = (in_plane(own) for own in (ends[:, 0], ends[:, 1], ends.mean(axis=1)))
    bulge = shapely.distance(shapely.linestrings(np.stack([start, end], 1)), shapely.points(middle))
    margin = max(2 * bulge.max(), 1e-7 * np.ptp(start, axis=0).max())
    flat = _mended(shapely.transform(land, in_plane)).buffer(margin, join_style="mitre")
    return shapely.MultiPolygon(polygons_in(flat))


def lifted(land: shapely.Geometry, chart: Stereographic) -> shapely.Geometry:
    """Land in the plane, as `unbroken` polygons in degrees."""
    curved = shapely.transform(_finely(land), lambda xy: np.column_stack(chart.lifted(*xy.T)))
    return shapely.union_all(_mended(polygons_in(unbroken(curved, chart))))
