"""Which residuals are pooled into one site, and which sites are neighbours."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import shapely
from scipy import sparse

from geogam.design.terms import Term
from geogam.errors import GeogamError
from geogam.mesh import neighbours
from geogam.mesh.boundary import read_regions
from geogam.mesh.charts import FLAT
from geogam.mesh.sites import RADII, embed
from geogam.model.state import FittedModel
from geogam.tables.coordinates import as_coordinates
from geogam.tables.rows import labels_of
from geogam.tables.sources import is_table
from geogam.tables.table import Table
from geogam.utils.arguments import number_between, one_of, whole_number
from geogam.utils.arrays import Array, Matrix

_SCHEMES = ("knn", "distance", "delaunay", "queen", "rook", "contiguity")


@dataclass
class Pooling:
    """`matrix` has a row for each site, which sums its residuals over the root of their number."""

    matrix: Matrix
    used: Array
    notes: list[str]

    @classmethod
    def of(cls, model: FittedModel, which: Array | None = None) -> Pooling:
        """`which` is the site of each row of positive weight; without it, each row is a site."""
        used = np.flatnonzero(model.observations.weights > 0)
        which = np.arange(len(used)) if which is None else which
        counts, shape = np.bincount(which), (which.max() + 1, len(model.observations.y))
        note = (
            f"{len(used):,} rows share {len(counts):,} sites; each site's residuals were summed "
            "and divided by the root of their number."
        )
        matrix = sparse.csr_array((counts[which] ** -0.5, (which, used)), shape)
        return cls(matrix, used, [note] * (len(counts) < len(used)))

    def __call__(self, residuals: Array) -> Array:
        return self.matrix @ (residuals - residuals[self.used].mean())


def sites_of(model: FittedModel, coords: object) -> tuple[Array, str]:
    """The observations' coordinates, and how distances between them are measured."""
    frame = model.observations.frame
    coords = model.sites if coords is None else coords
    if isinstance(coords, list | tuple) and not coords:
        raise GeogamError("The model has no spatial term. Pass coords=, an (n, 2) array of sites.")
    if isinstance(coords, str) and coords in model.recipe.memory.inputs:
        coords = [f"{coords}.x", f"{coords}.y"]
    if isinstance(coords, list | tuple) and isinstance(coords[0], str):
        keys = {key.replace("`", ""): key for key in frame.columns} | {
            key: key for key in frame.columns
        }
        if len(coords) != 2 or not set(coords) <= set(keys):
            raise GeogamError(
                f"coords={coords!r} are not two of the model's variables. Pass their values."
            )
        sites = np.column_stack([frame[keys[name]] for name in coords])
    else:
        is_located = not is_table(coords) or isinstance(coords, pd.DataFrame)
        coords = coords if is_located else Table.read(coords).as_frame()
        sites, labels = as_coordinates(coords, "coords="), labels_of(coords)
        sites = sites[model.rows("coords=").match(labels, len(sites), "coords=")]
        if not np.isfinite(sites).all():
            raise GeogamError("coords= must be finite for every row that was fitted.")
    curved = coords is model.sites and (
        model.errors.distance == "great_circle"
        or any(term.basis.smooth.uses_great_circles for term in model.terms)
    )
    if curved:
        return sites, "great_circle"
    return sites, model.chart.distance if coords is model.sites else "planar"


@dataclass
class Sites:
    """The distinct sites of a model's rows."""

    pooling: Pooling
    places: Array
    distance: str

    @classmethod
    def of(cls, model: FittedModel, coords: object, limit: int | None) -> Sites:
        sites, distance = sites_of(model, coords)
        used = model.observations.weights > 0
        packed, which = np.unique(sites[used] @ [1, 1j], return_inverse=True)
        pooling = Pooling.of(model, which)
        if model.sampled:
            pooling.notes.append(f"From the {used.sum():,} rows that bam() kept.")
        if limit is not None and len(packed) > limit:
            pooling.notes.append(f"From a random {limit:,} of the {len(packed):,} sites.")
            chosen = np.sort(np.random.default_rng(0).choice(len(packed), limit, replace=False))
            packed, pooling = packed[chosen], replace(pooling, matrix=pooling.matrix[chosen])
        return cls(pooling, np.column_stack([packed.real, packed.imag]), distance)

    def within(self, upper: float, lower: float = 0) -> Matrix:
        if self.distance != "planar":
            upper, lower = 2 * np.sin(
                np.minimum(np.array([upper, lower]) / RADII[self.distance], np.pi) / 2
            )
        return neighbours.within(embed(self.places, self.distance), upper, lower)


@dataclass
class Scheme:
    """The arguments of `GAM.moran` that say who is whose neighbour."""

    weights: object = None
    k: int = 8
    distance: float | None = None
    polygons: object = None
    coords: object = None
    style: str | None = None
    limit: int | None = None
    """The most sites to use."""

    def neighbourhood(self, model: FittedModel) -> tuple[Pooling, Matrix, str]:
        """The sites, the weights between them, and a description of those."""
        pooling, links, source = self._links(model)
        is_given = not isinstance(self.weights, str | None)
        style = one_of("style", self.style, (None, "W", "B")) or (None if is_given else "W")
        if style == "B":
            links = sparse.csr_array(links != 0, dtype=float)
        elif style == "W":
            totals = links.sum(axis=1)
            links = sparse.diags_array(1 / np.where(totals == 0, 1, totals)) @ links
        return pooling, links, source

    def _links(self, model: FittedModel) -> tuple[Pooling, Matrix, str]:
        name, asked = self.weights, (self.weights, self.coords, self.polygons, self.distance)
        if all(a is None for a in asked) and not model.sites and (field := regions_of(model)):
            return *_by_region(model, field), f"neighbours in {field.label}"
        if name is None:
            name = "knn" if self.polygons is None else "queen"
            name = name if self.distance is None else "distance"
        if not isinstance(name, str):
            return *_given_weights(model, name), "the given weights"
        if one_of("weights", name, _SCHEMES) in _SCHEMES[3:]:
            return *_contiguous(model, self.polygons, name == "rook"), "polygon contiguity"
        sites = Sites.of(model, self.coords, self.limit)
        if name == "knn":
            k = min(whole_number("k", self.k, 1, 1000), max(1, len(sites.places) - 2))
            links = neighbours.nearest(embed(sites.places, sites.distance), k)
            return sites.pooling, links, f"{k} nearest neighbours"
        if name == "delaunay":
            chart = model.chart if self.coords is None else FLAT
            flat = np.column_stack(chart.flattened(*sites.places.T))
            return sites.pooling, neighbours.delaunay(flat), "Delaunay neighbours"
        reach = number_between("distance", self.distance, 0)
        return sites.pooling, sites.within(reach), f"neighbours within {reach:g}"


def regions_of(model: FittedModel) -> Term | None:
    """The first Markov random field, whose neighbours serve a model that has no coordinates."""
    regional = (t for t in model.terms if t.basis.smooth.neighbouring_levels() is not None)
    return next(regional, None)


def _by_region(model: FittedModel, term: Term) -> tuple[Pooling, Matrix]:
    regions = term.basis.columns(model.observations.frame)[0]
    return _by_site(model, regions, term.basis.smooth.neighbouring_levels())


def _given_weights(model: FittedModel, weights: object) -> tuple[Pooling, Matrix]:
    if isinstance(weights, pd.DataFrame) and set(weights.columns) == set(weights.index):
        weights = weights[weights.index]
    try:
        links = sparse.csr_array(getattr(weights, "sparse", weights), dtype=float)
    except (TypeError, ValueError):
        raise GeogamError(
            "weights= must be a scheme's name, a square matrix or libpysal weights."
        ) from None
    if (
        links.ndim != 2
        or links.shape[0] != links.shape[1]
        or links.diagonal().any()
        or not (links.data >= 0).all()
    ):
        raise GeogamError("weights= must be square and non-negative, with zeros on the diagonal.")
    rows = model.rows("weights=").match(labels_of(weights), links.shape[0], "weights=")
    return _by_site(model, rows, links)


def _by_site(model: FittedModel, sites: Array, links: Matrix) -> tuple[Pooling, Matrix]:
    """`sites` is each row's place in `links`. Rows that share one are pooled."""
    which, present = pd.factorize(sites[model.observations.weights > 0])
    return Pooling.of(model, which), links[present][:, present]


def _contiguous(model: FittedModel, polygons: object, rook: bool) -> tuple[Pooling, Matrix]:
    if polygons is None:
        raise GeogamError("Contiguity needs polygons=, one for each row of the data.")
    regions = read_regions(polygons)
    rows = model.rows("polygons=").match(regions.labels, len(regions.geometries), "polygons=")
    shapes = np.array(regions.geometries)[rows[model.observations.weights > 0]]
    _, first, which = np.unique(shapely.to_wkb(shapes), return_index=True, return_inverse=True)
    return Pooling.of(model, which), neighbours.contiguity(list(shapes[first]), rook)
