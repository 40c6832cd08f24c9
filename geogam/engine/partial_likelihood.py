"""Cox's partial likelihood, in which each event involves all the rows that were at risk.

In the notation of `geogam.families.risk_sets`, with μ the rows' expected events and m_k = E_k[x],
the loss has the gradient X′(μ − wδ) and the Hessian

    X′ diag(μ) X − Σ_k d_k m_k m_k′.

The sum is dense, but m_k changes slowly from one event to the next. Its projection on a few
functions B of time is what eliminating coefficients γ of a baseline B γ would subtract. So H gets a
row for each such γ, which has no column in X, and stays sparse. The constant among them is the
model's intercept. What the projection leaves is subtracted exactly wherever H is dense anyway. That
leaves out only a part between local functions, and a model with few of those has no γ and leaves
out nothing.

The loss does not depend on γ or on the intercept, so the mode is exact in every case.
"""

from __future__ import annotations

import copy
from collections.abc import Callable
from dataclasses import replace
from typing import cast

import numpy as np
from scipy import sparse

from geogam.algebra.factor import Factoriser
from geogam.design.blocks import Rows, RowsInMemory
from geogam.design.coordinates import Coordinates
from geogam.design.identify import dependent_columns
from geogam.design.layout import Layout
from geogam.design.limits import require_solvable
from geogam.engine.likelihood import Expansion, Likelihood, Sensitivities, Survey, Tilt
from geogam.families.base import Family
from geogam.families.cox import CoxPH
from geogam.families.risk_sets import Hazards, RiskSets
from geogam.utils.arrays import Array, Matrix, dense, row_dots
from geogam.utils.caching import cached_property

_KNOTS = 32
"""They are shared among the strata by their events. Each gets at least 24, or if the strata are
many, at least 4.
"""
_FEW_LOCAL = 100


def likelihood_of(
    rows: Rows, coordinates: Coordinates, survey: Survey, family: Family, tilt: Tilt | None = None
) -> Likelihood:
    if not isinstance(family, CoxPH):
        return Likelihood(rows, coordinates, survey, tilt=tilt)
    return PartialLikelihood(cast(RowsInMemory, rows), coordinates, survey, family, tilt)


def baseline_size(layout: Layout, sets: RiskSets) -> int:
    """How many coefficients γ a model is to have: none, unless they save work."""
    count = int(_knot_counts(sets).sum()) - 1
    return count if layout.width - layout.dense_width > max(_FEW_LOCAL, 2 * count) else 0


def _knot_counts(sets: RiskSets) -> Array:
    lengths = sets.runs.lengths
    least = np.clip(300 // len(lengths), 4, 24)
    return np.minimum(np.ceil(_KNOTS * lengths / lengths.sum()).clip(least), lengths).astype(int)


class _Baseline:
    """B: in each stratum, lines between knots, made orthonormal under the weights d.

    Half of the knots are spread evenly over the events. The others go where few are at risk, since
    m_k changes fastest there. A stratum's functions are `packed` into the first columns of one
    array, with the constant first. With `size` zero there is only one constant, for all the strata.
    """

    def __init__(self, sets: RiskSets, size: int) -> None:
        self.sets, counts = sets, sets.counts
        runs = np.searchsorted(sets.runs.starts, sets.time_of, "right") - 1
        self._row_runs = np.searchsorted(sets.runs.starts, sets.last.clip(0), "right") - 1
        self._runs, widths = (
            (runs, _knot_counts(sets)) if size else (0 * runs, np.ones(1, dtype=int))
        )
        self._starts = np.searchsorted(self._runs, np.arange(len(widths)))
        self.packed = np.zeros((len(counts), widths.max()))
        pace = Hazards(sets, np.zeros(len(sets.weights))).jumps
        for own, width in zip(map(slice, self._starts, [*self._starts[1:], None]), widths):
            self.packed[own, :width] = _lines(counts[own], pace[own], sets.time_of[own], width)
        # The intercept stands for the constant of the stratum with most events. A new sample of
        # responses can have other knots than the model has room for.
        totals, is_own = np.bincount(self._runs, counts), np.arange(widths.max()) < widths[:, None]
        is_own[totals.argmax(), 0] = False
        self._numbers = np.where(is_own, is_own.cumsum().reshape(is_own.shape) - 1, size)
        self._numbers = np.minimum(self._numbers, size)
        self.packed[:, 1:] *= self._numbers[self._runs, 1:] < size
        self.size, self.scales = size, np.ones(size)
        # This makes log|H| what it would be without γ.
        self.scales[:1] = np.sqrt(totals.sum() / totals.max())

    def residuals(self, values: Array) -> Array:
        """Columns of values for the events, less their projection on B."""
        weighted = self.sets.counts[:, None] * values
        if len(self._starts) == 1:
            return values - self.packed @ (self.packed.T @ weighted)
        found = values.copy()
        for column in self.packed.T:
            shares = np.add.reduceat(column[:, None] * weighted, self._starts)
            found -= column[:, None] * shares[self._runs]
        return found

    def unpacked(self, values: Array) -> Matrix:
        """(n, size), from each row's values for its own stratum's functions."""
        numbers = self._numbers[self._row_runs]
        parts = values.ravel(), numbers.ravel(), np.arange(len(values) + 1) * values.shape[1]
        whole = sparse.csr_array(parts, (len(values), self.size + 1))
        return whole[:, :-1] @ sparse.diags_array(self.scales)

    def repacked(self, values: Array) -> Array:
        """The reverse, for an array."""
        padded = np.column_stack([values * self.scales, np.zeros(len(values))])
        return np.take_along_axis(padded, self._numbers[self._row_runs], axis=1)


def _lines(counts: Array, pace: Array, times: Array, width: int) -> Array:
    places = (counts.cumsum() / counts.sum() + pace.cumsum() / pace.sum())[
        np.searchsorted(times, times)
    ]
    distinct = np.unique(places)
    at = np.searchsorted(distinct, np.linspace(distinct[0], distinct[-1], width)) - np.arange(width)
    knots = distinct[
        np.minimum(np.maximum.accumulate(at), len(distinct) - width) + np.arange(width)
    ]
    hats = [np.interp(places, knots, unit) for unit in np.eye(width)[1:]]
    root = np.sqrt(counts)[:, None]
    return np.linalg.qr(root * np.column_stack([np.ones(len(places)), *hats]))[0] / root


class PartialLikelihood(Likelihood):
    """Its vectors have the rows of all the blocks, one block after another."""

    rows: RowsInMemory

    def __init__(
        self,
        rows: RowsInMemory,
        coordinates: Coordinates,
        survey: Survey,
        family: CoxPH,
        tilt: Tilt | None,
    ) -> None:
        super().__init__(rows, coordinates, survey)
        self.family, self._order = family, np.concatenate(rows.positions)
        y, weights = rows.y[self._order], rows.weights[self._order]
        self.sets = family.hazards(y, 0 * weights, weights).sets
        self._events = weights * y["event"]
        self._offset = np.concatenate([block.offset[0] for block in rows.blocks])
        self._baseline = _Baseline(self.sets, coordinates.layout.nuisance)
        if tilt is not None:  # it must not depend on the intercept either
            average = self._transposed_times(self._events)
            self.tilt = replace(tilt, slope=tilt.slope - average * tilt.slope[0] / average[0])

    @cached_property
    def _design(self) -> tuple[Array, Matrix]:
        heads, local = zip(*(block.design.explicit() for block in self.rows.blocks))
        return np.vstack(heads), None if local[0] is None else sparse.vstack(local, format="csr")

    def _times(self, coefs: Array) -> Array:
        (head, local), raw = self._design, self.coordinates.to_raw(coefs)
        return head @ raw[: head.shape[1]] + (0 if local is None else local @ raw[head.shape[1] :])

    def _transposed_times(self, values: Matrix) -> Array:
        parts = [dense(part.T @ values) for part in self._design if part is not None]
        return self.coordinates.from_raw(np.concatenate(parts))

    @cached_property
    def _exact(self) -> tuple[Array, Array]:
        """The coefficients whose rows of H are exact, and their columns of X."""
        coordinates = self.coordinates
        own = coordinates.border if self._baseline.size else np.arange(coordinates.size)
        own = np.setdiff1d(own, np.r_[0, coordinates.nuisance])
        units = np.zeros((coordinates.size, len(own)))
        units[own, np.arange(len(own))] = 1
        return own, self._times(units)

    def _hazards(self, coef: Array) -> Hazards:
        return Hazards(self.sets, self._times(coef) + self._offset)

    def start(self, family: Family) -> tuple[Expansion, Array]:
        zero = np.zeros(self.coordinates.size)
        return self.expand(zero, family, "observed", super().start(family)[0]), zero

    def expand(
        self, coef: Array, family: Family, curvature: str | None, near: Expansion
    ) -> Expansion:
        hazards = self._hazards(coef)
        loss = -hazards.log_likelihood
        gradient = self._transposed_times(hazards.expected - self._events)
        if not np.isfinite(loss + gradient.sum()):
            return replace(near, coef=coef, loss=np.inf, curvature=None)
        if tilt := self.tilt:
            loss, gradient = loss + float(tilt.slope @ coef) + tilt.constant, gradient + tilt.slope
        gram = near.gram if curvature is None else self._hessian(hazards)
        return Expansion(coef, family, loss, gradient, gram, curvature)

    def _hessian(self, hazards: Hazards) -> Matrix:
        (raw,) = self.rows.total_with(
            hazards.expected, lambda block, own: (block.design.gram(own[None]),)
        )
        baseline, (own, columns) = self._baseline, self._exact
        changes = -self._transposed_times(
            hazards.shared_out(baseline.residuals(hazards.means(columns)))
        )
        if baseline.size:
            nuisance = np.r_[self.coordinates.nuisance]
            links = self._transposed_times(baseline.unpacked(hazards.shared_out(baseline.packed)))
            links[nuisance] = np.diag(baseline.scales**2)
            own, changes = np.r_[own, nuisance], np.hstack([changes, links])
            changes[nuisance, : columns.shape[1]] = links[own[: columns.shape[1]]].T
        changes[own] = (changes[own] + changes[own].T) / 4  # each of these is added twice
        return self._with_columns(self.gram_of(raw), own, changes)

    def _with_columns(self, gram: Matrix, own: Array, changes: Array) -> Matrix:
        """Add some full columns, and their transpose."""
        if (pattern := self.factoriser.pattern) is None:
            gram[:, own] += changes
            gram[own] += changes.T
        else:
            places = (pattern.indptr[own] + np.arange(len(changes))[:, None]).ravel()
            gram.data[places] += changes.ravel()
            gram.data[pattern.mirror[places]] += changes.ravel()
        return gram

    @cached_property
    def factoriser(self) -> Factoriser:
        """Without γ the Hessian is dense."""
        if self._baseline.size:
            return super().factoriser
        require_solvable(self.coordinates.size, self.coordinates.size)
        return Factoriser()

    def sensitivities(self, at: Expansion, matrix: Callable[[], Matrix]) -> Sensitivities:
        """Each part of tr(M H) is a sum Σ d_k E_k[v] g_k, whose slope `Hazards.covariances` gives.

        X′ diag(μ) X has v = x′Mx and g = 1. The rows for γ have v = 2 x′M_γ and g = B. What is
        subtracted is Σ d r_k′ E_k[W′x], where r is the exact columns' residual from B, and W is
        their part of M with its other rows doubled; both of its factors change.
        """
        hazards, baseline, inverse = self._hazards(at.coef), self._baseline, matrix()
        raw, (own, columns) = self.on_raw_columns(inverse), self._exact
        leverages = self.rows.joined(lambda block: block.design.leverages(raw)[0, 0])
        slopes = hazards.covariances(leverages, np.ones(len(self.sets.counts)))

        def summed(values: Array, factors: Array, means: Array) -> Array:
            """`Hazards.covariances`, added up over the columns."""
            return row_dots(values, hazards.shared_out(factors)) - hazards.shared_out(
                row_dots(means, factors)
            )

        if baseline.size:
            linked = baseline.repacked(
                self._times(dense(inverse[np.r_[self.coordinates.nuisance]]).T)
            )
            slopes += 2 * summed(linked, baseline.packed, hazards.means(linked))
        doubled = 2 * dense(inverse[own]).T
        doubled[own] /= 2
        images = self._times(doubled)
        of_columns, of_images = hazards.means(columns), hazards.means(images)
        slopes -= summed(images, baseline.residuals(of_columns), of_images)
        slopes -= summed(columns, baseline.residuals(of_images), of_columns)
        return Sensitivities(self._transposed_times(slopes))

    def at_fit(self, coef: Array) -> Likelihood:
        other, rows = copy.copy(self), self.rows
        eta = rows.predictor(self.coordinates.to_raw(coef))[0]
        other.rows = rows.with_response(self.family.exposed(rows.y, eta, rows.weights))
        return other

    def unidentified(self) -> int | None:
        """An unpenalised coefficient that the baseline and the earlier ones can stand in for."""
        hazards, (own, columns) = Hazards(self.sets, self._offset), self._exact
        is_free = self.coordinates.unpenalised[own]
        own, columns = own[is_free], columns[:, is_free]
        means, plain = hazards.means(columns), columns.T * hazards.expected @ columns
        sizes = np.sqrt(np.sum(columns**2, axis=0) * hazards.expected.mean())
        lost = dependent_columns(
            (plain - means.T * self.sets.counts @ means) / np.outer(sizes, sizes)
        )
        return int(own[lost][0]) if lost.any() else None
