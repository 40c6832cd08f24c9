"""Evaluate expressions by walking their syntax trees, so that `eval` is never needed."""

from __future__ import annotations

import ast
import inspect
import re
from collections.abc import Callable, Iterable, Mapping, Sized
from dataclasses import dataclass, field
from functools import partial, reduce
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import shapely

from geogam.errors import GeogamError, suggestion
from geogam.formula.functions import (
    FUNCTIONS,
    LITERALS,
    MAKES_FACTORS,
    MAX_COLUMNS,
    NAMES,
    TAKES_LABELS,
    TAKES_TIMES,
    VALUE_NAMES,
    Labels,
    built_in,
    is_coding,
    is_stateful,
)
from geogam.formula.membership import members_of
from geogam.formula.operators import (
    ARITHMETIC,
    TESTS,
    as_quantity,
    calculate,
    decide,
    in_days,
    is_temporal,
)
from geogam.formula.own_functions import call_own, own_function
from geogam.formula.survival import surv
from geogam.formula.syntax import parse_expression
from geogam.storage.registry import stored
from geogam.tables import crs
from geogam.tables.columns import as_matrix, as_numbers, kind_of, typed, warn_of_rounded_labels
from geogam.tables.coordinates import holds_geometries, point_coordinates
from geogam.tables.table import Table
from geogam.tables.times import Zone, as_times, for_model
from geogam.utils.arrays import Array

Value: TypeAlias = Any
"""Whatever an expression in a formula gives: a column, a number, text, a function, or any object
in the caller's scope. It is checked where it is used, as a variable or as an option.
"""

_COLUMN_METHODS = (
    *("isin", "between"),
    *("abs", "clip", "round", "astype", "fillna"),
    *("mean", "std", "median", "min", "max"),
)
_COLUMN_PARTS = (
    *("x", "y"),
    *("dt", "year", "month", "day", "dayofyear", "dayofweek", "quarter", "hour", "minute"),
)


def _full_name(name: str, function: Callable[..., Value]) -> str:
    """As in R, an argument may be given by a start that no other has: poly(x, deg=2)."""
    try:
        parameters = inspect.signature(function).parameters
    except (TypeError, ValueError):  # compiled functions do not say
        return name
    meant = [own for own in parameters if own.startswith(name)]
    return meant[0] if len(meant) == 1 else name


def _list(*items: Value, **named: Value) -> Value:
    """As in R: xt=list(nb=neighbours)."""
    if items and named:
        raise GeogamError("Name every entry of a list(), or none.")
    return named or list(items)


_OPTION_FUNCTIONS: dict[str, Callable[..., Value]] = {
    "list": _list,
    **{function.__name__: function for function in (dict, len, int, float, str)},
}
_PLAIN_NODES = (
    *(ast.Constant, ast.Name, ast.Load, ast.List, ast.Tuple, ast.Call, ast.keyword, ast.Attribute),
    *(ast.BinOp, ast.UnaryOp, ast.BoolOp, ast.Compare, *ARITHMETIC, *TESTS),
)


@stored("formula memory", unsaved=["functions"])
@dataclass
class Memory:
    """What evaluation learned while fitting, and repeats at prediction."""

    constants: dict[str, Value] = field(default_factory=dict)
    """Values that came from the caller's scope."""
    learned: dict[str, Value] = field(default_factory=dict)
    """Summaries such as mean(x), and the states of transforms such as poly(x, 2)."""
    inputs: list[str] = field(default_factory=list)
    """The columns that were read."""
    function_names: list[str] = field(default_factory=list)
    functions: dict[str, Callable[..., Value]] = field(default_factory=dict)
    zones: dict[str, Zone] = field(default_factory=dict)
    """The zone of each column of times."""
    systems: dict[str, str] = field(default_factory=dict)
    """The CRS of each column of geometries that has one."""
    legacy: bool = False
    """Whether the model was fitted with the rules of formats 1 and 2, which it must then keep:
    `%%` binds like `*`, and functions count a time in the ticks of its column.
    """


def require_plain(text: str, memory: Memory) -> None:
    """Refuse an expression that a saved file may not hold."""
    parsed = parse_expression(text, memory.legacy)
    for node in ast.walk(parsed.tree):
        allowed, culprit = isinstance(node, _PLAIN_NODES), type(node).__name__.lower()
        if isinstance(node, ast.Attribute):
            culprit = parsed.names[node.attr]
            allowed = set(culprit.split(".")) <= {*_COLUMN_METHODS, *_COLUMN_PARTS}
        elif isinstance(node, ast.Call) and isinstance(node.func, ast.Name):
            culprit = parsed.names[node.func.id]
            column, _, method = culprit.rpartition(".")
            allowed = culprit in (*NAMES, "Q", *memory.function_names) or (
                column in memory.inputs and method in _COLUMN_METHODS
            )
        if not allowed:
            raise GeogamError(
                f"{text} uses {culprit!r}, which a saved model may not hold. Compute it as a "
                "column, or wrap it in a function of your own."
            )


def _is_collection(value: object) -> bool:
    return isinstance(value, Sized) and not isinstance(value, str | Mapping)


def _unlabelled(value: Value) -> Value:
    return value.values if isinstance(value, Labels) else value


def _is_among(function: object, known: Iterable[object]) -> bool:
    """By identity, since a user's callable may define == as it likes."""
    return any(function is own for own in known)


class Evaluator:
    """Looks names up in the data, then in `scope` when fitting or in `memory` when predicting."""

    def __init__(self, table: Table, memory: Memory, scope: Mapping[str, Value] | None) -> None:
        self.table, self.memory, self.scope = table, memory, scope
        self.from_scope: dict[str, pd.Series] = {}
        self.calls_user_code = False
        self._names: dict[str, str] = {}
        self._text = ""
        self._is_option = False

    def __call__(self, text: str, *, option: bool = False) -> Value:
        """The value of an expression. An option's value never comes from a column."""
        parsed = parse_expression(text, self.memory.legacy)
        self._names, self._text, self._is_option = parsed.names, text, option
        self.calls_user_code = False
        try:
            with np.errstate(all="ignore"):
                return self._value(parsed.tree)
        except (GeogamError, MemoryError):
            raise
        except Exception as error:
            reason = f"{type(error).__name__}: {error}"
            raise GeogamError(f"{text} could not be evaluated ({reason}). Check it.") from None

    def inputs(self) -> dict[str, pd.Series]:
        """The columns that have been read, by name."""
        known = self.from_scope
        return {
            name: known[name] if name in known else self.table[name] for name in self.memory.inputs
        }

    def _value(self, node: ast.expr) -> Value:
        match node:
            case ast.Constant(value):
                return value
            case ast.Name(stand_in):
                return self._look_up(self._names[stand_in])
            case ast.List(items) | ast.Tuple(items):
                return [self._value(item) for item in items]
            case ast.BinOp(left, op, right) if type(op) in ARITHMETIC:
                return calculate(op, self._value(left), self._value(right))
            case ast.UnaryOp(op, operand):
                return (calculate if type(op) in ARITHMETIC else decide)(op, self._value(operand))
            case ast.BoolOp(op, items):
                return reduce(partial(decide, op), map(self._value, items))
            case ast.Compare(left, [ast.In() as op], [right]):
                return decide(op, _unlabelled(self._value(left)), self._collection(right))
            case ast.Compare(left, [op], [right]) if type(op) in TESTS:
                return decide(op, self._value(left), self._value(right))
            case ast.Attribute(owner, stand_in):
                return self._attribute(self._value(owner), self._names[stand_in])
            case ast.Subscript(owner, key):
                return self._subscript(owner, key)
            case ast.Call():
                return self._call(node)
        raise GeogamError(f"{self._text} uses syntax that formulas lack. Compute it as a column.")

    def _collection(self, node: ast.expr) -> Value:
        """The right side of `%in%`. One from the scope is a constant, even if it happens to have
        as many members as the data have rows.
        """
        owner = node.value if isinstance(node, ast.Subscript) else node
        if self._is_option or not isinstance(owner, ast.Name):
            return _unlabelled(self._value(node))
        name = self._names[owner.id]
        key = "%in% " + re.sub(r"\bn\d+_", lambda m: self._names.get(m[0], m[0]), ast.unparse(node))
        roots = (name, name.partition(".")[0])
        is_in_scope = self.scope is not None and any(root in self.scope for root in roots)
        if is_in_scope and not any(root in self.table for root in roots):
            self._is_option = True
            self.memory.constants[key] = pd.Index(members_of(self._value(node)))
            self._is_option = False
        return self.memory.constants[key] if key in self.memory.constants else self._value(node)

    def _attribute(self, owner: Value, path: str) -> Value:
        for name in path.split("."):
            self.calls_user_code |= name not in _COLUMN_PARTS
            if name.startswith("_"):
                raise GeogamError(f"{self._text}: private attributes cannot be used in formulas.")
            is_axis = name in ("x", "y") and isinstance(owner, pd.Series)
            # A column with no value at all has no type.
            if is_axis and (kind_of(owner) == "geometry" or owner.isna().all()):
                owner = pd.Series(point_coordinates(owner, self._text)[:, "xy".index(name)])
            else:
                owner = getattr(owner, name)
        return owner

    def _subscript(self, owner: ast.expr, key: ast.expr) -> Value:
        """`frame["x"]` for a frame in scope is the column x; anything else indexes as usual."""
        index = self._value(key)
        if isinstance(owner, ast.Name) and isinstance(index, str) and not self._is_option:
            name = self._names[owner.id]
            if self.scope is None and index in self.memory.inputs:
                return self._look_up(index)
            if self.scope is not None and isinstance(self.scope.get(name), pd.DataFrame):
                return self._keep(index, self.scope[name][index])
        return self._value(owner)[index]

    def _look_up(self, name: str) -> Value:
        memory = self.memory
        if not self._is_option:
            if name in self.from_scope:
                return self._input(name, self.from_scope[name])
            stem, _, axis = name.rpartition(".")
            if (
                axis in ("x", "y")
                and stem not in self.table
                and holds_geometries((self.scope or {}).get(stem))
            ):
                return self._attribute(self._look_up(stem), axis)
            if name in memory.constants:
                return memory.constants[name]
            column, parts = name, list[str]()
            while column not in self.table and column.rpartition(".")[2] in _COLUMN_PARTS:
                column, _, part = column.rpartition(".")
                parts.insert(0, part)
            if column in self.table:
                values = self._input(column, self.table[column])
                return self._attribute(values, ".".join(parts)) if parts else values
        if self.scope is not None:
            root, _, path = name.partition(".")
            for key, rest in ((name, ""), (root, path)):
                if key in self.scope and (not rest or hasattr(self.scope[key], rest.split(".")[0])):
                    value = self._attribute(self.scope[key], rest) if rest else self.scope[key]
                    return value if self._is_option else self._keep(name, value)
        if name not in memory.inputs and (name in LITERALS or name in VALUE_NAMES):
            return LITERALS[name] if name in LITERALS else built_in(name)
        raise GeogamError(self._not_found(name))

    def _input(self, name: str, column: pd.Series) -> pd.Series | Array:
        """Record a column's zone or CRS when fitting, and convert new data to it afterwards."""
        memory = self.memory
        if name not in memory.inputs:
            memory.inputs.append(name)
            if column.dtype.kind == "M":
                memory.zones[name] = column.dt.tz
            elif system := crs.crs_of(column):
                memory.systems[name] = system
        elif self.scope is None and name in memory.zones:
            column = for_model(as_times(column, name), memory.zones[name], name)
        elif crs.conflict(crs.crs_of(column), memory.systems.get(name)):
            points = point_coordinates(column, name, memory.systems[name])
            column = pd.Series(shapely.points(points)).mask(np.isnan(points[:, 0]), None)
        if kind_of(column) == "matrix":
            return as_matrix(column, name)
        return column if column.name == name else column.rename(name)

    def _not_found(self, name: str) -> str:
        if self._is_option:
            hint = suggestion(name, self.scope or ()) or f" If it is text, quote it: '{name}'."
            return f"The option value {name!r} is not a variable in the calling code.{hint}"
        where = "a column of the new data"
        if self.scope is not None:
            where = "a column of the data or a variable in the calling code"
        hint = suggestion(name, [*self.table.names] or self.scope or ())
        return f"{name!r} is not {where}.{hint or ' Add it, or correct the formula.'}"

    def _keep(self, name: str, value: Value) -> Value:
        """Record a value from the scope: one per row is a column, anything else a constant."""
        rows = self.table.index
        vector = _is_collection(value)
        if vector and np.ndim(value) and (rows is None or len(value) == len(rows)):
            if np.ndim(value) == 2 and np.shape(value)[1] == 1:
                value = np.asarray(value)[:, 0]
            if np.ndim(value) > 2:
                raise GeogamError(f"{name} has shape {np.shape(value)}. Give a vector or a matrix.")
            column = self.table.aligned(value, name)
            namesake = self.table[name] if name in self.table else self.from_scope.get(name, column)
            if column is not namesake and not column.equals(namesake):
                raise GeogamError(f"Two different columns are called {name!r}. Rename one.")
            self.from_scope[name] = column
            return self._input(name, column)
        self.memory.constants[name] = value
        return value

    def _function(self, node: ast.expr) -> Callable[..., Value]:
        if not isinstance(node, ast.Name):
            return self._value(node)
        name, memory = self._names[node.id], self.memory
        found = memory.functions.get(name)
        found = own_function(name, self.scope) if found is None else found
        if callable(found):
            if not self._is_option and name not in memory.functions:
                memory.functions[name] = found
                memory.function_names.append(name)
            self.calls_user_code = True
            return found
        if name == "Q":
            return self._look_up
        if found := built_in(name):
            return found
        if self._is_option and name in _OPTION_FUNCTIONS:
            return _OPTION_FUNCTIONS[name]
        column, _, method = name.rpartition(".")
        if column and (column in self.table or column in (self.scope or ())):
            return self._attribute(self._look_up(column), method)
        hint = suggestion(name, [*NAMES, "bps", "matern", "offset"])
        raise GeogamError(f"There is no function {name!r}.{hint or ' Define it before fitting.'}")

    def _call(self, node: ast.Call) -> Value:
        key = f"{self._text}@{node.col_offset}:{node.end_col_offset}"
        learned = self.memory.learned
        function = self._function(node.func)
        stateful = is_stateful(function)
        if key in learned and not stateful and function is not surv:
            return learned[key]
        arguments = [self._value(argument) for argument in node.args]
        options = {self._names[str(item.arg)]: self._value(item.value) for item in node.keywords}
        if stateful or is_coding(function) or _is_among(function, FUNCTIONS.values()):
            options = {_full_name(name, function): value for name, value in options.items()}
            arguments, options = self._as_needed(function, node, arguments, options)
            if stateful:
                return self._transform(function, arguments, options, learned.setdefault(key, {}))
            if function is surv:
                options["_state"] = learned.setdefault(key, {})
            result = function(*arguments, **options)
        else:
            result = call_own(function, arguments, options)
        if (
            pd.api.types.is_scalar(result)
            and result is not None
            and self.scope is not None
            and not self._is_option
        ):
            learned[key] = result
        return result

    def _as_needed(
        self,
        function: Callable[..., Value],
        node: ast.Call,
        arguments: list[Value],
        options: dict[str, Value],
    ) -> tuple[list[Value], dict[str, Value]]:
        """The arguments and options in the types that a built-in function works with."""
        names_levels = is_coding(function, of_labels=True)
        if not (names_levels or _is_among(function, TAKES_TIMES)):
            arguments = list(map(self._untimed, arguments))
            options = {name: self._untimed(value) for name, value in options.items()}
        if not (names_levels or _is_among(function, TAKES_LABELS)):
            arguments = list(map(as_quantity, arguments))
        if _is_among(function, MAKES_FACTORS) and self.scope is not None:
            for place, given in enumerate(node.args):
                if isinstance(given, ast.Name) and isinstance(arguments[place], pd.Series):
                    warn_of_rounded_labels(arguments[place], self._names[given.id])
        return arguments, options

    def _untimed(self, value: Value) -> Value:
        """An argument of a function of numbers."""
        if isinstance(value, list | pd.Index | np.ndarray) and np.ndim(value) == 1 and len(value):
            return np.asarray(in_days(typed(value, self._text))) if is_temporal(value[0]) else value
        if self.memory.legacy and isinstance(value, pd.Series) and value.dtype.kind in "mM":
            return value.astype(np.int64).astype(float).mask(value.isna())
        return in_days(value)

    def _transform(
        self,
        function: Callable[..., Value],
        arguments: list[Value],
        options: dict[str, Value],
        state: dict[str, Value],
    ) -> Array:
        asked = inspect.signature(function).bind_partial(*arguments, **options).arguments
        width = max(asked.get("df") or 0, asked.get("degree", 0), np.size(asked.get("knots", 0)))
        if width > MAX_COLUMNS:
            raise GeogamError(
                f"{self._text} has {width:,} columns; the limit is {MAX_COLUMNS:,}. Use s()."
            )
        values = as_numbers(typed(arguments[0], "It"), "Its argument")
        finite = np.isfinite(values)
        known = values[finite] if finite.any() else np.zeros(1)
        result = function(known, *arguments[1:], **options, _state=state)
        result = getattr(result, "__wrapped__", result)  # formulaic wraps its columns in a proxy
        if isinstance(result, dict):
            result = np.column_stack(list(result.values()))
        columns = np.asarray(result)
        whole = np.full((len(values), *columns.shape[1:]), np.nan)
        whole[finite] = columns[: finite.sum()]
        return whole
