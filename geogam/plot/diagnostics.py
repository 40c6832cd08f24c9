"""Plots of residuals."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from geogam.inference import checks
from geogam.inference.residuals import checking_kind, residuals
from geogam.model.state import FittedModel
from geogam.plot import canvas


def draw_check(model: FittedModel) -> Any:
    rows, kind = checks.some_rows(model), f"{checking_kind(model)} residual"
    values, quantiles = residuals(model, checking_kind(model))[rows], checks.quantile_table(model)
    qq, scatter, histogram, last = canvas.panels(4)
    dots: dict[str, Any] = {"s": 7, "color": canvas.INK, "alpha": 0.5, "linewidths": 0}
    qq.fill_between(
        quantiles["expected"],
        quantiles["lower"],
        quantiles["upper"],
        color=canvas.BAND,
        linewidth=0,
    )
    qq.axline((0, 0), slope=1, color="0.5", linewidth=0.6)
    qq.scatter(quantiles["expected"], quantiles["observed"], **dots)
    canvas.label(qq, "expected quantile", kind, "Quantiles, with 95% envelope")
    family = model.estimate.family
    scatter.scatter(np.atleast_2d(model.eta)[0, rows], values, **dots)
    scatter.axhline(0, color="0.5", linewidth=0.6)
    canvas.label(scatter, "linear predictor", kind, "Residuals against the fit")
    histogram.hist(values, bins=30, color=canvas.BAND, edgecolor="white")
    canvas.label(histogram, kind, "rows", "Histogram")
    if not model.sites:
        last.scatter(family.mean(model.mu[..., rows]), model.observations.y[rows], **dots)
        canvas.label(last, "fitted", "response", "Response against the fit")
        return canvas.figure_of(qq)
    palette, norm = canvas.diverging(values)
    x, y = (model.observations.frame[key][rows] for key in model.sites)
    size = min(30, max(4, 8000 / len(rows)))
    canvas.colour_bar(
        last,
        last.scatter(x, y, size, values, cmap=palette, norm=norm, linewidths=0.1, edgecolors="0.5"),
    )
    for mesh in {mesh for term in model.terms for _, mesh in term.basis.smooth.meshes()}:
        canvas.outline(last, mesh.outline, 0.5)
    canvas.map_axes(last, canvas.aspect_of(model, model.sites, np.column_stack([x, y]), True))
    canvas.label(last, model.sites[0].strip("`"), model.sites[1].strip("`"), "Residual map")
    return canvas.figure_of(qq)


def draw_variogram(table: pd.DataFrame, ax: Any) -> Any:
    (ax,) = canvas.panels(1, ax)
    ax.scatter(
        table["distance"],
        table["semivariance"],
        10 + 50 * table["pairs"] / table["pairs"].max(),
        canvas.INK,
        label="residuals",
    )
    ax.plot(table["distance"], table["model"], color="#b2182b", label="model")
    ax.set(xlim=(0, None), ylim=(0, 1.15 * table[["semivariance", "model"]].max().max()))
    ax.legend(frameon=False, loc="lower right")
    canvas.label(ax, "distance", "semivariance", "Variogram")
    return canvas.figure_of(ax)


def draw_correlogram(table: pd.DataFrame, ax: Any) -> Any:
    (ax,) = canvas.panels(1, ax)
    lower, upper = (table["expected"] + sign * 1.96 * table["sd"] for sign in (-1, 1))
    ax.fill_between(table["distance"], lower, upper, color=canvas.BAND, linewidth=0)
    ax.plot(table["distance"], table["statistic"], "o-", color=canvas.INK)
    canvas.label(ax, "distance", "Moran's I", "Correlogram, with 95% limits under independence")
    return canvas.figure_of(ax)
