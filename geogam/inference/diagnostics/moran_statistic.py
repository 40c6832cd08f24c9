"""Moran's I of some values, and its p-value under randomisation (Cliff & Ord 1981)."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import scipy

from geogam.errors import GeogamError
from geogam.inference.hypotheses.result import TestResult
from geogam.utils.arguments import seed_sequence
from geogam.utils.arrays import Array, Matrix, chunks


@dataclass(repr=False)
class MoranResult(TestResult):
    """A `TestResult` whose `statistic` is Moran's I.

    Attributes
    ----------
    expected, variance : float
        Those of I under the null hypothesis.
    analytic_p_value : float
        From the normal approximation, even if `p_value` is by simulation.
    n : int
        The number of sites that have neighbours.

    Examples
    --------
    >>> from geogam import datasets, gam
    >>> data = datasets.nc_sids().data
    >>> fit = gam("sids79 ~ s(lon, lat) + offset(log(births79))", data, "poisson")
    >>> result = fit.moran()
    >>> result.n, round(result.expected, 2)
    (100, -0.01)
    """

    expected: float = np.nan
    variance: float = np.nan
    analytic_p_value: float = np.nan
    n: int = 0

    @property
    def z(self) -> float:
        """How many standard deviations I is above its expectation.

        Returns
        -------
        float

        Examples
        --------
        >>> from geogam import datasets, gam
        >>> data = datasets.nc_sids().data
        >>> fit = gam("sids79 ~ s(lon, lat) + offset(log(births79))", data, "poisson")
        >>> bool(abs(fit.moran().z) < 2)
        True
        """
        return (self.statistic - self.expected) / np.sqrt(self.variance)


def _sided(above: float, below: float, alternative: str) -> float:
    both = min(1, 2 * min(above, below))
    return float({"greater": above, "less": below, "two-sided": both}[alternative])


def against_moments(
    result: MoranResult, expected: float, variance: float, alternative: str
) -> MoranResult:
    score = (result.statistic - expected) / np.sqrt(variance) if variance > 1e-14 else np.nan
    p_value = _sided(scipy.special.ndtr(-score), scipy.special.ndtr(score), alternative)
    return replace(
        result, expected=expected, variance=variance, p_value=p_value, analytic_p_value=p_value
    )


def against_draws(result: MoranResult, null: Array, alternative: str) -> MoranResult:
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
    result = against_moments(result, expected, float(variance), alternative)
    if permutations:
        random, found = np.random.default_rng(seed_sequence(seed)), []
        for part in chunks(permutations, 2_000_000 // len(z)):
            shuffled = random.permuted(np.tile(z, (part.stop - part.start, 1)), axis=1).T
            found.append(n / s0 * (shuffled * (weights @ shuffled)).sum(axis=0) / squares)
        result = against_draws(result, np.concatenate(found), alternative)
        result.method = f"{permutations:,} permutations, {alternative}"
    if n < len(z):
        result.notes.append(
            f"{len(z) - int(n):,} isolated sites have no neighbours and are left out of n."
        )
    return result
