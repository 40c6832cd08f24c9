"""A term's surface in the forms that mapping software reads."""

from __future__ import annotations

import numpy as np
import pandas as pd
import shapely

from geogam.errors import GeogamError
from geogam.formula.variables import Frame
from geogam.inference.effects.contrasts import Contrast
from geogam.inference.effects.grids import axis, crossed, lattice, surface_of
from geogam.mesh.triangulation import Triangulation
from geogam.model.covariances import Covariance
from geogam.model.state import FittedModel
from geogam.utils.arguments import whole_number


def surface_grid(
    model: FittedModel, label: str, cells: int, covariance: Covariance, level: float
) -> tuple[pd.DataFrame, Triangulation]:
    """The effect on a rectangular grid, x fastest and NaN outside the domain; and the domain. A
    surface that changes over time has the grid in each of its periods.
    """
    term = model.term(label)
    surface, time = surface_of(model, term), term.basis.period_key
    if surface is None or len(term.basis.keys) != 2 + bool(time):
        raise GeogamError(
            f"{term.label} is not a surface of two variables. Use effect(term, at=...)."
        )
    keys, mesh = surface
    periods = axis(model, term, time, 0) if time else Frame({}, 1)
    cells = whole_number("cells", cells, 4, min(2_000_000, 20_000_000 // periods.size))
    axes = lattice(
        mesh, cells, term.basis.smooth.spatial or bool(time and term.basis.smooth.meshes())
    )
    x, y = (values.ravel() for values in np.meshgrid(*axes))
    frame = crossed(Frame({keys[0]: x, keys[1]: y}, len(x)), periods)
    inside = np.tile(mesh.contains(x, y), periods.size)
    contrast = Contrast(model, term, frame, pd.RangeIndex(frame.size), inside)
    table = contrast.pointwise(covariance, level)
    table.attrs = {
        "shape": (*[periods.size] * bool(time), len(axes[1]), len(axes[0])),
        "step": tuple(float(a[1] - a[0]) for a in axes),
        "axes": tuple(table.columns[term.basis.keys.index(key)] for key in keys),
    }
    return table, mesh


def as_geodataframe(table: pd.DataFrame, mesh: Triangulation, crs: object) -> pd.DataFrame:
    """The grid's cells that have a value, clipped to the domain."""
    try:
        import geopandas
    except ImportError:
        raise GeogamError("This needs geopandas: install geogam with the [geo] extra.") from None
    half = np.array(table.attrs["step"]) / 2
    table = table.dropna(subset="fit").reset_index(drop=True)
    centres = table[list(table.attrs["axes"])].to_numpy()
    boxes = shapely.box(*(centres - half).T, *(centres + half).T)
    shapely.prepare(mesh.outline)
    edge = ~shapely.contains(mesh.outline, boxes)
    boxes[edge] = shapely.intersection(boxes[edge], mesh.outline)
    return geopandas.GeoDataFrame(table, geometry=boxes, crs=crs or mesh.crs)
