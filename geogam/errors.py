"""The errors and warnings geogam raises, and the wording of lists and suggestions in them."""

from __future__ import annotations

import difflib
from collections.abc import Iterable


class GeogamError(ValueError):
    """Bad input. The message names the term, column or value, and the remedy.

    It is a `ValueError`, so code that catches those catches it too.

    See Also
    --------
    GeogamWarning : For a result that stands but needs attention.

    Examples
    --------
    >>> from geogam import GeogamError, datasets, gam
    >>> try:
    ...     gam("value ~ s(room)", datasets.boston().data)
    ... except GeogamError as error:
    ...     print(error)  # doctest: +ELLIPSIS
    'room' is not a column of the data ... Did you mean 'rooms'?
    """


class GeogamWarning(UserWarning):
    """The result stands, but something about it needs the user's attention.

    A fit that did not converge gives one, and so do rows that lie outside a mesh. It is a
    `UserWarning`; `warnings.simplefilter("error", GeogamWarning)` makes each one an exception.

    See Also
    --------
    GeogamError : For input from which no result can be had.

    Examples
    --------
    A boundary that crosses itself is repaired, with a warning.

    >>> import warnings
    >>> from geogam import GeogamWarning, triangulate
    >>> with warnings.catch_warnings(record=True) as caught:
    ...     warnings.simplefilter("always", GeogamWarning)
    ...     mesh = triangulate([(0, 0), (2, 2), (2, 0), (0, 2)], 20)
    >>> print(caught[0].message)  # doctest: +ELLIPSIS
    The boundary was repaired: self-intersection, first at (1, 1). ...
    """


def suggestion(name: object, candidates: Iterable[object]) -> str:
    """Return " Did you mean 'x'?" for the nearest candidate, or nothing."""
    lowered = {str(candidate).lower(): candidate for candidate in candidates}
    close = difflib.get_close_matches(str(name).lower(), lowered, n=1)
    return f" Did you mean {lowered[close[0]]!r}?" if close else ""


def _as_python(value: object) -> object:
    """A scalar from NumPy or a like library as Python's own, which prints without its type."""
    return value.item() if hasattr(value, "item") else value


def listing(values: Iterable[object], limit: int = 8) -> str:
    """Quote the first few values."""
    shown = [repr(_as_python(value)) for value in values]
    more = f" and {len(shown) - limit} more" if len(shown) > limit else ""
    return ", ".join(shown[:limit]) + more
