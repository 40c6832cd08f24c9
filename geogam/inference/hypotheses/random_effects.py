"""Wood's (2013b) test of a term that can shrink to nothing, such as a random effect.

The statistic is b′V_jj⁻¹b for the term's own coefficients. Under the null hypothesis, with the
other random effects integrated out, their covariance is C_jj, where C = V (X′WX + S_o) V/φ and S_o
is those effects' penalty. The statistic is then a sum of χ² variables, weighted by the eigenvalues
of V_jj⁻¹C_jj.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy import linalg, sparse

from geogam.algebra.frontal import SparseFactoriser
from geogam.algebra.parts import pin
from geogam.algebra.pattern import Pattern
from geogam.design.terms import Term
from geogam.inference.hypotheses.quadratic_forms import upper_tail
from geogam.model.state import FittedModel
from geogam.utils.arrays import Array, covariance_root

_EXACT_SIZE = 2000
"""Of the term. For a larger one the eigenvalues are known by their first three moments."""
_PROBES = 50
_BATCHES = 8


def variance_component_test(model: FittedModel, term: Term) -> tuple[float, float, float]:
    """The statistic, its degrees of freedom and its p-value."""
    estimate, own = model.estimate, model.numbers(term)
    residual_df = model.residual_df if estimate.scale_estimated else None
    if term.size > _EXACT_SIZE and sparse.issparse(estimate.gram):
        return _by_moments(model, term, residual_df)
    root = linalg.inv(covariance_root(model.covariance.block(own, own)))
    parts = model.covariance.batches(term.size)
    null = np.hstack([root @ _null_covariance_times(model, term, root[part].T) for part in parts])
    weights = linalg.eigvalsh(null).clip(0)
    statistic = float(np.sum((root @ estimate.coef[own]) ** 2))
    rank = int((weights > 3e-13 * weights.max()).sum())
    return statistic, rank, upper_tail(statistic, weights, 1, residual_df)


def _null_covariance_times(model: FittedModel, term: Term, values: Array) -> Array:
    """C_jj times some columns."""
    images = model.covariance.times(model.padded(term, values))
    middle = model.estimate.gram @ images
    for other, own in zip(model.terms, model.coordinates.columns):
        if other is not term and other.basis.smooth.random:
            middle[own] += model.penalty.times(images)[own]
    return model.covariance.times(middle)[model.coordinates.of(term)] / model.estimate.scale


def _by_moments(
    model: FittedModel, term: Term, residual_df: float | None
) -> tuple[float, float, float]:
    """Pearson's (1959) shifted χ² law, with the weights' sums of powers from random probes."""
    precision_times, random = _own_precision(model, term), np.random.default_rng(0)
    sums = np.zeros(3)
    for _ in range(_BATCHES):
        probes = images = random.choice([-1.0, 1.0], (term.size, _PROBES))
        for power in range(3):
            images = precision_times(_null_covariance_times(model, term, images))
            sums[power] += np.vdot(probes, images) / (_PROBES * _BATCHES)
    coef = model.estimate.coef[model.numbers(term), None]
    statistic = float(np.vdot(coef, precision_times(coef)))
    weight = max(sums[2] / sums[1], sums[1] / sums[0])
    df = sums[1] / weight**2
    excess = statistic - (sums[0] - weight * df)
    if residual_df is not None and excess > 0:  # the scale's error acts on the whole statistic
        residual_df *= (excess / statistic) ** 2
    return statistic, term.size, upper_tail(excess, weight, df, residual_df)


def _own_precision(model: FittedModel, term: Term) -> Callable[[Array], Array]:
    """The product with V_jj⁻¹, which is the Schur complement (H_jj − H_jr H_rr⁻¹ H_rj)/φ."""
    gram, own = model.estimate.gram, model.coordinates.of(term)
    others = SparseFactoriser(Pattern(gram)).with_ridge(gram, [*model.penalty.blocks, pin(own)])

    def whole(values: Array) -> Array:
        return gram @ values + model.penalty.times(values)

    def product(values: Array) -> Array:
        images = whole(model.padded(term, values))
        return (images - whole(others.solve(images)))[own] / model.estimate.scale

    return product
