"""Spatial generalized additive models in the style of mgcv."""

from geogam import datasets as datasets
from geogam.api import bam, compare, cross_validate, gam, load
from geogam.errors import GeogamError, GeogamWarning
from geogam.families.exponential import (
    Binomial,
    Gamma,
    Gaussian,
    InverseGaussian,
    Poisson,
    QuasiBinomial,
    QuasiPoisson,
)
from geogam.families.extended import Beta, NegBin, Tweedie
from geogam.fit import GAM
from geogam.mesh.generate import triangulate
from geogam.mesh.triangulation import Triangulation
from geogam.model.correlation import Matern
from geogam.smooths.base import Smooth, register_smooth

__version__ = "0.1.0"

__all__ = [
    "GAM",
    "Beta",
    "Binomial",
    "Gamma",
    "Gaussian",
    "GeogamError",
    "GeogamWarning",
    "InverseGaussian",
    "Matern",
    "NegBin",
    "Poisson",
    "QuasiBinomial",
    "QuasiPoisson",
    "Smooth",
    "Triangulation",
    "Tweedie",
    "bam",
    "compare",
    "cross_validate",
    "gam",
    "load",
    "register_smooth",
    "triangulate",
]
