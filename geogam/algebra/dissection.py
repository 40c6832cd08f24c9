"""Order a sparse symmetric matrix by nested dissection (George 1973).

A separator is a set of coefficients whose removal cuts the matrix's graph in two. Eliminating
both halves before their separator, and so on within each half, factors a planar mesh of p
coefficients in O(p^1.5) time. Cuts come from distances in the graph, so they need no coordinates.
"""

from __future__ import annotations

import numpy as np
import scipy
from scipy import sparse

from geogam.algebra.pattern import Pattern
from geogam.utils.arrays import Array, Matrix, remembering_the_last

LEAF_SIZE = 128
"""So few coefficients are quicker to eliminate together than to cut again."""


def dissect(pattern: Pattern) -> tuple[Array, Array]:
    """Group the coefficients into fronts that form a tree.

    Returns each coefficient's front, and each front's parent. Children are numbered before their
    parents, and the root, which may be empty, is last. A coefficient is linked only to those in
    its own front, its front's ancestors and its descendants.
    """
    front = np.zeros(pattern.size, dtype=int)
    core = np.flatnonzero(~_hubs(pattern))
    if len(core) <= LEAF_SIZE:
        return front, np.array([-1])
    graph, node = _merge_twins(pattern.matrix(np.ones(pattern.count, np.int8))[core][:, core])
    node_front, parents = _cut_repeatedly(graph.indptr, graph.indices, np.bincount(node))
    front[core] = node_front[node]
    return _children_first(front, parents)


def _hubs(pattern: Pattern) -> Array:
    """Coefficients with so many links, such as an intercept's, that they belong in the root."""
    degree = np.diff(pattern.indptr)
    full = degree > pattern.size / 2
    if full.all():
        return full
    beyond = degree - full.sum()
    return full | (beyond > max(64, 5 * np.median(beyond[~full])))


def _merge_twins(graph: Matrix) -> tuple[Matrix, Array]:
    """Make one node of coefficients with the same links, such as the three at a vertex."""
    fingerprints = graph @ np.random.default_rng(0).integers(1 << 40, size=graph.shape[0])
    _, first, node = np.unique(fingerprints, return_index=True, return_inverse=True)
    node = np.argsort(np.argsort(first))[node]
    members = sparse.csr_array((np.ones(len(node)), (np.arange(len(node)), node)))
    return sparse.csr_array(members.T @ graph @ members), node


@remembering_the_last  # a surface's penalty and its Hessian have the same graph
def _cut_repeatedly(indptr: Array, indices: Array, weights: Array) -> tuple[Array, Array]:
    """Cut every connected part at once, level by level. Front 0 is the root."""
    graph = sparse.csr_array((np.ones(len(indices)), indices, indptr), (len(weights),) * 2)
    front, above = np.full(len(weights), -1), np.zeros(len(weights), dtype=int)
    parents = np.array([-1])
    while len(left := np.flatnonzero(front < 0)):
        rest = sparse.csr_matrix(graph[left][:, left])
        count, part = scipy.sparse.csgraph.connected_components(rest, directed=False)
        sizes, parent = np.bincount(part, weights[left]), np.empty(count, dtype=int)
        parent[part] = above[left]
        separator = np.zeros(len(left), dtype=bool)
        if sizes.max() > LEAF_SIZE:
            separator = _separators(rest, part, weights[left])
        widths = np.bincount(part, weights[left] * separator)
        is_leaf = (sizes <= LEAF_SIZE) | (widths == 0) | (widths > sizes / 2)
        first, group = _pack_crumbs(parent, sizes)
        above[left] = len(parents) + group[part]
        placed = left[separator | is_leaf[part]]
        front[placed] = above[placed]
        parents = np.r_[parents, parent[first]]
    return front, parents


def _pack_crumbs(parent: Array, sizes: Array) -> tuple[Array, Array]:
    """Let tiny sibling parts, such as a random effect's levels, share fronts.

    Returns one part of each front, and the front of each part.
    """
    tiny, order = sizes <= LEAF_SIZE / 4, np.argsort(parent, kind="stable")
    bins = np.empty(len(sizes), dtype=int)
    bins[order] = np.cumsum((sizes * tiny)[order]) // (LEAF_SIZE // 2)
    keys = np.where(tiny, parent * (bins.max() + 1) + bins, -1 - np.arange(len(sizes)))
    return np.unique(keys, return_index=True, return_inverse=True)[1:]


def _separators(graph: Matrix, part: Array, weights: Array) -> Array:
    """The narrowest of a few cuts that halve each connected part.

    Two far-apart nodes are found, and two more far from those. The difference of the distances
    to a pair runs along the part like a coordinate, and the cut is at its median.
    """
    starts = np.r_[0, np.cumsum(np.bincount(part))]

    # SciPy 1.14 finds paths only with 32-bit indices, which this constructor chooses.
    narrow = sparse.csr_matrix((graph.data, graph.indices, graph.indptr), graph.shape)

    def from_farthest(distance: Array) -> Array:
        sources = np.lexsort((distance, part))[starts[1:] - 1]
        return scipy.sparse.csgraph.dijkstra(
            narrow, indices=sources, unweighted=True, min_only=True
        )

    first = from_farthest(from_farthest(-np.diff(graph.indptr)))
    second = from_farthest(first)
    third = from_farthest(np.minimum(first, second))
    fourth = from_farthest(third)
    cuts = []
    for coordinate in (first - second, third - fourth, first, second, third, fourth):
        middle = coordinate[np.lexsort((coordinate, part))[(starts[:-1] + starts[1:] - 1) // 2]]
        beyond = coordinate > middle[part]
        cuts.append(~beyond & (graph @ beyond > 0))
    widths = np.array([np.bincount(part, weights * cut) for cut in cuts])
    best = np.where(widths > 0, widths, np.inf).argmin(axis=0)
    return np.array(cuts)[best[part], np.arange(len(part))]


def _children_first(front: Array, parents: Array) -> tuple[Array, Array]:
    """Renumber the fronts depth first, so that few are in progress at any time."""
    count = len(parents)
    tree = sparse.csr_matrix((np.ones(count - 1), (parents[1:], np.arange(1, count))), (count,) * 2)
    order = scipy.sparse.csgraph.depth_first_order(tree, 0, return_predecessors=False)[::-1]
    number = np.argsort(order)
    return number[front], np.r_[number[parents[order[:-1]]], -1]
