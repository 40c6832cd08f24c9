"""A covariance V of the model's coefficients, restated for the raw columns as T V T′.

A row's variance needs only the entries for the columns that meet in it. Where those are depends on
the rows alone, so that is worked out once, and serves every V of a search.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator

import numpy as np
from scipy import sparse

from geogam.algebra.parts import entries_of
from geogam.algebra.pattern import Pattern
from geogam.design.coordinates import Coordinates
from geogam.design.matrix import RawSquare
from geogam.utils.arrays import Array, Matrix
from geogam.utils.parallel import in_threads

_STRIP = 48
_Products = Callable[[Array], Array]
"""Takes a matrix R to some entries of L R′."""


class RawCovariance:
    """`pattern` has the pairs of local columns that meet, or is None if there are no such columns.

    The local part of T is E + Σ Q_k, where E picks single coefficients and each Q_k is a dense
    piece. So T V T′ is A + A′, for

        A = E V E′/2 + Σ_k Q_k R_k′,    R_k = (E + Q_k/2 + Σ_{l>k} Q_l) V.
    """

    def __init__(self, coordinates: Coordinates, pattern: Matrix) -> None:
        self.coordinates = coordinates
        self.pairs = np.zeros((2, 0), dtype=int)
        """The rows and columns of the entries of V that are wanted, besides the border's."""
        self._pattern = None if pattern is None else Pattern(pattern)
        if pattern is None:
            return
        rows, columns, _ = entries_of(pattern)
        left, right = coordinates.chosen[rows], coordinates.chosen[columns]
        self._singles = np.flatnonzero((left >= 0) & (right >= left))
        self.pairs = np.array([left[self._singles], right[self._singles]])
        self._halves = np.where(self.pairs[0] == self.pairs[1], 0.5, 1.0)
        self._products: list[tuple[Array, _Products]] = []
        for piece, _ in coordinates.dense_pieces:
            first, last = pattern.indptr[[piece.raw.start, piece.raw.stop]]
            is_reached = (right[first:last] >= 0) | (columns[first:last] >= piece.raw.start)
            span = first + np.flatnonzero(is_reached)
            own = rows[span] - piece.raw.start
            self._products.append((span, _products(piece.matrix, own, columns[span], pattern)))

    def __call__(self, edge: Array, at_pairs: Array) -> RawSquare:
        """From the border's columns of V, and its entries at `pairs`."""
        head, dense = self.coordinates.head, self.coordinates.dense
        cross = self.coordinates.to_raw(edge[:, :head])[len(dense) :] @ dense.T
        square = dense @ edge[:head, :head] @ dense.T
        if self._pattern is None:
            return RawSquare(square, cross, None)
        half = np.zeros(self._pattern.count)
        half[self._singles] = self._halves * at_pairs

        def add_piece(number: int) -> None:
            span, products = self._products[number]
            for factor in self._right_factors(edge, number):
                half[span] += products(factor)

        list(in_threads(add_piece, range(len(self._products)), edge.shape[1] > 1000))
        return RawSquare(square, cross, self._pattern.matrix(half + half[self._pattern.mirror]))

    def _right_factors(self, edge: Array, number: int) -> Iterator[Array]:
        """R_k in the columns of piece k, as its part from E and then its part from the pieces.

        The two can be huge and all but cancel. Added before the product they would round otherwise,
        and a saved model's standard errors would move in their seventh digit.
        """
        chosen, pieces = self.coordinates.chosen, self.coordinates.dense_pieces[number:]
        own, at = pieces[0]
        if len(self._singles):
            yield edge[chosen, at] * (chosen >= 0)[:, None]
        factor = np.zeros((len(chosen), at.stop - at.start))
        for piece, _ in pieces:
            np.matmul(piece.matrix, edge[piece.own, at], out=factor[piece.raw])
        factor[own.raw] /= 2
        yield factor


def _products(left: Array, rows: Array, columns: Array, pattern: Matrix) -> _Products:
    """The function of R that gives (`left` R′)[rows, columns], for `rows` in ascending order."""
    most, width = int(np.count_nonzero(left, axis=1).max()), left.shape[1]
    if most > max(4, width / 4):
        return _by_strips(left, rows, columns, pattern.shape[1])
    # Each entry takes a few of R's, as for a plane's three columns or those of one period.
    places = np.argsort(left == 0, axis=1, kind="stable")[:, :most]
    values = np.take_along_axis(left, places, 1)[rows]
    kind = np.int32 if max(pattern.shape[1] * width, most * len(rows)) < 2**31 else np.int64
    flat = columns.astype(kind)[:, None] * width + places.astype(kind)[rows]
    picking = sparse.csr_array(
        (values.ravel(), flat.ravel(), most * np.arange(len(rows) + 1, dtype=kind)),
        (len(rows), pattern.shape[1] * width),
    )
    return lambda right: picking @ right.ravel()


def _by_strips(left: Array, rows: Array, columns: Array, size: int) -> _Products:
    """Neighbouring functions meet much the same others, so a small full product covers them."""
    strips, places = [], np.zeros(size, dtype=np.intp)
    edges = np.searchsorted(rows, np.arange(0, len(left) + _STRIP, _STRIP))
    for first, part in zip(range(0, len(left), _STRIP), map(slice, edges, edges[1:])):
        met = np.flatnonzero(np.bincount(columns[part]))
        places[met] = np.arange(len(met))
        wanted = (rows[part] - first) * len(met) + places[columns[part]]
        strips.append((left[first : first + _STRIP], met, wanted))
    return lambda right: np.concatenate(
        [(strip @ right[met].T).take(wanted) for strip, met, wanted in strips]
    )
