"""Bases and their penalties. Importing this registers the built-in ones."""

from geogam.smooths import (
    adaptive,
    factors,
    field,
    kriging,
    levels,
    radial,
    splines,
    surface,
    tensor,
    thinplate,
)
from geogam.smooths.base import REGISTRY, Smooth, register_smooth

__all__ = [
    "REGISTRY",
    "Smooth",
    "adaptive",
    "factors",
    "field",
    "kriging",
    "levels",
    "radial",
    "register_smooth",
    "splines",
    "surface",
    "tensor",
    "thinplate",
]
