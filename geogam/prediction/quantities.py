"""The mean, a parameter or a class's probability, as a function of uncertain linear predictors."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import scipy

from geogam.families.abilities import has_unordered_classes
from geogam.families.base import Family
from geogam.families.link_family import LinkFamily
from geogam.prediction.intervals import Predictors
from geogam.utils.arguments import one_of
from geogam.utils.arrays import Array
from geogam.utils.notes import warn

_WIDEST_LOG_SD = 3.0
_MATERIAL_SHARE = 0.05


def tail_factors(family: Family, at: Predictors) -> Array:
    """(K, n): what each predictor's departures are multiplied by, so that no log has an sd over 3.

    Over a stretch of zeros the posterior of a log mean has a long tail below and a wall above. The
    normal law has the long tail on both sides, and exp(η + v/2) then comes from values that the
    data rule out. Such rows have Σ μ v ≤ 1 for each degree of freedom, so with v ≤ 9 they add less
    than one event for each.
    """
    is_wide = family.log_links[:, None] & (at.se > _WIDEST_LOG_SD)
    return np.where(is_wide, _WIDEST_LOG_SD / at.se, 1)


def warn_of_wide_rows(family: Family, at: Predictors, means: Array) -> None:
    """Say so if the rows whose `tail_factors` are under one count for much of these means."""
    is_wide = (tail_factors(family, at) < 1).any(axis=0)
    if np.nansum(np.abs(means[is_wide])) > _MATERIAL_SHARE * np.nansum(np.abs(means)):
        warn(
            f"On {is_wide.sum():,} rows the log of the mean has a standard error over "
            f"{_WIDEST_LOG_SD:g}, and was taken to have that, so the result is less sure than it "
            "looks. Look for rows far from the data with predict(type='link', se=True)."
        )


def is_impossible(family: Family, eta: Array) -> Array:
    """Where the link gives no valid mean."""
    if not isinstance(family, LinkFamily) or (family.link == "log" and family.mean_range[1] > 1):
        return np.zeros(eta.shape, dtype=bool)
    mu, (low, high) = family.link_function.inverse(eta), family.mean_range
    return (mu < low) | (mu > high) | ((eta <= 0) & family.link_function.positive)


def feasible(family: Family, eta: Array) -> Array:
    """η, with NaN and a warning wherever its link gives no valid mean."""
    invalid = is_impossible(family, eta)
    if invalid.any():
        warn(f"{invalid.sum():,} rows have no valid mean under the {family.link} link and get NaN.")
    return np.where(invalid, np.nan, eta)


def parameter_names(family: Family) -> list[Hashable]:
    return list(family.parameters_at(np.ones((family.predictors, 0))))


@dataclass(frozen=True)
class Quantity:
    """What `type=` names: "response", the one "link", or a parameter or class."""

    family: Family
    kind: Hashable = "response"

    @classmethod
    def checked(cls, family: Family, kind: Hashable) -> Quantity:
        kinds = [
            *["response"] * (not has_unordered_classes(family)),
            *["link"] * (family.predictors == 1),
            *parameter_names(family),
        ]
        one_of("type", kind, kinds)
        return cls(family, kind)

    def __call__(self, eta: Array) -> Array:
        if self.kind == "link":
            return eta[0]
        if self.kind == "response":
            return self.family.mean_at(eta)
        return self.family.parameters_at(eta)[self.kind]

    def slopes(self, eta: Array) -> Array:
        """(K, n): its derivatives in η."""
        if self.kind == "response" and not self.family.has_classes:
            return self.family.mean_slopes_at(eta)
        return Predictors(eta, np.ones((len(eta), *eta.shape))).gradient(self)

    def mean_and_sd(self, at: Predictors) -> tuple[Array, Array]:
        """Its posterior's, where η is normal. Under a log link the mean is exp(η + v/2).

        A power of η has no moments, since a normal law crosses zero, so it is expanded to the
        second order.
        """
        factors = tail_factors(self.family, at)
        at = Predictors(at.eta, at.covariance * factors * factors[:, None])
        family, eta, variance = self.family, at.eta[0], at.covariance[0, 0]
        if not isinstance(family, LinkFamily) or family.has_classes:
            return at.mean_and_sd(self)
        link = family.link_function
        if family.link == "log":
            mean = link.inverse(eta + variance / 2)
            return mean, mean * np.sqrt(np.expm1(variance))
        if family.link != "identity" and not link.positive:
            return at.mean_and_sd(self)
        mu = link.inverse(eta)
        first, second, _ = link.slopes(eta, mu)
        return mu + second * variance / 2, np.abs(first) * np.sqrt(variance)

    def chance_above(self, at: Predictors, values: Array) -> Array:
        """The posterior probability that it is above each row's value."""
        family = self.family
        if not isinstance(family, LinkFamily):
            return np.where(np.isnan(values), np.nan, at.chance_above(self, values))
        link, (low, high) = family.link_function, family.mean_range
        low = max(low, 0) if link.positive or family.link == "log" else low
        direction = np.sign(np.diff(link.forward(np.array([0.25, 0.75]))))
        chance = scipy.special.ndtr(direction * (at.eta[0] - link.forward(values)) / at.se[0])
        return np.select([values <= low, values >= high], [1.0, 0.0], chance)


@dataclass
class CutMoves:
    """How some rows' predictors move with the family's cut points; see `ShapeUncertainty`."""

    families: list[tuple[Family, Family]]
    changes: Array
    """X U, (K, n, s)."""

    def widened(
        self, function: Callable[[Family, Array], Array], family: Family, at: Predictors
    ) -> Predictors:
        """For one predictor, whose variance is `at`'s given the shapes: the variance that it would
        need to account, alone, for all that of a function of it and of them.
        """
        own, step = at.gradient(partial(function, family))[0], 1e-4
        variance = at.covariance.copy()
        for (_, far), change in zip(self.families, np.moveaxis(self.changes, -1, 0)):
            move = step * (far.shapes - family.shapes)
            below, above = (
                function(family.with_shapes(family.shapes + s * move), at.eta) for s in (-1, 1)
            )
            alike = (above - below) / (2 * step) / own
            variance += (change + np.where(np.isfinite(alike), alike, 0)) ** 2
        return Predictors(at.eta, variance)

    def effects(self, quantity: Quantity, eta: Array) -> tuple[Array, Array]:
        """A quantity's change for one standard deviation of each ζ, (s, n), and what its curvature
        in them adds to its mean, (n,).
        """
        sides = np.array(
            [
                [
                    replace(quantity, family=own)(eta + sign * change)
                    for sign, own in zip((-1, 1), pair)
                ]
                for pair, change in zip(self.families, np.moveaxis(self.changes, -1, 0))
            ]
        )
        return (sides[:, 1] - sides[:, 0]) / 2, (sides.mean(axis=1) - quantity(eta)).sum(axis=0)
