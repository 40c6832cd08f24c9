"""The figures that check a model by its residuals."""

from __future__ import annotations

import numpy as np
import pandas as pd

from geogam.inference.diagnostics import checks
from geogam.inference.diagnostics.residuals import checking_kind, residuals
from geogam.model.state import FittedModel
from geogam.plot import diagnostics
from geogam.plot.panels import Panel
from geogam.views.aspect import aspect_of


def check_panels(model: FittedModel) -> list[Panel]:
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
        means, observed = model.means[rows], model.observations.y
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
