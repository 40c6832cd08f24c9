"""Intervals for functions of the linear predictors: means, parameters and quantiles."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass
from functools import cache

import numpy as np
import scipy

from geogam.utils.arguments import number_between
from geogam.utils.arrays import Array, central_differences, chunks

Function = Callable[[Array], Array]
Tables = dict[Hashable, dict[str, Array]]
PARTS = ("fit", "se", "lower", "upper")
_DRAWS = 512
_HERMITE_NODES = {1: (32,), 2: (16, 12), 3: (10, 8, 3)}
NODES_AT_ONCE = 200_000
SCALES: Mapping[str, tuple[Function, Function, Function]] = {
    "identity": (np.asarray, np.asarray, np.ones_like),
    "log": (np.log, np.exp, np.asarray),
    "logit": (
        lambda p: scipy.special.logit(p),
        lambda x: scipy.special.expit(x),
        lambda p: p * (1 - p),
    ),
}
"""Each with its inverse, and the inverse's slope at a value."""


def normal_quantile(level: float) -> float:
    return float(scipy.special.ndtri((1 + number_between("level", level, 0, 1)) / 2))


def interval_table(fit: Array, se: Array, multiple: float) -> dict[str, Array]:
    return {"fit": fit, "se": se, "lower": fit - multiple * se, "upper": fit + multiple * se}


def limits_on_scale(fit: Array, se: Array, level: float, scale: str) -> dict[str, Array]:
    """Limits that are symmetric in the value, its log or its logit."""
    forward, inverse, slope = SCALES[scale]
    reach = normal_quantile(level) * se / np.maximum(slope(fit), 1e-300)
    lower, upper = (inverse(forward(fit) + sign * reach) for sign in (-1, 1))
    return {"fit": fit, "se": se, "lower": lower, "upper": upper}


@cache
def even_deviates(count: int) -> Array:
    """(count, draws) normal deviates that fill their space more evenly than random ones."""
    return scipy.special.ndtri(scipy.stats.qmc.Sobol(count, seed=0).random(_DRAWS)).T


@cache
def quadrature(count: int) -> tuple[Array, Array]:
    """Nodes, (count, q), and weights for the mean over a standard normal law.

    The rule is Gauss-Hermite's, with fewer nodes for later predictors, which are mostly spreads.
    """
    if count not in _HERMITE_NODES:
        half = even_deviates(count)[:, : _DRAWS // 2]
        half = np.linalg.solve(np.linalg.cholesky(half @ half.T / half.shape[1]), half)
        return np.hstack([half, -half]), np.full(_DRAWS, 1 / _DRAWS)
    nodes, weights = zip(*map(np.polynomial.hermite_e.hermegauss, _HERMITE_NODES[count]))
    products = np.prod(np.meshgrid(*weights), axis=0).ravel()
    return np.reshape(np.meshgrid(*nodes), (count, -1)), products / products.sum()


@dataclass
class Predictors:
    """Some rows' linear predictors, normal with the mean `eta` and the `covariance`.

    They are (K, n) and (K, K, n).
    """

    eta: Array
    covariance: Array

    @property
    def se(self) -> Array:
        return np.sqrt(np.einsum("kkn->kn", self.covariance))

    def gradient(self, function: Function) -> Array:
        """A function's derivatives in each predictor, by central differences, shaped as `eta`."""
        steps = 1e-4 * self.se + 1e-9 * np.abs(self.eta) + 1e-300
        return central_differences(function, self.eta, steps)

    def by_delta_method(self, function: Function, level: float, scale: str) -> dict[str, Array]:
        gradient = self.gradient(function)
        variance = np.einsum("jn,jkn,kn->n", gradient, self.covariance, gradient)
        return limits_on_scale(function(self.eta), np.sqrt(variance.clip(0)), level, scale)

    def take(self, rows: Array | slice) -> Predictors:
        return Predictors(self.eta[:, rows], self.covariance[..., rows])

    @property
    def roots(self) -> Array:
        """(n, K, K): for each row, an L with LL′ its covariance."""
        se = self.se + 1e-150
        correlations = np.moveaxis(np.nan_to_num(self.covariance / se / se[:, None]), -1, 0)
        values, vectors = np.linalg.eigh(correlations)
        roots = (vectors * np.sqrt(values.clip(0))[:, None, :]) @ vectors.transpose(0, 2, 1)
        return se.T[..., None] * roots

    def at(self, deviates: Array) -> Array:
        """`eta` with a last axis, for some (K, q) standard normal deviates."""
        return self.eta[..., None] + np.moveaxis(self.roots @ deviates, 1, 0)

    def draws(self, rows: slice) -> Array:
        """Some rows of `eta` with a last axis of draws."""
        return self.take(rows).at(even_deviates(len(self.eta)))

    def mean_and_sd(self, function: Function) -> tuple[Array, Array]:
        """Of a smooth function, by quadrature."""
        (deviates, weights), found = quadrature(len(self.eta)), np.empty((2, self.eta.shape[-1]))
        for rows in chunks(found.shape[1], NODES_AT_ONCE // len(weights)) if found.size else []:
            values = function(self.take(rows).at(deviates))
            found[0, rows] = mean = values @ weights
            found[1, rows] = np.sqrt((values - mean[:, None]) ** 2 @ weights)
        return found[0], found[1]

    def chance_above(self, function: Function, values: Array) -> Array:
        """P(function > value), from the draws."""
        found = np.empty(len(values))
        for rows in chunks(len(values), 1000) if found.size else []:
            found[rows] = np.mean(function(self.draws(rows)) > values[rows, None], axis=-1)
        return found

    def by_drawing(self, function: Function, level: float) -> dict[str, Array]:
        """For a function that is skewed, or has steps."""
        found = np.empty((3, self.eta.shape[-1]))
        tail = (1 - number_between("level", level, 0, 1)) / 2
        for rows in chunks(found.shape[1], 1000) if found.size else []:
            values = function(self.draws(rows))
            found[0, rows] = values.std(axis=-1)
            found[1:, rows] = np.quantile(values, [tail, 1 - tail], axis=-1, method="inverted_cdf")
        return dict(zip(PARTS, [function(self.eta), *found]))


def side_by_side(
    tables: Mapping[Hashable, Mapping[str, Array]],
) -> dict[tuple[str, Hashable], Array]:
    """Several interval tables as one, with columns such as ("se", name)."""
    return {(part, name): table[part] for part in PARTS for name, table in tables.items()}
