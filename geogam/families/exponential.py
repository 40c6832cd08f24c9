"""The exponential families and their quasi-likelihood relatives."""

from __future__ import annotations

from typing import ClassVar

import numpy as np
import scipy

from geogam.errors import GeogamError
from geogam.families.link_family import LinkFamily, y_log_ratio
from geogam.storage.registry import stored
from geogam.utils.arrays import Array
from geogam.utils.notes import warn

COUNT_LINKS = ("log", "sqrt", "identity")
PROPORTION_LINKS = ("logit", "probit", "cloglog", "cauchit")


def _normal_constant(weights: Array, scale: float) -> float:
    return float(np.log(weights).sum() - len(weights) * np.log(2 * np.pi * scale)) / 2


def poisson_saturated(y: Array) -> Array:
    return scipy.special.xlogy(y, y) - y - scipy.special.gammaln(y + 1)


@stored("gaussian")
class Gaussian(LinkFamily):
    """Normal responses, with one variance φ.

    Parameters
    ----------
    link : {"identity", "log", "inverse", "sqrt"}
        The first is the default.

    Examples
    --------
    >>> from geogam import Gaussian, datasets, gam
    >>> data = datasets.boston().data
    >>> fit = gam("value ~ s(rooms)", data, Gaussian("log"))
    >>> fit.family.link
    'log'
    """

    name = "Gaussian"
    normal_constant = True
    links = ("identity", "log", "inverse", "sqrt")
    canonical = "identity"
    mean_range = (-np.inf, np.inf)

    def variance(self, mu: Array) -> Array:
        return np.ones_like(mu)

    def variance_slopes(self, mu: Array) -> tuple[float, float]:
        return 0.0, 0.0

    def loss(self, y: Array, mu: Array) -> Array:
        return (y - mu) ** 2 / 2

    def saturated(self, y: Array, weights: Array, scale: float) -> float:
        return _normal_constant(weights, scale)

    def saturated_rows(self, y: Array, weights: Array, scale: float) -> Array:
        return np.log(weights / (2 * np.pi * scale)) / 2

    def sample(self, random: np.random.Generator, mu: Array, weights: Array, scale: float) -> Array:
        return random.normal(mu, np.sqrt(scale / weights))

    def cdf(self, y: Array, mu: Array, weights: Array, scale: float) -> tuple[Array, Array]:
        share = scipy.stats.norm.cdf(y, mu, np.sqrt(scale / weights))
        return share, share

    def start(self, y: Array, weights: Array, average: float) -> Array:
        if self.link == "identity":
            return y
        if average <= 0:
            raise GeogamError(
                f"The {self.link} link gives positive means, but the response averages "
                f"{average:g}. Use the identity link."
            )
        return (np.maximum(y, 0) + average) / 2


class Counts(LinkFamily):
    """What the families for counts share."""

    links: ClassVar[tuple[str, ...]] = COUNT_LINKS
    discrete = True

    def start(self, y: Array, weights: Array, average: float) -> Array:
        return 0.7 * y + 0.3 * average

    def check_response(self, y: Array, name: str) -> None:
        self._refuse(y < 0, y, name, "counts of zero or more", "Correct them or mark them missing.")
        if self.has_likelihood and (np.abs(y - y.round()) > 1e-8).any():
            warn(
                f"{name} has values that are not whole numbers, which the {self.name} family "
                "expects. For rates, model the count with offset(log(exposure))."
            )


@stored("quasi-poisson")
class QuasiPoisson(Counts):
    """Counts or amounts with variance φμ, and no full distribution.

    Parameters
    ----------
    link : {"log", "sqrt", "identity"}
        The first is the default.

    Examples
    --------
    >>> from geogam import QuasiPoisson, datasets, gam
    >>> data = datasets.nc_sids().data
    >>> fit = gam("sids79 ~ s(lon) + offset(log(births79))", data, QuasiPoisson())
    >>> fit.scale > 1
    True
    """

    name = "quasi-Poisson"
    normal_constant = True
    canonical = "log"
    has_likelihood = False

    def variance(self, mu: Array) -> Array:
        return mu

    def variance_slopes(self, mu: Array) -> tuple[float, float]:
        return 1.0, 0.0

    def loss(self, y: Array, mu: Array) -> Array:
        return y_log_ratio(y, mu) - (y - mu)

    def saturated(self, y: Array, weights: Array, scale: float) -> float:
        return _normal_constant(weights, scale / (2 * np.pi))


@stored("poisson")
class Poisson(QuasiPoisson):
    """Counts with variance μ.

    Parameters
    ----------
    link : {"log", "sqrt", "identity"}
        The first is the default.

    Examples
    --------
    >>> from geogam import Poisson, datasets, gam
    >>> data = datasets.nc_sids().data
    >>> fit = gam("sids79 ~ s(lon) + offset(log(births79))", data, Poisson())
    >>> fit.scale
    1.0
    """

    name = "Poisson"
    has_dispersion = False
    scale_known = has_likelihood = True

    def saturated(self, y: Array, weights: Array, scale: float) -> float:
        return float(weights @ poisson_saturated(y))

    def sample(self, random: np.random.Generator, mu: Array, weights: Array, scale: float) -> Array:
        return random.poisson(mu).astype(float)

    def cdf(self, y: Array, mu: Array, weights: Array, scale: float) -> tuple[Array, Array]:
        return scipy.stats.poisson.cdf(y - 1, mu), scipy.stats.poisson.cdf(y, mu)


@stored("quasi-binomial")
class QuasiBinomial(LinkFamily):
    """Proportions with variance φμ(1 − μ) over the number of trials, and no full distribution.

    Parameters
    ----------
    link : {"logit", "probit", "cloglog", "cauchit", "log"}
        The first is the default.

    Examples
    --------
    >>> from geogam import QuasiBinomial, datasets, gam
    >>> data = datasets.nc_sids().data
    >>> fit = gam("cbind(sids79, births79 - sids79) ~ s(lon)", data, QuasiBinomial())
    >>> fit.scale > 1
    True
    """

    name = "quasi-binomial"
    normal_constant = True
    links = (*PROPORTION_LINKS, "log")
    canonical = "logit"
    has_likelihood = False
    discrete = True
    mean_range = (0, 1)

    def variance(self, mu: Array) -> Array:
        return mu * (1 - mu)

    def variance_slopes(self, mu: Array) -> tuple[Array, float]:
        return 1 - 2 * mu, -2.0

    def loss(self, y: Array, mu: Array) -> Array:
        return y_log_ratio(y, mu) + y_log_ratio(1 - y, 1 - mu)

    def saturated(self, y: Array, weights: Array, scale: float) -> float:
        return _normal_constant(weights, scale / (2 * np.pi))

    def start(self, y: Array, weights: Array, average: float) -> Array:
        return (weights * y + average) / (weights + 1)

    def check_response(self, y: Array, name: str) -> None:
        remedy = "For counts out of a total, write cbind(successes, failures) ~ ..."
        self._refuse((y < 0) | (y > 1), y, name, "values from 0 to 1", remedy)


@stored("binomial")
class Binomial(QuasiBinomial):
    """Successes out of some trials.

    The response is 0 or 1, one of two labels, `cbind(successes, failures)`, or a proportion whose
    weight is the number of trials.

    Parameters
    ----------
    link : {"logit", "probit", "cloglog", "cauchit", "log"}
        The first is the default.

    Examples
    --------
    >>> from geogam import Binomial, datasets, gam
    >>> data = datasets.nc_sids().data
    >>> fit = gam("cbind(sids79, births79 - sids79) ~ s(lon)", data, Binomial())
    >>> round(float(fit.fitted.mean()), 3)
    0.002
    """

    name = "binomial"
    has_dispersion = False
    scale_known = has_likelihood = True

    def saturated(self, y: Array, weights: Array, scale: float) -> float:
        parts = poisson_saturated(weights * y) + poisson_saturated(weights * (1 - y))
        return float((parts - poisson_saturated(weights)).sum())

    def sample(self, random: np.random.Generator, mu: Array, weights: Array, scale: float) -> Array:
        trials = _trials(weights)
        return random.binomial(trials, mu) / trials

    def cdf(self, y: Array, mu: Array, weights: Array, scale: float) -> tuple[Array, Array]:
        trials = _trials(weights)
        successes = np.round(y * trials)
        return scipy.stats.binom.cdf(successes - 1, trials, mu), scipy.stats.binom.cdf(
            successes, trials, mu
        )


def _trials(weights: Array) -> Array:
    if np.abs(weights.round() - weights).max() > 1e-6:
        raise GeogamError("Binomial draws need whole numbers of trials as the weights.")
    return weights.round().astype(int)


class _Positive(LinkFamily):
    weights_count_rows = True

    def check_response(self, y: Array, name: str) -> None:
        self._refuse(y <= 0, y, name, "values above zero", "Tweedie() allows zeros.")


@stored("gamma")
class Gamma(_Positive):
    """Positive responses with variance φμ².

    Parameters
    ----------
    link : {"inverse", "log", "identity", "sqrt"}
        The first is the default.

    Examples
    --------
    >>> from geogam import Gamma, datasets, gam
    >>> data = datasets.boston().data
    >>> fit = gam("value ~ s(rooms)", data, Gamma("log"))
    >>> round(fit.scale**0.5, 1)
    0.3
    """

    name = "Gamma"
    links = ("inverse", "log", "identity", "sqrt")

    def variance(self, mu: Array) -> Array:
        return mu * mu

    def variance_slopes(self, mu: Array) -> tuple[Array, float]:
        return 2 * mu, 2.0

    def loss(self, y: Array, mu: Array) -> Array:
        return y / mu - 1 - np.log(y / mu)

    def saturated(self, y: Array, weights: Array, scale: float) -> float:
        distinct, counts = np.unique(weights, return_counts=True)
        shape = distinct / scale
        return float(counts @ (np.log(shape / (2 * np.pi)) / 2 - stirling_error(shape))) - float(
            np.log(y).sum()
        )

    def saturated_rows(self, y: Array, weights: Array, scale: float) -> Array:
        shape = weights / scale
        return np.log(shape / (2 * np.pi)) / 2 - stirling_error(shape) - np.log(y)

    def row_log_likelihoods(self, y: Array, mu: Array, scale: float) -> Array:
        constant = self.saturated(np.ones(1), np.ones(1), scale)
        return constant - np.log(y) - self.loss(y, mu) / scale

    def sample(self, random: np.random.Generator, mu: Array, weights: Array, scale: float) -> Array:
        return np.maximum(random.gamma(weights / scale, mu * scale / weights), 1e-100 * mu)

    def cdf(self, y: Array, mu: Array, weights: Array, scale: float) -> tuple[Array, Array]:
        share = scipy.stats.gamma.cdf(y, weights / scale, scale=mu * scale / weights)
        return share, share


@stored("inverse gaussian")
class InverseGaussian(_Positive):
    """Positive responses with variance φμ³.

    Parameters
    ----------
    link : {"1/mu^2", "inverse", "log", "identity"}
        The first is the default.

    Examples
    --------
    >>> from geogam import InverseGaussian, datasets, gam
    >>> data = datasets.boston().data
    >>> fit = gam("value ~ s(rooms)", data, InverseGaussian("log"))
    >>> fit.converged
    True
    """

    name = "inverse Gaussian"
    normal_constant = True
    links = ("1/mu^2", "inverse", "log", "identity")

    def variance(self, mu: Array) -> Array:
        return mu * mu * mu

    def variance_slopes(self, mu: Array) -> tuple[Array, Array]:
        return 3 * mu * mu, 6 * mu

    def loss(self, y: Array, mu: Array) -> Array:
        return (y / mu - 1) ** 2 / (2 * y)

    def saturated(self, y: Array, weights: Array, scale: float) -> float:
        return _normal_constant(weights, scale) - 1.5 * float(np.log(y).sum())

    def saturated_rows(self, y: Array, weights: Array, scale: float) -> Array:
        return np.log(weights / (2 * np.pi * scale * y**3)) / 2

    def row_log_likelihoods(self, y: Array, mu: Array, scale: float) -> Array:
        # As in R, each row's scaled deviance is taken at its expected value of one.
        return -(1 + np.log(2 * np.pi * scale) + 3 * np.log(y)) / 2

    def sample(self, random: np.random.Generator, mu: Array, weights: Array, scale: float) -> Array:
        return random.wald(mu, weights / scale)

    def cdf(self, y: Array, mu: Array, weights: Array, scale: float) -> tuple[Array, Array]:
        share = scipy.stats.invgauss.cdf(y, mu * scale / weights, scale=weights / scale)
        return share, share


def stirling_error(x: Array) -> Array:
    """log Γ(x) less Stirling's formula, free of cancellation for large x."""
    x = np.asarray(x, dtype=float)
    inverse = 1 / np.maximum(x, 15)
    square = inverse * inverse
    found = np.array(
        inverse
        * (1 / 12 - square * (1 / 360 - square * (1 / 1260 - square * (1 / 1680 - square / 1188))))
    )
    small = x[x < 15]
    found[x < 15] = (
        scipy.special.gammaln(small) - (small - 0.5) * np.log(small) + small - np.log(2 * np.pi) / 2
    )
    return found
