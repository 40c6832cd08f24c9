"""Moran's I of the residuals, with its moments under randomisation (Cliff & Ord 1981)."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse, stats

from geogam.arrays import Array, Matrix, chunks
from geogam.design.terms import Term
from geogam.errors import GeogamError, number_between, one_of, seed_sequence, whole_number
from geogam.inference.residuals import checking_kind, residuals
from geogam.inference.results import TestResult
from geogam.mesh import neighbours
from geogam.mesh.sites import EARTH_RADIUS_KM, diameter, embed
from geogam.model.fitted import FittedModel
from geogam.smooths.factors import MarkovField

_SCHEMES = ("knn", "distance", "delaunay", "queen", "rook", "contiguity")


@dataclass(repr=False)
class MoranResult(TestResult):
    expected: float = np.nan
    variance: float = np.nan
    analytic_p_value: float = np.nan
    n: int = 0

    @property
    def z(self) -> float:
        return (self.statistic - self.expected) / np.sqrt(self.variance)


def moran_test(
    values: Array, weights: Matrix, alternative: str, permutations: int = 0, seed: int | None = 0
) -> MoranResult:
    """Points with no neighbours count in the mean and variance but not in n, as in spdep."""
    n = float(np.count_nonzero(abs(weights).sum(axis=1)))
    z = values - values.mean()
    if n < 4 or not z.any():
        raise GeogamError(
            "Moran's I needs four or more sites with neighbours, and residuals that vary."
        )
    s0, squares = weights.sum(), z @ z
    s1 = ((weights + weights.T).data ** 2).sum() / 2
    s2 = ((weights.sum(axis=0) + weights.sum(axis=1)) ** 2).sum()
    kurtosis, expected = len(z) * (z**4).sum() / squares**2, -1 / (n - 1)
    moment = n * ((n * n - 3 * n + 3) * s1 - n * s2 + 3 * s0**2)
    moment -= kurtosis * ((n * n - n) * s1 - 2 * n * s2 + 6 * s0**2)
    variance = moment / ((n - 1) * (n - 2) * (n - 3) * s0**2) - expected**2
    statistic = float(n / s0 * (z @ (weights @ z)) / squares)

    def sided(above: float, below: float) -> float:
        return float(
            {"greater": above, "less": below, "two-sided": min(1, 2 * min(above, below))}[
                alternative
            ]
        )

    score = (statistic - expected) / np.sqrt(variance) if variance > 1e-14 else np.nan
    p_value = sided(stats.norm.sf(score), stats.norm.cdf(score))
    result = MoranResult("Moran's I", statistic, p_value, f"analytic, {alternative}")
    result.expected, result.variance, result.analytic_p_value, result.n = (
        expected,
        float(variance),
        p_value,
        int(n),
    )
    if permutations:
        random, found = np.random.default_rng(seed_sequence(seed)), []
        for part in chunks(permutations, 2_000_000 // len(z)):
            shuffled = random.permuted(np.tile(z, (part.stop - part.start, 1)), axis=1).T
            found.append(n / s0 * (shuffled * (weights @ shuffled)).sum(axis=0) / squares)
        null = result.null_statistics = np.concatenate(found)
        counts = 1 + np.array([(null >= statistic).sum(), (null <= statistic).sum()])
        result.p_value = sided(*counts / (1 + permutations))
        result.method = f"{permutations:,} permutations, {alternative}"
    if n < len(z):
        result.notes.append(
            f"{len(z) - int(n):,} isolated sites have no neighbours and are left out of n."
        )
    return result


def fitted_rows(model: FittedModel, count: int, what: str) -> Array:
    """Which of `count` items belong to the observations: one was given for each fitted or original
    row.
    """
    if model.sampled:
        raise GeogamError(
            f"{what} cannot be matched to a bam() fit that kept only a sample of its rows."
        )
    if count == len(model.index):
        return np.arange(count)
    if count != model.given_rows:
        raise GeogamError(
            f"{what} has {count:,} entries, but the data have {model.given_rows:,} rows."
        )
    return model.positions


def sites_of(model: FittedModel, coords: Any) -> tuple[Array, str]:
    """The observations' coordinates, and how distances between them are measured."""
    frame = model.observations.frame
    coords = model.sites if coords is None else coords
    if not len(coords):
        raise GeogamError("The model has no spatial term. Pass coords=, an (n, 2) array of sites.")
    if isinstance(coords, list | tuple) and isinstance(coords[0], str):
        keys = {key.strip("`"): key for key in frame.columns} | {key: key for key in frame.columns}
        if len(coords) != 2 or not set(coords) <= set(keys):
            raise GeogamError(
                f"coords={coords!r} are not two of the model's variables. Pass their values."
            )
        sites = np.column_stack([frame[keys[name]] for name in coords])
    else:
        sites = np.asarray(coords, dtype=float)
        sites = sites[fitted_rows(model, len(sites), "coords=")]
        if sites.shape[1:] != (2,) or not np.isfinite(sites).all():
            raise GeogamError("coords= must be an (n, 2) array of finite numbers.")
    measures = [model.correlation, *(term.basis.smooth for term in model.terms)]
    curved = coords is model.sites and any(
        getattr(m, "distance", "") == "great_circle" for m in measures
    )
    return sites, "great_circle" if curved else "planar"


@dataclass
class SiteResiduals:
    """One residual for each distinct site."""

    values: Array
    sites: Array
    distance: str
    notes: list[str] = field(default_factory=list)

    @classmethod
    def of(cls, model: FittedModel, coords: Any, limit: int | None) -> SiteResiduals:
        sites, distance = sites_of(model, coords)
        used = model.observations.weights > 0
        values = residuals(model, checking_kind(model))[used]
        packed, which = np.unique(sites[used] @ [1, 1j], return_inverse=True)
        pooled, notes = _pooled(values, which)
        if model.sampled:
            notes.append(f"From the {len(values):,} rows that bam() kept.")
        if limit is not None and len(packed) > limit:
            notes.append(f"From a random {limit:,} of the {len(packed):,} sites.")
            chosen = np.sort(np.random.default_rng(0).choice(len(packed), limit, replace=False))
            packed, pooled = packed[chosen], pooled[chosen]
        return cls(pooled, np.column_stack([packed.real, packed.imag]), distance, notes)

    def within(self, upper: float, lower: float = 0) -> Matrix:
        if self.distance != "planar":
            upper, lower = 2 * np.sin(
                np.minimum(np.array([upper, lower]) / EARTH_RADIUS_KM, np.pi) / 2
            )
        return neighbours.within(embed(self.sites, self.distance), upper, lower)


def _pooled(values: Array, which: Array) -> tuple[Array, list[str]]:
    counts = np.bincount(which)
    notes = [
        f"{len(values):,} rows share {len(counts):,} sites; each site's residuals were summed "
        "and divided by the root of their number."
    ]
    return np.bincount(which, values - values.mean()) / np.sqrt(counts), notes * (
        len(counts) < len(values)
    )


def moran(
    model: FittedModel,
    weights: Any = None,
    k: int = 8,
    distance: float | None = None,
    polygons: Any = None,
    coords: Any = None,
    style: str | None = None,
    alternative: str = "greater",
    permutations: int = 0,
    seed: int | None = 0,
    limit: int | None = None,
) -> MoranResult:
    one_of("alternative", alternative, ("greater", "less", "two-sided"))
    one_of("style", style, (None, "W", "B"))
    permutations = whole_number("permutations", permutations, 0, 1_000_000)
    by_region = (
        weights is None and not model.sites and all(v is None for v in (coords, polygons, distance))
    )
    if weights is None:
        weights = "distance" if distance is not None else "knn" if polygons is None else "queen"
    if by_region and (field_term := regions_of(model)):
        values, links, notes = _by_region(model, field_term)
        source, style = f"neighbours in {field_term.label}", style or "W"
    elif not isinstance(weights, str):
        values, links, notes = _given_weights(model, weights)
        source = "the given weights"
    elif one_of("weights", weights, _SCHEMES) in _SCHEMES[3:]:
        values, links, notes = _contiguous(model, polygons, weights == "rook")
        source, style = "polygon contiguity", style or "W"
    else:
        at = SiteResiduals.of(model, coords, limit)
        values, notes, style = at.values, at.notes, style or "W"
        if weights == "knn":
            k = min(whole_number("k", k, 1, 1000), max(1, len(values) - 2))
            links, source = (
                neighbours.nearest(embed(at.sites, at.distance), k),
                f"{k} nearest neighbours",
            )
        elif weights == "delaunay":
            links, source = neighbours.delaunay(at.sites), "Delaunay neighbours"
        else:
            links, source = (
                at.within(number_between("distance", distance, 0)),
                f"neighbours within {distance:g}",
            )
    if style == "B":
        links = sparse.csr_array(links != 0, dtype=float)
    elif style == "W":
        totals = links.sum(axis=1)
        links = sparse.diags_array(1 / np.where(totals == 0, 1, totals)) @ links
    result = moran_test(values, links, alternative, permutations, seed)
    result.description = f"Moran's I of the {checking_kind(model)} residuals, {source}"
    result.notes = notes + result.notes
    return result


def regions_of(model: FittedModel) -> Term | None:
    """The first Markov random field, whose neighbours serve a model that has no coordinates."""
    return next((term for term in model.terms if isinstance(term.basis.smooth, MarkovField)), None)


def _by_region(model: FittedModel, term: Term) -> tuple[Array, Matrix, list[str]]:
    assert isinstance(term.basis.smooth, MarkovField)
    used = model.observations.weights > 0
    present, which = np.unique(
        term.basis.columns(model.observations.frame)[0][used], return_inverse=True
    )
    values, notes = _pooled(residuals(model, checking_kind(model))[used], which)
    return values, term.basis.smooth.adjacency[present][:, present], notes


def _given_weights(model: FittedModel, weights: Any) -> tuple[Array, Matrix, list[str]]:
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
    ids = pd.Index(getattr(weights, "unique_ids", getattr(weights, "id_order", [])))
    by_label = (
        not ids.equals(pd.RangeIndex(len(ids)))
        and model.index.is_unique
        and model.index.isin(ids).all()
    )
    rows = (
        ids.get_indexer(model.index) if by_label else fitted_rows(model, links.shape[0], "weights=")
    )
    used = model.observations.weights > 0
    return residuals(model, checking_kind(model))[used], links[rows[used]][:, rows[used]], []


def _contiguous(model: FittedModel, polygons: Any, rook: bool) -> tuple[Array, Matrix, list[str]]:
    if polygons is None:
        raise GeogamError("Contiguity needs polygons=, one for each row of the data.")
    shapes = np.array(
        list(neighbours.named_polygons(list(getattr(polygons, "geometry", polygons))).values())
    )
    used = model.observations.weights > 0
    shapes = shapes[fitted_rows(model, len(shapes), "polygons=")][used]
    _, first, which = np.unique(
        [shape.wkb_hex for shape in shapes], return_index=True, return_inverse=True
    )
    values, notes = _pooled(residuals(model, checking_kind(model))[used], which)
    return values, neighbours.contiguity(list(shapes[first]), rook), notes


def distance_edges(bins: Any, sites: Array, distance: str) -> Array:
    """Given edges, or that many even classes out to half the largest distance."""
    if np.ndim(bins) == 0:
        return np.linspace(0, diameter(sites, distance) / 2, whole_number("bins", bins, 1, 500) + 1)
    edges = np.asarray(bins, dtype=float)
    if len(edges) < 2 or edges[0] < 0 or not (np.diff(edges) > 0).all():
        raise GeogamError(
            "bins= must be a number of classes, or increasing distances from zero up."
        )
    return edges


def correlogram(model: FittedModel, bins: Any, coords: Any) -> pd.DataFrame:
    """Moran's I with binary weights in each distance class, and its two-sided p-value."""
    at, rows = SiteResiduals.of(model, coords, 4000), []
    edges = distance_edges(bins, at.sites, at.distance)
    for lower, upper in zip(edges, edges[1:]):
        links = at.within(upper, lower)
        found: list[float] = [np.nan] * 4
        if np.count_nonzero(links.sum(axis=1)) > 3:
            result = moran_test(at.values, links, "two-sided")
            found = [
                result.statistic,
                result.expected,
                np.sqrt(max(result.variance, 0)),
                result.p_value,
            ]
        rows.append([(lower + upper) / 2, links.nnz // 2, *found])
    table = pd.DataFrame(
        rows, columns=["distance", "pairs", "statistic", "expected", "sd", "p_value"]
    )
    table.attrs["notes"] = at.notes
    return table
