"""Geometries, with their labels and CRS, from any of the ways in which people hold them."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import pandas as pd
import shapely

from geogam.tables import geofiles, geojson, rings
from geogam.tables.coordinates import geometry_column, holds_geometries
from geogam.tables.crs import active_geometry, crs_of
from geogam.tables.parquet import ParquetFiles, is_parquet
from geogam.tables.rows import labels_of
from geogam.tables.sources import is_table
from geogam.tables.table import Table
from geogam.tables.wanted import Wanted
from geogam.utils.paths import existing


@dataclass
class Shapes:
    """A geometry is None where it is missing."""

    geometries: list[shapely.Geometry | None]
    labels: pd.Index | None = None
    crs: str | None = None
    are_rings: bool = False
    """Whether each polygon is one ring of a whole, so that one inside another is a hole."""
    reordered: bool = False
    """Whether they come from a table that had the second coordinate first."""

    @property
    def are_points(self) -> bool:
        present = [shape for shape in self.geometries if shape is not None and not shape.is_empty]
        return bool(present) and not shapely.get_dimensions(present).any()


def holds_shapes(source: object) -> bool:
    """Whether this holds geometries, as opposed to numbers."""
    if isinstance(source, str | os.PathLike):
        path = existing(source)
        return geofiles.is_geographic_file(path) or _geoparquet_column(path) is not None
    has_interface = "__geo_interface__" in dir(type(source))
    return geojson.is_geojson(source) or has_interface or holds_geometries(source)


def read_shapes(source: object, axes: Sequence[str] = ()) -> Shapes:
    """`axes` are the model's names for the coordinates, which a table of vertices may share."""
    if isinstance(source, str | os.PathLike):
        return _from_file(existing(source), axes)
    if isinstance(source, shapely.Geometry):
        return Shapes([source])
    source = active_geometry(source)
    if holds_geometries(source):
        return _from_column(pd.Series(source), labels_of(source))
    source = getattr(source, "__geo_interface__", source)
    if geojson.is_geojson(source):
        geometries, ids, crs = geojson.read_geometries(source)
        return Shapes(geometries, None if ids is None else pd.Index(ids), crs)
    if isinstance(source, Mapping) and holds_geometries(list(source.values())):
        return Shapes(list(source.values()), labels_of(source))
    if is_table(source) and not rings.are_named_rings(source):
        table = Table.read(source)
        if name := geometry_column(table):
            return _from_column(
                table[name], labels_of(source) if isinstance(source, pd.DataFrame) else None
            )
        return _from_rings(rings.from_table(table, axes))
    return _from_rings(rings.from_numbers(source, axes))


def _from_column(column: pd.Series, labels: pd.Index | None) -> Shapes:
    shapes = [item if isinstance(item, shapely.Geometry) else None for item in column]
    return Shapes(shapes, labels, crs_of(column))


def _from_rings(found: rings.Rings) -> Shapes:
    polygons = [rings.as_polygon(ring) for ring in found.vertices]
    return Shapes(polygons, are_rings=True, reordered=found.reordered)


def _from_file(path: Path, axes: Sequence[str]) -> Shapes:
    if path.suffix.lower() in geofiles.NEEDS_GEOPANDAS:
        return read_shapes(geofiles.read_geodataframe(path))
    if name := _geoparquet_column(path):
        table = Table.read(path, Wanted.exactly([name]))
        return _from_column(table[name], table.labels)
    if is_parquet(path):
        return _from_rings(rings.from_table(Table.read(path), axes))
    document = geojson.read_json(path)
    if document is None:
        return _from_rings(rings.from_file(path, axes))
    return read_shapes(document, axes)


def _geoparquet_column(path: Path) -> str | None:
    """The primary column of geometries, if this is GeoParquet."""
    names = ParquetFiles(path, Wanted()).geometry_names if is_parquet(path) else []
    return names[0] if names else None
