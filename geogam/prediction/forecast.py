"""Extend a field or an effect over periods to periods that were not fitted.

Given the fitted periods' coefficients b, those of the others are A b plus an innovation with the
covariance φ S⁻¹ ⊗ C, where A and C condition the periods' covariance. That is exactly what fitting
with the empty periods would give.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cache, partial

import numpy as np
from scipy import sparse

from geogam.algebra.frontal import SparseFactor
from geogam.algebra.parts import entries_of
from geogam.design.coordinates import Coordinates
from geogam.design.layout import Layout
from geogam.design.separable import SeparablePenalty
from geogam.design.splitting import in_every_period
from geogam.design.terms import Term
from geogam.errors import GeogamError
from geogam.formula.variables import Frame, gaps
from geogam.kernels.paths import innovation_path
from geogam.kernels.periods import MAX_PERIODS
from geogam.model.covariances import Covariance, FactoredCovariance, FullCovariance
from geogam.model.state import FittedModel
from geogam.smooths.building import plain
from geogam.utils.arguments import side_stream
from geogam.utils.arrays import Array, Matrix


@dataclass
class _Innovation:
    """The covariance `spatial` ⊗ `temporal` of the coefficients `own`."""

    number: int
    """The term's place in the model."""
    own: slice
    spatial: Covariance
    temporal: Array
    path: Callable[[], tuple[list[int], Array]]
    """Gives `innovation_path`'s keys and loadings for these periods."""


@dataclass
class _Extension:
    """A term with more periods. Its coefficients are `mapping` times the fitted term's, plus an
    `innovation` whose `own` count from the term's first.
    """

    term: Term
    mapping: Matrix
    innovation: _Innovation


@dataclass
class Forecast:
    """`model` has every period that is wanted. Its coefficients are `mapping` times the fitted
    ones.
    """

    model: FittedModel
    mapping: Matrix | None = None
    innovations: list[_Innovation] = field(default_factory=list)

    @classmethod
    def covering(cls, model: FittedModel, terms: list[Term], frame: Frame) -> Forecast:
        """The model, with any times in `frame` that some terms lack added to them."""
        grown = {term: times for term in terms if len(times := _missing_times(term, frame))}
        if not grown:
            return cls(model)
        parts = {
            term: (_longer_field if len(term.basis.keys) > 1 else _longer_series)(
                model, term, times
            )
            for term, times in grown.items()
        }
        new_terms = [parts[term].term if term in parts else term for term in model.terms]
        layout = replace(model.layout, bases=[term.basis for term in new_terms])
        layout.smooth_relations = [_moved(r, model.layout, layout) for r in layout.smooth_relations]
        old, new = model.coordinates, Coordinates(layout, new_terms)
        blocks = [(old.parametric, old.parametric, sparse.eye_array(old.parametric.stop))]
        innovations = []
        for term, before, after in zip(model.terms, old.columns, new.columns):
            block = sparse.eye_array(term.size)
            if term in parts:
                block, own = parts[term].mapping, parts[term].innovation
                innovations.append(replace(own, own=slice(after.start + own.own.start, after.stop)))
            blocks.append((after, before, block))
        mapping = _assembled(blocks, (new.size, old.size))
        estimate = replace(model.estimate, coef=mapping @ model.estimate.coef)
        return cls(
            replace(model, layout=layout, terms=new_terms, estimate=estimate), mapping, innovations
        )

    def extended(self, coefs: Array) -> Array:
        """`model`'s coefficients, from columns of the fitted ones."""
        return coefs if self.mapping is None else self.mapping @ coefs

    def covariance(self, fitted: Covariance) -> Covariance:
        """That of `model`'s coefficients, from that of the fitted ones."""
        return fitted if self.mapping is None else _Extended(fitted, self.mapping, self.innovations)


def _missing_times(term: Term, frame: Frame) -> Array:
    periods, key = term.basis.smooth.time_axis(), term.basis.keys[-1]
    if periods is None:
        return np.zeros(0)
    column = frame.points([key])[key]
    times = np.unique(plain(column[~gaps(column)]))
    times = times[periods.locate(times) < 0]
    if len(times) > (most := MAX_PERIODS * (1 if len(term.basis.keys) > 1 else 10)):
        raise GeogamError(
            f"{term.label}: the rows have {len(times):,} times that were not fitted; the limit is "
            f"{most:,}. Round them to periods, or predict fewer at once."
        )
    return times


def _longer_field(model: FittedModel, term: Term, added: Array) -> _Extension:
    smooth, penalty = term.basis.smooth, term.penalty
    assert isinstance(penalty, SeparablePenalty)
    rho = model.estimate.rho[model.coordinates.sp_slices[model.terms.index(term)]]
    old, count = penalty.periods, penalty.periods.size
    times = np.sort(np.r_[old.times, added])
    periods, fitted = replace(old, times=times), np.isin(times, old.times)
    weights, left = periods.given(fitted, rho[penalty.space.count :])
    weights[np.abs(weights) < 1e-10] = 0  # only the periods on either side count

    factor = penalty.space.factoriser.with_ridge(
        penalty.space.at(rho[: penalty.space.count]).matrix, []
    )
    assert isinstance(factor, SparseFactor)
    spatial = FactoredCovariance(factor, model.estimate.scale, np.zeros((factor.size, 0)))
    basis = replace(term.basis, smooth=smooth.with_time_axis(periods))
    null_space, range_space = in_every_period(
        term.null_space[::count, ::count], term.range_space[::count][:, ::count], len(times)
    )
    grown = replace(
        term,
        basis=basis,
        null_space=null_space,
        range_space=range_space if basis.is_local else range_space.toarray(),
        penalty=replace(penalty, periods=periods),
        n_random_null=null_space.shape[1],
    )
    if term.is_centred_by_period:  # a period with no rows has no mean to take out
        means = np.zeros((len(times), grown.size))
        means[np.ix_(fitted, np.tile(fitted, term.size // count))] = term.centring
        direction = term.mean_directions(len(model.layout.kept)) @ np.eye(len(times))[fitted]
        grown = replace(grown, column_means=means, mean_direction=direction)
    path = cache(partial(innovation_path, periods, fitted, rho[penalty.space.count :]))
    mapping = sparse.kron(sparse.eye_array(spatial.size), sparse.csr_array(weights), "csr")
    own = slice(0, grown.size)
    return _Extension(
        grown, mapping, _Innovation(model.terms.index(term), own, spatial, left, path)
    )


def _longer_series(model: FittedModel, term: Term, added: Array) -> _Extension:
    """One more coefficient for each new period, which depends only on the two that enclose it."""
    old, number = term.basis.smooth.time_axis(), model.terms.index(term)
    if old is None or term.penalty is None:
        raise GeogamError(f"{term.label} has no penalty, so it says nothing of other periods.")
    rho = model.estimate.rho[model.coordinates.sp_slices[number]]
    logit, after = rho[1 : 1 + old.parameters], np.searchsorted(old.times, added)
    near = np.unique(np.r_[0, after - 1, after].clip(0, old.size - 1))
    few = replace(old, times=np.sort(np.r_[old.times[near], added]))
    is_known = np.isin(few.times, old.times)
    weights, left = few.given(is_known, logit)
    weights[np.abs(weights) < 1e-10] = 0
    effects = sparse.hstack([sparse.csr_array(term.null_space), sparse.csr_array(term.range_space)])
    regression = sparse.csr_array(weights[~is_known]) @ effects.tocsr()[near]

    times = np.r_[old.times, added]
    order, count = np.argsort(times), len(added)
    smooth = term.basis.smooth.with_time_axis(replace(old, times=times[order]))
    range_space = sparse.block_diag([sparse.csr_array(term.range_space), sparse.eye_array(count)])
    range_space = sparse.csr_array(range_space)[order]
    grown = replace(
        term,
        basis=replace(term.basis, smooth=smooth),
        null_space=np.pad(term.null_space, [(0, count), (0, 0)])[order],
        range_space=range_space if sparse.issparse(term.range_space) else range_space.toarray(),
        column_means=None if term.column_means is None else np.pad(term.column_means, (0, count)),
    )

    @cache
    def path() -> tuple[list[int], Array]:
        keys, loadings = innovation_path(few, is_known, logit)
        return keys, loadings[~is_known]

    variance = FullCovariance(np.full((1, 1), model.estimate.scale * np.exp(-rho[0])))
    own, temporal = slice(term.size, grown.size), left[np.ix_(~is_known, ~is_known)]
    mapping = sparse.vstack([sparse.eye_array(term.size), regression], "csr")
    return _Extension(grown, mapping, _Innovation(number, own, variance, temporal, path))


def _moved(relation: Array, old: Layout, new: Layout) -> Array:
    """A relation among unpenalised columns, of which a field has none, on the new raw columns."""
    moved = np.pad(relation[: len(old.kept)], (0, new.width - len(old.kept)))
    for before, after in zip(old.slices, new.slices):
        if before.stop - before.start == after.stop - after.start:
            moved[after] = relation[before]
    return moved


def _assembled(blocks: list[tuple[slice, slice, Matrix]], shape: tuple[int, int]) -> Matrix:
    placed = [
        (i + rows.start, j + columns.start, v)
        for rows, columns, block in blocks
        for i, j, v in [entries_of(block)]
    ]
    i, j, values = map(np.concatenate, zip(*placed))
    return sparse.csr_array((values[values != 0], (i[values != 0], j[values != 0])), shape)


@dataclass(eq=False)
class _Extended(Covariance):
    """E V E′ plus the innovations, for a sparse `mapping` E."""

    fitted: Covariance
    mapping: Matrix
    innovations: list[_Innovation]

    def __post_init__(self) -> None:
        self.size = self.mapping.shape[0]
        self._streams: dict[tuple[int, int], np.random.Generator] = {}

    def times(self, values: Array) -> Array:
        product = self.mapping @ self.fitted.times(self.mapping.T @ values)
        for part in self.innovations:
            by_period = values[part.own].reshape(part.spatial.size, len(part.temporal), -1)
            mixed = (part.temporal @ by_period).reshape(part.spatial.size, -1)
            product[part.own] += part.spatial.times(mixed).reshape(product[part.own].shape)
        return product

    def entries(self, rows: Array, columns: Array) -> Array:
        pair, left, weight = entries_of(self.mapping[rows])
        term, right, other = entries_of(self.mapping[columns[pair]])
        products = weight[term] * other * self.fitted.entries(left[term], right)
        values = np.bincount(pair[term], products, len(rows)).astype(float)
        for part in self.innovations:
            at = np.array([rows, columns]) - part.own.start
            inside = np.flatnonzero(((at >= 0) & (at < part.own.stop - part.own.start)).all(axis=0))
            functions, times = np.divmod(at[:, inside], len(part.temporal))
            values[inside] += part.spatial.entries(*functions) * part.temporal[*times]
        return values

    def draw(self, random: np.random.Generator, count: int) -> Array:
        """Each step of a term's path has a stream of its own, which goes on from call to call."""
        draws = self.mapping @ self.fitted.draw(random, count)
        for part in self.innovations:
            keys, loadings = part.path()
            by_period = np.zeros((part.spatial.size, len(loadings), count))
            for key, loading in zip(keys, loadings.T):
                name = part.number, key
                if name not in self._streams:
                    self._streams[name] = side_stream(random, *name)
                rows = np.flatnonzero(loading)
                surface = part.spatial.draw(self._streams[name], count)
                by_period[:, rows] += loading[rows, None] * surface[:, None]
            draws[part.own] += by_period.reshape(-1, count)
        return draws
