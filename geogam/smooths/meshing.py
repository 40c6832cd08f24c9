"""Which mesh a surface gets, and what to say of sites that miss it."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from geogam.errors import GeogamError
from geogam.formula.variables import Frame
from geogam.mesh.axis_order import mesh_to_suit, region_to_suit
from geogam.mesh.charts import FLAT
from geogam.mesh.generate import Region
from geogam.mesh.globe import GlobeMesh, GlobeRegion
from geogam.mesh.graded import distinct_unit_sites, graded_mesh
from geogam.mesh.sites import bounding_box, could_be_degrees
from geogam.mesh.triangulation import Triangulation, chart_of
from geogam.tables.coordinates import named_order
from geogam.tables.crs import is_geographic
from geogam.utils.arrays import Array
from geogam.utils.notes import warn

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


@dataclass
class MeshOptions:
    """What a surface's options and its variables say of its mesh."""

    tri: object
    boundary: object
    n_triangles: int | None
    coarser: float
    graded: bool
    """The default is so under tension. Without that, a fine mesh lets the surface overshoot in
    gaps, so the mesh is even and modest."""
    degrees: bool | None
    """None leaves it to the CRS."""
    axes: list[str]
    """The names of the two coordinates."""
    system: str | None

    def mesh(self, x: Array, y: Array) -> Triangulation | DefaultMesh:
        if isinstance(self.boundary, Triangulation) and self.tri is None:
            return replace(self, tri=self.boundary, boundary=None).mesh(x, y)
        self._check()
        if self.degrees is not None or not (is_geographic(self.system) and could_be_degrees(x, y)):
            return self._made(x, y, bool(self.degrees))
        try:
            return self._made(x, y, True)
        except GeogamError as error:
            planar = self._made(x, y, False)
            warn(f"The degrees were treated as planar, which degrees=False confirms. {error}")
            return planar

    def _check(self) -> None:
        if self.degrees and named_order(self.axes) == "y first":
            raise GeogamError(f"With degrees=True longitude is first. Put {self.axes[1]} first.")
        if self.tri is None:
            return
        if self.boundary is not None or self.n_triangles is not None:
            raise GeogamError("tri= is a finished mesh; leave out boundary= and n_triangles=.")
        if not isinstance(self.tri, Triangulation):
            raise GeogamError(
                f"tri= needs a Triangulation, not {type(self.tri).__name__} ({self.tri!r:.40}). "
                "Make one with triangulate(), or pass a polygon as boundary=."
            )
        if self.degrees is False and chart_of(self.tri) is not FLAT:
            raise GeogamError("tri= was made with degrees=True. Leave out degrees=False.")

    def _made(self, x: Array, y: Array, on_globe: bool) -> Triangulation | DefaultMesh:
        if isinstance(self.tri, Triangulation):
            mesh = mesh_to_suit(self.tri, self.axes, x, y)
            return GlobeMesh.from_planar(mesh) if on_globe and chart_of(mesh) is FLAT else mesh
        region = self._region(np.column_stack([x, y]), on_globe)
        if self.n_triangles is not None:
            return region.even_mesh(self.n_triangles)
        if self.graded:
            return DefaultMesh.start(region, self.coarser, x, y)
        wanted = np.clip(5 * np.sqrt(len(x)), 40, 500)
        return region.even_mesh(int((wanted + 2 * min(region.corners, wanted)) / self.coarser))

    def _region(self, sites: Array, on_globe: bool) -> Region:
        if on_globe:
            return GlobeRegion.in_degrees(self.boundary, sites, self.axes, self.system)
        points = sites if self.boundary is None else None
        region = Region.read(self.boundary, points, self.axes, self.system)
        return region_to_suit(region, self.axes, *sites.T)


def rows_inside(mesh: Triangulation, frame: Frame, keys: list[str]) -> Array:
    """Which rows have their site, or all their sites, in a mesh."""
    inside = mesh.contains(*frame.points(keys).columns.values())
    return frame.at_every_point(inside)


def outside_message(mesh: Triangulation, x: Array, y: Array, outside: int) -> str:
    """Both bounding boxes, and the likeliest reason that points miss a mesh."""
    cause, (x, y) = "", chart_of(mesh).unbroken(np.column_stack([x.ravel(), y.ravel()])).T
    low, high = mesh.vertices.min(axis=0), mesh.vertices.max(axis=0)
    in_box = np.mean((x >= low[0]) & (x <= high[0]) & (y >= low[1]) & (y <= high[1]))
    # Rows in a bay are inside the box, and a few of them would be on land if swapped by chance.
    telling = in_box < 0.7 or outside >= 20
    if telling and mesh.contains(y[:10_000], x[:10_000]).mean() > 1.3 - outside / len(x):
        cause = " The two coordinates seem to be swapped."
    elif in_box == 0:
        cause = " Check the units, the order of the coordinates and the CRS."
    return f"The rows span {bounding_box(x, y)}; the mesh, {bounding_box(*mesh.vertices.T)}.{cause}"
