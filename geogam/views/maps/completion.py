"""Settle what a map's rows lack: random effects and offsets are left out, and on the model's own
sheets the other variables take the data's values or typical ones.
"""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass, replace
from itertools import compress

import numpy as np
import pandas as pd

from geogam.errors import GeogamError, listing
from geogam.families.link_family import LinkFamily
from geogam.fitting.recipe import OFFSET
from geogam.formula.variables import Column
from geogam.model.state import FittedModel
from geogam.plot import canvas
from geogam.plot.shapes import Polygons
from geogam.prediction.new_rows import Request
from geogam.tables.table import Table
from geogam.utils.arrays import Array
from geogam.utils.caching import cached_property
from geogam.utils.notes import note
from geogam.views.maps.panels import Panels


def offset_keys(model: FittedModel) -> list[str]:
    return [*model.recipe.offsets, *(key for keys in model.recipe.later_offsets for key in keys)]


def has_log_link(model: FittedModel) -> bool:
    family = model.estimate.family
    return family.link == "log" if isinstance(family, LinkFamily) else family.has_positive_mean


@dataclass
class Completion:
    """`held` are the columns that `at=` and `by=` set."""

    model: FittedModel
    panels: Panels
    held: Collection[str]

    def request(self, request: Request, rate: bool | None, kriging: bool | None) -> Request:
        model, sheet = self.model, self.panels.sheet
        terms = list(compress(model.terms, request.live(model)))
        lacking = [
            term.label
            for term in terms
            if term.basis.smooth.vanishes_for_new_levels
            and not all(map(self._is_at_hand, self._groupings(term.basis.keys)))
        ]
        if lacking:
            note(f"Random effects are left out: {', '.join(lacking)}.")
        excluded = [term.label for term in model.terms if term not in terms] + lacking
        offsets = offset_keys(model)
        has_offset = OFFSET not in offsets and all(map(self._is_at_hand, offsets))
        if rate is None:
            is_areal = isinstance(sheet.backdrop.shapes, Polygons)
            rate = not has_offset or (is_areal and has_log_link(model))
        elif not rate and OFFSET in offsets:
            raise GeogamError("rate=False needs the offset as a column. Fit with offset(column).")
        if kriging is None:
            kriging = model.errors.is_spatial and not excluded
        return replace(
            request,
            exclude=excluded,
            with_offset=not (rate and offsets),
            kriging=kriging,
            outside="nearest" if sheet.backdrop.is_clipped else request.outside,
            for_cells=True,
        )

    def _groupings(self, keys: list[str]) -> list[str]:
        return [key for key in keys if self.model.recipe.variables[key].kind == "factor"]

    def _is_at_hand(self, key: str) -> bool:
        names = self.model.columns_behind([key])
        return self._known(key) is not None or all(n in self.panels.sheet.rows for n in names)

    def table(self, request: Request) -> Table:
        model, sheet = self.model, self.panels.sheet
        period = model.errors.period_key if request.kriging else None
        keys = [*request.keys(model)[0], *filter(None, [period])]
        known = {key: own for key in keys if (own := self._known(key)) is not None}
        needed = model.columns_behind([key for key in keys if key not in known])
        lacking = [name for name in needed if name not in sheet.rows]
        if lacking and not sheet.is_own:
            noun = "raster has no layer" if sheet.is_raster else "table has no column"
            raise GeogamError(
                f"The {noun} {listing(lacking)}. Add it, or give it one value, as in "
                f"at={{{lacking[0]!r}: ...}}, or a panel for each, as in by={lacking[0]!r}."
            )
        kept = [name for name in sheet.rows if name in needed or name in self.held]
        table = Table(sheet.rows[kept].assign(**self._typical(lacking)))
        table.evaluated = known
        return table

    def _typical(self, names: list[str]) -> dict[str, pd.api.extensions.ExtensionArray]:
        inputs, count, columns, said = self.model.inputs, len(self.panels.numbers), {}, []
        for name in names:
            if name not in inputs.variables:
                raise GeogamError(f"The model has no typical value of {name}. Give map() the rows.")
            value = inputs.as_given(name, inputs.typical(name))
            column = pd.Series(list(value) if np.ndim(value) > 1 else value)  # type: ignore
            columns[name] = column.array[np.zeros(count, dtype=int)]
            shown = column.astype(object)[0]
            said.append(name if np.ndim(shown) else f"{name} = {canvas.as_text(shown)}")
        if said:
            note(f"Held at typical values: {', '.join(said)}.")
        return columns

    @cached_property
    def _fitted_slots(self) -> Array | None:
        sheet, numbers = self.panels.sheet, self.panels.of_fitted_rows(self.model)
        if numbers is None or sheet.fitted_spots is None:
            return None
        slots = numbers * sheet.backdrop.shapes.size + sheet.fitted_spots
        return np.where((numbers < 0) | (sheet.fitted_spots < 0), -1, slots)

    def _known(self, key: str) -> Column | None:
        """A variable on the rows, if the data give it one value in each shape, or in each shape in
        each panel.
        """
        sheet = self.panels.sheet
        if set(self.model.columns_behind([key])) & set(self.held):
            return None
        if key in sheet.known:
            return sheet.known[key][sheet.spots]
        if sheet.fitted_spots is None:
            return None
        column = self.model.observations.frame[key]
        found = _by_group(column, sheet.fitted_spots, sheet.spots)
        if found is None and self._fitted_slots is not None:
            return _by_group(column, self._fitted_slots, self.panels.slots)
        return found


def _by_group(column: Column, groups: Array, asked: Array) -> Column | None:
    """A column's value in each group `asked` for, and a gap in one with no rows; None if it
    varies within groups.
    """
    column, groups = column[groups >= 0], groups[groups >= 0]
    distinct, firsts, places = np.unique(groups, return_index=True, return_inverse=True)
    numbers = column.codes if isinstance(column, pd.Categorical) else column
    if not len(groups) or (numbers != numbers[firsts][places]).any():
        return None
    found = pd.Index(distinct).get_indexer(asked)
    values = column[firsts[found]]
    values[found < 0] = np.nan
    return values
