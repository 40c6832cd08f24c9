"""The values on each of a model's maps, with their names and colour scales."""

from __future__ import annotations

import re
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from geogam.errors import GeogamError
from geogam.families.link_family import LinkFamily, takes_trials
from geogam.fitting.recipe import OFFSET
from geogam.formula.scope import columns_in
from geogam.inference.diagnostics import residuals
from geogam.inference.effects import profiles
from geogam.inference.uncertainty.posteriors import Posteriors
from geogam.model.state import FittedModel
from geogam.plot import canvas
from geogam.plot.atlas import MapSet
from geogam.plot.scales import Meaning, Scale
from geogam.prediction.new_data import as_raster
from geogam.prediction.new_rows import Request
from geogam.prediction.predict import Prediction
from geogam.prediction.quantities import parameter_names
from geogam.tables.table import Table
from geogam.utils.arguments import one_of
from geogam.utils.arrays import Array
from geogam.utils.caching import cached_property
from geogam.utils.notes import note, warn
from geogam.views.maps.completion import Completion, has_log_link, offset_keys
from geogam.views.maps.given import given_sheet
from geogam.views.maps.own import data_sheet, fitted_points, fitted_rows_in, own_sheet
from geogam.views.maps.panels import Panels, fitted_column
from geogam.views.maps.sheet import Sheet

_SHOWS = ("mean", "se", "lower", "upper", "exceedance", "residuals")
_RESIDUAL = "(residual)"


@dataclass
class _Shown:
    """Values for some panels' rows. Those with the same `quantity` share a scale."""

    panels: Panels
    values: Array
    title: str
    quantity: str
    meaning: Meaning


@dataclass
class ModelMaps:
    """The fields after the first two are the arguments of `GAM.map`."""

    model: FittedModel
    posteriors: Posteriors
    new: object
    above: object
    by: Sequence[str] | None
    at: Mapping[str, object]
    type: Hashable
    times: float | None
    level: float
    estimate: str
    covariance: str | None
    request: Request
    rate: bool | None
    kriging: bool | None
    rug: bool
    _tables: dict[str, pd.DataFrame] = field(default_factory=dict)

    def sets(self, shows: Sequence[Hashable], cmap: object, norm: object) -> list[MapSet]:
        names = [*parameter_names(self.model.estimate.family), "survival"]
        one_of("type", self.type, ["response", "link", *names])
        shows = [one_of("show", show, dict.fromkeys([*_SHOWS, *names])) for show in shows]
        if not shows or (self.above is None) == ("exceedance" in shows):
            raise GeogamError("show='exceedance' and above= go together, as in above=0.2.")
        has_limits = bool({"se", "lower", "upper"} & set(shows))
        alike: dict[str, list[_Shown]] = {}
        for show in shows:
            for shown in self._shown(show, has_limits):
                alike.setdefault(shown.quantity, []).append(shown)
        return [self._set(own, cmap, norm) for own in alike.values()]

    def _set(self, alike: list[_Shown], cmap: object, norm: object) -> MapSet:
        first, panels = alike[0], alike[0].panels
        values = np.vstack([panels.spread(own.values) for own in alike])
        if np.isnan(values).all():
            raise GeogamError(
                "There is no prediction anywhere on this map. Check that its coordinates are in "
                "the model's units and CRS, and that its layers have values."
            )
        titles = [
            ", ".join(filter(None, [own.title * (len(alike) > 1 or own.title != "mean"), where]))
            for own in alike
            for where in panels.titles
        ]
        scale = Scale.suiting(values, first.meaning, cmap, norm)
        sites = self._sites(panels) * len(alike) if self.rug else None
        return MapSet(panels.sheet.backdrop, values, titles, first.quantity, scale, sites)

    def _sites(self, panels: Panels) -> list[Array]:
        if (found := fitted_points(self.model)) is None:
            raise GeogamError("The model does not know where its rows are. Leave out rug=.")
        points = panels.sheet.place.converted(found[1], found[0])
        numbers = panels.of_fitted_rows(self.model)
        if numbers is not None and self.model.pattern is not None:
            numbers = numbers[self.model.pattern.rows]
        return [points if numbers is None else points[numbers == j] for j in panels.values.index]

    # Where

    @cached_property
    def _wanted(self) -> list[str]:
        """Every column that may be of use."""
        model = self.model
        roles = [model.recipe.response, *filter(None, [model.recipe.weights])]
        keys = [key for key in model.recipe.variables if key not in roles]
        shared = model.recipe.membership.keys if model.recipe.membership else []
        named = columns_in(self.above, *(self.by or ()), *self.at, *shared).names
        return list(dict.fromkeys([*model.columns_behind(keys), *sorted(named)]))

    @cached_property
    def _panels(self) -> Panels:
        model, sheet = self.model, self._sheet()
        if model.recipe.membership is not None:
            sheet.rows = model.recipe.with_regions(Table(sheet.rows)).as_frame()
        panels = Panels.deal(model, sheet, self.by, self.at)
        panels.require_one_row_each()
        return panels

    def _sheet(self) -> Sheet:
        model = self.model
        if self.new is not None:
            return given_sheet(model, self.new, self._wanted, self.at)
        has_panels = self.by or set(profiles.period_columns(model)) - set(self.at)
        return own_sheet(model, self._wanted, self.at, 10 if has_panels else 1)

    @cached_property
    def _rows(self) -> tuple[Table, Request]:
        if pd.api.types.is_list_like(self.above):
            raise GeogamError("On a map, above= must be one number, or name a column or a layer.")
        held = {*self.at, *(self.by or ()), *self._panels.values, *columns_in(self.above).names}
        completion = Completion(self.model, self._panels, held)
        request = completion.request(self.request, self.rate, self.kriging)
        is_ratio = self.model.estimate.family.is_relative and self.times is None
        request = replace(
            request,
            with_strata=self.times is not None,
            without_constants=is_ratio and self.type != "link",
        )
        return completion.table(request), request

    # What

    @cached_property
    def _time(self) -> object:
        times = np.ravel(np.array(self.times, dtype=object))
        if len(times) != 1:
            raise GeogamError("A map is of survival to one time. Give times= one number.")
        return times[0]

    def _shown(self, show: Hashable, has_limits: bool) -> list[_Shown]:
        if show == "residuals":
            return [self._residuals()]
        if show == "exceedance":
            return [self._exceedance()]
        part, kind = (str(show), self.type) if show in _SHOWS else ("mean", show)
        table = self._predicted(kind, has_limits)["fit" if part == "mean" else part]
        title = f"{part} {self.level:.0%} limit" if part in ("lower", "upper") else part
        found = []
        for name in table.columns if kind in ("response", "link") else [kind]:
            quantity, meaning = self._described(kind, name)
            if part == "se":
                title, quantity, meaning = "", f"standard error of {quantity}", "error"
            own = _Shown(self._panels, table[name].to_numpy(), title, quantity, meaning)
            if self.model.estimate.family.has_classes and kind != "link":
                own.title = canvas.as_text(name) + f", {title}" * (part in ("lower", "upper"))
            found.append(own)
        return found

    def _predicted(self, kind: Hashable, se: bool) -> pd.DataFrame:
        """The columns are `fit` and any limits, and under those each parameter or class."""
        kind = str(kind) if kind in ("response", "link", "survival") else "parameters"
        if kind not in self._tables:
            posterior = self.posteriors.of(self.estimate, self.covariance, se)
            found = Prediction(kind, posterior, se, level=self.level, times=self._time).run(
                *self._rows
            )
            table = pd.DataFrame(found)
            if isinstance(found, pd.Series) or (se and table.columns.nlevels == 1):
                table = pd.concat({kind: table}, axis=1).swaplevel(axis=1)
            elif not se:
                table = pd.concat({"fit": table}, axis=1)
            self._tables[kind] = table
            self._count_gaps(table.isna().all(axis=1).to_numpy())
        return self._tables[kind]

    def _exceedance(self) -> _Shown:
        if self.type != "response":
            raise GeogamError("An exceedance is that of the mean response. Leave out type=.")
        posterior = self.posteriors.of(self.estimate, self.covariance, True)
        chances = Prediction("exceedance", posterior, above=self.above).run(*self._rows)
        self._count_gaps(chances.isna().to_numpy())
        mean = self._described("response", "response")[0]
        quantity = f"chance that {mean} > {canvas.as_text(self.above)}"
        return _Shown(self._panels, chances.to_numpy(), "", quantity, "exceedance")

    def _count_gaps(self, is_lost: Array) -> None:
        """The model's own grid may well be larger than its mesh, but the user's is a surprise."""
        sheet, is_full = self._panels.sheet, self._rows[0].is_complete()
        lost = len(np.unique(sheet.spots[is_lost & is_full]))
        if lost and not sheet.is_own and not is_lost.all():
            warn(
                f"{lost:,} {sheet.backdrop.shapes.noun} that have data have no prediction. Those "
                "outside the mesh are filled by outside='nearest'."
            )

    def _described(self, kind: Hashable, name: Hashable) -> tuple[str, Meaning]:
        model, family = self.model, self.model.estimate.family
        if kind == "link":
            return "linear predictor" + f" for {name}" * (name != kind), "amount"
        if kind == "survival":
            return f"survival to {canvas.as_text(self._time)}", "probability"
        if family.is_relative:
            note("Ratios are to the data's average, without what is the same all over the map.")
            return "hazard ratio", "risk"
        if family.has_classes or takes_trials(family):
            return "probability", "probability"
        if kind not in ("response", "mean"):
            ends = family.parameters_at(np.tile([-30.0, 30.0], (family.predictors, 1)))[name]
            is_chance = np.allclose(np.sort(ends), [0, 1], atol=1e-6)
            return str(name), "probability" if is_chance else "amount"
        response = model.response_name
        is_share = isinstance(family, LinkFamily) and family.mean_range == (0, 1)
        if offsets := offset_keys(model):
            table, request = self._rows
            is_rate = not request.with_offset
            if is_rate or not any(map(np.any, model.recipe.frame(table, offsets).columns.values())):
                return self._as_rate(response, is_rate)
        return response, "probability" if is_share else "amount"

    def _as_rate(self, response: str, is_left_out: bool) -> tuple[str, Meaning]:
        """If the offset is the log of an expected count, the overall rate is about one."""
        model, (key, *others) = self.model, offset_keys(self.model)
        if not has_log_link(model):
            if is_left_out:
                note("The offset is left out.")
            return response, "amount"
        rows = model.observations
        areas, sizes = rows.frame.as_areas, rows.weights if model.pattern else np.ones(len(rows.y))
        exposure = (
            sizes @ np.exp(rows.offset[0]) if areas is None else np.exp(areas.cell_offsets).sum()
        )
        overall = sizes @ model.means / exposure
        if 0.8 < overall < 1.25:
            return "relative risk", "risk"
        found = None if others else re.fullmatch(r"log\(`?([\w. ]+)`?\)", key)
        logarithm = "offset" if others or key == OFFSET else key.strip("`")
        return f"{response} / {found[1] if found else f'exp({logarithm})'}", "amount"

    def _residuals(self) -> _Shown:
        model = self.model
        model.require_responses("A map of each row's residual", "check() maps them smoothed.")
        kind = residuals.checking_kind(model)
        if model.sampled:
            note("The residuals are those of a sample of the rows.")
        sheet = self._fitted_sheet(residuals.residuals(model, kind))
        by = profiles.period_columns(model) if self.by is None else self.by
        for name in (own for own in [*by, *self.at] if own not in sheet.rows):
            if (
                column := fitted_column(model, name)
            ) is not None and sheet.fitted_spots is not None:
                sheet.rows[name] = column.array
            elif name in (self.by or ()):
                raise GeogamError(f"The model does not keep {name!r}. Give map() the fitted data.")
        at = {name: own for name, own in self.at.items() if name in by and name in sheet.rows}
        panels = Panels.of_data(sheet.take(np.flatnonzero(sheet.spots >= 0)), by, at)
        values = panels.sheet.rows[_RESIDUAL].to_numpy()
        return _Shown(panels, values, "", f"{kind} residual", "residual")

    def _fitted_sheet(self, values: Array) -> Sheet:
        """The fitted rows with their residuals, on the shapes of `new` if that is the data."""
        model = self.model
        if self.new is not None and as_raster(model, self.new) is None:
            table = Table.read(self.new)
            if (places := fitted_rows_in(model, table)) is not None:
                column = pd.Series(values, places).reindex(range(model.given_rows))
                return given_sheet(model, table.with_columns({_RESIDUAL: column}), [], {})
        sheet = data_sheet(model)
        assert sheet.fitted_spots is not None
        return replace(sheet, rows=pd.DataFrame({_RESIDUAL: values}), spots=sheet.fitted_spots)
