"""What the operators of an expression do, missing values included, as R defines them."""

from __future__ import annotations

import ast
import operator
from collections.abc import Callable
from functools import reduce
from typing import TypeAlias

import numpy as np
import pandas as pd

from geogam.arrays import Array
from geogam.errors import GeogamError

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


def _among(values: Value, among: Value) -> pd.Series | bool:
    found = pd.Series(values).isin(np.atleast_1d(np.asarray(among, dtype=object)))
    return found if np.ndim(values) else bool(found.iloc[0])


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


def calculate(op: ast.AST, *operands: Value) -> Value:
    return ARITHMETIC[type(op)](*map(_as_operand, operands))


def _as_operand(value: Value) -> Value:
    """Columns become double precision: whole numbers could overflow, and truth values not add."""
    if isinstance(value, pd.Series) and value.dtype.kind in "biuf":
        return value.astype(float)
    if isinstance(value, np.bool_):
        return int(value)
    return np.asarray(value) if isinstance(value, list) else value


def decide(op: ast.AST, *operands: Value) -> Value:
    """A comparison is missing where an operand is, `%in%` never, and `&` and `|` only where the
    missing operand could change the answer.
    """
    if isinstance(op, ast.In):
        return _among(*operands)
    if type(op) in _LOGIC:
        return _LOGIC[type(op)](*map(_as_truth, operands))
    result = _COMPARISONS[type(op)](*operands)
    if not isinstance(result, pd.Series):
        return result
    gaps = reduce(operator.or_, map(pd.isna, operands), np.zeros(len(result), dtype=bool))
    return result.astype("boolean").mask(gaps)


def _as_truth(value: Value) -> Value:
    if isinstance(value, pd.Series):
        return (value != 0).astype("boolean").mask(value.isna())
    return pd.NA if np.ndim(value) == 0 and pd.isna(value) else np.not_equal(value, 0)
