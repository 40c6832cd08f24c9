"""Typical log smoothing parameters: where a search starts, and the centre of its bounds.

If X′WX and a penalty were both diagonal, with entries g_i and s_i, coefficient i would keep the
share 1/(1 + exp(ρ) s_i/g_i) of its freedom. The typical ρ gives those shares a moderate mean.
"""

from __future__ import annotations

import numpy as np

from geogam.design.coordinates import Coordinates
from geogam.design.separable import FIRST_LOGIT
from geogam.utils.arrays import Array, Matrix, dense

_GRID = np.linspace(0, 1, 48)
_UNSEEN = 10.0
"""How far below the greatest log(g/s) is that of a function with no data of its own."""


def typical_rho(coordinates: Coordinates, gram: Matrix) -> Array:
    """Log smoothing parameters, (m,), that leave each term a moderate share of its freedom."""
    diagonal = gram.diagonal()
    found: list[float] = []
    for columns, penalty in coordinates.penalties:
        information = np.maximum(diagonal[columns], 1e-12 * diagonal[columns].max() + 1e-300)
        for part in penalty.diagonals():
            if penalty.is_diagonal:
                share = min(max(3 / np.sqrt(len(information)), 0.15), 0.5)
            else:
                share = coordinates.typical_shares[len(found)]
            if penalty.is_diagonal and _has_few_entries_with_ties(part):
                # Tied penalties fix no axes, so only eigenvalues give the same start in any units.
                log_ratios = _log_eigenvalues(dense(gram[columns, columns]), part)
            elif part.any():
                log_ratios = np.log(information[part > 0] / part[part > 0])
            else:
                log_ratios = np.zeros(1)
            if coordinates.sets_levels[len(found)]:
                # A level is told by all the data of its piece, so functions with none do not count.
                log_ratios = log_ratios[log_ratios > log_ratios.max() - _UNSEEN]
            found.append(_rho_that_leaves(share, log_ratios))
    return np.array(found) * coordinates.scaling + FIRST_LOGIT * coordinates.correlations


def _has_few_entries_with_ties(part: Array) -> bool:
    positive = part[part > 0]
    return 1 < len(positive) <= 300 and np.diff(np.sort(np.log(positive))).min() < 1e-7


def _log_eigenvalues(gram: Array, part: Array) -> Array:
    """The log eigenvalues of X′WX relative to diag(`part`), on the coefficients it penalises."""
    used = np.flatnonzero(part > 0)
    scaled = gram[np.ix_(used, used)] / np.sqrt(np.outer(part[used], part[used]))
    values = np.linalg.eigvalsh(scaled)
    return np.log(np.maximum(values, 1e-12 * values[-1] + 1e-300))


def _rho_that_leaves(share: float, log_ratios: Array) -> float:
    """Solve mean_i 1/(1 + exp(ρ − log(g_i/s_i))) = `share` for ρ, by interpolation on a grid."""
    low, high = log_ratios.min(), log_ratios.max()
    trials = low - 3 + (high - low + 6) * _GRID
    shares = (1 / (1 + np.exp(np.minimum(trials[:, None] - log_ratios, 100)))).mean(axis=1)
    return float(np.interp(-share, -shares, trials))
