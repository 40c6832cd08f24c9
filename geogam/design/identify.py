"""Make the coefficients identifiable: centre the terms and drop what the data cannot tell apart."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np
from scipy import linalg, sparse

from geogam.design import splitting
from geogam.design.coordinates import Coordinates
from geogam.design.layout import Basis, Layout
from geogam.design.limits import require_solvable
from geogam.design.matrix import RawSquare
from geogam.design.smoothing_parameters import fix_smoothing_parameters, require_alike
from geogam.design.terms import Term
from geogam.errors import listing
from geogam.formula.parametric import AnyParametric, Parametric
from geogam.formula.variables import Frame
from geogam.specs.spec import TermSpec
from geogam.utils.arrays import Array, Matrix, chunks, dense
from geogam.utils.notes import about, note, warn

ROTATED_UP_TO = 2000
"""Up to this size, a local basis with several of mgcv's penalties is parametrised as mgcv's is.

With `sp=` or `df=`, whose meaning can depend on the parametrisation, it is three times as large.
"""


def parametric_r_factor(parametric: AnyParametric, frame: Frame) -> Array:
    """R from the QR decomposition of each predictor's parametric columns. Those of several frames
    can be stacked.
    """
    factors = [_r_factor(part, frame) for part in parametric.parts]
    return factors[0] if len(factors) == 1 else linalg.block_diag(*factors)


def _r_factor(parametric: Parametric, frame: Frame) -> Array:
    if not parametric.terms:
        return np.full((1, int(parametric.intercept)), np.sqrt(frame.size))
    parts = chunks(frame.size, max(5000, 5_000_000 // len(parametric.names)))
    r_factor: Array = np.zeros((0, len(parametric.names)))
    for part in parts:
        rows = np.vstack([r_factor, parametric.matrix(frame.take(part))])
        r_factor = np.asarray(np.linalg.qr(rows, mode="r"))
    return r_factor


def whiten(parametric: AnyParametric, r_factor: Array) -> tuple[Array, Array]:
    """The parametric columns to keep, earlier ones first, and what orthonormalises them."""
    kept: list[int] = []
    span = np.zeros(r_factor.shape)
    for place, column in enumerate(r_factor.T):
        rest, earlier = column, span[:, : len(kept)]
        for _ in range(2):
            rest = rest - earlier @ (rest @ earlier)
        if np.linalg.norm(rest) > 1e-11 * np.linalg.norm(column):
            span[:, len(kept)] = rest / np.linalg.norm(rest)
            kept.append(place)
    if aliased := [name for place, name in enumerate(parametric.names) if place not in kept]:
        warn(
            f"Dropped {listing(aliased)}: collinear with earlier parametric terms, so the data "
            "cannot give a coefficient."
        )
    return np.array(kept, dtype=int), np.linalg.inv(np.linalg.qr(r_factor[:, kept], mode="r"))


def parametric_relations(r_factor: Array, kept: Array, count: int) -> Array:
    """For each dropped column, itself less its regression on the kept ones, over its typical size.

    `r_factor` is R for `count` rows. A column of zeros has no size, and any value breaks it.
    """
    dropped = np.setdiff1d(np.arange(r_factor.shape[1]), kept)
    sizes = np.linalg.norm(r_factor, axis=0)
    relations = np.eye(r_factor.shape[1])[dropped]
    if len(dropped):
        shares = np.linalg.lstsq(r_factor[:, kept] / sizes[kept], r_factor[:, dropped])[0]
        relations[:, kept] = -shares.T / sizes[kept]
    return relations / np.maximum(sizes[dropped, None] / np.sqrt(count), 1e-100)


def identify(
    layout: Layout,
    specs: list[tuple[TermSpec, str]],
    frame: Frame,
    means: Array,
    gram: RawSquare,
    weight: float,
    select: bool,
) -> Coordinates:
    """Parametrise every basis, given the raw columns' means and a Gram matrix whose positive
    weights add up to `weight`.
    """
    build = _TermBuilder(layout, specs, frame, means, gram, select).build
    centred = [b.smooth.centred and (b.by is None or b.level is not None) for b in layout.bases]
    if not len(layout.kept) and all(centred):
        warn(
            "With no intercept, centred smooths force the linear predictor to average zero. Keep "
            "the intercept unless you mean that."
        )
    terms = [build(place, centre) for place, centre in enumerate(centred)]
    aliased = _aliased(layout, terms, gram)
    for place, term in enumerate(terms):
        if term.has_constant and aliased[place][0]:
            note(f"{term.label} is centred, because other terms hold its constant part.")
            terms[place] = build(place, True)
            aliased = _aliased(layout, terms, gram)
    layout.smooth_relations = _relations(layout, terms, gram, aliased, weight)
    for place, (term, lost) in enumerate(zip(terms, aliased)):
        if lost.any():
            note(
                f"{term.label}: {lost.sum()} unpenalised coefficient(s) were fixed at zero, "
                "because other terms already hold them or the data do not determine them.",
                warning=not term.basis.summed,  # a sum over lags that all rows share is constant
            )
            terms[place] = term.restricted_to(~lost)
    require_alike(terms)
    return Coordinates(layout, terms)


@dataclass
class _TermBuilder:
    layout: Layout
    specs: list[tuple[TermSpec, str]]
    frame: Frame
    means: Array
    gram: RawSquare
    select: bool
    splits: dict[tuple[object, ...], splitting.Split] = field(default_factory=dict)
    """Shared between terms that differ only in `by`."""
    dense_places: set[int] = field(default_factory=set)

    def _make_room(self, place: int) -> None:
        """Check that the model can still be solved if this term's columns are dense too."""
        self.dense_places.add(place)
        sizes = [basis.smooth.size - 1 for basis in self.layout.bases]
        dense = self.dense_places | {j for j, b in enumerate(self.layout.bases) if not b.is_local}
        plain = len(self.layout.kept)
        require_solvable(plain + sum(sizes), plain + sum(sizes[own] for own in dense))

    def build(self, place: int, centre: bool) -> Term:
        """Keep a local basis sparse where that is possible, and otherwise diagonalise it."""
        (spec, label), basis = self.specs[place], self.layout.bases[place]
        means = self.means[self.layout.slices[place]]
        with about(label):
            if split := self._sparse_split(spec, basis, centre):
                term = self._term(place, split)
                if split.has_period_levels and basis.by is None:
                    return _centred_by_period(term, self.layout, means, self.gram)
                if not centre:
                    return term
                if light := _centred_afterwards(term, self.layout, means, self.gram):
                    return light
                if basis.smooth.needs_form:
                    # Without a free constant nothing can clash with the intercept.
                    if not term.has_constant:
                        return term
                    self._make_room(place)
                    return term.summing_to_zero(means)
            self._make_room(place)
            if (key := (basis.source, "eigenvectors", centre)) not in self.splits:
                constraint = means if centre else None
                self.splits[key] = splitting.by_eigenvectors(basis, self.frame, constraint)
            return self._term(place, self.splits[key])

    def _term(self, place: int, split: splitting.Split) -> Term:
        spec, label = self.specs[place]
        term = Term.of(spec, label, self.layout.bases[place], split, self.select)
        if spec.sp is not None and term.penalty is not None:
            fix_smoothing_parameters(term, spec.sp)
        return term

    def _sparse_split(self, spec: TermSpec, basis: Basis, centre: bool) -> splitting.Split | None:
        is_pinned = spec.sp is not None or spec.df is not None
        smooth, large = basis.smooth, basis.width > ROTATED_UP_TO * (3 if is_pinned else 1)
        periods = smooth.time_axis()
        if periods and len(basis.keys) == 1 and periods.over == "ar1":
            return splitting.as_autoregression(basis, periods)
        if periods and len(basis.keys) > 1:
            if (basis.source, "periods") not in self.splits:
                split = splitting.for_each_period(basis, self.frame, periods)
                self.splits[basis.source, "periods"] = split
            return self.splits[basis.source, "periods"]
        if not smooth.needs_form:
            if spec.unpenalised or not basis.is_local or smooth.mix is not None:
                return None
            nullity = smooth.null_space().shape[1]
            if 2 * nullity >= basis.width:
                return None
            if splitting.suits_corner_constraints(basis) and (
                not self.select or (large and not nullity)
            ):
                if (key := (basis.source, "corners", False)) not in self.splits:
                    self.splits[key] = splitting.by_corner_constraints(basis, self.frame)
                return self.splits[key]
            if not large:
                return None
        if (key := (basis.source, "form", centre and self.select)) not in self.splits:
            self.splits[key] = splitting.from_penalty_form(basis, self.frame, centre, self.select)
        return self.splits[key]


def _centred_afterwards(term: Term, layout: Layout, means: Array, gram: RawSquare) -> Term | None:
    """Drop a sparse term's constant if the parametric columns can stand in for it."""
    if not (term.has_constant and sparse.issparse(term.range_space)):
        return None
    direction = _reproducing(
        term, term.null_space[:, :1] / (means @ term.null_space[:, 0]), layout, gram
    )
    if direction is None:
        return None
    own = np.r_[means @ term.null_space, means @ term.range_space]
    return replace(term, column_means=own, mean_direction=direction[:, 0]).without_constant()


def _centred_by_period(term: Term, layout: Layout, means: Array, gram: RawSquare) -> Term:
    """Where the parametric columns hold every period's level, report each period's field centred.

    The data then say nothing of the fields' own levels, whose prior variance would otherwise be
    added to that of the field and of every period effect.
    """
    periods = term.basis.smooth.time_axis()
    assert periods is not None
    count = periods.size
    in_period = np.arange(term.size) % count == np.arange(count)[:, None]
    totals = in_period * np.r_[means @ term.null_space, means @ term.range_space]
    unit = (
        means @ term.null_space[:, :count]
    ).sum()  # the first functions are constant, at this value
    shares = np.diag(totals) / unit
    if not (term.basis.is_local and shares.all()):
        return term
    direction = _reproducing(term, term.null_space[:, :count] / unit, layout, gram)
    if direction is None:
        return term
    return replace(term, column_means=totals / shares[:, None], mean_direction=direction)


def _reproducing(term: Term, functions: Array, layout: Layout, gram: RawSquare) -> Array | None:
    """The parametric coefficients that reproduce some of a local term's functions, if any do."""
    count, raw = len(layout.kept), layout.slices[layout.bases.index(term.basis)]
    raw = slice(raw.start - layout.dense_width, raw.stop - layout.dense_width)
    cross = gram.cross[raw, :count].T @ functions
    directions = np.linalg.solve(gram.dense[:count, :count], cross)
    squares = (functions * (gram.local[raw, raw] @ functions)).sum(axis=0)
    is_whole = count and ((cross * directions).sum(axis=0) >= (1 - 1e-9) * squares).all()
    return directions if is_whole else None


def _unpenalised_gram(
    layout: Layout, terms: list[Term], gram: RawSquare
) -> tuple[Coordinates, Array, Array]:
    """The unpenalised columns, their Gram matrix over their sizes, and those sizes."""
    free = Coordinates(layout, [term.restricted_to(term.unpenalised) for term in terms])
    sizes = np.sqrt(np.maximum(free.column_scales(gram), 1e-100))
    return free, free.gram(gram) / np.outer(sizes, sizes), sizes


def uninformed_column(layout: Layout, gram: RawSquare) -> int | None:
    """A kept parametric column that the rows behind a Gram matrix do not tell from earlier ones."""
    count = len(layout.kept)
    square, owners = gram.dense[:count, :count], layout.owners[:count]
    sizes = np.sqrt([np.diag(square)[owners == own].max() + 1e-300 for own in owners])
    lost = np.flatnonzero(dependent_columns(square / np.outer(sizes, sizes)))
    return int(lost[0]) if len(lost) else None


def is_identified(coordinates: Coordinates, gram: RawSquare) -> bool:
    """Whether the rows behind a Gram matrix determine every unpenalised coefficient."""
    return not dependent_columns(
        _unpenalised_gram(coordinates.layout, coordinates.terms, gram)[1]
    ).any()


def _aliased(layout: Layout, terms: list[Term], gram: RawSquare) -> list[Array]:
    """Mark each term's unpenalised columns that depend on earlier ones.

    Terms with a numeric `by` come last, so they give way to the plain smooths.
    """
    free, scaled, _ = _unpenalised_gram(layout, terms, gram)
    numbers = np.arange(free.size)
    late = [term.basis.by is not None and term.basis.level is None for term in terms]
    owns = [free.parametric, *(free.columns[place] for place in np.argsort(late, kind="stable"))]
    order = np.concatenate([numbers[own] for own in owns])
    lost = np.zeros(free.size, dtype=bool)
    lost[order] = dependent_columns(scaled[np.ix_(order, order)])
    marks = [np.zeros(term.size, dtype=bool) for term in terms]
    for mark, term, own in zip(marks, terms, free.columns):
        mark[term.unpenalised] = lost[own]
    return marks


def _relations(
    layout: Layout, terms: list[Term], gram: RawSquare, aliased: list[Array], weight: float
) -> list[Array]:
    """Each aliased column less its regression on the other unpenalised ones, on the raw columns.

    They are scaled by the size of the raw columns that they combine.
    """
    if not any(marks.any() for marks in aliased):
        return []
    free, scaled, reference = _unpenalised_gram(layout, terms, gram)
    lost = np.zeros(free.size, dtype=bool)
    for term, marks, own in zip(terms, aliased, free.columns):
        lost[own] = marks[term.unpenalised]
    relations = np.eye(free.size)[:, lost]
    relations[~lost] = -np.linalg.solve(scaled[np.ix_(~lost, ~lost)], scaled[np.ix_(~lost, lost)])
    return list(free.to_raw(relations / reference[:, None]).T * np.sqrt(weight))


def dependent_columns(gram: Array) -> Array:
    """Cholesky in the given order, skipping the columns that add nothing."""
    factor, failed = linalg.lapack.dpotrf(gram, lower=1) if len(gram) else (gram, 0)
    dependent = np.diag(factor) ** 2 < 1e-11
    if not (failed or dependent.any()):
        return dependent
    factor = np.zeros_like(gram)
    for j in range(len(gram)):
        column = gram[j:, j] - factor[j:, :j] @ factor[j, :j]
        dependent[j] = column[0] < 1e-11
        if not dependent[j]:
            factor[j:, j] = column / np.sqrt(column[0])
    return dependent


def fixed_effects(coordinates: Coordinates, gram: Matrix) -> Array:
    """C such that C' b are the fixed effects, which ML does not integrate out.

    They are the unpenalised coefficients, together with the part of each sparse term that lies
    along its own unpenalised functions.
    """
    free = np.flatnonzero(coordinates.unpenalised)
    contrasts = np.zeros((coordinates.size, len(free)))
    contrasts[free, np.arange(len(free))] = 1
    for term, own in zip(coordinates.terms, coordinates.columns):
        if sparse.issparse(term.range_space):
            fixed = np.eye(coordinates.size, term.n_fixed, -own.start)
            if term.mean_direction is not None and not term.is_centred_by_period:
                fixed = np.column_stack([fixed, np.zeros(coordinates.size)])
                fixed[coordinates.parametric, -1] = term.mean_direction
            image, random = dense(gram @ fixed), slice(own.start + term.n_fixed, own.stop)
            contrasts[random] += image[random] @ np.linalg.solve(fixed.T @ image, fixed[free].T)
    return contrasts
