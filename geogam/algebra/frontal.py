"""The multifrontal Cholesky factor (Duff & Reid 1983), and its selected inverse.

Each front of the dissection is a small dense matrix on its own coefficients (1) and the later
ones that they touch (2). Going up the tree factors H; coming down gives V = H⁻¹ wherever H can
be non-zero, at about twice that cost.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from scipy.linalg import blas, lapack

from geogam.algebra.dissection import dissect
from geogam.algebra.factor import Factor, Factoriser
from geogam.algebra.parts import Part, entries_of, times
from geogam.algebra.pattern import Pattern
from geogam.utils.arrays import Array, Matrix, chunks, row_dots

FEW_COLUMNS = 200
"""Up to this many columns of V are quicker to solve for than to find by differences."""


@dataclass
class Front:
    """`own` and `later` number coefficients in the order of elimination."""

    own: slice
    later: Array
    parent: int
    children: list[int]
    entries: Array
    """The places, on the pattern, of H's entries in the own columns from the diagonal block on."""
    slots: Array
    """Where those go in the front's matrix, flattened by columns."""
    in_parent: Array = field(init=False)
    """The positions of `later` in the parent's matrix."""

    @property
    def width(self) -> int:
        return self.own.stop - self.own.start


class SparseFactoriser(Factoriser):
    """The ordering and index maps for one pattern, computed once."""

    pattern: Pattern

    def __init__(self, pattern: Pattern) -> None:
        self.pattern = pattern
        labels, parents = dissect(pattern)
        self.order = np.argsort(labels, kind="stable")
        self.rank = np.argsort(self.order)
        numbers = pattern.matrix(np.arange(pattern.count, dtype=pattern.indptr.dtype))[self.order]
        starts = np.searchsorted(labels[self.order], np.arange(len(parents) + 1)).tolist()
        children: list[list[int]] = [[] for _ in parents]
        for child, parent in enumerate(parents[:-1]):
            children[parent].append(child)
        self.fronts: list[Front] = []
        position = np.empty(pattern.size, dtype=np.intp)
        for start, stop, parent, below in zip(starts, starts[1:], parents, children):
            span = slice(numbers.indptr[start], numbers.indptr[stop])
            rows = self.rank[numbers.indices[span]]
            columns = np.arange(stop - start).repeat(np.diff(numbers.indptr[start : stop + 1]))
            touched = np.concatenate([rows, *(self.fronts[child].later for child in below)])
            later = np.unique(touched[touched >= stop])
            height = stop - start + len(later)
            position[start:stop], position[later] = np.split(np.arange(height), [stop - start])
            for child in below:
                self.fronts[child].in_parent = position[self.fronts[child].later]
            kept = rows >= start
            slots = columns[kept] * height + position[rows[kept]]
            entries = numbers.data[span][kept]
            self.fronts.append(Front(slice(start, stop), later, parent, below, entries, slots))

    @cached_property
    def _shapes(self) -> Array:
        return np.array([(front.width, len(front.later)) for front in self.fronts], dtype=float).T

    @property
    def work(self) -> float:
        """The floating-point operations of one factorisation."""
        own, later = self._shapes
        return float((own**3 / 3 + own**2 * later + own * later**2).sum())

    def operations(self, size: int) -> float:
        return self.work

    @property
    def entries(self) -> float:
        """How many numbers a factor holds."""
        own, later = self._shapes
        return float(own @ (own + later))

    def __call__(self, gram: Matrix, parts: list[Part]) -> SparseFactor:
        return SparseFactor(self, self.pattern.add(gram.data, parts))


class SparseFactor(Factor):
    """Holds L₁₁⁻¹ and L₂₁ for each front, so that solving needs only matrix products."""

    def __init__(self, analysis: SparseFactoriser, values: Array) -> None:
        self.analysis, self.pattern, self.values = analysis, analysis.pattern, values
        self.size = self.pattern.size
        self.panels: list[tuple[Array, Array]] = []
        updates: dict[int, Array] = {}
        for number, front in enumerate(analysis.fronts):
            updates[number] = self._eliminate(front.width, self._assemble(front, updates))
        pivots = np.concatenate([inverse.diagonal() for inverse, _ in self.panels])
        self.logdet = -2 * float(np.log(pivots).sum())
        if not np.isfinite(self.logdet):
            raise np.linalg.LinAlgError("not positive definite")

    def _assemble(self, front: Front, updates: dict[int, Array]) -> Array:
        """H's entries plus what eliminating each child left behind; valid in the lower triangle."""
        height = front.width + len(front.later)
        flat = np.zeros(height * height)
        flat[front.slots] = self.values[front.entries]
        for child in front.children:
            at = self.analysis.fronts[child].in_parent
            np.add.at(flat, (at[:, None] * height + at).ravel(), updates.pop(child).ravel("F"))
        return flat.reshape(height, height).T

    def _eliminate(self, width: int, matrix: Array) -> Array:
        """L₁₁L₁₁′ = F₁₁ and L₂₁ = F₂₁L₁₁⁻ᵀ. Returns the Schur complement F₂₂ − L₂₁L₂₁′."""
        own, below, rest = matrix[:width, :width], matrix[width:, :width], matrix[width:, width:]
        if width:
            lower, failed = lapack.dpotrf(own, lower=1)
            if failed:
                raise np.linalg.LinAlgError("not positive definite")
            if len(rest):
                below = blas.dtrsm(1.0, lower, below, side=1, lower=1, trans_a=1)
                rest = blas.dsyrk(-1.0, below, 1.0, rest, lower=1)
            else:
                below = below.copy()
            own = lapack.dtrtri(lower, lower=1, overwrite_c=1)[0]
        self.panels.append((own, below))
        return rest

    def solve(self, values: Array) -> Array:
        result = np.asarray(values, dtype=float)[self.analysis.order]
        many = values.size > 20 * self.size
        for front, (inverse, below) in zip(self.analysis.fronts, self.panels):
            # Many columns at once are usually local functions, which most fronts never see.
            if not many or result[front.own].any():
                result[front.own] = own = inverse.dot(result[front.own])
                result[front.later] = result.take(front.later, axis=0) - below.dot(own)
        return self.root_times(result)

    def root_times(self, values: Array) -> Array:
        result = np.empty(values.shape)
        for front, (inverse, below) in zip(self.analysis.fronts[::-1], self.panels[::-1]):
            known = below.T.dot(result.take(front.later, axis=0))
            result[front.own] = inverse.T.dot(values[front.own] - known)
        return result[self.analysis.rank]

    @cached_property
    def _selected(self) -> Array:
        """Takahashi's recurrence: with M = L₂₁L₁₁⁻¹, V₂₁ = −V₂₂M and V₁₁ = F₁₁⁻¹ − M′V₂₁."""
        values, fronts = np.full(self.pattern.count, np.nan), self.analysis.fronts
        inherited = {len(fronts) - 1: np.zeros((0, 0))}
        for number in reversed(range(len(fronts))):
            front, (inverse, below), later = fronts[number], self.panels[number], inherited[number]
            multiplier = below @ inverse
            across = -multiplier.T @ inherited.pop(number)
            rows = np.hstack([inverse.T @ inverse - across @ multiplier, across])
            values[front.entries] = rows.ravel()[front.slots]
            if front.children:
                whole = np.vstack([rows, np.hstack([across.T, later])])
                for child in front.children:
                    at = fronts[child].in_parent
                    inherited[child] = whole.take(at, axis=0).take(at, axis=1)
        return np.where(np.isnan(values), values[self.pattern.mirror], values)

    def selected(self, downdate: Array | None = None) -> Matrix:
        if downdate is None:
            return self.pattern.matrix(self._selected)
        rows, columns, values = entries_of(self.pattern.matrix(self._selected.copy()))
        for part in chunks(len(values), 200_000 // max(downdate.shape[1], 1)):
            values[part] -= row_dots(downdate[rows[part]], downdate[columns[part]])
        return self.pattern.matrix(values)

    def inverse(self) -> Array:
        inverse = np.empty((self.size, self.size))
        for part in chunks(self.size, 256):
            inverse[part] = self._columns(part).T
        return inverse

    def _columns(self, own: slice) -> Array:
        return self.solve(np.eye(self.size, own.stop - own.start, -own.start))

    def _full_rows(self, own: slice) -> Array:
        """Some rows of V, which a border's coefficients already have in the selected inverse."""
        first, last = self.pattern.indptr[[own.start, own.stop]]
        if last - first == (own.stop - own.start) * self.size:
            return self._selected[first:last].reshape(-1, self.size)
        return self._columns(own).T

    def trace(self, part: Part, matrix: Matrix) -> float:
        places, values = self.pattern.locate(part)
        return float(values @ matrix.data[places])

    def sandwich(self, part: Part) -> Matrix:
        """V A V is minus the derivative of (H + t A)⁻¹ in t; A is part of H, so t has no units."""
        step = 1e-3
        below, above = (
            SparseFactor(self.analysis, self.pattern.add(self.values, [part], t))._selected
            for t in (-step, step)
        )
        return self.pattern.matrix((below - above) / (2 * step))

    def is_costly(self, part: Part) -> bool:
        return part[0].stop - part[0].start > FEW_COLUMNS

    def pair_traces(
        self, parts: list[Part], downdate: Array | None = None, skip: Array | None = None
    ) -> Array:
        traces = np.zeros((len(parts), len(parts)))
        order = np.argsort([own.stop - own.start for own, _ in parts], kind="stable")
        for done, j in enumerate(order):
            (own, part), others = parts[j], [parts[k] for k in order[done:]]
            if not self.is_costly(parts[j]):
                columns = self._full_rows(own).T
                weighted = times(part, columns.T).T
                row = [np.vdot(weighted[at], times(other, columns[at])) for at, other in others]
            elif skip is None or not skip[j]:
                both = self.sandwich(parts[j])
                row = [self.trace(other, both) for other in others]
            else:
                continue
            traces[j, order[done:]] = traces[order[done:], j] = row
        return traces if downdate is None else traces - self._downdate_traces(parts, downdate)

    def _downdate_traces(self, parts: list[Part], downdate: Array) -> Array:
        """What U takes from `pair_traces`: 2 tr(U′A_j V A_k U) − tr(U′A_j U U′A_k U)."""
        products = np.zeros((len(parts), *downdate.shape))
        for product, (own, part) in zip(products, parts):
            product[own] = times(part, downdate[own])
        solved = [
            2 * self.solve(product) - downdate @ (downdate.T @ product) for product in products
        ]
        return np.tensordot(products, np.reshape(solved, products.shape), ((1, 2), (1, 2)))
