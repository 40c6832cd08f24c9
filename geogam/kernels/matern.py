"""The Matérn correlation function."""

from __future__ import annotations

import numpy as np
import scipy

from geogam.utils.arrays import Array

MAX_SMOOTHNESS = 30.0


def matern_correlation(scaled: Array, nu: float) -> Array:
    """r^ν K_ν(r) / (2^(ν-1) Γ(ν)) at r = distance / range."""
    if nu in (0.5, 1.5, 2.5):
        polynomial = 1 + scaled * (nu > 1) + scaled * scaled * ((nu > 2) / 3)
        return polynomial * np.exp(-scaled)
    apart = scaled > 0
    result = np.ones_like(scaled)
    logs = np.log(scaled[apart])
    if len(logs) > 4000 and np.ptp(logs) > 0:
        # The Bessel function is slow; a fine table of its smooth logarithm is good to 1e-11.
        nodes = np.linspace(logs.min(), logs.max(), int(150 * np.ptp(logs)) + 10)
        smooth_part = scipy.interpolate.CubicSpline(nodes, _log_without_decay(nodes, nu))(logs)
    else:
        smooth_part = _log_without_decay(logs, nu)
    result[apart] = np.exp(np.minimum(smooth_part - scaled[apart], 0))
    return result


def _log_without_decay(logs: Array, nu: float) -> Array:
    """log correlation + r, from log r."""
    scaled = np.exp(np.minimum(logs, 15))
    value = (
        np.log(scipy.special.kve(nu, scaled))
        + nu * logs
        - (nu - 1) * np.log(2)
        - scipy.special.gammaln(nu)
    )
    return np.where(np.isfinite(value), value, scaled)
