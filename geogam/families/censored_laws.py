"""The laws that `Censored` can hold, by their densities and tails on the log scale.

Each is written in its natural location θ, which is the mean for the normal law and a log for the
others. They share one identity, from which every derivative of a censored row's loss comes:

    ∂P(Y ≥ y)/∂θ = f(y) for the normal law, and y f(y) for the others.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import scipy

from geogam.families.exponential import poisson_saturated, stirling_error
from geogam.families.link_family import y_log_ratio
from geogam.utils.arrays import Array

_LOG_ROOT_2PI = np.log(2 * np.pi) / 2


@dataclass
class TailLaw:
    spread: float
    """σ, or the negative binomial's θ."""

    name: ClassVar[str]
    parameter: ClassVar[str | None] = "sigma"
    is_positive: ClassVar[bool] = True
    is_discrete: ClassVar[bool] = False

    @property
    def log_mean_ratio(self) -> float:
        """The log of the mean, less θ."""
        return 0.0

    def log_density(self, y: Array, theta: Array) -> list[Array]:
        """log f(y), and its first three derivatives in θ."""
        raise NotImplementedError

    def log_tails(self, y: Array, theta: Array) -> tuple[Array, Array]:
        """log P(Y < y) and log P(Y ≥ y). Where one underflows, it comes from Mills's ratio."""
        below, above = self._tails(y, theta)
        small = np.minimum(below, above)
        log_small = np.log(small)
        if (is_lost := small < 1e-290).any():
            density, slope, *_ = self.log_density(y, theta)
            log_small = np.where(is_lost, density + np.log(y / np.abs(slope)), log_small)
        log_large, is_low = np.log1p(-small), below < above
        return np.where(is_low, log_small, log_large), np.where(is_low, log_large, log_small)

    def _tails(self, y: Array, theta: Array) -> tuple[Array, Array]:
        raise NotImplementedError

    def variance(self, mu: Array) -> Array:
        raise NotImplementedError

    def sample(self, random: np.random.Generator, theta: Array) -> Array:
        raise NotImplementedError

    def quantile(self, share: Array, theta: Array) -> Array:
        """Of a continuous law."""
        raise NotImplementedError

    def mean_between(self, lower: Array, upper: Array, theta: Array) -> Array | None:
        """E[Y | lower ≤ Y < upper]; None for an exponential family, whose score gives it."""
        return None

    def log_chance(self, lower: Array, upper: Array, theta: Array) -> Array:
        """log P(lower ≤ Y < upper), as a difference of whichever tails are the smaller."""
        (below_lower, above_lower), (below_upper, above_upper) = (
            self.log_tails_anywhere(end, theta) for end in (lower, upper)
        )
        is_low = below_upper < above_lower
        whole = np.where(is_low, below_upper, above_lower)
        gap = np.where(is_low, below_lower, above_upper) - whole
        return whole + np.where(gap > -0.7, np.log(-np.expm1(gap)), np.log1p(-np.exp(gap)))

    def is_inside(self, y: Array) -> Array:
        """Whether there is probability on both sides."""
        return np.isfinite(y) & ((y > 0) | (not self.is_positive))

    def log_tails_anywhere(self, y: Array, theta: Array) -> tuple[Array, Array]:
        y, theta = np.broadcast_arrays(y, theta)
        below, above = np.where(y > 0, 0, -np.inf), np.where(y > 0, -np.inf, 0)
        inside = self.is_inside(y)
        below[inside], above[inside] = self.log_tails(y[inside], theta[inside])
        return below, above


class Normal(TailLaw):
    name, is_positive = "Gaussian", False

    def log_density(self, y: Array, theta: Array) -> list[Array]:
        z, sigma = (y - theta) / self.spread, self.spread
        value = -z * z / 2 - _LOG_ROOT_2PI - np.log(sigma)
        return [value, z / sigma, np.full_like(z, -1 / sigma**2), np.zeros_like(z)]

    def log_tails(self, y: Array, theta: Array) -> tuple[Array, Array]:
        z = (y - theta) / self.spread
        return scipy.special.log_ndtr(z), scipy.special.log_ndtr(-z)

    def variance(self, mu: Array) -> Array:
        return np.full_like(mu, self.spread**2)

    def sample(self, random: np.random.Generator, theta: Array) -> Array:
        return random.normal(theta, self.spread)

    def quantile(self, share: Array, theta: Array) -> Array:
        return theta + self.spread * scipy.special.ndtri(share)


class LogNormal(Normal):
    """log Y is normal, with the mean θ."""

    name, is_positive = "lognormal", True

    @property
    def log_mean_ratio(self) -> float:
        return self.spread**2 / 2

    def log_density(self, y: Array, theta: Array) -> list[Array]:
        value, *slopes = super().log_density(np.log(y), theta)
        return [value - np.log(y), *slopes]

    def log_tails(self, y: Array, theta: Array) -> tuple[Array, Array]:
        return super().log_tails(np.log(y), theta)

    def variance(self, mu: Array) -> Array:
        return mu * mu * np.expm1(self.spread**2)

    def sample(self, random: np.random.Generator, theta: Array) -> Array:
        return np.exp(super().sample(random, theta))

    def quantile(self, share: Array, theta: Array) -> Array:
        return np.exp(super().quantile(share, theta))

    def mean_between(self, lower: Array, upper: Array, theta: Array) -> Array:
        """y f(y) is the mean times the density at θ + σ²."""
        tilted = self.log_chance(lower, upper, theta + self.spread**2)
        return np.exp(theta + self.log_mean_ratio + tilted - self.log_chance(lower, upper, theta))


class Weibull(TailLaw):
    """P(Y ≥ y) = exp(−e^z), for z = (log y − θ)/σ. Its shape is 1/σ."""

    name = "Weibull"

    @property
    def log_mean_ratio(self) -> float:
        return float(scipy.special.gammaln(1 + self.spread))

    def log_density(self, y: Array, theta: Array) -> list[Array]:
        z, sigma = (np.log(y) - theta) / self.spread, self.spread
        hazard = np.exp(np.minimum(z, 200))
        value = z - hazard - np.log(sigma * y)
        return [value, (hazard - 1) / sigma, -hazard / sigma**2, hazard / sigma**3]

    def log_tails(self, y: Array, theta: Array) -> tuple[Array, Array]:
        z = (np.log(y) - theta) / self.spread
        hazard = np.exp(np.minimum(z, 200))
        below = np.where(z > 0, np.log1p(-np.exp(-hazard)), np.log(-np.expm1(-hazard)))
        return np.where(z < -40, z, below), -hazard

    def variance(self, mu: Array) -> Array:
        return (
            mu * mu * np.expm1(scipy.special.gammaln(1 + 2 * self.spread) - 2 * self.log_mean_ratio)
        )

    def sample(self, random: np.random.Generator, theta: Array) -> Array:
        return np.exp(theta) * random.exponential(size=theta.shape) ** self.spread

    def quantile(self, share: Array, theta: Array) -> Array:
        return np.exp(theta) * (-np.log1p(-share)) ** self.spread

    def mean_between(self, lower: Array, upper: Array, theta: Array) -> Array:
        """Under y f(y), e^z is Gamma with the shape 1 + σ."""
        shape = 1 + self.spread
        low, high = (np.exp((np.log(end) - theta) / self.spread) for end in (lower, upper))
        tilted = Gamma(shape**-0.5).log_chance(low, high, np.full_like(theta, np.log(shape)))
        return np.exp(theta + self.log_mean_ratio + tilted - self.log_chance(lower, upper, theta))


class Gamma(TailLaw):
    """σ is the coefficient of variation, so the shape is 1/σ²."""

    name = "Gamma"

    def log_density(self, y: Array, theta: Array) -> list[Array]:
        shape, log_ratio = self.spread**-2, np.log(y) - theta
        scaled = shape * np.exp(log_ratio)
        peak = np.log(shape) / 2 - _LOG_ROOT_2PI - stirling_error(np.asarray(shape)) - np.log(y)
        return [peak - shape * (np.expm1(log_ratio) - log_ratio), scaled - shape, -scaled, scaled]

    def _tails(self, y: Array, theta: Array) -> tuple[Array, Array]:
        shape = self.spread**-2
        scaled = shape * y * np.exp(-theta)
        return scipy.special.gammainc(shape, scaled), scipy.special.gammaincc(shape, scaled)

    def variance(self, mu: Array) -> Array:
        return (mu * self.spread) ** 2

    def sample(self, random: np.random.Generator, theta: Array) -> Array:
        ratios = random.gamma(self.spread**-2, self.spread**2, theta.shape)
        return np.exp(theta) * np.maximum(ratios, 1e-100)

    def quantile(self, share: Array, theta: Array) -> Array:
        return np.exp(theta) * scipy.special.gammaincinv(self.spread**-2, share) * self.spread**2


class Poisson(TailLaw):
    name, parameter, is_discrete = "Poisson", None, True

    def log_density(self, y: Array, theta: Array) -> list[Array]:
        mu = np.exp(theta)
        return [poisson_saturated(y) - y_log_ratio(y, mu) + y - mu, y - mu, -mu, -mu]

    def _tails(self, y: Array, theta: Array) -> tuple[Array, Array]:
        return scipy.special.gammaincc(y, np.exp(theta)), scipy.special.gammainc(y, np.exp(theta))

    def variance(self, mu: Array) -> Array:
        return mu

    def sample(self, random: np.random.Generator, theta: Array) -> Array:
        return random.poisson(np.exp(theta)).astype(float)


class NegBin(TailLaw):
    name, parameter, is_discrete = "negative binomial", "theta", True

    def log_density(self, y: Array, theta: Array) -> list[Array]:
        size, mu = self.spread, np.exp(theta)
        share, rest = mu / (mu + size), size / (mu + size)
        peak = poisson_saturated(y) - np.log1p(y / size) / 2
        peak += stirling_error(y + size) - stirling_error(np.asarray(size))
        change = np.maximum((y - mu) / (mu + size), -1 + 1e-16)
        value = peak - y_log_ratio(y, mu) + (y + size) * np.log1p(change)
        bend = -(y + size) * share * rest
        return [value, (y - mu) * rest, bend, bend * (rest - share)]

    def _tails(self, y: Array, theta: Array) -> tuple[Array, Array]:
        size, mu = self.spread, np.exp(theta)
        above = scipy.special.betainc(y, size, mu / (mu + size))
        return np.where(
            above < 0.9, 1 - above, scipy.special.betainc(size, y, size / (mu + size))
        ), above

    def variance(self, mu: Array) -> Array:
        return mu + mu * mu / self.spread

    def sample(self, random: np.random.Generator, theta: Array) -> Array:
        return random.poisson(random.gamma(self.spread, np.exp(theta) / self.spread)).astype(float)


LAWS: dict[str, type[TailLaw]] = {
    law.name: law for law in (Normal, LogNormal, Gamma, Weibull, Poisson, NegBin)
}
