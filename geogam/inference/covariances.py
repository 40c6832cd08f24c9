"""The covariance matrices that standard errors and bands can be based on."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from geogam.arrays import Array, evenly_thinned
from geogam.design.coordinates import Coordinates
from geogam.design.penalties import LocalPenalty
from geogam.engine.estimate import finish
from geogam.errors import GeogamError, collecting_notes, one_of
from geogam.inference.refit import Refitter, draw
from geogam.inference.smoothing_uncertainty import correction
from geogam.model.fitted import FittedModel, moments
from geogam.parallel import numerics

KINDS = ("bayesian", "corrected", "frequentist", "conservative", "kass-steffey")
_BOOTSTRAP_SAMPLES = 25


def covariance_of(model: FittedModel, kind: str) -> Array:
    bayesian, estimate = model.estimate.covariance, model.estimate
    if one_of("covariance", kind, KINDS) == "bayesian":
        return bayesian
    if kind == "corrected":
        return bayesian + correction(model)
    if kind == "frequentist":
        return bayesian @ (estimate.gram @ bayesian) / estimate.scale
    return (
        bayesian * _global_ratio(model)
        if kind == "conservative"
        else bayesian + _bootstrap_part(model)
    )


def _global_ratio(model: FittedModel) -> float:
    """The factor that gives the fit the average variance of one with global penalties (§17.4)."""
    terms = []
    for term in model.terms:
        if isinstance(term.penalty, LocalPenalty) and term.basis.smooth.local_penalty() is not None:
            rest = term.penalty.count - 1
            single = LocalPenalty(term.penalty.root, np.ones((len(term.penalty.loadings), 1)))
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
    wide, own = (
        moments(coordinates, frame, flat.coef, e.covariance)[1].mean()
        for e in (flat, model.estimate)
    )
    return max(1.0, wide / own)


def _bootstrap_part(model: FittedModel) -> Array:
    """J Cov(log λ̂) J', with the covariance from a small parametric bootstrap (equation 17.9)."""
    estimate, refitter = model.estimate, Refitter.of(model, "covariance='kass-steffey'")
    random, found = np.random.default_rng(0), []
    for _ in range(_BOOTSTRAP_SAMPLES):
        y = draw(estimate.family, model.mu, model.observations.weights, estimate.scale, random)
        ((search, _),) = refitter.fit(y, model.settings.method, (model.coordinates, estimate.rho))
        found.append(search.rho[estimate.free])
    # Past a thousandfold change in λ the fit has stopped responding, and a line would overstate it.
    moves = np.clip(np.array(found) - np.median(found, axis=0), -np.log(1000), np.log(1000))
    root = estimate.coef_slopes @ (moves - moves.mean(axis=0)).T / np.sqrt(_BOOTSTRAP_SAMPLES - 1)
    return root @ root.T
