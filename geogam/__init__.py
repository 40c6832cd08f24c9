"""Spatial generalized additive models in the style of mgcv.

`help(geogam.gam)` lists the terms and families, `help(geogam.bps)` and so on explain each term, and
`help(geogam.GAM)` describes a fitted model.
"""

from geogam import datasets as datasets
from geogam import terms as terms
from geogam.api import bam, compare, cross_validate, gam, load
from geogam.correlated.ar1 import AR1
from geogam.correlated.matern import Matern
from geogam.errors import GeogamError, GeogamWarning
from geogam.families.censored import Censored
from geogam.families.cox import CoxPH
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
from geogam.families.hurdle import Hurdle
from geogam.families.latent import OrderedCategorical, ScaledT
from geogam.families.location_scale import GEV, GammaLS, GaussianLS
from geogam.families.multinomial import Multinomial
from geogam.families.point_process import PointProcess
from geogam.families.quasi import Quasi
from geogam.families.zeros import ZeroInflated
from geogam.interface.gam import GAM
from geogam.mesh.generate import triangulate
from geogam.mesh.triangulation import Triangulation
from geogam.smooths.public import Smooth, register_smooth
from geogam.terms import ad as ad
from geogam.terms import bps as bps
from geogam.terms import matern as matern
from geogam.terms import s as s
from geogam.terms import st as st
from geogam.terms import t2 as t2
from geogam.terms import te as te
from geogam.terms import ti as ti
from geogam.terms import vc as vc

__version__ = "0.1.0"

__all__ = [
    "AR1",
    "GAM",
    "GEV",
    "Beta",
    "Binomial",
    "Censored",
    "CoxPH",
    "Gamma",
    "GammaLS",
    "Gaussian",
    "GaussianLS",
    "GeogamError",
    "GeogamWarning",
    "Hurdle",
    "InverseGaussian",
    "Matern",
    "Multinomial",
    "NegBin",
    "OrderedCategorical",
    "PointProcess",
    "Poisson",
    "Quasi",
    "QuasiBinomial",
    "QuasiPoisson",
    "ScaledT",
    "Smooth",
    "Triangulation",
    "Tweedie",
    "ZeroInflated",
    "bam",
    "compare",
    "cross_validate",
    "gam",
    "load",
    "register_smooth",
    "triangulate",
]
