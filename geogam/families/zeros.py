"""Responses with more zeros than their other values would suggest: hurdles and mixtures."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import ClassVar, Protocol

import numpy as np
from scipy import special, stats

from geogam.errors import GeogamError, listing
from geogam.families import jets
from geogam.families.abilities import HasParameterLimits
from geogam.families.base import Family
from geogam.families.counts import CountLaw
from geogam.families.distribution import Distribution
from geogam.families.exponential import Gamma, Poisson
from geogam.families.extended import NegBin
from geogam.families.jets import Jet
from geogam.families.laws import Frozen
from geogam.families.link_family import LinkFamily
from geogam.families.location_scale import gamma_log_density, normal_log_density
from geogam.storage.registry import stored
from geogam.utils.arrays import Array
from geogam.utils.notes import warn

_THETA_WALL = 1e-10
"""Each row's loss gains this times θ + 1/θ. The likelihood is flat as θ goes to either end, and
rounding then ruins it; the wall stops θ near 1e±5, and moves no other fit."""
_THETA_LIMIT = 3e3


def _poisson(y: Array, log_mean: Jet) -> Jet:
    return y * log_mean - jets.exp(log_mean) - special.gammaln(y + 1)


def _negative_binomial(y: Array, log_mean: Jet, log_theta: Jet) -> Jet:
    theta, log_ratio = jets.exp(log_theta), log_mean - log_theta
    choices = jets.gammaln(theta + y) - jets.gammaln(theta) - special.gammaln(y + 1)
    return choices + y * log_ratio - (theta + y) * jets.softplus(log_ratio)


def _log_normal(y: Array, log_mean: Jet, log_sd: Jet) -> Jet:
    return normal_log_density(np.log(y), log_mean - jets.exp(2 * log_sd) / 2, log_sd) - np.log(y)


class _UpperTail(Protocol):
    def mean(self) -> Array: ...

    def var(self) -> Array: ...

    def sf(self, y: Array) -> Array: ...

    def isf(self, share: Array) -> Array: ...


@dataclass(frozen=True)
class _Amounts:
    """A distribution by the logs of its mean μ and of any `spread` parameter."""

    spread: tuple[str, ...]
    log_density: Callable[..., Jet]
    law: Callable[..., _UpperTail]
    discrete: bool


_AMOUNTS = {
    "Poisson": _Amounts((), _poisson, CountLaw, True),
    "negative binomial": _Amounts(("theta",), _negative_binomial, CountLaw, True),
    "Gamma": _Amounts(
        ("scale",), gamma_log_density, lambda mu, s: stats.gamma(1 / s, scale=mu * s), False
    ),
    "log-normal": _Amounts(
        ("sd",), _log_normal, lambda mu, s: stats.lognorm(s, scale=mu * np.exp(-s * s / 2)), False
    ),
}
_NAMES: dict[object, str] = {
    **{Poisson: "Poisson", NegBin: "negative binomial", Gamma: "Gamma", "lognormal": "log-normal"},
    **{"poisson": "Poisson", "gamma": "Gamma"},
    **dict.fromkeys(["nb", "negbin", "negativebinomial"], "negative binomial"),
}


@dataclass
class _WithZeros:
    """Zero with probability 1 − `weight`, and otherwise a draw from a `law`.

    A weight above one takes zeros away, as a hurdle may.
    """

    law: _UpperTail
    weight: Array

    def mean(self) -> Array:
        return self.weight * self.law.mean()

    def var(self) -> Array:
        return self.weight * (self.law.var() + (1 - self.weight) * self.law.mean() ** 2)

    def cdf(self, y: Array) -> Array:
        return np.where(y < 0, 0, 1 - self.weight * self.law.sf(y))

    def ppf(self, share: Array) -> Array:
        inner = np.clip((1 - share) / self.weight, 1e-300, 1)
        return np.where(share <= self.cdf(np.zeros(())), 0, self.law.isf(inner))


@dataclass(init=False, repr=False)
class _TwoPart(Distribution, HasParameterLimits):
    """The predictors are log μ, a logit for the zeros, and the log of any spread parameter."""

    amounts: str
    theta: float | None

    second: ClassVar[str]

    def __init__(self, family: Family | type[Family] | str, allowed: Sequence[str]) -> None:
        super().__init__()
        key = "".join(filter(str.isalpha, family.lower())) if isinstance(family, str) else family
        name = _NAMES.get(key if isinstance(key, str | type) else type(key))
        is_plain = not isinstance(family, LinkFamily) or family.link in ("log", family.links[0])
        if name not in allowed or not is_plain:
            raise GeogamError(
                f"{type(self).__name__}() takes one of {listing(allowed)}, with the log link, not "
                f"{family!r}."
            )
        self.amounts = str(name)
        self.theta = family.theta if isinstance(family, NegBin) and not family.estimated else None

    def _arguments(self) -> str:
        return repr(self.amounts if self.theta is None else NegBin(self.theta))

    @property
    def _amounts(self) -> _Amounts:
        return _AMOUNTS[self.amounts]

    @property
    def parameter_names(self) -> tuple[str, ...]:  # type: ignore[override]
        return "mu", self.second, *(self._amounts.spread if self.theta is None else ())

    @property
    def link_names(self) -> tuple[str, ...]:  # type: ignore[override]
        return ("log", "logit", "log")[: self.predictors]

    @property
    def optional(self) -> int:  # type: ignore[override]
        return self.predictors - 2

    def description(self) -> str:
        fixed = "" if self.theta is None else f", θ = {self.theta:.4g} (fixed)"
        return super().description().replace(";", f" {self.amounts}{fixed};", 1)

    def remark_at(self, eta: Array) -> None:
        theta = self.parameters_at(eta).get("theta", np.ones(1))
        if np.median(theta) > _THETA_LIMIT:
            warn(
                "θ runs to infinity: the counts show no overdispersion. "
                f"{type(self).__name__}(Poisson()) gives the same fit."
            )
        if np.median(theta) < 1 / _THETA_LIMIT:
            warn(
                "θ and mu run to zero together, towards a logarithmic series. The mean and the "
                "quantiles stand, but not those two parameters; NegBin(theta=) fixes θ."
            )

    def _loss_jet(self, y: Array, *eta: Jet) -> Jet:
        loss = super()._loss_jet(y, *eta)
        if "theta" not in self.parameter_names:
            return loss
        return loss + (jets.exp(eta[2]) + jets.exp(-eta[2])) * _THETA_WALL

    @property
    def has_positive_mean(self) -> bool:
        return True

    def check_response(self, y: Array, name: str) -> None:
        self._refuse(y < 0, y, name, "values of zero or more", "Correct them or mark them missing.")
        if self._amounts.discrete:
            self._refuse(y % 1 != 0, y, name, "whole numbers", "Hurdle(Gamma()) is for amounts.")

    def initial(self, y: Array) -> Sequence[float]:
        if y.all():
            raise GeogamError(
                f"The predictor for {self.second!r} cannot be identified: the response has no "
                f"zeros. Use the {self.amounts} family itself."
            )
        if not np.ptp(y[y > 0]):
            raise GeogamError(
                f"The predictor for 'mu' cannot be identified: every response but the zeros is "
                f"{y.max():g}. Use Binomial()."
            )
        logit = self._first_logit(float(np.mean(y > 0)))
        return [np.log(y[y > 0].mean()), logit, 0.0][: self.predictors]

    def _first_logit(self, positive: float) -> float:
        raise NotImplementedError

    def natural(self, *eta: Jet) -> Sequence[Jet]:
        return jets.exp(eta[0]), jets.expit(eta[1]), *map(jets.exp, eta[2:])

    def _of_amounts(self, y: Array, eta: Sequence[Jet]) -> Jet:
        given = [] if self.theta is None else [Jet(np.log(self.theta), {}, eta[0].order)]
        return self._amounts.log_density(y, eta[0], *eta[2:], *given)

    def _law_of_amounts(self, parameters: Sequence[Array]) -> _UpperTail:
        return self._amounts.law(parameters[0], *parameters[2:], *filter(None, [self.theta]))


@stored("hurdle")
class Hurdle(_TwoPart):
    """One model for whether the response is above zero, and another for how far.

    The first formula is for log `mu` and the second for the logit of `presence`, P(y > 0). For
    amounts `mu` is the mean of the positive values; for counts, the mean before zeros are cut off.
    A third formula may be given for the log of the `scale`, `sd` or `theta`.

    Parameters
    ----------
    family : Gamma(), "lognormal", Poisson() or NegBin()
        The distribution of the positive values. Its link is always the log.

    Examples
    --------
    >>> from geogam import Hurdle, Poisson, datasets, gam
    >>> formulas = ["sids74 ~ log(births74)", "~ log(births74)"]
    >>> gam(formulas, datasets.nc_sids().data, Hurdle(Poisson())).coef.index[-1]
    'presence:log(births74)'
    """

    name = "hurdle"
    second = "presence"

    def __init__(self, family: Family | type[Family] | str = "gamma") -> None:
        super().__init__(family, list(_AMOUNTS))

    def _first_logit(self, positive: float) -> float:
        return special.logit(positive)

    def informs(self, y: Array) -> Array:
        return np.array([y > 0, y >= 0, y > 0][: self.predictors])

    def log_density(self, y: Array, *eta: Jet) -> Jet:
        positive = self._of_amounts(np.where(y > 0, y, 1), eta)
        if self._amounts.discrete:
            positive -= jets.log1mexp(self._of_amounts(0 * y, eta))
        return jets.where(y > 0, positive - jets.softplus(-eta[1]), -jets.softplus(eta[1]))

    def law(self, *parameters: Array) -> Frozen:
        law = self._law_of_amounts(parameters)
        return _WithZeros(law, parameters[1] / law.sf(np.zeros(())))


@stored("zero-inflated")
class ZeroInflated(_TwoPart):
    """Counts that are zero with probability `zero`, and otherwise have the mean `mu`.

    The first formula is for log `mu` and the second for the logit of `zero`. A third may be given
    for the log of a negative binomial's `theta`.

    Parameters
    ----------
    family : Poisson() or NegBin()

    Examples
    --------
    >>> from geogam import ZeroInflated, datasets, gam
    >>> data = datasets.geoadditive(500)
    >>> data.loc[::3, "y"] = 0
    >>> fit = gam(["y ~ s(x1) + s(x2)", "~ 1"], data, ZeroInflated("negbin"))
    >>> list(fit.predict(data, "parameters"))
    ['mu', 'zero', 'theta']
    """

    name = "zero-inflated"
    second = "zero"

    def __init__(self, family: Family | type[Family] | str = "poisson") -> None:
        super().__init__(family, ["Poisson", "negative binomial"])

    def _first_logit(self, positive: float) -> float:
        return special.logit((1 - positive) / 2)

    def log_density(self, y: Array, *eta: Jet) -> Jet:
        count = self._of_amounts(y, eta)
        either = eta[1] + jets.softplus(count - eta[1])
        return jets.where(y > 0, count, either) - jets.softplus(eta[1])

    def law(self, *parameters: Array) -> Frozen:
        return _WithZeros(self._law_of_amounts(parameters), 1 - parameters[1])
