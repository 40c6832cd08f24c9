"""Families with one linear predictor, η = g(μ), and a loss that is written in μ."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from geogam.errors import GeogamError
from geogam.families.abilities import HasBoundedMean, HasScale
from geogam.families.base import Family
from geogam.families.laws import Law
from geogam.families.links import LINKS, Link
from geogam.utils.arguments import one_of
from geogam.utils.arrays import Array

_SYMBOLS = {"theta": "θ", "nu": "ν", "sigma": "σ"}


class LinkFamily(HasScale, HasBoundedMean):
    """A subclass gives `links`, `variance`, `variance_slopes`, `loss` and `saturated`, and for a
    full distribution `sample` and `cdf`. Those take μ, with one entry a row and no leading axis.

    Programs have been able to call and override the methods in μ since the first release, so their
    names and arguments are kept.
    """

    links: ClassVar[tuple[str, ...]]
    canonical: ClassVar[str | None] = None
    discrete: ClassVar[bool] = False
    mean_range: ClassVar[tuple[float, float]] = (0, np.inf)

    def __init__(self, link: str | None = None) -> None:
        self.link = one_of(f"{type(self).__name__}: link", link or self.links[0], self.links)

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self._arguments()}link={self.link!r})"

    def _arguments(self) -> str:
        return "".join(f"{name}={value:.5g}, " for name, (value, _) in self._parameters().items())

    def _parameters(self) -> dict[str, tuple[float, bool]]:
        """Each shape parameter that has a value, and whether it is estimated."""
        return {}

    def description(self) -> str:
        shapes = "".join(
            f", {_SYMBOLS.get(name, name)} = {value:.4g} ({'estimated' if free else 'fixed'})"
            for name, (value, free) in self._parameters().items()
        )
        return f"{self.name}, {self.link} link{shapes}"

    @property
    def link_function(self) -> Link:
        return LINKS[self.link]

    # What a subclass gives or overrides, in μ

    def variance(self, mu: Array) -> Array:
        raise NotImplementedError

    def variance_slopes(self, mu: Array) -> tuple[Array | float, Array | float]:
        """The first two derivatives of `variance`."""
        raise NotImplementedError

    def loss(self, y: Array, mu: Array) -> Array:
        """Half the unit deviance, up to a term free of μ."""
        raise NotImplementedError

    def deviance(self, y: Array, mu: Array) -> Array:
        return np.maximum(2 * self.loss(y, mu), 0)

    def row_log_likelihoods(self, y: Array, mu: Array, scale: float) -> Array:
        """Each row's term in the AIC; needed only if `weights_count_rows`."""
        raise NotImplementedError

    def sample(self, random: np.random.Generator, mu: Array, weights: Array, scale: float) -> Array:
        """Draw responses with these means."""
        raise self._no_distribution()

    def cdf(self, y: Array, mu: Array, weights: Array, scale: float) -> tuple[Array, Array]:
        """P(Y < y) and P(Y ≤ y)."""
        raise self._no_distribution()

    def _no_distribution(self) -> GeogamError:
        return GeogamError(
            f"The {self.name} family has no distribution to draw from. Use a full family, such as "
            "NegBin() for overdispersed counts."
        )

    def start(self, y: Array, weights: Array, average: float) -> Array:
        """Means to begin iterating from."""
        return (y + average) / 2

    def _expectation(self, mu: Array) -> Array:
        return mu

    def _residual_sign(self, y: Array, mu: Array) -> Array:
        return np.sign(y - mu)

    def _support(self, weights: Array) -> tuple[float, float, Array | float | None]:
        """The least and greatest responses, and how many steps make one if they are discrete."""
        return *self.mean_range, weights if self.is_binary else 1 if self.discrete else None

    def admits(self, eta: Array, mu: Array) -> bool:
        low, high = self.mean_range
        inside = low < mu.min() and mu.max() < high
        return bool(inside and (not self.link_function.positive or eta.min() > 0))

    def _loss_slopes(self, y: Array, mu: Array, order: int) -> list[Array]:
        """The first `order` derivatives of the loss in μ."""
        precision = 1 / self.variance(mu)
        slopes = [(mu - y) * precision]
        if order > 1:
            first, second = self.variance_slopes(mu)
            ratio = first * precision
            slopes.append(precision - slopes[0] * ratio)
        if order > 2:
            slopes.append(-2 * ratio * slopes[1] - slopes[0] * second * precision)
        return slopes

    def slopes(self, y: Array, eta: Array, mu: Array, order: int) -> list[Array]:
        """The first `order` derivatives of the loss in η, by the chain rule."""
        if self.link == self.canonical:
            return [mu - y, *(self.link_function.slopes(eta, mu)[: order - 1] if order > 1 else ())]
        m1, m2, m3 = self.link_function.slopes(eta, mu)
        d = self._loss_slopes(y, mu, order)
        slopes = [d[0] * m1]
        if order > 1:
            slopes.append(d[1] * m1 * m1 + d[0] * m2)
        if order > 2:
            slopes.append((d[2] * m1 * m1 + 3 * d[1] * m2) * m1 + d[0] * m3)
        return slopes

    def information(self, eta: Array, mu: Array) -> Array:
        """The expected second derivative of the loss in η: the Fisher weights."""
        return self.link_function.slopes(eta, mu)[0] ** 2 / self.variance(mu)

    def information_slope(self, eta: Array, mu: Array) -> Array:
        """The derivative of `information` in η."""
        m1, m2, _ = self.link_function.slopes(eta, mu)
        precision = 1 / self.variance(mu)
        return m1 * precision * (2 * m2 - m1 * m1 * self.variance_slopes(mu)[0] * precision)

    # The core, from those

    @property
    def predictor_names(self) -> list[str]:
        return ["mean"]

    def formulas(self, given: Sequence[str]) -> list[str]:
        if len(given) != 1:
            raise GeogamError(
                f"The {self.name} family takes one formula, but was given {len(given)}. For a "
                "formula for each parameter, use a family such as GaussianLS()."
            )
        return list(given)

    def mu_at(self, eta: Array) -> Array:
        """g⁻¹(η), without the leading axis."""
        return self.link_function.inverse(eta[0])

    def derivatives(self, y: Array, eta: Array, *orders: int) -> list[Array]:
        mu = self.mu_at(eta)
        if 0 in orders and not self.admits(eta[0], mu):
            return [np.full((*[1] * order, len(y)), np.inf) for order in orders]
        slopes = self.slopes(y, eta[0], mu, max(orders)) if max(orders) else []
        return [slopes[k - 1][(None,) * k] if k else self.loss(y, mu) for k in orders]

    def loss_at(self, y: Array, eta: Array) -> Array:
        return self.loss(y, self.mu_at(eta))

    def deviance_at(self, y: Array, eta: Array) -> Array:
        return self.deviance(y, self.mu_at(eta))

    def deviance_residuals_at(self, y: Array, eta: Array) -> Array:
        """Signed roots of the deviance, at a weight of one."""
        mu = self.mu_at(eta)
        return self._residual_sign(y, mu) * np.sqrt(self.deviance(y, mu))

    def definite_weights_at(self, y: Array, eta: Array) -> Array:
        return self.information(eta[0], self.mu_at(eta))[None, None]

    def definite_weights_slope_at(self, y: Array, eta: Array) -> Array:
        return self.information_slope(eta[0], self.mu_at(eta))[None, None, None]

    def _working(self, y: Array, eta: Array, mu: Array) -> tuple[Array, Array]:
        residuals = (y - self._expectation(mu)) / self.link_function.slopes(eta, mu)[0]
        return residuals[None], self.information(eta, mu)[None]

    def working_at(self, y: Array, eta: Array) -> tuple[Array, Array]:
        return self._working(y, eta[0], self.mu_at(eta))

    def first_problem(self, y: Array, weights: Array, average: float) -> tuple[Array, Array]:
        mu = self.start(y, weights, average)
        eta = self.link_function.forward(mu)
        residuals, information = self._working(y, eta, mu)
        return eta + residuals, information

    def constant_predictor(self, average: float) -> Array:
        return self.link_function.forward(np.array([average]))

    def drifting_at(self, y: Array, eta: Array, step: Array) -> Array:
        """Means that the step still moves towards an end of their range that y is at."""
        if not self.can_separate:
            return np.zeros(eta.shape, dtype=bool)
        if self.link_function.positive or self.link == "identity":
            step = step * self.mean_slopes_at(eta) / self.mu_at(eta)  # in log μ, which has no units
        else:
            step = step / np.maximum(1, np.abs(eta) / 20)
        return ((step < -0.05) & (y <= 0)) | ((step > 0.05) & (y >= self.mean_range[1]))

    @property
    def unbounded_links(self) -> Array:
        has_units = self.link == "identity" or self.link_function.positive
        return np.array([self.has_classes or not has_units])

    @property
    def log_links(self) -> Array:
        return np.array([self.link == "log"])

    def informative_count(self, y: Array) -> float:
        """Rows at an end of the range say little."""
        if self.is_normal:
            return np.inf
        return float(min(np.count_nonzero(y != end) for end in self.mean_range))

    @property
    def is_canonical(self) -> bool:
        return self.link == self.canonical

    @property
    def is_linear(self) -> bool:
        return self.link == self.canonical == "identity"

    @property
    def needs_fisher_weights(self) -> bool:
        return not self.is_canonical

    @property
    def is_binary(self) -> bool:
        """Whether the response is a share of some trials, whose number is its weight."""
        return self.discrete and self.mean_range[1] == 1

    @property
    def weights_repeat_rows(self) -> bool:
        return self.scale_known and not self.is_binary

    @property
    def has_positive_mean(self) -> bool:
        return self.mean_range[0] >= 0

    def mean_at(self, eta: Array) -> Array:
        return self._expectation(self.mu_at(eta))

    def mean_slopes_at(self, eta: Array) -> Array:
        return self.link_function.slopes(eta[0], self.mu_at(eta))[0][None]

    def variance_at(self, eta: Array) -> Array:
        return self.variance(self.mu_at(eta))

    def parameters_at(self, eta: Array) -> dict[Hashable, Array]:
        return {"mean": self.mu_at(eta)}

    def law_at(self, eta: Array, weights: Array, scale: float) -> Law:
        return MeanLaw(self, self.mu_at(eta), weights, scale)

    # The abilities

    @property
    def is_normal(self) -> bool:
        return self.canonical == "identity"

    def variance_slope_at(self, eta: Array) -> Array | float:
        return self.variance_slopes(self.mu_at(eta))[0]

    def log_likelihoods_at(self, y: Array, eta: Array, scale: float) -> Array:
        return self.row_log_likelihoods(y, self.mu_at(eta), scale)

    @property
    def can_separate(self) -> bool:
        return self.link != "identity" or bool(np.isfinite(self.mean_range[0]))

    def is_limited_at(self, y: Array, eta: Array, floor: float) -> Array:
        mu, top = self.mu_at(eta), self.mean_range[1]
        return ((y <= 0) & (mu < floor)) | ((y >= top) & (mu > top - floor))


def takes_trials(family: Family) -> bool:
    """Whether the response is a share of some trials, whose number is its weight."""
    return isinstance(family, LinkFamily) and family.is_binary


@dataclass
class MeanLaw:
    """The `Law` of responses with these means and weights."""

    family: LinkFamily
    mu: Array
    weights: Array
    scale: float

    def cdf(self, y: Array) -> tuple[Array, Array]:
        return self.family.cdf(y, self.mu, self.weights, self.scale)

    def sample(self, random: np.random.Generator) -> Array:
        return self.family.sample(random, self.mu, self.weights, self.scale)

    def quantile(self, share: Array) -> Array:
        """By bisection within Cantelli's bounds."""
        family, mu = self.family, self.mu
        centre = family._expectation(mu)
        spread = np.sqrt(self.scale * family.variance(mu) / np.minimum(self.weights, 1))
        low = centre - 1.01 * spread * np.sqrt((1 - share) / share)
        high = centre + 1.01 * spread * np.sqrt(share / (1 - share))
        least, most, grain = family._support(self.weights)

        def possible(y: Array) -> Array:
            return np.clip(y if grain is None else np.floor(y * grain) / grain, least, most)

        for _ in range(55):
            middle = (low + high) / 2
            is_enough = self.cdf(possible(middle))[1] >= share
            low, high = np.where(is_enough, low, middle), np.where(is_enough, middle, high)
        return np.where(np.isnan(mu), np.nan, possible(high))


def y_log_ratio(y: Array, mu: Array) -> Array:
    """y log(y / μ), which is zero at y = 0."""
    return y * np.log(np.maximum(y, 1e-100) / mu)
