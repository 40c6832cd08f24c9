"""The panels that show parametric terms, which are always on the link's scale."""

from __future__ import annotations

import numpy as np

from geogam.inference.effects import profiles
from geogam.model.covariances import Covariance
from geogam.model.state import FittedModel
from geogam.plot.panels import Curves
from geogam.utils.arrays import Array


def parametric_panel(
    model: FittedModel, label: str, covariance: Covariance, level: float, working: Array | None
) -> Curves | None:
    """With partial residuals if given the `working` ones, (predictors, rows). A term of several
    continuous columns has no panel.
    """
    keys = model.parametric.keys_of(label)
    found = profiles.parametric_effect(model, keys, label, covariance, level)
    if found is None:
        return None
    (table, fitted), inputs = found, model.inputs
    name, groups = str(table.columns[0]), table.iloc[:, 1] if table.shape[1] > 5 else None
    panel = Curves(name, "effect", label, table.iloc[:, 0], table.iloc[:, -4:], groups, band=True)
    panel.discrete, panel.zero_line = profiles.is_discrete(model, name), True
    values = inputs.variables[name].display(inputs.frame[name])
    panel.rug = None if panel.discrete else values
    if working is not None and groups is None:
        panel.residuals = values, fitted + working[_predictor_of(model, label), inputs.rows]
    return panel


def _predictor_of(model: FittedModel, label: str) -> int:
    stops = np.cumsum([len(part.names) for part in model.parametric.parts])
    return int(np.searchsorted(stops, model.parametric.slices[label].start, "right"))
