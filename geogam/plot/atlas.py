"""A figure of maps: panels on one extent, a colour bar for each set of them, and a note."""

from __future__ import annotations

import textwrap
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import shapely
from matplotlib import cm
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from geogam.plot import canvas
from geogam.plot.maps import mark_sites
from geogam.plot.scales import Scale
from geogam.plot.shapes import Shapes
from geogam.utils.arrays import Array

_LETTERS_AN_INCH = 15


@dataclass
class Backdrop:
    """The shapes, and what is drawn with them. Without `labels` there are no axes."""

    shapes: Shapes
    labels: tuple[str, str] | None
    aspect: float | None
    coast: shapely.Geometry | None = None
    is_clipped: bool = False
    """Whether the shapes overhang the coast, and are cut off there."""


@dataclass
class MapSet:
    """Maps that share a scale. `values` has a row for each of the `titles`."""

    backdrop: Backdrop
    values: Array
    titles: list[str]
    quantity: str
    scale: Scale
    sites: Sequence[Array] | None = None
    """Those to mark on each map."""

    @property
    def bounds(self) -> Array:
        backdrop = self.backdrop
        own = backdrop.shapes.bounds(np.isfinite(self.values).sum(axis=0) > 0)
        if backdrop.coast is None:
            return own
        corners = np.vstack([own, np.reshape(backdrop.coast.bounds, (2, 2))])
        return np.array([corners.min(axis=0), corners.max(axis=0)])

    @property
    def tallness(self) -> float:
        """A map's height over its width."""
        width, height = np.ptp(self.bounds, axis=0)
        return float(height / width * self.backdrop.aspect) if self.backdrop.aspect else 0.8

    def draw(self, axes: Sequence[Axes]) -> None:
        backdrop, (low, high) = self.backdrop, self.bounds
        for place, ax in enumerate(axes):
            coloured = backdrop.shapes.draw(ax, self.values[place], self.scale)
            if backdrop.coast is not None:
                canvas.outline(ax, backdrop.coast, 0.5)
                if backdrop.is_clipped:
                    coloured.set_clip_path(canvas.as_path(backdrop.coast), ax.transData)
            if self.sites is not None:
                mark_sites(ax, self.sites[place], boldly=True)
            ax.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]))
            canvas.map_axes(ax, backdrop.aspect)
            canvas.label(ax, *(backdrop.labels or ("", "")), self.titles[place])
            if backdrop.labels is None:
                ax.set(xticks=[], yticks=[], frame_on=False)
        self._add_bar(axes)

    def _add_bar(self, axes: Sequence[Axes]) -> None:
        key = cm.ScalarMappable(self.scale.norm, self.scale.colours)
        extend = self.scale.overflow(self.values)
        if len(axes) == 1 or any(ax.figure is not axes[0].figure for ax in axes):
            bar = canvas.colour_bar(axes[-1], key, extend)
        else:
            rows = len({round(ax.get_position(original=True).y0, 3) for ax in axes})
            bar = axes[0].figure.colorbar(
                key, ax=axes, extend=extend, shrink=min(1, 2 / rows), aspect=25, pad=0.02
            )
            canvas.ticked(bar)
        bar.set_label(self.quantity, parse_math=False)


def draw_atlas(sets: Sequence[MapSet], note: str, ax: object) -> Figure:
    counts = [len(own.titles) for own in sets]
    if ax is None:
        axes = _new_axes(counts, max(own.tallness for own in sets))
    else:
        axes = canvas.panels(sum(counts), ax)
    for own, stop in zip(sets, np.cumsum(counts)):
        own.draw(axes[stop - len(own.titles) : stop])
    figure = canvas.figure_of(axes[0])
    if ax is None:
        _label_outer(axes)
    if note and ax is None:
        lines = textwrap.fill(note, int(_LETTERS_AN_INCH * figure.get_figwidth()))
        figure.supxlabel(lines, fontsize=8, color="0.3", parse_math=False)
    elif note:
        _note_beneath(axes[sum(counts) - 1], note)
    return figure


def _new_axes(counts: list[int], tallness: float) -> list[Axes]:
    """A grid that is roughly as tall as it is wide. With many panels, each set has whole rows."""
    from matplotlib import pyplot

    tallness, total = float(np.clip(tallness, 0.25, 2.2)), sum(counts)
    is_packed = max(counts) == 1
    most = total if is_packed else max(counts)
    columns = int(np.clip(np.ceil(np.sqrt(most * tallness)), 1, min(most, 6)))
    columns = most if most < 4 and tallness > 0.5 else -(-most // -(-most // columns))
    places: list[int] = []
    for count in counts:
        first = len(places) if is_packed else -(-(max(places, default=-1) + 1) // columns) * columns
        places += range(first, first + count)
    rows = max(places) // columns + 1
    width = min(5.2 if tallness > 0.5 else 7, 10 / columns, (5 if rows == 1 else 3.6) / tallness)
    margins = 1.2 + 1.2 * (columns if is_packed else 1), 0.6 + 0.3 * rows
    size = columns * width + margins[0], rows * width * tallness + margins[1]
    figure = pyplot.figure(figsize=size)
    figure.set_layout_engine("compressed", w_pad=0.12 if is_packed else 0.05, h_pad=0.07)
    return [figure.add_subplot(rows, columns, place + 1) for place in places]


def _label_outer(axes: Sequence[Axes]) -> None:
    """Keep the axes' labels only at the left and the bottom, where panels have the same limits."""
    if len({(ax.get_xlim(), ax.get_ylim()) for ax in axes}) > 1:
        return
    specs = [spec for ax in axes if (spec := ax.get_subplotspec())]
    taken = {(spec.rowspan.start, spec.colspan.start) for spec in specs}
    for ax, spec in zip(axes, specs):
        if (spec.rowspan.start + 1, spec.colspan.start) in taken:
            ax.tick_params(labelbottom=False)
            ax.set_xlabel("")
        if spec.colspan.start:
            ax.tick_params(labelleft=False)
            ax.set_ylabel("")


def _note_beneath(ax: Axes, note: str) -> None:
    inches = ax.get_position(original=True).width * canvas.figure_of(ax).get_figwidth()
    ax.annotate(
        textwrap.fill(note, max(int(_LETTERS_AN_INCH * inches), 30)),
        (0.5, 0),
        (0, -4),
        xycoords=("axes fraction", ax.xaxis.label),
        textcoords="offset points",
        ha="center",
        va="top",
        fontsize=8,
        color="0.3",
        parse_math=False,
    )
