"""A term's surface in the forms that mapping software reads."""

from __future__ import annotations

import numpy as np
import pandas as pd
import shapely

from geogam.errors import GeogamError
from geogam.formula.variables import Frame
from geogam.inference.effects.contrasts import Contrast
from geogam.inference.effects.grids import lattice, surface_of
from geogam.mesh.triangulation import Triangulation
from geogam.model.covariances import Covariance
from geogam.model.state import FittedModel
from geogam.utils.arguments import whole_number


def surface_grid(
    model: FittedModel, label: str, cells: int, covariance: Covariance, level: float
) -> tuple[pd.DataFrame, Triangulation]:
    """The effect on a rectangular grid, x fastest and NaN outside the domain; and the domain."""
    term = model.term(label)
    surface = surface_of(model, term)
    if surface is None or len(term.basis.keys) != 2:
        raise GeogamError(
            f"{term.label} is not a surface of two variables. Use effect(term, at=...)."
        )
    keys, mesh = surface
    axes = lattice(mesh, whole_number("cells", cells, 4, 2_000_000), term.basis.smooth.spatial)
    x, y = (values.ravel() for values in np.meshgrid(*axes))
    contrast = Contrast(
        model,
        term,
        Frame({keys[0]: x, keys[1]: y}, len(x)),
        pd.RangeIndex(len(x)),
        mesh.contains(x, y),
    )
    table = contrast.pointwise(covariance, level)
    table.attrs = {
        "shape": (len(axes[1]), len(axes[0])),
        "step": tuple(float(a[1] - a[0]) for a in axes),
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
    centres = table.iloc[:, :2].to_numpy()
    boxes = shapely.box(*(centres - half).T, *(centres + half).T)
    shapely.prepare(mesh.outline)
    edge = ~shapely.contains(mesh.outline, boxes)
    boxes[edge] = shapely.intersection(boxes[edge], mesh.outline)
    return geopandas.GeoDataFrame(table, geometry=boxes, crs=crs or mesh.crs)
