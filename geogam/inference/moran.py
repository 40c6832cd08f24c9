"""Moran's I of the residuals, against randomisation (Cliff & Ord 1981) or the fitted model."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from geogam.arrays import Array, Matrix, chunks
from geogam.errors import GeogamError, one_of, seed_sequence, whole_number
from geogam.inference.moran_model import model_moments, refitted_statistics
from geogam.inference.neighbourhoods import Scheme, Sites
from geogam.inference.residuals import checking_kind, residuals
from geogam.inference.results import TestResult
from geogam.mesh.sites import diameter
from geogam.model.fitted import FittedModel


@dataclass(repr=False)
class MoranResult(TestResult):
    expected: float = np.nan
    variance: float = np.nan
    analytic_p_value: float = np.nan
    n: int = 0

    @property
    def z(self) -> float:
        return (self.statistic - self.expected) / np.sqrt(self.variance)


def _sided(above: float, below: float, alternative: str) -> float:
    both = min(1, 2 * min(above, below))
    return float({"greater": above, "less": below, "two-sided": both}[alternative])


def _against_moments(
    result: MoranResult, expected: float, variance: float, alternative: str
) -> MoranResult:
    score = (result.statistic - expected) / np.sqrt(variance) if variance > 1e-14 else np.nan
    p_value = _sided(stats.norm.sf(score), stats.norm.cdf(score), alternative)
    return replace(
        result, expected=expected, variance=variance, p_value=p_value, analytic_p_value=p_value
    )


def _against_draws(result: MoranResult, null: Array, alternative: str) -> MoranResult:
    above, below = 1 + (null >= result.statistic).sum(), 1 + (null <= result.statistic).sum()
    p_value = _sided(above / (1 + len(null)), below / (1 + len(null)), alternative)
    return replace(result, null_statistics=null, p_value=p_value)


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

    result = MoranResult("Moran's I", statistic, np.nan, f"analytic, {alternative}", n=int(n))
    result = _against_moments(result, expected, float(variance), alternative)
    if permutations:
        random, found = np.random.default_rng(seed_sequence(seed)), []
        for part in chunks(permutations, 2_000_000 // len(z)):
            shuffled = random.permuted(np.tile(z, (part.stop - part.start, 1)), axis=1).T
            found.append(n / s0 * (shuffled * (weights @ shuffled)).sum(axis=0) / squares)
        result = _against_draws(result, np.concatenate(found), alternative)
        result.method = f"{permutations:,} permutations, {alternative}"
    if n < len(z):
        result.notes.append(
            f"{len(z) - int(n):,} isolated sites have no neighbours and are left out of n."
        )
    return result


class Autocorrelation:
    """A model's residuals with their neighbours, to be tested against either null."""

    def __init__(self, model: FittedModel, scheme: Scheme) -> None:
        self.model = model
        self.pooling, self.links, self.source = scheme.neighbourhood(model)

    def test(
        self, null: str, alternative: str, count: int = 0, seed: int | None = 0
    ) -> MoranResult:
        """`count` is the number of permutations or, against the model, of refits."""
        one_of("alternative", alternative, ("greater", "less", "two-sided"))
        against_model = one_of("null", null, ("independent", "model")) == "model"
        kind = checking_kind(self.model)
        values = self.pooling(residuals(self.model, kind))
        result = moran_test(values, self.links, alternative, 0 if against_model else count, seed)
        result.description = f"Moran's I of the {kind} residuals, {self.source}"
        result.notes = self.pooling.notes + result.notes
        return self._against_model(result, alternative, count, seed) if against_model else result

    def _against_model(
        self, result: MoranResult, alternative: str, count: int, seed: int | None
    ) -> MoranResult:
        links = self.links * (result.n / self.links.sum())
        result = _against_moments(
            result, *model_moments(self.model, self.pooling.matrix, links), alternative
        )
        if not count:
            return replace(result, method=f"against the model, analytic, {alternative}")

        def statistic(values: Array) -> float:
            pooled = self.pooling(values)
            z = pooled - pooled.mean()
            return float(z @ (links @ z) / (z @ z))

        null = refitted_statistics(self.model, statistic, count, seed)
        if len(null) < count:
            result.notes.append(
                f"{count - len(null)} samples could not be fitted and were left out."
            )
        return replace(
            _against_draws(result, null, alternative),
            expected=null.mean(),
            variance=null.var(ddof=1),
            method=f"against the model, {len(null):,} refits, {alternative}",
        )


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
    at, rows = Sites.of(model, coords, 4000), []
    values = at.pooling(residuals(model, checking_kind(model)))
    edges = distance_edges(bins, at.places, at.distance)
    for lower, upper in zip(edges, edges[1:]):
        links = at.within(upper, lower)
        found: list[float] = [np.nan] * 4
        if np.count_nonzero(links.sum(axis=1)) > 3:
            result = moran_test(values, links, "two-sided")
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
    table.attrs["notes"] = at.pooling.notes
    return table
