"""Turn the many ways of giving a boundary into one valid polygon."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from functools import partial, reduce

import numpy as np
import pandas as pd
import shapely
from shapely.geometry.base import BaseMultipartGeometry

from geogam.errors import GeogamError, listing
from geogam.mesh.sites import straddles_antimeridian
from geogam.tables.crs import conflict, transformed_whole
from geogam.tables.geojson import is_geojson
from geogam.tables.rows import labels_of
from geogam.tables.shapes import Shapes, read_shapes
from geogam.utils.notes import about, warn


def boundary_shapes(source: object, axes: Sequence[str], system: str | None) -> Shapes:
    """A boundary's geometries, in the CRS `system` if both that and their own are known."""
    shapes = read_shapes(source, axes)
    if not np.isfinite(shapely.get_coordinates(shapes.geometries)).all():
        raise GeogamError("The boundary has missing or infinite coordinates. Remove them.")
    if not conflict(shapes.crs, system):
        return shapes
    west, south, east, north = shapely.total_bounds(shapes.geometries)
    fine = shapely.segmentize(shapes.geometries, max(east - west, north - south, 1e-9) / 200)
    moved = partial(transformed_whole, source=shapes.crs, target=system, what="The boundary")
    return replace(shapes, geometries=list(shapely.transform(fine, moved)), crs=system)


def read_boundary(shapes: Shapes) -> shapely.MultiPolygon:
    """A planar boundary as one valid multipolygon."""
    pieces = [piece for shape in shapes.geometries if shape for piece in polygons_in(shape)]
    x, y = shapely.get_coordinates(pieces).T
    if len(x) and straddles_antimeridian(x, y):
        raise GeogamError(
            "The boundary seems to cross the antimeridian (longitude ±180). Give it to a term with "
            "degrees=True, or use longitude % 360 or projected coordinates; if it really spans the "
            "globe, add vertices along its sides."
        )
    return joined(shapes)


def joined(shapes: Shapes) -> shapely.MultiPolygon:
    """One valid multipolygon. Self-crossing rings are repaired, with a warning that says where."""
    pieces = [piece for geometry in _nested(shapes) for piece in polygons_in(geometry)]
    parts = polygons_in(shapely.union_all([_repaired(piece) for piece in pieces]))
    if not parts:
        raise GeogamError(
            "The boundary encloses no area. Give polygons, or rings of three or more vertices. To "
            "mesh a cloud of points, pass points=."
        )
    return shapely.MultiPolygon(parts)


def _nested(shapes: Shapes) -> list[shapely.Geometry]:
    """A ring inside another is a hole, and one inside a hole is an island."""
    geometries = [geometry for geometry in shapes.geometries if geometry is not None]
    if not shapes.are_rings or len(geometries) < 2:
        return geometries
    rings = (shapely.union_all(list(map(_repaired, polygons_in(own)))) for own in geometries)
    return [reduce(shapely.symmetric_difference, rings)]


def read_regions(source: object) -> Shapes:
    """One polygon for each region, from a table or file of them, or from a dict or a list in which
    each is a polygon or some rings.
    """
    if isinstance(source, Mapping | list | tuple) and not is_geojson(source):
        items = source.items() if isinstance(source, Mapping) else enumerate(source)
        regions = Shapes([_region(name, item) for name, item in items], labels_of(source))
    else:
        regions = read_shapes(source)
    names = pd.RangeIndex(len(regions.geometries)) if regions.labels is None else regions.labels
    flat = [
        name for name, shape in zip(names, regions.geometries) if not (shape and shape.area > 0)
    ]
    if flat or not len(names):
        raise GeogamError(
            f"polygons= needs a polygon for each region, and has none for {listing(flat) or 'any'}."
        )
    return regions


def _region(name: Hashable, item: object) -> shapely.Geometry | None:
    if item is None or isinstance(item, shapely.Geometry):
        return item
    with about(f"The polygon {name!r}"):
        parts = _nested(read_shapes(item))
    return parts[0] if len(parts) == 1 else shapely.union_all(parts)


def polygons_in(geometry: shapely.Geometry) -> list[shapely.Polygon]:
    if geometry.is_empty:
        return []
    if isinstance(geometry, BaseMultipartGeometry):
        return [polygon for part in geometry.geoms for polygon in polygons_in(part)]
    if geometry.geom_type in ("LineString", "LinearRing") and geometry.is_closed:
        return [shapely.Polygon(shapely.get_coordinates(geometry))]
    return [shapely.force_2d(geometry)] if geometry.geom_type == "Polygon" else []


def _repaired(polygon: shapely.Polygon) -> shapely.Geometry:
    if polygon.is_valid:
        return polygon
    repaired = shapely.make_valid(polygon, method="structure", keep_collapsed=False)
    if not repaired.is_empty:
        fault, _, where = shapely.is_valid_reason(polygon).rstrip("]").partition("[")
        warn(
            f"The boundary was repaired: {fault.lower()}, first at ({where.replace(' ', ', ')}). "
            "Plot the mesh to check the result."
        )
    return repaired
