"""Match what was given beside the data, such as weights or polygons, to the data's rows."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from geogam.errors import GeogamError, listing
from geogam.tables.columns import places_among, typed
from geogam.utils.arrays import Array
from geogam.utils.notes import warn


def labels_of(items: object) -> pd.Index | None:
    """The labels of a pandas object, a dict, or libpysal's weights; None for anything else."""
    if isinstance(items, pd.Series | pd.DataFrame):
        return items.index
    if isinstance(items, Mapping):
        return pd.Index(list(items))
    ids = getattr(items, "unique_ids", None)
    ids = getattr(items, "id_order", None) if ids is None else ids
    return None if ids is None else pd.Index(ids)


@dataclass(frozen=True)
class RowLabels:
    """Some of a table's `total` rows: their `labels`, and their `positions` in it."""

    labels: pd.Index
    positions: Array
    total: int

    @classmethod
    def of(cls, labels: pd.Index) -> RowLabels:
        return cls(labels, np.arange(len(labels)), len(labels))

    def take(self, values: object, what: str, quietly: bool = False) -> pd.Series:
        """A vector's value for each row, typed and numbered from 0. `quietly` is for arguments
        that have always been matched by label, and so need no `_warn_if_reordered`.
        """
        column, given = typed(values, what), labels_of(values)
        places = self._matched(given, len(column), what, "values")
        if not quietly:
            self._warn_if_reordered(given, places, what, column)
        return column.iloc[places].reset_index(drop=True)

    def match(self, given: pd.Index | None, count: int, what: str, noun: str = "entries") -> Array:
        """For each row, which of `count` items with the `given` labels belongs to it."""
        places = self._matched(given, count, what, noun)
        self._warn_if_reordered(given, places, what)
        return places

    def _warn_if_reordered(
        self, given: pd.Index | None, places: Array, what: str, values: pd.Series | None = None
    ) -> None:
        """Items numbered 0, 1, ... may be meant in row order, as the first release took them."""
        if given is None or not given.equals(pd.RangeIndex(len(given))):
            return
        in_order = self._by_position(len(given))
        if in_order is None or np.array_equal(in_order, places):
            return
        if values is None or not values.array[in_order].equals(values.array[places]):
            warn(
                f"{what} is numbered 0, 1, ... and the data's rows are in another order, so it was "
                "matched by label, not by position. To choose, pass plain values in the data's "
                "order (.to_numpy()), or put it in that order with .loc[data.index]."
            )

    def _matched(self, given: pd.Index | None, count: int, what: str, noun: str) -> Array:
        """Labels decide whenever they name every row. Items go by position if they have no labels,
        or if one side is merely numbered 0, 1, ... and its numbers do not name the other's rows.
        """
        in_order = self._by_position(count)
        miscount = f"{what} has {count:,} {noun}"
        if given is None:
            return self._required(in_order, miscount)
        if in_order is not None and given[in_order].equals(self.labels):
            return in_order
        is_numbered = given.equals(pd.RangeIndex(count))
        rows_are_numbered = self.labels.equals(pd.Index(self.positions))
        repeats = not self.labels.is_unique
        if is_numbered and (rows_are_numbered or (repeats and in_order is not None)):
            return self._required(in_order, miscount)
        places = self._places_in(given)
        if given.is_unique and places.min() >= 0:
            return places
        if in_order is not None and (is_numbered or rows_are_numbered):
            if not is_numbered and not given.is_monotonic_increasing and (places >= 0).any():
                warn(f"The labels of {what} are not the data's, so it was taken in row order.")
            return in_order
        if in_order is not None and places.max() < 0:
            warn(f"{what} shares no label with the data, so it was taken in row order.")
            return in_order
        fault = f"has nothing for the labels {listing(self.labels[places < 0].unique(), 3)}"
        if places.min() >= 0:
            fault = f"repeats the labels {listing(given[given.duplicated()].unique(), 3)}"
        raise GeogamError(
            f"{what} {fault}. Give it the data's index, or pass plain values in the data's order."
        )

    def _places_in(self, given: pd.Index) -> Array:
        distinct = given.unique()
        if distinct.nlevels != self.labels.nlevels:
            return np.full(len(self.labels), -1)
        places = distinct.get_indexer(self.labels)
        if places.max() < 0 and distinct.nlevels == 1:
            return places_among(self.labels, distinct)
        return places

    def _by_position(self, count: int) -> Array | None:
        """There may be an item for each of the table's rows, or for each of these."""
        if count == len(self.labels):
            return np.arange(count)
        return self.positions if count == self.total else None

    def _required(self, places: Array | None, miscount: str) -> Array:
        if places is None:
            raise GeogamError(f"{miscount}, but there are {self.total:,} rows. Give one for each.")
        return places
