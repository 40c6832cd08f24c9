"""Each row's prediction from the others, without refitting.

A row adds its loss ℓ to the posterior, with the gradient g and the information W at the mode.
Taking that quadratic out of η's normal law N(η̂, v) leaves the law given the other rows (Rue,
Martino & Chopin 2009):

    v₋ = (I − vW)⁻¹ v,    η₋ = η̂ + v₋ g.

That is exact for a linear model. The smoothing parameters, the scale and any shapes stay at their
estimates.
"""

from __future__ import annotations

import numpy as np
import pandas as pd

from geogam.engine.spread import HeldSpread
from geogam.errors import GeogamError
from geogam.families.abilities import HasSpread, has_unordered_classes
from geogam.model.moments import moments
from geogam.model.state import FittedModel
from geogam.prediction.intervals import Predictors
from geogam.prediction.quantities import Quantity
from geogam.prediction.scores import log_scores, probability_transforms
from geogam.utils.arrays import Array
from geogam.utils.notes import warn

_MOST_LEVERAGE = 1 - 1e-6


def leave_one_out(model: FittedModel, averages: bool, random: np.random.Generator) -> pd.DataFrame:
    """`averages` makes `fit` the posterior mean, and not the value at the mode."""
    if model.correlation is not None:
        raise GeogamError(
            "loo() takes the rows' errors to be independent. With correlated errors, use "
            "cross_validate()."
        )
    if model.estimate.family.is_relative:
        raise GeogamError(
            "loo() is not for a Cox model, whose rows share their risk sets. Use cross_validate()."
        )
    table = model.by_row(lambda part: _of_rows(part, averages, random))
    if lost := int(table.pop("is_alone").sum()):
        warn(
            f"{lost:,} rows get NaN, because no other row tells of their mean, as when one is "
            "alone in its level. Pool such levels, or make them a random effect."
        )
    return table


def _of_rows(model: FittedModel, averages: bool, random: np.random.Generator) -> pd.DataFrame:
    rows, family, scale = model.observations, model.estimate.family, model.estimate.scale
    mode, mean, is_alone = _without_each_row(model)
    fit = Quantity(family).mean_and_sd(mean)[0] if averages else family.mean_at(mode)
    columns = {
        "fit": fit * (np.nan if has_unordered_classes(family) else 1),
        "log_score": log_scores(family, scale, rows, mean),
        "pit": probability_transforms(family, scale, rows, mean, random),
    }
    table = pd.DataFrame(columns, model.index)
    table[is_alone | (rows.weights == 0)] = np.nan
    return table.assign(is_alone=is_alone)


def _without_each_row(model: FittedModel) -> tuple[Array, Predictors, Array]:
    """η₋ at the mode; its law about the posterior mean; and the rows that have no η₋.

    The posterior mean of η is the mode plus a shift. The row's own share of that, −v(ℓ‴v)/2, is
    taken out, and the rest acts on a wider law.
    """
    estimate, rows, family = model.estimate, model.observations, model.estimate.family
    shift = np.zeros(len(estimate.coef)) if estimate.mean_shift is None else estimate.mean_shift
    shifts, variance = moments(model.coordinates, rows.frame, shift, model.covariance)
    weights = rows.weights / estimate.scale
    gradient, information, third = (
        weights * own for own in family.derivatives(rows.y, model.eta, 1, 2, 3)
    )
    uses_expected = family.needs_fisher_weights
    if isinstance(family, HasSpread) and HeldSpread.of(family, model.coordinates, estimate.count):
        uses_expected = family.has_twin
        variance[family.spread_predictors] = variance[:, family.spread_predictors] = 0
        shifts[family.spread_predictors] = 0
    if uses_expected:
        information = weights * family.definite_weights_at(rows.y, model.eta)
    if estimate.mean_shift is not None:
        shifts += np.einsum("jkn,klmn,lmn->jn", variance, third, variance) / 2

    leverages = np.einsum("jkn,kln->njl", variance, information)
    is_alone = ~(
        np.linalg.eigvals(np.nan_to_num(leverages, nan=1)).real.max(axis=1) < _MOST_LEVERAGE
    )
    leverages[is_alone] = 0
    widening = np.linalg.inv(np.eye(family.predictors) - leverages)
    wider = np.einsum("njk,kln->jln", widening, variance)
    mode = model.eta + np.einsum("jkn,kn->jn", wider, gradient)
    return mode, Predictors(mode + np.einsum("njk,kn->jn", widening, shifts), wider), is_alone
