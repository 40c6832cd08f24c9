"""Continuous responses whose spread and shape have formulas too."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
import scipy

from geogam.families import jets
from geogam.families.abilities import HasGammaAmounts, HasParameterLimits, HasSpread
from geogam.families.distribution import Distribution
from geogam.families.jets import Jet
from geogam.families.laws import Frozen
from geogam.storage.registry import stored
from geogam.utils.arguments import number_between, true_or_false
from geogam.utils.arrays import Array
from geogam.utils.notes import warn


def normal_log_density(y: Array, mean: Jet, log_sd: Jet) -> Jet:
    z = (y - mean) * jets.exp(-log_sd)
    return -log_sd - z * z / 2 - np.log(2 * np.pi) / 2


def gamma_log_density(y: Array, log_mean: Jet, log_scale: Jet) -> Jet:
    shape, log_ratio = jets.exp(-log_scale), np.log(y) - log_mean
    return shape * (log_ratio - log_scale - jets.exp(log_ratio)) - jets.gammaln(shape) - np.log(y)


def log_scale_information(scale: Array) -> Array:
    """A Gamma response's on its log scale: a²ψ′(a) − a for the shape a, which tends to ½."""
    shape = np.minimum(1 / scale, 1e6)
    return shape**2 * scipy.special.zeta(2, shape) - shape


@stored("gaussian location-scale")
@dataclass(init=False, repr=False)
class GaussianLS(Distribution, HasParameterLimits, HasSpread):
    """Normal responses, with formulas for the `mean` and for log(`sd` − `min_sd`).

    Parameters
    ----------
    min_sd : float, optional
        Keeps the likelihood bounded. By default it is 1e-9 of the response's standard deviation;
        `family="gaulss"` is mgcv's, with 0.01 in the response's units.
    joint_mode : bool
        Whether to find the sd at the joint mode of all the coefficients, as mgcv does. By default
        it is estimated by REML with the smoothing parameters, if it is constant or beside a field.

    Examples
    --------
    >>> from geogam import GaussianLS, datasets, gam
    >>> fit = gam(["value ~ s(rooms)", "~ s(rooms)"], datasets.boston().data, GaussianLS())
    >>> list(fit.predict({"rooms": [6]}, "parameters"))
    ['mean', 'sd']
    """

    min_sd: float | None
    floor: float
    joint_mode: bool

    name = "Gaussian location-scale"
    parameter_names = ("mean", "sd")
    link_names = ("identity", "log")

    def __init__(self, min_sd: float | None = None, joint_mode: bool = False) -> None:
        super().__init__()
        self.joint_mode = true_or_false("joint_mode", joint_mode)
        self.min_sd = None if min_sd is None else number_between("min_sd", min_sd, -1e-300)
        self.floor = self.min_sd or 0.0

    def adapted(self, y: Array) -> Self:
        family = super().adapted(y)
        family.floor = 1e-9 * float(y.std()) if self.min_sd is None else self.min_sd
        return family

    def remark_at(self, eta: Array) -> None:
        if rows := np.count_nonzero(np.exp(eta[1]) < 2 * self.floor):
            warn(
                f"On {rows:,} rows the sd is held up by its floor of {self.floor:.3g}. Lower "
                "GaussianLS(min_sd=), unless the mean passes through those rows."
            )

    def initial(self, y: Array) -> Sequence[float]:
        return y.mean(), np.log(y.std())

    def natural(self, *eta: Jet) -> Sequence[Jet]:
        return eta[0], jets.exp(eta[1]) + self.floor

    def log_density(self, y: Array, *eta: Jet) -> Jet:
        mean, sd = self.natural(*eta)
        return normal_log_density(y, mean, jets.log(sd))

    def definite_weights_at(self, y: Array, eta: Array) -> Array:
        """The expected Hessian."""
        free, weights = np.exp(eta[1]), np.zeros((2, *eta.shape))
        weights[0, 0] = (free + self.floor) ** -2
        weights[1, 1] = 2 * (free / (free + self.floor)) ** 2
        return weights

    def mean_at(self, eta: Array) -> Array:
        return eta[0].copy()

    def variance_at(self, eta: Array) -> Array:
        return (self.floor + np.exp(eta[1])) ** 2

    def law(self, *parameters: Array) -> Frozen:
        return scipy.stats.norm(*parameters)


@stored("gamma location-scale")
@dataclass(init=False, repr=False)
class GammaLS(Distribution, HasParameterLimits, HasGammaAmounts):
    """Positive responses with variance scale × mean², and formulas for log `mean` and log `scale`.

    Parameters
    ----------
    min_scale : float
        Keeps the likelihood bounded: log `scale` bends smoothly to stay above its log. The default
        is mgcv's, e⁻⁷, which is a coefficient of variation of 3%.
    joint_mode : bool
        As in `GaussianLS`.

    Examples
    --------
    >>> from geogam import GammaLS, datasets, gam
    >>> gam(["value ~ s(rooms)", "~ log(crime)"], datasets.boston().data, GammaLS()).converged
    True
    """

    min_scale: float
    joint_mode: bool

    name = "Gamma location-scale"
    parameter_names = ("mean", "scale")
    link_names = ("log", "log")

    def __init__(self, min_scale: float = float(np.exp(-7)), joint_mode: bool = False) -> None:
        super().__init__()
        self.joint_mode = true_or_false("joint_mode", joint_mode)
        self.min_scale = number_between("min_scale", min_scale, 0, 1)

    def remark_at(self, eta: Array) -> None:
        if rows := np.count_nonzero(eta[1] < np.log(self.min_scale) + 1):
            warn(
                f"On {rows:,} rows the scale is held up by its floor of {self.min_scale:.3g}. "
                "Lower GammaLS(min_scale=)."
            )

    @property
    def has_positive_mean(self) -> bool:
        return True

    def check_response(self, y: Array, name: str) -> None:
        self._refuse(y <= 0, y, name, "values above zero", "Hurdle(Gamma()) allows zeros.")

    def initial(self, y: Array) -> Sequence[float]:
        return np.log(y.mean()), np.log(2 * (np.log(y.mean()) - np.log(y).mean()) + 1e-3)

    def _log_scale(self, eta: Jet) -> Jet:
        return jets.softplus(eta - np.log(self.min_scale)) + np.log(self.min_scale)

    def natural(self, *eta: Jet) -> Sequence[Jet]:
        return jets.exp(eta[0]), jets.exp(self._log_scale(eta[1]))

    def log_density(self, y: Array, *eta: Jet) -> Jet:
        return gamma_log_density(y, eta[0], self._log_scale(eta[1]))

    def definite_weights_at(self, y: Array, eta: Array) -> Array:
        """The expected Hessian."""
        weights, scale = np.zeros((2, *eta.shape)), self.parameters_at(eta)["scale"]
        weights[0, 0] = 1 / scale
        weights[1, 1] = log_scale_information(scale) * (1 - self.min_scale / scale) ** 2
        return weights

    @property
    def least_scale(self) -> float:
        return self.min_scale

    def gamma_residuals_at(self, y: Array, eta: Array) -> tuple[Array, Array]:
        return y / self.mean_at(eta) - 1, self.min_scale + np.exp(eta[1])

    def mean_at(self, eta: Array) -> Array:
        return np.exp(eta[0])

    def variance_at(self, eta: Array) -> Array:
        return np.exp(2 * eta[0]) * (self.min_scale + np.exp(eta[1]))

    def law(self, *parameters: Array) -> Frozen:
        mean, scale = parameters
        return scipy.stats.gamma(1 / scale, scale=mean * scale)


@stored("generalised extreme value")
@dataclass(init=False, repr=False)
class GEV(Distribution, HasParameterLimits, HasSpread):
    """Maxima, such as each year's heaviest rain: P(Y ≤ y) = exp(−(1 + ξ(y − μ)/σ)^(−1/ξ)).

    The formulas are for the `location` μ, the log of the `scale` σ, and the `shape` ξ, which a
    logit keeps between −1 and ½, where the estimate is consistent and the variance finite.

    Parameters
    ----------
    joint_mode : bool
        Whether to find the scale and shape with the other coefficients even beside a field; see
        `GaussianLS`.

    Examples
    --------
    >>> from geogam import GEV, datasets, gam
    >>> fit = gam(["value ~ s(rooms)", "~ 1", "~ 1"], datasets.boston().data, GEV())
    >>> fit.predict({"rooms": [6]}, "quantile", q=0.99).shape
    (1, 1)
    """

    joint_mode: bool

    name = "generalised extreme value"
    parameter_names = ("location", "scale", "shape")
    link_names = ("identity", "log", "logit")

    def __init__(self, joint_mode: bool = False) -> None:
        super().__init__()
        self.joint_mode = true_or_false("joint_mode", joint_mode)

    @property
    def has_twin(self) -> bool:
        return False

    def initial(self, y: Array) -> Sequence[float]:
        """Gumbel's moment estimates. At ξ = 0 the support is the whole line."""
        scale = y.std() * np.sqrt(6) / np.pi
        return y.mean() - np.euler_gamma * scale, np.log(scale), np.log(2)

    def remark_at(self, eta: Array) -> None:
        if rows := np.count_nonzero(np.abs(eta[2]) > 8):
            warn(
                f"On {rows:,} rows the shape has reached its limit of −1 or ½, and intervals mean "
                "little. Simplify its formula, or for so heavy a tail model the log of the maxima."
            )

    def natural(self, *eta: Jet) -> Sequence[Jet]:
        return eta[0], jets.exp(eta[1]), 1.5 * jets.expit(eta[2]) - 1

    def log_density(self, y: Array, *eta: Jet) -> Jet:
        z, shape = (y - eta[0]) * jets.exp(-eta[1]), self.natural(*eta)[2]
        gumbel = z * jets.log1p_ratio(shape * z)
        density = -eta[1] - (1 + shape) * gumbel - jets.exp(-gumbel)
        return jets.where(shape.value * z.value <= -1, -np.inf, density)

    def law(self, *parameters: Array) -> Frozen:
        return _ExtremeLaw(*parameters)


@dataclass
class _ExtremeLaw:
    """SciPy's `genextreme` is slow for moments, and has the opposite sign of ξ."""

    location: Array
    scale: Array
    shape: Array

    @property
    def _nonzero(self) -> Array:
        return np.where(np.abs(self.shape) < 1e-6, 1e-6, self.shape)

    def mean(self) -> Array:
        return (
            self.location
            + self.scale * np.expm1(scipy.special.gammaln(1 - self._nonzero)) / self._nonzero
        )

    def var(self) -> Array:
        once, twice = (scipy.special.gammaln(1 - k * self._nonzero) for k in (1, 2))
        return (self.scale * np.exp(once) / self._nonzero) ** 2 * np.expm1(twice - 2 * once)

    def cdf(self, y: Array) -> Array:
        return scipy.stats.genextreme.cdf(y, -self.shape, self.location, self.scale)

    def ppf(self, share: Array) -> Array:
        return self.location - self.scale * scipy.special.boxcox(-np.log(share), -self.shape)
