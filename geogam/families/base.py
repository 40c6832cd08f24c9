"""What the engine asks of a response distribution."""

from __future__ import annotations

import copy
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field
from typing import ClassVar, Self

import numpy as np

from geogam.errors import GeogamError
from geogam.families.links import LINKS, Link
from geogam.utils.arguments import one_of
from geogam.utils.arrays import Array

_SYMBOLS = {"theta": "θ", "nu": "ν", "sigma": "σ"}


@dataclass(init=False, repr=False)
class Family:
    """A distribution with log-likelihood `saturated` - Σ w `loss` / scale, and a link.

    A family may have shape parameters, which the engine sees on an unbounded scale as `shapes`.
    Families are never changed in place: `with_shapes` returns a copy.
    """

    link: str
    given_scale: float | None = field(default=None, kw_only=True)
    """From the fit's `scale=`."""

    name: ClassVar[str]
    links: ClassVar[tuple[str, ...]]
    canonical: ClassVar[str | None] = None
    scale_known: ClassVar[bool] = False
    has_likelihood: ClassVar[bool] = True
    normal_constant: ClassVar[bool] = False
    """Whether `saturated` depends on the scale only through -n log(scale) / 2."""
    weights_count_rows: ClassVar[bool] = False
    """Whether the AIC follows R in reading the weights as numbers of rows, not as precisions."""
    discrete: ClassVar[bool] = False
    first_class: ClassVar[int | None] = None
    """If the response is a class and μ not its mean: 1 if the classes have an order, else 0."""
    is_convex: ClassVar[bool] = True
    """False if the loss is not a deviance, least at μ = y, so that only its own minimum will do."""
    has_pearson_shape: ClassVar[bool] = False
    """Whether Pearson's statistic can settle the shape, as GCV needs."""
    is_positive: ClassVar[bool] = False
    """Whether the mean is above zero, though `mean_range` does not say so."""
    mean_range: ClassVar[tuple[float, float]] = (0, np.inf)
    shape_bounds: ClassVar[tuple[float, float]] = (-np.inf, np.inf)

    def __init__(self, link: str | None = None) -> None:
        self.link = one_of(f"{type(self).__name__}: link", link or self.links[0], self.links)

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self._arguments()}link={self.link!r})"

    def _arguments(self) -> str:
        return "".join(f"{name}={value:.5g}, " for name, (value, _) in self.parameters().items())

    def parameters(self) -> dict[str, tuple[float, bool]]:
        """Each shape parameter that has a value, and whether it is estimated."""
        return {}

    def description(self) -> str:
        """The summary's line."""
        shapes = "".join(
            f", {_SYMBOLS.get(name, name)} = {value:.4g} ({'estimated' if free else 'fixed'})"
            for name, (value, free) in self.parameters().items()
        )
        return f"{self.name}, {self.link} link{shapes}"

    @property
    def link_function(self) -> Link:
        return LINKS[self.link]

    @property
    def predictor_names(self) -> list[str]:
        """The parameter that each linear predictor is for."""
        return ["mean"]

    @property
    def predictors(self) -> int:
        return len(self.predictor_names)

    def formulas(self, given: Sequence[str]) -> list[str]:
        """One for each linear predictor."""
        if len(given) != 1:
            raise GeogamError(
                f"The {self.name} family takes one formula, but was given {len(given)}. For a "
                "formula for each parameter, use a family such as GaussianLS()."
            )
        return list(given)

    @property
    def has_classes(self) -> bool:
        return self.first_class is not None

    @property
    def has_unordered_classes(self) -> bool:
        """Whether the classes' numbers are mere labels, with no mean and no quantiles."""
        return self.first_class == 0

    def for_classes(self, classes: Sequence[Hashable], formulas: int) -> Self:
        """A copy that knows the response's classes. Needed only if `has_classes`."""
        raise NotImplementedError

    @property
    def is_normal(self) -> bool:
        return self.canonical == "identity"

    @property
    def safest_link(self) -> str:
        return "logit" if self.mean_range[1] == 1 else "log"

    @property
    def is_linear(self) -> bool:
        """Whether the loss is a sum of squares, so that one solve finds its minimum."""
        return self.link == self.canonical == "identity"

    @property
    def needs_fisher_weights(self) -> bool:
        """Whether degrees of freedom and covariances use other weights than Newton's method. They
        do not for a canonical link, where the two are one, nor in mgcv for ordered classes.
        """
        return self.link != self.canonical and not self.has_classes

    @property
    def can_separate(self) -> bool:
        """Whether a response can sit at an end of the mean's range, and draw the mean there."""
        return self.link != "identity" or bool(np.isfinite(self.mean_range[0]))

    @property
    def is_binary(self) -> bool:
        return self.discrete and self.mean_range[1] == 1

    @property
    def weights_repeat_rows(self) -> bool:
        """Whether a weight multiplies the log-likelihood, and is no precision or trial count."""
        return self.scale_known and not self.is_binary

    @property
    def known_scale(self) -> float | None:
        """None if the scale is to be estimated."""
        return self.given_scale or (1.0 if self.scale_known else None)

    @property
    def shapes(self) -> Array:
        """The shape parameters that are to be estimated, on their working scales."""
        return np.zeros(0)

    @property
    def shape_by_pearson(self) -> bool:
        """Whether the shape makes Pearson's estimate of the scale one, under every method."""
        return False

    @property
    def reports_likeliest_scale(self) -> bool:
        """Whether the scale is the criterion's, and not Pearson's."""
        return False

    def adapted(self, y: Array) -> Self:
        """A copy with starting shapes that suit a response."""
        return self

    @property
    def has_ragged_scale(self) -> bool:
        """Whether the likelihood can have several peaks in the scale."""
        return False

    def remark(self) -> None:
        """Note or warn of whatever the user should know of an estimated shape."""

    def remark_on_predictors(self, eta: Array) -> None:
        """Warn of parameters that the fitted linear predictors have taken to a limit."""

    def with_shapes(self, shapes: Array) -> Self:
        raise NotImplementedError

    def held_fixed(self) -> Self:
        """A copy whose shapes, if it has any, are no longer estimated."""
        family = copy.copy(self)
        if len(self.shapes):
            family.estimated = False  # type: ignore[attr-defined]
        return family

    def mean(self, mu: Array) -> Array:
        """The response's expectation."""
        return mu

    def mean_and_slopes(self, eta: Array) -> tuple[Array, Array]:
        """The expectation, and its derivatives in η."""
        mu = self.link_function.inverse(eta)
        return mu, self.link_function.slopes(eta, mu)[0]

    def parameters_at(self, mu: Array) -> dict[Hashable, Array]:
        """The distribution's parameters, or the classes' probabilities."""
        return {"mean": mu}

    def residual_sign(self, y: Array, mu: Array) -> Array:
        return np.sign(y - mu)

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

    def saturated(self, y: Array, weights: Array, scale: float) -> float:
        """The log-likelihood where the loss is zero."""
        raise NotImplementedError

    def row_log_likelihoods(self, y: Array, mu: Array, scale: float) -> Array:
        """Each row's term in the AIC; needed only if `weights_count_rows`."""
        raise NotImplementedError

    def sample(self, random: np.random.Generator, mu: Array, weights: Array, scale: float) -> Array:
        """Draw responses with these means."""
        raise self._no_distribution()

    def cdf(self, y: Array, mu: Array, weights: Array, scale: float) -> tuple[Array, Array]:
        """P(Y < y) and P(Y ≤ y)."""
        raise self._no_distribution()

    def quantile(self, share: Array, mu: Array, weights: Array, scale: float) -> Array:
        """The least y with P(Y ≤ y) ≥ `share`, by bisection within Cantelli's bounds."""
        centre, spread = self.mean(mu), np.sqrt(scale * self.variance(mu) / np.minimum(weights, 1))
        low = centre - 1.01 * spread * np.sqrt((1 - share) / share)
        high = centre + 1.01 * spread * np.sqrt(share / (1 - share))
        least, most = (1, len(self.parameters_at(mu))) if self.has_classes else self.mean_range
        grain = weights if self.is_binary else 1 if self.discrete or self.has_classes else None

        def possible(y: Array) -> Array:
            return np.clip(y if grain is None else np.floor(y * grain) / grain, least, most)

        for _ in range(55):
            middle = (low + high) / 2
            is_enough = self.cdf(possible(middle), mu, weights, scale)[1] >= share
            low, high = np.where(is_enough, low, middle), np.where(is_enough, middle, high)
        return np.where(np.isnan(mu), np.nan, possible(high))

    def _no_distribution(self) -> GeogamError:
        return GeogamError(
            f"The {self.name} family has no distribution to draw from. Use a full family, such as "
            "NegBin() for overdispersed counts."
        )

    def start(self, y: Array, weights: Array, average: float) -> Array:
        """Means to begin iterating from."""
        return (y + average) / 2

    def first_problem(self, y: Array, weights: Array, average: float) -> tuple[Array, Array, Array]:
        """The working response and weights at the start, and a constant predictor to retreat to."""
        mu = self.start(y, weights, average)
        eta = self.link_function.forward(mu)
        residuals, information = self.working(y, eta, mu)
        return eta + residuals, information, self.constant_predictor(average)

    def constant_predictor(self, average: float) -> Array:
        return self.link_function.forward(np.array(average))

    def working(self, y: Array, eta: Array, mu: Array) -> tuple[Array, Array]:
        """The working residuals and weights."""
        residuals = (y - self.mean(mu)) / self.link_function.slopes(eta, mu)[0]
        return residuals, self.information(eta, mu)

    def drifting(self, y: Array, eta: Array, mu: Array, step: Array) -> Array:
        """Which means a `step` in η still moves towards an end of their range that y is at."""
        if not self.can_separate:
            return np.zeros(len(y), dtype=bool)
        if self.link_function.positive or self.link == "identity":
            step = step * self.link_function.slopes(eta, mu)[0] / mu  # in log μ, which has no units
        else:
            step = step / np.maximum(1, np.abs(eta) / 20)
        return ((step < -0.05) & (y <= 0)) | ((step > 0.05) & (y >= self.mean_range[1]))

    def at_the_limit(self, y: Array, mu: Array, floor: float) -> Array:
        """Which rows have a response and a mean within `floor` of one end of their range."""
        top = self.mean_range[1]
        return ((y <= 0) & (mu < floor)) | ((y >= top) & (mu > top - floor))

    def informative_count(self, y: Array) -> float:
        """How many rows say much of a surface. Those at an end of the range say little."""
        if self.is_normal:
            return np.inf
        return float(min(np.count_nonzero(y != end) for end in self.mean_range))

    def check_response(self, y: Array, name: str) -> None:
        """Refuse a response that the distribution cannot produce."""

    def _refuse(self, bad: Array, y: Array, name: str, need: str, remedy: str) -> None:
        if bad.any():
            raise GeogamError(
                f"The {self.name} family needs {need}, but {name} has {bad.sum():,} other values, "
                f"such as {y[bad][0]:g}. {remedy}"
            )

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

    def definite_weights(self, y: Array, eta: Array, mu: Array) -> Array:
        """What Newton's method uses where the observed second derivative would lead uphill."""
        return self.information(eta, mu)

    def definite_weights_slope(self, y: Array, eta: Array, mu: Array) -> Array:
        return self.information_slope(eta, mu)

    def information(self, eta: Array, mu: Array) -> Array:
        """The expected second derivative of the loss in η: the Fisher weights."""
        return self.link_function.slopes(eta, mu)[0] ** 2 / self.variance(mu)

    def information_slope(self, eta: Array, mu: Array) -> Array:
        """The derivative of `information` in η."""
        m1, m2, _ = self.link_function.slopes(eta, mu)
        precision = 1 / self.variance(mu)
        return m1 * precision * (2 * m2 - m1 * m1 * self.variance_slopes(mu)[0] * precision)


def y_log_ratio(y: Array, mu: Array) -> Array:
    """y log(y / μ), which is zero at y = 0."""
    return y * np.log(np.maximum(y, 1e-100) / mu)
