"""The saved format: every kind of record, and the fields that it has in a file.

The names here are permanent, and those in the code are not. After renaming a class's field, give
its entry `attribute=`. To add one, raise `FORMAT_VERSION` if the present one has been released,
and give the new entry `since=` and the value that it has in older files.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

FORMAT_VERSION = 4


@dataclass(frozen=True)
class Field:
    """A plain string stands for a field of version 1 whose attribute has the same name."""

    key: str
    since: int = 1
    before: object = None
    """Its value in files of earlier versions."""
    attribute: str | None = None
    """Its name in the class, if that is not `key`."""
    upgrade: Callable[..., object] | None = None
    """Takes its value in an earlier version to the present form, and leaves that form alone."""


Schema = Sequence[str | Field]
_CURVE: Schema = ["curves", "penalty", "flat"]
_SURFACE: Schema = ["space", Field("tension", 2, 0.0), Field("anisotropy", 2, False)]
_THIN_PLATE: Schema = ["centre", "extent", "order", "knots", "weights", "scales", "penalty", "flat"]
_RADIAL: Schema = ["knots", "weights", "penalty", "centre", "extent"]
_DISTRIBUTION: Schema = ["link", Field("given_scale", 3), "constants"]
_FAMILY: Schema = ["link", Field("given_scale", 3)]

SCHEMAS: dict[str, Schema] = {
    # The fit, which is the root of its file
    "fitted model": [
        "recipe",
        "settings",
        "layout",
        "terms",
        "estimate",
        "correlation",
        "observations",
        "index",
        "positions",
        "given_rows",
        "sites",
        "notes",
        "sampled",
    ],
    "settings": ["family", "method", "select", "gamma", Field("sp", 3)],
    "inputs": ["frame", "variables", "rows"],
    "recipe": [
        "formula",
        "memory",
        "variables",
        "response",
        "weights",
        "formula_offsets",
        "offset_argument",
        "unrepeatable",
        "crs",
        Field("inputs", 3),
        Field("later_offsets", 3, []),
    ],
    "matern errors": ["x", "y", "by", "fixed", "distance", "estimate", "values", "errors"],
    "ar1 errors": ["time", "by", "rho", "error", "variance"],
    "estimate": [
        "family",
        "coef",
        "covariance",
        "gram",
        "rho",
        "free",
        "coef_slopes",
        "hessian",
        "term_edf",
        "edf",
        "scale",
        "scale_estimated",
        "count",
        "score",
        "deviance",
        "null_deviance",
        "r_squared",
        "log_likelihood",
        "extra_parameters",
        "log_evidence",
        "converged",
        "reason",
        "trace",
    ],
    # Formulas and data
    "formula memory": [
        "constants",
        "learned",
        "inputs",
        "function_names",
        Field("zones", 3, {}),
        Field("systems", 3, {}),
        Field("legacy", 3, True),
    ],
    "frame": ["columns", "size"],
    "variable": ["text", "kind", "levels", "ordered", Field("zone", 3), Field("any_zone", 3, True)],
    "parametric terms": ["intercept", "terms", "example", "memory"],
    "joint parametric terms": ["parts", "prefixes"],
    # The design and the penalties
    "basis": ["smooth", "keys", "by", "level", Field("summed", 3, False), Field("predictor", 3, 0)],
    "layout": [
        "parametric",
        "kept",
        "whitening",
        "bases",
        Field("parametric_relations", 2),
        Field("smooth_relations", 2, []),
        Field("predictors", 3, 1),
    ],
    "observations": ["frame", "y", "weights", Field("offset", upgrade=np.atleast_2d)],
    "diagonal penalty": ["parts"],
    "matrix penalty": ["matrix"],
    "sum penalty": ["parts", "weighting"],
    "local penalty": ["root", "loadings", Field("named", 2, [])],
    "separable penalty": ["space", "periods"],
    "term": [
        "label",
        "names",
        "basis",
        "flat",
        "wiggly",
        "penalty",
        "flat_penalty",
        "penalty_scales",
        "sp",
        "df",
        "has_constant",
        "means",
        "absorber",
        Field("held", 2, 0),
        Field("repeats", 2, 0),
        Field("link", 3),
    ],
    "time steps": ["length", "whole"],
    # Meshes; a triangulation can be the root
    "triangulation": ["vertices", "triangles", "crs", "clip"],
    "spline space": ["mesh", "degree", "corners", "table", "weights", "mix", "flat"],
    # Smooths
    "weighting": ["loadings", "roles", "factors"],
    "curves": ["low", "span", "breaks", "coefficients", "periodic"],
    "smooth cr": _CURVE,
    "smooth cs": _CURVE,
    "smooth cc": _CURVE,
    "smooth ps": _CURVE,
    "smooth cp": _CURVE,
    "smooth bs": _CURVE,
    "smooth quantile": _CURVE,
    "smooth tl": _CURVE,
    "smooth bps": _SURFACE,
    "smooth ad": [*_CURVE, "jumps", "places", "loadings"],
    "adaptive surface": [*_SURFACE, "places", "loadings"],
    "smooth re": ["counts"],
    "smooth mrf": ["adjacency", "reduction", "shapes"],
    "matern field": [*_SURFACE, "range"],
    "smooth matern": ["knots", "nu", "range", "distance", "centre", "root"],
    "smooth fs": ["inner", "transform", "diagonals", "levels"],
    "smooth sz": ["inner", "counts", "shared", "weight"],
    "thin plate curve": _CURVE,
    "smooth tp": _THIN_PLATE,
    "smooth ts": _THIN_PLATE,
    "smooth ds": [*_RADIAL, "order", "power"],
    "smooth gp": [*_RADIAL, "model", "range", "power"],
    "smooth sos": [*_RADIAL, "order"],
    "margin": ["smooth", "variables", "transform", Field("spectrum", 2)],
    "tensor product": ["margins", "order"],
    "tensor interaction": ["margins", "order"],
    "split tensor product": ["margins", "order", "blocks"],
    "periods": ["times", "over", "steps", "rho"],
    "space-time field": ["surface", "periods"],
    # Families
    "gaussian": _FAMILY,
    "quasi-poisson": _FAMILY,
    "poisson": _FAMILY,
    "quasi-binomial": _FAMILY,
    "binomial": _FAMILY,
    "gamma": _FAMILY,
    "inverse gaussian": _FAMILY,
    "negative binomial": [*_FAMILY, "theta", "estimated", "estimate"],
    "beta": [*_FAMILY, "theta", "estimated"],
    "tweedie": [*_FAMILY, "power", "estimated"],
    "scaled t": [*_FAMILY, "nu", "sigma", "min_df", "free", "unit"],
    "ordered categorical": [*_FAMILY, "classes", "cuts", "estimated", "labels"],
    "gaussian location-scale": [*_DISTRIBUTION, "min_sd", "floor"],
    "gamma location-scale": [*_DISTRIBUTION, "min_scale"],
    "generalised extreme value": _DISTRIBUTION,
    "multinomial": [*_DISTRIBUTION, "classes"],
    "quasi": [*_FAMILY, "variance_name"],
    "hurdle": [*_DISTRIBUTION, "amounts", "theta"],
    "zero-inflated": [*_DISTRIBUTION, "amounts", "theta"],
}
