"""Read a CSV or other delimited file: one pass to learn its columns' types, one to convert them."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from itertools import islice
from pathlib import Path

import numpy as np
import pandas as pd

from geogam.errors import GeogamError, suggestion
from geogam.tables.cells import (
    ISO_FORMAT,
    MARKS,
    MISSING,
    CellType,
    Evidence,
    is_number,
    marks_of,
    read_numbers,
)
from geogam.tables.decoding import TextFile
from geogam.tables.dialect import Dialect, is_blank, records
from geogam.tables.wanted import Wanted
from geogam.utils.arguments import one_of
from geogam.utils.notes import note, warn

_CELLS_AT_ONCE = 200_000
_TOTAL_WORDS = {
    "total",
    "totals",
    "totaal",
    "totale",
    "sum",
    "summe",
    "gesamt",
    "итого",
    "合計",
    "合计",
}


@dataclass(frozen=True)
class TextOptions:
    """What the user says of a text file; the rest is detected."""

    sep: str | None = None
    encoding: str | None = None
    decimal: str | None = None
    dtype: object = None

    def __post_init__(self) -> None:
        one_of("decimal", self.decimal, (None, *MARKS))
        is_character = isinstance(self.sep, str) and len(self.sep) == 1 and self.sep not in '"\r\n'
        if not (is_character or self.sep in (None, r"\s+")):
            raise GeogamError(f"sep={self.sep!r} must be one character; ' ' is any run of blanks.")


class DelimitedFile:
    """`names` are all the columns. Only the wanted ones are looked at."""

    def __init__(self, path: Path, wanted: Wanted, options: TextOptions) -> None:
        self.path, self.file = path, TextFile.detect(path, options.encoding)
        separator = " " if options.sep == r"\s+" else options.sep
        self.dialect = Dialect.detect(self.file, wanted.names, separator)
        self.names = self._names_as_wanted(wanted)
        self.places = {name: self.names.index(name) for name in wanted.among(self.names)}
        if repeated := [name for name in self.places if self.names.count(name) > 1]:
            raise GeogamError(f"{path} has two columns named {repeated[0]!r}. Rename one.")
        self.gaps: set[int] = set()
        """The rows that follow an empty one."""
        self.size, evidence = self._survey()
        self.types = self._types(evidence, options)
        stated = self._stated(options.dtype)
        self._decisive = {
            name: own
            for name, own in evidence.items()
            if wanted.stands_alone(name) and name not in stated
        }
        """The evidence on each column whose detected type decides what a term is."""

    def warn_of_doubtful_types(self) -> None:
        """Where pandas, and so the first release's bam(), would have given another model."""
        for name, own in self._decisive.items():
            if self.types[name].kind == "time" and own.has_repeated_times:
                warn(
                    f"{name} was read as dates, so it is one slope in days and not a factor. Write "
                    f"factor({name}) for a level a date, or give dtype={{{name!r}: 'date'}}."
                )
            elif self.types[name].kind == "text" and own.is_padded:
                warn(
                    f"{name} has digits such as {own.code!r}, so it was read as labels and not as "
                    f"numbers. Give dtype={{{name!r}: int}} for numbers, or write factor({name})."
                )

    def _names_as_wanted(self, wanted: Wanted) -> list[str]:
        """Exports change the case of headers, so a name that is nowhere else may differ in that."""
        names = list(self.dialect.names)
        for name in sorted(wanted.needed - set(names)):
            alike = [own for own in names if own.casefold() == name.casefold()]
            if len(alike) == 1 and alike[0] not in wanted.names:
                note(f"The column {alike[0]!r} of {self.path.name} was taken for {name!r}.")
                names[names.index(alike[0])] = name
        return names

    def blocks(self, size: int) -> Iterator[pd.DataFrame]:
        rows, first = islice(self._rows(), self.size), 0
        while batch := list(islice(rows, size)):
            columns = {
                name: self.types[name].read(cells, name) for name, cells in self._cells(batch)
            }
            block = pd.DataFrame(columns, pd.RangeIndex(len(batch)))
            yield block.set_axis(pd.RangeIndex(first, first := first + len(batch)))

    def _cells(self, batch: list[list[str]]) -> Iterator[tuple[str, list[str]]]:
        for place, name in enumerate(self.places):
            yield name, [row[place].strip(" \t\n\0\u00a0") for row in batch]

    def _rows(self) -> Iterator[list[str]]:
        """The wanted cells of each row of data. The whole of the latest is `self._latest`."""
        width, places, number = len(self.names), list(self.places.values()), 0
        with self.file.open() as text:
            for row in islice(records(text, self.dialect.separator), self.dialect.skip, None):
                joined = "".join(row)
                if len(row) != width or not joined.strip() or "\n" in joined:
                    if is_blank(row):
                        self.gaps.add(number)
                        continue
                    self._check_irregular(row, number)
                    row += [""] * (width - len(row))
                self._latest, number = row, number + 1
                yield [row[place] for place in places]

    def _check_irregular(self, row: list[str], number: int) -> None:
        """Refuse a row whose wanted cells may have slipped, or that has swallowed others."""
        width, where = len(self.names), f"Data row {number + 1} of {self.path}"
        for cell in row:
            within = [line.count(self.dialect.separator) for line in cell.split("\n")[1:-1]]
            if width > 1 and within and set(within) == {width - 1}:
                raise GeogamError(
                    f"{where} opens a quote that runs on over the next rows, at {cell[:30]!r}. "
                    "Close it or remove it."
                )
        if any(cell.strip() for cell in row[width:]):
            last = max(self.places.values(), default=0)
            beyond = row[last + 1].strip()
            splits_later = last + 1 < width and beyond not in MISSING and not is_number(beyond)
            if not (splits_later and is_number(row[last].strip())):
                raise GeogamError(
                    f"{where} has more fields than the header. Put quotes round values that hold "
                    "the separator."
                )

    def _survey(self) -> tuple[int, dict[str, Evidence]]:
        """The number of rows, and what their cells can be. The last row is judged apart."""
        evidence = {name: Evidence() for name in self.places}
        rows, count = self._rows(), 0
        held = list(islice(rows, 1))
        if not held:
            raise GeogamError(f"{self.path} has no rows of data. It needs a header and values.")
        while more := list(islice(rows, _CELLS_AT_ONCE // (len(evidence) + 1) + 1)):
            batch, held = held + more[:-1], more[-1:]
            count += len(batch)
            for name, cells in self._cells(batch):
                evidence[name].add(cells)
        last = {name: cells[0] for name, cells in self._cells(held)}
        if self._is_total(last, evidence, count):
            return count, evidence
        for name, cell in last.items():
            evidence[name].add([cell])
        return count + 1, evidence

    def _is_total(self, last: dict[str, str], evidence: dict[str, Evidence], above: int) -> bool:
        """A row of totals needs two signs, of a label and the columns that add up. One gets a
        warning.
        """
        words = (cell.strip(" :").casefold().removeprefix("grand ") for cell in self._latest)
        label = next((cell for cell, word in zip(self._latest, words) if word in _TOTAL_WORDS), "")
        sums = [name for name, cell in last.items() if _adds_up(cell, evidence[name])]
        sums = sums if label or above >= 10 else []
        if not (label or sums):
            return False
        signs = [f"says {label!r}"] * bool(label) + [f"holds the sum of {name}" for name in sums]
        found = f"The last row of {self.path.name}, data row {above + 1:,}, {' and '.join(signs)}"
        if len(signs) > 1:
            warn(f"{found}. It was left out as a totals row.")
        else:
            warn(f"{found}. It was kept; remove it if it is a totals row.")
        return len(signs) > 1

    def _types(self, evidence: dict[str, Evidence], options: TextOptions) -> dict[str, CellType]:
        stated = self._stated(options.dtype)
        judged = {
            name: own
            for name, own in evidence.items()
            if name not in stated
            or own.stated_type(stated[name], ".", name).kind in ("whole", "number")
        }
        mark = options.decimal or self._decimal_mark(judged)
        types = {
            name: own.stated_type(stated[name], mark, name)
            if name in stated
            else own.cell_type(mark, name)
            for name, own in evidence.items()
        }
        for name, own in types.items():
            if name not in stated and own.kind == "time" and own.pattern != ISO_FORMAT:
                note(f"{name} was read as dates in the format {own.pattern}.")
        return types

    def _stated(self, dtype: object) -> Mapping[str, object]:
        if not isinstance(dtype, Mapping):
            return {} if dtype is None else dict.fromkeys(self.places, dtype)
        for name in dtype:
            if name not in self.names:
                raise GeogamError(
                    f"dtype= names {name!r}, which is not a column of {self.path}."
                    + suggestion(name, self.names)
                )
        return dtype

    def _decimal_mark(self, evidence: dict[str, Evidence]) -> str:
        """The one mark that suits every wanted column. If both do, as they do "1,200", other
        columns may settle it.
        """
        marked = {name: own for name, own in evidence.items() if own.is_numeric and own.marked}
        only = {next(iter(own.sums)): own.marked for own in marked.values() if len(own.sums) == 1}
        if len(only) > 1:
            raise GeogamError(
                f"{self.path} writes numbers both as {only[',']!r} and as {only['.']!r}. Save it "
                "with one decimal mark, or give bam() dtype= for a column of labels."
            )
        elsewhere = {"".join(marks_of(cell)) for row in self.dialect.head for cell in row}
        marks = set(only) or elsewhere & set(MARKS)
        mark = marks.pop() if len(marks) == 1 else None
        for name, own in marked.items():
            separator = "," if "," in str(own.marked) else "."
            if len(own.sums) > 1 and mark is None and separator == ",":
                raise GeogamError(
                    f"In {self.path}, the comma in {own.marked!r} could mark decimals or "
                    "thousands. Give bam() decimal=',' or decimal='.'."
                )
            if len(own.sums) > 1 and mark not in (None, separator):
                note(
                    f"In {name}, {own.marked!r} was read as thousands, since other columns have "
                    f"the decimal mark {mark!r}. If that is wrong, give bam() decimal=.",
                    warning=not only or separator == ".",
                )
        return mark or "."


def _adds_up(cell: str, above: Evidence) -> bool:
    """Whether a cell is the sum of its column, to within the rounding of all the cells."""
    for mark, total in above.sums.items():
        if cell not in MISSING and (value := read_numbers([cell], mark)) is not None:
            places = len(cell.partition(mark)[2])
            rounding = np.sqrt(above.count) * 10.0**-places if places else 0
            slack = np.clip(rounding, 1e-9 * abs(total), 1e-3 * abs(total))
            # A few small counts can match by chance.
            if abs(value[0] - total) <= slack and abs(total) > (0 if places else 3):
                return True
    return False
