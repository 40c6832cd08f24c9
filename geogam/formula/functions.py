"""The functions that formulas may call by name. A loaded model can call nothing else."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS
from formulaic.transforms.contrasts import ContrastsRegistry
from scipy import special

from geogam.errors import GeogamError, listing


@dataclass
class Labels:
    """What `factor()` and `C()` return: values to be treated as levels."""

    values: Any
    levels: Any = None
    ordered: bool = False


def _factor(values: Any, levels: Any = None, ordered: bool = False) -> Labels:
    return Labels(values, levels, ordered)


def _relevel(values: Any, ref: Any) -> Labels:
    values = values.values if isinstance(values, Labels) else values
    levels = list(pd.Categorical(values).categories)
    return Labels(values, [ref, *(level for level in levels if level != ref)])


def _combine(*items: Any) -> list[Any]:
    return [value for item in items for value in (item if np.ndim(item) else [item])]


def _log(x: Any, base: float | None = None) -> Any:
    return np.log(x) if base is None else np.log(x) / np.log(base)


def _ifelse(test: Any, yes: Any, no: Any) -> Any:
    missing = pd.isna(test)
    return pd.Series(np.where(np.where(missing, False, test).astype(bool), yes, no)).mask(missing)


def _numeric(values: Any) -> Any:
    numbers = pd.to_numeric(pd.Series(values), errors="coerce")
    if (lost := numbers.isna() & pd.notna(values)).any():
        raise GeogamError(f"as.numeric() met {listing(pd.unique(pd.Series(values)[lost]))}.")
    return numbers.astype(float)


CONSTANTS = {"TRUE": True, "FALSE": False, "T": True, "F": False, "True": True, "False": False}
LITERALS: dict[str, Any] = {**CONSTANTS, "NULL": None, "None": None, "NA": np.nan, "pi": np.pi}

_ELEMENTWISE = (
    "abs exp expm1 log log1p log2 log10 sqrt cbrt square power sin cos tan arcsin arccos arctan "
    "arctan2 sinh cosh tanh floor ceil round sign minimum maximum clip where hypot radians degrees"
)
NUMPY: dict[str, Callable[..., Any]] = {name: getattr(np, name) for name in _ELEMENTWISE.split()}

FUNCTIONS: dict[str, Callable[..., Any]] = {
    **NUMPY,
    **{f"{module}.{name}": f for name, f in NUMPY.items() for module in ("np", "numpy")},
    "log": _log,
    "asin": np.arcsin,
    "acos": np.arccos,
    "atan": np.arctan,
    "ceiling": np.ceil,
    "pmin": np.minimum,
    "pmax": np.maximum,
    "qlogis": special.logit,
    "plogis": special.expit,
    "mean": np.nanmean,
    "median": np.nanmedian,
    "min": np.nanmin,
    "max": np.nanmax,
    "sum": np.nansum,
    "sd": lambda x: np.nanstd(x, ddof=1),
    "I": lambda x: x,
    "c": _combine,
    "cbind": lambda *columns: np.column_stack([np.asarray(c, dtype=float) for c in columns]),
    "ifelse": _ifelse,
    "as.numeric": _numeric,
    "factor": _factor,
    "as.factor": _factor,
    "ordered": lambda values, levels=None: _factor(values, levels, True),
    "relevel": _relevel,
    "C": lambda values, contrasts=None, levels=None: _factor(values, levels),
    **{name: TRANSFORMS[name] for name in ("Treatment", "Sum", "Helmert", "Diff", "Poly")},
    **{
        f"contr.{name}": getattr(ContrastsRegistry, name)
        for name in ("treatment", "sum", "helmert", "diff", "poly", "SAS")
    },
}

STATEFUL: dict[str, Callable[..., Any]] = {
    name: TRANSFORMS[name] for name in ("poly", "scale", "center", "standardize", "bs", "cr", "cc")
}
"""formulaic's transforms that learn from the data and must repeat themselves at prediction."""
