"""Responses with more zeros than their other values would suggest, and the mixture for them."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import ClassVar, Protocol

import numpy as np
import scipy

from geogam.errors import GeogamError, listing
from geogam.families import jets
from geogam.families.abilities import HasParameterLimits, HasSpread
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
from geogam.utils.arguments import true_or_false
from geogam.utils.arrays import Array
from geogam.utils.notes import warn

_THETA_WALL = 1e-10
"""Each row's loss gains this times θ + 1/θ. The likelihood is flat as θ goes to either end, and
rounding then ruins it; the wall stops θ near 1e±5, and moves no other fit."""
_THETA_LIMIT = 3e3
_COLLAPSED = -16.0
"""A log spread below which no amounts are measured."""


def _poisson(y: Array, log_mean: Jet) -> Jet:
    return y * log_mean - jets.exp(log_mean) - scipy.special.gammaln(y + 1)


def _negative_binomial(y: Array, log_mean: Jet, log_theta: Jet) -> Jet:
    theta, log_ratio = jets.exp(log_theta), log_mean - log_theta
    choices = jets.gammaln(theta + y) - jets.gammaln(theta) - scipy.special.gammaln(y + 1)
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


AMOUNTS = {
    "Poisson": _Amounts((), _poisson, CountLaw, True),
    "negative binomial": _Amounts(("theta",), _negative_binomial, CountLaw, True),
    "Gamma": _Amounts(
        ("scale",), gamma_log_density, lambda mu, s: scipy.stats.gamma(1 / s, scale=mu * s), False
    ),
    "log-normal": _Amounts(
        ("sd",),
        _log_normal,
        lambda mu, s: scipy.stats.lognorm(s, scale=mu * np.exp(-s * s / 2)),
        False,
    ),
}
_NAMES: dict[object, str] = {
    **{Poisson: "Poisson", NegBin: "negative binomial", Gamma: "Gamma", "lognormal": "log-normal"},
    **{"poisson": "Poisson", "gamma": "Gamma"},
    **dict.fromkeys(["nb", "negbin", "negativebinomial"], "negative binomial"),
}


@dataclass
class WithZeros:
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
class TwoPart(Distribution, HasParameterLimits, HasSpread):
    """The predictors are log μ, one for the zeros, and the log of any spread parameter."""

    amounts: str
    theta: float | None
    joint_mode: bool

    second: ClassVar[str]

    def __init__(
        self, family: Family | type[Family] | str, allowed: Sequence[str], joint_mode: bool
    ) -> None:
        super().__init__()
        self.joint_mode = true_or_false("joint_mode", joint_mode)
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
        return AMOUNTS[self.amounts]

    @property
    def parameter_names(self) -> tuple[str, ...]:  # type: ignore[override]
        return "mu", self.second, *(self._amounts.spread if self.theta is None else ())

    @property
    def link_names(self) -> tuple[str, ...]:  # type: ignore[override]
        return ("log", "logit", "log")[: self.predictors]

    @property
    def optional(self) -> int:  # type: ignore[override]
        return self.predictors - 2

    @property
    def spread_predictors(self) -> list[int]:
        return list(range(2, self.predictors))

    @property
    def has_twin(self) -> bool:
        return False

    def description(self) -> str:
        fixed = "" if self.theta is None else f", θ = {self.theta:.4g} (fixed)"
        return super().description().replace(";", f" {self.amounts}{fixed};", 1)

    def remark_at(self, eta: Array) -> None:
        theta = self.parameters_at(eta).get("theta", np.ones(1))
        if not self._amounts.discrete and (rows := np.count_nonzero(eta[2] < _COLLAPSED)):
            warn(
                f"On {rows:,} rows the {self.parameter_names[2]} has collapsed to zero, because "
                "the mean passes through the amounts. Simplify its formula, or the mean's."
            )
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
                f"The predictor for {self.parameter_names[1]!r} cannot be identified: the "
                f"response has no zeros. Use the {self.amounts} family itself."
            )
        if not np.ptp(y[y > 0]):
            raise GeogamError(
                f"The predictor for {self.parameter_names[0]!r} cannot be identified: every "
                f"response but the zeros is {y.max():g}. Use Binomial()."
            )
        first = self._first_predictors(float(y[y > 0].mean()), float(np.mean(y > 0)))
        return [*first, 0.0][: self.predictors]

    def _first_predictors(self, amount: float, positive: float) -> tuple[float, float]:
        """From the mean of the positive responses, and their share."""
        raise NotImplementedError

    def _of_amounts(self, y: Array, eta: Sequence[Jet]) -> Jet:
        given = [] if self.theta is None else [Jet(np.log(self.theta), {}, eta[0].order)]
        return self._amounts.log_density(y, eta[0], *eta[2:], *given)

    def _law_of_amounts(self, parameters: Sequence[Array]) -> _UpperTail:
        return self._amounts.law(parameters[0], *parameters[2:], *filter(None, [self.theta]))


@stored("zero-inflated")
class ZeroInflated(TwoPart):
    """Counts that are zero with probability `zero`, and otherwise have the mean `mu`.

    The first formula is for log `mu` and the second for the logit of `zero`. A third may be given
    for the log of a negative binomial's `theta`.

    Parameters
    ----------
    family : Poisson() or NegBin()
    joint_mode : bool
        Whether to find `theta` with the other coefficients even beside a field; see `GaussianLS`.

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

    def __init__(
        self, family: Family | type[Family] | str = "poisson", joint_mode: bool = False
    ) -> None:
        super().__init__(family, ["Poisson", "negative binomial"], joint_mode)

    def _first_predictors(self, amount: float, positive: float) -> tuple[float, float]:
        return np.log(amount), scipy.special.logit((1 - positive) / 2)

    def natural(self, *eta: Jet) -> Sequence[Jet]:
        return jets.exp(eta[0]), jets.expit(eta[1]), *map(jets.exp, eta[2:])

    def log_density(self, y: Array, *eta: Jet) -> Jet:
        count = self._of_amounts(y, eta)
        either = eta[1] + jets.softplus(count - eta[1])
        return jets.where(y > 0, count, either) - jets.softplus(eta[1])

    def mean_at(self, eta: Array) -> Array:
        return np.exp(eta[0]) * scipy.special.expit(-eta[1])

    def law(self, *parameters: Array) -> Frozen:
        return WithZeros(self._law_of_amounts(parameters), 1 - parameters[1])
