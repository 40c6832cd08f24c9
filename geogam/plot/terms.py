"""Choose the panels that show a model's terms, and fill each from a tidy table."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial, reduce

import numpy as np
import pandas as pd
import shapely
from matplotlib import cm, collections
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy import stats

from geogam.arguments import one_of
from geogam.arrays import Array, evenly_thinned
from geogam.design.terms import Term
from geogam.errors import GeogamError, listing
from geogam.formula.variables import Frame
from geogam.inference import bands, effects, grids, profiles
from geogam.inference.checks import some_rows
from geogam.inference.residuals import weighted_working_residuals
from geogam.mesh.triangulation import Triangulation
from geogam.model.posterior import Covariance
from geogam.model.state import FittedModel
from geogam.plot import canvas, curves
from geogam.plot.maps import SIGNS, Map, Palette
from geogam.smooths.factors import MarkovField, RandomEffect
from geogam.smooths.tensor import Tensor

Panel = Callable[[Axes], None]
_MOST_SLICES = 12


@dataclass
class TermPlots:
    """The fields after the first two are the arguments of `GAM.plot`."""

    model: FittedModel
    covariance: Covariance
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
        if self.intercept and (self.band == "scb" or self.show == "regions"):
            raise GeogamError("intercept=True is for pointwise bands. Leave it out.")

    def draw(self, labels: str | Sequence[str] | None, parametric: bool, ax: object) -> Figure:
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
        axes = canvas.panels(len(panels), ax)
        for panel, own in zip(panels, axes):
            panel(own)
        return canvas.figure_of(axes[0])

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
            return [partial(self._penalty, term, effects.local_penalty(self.model, term.label))]
        numbers = [k for k in term.basis.keys if self.model.recipe.variables[k].kind != "factor"]
        if surface := grids.surface_of(self.model, term):
            return self._maps(term, *surface)
        if isinstance(smooth, MarkovField) and smooth.shapes:
            return [partial(self._regions, term, smooth.shapes)]
        if len(numbers) == len(term.names) == 1:
            return [partial(self._curve, term)]
        if len(numbers) == 1 and not isinstance(smooth, RandomEffect):
            return [partial(self._curves, term, term.basis.keys.index(numbers[0]))]
        return [partial(self._normal_scores, term)]

    def _table(self, term: Term, points: Frame | None, banded: bool = False) -> pd.DataFrame:
        about_mean = self.show == "regions" and self.null == "constant"
        contrast = effects.Contrast.read(
            self.model, term.label, points, self.deriv, self.minus, about_mean
        )
        if self.show == "regions":
            table = bands.regions(contrast, self.covariance, self.level, self.null)
        elif banded and self.band == "scb":
            table = bands.band(contrast, self.covariance, bands.BandOptions(self.level))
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
        return (
            names[term.basis.predictor] if len(names) > 1 else self.model.recipe.response.strip("`")
        )

    def _rows_of(self, term: Term) -> Frame:
        """The term's variables on the rows that it applies to."""
        frame = self.model.observations.frame
        by = term.basis.multiplier(frame)
        return (frame if by is None else frame.take(by != 0)).points(term.basis.keys)

    @cached_property
    def _working(self) -> Array:
        return weighted_working_residuals(self.model)

    def _curve(self, term: Term, ax: Axes) -> None:
        table, (key,) = self._table(term, None, banded=True), term.basis.keys
        x, display = table.iloc[:, 0], self.model.recipe.variables[key].display
        shown = table.assign(fit=table["se"]) if self.show == "se" else table
        curves.draw_curve(ax, x, shown, bool(self.band) and self.show != "se")
        if self.show != "se" and self.type == "link":
            curves.draw_zero(ax)
        if self.show == "regions":
            ax.plot(x, table["fit"].where(table["sign"] != 0), color=SIGNS(2), linewidth=3)
        if self.rug:
            curves.draw_rug(ax, display(evenly_thinned(np.unique(self._rows_of(term)[key]), 1000)))
        if (
            self.residuals
            and not term.basis.summed
            and (not term.basis.by or term.basis.level is not None)
        ):
            rows = some_rows(self.model)
            by = term.basis.multiplier(self.model.observations.frame.take(rows))
            rows = rows if by is None else rows[by != 0]
            frame = self.model.observations.frame.take(rows)
            partial_residuals = (
                self.model.term_moments(term, frame, None)[0]
                + self._working[term.basis.predictor, rows]
            )
            curves.draw_residuals(ax, display(frame[key]), partial_residuals)
        title = self._title(term)
        if "bandwidth" in table.attrs:
            title = f"{term.label}, local-linear refit\nbandwidth {table.attrs['bandwidth']:.3g}"
        canvas.label(ax, term.names[0], self._quantity(term), title)

    def _curves(self, term: Term, place: int, ax: Axes) -> None:
        table = self._table(term, None)
        factors = table.iloc[:, [j for j in range(len(term.names)) if j != place]].astype(str)
        groups = factors.agg(", ".join, axis=1).rename(", ".join(factors.columns))
        table = table.assign(fit=table["se"]) if self.show == "se" else table
        curves.draw_groups(ax, table.iloc[:, place], groups, table, False, False)
        canvas.label(ax, term.names[place], self._quantity(term), self._title(term))

    def _normal_scores(self, term: Term, ax: Axes) -> None:
        values = np.sort(self.model.estimate.coef[self.model.coordinates.of(term)])
        if not term.basis.smooth.random:
            values = np.sort(self._table(term, None)["fit"])
        scores = stats.norm.ppf((np.arange(len(values)) + 0.5) / len(values))
        ax.plot(scores, values, "o", color=canvas.INK, markersize=3)
        ax.axline((0, values.mean()), slope=values.std(), color="0.5", linewidth=0.6)
        canvas.label(ax, "normal quantile", "effect", self._title(term))

    @property
    def _column(self) -> str:
        return {"regions": "sign", "se": "se"}.get(self.show, "fit")

    def _palette(self, values: Array) -> Palette:
        if self.show == "regions":
            return Palette.of_signs()
        return Palette.spanning(values, diverging=self.show == "fit" and self.type == "link")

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
                axis = grids.axis(self.model, term, key, 3)
                every = evenly_thinned(np.arange(axis.size), _MOST_SLICES)
                found.append(axis.take(np.array([axis.size // 2]) if self.one_slice else every))
        return reduce(grids.crossed, found)

    def _maps(self, term: Term, pair: list[str], mesh: Triangulation) -> list[Panel]:
        rows, slices, smooth = self._rows_of(term), self._slices(term, pair), term.basis.smooth
        same_units = bool(smooth.meshes()) or not isinstance(smooth, Tensor)
        aspect = canvas.aspect_of(self.model, pair, mesh.vertices, same_units)
        sites = np.column_stack([rows[key] for key in pair])
        drawing = Map(mesh, sites, aspect, self.too_far)
        points = Frame(dict(zip(pair, drawing.points.T)), len(drawing.points))
        table = self._table(term, grids.crossed(points, slices))
        values = drawing.filled(table[self._column].to_numpy().reshape(slices.size, -1))
        visible = values if self.show == "se" else drawing.at_sites(values)
        palette, names = self._palette(visible), dict(zip(term.basis.keys, term.names))

        def draw(place: int, ax: Axes) -> None:
            here, where = np.ones(rows.size, dtype=bool), ""
            for key, column in slices.columns.items():
                shown = self.model.recipe.variables[key].display(column)[place]
                where += f"\n{names[key]} = {canvas.as_text(shown)}"
                periods = smooth.grid_values(term.basis.keys.index(key))
                if isinstance(column, pd.Categorical) or periods is not None:
                    here &= rows[key] == column[place]
            drawing.draw(ax, values[place], palette, sites[here] if self.rug else None)
            canvas.label(ax, names[pair[0]], names[pair[1]], self._map_title(term) + where)

        return [partial(draw, place) for place in range(slices.size)]

    def _regions(self, term: Term, shapes: list[str], ax: Axes) -> None:
        values = self._table(term, None)[self._column].to_numpy()
        palette, polygons = self._palette(values), shapely.from_geojson(shapes)
        patches = collections.PathCollection(
            list(map(canvas.as_path, polygons)),
            array=values,
            cmap=palette.colours,
            norm=palette.norm,
            edgecolors="0.3",
            linewidths=0.3,
        )
        ax.add_collection(patches)
        ax.autoscale()
        canvas.map_axes(ax, 1.0)
        palette.add_bar(ax, cm.ScalarMappable(palette.norm, palette.colours))
        canvas.label(ax, "", "", self._map_title(term))

    def _penalty(self, term: Term, table: pd.DataFrame, ax: Axes) -> None:
        if len(term.names) == 1:
            ax.plot(table.iloc[:, 0], table["log_lambda"], color=canvas.INK)
            canvas.label(ax, term.names[0], "log λ", f"local penalty of {term.label}")
            return
        ((_, mesh),) = term.basis.smooth.meshes()
        x, y = mesh.vertices.T
        cells = ax.tripcolor(x, y, triangles=mesh.triangles.copy(), facecolors=table["log_lambda"])
        canvas.colour_bar(ax, cells)
        canvas.coast(ax, cells, mesh)
        canvas.map_axes(ax, canvas.aspect_of(self.model, term.basis.keys, mesh.vertices, True))
        canvas.label(ax, term.names[0], term.names[1], f"log λ of {term.label}")

    def _parametric(self, label: str) -> list[Panel]:
        """Always on the link's scale. A term of several continuous columns gets no panel."""
        keys = self.model.parametric.keys_of(label)
        found = profiles.parametric_effect(self.model, keys, label, self.covariance, self.level)
        return [] if found is None else [partial(self._parametric_panel, label, *found)]

    def _predictor_of(self, label: str) -> int:
        stops = np.cumsum([len(part.names) for part in self.model.parametric.parts])
        return int(np.searchsorted(stops, self.model.parametric.slices[label].start, "right"))

    def _parametric_panel(self, label: str, table: pd.DataFrame, fitted: Array, ax: Axes) -> None:
        x, results = table.iloc[:, 0], table.iloc[:, -4:]
        name, inputs = str(x.name), profiles.inputs_of(self.model)
        groups = table.iloc[:, 1] if table.shape[1] > 5 else None
        discrete = profiles.is_discrete(self.model, name)
        curves.draw_groups(ax, x, groups, results, bool(self.band), discrete)
        curves.draw_zero(ax)
        values = inputs.variables[name].display(inputs.frame[name])
        if self.rug and not discrete:
            curves.draw_rug(ax, values)
        if self.residuals and groups is None:
            if discrete:
                jitter = np.random.default_rng(0).uniform(0.08, 0.3, len(fitted))
                values = pd.Index(x).get_indexer(values) + jitter
            curves.draw_residuals(
                ax, values, fitted + self._working[self._predictor_of(label), inputs.rows]
            )
        canvas.label(ax, name, "effect", label)
