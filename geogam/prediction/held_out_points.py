"""Cross-validation of a point pattern, by thinning its points or by holding out cells.

A share p of the points, chosen at random, is a pattern with p times the intensity. So a fit to the
others counts each cell's area as 1 − p of it, and estimates the whole pattern's intensity λ. Those
held out then score Σ log λ(s_i) − p ∫ λ. For a held-out block, p is one there and zero elsewhere.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from geogam.errors import GeogamError
from geogam.fitting.problem import Prepared
from geogam.fitting.settings import Settings
from geogam.model.moments import moments
from geogam.model.posterior import Posterior
from geogam.model.state import FittedModel
from geogam.patterns.pattern import PointPattern
from geogam.prediction.cross_validation import (
    CrossValidation,
    folds_of_blocks,
    has_known_levels,
    refitted,
)
from geogam.prediction.forecast import Forecast
from geogam.prediction.intervals import Predictors
from geogam.prediction.quantities import Quantity
from geogam.tables.rows import RowLabels
from geogam.utils.arguments import seed_sequence, whole_number
from geogam.utils.arrays import Array
from geogam.utils.notes import about, collecting_notes, warn
from geogam.utils.parallel import numerics
from geogam.utils.progress import progress


@dataclass
class PointFolds:
    """Each point's fold among the `labels`; and each row's, unless the points are thinned."""

    of_points: Array
    labels: pd.Index
    of_rows: Array | None = None
    is_forward: bool = False

    @classmethod
    def assigned(
        cls,
        prepared: Prepared,
        pattern: PointPattern,
        folds: ArrayLike,
        blocks: int | None,
        forward: str | None,
        seed: int | None,
    ) -> PointFolds:
        """Points are dealt at random, since data are often sorted by place."""
        random, index = np.random.default_rng(seed_sequence(seed or 0)), prepared.index
        if forward is not None:
            if forward not in index.names[2:]:
                raise GeogamError(f"forward={forward!r} must be a time in the formula. Add it.")
            codes, labels = pd.factorize(index.get_level_values(forward), sort=True)
            return cls(codes[pattern.rows], labels, codes, True)
        if np.ndim(folds):
            points = RowLabels(pattern.labels, pattern.positions, pattern.given_rows)
            codes, labels = pd.factorize(points.take(folds, "folds="), sort=True)
            if blocks or codes.min() < 0 or len(labels) < 2:
                raise GeogamError("folds= needs two or more labels, one a point, and no blocks=.")
            return cls(codes, labels)
        count = whole_number("folds", folds, 2, len(pattern.points))
        if blocks is None:
            return cls(random.permutation(len(pattern.points)) % count, pd.RangeIndex(count))
        nodes = np.column_stack([index.get_level_values(axis) for axis in (0, 1)])
        codes = folds_of_blocks(pattern.on_the_ground(nodes), blocks, count, random)
        return cls(codes[pattern.rows], pd.RangeIndex(count), codes)

    def shares(self, code: int, rows: int) -> tuple[Array, Array, Array]:
        """Which points are for training; and each row's share for that, and for the test."""
        if self.of_rows is None:
            share = np.full(rows, np.mean(self.of_points == code))
            return self.of_points != code, 1 - share, share
        compare = np.less if self.is_forward else np.not_equal
        return (
            compare(self.of_points, code),
            1.0 * compare(self.of_rows, code),
            1.0 * (self.of_rows == code),
        )


def run_point_folds(
    prepared: Prepared,
    settings: Settings,
    folds: PointFolds,
    posterior_of: Callable[[FittedModel], Posterior],
) -> CrossValidation:
    pattern, data = prepared.pattern, prepared.observations
    assert pattern is not None
    intensities, integral, failed = np.full(len(pattern.points), np.nan), 0.0, []
    is_tested = np.zeros(len(intensities), dtype=bool)
    tested = range(folds.is_forward, len(folds.labels))
    with progress("Folds", len(tested)) as bar:
        for code in tested:
            is_training, kept, held = folds.shares(code, len(data.y))
            areas = kept * data.weights
            counts = np.bincount(pattern.rows[is_training], minlength=len(areas))
            rows = replace(data, y=counts / np.where(areas > 0, areas, 1), weights=areas)
            try:
                with about(f"Fold {folds.labels[code]}"), collecting_notes(), numerics():
                    model = refitted(prepared, settings, rows.take(areas > 0))
                    means = _intensities(prepared, posterior_of(model), held * data.weights > 0)
            except GeogamError as error:
                if not folds.is_forward or np.isfinite(intensities).any() or code == tested[-1]:
                    raise
                warn(f"The earlier periods cannot predict this one, so it is left out. {error}")
                continue
            failed += [str(folds.labels[code])] * (not model.estimate.converged)
            is_tested |= (own := folds.of_points == code)
            intensities[own] = means[pattern.rows[own]]
            integral += np.nansum(means * held * data.weights)
            bar.update()
    if failed:
        warn(f"The fit did not converge without fold {', '.join(failed)}. Check the whole model.")
    known = np.isfinite(intensities)
    if lost := int((~known & is_tested).sum()):
        warn(f"{lost:,} points could not be predicted from the other folds, and are not scored.")
    score = (integral - np.log(intensities[known]).sum()) / known.sum() if known.any() else np.nan
    return CrossValidation(
        np.nan,
        pd.Series(intensities, pattern.labels, name="prediction"),
        pd.Series(folds.labels[folds.of_points], pattern.labels, name="fold"),
        pd.Series(np.nan, folds.labels, name="mspe"),
        float(score),
    )


def _intensities(prepared: Prepared, posterior: Posterior, wanted: Array) -> Array:
    """On the `wanted` rows, if the fit has their levels; NaN on the others."""
    data, trained = prepared.observations, posterior.model.observations.frame
    rows = np.flatnonzero(wanted)
    rows = rows[has_known_levels(prepared, trained, data.frame.take(rows))]
    held = data.take(rows)
    forecast = Forecast.covering(posterior.model, posterior.model.terms, held.frame)
    covariance = posterior.covariance and forecast.covariance(posterior.covariance)
    model, found = forecast.model, np.full(len(wanted), np.nan)
    eta, variance = moments(model.coordinates, held.frame, model.estimate.coef, covariance)
    at, quantity = Predictors(eta + held.offset, variance), Quantity(posterior.family)
    found[rows] = quantity.mean_and_sd(at)[0] if posterior.averages else quantity(at.eta)
    return found
