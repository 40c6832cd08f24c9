"""Predictions for new rows. Rows with missing values or outside a mesh keep their place, as NaN."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from geogam.arrays import Array, chunks, row_dots
from geogam.design.coordinates import Coordinates
from geogam.design.terms import Term
from geogam.errors import GeogamError, number_between, one_of, warn
from geogam.formula.evaluate import Evaluator
from geogam.formula.variables import Frame
from geogam.model.estimable import determined_rows
from geogam.model.fitted import FittedModel, moments, partial_moments
from geogam.model.kriging import kriged
from geogam.model.nearest import at_nearest_points
from geogam.model.posterior import Covariance
from geogam.model.recipe import OFFSET
from geogam.smooths.meshing import outside_message
from geogam.tables.columns import as_numbers
from geogam.tables.table import Table

MAX_MATRIX_ENTRIES = 500_000_000
_DRAWS = 4000


def normal_quantile(level: float) -> float:
    return float(stats.norm.ppf((1 + number_between("level", level, 0, 1)) / 2))


def interval_table(fit: Array, se: Array, multiple: float) -> dict[str, Array]:
    return {"fit": fit, "se": se, "lower": fit - multiple * se, "upper": fit + multiple * se}


def usable_rows(
    model: FittedModel, terms: Sequence[Term], frame: Frame, remedy: str | None = None
) -> Array:
    """The complete rows inside the terms' meshes.

    Rows outside are counted in a warning that ends with the `remedy`, if one is given.
    """
    usable = frame.complete()
    complete = frame if usable.all() else frame.take(usable)
    inside, checked = np.ones(complete.size, dtype=bool), []
    for term in terms if complete.size else []:
        basis = term.basis
        if basis.source in checked:
            continue
        checked.append(basis.source)
        unbounded = list(basis.keys)
        for first, mesh in basis.smooth.meshes():
            pair = basis.keys[first : first + 2]
            x, y = (complete[key] for key in pair)
            found = mesh.contains(x, y)
            if remedy is not None and not found.all():
                warn(
                    f"{term.label}: {(~found).sum():,} of {len(x):,} rows are outside the mesh "
                    f"and get NaN. {outside_message(mesh, x, y, (~found).sum())}{remedy}"
                )
            inside &= found
            unbounded = [key for key in unbounded if key not in pair]
        if not getattr(getattr(basis.smooth, "curves", None), "periodic", False):
            _warn_if_far(model, term, unbounded, complete)
    usable[usable] = inside
    return usable


def _warn_if_far(model: FittedModel, term: Term, keys: list[str], frame: Frame) -> None:
    keys = [key for key in keys if model.recipe.variables[key].kind != "factor"]
    old, new = (
        np.array([[f[k].min(), f[k].max()] for k in keys]).reshape(-1, 2)
        for f in (model.observations.frame, frame)
    )
    if ((new - old) * [-1, 1] > np.diff(old) / 4).any() and not term.basis.smooth.random:
        boxes = [" x ".join(f"[{low:.7g}, {high:.7g}]" for low, high in box) for box in (new, old)]
        warn(
            f"{term.label} is extrapolated far beyond its data: the new rows span {boxes[0]}; the "
            f"fitted rows, {boxes[1]}. Check the units and the order of the variables."
        )


@dataclass
class NewRows:
    """The rows that can be predicted, and where they stand among all that were given."""

    frame: Frame
    index: pd.Index
    usable: Array
    offset: Array
    model: FittedModel
    """The model, made to read each surface at the nearest point of its mesh if that was asked."""

    @classmethod
    def read(
        cls,
        model: FittedModel,
        table: Table | None,
        terms: list[Term],
        offset: Any,
        with_offset: bool,
        kriging: bool,
        nearest: bool,
    ) -> NewRows:
        recipe, rows = model.recipe, model.observations
        if table is None:
            if offset is not None or model.sampled:
                raise GeogamError(
                    "Pass the rows to predict; offset= and large bam() fits need them."
                )
            usable = rows.weights > 0
            usable[~usable] = determined_rows(model, terms, rows.frame.take(~usable))
            return cls(rows.frame.take(usable), model.index, usable, rows.offset[usable], model)
        keys = [
            *model.parametric.example.columns,
            *(k for t in terms for k in (*t.basis.keys, t.basis.by) if k),
        ]
        offsets = []
        if with_offset:
            offsets = recipe.offsets if offset is None else recipe.formula_offsets
        if OFFSET in offsets:
            raise GeogamError(
                "The model was fitted with an array as its offset, so the new rows need one too. "
                "Pass offset= (0 for none), or put offset(column) in the formula."
            )
        errors = model.correlation if kriging else None
        periods = [errors.period_key] if errors and errors.period_key else []
        frame = recipe.frame(
            table, dict.fromkeys([*keys, *offsets, *(errors.keys if errors else [])])
        )
        total = sum((frame[key] for key in offsets), per_row(model, offset, table, "offset", 0.0))
        if nearest:
            live = [term in terms for term in model.terms]
            model, frame = at_nearest_points(model, terms, frame)
            terms = list(compress(model.terms, live))
        whole = replace(frame, columns={**frame.columns, OFFSET: total})
        usable = usable_rows(model, terms, whole, " outside='nearest' fills such rows.")
        usable[usable] = determined_rows(
            model, terms, frame if usable.all() else frame.take(usable)
        )
        # A period that was not fitted is allowed: it has the mean, and the full variance.
        frame.columns.update(recipe.frame(table, periods, periods).columns)
        return cls(
            frame if usable.all() else frame.take(usable),
            table.labels,
            usable,
            total[usable],
            model,
        )

    def spread(self, values: Array) -> Array:
        if self.usable.all():
            return values
        whole = np.full((len(self.usable), *values.shape[1:]), np.nan)
        whole[self.usable] = values
        return whole

    def table(self, columns: dict[Any, Array]) -> pd.DataFrame:
        return pd.DataFrame(
            {name: self.spread(values) for name, values in columns.items()}, self.index
        )


def per_row(model: FittedModel, value: Any, table: Table, name: str, default: float) -> Array:
    """A number, an expression in the new data, or one value for each row."""
    if isinstance(value, str):
        memory = replace(model.recipe.memory, inputs=[], learned={}, zones={}, systems={})
        value = table[value] if value in table else Evaluator(table, memory, None)(value)
        value = value.array if isinstance(value, pd.Series) else value
    if np.ndim(value) == 0:
        return np.full(len(table.labels), default if value is None else value, dtype=float)
    return as_numbers(table.aligned(value, f"{name}="), f"{name}=")


def predict(
    model: FittedModel,
    new: Any,
    kind: str,
    covariance: Covariance | None,
    interval: str | None,
    level: float,
    offset: Any,
    weights: Any,
    exclude: Sequence[str],
    kriging: bool,
    outside: str | None,
) -> pd.Series | pd.DataFrame:
    """`covariance` is None if standard errors are not wanted."""
    one_of("type", kind, ("response", "link", "terms", "lpmatrix"))
    one_of("interval", interval, (None, "confidence", "prediction"))
    if interval == "prediction" and kind != "response":
        raise GeogamError("A prediction interval is for a new response. Use type='response'.")
    if kriging and (model.correlation is None or kind in ("terms", "lpmatrix")):
        raise GeogamError(
            "kriging=True needs a fit with correlation=Matern(...) and type='response'."
        )
    left_out = [model.term(label) for label in ([exclude] if isinstance(exclude, str) else exclude)]
    live = [term not in left_out for term in model.terms]
    nearest = one_of("outside", outside, (None, "nearest")) is not None
    with_offset = kind in ("response", "link")
    terms = list(compress(model.terms, live))
    new = None if new is None else model.recipe.read(new, offset, weights)
    rows = NewRows.read(model, new, terms, offset, with_offset, kriging, nearest)
    model, terms = rows.model, list(compress(rows.model.terms, live))
    if kind == "lpmatrix":
        return pd.DataFrame(
            rows.spread(_reported_matrix(model, terms, rows.frame)),
            rows.index,
            model.coefficient_names,
        )
    if kind == "terms":
        return _by_term(model, terms, rows, covariance, level)

    eta, variance = _linear_predictor(model, terms, rows.frame, covariance)
    noise = model.estimate.scale
    if kriging:
        if left_out:
            raise GeogamError("kriging=True cannot be combined with exclude=.")
        eta, variance, noise = kriged(model, rows.frame, eta, covariance)
    eta, link = eta + rows.offset, model.estimate.family.link_function
    table = interval_table(eta, np.sqrt(variance), normal_quantile(level))
    if kind == "response":
        ends = [
            link.inverse(np.maximum(table[end], 1e-300) if link.positive else table[end])
            for end in ("lower", "upper")
        ]
        mu = link.inverse(_feasible(model, eta))
        se = table["se"] * np.abs(link.slopes(eta, mu)[0])
        table = {"fit": mu, "se": se, "lower": np.minimum(*ends), "upper": np.maximum(*ends)}
    if interval == "prediction":
        sizes = _prediction_weights(model, new, weights)[rows.usable]
        table["lower"], table["upper"] = _prediction_limits(
            model, eta, variance, noise, sizes, level
        )
    return (
        rows.table(table)
        if covariance is not None
        else pd.Series(rows.spread(table["fit"]), rows.index, name="fit")
    )


def _feasible(model: FittedModel, eta: Array) -> Array:
    family = model.estimate.family
    mu, (low, high) = family.link_function.inverse(eta), family.mean_range
    invalid = (mu < low) | (mu > high) | ((eta <= 0) & family.link_function.positive)
    if invalid.any():
        warn(f"{invalid.sum():,} rows have no valid mean under the {family.link} link and get NaN.")
    return np.where(invalid, np.nan, eta)


def _linear_predictor(
    model: FittedModel, terms: list[Term], frame: Frame, covariance: Covariance | None
) -> tuple[Array, Array]:
    coef = model.estimate.coef
    if len(terms) == len(model.terms):
        return moments(model.coordinates, frame, coef, covariance)
    fewer = Coordinates(replace(model.layout, bases=[term.basis for term in terms]), terms)
    numbers = np.arange(fewer.size)
    for term, own in zip(terms, fewer.columns):
        numbers[own] = model.numbers(term)
    # A sparse term is fitted uncentred, so leaving it out must leave its mean behind.
    extras = []
    for term in model.terms:
        if term not in terms and term.means is not None and term.absorber is not None:
            constant = np.pad(term.absorber, (0, fewer.size - len(term.absorber)))
            extras.append((moments(fewer, frame, constant)[0], model.padded(term, term.means)))
    return partial_moments(fewer, numbers, frame, coef, covariance, extras)


def _multiplier(term: Term, frame: Frame) -> Array:
    by = term.basis.multiplier(frame)
    return np.ones(frame.size) if by is None else by


def _reported_matrix(model: FittedModel, terms: list[Term], frame: Frame) -> Array:
    if frame.size * model.coordinates.size > MAX_MATRIX_ENTRIES:
        raise GeogamError(
            f"That matrix would pass {MAX_MATRIX_ENTRIES:,} entries. Ask for fewer rows at a time."
        )
    blocks = (
        [model.parametric.matrix(frame)[:, model.layout.kept]]
        if frame.size
        else [np.zeros((0, len(model.layout.kept)))]
    )
    for term in model.terms:
        live = term in terms and frame.size
        blocks.append(
            model.term_matrix(term, frame) * _multiplier(term, frame)[:, None]
            if live
            else np.zeros((frame.size, term.size))
        )
    return np.hstack(blocks)


def _by_term(
    model: FittedModel,
    terms: list[Term],
    rows: NewRows,
    covariance: Covariance | None,
    level: float,
) -> pd.DataFrame:
    frame, coef, kept = rows.frame, model.estimate.coef, model.layout.kept
    parts: dict[str, tuple[Array, Array]] = {}
    matrix = (
        model.parametric.matrix(frame) if frame.size else np.zeros((0, len(model.parametric.names)))
    )
    for label, columns in model.parametric.slices.items():
        live = (kept >= columns.start) & (kept < columns.stop)
        own, mapping = matrix[:, kept[live]], model.parametric_map[live]
        spread = own * 0 if covariance is None else own @ (mapping @ covariance.times(mapping.T))
        parts[label] = own @ (mapping @ coef), row_dots(spread, own)
    for term in terms:
        (values, variances), by = (
            model.term_moments(term, frame, covariance),
            _multiplier(term, frame),
        )
        parts[term.label] = values * by, variances * by**2
    if covariance is None:
        return rows.table({label: values for label, (values, _) in parts.items()})
    tables = {
        label: interval_table(v, np.sqrt(var), normal_quantile(level))
        for label, (v, var) in parts.items()
    }
    return rows.table(
        {
            (part, label): tables[label][part]
            for part in ("fit", "se", "lower", "upper")
            for label in tables
        }
    )


def _prediction_weights(model: FittedModel, new: Table | None, weights: Any) -> Array:
    if new is None and weights is None:
        return model.observations.weights
    if weights is None and np.any(model.observations.weights != 1):
        raise GeogamError(
            "The model has weights or numbers of trials, so a prediction interval needs the new "
            "rows' too. Pass weights=."
        )
    sizes = per_row(model, weights, new or Table(pd.DataFrame(index=model.index)), "weights", 1.0)
    if not (sizes > 0).all():
        raise GeogamError("The weights for a prediction interval must be above zero.")
    return sizes


def _prediction_limits(
    model: FittedModel, eta: Array, variance: Array, noise: float, weights: Array, level: float
) -> tuple[Array, Array]:
    """Exact for Gaussian models; otherwise quantiles of seeded draws from the predictive law."""
    family, shares = model.estimate.family, [(1 - level) / 2, (1 + level) / 2]
    if family.link == family.canonical == "identity":
        reach = stats.t.ppf(shares[1], model.residual_df) * np.sqrt(variance + noise / weights)
        return eta - reach, eta + reach
    random, limits = np.random.default_rng(0), np.full((2, len(eta)), np.nan)
    deviates = stats.norm.ppf((np.arange(_DRAWS) + 0.5) / _DRAWS)
    for part in chunks(len(eta), 500) if len(eta) else []:
        drawn = eta[part, None] + np.sqrt(variance[part, None]) * deviates
        mu = family.link_function.inverse(
            np.maximum(drawn, 1e-8 * np.abs(eta[part, None]))
            if family.link_function.positive
            else drawn
        )
        low, high = family.mean_range
        mu = np.clip(mu, low + 1e-15, min(high - 1e-15, 1e15) if family.discrete else high)
        draws = family.sample(random, mu, weights[part, None], noise)
        limits[:, part] = np.quantile(draws, shares, axis=1, method="inverted_cdf")
    return limits[0], limits[1]
