"""Geometries, with their labels and CRS, from any of the ways in which people hold them."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
import shapely

from geogam.tables import geofiles, rings
from geogam.tables.coordinates import geometry_column, holds_geometries
from geogam.tables.crs import active_geometry, crs_of
from geogam.tables.rows import labels_of
from geogam.tables.sources import is_table
from geogam.tables.table import Table
from geogam.utils.paths import existing


@dataclass
class Shapes:
    """A geometry is None where it is missing."""

    geometries: list[shapely.Geometry | None]
    labels: pd.Index | None = None
    crs: str | None = None
    are_rings: bool = False
    """Whether each polygon is one ring of a whole, so that one inside another is a hole."""

    @property
    def are_points(self) -> bool:
        kinds = {shape.geom_type for shape in self.geometries if shape is not None}
        return bool(kinds) and kinds <= {"Point", "MultiPoint"}


def holds_shapes(source: object) -> bool:
    """Whether this holds geometries, as opposed to numbers."""
    if isinstance(source, str | os.PathLike):
        return geofiles.is_geographic_file(Path(source)) or Path(source).suffix.lower() == ".json"
    is_geojson = isinstance(source, Mapping) and isinstance(source.get("type"), str)
    return is_geojson or "__geo_interface__" in dir(type(source)) or holds_geometries(source)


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
    if isinstance(source, Mapping) and isinstance(source.get("type"), str):
        geometries, ids, crs = geofiles.from_geojson(source)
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


def _from_rings(found: list[np.ndarray]) -> Shapes:
    return Shapes([rings.as_polygon(ring) for ring in found], are_rings=True)


def _from_file(path: Path, axes: Sequence[str]) -> Shapes:
    if path.suffix.lower() in geofiles.NEEDS_GEOPANDAS:
        return read_shapes(geofiles.read_geodataframe(path))
    document = geofiles.read_json(path)
    return (
        _from_rings(rings.from_file(path, axes))
        if document is None
        else read_shapes(document, axes)
    )
