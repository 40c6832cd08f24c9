"""Parameters that an equation fixes, and no criterion: a term's `df=`, and Pearson's θ."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
import scipy

from geogam.design.coordinates import Coordinates
from geogam.engine import passes
from geogam.engine.gcv import total_edf
from geogam.engine.likelihood import Likelihood
from geogam.engine.pirls import Mode, factor_with_ridge, with_fisher_weights
from geogam.engine.total_penalty import TotalPenalty
from geogam.errors import GeogamError
from geogam.families.base import Family
from geogam.utils.arrays import Array, Matrix


def scaled_by_df(coordinates: Coordinates, place: int) -> Array:
    """Mark, among all ρ, the smoothing parameters of a term that its options have not fixed."""
    marks = np.zeros(len(coordinates.scaling), dtype=bool)
    marks[coordinates.sp_slices[place]] = coordinates.terms[place].sp < 0
    return marks & coordinates.scaling


@dataclass
class DfEquation:
    """edf(ρ + t d) = df for one term, in the working model with X′WX = `gram`.

    d marks the term's smoothing parameters, so that the shift t scales them all alike.
    """

    likelihood: Likelihood
    gram: Matrix
    place: int
    """The term's position in the model."""

    def edf(self, rho: Array) -> float:
        """The term's size less tr(V S), for its own part of S."""
        coordinates = self.likelihood.coordinates
        own = coordinates.columns[self.place]
        penalty = TotalPenalty(coordinates.penalties, coordinates.linked(rho))
        factor = factor_with_ridge(self.likelihood, self.gram, penalty)
        parts = [part for part in penalty.blocks if own.start <= part[0].start < own.stop]
        removed = sum(factor.trace(part, factor.selected()) for part in parts)
        return coordinates.terms[self.place].size - removed

    def solve(self, rho: Array, bounds: Array, strict: bool) -> Array:
        """The shifted ρ. If no root is within `bounds`, (2, m), it stops at the nearer bound, or if
        `strict` it refuses.
        """
        coordinates = self.likelihood.coordinates
        term = coordinates.terms[self.place]
        df = term.df
        assert df is not None
        direction = scaled_by_df(coordinates, self.place).astype(float)

        def excess(shift: float) -> float:
            return self.edf(rho + shift * direction) - df

        least, greatest = ((bound - rho) @ direction / direction.sum() for bound in bounds)
        excess_here = excess(0.0)
        limit = greatest if excess_here > 0 else least
        beyond_root = _bracket(excess, excess_here, limit)
        if beyond_root is not None:
            return rho + scipy.optimize.brentq(excess, 0, beyond_root, xtol=1e-6) * direction
        if strict and abs(excess(limit)) > 1e-3:
            low, high = excess(greatest) + df, excess(least) + df
            raise GeogamError(
                f"{term.label}: df={df:g} is out of reach; this term can have from "
                f"{abs(low):.2f} to {high:.2f}. Change df, or the basis size."
            )
        return rho + limit * direction


def _bracket(function: Callable[[float], float], at_zero: float, limit: float) -> float | None:
    """A point towards `limit`, near if possible, by which the function has changed its sign."""
    for trial in (0.1 * np.sign(limit), 3.0 * np.sign(limit), limit):
        if function(trial) * at_zero <= 0:
            return trial
    return None


def pearson_shape(likelihood: Likelihood, family: Family, mode: Mode) -> float:
    """The shape θ at which Σ w (y − μ)²/v(μ; θ) = n − edf, or the nearer of its bounds."""
    residual_df = likelihood.survey.count - total_edf(with_fisher_weights(likelihood, mode))
    raw = likelihood.coordinates.to_raw(mode.at.coef)

    def excess(shape: float) -> float:
        trial = family.with_shapes(np.array([shape]))
        work = partial(passes.goodness, raw=raw, family=trial, raw_step=None)
        _, pearson, *_ = likelihood.rows.total(work)
        return pearson - residual_df

    low, high = family.shape_bounds
    if excess(high) <= 0:
        return high
    if excess(low) >= 0:
        return low
    return scipy.optimize.brentq(excess, low, high, xtol=1e-7)
