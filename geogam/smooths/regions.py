"""The regions of a term, from its options: their names, their polygons and their neighbours."""

from __future__ import annotations

from collections.abc import Collection, Hashable, Mapping
from dataclasses import dataclass
from typing import Self

import numpy as np
import shapely
from scipy import sparse

from geogam.errors import GeogamError, listing, suggestion
from geogam.mesh.neighbours import contiguity
from geogam.smooths.base import Options
from geogam.utils.arrays import Matrix
from geogam.utils.caching import cached_property

_Lists = Mapping[Hashable, Collection[Hashable]]


@dataclass(eq=False)
class NamedPolygons:
    by_name: dict[Hashable, shapely.Geometry]
    crs: str | None


def unpacked(options: Options) -> Options:
    """The options, with mgcv's `xt=list(polys=, nb=)` as `polygons` and `neighbours`."""
    options = dict(options)
    if (xt := options.pop("xt", None)) is None:
        return options
    keys = list(xt) if isinstance(xt, Mapping) else [xt]
    if unknown := [key for key in keys if key not in ("polys", "nb")]:
        raise GeogamError(
            f"xt= has the key {listing(unknown):.40}; the known ones are 'polys' and 'nb'."
            + suggestion(unknown[0], ["polys", "nb"])
        )
    assert isinstance(xt, Mapping)
    return options | {{"polys": "polygons", "nb": "neighbours"}[key]: xt[key] for key in xt}


@dataclass
class Regions:
    """All of them, with data or without."""

    names: list[Hashable]
    polygons: NamedPolygons | None
    lists: _Lists | None

    @classmethod
    def read(cls, polygons: NamedPolygons | None, neighbours: object) -> Self:
        lists = getattr(neighbours, "neighbors", neighbours)  # libpysal's weights
        if isinstance(lists, Collection):
            named = lists if isinstance(lists, Mapping) else dict(enumerate(lists))
            return cls(list(named), polygons, named)
        if lists is not None or polygons is None:
            raise GeogamError(
                "Give polygons= (a GeoDataFrame with a column of the regions, or a dict) or "
                "neighbours= (a dict from each region to its neighbours), or a GeoDataFrame of "
                "polygons as the data."
            )
        return cls(list(polygons.by_name), polygons, None)

    @cached_property
    def shapes(self) -> list[shapely.Geometry]:
        if self.polygons is None:
            return []
        if lacking := [name for name in self.names if name not in self.polygons.by_name]:
            raise GeogamError(f"There is no polygon for {listing(lacking)}. Add one.")
        return [self.polygons.by_name[name] for name in self.names]

    @property
    def crs(self) -> str | None:
        return None if self.polygons is None else self.polygons.crs

    def adjacency(self) -> Matrix:
        links = contiguity(self.shapes) if self.lists is None else _from_lists(self.lists)
        if links.nnz == 0:
            raise GeogamError("No two regions are neighbours. Use bs='re' for unrelated regions.")
        return links


def _from_lists(neighbours: _Lists) -> Matrix:
    place = {name: number for number, name in enumerate(neighbours)}
    pairs = {(name, other) for name in place for other in neighbours[name] if other != name}
    for name, other in sorted(pairs, key=str):
        if (other, name) not in pairs:
            raise GeogamError(
                f"{name!r} lists {other!r} as a neighbour, but {other!r} does not list {name!r}. "
                "Neighbours must be mutual, and given by name."
            )
    rows, columns = np.array([[place[a], place[b]] for a, b in pairs], dtype=int).reshape(-1, 2).T
    return sparse.csr_array((np.ones(len(rows)), (rows, columns)), (len(place), len(place)))
