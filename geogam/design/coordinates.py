"""The map between the raw columns and the model's coefficients.

Constraints are applied here, to p x p results, and never to the rows of the data.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from geogam.algebra.frontal import SparseFactor, SparseFactoriser
from geogam.algebra.parts import entries_of
from geogam.algebra.pattern import Pattern
from geogam.design.joint import Design
from geogam.design.layout import Layout
from geogam.design.matrix import RawSquare
from geogam.design.penalties import Penalty
from geogam.design.terms import Term
from geogam.smooths.forms import BENDING, CORRELATION, INDEPENDENT, LEVELS, TENSION, UNSCALED
from geogam.utils.arrays import Array, Matrix, dense, remembering_the_last
from geogam.utils.caching import cached_property
from geogam.utils.parallel import in_threads


@dataclass
class _Piece:
    """Local raw coefficients `raw` include `matrix` times the model's coefficients `own`."""

    raw: slice
    own: slice
    matrix: Matrix


class Coordinates:
    """The model's coefficients are the parametric, the nuisance, dense terms' and local terms'."""

    def __init__(self, layout: Layout, terms: list[Term]) -> None:
        self.layout, self.terms = layout, terms
        self.parametric = slice(0, len(layout.kept))
        self.nuisance = slice(self.parametric.stop, self.parametric.stop + layout.nuisance)
        self.head = self.nuisance.stop + sum(t.size for t in terms if not t.basis.is_local)
        self.dense = np.eye(layout.dense_width, self.head)
        self.dense[self.parametric.stop :] = 0
        self.pieces: list[_Piece] = []
        found, first = {}, self.nuisance.stop
        for term in sorted(terms, key=lambda term: term.basis.is_local):
            own = found[term] = slice(first, first := first + term.size)
            raw = layout.slices[layout.bases.index(term.basis)]
            if not term.basis.is_local:
                self.dense[raw, own] = np.hstack([term.null_space, term.range_space])
                continue
            raw = slice(raw.start - layout.dense_width, raw.stop - layout.dense_width)
            if sparse.issparse(term.range_space):
                null, rest = _cut(own, term.null_space.shape[1])
                self.pieces += [
                    _Piece(raw, null, term.null_space),
                    _Piece(raw, rest, term.range_space),
                ]
            else:
                self.pieces.append(_Piece(raw, own, np.hstack([term.null_space, term.range_space])))
        self.pieces = [piece for piece in self.pieces if piece.matrix.shape[1]]
        self.columns = [found[term] for term in terms]
        self.size = first
        self._factoriser: SparseFactoriser | None = None
        self.kept_factor: SparseFactor | None = None
        """The last fit's, if it is small. Whoever uses it must check that it `is_of` their H."""

    def of(self, term: Term) -> slice:
        return self.columns[self.terms.index(term)]

    def label_of(self, number: int) -> str:
        """That of a coefficient's parametric column or smooth."""
        if self.layout.parametric is not None and number < self.parametric.stop:
            return self.layout.parametric.names[self.layout.kept[number]]
        return next(
            t.label for t, own in zip(self.terms, self.columns) if own.start <= number < own.stop
        )

    @cached_property
    def penalties(self) -> list[tuple[slice, Penalty]]:
        """Each penalty with its coefficients, in the order of the smoothing parameters."""
        found = []
        for term, own in zip(self.terms, self.columns):
            fixed, random = _cut(own, term.n_fixed)
            found += [(random, term.penalty), (fixed, term.null_space_penalty)]
        return [(own, penalty) for own, penalty in found if penalty is not None]

    @cached_property
    def sp_slices(self) -> list[slice]:
        """Each term's smoothing parameters among all of them."""
        stops = np.cumsum([0, *(len(term.sp) for term in self.terms)]).tolist()
        return [slice(start, stop) for start, stop in zip(stops, stops[1:])]

    def of_predictor(self, predictor: int) -> tuple[Array, Array]:
        """Mark a linear predictor's coefficients, and its ρ."""
        coefficients, parameters = np.zeros(self.size, dtype=bool), np.zeros(len(self.roles), bool)
        coefficients[self.parametric] = self.layout.owners[self.parametric] == predictor
        for term, own, at in zip(self.terms, self.columns, self.sp_slices):
            coefficients[own] = parameters[at] = term.basis.predictor == predictor
        return coefficients, parameters

    def groups(self, of_predictors: list[int]) -> Array | None:
        """Each coefficient's group, from that of each linear predictor; None if there is one."""
        if not any(of_predictors):
            return None
        return np.array(of_predictors) @ [
            self.of_predictor(k)[0] for k in range(len(of_predictors))
        ]

    @property
    def unpenalised(self) -> Array:
        free = np.ones(self.size, dtype=bool)
        free[self.nuisance] = False
        for own, _ in self.penalties:
            free[own] = False
        return free

    @property
    def roles(self) -> Array:
        """What each of the penalties' parameters does."""
        return np.array([role for term in self.terms for role in term.roles], dtype=str)

    @cached_property
    def scaling(self) -> Array:
        """Which of those are log smoothing parameters: raising them all alike scales S."""
        return ~np.isin(self.roles, UNSCALED)

    @property
    def under_tension(self) -> Array:
        """Which are the weights of a penalty that has a tension."""
        marks = [TENSION in term.roles for term in self.terms for _ in term.roles]
        return self.scaling & np.array(marks, dtype=bool)

    @property
    def correlations(self) -> Array:
        """Which are correlations between periods."""
        return self.roles == CORRELATION

    @property
    def log_scales(self) -> Array:
        """What to add to ρ to get the weights of the penalties in their own units."""
        return np.log(np.concatenate([np.zeros(0), *(term.penalty_scales for term in self.terms)]))

    @cached_property
    def _leaders(self) -> Array:
        """For each ρ, the first one that it is linked to by `id=`, or itself."""
        leaders, firsts = np.arange(len(self.roles)), dict[str, int]()
        for term, own in zip(self.terms, self.sp_slices):
            if term.link is not None and len(term.sp):
                leaders[own] += firsts.setdefault(term.link, own.start) - own.start
        return leaders

    @cached_property
    def leads(self) -> Array:
        """Which ρ do not follow another."""
        return self._leaders == np.arange(len(self._leaders))

    def linked(self, rho: Array) -> Array:
        """ρ with each follower set to give its penalty the leader's weight."""
        if self.leads.all():
            return rho
        return np.where(self.leads, rho, (rho + self.log_scales)[self._leaders] - self.log_scales)

    def pooling(self, free: Array) -> Array:
        """The derivatives of every ρ in the `free` leaders, as columns."""
        return (self._leaders[:, None] == np.flatnonzero(free)).astype(float)

    @cached_property
    def typical_shares(self) -> Array:
        """The share of its freedom that each, at its start, should leave to a local function.

        Under tension, the bending starts stiffer the finer the mesh, so that the start is much
        the same surface on any mesh. Penalties on the values themselves start weak, or they would
        flatten the whole term.
        """
        shares = []
        for term in self.terms:
            bending = min(0.1, 2 / term.size) if TENSION in term.roles else 0.1
            usual = {BENDING: bending, TENSION: 0.3, INDEPENDENT: 0.3}
            shares += [usual.get(role, 0.98) for role in term.roles]
        return np.array(shares)

    @cached_property
    def sets_levels(self) -> Array:
        """Marks the smoothing parameters for the levels of islands or periods."""
        return np.array([role == LEVELS for term in self.terms for role in term.roles], dtype=bool)

    @cached_property
    def chosen(self) -> Array:
        """For each local raw column, the coefficient that is that one function, or -1."""
        chosen = np.full(self.layout.width - len(self.dense), -1)
        for piece in self.pieces:
            if sparse.issparse(piece.matrix):
                rows, columns, _ = entries_of(piece.matrix)
                chosen[piece.raw.start + rows] = piece.own.start + columns
        return chosen

    @cached_property
    def border(self) -> Array:
        """The other coefficients, whose rows of X'WX are full."""
        return np.setdiff1d(np.arange(self.size), self.chosen)

    @cached_property
    def dense_pieces(self) -> list[tuple[_Piece, slice]]:
        """Each with its place in `border`."""
        found, first = [], self.head
        for piece in self.pieces:
            if not sparse.issparse(piece.matrix):
                found.append((piece, slice(first, first := first + piece.matrix.shape[1])))
        return found

    def to_raw(self, coef: Array) -> Array:
        """T b, for a vector or for each column."""
        local = np.zeros((self.layout.width - len(self.dense), *coef.shape[1:]))
        for piece in self.pieces:
            local[piece.raw] += piece.matrix @ coef[piece.own]
        return np.concatenate([self.dense @ coef[: self.head], local])

    def from_raw(self, values: Array) -> Array:
        """T' v, for a vector or for each column."""
        return self.from_raw_parts(values[: len(self.dense)], values[len(self.dense) :])

    def from_raw_parts(self, head: Array, local: Matrix) -> Array:
        """The same from the dense columns' rows of v and the local ones', which may be sparse."""
        pieces = (dense(piece.matrix.T @ local[piece.raw]) for piece in self.pieces)
        return np.concatenate([self.dense.T @ head, *pieces])

    def matrix(self, design: Design) -> Array:
        """X T, in full."""
        head, local = design.explicit()
        return np.hstack(
            [head @ self.dense, *(dense(local[:, p.raw] @ p.matrix) for p in self.pieces)]
        )

    def _among_chosen(self, local: Matrix) -> tuple[Array, Array, Array]:
        """The entries of a matrix on the local raw columns that are entries of T' G T too."""
        rows, columns, values = entries_of(local)
        rows, columns = self.chosen[rows], self.chosen[columns]
        kept = (rows >= 0) & (columns >= 0)
        return rows[kept], columns[kept], values[kept]

    def _edge(self, raw: RawSquare) -> Array:
        """The border's columns of T' G T."""
        edge, cross = np.zeros((self.size, len(self.border))), raw.cross @ self.dense
        edge[: self.head, : self.head] = self.dense.T @ raw.dense @ self.dense
        single = np.flatnonzero(self.chosen >= 0)
        edge[self.chosen[single], : self.head] = cross[single]

        def fill(number: int) -> None:
            right, at = self.dense_pieces[number]
            edge[right.own, : self.head] = right.matrix.T @ cross[right.raw]
            edge[: self.head, at] = edge[right.own, : self.head].T
            first = 0 if len(single) else right.raw.start
            image = raw.local[right.raw, first:].T @ right.matrix
            edge[self.chosen[single], at] = image[single]
            for left, below in self.dense_pieces[number:]:
                block = left.matrix.T @ image[left.raw.start - first : left.raw.stop - first]
                edge[right.own, below], edge[left.own, at] = block.T, block

        list(in_threads(fill, range(len(self.dense_pieces)), len(self.border) > 1000))
        return edge

    def gram(self, raw: RawSquare) -> Array:
        """T' G T, in full."""
        edge = self._edge(raw)
        if len(self.border) == self.size:
            return edge
        gram = np.zeros((self.size, self.size))
        rows, columns, values = self._among_chosen(raw.local)
        gram[rows, columns], gram[self.border], gram[:, self.border] = values, edge.T, edge
        return gram

    def pattern(self, local: Matrix, groups: Array | None) -> Pattern:
        """The entries of H, given those of the local raw columns' Gram matrix.

        Every cell counts, with data or without, so that the variance of a prediction anywhere
        needs only these entries of H⁻¹. Between `groups`, both H and H⁻¹ are zero.
        """

        def meeting(rows: Array, columns: Array) -> tuple[Array, Array]:
            kept = slice(None) if groups is None else groups[rows] == groups[columns]
            return rows[kept], columns[kept]

        def entries() -> Iterator[tuple[Array, Array]]:
            yield meeting(*self._among_chosen(local)[:2])
            yield meeting(*self._among_chosen(self.layout.overlaps())[:2])
            for own, penalty in self.penalties:
                rows, columns, _ = entries_of(penalty.at(np.zeros(penalty.count)).matrix)
                yield rows + own.start, columns + own.start
            yield (edge := meeting(*self._edge_entries))
            yield edge[::-1]

        return Pattern.of(self.size, entries())

    def factoriser_for(self, pattern: Pattern, groups: Array | None) -> SparseFactoriser:
        """The last one is kept, since whatever follows a fit needs the fit's own."""
        last = self._factoriser
        if last is None or not last.pattern.equals(pattern):
            last = self._factoriser = SparseFactoriser(pattern, groups)
        return last

    @property
    def _edge_entries(self) -> tuple[Array, Array]:
        return np.arange(self.size).repeat(len(self.border)), np.tile(self.border, self.size)

    def sparse_gram(self, pattern: Pattern) -> Callable[[RawSquare], Matrix]:
        """The function that gives T' G T on a `pattern`."""
        columns = pattern.places(*self._edge_entries)
        # The pattern lacks the zeros between groups.
        kept = slice(None) if (columns >= 0).all() else np.flatnonzero(columns >= 0)
        columns = columns[kept]
        rows = pattern.mirror[columns]

        @remembering_the_last
        def places(indptr: Array, indices: Array) -> tuple[Array, Array]:
            numbered = sparse.csr_array(
                (np.arange(len(indices)), indices, indptr), (len(indptr) - 1,) * 2
            )
            *at, numbers = self._among_chosen(numbered)
            there = pattern.places(*at)
            return there[there >= 0], numbers[there >= 0]

        def gram(raw: RawSquare) -> Matrix:
            values, local = np.zeros(pattern.count), raw.local.tocsr()
            there, here = places(local.indptr, local.indices)
            values[there] = local.data[here]
            values[rows] = values[columns] = self._edge(raw).ravel()[kept]
            return pattern.matrix(values)

        return gram

    def column_scales(self, raw: RawSquare) -> Array:
        """What the diagonal of T' G T would be if no raw columns cancelled."""
        head, local = np.split(raw.diagonal(), [len(self.dense)])
        return np.concatenate(
            [head @ self.dense**2, *(local[p.raw] @ p.matrix**2 for p in self.pieces)]
        )


def _cut(own: slice, count: int) -> tuple[slice, slice]:
    return slice(own.start, own.start + count), slice(own.start + count, own.stop)
