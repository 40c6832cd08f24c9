"""The map between the raw columns and the model's coefficients.

Constraints are applied here, to p x p results, and never to the rows of the data.
"""

from __future__ import annotations

from dataclasses import dataclass
from itertools import chain, combinations_with_replacement

import numpy as np
from scipy import sparse

from geogam.arrays import Array, Matrix, chunks, dense, row_dots
from geogam.design.layout import Layout
from geogam.design.matrix import DenseDesign, RawSquare
from geogam.design.penalties import Penalty
from geogam.design.terms import Term
from geogam.parallel import in_threads


@dataclass
class _Piece:
    """Local raw coefficients `raw` include `matrix` times the model's coefficients `own`."""

    raw: slice
    own: slice
    matrix: Matrix


class Coordinates:
    """The model's coefficients are the parametric ones, then dense terms', then local terms'."""

    def __init__(self, layout: Layout, terms: list[Term]) -> None:
        self.layout, self.terms = layout, terms
        self.parametric = slice(0, len(layout.kept))
        self.head = self.parametric.stop + sum(t.size for t in terms if not t.basis.is_local)
        self.dense = np.eye(layout.dense_width, self.head)
        self.dense[self.parametric.stop :] = 0
        self.pieces: list[_Piece] = []
        found, first = {}, self.parametric.stop
        for term in sorted(terms, key=lambda term: term.basis.is_local):
            own = found[term] = slice(first, first := first + term.size)
            raw = layout.slices[layout.bases.index(term.basis)]
            if not term.basis.is_local:
                self.dense[raw, own] = np.hstack([term.flat, term.wiggly])
                continue
            raw = slice(raw.start - layout.dense_width, raw.stop - layout.dense_width)
            if sparse.issparse(term.wiggly):
                flat, wiggly = self._parts(term, own)
                self.pieces += [_Piece(raw, flat, term.flat), _Piece(raw, wiggly, term.wiggly)]
            else:
                self.pieces.append(_Piece(raw, own, np.hstack([term.flat, term.wiggly])))
        self.pieces = [piece for piece in self.pieces if piece.matrix.shape[1]]
        self.columns = [found[term] for term in terms]
        self.size = first

    @staticmethod
    def _parts(term: Term, own: slice) -> tuple[slice, slice]:
        middle = own.start + term.flat.shape[1]
        return slice(own.start, middle), slice(middle, own.stop)

    def of(self, term: Term) -> slice:
        return self.columns[self.terms.index(term)]

    @property
    def penalties(self) -> list[tuple[slice, Penalty]]:
        """Each penalty with its coefficients, in the order of the smoothing parameters."""
        found = []
        for term, own in zip(self.terms, self.columns):
            flat, wiggly = self._parts(term, own)
            found += [(wiggly, term.penalty), (flat, term.flat_penalty)]
        return [(own, penalty) for own, penalty in found if penalty is not None]

    @property
    def sp_slices(self) -> list[slice]:
        """Each term's smoothing parameters among all of them."""
        stops = np.cumsum([0, *(len(term.sp) for term in self.terms)]).tolist()
        return [slice(start, stop) for start, stop in zip(stops, stops[1:])]

    @property
    def unpenalised(self) -> Array:
        free = np.ones(self.size, dtype=bool)
        for own, _ in self.penalties:
            free[own] = False
        return free

    @property
    def is_sparse(self) -> Array:
        """Which coefficients belong to single local functions."""
        local = np.zeros(self.size, dtype=bool)
        for piece in self.pieces:
            local[piece.own] = sparse.issparse(piece.matrix)
        return local

    def to_raw(self, coef: Array) -> Array:
        """T b, for a vector or for each column."""
        local = np.zeros((self.layout.width - len(self.dense), *coef.shape[1:]))
        for piece in self.pieces:
            local[piece.raw] += piece.matrix @ coef[piece.own]
        return np.concatenate([self.dense @ coef[: self.head], local])

    def from_raw(self, values: Array) -> Array:
        """T' v."""
        head, local = values[: len(self.dense)], values[len(self.dense) :]
        return np.concatenate([head @ self.dense, *(local[p.raw] @ p.matrix for p in self.pieces)])

    def matrix(self, design: DenseDesign) -> Array:
        """X T, in full."""
        head, local = design.explicit()
        return np.hstack(
            [head @ self.dense, *(dense(local[:, p.raw] @ p.matrix) for p in self.pieces)]
        )

    def gram(self, raw: RawSquare, keep_sparse: bool = False) -> Matrix:
        """T' G T."""
        owns = [slice(0, self.head), *(piece.own for piece in self.pieces)]
        blocks = {(0, 0): self.dense.T @ raw.dense @ self.dense}
        cross = raw.cross @ self.dense

        def fill_column(b: int) -> None:
            right = self.pieces[b - 1]
            blocks[b, 0] = right.matrix.T @ cross[right.raw]
            first = right.raw.start
            image = raw.local[first:, right.raw] @ right.matrix
            for a, left in enumerate(self.pieces[b - 1 :], b):
                blocks[a, b] = left.matrix.T @ image[left.raw.start - first : left.raw.stop - first]

        list(in_threads(fill_column, range(1, len(owns)), self.size > 1000))
        if keep_sparse:
            every = range(len(owns))
            grid = [[blocks[a, b] if a >= b else blocks[b, a].T for b in every] for a in every]
            return sparse.block_array([list(map(sparse.coo_array, row)) for row in grid]).tocsr()
        gram = np.empty((self.size, self.size))
        for (a, b), block in blocks.items():
            gram[owns[a], owns[b]] = block = dense(block)
            if a != b:
                gram[owns[b], owns[a]] = block.T
        return gram

    def column_scales(self, raw: RawSquare) -> Array:
        """What the diagonal of T' G T would be if no raw columns cancelled."""
        head, local = np.split(raw.diagonal(), [len(self.dense)])
        return np.concatenate(
            [head @ self.dense**2, *(local[p.raw] @ p.matrix**2 for p in self.pieces)]
        )

    def covariance(self, matrix: Matrix, pattern: Matrix) -> RawSquare:
        """T V T' for a symmetric V, with its local part only at the entries of `pattern`."""
        head = slice(0, self.head)
        cross = np.zeros((self.layout.width - len(self.dense), self.head))
        for piece in self.pieces:
            cross[piece.raw] += piece.matrix @ dense(matrix[piece.own, head])
        square = self.dense @ dense(matrix[head, head]) @ self.dense.T
        if pattern is None:
            return RawSquare(square, cross, None)

        def entries_of(pair: tuple[_Piece, _Piece]) -> list[tuple[Array, Array, Array]]:
            right, left = pair
            entries = pattern[left.raw, right.raw].tocoo()
            middle = matrix[left.own, right.own]
            values = _entries(left.matrix, middle, right.matrix, entries.row, entries.col)
            rows, columns = entries.row + left.raw.start, entries.col + right.raw.start
            return [(values, rows, columns), (values, columns, rows)][: 1 + (left is not right)]

        pairs = list(combinations_with_replacement(self.pieces, 2))
        found = [(np.zeros(0), np.zeros(0, dtype=int), np.zeros(0, dtype=int))]
        found += chain.from_iterable(in_threads(entries_of, pairs, self.size > 1000))
        values, rows, columns = map(np.concatenate, zip(*found))
        local = sparse.csr_array((values, (rows, columns)), pattern.shape)
        return RawSquare(square, cross @ self.dense.T, local)


def _entries(left: Matrix, middle: Matrix, right: Matrix, rows: Array, columns: Array) -> Array:
    """(left middle right')[rows, columns], where a sparse factor only chooses columns."""
    if sparse.issparse(left) and sparse.issparse(right):
        at = [(side @ np.arange(1, side.shape[1] + 1)).astype(int) - 1 for side in (left, right)]
        rows, columns = at[0][rows], at[1][columns]
        return middle[rows, columns] * ((rows >= 0) & (columns >= 0)) if len(rows) else rows * 0.0
    if sparse.issparse(right) or (not sparse.issparse(left) and left.shape[1] < right.shape[1]):
        left, middle, right, rows, columns = right, middle.T, left, columns, rows
    image = left @ dense(middle)
    if len(image) * len(right) < 25 * len(rows):  # a full product beats gathering this many rows
        return (image @ right.T)[rows, columns]
    parts = chunks(len(rows), 30_000 // right.shape[1])
    return np.concatenate([row_dots(image[rows[part]], right[columns[part]]) for part in parts])
