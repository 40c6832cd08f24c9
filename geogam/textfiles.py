"""Read text and delimited tables as people and spreadsheets save them."""

from __future__ import annotations

import codecs
import csv
import os
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import pandas as pd

from geogam.errors import GeogamError

_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]
_HEAD_BYTES = 1 << 20
_NUMBER = re.compile(r"[-+]?(\d+[.,]?\d*|[.,]\d+)([eE][-+]?\d+)?")
_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")
_MISSING = ["", "NA", "NaN", "nan"]


def _encoding(path: Path) -> str:
    if not path.is_file():
        raise GeogamError(f"There is no file {path}. Check the path.")
    with open(path, "rb") as file:
        head = file.read(64)
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    if head.startswith((b"PK\x03\x04", b"\x1f\x8b", b"\xd0\xcf\x11\xe0")):
        raise GeogamError(f"{path} is compressed or a workbook. Unpack it or export it as text.")
    if 0 in head[:4]:
        return "utf-16-be" if head[0] == 0 else "utf-16-le"
    return "utf-8-sig"


def _undecodable(path: Path, error: UnicodeDecodeError) -> GeogamError:
    near = error.object[max(0, error.start - 15) : error.end + 15]
    return GeogamError(f"{path} is not UTF-8 or UTF-16 text near {near!r}. Save it as UTF-8.")


def read_text(path: str | os.PathLike[str], limit: int = -1) -> str:
    """Decode up to `limit` characters of a UTF-8, UTF-16 or UTF-32 file."""
    path = Path(path)
    try:
        with open(path, encoding=_encoding(path)) as file:
            return file.read(limit)
    except UnicodeDecodeError as error:
        raise _undecodable(path, error) from None


def _split(line: str, separator: str) -> list[str]:
    text = " ".join(line.split()) if separator == " " else line
    fields = next(csv.reader([text], delimiter=separator, skipinitialspace=True), [])
    return [field.strip() for field in fields]


def _usual_width(lines: Sequence[str], separator: str) -> tuple[int, float]:
    """The commonest number of fields, and the share of lines that have it."""
    widths = Counter(len(_split(line, separator)) for line in lines if line.strip())
    width, count = widths.most_common(1)[0]
    return width, count / widths.total()


def _decimal_mark(path: Path, fields: Sequence[str]) -> str:
    numbers = [field for field in fields if _NUMBER.fullmatch(field)]
    commas = [number for number in numbers if "," in number]
    points = [number for number in numbers if "." in number]
    if commas and points:
        raise GeogamError(
            f"{path} writes numbers both as {commas[0]!r} and as {points[0]!r}. Save it with one "
            "decimal mark and no thousands separators."
        )
    if commas and all(_THOUSANDS.fullmatch(number) for number in commas):
        raise GeogamError(
            f"In {path}, the comma in {commas[0]!r} could mark decimals or thousands. Save the "
            "file with decimal points and no thousands separators."
        )
    return "," if commas else "."


@dataclass
class TextTable:
    """A delimited file whose encoding, separator, decimal mark and header line are known."""

    path: Path
    separator: str
    decimal: str
    skip: int
    columns: list[str]

    @classmethod
    def sniff(cls, location: str | os.PathLike[str]) -> TextTable:
        path = Path(location)
        lines = read_text(path, _HEAD_BYTES).split("\n")[:2000]
        if sum(bool(line.strip()) for line in lines) < 2:
            raise GeogamError(f"{path} has no rows of data. It needs a header line and values.")
        widths = {separator: _usual_width(lines, separator) for separator in "\t;|, "}
        separator = next((s for s, (w, share) in widths.items() if w > 1 and share > 0.5), ",")
        rows = [_split(line, separator) for line in lines]
        width = widths[separator][0]
        # A title is shorter than the table, or padded with empty cells to the table's width.
        header = next(
            (
                number
                for number, row in enumerate(rows)
                if len(row) >= width - 1
                and sum(map(bool, row)) >= max(min(2, width), width // 2)
                and not lines[number].startswith("#")
            ),
            0,
        )
        names = rows[header]
        if all(_NUMBER.fullmatch(name) for name in names):
            return cls._with_decimal(path, separator, header, rows, list(map(str, range(width))))
        repeated = [name for name, count in Counter(names).items() if name and count > 1]
        if repeated:
            raise GeogamError(f"{path} has two columns named {repeated[0]!r}. Rename one.")
        if len(names) < width:
            unnamed_last = not any(row[-1] for row in rows[header + 1 :] if len(row) == width)
            names = [*names, ""] if unnamed_last else ["", *names]
        names = [name or f"Unnamed: {place}" for place, name in enumerate(names)]
        return cls._with_decimal(path, separator, header + 1, rows, names)

    @classmethod
    def _with_decimal(
        cls, path: Path, separator: str, skip: int, rows: list[list[str]], names: list[str]
    ) -> TextTable:
        decimal = _decimal_mark(path, [field for row in rows[skip:-1] for field in row])
        return cls(path, separator, decimal, skip, names)

    def blocks(self, rows: int, as_text: Sequence[str] = ()) -> Iterator[pd.DataFrame]:
        """Yield the table `rows` lines at a time, without its empty lines."""
        try:
            with pd.read_csv(
                self.path,
                encoding=_encoding(self.path),
                sep=r"\s+" if self.separator == " " else self.separator,
                decimal=self.decimal,
                skiprows=self.skip,
                header=None,
                names=[*self.columns, "\0extra"],
                index_col=False,
                skipinitialspace=True,
                keep_default_na=False,
                na_values=_MISSING,
                dtype=dict.fromkeys(as_text, object),
                low_memory=False,
                chunksize=rows,
            ) as reader:
                for block in reader:
                    yield self._tidied(block)
        except UnicodeDecodeError as error:
            raise _undecodable(self.path, error) from None
        except pd.errors.ParserError as error:
            raise GeogamError(f"{self.path} is not a regular table: {error}") from None

    def _tidied(self, block: pd.DataFrame) -> pd.DataFrame:
        extra = block.pop("\0extra").dropna()
        if len(extra):
            raise GeogamError(
                f"Data row {extra.index[0] + 1} of {self.path} has more fields than the header. "
                "Put quotes round values that hold the separator."
            )
        for name in block.columns:
            if pd.api.types.infer_dtype(block[name]) == "string":
                block[name] = block[name].str.strip()
        return block.dropna(how="all")
