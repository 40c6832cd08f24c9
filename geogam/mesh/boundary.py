"""Turn the many ways of giving a boundary into one valid polygon."""

from __future__ import annotations

import json
import os
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import shapely
from shapely.geometry import shape

from geogam.arrays import Array
from geogam.errors import GeogamError, warn
from geogam.mesh.sites import straddles_antimeridian
from geogam.textfiles import TextTable, read_text

_FORMS = (
    "Give a shapely polygon, a GeoDataFrame, a GeoJSON or CSV file, an (n, 2) array of ring "
    "vertices, or a list of such rings."
)


def crs_of(source: Any) -> str | None:
    crs = getattr(source, "crs", None) if hasattr(source, "__geo_interface__") else None
    return None if crs is None else crs.to_string()


def read_geometries(source: Any) -> list[Any]:
    """The shapely geometries in a boundary of any accepted form, unrepaired."""
    if isinstance(source, str | os.PathLike):
        source = _read_file(source)
    if isinstance(source, shapely.Geometry):
        return [source]
    if isinstance(source, Mapping):
        return _from_geojson(source)
    if hasattr(source, "__geo_interface__"):
        if hasattr(source, "geometry"):
            return [geometry for geometry in source.geometry if geometry is not None]
        return _from_geojson(source.__geo_interface__)
    if isinstance(source, list | tuple) and source:
        if all(isinstance(item, shapely.Geometry) for item in source):
            return list(source)
        if np.ndim(source[0]) == 2:
            # A ring inside another is a hole, and one inside a hole is an island.
            nested = shapely.Polygon()
            for ring in source:
                nested = nested.symmetric_difference(_repaired(_from_ring(ring)))
            return [nested]
    return [_from_ring(source)]


def read_boundary(source: Any) -> shapely.MultiPolygon:
    """One valid multipolygon. Self-crossing rings are repaired, with a warning that says where."""
    pieces = [piece for geometry in read_geometries(source) for piece in _polygons(geometry)]
    x, y = shapely.get_coordinates(pieces).T
    if not (np.isfinite(x).all() and np.isfinite(y).all()):
        raise GeogamError("The boundary has missing or infinite coordinates. Remove them.")
    if len(x) and straddles_antimeridian(x, y):
        raise GeogamError(
            "The boundary seems to cross the antimeridian (longitude ±180). Use longitude % 360 "
            "or projected coordinates; if it really spans the globe, add vertices along its sides."
        )
    parts = _polygons(shapely.union_all([_repaired(piece) for piece in pieces]))
    if not parts:
        raise GeogamError(
            f"The boundary encloses no area. {_FORMS} To mesh a cloud of points, pass points=."
        )
    return shapely.MultiPolygon(parts)


def as_points(points: Any) -> Array:
    """An (n, 2) array of the finite sites in an array, table or set of point geometries."""
    if hasattr(points, "__geo_interface__"):
        points = shapely.get_coordinates(read_geometries(points))
    sites = _coordinates(points, "points= must be an (n, 2) array or table, or point geometries.")
    sites = sites[np.isfinite(sites).all(axis=1)]
    if not len(sites):
        raise GeogamError("points= holds no site with two finite coordinates.")
    return sites


def _read_file(path: str | os.PathLike[str]) -> Any:
    if os.fspath(path).lower().endswith((".shp", ".gpkg")):
        raise GeogamError(f"Read {path} with geopandas.read_file and pass the result.")
    text = read_text(path).lstrip()
    if "{" not in text:
        table = pd.concat(TextTable.sniff(path).blocks(1_000_000))
        return table.loc[:, ~table.columns.str.startswith("Unnamed: ")]
    try:
        return json.loads(text)
    except json.JSONDecodeError as error:
        raise GeogamError(f"{path} is not valid GeoJSON: {error}. Export it again.") from None


def _from_geojson(item: Mapping[str, Any]) -> list[Any]:
    try:
        if item["type"] == "FeatureCollection":
            return [shape(entry["geometry"]) for entry in item["features"] if entry["geometry"]]
        return [shape(item["geometry"] if item["type"] == "Feature" else item)]
    except (LookupError, TypeError, ValueError, AttributeError, shapely.errors.ShapelyError) as e:
        raise GeogamError(f"The boundary is not valid GeoJSON ({e!r}). {_FORMS}") from None


def _coordinates(source: Any, remedy: str) -> Array:
    try:
        array = np.asarray(source, dtype=float)
    except (TypeError, ValueError) as error:
        raise GeogamError(f"The coordinates are not all numbers ({error}). {remedy}") from None
    if array.ndim != 2 or array.shape[1] != 2:
        raise GeogamError(f"The coordinates have shape {array.shape}. {remedy}")
    return array


def _from_ring(source: Any) -> Any:
    ring = _coordinates(source, _FORMS)
    if len(ring) < 3 or not np.isfinite(ring).all():
        raise GeogamError("A boundary ring needs three or more vertices, all finite.")
    polygon = shapely.Polygon(ring)
    steps = np.hypot(*np.diff(ring, axis=0).T)
    jumps_about = len(ring) > 20 and np.median(steps) > 0.15 * np.ptp(ring, axis=0).max()
    if jumps_about and not polygon.is_valid:
        raise GeogamError(
            "The ring crosses itself all over, as a cloud of points would. List the vertices "
            "in order round the boundary, or use triangulate(points=...)."
        )
    return polygon


def _polygons(geometry: Any) -> list[Any]:
    if geometry.is_empty:
        return []
    if hasattr(geometry, "geoms"):
        return [polygon for part in geometry.geoms for polygon in _polygons(part)]
    if geometry.geom_type in ("LineString", "LinearRing") and geometry.is_closed:
        return [shapely.Polygon(shapely.get_coordinates(geometry))]
    return [shapely.force_2d(geometry)] if geometry.geom_type == "Polygon" else []


def _repaired(polygon: Any) -> Any:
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
