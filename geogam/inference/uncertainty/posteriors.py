"""The posteriors that `estimate=` and `covariance=` name, each worked out once for a fit."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass, field, replace

import numpy as np

from geogam.engine.likelihood import Tilt
from geogam.errors import GeogamError
from geogam.inference.uncertainty.covariance_choices import covariance_of
from geogam.inference.uncertainty.refit import re_estimated
from geogam.inference.uncertainty.separation import half_events
from geogam.inference.uncertainty.smoothing_uncertainty import correction_root, first_order_roots
from geogam.model.areas import shift_for_areas
from geogam.model.covariances import Covariance
from geogam.model.curvature import Curvature
from geogam.model.posterior import (
    LEAST_CURVATURE,
    Posterior,
    ShapeUncertainty,
    shape_roots,
    shapes_given_smoothing,
)
from geogam.model.state import FittedModel
from geogam.utils.arguments import one_of
from geogam.utils.arrays import Array
from geogam.utils.caching import cached_property
from geogam.utils.notes import warn

COVARIANCES = ("bayesian", "integrated", "corrected", "frequentist", "conservative", "kass-steffey")


@dataclass
class Posteriors:
    model: FittedModel
    _covariances: dict[str, Covariance] = field(default_factory=dict)
    _area_shifts: dict[str, Array] = field(default_factory=dict)

    def covariance(self, kind: str) -> Covariance:
        """That of the coefficients about their mode."""
        if one_of("covariance", kind, COVARIANCES) not in self._covariances:
            found = self._integrated_at_mode.covariance if kind == "integrated" else None
            self._covariances[kind] = found or covariance_of(self.model, kind)
        return self._covariances[kind]

    def of(self, estimate: str, covariance: str | None, spread: bool = True) -> Posterior:
        """`spread` says whether anything but the estimate is wanted.

        By default the mode has mgcv's covariance, and the mean the integrated one. A linear model's
        mean is its mode, and is treated as that; a frequentist covariance has only the mode. Cut
        points are uncertain unless a covariance that takes them as known is asked for by name.
        """
        averages = one_of("estimate", estimate, ("mode", "mean")) == "mean"
        if self.model.estimate.family.is_linear:
            averages &= covariance == "integrated"
        averages &= covariance != "frequentist"
        kind = ("integrated" if averages else "bayesian") if covariance is None else covariance
        one_of("covariance", kind, COVARIANCES)
        with_cuts = covariance not in ("bayesian", "frequentist")
        if averages and self._has_a_mean():
            return self._about_the_mean(kind, with_cuts)
        if not spread:
            return Posterior(self.model, None)
        found = self._about_the_mode(kind, with_cuts)
        if self._tilt is None or self.model.sampled:
            return found
        if kind == "integrated":
            return replace(found, steadied=self._integrated)
        return replace(found, steadied=self._steadied._about_the_mode(kind, with_cuts))

    def _has_a_mean(self) -> bool:
        model = self.model
        if not model.sampled or (model.estimate.mean_shift is not None and self._tilt is None):
            return True
        reason = "has run to infinity" if self._tilt else "was saved by an earlier release"
        warn(
            f"This bam() fit {reason}, and kept too few rows to find its posterior mean, so the "
            "mode is used. Fit it again, or pass estimate='mode'."
        )
        return False

    def _about_the_mode(self, kind: str, with_cuts: bool) -> Posterior:
        if kind == "integrated":
            return self._integrated_at_mode
        model, covariance, shapes = self.model, self.covariance(kind), None
        if kind == "bayesian":
            shapes = shapes_given_smoothing(model)
        if with_cuts and model.estimate.family.has_classes and len(model.estimate.family.shapes):
            root, coef_root, _ = first_order_roots(model.curvature, int(model.estimate.free.sum()))
            rest = covariance
            if kind == "corrected":
                rest = model.covariance.changed(root=correction_root(model, given_shapes=True))
            shapes = ShapeUncertainty(root, coef_root, rest) if len(root) else None
        return Posterior(model, covariance, shapes=shapes)

    def _about_the_mean(self, kind: str, with_cuts: bool) -> Posterior:
        if kind == "integrated":
            found = self._integrated
        elif self._tilt is not None or self.model.estimate.mean_shift is None:
            found = self._steadied._about_the_mode(kind, with_cuts)
        else:
            found = self._about_the_mode(kind, with_cuts)
        estimate = found.model.estimate
        assert estimate.mean_shift is not None
        if kind not in self._area_shifts:
            self._area_shifts[kind] = shift_for_areas(found.model)
        mean = estimate.coef + estimate.mean_shift + self._area_shifts[kind]
        return replace(found, model=found.model.centred_at(mean), averages=True)

    @cached_property
    def _tilt(self) -> Tilt | None:
        return half_events(self.model)

    @cached_property
    def _steadied(self) -> Posteriors:
        """The fit at the same ρ, with any runaway coefficients made finite, and its mean shift."""
        with suppress(GeogamError):
            return Posteriors(re_estimated(self.model, False, self._tilt))
        warn("No finite posterior was found for this fit, so its limits mean little. Simplify it.")
        estimate = replace(self.model.estimate, mean_shift=np.zeros(self.model.coordinates.size))
        return Posteriors(replace(self.model, estimate=estimate))

    @cached_property
    def _at_posterior_mode(self) -> FittedModel:
        """The fit at ρ*, the mode of ρ's posterior. A sample of the rows cannot find it, but with
        so many rows it is seldom far from the estimate.
        """
        model, estimate = self.model, self.model.estimate
        if model.sampled:
            return model
        if not estimate.free.any() and self._tilt is None and estimate.mean_shift is not None:
            return model
        with suppress(GeogamError):
            found = re_estimated(model, True, self._tilt)
            if found.estimate.converged or not estimate.converged:
                return found
        return self._steadied.model  # the search could not go on, so ρ* is taken to be the estimate

    @cached_property
    def _integrated(self) -> Posterior:
        return self._integrated_about(self._at_posterior_mode)

    @cached_property
    def _integrated_at_mode(self) -> Posterior:
        return self._integrated_about(self.model)

    def _integrated_about(self, centre: FittedModel) -> Posterior:
        """The posterior's second moment about `centre`'s coefficients, with ρ integrated out:

            V(ρ*) + J Σ J′ + d d′.

        Σ is the covariance of ρ and the shapes from their posterior's curvature at ρ*, J is ∂b/∂ρ
        there, and d is b(ρ*) less the centre (Kass & Steffey 1989). Where the data allow a term to
        vanish, ρ* is where its variance equals that variance's posterior mean.
        """
        model = self._at_posterior_mode
        estimate, curvature = model.estimate, Curvature.of_search(model.estimate)
        count = curvature.coef_slopes.shape[1]
        outer = _floored_inverse(curvature.hessian)[:count, :count]
        root, coef_root, others = shape_roots(
            curvature.coef_slopes, outer, count - int(estimate.free.sum())
        )
        if centre is not model:
            others = np.column_stack([others, estimate.coef - centre.estimate.coef])
        rest = model.covariance.changed(root=others)
        return Posterior(
            centre,
            rest.changed(root=coef_root) if len(root) else rest,
            shapes=ShapeUncertainty(root, coef_root, rest) if len(root) else None,
            log_scale_sd=np.sqrt(2 / model.residual_df) * estimate.scale_estimated,
        )


def _floored_inverse(hessian: Array) -> Array:
    values, vectors = np.linalg.eigh((hessian + hessian.T) / 2)
    return (vectors / np.maximum(values, LEAST_CURVATURE)) @ vectors.T
