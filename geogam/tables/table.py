"""The user's data as typed, labelled columns. The data themselves are never changed."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
import shapely

from geogam.tables.columns import kind_of, typed
from geogam.tables.crs import crs_of
from geogam.tables.rows import RowLabels, labels_of
from geogam.tables.sources import Source, open_source
from geogam.tables.wanted import EVERYTHING, Wanted
from geogam.utils.arrays import Array

_NO_COLUMNS = pd.DataFrame()


class Table:
    """`names` include columns that were not fetched. With no data, `index` is at first None."""

    def __init__(
        self,
        frame: pd.DataFrame | None = None,
        names: Sequence[str] = (),
        geometries: pd.Series | None = None,
    ) -> None:
        self.geometries = geometries
        """A GeoDataFrame's own, fetched or not."""
        self.evaluated: dict[str, Array | pd.Categorical] = {}
        """Some of a model's variables that need not be worked out from the columns."""
        self._frame = _NO_COLUMNS if frame is None else frame
        self._typed: dict[str, pd.Series] = {}
        self.index: pd.Index | None = None if frame is None else frame.index
        fetched = self._frame.columns.tolist()
        self.names, self._fetched = list(names or fetched), set(fetched)

    @classmethod
    def read(cls, data: object, wanted: Wanted = EVERYTHING) -> Table:
        """From any frame, dict of columns or file."""
        if data is None or isinstance(data, Table):
            return data or cls()
        return cls.of(open_source(data, wanted))

    @classmethod
    def of(cls, source: Source) -> Table:
        return cls(source.whole(), source.names, source.geometries)

    @property
    def system(self) -> str | None:
        """The CRS of `geometries`."""
        return None if self.geometries is None else crs_of(self.geometries)

    @property
    def polygons(self) -> pd.Series | None:
        """The `geometries`, if they have areas."""
        if self.geometries is None:
            return None
        some = np.array(self.geometries.dropna().array[:100], dtype=object)
        return self.geometries if (shapely.get_dimensions(some) == 2).any() else None

    @property
    def labels(self) -> pd.Index:
        assert self.index is not None
        return self.index

    def __contains__(self, name: str) -> bool:
        return name in self._fetched

    def __getitem__(self, name: str) -> pd.Series:
        """A column, numbered from 0."""
        if name not in self._typed:
            self._typed[name] = typed(self._frame[name], name)
        return self._typed[name]

    def as_frame(self) -> pd.DataFrame:
        """Every fetched column, typed."""
        columns = {name: self[name] for name in self._frame.columns}
        return pd.DataFrame(columns, pd.RangeIndex(len(self.labels))).set_axis(self.labels)

    def with_columns(self, columns: Mapping[str, pd.Series]) -> Table:
        """The same rows with more columns, which are in their order."""
        frame = self._frame.assign(**{name: own.array for name, own in columns.items()})
        table = Table(frame, list(dict.fromkeys([*self.names, *columns])), self.geometries)
        table.evaluated = self.evaluated
        return table

    def take(self, rows: Array) -> Table:
        table = Table(self._frame.iloc[rows], self.names)
        table.evaluated = {key: column[rows] for key, column in self.evaluated.items()}
        return table

    def is_complete(self) -> Array:
        """Which rows have a value in every fetched column."""
        return self._frame.notna().all(axis=1).to_numpy()

    def aligned(self, values: object, name: str) -> pd.Series:
        """A vector from outside the data as one more column."""
        if self.index is None:
            given = labels_of(values)
            self.index = typed(values, name).index if given is None else given
        return RowLabels.of(self.index).take(values, name, quietly=True)

    def is_geometry(self, name: str) -> bool:
        return name in self and kind_of(self[name]) == "geometry"
