"""Cut a window into small cells, in each of which the intensity is taken to be constant.

The cells are those of the covariates' grid, or equal parts of them, so that the covariates add no
error. Each is cut off at the window's edge, and stands at the centroid of what is left.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Self

import numpy as np
import scipy
import shapely

from geogam.errors import GeogamError
from geogam.rasters.lattice import Lattice, cells_between, edges_between
from geogam.utils.arrays import Array

CELLS_A_TRIANGLE = 3
_MOST_IN_THE_BOX = 20_000_000
_SLIVER = 1e-6


@dataclass
class Quadrature:
    nodes: Array
    """(m, 2)."""
    areas: Array
    boxes: Array
    """(m, 4): each whole cell's west, south, east and north."""
    homes: Array
    """Each point's cell."""

    @classmethod
    def of(
        cls,
        window: shapely.Geometry,
        points: Array,
        side: float,
        most: int,
        grid: Lattice | None,
        has_other_grid: bool,
    ) -> Self:
        """Cells of about this `side`, and no larger than the `grid`'s if that needs at most `most`.

        A grid that is finer than the cells, or that they do not follow, would be misread at the
        points. So each point then gets a smaller cell of its own, which is taken out of the larger.
        """
        west, south, east, north = window.bounds
        side = max(side, np.sqrt((east - west) * (north - south) / _MOST_IN_THE_BOX))
        if grid is None:
            spans = (west, east), (south, north)
            x, y = (np.linspace(a, b, int(np.ceil((b - a) / side)) + 1) for a, b in spans)
            found = cls._between(window, points, x, y)
            return found._refined(points, _split(x, 8), _split(y, 8)) if has_other_grid else found
        x, y = _over(edges_between(grid.x), west, east), _over(edges_between(grid.y), south, north)
        step = np.sqrt(np.diff(x).mean() * np.diff(y).mean())
        excess = max(window.area / step**2 / most, len(x) * len(y) / _MOST_IN_THE_BOX)
        if excess <= 1:
            parts = max(int(np.ceil(step / side - 0.1)), 1)
            return cls._between(window, points, _split(x, parts), _split(y, parts))
        stride = int(np.ceil(np.sqrt(excess))) // 2 * 2 + 1
        wide, tall = (np.r_[own[:-1:stride], own[-1]] for own in (x, y))
        return cls._between(window, points, wide, tall)._refined(points, x, y)

    @classmethod
    def _between(cls, window: shapely.Geometry, points: Array, x: Array, y: Array) -> Self:
        """`x` and `y` are rising edges."""
        shapely.prepare(window)
        coast = shapely.segmentize(window.boundary, min(np.diff(x).min(), np.diff(y).min()))
        touched = cells_between(x, y, shapely.get_coordinates(coast))
        is_cut = np.zeros((len(y) - 1, len(x) - 1), dtype=bool)
        is_cut.flat[touched[touched >= 0]] = True
        is_cut = scipy.ndimage.binary_dilation(is_cut, np.ones((3, 3)))
        inside = shapely.contains_xy(window, (x[1:] + x[:-1]) / 2, (y[1:] + y[:-1])[:, None] / 2)
        numbers = np.flatnonzero(inside | is_cut)
        boxes = _boxes(x, y, numbers)
        nodes, whole = (boxes[:, :2] + boxes[:, 2:]) / 2, _areas(boxes)
        cut = np.flatnonzero(is_cut.flat[numbers])
        cut = cut[~shapely.contains(window, shapely.box(*boxes[cut].T))]
        pieces, areas = shapely.intersection(shapely.box(*boxes[cut].T), window), whole.copy()
        areas[cut] = shapely.area(pieces)
        kept = areas > _SLIVER * whole
        if not kept.any():
            raise GeogamError("The grid does not reach the window. Check the units and the CRS.")
        nodes[cut[kept[cut]]] = _middles(pieces[kept[cut]])
        found = cls(nodes[kept], areas[kept], boxes[kept], np.zeros(0, dtype=int))
        asked = cells_between(x, y, points)
        found.homes = np.searchsorted(numbers[kept], asked).clip(0, kept.sum() - 1)
        # One on the window's very edge may be in a cell that has no area.
        stray = (numbers[kept][found.homes] != asked) & (asked >= 0)
        found.homes[stray] = scipy.spatial.KDTree(found.nodes).query(points[stray])[1]
        found.homes[asked < 0] = -1
        return found

    def _refined(self, points: Array, x: Array, y: Array) -> Self:
        """With the cells between finer edges that hold points as cells of their own."""
        placed = np.flatnonzero(self.homes >= 0)
        asked = cells_between(x, y, points[placed])
        numbers, firsts, places = np.unique(asked, return_index=True, return_inverse=True)
        boxes, parents, homes = _boxes(x, y, numbers), self.homes[placed[firsts]], self.homes.copy()
        taken = np.bincount(parents, _areas(boxes), len(self.areas))
        shrink = 0.9 * self.areas / np.maximum(taken, 0.9 * self.areas)
        areas = np.r_[self.areas - shrink * taken, shrink[parents] * _areas(boxes)]
        homes[placed] = len(self.areas) + places
        nodes = np.vstack([self.nodes, points[placed[firsts]]])
        return type(self)(nodes, areas, np.vstack([self.boxes, boxes]), homes)


def _over(edges: Array, low: float, high: float) -> Array:
    """Those of some edges, in rising order, whose cells reach an interval."""
    edges = np.sort(edges)
    first = int(np.clip(np.searchsorted(edges, low, "right") - 1, 0, len(edges) - 2))
    return edges[first : max(int(np.searchsorted(edges, high)), first + 1) + 1]


def _split(edges: Array, parts: int) -> Array:
    places = np.arange((len(edges) - 1) * parts + 1) / parts
    return np.interp(places, np.arange(len(edges)), edges)


def _boxes(x: Array, y: Array, numbers: Array) -> Array:
    row, column = np.divmod(numbers, len(x) - 1)
    return np.column_stack([x[column], y[row], x[column + 1], y[row + 1]])


def _areas(boxes: Array) -> Array:
    return np.prod(boxes[:, 2:] - boxes[:, :2], axis=1)


def _middles(pieces: Array) -> Array:
    """Each one's centroid, or if that is not in it, another point that is."""
    middles = shapely.centroid(pieces)
    outside = ~shapely.contains(pieces, middles)
    middles[outside] = shapely.point_on_surface(pieces[outside])
    return shapely.get_coordinates(middles)
