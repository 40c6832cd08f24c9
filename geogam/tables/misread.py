"""Signs that a column of text is not the set of labels that it seems."""

from __future__ import annotations

import re
import unicodedata

import pandas as pd

from geogam.errors import GeogamError, listing
from geogam.tables.times import ISO
from geogam.utils.notes import warn

_MISSING_WORDS = {"", "-", "--", ".", "?", "na", "n/a", "n.a.", "#n/a", "nan", "null", "none"}
_LIKE_A_NUMBER = r"[-+\u2212(]?[.,]?\d[\d.,' \u00a0\u202f]*[%)]?"
_LIKE_A_DATE = r"\d{1,2}([./-])\d{1,2}\1(?:\d\d|\d{4})(?: \d\d?:\d\d.*)?"
_MOST_LABELS = 20
"""More distinct numbers than this are hardly meant as labels."""


def _words(values: pd.Index) -> pd.Series:
    return pd.Series([str(value).strip() for value in values], dtype=object)


def are_codes(values: pd.Index) -> bool:
    """Whether all the values are runs of digits, such as "07"."""
    return all(isinstance(value, str) and value.removeprefix("-").isdecimal() for value in values)


def are_long_numbers(values: pd.Index) -> bool:
    """Whether all are runs of digits, and some have more digits than a float would keep."""
    return are_codes(values) and any(len(value) >= 16 for value in values)


def has_leading_zeros(values: pd.Index) -> bool:
    return bool(_words(values).str.fullmatch(r"0\d+").any())


def need_all_their_digits(values: pd.Index) -> bool:
    """Whether these are numbers with a reason to be text: leading zeros, or very many digits."""
    return are_codes(values) and (has_leading_zeros(values) or are_long_numbers(values))


def are_iso_times(values: pd.Index) -> bool:
    return all(isinstance(value, str) and ISO.fullmatch(value) for value in values)


def refuse_disguises(name: str, values: pd.Index, numbers_needed: bool) -> None:
    """Catch numbers or dates that were read as text, lest they become a huge factor."""
    words = _words(values)
    if words.str.fullmatch(_LIKE_A_DATE).all():
        remedy = (
            "Convert them with pd.to_datetime(..., format=), or give bam() the format, as in "
            f"dtype={{{name!r}: '%d/%m/%Y'}}."
        )
        found = (
            f"{name} holds dates as text, such as {values[0]!r}, with day and month in either order"
        )
        if numbers_needed:
            raise GeogamError(f"{found}. {remedy}")
        warn(f"{found}; they were taken as labels. {remedy}")
        return
    is_time = words.map(lambda word: bool(ISO.fullmatch(word))).to_numpy(dtype=bool)
    if not is_time.all() and is_time.sum() >= 5 * (~is_time).sum():
        raise GeogamError(
            f"{name} holds dates except for {listing(values[~is_time], 3)}. Replace that with a "
            f"missing value, or write factor({name}) for labels."
        )
    is_long = words.str.fullmatch(r"\d{16,}").any()
    if numbers_needed or not (has_leading_zeros(values) or is_long):
        _refuse_numbers(name, values, words, numbers_needed)


def refuse_bounds(name: str, values: pd.Index) -> None:
    """Catch measurements such as "<0.5", where numbers are needed."""
    found = (
        _words(values).str.extract(r"^([<≤]|[>≥])=?\s*([-+]?[\d.,]*\d(?:[eE][-+]?\d+)?)$").dropna()
    )
    if len(found):
        sign, limit = found.iloc[0]
        bounds = f"-Inf and {limit}" if sign in "<≤" else f"{limit} and Inf"
        raise GeogamError(
            f"{name} has bounds such as {sign + limit!r} among its numbers. For a response, "
            "make two "
            f"columns, which are equal for an exact value and for this one are {bounds}, and fit "
            "'cbind(lower, upper) ~ ...' with Censored(). For a covariate, choose a number."
        )


def _refuse_numbers(name: str, values: pd.Index, words: pd.Series, numbers_needed: bool) -> None:
    plain = pd.to_numeric(words, errors="coerce").notna().to_numpy()
    numeric = plain | words.str.fullmatch(_LIKE_A_NUMBER).to_numpy(dtype=bool)
    strays, is_many = values[~numeric], numbers_needed or len(values) > _MOST_LABELS
    if numbers_needed or (is_many and plain.sum() >= 5 * (~plain).sum()):
        refuse_bounds(name, values)
    if plain.all() and (is_many or words.str.contains(".", regex=False).any()):
        raise GeogamError(
            f"{name} holds numbers stored as text, such as {values[0]!r}. Write "
            f"as.numeric({name}), or factor({name}) if they are labels."
        )
    if not len(strays) and not plain.all() and (is_many or plain.sum() >= 5 * (~plain).sum()):
        raise GeogamError(
            f"{name} holds numbers written as text, such as {values[~plain][0]!r}. Convert them to "
            f"numbers, or write factor({name}) if they are labels."
        )
    marks_gaps = words[~numeric].str.lower().isin(_MISSING_WORDS).all()
    count = numeric.sum() if is_many else plain.sum()
    if len(strays) and (
        (count > 1 and marks_gaps) or count >= (1 if numbers_needed else 5) * len(strays)
    ):
        raise GeogamError(
            f"{name} is numeric except for {listing(strays, 3)}. Replace that with a missing "
            f"value (pd.to_numeric(..., errors='coerce')), or write factor({name}) for labels."
        )


def warn_if_day_could_be_month(text: str) -> None:
    """For text that is compared with times, which pandas reads month first if it can."""
    if re.fullmatch(_LIKE_A_DATE, text):
        first, second = map(int, re.split(r"[./-]", text)[:2])
        if first != second and max(first, second) <= 12:
            warn(f"{text!r} was read with the month first. Write dates as in '2024-01-31'.")


def warn_of_lookalikes(name: str, levels: pd.Index) -> None:
    seen: dict[str, object] = {}
    for level in levels:
        plain = " ".join(unicodedata.normalize("NFKC", str(level)).casefold().split()).rstrip(".")
        # Short codes such as aa, Aa and AA often differ by case on purpose.
        if plain in seen and (len(plain) > 2 or len(str(level)) != len(str(seen[plain]))):
            warn(
                f"{name} has levels that differ only in case, spacing or encoding, such as "
                f"{seen[plain]!a} and {level!a}. They are kept apart; recode them if they are one."
            )
            return
        seen[plain] = level
