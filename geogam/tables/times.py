"""Times and durations. As numbers, both are days: a time's since 1970 began, in UTC if zoned."""

from __future__ import annotations

import datetime
import re
from typing import TypeAlias

import numpy as np
import pandas as pd

from geogam.errors import GeogamError, listing
from geogam.tables.libraries import DATES
from geogam.utils.arrays import Array
from geogam.utils.notes import warn

Zone: TypeAlias = datetime.tzinfo | None
"""None for clock times that name no zone."""

ISO = re.compile(
    r"\d{4}-\d\d-\d\d(?:[T ]\d\d:\d\d(?::\d\d(?:\.\d+)?)?(?: ?(?:Z|UTC|[+-]\d\d(?::?\d\d)?))?)?"
)
_OFFSET = r":\d\d(?:\.\d+)? ?(Z|UTC|[+-]\d\d(?::?\d\d)?)$"
_MICROSECONDS_A_DAY = 86_400e6


def offsets_in(text: pd.Series) -> set[str]:
    """The offsets from UTC that some ISO 8601 times state; "" stands for none."""
    return set(text.str.extract(_OFFSET, expand=False).fillna("").replace("UTC", "Z"))


def zone_of_offsets(offsets: set[str], name: str) -> Zone:
    """One offset is a zone. Several, as either side of summer time, are known only as instants."""
    if "" in offsets and len(offsets) > 1:
        raise _mixed(name)
    if offsets <= {""}:
        return None
    return pd.Timestamp(f"2000-01-01T00:00{min(offsets) if len(offsets) == 1 else 'Z'}").tzinfo


def from_iso(text: pd.Series, zone: Zone) -> pd.Series:
    times = pd.to_datetime(text.str.replace(" ?UTC$", "Z", regex=True), utc=True, format="ISO8601")
    return times.dt.tz_convert(zone)


def _mixed(name: str) -> GeogamError:
    return GeogamError(
        f"{name} mixes times that have a time zone with times that have none. Give them all "
        "one, as with .dt.tz_localize(zone)."
    )


def as_times(column: pd.Series, name: str) -> pd.Series:
    """A datetime column, from datetimes, periods, dates or ISO 8601 text."""
    if column.dtype.kind == "M":
        return column
    if isinstance(column.dtype, pd.PeriodDtype):
        return column.dt.to_timestamp()
    column = column.astype(object)
    known = column.dropna()
    try:
        if pd.api.types.infer_dtype(known) == "string":
            return from_iso(column, zone_of_offsets(offsets_in(known), name))
        if any(map(pd.api.types.is_number, known)):
            raise ValueError("it holds plain numbers")
        zones = {pd.Timestamp(value).tzinfo for value in known}
        if None in zones and len(zones) > 1:
            raise _mixed(name)
        zone = datetime.UTC if len(set(map(str, zones))) > 1 else next(iter(zones), None)
        return pd.to_datetime(column, utc=True, format="ISO8601").dt.tz_convert(zone)
    except GeogamError:
        raise
    except (ValueError, TypeError) as error:
        reason = str(error).split("\n")[0].removesuffix(" You might want to try:").rstrip(".")
        raise GeogamError(f"{name} must hold dates, such as '2024-01-31': {reason}.") from None


def in_zone(times: pd.Series, zone: Zone, name: str) -> pd.Series:
    """The same instants on the clock of the `zone` that a model was fitted in."""
    own = times.dt.tz
    if (own is None) == (zone is None):
        return times if zone is None else times.dt.tz_convert(zone)
    if times.isna().all():
        return times.dt.tz_localize(zone)
    first = listing([str(times.dropna().iloc[0])])
    if own is None:
        raise GeogamError(
            f"{name} has no time zone, as in {first}, but the model's times are in {zone}. Say "
            "which is meant, with .tz_localize(zone) or an offset such as '2024-01-31 12:00+01:00'."
        )
    raise GeogamError(
        f"{name} has a time zone, as in {first}, but the model's times have none. Drop it with "
        ".tz_localize(None), or fit with zones."
    )


def for_model(times: pd.Series, zone: Zone, name: str) -> pd.Series:
    """New times for a model that was fitted in `zone`. If only one side has a zone, the other is
    taken as UTC, and the new times stay on their own clock.
    """
    own = times.dt.tz
    if (own is None) == (zone is None) or times.isna().all():
        return in_zone(times, zone, name)
    if own is None:
        warn(
            f"{name} has no time zone, but the model's times are in {zone}, so it was read as UTC. "
            "Say which is meant, with .tz_localize(zone) or an offset such as '12:00+01:00'."
        )
        return times.dt.tz_localize("UTC")
    warn(
        f"{name} has a time zone, but the model's times have none, so they were taken as UTC. To "
        "use the times on the clock, drop the zone with .tz_localize(None)."
    )
    return times


def are_dates(column: pd.Series) -> bool:
    """Whether these are dates, and not times that happen to be midnights.

    pandas has no type for dates. It holds NumPy's in seconds, and so we hold every library's.
    """
    if column.dtype != DATES:
        return False
    return bool(((column == column.dt.normalize()) & column.dt.year.between(1, 9999)).all())


def to_days(column: pd.Series) -> Array:
    """A datetime or timedelta column in days, whatever its resolution."""
    if column.dtype.kind == "m":
        return column.to_numpy() / np.timedelta64(1, "D")
    instants = (column if column.dt.tz is None else column.dt.tz_convert(None)).to_numpy()
    microseconds = instants.astype("datetime64[us]").astype(np.int64)
    return np.where(np.isnat(instants), np.nan, microseconds / _MICROSECONDS_A_DAY)


def from_days(days: Array, zone: Zone) -> pd.DatetimeIndex:
    known = np.isfinite(days)
    microseconds = np.round(np.where(known, days, 0) * _MICROSECONDS_A_DAY).astype(np.int64)
    instants = np.where(known, microseconds.astype("datetime64[us]"), np.datetime64("NaT", "us"))
    return pd.DatetimeIndex(instants, tz="UTC").tz_convert(zone)
