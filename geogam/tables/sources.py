"""Frames and files as sources of pandas blocks, which hold only the wanted columns."""

from __future__ import annotations

import os
import pickle
import sys
import tempfile
import weakref
from collections.abc import Callable, Iterator, Mapping
from functools import reduce
from typing import Generic, TypeVar

import numpy as np
import pandas as pd

from geogam.errors import GeogamError
from geogam.tables.columns import stacked, typed, with_room_for_gaps
from geogam.tables.crs import active_geometry
from geogam.tables.delimited import DelimitedFile, TextOptions
from geogam.tables.geofiles import from_geojson, is_geographic_file, read_geodataframe
from geogam.tables.geojson import is_geojson_table
from geogam.tables.parquet import ParquetFiles, is_parquet
from geogam.tables.wanted import Wanted
from geogam.utils.arrays import chunks
from geogam.utils.lazy import nw
from geogam.utils.paths import existing

BLOCK_ROWS = 250_000
_KEPT_IN_MEMORY = 1 << 26
_Sum = TypeVar("_Sum")


class Source:
    """`names` are all the columns, wanted or not."""

    names: list[str]
    geometries: pd.Series | None = None
    """The data's own, if they are in memory."""

    def blocks(self) -> Iterator[pd.DataFrame]:
        raise NotImplementedError

    def whole(self) -> pd.DataFrame:
        blocks = list(self.blocks())
        return stacked(blocks) if blocks else pd.DataFrame(columns=self.names)

    def fold(
        self,
        function: Callable[[pd.DataFrame, int], _Sum | None],
        combine: Callable[[_Sum | None, _Sum | None], _Sum | None],
        report: Callable[[], object],
    ) -> _Sum | None:
        """Apply a function to each block and its number, and combine the results in order."""
        total = None
        for number, block in enumerate(self.blocks()):
            total = combine(total, function(block, number))
            report()
        return total


class FrameSource(Source):
    def __init__(self, frame: pd.DataFrame, names: list[str], rows: int) -> None:
        self.frame, self.names, self.rows = frame, names, rows

    def blocks(self) -> Iterator[pd.DataFrame]:
        return (self.frame.iloc[part] for part in chunks(len(self.frame), self.rows))

    def whole(self) -> pd.DataFrame:
        return self.frame


class ParquetSource(Source):
    def __init__(self, files: ParquetFiles, rows: int) -> None:
        self.files, self.names, self.rows = files, files.names, rows

    def blocks(self) -> Iterator[pd.DataFrame]:
        return self.files.blocks(self.rows)


class TextSource(Source):
    """A fit makes many passes, so the parsed blocks are kept in a nameless temporary file."""

    def __init__(self, file: DelimitedFile, rows: int) -> None:
        self.file, self.names, self.rows = file, file.names, rows
        self._spool: tempfile.SpooledTemporaryFile[bytes] | None = None
        self._starts: list[int] = []

    def whole(self) -> pd.DataFrame:
        return stacked(list(self.file.blocks(self.rows)))

    def blocks(self) -> Iterator[pd.DataFrame]:
        spool = self._spool = self._spool or self._parsed()
        for start in self._starts:
            spool.seek(start)
            yield pickle.load(spool)

    def _parsed(self) -> tempfile.SpooledTemporaryFile[bytes]:
        spool = tempfile.SpooledTemporaryFile(_KEPT_IN_MEMORY)  # noqa: SIM115
        weakref.finalize(self, spool.close)
        self.file.warn_of_doubtful_types()
        try:
            for block in self.file.blocks(self.rows):
                self._starts.append(spool.tell())
                pickle.dump(block, spool)
        except OSError as error:
            raise GeogamError(
                f"The parsed rows could not be kept in {tempfile.gettempdir()} ({error.strerror}). "
                "Set TMPDIR to a folder with room, or convert the file to Parquet."
            ) from None
        return spool


class DaskSource(Source):
    """Partitions are reduced where they live, and only the small sums travel."""

    def __init__(self, frame: nw.typing.IntoLazyFrame, wanted: Wanted) -> None:
        own = list(frame.columns)  # type: ignore[attr-defined]
        self.names = [str(name) for name in own]
        chosen = [own[self.names.index(name)] for name in wanted.among(self.names)]
        self.partitions = frame[chosen].rename(columns=str).to_delayed()  # type: ignore[index]

    def blocks(self) -> Iterator[pd.DataFrame]:
        return (part.compute() for part in self.partitions)

    def whole(self) -> pd.DataFrame:
        from dask import compute

        return stacked(compute(*self.partitions))

    def fold(
        self,
        function: Callable[[pd.DataFrame, int], _Sum | None],
        combine: Callable[[_Sum | None, _Sum | None], _Sum | None],
        report: Callable[[], object],
    ) -> _Sum | None:
        from dask import delayed

        shared = delayed(_Sealed(function), traverse=False)
        parts = enumerate(self.partitions)
        results = [delayed(_Sealed.call)(shared, part, number) for number, part in parts]
        while len(results) > 1:
            results = [delayed(reduce)(combine, results[part]) for part in chunks(len(results), 4)]
        total = results[0].compute()
        report()
        return total


class _Sealed(Generic[_Sum]):
    """Keeps Dask from looking inside a function's arguments, or copying them into every task."""

    def __init__(self, function: Callable[[pd.DataFrame, int], _Sum]) -> None:
        self.function = function

    def call(self, block: pd.DataFrame, number: int) -> _Sum:
        return self.function(block, number)


def is_table(data: object) -> bool:
    """Whether this has named columns, or is a path; an array or a vector has not."""
    if isinstance(data, np.ndarray):
        return bool(data.dtype.names)
    if isinstance(data, str | os.PathLike | Mapping | pd.DataFrame):
        return True
    return not isinstance(data, pd.Series) and isinstance(
        nw.from_native(data, pass_through=True), nw.DataFrame | nw.LazyFrame
    )


def open_source(
    data: object, wanted: Wanted, rows: int = BLOCK_ROWS, options: TextOptions | None = None
) -> Source:
    """The one place that knows what kinds of table there are."""
    options = options or TextOptions()
    path = existing(data) if isinstance(data, str | os.PathLike) else None
    if path and not (is_geographic_file(path) or is_parquet(path)):
        return TextSource(DelimitedFile(path, wanted, options), rows)
    if options != TextOptions():
        raise GeogamError(
            "sep=, encoding=, decimal= and dtype= are for text files. Leave them out."
        )
    if path and not is_geographic_file(path):
        return ParquetSource(ParquetFiles(path, wanted), rows)
    if path:
        data = read_geodataframe(path)
    elif is_geojson_table(data):
        data = from_geojson(data)
    if "dask" in sys.modules and nw.dependencies.is_dask_dataframe(data):
        return DaskSource(data, wanted)
    source, geometries = FrameSource(*_in_memory(data, wanted), rows), active_geometry(data)
    if isinstance(geometries, pd.Series) and geometries.dtype.name == "geometry":
        source.geometries = geometries
    return source


def _in_memory(data: object, wanted: Wanted) -> tuple[pd.DataFrame, list[str]]:
    """The wanted columns, and the names of all."""
    if isinstance(data, pd.Series):
        is_points = data.dtype.name == "geometry"
        data = data.to_frame(data.name or "geometry") if is_points else data.to_frame().T
    if isinstance(data, np.ndarray) and data.dtype.names:
        data = {name: data[name] for name in data.dtype.names}
    if isinstance(data, pd.DataFrame):
        names = [str(name) for name in data.columns.tolist()]
        chosen = _once_each(names, wanted)
        frame = data.take([names.index(name) for name in chosen], axis=1)
        is_named = chosen == frame.columns.tolist() and frame.columns.name is None
        return frame if is_named else frame.set_axis(chosen, axis=1), names
    if isinstance(data, Mapping):
        return _from_mapping({str(name): values for name, values in data.items()}, wanted)
    return _from_narwhals(data, wanted)


def _once_each(names: list[str], wanted: Wanted) -> list[str]:
    chosen = wanted.among(names)
    if len(set(names)) < len(names) and (twice := [n for n in chosen if names.count(n) > 1]):
        raise GeogamError(f"The data have more than one column named {twice[0]!r}. Rename one.")
    return chosen


def _from_mapping(data: dict[str, object], wanted: Wanted) -> tuple[pd.DataFrame, list[str]]:
    """As pandas reads a dict: labelled columns are joined by label, and single values repeated."""
    vectors = [name for name in data if pd.api.types.is_list_like(data[name])]
    chosen = wanted.among(list(data))
    chosen += [] if set(chosen) & set(vectors) else vectors[:1]  # it gives the number of rows
    columns = {
        name: _column(data[name], name) if name in vectors else data[name] for name in chosen
    }
    try:
        return pd.DataFrame(columns, None if vectors else range(bool(data))), list(data)
    except ValueError as error:
        raise GeogamError(f"The data do not form a table: {error}.") from None


def _column(values: object, name: str) -> object:
    if isinstance(values, np.ndarray | pd.DataFrame) and values.ndim > 2:
        raise GeogamError(f"{name} has shape {values.shape}. Give a vector or a matrix.")
    if isinstance(values, pd.Series | Mapping):
        return with_room_for_gaps(values) if isinstance(values, pd.Series) else values
    column = typed(values, name)
    if isinstance(values, pd.DataFrame):
        return column.set_axis(values.index)
    return column.array


def _from_narwhals(data: object, wanted: Wanted) -> tuple[pd.DataFrame, list[str]]:
    """A lazy frame is collected once, so that its columns are sure to be in one order."""
    if nw.dependencies.is_pyarrow_table(data):  # narwhals refuses any repeated name
        names = data.column_names
        data = data.select(_once_each(names, wanted) or [0])  # type: ignore[list-item]
    else:
        names = []
    frame = nw.from_native(data, pass_through=True)
    if not isinstance(frame, nw.DataFrame | nw.LazyFrame):
        raise GeogamError(
            "The data must be a pandas, polars, Arrow or Dask table, a dict of columns or the "
            f"path of a file, not {type(data).__name__}."
        )
    own = frame.collect_schema().names()
    chosen = wanted.among(own)
    frame = frame.select(chosen or own[:1])
    eager = frame.collect() if isinstance(frame, nw.LazyFrame) else frame
    columns = {name: typed(eager.get_column(name).to_native(), name) for name in chosen}
    return pd.DataFrame(columns, pd.RangeIndex(len(eager))), names or own
