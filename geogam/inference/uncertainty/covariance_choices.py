"""The covariance matrices that take the fitted smoothing parameters as their centre."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from geogam.design.coordinates import Coordinates
from geogam.design.penalties import LocalPenalty
from geogam.engine.estimate import finish
from geogam.engine.total_penalty import TotalPenalty
from geogam.errors import GeogamError
from geogam.inference.uncertainty.refit import Refitter
from geogam.inference.uncertainty.smoothing_uncertainty import correction_root, smoothing_root
from geogam.model.covariances import Covariance, posterior_covariance
from geogam.model.moments import moments
from geogam.model.posterior import bayesian_covariance, shapes_given_smoothing
from geogam.model.state import FittedModel
from geogam.utils.arrays import Array, evenly_thinned
from geogam.utils.notes import collecting_notes
from geogam.utils.parallel import numerics

_BOOTSTRAP_SAMPLES = 25


def covariance_of(model: FittedModel, kind: str) -> Covariance:
    """Any kind but "integrated"."""
    if kind == "bayesian":
        return bayesian_covariance(model)
    if kind == "frequentist":
        return model.sampling_covariance
    if kind == "conservative":
        return bayesian_covariance(model).changed(factor=_global_ratio(model))
    if kind == "corrected" and shapes_given_smoothing(model):
        return bayesian_covariance(model).changed(root=smoothing_root(model))
    root = correction_root(model) if kind == "corrected" else _bootstrap_root(model)
    return model.covariance.changed(root=root)


def _global_ratio(model: FittedModel) -> float:
    """The factor that gives the fit the average variance of one with global penalties (§17.4)."""
    terms = []
    for term in model.terms:
        if isinstance(term.penalty, LocalPenalty) and term.basis.smooth.local_penalty() is not None:
            single = term.penalty.made_global()
            rest = term.penalty.count - single.count
            term = replace(
                term, penalty=single, sp=term.sp[rest:], penalty_scales=term.penalty_scales[rest:]
            )
        terms.append(term)
    if terms == model.terms:
        raise GeogamError(
            "covariance='conservative' is for models with an ad() term. Use 'corrected'."
        )
    coordinates = Coordinates(model.layout, terms)
    (found,) = Refitter.of(model, "covariance='conservative'").fit(
        None, model.settings.method, (coordinates, None)
    )
    with numerics(), collecting_notes():
        flat = finish(*found)
    frame = model.observations.frame
    frame = frame.take(evenly_thinned(np.arange(frame.size), 20_000))
    covariance = posterior_covariance(
        flat, coordinates, TotalPenalty(coordinates.penalties, flat.rho)
    )
    wide, own = (
        moments(coordinates, frame, flat.coef, v)[1].mean() for v in (covariance, model.covariance)
    )
    return max(1.0, wide / own)


def _bootstrap_root(model: FittedModel) -> Array:
    """A root of J Cov(log λ̂) J', with the covariance from a small bootstrap (equation 17.9)."""
    estimate, refitter = model.estimate, Refitter.of(model, "covariance='kass-steffey'")
    random, found = np.random.default_rng(0), []
    eta = refitter.predictor(model.coordinates, estimate.coef)
    for _ in range(_BOOTSTRAP_SAMPLES):
        y = refitter.draw(eta, estimate.scale, random)
        ((search, _),) = refitter.fit(y, model.settings.method, (model.coordinates, estimate.rho))
        found.append(search.rho[estimate.free])
    # Past a thousandfold change in λ the fit has stopped responding, and a line would overstate it.
    moves = np.clip(np.array(found) - np.median(found, axis=0), -np.log(1000), np.log(1000))
    return estimate.coef_slopes @ (moves - moves.mean(axis=0)).T / np.sqrt(_BOOTSTRAP_SAMPLES - 1)
