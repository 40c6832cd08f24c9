"""Read the rows to predict. Incomplete ones, and those outside a mesh, keep their place as NaN."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import compress
from typing import TypeVar

import numpy as np
import pandas as pd

from geogam.design.terms import Term
from geogam.errors import GeogamError
from geogam.fitting.recipe import OFFSET
from geogam.formula.evaluate import Evaluator
from geogam.formula.variables import Frame
from geogam.model.linear_predictor import LinearPredictor
from geogam.model.posterior import Posterior
from geogam.model.state import FittedModel
from geogam.prediction.estimable import determined_rows
from geogam.prediction.forecast import Forecast
from geogam.prediction.nearest import at_nearest_points
from geogam.prediction.quantities import CutMoves
from geogam.smooths.meshing import outside_message, rows_inside
from geogam.tables.columns import as_numbers
from geogam.tables.table import Table
from geogam.utils.arguments import one_of
from geogam.utils.arrays import Array, evenly_thinned
from geogam.utils.caching import cached_property
from geogam.utils.notes import warn

_Name = TypeVar("_Name", bound=Hashable)


def usable_rows(
    model: FittedModel, terms: Sequence[Term], frame: Frame, remedy: str | None = None
) -> Array:
    """The complete rows inside the terms' meshes.

    Rows outside are counted in a warning that ends with the `remedy`, if one is given.
    """
    usable = frame.complete()
    complete = frame if usable.all() else frame.take(usable)
    inside, checked, open_ended = np.ones(complete.size, dtype=bool), [], []
    for term in terms if complete.size else []:
        basis = term.basis
        if basis.source in checked:
            continue
        checked.append(basis.source)
        repeating = list(compress(basis.keys, basis.smooth.periodic()))
        unbounded = [key for key in basis.keys if key not in (*repeating, basis.period_key)]
        for first, mesh in basis.smooth.meshes():
            pair = basis.keys[first : first + 2]
            found = rows_inside(mesh, complete, pair)
            if remedy is not None and not found.all():
                where = outside_message(
                    mesh, *complete.points(pair).columns.values(), (~found).sum()
                )  # type: ignore[call-arg]
                warn(
                    f"{term.label}: {(~found).sum():,} of {len(found):,} rows are outside the mesh "
                    f"and get NaN. {where}{remedy}"
                )
            inside &= found
            unbounded = [key for key in unbounded if key not in pair]
        open_ended.append((term, unbounded))
    predicted = complete if inside.all() else complete.take(inside)
    for term, keys in open_ended if predicted.size else []:
        _warn_if_far(model, term, keys, predicted)
    usable[usable] = inside
    return usable


def _warn_if_far(model: FittedModel, term: Term, keys: list[str], frame: Frame) -> None:
    keys = [key for key in keys if model.recipe.variables[key].kind != "factor"]
    old, new = (
        np.array([[f[k].min(), f[k].max()] for k in keys]).reshape(-1, 2)
        for f in (model.observations.frame.finest, frame)
    )
    if ((new - old) * [-1, 1] > np.diff(old) / 4).any() and not term.basis.smooth.random:
        boxes = [" x ".join(f"[{low:.7g}, {high:.7g}]" for low, high in box) for box in (new, old)]
        warn(
            f"{term.label} is extrapolated far beyond its data: the new rows span {boxes[0]}; the "
            f"fitted rows, {boxes[1]}. Check the units and the order of the variables."
        )


@dataclass
class Request:
    """The arguments that `predict`, `draws` and `total` share."""

    offset: object = None
    exclude: str | Sequence[str] = ()
    outside: str | None = None
    new_levels: str | None = None
    with_offset: bool = True
    kriging: bool = False
    with_strata: bool = False
    without_constants: bool = False
    """Whether hazard ratios are to the data's average, without terms that no row differs in."""
    for_cells: bool = False
    """A raster's cells outside a mesh are counted elsewhere, and its unseen classes get NaN."""

    def __post_init__(self) -> None:
        one_of("outside", self.outside, (None, "nearest"))
        one_of("new_levels", self.new_levels, (None, "error", "zero"))

    def live(self, model: FittedModel) -> list[bool]:
        """Which smooths are not excluded."""
        labels = [self.exclude] if isinstance(self.exclude, str) else self.exclude
        left_out = [model.term(label) for label in labels]
        return [term not in left_out for term in model.terms]

    def keys(self, model: FittedModel) -> tuple[list[str], list[str]]:
        """The variables that a prediction needs, and which of those are the first offsets."""
        recipe, offsets, later = model.recipe, [], []
        if self.with_offset:
            offsets = recipe.offsets if self.offset is None else recipe.formula_offsets
            later = [key for keys in recipe.later_offsets for key in keys]
        if OFFSET in offsets:
            raise GeogamError(
                "The model was fitted with an array as its offset, so the new rows need one too. "
                "Pass offset= (0 for none), or put offset(column) in the formula."
            )
        bases = [term.basis for term in compress(model.terms, self.live(model))]
        smooth = [key for basis in bases for key in [basis.by, *basis.keys] if key]
        sites = model.errors.keys if self.kriging else []
        strata = recipe.strata if self.with_strata else []
        every = [*model.parametric.example.columns, *smooth, *offsets, *later, *sites, *strata]
        return list(dict.fromkeys(every)), offsets

    def columns(self, model: FittedModel) -> list[str]:
        """The inputs that a prediction needs."""
        period = model.errors.period_key if self.kriging else None
        return model.columns_behind([*self.keys(model)[0], *filter(None, [period])])


@dataclass
class NewRows:
    """The rows that can be predicted, and where they stand among all that were given."""

    frame: Frame
    index: pd.Index
    usable: Array
    offset: Array
    model: FittedModel
    """The model, extended to new periods and reading surfaces at their nearest points, as asked."""
    terms: list[Term]
    """Those of its smooths that count."""
    forecast: Forecast
    without_constants: bool = False

    @classmethod
    def read(cls, model: FittedModel, table: Table | None, request: Request) -> NewRows:
        live = request.live(model)
        terms = list(compress(model.terms, live))
        if table is None:
            return cls._fitted(model, terms, request)
        frame, offset = _evaluate(model, terms, table, request)
        forecast = Forecast.covering(model, terms, frame)
        model = forecast.model
        if request.outside:
            model, frame = at_nearest_points(model, list(compress(model.terms, live)), frame)
        terms = list(compress(model.terms, live))
        whole = replace(frame, columns={**frame.columns, OFFSET: offset.T})
        remedy = None if request.for_cells else " outside='nearest' fills such rows."
        usable = usable_rows(model, terms, whole, remedy)
        usable[usable] = determined_rows(
            model, terms, frame if usable.all() else frame.take(usable)
        )
        if request.kriging and (key := model.errors.period_key):
            # A period that was not fitted is allowed: it has the mean, and the full variance.
            frame.columns.update(model.recipe.frame(table, [key], {key: "missing"}).columns)
        frame = frame if usable.all() else frame.take(usable)
        return cls(
            frame,
            table.labels,
            usable,
            offset[..., usable],
            model,
            terms,
            forecast,
            request.without_constants,
        )

    @classmethod
    def _fitted(cls, model: FittedModel, terms: list[Term], request: Request) -> NewRows:
        if request.offset is not None:
            raise GeogamError("offset= is for new rows. Pass the rows to predict.")
        model.require_all_rows("With no rows given, this", "Pass the rows.")
        rows = model.observations
        usable = rows.weights > 0
        usable[~usable] = determined_rows(model, terms, rows.frame.take(~usable))
        frame, offset = rows.frame.take(usable), rows.offset[..., usable] * request.with_offset
        return cls(frame, model.index, usable, offset, model, terms, Forecast(model))

    @cached_property
    def predictor(self) -> LinearPredictor:
        model, frame = self.model, self.frame
        if not model.estimate.family.is_relative:
            return LinearPredictor.of(model, self.terms, frame)
        if not (self.without_constants and frame.size):
            return LinearPredictor.of(model, self.terms, frame).less(model.parametric_map[0])
        varying = [t for t in self.terms if not _are_constant(frame, [*t.basis.keys, t.basis.by])]
        fitted, kept = model.observations.frame, model.layout.kept
        some = fitted.take(evenly_thinned(np.arange(fitted.size), 10_000))
        own = model.parametric.matrix(frame)
        held = (own[0] - model.parametric.matrix(some).mean(axis=0)) * (np.ptp(own, axis=0) == 0)
        centre = (
            LinearPredictor.of(model, varying, some).average(0) + held[kept] @ model.parametric_map
        )
        return LinearPredictor.of(model, varying, frame).less(centre)

    def cut_moves(self, posterior: Posterior) -> CutMoves | None:
        if posterior.cuts is None:
            return None
        changes = self.predictor.times(self.forecast.extended(posterior.cuts.coef_root))
        return CutMoves(list(posterior.cuts.families(posterior.family)), changes)

    def spread(self, values: Array) -> Array:
        if self.usable.all():
            return values
        whole = np.full((len(self.usable), *values.shape[1:]), np.nan)
        whole[self.usable] = values
        return whole

    def table(self, columns: Mapping[_Name, Array]) -> pd.DataFrame:
        return pd.DataFrame(
            {name: self.spread(values) for name, values in columns.items()}, self.index
        )


def _are_constant(frame: Frame, keys: Sequence[str | None]) -> bool:
    return all((frame[key] == frame[key][0]).all() for key in filter(None, keys))


def _evaluate(
    model: FittedModel, terms: list[Term], table: Table, request: Request
) -> tuple[Frame, Array]:
    """The variables that the prediction needs, and the total offset."""
    recipe, (keys, offsets) = model.recipe, request.keys(model)
    strict = [*model.parametric.example.columns, *(t.basis.by for t in terms if t.basis.by)]
    lenient: list[str] = []
    for term in terms:
        may_vanish = request.new_levels == "zero" and term.basis.smooth.vanishes_for_new_levels
        (lenient if may_vanish else strict).extend(term.basis.keys)
    unseen = dict.fromkeys(keys if request.for_cells and not request.new_levels else [], "warning")
    frame = recipe.frame(table, keys, unseen | {key: "new" for key in lenient if key not in strict})
    given = per_row(model, request.offset, table, "offset", 0.0)
    first = sum((frame[key] for key in offsets), given)
    return frame, recipe.offset(frame, first) if request.with_offset else first[None]


def fitted_table(model: FittedModel) -> Table:
    """The model's own variables, for `by=` and `area=` to name."""
    frame, inputs = model.observations.frame, model.recipe.inputs
    known = [(frame, model.recipe.variables)]
    if inputs is not None and inputs.frame.size == frame.size:
        known.append((inputs.frame, inputs.variables))
    columns = {
        key.strip("`"): variables[key].display(column)
        for own, variables in known
        for key, column in own.columns.items()
        if key in variables and column.ndim == 1
    }
    return Table(pd.DataFrame(columns).set_axis(model.index))


def per_row(model: FittedModel, value: object, table: Table, name: str, default: float) -> Array:
    """A number, an expression in the new data, or one value for each row."""
    if isinstance(value, str):
        memory = replace(model.recipe.memory, inputs=[], learned={}, zones={}, systems={})
        value = table[value] if value in table else Evaluator(table, memory, None)(value)
        value = value.array if isinstance(value, pd.Series) else value
    if not pd.api.types.is_list_like(value):
        return np.full(len(table.labels), default if value is None else value, dtype=float)
    return as_numbers(table.aligned(value, f"{name}="), f"{name}=")
