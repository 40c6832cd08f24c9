"""Fields on regions, whose neighbours are alike."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass, field
from typing import Self, cast

import numpy as np
import pandas as pd
import scipy
import shapely
from scipy import linalg, sparse

from geogam.errors import GeogamError, listing
from geogam.smooths.base import Logs, Options, Smoother, built_in
from geogam.smooths.building import MAX_BASIS
from geogam.smooths.factors import require_few
from geogam.smooths.forms import BENDING, INDEPENDENT, Energy, PenaltyForm
from geogam.smooths.graphs import Graph
from geogam.smooths.regions import NamedPolygons, Regions
from geogam.utils.arguments import one_of, whole_number
from geogam.utils.arrays import Array, Matrix
from geogam.utils.caching import cached_property

_MOST_REGIONS = 200_000
_STIFFNESS = 1e6
"""The precision of a mean that is held at zero, beside a typical one of the field's."""


@dataclass(eq=False)
class RegionField(Smoother):
    adjacency: Matrix
    shapes: list[str]
    """The regions' polygons as GeoJSON, if they were given."""
    crs: str | None = field(default=None, kw_only=True)

    ignored = ("m",)
    has_fixed_levels = True

    @classmethod
    def roles(cls, count: int) -> list[str]:
        return ["factor"] * count

    @classmethod
    def fixed_levels(cls, options: Options) -> list[Hashable]:
        polygons = cast(NamedPolygons | None, options.get("polygons"))
        return Regions.read(polygons, options.get("neighbours")).names

    @property
    def has_levels(self) -> bool:
        return True

    @cached_property
    def _graph(self) -> Graph:
        return Graph(self.adjacency)

    @cached_property
    def _polygons(self) -> list[shapely.Geometry]:
        return list(shapely.from_geojson(np.array(self.shapes, dtype=object)))

    def polygons(self) -> list[shapely.Geometry]:
        return self._polygons

    @property
    def polygons_crs(self) -> str | None:
        return self.crs

    def neighbouring_levels(self) -> Matrix:
        return self.adjacency

    def locate(self, *columns: Array) -> Array:
        return columns[0]


def _as_text(regions: Regions) -> list[str]:
    return shapely.to_geojson(np.array(regions.shapes, dtype=object)).tolist()


@built_in("mrf")
@dataclass(eq=False)
class MarkovField(RegionField):
    """One value for each region, penalised by the squared differences between neighbours.

    Unless islands are free, each piece but the largest adds (its mean − the largest's mean)² / v,
    where v is the typical variance of a region that has neighbours.
    """

    reduction: Array | None = None
    has_free_islands: bool = False

    @classmethod
    def build(
        cls,
        region: pd.Categorical,
        *,
        k: int | None = None,
        polygons: NamedPolygons | None = None,
        neighbours: object = None,
        islands: str = "shrunk",
    ) -> Self:
        regions = Regions.read(polygons, neighbours)
        require_few(count := len(regions.names))
        smooth = cls(regions.adjacency(), _as_text(regions), crs=regions.crs)
        smooth.has_free_islands = one_of("islands", islands, ("shrunk", "free")) == "free"
        counts, pieces = np.bincount(region.codes, minlength=count), smooth._graph.pieces
        unreached = np.bincount(pieces, counts)[pieces] == 0
        if smooth.has_free_islands and unreached.any():
            raise GeogamError(
                f"No data reach {listing(pd.Index(regions.names)[unreached])} through neighbours. "
                "Remove those regions, link them to others, or leave out islands='free'."
            )
        least = smooth.null_space().shape[1] + 1
        if k is not None and whole_number("k", k, least, count) < count:
            weights = np.maximum(counts, 1) / counts.sum()
            smooth.reduction = _smoothest(smooth._penalty, weights, int(k))
        return smooth

    @cached_property
    def table(self) -> Array:
        return np.arange(self.adjacency.shape[0])[:, None]

    @property
    def mix(self) -> Array | None:
        return self.reduction

    def values(self, cells: Array, *columns: Array) -> Array:
        return np.ones(columns[0].shape)[:, None, :]

    @cached_property
    def _penalty(self) -> Matrix:
        graph = self._graph
        if self.has_free_islands or len(graph.sizes) == 1:
            return graph.laplacian
        largest = np.full(len(graph.sizes), graph.sizes.argmax())
        departures = graph.averaging - graph.averaging[largest]
        linked = graph.sizes * (graph.sizes > 1)
        variance = np.exp(np.average(np.log(graph.typical_variances), weights=linked))
        return sparse.csr_array(graph.laplacian + departures.T @ departures / variance)

    def penalties(self) -> list[Matrix]:
        return [self._penalty if self.mix is None else self.mix.T @ (self._penalty @ self.mix)]

    def null_space(self) -> Array:
        count = len(self._graph.sizes) if self.has_free_islands else 1
        flat = (self._graph.pieces[:, None] == np.arange(count)).astype(float)
        flat[:, 0] = 1
        return flat if self.mix is None else np.linalg.lstsq(self.mix, flat)[0]


def _smoothest(penalty: Matrix, weights: Array, k: int) -> Array:
    """The k eigenvectors of a penalty, relative to the weights, of least eigenvalue."""
    penalty, count = sparse.csc_array(penalty), len(weights)
    if count <= MAX_BASIS or 4 * k > count:
        return linalg.eigh(penalty.toarray(), np.diag(weights), subset_by_index=[0, k - 1])[1]
    start = np.random.default_rng(0).random(count)
    mass = sparse.diags_array(weights, format="csc")
    values, vectors = scipy.sparse.linalg.eigsh(penalty, k, mass, sigma=-1 / count, v0=start)
    return vectors[:, np.argsort(values)]


@built_in("bym2")
@dataclass(eq=False)
class ScaledField(RegionField):
    """Each region has σ (√s u + √(1 − s) v), with the `sd` σ and the spatial `share` s (Riebler et
    al. 2016).

    v is independent and standard normal. In each connected piece, u is a Markov field that sums to
    zero and has a typical variance of one; a region with no neighbour has a standard normal u
    (Freni-Sterrantino, Ventrucci & Rue 2018). The coefficients are the two summands, each with a
    smoothing parameter, and the first are those of u.
    """

    centred = False
    natural_penalty = True
    nests_in = ("st",)

    @classmethod
    def build(
        cls,
        region: pd.Categorical,
        *,
        polygons: NamedPolygons | None = None,
        neighbours: object = None,
    ) -> Self:
        regions = Regions.read(polygons, neighbours)
        if len(regions.names) > _MOST_REGIONS:
            raise GeogamError(
                f"It has {len(regions.names):,} regions; the limit is {_MOST_REGIONS:,}. Use a "
                "surface over their centres."
            )
        return cls(regions.adjacency(), _as_text(regions), crs=regions.crs)

    @property
    def size(self) -> int:
        return int(2 * self.adjacency.shape[0])

    @cached_property
    def table(self) -> Array:
        return np.arange(self.size).reshape(2, -1).T.copy()

    def values(self, cells: Array, *columns: Array) -> Array:
        return np.ones((len(cells), 2, columns[0].shape[1]))

    @cached_property
    def _parts(self) -> list[Matrix]:
        graph, count = self._graph, self.size // 2
        scaled = sparse.diags_array(graph.typical_variances[graph.pieces]) @ graph.laplacian
        stiffness = sparse.diags_array(np.where(graph.sizes > 1, _STIFFNESS, 1))
        spatial = scaled + graph.averaging.T @ stiffness @ graph.averaging
        nothing = sparse.csr_array((count, count))
        pairs = [spatial, nothing], [nothing, sparse.eye_array(count)]
        return [sparse.csr_array(sparse.block_diag(pair, "csr")) for pair in pairs]

    def penalties(self) -> list[Matrix]:
        return self._parts

    def null_space(self) -> Array:
        return np.zeros((self.size, 0))

    @property
    def needs_form(self) -> bool:
        return True

    def penalty_form(self) -> PenaltyForm:
        spatial, independent = self._parts
        energy = Energy.single(spatial).plus(Energy.single(independent, INDEPENDENT))
        return PenaltyForm(energy, self.null_space(), np.zeros(0, dtype=bool), None)

    def hyperparameters(self, logs: Logs, scale: float) -> dict[str, float]:
        spatial, independent = np.exp([-next(logs[BENDING]), -next(logs[INDEPENDENT])])
        total = spatial + independent
        return {"sd": np.sqrt(scale * total), "share": spatial / total}
