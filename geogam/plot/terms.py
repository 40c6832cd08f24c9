"""Plots of smooth terms: curves with bands, maps, and effects of factors."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial, reduce
from typing import Any

import numpy as np
import pandas as pd
import shapely
from matplotlib import cm, collections, colors, ticker
from scipy import stats

from geogam.arrays import Array, evenly_thinned
from geogam.design.terms import Term
from geogam.errors import GeogamError
from geogam.formula.variables import Frame
from geogam.inference import effects
from geogam.model.fitted import FittedModel
from geogam.plot import canvas

Panel = Callable[[Any], None]
_SIGNS = colors.ListedColormap(["#2166ac", "#e8e8e8", "#b2182b"])


@dataclass
class TermPlots:
    """`table(term, at, simultaneous)` gives the numbers; this only lays them out and draws."""

    model: FittedModel
    table: Callable[[Term, Frame | None, bool], pd.DataFrame]
    show: str
    band: str | None
    rug: bool
    deriv: int
    at: dict[str, Any]
    suffix: str
    one_slice: bool

    def panels(self, term: Term) -> list[Panel]:
        if self.show == "penalty":
            return [partial(self._penalty, term, effects.local_penalty(self.model, term.label))]
        kinds = [self.model.recipe.variables[key].kind for key in term.basis.keys]
        surface = effects.surface_of(self.model, term)
        if surface is not None:
            return self._maps(term, *surface)
        if kinds == ["factor"] and getattr(term.basis.smooth, "shapes", None):
            return [partial(self._regions, term)]
        if len(kinds) == 1 and kinds != ["factor"]:
            return [partial(self._curve, term)]
        is_family = (
            len(kinds) == 2
            and kinds.count("factor") == 1
            and not hasattr(term.basis.smooth, "counts")
        )
        return [partial(self._curves if is_family else self._normal_scores, term)]

    def _title(self, term: Term) -> str:
        edf = self.model.estimate.term_edf[self.model.terms.index(term)]
        return f"{term.label}{self.suffix}, edf {edf:.1f}"

    def _curve(self, term: Term, ax: Any) -> None:
        table = self.table(term, None, self.band == "scb" or self.show == "regions")
        x = table.iloc[:, 0]
        if self.show == "se":
            ax.plot(x, table["se"], color=canvas.INK)
        else:
            if self.band:
                ax.fill_between(x, table["lower"], table["upper"], color=canvas.BAND, linewidth=0)
            ax.plot(x, table["fit"], color=canvas.INK)
            ax.axhline(0, color="0.5", linewidth=0.6, linestyle="--")
        if self.show == "regions":
            ax.plot(x, table["fit"].where(table["sign"] != 0), color=_SIGNS(2), linewidth=3)
        if self.rug:
            frame, key = self.model.observations.frame, term.basis.keys[0]
            by = term.basis.multiplier(frame)
            values = evenly_thinned(
                np.unique(frame[key] if by is None else frame[key][by != 0]), 1000
            )
            marks = self.model.recipe.variables[key].display(values)
            ax.plot(
                marks,
                np.full(len(values), 0.015),
                "|",
                color="0.25",
                alpha=0.4,
                markersize=5,
                transform=ax.get_xaxis_transform(),
            )
        what = (
            "standard error" if self.show == "se" else ("effect", "slope", "curvature")[self.deriv]
        )
        is_refit = "bandwidth" in table.attrs
        title = (
            f"{term.label}, local-linear refit\nbandwidth {table.attrs['bandwidth']:.3g}"
            if is_refit
            else self._title(term)
        )
        canvas.label(ax, term.names[0], what, title)

    def _curves(self, term: Term, ax: Any) -> None:
        table = self.table(term, None, False)
        group, x = sorted(table.columns[:2], key=lambda name: table[name].dtype != "category")
        for _, rows in table.groupby(group, observed=True):
            ax.plot(rows[x], rows["se" if self.show == "se" else "fit"], linewidth=1)
        canvas.label(ax, x, f"effect by {group}", self._title(term))

    def _normal_scores(self, term: Term, ax: Any) -> None:
        values = np.sort(self.model.estimate.coef[self.model.coordinates.of(term)])
        if not term.basis.smooth.random:
            values = np.sort(self.table(term, None, False)["fit"])
        scores = stats.norm.ppf((np.arange(len(values)) + 0.5) / len(values))
        ax.plot(scores, values, "o", color=canvas.INK, markersize=3)
        ax.axline((0, values.mean()), slope=values.std(), color="0.5", linewidth=0.6)
        canvas.label(ax, "normal quantile", "effect", self._title(term))

    def _colouring(self, table: pd.DataFrame) -> tuple[Array, Any, Any]:
        if self.show == "regions":
            return table["sign"].to_numpy(), _SIGNS, colors.Normalize(-1.5, 1.5)
        if self.show == "se":
            return (
                table["se"].to_numpy(),
                "viridis",
                colors.Normalize(table["se"].min(), table["se"].max()),
            )
        return table["fit"].to_numpy(), *canvas.diverging(table["fit"].to_numpy())

    def _finish_map(
        self, term: Term, ax: Any, mappable: Any, names: list[str], where: str = ""
    ) -> None:
        bar = canvas.colour_bar(ax, mappable)
        if self.show == "regions":
            bar.set_ticks([-1, 0, 1], labels=["below", "unclear", "above"])
        ax.xaxis.set_major_locator(ticker.MaxNLocator(4))
        prefix = {"se": "standard error of\n", "regions": "simultaneous band of\n"}.get(
            self.show, ""
        )
        canvas.label(ax, names[0], names[1], prefix + self._title(term) + where)

    def _slices(self, term: Term, pair: list[str]) -> Frame:
        """The values of the term's other variables at which to draw a map each."""
        found = [Frame({}, 1)]
        for name, key in zip(term.names, term.basis.keys):
            if name in self.at and key not in pair:
                values = np.atleast_1d(self.at[name])
                found.append(
                    Frame(
                        {key: self.model.recipe.variables[key].convert(values, len(values))},
                        len(values),
                    )
                )
            elif key not in pair:
                axis = effects.axis(self.model, key, 3)
                found.append(axis.take(np.array([axis.size // 2]) if self.one_slice else slice(6)))
        return reduce(effects.crossed, found)

    def _maps(self, term: Term, pair: list[str], mesh: Any) -> list[Panel]:
        fine, slices = canvas.finely(mesh), self._slices(term, pair)
        points = effects.crossed(Frame({pair[0]: fine.x, pair[1]: fine.y}, len(fine.x)), slices)
        table = self.table(term, points, self.show == "regions")
        values, palette, norm = self._colouring(table)
        values = canvas.extended(fine, values.reshape(slices.size, -1))
        names = dict(zip(term.basis.keys, term.names))
        same_units = (
            bool(term.basis.smooth.meshes())
            or term.basis.smooth.spatial
            or not hasattr(term.basis.smooth, "margins")
        )

        def draw(place: int, ax: Any) -> None:
            own = values[place]
            levels: Any = np.array([-1.5, -0.5, 0.5, 1.5])
            if self.show != "regions":
                levels = ticker.MaxNLocator(24).tick_values(
                    values.min(), values.max() + 1e-9 * np.abs(values).max() + 1e-300
                )
            filled = ax.tricontourf(fine, own, levels=levels, cmap=palette, norm=norm)
            canvas.coast(ax, filled, mesh)
            spans = np.ptp(mesh.vertices, axis=0)
            ax.set_aspect("equal" if same_units and spans.max() < 30 * spans.min() else "auto")
            shown = {
                names[key]: self.model.recipe.variables[key].display(column)[place]
                for key, column in slices.columns.items()
            }
            where = "".join(
                f"\n{name} = {value:.5g}" if isinstance(value, float) else f"\n{name} = {value}"
                for name, value in shown.items()
            )
            self._finish_map(term, ax, filled, [names[key] for key in pair], where)

        return [partial(draw, place) for place in range(slices.size)]

    def _regions(self, term: Term, ax: Any) -> None:
        values, palette, norm = self._colouring(self.table(term, None, self.show == "regions"))
        shapes = shapely.from_geojson(term.basis.smooth.shapes)  # type: ignore[attr-defined]
        paths = [canvas.as_path(shape) for shape in shapes]
        ax.add_collection(
            collections.PathCollection(
                paths, array=values, cmap=palette, norm=norm, edgecolors="0.3", linewidths=0.3
            )
        )
        ax.autoscale()
        ax.set_aspect("equal")
        self._finish_map(term, ax, cm.ScalarMappable(norm, palette), ["", ""])

    def _penalty(self, term: Term, table: pd.DataFrame, ax: Any) -> None:
        if len(term.names) == 1:
            ax.plot(table.iloc[:, 0], table["log_lambda"], color=canvas.INK)
            canvas.label(ax, term.names[0], "log λ", f"local penalty of {term.label}")
            return
        ((_, mesh),) = term.basis.smooth.meshes()
        cells = ax.tripcolor(
            *mesh.vertices.T, mesh.triangles.copy(), facecolors=table["log_lambda"]
        )
        canvas.colour_bar(ax, cells)
        canvas.coast(ax, cells, mesh)
        ax.set_aspect("equal")
        canvas.label(ax, term.names[0], term.names[1], f"log λ of {term.label}")


def draw_terms(plots: TermPlots, terms: list[Term], ax: Any) -> Any:
    drawings = [panel for term in terms for panel in plots.panels(term)]
    if not drawings:
        raise GeogamError(
            "The model has no such smooth to plot. See summary() for parametric terms."
        )
    axes = canvas.panels(len(drawings), ax)
    if len(axes) < len(drawings):
        raise GeogamError(
            f"This plot has {len(drawings)} panels, but ax= holds {len(axes)}. Name one term, "
            "or pass more axes."
        )
    for drawing, own in zip(drawings, axes):
        drawing(own)
    return axes[0].figure
