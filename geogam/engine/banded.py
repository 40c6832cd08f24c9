"""Factor a large sparse Hessian as a band with a dense border.

Reverse Cuthill-McKee ordering makes a mesh's coefficients block tridiagonal. The inverse is then
needed only inside the band, where Takahashi's recurrence gives it in O(p b²) time.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.linalg import lapack
from scipy.sparse.csgraph import reverse_cuthill_mckee

from geogam.arrays import Array, Matrix, chunks, row_dots
from geogam.design.penalties import inner, times
from geogam.engine.factor import Factor, cholesky, cholesky_inverse
from geogam.engine.penalty import Part, add_parts


class Band:
    """The ordering for one sparsity pattern; calling it factors a matrix with that pattern."""

    def __init__(self, pattern: Matrix, border: Array) -> None:
        degree = np.diff(pattern.indptr) - border.sum()
        border = border | (degree > max(400, 10 * np.median(degree)))
        inside = np.flatnonzero(~border)
        core = pattern[inside][:, inside]
        order = reverse_cuthill_mckee(sparse.csr_matrix(core), symmetric_mode=True)
        self.inside, self.border = inside[order], np.flatnonzero(border)
        entries = core[order][:, order].tocoo()
        self.rows, self.columns = entries.row.astype(np.int64), entries.col.astype(np.int64)
        # Each block ends where the previous one's last neighbour is, so only neighbours couple.
        reach = np.arange(len(inside))
        np.maximum.at(reach, self.rows, self.columns)
        reach, cuts = np.maximum.accumulate(reach), [0, min(48, len(inside))]
        while cuts[-1] < len(inside):
            cuts.append(min(max(reach[cuts[-1] - 1] + 1, cuts[-1] + 48), len(inside)))
        self.blocks = [slice(start, stop) for start, stop in zip(cuts, cuts[1:])]
        self.size = len(border)

    @property
    def saving(self) -> float:
        """Roughly how many times less arithmetic this needs than a dense factor."""
        widths = np.array([block.stop - block.start + len(self.border) for block in self.blocks])
        lengths = np.array([block.stop - block.start for block in self.blocks])
        return float(self.size**3 / (7 * lengths @ widths**2.0 + len(self.border) ** 3))

    @cached_property
    def offsets(self) -> Array:
        """Where each block's panel, its own rows and the next block's, starts in flat storage."""
        sizes = np.array([*(block.stop - block.start for block in self.blocks), 0])
        return np.r_[0, np.cumsum(sizes[:-1] * (sizes[:-1] + sizes[1:]))]

    def places(self, rows: Array, columns: Array) -> Array:
        """Where entries are in the panels' flat storage, by their lower-triangle twins."""
        low, high = np.minimum(rows, columns), np.maximum(rows, columns)
        cuts = np.array([*(block.start for block in self.blocks), len(self.inside)])
        block = np.searchsorted(cuts, low, side="right") - 1
        return self.offsets[block] + (high - cuts[block]) * np.diff(cuts)[block] + low - cuts[block]

    def panels(self, storage: Array) -> list[Array]:
        parts = np.split(storage, self.offsets[1:-1])
        return [
            part.reshape(-1, block.stop - block.start) for part, block in zip(parts, self.blocks)
        ]

    @cached_property
    def template(self) -> tuple[Matrix, Array]:
        """A sparse matrix that numbers the band's entries, then the border's; and their places."""
        every = np.arange(self.size)
        rows = np.r_[self.inside[self.rows], every.repeat(len(self.border))]
        columns = np.r_[self.inside[self.columns], np.tile(self.border, self.size)]
        numbers = np.arange(len(rows))
        mirror = (numbers >= len(self.rows)) & ~np.isin(rows, self.border)
        at = (np.r_[rows, columns[mirror]], np.r_[columns, rows[mirror]])
        numbered = sparse.csr_array((np.r_[numbers, numbers[mirror]], at), (self.size, self.size))
        return numbered, self.places(self.rows, self.columns)

    def __call__(self, matrix: Matrix) -> BandedFactor:
        return BandedFactor(self, matrix)


def _forward(lower: Array, values: Array, trans: int = 0) -> Array:
    return lapack.dtrtrs(lower, values, lower=1, trans=trans)[0]


class BandedFactor(Factor):
    def __init__(self, band: Band, matrix: Matrix) -> None:
        self.band, self.matrix = band, matrix
        rows = matrix[band.inside]
        entries, storage = sparse.tril(rows[:, band.inside]).tocoo(), np.zeros(band.offsets[-1])
        storage[band.places(entries.row, entries.col)] = entries.data
        self.lowers: list[Array] = []
        self.links: list[Array] = []
        for panel in band.panels(storage):
            own, below = np.split(panel, [panel.shape[1]])
            own = own - self.links[-1] @ self.links[-1].T if self.links else own
            self.lowers.append(cholesky(own.T))
            self.links.append(_forward(self.lowers[-1], below.T).T if len(below) else below)
        edge = rows[:, band.border].toarray()
        solved = self._solve_band(edge)
        corner = matrix[band.border][:, band.border].toarray() - edge.T @ solved
        # V is the band's own inverse plus spread spread'.
        self.spread = np.zeros((band.size, len(corner)))
        self.logdet = 2 * sum(float(np.log(np.diag(lower)).sum()) for lower in self.lowers)
        if len(corner):
            lower = cholesky(corner)
            self.spread[band.inside], self.spread[band.border] = -solved, np.eye(len(corner))
            self.spread = np.ascontiguousarray(_forward(lower, self.spread.T).T)
            self.logdet += 2 * float(np.log(np.diag(lower)).sum())

    def _solve_band(self, values: Array) -> Array:
        result, blocks = values.copy(), self.band.blocks
        for i, block in enumerate(blocks if values.size else []):
            known = self.links[i - 1] @ result[blocks[i - 1]] if i else 0
            result[block] = _forward(self.lowers[i], result[block] - known)
        for i, block in reversed(list(enumerate(blocks if values.size else []))):
            known = self.links[i].T @ result[blocks[i + 1]] if i + 1 < len(blocks) else 0
            result[block] = _forward(self.lowers[i], result[block] - known, 1)
        return result

    def solve(self, values: Array) -> Array:
        result = self.spread @ (self.spread.T @ values)
        result[self.band.inside] += self._solve_band(values[self.band.inside])
        return result

    @cached_property
    def _band_inverse(self) -> tuple[Array, list[Array]]:
        """The band's inverse in panels, and the multiplier from each block to the next."""
        storage, multipliers = np.empty(self.band.offsets[-1]), []
        later = np.zeros((0, 0))
        for lower, link, panel in reversed(
            list(zip(self.lowers, self.links, self.band.panels(storage)))
        ):
            multipliers.append(-_forward(lower, link.T, 1).T if len(link) else link)
            below = panel[len(lower) :] = later @ multipliers[-1]
            later = panel[: len(lower)] = cholesky_inverse(lower) + multipliers[-1].T @ below
        return storage, multipliers[::-1]

    def _on_pattern(self, factor: Array) -> Array:
        """The entries of U U' in the template's numbering."""
        band, inside = self.band, factor[self.band.inside]
        parts = chunks(len(band.rows), 50_000 // max(factor.shape[1], 1))
        in_band = [row_dots(inside[band.rows[part]], inside[band.columns[part]]) for part in parts]
        return np.concatenate([*in_band, (factor @ factor[band.border].T).ravel()])

    @cached_property
    def _values(self) -> Array:
        values = self._on_pattern(self.spread)
        values[: len(self.band.rows)] += self._band_inverse[0][self.band.template[1]]
        return values

    def _as_sparse(self, values: Array) -> Matrix:
        numbered = self.band.template[0]
        return sparse.csr_array(
            (values[numbered.data], numbered.indices, numbered.indptr), numbered.shape
        )

    def selected(self, less: Array | None = None) -> Matrix:
        return self._as_sparse(
            self._values if less is None else self._values - self._on_pattern(less)
        )

    def inverse(self) -> Array:
        band, (storage, multipliers) = self.band, self._band_inverse
        order = np.argsort(np.r_[band.inside, band.border])
        spread = np.vstack([self.spread[band.inside], self.spread[band.border]])
        inverse = spread @ spread.T
        strip = np.zeros((0, 0))  # a block's rows of the band's inverse, from its diagonal on
        steps = list(zip(band.blocks, band.panels(storage), multipliers))
        for block, panel, multiplier in reversed(steps):
            beyond = multiplier.T @ strip
            strip = np.hstack([panel[: panel.shape[1]], beyond])
            inverse[block, block.start : len(band.inside)] += strip
            inverse[block.stop : len(band.inside), block] += beyond.T
        result = np.empty_like(inverse)
        for part in chunks(band.size, 64):
            result[part] = inverse[order[part]][:, order]
        return result

    def sandwich(self, part: Part) -> Matrix:
        """V A V is minus the derivative of (H + t A)⁻¹ in t; A is part of H, so t has no units."""
        step = 1e-3
        below, above = (self.band(add_parts(self.matrix, [part], t))._values for t in (-step, step))
        return self._as_sparse((below - above) / (2 * step))

    def pair_traces(self, parts: list[Part], selected: Matrix) -> Array:
        traces = np.empty((len(parts), len(parts)))
        order = np.argsort([own.stop - own.start for own, _ in parts], kind="stable")
        for done, j in enumerate(order):
            own, part = parts[j]
            if own.stop - own.start <= 200:
                columns = self.solve(np.eye(self.band.size, own.stop - own.start, -own.start))
                weighted = times(part, columns.T).T
                row = [
                    (weighted[parts[k][0]] * times(parts[k][1], columns[parts[k][0]])).sum()
                    for k in order[done:]
                ]
            else:
                both = self.sandwich(parts[j])
                row = [inner(parts[k][1], both[parts[k][0], parts[k][0]]) for k in order[done:]]
            traces[j, order[done:]] = traces[order[done:], j] = row
        return traces
