"""A normal approximation to the posterior, as predictions use it."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from geogam.families.base import Family
from geogam.model.covariances import Covariance
from geogam.model.state import FittedModel
from geogam.utils.arrays import Array

LEAST_CURVATURE = 0.25
"""The prior's own at its centre. It keeps each outer parameter's standard deviation within 2."""


@dataclass(frozen=True)
class ShapeUncertainty:
    """The family's shapes are θ̂ + R ζ and the coefficients b̂ + U ζ + e, for standard normal ζ and
    an independent e.
    """

    root: Array
    """R, (s, s)."""
    coef_root: Array
    """U, (p, s)."""
    rest: Covariance
    """That of e."""

    def families(self, family: Family, reach: float = 1.0) -> Iterator[tuple[Family, Family]]:
        """The family with each ζ in turn at minus and at plus `reach`."""
        for move in reach * self.root.T:
            yield family.with_shapes(family.shapes - move), family.with_shapes(family.shapes + move)


@dataclass(frozen=True)
class Posterior:
    model: FittedModel
    """Its coefficients are the centre: the posterior's mode, or its mean."""
    covariance: Covariance | None
    """None if only the value at the mode is wanted."""
    averages: bool = False
    """Whether a function's estimate is its expectation, and not its value at the centre."""
    shapes: ShapeUncertainty | None = None
    log_scale_sd: float = 0.0
    """Above zero if the scale's uncertainty is to be allowed for."""
    steadied: Posterior | None = None
    """Stands in for limits and draws, where the mode has run to infinity."""

    @property
    def family(self) -> Family:
        return self.model.estimate.family

    @property
    def cuts(self) -> ShapeUncertainty | None:
        """The shapes' uncertainty, if the mean or a parameter depends on them, as on cut points."""
        matter = self.family.has_classes or self.family.shapes_move_coefficients
        return self.shapes if matter else None

    @property
    def given_cuts(self) -> Covariance | None:
        """The coefficients' covariance, less what `cuts` accounts for."""
        return self.cuts.rest if self.cuts else self.covariance


def shapes_given_smoothing(model: FittedModel) -> ShapeUncertainty | None:
    """At the fitted ρ, for a family whose standard errors must always allow for its shapes. With
    no smooths, this gives the inverse of the whole observed information.
    """
    estimate, count = model.estimate, len(model.estimate.family.shapes)
    if not (estimate.family.shapes_move_coefficients and count) or estimate.shape_slopes is None:
        return None
    root = np.diag(np.maximum(np.diag(estimate.hessian)[-count:], LEAST_CURVATURE) ** -0.5)
    return ShapeUncertainty(root, estimate.shape_slopes @ root, model.covariance)


def bayesian_covariance(model: FittedModel) -> Covariance:
    """What is reported by default."""
    shapes = shapes_given_smoothing(model)
    return model.covariance if shapes is None else model.covariance.changed(root=shapes.coef_root)


def lower_root(covariance: Array) -> Array:
    """The Cholesky factor of the outer parameters' covariance, which is singular on a plateau."""
    ridge = 1e-12 * np.diag(np.diag(covariance)) + 1e-100 * np.eye(len(covariance))
    return np.linalg.cholesky(covariance + ridge)


def shape_roots(slopes: Array, covariance: Array, count: int) -> tuple[Array, Array, Array]:
    """Split J Σ J′, for the outer parameters' `covariance` Σ and the coefficients' `slopes` J.

    The last `count` parameters are shapes. Returns `ShapeUncertainty`'s R and U, and a root of what
    the others add given them.
    """
    order = np.roll(np.arange(len(covariance)), count)
    lower = lower_root(covariance[np.ix_(order, order)])
    moves = slopes[:, order] @ lower
    return lower[:count, :count], moves[:, :count], moves[:, count:]
