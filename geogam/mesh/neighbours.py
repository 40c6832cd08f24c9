"""Which sites or polygons are neighbours, as sparse matrices of ones."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import shapely
from scipy import sparse
from scipy.spatial import Delaunay, KDTree, QhullError

from geogam.errors import GeogamError
from geogam.utils.arrays import Array, Matrix

MAX_LINKS = 50_000_000


def _links(rows: Array, columns: Array, count: int) -> Matrix:
    other = rows != columns
    links = sparse.csr_array((np.ones(other.sum()), (rows[other], columns[other])), (count, count))
    links.data[:] = 1
    return links


def nearest(points: Array, k: int) -> Matrix:
    """Each distinct point's k nearest others."""
    found = KDTree(points, balanced_tree=False).query(points, k + 1, workers=-1)[1]
    return _links(np.arange(len(points)).repeat(k + 1), found.ravel(), len(points))


def within(points: Array, upper: float, lower: float = 0) -> Matrix:
    """The pairs of points more than `lower` and at most `upper` apart."""
    tree = KDTree(points)
    if (links := tree.count_neighbors(tree, upper)) > MAX_LINKS:
        raise GeogamError(
            f"That distance links {links:,} pairs; the limit is {MAX_LINKS:,}. Use a shorter one."
        )
    left, right = tree.query_pairs(upper, output_type="ndarray").T
    far = np.linalg.norm(points[left] - points[right], axis=1) > lower
    return _links(np.r_[left[far], right[far]], np.r_[right[far], left[far]], len(points))


def delaunay(points: Array) -> Matrix:
    try:
        starts, others = Delaunay(points - points.mean(axis=0)).vertex_neighbor_vertices
    except QhullError:
        raise GeogamError("The sites are collinear or too few to triangulate. Use 'knn'.") from None
    return _links(np.arange(len(points)).repeat(np.diff(starts)), others, len(points))


def contiguity(polygons: Sequence[shapely.Geometry], rook: bool = False) -> Matrix:
    """Polygons that share a point (queen) or more than one (rook)."""
    shapes = shapely.make_valid(np.asarray(polygons, dtype=object))
    left, right = shapely.STRtree(shapes).query(shapes, "intersects")
    if rook:
        along = shapely.length(shapely.intersection(shapes[left], shapes[right])) > 0
        left, right = left[along], right[along]
    return _links(left, right, len(shapes))
