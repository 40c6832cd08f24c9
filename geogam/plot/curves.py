"""Draw a table with the columns fit, lower and upper along one variable."""

from __future__ import annotations

import numpy as np
import pandas as pd
from matplotlib import colormaps, colors
from matplotlib.axes import Axes

from geogam.plot import canvas
from geogam.utils.arrays import evenly_thinned

_MOST_IN_LEGEND = 12
_CYCLE = [f"C{place}" for place in range(10)]
_COLOURS = [colors.to_hex(colormaps["tab20"](2 * (j % 10) + j // 10)) for j in range(20)]


def draw_curve(
    ax: Axes, x: pd.Series, table: pd.DataFrame, band: bool, colour: str | None = None
) -> None:
    if band:
        shade, alpha = (colour, 0.2) if colour else (canvas.BAND, 1.0)
        ax.fill_between(x, table["lower"], table["upper"], linewidth=0, color=shade, alpha=alpha)
    ax.plot(x, table["fit"], color=colour or canvas.INK)
    canvas.fit_ticks(ax, x)


def draw_levels(
    ax: Axes,
    x: pd.Series,
    table: pd.DataFrame,
    band: bool,
    colour: str | None = None,
    shift: float = 0,
) -> None:
    places, colour = np.arange(len(x)) + shift, colour or canvas.INK
    if band:
        ax.vlines(places, table["lower"], table["upper"], color=colour)
    ax.plot(places, table["fit"], "o", color=colour, markersize=4)
    names = [canvas.as_text(level) for level in x]
    shown = evenly_thinned(np.arange(len(x)), 20)
    is_crowded = len(shown) * (max(map(len, names)) + 1) > 36
    ax.set_xticks(shown, [names[j] for j in shown], parse_math=False, rotation=90 * is_crowded)
    ax.set_xlim(-0.6, len(x) - 0.4)


def draw_groups(
    ax: Axes,
    x: pd.Series,
    groups: pd.Series | None,
    table: pd.DataFrame,
    band: bool,
    discrete: bool,
) -> None:
    """A curve or a set of points, or one of each for every group."""
    if groups is None:
        (draw_levels if discrete else draw_curve)(ax, x, table, band)
        return
    codes, names = pd.factorize(groups)
    for place in range(len(names)):
        rows, colour = codes == place, (_COLOURS if len(names) > 10 else _CYCLE)[place % 20]
        if discrete:
            draw_levels(
                ax, x[rows], table[rows], band, colour, 0.6 * ((place + 0.5) / len(names) - 0.5)
            )
        else:
            draw_curve(ax, x[rows], table[rows], band and len(names) <= _MOST_IN_LEGEND, colour)
    if len(names) <= _MOST_IN_LEGEND:
        legend = ax.legend(
            ax.lines[-len(names) :],
            list(map(canvas.as_text, names)),
            title=str(groups.name),
            frameon=False,
            fontsize="small",
            loc="upper left",
            bbox_to_anchor=(1, 1),
            handlelength=1,
        )
        for text in (*legend.get_texts(), legend.get_title()):
            text.set_parse_math(False)


def draw_rug(ax: Axes, values: object) -> None:
    marks = pd.Series(values)
    heights = np.full(len(marks), 0.015)
    ax.plot(
        marks,
        heights,
        "|",
        color="0.25",
        alpha=0.4,
        markersize=5,
        transform=ax.get_xaxis_transform(),
    )


def draw_residuals(ax: Axes, x: object, values: object) -> None:
    ax.scatter(pd.Series(x), pd.Series(values), 6, "0.35", alpha=0.4, linewidths=0, zorder=1.5)


def draw_zero(ax: Axes) -> None:
    ax.axhline(0, color="0.5", linewidth=0.6, linestyle="--")
