"""What the cells of one column of a text file are, judged from all of them, and their values."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import product

import numpy as np
import pandas as pd

from geogam.errors import GeogamError
from geogam.tables.columns import typed, with_room_for_gaps
from geogam.tables.libraries import DATES, EXACT_FLOATS
from geogam.tables.times import ISO, Zone, from_iso, offsets_in, zone_of_offsets
from geogam.utils.arrays import Array

MISSING = {"", "NA", "NaN", "nan"}
MARKS = (".", ",")
_GROUPED = {
    ".": r"[1-9]\d{0,2}(?:(?:[ '’]\d{3})+|(?:,\d{3})+)",
    ",": r"[1-9]\d{0,2}(?:(?:[ '’]\d{3})+|(?:\.\d{3})+)",
}
_UNSIGNED = {
    mark: rf"(?:(?:{grouped}|\d+)(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eE][-+]?\d+)?|[Ii]nf(?:inity)?"
    for mark, grouped in _GROUPED.items()
}
_NUMBER = {
    mark: re.compile(rf"[-+]?(?:{unsigned})|\((?:{unsigned})\)|(?:{unsigned})-")
    for mark, unsigned in _UNSIGNED.items()
}
_CODE = re.compile(r"^(?:0\d+|\d{16,})$", re.MULTILINE)
"""Digits that a number would not keep."""
_DIGITS = re.compile(r"[-+]?\d+")
_DAYS = "Y/m/d|Y.m.d|d.m.Y|d/m/Y|m/d/Y|d-m-Y|m-d-Y|d b Y|d-b-Y|b d, Y|d B Y|B d, Y".split("|")  # noqa: SIM905
_DATE_FORMATS = [
    re.sub("([A-Za-z])", r"%\1", day) + clock
    for day, clock in product(_DAYS, ("", " %H:%M", " %H:%M:%S"))
]
ISO_FORMAT = "ISO8601"
_MOST_LEVELS = 10_000


def _plain(cell: str) -> str:
    return unicodedata.normalize("NFKC", cell).replace("\u2212", "-")


def marks_of(cell: str) -> set[str]:
    """The decimal marks with which a cell is a number."""
    return {mark for mark in MARKS if _NUMBER[mark].fullmatch(_plain(cell))}


def is_number(cell: str) -> bool:
    return bool(marks_of(cell))


def read_numbers(cells: Sequence[str], mark: str) -> Array | None:
    """The cells' values, or None unless all are numbers.

    Thousands may be set apart, and a minus may be typographic, trailing or a pair of brackets.
    """
    joined = "\n".join(cells)
    if "_" not in joined and (mark == "." or "." not in joined):
        try:
            return np.array(cells if mark == "." else [c.replace(",", ".") for c in cells], float)
        except ValueError:
            pass
    digits = str.maketrans({**dict.fromkeys(" '’(),."), mark: "."})
    values = np.empty(len(cells))
    for place, cell in enumerate(map(_plain, cells)):
        if not _NUMBER[mark].fullmatch(cell):
            return None
        sign = -1 if cell[-1] in ")-" else 1
        values[place] = sign * float(cell.removesuffix("-").translate(digits))
    return values


def _read_times(cells: pd.Series, pattern: str, zone: Zone = None) -> pd.Series | None:
    try:
        if pattern == ISO_FORMAT:
            times = from_iso(cells, zone)
        else:
            times = pd.to_datetime(cells, format=pattern, utc="%z" in pattern)
        is_date = times.dt.tz is None and (times == times.dt.normalize()).all()
        return times.astype(DATES) if is_date and ":" not in "".join(cells[:1]) else times
    except ValueError:
        return None


@dataclass(frozen=True)
class CellType:
    """`kind` is "text", "category", "truth", "whole", "number" or "time"."""

    kind: str
    mark: str = "."
    pattern: str = ISO_FORMAT
    zone: Zone = None
    missing: frozenset[str] = frozenset(MISSING)

    def read(self, cells: Sequence[str], name: str) -> pd.Series:
        column = pd.Series(cells, dtype=object)
        known = column[~column.isin(self.missing)]
        if (values := self._values(known)) is None:
            culprit = next(cell for cell in known if self._values(pd.Series([cell])) is None)
            wanted = {"time": f"a time in the format {self.pattern}", "truth": "true or false"}
            raise GeogamError(
                f"{name} holds {culprit!r}, which is not {wanted.get(self.kind, 'such a number')}. "
                "Correct it, or change dtype= or decimal=."
            )
        return values.set_axis(known.index).reindex(column.index)

    def _values(self, known: pd.Series) -> pd.Series | None:
        if self.kind == "time":
            return _read_times(known, self.pattern, self.zone)
        if self.kind == "truth":
            words = {"true": True, "false": False, "1": True, "0": False}
            values = known.str.lower().map(words).astype("boolean")
            return None if values.hasnans else values
        if self.kind in ("text", "category"):
            text = pd.Series([unicodedata.normalize("NFC", cell) for cell in known], dtype=object)
            return text if self.kind == "text" else text.astype("category")
        numbers = read_numbers(known.tolist(), self.mark)
        if numbers is None or (self.kind == "whole" and (numbers % 1 != 0).any()):
            return None
        if self.kind == "whole" and (np.abs(numbers) >= EXACT_FLOATS).any():
            exact = [int(c) if _DIGITS.fullmatch(c) else int(n) for c, n in zip(known, numbers)]
            return with_room_for_gaps(typed(exact, ""))
        return pd.Series(numbers, dtype="Int64" if self.kind == "whole" else float)


@dataclass
class Evidence:
    """The readings that no cell of a column has yet ruled out."""

    sums: dict[str, float] = field(default_factory=lambda: dict.fromkeys(MARKS, 0.0))
    """The column's total, for each decimal mark with which it is all numbers."""
    marked: str | None = None
    """A cell with a point or a comma."""
    is_whole: bool = True
    code: str | None = None
    """A cell with digits that a number would not keep."""
    is_truth: bool = True
    patterns: list[str] = field(default_factory=lambda: [ISO_FORMAT, *_DATE_FORMATS])
    offsets: set[str] = field(default_factory=set)
    times: set[str] = field(default_factory=set)
    """The distinct cells that are times, until there are too many for a factor."""
    count: int = 0

    def add(self, cells: Sequence[str]) -> None:
        known = [cell for cell in cells if cell not in MISSING]
        if known:
            self.count += len(known)
            self.is_truth = self.is_truth and all(c.lower() in ("true", "false") for c in known)
            self._add_numbers(known)
            self._add_times(known)

    def _add_numbers(self, known: list[str]) -> None:
        for mark in list(self.sums):
            if (values := read_numbers(known, mark)) is None:
                del self.sums[mark]
            else:
                with np.errstate(all="ignore"):
                    self.sums[mark] += values.sum()
        if self.sums:
            joined = "\n".join(known)
            self.is_whole = self.is_whole and not re.search(r"[^-+\d\n]", joined)
            if self.is_whole and self.code is None and (found := _CODE.search(joined)):
                self.code = found[0]
            self.marked = self.marked or next((c for c in known if "." in c or "," in c), None)

    def _add_times(self, known: list[str]) -> None:
        if not self.patterns or not re.search(r"\d{4}", known[0]) or is_number(known[0]):
            self.patterns = []
            return
        distinct = pd.Series(list(dict.fromkeys(known)), dtype=object)
        is_iso = all(map(ISO.fullmatch, distinct))
        self.patterns = [
            pattern
            for pattern in self.patterns
            if (pattern == ISO_FORMAT) == is_iso and _read_times(distinct, pattern) is not None
        ]
        self.offsets |= offsets_in(distinct) if is_iso else set()
        if len(self.times) <= _MOST_LEVELS:
            self.times.update(distinct)

    @property
    def is_numeric(self) -> bool:
        return bool(self.sums) and not (self.is_whole and self.code)

    @property
    def has_repeated_times(self) -> bool:
        """Whether the times are few enough to be meant as labels."""
        return len(self.times) <= min(self.count / 2, _MOST_LEVELS)

    @property
    def is_padded(self) -> bool:
        """Whether the cells are codes that other readers take for numbers."""
        fits_64_bits = self.code is not None and len(self.code.lstrip("0")) < 20
        return bool(self.sums) and self.is_whole and fits_64_bits

    def cell_type(self, mark: str, name: str) -> CellType:
        """Dates whose day and month could be either way round stay text."""
        if self.is_numeric and mark in self.sums:
            return CellType("whole" if self.is_whole and self.count else "number", mark)
        if self.is_truth:
            return CellType("truth")
        orders = {pattern.replace("%B", "%b") for pattern in self.patterns}
        if len(orders) == 1:
            return CellType("time", mark, self.patterns[0], zone_of_offsets(self.offsets, name))
        return CellType("text")

    def stated_type(self, dtype: object, mark: str, name: str) -> CellType:
        """The type that `dtype=` asks for: a pandas type, "date", or a format of dates."""
        if isinstance(dtype, str) and "%" in dtype:
            return CellType("time", pattern=dtype)
        try:
            plain = pd.api.types.pandas_dtype("datetime64[us]" if dtype == "date" else dtype)
        except (TypeError, ValueError):
            plain = np.dtype(complex)
        if isinstance(plain, pd.CategoricalDtype):
            return CellType("category" if plain.categories is None else _unknown(dtype, name))
        if plain.kind in "OUST":
            return CellType("text", missing=frozenset([""]))
        if plain.kind == "M":
            found = self.cell_type(mark, name)
            return found if found.kind == "time" else CellType("time")
        kinds = {"b": "truth", "i": "whole", "u": "whole", "f": "number"}
        return CellType(kinds.get(plain.kind) or _unknown(dtype, name), mark)


def _unknown(dtype: object, name: str) -> str:
    raise GeogamError(
        f"dtype= gives {name} the type {dtype!r}. Use str, 'category', int, float, bool, 'date' "
        "or a format such as '%d/%m/%Y'."
    )
