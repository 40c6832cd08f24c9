"""Read a Parquet file, or a folder of them as pandas finds its files, through pyarrow.dataset."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING
from urllib.parse import unquote

import pandas as pd

from geogam.errors import GeogamError
from geogam.tables.cells import CellType, Evidence
from geogam.tables.geoparquet import common_column, geometry_columns
from geogam.tables.libraries import from_arrow_batch
from geogam.tables.wanted import Wanted
from geogam.utils.notes import note

if TYPE_CHECKING:
    import pyarrow

_SUFFIXES = (".parquet", ".pq", ".parq")
_NO_VALUE = "__HIVE_DEFAULT_PARTITION__"


def is_parquet(path: Path) -> bool:
    if path.is_dir() or path.suffix.lower() in _SUFFIXES:
        return True
    try:
        with open(path, "rb") as file:
            return file.read(5) == b"PAR1\x15"
    except OSError as error:
        raise GeogamError(f"{path} could not be read ({error.strerror}).") from None


class ParquetFiles:
    """`names` are all the columns, those in folder names such as year=2020 included."""

    def __init__(self, path: Path, wanted: Wanted) -> None:
        try:
            import pyarrow.dataset
        except ImportError:
            raise GeogamError(
                "Reading Parquet needs pyarrow: install geogam with the [parquet] extra."
            ) from None
        self.path = path
        with _blaming(path):
            found = pyarrow.dataset.dataset(path, pyarrow.schema([]), "parquet").get_fragments()
            self.files = [file for file in found if is_parquet(Path(file.path))]
        if not self.files:
            raise GeogamError(f"{path} holds no Parquet file. Check the path.")
        schemas = []
        for file in self.files:
            with _blaming(file.path):
                schemas.append(file.physical_schema)
        self.written = schemas[0].pandas_metadata or {}
        """What pandas recorded of the table, if pandas wrote it."""
        stored = list(dict.fromkeys(name for schema in schemas for name in schema.names))
        folders = self._folder_values().drop(columns=stored, errors="ignore")
        self.names = [n for n in [*stored, *folders.columns] if not n.startswith("__index_level_")]
        self.wanted = wanted.among(self.names)
        self.labels = [n for n in self.written.get("index_columns", []) if n in stored]
        self.schema = self._common_schema(schemas, [*self.wanted, *self.labels])
        self.constants = {n: self._partition(folders[n]) for n in self.wanted if n in folders}
        described = [geometry_columns(Path(f.path), own) for f, own in zip(self.files, schemas)]
        self.geometry_names = list(dict.fromkeys(name for own in described for name in own))
        """The columns of geometries, wanted or not, the primary one first."""
        self.geometries = [
            common_column([own[name] for own in described if name in own])
            for name in self.geometry_names
            if name in self.wanted
        ]

    def _common_schema(self, schemas: list[pyarrow.Schema], names: list[str]) -> pyarrow.Schema:
        import pyarrow

        parts = [pyarrow.schema([f for f in schema if f.name in names]) for schema in schemas]
        with _blaming(self.path):
            common = pyarrow.unify_schemas(parts, promote_options="permissive")
        for name in common.names:
            if lacking := [f.path for f, own in zip(self.files, parts) if name not in own.names]:
                note(f"{Path(lacking[0]).name} has no column {name}, so its rows lack that.", True)
        return common

    def _folder_values(self) -> pd.DataFrame:
        """A row for each file: the text in its folders' names."""
        root = self.path.resolve()
        folders = (Path(file.path).parent.parts for file in self.files)
        depth = (
            len(self.path.parts)
            if Path(self.files[0].path).is_relative_to(self.path)
            else len(root.parts)
        )
        pairs = [[part.split("=", 1) for part in parts[depth:] if "=" in part] for parts in folders]
        values = [{unquote(key): unquote(value) for key, value in own} for own in pairs]
        return (
            pd.DataFrame(values, range(len(values)), dtype=object).replace(_NO_VALUE, "").fillna("")
        )

    def _partition(self, text: pd.Series) -> pd.Series:
        """A partition column in the type that was written, as far as that is known."""
        recorded = {
            column["name"]: column["pandas_type"] for column in self.written.get("columns", [])
        }
        evidence, name = Evidence(), str(text.name)
        evidence.add(text.tolist())
        cell_type = evidence.cell_type(".", name)
        if recorded.get(name) in ("unicode", "object") or cell_type.kind == "text":
            cell_type = CellType("text", missing=frozenset([""]))
        values = cell_type.read(text.tolist(), name)
        return values.astype("category") if recorded.get(name) == "categorical" else values

    def blocks(self, size: int) -> Iterator[pd.DataFrame]:
        import pyarrow.dataset

        options = pyarrow.dataset.ParquetFragmentScanOptions(pre_buffer=False)
        labels, first = self._numbering(), 0
        for number, file in enumerate(self.files):
            with _blaming(file.path):
                for batch in file.to_batches(
                    self.schema,
                    batch_size=size,
                    batch_readahead=0,
                    use_threads=False,
                    fragment_scan_options=options,
                ):
                    count, block = batch.num_rows, self._decoded(batch)
                    for name, values in self.constants.items():
                        block[name] = values.array.take([number] * count)
                    block.index = labels[first : (first := first + count)]
                    yield (block.set_index(self.labels, drop=False) if self.labels else block)[
                        self.wanted
                    ].rename_axis([None] * max(len(self.labels), 1))

    def _decoded(self, batch: pyarrow.RecordBatch) -> pd.DataFrame:
        plain = batch.drop_columns([column.name for column in self.geometries])
        block = from_arrow_batch(plain, self.labels).reindex(range(batch.num_rows))
        for column in self.geometries:
            block[column.name] = column.decode(batch[column.name])
        return block

    def _numbering(self) -> pd.RangeIndex:
        """The range that pandas recorded as the index, if it is as long as the table."""
        total = sum(file.metadata.num_rows for file in self.files)
        for entry in self.written.get("index_columns", []):
            if isinstance(entry, dict) and entry["kind"] == "range":
                recorded = pd.RangeIndex(entry["start"], entry["stop"], entry["step"])
                if len(recorded) == total:
                    return recorded
        return pd.RangeIndex(total)


@contextmanager
def _blaming(path: Path | str) -> Iterator[None]:
    try:
        yield
    except GeogamError:
        raise
    except (OSError, ValueError, TypeError, NotImplementedError) as error:
        raise GeogamError(f"{path} is not readable Parquet ({error}). Write it again.") from None
