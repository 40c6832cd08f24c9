"""Bases and their penalties. Importing this registers the built-in ones."""

from geogam.smooths import (
    adaptive,
    factors,
    level_curves,
    low_rank_matern,
    markov_fields,
    matern_field,
    radial,
    splines,
    surface,
    tensor,
    thinplate,
    time_effects,
)
from geogam.smooths.base import REGISTRY

__all__ = [
    "REGISTRY",
    "adaptive",
    "factors",
    "markov_fields",
    "matern_field",
    "low_rank_matern",
    "level_curves",
    "radial",
    "splines",
    "surface",
    "tensor",
    "thinplate",
    "time_effects",
]
