"""A fitted point pattern, and new ones like it."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd
import shapely

from geogam.mesh.charts import Stereographic
from geogam.mesh.sites import EARTH_RADIUS_KM
from geogam.rasters.places import Place
from geogam.storage.registry import stored
from geogam.tables import crs
from geogam.utils.arrays import Array
from geogam.utils.caching import cached_property

_TRIES = 200


@stored("point pattern")
@dataclass(eq=False)
class PointPattern:
    """A model's row is a cell with one value of each mark. Coordinates are those of the cells."""

    points: Array
    rows: Array
    """Each point's."""
    labels: pd.Index
    positions: Array
    given_rows: int
    """These three say which of the data's rows the points are."""
    boxes: Array
    """Each row's cell: its west, south, east and north."""
    cells: int
    outline: str
    """The window, as GeoJSON."""
    system: str | None
    names: list[str]
    """The columns in which the points were given."""
    given_system: str | None

    @cached_property
    def window(self) -> shapely.Geometry:
        window = shapely.from_geojson(self.outline)
        shapely.prepare(window)
        return window

    @property
    def is_in_degrees(self) -> bool:
        """Areas are then in km²."""
        return crs.is_geographic(self.system)

    @property
    def area_unit(self) -> str:
        if self.system is None or self.is_in_degrees:
            return "km²" if self.system else "square units"
        return f"square {crs.import_pyproj('A CRS').CRS(self.system).axis_info[0].unit_name}s"

    def on_the_ground(self, points: Array) -> Array:
        """(n, 2) points in a plane whose areas are in `area_unit`."""
        if not self.is_in_degrees:
            return points
        chart = Stereographic.round(shapely.get_coordinates(self.window))
        return np.column_stack(chart.flattened(*points.T)) * np.radians(EARTH_RADIUS_KM)

    def as_given(self, points: Array) -> dict[str, Array]:
        """(n, 2) points as the data's own columns."""
        return Place(tuple(self.names)).columns(
            crs.transformed(points, self.system, self.given_system)
        )

    def drawn(
        self, expected: Array, nodes: Array, random: np.random.Generator
    ) -> tuple[Array, Array]:
        """A Poisson pattern with these expected counts in the rows: its points and their rows."""
        rows = np.arange(len(expected)).repeat(random.poisson(expected))
        points, left = nodes[rows], np.arange(len(rows))
        for _ in range(_TRIES):  # a cell on the window's edge is partly outside it
            boxes = self.boxes[rows[left]]
            tried = random.uniform(boxes[:, :2], boxes[:, 2:])
            inside = shapely.contains_xy(self.window, *tried.T)
            points[left[inside]], left = tried[inside], left[~inside]
            if not len(left):
                break
        return points, rows
