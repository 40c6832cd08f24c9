"""Smooths of factors: random effects and Markov random fields."""

from __future__ import annotations

from collections.abc import Collection, Hashable, Mapping
from dataclasses import dataclass
from functools import cached_property
from math import prod
from typing import Self

import numpy as np
import pandas as pd
import shapely
from scipy import linalg, sparse
from scipy.sparse.csgraph import connected_components, laplacian
from scipy.sparse.linalg import eigsh

from geogam.errors import GeogamError, listing, suggestion
from geogam.mesh.boundary import read_regions
from geogam.mesh.neighbours import contiguity
from geogam.smooths.base import Options, Smoother, built_in
from geogam.smooths.building import MAX_BASIS, MAX_LEVELS
from geogam.utils.arguments import whole_number
from geogam.utils.arrays import Array, Matrix
from geogam.utils.notes import warn

_Lists = Mapping[Hashable, Collection[Hashable]]


def require_few(count: int) -> None:
    if count > MAX_LEVELS:
        raise GeogamError(
            f"It has {count:,} coefficients; the limit is {MAX_LEVELS:,}. Pool levels."
        )


@built_in("re")
@dataclass(eq=False)
class RandomEffect(Smoother):
    """Independent normal coefficients for the interaction of factors and numeric variables."""

    counts: list[int]
    """The number of levels of each variable; 0 for a numeric one."""

    centred = False
    random = True
    has_curves = False
    ignored = ("k", "m")

    @classmethod
    def roles(cls, count: int) -> list[str]:
        return ["labels"] * count

    @classmethod
    def build(cls, *columns: Array | pd.Categorical) -> Self:
        smooth = cls([len(c.categories) if isinstance(c, pd.Categorical) else 0 for c in columns])
        require_few(smooth.size)
        if not any(smooth.counts) and np.array_equal(columns[0], columns[0].round()):
            warn("The variable is numeric, so this is one random slope. For groups, use factor().")
        return smooth

    @property
    def size(self) -> int:
        return prod(filter(None, self.counts))

    @cached_property
    def table(self) -> Array:
        return np.arange(self.size)[:, None]

    def locate(self, *columns: Array) -> Array:
        cells = np.zeros(len(columns[0]), dtype=int)
        for column, count in list(zip(columns, self.counts))[::-1]:
            cells = cells * count + column if count else cells
        return cells

    def values(self, cells: Array, *columns: Array) -> Array:
        numbers = (column for column, count in zip(columns, self.counts) if not count)
        return prod(numbers, start=np.ones(columns[0].shape))[:, None, :]

    def penalties(self) -> list[Matrix]:
        return [sparse.eye_array(self.size, format="csr")]

    def null_space(self) -> Array:
        return np.zeros((self.size, 0))


@built_in("mrf")
@dataclass(eq=False)
class MarkovField(Smoother):
    """One value for each region, penalised by the squared differences between neighbours."""

    adjacency: Matrix
    reduction: Array | None
    shapes: list[str]
    """The regions' polygons as GeoJSON, if they were given."""

    ignored = ("m",)
    has_fixed_levels = True

    @classmethod
    def roles(cls, count: int) -> list[str]:
        return ["factor"] * count

    @staticmethod
    def regions(
        polygons: object = None, neighbours: object = None, xt: object = None, **_: object
    ) -> tuple[list[Hashable], dict[Hashable, shapely.Geometry] | None, _Lists | None]:
        """The regions' names, with or without data, and their polygons or neighbour lists."""
        if xt is not None:
            keys = list(xt) if isinstance(xt, Mapping) else [xt]
            if unknown := [key for key in keys if key not in ("polys", "nb")]:
                raise GeogamError(
                    f"xt= has the key {listing(unknown):.40}; the known ones are 'polys' and 'nb'."
                    + suggestion(unknown[0], ["polys", "nb"])
                )
            assert isinstance(xt, Mapping)
            polygons, neighbours = xt.get("polys", polygons), xt.get("nb", neighbours)
        lists = getattr(neighbours, "neighbors", neighbours)  # libpysal's weights
        shapes = None if polygons is None else _by_name(polygons)
        if isinstance(lists, Collection):
            named = lists if isinstance(lists, Mapping) else dict(enumerate(lists))
            return list(named), shapes, named
        if lists is not None or shapes is None:
            raise GeogamError(
                "Give polygons= (a GeoDataFrame indexed by region, or a dict) or neighbours= (a "
                "dict from each region to its neighbours)."
            )
        return list(shapes), shapes, None

    @classmethod
    def fixed_levels(cls, options: Options) -> list[Hashable]:
        return cls.regions(**options)[0]

    @property
    def has_levels(self) -> bool:
        return True

    @classmethod
    def build(
        cls,
        region: pd.Categorical,
        *,
        k: int | None = None,
        polygons: object = None,
        neighbours: object = None,
        xt: object = None,
    ) -> Self:
        names, by_name, lists = cls.regions(polygons, neighbours, xt)
        require_few(len(names))
        if by_name is not None and (lacking := [name for name in names if name not in by_name]):
            raise GeogamError(f"There is no polygon for {listing(lacking)}. Add one.")
        shapes = [] if by_name is None else [by_name[name] for name in names]
        adjacency = contiguity(shapes) if lists is None else _from_lists(lists)
        if adjacency.nnz == 0:
            raise GeogamError("No two regions are neighbours. Use bs='re' for unrelated regions.")
        counts = np.bincount(region.codes, minlength=len(names))
        group = connected_components(adjacency, directed=False)[1]
        if (unreached := np.bincount(group, counts)[group] == 0).any():
            raise GeogamError(
                f"No data reach {listing(pd.Index(names)[unreached])} through neighbours. Remove "
                "those regions, or link them to others."
            )
        reduction = None
        if k is not None and whole_number("k", k, group.max() + 2, len(names)) < len(names):
            reduction = _smoothest(adjacency, np.maximum(counts, 1) / counts.sum(), int(k))
        return cls(adjacency, reduction, [shapely.to_geojson(shape) for shape in shapes])

    @cached_property
    def table(self) -> Array:
        return np.arange(self.adjacency.shape[0])[:, None]

    def polygons(self) -> list[shapely.Geometry]:
        return list(map(shapely.from_geojson, self.shapes))

    def neighbouring_levels(self) -> Matrix:
        return self.adjacency

    @property
    def mix(self) -> Array | None:
        return self.reduction

    def locate(self, *columns: Array) -> Array:
        return columns[0]

    def values(self, cells: Array, *columns: Array) -> Array:
        return np.ones(columns[0].shape)[:, None, :]

    def penalties(self) -> list[Matrix]:
        penalty = sparse.csr_array(laplacian(self.adjacency))
        return [penalty if self.mix is None else self.mix.T @ (penalty @ self.mix)]

    def null_space(self) -> Array:
        count, group = connected_components(self.adjacency, directed=False)
        flat = (group[:, None] == np.arange(count)).astype(float)
        flat[:, 0] = 1
        return flat if self.mix is None else np.linalg.lstsq(self.mix, flat)[0]


def _smoothest(adjacency: Matrix, weights: Array, k: int) -> Array:
    """The k eigenvectors of the graph's Laplacian, relative to the weights, of least eigenvalue."""
    penalty, count = sparse.csc_array(laplacian(adjacency)), len(weights)
    if count <= MAX_BASIS or 4 * k > count:
        return linalg.eigh(penalty.toarray(), np.diag(weights), subset_by_index=[0, k - 1])[1]
    start = np.random.default_rng(0).random(count)
    mass = sparse.diags_array(weights, format="csc")
    values, vectors = eigsh(penalty, k, mass, sigma=-1 / count, v0=start)
    return vectors[:, np.argsort(values)]


def _by_name(polygons: object) -> dict[Hashable, shapely.Geometry]:
    """Regions without labels are named 0, 1, and so on."""
    regions = read_regions(polygons)
    names = pd.RangeIndex(len(regions.geometries)) if regions.labels is None else regions.labels
    if not names.is_unique:
        raise GeogamError(
            f"polygons= has several for {listing(names[names.duplicated()].unique())}. Give one "
            "for each region; a GeoDataFrame's .dissolve() joins them."
        )
    return dict(zip(names, regions.geometries))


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
