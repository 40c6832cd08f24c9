"""Tables that are read a block at a time: frames, CSV and Parquet files, and Dask frames."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterator, Sequence
from functools import reduce
from pathlib import Path
from typing import Any

import pandas as pd

from geogam.arrays import chunks
from geogam.errors import GeogamError
from geogam.formula.table import Table
from geogam.textfiles import TextTable


class Source:
    """`names` are all the columns; `wanted` are those that blocks must hold."""

    names: list[str]
    wanted: list[str]

    def blocks(self) -> Iterator[pd.DataFrame]:
        raise NotImplementedError

    def fold(
        self,
        function: Callable[[pd.DataFrame, int], Any],
        combine: Callable[[Any, Any], Any],
        report: Callable[[], Any],
    ) -> Any:
        """Apply a function to each block and its number, and combine the results in order."""

        def results() -> Iterator[Any]:
            for number, block in enumerate(self.blocks()):
                yield function(block, number)
                report()

        return reduce(combine, results(), None)

    def read_as_text(self, names: Sequence[str]) -> bool:
        """Stop guessing the types of some columns; False if they were never guessed."""
        return False


class FrameSource(Source):
    def __init__(self, data: Any, rows: int) -> None:
        self.table, self.rows = Table(data), rows
        self.names = list(self.table.names)

    def blocks(self) -> Iterator[pd.DataFrame]:
        data, index = self.table.data, self.table.index
        assert index is not None
        for part in chunks(len(index), self.rows):
            if isinstance(data, pd.DataFrame):
                yield data.iloc[part][[self.table.names[name] for name in self.wanted]]
            else:
                piece = Table(data[part])
                yield pd.DataFrame({name: piece[name] for name in self.wanted}).set_axis(
                    index[part]
                )


class _FileSource(Source):
    def _read(self) -> Iterator[pd.DataFrame]:
        raise NotImplementedError

    def blocks(self) -> Iterator[pd.DataFrame]:
        first = 0
        for block in self._read():
            yield block[self.wanted].set_axis(pd.RangeIndex(first, first := first + len(block)))


class TextSource(_FileSource):
    def __init__(self, path: Path, rows: int) -> None:
        self.file, self.rows = TextTable.sniff(path), rows
        self.names = self.file.columns
        self.as_text: Sequence[str] = ()

    def _read(self) -> Iterator[pd.DataFrame]:
        return self.file.blocks(self.rows, self.as_text)

    def read_as_text(self, names: Sequence[str]) -> bool:
        self.as_text = names
        return True


class ParquetSource(_FileSource):
    def __init__(self, path: Path, rows: int) -> None:
        try:
            import pyarrow.parquet
        except ImportError:
            raise GeogamError(
                "Reading Parquet needs pyarrow: install geogam with the [parquet] extra."
            ) from None
        self.open, self.rows = pyarrow.parquet.ParquetFile, rows
        self.paths = sorted(path.glob("*.parquet")) if path.is_dir() else [path]
        try:
            self.names = self.open(self.paths[0]).schema_arrow.names
        except (OSError, ValueError, IndexError) as error:
            raise GeogamError(
                f"{path} is not a readable Parquet file or folder of them ({error})."
            ) from None

    def _read(self) -> Iterator[pd.DataFrame]:
        for path in self.paths:
            try:
                with self.open(path, pre_buffer=False) as file:
                    for batch in file.iter_batches(self.rows, columns=self.wanted):
                        yield batch.to_pandas(ignore_metadata=True)
            except (OSError, ValueError) as error:
                raise GeogamError(f"{path} is not a readable Parquet file ({error}).") from None


class DaskSource(Source):
    """Partitions are reduced where they live, and only the small sums travel."""

    def __init__(self, frame: Any) -> None:
        self.frame, self.names = frame, [str(name) for name in frame.columns]

    def blocks(self) -> Iterator[pd.DataFrame]:
        return (part.compute() for part in self.frame[self.wanted].to_delayed())

    def fold(
        self,
        function: Callable[[pd.DataFrame, int], Any],
        combine: Callable[[Any, Any], Any],
        report: Callable[[], Any],
    ) -> Any:
        from dask import delayed

        shared = delayed(_Sealed(function), traverse=False)
        parts = enumerate(self.frame[self.wanted].to_delayed())
        results = [delayed(_Sealed.call)(shared, part, number) for number, part in parts]
        while len(results) > 1:
            results = [delayed(reduce)(combine, results[part]) for part in chunks(len(results), 4)]
        total = results[0].compute()
        report()
        return total


class _Sealed:
    """Keeps Dask from looking inside a function's arguments, or copying them into every task."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self.function = function

    def call(self, *arguments: Any) -> Any:
        return self.function(*arguments)


def open_source(data: Any, rows: int) -> Source:
    if hasattr(data, "to_delayed"):
        return DaskSource(data)
    if data is None:
        raise GeogamError(
            "bam() needs data: a DataFrame, a CSV or Parquet path, or a Dask DataFrame."
        )
    if not isinstance(data, str | os.PathLike):
        return FrameSource(data, rows)
    path = Path(data)
    is_parquet = path.is_dir() or path.suffix.lower() in (".parquet", ".pq")
    return ParquetSource(path, rows) if is_parquet else TextSource(path, rows)
