"""The functions that formulas may call by name. A loaded model can call nothing else."""

from __future__ import annotations

import sys
from collections.abc import Callable, Hashable, Iterable, Set, ValuesView
from dataclasses import dataclass
from itertools import chain

import numpy as np
import pandas as pd
import scipy
from numpy.typing import ArrayLike

from geogam.errors import GeogamError, listing
from geogam.formula.operators import Value, is_temporal
from geogam.formula.survival import surv
from geogam.tables.columns import as_labels, as_numbers, places_among, spelled_numbers, typed
from geogam.tables.libraries import EXACT_FLOATS, is_arrow, whole_numbers
from geogam.tables.times import as_times
from geogam.utils.arrays import Array
from geogam.utils.lazy import formulaic

MAX_COLUMNS = 3000
"""Of one parametric term."""


@dataclass
class Labels:
    """What `factor()` and `C()` return: values to be treated as levels."""

    values: Value
    levels: ArrayLike | None = None
    ordered: bool = False


def _factor(values: Value, levels: ArrayLike | None = None, ordered: bool = False) -> Labels:
    if isinstance(values, Labels):
        own = values.levels if levels is None else levels
        return Labels(values.values, own, ordered or values.ordered)
    return Labels(values, levels, ordered)


def _relevel(values: Value, ref: Hashable) -> Labels:
    values = values.values if isinstance(values, Labels) else values
    levels = list(as_labels(typed(values, "relevel()"), "relevel()").categories)
    (place,) = places_among([ref], levels)
    first = ref if place < 0 else levels.pop(place)
    return Labels(values, [first, *levels])


def _interaction(*factors: Value | Labels) -> Labels:
    """The combinations of levels, named as in R: "a.x"."""
    given = (own.values if isinstance(own, Labels) else own for own in factors)
    first, *others = (
        pd.Series(as_labels(typed(own, "interaction()"), "interaction()"))
        .map(lambda level: str(level).removesuffix(".0"), na_action="ignore")
        .astype("string")
        for own in given
    )
    return Labels(first.str.cat(others, sep=".") if others else first)


def _combine(*items: Value) -> list[Value]:
    return list(chain.from_iterable(map(_parts, items)))


def _parts(item: Value) -> Iterable[Value]:
    if is_arrow(item):
        return typed(item, "c()")
    is_several = isinstance(item, Set | ValuesView) or np.ndim(item)
    return item if is_several and isinstance(item, Iterable) else [item]


def _log(x: Value, base: float | None = None) -> Value:
    return np.log(x) if base is None else np.log(x) / np.log(base)


def _without_overflow(function: np.ufunc) -> Callable[..., Value]:
    """A power of whole numbers is a float, unless it is sure to be exact as a whole number."""

    def power(*operands: Value) -> Value:
        if pd.api.types.is_float_dtype(operands[0]):
            return function(*operands)
        rough = function(*(np.multiply(operand, 1.0) for operand in operands))
        is_inexact = np.any(np.abs(rough) >= EXACT_FLOATS) or np.any(rough % 1 > 0)
        return rough if is_inexact else function(*operands)

    return power


def _cbind(*columns: ArrayLike) -> Array:
    """One number stands for a whole column, as in R."""
    arrays = [
        as_numbers(own, str(own.name))
        if isinstance(own, pd.Series)
        else np.asarray(own, dtype=float)
        for own in columns
    ]
    rows = max((len(own) for own in arrays if own.ndim), default=1)
    return np.column_stack([own if own.ndim else np.full(rows, own) for own in arrays])


def _ifelse(test: Value, yes: Value, no: Value) -> Value:
    missing = pd.isna(test)
    chosen = np.where(missing, False, test).astype(bool)
    yes, no = _beside(yes, no), _beside(no, yes)
    if np.ndim(chosen) and all(map(_is_whole, (yes, no))):
        filled = (v.fillna(0) if isinstance(v, pd.Series) else v for v in (yes, no))
        gaps = np.where(chosen, pd.isna(yes), pd.isna(no)) | np.asarray(missing)
        if (values := np.where(chosen, *filled)).dtype.kind in "iu":
            return whole_numbers(values, gaps)
    return pd.Series(np.where(chosen, yes, no)).mask(missing)


def _is_whole(value: Value) -> bool:
    return pd.api.types.is_integer(value) or pd.api.types.is_integer_dtype(value)


def _beside(value: Value, other: Value) -> Value:
    """One outcome of `ifelse`, in which digits such as "07" are numbers if the other outcome is."""
    is_number = pd.api.types.is_numeric_dtype(other) or (
        isinstance(other, int | float) and not pd.isna(other)
    )
    return spelled_numbers(value) if is_number and isinstance(value, pd.Series) else value


def _numeric(values: Value) -> Value:
    numbers = pd.to_numeric(pd.Series(values), errors="coerce")
    if (lost := numbers.isna() & pd.notna(values)).any():
        raise GeogamError(f"as.numeric() met {listing(pd.unique(pd.Series(values)[lost]))}.")
    return numbers.astype(float)


def _summary(name: str) -> Callable[..., Value]:
    """The least, greatest, mean or median of the known values. That of times is a time."""

    def summarise(values: Value, *arguments: int, **options: int) -> Value:
        if isinstance(values, pd.Series) and is_temporal(values):
            return getattr(values, name)()
        return getattr(np, f"nan{name}")(values, *arguments, **options)

    return summarise


def _date(values: Value) -> Value:
    times = as_times(typed(values if np.ndim(values) else [values], "as.Date()"), "as.Date()")
    days = times.dt.tz_localize(None).dt.normalize()
    return days if np.ndim(values) else days.iloc[0]


CONSTANTS = {"TRUE": True, "FALSE": False, "T": True, "F": False, "True": True, "False": False}
LITERALS: dict[str, Value] = {
    **CONSTANTS,
    "NULL": None,
    "None": None,
    "NA": np.nan,
    "Inf": np.inf,
    "pi": np.pi,
}

_ELEMENTWISE = (
    "abs exp expm1 log log1p log2 log10 sqrt cbrt square power sin cos tan arcsin arccos arctan "
    "arctan2 sinh cosh tanh floor ceil round sign minimum maximum clip where hypot radians degrees"
)
NUMPY: dict[str, Callable[..., Value]] = {name: getattr(np, name) for name in _ELEMENTWISE.split()}
NUMPY |= {name: _without_overflow(getattr(np, name)) for name in ("square", "power")}

FUNCTIONS: dict[str, Callable[..., Value]] = {
    **NUMPY,
    **{f"{module}.{name}": f for name, f in NUMPY.items() for module in ("np", "numpy")},
    "log": _log,
    "asin": np.arcsin,
    "acos": np.arccos,
    "atan": np.arctan,
    "ceiling": np.ceil,
    "pmin": np.minimum,
    "pmax": np.maximum,
    "qlogis": lambda p: scipy.special.logit(p),
    "plogis": lambda x: scipy.special.expit(x),
    **{name: _summary(name) for name in ("mean", "median", "min", "max")},
    "sum": np.nansum,
    "sd": lambda x: np.nanstd(x, ddof=1),
    "I": lambda x: x,
    "c": _combine,
    "cbind": _cbind,
    "ifelse": _ifelse,
    "as.numeric": _numeric,
    "as.Date": _date,
    "factor": _factor,
    "as.factor": _factor,
    "ordered": lambda values, levels=None: _factor(values, levels, True),
    "as.ordered": lambda values: _factor(values, None, True),
    "interaction": _interaction,
    "strata": lambda *factors: _interaction(*factors) if len(factors) > 1 else _factor(*factors),
    "Surv": surv,
    "relevel": _relevel,
    "C": lambda values, contrasts=None, levels=None: _factor(values, levels),
}

_FACTORS = "factor as.factor ordered as.ordered interaction strata relevel C"
_KEEP_LABELS = f"{_FACTORS} I c Surv where ifelse as.Date"
_KEEP_TIMES = f"{_KEEP_LABELS} mean median min max abs pmin pmax clip"
MAKES_FACTORS = [FUNCTIONS[name] for name in _FACTORS.split()]
TAKES_LABELS = [FUNCTIONS[name] for name in _KEEP_LABELS.split()]
"""The functions that are given text and truth values as they are. The others get numbers."""
TAKES_TIMES = [FUNCTIONS[name] for name in _KEEP_TIMES.split()]
"""The functions that are given times and durations as they are. The others get days."""

_STATEFUL = ("poly", "scale", "center", "standardize", "bs", "cr", "cc")
"""formulaic's transforms that learn from the data and must repeat themselves at prediction."""
_CODINGS_OF_LABELS = ("Treatment", "Sum", "contr.treatment", "contr.SAS")
_CODINGS = (
    *_CODINGS_OF_LABELS,
    "Helmert",
    "Diff",
    "Poly",
    "contr.sum",
    "contr.helmert",
    "contr.diff",
    "contr.poly",
)
VALUE_NAMES = (*FUNCTIONS, *_CODINGS)
"""The functions that may also stand as values, as in `C(g, contr.sum)`."""
NAMES = (*VALUE_NAMES, *_STATEFUL)


def built_in(name: str) -> Callable[..., Value] | None:
    """formulaic is imported only for a name of its own."""
    if name in FUNCTIONS or name not in NAMES:
        return FUNCTIONS.get(name)
    if name.startswith("contr."):
        return getattr(
            formulaic.transforms.contrasts.ContrastsRegistry, name.removeprefix("contr.")
        )
    return formulaic.transforms.TRANSFORMS[name]


def _is_formulaics(function: object, names: tuple[str, ...]) -> bool:
    return "formulaic" in sys.modules and any(function is built_in(name) for name in names)


def is_stateful(function: object) -> bool:
    return _is_formulaics(function, _STATEFUL)


def is_coding(function: object, of_labels: bool = False) -> bool:
    """Whether it makes contrasts; with `of_labels`, ones whose arguments name levels."""
    return _is_formulaics(function, _CODINGS_OF_LABELS if of_labels else _CODINGS)
