"""The backfitted estimate's covariance when the other terms are uncertain too.

The estimate is L(f̂ + r), for the local-linear weights L, the term's spline f̂ and the working
residuals r. As an estimate of L f, its error has the covariance

    L (φW⁻¹ − X V X′) L′ + (L X_j) V_jj (L X_j)′:

the noise that the fit has not absorbed, and the spline's posterior error, which carries any
confounding with other terms. That is right on average over the other terms' priors, given their
smoothing parameters. `ErrorModel` adds what a particular truth and the smoothing by L leave over.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import scipy

from geogam.inference.bands.backfit import Backfit
from geogam.inference.uncertainty.confounding import shifts_from
from geogam.model.covariances import Covariance
from geogam.utils.arrays import Array, Matrix, covariance_root, row_dots
from geogam.utils.caching import cached_property

_HARMLESS_BIAS = 0.5
"""In standard errors. The plug-in bandwidth expects about this much."""


@dataclass
class Errors:
    """The covariance at some points: N N′ − A V A′ + R R′."""

    noise: Matrix
    local_variance: Array
    """The diagonal of N N′: the variance if the other terms were known."""
    taken: Array
    """A V A′."""
    root: Array
    bias: Array
    """The smoothing bias if the spline were the truth, in standard errors."""

    @cached_property
    def se(self) -> Array:
        left = np.maximum(self.local_variance - np.diag(self.taken), 0)
        return np.sqrt(left + row_dots(self.root, self.root))

    def standardised_root(self) -> Array:
        """A root of the errors' correlation matrix."""
        noise = self.noise.toarray()
        total = noise @ noise.T - self.taken + self.root @ self.root.T
        values, vectors = np.linalg.eigh(total / np.outer(self.se, self.se))
        # The symmetric root does not depend on the signs or the order of the eigenvectors.
        root = (vectors * np.sqrt(values.clip(0))) @ vectors.T
        return root / np.linalg.norm(root, axis=1, keepdims=True)


class _Products(NamedTuple):
    """The dear parts of `Errors` at some points."""

    noise: Matrix
    local_variance: Array
    absorbed: Array
    """A = L X."""
    taken: Array
    """A V A′."""
    basis: Array
    """The term's."""
    smoothed: Array
    """That basis as L smooths it."""


@dataclass
class ErrorModel:
    local: Backfit
    bandwidth: float
    spline_root: Array
    """Of the covariance of the term's coefficients."""
    shifts: Array
    """`shifts_from` the other smooths that are not random effects."""
    confounding: float = 0.0
    """The share of the variance that is there because the other terms are not known."""

    @classmethod
    def of(
        cls, local: Backfit, covariance: Covariance, bandwidth: float, fixed: bool
    ) -> ErrorModel:
        """Unless it is `fixed`, narrow the bandwidth until the bias is within the real error.

        The plug-in rule counts rows as independent evidence, and so can be far out where x has
        few distinct values or the other terms leave little information on it.
        """
        fitted, own = local.model, local.model.numbers(local.term)
        others = [t for t in fitted.terms if t is not local.term and not t.basis.smooth.random]
        root = covariance_root(covariance.block(own, own))
        model = cls(local, bandwidth, root, shifts_from(fitted, others))
        for _ in range(0 if fixed else 6):
            bias = np.abs(model.on_grid.bias).max()
            if bias < 1 or model.bandwidth < 0.0125 or local.widened > 0.9:
                break
            model = replace(model, bandwidth=0.8 * model.bandwidth)
        errors = model.on_grid
        model.confounding = max(1 - np.mean(errors.local_variance / errors.se**2), 0)
        model.on_grid = model._errors(model._grid_products)
        return model

    @property
    def grid(self) -> Array:
        """Points over the whole range, several to a bandwidth."""
        count = int(np.clip(6 / self.bandwidth, 100, 400))
        return self.local.low + self.local.span * np.linspace(0, 1, count)

    def _products(self, x: Array) -> _Products:
        local = self.local
        weights = local.weights(x, self.bandwidth)
        absorbed = local.absorbed(weights)
        noise = weights.copy()
        noise.data *= np.sqrt(local.model.estimate.scale * local.information)[noise.indices]
        return _Products(
            noise=noise,
            local_variance=noise.power(2) @ np.ones(noise.shape[1]),
            absorbed=absorbed,
            taken=local.model.covariance.among(absorbed.T),
            basis=local.basis((x - local.low) / local.span),
            smoothed=weights @ (local.information[:, None] * local.rows_basis),
        )

    @cached_property
    def _grid_products(self) -> _Products:
        return self._products(self.grid)

    @cached_property
    def on_grid(self) -> Errors:
        return self._errors(self._grid_products)

    def at(self, x: Array) -> Errors:
        is_grid = len(x) == len(self.grid) and np.abs(x - self.grid).max() < 1e-12 * self.local.span
        return self.on_grid if is_grid else self._errors(self._products(x))

    def _errors(self, products: _Products) -> Errors:
        local, model = self.local, self.local.model
        noise, local_variance, absorbed, taken, basis, smoothed = products
        own = model.numbers(local.term)
        # As far as other terms absorb the residuals, those cannot show the detail of f that L
        # smooths away, and the posterior error that counts is the spline's own.
        root = [
            np.sqrt(1 - self.confounding) * smoothed @ self.spline_root,
            np.sqrt(self.confounding) * basis @ self.spline_root,
            absorbed @ self.shifts - smoothed @ self.shifts[own],
        ]
        bias = (smoothed - basis) @ model.estimate.coef[own]
        errors = Errors(noise, local_variance, taken, np.hstack(root), bias)
        excess = np.sign(bias) * np.sqrt(np.maximum(bias**2 - (_HARMLESS_BIAS * errors.se) ** 2, 0))
        return replace(errors, root=np.column_stack([errors.root, excess]), bias=bias / errors.se)


def tube_bound(root: Array, largest: float, df: float) -> float:
    """Hotelling's upper bound on the chance that a standardised error exceeds `largest` somewhere.

    The rows of `root` trace a curve on the unit sphere. The bound is nearly exact far in the tail,
    which draws cannot reach.
    """
    length = np.arccos(np.clip(row_dots(root[:-1], root[1:]), -1, 1)).sum()
    density = np.exp(-df / 2 * np.log1p(largest**2 / df))
    return float(2 * scipy.special.stdtr(df, -largest) + length / np.pi * density)
