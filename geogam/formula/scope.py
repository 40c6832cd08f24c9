"""Where a formula's names can be found: among the caller's variables, or the data's columns."""

from __future__ import annotations

import re
import sys
from collections import ChainMap
from collections.abc import Container, Mapping, Sequence
from functools import lru_cache
from itertools import chain

import pandas as pd

from geogam.errors import GeogamError
from geogam.formula.functions import LITERALS
from geogam.formula.parse import parse_formula
from geogam.formula.syntax import as_call, tokenize
from geogam.tables.wanted import OTHERS, Wanted
from geogam.utils.notes import PACKAGE_FOLDER

MAX_TEXTS = 50
"""A longer list is one of labels, and not of formulas."""


def caller_scope() -> Mapping[str, object]:
    """The variables of the nearest calling code outside geogam."""
    frame = sys._getframe()
    while frame.f_back is not None and frame.f_code.co_filename.startswith(PACKAGE_FOLDER):
        frame = frame.f_back
    scopes = [dict(frame.f_locals)]
    # A comprehension has a frame of its own, and cannot see names that only the formula uses.
    while frame.f_back is not None and frame.f_code.co_name.endswith(("comp>", "<genexpr>")):
        frame = frame.f_back
        scopes.append(dict(frame.f_locals))
    return ChainMap(*scopes, frame.f_globals)


def columns_in(*texts: object, scope: Container[str] = ()) -> Wanted:
    """The columns that some formulas, expressions or bare column names may read. A pandas column
    may be one of the data's own, and so counts by its name.
    """
    wanted = Wanted()
    for text in texts:
        if isinstance(text, str):
            wanted |= Wanted(frozenset([text])) | _mentioned(text, scope)
            wanted |= Wanted(alone=_standing_alone(text))
        elif isinstance(text, list | tuple) and text and isinstance(text[0], str):
            wanted |= columns_in(*text[:MAX_TEXTS], scope=scope)
        elif isinstance(text, pd.Series):
            wanted |= Wanted(frozenset([str(text.name)]))
    return wanted


def coordinates_in(formula: str | Sequence[str]) -> list[tuple[str, str]]:
    """The names that are the two coordinates of a term for places."""
    texts = formula if isinstance(formula, list | tuple) else [formula]
    name = r"\s*([\w.]+|`[^`]+`)\s*"
    pattern = rf"\b(?:bps|matern)\({name},{name}[,)]"
    pairs = (pair for text in texts if isinstance(text, str) for pair in re.findall(pattern, text))
    return [(x.strip("`"), y.strip("`")) for x, y in pairs]


def _mentioned(text: str, scope: Container[str]) -> Wanted:
    try:
        tokens = tokenize(text)
    except GeogamError:  # a column's name, or a fault that the parser will report
        return Wanted()
    words, names, needed = ["", "", *(token.text for token in tokens), ""], set(), set()
    for token, earlier, before, after in zip(tokens, words, words[1:], words[3:]):
        name = token.text[1:-1] if token.kind in ("quoted", "text") else token.text
        if token.kind == "text" and (before == "[" or earlier == "Q"):
            names.add(name)
        elif token.kind in ("name", "quoted") and after != "=":
            # x.dt.hour and x.abs() read the column x.
            parts = name.split(".")
            names.update(".".join(parts[:count]) for count in range(1, len(parts)))
            if after != "(":
                names.add(name)
                needed.update([name] * (name not in scope and name not in LITERALS))
    return Wanted(frozenset(names), frozenset(needed), "." in words)


@lru_cache(maxsize=256)  # it is asked again for each prediction and each fold
def _standing_alone(formula: str) -> frozenset[str]:
    """What a formula takes as a factor if it holds labels, and as a slope if it holds numbers."""
    _, tilde, terms = formula.partition("~")
    try:
        parsed = parse_formula(f"`(response)` ~ {terms}", (), [OTHERS]).parametric if tilde else []
        return frozenset(name.strip("`") for text in set(chain(*parsed)) for name in _bare(text))
    except GeogamError:
        return frozenset()


def _bare(text: str) -> list[str]:
    """A term itself, its `by=`, or the variables of a random effect."""
    if (call := as_call(text)) is None:
        return [text]
    is_random = any(word in call.options.get("bs", "") for word in ("'re'", '"re"'))
    by = [call.options["by"]] if "by" in call.options else []
    return [*by, *(call.arguments if is_random or call.name == "I" else ())]
