"""Small real data sets with boundaries, and the simulation designs of the five papers."""

from geogam.datasets.landscapes import island
from geogam.datasets.patients import survival
from geogam.datasets.real import Dataset, boston, lucas_houses, nc_sids, ny_leukaemia, wheat
from geogam.datasets.simulated import (
    bump,
    doppler,
    geoadditive,
    horseshoe,
    horseshoe_boundary,
    horseshoe_truth,
    matern_errors,
    space_time,
    varying_coefficients,
)

__all__ = [
    "Dataset",
    "boston",
    "bump",
    "doppler",
    "geoadditive",
    "horseshoe",
    "horseshoe_boundary",
    "horseshoe_truth",
    "island",
    "lucas_houses",
    "matern_errors",
    "nc_sids",
    "ny_leukaemia",
    "space_time",
    "survival",
    "varying_coefficients",
    "wheat",
]
