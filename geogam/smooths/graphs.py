"""The connected pieces of a graph of regions, and the variance of a field on them."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy
from scipy import sparse

from geogam.algebra.frontal import SparseFactoriser
from geogam.algebra.pattern import Pattern
from geogam.utils.arrays import Array, Matrix
from geogam.utils.caching import cached_property

_MOST_AVERAGED = 200


@dataclass
class Graph:
    adjacency: Matrix

    @cached_property
    def laplacian(self) -> Matrix:
        """Q, such that f′Qf is the sum of the squared differences between neighbours."""
        return sparse.csr_array(scipy.sparse.csgraph.laplacian(self.adjacency))

    @cached_property
    def pieces(self) -> Array:
        """Each region's."""
        return scipy.sparse.csgraph.connected_components(self.adjacency, directed=False)[1]

    @cached_property
    def sizes(self) -> Array:
        """Each piece's number of regions."""
        return np.bincount(self.pieces)

    @cached_property
    def typical_variances(self) -> Array:
        """For each piece, the geometric mean of the variances of a field that has the precision Q
        and sums to zero (Sørbye & Rue 2014). It is one for a piece of one region.

        Those variances are diag(CGC), where C centres, and G is the inverse of Q plus a weight on
        any one region.
        """
        pieces, counts = self.pieces, self.sizes[self.pieces]
        anchors = np.zeros(len(pieces))
        anchors[np.unique(pieces, return_index=True)[1]] = 1
        precision = sparse.csr_array(self.laplacian + sparse.diags_array(anchors))
        precision.sum_duplicates()
        factor = SparseFactoriser(Pattern(precision))(precision, [])
        with_mean = factor.solve(1 / counts)
        of_mean = np.bincount(pieces, with_mean / counts)[pieces]
        variances = factor.selected().diagonal() - 2 * with_mean + of_mean
        return np.exp(np.bincount(pieces, np.log(np.where(counts > 1, variances, 1)) / counts))

    @cached_property
    def averaging(self) -> Matrix:
        """(pieces, regions): gives each piece's mean.

        A penalty on a mean links all the regions in it. So in a large piece some are chosen at even
        distances, and each stands for those that are nearest to it.
        """
        weights = 1 / self.sizes[self.pieces]
        for piece in np.flatnonzero(self.sizes > _MOST_AVERAGED):
            own = np.flatnonzero(self.pieces == piece)
            weights[own] = _shares_of_a_few(self.adjacency[own][:, own])
        used = np.flatnonzero(weights)
        shape = len(self.sizes), len(weights)
        return sparse.csr_array((weights[used], (self.pieces[used], used)), shape)


def _shares_of_a_few(adjacency: Matrix) -> Array:
    """The regions are cut into compact groups of about one size, by halving the largest between
    two of its far ends. Each group's share goes to the region in its middle.
    """
    groups, shares = [np.arange(adjacency.shape[0])], np.zeros(adjacency.shape[0])
    while 2 * len(groups) <= _MOST_AVERAGED:
        halves = (np.array_split(own[np.argsort(_lengthwise(adjacency, own))], 2) for own in groups)
        groups = [half for pair in halves for half in pair]
    for own in groups:
        shares[own[np.argsort(_lengthwise(adjacency, own))[len(own) // 2]]] = len(own)
    return shares / shares.sum()


def _lengthwise(adjacency: Matrix, own: Array) -> Array:
    """Each of some regions' places along them: its distance from one end less that from another."""
    links = adjacency[own][:, own]
    links = sparse.csr_matrix((links.data, links.indices, links.indptr), links.shape)  # 32 bits

    def from_farthest(distances: Array) -> Array:
        found = scipy.sparse.csgraph.dijkstra(links, indices=distances.argmax(), unweighted=True)
        return np.where(np.isfinite(found), found, -1)

    first = from_farthest(from_farthest(np.diff(links.indptr)))
    return first - from_farthest(first) + np.arange(len(own)) / len(own)
