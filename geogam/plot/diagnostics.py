"""The panels that show residuals."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
import shapely
from matplotlib import colors
from matplotlib.axes import Axes

from geogam.plot import canvas
from geogam.plot.panels import Panel
from geogam.plot.scales import Scale
from geogam.plot.shapes import Dots, Pixels
from geogam.utils.arrays import Array


def _dots(ax: Axes, x: Array, y: Array) -> None:
    ax.scatter(x, y, s=7, color=canvas.INK, alpha=0.5, linewidths=0)


@dataclass
class Quantiles(Panel):
    """The `table` has the columns expected, observed, lower and upper."""

    table: pd.DataFrame

    def draw(self, ax: Axes) -> None:
        expected, lower, upper = (self.table[name] for name in ("expected", "lower", "upper"))
        ax.fill_between(expected, lower, upper, color=canvas.BAND, linewidth=0)
        ax.axline((0, 0), slope=1, color="0.5", linewidth=0.6)
        _dots(ax, expected, self.table["observed"])


@dataclass
class Scatter(Panel):
    x: Array
    y: Array
    zero_line: bool = False

    def draw(self, ax: Axes) -> None:
        _dots(ax, self.x, self.y)
        if self.zero_line:
            ax.axhline(0, color="0.5", linewidth=0.6)


@dataclass
class Histogram(Panel):
    values: Array

    def draw(self, ax: Axes) -> None:
        ax.hist(self.values, bins=30, color=canvas.BAND, edgecolor="white")


@dataclass
class DotMap(Panel):
    sites: Array
    values: Array
    outlines: Sequence[shapely.Geometry]
    aspect: float | None

    def draw(self, ax: Axes) -> None:
        scale = Scale.suiting(self.values, "residual", None, None)
        dots = Dots(self.sites).draw(ax, self.values, scale)
        canvas.colour_bar(ax, dots, scale.overflow(self.values))
        for outline in self.outlines:
            canvas.outline(ax, outline, 0.5)
        canvas.map_axes(ax, self.aspect)


@dataclass
class ResidualImage(Panel):
    cells: Pixels
    values: Array
    window: shapely.Geometry
    aspect: float

    def draw(self, ax: Axes) -> None:
        reach = max(float(np.nanmax(np.abs(self.values))), 4)
        scale = Scale.suiting(self.values, "residual", None, colors.Normalize(-reach, reach))
        canvas.colour_bar(ax, self.cells.draw(ax, self.values, scale))
        canvas.outline(ax, self.window, 0.5)
        canvas.map_axes(ax, self.aspect)


@dataclass
class KFunction(Panel):
    """As √(K/π) − r, which is zero for a Poisson process and above zero for clusters."""

    table: pd.DataFrame

    def draw(self, ax: Axes) -> None:
        r = self.table["distance"]
        own, lower, upper = (
            (self.table[name] / np.pi) ** 0.5 - r for name in ("k", "lower", "upper")
        )
        ax.fill_between(r, lower, upper, color=canvas.BAND, linewidth=0)
        ax.axhline(0, color="0.5", linewidth=0.6)
        ax.plot(r, own, color=canvas.INK)


@dataclass
class Variogram(Panel):
    table: pd.DataFrame

    def draw(self, ax: Axes) -> None:
        table = self.table
        sizes = 10 + 50 * table["pairs"] / table["pairs"].max()
        ax.scatter(table["distance"], table["semivariance"], sizes, canvas.INK, label="residuals")
        ax.plot(table["distance"], table["model"], color="#b2182b", label="model")
        ax.set(xlim=(0, None), ylim=(0, 1.15 * table[["semivariance", "model"]].max().max()))
        ax.legend(frameon=False)


@dataclass
class Correlogram(Panel):
    table: pd.DataFrame

    def draw(self, ax: Axes) -> None:
        table = self.table
        lower, upper = (table["expected"] + sign * 1.96 * table["sd"] for sign in (-1, 1))
        ax.fill_between(table["distance"], lower, upper, color=canvas.BAND, linewidth=0)
        ax.plot(table["distance"], table["statistic"], "o-", color=canvas.INK)
