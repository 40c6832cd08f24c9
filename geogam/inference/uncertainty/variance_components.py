"""Smoothing parameters as variance components, and as each term's own parameters."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd
import scipy

from geogam.errors import GeogamError
from geogam.inference.uncertainty.smoothing_uncertainty import rho_covariance
from geogam.model.state import FittedModel
from geogam.prediction.intervals import normal_quantile
from geogam.utils.arrays import Array, row_dots

_STEP = 1e-6


@dataclass
class _LogScale:
    """log φ as the likelihood estimates it: its slopes in ρ, and its variance given ρ."""

    value: float
    slopes: Array
    variance: float

    @classmethod
    def of(cls, model: FittedModel) -> _LogScale:
        estimate, method = model.estimate, model.settings.method
        if not estimate.scale_estimated or model.correlation is not None or method == "GCV":
            return cls(np.log(estimate.scale), np.zeros(len(estimate.rho)), 0.0)
        roughness = estimate.coef @ model.penalty.slopes_times(estimate.coef)
        freedom = estimate.count - model.coordinates.unpenalised.sum() * (method == "REML")
        total = estimate.deviance + roughness @ model.coordinates.scaling
        scale = total / freedom if estimate.family.normal_constant else estimate.scale
        return cls(np.log(scale), roughness / total, 2 / freedom)

    def standard_errors(self, model: FittedModel, in_rho: Array, in_scale: Array) -> Array:
        """The delta method, for quantities with these derivatives in ρ and in log φ."""
        slopes = (in_rho + np.outer(in_scale, self.slopes)) @ model.pooling
        variances = row_dots(slopes @ rho_covariance(model, 1e-8), slopes)
        return np.sqrt(variances + in_scale**2 * self.variance)


def _reach(level: float, spread: Array) -> Array:
    """The factor from an estimate to its limits, given the standard error of its log."""
    return np.exp(np.where(spread < 15, normal_quantile(level) * spread, np.inf))


def variance_components(model: FittedModel, level: float) -> pd.DataFrame:
    """σ² = φ / λ for each penalty, with intervals for σ from normality of log σ."""
    if model.settings.method == "GCV":
        raise GeogamError(
            "Variance components come from a likelihood. Fit with method='REML' or 'ML'."
        )
    scale, logs = _LogScale.of(model), model.estimate.rho + model.coordinates.log_scales
    labels = [label for term in model.terms for label in term.sp_labels]
    variances = np.exp(scale.value - np.r_[logs, 0])
    halves = np.full(len(variances), 0.5)
    reach = _reach(level, scale.standard_errors(model, -np.eye(len(halves), len(logs)) / 2, halves))
    sd = np.sqrt(variances)
    table = pd.DataFrame(
        {"variance": variances, "sd": sd, "lower": sd / reach, "upper": sd * reach},
        [*labels, "residual"],
    )
    return table[np.r_[model.coordinates.scaling & model.coordinates.leads, scale.variance > 0]]


def hyperparameters(model: FittedModel, level: float = 0.95) -> pd.DataFrame:
    """Limits come from normality of each one's log, of the angle itself, of artanh ρ, or of a
    share's logit.
    """
    scale = _LogScale.of(model)

    def described(point: Array) -> dict[tuple[str, str], float]:
        found: dict[tuple[str, str], float] = {}
        for term, own in zip(model.terms, model.coordinates.sp_slices):
            named = term.hyperparameters(point[own], np.exp(point[-1]))
            found |= {(term.label, name): value for name, value in named.items()}
        return found

    point = np.r_[model.estimate.rho + model.coordinates.log_scales, scale.value]
    named = described(point)
    index = pd.MultiIndex.from_tuples(list(named), names=["term", "parameter"])
    kinds, values = index.get_level_values(1), np.array(list(named.values()))
    is_angle, slopes = kinds == "angle", np.zeros((len(values), len(point)))
    centres = _unbounded(values, kinds)
    for j, step in enumerate(_STEP * np.eye(len(point))):
        change = _unbounded(np.array(list(described(point + step).values())), kinds) - centres
        slopes[:, j] = np.where(is_angle, (change + 90) % 180 - 90, change) / _STEP
    spread = scale.standard_errors(model, slopes[:, :-1], slopes[:, -1])
    spread[(kinds == "share") & (np.abs(centres) > 20) & model.estimate.free.any()] = np.inf
    turn = np.minimum(normal_quantile(level) * spread, 90)
    moves = np.outer([-1, 1], np.where(is_angle, turn, np.log(_reach(level, spread))))
    limits = np.where(spread == 0, np.nan, _bounded(centres + moves, kinds))
    return pd.DataFrame({"estimate": values, "lower": limits[0], "upper": limits[1]}, index)


def _unbounded(values: Array, kinds: pd.Index) -> Array:
    """Each on the scale on which it is taken to be normal."""
    scales = {"angle": np.asarray, "rho": np.arctanh, "share": scipy.special.logit}
    values = np.where(kinds == "share", values.clip(1e-12, 1 - 1e-9), values)
    return np.array([scales.get(kind, np.log)(value) for kind, value in zip(kinds, values)])


def _bounded(values: Array, kinds: pd.Index) -> Array:
    """The reverse, for rows of them."""
    positive = np.maximum(np.exp(values), kinds == "ratio")
    others = [values, np.tanh(values), scipy.special.expit(values)]
    return np.select([kinds == "angle", kinds == "rho", kinds == "share"], others, positive)
