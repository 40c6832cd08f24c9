"""Choose the panels that show a model's terms, and make the table behind each."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import reduce

import numpy as np
import pandas as pd

from geogam.design.terms import Term
from geogam.errors import GeogamError, listing
from geogam.formula.variables import Frame
from geogam.inference.bands import simultaneous
from geogam.inference.diagnostics.checks import some_rows
from geogam.inference.diagnostics.residuals import weighted_working_residuals
from geogam.inference.effects import contrasts, grids
from geogam.inference.uncertainty.posteriors import Posteriors
from geogam.mesh.triangulation import Triangulation
from geogam.model.covariances import Covariance
from geogam.model.state import FittedModel
from geogam.plot import canvas
from geogam.plot.maps import Map, Palette
from geogam.plot.panels import Contours, Curves, NormalScores, Panel, Regions, Triangles
from geogam.utils.arguments import one_of
from geogam.utils.arrays import Array, evenly_thinned
from geogam.utils.caching import cached_property
from geogam.views.aspect import aspect_of
from geogam.views.parametric import parametric_panel


@dataclass
class TermViews:
    """The fields after the first two are the arguments of `GAM.plot`."""

    model: FittedModel
    posteriors: Posteriors
    covariance_kind: str | None
    show: str
    band: str | None
    level: float
    deriv: int
    minus: str | None
    null: str | float
    at: Mapping[str, object]
    rug: bool
    residuals: bool
    type: str
    intercept: bool
    too_far: float | None
    one_slice: bool

    def __post_init__(self) -> None:
        one_of("show", self.show, ("fit", "se", "regions", "penalty"))
        one_of("band", self.band, ("pointwise", "scb", None))
        is_response = one_of("type", self.type, ("link", "response")) == "response"
        if self.residuals and (is_response or self.deriv or self.minus or self.show != "fit"):
            raise GeogamError(
                "Partial residuals go with the terms themselves, on the link's scale."
            )
        if self.residuals:
            self.model.require_responses("residuals=True", "Use check().")
        if self.intercept and (self.band == "scb" or self.show == "regions"):
            raise GeogamError("intercept=True is for pointwise bands. Leave it out.")

    def panels(self, labels: str | Sequence[str] | None, parametric: bool) -> list[Panel]:
        named = [labels] if isinstance(labels, str) else list(labels or [])
        plain = list(self.model.parametric.slices)
        smooths = [self.model.term(label) for label in named if label not in plain]
        if labels is None:
            smooths = list(filter(self._suits, self.model.terms))
        if unknown := set(self.at) - {name for term in smooths for name in term.names}:
            raise GeogamError(f"at= names {listing(unknown)}, which the plotted terms do not use.")
        panels = [panel for term in smooths for panel in self._panels(term)]
        panels += [
            p for label in plain if parametric or label in named for p in self._parametric(label)
        ]
        if not panels:
            raise GeogamError(
                "The model has no such smooth to plot. For parametric terms, give parametric=True."
            )
        return panels

    def _suits(self, term: Term) -> bool:
        smooth = term.basis.smooth
        if self.show == "penalty" and not smooth.local_penalty():
            return False
        return bool(term.size) and (
            not self.deriv or (smooth.table is None and len(term.names) == 1)
        )

    def _panels(self, term: Term) -> list[Panel]:
        smooth = term.basis.smooth
        if self.show == "penalty":
            return [self._penalty(term)]
        numbers = grids.numeric_keys(self.model, term)
        if surface := grids.surface_of(self.model, term):
            return self._maps(term, *surface)
        if smooth.polygons():
            return self._regions(term)
        if len(term.names) == 1 and (numbers or term.basis.period_key):
            return [self._curve(term)]
        if len(numbers) == 1 and smooth.has_curves:
            return [self._curves(term, term.basis.keys.index(numbers[0]))]
        time = term.basis.period_key
        if time and self.model.recipe.variables[time].kind != "factor":
            return [self._curves(term, len(term.names) - 1)]
        return [self._normal_scores(term)]

    @property
    def covariance(self) -> Covariance:
        """That of pointwise intervals."""
        return self.posteriors.covariance(self.covariance_kind or "bayesian")

    def _table(self, term: Term, points: Frame | None, banded: bool = False) -> pd.DataFrame:
        about_mean = self.show == "regions" and self.null == "constant"
        contrast = contrasts.Contrast.read(
            self.model, term.label, points, self.deriv, self.minus, about_mean
        )
        if self.show == "regions":
            table = simultaneous.regions(
                contrast, self.posteriors, self.covariance_kind, self.level, self.null
            )
        elif banded and self.band == "scb":
            table = simultaneous.band(
                contrast,
                self.posteriors,
                simultaneous.BandOptions(self.level, covariance=self.covariance_kind),
            )
        else:
            table = contrast.pointwise(self.covariance, self.level, self.intercept)
        return contrast.as_response(table) if self.type == "response" else table

    def _title(self, term: Term) -> str:
        edf = self.model.estimate.term_edf[self.model.terms.index(term)]
        return f"{term.label}{f' − {self.minus}' if self.minus else ''}, edf {edf:.1f}"

    def _quantity(self, term: Term) -> str:
        names = self.model.estimate.family.predictor_names
        if self.show == "se":
            return "standard error"
        if self.type == "link":
            return ("effect", "slope", "curvature")[self.deriv]
        return names[term.basis.predictor] if len(names) > 1 else self.model.response_name

    def _rows_of(self, term: Term) -> Frame:
        """The term's variables on the rows that it applies to."""
        frame = self.model.observations.frame.finest
        if self.model.pattern is not None:  # the cells that have points
            frame = frame.take(np.unique(self.model.pattern.rows))
        by = term.basis.multiplier(frame)
        return (frame if by is None else frame.take(by != 0)).points(term.basis.keys)

    @cached_property
    def _working(self) -> Array:
        return weighted_working_residuals(self.model)

    def _shown(self, table: pd.DataFrame) -> pd.DataFrame:
        return table.assign(fit=table["se"]) if self.show == "se" else table

    def _curve(self, term: Term) -> Panel:
        table, (key,) = self._table(term, None, banded=True), term.basis.keys
        title = self._title(term)
        if "bandwidth" in table.attrs:
            title = f"{term.label}, local-linear refit\nbandwidth {table.attrs['bandwidth']:.3g}"
        x = table.iloc[:, 0]
        panel = Curves(term.names[0], self._quantity(term), title, x, self._shown(table))
        panel.band = bool(self.band) and self.show != "se"
        panel.zero_line = self.show != "se" and self.type == "link"
        panel.discrete = self.model.recipe.variables[key].kind == "factor"
        if self.rug and not term.basis.period_key:
            values = evenly_thinned(np.unique(self._rows_of(term)[key]), 1000)
            panel.rug = self.model.recipe.variables[key].display(values)
        is_multiplied = term.basis.summed or (term.basis.by and term.basis.level is None)
        if self.residuals and not is_multiplied:
            panel.residuals = self._partial_residuals(term)
        return panel

    def _partial_residuals(self, term: Term) -> tuple[pd.Series, Array]:
        """A curve's variable, and the curve plus the working residual, on some of its rows."""
        rows, data, (key,) = some_rows(self.model), self.model.observations.frame, term.basis.keys
        by = term.basis.multiplier(data.take(rows))
        rows = rows if by is None else rows[by != 0]
        curve = self.model.term_moments(term, data.take(rows), None)[0]
        x = self.model.recipe.variables[key].display(data[key][rows])
        return x, curve + self._working[term.basis.predictor, rows]

    def _curves(self, term: Term, place: int) -> Panel:
        """One for each level of the other variables, along the one at `place`."""
        table = self._table(term, None)
        factors = table.iloc[:, [j for j in range(len(term.names)) if j != place]].map(
            canvas.as_text
        )
        groups = factors.agg(", ".join, axis=1).rename(", ".join(factors.columns))
        labels = term.names[place], self._quantity(term), self._title(term)
        return Curves(*labels, table.iloc[:, place], self._shown(table), groups)

    def _normal_scores(self, term: Term) -> Panel:
        values = self.model.estimate.coef[self.model.coordinates.of(term)]
        if not term.basis.smooth.random:
            values = self._table(term, None)["fit"].to_numpy()
        return NormalScores("normal quantile", "effect", self._title(term), values)

    @property
    def _column(self) -> str:
        return {"regions": "sign", "se": "se"}.get(self.show, "fit")

    def _palette(self, values: Array) -> Palette:
        if self.show == "regions":
            return Palette.of_signs()
        has_both_signs = bool(np.nanmin(values) < 0 < np.nanmax(values))
        return Palette.spanning(values, diverging=has_both_signs and self.type == "link")

    def _map_title(self, term: Term) -> str:
        prefixes = {"se": "standard error of\n", "regions": "simultaneous band of\n"}
        return prefixes.get(self.show, "") + self._title(term)

    def _slices(self, term: Term, pair: list[str]) -> Frame:
        """The values of the term's other variables at which to draw a map each."""
        found = [Frame({}, 1)]
        for name, key in zip(term.names, term.basis.keys):
            if name in self.at and key not in pair:
                values = np.atleast_1d(np.asarray(self.at[name], dtype=object))
                column = self.model.recipe.variables[key].convert(values, len(values))
                found.append(Frame({key: column}, len(values)))
            elif key not in pair:
                axis = grids.slices(self.model, term, key)
                every = evenly_thinned(np.arange(axis.size), grids.MOST_SLICES)
                found.append(axis.take(np.array([axis.size // 2]) if self.one_slice else every))
        return reduce(grids.crossed, found)

    def _slice_title(self, term: Term, slices: Frame, place: int) -> str:
        names, title = dict(zip(term.basis.keys, term.names)), self._map_title(term)
        for key, column in slices.columns.items():
            shown = self.model.recipe.variables[key].display(column)[place]
            title += f"\n{names[key]} = {canvas.as_text(shown)}"
        return title

    def _regions(self, term: Term) -> list[Panel]:
        """A map of the first variable's levels, for each slice of any others."""
        key, polygons = term.basis.keys[0], term.basis.smooth.polygons()
        slices = self._slices(term, [key])
        table = self._table(term, grids.crossed(grids.axis(self.model, term, key, 0), slices))
        values = table[self._column].to_numpy().reshape(slices.size, -1)
        palette = self._palette(values)
        return [
            Regions("", "", self._slice_title(term, slices, place), polygons, own, palette)
            for place, own in enumerate(values)
        ]

    def _maps(self, term: Term, pair: list[str], mesh: Triangulation) -> list[Panel]:
        rows, slices, smooth = self._rows_of(term), self._slices(term, pair), term.basis.smooth
        same_units = bool(smooth.meshes()) or smooth.is_isotropic
        aspect = aspect_of(self.model, pair, mesh.vertices, same_units)
        sites = np.column_stack([rows[key] for key in pair])
        is_time = [self.model.recipe.variables[key].kind == "date" for key in pair]
        drawing = Map(mesh, sites, aspect, self.too_far, is_time)
        points = Frame(dict(zip(pair, drawing.points.T)), len(drawing.points))
        table = self._table(term, grids.crossed(points, slices))
        values = drawing.filled(table[self._column].to_numpy().reshape(slices.size, -1))
        visible = values if self.show == "se" or self.model.pattern else drawing.at_sites(values)
        noise = float(np.nanmedian(table["se"]))
        if self.show == "fit" and np.ptp(visible) < noise / 10:  # a term that was shrunk away
            visible = visible.mean() + np.array([-noise, noise])
        palette, names = self._palette(visible), dict(zip(term.basis.keys, term.names))

        def panel(place: int) -> Panel:
            here = np.ones(rows.size, dtype=bool)
            for key, column in slices.columns.items():
                if isinstance(column, pd.Categorical) or key == term.basis.period_key:
                    here &= rows[key] == column[place]
            labels = names[pair[0]], names[pair[1]], self._slice_title(term, slices, place)
            marked = sites[here] if self.rug else None
            return Contours(*labels, drawing, values[place], palette, marked)

        return list(map(panel, range(slices.size)))

    def _penalty(self, term: Term) -> Panel:
        table = contrasts.local_penalty(self.model, term.label)
        if len(term.names) == 1:
            labels = term.names[0], "log λ", f"local penalty of {term.label}"
            return Curves(*labels, table.iloc[:, 0], table["log_lambda"].to_frame("fit"))
        ((_, mesh),) = term.basis.smooth.meshes()
        labels = term.names[0], term.names[1], f"log λ of {term.label}"
        aspect = aspect_of(self.model, term.basis.keys, mesh.vertices, True)
        return Triangles(*labels, mesh, table["log_lambda"].to_numpy(), aspect)

    def _parametric(self, label: str) -> list[Panel]:
        working = self._working if self.residuals else None
        panel = parametric_panel(self.model, label, self.covariance, self.level, working)
        if panel is None:
            return []
        return [replace(panel, band=bool(self.band), rug=panel.rug if self.rug else None)]
