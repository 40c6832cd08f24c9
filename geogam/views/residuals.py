"""The figures that check a model by its residuals."""

from __future__ import annotations

import numpy as np
import pandas as pd

from geogam.inference.diagnostics import checks
from geogam.inference.diagnostics.patterns import FittedPattern
from geogam.inference.diagnostics.residuals import checking_kind, residuals
from geogam.mesh.charts import aspect_at
from geogam.model.state import FittedModel
from geogam.plot import diagnostics
from geogam.plot.panels import Panel
from geogam.plot.shapes import Pixels
from geogam.views.aspect import aspect_of


def pattern_panels(fitted: FittedPattern) -> list[Panel]:
    (x, y, _), pattern = fitted.pixels, fitted.pattern
    cells = Pixels((x[1:] + x[:-1]) / 2, (y[1:] + y[:-1]) / 2)
    aspect, (first, second) = (
        aspect_at(y) if pattern.is_in_degrees else 1.0,
        fitted.model.index.names[:2],
    )
    image = fitted.smoothed_residuals().T.ravel()
    table = fitted.k_table(None, 39, np.random.default_rng(0))
    title = "Smoothed residuals, in standard deviations"
    return [
        diagnostics.ResidualImage(first, second, title, cells, image, pattern.window, aspect),
        diagnostics.KFunction(
            "distance r", "√(K/π) − r", "Inhomogeneous K, with 95% envelope", table
        ),
    ]


def check_panels(model: FittedModel) -> list[Panel]:
    if model.pattern is not None:
        return pattern_panels(FittedPattern(model, model.pattern))
    rows, kind = checks.some_rows(model), f"{checking_kind(model)} residual"
    values, quantiles = residuals(model, checking_kind(model))[rows], checks.quantile_table(model)
    eta = model.eta[0, rows]
    last: Panel
    if model.sites:
        sites = np.column_stack([model.observations.frame[key][rows] for key in model.sites])
        sites = model.chart.unbroken(sites)
        meshes = {mesh for term in model.terms for _, mesh in term.basis.smooth.meshes()}
        x, y = (key.strip("`") for key in model.sites)
        outlines, aspect = [m.outline for m in meshes], aspect_of(model, model.sites, sites, True)
        last = diagnostics.DotMap(x, y, "Residual map", sites, values, outlines, aspect)
    else:
        family, given = model.estimate.family, model.observations.y
        means, observed = model.means[rows], family.stand_in(given)
        if family.is_relative:  # the events that were expected
            means = observed[rows] - family.residuals_at(given[rows], model.eta[:, rows])
        last = diagnostics.Scatter(
            "fitted", "response", "Response against the fit", means, observed[rows]
        )
    return [
        diagnostics.Quantiles("expected quantile", kind, "Quantiles, with 95% envelope", quantiles),
        diagnostics.Scatter(
            "linear predictor", kind, "Residuals against the fit", eta, values, zero_line=True
        ),
        diagnostics.Histogram(kind, "rows", "Histogram", values),
        last,
    ]


def variogram_panel(table: pd.DataFrame) -> Panel:
    return diagnostics.Variogram("distance", "semivariance", "Variogram", table)


def correlogram_panel(table: pd.DataFrame) -> Panel:
    title = "Correlogram, with 95% limits under independence"
    return diagnostics.Correlogram("distance", "Moran's I", title, table)
