"""Find the triangle that holds each point."""

from __future__ import annotations

import threading

import numpy as np
import shapely

from geogam.mesh.lattice import runs
from geogam.mesh.outline import cross, signed_areas
from geogam.utils.arrays import Array, chunks

_TOLERANCE = 2e-7
_CROWDED = 40
GEOS_LOCK = threading.Lock()
"""GEOS builds a geometry's index on first use, which two threads must not do at once."""


def detail_scale(extent: float, area: float) -> float:
    """The length against which detail is too small to count: the land's extent, unless the land
    is so thin or so scattered that it fills under a millionth of that square.
    """
    return float(np.clip(1000 * np.sqrt(area), extent / 2**16, extent))


def edge_tolerance(corners: Array) -> float:
    """A point this near one of these triangles counts as on its edge."""
    extent = max(np.ptp(corners[..., 0]), np.ptp(corners[..., 1]))
    return _TOLERANCE * detail_scale(extent, signed_areas(corners).sum())


def _boxes(corners: Array) -> tuple[Array, Array]:
    """The lower left and the upper right corner of each triangle's bounding box."""
    a, b, c = corners.transpose(1, 0, 2)
    return np.minimum(np.minimum(a, b), c), np.maximum(np.maximum(a, b), c)


class Locator:
    """A uniform grid whose squares list the triangles they meet, likeliest first.

    Its size follows the number of triangles. Where a graded mesh or a small island crowds many of
    them into one square, a search tree is used instead.
    """

    def __init__(self, corners: Array, tolerance: float) -> None:
        boxes = _boxes(corners)
        low, high = boxes[0].min(axis=0), boxes[1].max(axis=0)
        self.origin = low - 2 * tolerance
        squares = np.clip(60_000, 3 * len(corners), 24 * len(corners))
        # Long, slanting triangles have boxes that cover the grid many times over.
        boxed = max((high - low).prod(), (boxes[1] - boxes[0]).prod(axis=1).sum() / 4)
        self.step = max(np.sqrt(boxed / squares), (high - low).max() / 2000)
        self.shape = ((high + 2 * tolerance - self.origin) // self.step).astype(int) + 1
        self.slack = tolerance / self.step
        corners = (corners - self.origin) / self.step
        # Each side as a line a x + b y + c that gives the distance inwards: (3, 3, triangles).
        along = np.roll(corners, -1, axis=1) - corners
        along /= np.linalg.norm(along, axis=2, keepdims=True)
        self.sides = np.stack([-along[..., 1].T, along[..., 0].T, cross(corners, along).T], axis=1)
        self.sides = np.ascontiguousarray(self.sides)
        self._list_candidates(corners)
        listed = np.diff(self.starts)
        self.packed = np.unique(self.candidates[(listed > _CROWDED).repeat(listed)])
        self.tree = shapely.STRtree(shapely.polygons(corners[self.packed]))

    def _list_candidates(self, corners: Array) -> None:
        low, high = _boxes(corners)
        first = (low - self.slack).astype(int)
        span = (high + self.slack).astype(int) - first + 1
        triangle, place = runs(span.prod(axis=1))
        across, up = np.divmod(place, span[:, 1].take(triangle))
        column, row = first[:, 0].take(triangle) + across, first[:, 1].take(triangle) + up
        depth = self._depth(triangle, column + 0.5, row + 0.5)
        near = depth > -0.71 - self.slack
        # Short integers sort much faster, and the grid is about 2,000 squares across at most.
        order = np.lexsort((-depth[near], row[near].astype("i2"), column[near].astype("i2")))
        self.candidates = triangle[near][order]
        listed = np.bincount((column * self.shape[1] + row)[near], minlength=self.shape.prod())
        self.starts = np.r_[0, listed.cumsum()]

    def _depth(self, triangle: Array, x: Array, y: Array) -> Array:
        first, second, third = (
            a.take(triangle) * x + b.take(triangle) * y + c.take(triangle) for a, b, c in self.sides
        )
        return np.minimum(np.minimum(first, second), third)

    def __call__(self, x: Array, y: Array) -> Array:
        """The triangle of each point, or -1."""
        return np.concatenate([self._find(x[part], y[part]) for part in chunks(len(x), 1 << 15)])

    def _search_tree(self, x: Array, y: Array) -> Array:
        """The deepest of the triangles whose boxes come within the tolerance of each point."""
        boxes = shapely.box(x - self.slack, y - self.slack, x + self.slack, y + self.slack)
        with GEOS_LOCK:
            point, number = self.tree.query(boxes)
        depth = self._depth(self.packed[number], x[point], y[point])
        order = np.argsort(depth, kind="stable")[(depth <= -self.slack).sum() :]
        found = np.full(len(x), -1)
        found[point[order]] = self.packed[number[order]]
        return found

    def _find(self, x: Array, y: Array) -> Array:
        x, y = (x - self.origin[0]) / self.step, (y - self.origin[1]) / self.step
        found = np.full(len(x), -1)
        todo = np.flatnonzero((x >= 0) & (x < self.shape[0]) & (y >= 0) & (y < self.shape[1]))
        square = x[todo].astype(int) * self.shape[1] + y[todo].astype(int)
        at, stop = self.starts[square], self.starts[square + 1]
        if (crowded := stop - at > _CROWDED).any():
            found[todo[crowded]] = self._search_tree(x[todo[crowded]], y[todo[crowded]])
        best = np.where(crowded, 0, -self.slack)
        while (left := (at < stop) & (best < 0)).any():
            todo, at, stop, best = todo[left], at[left], stop[left], best[left]
            triangle = self.candidates[at]
            depth = self._depth(triangle, x[todo], y[todo])
            better = depth > best
            found[todo[better]] = triangle[better]
            best, at = np.maximum(best, depth), at + 1
        return found
