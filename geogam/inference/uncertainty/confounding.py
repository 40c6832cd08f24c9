"""What the posterior covariance misses when a term's covariate is tangled with other terms."""

from __future__ import annotations

from collections.abc import Collection
from weakref import WeakKeyDictionary

import numpy as np

from geogam.algebra.parts import times
from geogam.design.terms import Term
from geogam.engine.newton import inverse_curvature
from geogam.model.state import FittedModel
from geogam.utils.arrays import Array, covariance_root

AMPLE_DF = 200
"""With so many degrees of freedom, a variance is as good as known."""
_FROM_SURFACES: WeakKeyDictionary[FittedModel, Array] = WeakKeyDictionary()
"""Every curve's tests and bands need the same ones."""


def _estimated_parameters(model: FittedModel, terms: Collection[Term]) -> tuple[Array, Array]:
    """Which of the free ρ belong to some terms, and a root of their covariance."""
    estimate, marks = model.estimate, np.zeros(len(model.estimate.rho), dtype=bool)
    for term, at in zip(model.terms, model.coordinates.sp_slices):
        marks[at] = term in terms
    chosen = np.flatnonzero(marks @ model.pooling)
    return chosen, covariance_root(inverse_curvature(estimate.hessian, 0.1)[np.ix_(chosen, chosen)])


def smoothing_shifts(model: FittedModel, terms: Collection[Term]) -> Array:
    """The effects on the coefficients of a standard error in each of some terms' ρ."""
    chosen, spread = _estimated_parameters(model, terms)
    return model.estimate.coef_slopes[:, chosen] @ spread


def shifts_from(model: FittedModel, smooths: Collection[Term]) -> Array:
    """Columns that move the coefficients as some smooths' shrinkage and uncertain ρ would.

    A smooth that is a fixed function b, not a random effect, is shrunk the same way in every
    sample, and other terms take up some of what it loses: the first column is V S b / φ. The rest
    are `smoothing_shifts`.
    """
    estimate, inside = model.estimate, np.zeros(model.coordinates.size, dtype=bool)
    for term in smooths:
        inside[model.coordinates.of(term)] = True
    # The estimate of b is shrunk already, so what it loses is put back, a few times over.
    lost = np.zeros(len(inside))
    for _ in range(3):
        restored = (estimate.coef + lost) * inside
        lost = model.covariance.times(model.penalty.times(restored)) / estimate.scale
    return np.column_stack([lost, smoothing_shifts(model, smooths)])


def shifts_from_surfaces(model: FittedModel, term: Term) -> Array:
    """`shifts_from` the surfaces under tension, which a term that is not one of them takes up."""
    surfaces = [other for other in model.terms if other.n_random_null]
    if term.n_random_null or not surfaces:
        return np.zeros((model.coordinates.size, 0))
    if model not in _FROM_SURFACES:
        _FROM_SURFACES[model] = shifts_from(model, surfaces)
    return _FROM_SURFACES[model]


def rests_on_few_groups(model: FittedModel, term: Term) -> bool:
    """Whether a curve is told apart mostly by the groups of a random effect, and by few of them.

    It is judged by the curve's best-determined directions, as many as its degrees of freedom.
    """
    is_curve = len(term.basis.keys) == 1 and not term.basis.is_field and term.size > 0
    if not (is_curve and any(other.basis.smooth.random for other in model.terms)):
        return False
    own = model.numbers(term)
    root = covariance_root(model.covariance.block(own, own))
    axes = np.linalg.eigh(root.T @ model.term_gram_times(term, root))[1]
    count = max(round(model.estimate.term_edf[model.terms.index(term)]), 1)
    contrasts = np.linalg.lstsq(root.T, axes[:, -count:])[0]
    return group_df(model, term, contrasts) < min(AMPLE_DF, model.residual_df)


def group_df(model: FittedModel, term: Term, contrasts: Array) -> float:
    """The degrees of freedom that random effects leave to the variance v of a term's contrasts.

    A covariate that is constant within groups is judged against a variance estimated from the
    groups, not the rows. Satterthwaite's 2 / var(log v) counts them, with
    ∂v/∂ρ_k = −c′V S_k V c / φ for contrasts c of variance one.
    """
    groups = [other for other in model.terms if other is not term and other.basis.smooth.random]
    chosen, spread = _estimated_parameters(model, groups)
    if not len(chosen):
        return np.inf
    images = model.covariance.times(model.padded(term, contrasts))
    every = [np.vdot(images[own], times(part, images[own])) for own, part in model.penalty.first]
    slopes = np.array(every, dtype=float) @ model.pooling[:, chosen]
    slopes /= contrasts.shape[1] * model.estimate.scale
    return float(2 / max(np.sum((slopes @ spread) ** 2), 1e-300))
