"""The user's own functions in a formula."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence

import pandas as pd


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
