"""How a model turns any table into clean rows: learned once, then repeated for new data."""

from __future__ import annotations

from collections.abc import Collection, Hashable, Mapping
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from geogam.design.blocks import Observations
from geogam.errors import GeogamError, listing
from geogam.families.abilities import HasClasses
from geogam.families.base import Family
from geogam.families.link_family import takes_trials
from geogam.families.point_process import INTENSITY
from geogam.families.records import GivenResponse, HasRecords
from geogam.fitting.inputs import Inputs
from geogam.fitting.membership import Membership
from geogam.formula.evaluate import Evaluator, Memory, Value
from geogam.formula.scope import columns_in
from geogam.formula.syntax import quoted, spelled, tokenize
from geogam.formula.variables import Column, Frame, Variable
from geogam.rasters.grids import Grid
from geogam.rasters.places import AXIS_WORDS
from geogam.storage.registry import stored
from geogam.tables import misread
from geogam.tables.table import Table
from geogam.tables.wanted import NOTHING, Wanted
from geogam.utils.arrays import Array

WEIGHTS, OFFSET = "`(weights)`", "`(offset)`"
"""The keys of weights and offsets that were passed as arrays."""

LEAST_OFFSET = -100.0
"""Stands for the log of zero."""

_LEARNED_AS = {"factor": "any", "period": "labels"}


@stored("recipe", unsaved=["grid", "polygons"])
@dataclass(eq=False)
class Recipe:
    formula: str | list[str]
    memory: Memory
    variables: dict[str, Variable]
    response: str
    weights: str | None
    formula_offsets: list[str]
    offset_argument: str | None
    unrepeatable: list[str]
    """Expressions whose value on one row depends on the other rows."""
    crs: str | None = None
    """That of the model's coordinates, if it is known."""
    inputs: Inputs | None = None
    later_offsets: list[list[str]] = field(default_factory=list)
    """Those in the formula of each linear predictor after the first."""
    gridded: list[str] = field(default_factory=list)
    """The inputs that were read from a grid."""
    located_by: list[str] = field(default_factory=list)
    """The columns that placed the rows on it: two coordinates, or one of points."""
    floored: list[str] = field(default_factory=list)
    """Offsets that may be the log of zero, as for a cell where nobody lives."""
    membership: Membership | None = None
    """Present if the rows are regions of cells."""
    strata: list[str] = field(default_factory=list)
    """The factors whose combinations each have a baseline hazard."""
    grid: Grid | None = None
    polygons: pd.Series | None = None
    """The data's own, by position. Neither a file nor a pickle keeps these two."""

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"grid": None, "polygons": None}

    @property
    def response_name(self) -> str:
        """For a label."""
        name = self.response.strip("`")
        return "intensity" if name == INTENSITY else name

    @property
    def offsets(self) -> list[str]:
        return [*self.formula_offsets, *filter(None, [self.offset_argument])]

    def read(self, data: object, *arguments: object, also: Wanted = NOTHING) -> Table:
        """New data, with the columns that the model or some more expressions use."""
        wanted = Wanted.exactly(self.memory.inputs) | columns_in(*arguments) | also
        if self.membership is not None:
            wanted |= Wanted(frozenset([*self.membership.keys, *self.located_by]), words=AXIS_WORDS)
        table = self.with_regions(Table.read(data, wanted))
        # Before format 3, only this one CRS was kept.
        for name in filter(table.is_geometry, self.memory.inputs if self.crs else []):
            self.memory.systems.setdefault(name, str(self.crs))
        return table

    def with_regions(self, cells: Table) -> Table:
        """New rows with any of the model's variables that belong to the regions they are in."""
        if self.membership is None or cells.evaluated:
            return cells
        return self.membership.completed(cells, self.located_by)

    def frame(
        self, table: Table, keys: Collection[str], unseen: Mapping[str, str] | None = None
    ) -> Frame:
        """Evaluate some variables on new data, as they were evaluated when fitting. `unseen` says
        what becomes of some factors' unseen levels.
        """
        evaluate, columns = Evaluator(table, self.memory, None), {}
        for key in keys:
            if key in table.evaluated:
                columns[key] = table.evaluated[key]
                continue
            if key in self.unrepeatable:
                raise GeogamError(
                    f"{key} gives each row a value that depends on the other rows, so it cannot be "
                    "repeated on new data. Compute it as a column, or use scale() or poly()."
                )
            columns[key] = self.variables[key].convert(
                evaluate(key), len(table.labels), (unseen or {}).get(key, "error")
            )
        frame = Frame(_floored(columns, self.floored), len(table.labels))
        refuse_infinities(frame, table.labels, self.response)
        return frame

    def stratum_codes(self, frame: Frame) -> Array:
        codes = np.zeros(frame.size)
        for key in self.strata:
            codes = codes * len(frame[key].categories) + frame[key].codes
        return codes

    def observations(self, frame: Frame, family: Family, index: pd.Index) -> Observations:
        """Take the response, weights and offset out of a complete frame."""
        y, weights = frame[self.response], np.ones(frame.size)
        binomial = takes_trials(family)
        if self.weights is not None:
            weights = frame[self.weights]
            if weights.ndim > 1 or (weights < 0).any():
                raise GeogamError(
                    f"The weights must be zero or more; the least is {weights.min():g}."
                )
        is_from_surv = (
            self.response.startswith("Surv(") and "Surv" not in self.memory.function_names
        )
        if isinstance(y, pd.Categorical) and not (isinstance(family, HasClasses) or binomial):
            misread.refuse_bounds(self.response, y.categories)
        elif isinstance(family, HasRecords):
            offset, given_weights = self.offset(frame), None if self.weights is None else weights
            given = GivenResponse(
                self.response,
                y,
                is_from_surv,
                given_weights,
                self.stratum_codes(frame),
                offset[0],
                index,
            )
            return Observations(frame, *family.read(given), offset)
        elif is_from_surv or (y.ndim == 2 and np.isinf(y).any() and not binomial):
            raise GeogamError(f"{self.response} is censored. Use family=CoxPH() or Censored(...).")
        elif y.ndim == 2:
            refuse_infinities(Frame({self.response: y}, frame.size), index)
        if isinstance(y, pd.Categorical) and isinstance(family, HasClasses):
            y = y.codes + float(family.first_number)
        elif isinstance(y, pd.Categorical):
            if not binomial or len(y.categories) > 2:
                raise GeogamError(
                    f"The response {self.response} holds labels ({listing(y.categories, 3)}). Only "
                    "the binomial family takes two labels, and OrderedCategorical and Multinomial "
                    "more."
                )
            y = y.codes.astype(float)
        elif y.ndim == 2:
            if not binomial or y.shape[1] != 2 or (y < 0).any():
                raise GeogamError(
                    f"{self.response} must be cbind(successes, failures), both zero or more, with "
                    "family=Binomial() or QuasiBinomial(); or cbind(lower, upper), with Censored()."
                )
            trials = y.sum(axis=1)
            y, weights = y[:, 0] / np.where(trials > 0, trials, 1), weights * trials
        family.check_response(y, self.response)
        return Observations(frame, y, weights, self.offset(frame))

    def offset(self, frame: Frame, first: Array | None = None) -> Array:
        """Each linear predictor's. `first` replaces the first one's."""
        sums = [
            sum((frame[key] for key in keys), np.zeros(frame.size))
            for keys in (self.offsets if first is None else [], *self.later_offsets)
        ]
        sums[0] = sums[0] if first is None else first
        return np.array(sums)


def _floored(columns: dict[str, Column], keys: Collection[str]) -> dict[str, Column]:
    found = {key: columns[key] for key in keys if key in columns}
    return columns | {
        key: np.where(own == -np.inf, LEAST_OFFSET, own) for key, own in found.items()
    }


def refuse_infinities(frame: Frame, index: pd.Index, response: str | None = None) -> None:
    """A `response` of several columns may have open bounds."""
    for key, column in frame.columns.items():
        if key == response and column.ndim == 2:
            continue
        if isinstance(column, np.ndarray) and np.isinf(column).any():
            rows = np.unique(np.nonzero(np.isinf(column))[0])
            raise GeogamError(
                f"{key} is infinite in {len(rows):,} row(s), first at index "
                f"{listing(index[rows[:1]])}. Drop those rows or transform differently; log(0) "
                "is the usual cause."
            )


def column_argument(value: Value, key: str, evaluate: Evaluator) -> str | None:
    """The expression for a `weights=` or `offset=` argument: a name, a formula term or values."""
    table = evaluate.table
    if value is None:
        return None
    if isinstance(value, str):
        return quoted(value) if value in table else spelled(tokenize(value))
    name = key.strip("`()")
    if np.ndim(value) == 0 and pd.api.types.is_number(value):
        return repr(float(value))
    if np.ndim(value) != 1:
        raise GeogamError(f"{name}= must be a column name, or one number for each row.")
    values = table.aligned(value, f"{name}=")
    column = _name_of(value)
    if column in table and table[column].equals(values):
        return quoted(column)
    evaluate.from_scope[key.strip("`")] = values
    evaluate.memory.inputs.append(key.strip("`"))
    return key


def _name_of(values: object) -> str:
    """The name that a series from any library carries."""
    return str(getattr(values, "name", None))


def learn_variables(
    roles: Mapping[str, str],
    levels: Mapping[str, list[Hashable]],
    evaluate: Evaluator,
    floored: Collection[str],
    response: str,
) -> tuple[dict[str, Variable], Frame, list[str]]:
    """Evaluate and type every expression; also list those that do not work row by row."""
    values, suspects = {}, []
    for key in roles:
        values[key] = evaluate(key)
        suspects += [key] * evaluate.calls_user_code
    index = evaluate.table.index
    if index is None or not len(index):
        raise GeogamError("There are no rows to fit. Pass a table with data=.")
    variables, columns = {}, {}
    for key, role in roles.items():
        variables[key] = Variable.learn(key, values[key], _LEARNED_AS.get(role, role))
        if key in levels:
            variables[key].levels = pd.Index(levels[key])
        columns[key] = variables[key].convert(values[key], len(index))
    frame = Frame(_floored(columns, floored), len(index))
    refuse_infinities(frame, index, response)
    unrepeatable = [
        key for key in suspects if not _is_rowwise(key, variables[key], frame, evaluate)
    ]
    return variables, frame, unrepeatable


def _is_rowwise(key: str, variable: Variable, frame: Frame, evaluate: Evaluator) -> bool:
    rows = np.arange(frame.size)[:: -max(2, frame.size // 50)]
    some = Table(
        pd.DataFrame({name: column.iloc[rows] for name, column in evaluate.inputs().items()})
    )
    try:
        again = variable.convert(Evaluator(some, evaluate.memory, None)(key), len(rows))
    except GeogamError:
        return False
    before = frame[key][rows]
    if isinstance(before, pd.Categorical):
        return np.array_equal(before.codes, pd.Categorical(again).codes)
    return before.shape == again.shape and np.allclose(before, again, 1e-9, 0, equal_nan=True)


def drop_unused_levels(
    frame: Frame, variables: Mapping[str, Variable], fixed: Collection[str | None]
) -> None:
    for key, variable in variables.items():
        if variable.kind == "factor" and key not in fixed:
            frame.columns[key] = frame[key].remove_unused_categories()
            variable.levels = frame[key].categories
