"""A response that is one of several unordered classes."""

from __future__ import annotations

import copy
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
import scipy

from geogam.errors import GeogamError, listing
from geogam.families import jets
from geogam.families.abilities import HasClasses
from geogam.families.distribution import Distribution
from geogam.families.jets import Jet
from geogam.families.laws import Frozen
from geogam.storage.registry import stored
from geogam.utils.arrays import Array

MAX_CLASSES = 12


@stored("multinomial")
@dataclass(init=False, repr=False)
class Multinomial(Distribution, HasClasses):
    """Classes, with a formula for the log odds of each against the first.

    The response is labels, or whole numbers from 0. `predict` gives each class's probability.

    Examples
    --------
    >>> import pandas as pd
    >>> from geogam import Multinomial, datasets, gam
    >>> data = datasets.boston().data
    >>> data["band"] = pd.qcut(data.value, 3, labels=["low", "middle", "high"])
    >>> fit = gam(["band ~ s(rooms)", "~ s(rooms)"], data, Multinomial())
    >>> list(fit.edf.index)
    ['s(rooms)', 'high:s(rooms)']
    """

    classes: list[Hashable]

    name = "multinomial"
    first_number = 0
    is_ordered = False

    def __init__(self) -> None:
        super().__init__()
        self.classes = []

    @property
    def predictor_names(self) -> list[str]:
        return list(map(str, self.classes[1:]))

    @property
    def link_names(self) -> tuple[str, ...]:  # type: ignore[override]
        return ("logit",) * self.predictors

    def description(self) -> str:
        return (
            f"{self.name}; log odds of {listing(self.classes[1:], 20)} against {self.classes[0]!r}"
        )

    def formulas(self, given: Sequence[str]) -> list[str]:
        return list(given)

    def for_classes(self, classes: Sequence[Hashable], formulas: int) -> Self:
        if not len(classes) == formulas + 1 <= MAX_CLASSES or formulas < 2:
            raise GeogamError(
                f"The response has {len(classes)} classes ({listing(classes)}), and Multinomial() "
                f"was given {formulas} formula(s). It takes 3 to {MAX_CLASSES} classes, with a "
                "formula for each but the first; for two, use Binomial()."
            )
        family = copy.copy(self)
        family.classes = list(classes)
        return family

    def check_response(self, y: Array, name: str) -> None:
        bad = (y < 0) | (y % 1 != 0) | (y >= len(self.classes))
        self._refuse(bad, y, name, "labels, or whole numbers from 0", f"Write factor({name}).")

    def initial(self, y: Array) -> Sequence[float]:
        counts = np.bincount(y.astype(int), minlength=len(self.classes))
        if not counts.all():
            raise GeogamError(
                f"No row is in the class {self.classes[counts.argmin()]!r}, so its odds cannot be "
                "identified. Use factor() to keep only the classes that occur."
            )
        return np.log(counts[1:] / counts[0])

    def log_density(self, y: Array, *eta: Jet) -> Jet:
        top = np.maximum(np.max([own.value for own in eta], axis=0), 0)
        total = sum((jets.exp(own - top) for own in eta[1:]), jets.exp(eta[0] - top) + np.exp(-top))
        return sum((own * (y == k) for k, own in enumerate(eta, 1)), -jets.log(total) - top)

    def parameters_at(self, eta: Array) -> dict[Hashable, Array]:
        log_odds = np.concatenate([np.zeros_like(eta[:1]), eta])
        return dict(zip(self.classes, scipy.special.softmax(log_odds, axis=0)))

    def informative_count(self, y: Array) -> float:
        return float(np.bincount(y.astype(int)).min())

    def law(self, *parameters: Array) -> Frozen:
        return _ClassNumbers(np.stack(parameters, axis=-1))


@dataclass
class _ClassNumbers:
    """The distribution of the class's number. `shares` has the classes along its last axis."""

    shares: Array

    @property
    def _numbers(self) -> Array:
        return np.arange(self.shares.shape[-1])

    def mean(self) -> Array:
        return self.shares @ self._numbers

    def var(self) -> Array:
        return self.shares @ self._numbers**2 - self.mean() ** 2

    def cdf(self, y: Array) -> Array:
        return (self.shares * (self._numbers <= y[..., None])).sum(axis=-1)

    def ppf(self, share: Array) -> Array:
        return (self.shares.cumsum(axis=-1)[..., :-1] < share[..., None]).sum(axis=-1) * 1.0
