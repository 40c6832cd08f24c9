"""Give each evaluated expression a fixed type, and hold the results as a frame."""

from __future__ import annotations

import unicodedata
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from geogam.arrays import Array
from geogam.errors import GeogamError, listing, warn
from geogam.formula.functions import Labels
from geogam.storage import stored

_MISSING_WORDS = {"", "-", "--", ".", "?", "na", "n/a", "n.a.", "#n/a", "nan", "null", "none"}
_NUMBERS = ("integer", "floating", "mixed-integer-float", "decimal", "boolean", "empty")
_EPOCH = pd.Timestamp(0, tz="UTC")
_DAY = pd.Timedelta(days=1)


@stored("frame")
@dataclass(eq=False)
class Frame:
    """Clean columns by expression: float arrays, or categoricals with the model's levels."""

    columns: dict[str, Any]
    size: int

    def __getitem__(self, key: str) -> Any:
        return self.columns[key]

    def take(self, rows: Array | slice) -> Frame:
        if isinstance(rows, slice):
            size = len(range(self.size)[rows])
        else:
            rows = np.flatnonzero(rows) if rows.dtype == bool else rows
            size = len(rows)
        return Frame({key: column[rows] for key, column in self.columns.items()}, size)

    def complete(self) -> Array:
        """Which rows have every value."""
        complete = np.ones(self.size, dtype=bool)
        for column in self.columns.values():
            complete &= ~gaps(column)
        return complete


def gaps(column: Any) -> Array:
    if isinstance(column, pd.Categorical):
        return column.codes < 0
    return np.isnan(column) if column.ndim == 1 else np.isnan(column).any(axis=1)


@stored("variable")
@dataclass(eq=False)
class Variable:
    """An expression in the formula, and whether it is a "number", a "date" or a "factor"."""

    text: str
    kind: str
    levels: pd.Index | None = None
    ordered: bool = False

    @classmethod
    def learn(cls, text: str, value: Any, role: str) -> Variable:
        """Decide the type. `role` is "number", "any", or "labels" if digits may name levels."""
        labels = value if isinstance(value, Labels) else None
        values = value.values if labels else value
        if np.ndim(values) != 1:
            return cls(text, "number")
        column = pd.Series(values)
        content = pd.api.types.infer_dtype(column, skipna=True)
        if labels is None and content in (*_NUMBERS, "timedelta64", "timedelta"):
            return cls(text, "number")
        if labels is None and content in ("datetime64", "datetime", "date", "period"):
            return cls(text, "date")
        if content in ("complex", "unknown-array") or str(column.dtype) == "geometry":
            raise GeogamError(f"{text} holds {column.dtype} values. Use real numbers or labels.")
        try:
            factor = pd.Categorical(column)
        except TypeError:
            raise GeogamError(
                f"{text} holds lists or other objects. Use numbers or labels."
            ) from None
        if labels is None and content != "categorical" and role != "labels":
            _refuse_numbers_as_text(text, factor.categories, role)
        if role == "number":
            raise GeogamError(
                f"{text} holds labels ({listing(factor.categories, 3)}), but numbers are needed "
                "here. For a factor use a parametric term, by=, or s(..., bs='re')."
            )
        _warn_of_lookalikes(text, factor.categories)
        levels = factor.categories if not labels or labels.levels is None else labels.levels
        ordered = bool(factor.ordered or (labels and labels.ordered))
        variable = cls(text, "factor", pd.Index(levels), ordered)
        if labels and (unused := [v for v in levels[:1] if v not in factor.categories]):
            raise GeogamError(
                f"{text}: {listing(unused)} is not among {listing(factor.categories)}."
            )
        return variable

    def convert(self, value: Any, size: int, unseen_missing: bool = False) -> Any:
        """A clean column of this variable's type."""
        value = value.values if isinstance(value, Labels) else value
        if np.ndim(value) == 0 and pd.api.types.is_number(value):
            value = np.full(size, value)
        is_vector = hasattr(value, "__len__") and np.ndim(value) > 0
        if not is_vector or len(value) != size:
            found = f"{len(value):,} values" if is_vector else f"a {type(value).__name__}"
            raise GeogamError(
                f"{self.text} gives {found}, but there are {size:,} rows. Give one value a row."
            )
        if self.kind == "factor":
            return self._as_factor(pd.Series(value), unseen_missing)
        if np.ndim(value) == 2:
            numbers = np.asarray(value, dtype=float)
            return numbers[:, 0] if numbers.shape[1] == 1 else numbers
        column = pd.Series(value)
        return self._as_days(column) if self.kind == "date" else self._as_numbers(column)

    def _as_numbers(self, column: pd.Series) -> Array:
        content = pd.api.types.infer_dtype(column, skipna=True)
        if content in ("timedelta64", "timedelta"):
            column = pd.to_timedelta(column) / _DAY
        elif content not in _NUMBERS and column.notna().any():
            values = pd.Index(column.dropna().unique().tolist())
            if not pd.api.types.is_numeric_dtype(values):
                _refuse_numbers_as_text(self.text, values, "number")
                raise GeogamError(f"{self.text} must hold numbers, not {listing(values, 3)}.")
        return column.to_numpy(dtype=float, na_value=np.nan)

    def _as_days(self, column: pd.Series) -> Array:
        if isinstance(column.dtype, pd.PeriodDtype):
            column = column.dt.to_timestamp()
        try:
            if pd.api.types.is_numeric_dtype(column) and column.notna().any():
                raise ValueError("it holds plain numbers")
            days = (pd.to_datetime(column, utc=True, format="ISO8601") - _EPOCH) / _DAY
        except (ValueError, TypeError) as error:
            reason = str(error).split("\n")[0]
            raise GeogamError(f"{self.text} must hold dates, as when fitted: {reason}.") from None
        return days.to_numpy(dtype=float, na_value=np.nan)

    def _as_factor(self, column: pd.Series, unseen_missing: bool) -> pd.Categorical:
        assert self.levels is not None
        codes, seen = pd.factorize(column)
        position = {level: place for place, level in enumerate(self.levels)}
        places = np.array([*(position.get(level, -1) for level in seen), -1])
        unseen = [level for level, place in zip(seen, places) if place < 0]
        if unseen and not unseen_missing:
            raise GeogamError(
                f"{self.text} has levels that the model has not seen: {listing(unseen)}. Its "
                f"levels are {listing(self.levels)}; recode or drop the other rows."
            )
        return pd.Categorical.from_codes(places[codes], self.levels)

    def display(self, values: Any) -> Any:
        """Clean values as the user would write them."""
        return pd.to_datetime(values, unit="D") if self.kind == "date" else values


def _warn_of_lookalikes(text: str, levels: pd.Index) -> None:
    seen: dict[str, Any] = {}
    for level in levels:
        plain = " ".join(unicodedata.normalize("NFKC", str(level)).casefold().split()).rstrip(".")
        # Short codes such as aa, Aa and AA often differ by case on purpose.
        if plain in seen and (len(plain) > 2 or len(str(level)) != len(str(seen[plain]))):
            warn(
                f"{text} has levels that differ only in case, spacing or encoding, such as "
                f"{seen[plain]!a} and {level!a}. They are kept apart; recode them if they are one."
            )
            return
        seen[plain] = level


def _refuse_numbers_as_text(text: str, values: pd.Index, role: str) -> None:
    """Catch a numeric column that was read as text, lest it become a huge factor."""
    words = pd.Series(values.astype(str)).str.strip()
    numeric = pd.to_numeric(words, errors="coerce").notna().to_numpy()
    strays = values[~numeric]
    if not len(strays):
        if role == "number" or len(values) > 20 or words.str.contains(".", regex=False).any():
            raise GeogamError(
                f"{text} holds numbers stored as text, such as {values[0]!r}. Write "
                f"as.numeric({text}), or factor({text}) if they are labels."
            )
        return
    marks_gaps = words[~numeric].str.lower().isin(_MISSING_WORDS).all()
    if (numeric.sum() > 1 and marks_gaps) or numeric.sum() >= 5 * len(strays):
        raise GeogamError(
            f"{text} is numeric except for {listing(strays, 3)}. Replace that with a missing "
            f"value (pd.to_numeric(..., errors='coerce')), or write factor({text}) for labels."
        )
    if len(values) > 20 and words.str.fullmatch(r"[-+]?[\d.,' \u00a0\u202f]+%?").mean() > 0.8:
        raise GeogamError(
            f"{text} holds numbers written as text, such as {strays[0]!r}. Convert them to "
            f"numbers, or write factor({text}) if they are labels."
        )
