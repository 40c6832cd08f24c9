"""After the search, make a held spread θ an ordinary coefficient again."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import sparse

from geogam.algebra.parts import entries_of
from geogam.engine import passes
from geogam.engine.criteria import part_traces
from geogam.engine.newton import inverse_curvature
from geogam.engine.pirls import Mode, factor_with_ridge
from geogam.engine.search import Search
from geogam.engine.total_penalty import TotalPenalty
from geogam.families.abilities import HasGammaAmounts, HasSpread
from geogam.utils.arrays import Array, Matrix, dense


@dataclass
class Released:
    mode: Mode
    """Its X′WX gives θ the variance that the score's curvature does."""
    hessian: Array
    """The score's, in ρ, with θ profiled out as a scale is."""
    coef_slopes: Array
    """∂b/∂ρ, likewise."""
    evidence: float
    """What integrating over θ adds to the log evidence."""
    widening: Array
    """For each coefficient, its reported variance over that at the searched θ."""


def release(search: Search, mode: Mode, hessian: Array, coef_slopes: Array) -> Released:
    """`hessian` is in the free ρ and then θ, and `coef_slopes` is at a fixed θ."""
    likelihood, spread, family = search.likelihood, search.likelihood.spread, mode.at.family
    assert spread is not None and isinstance(family, HasSpread)
    coordinates = likelihood.coordinates
    rho, held = slice(0, -spread.size), slice(-spread.size, None)
    given_rho = inverse_curvature(hessian[held, held], 1e-6)
    follows = -given_rho @ hessian[held, rho]  # ∂θ/∂ρ
    profiled = hessian[rho, rho] + hessian[rho, held] @ follows
    coef_slopes = coef_slopes - mode.factor.solve(spread.columns(mode.at.gram)) @ follows
    covariance = given_rho + follows @ inverse_curvature(profiled, 0.1) @ follows.T

    ratio = 1.0
    if family.has_twin:
        at = likelihood.expand(mode.at.coef, family, "expected", mode.at)
        mode, ratio = _with_fletchers_scale(search, replace(mode, at=at))
    precision = np.linalg.inv(covariance) / spread.unit**2
    gram = _with_new_rows(mode.at.gram, np.r_[spread.own], coordinates.parametric, precision)
    factor = likelihood.factoriser.with_ridge(gram, mode.penalty.blocks)
    units = np.diag(coordinates.layout.whitening)[spread.own] * spread.unit
    evidence = np.linalg.slogdet(2 * np.pi * given_rho * np.outer(units, units))[1] / 2
    return Released(
        replace(mode, at=replace(mode.at, gram=gram), factor=factor),
        profiled,
        coef_slopes,
        float(evidence),
        np.where(coordinates.of_predictor(0)[0], ratio, 1),
    )


def _with_fletchers_scale(search: Search, mode: Mode) -> tuple[Mode, float]:
    """`Gamma` reports Fletcher's scale in place of REML's, so a constant Gamma spread does too.

    The first predictor's penalties move with it, which leaves the coefficients as they are. Also
    returns the ratio of the two scales.
    """
    likelihood, spread, family = search.likelihood, search.likelihood.spread, mode.at.family
    coordinates = likelihood.coordinates
    own, marks = coordinates.of_predictor(0)
    marks &= coordinates.scaling
    is_given = (marks & coordinates.leads & ~search.free).any()
    if not (spread and spread.is_constant and isinstance(family, HasGammaAmounts)) or is_given:
        return mode, 1.0
    work = partial(passes.gamma_sums, raw=coordinates.to_raw(mode.at.coef), family=family)
    count, pearson, skew, likeliest = likelihood.rows.total(work)
    if not count:
        return mode, 1.0
    factor = factor_with_ridge(likelihood, mode.at.gram, mode.penalty)
    edf = own.sum() - part_traces(factor, mode.penalty.first, factor.selected())[marks].sum()
    scale = pearson / max(count - edf, 1e-8) / (1 + max(-0.9, skew / count))
    floor, likeliest = family.least_scale, likeliest / count
    if min(scale, likeliest) <= 2 * floor:
        return mode, 1.0
    coef = mode.at.coef.copy()
    coef[spread.own] += (
        np.log((scale - floor) / (likeliest - floor))
        / coordinates.layout.whitening[spread.own, spread.own].item()
    )
    penalty = TotalPenalty(
        coordinates.penalties, mode.penalty.rho - np.log(scale / likeliest) * marks
    )
    at = likelihood.expand(coef, family, "expected", mode.at)
    return replace(mode, at=at, penalty=penalty), scale / likeliest


def _with_new_rows(gram: Matrix, held: Array, parametric: slice, precision: Array) -> Matrix:
    """X′WX with other rows for the `held` coefficients, under which they have this `precision`.

    The other coefficients keep their covariance given θ. The parametric ones among them move with
    it by J = −G_uu⁻¹ G_uθ, as a log-normal's mean does with its sd. With G the rest of X′WX, the
    new rows are −J′G, and J′GJ plus the precision on the diagonal.
    """
    others = np.setdiff1d(np.r_[parametric], held)
    edge = dense(gram[others])
    sizes = np.sqrt(np.abs(np.diag(edge[:, others])))[:, None] + 1e-150
    slopes = -np.linalg.lstsq(edge[:, others] / sizes / sizes.T, edge[:, held] / sizes)[0] / sizes
    rows = -slopes.T @ edge
    rows[:, held] = precision - rows[:, others] @ slopes
    gram = gram.copy()
    if not sparse.issparse(gram):
        gram[held], gram[:, held] = rows, rows.T
        return gram
    first, second, _ = entries_of(gram)
    for one, other in ((first, second), (second, first)):
        at = np.isin(one, held)
        gram.data[at] = rows[one[at] - held[0], other[at]]
    return gram
