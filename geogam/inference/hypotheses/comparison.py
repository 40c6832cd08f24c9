"""Information criteria, and approximate deviance tests between fits."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
import pandas as pd
import scipy

from geogam.errors import GeogamError
from geogam.inference.uncertainty.smoothing_uncertainty import corrected_edf
from geogam.model.state import FittedModel
from geogam.utils.arrays import Array
from geogam.utils.notes import warn


def degrees_of_freedom(model: FittedModel) -> tuple[float, float]:
    """Those that the AIC charges for the coefficients, and those that deviance tests use."""
    ceiling = model.reference_df.sum() + len(model.parametric_names)
    corrected = corrected_edf(model, ceiling)
    return corrected, ceiling + corrected - model.estimate.edf


def aic(model: FittedModel, edf: float) -> float:
    return float(2 * (edf + model.estimate.extra_parameters - model.estimate.log_likelihood))


def comparison_table(models: Mapping[str, FittedModel]) -> pd.DataFrame:
    """Each row is tested against the one before it."""
    (first_name, first), *others = models.items()
    for name, model in others:
        same = model.estimate.count == first.estimate.count
        if model.pattern is not None and first.pattern is not None:
            _require_one_pattern(model, first, f"{name} and {first_name}")
        elif not (same and (model.sampled or first.sampled or _same_response(model, first))):
            raise GeogamError(
                f"{name} ({model.estimate.count:,} rows) and {first_name} "
                f"({first.estimate.count:,} rows) were not fitted to the same response values. "
                "Use the same rows, the same scale and any same strata for both."
            )
    readings = {model.estimate.family.weights_repeat_rows for model in models.values()}
    if len(readings) > 1 and not np.isin(first.observations.weights, (0, 1)).all():
        warn(
            "Some of these families read weights as repeats of a row and others do not, so their "
            "AICs and evidences cannot be compared. Compare fits without weights."
        )
    rows, previous = [], None
    for model in models.values():
        estimate, (charged, tested) = model.estimate, degrees_of_freedom(model)
        test = (np.nan,) * 3 if previous is None else _deviance_test(*previous, model, tested)
        rows.append(
            (estimate.edf, estimate.deviance, aic(model, charged), estimate.log_evidence, *test)
        )
        previous = model, tested
    table = pd.DataFrame(
        rows, list(models), ["edf", "deviance", "aic", "log_evidence", "df", "statistic", "p_value"]
    )
    table.insert(3, "delta_aic", table["aic"] - table["aic"].min())
    return table


def _require_one_pattern(one: FittedModel, other: FittedModel, names: str) -> None:
    def described(model: FittedModel) -> tuple[object, ...]:
        assert model.pattern is not None
        return list(model.pattern.labels), model.pattern.area_unit, set(model.index.names[2:])

    if described(one) != described(other):
        raise GeogamError(
            f"{names} differ in their points, their marks or their unit of area. Fit both to the "
            "same points and grid, and name the same marks in both."
        )


def _same_response(one: FittedModel, other: FittedModel) -> bool:
    left, right = map(_responses, (one, other))
    return left.shape == right.shape and bool(np.allclose(left, right, rtol=1e-9, atol=0))


def _responses(model: FittedModel) -> Array:
    """In order, as bounds; or for a partial likelihood, with the size of each row's stratum."""
    y = model.observations.y[model.observations.weights > 0]
    if model.estimate.family.is_relative:
        _, strata, sizes = np.unique(y["stratum"], return_inverse=True, return_counts=True)
        columns = np.array([sizes[strata], y["start"], y["event"], y["stop"]])
    else:
        columns = np.array([y[name] for name in y.dtype.names or ()] or [y, y])
    return columns[:, np.lexsort(columns)]


def _deviance_test(
    old: FittedModel, old_df: float, new: FittedModel, new_df: float
) -> tuple[float, float, float]:
    """Chi-squared for a known scale, else F. There is none across families or error models."""
    (small_df, small), (large_df, large) = sorted(
        [(old_df, old.estimate), (new_df, new.estimate)], key=lambda pair: pair[0]
    )
    df, family = large_df - small_df, large.family
    alike = type(family) is type(small.family) and family.link == small.family.link
    alike &= family.predictor_names == small.family.predictor_names
    if not alike or old.correlation or new.correlation or df < 1e-3:
        return np.nan, np.nan, np.nan
    drop = (small.deviance - large.deviance) / large.scale
    if (
        len(family.shapes)
        or family.is_relative
        or repr(family) != repr(small.family)
        or new.pattern is not None
    ):
        drop = 2 * (
            large.log_likelihood - small.log_likelihood
        )  # deviances with two shapes differ in kind
    if large.scale_estimated:
        return df, drop / df, scipy.special.fdtrc(df, large.count - large_df, max(drop / df, 0))
    return df, drop, scipy.special.chdtrc(df, max(drop, 0))
