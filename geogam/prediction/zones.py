"""`by=` as polygons: which of them each row lies in."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd
import shapely

from geogam.errors import GeogamError, listing
from geogam.model.state import FittedModel
from geogam.prediction.places import places_of
from geogam.rasters.grids import PolygonFinder
from geogam.rasters.places import Place, places_in
from geogam.tables.crs import active_geometry, crs_of
from geogam.tables.table import Table
from geogam.utils.notes import warn


@dataclass
class Zones:
    polygons: pd.Series
    likely: list[Place]

    @classmethod
    def of(cls, model: FittedModel, by: object) -> Self | None:
        """None unless `by` is a GeoDataFrame, a GeoSeries, or a dict of polygons."""
        if isinstance(by, Mapping) and isinstance(next(iter(by.values()), None), shapely.Geometry):
            return cls(pd.Series(by), places_of(model))
        polygons = active_geometry(by)
        if not isinstance(polygons, pd.Series) or polygons.dtype.name != "geometry":
            return None
        return cls(polygons, places_of(model))

    @property
    def name(self) -> str:
        return f"({self.polygons.index.name or 'zone'})"

    def added_to(self, table: Table, likely: Sequence[Place] = ()) -> Table:
        """The rows that are in some polygon, with a column of its label."""
        places = places_in(table, [*self.likely, *likely])
        if not places:
            raise GeogamError("To be summed by polygons, the rows need coordinates. Add them.")
        shapes = np.array(self.polygons.array, dtype=object)
        box = shapely.total_bounds(shapes).reshape(2, 2).T
        own = Place(("(zones)",), crs_of(self.polygons)).seen_at(*box)
        found = PolygonFinder(shapes).locate(own.converted(places[0].read(table), places[0]))
        if not len(inside := np.flatnonzero(found >= 0)):
            raise GeogamError("No row lies in any polygon of by=. Check the units and the CRS.")
        if len(empty := np.setdiff1d(np.arange(len(shapes)), found)):
            warn(
                f"{len(empty):,} polygons of by= hold no row, and get no sum: "
                f"{listing(self.polygons.index[empty])}. Use finer cells."
            )
        labels = pd.Series(self.polygons.index[found[inside]])
        return table.take(inside).with_columns({self.name: labels})
