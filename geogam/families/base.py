"""What the engine asks of a response distribution."""

from __future__ import annotations

import copy
from dataclasses import dataclass, field
from typing import ClassVar, Self

import numpy as np

from geogam.arrays import Array
from geogam.errors import GeogamError, one_of
from geogam.families.links import LINKS, Link

_SYMBOLS = {"theta": "θ", "nu": "ν", "sigma": "σ"}


@dataclass(init=False, repr=False)
class Family:
    """A distribution with log-likelihood `saturated` - Σ w `loss` / scale, and a link.

    A family may have shape parameters, which the engine sees on an unbounded scale as `shapes`.
    Families are never changed in place: `with_shapes` returns a copy.
    """

    link: str
    given_scale: float | None = field(default=None, kw_only=True, metadata={"since": 3})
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
    is_ordinal: ClassVar[bool] = False
    """Whether the response is a class, and μ a hidden variable rather than its mean."""
    average_fits_best: ClassVar[bool] = True
    """Whether the null deviance is taken at the response's average."""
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
    def is_linear(self) -> bool:
        """Whether the loss is a sum of squares, so that one solve finds its minimum."""
        return self.link == self.canonical == "identity"

    @property
    def needs_fisher_weights(self) -> bool:
        """Whether degrees of freedom and covariances use other weights than Newton's method. They
        do not for a canonical link, where the two are one, nor in mgcv for ordered classes.
        """
        return self.link != self.canonical and not self.is_ordinal

    @property
    def can_separate(self) -> bool:
        """Whether a response can sit at an end of the mean's range, and draw the mean there."""
        return self.link != "identity" or bool(np.isfinite(self.mean_range[0]))

    @property
    def is_binary(self) -> bool:
        return self.discrete and self.mean_range[1] == 1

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

    def probabilities(self, mu: Array) -> tuple[Array, Array]:
        """Needed only if `is_ordinal`."""
        raise NotImplementedError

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

    def _no_distribution(self) -> GeogamError:
        return GeogamError(
            f"The {self.name} family has no distribution to draw from. Use a full family, such as "
            "NegBin() for overdispersed counts."
        )

    def start(self, y: Array, weights: Array, average: float) -> Array:
        """Means to begin iterating from."""
        return (y + average) / 2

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
