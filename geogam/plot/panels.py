"""The kinds of panel. Each holds all the values that it draws."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
import scipy
import shapely
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from geogam.mesh.triangulation import Triangulation, torn
from geogam.plot import canvas, curves
from geogam.plot.maps import SIGNS, Map, Palette
from geogam.plot.scales import Scale
from geogam.plot.shapes import Polygons
from geogam.utils.arrays import Array


@dataclass
class Panel:
    x_label: str
    y_label: str
    title: str

    def draw(self, ax: Axes) -> None:
        raise NotImplementedError


def draw_panels(panels: Sequence[Panel], ax: object, projection: str | None = None) -> Figure:
    axes = canvas.panels(len(panels), ax, projection)
    for panel, own in zip(panels, axes):
        panel.draw(own)
        canvas.label(own, panel.x_label, panel.y_label, panel.title)
    return canvas.figure_of(axes[0])


@dataclass
class Curves(Panel):
    """A `table` of fit, lower, upper and perhaps sign along `x`, for each of any `groups`."""

    x: pd.Series
    table: pd.DataFrame
    groups: pd.Series | None = None
    band: bool = False
    discrete: bool = False
    zero_line: bool = False
    rug: pd.Series | None = None
    residuals: tuple[pd.Series, Array] | None = None

    def draw(self, ax: Axes) -> None:
        curves.draw_groups(ax, self.x, self.groups, self.table, self.band, self.discrete)
        if self.zero_line:
            curves.draw_zero(ax)
        if "sign" in self.table and self.groups is None:
            clear = self.table["fit"].where(self.table["sign"] != 0)
            ax.plot(self.x, clear, color=SIGNS(2), linewidth=3)
        if self.rug is not None:
            curves.draw_rug(ax, self.rug)
        if self.residuals is not None:
            places, values = self.residuals
            if self.discrete:
                jitter = np.random.default_rng(0).uniform(0.08, 0.3, len(values))
                places = pd.Index(self.x).get_indexer(places) + jitter
            curves.draw_residuals(ax, places, values)


@dataclass
class NormalScores(Panel):
    values: Array

    def draw(self, ax: Axes) -> None:
        scores = scipy.special.ndtri((np.arange(len(self.values)) + 0.5) / len(self.values))
        ax.plot(scores, np.sort(self.values), "o", color=canvas.INK, markersize=3)
        ax.axline((0, self.values.mean()), slope=self.values.std(), color="0.5", linewidth=0.6)


@dataclass
class Contours(Panel):
    """`values` are at the map's points."""

    map: Map
    values: Array
    palette: Palette
    sites: Array | None
    in_perspective: bool = False

    def draw(self, ax: Axes) -> None:
        if self.in_perspective:
            self.map.draw_in_perspective(ax, self.values, self.palette)
        else:
            self.map.draw(ax, self.values, self.palette, self.sites)


@dataclass
class Regions(Panel):
    polygons: Sequence[shapely.Geometry]
    values: Array
    palette: Palette

    def draw(self, ax: Axes) -> None:
        scale = Scale(self.palette.colours, self.palette.norm)
        patches = Polygons(self.polygons).draw(ax, self.values, scale)
        ax.autoscale()
        canvas.map_axes(ax, 1.0)
        self.palette.add_bar(ax, patches)


@dataclass
class Triangles(Panel):
    """One of the `values` for each triangle."""

    mesh: Triangulation
    values: Array
    aspect: float | None

    def draw(self, ax: Axes) -> None:
        x, y = self.mesh.vertices.T
        whole = ~torn(self.mesh)
        cells = ax.tripcolor(
            x, y, triangles=self.mesh.triangles[whole], facecolors=self.values[whole]
        )
        canvas.colour_bar(ax, cells)
        canvas.coast(ax, cells, self.mesh)
        canvas.map_axes(ax, self.aspect)
