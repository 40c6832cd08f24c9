"""The errors and warnings geogam raises, and the wording of lists and suggestions in them."""

from __future__ import annotations

import difflib
from collections.abc import Iterable


class GeogamError(ValueError):
    """Bad input. The message names the term, column or value, and the remedy."""


class GeogamWarning(UserWarning):
    """The result stands, but something about it needs the user's attention."""


def suggestion(name: object, candidates: Iterable[object]) -> str:
    """Return " Did you mean 'x'?" for the nearest candidate, or nothing."""
    lowered = {str(candidate).lower(): candidate for candidate in candidates}
    close = difflib.get_close_matches(str(name).lower(), lowered, n=1)
    return f" Did you mean {lowered[close[0]]!r}?" if close else ""


def listing(values: Iterable[object], limit: int = 8) -> str:
    """Quote the first few values."""
    shown = [repr(value.item() if hasattr(value, "item") else value) for value in values]
    more = f" and {len(shown) - limit} more" if len(shown) > limit else ""
    return ", ".join(shown[:limit]) + more
