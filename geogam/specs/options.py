"""Checks of the options that a term is given, with R's spellings of them."""

from __future__ import annotations

from collections.abc import Collection, Mapping

import numpy as np

from geogam.errors import GeogamError, listing, suggestion

TERM_OPTIONS = ("by", "sp", "df", "fx", "id")
"""Those of a whole term, on whichever of its nested calls they are written."""
XT_KEYS = ("bs", "bnd", "nmax", "bndSpec", "polys", "nb", "max.knots", "seed")
"""All that any one basis's `xt=` can hold."""


def is_unset(option: str, value: object) -> bool:
    """R's ways of asking for the default."""
    is_missing = value is None or (isinstance(value, float) and np.isnan(value))
    return is_missing or (option == "k" and isinstance(value, int | float) and value == -1)


def keys_of(xt: object, known: Collection[str]) -> Mapping[str, object]:
    if not isinstance(xt, Mapping):
        raise GeogamError(f"xt= must be a list with names, such as list({next(iter(known))}=...).")
    for key in xt:
        if key not in known:
            raise GeogamError(
                f"xt= has the key {key!r}; the known ones are "
                f"{listing(known)}.{suggestion(key, known)}"
            )
    return xt


def refuse_unknown(options: Collection[str], allowed: Collection[str]) -> None:
    for name in options:
        if name not in allowed:
            known = list(dict.fromkeys([*allowed, *TERM_OPTIONS[1:]]))
            raise GeogamError(
                f"There is no option {name!r} here; there are {listing(known, 20)}."
                + suggestion(name, known)
            )


def for_each_margin(name: str, value: object, count: int) -> list[object]:
    if name == "xt" and isinstance(value, Mapping) and _names_margins(value, count):
        value = list(value.values())
    values = list(value) if isinstance(value, list | tuple | np.ndarray) else [value]
    if count == 1 and name in ("m", "knots") and len(values) > 1:
        return [value]
    if len(values) not in (1, count):
        raise GeogamError(f"{name}= needs one value, or one for each of {count} margins.")
    return values * (count // len(values))


def _names_margins(xt: Mapping[str, object], count: int) -> bool:
    """Whether a named list has an entry for each margin, which mgcv takes whatever the names."""
    holds_lists = all(isinstance(own, Mapping | str | None) for own in xt.values())
    return len(xt) == count and holds_lists and not set(xt) <= set(XT_KEYS)
