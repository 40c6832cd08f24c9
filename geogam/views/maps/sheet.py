"""The shapes of a map, and the rows whose predictions colour them."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np
import pandas as pd
import shapely

from geogam.design.terms import Term
from geogam.formula.variables import Column
from geogam.mesh.charts import aspect_at
from geogam.model.state import FittedModel
from geogam.plot.atlas import Backdrop
from geogam.plot.shapes import Dots, Pixels, Polygons, Shapes
from geogam.prediction.places import places_of
from geogam.rasters.lattice import Lattice
from geogam.rasters.places import Place
from geogam.tables import crs
from geogam.utils.arrays import Array


@dataclass
class Sheet:
    """Row i colours the shape numbered `spots[i]`. `place` says in what terms they are drawn."""

    backdrop: Backdrop
    place: Place
    rows: pd.DataFrame
    spots: Array
    is_own: bool = False
    """Whether it is the model's, so that a column that it lacks may take a typical value."""
    is_raster: bool = False
    fitted_spots: Array | None = None
    """The shape that holds each fitted row, if the shapes are the data's."""
    known: dict[str, Column] = field(default_factory=dict)
    """Some of the model's variables, with a value for each shape."""
    dimensions: list[str] = field(default_factory=list)
    """The columns that are a raster's other dimensions."""

    @classmethod
    def bare(cls, backdrop: Backdrop, place: Place, fitted_spots: Array) -> Self:
        """One of the model's own, with a row for each shape and no columns."""
        spots = np.arange(backdrop.shapes.size)
        rows = pd.DataFrame(index=spots)
        return cls(backdrop, place, rows, spots, is_own=True, fitted_spots=fitted_spots)

    def take(self, rows: Array) -> Self:
        some = self.rows.iloc[rows].reset_index(drop=True)
        return replace(self, rows=some, spots=self.spots[rows])


def likely_places(model: FittedModel) -> list[Place]:
    """The model's coordinates, or else any two inputs that share a smooth."""
    names = [name for key in model.sites for name in model.columns_behind([key])]
    are_inputs = len(set(names)) == len(names) == 2 and set(names) <= set(model.inputs.variables)
    return places_of(model) or [Place.named(names)] * are_inputs


def region_term(model: FittedModel) -> Term | None:
    """The first whose levels have polygons."""
    return next((term for term in model.terms if term.basis.smooth.polygons()), None)


def backdrop_of(shapes: Shapes, place: Place) -> Backdrop:
    """Distances on the page are in proportion to those on the ground. Regions need no axes."""
    box = shapes.bounds(np.ones(shapes.size, dtype=bool))
    place, spans = place.seen_at(*box.T), np.ptp(box, axis=0)
    is_in_degrees = crs.is_geographic(place.system)
    aspect = aspect_at(box[:, 1]) if is_in_degrees else 1.0
    first, second = ("longitude", "latitude") if is_in_degrees else ("x", "y")
    if len(place.names) == 2:
        first, second = place.names
    return Backdrop(
        shapes,
        None if isinstance(shapes, Polygons) else (first, second),
        aspect if spans.max() < 30 * spans.min() else None,
    )


def shapes_at(points: Array) -> tuple[Shapes, Array]:
    """The cells that some (n, 2) points fill, or else dots; and each point's, or -1."""
    lattice = Lattice.under(points)
    if lattice and np.prod(lattice.shape) <= max(50 * len(points), 1_000_000):
        return Pixels(lattice.x, lattice.y), lattice.locate(points)
    spots, distinct = pd.factorize(points @ [1, 1j])
    return Dots(np.column_stack([distinct.real, distinct.imag])), spots


def distinct_polygons(geometries: pd.Series) -> tuple[Polygons, Array]:
    """The same for polygons, which rows may repeat."""
    shapes = np.array(geometries.array, dtype=object)
    shapes[pd.isna(shapes)] = None
    shapes[(shapely.get_dimensions(shapes) < 2) | shapely.is_empty(shapes)] = None
    spots = pd.factorize(shapely.to_wkb(shapes))[0]
    numbers, firsts = np.unique(spots, return_index=True)
    return Polygons(shapes[firsts[numbers >= 0]]), spots
