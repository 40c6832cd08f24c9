"""Bands from the largest standardised deviation of posterior draws (Ruppert et al. 2003, §6.5)."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy

from geogam.inference.effects.contrasts import Contrast, Rows
from geogam.inference.uncertainty.confounding import shifts_from_surfaces
from geogam.model.covariances import Covariance
from geogam.utils.arguments import seed_sequence
from geogam.utils.arrays import Array, chunks
from geogam.utils.caching import cached_property

LARGE_TERM = 100
"""In coefficients."""
_MOST_POINTS = 3000
_ENOUGH_BEYOND = 200
"""With so many draws beyond the estimate, a p-value is known to 7% (Besag & Clifford 1991)."""


def largest_deviations(root: Array, count: int, seed: int | None, df: float | None = None) -> Array:
    """Draws of max |R z|, over an estimate of the scale if that has `df` degrees of freedom."""
    random, root = np.random.default_rng(seed_sequence(seed)), root.astype(np.float32)
    sizes = ((part.stop - part.start, root.shape[1]) for part in chunks(count, 1000))
    draws = (random.standard_normal(size, np.float32) @ root.T for size in sizes)
    largest = np.concatenate([np.abs(draw).max(axis=1, initial=0) for draw in draws])
    return largest if df is None else largest / np.sqrt(random.chisquare(df, len(largest)) / df)


@dataclass(eq=False)
class Deviations:
    """The posterior errors of a contrast, each over its standard error."""

    contrast: Contrast
    covariance: Covariance
    fit: Array
    se: Array
    taken_up: Array
    """A root of what confounding with surfaces adds to the errors' covariance."""
    points: Array
    """Those at which errors are drawn."""
    observed: float
    """The estimate's own largest deviation from the null value."""

    @classmethod
    def of(cls, contrast: Contrast, covariance: Covariance, null: float = 0.0) -> Deviations:
        fit, se = contrast.moments(covariance)
        taken_up = contrast.moved_by(shifts_from_surfaces(contrast.model, contrast.term))
        se = np.sqrt(se**2 + np.sum(taken_up**2, axis=1))
        points = contrast.some_points(_MOST_POINTS)
        varies = se > 1e-7 * se[points].max(initial=0)
        observed = float(np.max(np.abs(fit - null)[varies] / se[varies], initial=0))
        return cls(contrast, covariance, fit, se, taken_up, points[varies[points]], observed)

    def largest(self, count: int, seed: int | None) -> Array:
        """Draws of the largest, from a root of the errors' own covariance."""
        root = self.contrast.root(self.covariance, self.points)
        root = np.hstack([root, self.taken_up[self.points]])
        sizes = np.linalg.norm(root, axis=1, keepdims=True)
        floor = 1e-7 * self.se[self.points].max(initial=0)
        return largest_deviations(root / np.maximum(sizes, floor), count, seed)

    def largest_in(self, draws: Array, random: np.random.Generator) -> Array:
        """The largest for each column of `draws`, which are errors of all the coefficients."""
        errors = self._rows @ draws[self.contrast.columns]
        if width := self.taken_up.shape[1]:
            taken_up = self.taken_up[self.points] / self.se[self.points, None]
            errors += taken_up @ random.standard_normal((width, draws.shape[1]))
        return np.maximum(errors.max(axis=0, initial=0), -errors.min(axis=0, initial=0))

    @cached_property
    def _rows(self) -> Rows:
        """Each over its standard error."""
        rows, factors = self.contrast.rows(self.points), 1 / self.se[self.points]
        scaled = scipy.sparse.diags_array(factors) @ rows.uncentred
        return Rows(scaled, rows.shares * factors[:, None], rows.means)

    def p_value(self, largest: Array) -> float:
        return (1 + int((largest >= self.observed).sum())) / (1 + len(largest))

    def is_out_of_reach(self, count: int) -> bool:
        """Whether, by Bonferroni's bound, none of so many draws would reach the estimate."""
        return bool(2 * len(self.points) * scipy.special.ndtr(-self.observed) * count < 0.01)


def p_values(terms: dict[Deviations, int], seed: int | None) -> dict[Deviations, float]:
    """Those of some terms, each given with its greatest number of draws.

    Nothing is simulated that could not change a p-value. Where V is held as a factor, a large
    term's own root is dear, so all such terms share draws of the coefficients.
    """
    found, sharing = {}, dict[tuple[Covariance, int], list[Deviations]]()
    for own, count in terms.items():
        if own.is_out_of_reach(count):
            found[own] = 1 / (1 + count)
        elif own.covariance.is_formed or own.contrast.term.size <= LARGE_TERM:
            found[own] = own.p_value(own.largest(count, seed))
        else:
            sharing.setdefault((own.contrast.widened(own.covariance), count), []).append(own)
    for (covariance, count), group in sharing.items():
        found |= _from_shared_draws(group, covariance, count, seed)
    return found


def _from_shared_draws(
    group: list[Deviations], covariance: Covariance, count: int, seed: int | None
) -> dict[Deviations, float]:
    random = np.random.default_rng(seed_sequence(seed))
    largest = {own: np.zeros(0) for own in group}
    for part in covariance.batches(count):
        wanting = [own for own in group if np.sum(largest[own] >= own.observed) < _ENOUGH_BEYOND]
        if not wanting:
            break
        draws = covariance.draw(random, part.stop - part.start)
        for own in wanting:
            largest[own] = np.r_[largest[own], own.largest_in(draws, random)]
    return {own: own.p_value(largest[own]) for own in group}
