"""Predict the spatial error at new sites from the residuals of the same period."""

from __future__ import annotations

import numpy as np
from scipy import linalg

from geogam.correlated.matern import Matern
from geogam.errors import GeogamError
from geogam.formula.variables import Frame
from geogam.kernels.matern import matern_correlation
from geogam.mesh.sites import distances
from geogam.model.covariances import Covariance
from geogam.model.moments import moments
from geogam.model.state import FittedModel
from geogam.utils.arrays import Array, chunks, row_dots


def kriged(
    model: FittedModel, frame: Frame, eta: Array, covariance: Covariance | None
) -> tuple[Array, Array, float]:
    """Universal kriging of the mean plus the spatial error; also returns the nugget."""
    errors, rows, coordinates = model.correlation, model.observations, model.coordinates
    assert isinstance(errors, Matern) and errors.values is not None
    sigma2, nu, range_, nugget = errors.values
    if np.ptp(rows.weights) > 0:
        raise GeogamError(
            "Kriging is not defined for a fit with unequal weights. Refit without them."
        )
    sites, periods, fitted_periods = (
        errors.sites(frame),
        errors.periods(frame),
        errors.periods(rows.frame),
    )
    mean, unit = eta[0].copy(), 1 / rows.weights[0]
    variance = moments(coordinates, frame, model.estimate.coef, covariance)[1][0, 0] + sigma2 * unit
    for design in errors.designs(rows.frame) if sigma2 > 0 and range_ > 0 else []:
        factor = linalg.cho_factor(design.covariance(errors.values))
        for known in design.rows.T:
            wanted = np.flatnonzero(periods == fitted_periods[known[0]])
            if not len(wanted):
                continue
            old = coordinates.matrix(model.layout.design(rows.frame.take(known))[0])
            for part in chunks(len(wanted), 2_000_000 // max(old.shape)):
                at = wanted[part]
                apart = distances(sites[at], design.sites, errors.distance)
                shared = sigma2 * matern_correlation(apart / range_, nu)
                shares = linalg.cho_solve(factor, shared.T).T
                mean[at] += shares @ (rows.y - model.means)[known]
                if covariance is not None:
                    left = coordinates.matrix(model.layout.design(frame.take(at))[0]) - shares @ old
                    variance[at] = (sigma2 - row_dots(shares, shared)) * unit + row_dots(
                        covariance.times(left.T).T, left
                    )
    return mean[None], np.maximum(variance, 0)[None, None], nugget
