"""A sample of the columns that a formula read, from which to build typical rows."""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import shapely

from geogam.errors import GeogamError
from geogam.formula.variables import Column, Frame, Variable, gaps
from geogam.storage.registry import stored
from geogam.tables.columns import as_matrix, kind_of
from geogam.tables.coordinates import point_coordinates
from geogam.utils.arrays import Array, evenly_thinned
from geogam.utils.notes import collecting_notes

MOST_ROWS = 3000
_FEW_VALUES = 200


@stored("inputs")
@dataclass(eq=False)
class Inputs:
    """Points are held as a matrix of two columns, in a variable of the kind "points"."""

    frame: Frame
    variables: dict[str, Variable]
    rows: Array
    """Which of the observations they are."""

    @classmethod
    def sample(cls, columns: Mapping[str, pd.Series], positions: Array) -> Inputs:
        """Rows at even steps among the fitted `positions`, with every extreme and rare value."""
        rows = evenly_thinned(np.arange(len(positions)), MOST_ROWS)
        if len(positions) > MOST_ROWS:
            telling = [_telling(_at(column, positions)) for column in columns.values()]
            rows = np.unique(np.concatenate([rows, *telling]))
        return replace(cls.of_rows(columns, positions[rows]), rows=rows)

    @classmethod
    def of_rows(cls, columns: Mapping[str, pd.Series], rows: Array) -> Inputs:
        found = cls(Frame({}, len(rows)), {}, rows)
        for name, column in columns.items():
            with suppress(GeogamError), collecting_notes():
                found._add(name, _at(column, rows))
        return found

    def _add(self, name: str, column: pd.Series) -> None:
        if kind_of(column) == "geometry":
            variable, values = Variable(name, "points"), point_coordinates(column, name)
        elif kind_of(column) == "matrix":
            variable, values = Variable(name, "number"), as_matrix(column, name)
        else:
            kind = {"m": "duration", "b": "truth"}.get(column.dtype.kind)
            variable = Variable.learn(name, column, "labels")
            values = variable.convert(column, len(column))
            variable.kind = kind or variable.kind
        self.variables[name], self.frame.columns[name] = variable, values.copy()

    def typical(self, name: str) -> Column:
        """One fitted value: the commonest level, or the number nearest the median."""
        column = self.frame[name][~gaps(self.frame[name])]
        if isinstance(column, pd.Categorical):
            return column[[np.argmax(column.codes == np.bincount(column.codes).argmax())]]
        spread = np.abs(column - np.median(column, axis=0)).reshape(len(column), -1).sum(axis=1)
        return column[[spread.argmin()]]

    def as_given(self, name: str, values: Column) -> object:
        """Values in the type that the column had."""
        variable = self.variables[name]
        if variable.kind == "points":
            return shapely.points(values)
        if variable.kind == "duration":
            return pd.to_timedelta(values, unit="D")
        return values.astype(bool) if variable.kind == "truth" else variable.display(values)


def _at(column: pd.Series, rows: Array) -> pd.Series:
    """Some rows of a column that is numbered from 0, and numbered likewise."""
    is_all = len(rows) == len(column) and bool((rows[1:] > rows[:-1]).all())
    return column if is_all else column.iloc[rows].reset_index(drop=True)


def _telling(column: pd.Series) -> Array:
    kind = kind_of(column.iloc[:1000])
    if kind not in ("number", "time", "duration", "category", "text"):
        return np.zeros(0, dtype=int)
    is_ordered = column.dtype.kind in "iufmM" and column.notna().any()
    ends = [column.argmin(), column.argmax()] if is_ordered else []
    is_few = column.iloc[: 2 * MOST_ROWS].nunique() <= _FEW_VALUES
    firsts = np.flatnonzero(~column.duplicated())[:MOST_ROWS] if is_few else np.zeros(0)
    return np.r_[ends, firsts].astype(int)
