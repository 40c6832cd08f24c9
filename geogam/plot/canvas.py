"""Figures, labels and the marks that several plots share."""

from __future__ import annotations

import datetime
from collections.abc import Iterator, Sequence
from typing import cast

import numpy as np
import pandas as pd
import shapely
from matplotlib import colors, dates, path, rcParams, ticker
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.cm import ScalarMappable
from matplotlib.colorbar import Colorbar
from matplotlib.figure import Figure

from geogam.errors import GeogamError
from geogam.mesh.triangulation import Triangulation
from geogam.utils.arrays import Array
from geogam.utils.notebook import shown_once

INK, BAND = "#1f4e79", "#a9c7e4"


def panels(count: int, ax: object = None, projection: str | None = None) -> list[Axes]:
    """The user's axes, or a new figure's."""
    if ax is not None:
        given = list(np.ravel(np.asarray(ax, dtype=object)))
        if not all(isinstance(own, Axes) for own in given):
            raise GeogamError(f"ax= must be matplotlib axes, not {type(ax).__name__}.")
        if len(given) < count:
            raise GeogamError(
                f"This plot has {count} panels, but ax= holds {len(given)}. Name one term or one "
                "value in at=, or pass more axes."
            )
        return given
    from matplotlib import pyplot

    columns = count if count < 4 else 2 if count == 4 else 3 if count < 10 else 4
    rows, zoom = -(-count // columns), 1.4 if count == 1 else 1
    figure = pyplot.figure(figsize=(4.2 * columns * zoom, 3.3 * rows * zoom), layout="compressed")
    return [figure.add_subplot(rows, columns, j + 1, projection=projection) for j in range(count)]


def figure_of(ax: Axes) -> Figure:
    return shown_once(cast(Figure, ax.figure.figure))


def as_text(value: object) -> str:
    if isinstance(value, float):
        return f"{value:.6g}"
    return str(value.round("s") if isinstance(value, pd.Timestamp) else value).removesuffix(
        " 00:00:00"
    )


class _RoomyLocator(ticker.MaxNLocator):
    """As many ticks as leave room for their labels along an axis, whatever its length."""

    def __call__(self) -> Sequence[float]:
        assert isinstance(self.axis, Axis)
        room = self.axis.axes.bbox.width / self.axis.axes.figure.dpi * 72
        low, high = self.axis.get_view_interval()
        for count in range(6, 0, -1):
            self.set_params(nbins=count, min_n_ticks=1, steps=[1, 2, 5, 10])
            ticks = super().__call__()
            longest = max(len(f"{tick:.10g}") for tick in ticks)
            if room * abs((ticks[1] - ticks[0]) / (high - low)) > 0.7 * rcParams["font.size"] * (
                longest + 1
            ):
                return ticks
        return [tick for tick in ticks if min(low, high) <= tick <= max(low, high)][:1]


def show_dates(axis: Axis, zone: datetime.tzinfo | None = None) -> None:
    """Label an axis whose numbers are days since 1970."""
    locator = dates.AutoDateLocator(zone, minticks=3, maxticks=6)
    axis.set_major_locator(locator)
    axis.set_major_formatter(dates.ConciseDateFormatter(locator, zone))


def fit_ticks(ax: Axes, values: pd.Series) -> None:
    """Keep the labels along the bottom apart."""
    if values.dtype.kind == "M":
        show_dates(ax.xaxis, values.dt.tz)
    else:
        ax.xaxis.set_major_locator(_RoomyLocator())


def map_axes(ax: Axes, aspect: float | None) -> None:
    ax.set_aspect(aspect or "auto")
    ax.xaxis.set_major_locator(_RoomyLocator())
    ax.ticklabel_format(useOffset=False, scilimits=(-5, 8))


def label(ax: Axes, x: str = "", y: str = "", title: str = "") -> None:
    """Names are drawn as they are, never as mathematical markup."""
    ax.set_xlabel(x, parse_math=False)
    ax.set_ylabel(y, parse_math=False)
    ax.set_title(title, parse_math=False, fontsize="medium")


def diverging(values: Array, centre: float = 0.0) -> tuple[str, colors.Normalize]:
    reach = np.nanmax(np.abs(values - centre)) or 1.0
    return "RdBu_r", colors.Normalize(centre - reach, centre + reach)


def colour_bar(ax: Axes, mappable: ScalarMappable, extend: str | None = None) -> Colorbar:
    """A bar as tall as the axes, whatever their aspect."""
    beside = ax.inset_axes((1.03, 0, 0.04, 1))
    return ticked(ax.figure.colorbar(mappable, cax=beside, extend=extend))


def ticked(bar: Colorbar) -> Colorbar:
    """Give a bar the fewest round ticks that leave no long stretch at either end bare."""
    low, high = bar.ax.get_ylim()
    is_log = isinstance(bar.norm, colors.LogNorm)
    if not (is_log or type(bar.norm) is colors.Normalize) or not low < high:
        return bar
    for candidates in _round_numbers(low, high, is_log):
        slack = 1e-9 * (low if is_log else high - low)
        ticks = candidates[(candidates >= low - slack) & (candidates <= high + slack)]
        places = (np.log if is_log else np.array)([low, *ticks, high])
        if len(ticks) > 3 and np.diff(places)[[0, -1]].max() < 0.2 * np.ptp(places):
            break
    bar.set_ticks(list(ticks.clip(low, high)))
    if is_log:
        bar.formatter = ticker.FuncFormatter(lambda value, _: f"{value:,.6g}")
        bar.minorticks_off()
    return bar


def _round_numbers(low: float, high: float, is_log: bool) -> Iterator[Array]:
    """Ever finer sets of them."""
    if is_log:
        powers = 10.0 ** np.arange(np.floor(np.log10(low)), np.log10(high) + 1)
        yield powers[:: 1 + len(powers) // 10]
        for multiples in ([1, 3], [1, 2, 5], [1, 1.5, 2, 3, 5, 7]):
            yield np.outer(powers, multiples).ravel()
    for count in range(6, 13):
        yield np.asarray(ticker.MaxNLocator(count, steps=[1, 2, 5, 10]).tick_values(low, high))


def as_path(shape: shapely.Geometry) -> path.Path:
    rings = shapely.get_rings(shapely.get_parts(shapely.orient_polygons(shape)))
    return path.Path.make_compound_path(
        *(path.Path(shapely.get_coordinates(ring), closed=True) for ring in rings)
    )


def coast(ax: Axes, artist: Artist, mesh: Triangulation) -> None:
    """Draw the domain's outline, and hide what an artist has beyond it."""
    artist.set_clip_path(as_path(mesh.outline), ax.transData)
    outline(ax, mesh.outline)


def outline(ax: Axes, shapes: shapely.Geometry, width: float = 0.8) -> None:
    for ring in shapely.get_rings(shapely.get_parts(shapes)):
        ax.plot(*ring.xy, color="0.2", linewidth=width)
