"""The linear predictor of new rows, taken apart: by its terms, or as a matrix."""

from __future__ import annotations

import numpy as np

from geogam.design.terms import Term
from geogam.errors import GeogamError
from geogam.formula.variables import Frame
from geogam.model.covariances import Covariance
from geogam.model.state import FittedModel
from geogam.prediction.intervals import Tables, interval_table, normal_quantile
from geogam.prediction.new_rows import NewRows
from geogam.utils.arrays import Array, row_dots

MAX_MATRIX_ENTRIES = 500_000_000


def _multiplier(term: Term, frame: Frame) -> Array:
    by = term.basis.multiplier(frame)
    return np.ones(frame.size) if by is None else by


def _parametric_matrix(model: FittedModel, frame: Frame) -> Array:
    parametric = model.parametric
    return parametric.matrix(frame) if frame.size else np.zeros((0, len(parametric.names)))


def reported_matrix(rows: NewRows) -> Array:
    model, frame = rows.model, rows.frame
    if rows.forecast.mapping is not None:
        raise GeogamError(
            "A period that was not fitted has no coefficients, and so no type='lpmatrix'. Use "
            "draws() or total()."
        )
    if frame.size * model.coordinates.size > MAX_MATRIX_ENTRIES:
        raise GeogamError(
            f"That matrix would pass {MAX_MATRIX_ENTRIES:,} entries. Ask for fewer rows at a time."
        )
    blocks = [_parametric_matrix(model, frame)[:, model.layout.kept[model.shown]]]
    for term in model.terms:
        if term in rows.terms and frame.size:
            blocks.append(model.term_matrix(term, frame) * _multiplier(term, frame)[:, None])
        else:
            blocks.append(np.zeros((frame.size, term.size)))
    return np.hstack(blocks)


def by_term(rows: NewRows, covariance: Covariance | None, level: float) -> Tables:
    model, frame = rows.model, rows.frame
    matrix, kept, parts = _parametric_matrix(model, frame), model.layout.kept, {}
    for label, columns in model.parametric.slices.items():
        live = (kept >= columns.start) & (kept < columns.stop)
        own, mapping = matrix[:, kept[live]], model.parametric_map[live]
        spread = own * 0 if covariance is None else own @ (mapping @ covariance.times(mapping.T))
        parts[label] = own @ (mapping @ model.estimate.coef), row_dots(spread, own)
    for term in rows.terms:
        values, variances = model.term_moments(term, frame, covariance)
        by = _multiplier(term, frame)
        parts[term.label] = values * by, variances * by**2
    multiple = normal_quantile(level)
    return {label: interval_table(v, np.sqrt(var), multiple) for label, (v, var) in parts.items()}
