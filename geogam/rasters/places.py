"""Which columns say where a row is, and in what CRS."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd
import shapely

from geogam.errors import GeogamError
from geogam.tables import crs
from geogam.tables.columns import as_numbers
from geogam.tables.coordinates import AXES, named_order, point_coordinates, usual_pairs
from geogam.tables.table import Table
from geogam.utils.arrays import Array

LONGITUDES, LATITUDES = AXES[0]
AXIS_WORDS = frozenset(word for axes in AXES for words in axes for word in words)


@dataclass(frozen=True)
class Place:
    """The `names` of two coordinates, x first, or of one column of points."""

    names: tuple[str, ...]
    crs: str | None = None
    meridian: float | None = None
    """The middle of the first coordinate's values, if the two could be degrees."""

    @classmethod
    def named(cls, names: Sequence[str], system: str | None = None) -> Self:
        return cls(tuple(names[::-1] if named_order(names) == "y first" else names), system)

    def seen_at(self, x: Array, y: Array) -> Self:
        """The same, with what some of its values tell. GeoJSON calls planar numbers degrees."""
        x, y = x[np.isfinite(x)], y[np.isfinite(y)]
        if x.size and y.size and np.abs(x).max() <= 540 and np.abs(y).max() <= 90.001:
            return replace(self, meridian=float(x.min() + x.max()) / 2)
        return replace(self, crs=None) if x.size and crs.is_geographic(self.crs) else self

    @property
    def is_named_as_degrees(self) -> bool:
        first = self.names[0].casefold()
        return len(self.names) == 2 and ("lon" in first or first in LONGITUDES)

    @property
    def system(self) -> str | None:
        """The CRS, or else longitude and latitude if the names and the values suggest those."""
        is_likely = self.is_named_as_degrees and self.meridian is not None
        return self.crs or (crs.LONGITUDE_LATITUDE if is_likely else None)

    def read(self, table: Table) -> Array:
        """(n, 2)."""
        if len(self.names) == 1:
            return point_coordinates(table[self.names[0]], self.names[0], self.crs)
        return np.column_stack([as_numbers(table[name], name) for name in self.names])

    def converted(self, points: Array, source: Place) -> Array:
        """Another place's (n, 2) points in this one's terms. With no CRS they are the same."""
        systems = (source.system, self.system) if source.crs or self.crs else (None, None)
        points = crs.transformed(points, *systems)
        system = self.system or source.system
        if self.meridian is None or source.meridian is None and not source.crs or system is None:
            return points
        if (self.crs or source.crs) is None or crs.is_geographic(system):
            return np.column_stack([crs.wrapped(points[:, 0], self.meridian), points[:, 1]])
        return points

    def columns(self, points: Array) -> dict[str, Array]:
        """(n, 2) points as this place's columns."""
        if len(self.names) == 2:
            return dict(zip(self.names, points.T))
        shapes = np.asarray(shapely.points(points))
        shapes[np.isnan(points).any(axis=1)] = None
        return {self.names[0]: shapes}


def places_in(table: Table, likely: Sequence[Place] = (), never: Sequence[str] = ()) -> list[Place]:
    """Every way in which a table may say where its rows are: by points, in the `likely` ways, and
    by columns with the usual names. The columns `never` are not coordinates.
    """
    names = [name for name in table.names if name in table and name not in never]
    points = [
        Place((name,), crs.crs_of(table[name]))
        for name in names
        if table.is_geometry(name) and _are_points(table[name])
    ]
    pairs = [own for own in likely if len(own.names) == 2 and set(own.names) <= set(names)]
    exact = [name for name in names if name.casefold() in AXIS_WORDS]
    pairs += [Place(tuple(pair)) for pair in (*usual_pairs(exact), *usual_pairs(names))]
    found: dict[tuple[str, ...], Place] = {}
    for place in (*points, *pairs):
        try:
            found.setdefault(place.names, place.seen_at(*place.read(table).T))
        except GeogamError:  # they do not hold numbers
            continue
    return list(found.values())


def _are_points(column: pd.Series) -> bool:
    return all(shape.geom_type == "Point" for shape in column.dropna()[:100])
