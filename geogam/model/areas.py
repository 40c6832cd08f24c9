"""What the posterior mean of a sum over cells adds to that of its linear part."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from geogam.design.blocks import Observations
from geogam.families.link_family import LinkFamily
from geogam.model.covariances import Covariance
from geogam.model.linear_predictor import LinearPredictor
from geogam.model.moments import moments
from geogam.model.state import FittedModel
from geogam.utils.arrays import Array

_MOST_VARIANCE = 9.0


def expected_excess(model: FittedModel, rows: Observations, covariance: Covariance) -> Array:
    """By how much each area's predictor is expected to pass its linearised value:

        (Σ s_j κ_j v_j − κ v)/2,

    for the shares s, the variances v of the cells' predictors and of the area's, and κ = μ″/μ′.
    Under a log link it is half the variance that the cells have about their area.
    """
    areas, family = rows.frame.as_areas, model.estimate.family
    if areas is None or family.is_linear or not areas.size:
        return np.zeros(rows.frame.size)
    assert isinstance(family, LinkFamily)
    link, bends = family.link_function, []
    for frame, offset in ((areas.cells, areas.cell_offsets), (areas, rows.offset[0])):
        eta, variance = moments(model.coordinates, frame, model.estimate.coef, covariance)
        first, second, _ = link.slopes(eta[0] + offset, link.inverse(eta[0] + offset))
        most = _MOST_VARIANCE if family.unbounded_links[0] else np.inf
        bends.append(second / first * np.minimum(variance[0, 0], most))
    return (areas.sums(areas.shares * bends[0]) - bends[1]) / 2


def shift_for_areas(model: FittedModel) -> Array:
    """−V X′W e/φ, for that excess e. Without it, the cells would add up to more than was seen."""
    rows, estimate = model.observations, model.estimate
    if rows.frame.as_areas is None:
        return np.zeros(len(estimate.coef))
    weights = rows.weights * estimate.family.definite_weights_at(rows.y, model.eta)[0, 0]
    pulls = weights * expected_excess(model, rows, model.covariance) / estimate.scale
    every = sparse.csr_array(np.ones((1, rows.frame.size)))
    slope = LinearPredictor.of(model, model.terms, rows.frame).combined(every, pulls[None])
    return -model.covariance.times(slope[:, 0])
