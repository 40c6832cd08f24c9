"""What the operators of an expression do, missing values included, as R defines them."""

from __future__ import annotations

import ast
import datetime
import operator
from collections.abc import Callable
from functools import reduce
from typing import TypeAlias

import numpy as np
import pandas as pd

from geogam.errors import GeogamError
from geogam.formula.membership import among
from geogam.tables.columns import as_numbers, kind_of, spelled_numbers, typed
from geogam.tables.misread import refuse_bounds, warn_if_day_could_be_month
from geogam.tables.times import as_times, in_zone, to_days
from geogam.utils.arrays import Array

MAX_SEQUENCE = 10_000_000
Value: TypeAlias = "pd.Series | Array | list[float] | float"


def _sequence(first: float, last: float) -> Array:
    """R's `first:last`."""
    if np.ndim(first) or np.ndim(last) or not abs(last - first) < MAX_SEQUENCE:
        raise GeogamError(
            f"Inside a call, a:b counts from one number to another, at most {MAX_SEQUENCE:,} "
            "steps. For a product write a*b."
        )
    return first + np.arange(int(abs(last - first) + 1e-10) + 1) * (1 if last >= first else -1)


ARITHMETIC: dict[type, Callable[..., Value]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.FloorDiv: operator.floordiv,
    ast.Mod: operator.mod,
    ast.Pow: lambda base, exponent: (base * 1.0) ** exponent,
    ast.MatMult: _sequence,
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
}
_COMPARISONS: dict[type, Callable[..., Value]] = {
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
}
_LOGIC: dict[type, Callable[..., Value]] = {
    ast.And: operator.and_,
    ast.Or: operator.or_,
    ast.Not: operator.invert,
    ast.Invert: operator.invert,
}
TESTS = {ast.In, *_COMPARISONS, *_LOGIC}


def is_temporal(value: object) -> bool:
    """Whether this is a time or a duration, or a column of them."""
    if isinstance(value, pd.Series):
        return kind_of(value) in ("time", "duration")
    return isinstance(value, datetime.date | datetime.timedelta | np.datetime64 | np.timedelta64)


def _clocked(value: Value) -> pd.Series:
    """Something temporal as a datetime or timedelta column."""
    column = typed(value if isinstance(value, pd.Series) else [value], "A time")
    return column if kind_of(column) == "duration" else as_times(column, "A time")


def in_days(value: Value) -> Value:
    """Times and durations as numbers; anything else as it is."""
    if not is_temporal(value):
        return value
    days = to_days(_clocked(value))
    return pd.Series(days) if isinstance(value, pd.Series) else float(days[0])


def _on_one_clock(operands: tuple[Value, ...]) -> list[Value]:
    """Temporal operands in pandas' types, which can be combined."""
    columns = list(map(_clocked, operands))
    if all(kind_of(column) == "time" for column in columns):
        columns[-1] = in_zone(columns[-1], columns[0].dt.tz, "One operand")
    return [c if isinstance(v, pd.Series) else c.iloc[0] for c, v in zip(columns, operands)]


def calculate(op: ast.AST, *operands: Value) -> Value:
    """A number beside a time or a duration counts days, as it does beside R's dates."""
    function, temporal = ARITHMETIC[type(op)], list(map(is_temporal, operands))
    if any(temporal):
        times = [t and kind_of(_clocked(v)) == "time" for t, v in zip(temporal, operands)]
        if isinstance(op, ast.Add | ast.Sub) and times[0] and not temporal[1]:
            operands, temporal = (operands[0], pd.to_timedelta(operands[1], unit="D")), [True]
        elif isinstance(op, ast.Add) and times[1] and not temporal[0]:
            return calculate(op, *operands[::-1])
        if all(temporal):
            return function(*_on_one_clock(operands))
        scales = isinstance(op, ast.Mult) or (isinstance(op, ast.Div) and temporal[0])
        if any(times) or not scales:
            operands = tuple(map(in_days, operands))
    is_text = [
        isinstance(v, str) or isinstance(v, pd.Series) and kind_of(v) == "text" for v in operands
    ]
    joins_text = isinstance(op, ast.Add) and all(is_text)
    if joins_text:
        return function(*operands)
    numbers = list(map(_as_operand, operands))
    if any(np.ndim(value) == 2 for value in numbers):  # a column acts on each of a matrix's
        numbers = [v.to_numpy()[:, None] if isinstance(v, pd.Series) else v for v in numbers]
    return function(*numbers)


def _as_operand(value: Value) -> Value:
    """Columns become double precision: whole numbers could overflow, and truth values not add."""
    if isinstance(value, pd.Series) and kind_of(value) in ("number", "text"):
        return pd.Series(as_numbers(value, str(value.name or "An operand")))
    if isinstance(value, np.bool_ | np.integer):
        return int(value)
    return widened(np.asarray(value) if isinstance(value, list) else value)


def widened(value: Value) -> Value:
    """NumPy's narrow whole numbers in 64 bits; anything else as it is."""
    if isinstance(value, np.ndarray | np.integer) and value.dtype.kind in "iu":
        return np.asarray(value, np.int64)[()] if value.itemsize < 8 else value
    return value


def as_quantity(value: Value) -> Value:
    """An argument of a function of numbers. NumPy would take exp() of truth values in 16 bits."""
    if not isinstance(value, pd.Series):
        return widened(value)
    if value.dtype.kind == "b":
        return value.astype("Int64" if value.hasnans else np.int64)
    if kind_of(numbers := spelled_numbers(value)) == "text":
        refuse_bounds(str(value.name), pd.Index(value.dropna().unique()))
    return numbers


def decide(op: ast.AST, *operands: Value) -> Value:
    """A comparison is missing where an operand is, `%in%` never, and `&` and `|` only where the
    missing operand could change the answer.
    """
    if isinstance(op, ast.In):
        return among(*operands)
    if type(op) in _LOGIC:
        return _LOGIC[type(op)](*map(_as_truth, operands))
    if all(map(is_temporal, operands)):
        operands = tuple(_on_one_clock(operands))
    elif any(map(is_temporal, operands)):
        if texts := [value for value in operands if isinstance(value, str)]:
            warn_if_day_could_be_month(texts[0])
        else:
            operands = tuple(map(in_days, operands))
    elif not isinstance(op, ast.Eq | ast.NotEq) and any(map(_is_number, operands)):
        operands = tuple(map(as_quantity, operands))
    result = _compared(op, *operands)
    if not isinstance(result, pd.Series):
        return result
    gaps = reduce(operator.or_, map(pd.isna, operands), np.zeros(len(result), dtype=bool))
    return result.astype("boolean").mask(gaps)


def _is_number(value: Value) -> bool:
    if isinstance(value, pd.Series):
        return value.dtype.kind in "iuf"
    return pd.api.types.is_number(value)


def _compared(op: ast.AST, left: Value, right: Value) -> Value:
    """Text equals the number that it spells, as it does for `%in%`."""
    for column, other in ((left, right), (right, left)):
        is_text = isinstance(column, pd.Series) and column.dtype.kind in "OUT"
        if is_text and isinstance(op, ast.Eq | ast.NotEq) and pd.api.types.is_number(other):
            return among(column, other) == isinstance(op, ast.Eq)
    return _COMPARISONS[type(op)](left, right)


def _as_truth(value: Value) -> Value:
    if isinstance(value, pd.Series):
        return (value != 0).astype("boolean").mask(value.isna())
    return pd.NA if np.ndim(value) == 0 and pd.isna(value) else np.not_equal(value, 0)
