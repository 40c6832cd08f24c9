"""The user's data as typed, labelled columns. The data themselves are never changed."""

from __future__ import annotations

from collections.abc import Sequence

import pandas as pd

from geogam.tables.columns import kind_of, typed
from geogam.tables.crs import active_geometry, crs_of
from geogam.tables.rows import RowLabels, labels_of
from geogam.tables.sources import open_source
from geogam.tables.wanted import EVERYTHING, Wanted


class Table:
    """`names` include columns that were not fetched. With no data, `index` is at first None."""

    def __init__(
        self,
        frame: pd.DataFrame | None = None,
        names: Sequence[str] = (),
        system: str | None = None,
    ) -> None:
        self.system = system
        """The CRS of the data's geometries, fetched or not."""
        self._frame = pd.DataFrame() if frame is None else frame
        self._typed: dict[str, pd.Series] = {}
        self.index: pd.Index | None = None if frame is None else frame.index
        self.names = list(names or self._frame.columns)

    @classmethod
    def read(cls, data: object, wanted: Wanted = EVERYTHING) -> Table:
        """From any frame, dict of columns or file."""
        if data is None or isinstance(data, Table):
            return data or cls()
        source = open_source(data, wanted)
        geometries = active_geometry(data)
        system = crs_of(geometries) if isinstance(geometries, pd.Series) else None
        return cls(source.whole(), source.names, system)

    @property
    def labels(self) -> pd.Index:
        assert self.index is not None
        return self.index

    def __contains__(self, name: str) -> bool:
        return name in self._frame.columns

    def __getitem__(self, name: str) -> pd.Series:
        """A column, numbered from 0."""
        if name not in self._typed:
            self._typed[name] = typed(self._frame[name], name)
        return self._typed[name]

    def as_frame(self) -> pd.DataFrame:
        """Every fetched column, typed."""
        columns = {name: self[name] for name in self._frame.columns}
        return pd.DataFrame(columns, pd.RangeIndex(len(self.labels))).set_axis(self.labels)

    def aligned(self, values: object, name: str) -> pd.Series:
        """A vector from outside the data as one more column."""
        if self.index is None:
            given = labels_of(values)
            self.index = typed(values, name).index if given is None else given
        return RowLabels.of(self.index).take(values, name, quietly=True)

    def is_geometry(self, name: str) -> bool:
        return name in self and kind_of(self[name]) == "geometry"
