"""What estimating the smoothing parameters adds to the covariance and to the AIC (Wood et al.
2016).
"""

from __future__ import annotations

import numpy as np
from scipy import sparse

from geogam.algebra.parts import times
from geogam.engine.newton import inverse_curvature
from geogam.model.curvature import Curvature
from geogam.model.posterior import lower_root, shape_roots
from geogam.model.state import FittedModel
from geogam.utils.arrays import Array, covariance_root

_SECOND_ORDER_WORK = 3e9


def rho_covariance(model: FittedModel, prior_precision: float = 0.0) -> Array:
    count = int(model.estimate.free.sum())
    return inverse_curvature(model.curvature.hessian, prior_precision)[:count, :count]


def _outer_covariance(curvature: Curvature) -> Array:
    count = curvature.coef_slopes.shape[1]
    return inverse_curvature(curvature.hessian)[:count, :count]


def first_order_roots(curvature: Curvature, free: int) -> tuple[Array, Array, Array]:
    """`shape_roots` of J V_ρ J′, where ρ is the `free` smoothing parameters and any shapes."""
    covariance = _outer_covariance(curvature)
    return shape_roots(curvature.coef_slopes, covariance, len(covariance) - free)


def correction_root(model: FittedModel, given_shapes: bool = False) -> Array:
    """U such that U U' is J V_ρ J', plus the term from the posterior's own dependence on ρ where
    that is affordable.
    """
    _, from_shapes, extra = first_order_roots(model.curvature, int(model.estimate.free.sum()))
    return np.hstack([*([] if given_shapes else [from_shapes]), extra, *_second_order_roots(model)])


def smoothing_root(model: FittedModel) -> Array:
    """The part of `correction_root` that is due to the smoothing parameters, as the shapes follow
    them. It leaves out what the shapes add at the fitted ρ.
    """
    curvature, free = model.curvature, int(model.estimate.free.sum())
    # With the shapes last, a Cholesky factor's last columns are theirs given the others.
    first_order = curvature.coef_slopes @ lower_root(_outer_covariance(curvature))
    return np.hstack([first_order[:, :free], *_second_order_roots(model)])


def _second_order_roots(model: FittedModel) -> list[Array]:
    estimate, every = model.estimate, np.arange(model.coordinates.size)
    moving = model.pooling.sum(axis=1) > 0
    parts = [part for part, moves in zip(model.penalty.first, moving) if moves]
    if not parts or model.coordinates.size**3 * len(parts) > _SECOND_ORDER_WORK:
        return []
    # b = b̂ + L z with L L' = V. With H = R'R and L = R⁻¹, dL = -L Φ(L' S_j L), where Φ keeps the
    # upper triangle and half the diagonal.
    plain = _plain_coordinates(model)
    covariance = np.linalg.solve(
        plain, np.linalg.solve(plain, model.covariance.block(every, every)).T
    )
    root = plain @ covariance_root(covariance[::-1, ::-1] / estimate.scale)[::-1, ::-1]
    halves = []
    for own, part in parts:
        turned = root[own].T @ times(part, root[own])
        halves.append(np.triu(turned) - np.diag(np.diag(turned)) / 2)
    spread = model.pooling[moving] @ covariance_root(rho_covariance(model, 0.1))
    mixtures = np.tensordot(spread.T, halves, 1)
    return [np.sqrt(estimate.scale) * root @ mixture for mixture in mixtures]


def _plain_coordinates(model: FittedModel) -> Array:
    """Our coefficients in terms of each basis's own, with centring absorbed by one reflection.

    A Cholesky factor depends on the coordinates, and these are the ones that mgcv's AIC uses.
    """
    plain = np.eye(model.coordinates.size)
    for term, own in zip(model.terms, model.coordinates.columns):
        if term.n_random_null or sparse.issparse(term.range_space):
            continue
        columns = np.hstack([term.null_space, term.range_space])
        lost = len(columns) - term.size
        if lost < 2 and term.size:
            constraint = np.linalg.qr(columns, mode="complete")[0][:, -1:]
            allowed = (
                np.linalg.qr(constraint, mode="complete")[0][:, 1:] if lost else np.eye(term.size)
            )
            plain[own, own] = np.linalg.lstsq(columns, allowed)[0]
    return plain


def corrected_edf(model: FittedModel, ceiling: float) -> float:
    """The degrees of freedom for the AIC; `ceiling` is tr(2F - F²)."""
    estimate = model.estimate
    if model.settings.method == "GCV":
        return estimate.edf
    root = correction_root(model)
    return min(estimate.edf + float(np.vdot(root, estimate.gram @ root)) / estimate.scale, ceiling)
