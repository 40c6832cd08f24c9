"""The user's own functions in a formula, and who wins when one is named like a built-in.

The names of the first release keep their meaning. Every later name yields to a callable of the
user's, so adding a term or a function breaks no program. The lists below therefore never change.
"""

from __future__ import annotations

import inspect
import types
from collections.abc import Callable, Collection, Mapping, Sequence

import numpy as np
import pandas as pd

from geogam.formula.functions import built_in
from geogam.formula.syntax import Call, as_call
from geogam.utils.notes import note, warn

_FIRST_TERMS = frozenset(("s", "te", "ti", "bps", "vc", "matern", "ad", "offset"))
_FIRST_FROM_NUMPY = (
    "abs exp expm1 log log1p log2 log10 sqrt cbrt square power sin cos tan arcsin arccos arctan "
    "arctan2 sinh cosh tanh floor ceil round sign minimum maximum clip where hypot radians "
    "degrees"
)
_FIRST_OTHERS = (
    "asin acos atan ceiling pmin pmax qlogis plogis mean median min max sum sd I c cbind ifelse "
    "as.numeric factor as.factor ordered relevel C Treatment Sum Helmert Diff Poly "
    "contr.treatment contr.sum contr.helmert contr.diff contr.poly contr.SAS poly scale center "
    "standardize bs cr cc"
)
_FIRST_FUNCTIONS = frozenset(_FIRST_OTHERS.split()) | {
    module + name for name in _FIRST_FROM_NUMPY.split() for module in ("", "np.", "numpy.")
}


def is_term(call: Call, built_in: Collection[str], scope: Mapping[str, object] | None) -> bool:
    """Whether a call is one of the `built_in` terms, and not one of a function of the user's.

    A call that the user's function could not take is still the term: one that holds another term,
    or whose arguments do not fit the function's.
    """
    if call.name not in built_in:
        return False
    if call.name in _FIRST_TERMS or not _user_can_take(call, scope):
        return True
    for inner in filter(None, map(as_call, call.arguments)):
        if inner.name in built_in and not _user_can_take(inner, scope):
            return True
    warn(
        f"{call.name}() was taken for your own function, not for geogam's term of that name. "
        "For the term, or to be rid of this warning, rename your function."
    )
    return False


def own_function(name: str, scope: Mapping[str, object] | None) -> Callable[..., object] | None:
    """What a function's name means in the user's code; None leaves it to the built-in one."""
    own = _callable_named(name, scope)
    if own is None or built_in(name) is None:
        return own
    if name in _FIRST_FUNCTIONS:  # so that `from math import log` does no harm
        is_written_by_user = isinstance(own, types.FunctionType) and (
            "site-packages" not in own.__code__.co_filename
        )
        return own if is_written_by_user else None
    if own is built_in(name):
        return None
    note(f"{name}() was taken for your own function, not for geogam's of that name.")
    return own


def _callable_named(name: str, scope: Mapping[str, object] | None) -> Callable[..., object] | None:
    """What a name such as `f` or `np.log` can be called as. A column's methods do not count, nor
    do the functions that document the terms.
    """
    root, *attributes = name.split(".")
    found = None if scope is None else scope.get(root)
    if isinstance(found, pd.Series | np.ndarray):
        return None
    for attribute in attributes:
        found = getattr(found, attribute, None)
    is_documentation = getattr(found, "__module__", None) == "geogam.terms"
    return found if callable(found) and not is_documentation else None


def _user_can_take(call: Call, scope: Mapping[str, object] | None) -> bool:
    """Whether the user has a callable of the call's name that takes such arguments."""
    if (function := _callable_named(call.name, scope)) is None:
        return False
    try:
        signature = inspect.signature(function)
    except (TypeError, ValueError):  # some compiled functions do not say
        return True
    try:
        signature.bind(*call.arguments, **call.options)
    except TypeError:
        return False
    return True


def call_own(
    function: Callable[..., object], arguments: Sequence[object], options: Mapping[str, object]
) -> object:
    """Call a function or a column's method. If it cannot cope with whole numbers that have gaps,
    as `np.where(n > 1, ...)` and `n.fillna(0.5)` cannot, it gets them as floats with NaN.
    """
    owner = getattr(function, "__self__", None)
    try:
        return function(*arguments, **options)
    except (TypeError, ValueError):
        if all(_with_nan(value) is value for value in (owner, *arguments, *options.values())):
            raise
    if isinstance(owner, pd.Series):
        function = getattr(_with_nan(owner), function.__name__)
    return function(*map(_with_nan, arguments), **{k: _with_nan(v) for k, v in options.items()})


def _with_nan(value: object) -> object:
    if isinstance(value, pd.Series) and value.dtype.kind in "iu" and value.hasnans:
        return value.astype(float)
    return value
