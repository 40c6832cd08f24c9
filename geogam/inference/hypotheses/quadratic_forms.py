"""Tail probabilities of weighted sums of chi-squared variables."""

from __future__ import annotations

import numpy as np
import scipy
from numpy.typing import ArrayLike


def upper_tail(
    statistic: float, weights: ArrayLike, df: ArrayLike = 1, residual_df: float | None = None
) -> float:
    """P(Σ w_j χ²(df_j) > statistic), with the statistic times χ²(r)/r if the scale has r df.

    The moment generating function is inverted along a ray from its saddle point, which keeps
    relative accuracy far into the tail.
    """
    w, h = np.broadcast_arrays(np.atleast_1d(weights).astype(float), df)
    w, h = w[w > 0], h[w > 0]
    if not len(w) or statistic <= 1e-12 * w.max():
        return 1.0
    w, x = w / w.max(), min(statistic / w.max(), 1e12)
    if residual_df is not None:
        w, h, x = np.r_[w, -x / residual_df], np.r_[h, residual_df], 0.0

    def slope(s: float) -> float:
        return float((h * w / (1 - 2 * s * w)).sum() - x - 1 / s)

    if slope(0.5 - 1e-15) < 0:
        return 0.0
    saddle = scipy.optimize.brentq(slope, 1e-14, 0.5 - 1e-15)
    width = (2 * (h * (w / (1 - 2 * saddle * w)) ** 2).sum() + saddle**-2) ** -0.5
    steps = np.exp(np.arange(-25, 45, 0.04)) * width * np.exp(1.25j)
    s = saddle + steps
    logs = -np.log(1 - 2 * np.outer(s, w)) @ h / 2 - s * x
    return float(np.clip(0.04 * (np.exp(logs) * steps / s).imag.sum() / np.pi, 0, 1))
