"""Figures, labels and the marks that several plots share."""

from __future__ import annotations

from typing import Any

import numpy as np
import shapely
from matplotlib import colors, path, tri
from matplotlib.axes import Axes
from scipy.spatial import KDTree

from geogam.arrays import Array
from geogam.errors import GeogamError
from geogam.mesh.triangulation import Triangulation

INK, BAND = "#1f4e79", "#a9c7e4"


def panels(
    count: int, ax: Any = None, columns: int | None = None, size: tuple[float, float] = (4.2, 3.3)
) -> list[Any]:
    """The user's axes, or a new figure's."""
    if ax is not None:
        if not all(isinstance(own, Axes) for own in np.ravel(ax)):
            raise GeogamError(f"ax= must be matplotlib axes, not {type(ax).__name__}.")
        return list(np.ravel(ax))
    from matplotlib import pyplot

    columns = columns or (count if count < 4 else 2 if count == 4 else 3 if count < 10 else 4)
    rows, zoom = -(-count // columns), 1.4 if count == 1 else 1
    figure = pyplot.figure(
        figsize=(size[0] * columns * zoom, size[1] * rows * zoom), layout="constrained"
    )
    return [figure.add_subplot(rows, columns, place + 1) for place in range(count)]


def label(ax: Any, x: str = "", y: str = "", title: str = "") -> None:
    """Names are drawn as they are, never as mathematical markup."""
    ax.set_xlabel(x, parse_math=False)
    ax.set_ylabel(y, parse_math=False)
    ax.set_title(title, parse_math=False, fontsize="medium")


def diverging(values: Array, centre: float = 0.0) -> tuple[str, Any]:
    reach = np.nanmax(np.abs(values - centre)) or 1.0
    return "RdBu_r", colors.Normalize(centre - reach, centre + reach)


def colour_bar(ax: Any, mappable: Any, **options: Any) -> Any:
    """A bar as tall as the axes, whatever their aspect."""
    return ax.figure.colorbar(mappable, cax=ax.inset_axes([1.03, 0, 0.04, 1]), **options)


def finely(mesh: Triangulation) -> Any:
    """The mesh, subdivided until a smooth surface looks smooth on it."""
    coarse = tri.Triangulation(mesh.vertices[:, 0], mesh.vertices[:, 1], mesh.triangles.copy())
    return tri.UniformTriRefiner(coarse).refine_triangulation(
        subdiv=int(np.clip(np.log(16_000 / len(mesh.triangles)) / np.log(4), 0, 5))
    )


def extended(fine: Any, values: Array) -> Array:
    """Carry each row of values out to the vertices beyond the coast, which clipping then hides."""
    points, known = np.column_stack([fine.x, fine.y]), np.isfinite(values).all(axis=0)
    return values if known.all() else values[:, known][:, KDTree(points[known]).query(points)[1]]


def as_path(shape: Any) -> Any:
    rings = shapely.get_rings(shapely.get_parts(shapely.orient_polygons(shape)))
    return path.Path.make_compound_path(
        *(path.Path(shapely.get_coordinates(ring), closed=True) for ring in rings)
    )


def coast(ax: Any, artist: Any, mesh: Triangulation) -> None:
    """Draw the domain's outline, and hide what an artist has beyond it."""
    artist.set_clip_path(as_path(mesh.outline), ax.transData)
    outline(ax, mesh.outline)


def outline(ax: Any, shapes: Any, width: float = 0.8) -> None:
    for ring in shapely.get_rings(shapely.get_parts(shapes)):
        ax.plot(*ring.xy, color="0.2", linewidth=width)
