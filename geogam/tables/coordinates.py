"""Pairs of coordinates, from arrays, tables with any other columns, and point geometries."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Literal

import numpy as np
import pandas as pd
import shapely

from geogam.errors import GeogamError, listing
from geogam.tables.columns import as_numbers, kind_of, typed
from geogam.tables.crs import active_geometry, crs_of, transformed_whole
from geogam.tables.sources import is_table
from geogam.tables.table import Table
from geogam.tables.wanted import Wanted, words_in
from geogam.utils.arrays import Array

AXES = [
    (("lon", "long", "lng", "longitude"), ("lat", "latitude")),
    (("x",), ("y",)),
    (("e", "east", "easting", "eastings"), ("n", "north", "northing", "northings")),
]
"""The usual names of the first coordinate and of the second."""


def point_coordinates(geometries: pd.Series, name: str, system: str | None = None) -> Array:
    """(n, 2), with NaN for a missing or empty point, and in the CRS `system` if that is given."""
    shapes = np.array(geometries.array, dtype=object)
    shapes[pd.isna(shapes)] = None
    shapes[shapely.is_empty(shapes)] = None
    if (others := shapely.get_type_id(shapes) > 0).any():
        raise GeogamError(
            f"{name} holds a {shapes[others][0].geom_type}, where points are needed. Use the "
            "shapes' .centroid or .representative_point()."
        )
    points = np.column_stack([shapely.get_x(shapes), shapely.get_y(shapes)])
    return transformed_whole(points, crs_of(geometries), system, name)


def named_axes(names: Sequence[str], preferred: Sequence[str] = ()) -> list[str] | None:
    """The two columns whose names say that they are coordinates, the first coordinate first."""
    if len(preferred) == 2 and set(preferred) <= set(names):
        return list(preferred)
    found = usual_pairs(names)
    if len(found) > 1:
        raise GeogamError(
            f"Either {' and '.join(found[0])} or {' and '.join(found[1])} could be the "
            "coordinates. Pass only the two columns that are."
        )
    return found[0] if found else None


def usual_pairs(names: Sequence[str]) -> list[list[str]]:
    """Every two names that are those of a first and a second coordinate."""
    words = {name: words_in(name) for name in names}
    pairs = [[[n for n in names if words[n] & set(usual)] for usual in axes] for axes in AXES]
    return [x + y for x, y in pairs if len(x) == len(y) == 1 and x != y]


def named_order(names: Sequence[object]) -> Literal["x first", "y first"] | None:
    """Which way round two coordinates are, if their names tell."""
    pair = [str(name) for name in names]
    if len(pair) != 2 or not (usual := usual_pairs(pair)):
        return None
    return "x first" if usual[0] == pair else "y first"


def order_of_points(x: object, y: object) -> Literal["x first", "y first"] | None:
    """The same for two columns, or for a table `x` of two columns if `y` is None."""
    if y is not None:
        return named_order([getattr(values, "name", None) for values in (x, y)])
    if not is_table(x):
        return "x first" if isinstance(x, shapely.Geometry) or holds_geometries(x) else None
    names = Table.read(x, Wanted()).names
    return named_order(names) if len(names) == 2 else "x first"


def only_numbers(table: Table) -> list[str]:
    """The two columns of a table whose names say nothing, not counting row numbers and text."""
    names = [name for name in table.names if not name.startswith("Unnamed: ")]
    if len(names) != 2:
        names = [name for name in names if kind_of(table[name]) == "number"]
    if len(names) == 3:
        names = [name for name in names if not (np.diff(as_numbers(table[name], name)) == 1).all()]
    if len(names) != 2:
        raise GeogamError(
            f"It is not clear which of the columns {listing(table.names)} are the two "
            "coordinates. Name them x and y, or lon and lat."
        )
    return names


def as_coordinates(
    source: object, what: str, preferred: Sequence[str] = (), system: str | None = None
) -> Array:
    """(n, 2), a row for each that was given. A table of just two columns keeps their order, unless
    they have the `preferred` names.
    """
    if isinstance(source, shapely.Geometry):
        source = shapely.get_parts(source)
    if not set(preferred) & _column_names(source):
        source = active_geometry(source)
    if is_table(source):
        return _from_table(Table.read(source), what, preferred, system)
    if holds_geometries(source):
        return point_coordinates(typed(source, what), what, system)
    try:
        array = np.asarray(source, dtype=float)
    except (TypeError, ValueError) as error:
        raise GeogamError(f"{what} must hold only numbers or points ({error}).") from None
    if array.ndim != 2 or array.shape[1] != 2:
        raise GeogamError(
            f"{what} has shape {array.shape}. Give an (n, 2) array or table, or point geometries."
        )
    return array


def _column_names(source: object) -> set[object]:
    """Those of a data frame from any library; none for anything else."""
    return set(getattr(source, "columns", ()))


def holds_geometries(source: object) -> bool:
    """Whether this is a vector of shapely geometries."""
    if isinstance(source, list | tuple):
        return any(isinstance(item, shapely.Geometry) for item in source[:100])
    if not isinstance(source, pd.Series | np.ndarray | pd.api.extensions.ExtensionArray):
        return False
    return source.ndim == 1 and kind_of(typed(source, "")) == "geometry"


def geometry_column(table: Table) -> str | None:
    return next((name for name in table.names if table.is_geometry(name)), None)


def _from_table(table: Table, what: str, preferred: Sequence[str], system: str | None) -> Array:
    names = table.names
    if not (preferred and set(preferred) <= set(names)) and (name := geometry_column(table)):
        return point_coordinates(table[name], what, system)
    if len(names) != 2 or set(names) == set(preferred):
        names = named_axes(names, preferred) or only_numbers(table)
    return np.column_stack([as_numbers(table[name], name) for name in names])
