"""Which sites or polygons are neighbours, as sparse matrices of ones."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import scipy
import shapely
from scipy import sparse

from geogam.errors import GeogamError
from geogam.utils.arrays import Array, Matrix

MAX_LINKS = 50_000_000
_GAP = 0.005


def _links(rows: Array, columns: Array, count: int) -> Matrix:
    other = rows != columns
    links = sparse.csr_array((np.ones(other.sum()), (rows[other], columns[other])), (count, count))
    links.data[:] = 1
    return links


def nearest(points: Array, k: int) -> Matrix:
    """Each distinct point's k nearest others."""
    found = scipy.spatial.KDTree(points, balanced_tree=False).query(points, k + 1, workers=-1)[1]
    return _links(np.arange(len(points)).repeat(k + 1), found.ravel(), len(points))


def within(points: Array, upper: float, lower: float = 0) -> Matrix:
    """The pairs of points more than `lower` and at most `upper` apart."""
    tree = scipy.spatial.KDTree(points)
    if (links := tree.count_neighbors(tree, upper)) > MAX_LINKS:
        raise GeogamError(
            f"That distance links {links:,} pairs; the limit is {MAX_LINKS:,}. Use a shorter one."
        )
    left, right = tree.query_pairs(upper, output_type="ndarray").T
    far = np.linalg.norm(points[left] - points[right], axis=1) > lower
    return _links(np.r_[left[far], right[far]], np.r_[right[far], left[far]], len(points))


def delaunay(points: Array) -> Matrix:
    try:
        starts, others = scipy.spatial.Delaunay(
            points - points.mean(axis=0)
        ).vertex_neighbor_vertices
    except scipy.spatial.QhullError:
        raise GeogamError("The sites are collinear or too few to triangulate. Use 'knn'.") from None
    return _links(np.arange(len(points)).repeat(np.diff(starts)), others, len(points))


def contiguity(polygons: Sequence[shapely.Geometry], rook: bool = False) -> Matrix:
    """Polygons that share a point (queen) or more than one (rook).

    Digitising leaves hairline gaps, so two polygons also meet if they are within `_GAP` of the
    smaller one's size, which is the root of its area.
    """
    shapes = shapely.make_valid(np.asarray(polygons, dtype=object))
    slack = _GAP * np.sqrt(shapely.area(shapes))
    west, south, east, north = shapely.bounds(shapes).T
    boxes = shapely.box(west - slack, south - slack, east + slack, north + slack)
    left, right = shapely.STRtree(shapes).query(boxes)
    ranks = np.argsort(np.argsort(slack, kind="stable"))
    left, right = (own[ranks[left] < ranks[right]] for own in (left, right))
    shapely.prepare(shapes)
    meet = shapely.dwithin(shapes[left], shapes[right], slack[left])
    left, right = left[meet], right[meet]
    if rook:
        grown = shapely.buffer(shapes[right], slack[left])
        near = shapely.length(shapely.intersection(shapely.boundary(shapes[left]), grown))
        shared = shapely.length(shapely.intersection(shapes[left], shapes[right]))
        are_apart = ~shapely.intersects(shapes[left], shapes[right])
        along = (shared > 0) | (are_apart & (near > 10 * slack[left]))
        left, right = left[along], right[along]
    return _links(np.r_[left, right], np.r_[right, left], len(shapes))
