"""Deal a sheet's rows to panels, such as one for each year."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd

from geogam.errors import GeogamError, listing
from geogam.inference.effects import profiles
from geogam.model.state import FittedModel
from geogam.plot import canvas
from geogam.plot.shapes import Dots
from geogam.prediction.new_rows import fitted_table
from geogam.rasters.periods import TIME_WORDS, period_numbers
from geogam.tables.columns import typed
from geogam.utils.arrays import Array, evenly_thinned
from geogam.utils.notes import note
from geogam.views.maps.sheet import Sheet

_MOST_UNASKED, _MOST = 24, 60


def positions_among(taken: pd.Series, asked: object, name: str) -> Array:
    """Where the values that `at=` gives are among the distinct ones that a column takes."""
    values = _as_column(asked, name)
    found = period_numbers(taken, values, name)
    if (found < 0).any():
        raise GeogamError(
            f"at= asks for {name} = {listing(values[found < 0])}, but the data have only "
            f"{listing(map(canvas.as_text, taken), 12)}. Choose among those."
        )
    return found


def _as_column(values: object, name: str) -> pd.Series:
    return typed(list(values) if pd.api.types.is_list_like(values) else [values], name)  # type: ignore[call-overload]


def fitted_column(model: FittedModel, name: str) -> pd.Series | None:
    """An input on every fitted row, if the model keeps it, or its levels."""
    table, frame = fitted_table(model), model.observations.frame
    if name in table:
        return table[name]
    keys = (key for key in frame.columns if model.columns_behind([key]) == [name])
    factors = (frame[key] for key in keys if isinstance(frame[key], pd.Categorical))
    return next((pd.Series(own) for own in factors), None)


@dataclass
class Panels:
    """Row i of the `sheet` is in the panel numbered `numbers[i]`, which has a row of `values`."""

    sheet: Sheet
    numbers: Array
    values: pd.DataFrame

    @classmethod
    def deal(
        cls, model: FittedModel, sheet: Sheet, by: Sequence[str] | None, at: Mapping[str, object]
    ) -> Self:
        """`by` defaults to the periods, and whatever else tells the rows of one shape apart."""
        names = list(_default_columns(model, sheet, at) if by is None else by)
        for name in [own for own in at if own in sheet.rows]:
            sheet = _chosen(sheet, name, at[name])
        for name in dict.fromkeys([*names, *at]):
            most = _MOST_UNASKED if by is None and name not in at else None
            if name in sheet.rows:
                sheet = _thinned(sheet, name, most)
            else:
                sheet = _crossed(model, sheet, name, at.get(name), most)
        names += [name for name in at if name not in names and sheet.rows[name].nunique() > 1]
        return cls._grouped(sheet, names)

    @classmethod
    def of_data(cls, sheet: Sheet, by: Sequence[str], at: Mapping[str, object]) -> Self:
        """For rows that were observed, which can be chosen among but not changed."""
        names = [name for name in by if name in sheet.rows]
        for name in names:
            if name in at:
                sheet = _with_values(sheet, name, at[name])
            else:
                sheet = _thinned(sheet, name, _MOST_UNASKED)
        return cls._grouped(sheet, names)

    @classmethod
    def _grouped(cls, sheet: Sheet, names: list[str]) -> Self:
        sheet = sheet.take(np.flatnonzero(sheet.rows[names].notna().all(axis=1)))
        if not names:
            return cls(sheet, np.zeros(len(sheet.spots), dtype=int), pd.DataFrame(index=[0]))
        groups = sheet.rows.groupby(names, observed=True)
        _require_few(groups.ngroups, names)
        return cls(sheet, groups.ngroup().to_numpy(), groups.size().index.to_frame(index=False))

    @property
    def titles(self) -> list[str]:
        columns = {
            name: list(map(canvas.as_text, own.astype(object))) for name, own in self.values.items()
        }
        return [
            ", ".join(f"{name} = {own[place]}" for name, own in columns.items())
            for place in range(len(self.values))
        ]

    @property
    def slots(self) -> Array:
        """Each row's shape and panel, as one number."""
        return self.numbers * self.sheet.backdrop.shapes.size + self.sheet.spots

    def require_one_row_each(self) -> None:
        shapes = self.sheet.backdrop.shapes
        if not isinstance(shapes, Dots) and (repeats := (np.bincount(self.slots) > 1).sum()):
            raise GeogamError(
                f"{repeats:,} of the map's {shapes.noun} have several rows. Name the column that "
                "tells them apart as by=, or keep one row for each."
            )

    def take(self, rows: Array) -> Self:
        return replace(self, sheet=self.sheet.take(rows), numbers=self.numbers[rows])

    def spread(self, values: Array) -> Array:
        """The rows' values as (panels, shapes). Those that share a shape are averaged."""
        size, known = len(self.values) * self.sheet.backdrop.shapes.size, np.isfinite(values)
        sums, counts = (np.bincount(self.slots[known], own, size) for own in (values[known], None))
        if counts.max() > 1:
            note("Rows at one place are averaged.")
        return (sums / np.where(counts, counts, np.nan)).reshape(len(self.values), -1)

    def of_fitted_rows(self, model: FittedModel) -> Array | None:
        """Each fitted row's panel, or -1; None if the model does not keep what would tell."""
        found = np.zeros(len(model.index), dtype=int)
        panels = np.zeros(len(self.values), dtype=int)
        for name, own in self.values.items():
            if (column := fitted_column(model, str(name))) is None:
                return None
            codes, taken = pd.factorize(own)
            places = period_numbers(pd.Series(taken), column, str(name))
            found = np.where((found < 0) | (places < 0), -1, found * len(taken) + places)
            panels = panels * len(taken) + codes
        return pd.Index(panels).get_indexer(found)


def _default_columns(model: FittedModel, sheet: Sheet, at: Mapping[str, object]) -> list[str]:
    rows = sheet.rows
    marks = list(model.index.names[2:]) if model.pattern is not None else []
    usual = dict.fromkeys([*profiles.period_columns(model), *marks])
    names = [name for name in usual if name not in at and name not in sheet.dimensions]
    names = [name for name in names if name not in rows or rows[name].nunique() > 1]
    if isinstance(sheet.backdrop.shapes, Dots) or sheet.fitted_spots is not None:
        return names

    def repeats(names: list[str]) -> int:
        given = [name for name in dict.fromkeys([*names, *at]) if name in rows]
        return int(rows[given].assign(**{"(spot)": sheet.spots}).duplicated().sum())

    times = [name for name in rows if str(name).casefold() in TIME_WORDS]
    levels = [n for n in model.inputs.variables if n in rows and profiles.is_discrete(model, n)]
    left = repeats(names)
    for name in [*times, *sheet.dimensions, *profiles.period_columns(model), *levels]:
        if left and name in rows and (fewer := repeats([*names, name])) <= left / 2:
            names, left = [*names, name], fewer
    return names


def _chosen(sheet: Sheet, name: str, values: object) -> Sheet:
    """The rows with these values of a column that tells a shape's rows apart. Any other column is
    dropped, so that it can be given the values.
    """
    column = sheet.rows[name]
    if name in sheet.dimensions or column.groupby(sheet.spots).nunique().max() > 1:
        return _with_values(sheet, name, values)
    return replace(sheet, rows=sheet.rows.drop(columns=name))


def _with_values(sheet: Sheet, name: str, values: object) -> Sheet:
    codes, taken = pd.factorize(sheet.rows[name], sort=True)
    wanted = positions_among(pd.Series(taken), values, name)
    return sheet.take(np.flatnonzero(np.isin(codes, wanted)))


def _thinned(sheet: Sheet, name: str, most: int | None) -> Sheet:
    codes, taken = pd.factorize(sheet.rows[name], sort=True)
    return sheet.take(np.flatnonzero(np.isin(codes, _some(len(taken), most, name))))


def _crossed(
    model: FittedModel, sheet: Sheet, name: str, values: object, most: int | None
) -> Sheet:
    """Repeat a sheet for each of a column's `values`, or else of its fitted ones."""
    variable = model.inputs.variables[profiles.require_column(model, name)]
    if values is None:
        column = pd.Series(variable.display(profiles.groups_of(model, name, True)[name]))
    else:
        column = _as_column(values, name).drop_duplicates()
    column = column.iloc[_some(len(column), most, name)]
    _require_few(len(column), [name])
    slow, fast = np.divmod(np.arange(len(column) * len(sheet.spots)), len(sheet.spots))
    sheet = sheet.take(fast)
    sheet.rows[name] = column.array[slow]
    return sheet


def _some(count: int, most: int | None, name: str) -> Array:
    if most is None or count <= most:
        return np.arange(count)
    note(f"{most // 2} of the {count:,} values of {name} are drawn.")
    return evenly_thinned(np.arange(count), most // 2)


def _require_few(count: int, names: list[str]) -> None:
    if count > _MOST:
        raise GeogamError(
            f"{listing(names)} would give {count:,} panels; the limit is {_MOST}. Choose some "
            f"values, as in at={{{names[0]!r}: [...]}}."
        )
