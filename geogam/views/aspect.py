"""The shape in which a map of two variables is drawn."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from geogam.fitting.site_checks import named_as_degrees
from geogam.mesh.charts import FLAT, aspect_at
from geogam.mesh.sites import could_be_degrees
from geogam.mesh.triangulation import chart_of
from geogam.model.state import FittedModel
from geogam.utils.arrays import Array


def aspect_of(
    model: FittedModel, keys: Sequence[str], points: Array, same_units: bool
) -> float | None:
    """The height of a unit of the second variable over the width of one of the first. A degree of
    longitude is shorter than one of latitude by the latitude's cosine.
    """
    systems, spans = model.recipe.memory.systems, np.ptp(points, axis=0)
    for lon, lat in ((0, 1), (1, 0)):
        mesh = model.mesh_over([keys[lon], keys[lat]])
        if (mesh is not None and chart_of(mesh) is not FLAT) or (
            named_as_degrees([keys[lon], keys[lat]], systems)
            and could_be_degrees(points[:, lon], points[:, lat])
        ):
            return aspect_at(points[:, lat]) ** (-1 if lon else 1)
    return 1.0 if same_units and spans.max() < 30 * spans.min() else None
