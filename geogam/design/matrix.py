"""The design matrix of a block of rows, as the four operations that the engine needs.

Columns are "raw": each basis as its smooth gives it, dense ones first, then local ones. A local
basis is never formed as a matrix. Rows are sorted by cell and packed into equal tiles, so that one
batched product handles every cell.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from geogam.utils.arrays import Array, Matrix, row_dots
from geogam.utils.caching import cached_property

_LONG_LIST = 3e6


@dataclass
class RawSquare:
    """A symmetric matrix over the raw columns, whose local-local part is sparse."""

    dense: Array
    cross: Array  # (local, dense)
    local: Matrix

    def __add__(self, other: RawSquare) -> RawSquare:
        local = None if self.local is None else self.local + other.local
        return RawSquare(self.dense + other.dense, self.cross + other.cross, local)

    def diagonal(self) -> Array:
        return np.r_[np.diag(self.dense), [] if self.local is None else self.local.diagonal()]


class Tiling:
    """Rows grouped by cell into tiles of one width, with the last tile of a cell padded."""

    def __init__(self, cells: Array) -> None:
        order = np.argsort(cells, kind="stable")
        firsts = np.flatnonzero(np.r_[True, np.diff(cells[order]) != 0])
        counts = np.diff(np.r_[firsts, len(cells)])
        # A tile costs about as much as twelve of its rows.
        widths = np.unique(np.geomspace(1, min(counts.max(), 1024), 24).round().astype(int))
        self.width = int(min(widths, key=lambda width: (-(-counts // width)).sum() * (width + 12)))
        tiles = -(-counts // self.width)
        self.group = np.repeat(np.arange(len(counts)), tiles)
        self.group_rows = order[firsts]
        self.slots = np.empty(len(cells), dtype=np.intp)
        moves = (tiles.cumsum() - tiles) * self.width - firsts
        self.slots[order] = np.arange(len(cells)) + moves.repeat(counts)
        self.rows = self.group_rows[self.group].repeat(self.width)
        self.rows[self.slots] = np.arange(len(cells))

    def pad(self, values: Array) -> Array:
        padded = np.zeros(len(self.rows))
        padded[self.slots] = values
        return padded.reshape(-1, self.width)


class DenseDesign:
    def __init__(self, matrix: Array) -> None:
        self.matrix = matrix

    def times(self, coef: Array) -> Array:
        """X b."""
        return self.matrix @ coef

    def transposed_times(self, values: Array) -> Array:
        """X' v. For so short a result, `@` would keep Python's lock."""
        return values.dot(self.matrix)

    def gram(self, weights: Array) -> RawSquare:
        """X' W X."""
        least = weights.min()
        if least == 1 == weights.max():
            square = self.matrix.T @ self.matrix
        elif least >= 0:
            scaled = self.matrix * np.sqrt(weights)[:, None]
            square = scaled.T @ scaled
        else:
            square = (self.matrix.T * weights) @ self.matrix
        return RawSquare(square, np.zeros((0, len(square))), None)

    def leverages(self, covariance: RawSquare) -> Array:
        """diag(X V X')."""
        return row_dots(self.matrix @ covariance.dense, self.matrix)

    def pattern(self) -> Matrix:
        """Ones wherever the local part of a Gram matrix can be non-zero."""
        return None

    def explicit(self) -> tuple[Array, Matrix]:
        """The dense columns, and the local ones as a sparse matrix."""
        return self.matrix, None


class SparseDesign(DenseDesign):
    """X held whole: its dense columns, and its `local` ones as a sparse matrix or None."""

    def __init__(self, matrix: Array, local: Matrix) -> None:
        super().__init__(matrix)
        self.local = None if local is None else sparse.csr_array(local)

    def times(self, coef: Array) -> Array:
        head, tail = np.split(coef, [self.matrix.shape[1]])
        return self.matrix @ head + (0 if self.local is None else self.local @ tail)

    def transposed_times(self, values: Array) -> Array:
        return np.r_[values @ self.matrix, [] if self.local is None else values @ self.local]

    def gram(self, weights: Array) -> RawSquare:
        square = super().gram(weights)
        if self.local is None:
            return square
        weighted = self.local.T @ sparse.diags_array(weights)
        return RawSquare(square.dense, weighted @ self.matrix, _sorted(weighted @ self.local))

    def leverages(self, covariance: RawSquare) -> Array:
        found = super().leverages(covariance)
        if self.local is None:
            return found
        across = 2 * row_dots(self.local @ covariance.cross, self.matrix)
        return found + across + (self.local @ covariance.local * self.local).sum(axis=1)

    def pattern(self) -> Matrix:
        if self.local is None:
            return None
        ones = sparse.csr_array(self.local != 0, dtype=float)
        return _sorted(ones.T @ ones)

    def explicit(self) -> tuple[Array, Matrix]:
        return self.matrix, self.local


def _sorted(matrix: Matrix) -> Matrix:
    matrix = sparse.csr_array(matrix)
    matrix.sort_indices()
    return matrix


class LocalDesign(DenseDesign):
    """`matrix` is in padded order, `local` is (tiles, q, width), `table` (groups, q).

    `together` (q, q) marks the pairs of a row's local functions that can both be non-zero.
    """

    def __init__(
        self, matrix: Array, local: Array, table: Array, size: int, tiling: Tiling, together: Array
    ) -> None:
        super().__init__(matrix)
        self.local, self.table, self.size, self.tiling = local, table, size, tiling
        self.columns, self.together = table[tiling.group], together
        self.tiled = matrix.T.reshape(matrix.shape[1], len(local), tiling.width).transpose(1, 2, 0)

    @cached_property
    def _entries(self) -> tuple[Array, Array, Array]:
        """The pattern's rows and columns, and where each tile's q x q products go in it.

        Products that are always zero go to one place past the end.
        """
        is_new = np.r_[True, (self.table[1:] != self.table[:-1]).any(axis=1)]
        table, beyond = self.table[is_new], self.size**2
        keys = np.where(self.together, table[:, :, None] * self.size + table[:, None, :], beyond)
        distinct, place = np.unique(keys, return_inverse=True)
        rows, columns = np.divmod(distinct[distinct < beyond], self.size)
        # NumPy copies narrow indices each time it uses them, so only long lists are made narrow.
        is_long = len(self.local) * self.together.size > _LONG_LIST
        place = place.reshape(keys.shape).astype(np.int32 if is_long else np.intp)
        return rows, columns, place[(is_new.cumsum() - 1)[self.tiling.group]]

    @cached_property
    def _scatter(self) -> Matrix:
        count = self.columns.size
        parts = (np.ones(count), self.columns.ravel(), np.arange(count + 1))
        return sparse.csc_array(parts, (self.size, count))

    def _sparse(self, values: Array) -> Matrix:
        rows, columns, _ = self._entries
        starts = np.searchsorted(rows, np.arange(self.size + 1))
        return sparse.csr_array((values[: len(rows)], columns, starts), (self.size, self.size))

    def times(self, coef: Array) -> Array:
        head, tail = coef[: -self.size], coef[-self.size :]
        padded = (tail[self.columns][:, None, :] @ self.local).ravel()
        return (padded + self.matrix @ head if len(head) else padded)[self.tiling.slots]

    def transposed_times(self, values: Array) -> Array:
        padded = self.tiling.pad(values)
        local = np.bincount(
            self.columns.ravel(), (self.local @ padded[..., None]).ravel(), self.size
        )
        return np.r_[padded.ravel().dot(self.matrix), local]

    def gram(self, weights: Array) -> RawSquare:
        padded = self.tiling.pad(weights)
        weighted = self.local * padded[:, None, :]
        products = weighted @ self.local.transpose(0, 2, 1)
        return self.assembled(super().gram(padded.ravel()).dense, weighted @ self.tiled, products)

    def assembled(self, square: Array, cross: Array, products: Array) -> RawSquare:
        """Add up the tiles' products: local with dense (tiles, q, p), and local (tiles, q, q)."""
        local = self._sparse(np.bincount(self._entries[2].ravel(), products.ravel()))
        return RawSquare(
            square, self._scatter @ cross.reshape(self.columns.size, len(square)), local
        )

    def tile_entries(self, covariance: RawSquare) -> Array:
        """(tiles, q, q): the entries for each tile's local functions."""
        rows, columns, place = self._entries
        local = covariance.local
        # It has at least this block's entries, so if it has no more, it has just those.
        is_same = local.nnz == len(rows) and np.array_equal(local.indices, columns)
        return np.append(local.data if is_same else local[rows, columns], 0).take(place)

    def leverages(self, covariance: RawSquare) -> Array:
        spread = self.tile_entries(covariance) @ self.local
        if self.matrix.size:
            spread += (2 * covariance.cross)[self.columns] @ self.tiled.transpose(0, 2, 1)
        padded = np.einsum("tqb,tqb->tb", spread, self.local).ravel()
        return (padded + super().leverages(covariance))[self.tiling.slots]

    def pattern(self) -> Matrix:
        return self._sparse(np.ones(len(self._entries[0])))

    def explicit(self) -> tuple[Array, Matrix]:
        tile, place = np.divmod(self.tiling.slots, self.tiling.width)
        starts = np.arange(len(tile) + 1) * self.columns.shape[1]
        parts = (self.local[tile, :, place].ravel(), self.columns[tile].ravel(), starts)
        return self.matrix[self.tiling.slots], sparse.csr_array(parts, (len(tile), self.size))
