"""Link functions: η = g(μ), with the derivatives of μ in η that Newton's method needs."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy

from geogam.utils.arrays import Array

_Slopes = tuple[Array, Array, Array]


@dataclass(frozen=True)
class Link:
    forward: Callable[[Array], Array]
    inverse: Callable[[Array], Array]
    slopes: Callable[[Array, Array], _Slopes]
    """(η, μ) -> the first three derivatives of μ in η."""
    positive: bool = False
    """Whether η must be above zero."""


def _probability(values: Array) -> Array:
    return np.clip(values, 1e-15, 1 - 1e-15)


def _logit_slopes(eta: Array, mu: Array) -> _Slopes:
    first = mu * (1 - mu)
    return first, first * (1 - 2 * mu), first * (1 - 6 * first)


def _probit_slopes(eta: Array, mu: Array) -> _Slopes:
    eta = np.clip(eta, -7.94, 7.94)
    first = np.exp(-(eta**2) / 2) / np.sqrt(2 * np.pi)
    return first, -eta * first, (eta**2 - 1) * first


def _cloglog_slopes(eta: Array, mu: Array) -> _Slopes:
    rate = np.exp(np.clip(eta, -34.5, 3.54))
    first = rate * np.exp(-rate)
    return first, first * (1 - rate), first * (1 - 3 * rate + rate**2)


def _cauchit_slopes(eta: Array, mu: Array) -> _Slopes:
    bell = 1 / (1 + eta**2)
    return bell / np.pi, -2 * eta * bell**2 / np.pi, (6 * eta**2 - 2) * bell**3 / np.pi


def _power(exponent: float) -> Link:
    """The link η = μ^(1 / exponent)."""

    def slopes(eta: Array, mu: Array) -> _Slopes:
        first = exponent * mu / eta
        second = (exponent - 1) * first / eta
        return first, second, (exponent - 2) * second / eta

    return Link(lambda mu: mu ** (1 / exponent), lambda eta: eta**exponent, slopes, positive=True)


LINKS = {
    "identity": Link(
        np.asarray,
        np.asarray,
        lambda eta, mu: (np.ones_like(mu), np.zeros_like(mu), np.zeros_like(mu)),
    ),
    "log": Link(np.log, lambda eta: np.exp(np.clip(eta, -100, 200)), lambda eta, mu: (mu, mu, mu)),
    "logit": Link(
        lambda mu: scipy.special.logit(mu),
        lambda eta: _probability(scipy.special.expit(eta)),
        _logit_slopes,
    ),
    "probit": Link(
        lambda mu: scipy.special.ndtri(mu),
        lambda eta: _probability(scipy.special.ndtr(eta)),
        _probit_slopes,
    ),
    "cloglog": Link(
        lambda mu: np.log(-np.log1p(-mu)),
        lambda eta: _probability(-np.expm1(-np.exp(np.minimum(eta, 10)))),
        _cloglog_slopes,
    ),
    "cauchit": Link(
        lambda mu: np.tan(np.pi * (mu - 0.5)),
        lambda eta: _probability(0.5 + np.arctan(eta) / np.pi),
        _cauchit_slopes,
    ),
    "inverse": _power(-1),
    "sqrt": _power(2),
    "1/mu^2": _power(-0.5),
}
