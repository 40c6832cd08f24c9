"""A fixed set of entries of a symmetric matrix. Matrices on it differ only in their values."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np
from scipy import sparse

from geogam.algebra.parts import Part, entries_of
from geogam.utils.arrays import Array, Matrix
from geogam.utils.caching import cached_property


class Pattern:
    """The entries that a sparse matrix stores, zeros included, numbered row by row."""

    def __init__(self, matrix: Matrix) -> None:
        matrix = sparse.csr_array(matrix)
        matrix.sum_duplicates()
        self.size, self.count = matrix.shape[0], matrix.nnz
        self.indices, self.indptr = matrix.indices, matrix.indptr
        self._remembered: dict[tuple[int, ...], tuple[list[Array], Array]] = {}

    @classmethod
    def of(cls, size: int, entries: Iterable[tuple[Array, Array]]) -> Pattern:
        """The diagonal, and every entry in some lists of rows and columns."""
        total = sparse.eye_array(size, dtype=bool, format="csr")
        for rows, columns in entries:
            at = (rows.astype(np.int32), columns.astype(np.int32))
            total = total + sparse.csr_array((np.ones(len(rows), dtype=bool), at), (size, size))
        return cls(total)

    def equals(self, other: Pattern) -> bool:
        return np.array_equal(self.indptr, other.indptr) and np.array_equal(
            self.indices, other.indices
        )

    def matrix(self, values: Array) -> Matrix:
        matrix = sparse.csr_array((values, self.indices, self.indptr), (self.size, self.size))
        matrix.has_canonical_format = True
        return matrix

    @cached_property
    def _keys(self) -> Array:
        return np.arange(self.size).repeat(np.diff(self.indptr)) * self.size + self.indices

    @cached_property
    def mirror(self) -> Array:
        """The number of entry (j, i), for each entry (i, j)."""
        return self.matrix(np.arange(self.count, dtype=self.indptr.dtype)).tocsc().data

    def places(self, rows: Array, columns: Array) -> Array:
        """The numbers of some entries, with -1 for those that are not on the pattern."""
        keys = rows.astype(np.int64) * self.size + columns
        places = np.minimum(np.searchsorted(self._keys, keys), self.count - 1)
        return np.where(self._keys[places] == keys, places, -1)

    def locate(self, part: Part) -> tuple[Array | slice, Array]:
        """The places of a part's entries, which must all be on the pattern, and their values."""
        own, matrix = part
        if sparse.issparse(matrix) and matrix.nnz == self.count:
            return slice(None), matrix.data
        layout: list[Array] = [matrix.indptr, matrix.indices] if sparse.issparse(matrix) else []
        values = matrix.data if layout else matrix
        # A penalty comes back at every step of a search, with new values in the same places.
        key = (own.start, own.stop, values.size, len(layout))
        known = self._remembered.get(key)  # read once, since another thread may replace it
        if known is None or not all(map(np.array_equal, known[0], layout)):
            rows, columns, _ = entries_of(matrix)
            places = self.places(rows + own.start, columns + own.start)
            assert places.min(initial=0) >= 0, "an entry is not on the pattern"
            known = self._remembered[key] = [part.copy() for part in layout], places
        return known[1], values.ravel()

    def add(self, values: Array, parts: list[Part], factor: float = 1.0) -> Array:
        """A copy of a matrix's values, with `factor` times each part added."""
        total = values.copy()
        for places, entries in map(self.locate, parts):
            if isinstance(places, slice):
                total += factor * entries
            else:
                np.add.at(total, places, entries if factor == 1 else factor * entries)
        return total
