"""Which of a grid's periods each row of the data falls in."""

from __future__ import annotations

import numpy as np
import pandas as pd

from geogam.tables.columns import kind_of, places_among
from geogam.tables.misread import are_iso_times
from geogam.tables.table import Table
from geogam.tables.times import as_times
from geogam.utils.arrays import Array

TIME_WORDS = ("time", "date", "year")


def time_column(name: str, periods: pd.Series, rows: Table) -> str | None:
    """The data's column for a grid's dimension: its namesake, or else one named as a time is."""
    if name in rows:
        return name
    is_timed = kind_of(periods) == "time" or name.casefold() == "year"
    for word in TIME_WORDS if is_timed else ():
        for own in (own for own in rows.names if own.casefold() == word and own in rows):
            is_annual = kind_of(periods) != "time" or _plain(periods, name).dt.year.is_unique
            if is_annual if word == "year" else kind_of(rows[own]) != "number":
                return own
    return None


def period_numbers(periods: pd.Series, times: pd.Series, name: str) -> Array:
    """Each time's place among the periods, or -1.

    A date is in the period of its own year, month or day, if the periods go by those. Otherwise it
    is in the last to have begun, for as long as they usually last.
    """
    if kind_of(periods) != "time":
        is_dated = kind_of(periods) == "number" and _are_times(times)
        return _matched(periods, as_times(times, name).dt.year if is_dated else times)
    starts = _plain(periods, name)
    if kind_of(times) == "number":
        return (
            _matched(starts.dt.year, times) if starts.dt.year.is_unique else _matched(starts, times)
        )
    asked, step = _plain(times, name), starts.sort_values().diff().median()
    for unit, shortest, longest in (("Y", 360, np.inf), ("M", 28, 31), ("D", 1, 1)):
        goes_by_unit = pd.isna(step) or shortest <= step / pd.Timedelta(days=1) <= longest
        if goes_by_unit and (own := starts.dt.to_period(unit)).is_unique:
            return pd.Index(own).get_indexer(asked.dt.to_period(unit))
    order = np.argsort(starts.to_numpy())
    begun = np.searchsorted(starts.to_numpy()[order], asked.to_numpy(), "right") - 1
    is_within = (asked.to_numpy() - starts.to_numpy()[order][begun]) < step.to_timedelta64()
    return np.where((begun >= 0) & is_within, order[begun], -1)


def _are_times(column: pd.Series) -> bool:
    is_text = kind_of(column) == "text"
    return are_iso_times(pd.Index(column.dropna()[:100])) if is_text else kind_of(column) == "time"


def _plain(times: pd.Series, name: str) -> pd.Series:
    """Times with no zone, as NetCDF has them, which are in UTC."""
    times = as_times(times, name)
    return times if times.dt.tz is None else times.dt.tz_convert(None)


def _matched(periods: pd.Series, labels: pd.Series) -> Array:
    codes, distinct = pd.factorize(labels)
    return np.r_[places_among(distinct, list(periods)), -1][codes]
