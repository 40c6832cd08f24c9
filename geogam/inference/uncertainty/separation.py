"""A finite posterior for a fit whose mode has run to infinity.

Where a level has no events, its likelihood is a wall on one side and flat on the other. A normal
law about the mode then spans both ends of the link's range. Jeffreys's prior gives a finite mode:
it adds half an event for each direction (Firth 1993). Only those that have run off get it.
"""

from __future__ import annotations

import numpy as np
from scipy import sparse

from geogam.engine.likelihood import Tilt
from geogam.families.abilities import HasSpread
from geogam.model.linear_predictor import LinearPredictor
from geogam.model.state import FittedModel
from geogam.utils.arrays import Array, covariance_root

_UNDETERMINED = 8.0
"""A standard error of a log or a logit whose limits are over 10¹³ apart."""


def half_events(model: FittedModel) -> Tilt | None:
    """The term Σ h_i |η_i − η₀|/2 to add to the loss, or None if nothing has run off.

    The sum is over the rows that the unpenalised coefficients leave undetermined, and η₀ is a
    constant fit. The leverages h add up to one for each direction in which such rows move together.
    """
    estimate, rows, family = model.estimate, model.observations, model.estimate.family
    suspects = _suspect_predictors(model)
    theirs = [model.coordinates.of_predictor(int(k))[0] for k in np.flatnonzero(suspects)]
    free = np.flatnonzero(model.coordinates.unpenalised & np.any(theirs, axis=0))
    if not len(free):
        return None
    root = np.zeros((model.coordinates.size, len(free)))
    root[free] = covariance_root(model.covariance.block(free, free))
    predictor = LinearPredictor.of(model, model.terms, rows.frame)
    moves = predictor.times(root)
    se = np.linalg.norm(moves, axis=-1)
    is_lost = (se > _UNDETERMINED) & suspects[:, None] & (rows.weights > 0)
    if (
        not family.has_classes
    ):  # where several run off together, the last one takes the others along
        is_lost &= np.cumsum(is_lost[::-1], axis=0)[::-1] == 1
    if not is_lost.any():
        return None
    directions, sizes, _ = np.linalg.svd(moves[is_lost] / se[is_lost, None], full_matrices=False)
    departures = (
        model.eta
        - family.constant_predictor(np.average(family.stand_in(rows.y), weights=rows.weights))[
            :, None
        ]
    )
    pulls = np.zeros(se.shape)
    pulls[is_lost] = np.sum(directions[:, sizes**2 > 0.5] ** 2, axis=1)
    pulls *= np.sign(departures) * estimate.scale / 2
    slope = predictor.combined(sparse.csr_array(np.ones((1, rows.frame.size))), pulls)[:, 0]
    return Tilt(slope, float(np.vdot(pulls, departures) - slope @ estimate.coef))


def _suspect_predictors(model: FittedModel) -> Array:
    """Those with no units, if the fit did not converge or their coefficients are all but free, as
    on the plateau of a Poisson-link model. A spread can run off in any fit.
    """
    family = model.estimate.family
    owners = model.layout.owners[model.coordinates.parametric]
    own = np.flatnonzero(family.unbounded_links[owners])
    # The columns are orthonormal, so this is the mean over the rows of their variance of η.
    variance = np.trace(model.covariance.block(own, own)) / model.estimate.count
    suspects = family.unbounded_links & (
        not model.estimate.converged or variance > _UNDETERMINED**2
    )
    if isinstance(family, HasSpread):
        suspects[family.spread_predictors] = True
    return suspects
