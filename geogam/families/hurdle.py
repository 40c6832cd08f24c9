"""A model for whether a response is above zero, and another for how far."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import scipy

from geogam.errors import GeogamError
from geogam.families import jets
from geogam.families.abilities import HasGammaAmounts
from geogam.families.base import Family
from geogam.families.jets import Jet
from geogam.families.laws import Frozen
from geogam.families.location_scale import log_scale_information
from geogam.families.zeros import AMOUNTS, TwoPart, WithZeros
from geogam.storage.registry import stored
from geogam.utils.arguments import one_of
from geogam.utils.arrays import Array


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
        lambda chance: scipy.special.logit(chance),
        lambda eta: scipy.special.expit(eta),
        lambda eta: (-jets.softplus(-eta), -jets.softplus(eta)),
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
class Hurdle(TwoPart, HasGammaAmounts):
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
        super().__init__(family, list(AMOUNTS), joint_mode)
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
    def predictor_groups(self) -> list[int]:
        return [0, int(not self._counts_groups), 0][: self.predictors]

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

    def variance_at(self, eta: Array) -> Array:
        """For amounts it is p m² (1 − p + c²), if their mean is m and their sd is c m."""
        if self._amounts.discrete:
            return super().variance_at(eta)
        spread, chance = np.exp(eta[2]), _PRESENCE[self.presence_link].inverse(eta[1])
        variation = spread if self.amounts == "Gamma" else np.expm1(spread**2)
        amount = np.exp(eta[0])
        if self._counts_groups:
            amount = amount / scipy.special.exprel(-np.exp(eta[1]))
        return chance * amount**2 * (1 - chance + variation)

    def law(self, *parameters: Array) -> Frozen:
        mu, presence, *spread = parameters
        if self._counts_groups:
            mu, presence = mu / scipy.special.exprel(-presence), -np.expm1(-presence)
        law = self._law_of_amounts([mu, presence, *spread])
        return WithZeros(law, presence / law.sf(np.zeros(())))
