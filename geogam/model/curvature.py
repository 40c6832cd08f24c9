"""The score's exact Hessian, found after the fit, for the uncertainty of what the search chose.

The search's own Hessian ignores how the weights change, and for large penalties is the average
information. That is enough to steer by, but can put corrected standard errors out by a tenth.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from geogam.algebra.frontal import FEW_COLUMNS, SparseFactor
from geogam.design.blocks import Observations, RowsInMemory
from geogam.design.coordinates import Coordinates
from geogam.engine.estimate import Estimate
from geogam.engine.likelihood import Likelihood, Survey
from geogam.engine.partial_likelihood import likelihood_of
from geogam.engine.pirls import confirm_mode
from geogam.engine.search import CRITERIA
from geogam.engine.spread import HeldSpread
from geogam.engine.total_penalty import TotalPenalty
from geogam.fitting.settings import Settings
from geogam.model.covariances import Covariance, FactoredCovariance
from geogam.utils.arrays import Array
from geogam.utils.parallel import in_threads

MOST_ROWS = 30_000
"""With more, the weights hardly move over the smoothing parameters' range of uncertainty."""
_MOST_WORK = 5e9
_STEP = 0.02
_FLAT = 2e-5
_FLAT_ONE_SIDED = 1e-3


@dataclass
class Curvature:
    """In the free ρ, and then the family's shape if that was chosen with them."""

    hessian: Array
    coef_slopes: Array
    """The coefficients' derivatives, in the first of those parameters or in all of them."""

    @classmethod
    def of_search(cls, estimate: Estimate) -> Curvature:
        slopes = estimate.coef_slopes
        if estimate.shape_slopes is not None:
            slopes = np.hstack([slopes, estimate.shape_slopes])[:, : len(estimate.hessian)]
        return cls(estimate.hessian, slopes)


def _factor_in(covariance: Covariance, likelihood: Likelihood) -> SparseFactor | None:
    """The covariance's own factor, if it has one on this likelihood's pattern."""
    if not isinstance(covariance, FactoredCovariance):
        return None
    return covariance.factor if covariance.factor.analysis is likelihood.factoriser else None


def exact_curvature(
    coordinates: Coordinates,
    estimate: Estimate,
    rows: Observations,
    settings: Settings,
    penalty: TotalPenalty,
    covariance: Callable[[], Covariance],
) -> Curvature:
    """Differences of the exact gradient, or the search's own where those cost too much.

    They are central unless the model is sparse. For a linear model, the search's Hessian is exact
    but for the parameters that had the average information.
    """
    own, family = Curvature.of_search(estimate), estimate.family
    is_quadratic = family.is_linear
    is_exact = is_quadratic and all(term.size <= FEW_COLUMNS for term in coordinates.terms)
    too_large = (estimate.count > MOST_ROWS and not is_quadratic) or coordinates.size > 15_000
    is_held = HeldSpread.of(family, coordinates, estimate.count) is not None
    if is_exact or too_large or is_held or not (estimate.converged and len(own.hessian)):
        return own
    blocks = RowsInMemory(coordinates.layout, rows)
    likelihood = likelihood_of(blocks, coordinates, Survey.of(blocks, family), family)
    if len(own.hessian) * likelihood.work > _MOST_WORK:
        return own
    near = likelihood.expand(estimate.coef, family, "observed", likelihood.start(family)[0])
    criterion = CRITERIA[settings.method](
        likelihood.quadratic(near) if is_quadratic else likelihood,
        family,
        estimate.rho,
        estimate.free,
        len(own.hessian) > int(estimate.free.sum()),
        settings.gamma,
        family.known_scale,
    )
    factor = _factor_in(covariance(), likelihood) if family.is_canonical else None
    mode = confirm_mode(criterion.likelihood, near, penalty, factor)
    point = criterion.score(criterion.start(), mode, None)

    def after(move: Array) -> tuple[Array, Array] | None:
        """The gradient and coefficients alone, so that each factorisation is freed at once."""
        evaluate = criterion.evaluate if is_central else criterion.evaluate_beside
        moved = evaluate(point.x + move, point)
        if not np.isfinite(moved.score):
            return None
        return criterion.gradient(moved), moved.mode.at.coef

    # Where the score is flat its curvature is below the differences' error.
    hessian, is_central = own.hessian.copy(), not likelihood.factoriser.is_sparse
    curved = np.flatnonzero(np.diag(hessian) > (_FLAT if is_central else _FLAT_ONE_SIDED))
    slopes = np.pad(own.coef_slopes, [(0, 0), (0, len(hessian) - own.coef_slopes.shape[1])])
    wanted, length = curved, _STEP if is_central else _STEP / 20
    if is_quadratic and criterion.is_rough(point):
        wanted = curved[criterion.approximated(point)[estimate.free][curved]]
    others = np.setdiff1d(curved, wanted)
    centre = None if is_central else (criterion.gradient(point), point.mode.at.coef)
    steps = list(length * np.eye(len(hessian))[wanted])
    sides = in_threads(lambda step: (centre or after(-step), after(step)), steps, not is_central)
    for j, (below, above) in zip(wanted, list(sides)):
        if below is None or above is None:
            return own
        gradient_slope, coef_slope = (
            (a - b) / (length * (1 + is_central)) for a, b in zip(above, below)
        )
        hessian[curved, j] = gradient_slope[curved]
        hessian[j, others] = gradient_slope[others]
        if j >= estimate.free.sum():
            slopes[:, j] = coef_slope
    return Curvature((hessian + hessian.T) / 2, slopes)
