"""Smoothing parameters as the variance components of a mixed model."""

from __future__ import annotations

import numpy as np
import pandas as pd

from geogam.errors import GeogamError
from geogam.inference.smoothing_uncertainty import rho_covariance
from geogam.model.fitted import FittedModel
from geogam.model.predict import normal_quantile


def variance_components(model: FittedModel, level: float) -> pd.DataFrame:
    """σ² = φ / λ for each penalty, with intervals for σ from normality of log σ."""
    estimate, method = model.estimate, model.settings.method
    if method == "GCV":
        raise GeogamError(
            "Variance components come from a likelihood. Fit with method='REML' or 'ML'."
        )
    roughness = estimate.coef @ model.penalty.slopes_times(estimate.coef)
    scale, scale_variance, scale_slopes = estimate.scale, 0.0, np.zeros(len(roughness))
    profiled = estimate.scale_estimated and model.correlation is None
    if profiled:
        freedom = estimate.count - model.coordinates.unpenalised.sum() * (method == "REML")
        total = estimate.deviance + roughness.sum()
        scale = total / freedom if estimate.family.normal_constant else scale
        scale_variance, scale_slopes = 2 / freedom, roughness / total
    labels = [label for term in model.terms for label in term.sp_labels]
    units = np.concatenate([np.zeros(0), *(term.penalty_scales for term in model.terms)])
    variances = np.r_[scale / (np.exp(estimate.rho) * units), [scale] * profiled]
    slopes = (scale_slopes - np.eye(len(variances), len(labels)))[:, estimate.free]
    spread = np.sqrt(
        np.einsum("ij,ij->i", slopes @ rho_covariance(model, 1e-8), slopes) + scale_variance
    )
    reach = np.exp(np.where(spread < 30, normal_quantile(level) * spread / 2, np.inf))
    sd = np.sqrt(variances)
    return pd.DataFrame(
        {"variance": variances, "sd": sd, "lower": sd / reach, "upper": sd * reach},
        labels + ["residual"] * profiled,
    )
