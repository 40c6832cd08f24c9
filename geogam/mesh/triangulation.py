"""A checked triangulation of a planar domain."""

from __future__ import annotations

import os
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import scipy
import shapely
from numpy.typing import ArrayLike
from scipy import sparse

from geogam.errors import GeogamError
from geogam.mesh.charts import FLAT, Chart, aspect_at
from geogam.mesh.locate import GEOS_LOCK, Locator, edge_tolerance
from geogam.mesh.outline import edges_of, signed_areas
from geogam.storage import archive
from geogam.storage.registry import stored
from geogam.tables.coordinates import as_coordinates, holds_geometries, order_of_points
from geogam.utils.arguments import Unchecked
from geogam.utils.arrays import Array
from geogam.utils.caching import cached_property
from geogam.utils.notebook import shown_once
from geogam.utils.notes import warn

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

MAX_TRIANGLES = 250_000


def linked_groups(count: int, left: Array, right: Array) -> Array:
    """Label `count` items so that each left-right pair shares a label."""
    links = sparse.coo_array((np.ones(left.size), (left.ravel(), right.ravel())), (count, count))
    return scipy.sparse.csgraph.connected_components(links, directed=False)[1]


@stored("triangulation")
@dataclass(init=False, eq=False, repr=False)
class Triangulation:
    """Triangles that meet only in whole edges or in vertices.

    Build one from arrays when the mesh comes from another program; otherwise use `triangulate`.

    Parameters
    ----------
    vertices : array_like of shape (n, 2)
        The vertices' coordinates, or point geometries.
    triangles : array_like of shape (m, 3)
        Each triangle's vertices, counted from 0, in either direction round.
    crs : str, optional
        The coordinate reference system, such as "EPSG:4326".
    domain : shapely polygon or multipolygon, optional
        The area to which the mesh is clipped, where its triangles overhang the coast.

    Attributes
    ----------
    vertices : ndarray of shape (n, 2)
        The coordinates, read-only.
    triangles : ndarray of shape (m, 3)
        Each triangle's vertices, anticlockwise, read-only.
    crs : str or None
        The coordinate reference system, if it is known.
    clip : str or None
        The domain as GeoJSON, if it is not the triangles themselves.

    Raises
    ------
    GeogamError
        If a triangle has no area, or two overlap, or two touch along an edge without sharing its
        vertices.

    Examples
    --------
    >>> from geogam import Triangulation
    >>> mesh = Triangulation([(0, 0), (2, 0), (2, 1), (0, 1)], [(0, 1, 2), (0, 2, 3)])
    >>> mesh
    Triangulation(4 vertices, 2 triangles, area 2)
    >>> mesh.vertices[mesh.triangles[0]].tolist()
    [[0.0, 0.0], [2.0, 0.0], [2.0, 1.0]]
    """

    vertices: Array
    triangles: Array
    crs: str | None
    clip: str | None

    def __init__(
        self,
        vertices: ArrayLike,
        triangles: ArrayLike,
        crs: str | None = None,
        domain: shapely.Geometry | None = None,
    ) -> None:
        self._take(vertices, triangles, crs, domain)
        self._check_joins()

    def _take(
        self,
        vertices: ArrayLike,
        triangles: ArrayLike,
        crs: str | None,
        domain: shapely.Geometry | None,
    ) -> None:
        self.vertices, self.triangles = _checked_arrays(vertices, triangles)
        self.crs, self.clip = crs, None if domain is None else shapely.to_geojson(domain)
        clockwise = signed_areas(self.vertices[self.triangles]) < 0
        self.triangles[clockwise] = self.triangles[clockwise, ::-1]
        self.vertices.flags.writeable = self.triangles.flags.writeable = False
        if (flat := np.flatnonzero(triangle_areas(self) <= 1e-10 * self._longest**2)).size:
            raise GeogamError(
                f"Triangle {flat[0]} (vertices {self.triangles[flat[0]].tolist()}) has no area. "
                "Remove it, or build the mesh with triangulate()."
            )

    def __repr__(self) -> str:
        return (
            f"Triangulation({len(self.vertices)} vertices, {len(self.triangles)} triangles, "
            f"area {self.area:.6g})"
        )

    @property
    def area(self) -> float:
        """The area covered, in the coordinates' units squared, without any overhang.

        Returns
        -------
        float

        Examples
        --------
        >>> from geogam import Triangulation
        >>> mesh = Triangulation([(0, 0), (2, 0), (2, 1), (0, 1)], [(0, 1, 2), (0, 2, 3)])
        >>> mesh.area
        2.0
        """
        return float(signed_areas(self._corners).sum() if self.clip is None else self.outline.area)

    def contains(self, x: ArrayLike, y: ArrayLike | None = None) -> Array:
        """Whether each point is in the mesh, its edges included.

        Parameters
        ----------
        x : array_like
            The first coordinates. Without `y`, the points themselves: an (n, 2) array or table, or
            point geometries.
        y : array_like, optional
            The second coordinates, which are broadcast against `x`.

        Returns
        -------
        ndarray of bool
            One for each point; false where a coordinate is missing.

        Examples
        --------
        >>> from geogam import Triangulation
        >>> mesh = Triangulation([(0, 0), (2, 0), (2, 1), (0, 1)], [(0, 1, 2), (0, 2, 3)])
        >>> mesh.contains([1, 2, 3], 0.5).tolist()
        [True, True, False]
        """
        return self.locate(x, y) >= 0

    def locate(self, x: ArrayLike, y: ArrayLike | None = None) -> Array:
        """Find the triangle that holds each point.

        Parameters
        ----------
        x : array_like
            The first coordinates. Without `y`, the points themselves: an (n, 2) array or table, or
            point geometries.
        y : array_like, optional
            The second coordinates, which are broadcast against `x`.

        Returns
        -------
        ndarray of int
            For each point a row number of `triangles`, or -1 if it is outside the mesh.

        Examples
        --------
        >>> from geogam import Triangulation
        >>> mesh = Triangulation([(0, 0), (2, 0), (2, 1), (0, 1)], [(0, 1, 2), (0, 2, 3)])
        >>> mesh.locate([(1.5, 0.2), (0.5, 0.8), (3, 0)]).tolist()
        [0, 1, -1]
        """
        order = order_of_points(x, y) if self._in_table_order else "x first"
        if y is None:
            x, y = as_coordinates(x, "The points", system=self.crs).T
        xs, ys = np.broadcast_arrays(np.asarray(x, dtype=float), np.asarray(y, dtype=float))
        found = self._find(ys, xs) if order == "y first" else self._find(xs, ys)
        if order is None and (self._find(ys, xs) >= 0).sum() > 2 * (found >= 0).sum():
            warn(
                "The points seem to have latitude, or y, first, as the boundary's table had, but "
                "the mesh has longitude, or x, first. Swap them, or pass them as named columns."
            )
        return found

    def _find(self, x: Array, y: Array) -> Array:
        found = self._locator(x.ravel(), y.ravel())
        if self.clip is not None:
            rows = np.flatnonzero((found >= 0) & self._coastal[found])
            with GEOS_LOCK:
                inside = shapely.intersects_xy(self._widened, x.flat[rows], y.flat[rows])
            found[rows[~inside]] = -1
        return found.reshape(x.shape)

    @cached_property
    def outline(self) -> shapely.Polygon | shapely.MultiPolygon:
        """The area covered, as a shape, without any overhang.

        Returns
        -------
        shapely.Polygon or shapely.MultiPolygon

        Examples
        --------
        >>> from geogam import Triangulation
        >>> mesh = Triangulation([(0, 0), (2, 0), (2, 1), (0, 1)], [(0, 1, 2), (0, 2, 3)])
        >>> mesh.outline.bounds
        (0.0, 0.0, 2.0, 1.0)
        """
        covered = self._under_triangles
        if self.clip is None:
            return covered
        # The clip may have islands whose triangles were left out for want of data.
        parts = shapely.get_parts(shapely.from_geojson(self.clip))
        shapely.prepare(covered)
        meshed = shapely.intersects(covered, shapely.point_on_surface(parts))
        doubtful = ~meshed & shapely.intersects(covered, parts)
        overlap = shapely.area(shapely.intersection(covered, parts[doubtful]))
        meshed[doubtful] = overlap > 1e-6 * shapely.area(parts[doubtful])
        return shapely.multipolygons(parts[meshed])

    def plot(self, ax: Axes | None = None, **style: Unchecked) -> Figure:
        """Draw the edges at true aspect, and the true boundary if the triangles overhang it.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw; by default in a figure of its own.
        **style
            Passed to matplotlib's `triplot`, such as `color` or `linewidth`.

        Returns
        -------
        matplotlib.figure.Figure
            The figure that holds the axes.

        Examples
        --------
        >>> from geogam import Triangulation
        >>> mesh = Triangulation([(0, 0), (2, 0), (2, 1), (0, 1)], [(0, 1, 2), (0, 2, 3)])
        >>> figure = mesh.plot(color="steelblue")
        >>> len(figure.axes)
        1
        """
        if ax is None:
            from matplotlib import pyplot

            ax = pyplot.subplots(layout="constrained")[1]
        style = {"color": "0.35", "linewidth": 0.6, **style}
        x, y = self.vertices.T
        ax.triplot(x, y, self.triangles[~torn(self)], **style)
        if self.clip is not None:
            for ring in shapely.get_rings(shapely.get_parts(self.outline)):
                ax.plot(*ring.xy, color="black", linewidth=1)
        ax.set_aspect("equal" if self._chart is FLAT else aspect_at(y))
        return shown_once(ax.figure.figure)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the mesh to a file that `geogam.load` reads.

        Parameters
        ----------
        path : str or path-like
            The file to write.

        Examples
        --------
        >>> from tempfile import TemporaryDirectory
        >>> from geogam import Triangulation, load
        >>> mesh = Triangulation([(0, 0), (2, 0), (2, 1), (0, 1)], [(0, 1, 2), (0, 2, 3)])
        >>> with TemporaryDirectory() as folder:
        ...     mesh.save(f"{folder}/mesh.geogam")
        ...     load(f"{folder}/mesh.geogam")
        Triangulation(4 vertices, 2 triangles, area 2)
        """
        archive.write(self, path)

    @cached_property
    def _in_table_order(self) -> Callable[[], Triangulation] | None:
        """Set by `triangulate` where a table had latitude first: what makes the mesh that way
        round. It is not saved. See `axis_order`.
        """
        return None

    # A mesh in degrees has its own versions of the next five.

    @cached_property
    def _chart(self) -> Chart:
        return FLAT

    @property
    def _drawable(self) -> Triangulation:
        return self

    def _nearest_on_coast(self, points: Array) -> Array:
        edges, sites = shapely.linestrings(edges_of(self.outline)), shapely.points(points)
        links = shapely.shortest_line(edges[shapely.STRtree(edges).nearest(sites)], sites)
        return shapely.get_coordinates(links)[::2]

    def _only(self, keep: Array) -> Triangulation:
        used, numbers = np.unique(self.triangles[keep], return_inverse=True)
        domain = None if self.clip is None else self.outline
        return sound_mesh(self.vertices[used], numbers.reshape(-1, 3), self.crs, domain)

    @cached_property
    def _corners(self) -> Array:
        return self.vertices[self.triangles]

    @cached_property
    def _tolerance(self) -> float:
        return edge_tolerance(self._corners)

    @cached_property
    def _locator(self) -> Locator:
        return Locator(self._corners, self._tolerance)

    @cached_property
    def _widened(self) -> shapely.Geometry:
        widened = self.outline.buffer(self._tolerance, quad_segs=1)
        shapely.prepare(widened)
        return widened

    @cached_property
    def _coastal(self) -> Array:
        with GEOS_LOCK:
            return ~shapely.contains(self._widened, shapely.polygons(self._corners))

    @property
    def _longest(self) -> Array:
        return np.linalg.norm(self._corners - np.roll(self._corners, 1, axis=1), axis=2).max(axis=1)

    @cached_property
    def _shared_sides(self) -> Array:
        ends = np.sort(self.triangles[:, [[1, 2], [2, 0], [0, 1]]].reshape(-1, 2), axis=1)
        key = ends[:, 0] * len(self.vertices) + ends[:, 1]
        order = np.argsort(key, kind="stable")
        twin = np.flatnonzero(np.diff(key[order]) == 0)
        return np.column_stack([order[twin], order[twin + 1]])

    def _free_sides(self) -> tuple[Array, Array]:
        """The triangle and the two ends of each side that no other triangle shares."""
        free = np.ones(self.triangles.size, dtype=bool)
        free[self._shared_sides] = False
        triangle, side = np.divmod(np.flatnonzero(free), 3)
        return triangle, self._corners[triangle[:, None], (side[:, None] + [1, 2]) % 3]

    @cached_property
    def _under_triangles(self) -> shapely.Polygon | shapely.MultiPolygon:
        """The union of the triangles.

        The free sides cut the plane into faces, and a face is land if a triangle lies in it. How
        the faces nest does not tell, since lakes and islands may touch at corners.
        """
        triangle, ends = self._free_sides()
        faces = shapely.get_parts(shapely.polygonize(shapely.linestrings(ends)))
        centres = shapely.STRtree(shapely.points(self._corners[triangle].mean(axis=1)))
        land = faces[np.unique(centres.query(faces, "contains")[0])]
        if not np.isclose(shapely.area(land).sum(), triangle_areas(self).sum(), 1e-9, 0):
            # A corner touches the middle of a side, so the faces are not closed. This is slower.
            return shapely.union_all(shapely.polygons(self._corners))
        return land[0] if len(land) == 1 else shapely.multipolygons(land)

    def _check_joins(self) -> None:
        corners = self._corners
        # Shrunk a little, sound triangles are all apart, and each edge's midpoint is in its own.
        centres = corners.mean(axis=1, keepdims=True)
        shrunk = shapely.polygons(centres + (corners - centres) * (1 - 1e-5))
        first, second = shapely.STRtree(shrunk).query(shrunk, "intersects")
        if (clash := np.flatnonzero(first < second)).size:
            raise GeogamError(
                f"Triangles {first[clash[0]]} and {second[clash[0]]} overlap. Check the vertex "
                "numbers, or build the mesh with triangulate()."
            )
        triangle, ends = self._free_sides()
        middles = shapely.points(ends[:, 0] + 0.4871 * (ends[:, 1] - ends[:, 0]))
        tree = shapely.STRtree(shapely.linestrings(ends))
        first, second = tree.query(middles, "dwithin", 1e-9 * self._longest[triangle])
        if (clash := np.flatnonzero(first != second)).size:
            raise GeogamError(
                f"Triangles {triangle[first[clash[0]]]} and {triangle[second[clash[0]]]} touch "
                "along an edge without sharing its vertices, which would tear the surface. Merge "
                "repeated vertices and split edges at hanging ones, or use triangulate()."
            )


def sound_mesh(
    vertices: Array, triangles: Array, crs: str | None, domain: shapely.Geometry | None
) -> Triangulation:
    """A mesh whose triangles are known to join properly, without the slow check of that."""
    mesh = object.__new__(Triangulation)
    mesh._take(vertices, triangles, crs, domain)
    return mesh


def require_whole(mesh: Triangulation) -> None:
    """Raise a ValueError if a loaded mesh's parts do not belong together."""
    if mesh.vertices.shape[1:] != (2,) or mesh.triangles.shape[1:] != (3,) or not mesh.area > 0:
        raise ValueError("the mesh covers no area")
    if len(mesh._corners) != len(mesh.triangles) or mesh.triangles.max() >= len(mesh.vertices):
        raise ValueError("the mesh's triangles are not its own")


def chart_of(mesh: Triangulation) -> Chart:
    """What takes the mesh's coordinates to the plane in which its triangles are straight."""
    return mesh._chart


def flat_corners(mesh: Triangulation) -> Array:
    """Each triangle's corners in that plane, (m, 3, 2)."""
    return mesh._corners


def drawable(mesh: Triangulation) -> Triangulation:
    """Triangles over the same domain that are straight in the user's coordinates."""
    return mesh._drawable


def torn(mesh: Triangulation) -> Array:
    """Which triangles a figure's edge would cut, as round a pole."""
    widths = np.ptp(mesh.vertices[mesh.triangles, 0], axis=1)
    return widths > (np.inf if mesh._chart is FLAT else 180)


def triangle_areas(mesh: Triangulation) -> Array:
    return signed_areas(mesh._corners)


def _checked_arrays(vertices: ArrayLike, triangles: ArrayLike) -> tuple[Array, Array]:
    vertices = as_coordinates(vertices, "vertices") if holds_geometries(vertices) else vertices
    try:
        points, numbers = np.array(vertices, dtype=float), np.array(triangles, dtype=float)
    except (TypeError, ValueError) as error:
        raise GeogamError(f"vertices and triangles must hold only numbers: {error}.") from None
    if points.ndim != 2 or points.shape[1] != 2 or not np.isfinite(points).all():
        raise GeogamError(f"vertices must be an (n, 2) array of finite numbers: {points.shape}.")
    if numbers.ndim != 2 or numbers.shape[1] != 3 or not len(numbers):
        raise GeogamError(f"triangles must have shape (m, 3), not {numbers.shape}.")
    if len(numbers) > MAX_TRIANGLES:
        raise GeogamError(
            f"The mesh has {len(numbers):,} triangles; the limit is {MAX_TRIANGLES:,}. Coarsen it."
        )
    if not np.array_equal(numbers, numbers.round()):
        raise GeogamError("triangles must hold whole vertex numbers.")
    if numbers.min() < 0 or numbers.max() >= len(points):
        hint = " They seem to count from 1, as in R: subtract 1." if numbers.min() == 1 else ""
        raise GeogamError(
            f"triangles names vertices {numbers.min():g} to {numbers.max():g}, but the vertices "
            f"are numbered 0 to {len(points) - 1}.{hint}"
        )
    return np.ascontiguousarray(points), np.ascontiguousarray(numbers, dtype=np.int64)


def under_triangles(mesh: Triangulation) -> shapely.Polygon | shapely.MultiPolygon:
    """The area that the triangles cover, with any overhang."""
    return mesh._under_triangles


def shared_sides(mesh: Triangulation) -> Array:
    """The interior edges as (edges, 2) side numbers; side 3t + i faces corner i of triangle t."""
    return mesh._shared_sides


def pieces(mesh: Triangulation) -> Array:
    """Number each triangle's connected piece. Touching at a corner does not connect."""
    return linked_groups(len(mesh.triangles), *(shared_sides(mesh) // 3).T)


def nearest_inside(mesh: Triangulation, x: Array, y: Array) -> tuple[Array, Array]:
    """The points, with those outside the mesh moved to the nearest point of its outline."""
    sites = np.column_stack([x, y])
    outside = np.isfinite(sites).all(axis=1) & ~mesh.contains(x, y)
    sites[outside] = mesh._nearest_on_coast(sites[outside])
    return sites[:, 0], sites[:, 1]


def submesh(mesh: Triangulation, keep: Array) -> Triangulation:
    return mesh._only(keep)
