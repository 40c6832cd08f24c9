"""Which mesh a surface gets, and what to say of sites that miss it."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from geogam.errors import GeogamError
from geogam.formula.variables import Frame
from geogam.mesh.axis_order import mesh_to_suit, region_to_suit
from geogam.mesh.generate import Region
from geogam.mesh.graded import distinct_unit_sites, graded_mesh
from geogam.mesh.sites import bounding_box
from geogam.mesh.triangulation import Triangulation
from geogam.utils.arrays import Array

GROWTH = 4
"""Each refinement halves the triangles' sides."""
_MOST_REFINED = 80_000
_TRIANGLES_A_SITE = 2
"""That is a vertex for each site; finer detail could not be told from noise."""
_UNDER_A_LINK = 4
"""A curved link makes the variance between sites part of the mean, so the mesh must hold it."""


@dataclass(eq=False)
class DefaultMesh:
    """A mesh that follows the sites, and that can be made again for other rows, or finer."""

    region: Region
    coarser: float
    sites: Array
    count: int
    """The number of triangles in its lattice."""
    mesh: Triangulation

    @classmethod
    def start(cls, region: Region, coarser: float, x: Array, y: Array) -> DefaultMesh:
        sites = distinct_unit_sites(region, x, y)
        wanted = min(np.clip(4 * np.sqrt(len(sites)), 200, 2000), _TRIANGLES_A_SITE * len(sites))
        count = max(round(wanted / coarser), 20)
        return cls(region, coarser, sites, count, graded_mesh(region, sites, count))

    def next_count(self, most: float, under_a_link: bool) -> int | None:
        """The next mesh's, at most `most`; None if that would not be twice as many."""
        # Grading adds to the lattice's triangles; allow it a quarter.
        affordable = _MOST_REFINED * min(1, 1.25 * self.count / len(self.mesh.triangles))
        a_site = _UNDER_A_LINK if under_a_link else _TRIANGLES_A_SITE
        count = min(GROWTH * self.count, most, a_site * len(self.sites), affordable)
        return round(count) if count >= 2 * self.count else None

    def with_count(self, count: int) -> DefaultMesh:
        return replace(self, count=count, mesh=graded_mesh(self.region, self.sites, count))


def mesh_for(
    x: Array,
    y: Array,
    axes: list[str],
    tri: object,
    boundary: object,
    n_triangles: int | None,
    coarser: float,
    graded: bool,
) -> Triangulation | DefaultMesh:
    """The mesh that a surface's options ask for. `axes` are the names of x and y.

    The default is `graded` under tension. Without it, a fine mesh lets the surface overshoot in
    gaps, so the mesh is even and modest.
    """
    if tri is not None:
        if boundary is not None or n_triangles is not None:
            raise GeogamError("tri= is a finished mesh; leave out boundary= and n_triangles=.")
        if not isinstance(tri, Triangulation):
            raise GeogamError(
                f"tri= needs a Triangulation, not {type(tri).__name__} ({tri!r:.40}). Make one "
                "with triangulate(), or pass a polygon as boundary=."
            )
        return mesh_to_suit(tri, axes, x, y)
    if isinstance(boundary, Triangulation):
        return mesh_for(x, y, axes, boundary, None, n_triangles, coarser, graded)
    points = np.column_stack([x, y]) if boundary is None else None
    region = region_to_suit(Region.read(boundary, points, axes), axes, x, y)
    if n_triangles is not None:
        return region.even_mesh(n_triangles)
    if graded:
        return DefaultMesh.start(region, coarser, x, y)
    wanted = np.clip(5 * np.sqrt(len(x)), 40, 500)
    return region.even_mesh(int((wanted + 2 * min(region.corners, wanted)) / coarser))


def rows_inside(mesh: Triangulation, frame: Frame, keys: list[str]) -> Array:
    """Which rows have their site, or all their sites, in a mesh."""
    inside = mesh.contains(*frame.points(keys).columns.values())
    return np.asarray(inside.reshape(frame.size, -1).all(axis=1))


def outside_message(mesh: Triangulation, x: Array, y: Array, outside: int) -> str:
    """Both bounding boxes, and the likeliest reason that points miss a mesh."""
    cause, x, y = "", x.ravel(), y.ravel()
    low, high = mesh.vertices.min(axis=0), mesh.vertices.max(axis=0)
    in_box = np.mean((x >= low[0]) & (x <= high[0]) & (y >= low[1]) & (y <= high[1]))
    # Rows in a bay are inside the box, and a few of them would be on land if swapped by chance.
    telling = in_box < 0.7 or outside >= 20
    if telling and mesh.contains(y[:10_000], x[:10_000]).mean() > 1.3 - outside / len(x):
        cause = " The two coordinates seem to be swapped."
    elif in_box == 0:
        cause = " Check the units, the order of the coordinates and the CRS."
    return f"The rows span {bounding_box(x, y)}; the mesh, {bounding_box(*mesh.vertices.T)}.{cause}"
