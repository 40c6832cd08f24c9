"""Families with a shape parameter that is estimated along with the smoothing parameters."""

from __future__ import annotations

import copy
from dataclasses import dataclass
from typing import Self

import numpy as np
import scipy

from geogam.families.abilities import HasPearsonShape
from geogam.families.exponential import PROPORTION_LINKS, Counts, poisson_saturated, stirling_error
from geogam.families.link_family import LinkFamily, y_log_ratio
from geogam.storage.registry import stored
from geogam.utils.arguments import number_between, one_of
from geogam.utils.arrays import Array, chunks
from geogam.utils.notes import note, warn


@dataclass(init=False, repr=False)
class _WithTheta(LinkFamily):
    """A family whose positive θ is fixed by the user or estimated on the log scale."""

    theta: float | None
    estimated: bool

    scale_known = True
    shape_bounds = (-9.0, 16.0)

    def __init__(self, theta: float | None = None, link: str | None = None) -> None:
        super().__init__(link)
        self.estimated = theta is None
        self.theta = None if theta is None else number_between("theta", theta, 0)

    def _parameters(self) -> dict[str, tuple[float, bool]]:
        return {} if self.theta is None else {"theta": (self.theta, self.estimated)}

    @property
    def _theta(self) -> float:
        return 3.0 if self.theta is None else self.theta

    @property
    def shape(self) -> float | None:
        return float(np.log(self._theta)) if self.estimated else None

    def with_shape(self, shape: float) -> Self:
        family = copy.copy(self)
        family.theta = float(np.exp(shape))
        return family


@stored("negative binomial")
@dataclass(init=False, repr=False)
class NegBin(Counts, _WithTheta, HasPearsonShape):
    """Counts with variance μ + μ²/θ.

    Parameters
    ----------
    theta : float, optional
        Estimated along with the smoothing parameters, unless it is given.
    link : {"log", "sqrt", "identity"}
        The first is the default.
    estimate : {"likelihood", "pearson"}
        The second makes Pearson's estimate of the scale one (Yu et al. 2020), as GCV always does.

    Attributes
    ----------
    theta : float
        On `fit.family`, the value that was used.

    Examples
    --------
    >>> from geogam import NegBin, datasets, gam
    >>> data = datasets.geoadditive(1000, "negbin")
    >>> fit = gam("y ~ s(x1) + s(x2) + x3 + surface", data, NegBin())
    >>> 4 < fit.family.theta < 7
    True
    """

    estimate: str

    name = "negative binomial"

    def __init__(
        self, theta: float | None = None, link: str | None = None, estimate: str = "likelihood"
    ) -> None:
        super().__init__(theta, link)
        self.estimate = one_of("estimate", estimate, ("likelihood", "pearson"))

    @property
    def shape_by_pearson(self) -> bool:
        return self.estimate == "pearson"

    def remark(self) -> None:
        if self.estimated and self._theta > 2e4:
            warn(
                "θ runs to infinity: the counts show no overdispersion. Poisson() gives the same "
                "fit."
            )

    def variance(self, mu: Array) -> Array:
        return mu + mu * mu / self._theta

    def variance_slopes(self, mu: Array) -> tuple[Array, float]:
        return 1 + 2 * mu / self._theta, 2 / self._theta

    def loss(self, y: Array, mu: Array) -> Array:
        theta = self._theta
        change = np.maximum((y - mu) / (mu + theta), -1 + 1e-16)
        return y_log_ratio(y, mu) - (y + theta) * np.log1p(change)

    def saturated(self, y: Array, weights: Array, scale: float) -> float:
        counts, index = np.unique(y, return_inverse=True)
        theta = np.asarray(self._theta)
        excess = (
            stirling_error(counts + theta) - stirling_error(theta) - np.log1p(counts / theta) / 2
        )
        return float(np.bincount(index, weights) @ (poisson_saturated(counts) + excess))

    def sample(self, random: np.random.Generator, mu: Array, weights: Array, scale: float) -> Array:
        return random.poisson(random.gamma(self._theta, mu / self._theta)).astype(float)

    def cdf(self, y: Array, mu: Array, weights: Array, scale: float) -> tuple[Array, Array]:
        law = scipy.stats.nbinom(self._theta, self._theta / (self._theta + mu))
        return law.cdf(y - 1), law.cdf(y)


@stored("beta")
class Beta(_WithTheta):
    """Proportions strictly between 0 and 1, with variance μ(1 − μ)/(1 + θ).

    Parameters
    ----------
    theta : float, optional
        Estimated along with the smoothing parameters, unless it is given.
    link : {"logit", "probit", "cloglog", "cauchit"}
        The first is the default.

    Attributes
    ----------
    theta : float
        On `fit.family`, the value that was used.

    Examples
    --------
    >>> from geogam import Beta, datasets, gam
    >>> data = datasets.nc_sids().data
    >>> fit = gam("I(nonwhite79 / births79) ~ s(lon)", data, Beta())
    >>> fit.family.theta > 1
    True
    """

    name = "beta"
    links = PROPORTION_LINKS
    mean_range = (0, 1)

    def variance(self, mu: Array) -> Array:
        return mu * (1 - mu) / (1 + self._theta)

    def _log_density(self, y: Array, mu: Array) -> Array:
        a, b = mu * self._theta, (1 - mu) * self._theta
        return (a - 1) * np.log(y) + (b - 1) * np.log1p(-y) - scipy.special.betaln(a, b)

    def loss(self, y: Array, mu: Array) -> Array:
        return self._log_density(y, y) - self._log_density(y, mu)

    def deviance(self, y: Array, mu: Array) -> Array:
        # The likeliest mean is not y itself; Newton's method on the logit scale finds it.
        best = (y * self._theta + 0.1) / (self._theta + 0.2)
        for _ in range(20):
            first, second = self._loss_slopes(y, best, 2)
            step = np.clip(first / (second * best * (1 - best)), -2, 2)
            best = scipy.special.expit(scipy.special.logit(best) - step)
            if np.abs(step).max() < 1e-7:
                break
        return np.maximum(2 * (self._log_density(y, best) - self._log_density(y, mu)), 0)

    def saturated(self, y: Array, weights: Array, scale: float) -> float:
        return float(self.saturated_rows(y, weights, scale).sum())

    def saturated_rows(self, y: Array, weights: Array, scale: float) -> Array:
        return weights * self._log_density(y, y)

    def _loss_slopes(self, y: Array, mu: Array, order: int) -> list[Array]:
        theta = self._theta
        a, b = mu * theta, (1 - mu) * theta
        slopes = [
            theta * (scipy.special.digamma(a) - scipy.special.digamma(b) - scipy.special.logit(y))
        ]
        if order > 1:
            slopes.append(theta**2 * (scipy.special.zeta(2, a) + scipy.special.zeta(2, b)))
        if order > 2:
            slopes.append(2 * theta**3 * (scipy.special.zeta(3, b) - scipy.special.zeta(3, a)))
        return slopes

    def information(self, eta: Array, mu: Array) -> Array:
        return self._loss_slopes(mu, mu, 2)[1] * self.link_function.slopes(eta, mu)[0] ** 2

    def information_slope(self, eta: Array, mu: Array) -> Array:
        m1, m2, _ = self.link_function.slopes(eta, mu)
        _, second, third = self._loss_slopes(mu, mu, 3)
        return m1 * (third * m1 * m1 + 2 * second * m2)

    def sample(self, random: np.random.Generator, mu: Array, weights: Array, scale: float) -> Array:
        return np.clip(random.beta(mu * self._theta, (1 - mu) * self._theta), 1e-14, 1 - 1e-14)

    def cdf(self, y: Array, mu: Array, weights: Array, scale: float) -> tuple[Array, Array]:
        share = scipy.special.betainc(mu * self._theta, (1 - mu) * self._theta, y)
        return share, share

    def check_response(self, y: Array, name: str) -> None:
        remedy = "QuasiBinomial() allows 0 and 1."
        self._refuse((y <= 0) | (y >= 1), y, name, "values strictly between 0 and 1", remedy)


@stored("tweedie")
@dataclass(init=False, repr=False)
class Tweedie(LinkFamily):
    """Amounts with exact zeros, and variance φμ^power.

    Parameters
    ----------
    power : float, optional
        Between 1 and 2. Unless it is given, it is estimated within 1.01 to 1.99.
    link : {"log", "sqrt", "identity", "inverse"}
        The first is the default.

    Attributes
    ----------
    power : float
        On `fit.family`, the value that was used.

    Examples
    --------
    >>> from geogam import Tweedie, datasets, gam
    >>> data = datasets.ny_leukaemia().data
    >>> fit = gam("cases ~ s(exposure) + offset(log(population))", data, Tweedie())
    >>> 1 < fit.family.power < 2
    True
    """

    power: float | None
    estimated: bool

    name = "Tweedie"
    links = ("log", "sqrt", "identity", "inverse")
    shape_bounds = (-18.0, 12.0)

    def __init__(self, power: float | None = None, link: str | None = None) -> None:
        super().__init__(link)
        self.estimated = power is None
        self.power = None if power is None else number_between("power", power, 1, 2)

    def _parameters(self) -> dict[str, tuple[float, bool]]:
        return {} if self.power is None else {"power": (self.power, self.estimated)}

    @property
    def weights_repeat_rows(self) -> bool:
        return True

    @property
    def reports_likeliest_scale(self) -> bool:
        return self.estimated

    @property
    def _power(self) -> float:
        return 1.5 if self.power is None else self.power

    @property
    def shape(self) -> float | None:
        return float(scipy.special.logit((self._power - 1.01) / 0.98)) if self.estimated else None

    def with_shape(self, shape: float) -> Self:
        family = copy.copy(self)
        family.power = float(1.01 + 0.98 * scipy.special.expit(shape))
        return family

    @property
    def has_ragged_scale(self) -> bool:
        """Near power 1 the jumps are nearly equal, and the density peaks at their multiples."""
        return self._power < 1.1

    def remark(self) -> None:
        if self.estimated and self._power < 1.011:
            note(
                "The Tweedie power is at its lower limit, as it is for counts. The density then "
                "has spikes, so the AIC is not comparable with a count family's; try "
                "QuasiPoisson()."
            )

    def variance(self, mu: Array) -> Array:
        return mu**self._power

    def variance_slopes(self, mu: Array) -> tuple[Array, Array]:
        first = self._power * mu ** (self._power - 1)
        return first, (self._power - 1) * first / mu

    def loss(self, y: Array, mu: Array) -> Array:
        a, b = 1 - self._power, 2 - self._power
        return y**b / (a * b) + mu**a * (mu / b - y / a)

    def saturated(self, y: Array, weights: Array, scale: float) -> float:
        return float(self.saturated_rows(y, weights, scale).sum())

    def saturated_rows(self, y: Array, weights: Array, scale: float) -> Array:
        found, (amounts, index) = np.zeros(len(y)), np.unique(y[y > 0], return_inverse=True)
        logs = [self._log_density_at_mean(amounts[at], scale) for at in chunks(len(amounts), 500)]
        found[y > 0] = np.concatenate(logs)[index]
        return weights * found

    def _log_density_at_mean(self, y: Array, scale: float) -> Array:
        """Sum over the number of Gamma jumps: a Poisson probability times a Gamma density."""
        power = self._power
        rate = y[:, None] ** (2 - power) / (scale * (2 - power))
        shape = (2 - power) / (power - 1)
        # The terms form a bell with this spread; a wide bell needs only every few of them.
        spread = np.sqrt(rate * (power - 1))
        stride = np.maximum(1, (spread / 1.5).astype(int))
        reach = 10 * spread + 12
        count = int(np.max(np.minimum(2 * reach, rate + reach) / stride, initial=0)) + 2
        jumps = np.maximum(1, (rate - reach).astype(int)) + stride * np.arange(count)
        # The rows mostly share their numbers of jumps, and then these parts are found once each.
        is_tabled = jumps.max(initial=0) < jumps.size
        numbers = np.arange(1, jumps.max() + 1) if is_tabled else jumps
        parts = np.log(numbers), stirling_error(numbers) + stirling_error(shape * numbers)
        logs, errors = (part[jumps - 1] for part in parts) if is_tabled else parts
        ratios = logs - np.log(rate) if is_tabled else np.log(jumps / rate)
        terms = -(1 + shape) * (jumps * (ratios - 1) + rate) - errors
        top = terms.max(axis=1, initial=-np.inf)
        constant = np.log(np.sqrt(shape) * stride[:, 0] / (2 * np.pi * y))
        return np.log(np.exp(terms - top[:, None]).sum(axis=1)) + top + constant

    def sample(self, random: np.random.Generator, mu: Array, weights: Array, scale: float) -> Array:
        power, spread = self._power, scale / weights
        jumps = random.poisson(mu ** (2 - power) / (spread * (2 - power)))
        return random.gamma(
            jumps * (2 - power) / (power - 1), spread * (power - 1) * mu ** (power - 1)
        )

    def cdf(self, y: Array, mu: Array, weights: Array, scale: float) -> tuple[Array, Array]:
        """The chance of no jump, plus Σ_j P(j jumps) P(their Gamma sum ≤ y), over the likely j."""
        power, spread = self._power, scale / weights
        # Beyond this limit a stride would be lost in rounding, and the sum would never end.
        rate = np.minimum(mu ** (2 - power) / (spread * (2 - power)), 1e24)
        reduced = y / (spread * (power - 1) * mu ** (power - 1))
        total, reach = np.exp(-rate), 9 * np.sqrt(rate) + 12
        # Where the terms vary slowly with j, every few of them will do.
        stride = np.maximum(1, np.floor(np.sqrt(rate * (power - 1)) / 3)) * (rate > 200) + (
            rate <= 200
        )
        jumps, rows = np.maximum(1, np.floor(rate - reach)), np.flatnonzero(y > 0)
        while len(rows):
            below = scipy.special.gammainc(jumps[rows] * (2 - power) / (power - 1), reduced[rows])
            total[rows] += stride[rows] * scipy.stats.poisson.pmf(jumps[rows], rate[rows]) * below
            jumps[rows] += stride[rows]
            rows = rows[jumps[rows] < (rate + reach)[rows]]
        return np.where(y > 0, total, 0), total

    def check_response(self, y: Array, name: str) -> None:
        self._refuse(y < 0, y, name, "values of zero or more", "Correct them or use Gaussian().")
