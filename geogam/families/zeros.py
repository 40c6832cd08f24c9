"""Responses with more zeros than their other values would suggest: hurdles and mixtures."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import ClassVar, Protocol

import numpy as np
from scipy import special, stats

from geogam.errors import GeogamError, listing
from geogam.families import jets
from geogam.families.abilities import HasGammaAmounts, HasParameterLimits, HasSpread
from geogam.families.base import Family
from geogam.families.counts import CountLaw
from geogam.families.distribution import Distribution
from geogam.families.exponential import Gamma, Poisson
from geogam.families.extended import NegBin
from geogam.families.jets import Jet
from geogam.families.laws import Frozen
from geogam.families.link_family import LinkFamily
from geogam.families.location_scale import (
    gamma_log_density,
    log_scale_information,
    normal_log_density,
)
from geogam.storage.registry import stored
from geogam.utils.arguments import one_of, true_or_false
from geogam.utils.arrays import Array
from geogam.utils.notes import warn

_THETA_WALL = 1e-10
"""Each row's loss gains this times θ + 1/θ. The likelihood is flat as θ goes to either end, and
rounding then ruins it; the wall stops θ near 1e±5, and moves no other fit."""
_THETA_LIMIT = 3e3
_COLLAPSED = -16.0
"""A log spread below which no amounts are measured."""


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
class _TwoPart(Distribution, HasParameterLimits, HasSpread):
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


@dataclass(frozen=True)
class _Presence:
    """A link for p = P(y > 0): its function and inverse, and log p and log(1 − p) as jets."""

    forward: Callable[[float], float]
    inverse: Callable[[Array], Array]
    logs: Callable[[Jet], tuple[Jet, Jet]]


def _of_some_group(log_groups: Jet) -> tuple[Jet, Jet]:
    """p = 1 − exp(−n), the chance that a Poisson number of groups with the mean n is not zero."""
    log_none = -jets.exp(jets.where(log_groups.value > 30, 30.0, log_groups))
    return jets.where(log_groups.value < -40, log_groups, jets.log1mexp(log_none)), log_none


_SOME_GROUP = _Presence(
    lambda p: np.log(-np.log1p(-p)), lambda eta: -np.expm1(-np.exp(eta)), _of_some_group
)
_PRESENCE = {
    "logit": _Presence(
        special.logit, special.expit, lambda eta: (-jets.softplus(-eta), -jets.softplus(eta))
    ),
    "cloglog": _SOME_GROUP,
    "loglog": _Presence(
        lambda p: -np.log(-np.log(p)),
        lambda eta: np.exp(-np.exp(-eta)),
        lambda eta: _of_some_group(-eta)[::-1],
    ),
    "poisson": _SOME_GROUP,
}


@stored("hurdle")
@dataclass(init=False, repr=False)
class Hurdle(_TwoPart, HasGammaAmounts):
    """One model for whether the response is above zero, and another for how far.

    The first formula is for log `mu` and the second for the logit of `presence`, P(y > 0). For
    amounts `mu` is the mean of the positive values; for counts, the mean before zeros are cut off.
    A third formula may be given for the log of the `scale`, `sd` or `theta`.

    Parameters
    ----------
    family : Gamma(), "lognormal", Poisson() or NegBin()
        The distribution of the positive values. Its link is always the log.
    link : {"logit", "cloglog", "loglog", "poisson"}
        That of `presence`. "poisson" is Thorson's (2018) Poisson-link delta model, for amounts. Its
        formulas are for the logs of each group's `weight` w and of the number of `groups` n; then
        P(y > 0) is 1 − exp(−n), and the mean is n w. An offset for effort belongs in the second.
    joint_mode : bool
        As in `GaussianLS`.

    Examples
    --------
    >>> from geogam import Hurdle, Poisson, datasets, gam
    >>> formulas = ["sids74 ~ log(births74)", "~ log(births74)"]
    >>> gam(formulas, datasets.nc_sids().data, Hurdle(Poisson())).coef.index[-1]
    'presence:log(births74)'
    """

    presence_link: str

    name = "hurdle"
    second = "presence"

    def __init__(
        self,
        family: Family | type[Family] | str = "gamma",
        link: str = "logit",
        joint_mode: bool = False,
    ) -> None:
        super().__init__(family, list(_AMOUNTS), joint_mode)
        self.presence_link = one_of("Hurdle: link", link, _PRESENCE)
        if self._counts_groups and self._amounts.discrete:
            raise GeogamError(
                "Hurdle(link='poisson') is for amounts. Use Gamma() or 'lognormal', or for counts "
                "link='cloglog'."
            )

    def _arguments(self) -> str:
        is_plain = self.presence_link == "logit"
        return super()._arguments() + ("" if is_plain else f", link={self.presence_link!r}")

    @property
    def _counts_groups(self) -> bool:
        return self.presence_link == "poisson"

    @property
    def parameter_names(self) -> tuple[str, ...]:  # type: ignore[override]
        names = super().parameter_names
        return ("weight", "groups", *names[2:]) if self._counts_groups else names

    @property
    def link_names(self) -> tuple[str, ...]:  # type: ignore[override]
        second = "log" if self._counts_groups else self.presence_link
        return ("log", second, "log")[: self.predictors]

    @property
    def has_twin(self) -> bool:
        return not (self._amounts.discrete or self._counts_groups)

    def _first_predictors(self, amount: float, positive: float) -> tuple[float, float]:
        second = _PRESENCE[self.presence_link].forward(positive)
        return np.log(amount) + self._counts_groups * (np.log(positive) - second), second

    def _log_chances(self, eta: Jet) -> tuple[Jet, Jet]:
        """log P(y > 0) and log P(y = 0)."""
        return _PRESENCE[self.presence_link].logs(eta)

    def natural(self, *eta: Jet) -> Sequence[Jet]:
        second = eta[1] if self._counts_groups else self._log_chances(eta[1])[0]
        return [jets.exp(own) for own in (eta[0], second, *eta[2:])]

    def informs(self, y: Array) -> Array:
        return np.array([y > 0, y >= 0, y > 0][: self.predictors])

    def log_density(self, y: Array, *eta: Jet) -> Jet:
        present, absent = self._log_chances(eta[1])
        if self._counts_groups:  # the mean of the positive amounts is n w / p
            eta = (eta[0] + eta[1] - present, *eta[1:])
        positive = self._of_amounts(np.where(y > 0, y, 1), eta)
        if self._amounts.discrete:
            positive -= jets.log1mexp(self._of_amounts(0 * y, eta))
        return jets.where(y > 0, positive + present, absent)

    def definite_weights_at(self, y: Array, eta: Array) -> Array:
        """With a twin, the expected Hessian, given which rows are above zero."""
        if not self.has_twin:
            return super().definite_weights_at(y, eta)
        weights, spread = np.zeros((3, *eta.shape)), np.exp(eta[2])
        if self.amounts == "Gamma":
            weights[0, 0], weights[2, 2] = 1 / spread, log_scale_information(spread)
        else:
            weights[0, 0], weights[2, 2] = spread**-2, 2 + spread**2
            weights[0, 2] = weights[2, 0] = -1
        weights *= y > 0
        present, absent = self._log_chances(Jet.variables(eta[1:2], 1)[0])
        weights[1, 1] = -present.derivatives(1)[0][0] * absent.derivatives(1)[0][0]
        return weights

    def gamma_residuals_at(self, y: Array, eta: Array) -> tuple[Array, Array]:
        is_gamma = (y > 0) & (self.amounts == "Gamma")
        return np.where(is_gamma, y * np.exp(-eta[0]) - 1, np.nan), np.exp(eta[2])

    def mean_at(self, eta: Array) -> Array:
        if self._amounts.discrete:
            return super().mean_at(eta)
        if self._counts_groups:
            return np.exp(eta[0] + eta[1])
        return np.exp(eta[0]) * _PRESENCE[self.presence_link].inverse(eta[1])

    def law(self, *parameters: Array) -> Frozen:
        mu, presence, *spread = parameters
        if self._counts_groups:
            mu, presence = mu / special.exprel(-presence), -np.expm1(-presence)
        law = self._law_of_amounts([mu, presence, *spread])
        return _WithZeros(law, presence / law.sf(np.zeros(())))


@stored("zero-inflated")
class ZeroInflated(_TwoPart):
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
        return np.log(amount), special.logit((1 - positive) / 2)

    def natural(self, *eta: Jet) -> Sequence[Jet]:
        return jets.exp(eta[0]), jets.expit(eta[1]), *map(jets.exp, eta[2:])

    def log_density(self, y: Array, *eta: Jet) -> Jet:
        count = self._of_amounts(y, eta)
        either = eta[1] + jets.softplus(count - eta[1])
        return jets.where(y > 0, count, either) - jets.softplus(eta[1])

    def mean_at(self, eta: Array) -> Array:
        return np.exp(eta[0]) * special.expit(-eta[1])

    def law(self, *parameters: Array) -> Frozen:
        return _WithZeros(self._law_of_amounts(parameters), 1 - parameters[1])
