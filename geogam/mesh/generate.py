"""Build a well-shaped triangulation of a boundary or of a cloud of points."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, Self

import numpy as np
import pythoncdt as cdt
import scipy
import shapely

from geogam.errors import GeogamError
from geogam.mesh import coverage
from geogam.mesh.boundary import boundary_shapes, read_boundary
from geogam.mesh.charts import FLAT, Chart
from geogam.mesh.lattice import points_well_inside
from geogam.mesh.locate import detail_scale
from geogam.mesh.outline import hull_of, signed_areas, simplify_outwards
from geogam.mesh.sites import require_planar_spread
from geogam.mesh.triangulation import MAX_TRIANGLES, Triangulation, sound_mesh, under_triangles
from geogam.tables.coordinates import as_coordinates
from geogam.tables.shapes import holds_shapes, read_shapes
from geogam.utils.arguments import whole_number
from geogam.utils.arrays import Array
from geogam.utils.caching import cached_property

_MOST_ATTEMPTS = 6


def triangulate(
    boundary: object = None, n_triangles: int = 300, *, points: object = None, simplify: bool = True
) -> Triangulation:
    """Mesh a domain with about `n_triangles` triangles, or more if its shape needs them.

    The triangles are of nearly even size. Pass the result to a surface as `bps(x, y, tri=mesh)`.

    Parameters
    ----------
    boundary : polygon, GeoDataFrame, path, array or table, optional
        A shapely polygon, a GeoDataFrame, the path of a GeoJSON, GeoParquet, shapefile, GeoPackage
        or CSV file, or one or more rings as arrays or tables. It may have holes and islands.
    n_triangles : int, default 300
        The number of triangles to aim for.
    points : array of shape (n, 2), table or point geometries, optional
        Sites to mesh a concave hull round, instead of a boundary.
    simplify : bool, default True
        Whether to simplify, outwards, a boundary with too many vertices. The triangles then
        overhang it, and the true boundary still decides what is inside.

    Returns
    -------
    Triangulation
        The mesh, in the units and the coordinate reference system of the input.

    Raises
    ------
    GeogamError
        Unless just one of `boundary` and `points` is given, and it spans an area.

    Examples
    --------
    A square with a square hole:

    >>> from geogam import datasets, triangulate
    >>> coast = [(0, 0), (3, 0), (3, 3), (0, 3)]
    >>> lake = [(1, 1), (2, 1), (2, 2), (1, 2)]
    >>> mesh = triangulate([coast, lake], n_triangles=60)
    >>> round(mesh.area, 6)
    8.0
    >>> mesh.contains([0.5, 1.5], [0.5, 1.5]).tolist()
    [True, False]

    A hull round some sites:

    >>> sites = datasets.horseshoe(200)[["lon", "lat"]]
    >>> bool(triangulate(points=sites, n_triangles=60).contains(sites).all())
    True
    """
    region = Region.read(boundary, points)
    mesh = region.even_mesh(n_triangles, simplify)
    if region.reordered:
        mesh._in_table_order = partial(region.transposed().even_mesh, n_triangles, simplify)
    return mesh


@dataclass(eq=False)
class Region:
    """A domain to mesh. `exact` is the domain scaled into the unit square."""

    exact: shapely.MultiPolygon
    origin: Array
    extent: float
    crs: str | None
    polygon: shapely.MultiPolygon | None
    """The boundary as it was given; None for a hull round points."""
    reordered: bool = False
    """Whether its table had the second coordinate first; see `axis_order`."""
    chart: Chart = FLAT
    """What takes the user's coordinates to the plane in which all the above are."""

    @classmethod
    def read(
        cls, boundary: object, points: object, axes: Sequence[str] = (), system: str | None = None
    ) -> Self:
        """`axes` are the model's names for the coordinates and `system` its CRS, if known."""
        if (boundary is None) == (points is None):
            raise GeogamError("Give triangulate() either a boundary or points=, and not both.")
        if boundary is None and not holds_shapes(points):
            return cls.round(as_coordinates(points, "points="), None)
        shapes = (
            read_shapes(points) if boundary is None else boundary_shapes(boundary, axes, system)
        )
        if boundary is None or shapes.are_points:
            return cls.round(shapely.get_coordinates(shapes.geometries), shapes.crs)
        return cls.within(read_boundary(shapes), shapes.crs, shapes.reordered)

    @classmethod
    def within(
        cls, polygon: shapely.MultiPolygon, crs: str | None, reordered: bool = False
    ) -> Self:
        origin = np.array(polygon.bounds[:2])
        extent = (polygon.bounds[2:] - origin).max()
        exact = shapely.transform(polygon, lambda xy: (xy - origin) / extent)
        return cls(exact, origin, extent, crs, polygon, reordered)

    @classmethod
    def round(cls, sites: Array, crs: str | None) -> Self:
        """A hull with a margin."""
        sites = sites[np.isfinite(sites).all(axis=1)]
        if not len(sites):
            raise GeogamError("points= holds no site with two finite coordinates.")
        require_planar_spread(*sites.T)
        origin = np.array([axis.min() for axis in sites.T])
        extent = max(np.ptp(axis) for axis in sites.T)
        return cls(hull_of((sites - origin) / extent), origin, extent, crs, None)

    def transposed(self) -> Self:
        """The same land with its two coordinates swapped."""
        exact, polygon = shapely.transform([self.exact, self.polygon], lambda xy: xy[:, ::-1])
        return type(self)(exact, self.origin[::-1], self.extent, self.crs, polygon)

    @cached_property
    def grid(self) -> float:
        """Unit-square coordinates are snapped to this, so that the mesh is alike in any units."""
        return float(2 ** (np.floor(np.log2(detail_scale(1, self.land.area))) - 24))

    @cached_property
    def land(self) -> shapely.MultiPolygon:
        """`exact`, mended where rounding in the change of units made rings cross."""
        return shapely.make_valid(self.exact, method="structure")

    @cached_property
    def snapped(self) -> shapely.MultiPolygon:
        """The land on the grid. Whatever is thinner than the grid is gone from it."""
        snapped = shapely.set_precision(self.land, self.grid)
        if snapped.is_empty:
            raise GeogamError("The boundary is too thin to mesh. Rescale its axes to like units.")
        return shapely.multipolygons(shapely.get_parts(snapped.normalize()))

    @cached_property
    def corners(self) -> int:
        """How many vertices it takes to follow a given boundary closely."""
        if self.polygon is None:
            return 0
        tolerance = 0.004 * np.sqrt(self.polygon.area)
        outline = self.polygon.normalize().simplify(tolerance, preserve_topology=False)
        return int(shapely.get_num_coordinates(outline))

    def side_for(self, n_triangles: int) -> float:
        """The side of that many equilateral triangles with the domain's area.

        It is longer where a thread of land would otherwise be cut into countless triangles.
        """
        equilateral = np.sqrt(self.snapped.area / n_triangles * 4 / np.sqrt(3))
        boxes = shapely.bounds(shapely.get_parts(self.exact))
        longest = (boxes[:, 2:] - boxes[:, :2]).max()
        return float(max(equilateral, longest / max(2 * n_triangles, 2000)))

    def simplified(self, n_triangles: int, side: float) -> shapely.MultiPolygon:
        """An outline that covers the domain, with no more detail than such a mesh can follow."""
        detailed = shapely.get_num_coordinates(self.snapped) > max(n_triangles // 2, 40)
        vertices = max(n_triangles // 8, 40) if detailed else None
        return simplify_outwards(self.snapped, vertices, side)

    def even_mesh(self, n_triangles: int, simplify: bool = True) -> Triangulation:
        n_triangles = whole_number("n_triangles", n_triangles, 1, MAX_TRIANGLES * 9 // 10)
        side = self.side_for(n_triangles)
        domain = self.simplified(n_triangles, side) if simplify else self.snapped
        mesher = partial(_mesh_near_count, side=side, wanted=n_triangles)
        return self.meshed(domain, side, mesher, keep_thin=not simplify)

    def meshed(
        self,
        domain: shapely.MultiPolygon,
        side: float,
        mesher: Callable[[shapely.MultiPolygon], tuple[Array, Array]],
        keep_thin: bool = False,
    ) -> Triangulation:
        """A mesh that covers all the land, from an outline of it and a way to mesh outlines.

        The outline is widened wherever its triangles miss land or are too thin to fit on. With
        `keep_thin`, and at the last attempt, thin triangles alone are no reason to try again.
        """
        for attempt in range(1, _MOST_ATTEMPTS + 1):
            vertices, triangles = mesher(domain)
            vertices = _back_onto(self.exact, vertices, self.grid)
            faults = coverage.flat_triangles(corners := vertices[triangles])
            if not len(faults):
                mesh = self._in_own_units(vertices, triangles)
                faults = self._land_missed_by(mesh)
            if len(faults) or not (keep_thin or attempt == _MOST_ATTEMPTS):
                faults = np.r_[faults, coverage.thin_triangles(corners, domain, side)]
            if not len(faults):
                if self.polygon is not None:
                    coverage.require_area(mesh.area, self.polygon, self.grid * self.extent)
                return mesh
            domain = coverage.widened(domain, faults, side, self.grid)
        raise coverage.not_meshed(self.origin + self.extent * shapely.get_coordinates(faults)[0])

    def _in_own_units(self, vertices: Array, triangles: Array) -> Triangulation:
        """The mesh in the data's units, clipped to the boundary unless it follows that exactly."""
        is_exact = np.isclose(signed_areas(vertices[triangles]).sum(), self.exact.area, 1e-8, 0)
        clip = None if is_exact else self.polygon
        return sound_mesh(self.origin + self.extent * vertices, triangles, self.crs, clip)

    def _land_missed_by(self, mesh: Triangulation) -> Array:
        """In the unit square. It is the triangles that are asked, since any step can lose land."""
        covered = shapely.transform(
            under_triangles(mesh), lambda xy: (xy - self.origin) / self.extent
        )
        return coverage.land_outside(covered, self.land, self.grid)


def _mesh_near_count(domain: shapely.MultiPolygon, side: float, wanted: int) -> tuple[Array, Array]:
    """Adjust the triangles' side, by at most a third, until their number is near `wanted`."""
    attempts, stretch = [], 1.0
    for _ in range(4):
        step = side * stretch
        attempts.append(mesh_through(domain, points_well_inside(domain, step), step, 0, step / 8))
        excess = len(attempts[-1][1]) / wanted
        if abs(excess - 1) < 0.06 or (excess > 1 and stretch >= 4 / 3):
            break
        stretch = min(stretch * excess**0.6, 4 / 3)
    return min(attempts, key=lambda mesh: abs(len(mesh[1]) - wanted))


def mesh_through(
    domain: shapely.MultiPolygon, inside: Array, side: float, spare: int, shortest: float
) -> tuple[Array, Array]:
    """The Delaunay mesh of the coast, cut into lengths of about `side`, and some points inside.

    Thin triangles are then split, down to edges of length `shortest`, with at most `spare` more
    new vertices than the coast has.
    """
    if shapely.get_num_coordinates(domain) > MAX_TRIANGLES:
        raise GeogamError(
            f"The boundary keeps {shapely.get_num_coordinates(domain):,} vertices, and a mesh may "
            f"have {MAX_TRIANGLES:,} triangles. Use simplify=True, or drop the smallest islands."
        )
    rings = shapely.get_rings(shapely.get_parts(shapely.segmentize(domain, 1.3 * side)))
    coast, ring = shapely.get_coordinates(rings, return_index=True)
    coast, number = np.unique(coast, axis=0, return_inverse=True)
    number = number.ravel()
    edges = np.column_stack([number[:-1], number[1:]])[ring[:-1] == ring[1:]]
    # Its stubs ask for a Buffer, which NumPy's arrays declare themselves only from Python 3.12.
    mesher: Any = cdt.Triangulation(
        cdt.VertexInsertionOrder.AS_PROVIDED, cdt.IntersectingConstraintEdges.TRY_RESOLVE, 1e-12
    )
    mesher.insert_vertices(np.vstack([coast, inside]))
    mesher.insert_edges(edges.astype(np.uintc))
    sea = mesher.collect_outer_triangles_and_holes()
    mesher.refine_triangles(
        len(coast) + spare, cdt.RefinementCriterion.SMALLEST_ANGLE, np.radians(18), sea, shortest
    )
    mesher.finalize_triangulation(sea)
    points = mesher.vertices_array()
    used, triangles = np.unique(mesher.triangles_array()["vertices"], return_inverse=True)
    return np.column_stack([points["x"], points["y"]])[used], triangles.reshape(-1, 3)


def _back_onto(exact: shapely.MultiPolygon, vertices: Array, grid: float) -> Array:
    """Undo the snapping: return vertices that are within it of the true boundary onto it."""
    corners = shapely.get_coordinates(exact)
    gap, nearest = scipy.spatial.KDTree(corners).query(vertices, distance_upper_bound=grid)
    coast = exact.boundary
    shapely.prepare(coast)
    sites = shapely.points(vertices)
    on_edge = np.isinf(gap) & shapely.dwithin(coast, sites, grid)
    moved = vertices.copy()
    moved[gap < np.inf] = corners[nearest[gap < np.inf]]
    moved[on_edge] = shapely.get_coordinates(shapely.shortest_line(coast, sites[on_edge]))[::2]
    return moved
