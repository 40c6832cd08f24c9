"""Give each evaluated expression a fixed type, and hold the results as a frame."""

from __future__ import annotations

from collections.abc import Sequence, Sized
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from geogam.errors import GeogamError, listing
from geogam.formula.evaluate import Value
from geogam.formula.functions import Labels
from geogam.storage.registry import stored
from geogam.tables import misread
from geogam.tables.columns import as_labels, as_numbers, kind_of, places_among, typed
from geogam.tables.times import Zone, as_times, for_model, from_days, in_zone, to_days
from geogam.utils.arrays import Array
from geogam.utils.notes import warn

Column: TypeAlias = "Array | pd.Categorical"
KnownColumn: TypeAlias = Any
"""A `Column` whose kind its reader knows from the variable's role, as a type checker cannot."""
NEW_LEVEL = "\0 a level that was not fitted"
"""The last category of a factor whose unseen levels are to have no effect."""


@stored("frame")
@dataclass(eq=False)
class Frame:
    """Clean columns by expression: float arrays, or categoricals with the model's levels."""

    columns: dict[str, KnownColumn]
    size: int

    def __getitem__(self, key: str) -> KnownColumn:
        return self.columns[key]

    def take(self, rows: Array | slice) -> Frame:
        if isinstance(rows, slice):
            size = len(range(self.size)[rows])
        else:
            rows = np.flatnonzero(rows) if rows.dtype == bool else rows
            size = len(rows)
        return Frame({key: column[rows] for key, column in self.columns.items()}, size)

    def points(self, keys: Sequence[str]) -> Frame:
        """Some columns with a row for each entry of those that are matrices."""
        widths = {self[key].shape[1] for key in keys if self[key].ndim == 2}
        if len(widths) > 1:
            raise GeogamError(f"The matrices among {listing(keys)} must have equally many columns.")
        if not widths:
            return Frame({key: self[key] for key in keys}, self.size)
        (width,) = widths
        flat = {k: self[k].ravel() if self[k].ndim == 2 else self[k].repeat(width) for k in keys}
        return Frame(flat, self.size * width)

    def at_every_point(self, marks: Array) -> Array:
        """Which rows have all their `points` marked."""
        return np.asarray(marks.reshape(self.size, -1).all(axis=1))

    @property
    def as_areas(self) -> AreaFrame | None:
        """Itself, if its rows are sums over cells."""
        return None

    @property
    def finest(self) -> Frame:
        """Itself, or the cells that its rows are sums over."""
        return self if self.as_areas is None else self.as_areas.cells

    def complete(self) -> Array:
        """Which rows have every value."""
        complete = np.ones(self.size, dtype=bool)
        for column in self.columns.values():
            complete &= ~gaps(column)
        return complete


@stored("area frame")
@dataclass(eq=False)
class AreaFrame(Frame):
    """Row i is an area, with the `cells` from `starts[i]` to `starts[i + 1]`. Its row of the model
    matrix is the sum of theirs, each times its share. Its own `columns` are typical of its cells.
    """

    cells: Frame
    starts: Array
    shares: Array
    cell_weights: Array
    cell_offsets: Array
    rows_a_cell: float
    """In the whole of the data, so that a smooth can be centred over the cells."""

    @property
    def as_areas(self) -> AreaFrame:
        return self

    @property
    def owners(self) -> Array:
        """Each cell's row."""
        return np.arange(self.size).repeat(np.diff(self.starts))

    def sums(self, values: Array) -> Array:
        """Each row's, of a value for each cell."""
        return np.bincount(self.owners, values, self.size)

    def take(self, rows: Array | slice) -> AreaFrame:
        own, rows = super().take(rows), np.arange(self.size)[rows]
        counts = np.diff(self.starts)[rows]
        starts = np.r_[0, counts.cumsum()]
        cells = np.arange(starts[-1]) + (self.starts[rows] - starts[:-1]).repeat(counts)
        by_cell = (each[cells] for each in (self.shares, self.cell_weights, self.cell_offsets))
        shares, weights, offsets = by_cell
        some = self.cells.take(cells)
        return AreaFrame(
            own.columns, own.size, some, starts, shares, weights, offsets, self.rows_a_cell
        )

    def points(self, keys: Sequence[str]) -> Frame:
        return self.cells.points(keys)

    def at_every_point(self, marks: Array) -> Array:
        return self.sums(~marks) == 0


def gaps(column: Column) -> Array:
    if isinstance(column, pd.Categorical):
        return column.codes < 0
    missing = np.isnan(column)
    return missing if column.ndim == 1 else np.asarray(missing.any(axis=1))


@stored("variable")
@dataclass(eq=False)
class Variable:
    """An expression in the formula, and whether it is a "number", a "date" or a "factor"."""

    text: str
    kind: str
    levels: pd.Index | None = None
    ordered: bool = False
    zone: Zone = None
    any_zone: bool = False
    """Whether the zone was not recorded, so that times without one must be taken as UTC."""

    @classmethod
    def learn(cls, text: str, value: object, role: str) -> Variable:
        """Decide the type. `role` is "number", "any", or "labels" if digits may name levels."""
        if isinstance(value, Labels):
            return cls._of_labels(text, value, role)
        if not _is_vector(value):
            return cls(text, "number")
        column = typed(value, text)
        kind = kind_of(column)
        if kind in ("number", "duration"):
            return cls(text, "number")
        if kind == "time":
            return cls(text, "date", zone=as_times(column, text).dt.tz)
        factor = as_labels(column, text)
        found = factor.categories
        if kind == "text" and role == "number" and misread.are_iso_times(found):
            return cls(text, "date", zone=as_times(column, text).dt.tz)
        if role == "number" and misread.need_all_their_digits(found):
            return cls(text, "number")
        if kind == "text" and role != "labels" and len(found):
            misread.refuse_disguises(text, found, role == "number")
        return cls._of_labels(text, Labels(factor), role)

    @classmethod
    def _of_labels(cls, text: str, labels: Labels, role: str) -> Variable:
        if not _is_vector(labels.values):
            return cls(text, "number")
        factor = as_labels(typed(labels.values, text), text)
        found = factor.categories
        if role == "number":
            raise GeogamError(
                f"{text} holds labels ({listing(found, 3)}), but numbers are needed here. For a "
                "factor use a parametric term, by=, or s(..., bs='re')."
            )
        misread.warn_of_lookalikes(text, found)
        levels = found if labels.levels is None else pd.Index(labels.levels)
        if len(levels) and places_among(levels[:1], found)[0] < 0:
            raise GeogamError(f"{text}: {listing(levels[:1])} is not among {listing(found)}.")
        return cls(text, "factor", levels, bool(factor.ordered or labels.ordered))

    def convert(self, value: Value, size: int, unseen: str = "error") -> Column:
        """A clean column of this variable's type. An `unseen` level is an "error", "missing",
        missing with a "warning", or "new".
        """
        value = value.values if isinstance(value, Labels) else value
        if pd.api.types.is_number(value):
            value = np.full(size, value)
        is_array = isinstance(value, np.ndarray | pd.DataFrame) and value.ndim > 0
        is_sized = is_array or _is_vector(value)
        if not is_sized or len(value) != size:
            found = f"{len(value):,} values" if is_sized else f"a {type(value).__name__}"
            raise GeogamError(
                f"{self.text} gives {found}, but there are {size:,} rows. Give one value a row."
            )
        if not _is_vector(value):
            numbers = np.asarray(value, dtype=float)
            return numbers[:, 0] if numbers.shape[1] == 1 else numbers
        column = typed(value, self.text)
        if self.kind == "factor":
            return self._as_factor(column, unseen)
        return self._as_days(column) if self.kind == "date" else as_numbers(column, self.text)

    def positions(self, values: object) -> object:
        """Values along this variable, such as knots, with times and durations in days."""
        if not _is_vector(values):
            return values
        column = typed(values, self.text)
        if kind_of(column) == "number":
            return values
        if self.kind == "date" and not self.any_zone:
            column = in_zone(as_times(column, self.text), self.zone, self.text)
        return self.convert(column, len(column))

    def _as_days(self, column: pd.Series) -> Array:
        times = as_times(column, self.text)
        return to_days(times if self.any_zone else for_model(times, self.zone, self.text))

    def _as_factor(self, column: pd.Series, unseen: str) -> pd.Categorical:
        assert self.levels is not None
        codes, seen = pd.factorize(column)
        places = np.r_[places_among(seen, self.levels), -1]
        if (strangers := seen[places[:-1] < 0]).size and unseen == "new":
            places[:-1][places[:-1] < 0] = len(self.levels)
            return pd.Categorical.from_codes(places[codes], pd.Index([*self.levels, NEW_LEVEL]))
        if strangers.size and unseen == "warning":
            warn(
                f"{self.text} has levels that the model has not seen, and their cells get NaN: "
                f"{listing(strangers)}. Its levels are {listing(self.levels)}."
            )
        if strangers.size and unseen == "error":
            raise GeogamError(
                f"{self.text} has levels that the model has not seen: {listing(strangers)}. Its "
                f"levels are {listing(self.levels)}; recode or drop the other rows. For a random "
                "effect, new_levels='zero' predicts without it."
            )
        return pd.Categorical.from_codes(places[codes], self.levels)

    def display(self, values: Column) -> Column | pd.DatetimeIndex:
        """Clean values as the user would write them."""
        return from_days(values, self.zone) if self.kind == "date" else values


def _is_vector(value: Value) -> bool:
    if isinstance(value, pd.Series | pd.Index | pd.api.extensions.ExtensionArray):
        return True
    is_collection = isinstance(value, Sized) and not isinstance(value, str)
    return is_collection and np.ndim(value) == 1
