"""Bivariate penalised splines on a triangulation (Yu et al. 2020)."""

from __future__ import annotations

from dataclasses import dataclass
from functools import lru_cache
from typing import Any, Self

import numpy as np
import shapely

from geogam.arrays import Array, Matrix
from geogam.errors import GeogamError, collecting_notes, warn, whole_number
from geogam.mesh.boundary import read_boundary
from geogam.mesh.generate import triangulate
from geogam.mesh.sites import bounding_box, require_planar_spread
from geogam.mesh.spaces import SplineSpace, bernstein_space, clough_tocher_space
from geogam.mesh.triangulation import Triangulation, pieces, submesh
from geogam.smooths.base import Smooth, register_smooth

MAX_DEGREE = 9


def mesh_for(
    x: Array, y: Array, tri: Any, boundary: Any, n_triangles: Any, coarser: float
) -> Triangulation:
    """The mesh that a `bps` term's options ask for."""
    if tri is not None:
        if boundary is not None or n_triangles is not None:
            raise GeogamError("tri= is a finished mesh; leave out boundary= and n_triangles=.")
        if not isinstance(tri, Triangulation):
            raise GeogamError(
                f"tri= needs a Triangulation, not {type(tri).__name__} ({tri!r:.40}). Make one "
                "with triangulate(), or pass a polygon as boundary=."
            )
        return tri
    if isinstance(boundary, Triangulation):
        return mesh_for(x, y, boundary, None, n_triangles, coarser)
    if n_triangles is None:
        wanted = np.clip(5 * np.sqrt(len(x)), 40, 500)
        n_triangles = int((wanted + 2 * min(_corners_of(boundary), wanted)) / coarser)
    if boundary is None:
        return triangulate(points=np.column_stack([x, y]), n_triangles=n_triangles)
    return triangulate(boundary, n_triangles)


def _corners_of(boundary: Any) -> int:
    """How many vertices it takes to follow a boundary closely. Coasts need finer meshes."""
    if boundary is None:
        return 0
    with collecting_notes():
        domain = read_boundary(boundary).normalize()
    return int(
        shapely.get_num_coordinates(
            domain.simplify(0.004 * np.sqrt(domain.area), preserve_topology=False)
        )
    )


def outside_message(mesh: Triangulation, x: Array, y: Array, outside: int) -> str:
    """Both bounding boxes, and the likeliest reason that points miss a mesh."""
    cause = ""
    if mesh.contains(y[:10_000], x[:10_000]).mean() > 1.3 - outside / len(x):
        cause = " The two coordinates seem to be swapped."
    elif outside == len(x):
        cause = " Check the units, the order of the coordinates and the CRS."
    return f"The rows span {bounding_box(x, y)}; the mesh, {bounding_box(*mesh.vertices.T)}.{cause}"


@lru_cache(maxsize=4)
def _space(mesh: Triangulation, degree: int | None, smoothness: int) -> SplineSpace:
    if degree is None:
        return clough_tocher_space(mesh)
    return bernstein_space(mesh, degree, smoothness)


@register_smooth("bps")
@dataclass(eq=False)
class Surface(Smooth):
    """Piecewise polynomials on a mesh, penalised by their thin-plate energy over the mesh alone."""

    space: SplineSpace

    natural_penalty = True
    spatial = True

    @classmethod
    def build(cls, x: Array, y: Array, *, tri: Triangulation, d: Any = None, r: Any = None) -> Self:
        if r is not None:
            r = whole_number("r", r, 0, MAX_DEGREE - 2 if d is None else MAX_DEGREE - 1)
            d = r + 2 if d is None else d
        if d is not None:
            d = whole_number("d", d, 1, MAX_DEGREE)
            r = whole_number("r", min(1, d - 1) if r is None else r, 0, d - 1)
        require_planar_spread(x, y)
        piece = pieces(tri)
        if piece.max() > 0:
            occupied = np.unique(piece[tri.locate(x, y)])
            if empty := piece.max() + 1 - len(occupied):
                warn(
                    f"{empty} of the mesh's {piece.max() + 1} separate pieces hold no data. They "
                    "are left out, and predictions there are NaN."
                )
                tri = submesh(tri, np.isin(piece, occupied))
        return cls(_space(tri, d, r))

    @property
    def size(self) -> int:
        return self.space.dimension

    @property
    def table(self) -> Array:
        return self.space.table

    @property
    def mix(self) -> Array | None:
        return self.space.mix

    def locate(self, *columns: Array) -> Array:
        return self.space.locate(*columns)

    def values(self, cells: Array, *columns: Array) -> Array:
        return self.space.values(cells, *columns)

    def penalties(self) -> list[Matrix]:
        return [self.space.energy]

    def null_space(self) -> Array:
        return self.space.flat

    def meshes(self) -> list[tuple[int, Triangulation]]:
        return [(0, self.space.mesh)]
