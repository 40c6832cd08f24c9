"""Meshes in longitude and latitude. Their triangles are made, and are straight, in a chart."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np
import shapely

from geogam.errors import GeogamError
from geogam.mesh import globe_shapes
from geogam.mesh.boundary import boundary_shapes, joined
from geogam.mesh.charts import Stereographic
from geogam.mesh.generate import Region, triangulate
from geogam.mesh.outline import signed_areas
from geogam.mesh.triangulation import Triangulation, sound_mesh, submesh
from geogam.storage.registry import stored
from geogam.tables.crs import wrapped
from geogam.utils.arrays import Array
from geogam.utils.caching import cached_property

_MOST_DRAWN = 8000


@stored("mesh in degrees")
@dataclass(init=False, eq=False, repr=False)
class GlobeMesh(Triangulation):
    """The mesh `_plane`, in the chart `_chart`, with its vertices and its domain in degrees."""

    _plane: Triangulation
    _chart: Stereographic = field()
    _given: Triangulation | None
    """The user's mesh in degrees, if it came from one. That decides which points are inside."""

    @classmethod
    def of(
        cls,
        plane: Triangulation,
        chart: Stereographic,
        crs: str | None,
        domain: shapely.Geometry | None = None,
        given: Triangulation | None = None,
    ) -> Self:
        mesh = object.__new__(cls)
        mesh._plane, mesh._chart, mesh._given = plane, chart, given
        lifted = np.column_stack(chart.lifted(*plane.vertices.T))
        lifted.flags.writeable = False
        mesh.vertices, mesh.triangles = given.vertices if given else lifted, plane.triangles
        mesh.crs, mesh.clip = crs, None if domain is None else shapely.to_geojson(domain)
        return mesh

    @classmethod
    def from_planar(cls, given: Triangulation) -> Self:
        """The same triangles, for a mesh whose coordinates are degrees."""
        chart = Stereographic.round(given.vertices)
        chart = replace(chart, meridian=float(np.mean(given.outline.bounds[::2])))
        vertices = np.column_stack(chart.flattened(*given.vertices.T))
        areas = signed_areas(vertices[given.triangles])
        if np.ptp(given.vertices[:, 0]) >= 360 or not (areas > 1e-9 * areas.max()).all():
            raise GeogamError(
                "The triangles of tri= fold over, or meet round the globe, once they are on the "
                "ground. Give its .outline as boundary=."
            )
        plane = sound_mesh(vertices, given.triangles, None, None)
        return cls.of(plane, chart, given.crs, given.clip and given.outline, given)

    @property
    def area(self) -> float:
        return float(self.outline.area)

    @cached_property
    def outline(self) -> shapely.Polygon | shapely.MultiPolygon:
        if self._given is not None:
            return self._given.outline
        if self.clip is not None:
            return shapely.from_geojson(self.clip)
        return globe_shapes.lifted(self._plane.outline, self._chart)

    @cached_property
    def _corners(self) -> Array:
        return self._plane._corners

    def _find(self, x: Array, y: Array) -> Array:
        found = self._plane._find(*self._chart.flattened(x, y))
        if self._given is None:
            return found
        # The two meshes' edges bend apart. In the slivers between, a triangle's surface goes on.
        own = self._given._find(wrapped(x, self._chart.meridian), y)
        return np.where((own < 0) | (found < 0), own, found)

    def _nearest_on_coast(self, points: Array) -> Array:
        if self._given is not None:
            return self._given._nearest_on_coast(self._chart.unbroken(points))
        flat = np.column_stack(self._chart.flattened(*points.T))
        known = np.isfinite(flat).all(axis=1)
        flat[known] = self._plane._nearest_on_coast(flat[known])
        return np.column_stack(self._chart.lifted(*flat.T))

    def _only(self, keep: Array) -> Triangulation:
        given = self._given and submesh(self._given, keep)
        return self.of(submesh(self._plane, keep), self._chart, self.crs, None, given)

    @cached_property
    def _drawable(self) -> Triangulation:
        if self._given is not None:
            return self._given
        areas = signed_areas(self.vertices[self.triangles])
        if areas.min() > 0 and np.ptp(self.vertices[self.triangles, 0], axis=1).max() < 5:
            return sound_mesh(self.vertices, self.triangles, self.crs, self.outline)
        return triangulate(self.outline.segmentize(10), min(len(self.triangles), _MOST_DRAWN))


@dataclass(eq=False)
class GlobeRegion(Region):
    """A region in its `chart`, whose meshes are in degrees."""

    domain: shapely.MultiPolygon | None = None
    """The boundary in degrees, if one was given."""

    @classmethod
    def in_degrees(
        cls, boundary: object, sites: Array, axes: Sequence[str], system: str | None
    ) -> Self:
        shapes = None if boundary is None else boundary_shapes(boundary, axes, system)
        if shapes is None or shapes.are_points:
            points = sites if shapes is None else shapely.get_coordinates(shapes.geometries)
            chart = Stereographic.round(points)
            hull = cls.round(np.column_stack(chart.flattened(*points.T)), system)
            return replace(hull, chart=chart)
        given = [shape for shape in shapes.geometries if shape is not None]
        given = globe_shapes.as_the_sites_suggest(given, sites)
        along = globe_shapes.points_along(given)
        chart = Stereographic.round(along if len(along) else sites)
        unbroken = [globe_shapes.unbroken(shape, chart) for shape in given]
        domain = joined(replace(shapes, geometries=unbroken))
        flat = cls.within(globe_shapes.flattened(domain, chart), shapes.crs or system)
        return replace(flat, chart=chart, domain=domain)

    def meshed(
        self,
        domain: shapely.MultiPolygon,
        side: float,
        mesher: Callable[[shapely.MultiPolygon], tuple[Array, Array]],
        keep_thin: bool = False,
    ) -> Triangulation:
        assert isinstance(self.chart, Stereographic)
        plane = super().meshed(domain, side, mesher, keep_thin)
        return GlobeMesh.of(plane, self.chart, self.crs, self.domain)
