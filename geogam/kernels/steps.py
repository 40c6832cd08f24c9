"""Steps of time, for `st` and `AR1` alike: how times are counted, and what ρ is stated over."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd

from geogam.errors import GeogamError
from geogam.storage.registry import stored
from geogam.tables.times import Zone, from_days, to_days
from geogam.utils.arguments import number_between
from geogam.utils.arrays import Array
from geogam.utils.notes import note, warn

_NEARLY_ONE = 4.0
"""The unbounded form of a correlation of 0.9993."""
_COMMON = 0.1
"""A gap is common if this share of all gaps equal it, and it is this share of their median."""
_TOLERANCE = 1e-4
_MID_MONTH = 0


@stored("calendar")
@dataclass(frozen=True)
class Calendar:
    """Counts dates in calendar months, or in days by the local clock, whose lengths vary."""

    zone: Zone
    day: int | None
    """That of the month on which they fall, 31 for the last, and 0 for the very middle; or None
    if they are counted in days."""
    time: float
    """That of the day, as a share of it."""

    @classmethod
    def of(cls, days: Array, zone: Zone) -> Self | None:
        """The calendar that some dates keep to, if they keep to one."""
        days = np.unique(days[np.isfinite(days)])
        if len(days) < 2:
            return None
        local = from_days(days, zone).tz_localize(None)
        shares = to_days(pd.Series(local - local.normalize()))
        day, time = 31 if local.is_month_end.all() else int(local.day.max()), float(shares[0])
        for calendar in (cls(zone, day, time), cls(zone, _MID_MONTH, 0.0)):
            months = calendar.count(days)
            if np.abs(months - months.round()).max() < 1e-9:
                return calendar
        return None if np.ptp(shares) else cls(zone, None, time)

    @property
    def unit(self) -> str:
        return "day" if self.day is None else "month"

    def count(self, days: Array) -> Array:
        """Dates, given in days since 1970 by UTC, in the calendar's units."""
        local = from_days(days, self.zone).tz_localize(None)
        days = to_days(pd.Series(local))
        if self.day is None:
            return days
        month = local.to_numpy().astype("datetime64[M]").astype(np.int64)
        month = np.where(np.isnan(days), 0, month)
        month = month - (days < self._date_in(month))
        last = self._date_in(month)
        return month + (days - last) / (self._date_in(month + 1) - last)

    def _date_in(self, month: Array) -> Array:
        """The calendar's date in each month since 1970, in days."""
        first, after = (
            own.astype("datetime64[M]").astype("datetime64[D]").astype(np.int64)
            for own in (month, month + 1)
        )
        if not self.day:
            return (first + after) / 2
        return np.minimum(first + self.day, after) - 1 + self.time


@stored("time steps")
@dataclass(frozen=True)
class Steps:
    """The interval of time over which a correlation ρ is stated, and the range to search for ρ."""

    length: float
    whole: bool
    """Whether every gap is a whole number of steps, so that ρ can be negative."""
    extremes: tuple[float, float] | None = None
    """The shortest and longest gaps, in steps. Files before format 4 have none."""

    @classmethod
    def between(cls, gaps: Array, given: float | None = None) -> Self:
        """The shortest common gap if all are its multiples, and otherwise the median one.

        One odd gap, however short, therefore leaves the step as it was.
        """
        gaps = np.sort(gaps)
        if given is not None:
            length = number_between("step", given, 0)
        else:
            length = float(np.median(gaps))
            below, above = np.searchsorted(gaps, np.outer([1 - _TOLERANCE, 1 + _TOLERANCE], gaps))
            common = gaps[(above - below >= _COMMON * len(gaps)) & (gaps >= _COMMON * length)]
            if len(common) and _are_whole(gaps / common[0]):
                length = float(common[0])
        counts = gaps / length
        is_whole = _are_whole(counts) and counts[0] > 0.5
        return cls(length, bool(is_whole), (float(counts[0]), float(counts[-1])))

    @classmethod
    def before_format_4(cls, gaps: Array) -> Self:
        """The shortest gap if the others are its multiples, and otherwise the median one."""
        whole = _are_whole(gaps / gaps.min())
        return cls(float(gaps.min() if whole else np.median(gaps)), whole)

    def remark(self, gaps: Array, calendar: Calendar | None, has_rho_without_step: bool) -> None:
        """Say what a step is, unless it is the time's own unit."""
        is_one = abs(self.length - 1) < 1e-9
        if is_one and (calendar is None or calendar.day is None):
            return
        unit = "" if calendar is None else f", counted in {calendar.unit}s"
        message = f"rho is the correlation between times {self.length:.6g} apart{unit}."
        if has_rho_without_step and not is_one and self.before_format_4(gaps) == Steps(1.0, True):
            warn(f"{message} If your rho= is for times 1 apart, which few are, give step=1.")
        else:
            note(message)

    def correlation(self, unbounded: float) -> float:
        """ρ from its unbounded form x: tanh x for whole steps, and otherwise exp(−e^(−2x))."""
        if self.whole:
            return float(np.tanh(unbounded))
        if self.extremes is None:
            return float((1 + np.tanh(unbounded)) / 2)
        return float(np.exp(-np.exp(-2 * unbounded)))

    @property
    def bounds(self) -> tuple[float, float]:
        """Those of the unbounded form. Between them the correlation goes from nearly none over the
        shortest gap to 0.993 or more over the longest, as far as floating-point numbers allow.
        """
        if self.extremes is None:
            return -_NEARLY_ONE, _NEARLY_ONE
        shortest, longest = self.extremes
        upper = _NEARLY_ONE + float(np.log(np.clip(longest / 10, 1, 1e6))) / 2
        fastest_decay = float(np.clip(2 * _NEARLY_ONE / shortest, 2 * _NEARLY_ONE, 700))
        return -_NEARLY_ONE if self.whole else -float(np.log(fastest_decay)) / 2, upper

    def decay(self, rho: float, gaps: Array) -> Array:
        """ρ to the power of each gap's number of steps."""
        counts = np.abs(gaps) / self.length
        if rho < 0 and not _are_whole(counts):
            raise GeogamError(
                f"With rho={rho:.3g}, below zero, times must be whole steps of {self.length:g} "
                f"apart."
            )
        return rho ** (counts.round() if rho < 0 else counts)


def _are_whole(counts: Array) -> bool:
    return bool(np.allclose(counts, counts.round(), rtol=0, atol=_TOLERANCE))
