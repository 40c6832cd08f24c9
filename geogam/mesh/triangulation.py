"""A checked triangulation of a planar domain."""

from __future__ import annotations

import os
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import shapely
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from geogam.arrays import Array
from geogam.errors import GeogamError
from geogam.mesh.locate import GEOS_LOCK, TOLERANCE, Locator
from geogam.mesh.outline import cross
from geogam.notebook import shown_once
from geogam.storage import archive
from geogam.storage.registry import stored
from geogam.tables.coordinates import as_coordinates, holds_geometries

MAX_TRIANGLES = 250_000


def linked_groups(count: int, left: Array, right: Array) -> Array:
    """Label `count` items so that each left-right pair shares a label."""
    links = sparse.coo_array((np.ones(left.size), (left.ravel(), right.ravel())), (count, count))
    return connected_components(links, directed=False)[1]


@stored("triangulation")
@dataclass(init=False, eq=False, repr=False)
class Triangulation:
    """Triangles that meet only in whole edges or in vertices.

    `vertices` is (n, 2) and `triangles` is (m, 3), counting vertices from 0 in either direction
    round. `crs` optionally names the coordinate reference system, such as "EPSG:4326". `domain`
    is a shapely polygon to which the mesh is clipped, where its triangles overhang the coast.
    """

    vertices: Array
    triangles: Array
    crs: str | None
    clip: str | None
    """The domain as GeoJSON, if it is not the triangles themselves."""

    def __init__(
        self, vertices: ArrayLike, triangles: ArrayLike, crs: str | None = None, domain: Any = None
    ) -> None:
        self._take(vertices, triangles, crs, domain)
        self._check_joins()

    def _take(
        self, vertices: ArrayLike, triangles: ArrayLike, crs: str | None, domain: Any
    ) -> None:
        self.vertices, self.triangles = _checked_arrays(vertices, triangles)
        self.crs, self.clip = crs, None if domain is None else shapely.to_geojson(domain)
        clockwise = _signed_areas(self.vertices[self.triangles]) < 0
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
        return float(_signed_areas(self._corners).sum() if self.clip is None else self.outline.area)

    def contains(self, x: ArrayLike, y: ArrayLike | None = None) -> Array:
        """Whether each point is in the mesh, its edges included. Without `y`, `x` holds points."""
        return self.locate(x, y) >= 0

    def locate(self, x: ArrayLike, y: ArrayLike | None = None) -> Array:
        """The index of the triangle that holds each point, or -1."""
        if y is None:
            x, y = as_coordinates(x, "The points", system=self.crs).T
        xs, ys = np.broadcast_arrays(np.asarray(x, dtype=float), np.asarray(y, dtype=float))
        found = self._locator(xs.ravel(), ys.ravel())
        if self.clip is not None:
            rows = np.flatnonzero((found >= 0) & self._coastal[found])
            with GEOS_LOCK:
                found[
                    rows[~shapely.intersects_xy(self._widened, xs.flat[rows], ys.flat[rows])]
                ] = -1
        return found.reshape(xs.shape)

    @cached_property
    def outline(self) -> Any:
        """The area covered, as a shapely polygon or multipolygon."""
        covered = shapely.build_area(shapely.multilinestrings(self._free_sides()[1]))
        if self.clip is None:
            return covered
        parts = shapely.get_parts(shapely.from_geojson(self.clip))
        return shapely.multipolygons(
            parts[shapely.intersects(covered, shapely.point_on_surface(parts))]
        )

    def plot(self, ax: Any = None, **style: Any) -> Any:
        """Draw the edges at true aspect and return the matplotlib figure."""
        if ax is None:
            from matplotlib import pyplot

            ax = pyplot.subplots(layout="constrained")[1]
        style = {"color": "0.35", "linewidth": 0.6, **style}
        ax.triplot(*self.vertices.T, self.triangles.copy(), **style)
        if self.clip is not None:
            for ring in shapely.get_rings(shapely.get_parts(self.outline)):
                ax.plot(*ring.xy, color="black", linewidth=1)
        ax.set_aspect("equal")
        return shown_once(ax.figure.figure)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the mesh to a file that `geogam.load` reads."""
        archive.write(self, path)

    @cached_property
    def _corners(self) -> Array:
        return self.vertices[self.triangles]

    @cached_property
    def _locator(self) -> Locator:
        return Locator(self._corners)

    @cached_property
    def _widened(self) -> Any:
        widened = self.outline.buffer(TOLERANCE * np.ptp(self.vertices, axis=0).max(), quad_segs=1)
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


def sound_mesh(vertices: Array, triangles: Array, crs: str | None, domain: Any) -> Triangulation:
    """A mesh whose triangles are known to join properly, without the slow check of that."""
    mesh = object.__new__(Triangulation)
    mesh._take(vertices, triangles, crs, domain)
    return mesh


def require_whole(mesh: Triangulation) -> None:
    """Raise a ValueError if a loaded mesh's parts do not belong together."""
    if mesh.vertices.shape[1:] != (2,) or mesh.triangles.shape[1:] != (3,) or not mesh.area > 0:
        raise ValueError("the mesh covers no area")


def triangle_areas(mesh: Triangulation) -> Array:
    return _signed_areas(mesh._corners)


def _signed_areas(corners: Array) -> Array:
    return cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0]) / 2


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
    corners, ring = shapely.get_coordinates(
        shapely.get_rings(shapely.get_parts(mesh.outline)), return_index=True
    )
    edges = shapely.linestrings(np.stack([corners[:-1], corners[1:]], 1)[ring[:-1] == ring[1:]])
    points = shapely.points(sites[outside])
    links = shapely.shortest_line(edges[shapely.STRtree(edges).nearest(points)], points)
    sites[outside] = shapely.get_coordinates(links)[::2]
    return sites[:, 0], sites[:, 1]


def submesh(mesh: Triangulation, keep: Array) -> Triangulation:
    used, numbers = np.unique(mesh.triangles[keep], return_inverse=True)
    domain = None if mesh.clip is None else mesh.outline
    return sound_mesh(mesh.vertices[used], numbers.reshape(-1, 3), mesh.crs, domain)
