"""Where the table is in a text file: its separator, its header and its first row."""

from __future__ import annotations

import importlib.util
import re
import unicodedata
from collections import Counter
from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass
from functools import cache
from itertools import islice
from types import ModuleType

from geogam.errors import GeogamError
from geogam.tables.cells import MISSING, is_number
from geogam.tables.decoding import TextFile
from geogam.utils.notes import note

_SEPARATORS = "\t;|, "
_HEAD = (200, 1 << 22)
"""The layout is judged from this many lines, or as many as fill this many characters."""
_MOST_TITLE_ROWS = 100


@cache
def _own_csv() -> ModuleType:
    """A second instance of the parser behind `csv`, with no limit on a cell's length.

    The limit belongs to the module, so raising that of `csv` itself, even briefly, would raise it
    for every thread of the user's program.
    """
    spec = importlib.util.find_spec("_csv")
    assert spec is not None and spec.loader is not None
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    module.field_size_limit(2**31 - 1)
    return module


def records(lines: Iterable[str], separator: str) -> Iterator[list[str]]:
    """The fields of each row. A space as the separator stands for any run of blanks."""
    if separator == " ":
        lines = (line.replace("\t", " ").strip() + "\n" for line in lines)
    return _own_csv().reader(lines, delimiter=separator, skipinitialspace=True)


def is_blank(row: list[str]) -> bool:
    """An empty row, or the fence of a Markdown code block."""
    text = "".join(row).strip()
    return not text or (text.startswith("```") and len(row) == 1)


@dataclass(frozen=True)
class Dialect:
    separator: str
    names: list[str]
    skip: int
    """The number of records before the first row of data."""
    head: list[list[str]]
    """The first rows of data."""

    @classmethod
    def detect(cls, file: TextFile, expected: Collection[str], separator: str | None) -> Dialect:
        """`expected` are names that the header is likely to hold."""
        lines = _first_lines(file)
        if sum(bool(line.strip()) for line in lines) < 2:
            raise GeogamError(f"{file.path} has no rows of data. It needs a header and values.")
        stated = re.fullmatch(r'"?sep=(.)"?\n', lines[0])
        candidates = separator or (stated[1] if stated else _SEPARATORS)
        folded = {name.casefold() for name in expected}
        best = max((_Reading(lines, each, folded) for each in candidates), key=_Reading.merit)
        names, skip = best.names_and_start()
        if best.has_units(skip):
            note(f"The line under the header of {file.path.name} was taken to hold units.")
            skip += 1
        return cls(best.separator, names, skip, best.rows[skip:])


def _first_lines(file: TextFile) -> list[str]:
    lines, size = [], 0
    with file.open() as text:
        for line in islice(text, _HEAD[0]):
            lines.append(line)
            if (size := size + len(line)) > _HEAD[1] and len(lines) > 5:
                break
    return lines


class _Reading:
    """The first lines, as one separator splits them."""

    def __init__(self, lines: list[str], separator: str, expected: set[str]) -> None:
        self.separator, self.expected = separator, expected
        self.rows = [[cell.strip() for cell in row] for row in records(lines, separator)]
        filled = [n for n, row in enumerate(self.rows) if not is_blank(row)] or [0]
        body = [n for n in filled if not "".join(self.rows[n]).startswith("#")] or filled
        widths = Counter(len(self.rows[n]) for n in body[::-1])
        self.width, count = widths.most_common(1)[0]
        self.is_regular = self.width > 1 and count > len(body) / 2
        self.header = self._find_header(filled, body)

    def _hits(self, number: int) -> int:
        return len(self.expected & {cell.casefold() for cell in self._cells(number)})

    def _cells(self, number: int) -> list[str]:
        """NumPy writes its header as a comment."""
        row = [unicodedata.normalize("NFC", cell) for cell in self.rows[number]]
        if row and row[0].startswith("#") and row[0] != "#":
            row[0] = row[0].lstrip("# ")
        return row[1:] if row[:1] == ["#"] and len(row) > self.width else row

    def _find_header(self, filled: list[int], body: list[int]) -> int:
        """The first row with the most expected names; failing that, the fullest row of words above
        the first numbers, since a title is short or padded with empty cells.
        """
        wide = [n for n in filled if len(self.rows[n]) >= self.width - 1][:_MOST_TITLE_ROWS]
        if wide and self._hits(named := max(wide, key=self._hits)):
            return named
        wide = [n for n in wide if n in body] or body
        has_numbers = [
            len(self.rows[n]) >= self.width and 2 * sum(map(is_number, self.rows[n])) > self.width
            for n in wide
        ]
        above = wide[: has_numbers.index(True)] if any(has_numbers) else wide
        fullest = max(above, key=lambda n: len(set(filter(None, self.rows[n]))), default=wide[0])
        is_title = len(set(filter(None, self.rows[fullest]))) < min(2, self.width)
        return wide[len(above)] if is_title and any(has_numbers) else fullest

    def merit(self) -> tuple[int, bool, bool, float]:
        hits, cells = self._hits(self.header), [c for row in self.rows[-20:] for c in row]
        fits_header = len(self._cells(self.header)) == self.width and (self.is_regular or hits > 0)
        return hits, fits_header, self.is_regular, sum(map(is_number, cells)) / max(len(cells), 1)

    def names_and_start(self) -> tuple[list[str], int]:
        names = self._cells(self.header)
        if all(map(is_number, names)) and not self._hits(self.header):
            return [str(place) for place in range(self.width)], self.header
        if len(names) == self.width - 1:
            last = [row[-1] for row in self.rows[self.header + 1 :] if len(row) == self.width]
            firsts = [row[0] for row in self.rows[self.header + 1 :] if len(row) == self.width]
            # R writes row names under no heading.
            has_row_names = any(last) and len(set(firsts)) == len(firsts)
            names = ["", *names] if has_row_names else names
        return [name or f"Unnamed: {place}" for place, name in enumerate(names)], self.header + 1

    def has_units(self, first: int) -> bool:
        """Whether a row has words, and no number, over the columns of numbers."""
        rows = [row for row in self.rows[first:][:20] if len(row) == self.width and any(row)]
        if len(rows) < 4 or rows[0] is not self.rows[first] or any(map(is_number, rows[0])):
            return False
        over_numbers = [
            column[0]
            for column in zip(*rows)
            if any(map(is_number, column)) and all(is_number(c) or c in MISSING for c in column[1:])
        ]
        return bool(set(over_numbers) - MISSING)
