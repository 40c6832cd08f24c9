"""Quasi-likelihood for a chosen variance function and link (Wedderburn 1974)."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from geogam.families.exponential import (
    Gamma,
    Gaussian,
    InverseGaussian,
    QuasiBinomial,
    QuasiPoisson,
)
from geogam.families.link_family import LinkFamily
from geogam.families.links import LINKS
from geogam.storage.registry import stored
from geogam.utils.arguments import one_of
from geogam.utils.arrays import Array

_MODELS: dict[str, LinkFamily] = {
    "constant": Gaussian(),
    "mu(1-mu)": QuasiBinomial(),
    "mu": QuasiPoisson(),
    "mu^2": Gamma(),
    "mu^3": InverseGaussian(),
}
"""The family that has each variance function."""


@stored("quasi")
@dataclass(init=False, repr=False)
class Quasi(LinkFamily):
    """A mean and a variance proportional to a function of it, with no full distribution.

    Parameters
    ----------
    variance : {"constant", "mu(1-mu)", "mu", "mu^2", "mu^3"}
        The variance function. With "mu^2" the response may be zero, unlike `Gamma`'s.
    link : str
        Any link that another family has.

    Examples
    --------
    >>> from geogam import Quasi, datasets, gam
    >>> gam("value ~ s(rooms)", datasets.boston().data, Quasi("mu^2", "log")).converged
    True
    """

    variance_name: str

    name = "quasi"
    links = tuple(LINKS)
    normal_constant = True
    has_likelihood = False

    def __init__(self, variance: str = "constant", link: str = "identity") -> None:
        super().__init__(link)
        self.variance_name = one_of("variance", str(variance).replace(" ", ""), _MODELS)

    def _arguments(self) -> str:
        return f"variance={self.variance_name!r}, "

    @property
    def _model(self) -> LinkFamily:
        return _MODELS[self.variance_name]

    @property
    def canonical(self) -> str | None:  # type: ignore[override]
        return self._model.canonical

    @property
    def discrete(self) -> bool:  # type: ignore[override]
        return self._model.discrete

    @property
    def mean_range(self) -> tuple[float, float]:  # type: ignore[override]
        return self._model.mean_range

    def description(self) -> str:
        return f"{super().description()}, variance {self.variance_name}"

    def variance(self, mu: Array) -> Array:
        return self._model.variance(mu)

    def variance_slopes(self, mu: Array) -> tuple[Array | float, Array | float]:
        return self._model.variance_slopes(mu)

    def loss(self, y: Array, mu: Array) -> Array:
        if self.variance_name == "mu^2":  # at a zero, log y is a constant and is left out
            return y / mu - 1 - np.log(np.where(y == 0, 1, y) / mu)
        return self._model.loss(y, mu)

    def saturated(self, y: Array, weights: Array, scale: float) -> float:
        return _MODELS["mu"].saturated(y, weights, scale)

    def start(self, y: Array, weights: Array, average: float) -> Array:
        if self.variance_name == "constant" and self.link != "identity":
            top = 1 - 1e-3 if self.link in QuasiBinomial.links[:-1] else np.inf
            return np.minimum(Gaussian("log").start(y, weights, average), top)
        return self._model.start(y, weights, average)

    def check_response(self, y: Array, name: str) -> None:
        model = _MODELS["mu"] if self.variance_name == "mu^2" else self._model
        model.check_response(y, name)
