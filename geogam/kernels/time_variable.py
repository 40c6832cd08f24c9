"""A variable of the model as a time: a number, a date, or a factor of periods."""

from __future__ import annotations

import re
from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd

from geogam.errors import listing
from geogam.formula.variables import Column, Variable
from geogam.kernels.steps import Calendar
from geogam.utils.arrays import Array
from geogam.utils.notes import note


@dataclass
class Time:
    """A time's `column`, with what is known of its steps."""

    column: Column
    step: float | None
    calendar: Calendar | None = None

    @classmethod
    def read(
        cls, variable: Variable, column: Column, step: float | None, order_matters: bool = True
    ) -> Self:
        """A factor's levels, empty ones too, are one step apart. Dates keep to their calendar,
        unless a `step` is given in days.
        """
        if isinstance(column, pd.Categorical):
            if order_matters and not variable.ordered:
                name = variable.text.strip("`")
                column = column.reorder_categories(_in_time_order(column.categories, name))
            return cls(column, 1.0 if step is None else step)
        is_date = variable.kind == "date" and step is None
        return cls(column, step, Calendar.of(column, variable.zone) if is_date else None)

    @property
    def counts(self) -> Array:
        """The times in the units that steps are measured in."""
        if isinstance(self.column, pd.Categorical):
            return np.where(self.column.codes < 0, np.nan, self.column.codes)
        return self.column if self.calendar is None else self.calendar.count(self.column)


def _in_time_order(levels: pd.Index, name: str) -> pd.Index:
    """A factor's levels as consecutive periods.

    Text in alphabetical order has no order that anyone chose. It is sorted with its numbers by
    value, so that "week 2" is before "week 10". That gets a warning, unless the labels differ only
    in one number that counts up by ones.
    """
    if levels.inferred_type != "string" or not levels.is_monotonic_increasing:
        return levels

    def pieces(label: str) -> list[str | int]:
        return [int(own) if j % 2 else own for j, own in enumerate(re.split(r"(\d+)", label))]

    levels = pd.Index(sorted(levels, key=pieces))
    first = pieces(levels[0])
    is_numbered = len(first) == 3 and all(
        pieces(label) == [first[0], int(first[1]) + j, first[2]] for j, label in enumerate(levels)
    )
    note(
        f"{name} is text, so its periods were taken to be one step apart in the order "
        f"{listing(levels, 15)}. To choose, give numbers, dates or an ordered categorical.",
        warning=not is_numbered,
    )
    return levels
