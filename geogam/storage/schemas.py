"""The saved format: every kind of record, with the fields that it has in a file and their types.

The names here are permanent, and those in the code are not. After renaming a class's field, give
its entry `attribute=`. To add one, raise `FORMAT_VERSION` if the present one has been released,
and give the new entry `since=` and the value that it has in older files.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from geogam.storage.types import (
    ANYTHING,
    FINITE,
    FLAG,
    INDEX,
    LABEL,
    NONE,
    NUMBER,
    POSITIVE,
    TEXT,
    WHOLE,
    ZONE,
    Type,
    between,
    by_name,
    flags,
    instance,
    integers,
    list_of,
    matrix,
    numbers,
    one_of,
    record,
    records,
    sparse_matrix,
    whole,
)

FORMAT_VERSION = 9
USERS_RECORD = "registered "
"""Starts the name of a record of a user's own smooth. Before format 4 that was "smooth "."""
EARLY_BASES = {
    **dict.fromkeys(["cr", "cs", "cc", "ps", "bs", "quantile", "tl", "tp", "ts", "ad"], 1),
    **dict.fromkeys(["re", "fs", "mrf", "matern", "bps"], 1),
    **dict.fromkeys(["cp", "ds", "gp", "sos", "sz"], 3),
}
"""Those that were built in before format 4, and since when. Any other in such a file is a user's,
whatever has been built in since."""


@dataclass(frozen=True)
class Field:
    """A bare `Type` stands for a field of version 1 whose attribute has the same name."""

    type: Type
    since: int = 1
    before: object = None
    """Its value in files of earlier versions."""
    attribute: str | None = None
    """Its name in the class, if that is not its name in the file."""
    upgrade: Callable[..., object] | None = None
    """Takes its value in an earlier version to the present form, and leaves that form alone."""


Schema = Mapping[str, Type | Field]

_TEXTS, _TEXT_OR_NONE = list_of(TEXT), TEXT | NONE
_DISTANCE = one_of("planar", "great_circle")
_ROLE = one_of("bending", "select", "tension", "levels", "decay", "independent", "stretch", "rho")


def _family(*links: str) -> Schema:
    return {"link": one_of(*links), "given_scale": Field(POSITIVE | NONE, 3)}


_COUNT = _family("log", "sqrt", "identity")
_PROPORTION_LINKS = "logit", "probit", "cloglog", "cauchit"
_WITH_THETA: Schema = {"theta": POSITIVE | NONE, "estimated": FLAG}
_DISTRIBUTION: Schema = {**_family("identity"), "constants": numbers("*") | NONE}
_WITH_SPREAD: Schema = {**_DISTRIBUTION, "joint_mode": Field(FLAG, 5, True)}
_TWO_PART: Schema = {
    **_WITH_SPREAD,
    "amounts": one_of("Poisson", "negative binomial", "Gamma", "log-normal"),
    "theta": POSITIVE | NONE,
}
_FAMILIES: dict[str, Schema] = {
    "gaussian": _family("identity", "log", "inverse", "sqrt"),
    "quasi-poisson": _COUNT,
    "poisson": _COUNT,
    "point process": {**_family("log"), "outline": TEXT, "spacing": POSITIVE | NONE},
    "cox": {**_family("log"), "ties": one_of("breslow", "efron")},
    "censored": {
        **_family("identity", "log", "inverse", "sqrt"),
        "law_name": one_of(
            "Gaussian", "lognormal", "Gamma", "Weibull", "Poisson", "negative binomial"
        ),
        "sigma": POSITIVE | NONE,
        **_WITH_THETA,
        "unit": POSITIVE,
    },
    "quasi-binomial": _family(*_PROPORTION_LINKS, "log"),
    "binomial": _family(*_PROPORTION_LINKS, "log"),
    "gamma": _family("inverse", "log", "identity", "sqrt"),
    "inverse gaussian": _family("1/mu^2", "inverse", "log", "identity"),
    "negative binomial": {**_COUNT, **_WITH_THETA, "estimate": one_of("likelihood", "pearson")},
    "beta": {**_family(*_PROPORTION_LINKS), **_WITH_THETA},
    "tweedie": {
        **_family("log", "sqrt", "identity", "inverse"),
        "power": between(1 + 1e-15, 2 - 1e-15) | NONE,
        "estimated": FLAG,
    },
    "scaled t": {
        **_family("identity", "log", "inverse"),
        "nu": between(2 - 1e-12) | NONE,
        "sigma": POSITIVE | NONE,
        "min_df": between(2 - 1e-12),
        "free": list_of(FLAG, 2),
        "unit": POSITIVE,
    },
    "ordered categorical": {
        **_family("identity"),
        "classes": whole(1, 30) | NONE,
        "cuts": numbers("*") | NONE,
        "estimated": FLAG,
        "labels": list_of(LABEL),
    },
    "gaussian location-scale": {**_WITH_SPREAD, "min_sd": between(0) | NONE, "floor": between(0)},
    "gamma location-scale": {**_WITH_SPREAD, "min_scale": between(1e-300, 1)},
    "generalised extreme value": _WITH_SPREAD,
    "multinomial": {**_DISTRIBUTION, "classes": list_of(LABEL)},
    "quasi": {
        **_family(*_PROPORTION_LINKS, "identity", "log", "inverse", "sqrt", "1/mu^2"),
        "variance_name": one_of("constant", "mu(1-mu)", "mu", "mu^2", "mu^3"),
    },
    "hurdle": {
        **_TWO_PART,
        "presence_link": Field(one_of("logit", "cloglog", "loglog", "poisson"), 5, "logit"),
    },
    "zero-inflated": _TWO_PART,
}
_FAMILY = record(*_FAMILIES, description="a family")

_SMOOTH = Type("a smooth", lambda value, context: context.record_name(value) in _SMOOTHS)
_PENALTY_AND_NULL_SPACE: Schema = {"penalty": numbers("k", "k"), "flat": numbers("k", "*")}
_CURVE: Schema = {"curves": record("curves"), **_PENALTY_AND_NULL_SPACE}
_SURFACE: Schema = {
    "space": record("spline space", "cubic space"),
    "tension": Field(between(-1), 2, 0.0),
    "anisotropy": Field(FLAG, 2, False),
}
_LOCAL_WEIGHTS: Schema = {"places": numbers("places", "*"), "loadings": numbers("places", "*")}
_KERNEL: Schema = {
    "centre": numbers("*"),
    "extent": POSITIVE,
    "knots": numbers("knots", "*"),
    "weights": numbers("knots", "*"),
}
_THIN_PLATE: Schema = {
    **_KERNEL,
    **_PENALTY_AND_NULL_SPACE,
    "order": whole(1, 4),
    "scales": numbers("k"),
}
_RADIAL: Schema = {**_KERNEL, "penalty": numbers("k", "k")}
_PRODUCT: Schema = {"margins": list_of(record("margin"), "m"), "order": list_of(WHOLE, "m")}
_REGIONS: Schema = {
    "adjacency": matrix("regions", "regions"),
    "shapes": list_of(TEXT, 0) | list_of(TEXT, "regions"),
    "crs": Field(_TEXT_OR_NONE, 7),
}
_SMOOTHS: dict[str, Schema] = {
    **{f"smooth {name}": _CURVE for name in ("cr", "cs", "cc", "ps", "cp", "bs", "quantile", "tl")},
    "thin plate curve": _CURVE,
    "smooth tp": _THIN_PLATE,
    "smooth ts": _THIN_PLATE,
    "smooth ds": {**_RADIAL, "order": whole(1, 4), "power": whole(0, 16)},
    "smooth gp": {**_RADIAL, "model": whole(-5, 5), "range": POSITIVE, "power": POSITIVE},
    "smooth sos": {**_RADIAL, "order": whole(-2, 4)},
    "smooth ad": {**_CURVE, **_LOCAL_WEIGHTS, "jumps": numbers("places", "k")},
    "smooth bps": _SURFACE,
    "adaptive surface": {**_SURFACE, **_LOCAL_WEIGHTS, "shrink": Field(between(0), 5, 0.0)},
    "matern field": {**_SURFACE, "range": POSITIVE | NONE},
    "smooth matern": {
        "knots": numbers("knots", 2),
        "nu": between(1e-300, 30),
        "range": POSITIVE,
        "distance": _DISTANCE,
        "centre": numbers(2),
        "root": numbers("knots", "*"),
    },
    "smooth re": {"counts": list_of(whole(0, 500_000))},
    "smooth mrf": {
        **_REGIONS,
        "reduction": numbers("regions", "*") | NONE,
        "free_islands": Field(FLAG, 7, True, "has_free_islands"),
    },
    "smooth bym2": _REGIONS,
    "smooth ar1": {"periods": record("periods")},
    "smooth rw": {"periods": record("periods")},
    "smooth fs": {
        "inner": _SMOOTH,
        "transform": numbers("k", "k"),
        "diagonals": numbers("*", "k"),
        "levels": whole(1, 500_000),
    },
    "smooth sz": {
        "inner": _SMOOTH,
        "counts": list_of(whole(0, 4000)),
        "shared": FLAG,
        "weight": POSITIVE,
    },
    "tensor product": _PRODUCT,
    "tensor interaction": _PRODUCT,
    "split tensor product": {**_PRODUCT, "blocks": integers("*")},
    "space-time field": {
        "surface": Field(_SMOOTH, attribute="inner"),
        "periods": record("periods"),
    },
    "user's smooth": {
        "smooth": Type(
            "a registered smooth",
            lambda value, context: str(context.record_name(value)).startswith(USERS_RECORD),
        )
    },
}

_PENALTIES: dict[str, Schema] = {
    "diagonal penalty": {"parts": numbers("*", "*")},
    "matrix penalty": {"matrix": sparse_matrix("k", "k")},
    "sum penalty": {"parts": list_of(sparse_matrix("k", "k")), "weighting": record("weighting")},
    "local penalty": {
        "root": matrix("rows", "*"),
        "loadings": numbers("rows", "*"),
        "named": Field(list_of(_ROLE), 2, []),
    },
    "serial penalty": {"periods": record("periods")},
    "separable penalty": {
        "space": record("sum penalty", "local penalty"),
        "periods": record("periods"),
    },
}
_PENALTY = record(*_PENALTIES, description="a penalty")

_MESH: Schema = {
    "vertices": numbers("*", 2),
    "triangles": integers("*", 3),
    "crs": _TEXT_OR_NONE,
    "clip": _TEXT_OR_NONE,
}

_FRAME: Schema = {
    "columns": by_name(numbers("n") | numbers("n", "*") | instance("a factor", pd.Categorical)),
    "size": WHOLE,
}

SCHEMAS: dict[str, Schema] = {
    **_FAMILIES,
    **_SMOOTHS,
    **_PENALTIES,
    # The fit, which is the root of its file
    "fitted model": {
        "recipe": record("recipe"),
        "settings": record("settings"),
        "layout": record("layout"),
        "terms": list_of(record("term")),
        "estimate": record("estimate"),
        "correlation": record("matern errors", "ar1 errors") | NONE,
        "observations": record("observations"),
        "index": INDEX,
        "positions": integers("*"),
        "given_rows": WHOLE,
        "sites": list_of(TEXT, 0) | list_of(TEXT, 2),
        "notes": _TEXTS,
        "sampled": FLAG,
        "pattern": Field(record("point pattern") | NONE, 7),
    },
    "point pattern": {
        "points": numbers("n", 2),
        "rows": integers("n"),
        "labels": INDEX,
        "positions": integers("n"),
        "given_rows": WHOLE,
        "boxes": numbers("*", 4),
        "cells": whole(1),
        "outline": TEXT,
        "system": _TEXT_OR_NONE,
        "names": list_of(TEXT, 1) | list_of(TEXT, 2),
        "given_system": _TEXT_OR_NONE,
    },
    "settings": {
        "family": _FAMILY,
        "method": one_of("REML", "ML", "GCV"),
        "select": FLAG,
        "gamma": POSITIVE,
        "sp": Field(numbers("*") | NONE, 3),
    },
    "estimate": {
        "family": _FAMILY,
        "coef": numbers("p"),
        "covariance": numbers("p", "p") | NONE,
        "gram": matrix("p", "p"),
        "rho": numbers("m"),
        "free": flags("m"),
        "coef_slopes": numbers("p", "*"),
        "hessian": numbers("outer", "outer"),
        "term_edf": numbers("*"),
        "edf": NUMBER,
        "scale": NUMBER,
        "scale_estimated": FLAG,
        "count": whole(1),
        "score": NUMBER,
        "deviance": NUMBER,
        "null_deviance": NUMBER,
        "r_squared": NUMBER,
        "log_likelihood": NUMBER,
        "extra_parameters": WHOLE,
        "log_evidence": NUMBER,
        "converged": FLAG,
        "reason": TEXT,
        "trace": numbers("*", 2),
        "mean_shift": Field(numbers("p") | NONE, 5),
        "shape_slopes": Field(numbers("p", "*") | NONE, 5),
    },
    "matern errors": {
        "x": TEXT,
        "y": TEXT,
        "by": _TEXT_OR_NONE,
        "fixed": numbers(4),
        "distance": _DISTANCE,
        "estimate": one_of("REML", "ML"),
        "values": numbers(4),
        "errors": numbers(4),
    },
    "ar1 errors": {
        "time": _TEXT_OR_NONE,
        "by": _TEXT_OR_NONE,
        "rho": between(-1, 1),
        "error": NUMBER,
        "variance": POSITIVE,
        "step": Field(POSITIVE | NONE, 4),
        "calendar": Field(record("calendar") | NONE, 4),
        "is_estimated": Field(FLAG, 4, False),
        "legacy": Field(FLAG, 4, True),
    },
    # Formulas and data
    "recipe": {
        "formula": TEXT | _TEXTS,
        "memory": record("formula memory"),
        "variables": by_name(record("variable")),
        "response": TEXT,
        "weights": _TEXT_OR_NONE,
        "formula_offsets": _TEXTS,
        "offset_argument": _TEXT_OR_NONE,
        "unrepeatable": _TEXTS,
        "crs": _TEXT_OR_NONE,
        "inputs": Field(record("inputs") | NONE, 3),
        "later_offsets": Field(list_of(_TEXTS), 3, []),
        "gridded": Field(_TEXTS, 6, []),
        "located_by": Field(_TEXTS, 6, []),
        "floored": Field(_TEXTS, 7, []),
        "membership": Field(record("membership") | NONE, 7),
        "strata": Field(_TEXTS, 8, []),
    },
    "membership": {
        "keys": _TEXTS,
        "shapes": _TEXTS,
        "crs": _TEXT_OR_NONE,
        "regions": record("inputs"),
        "cell_weights": _TEXT_OR_NONE,
        "labels": INDEX,
        "order": integers("*"),
    },
    "inputs": {
        "frame": record("frame"),
        "variables": by_name(record("variable")),
        "rows": integers("*"),
    },
    "formula memory": {
        "constants": by_name(ANYTHING),
        "learned": by_name(ANYTHING),
        "inputs": _TEXTS,
        "function_names": _TEXTS,
        "zones": Field(by_name(ZONE), 3, {}),
        "systems": Field(by_name(TEXT), 3, {}),
        "legacy": Field(FLAG, 3, True),
    },
    "frame": _FRAME,
    "area frame": {
        **_FRAME,
        "cells": record("frame"),
        "starts": integers("*"),
        **dict.fromkeys(["shares", "cell_weights", "cell_offsets"], numbers("cells")),
        "rows_a_cell": POSITIVE,
    },
    "variable": {
        "text": TEXT,
        "kind": one_of("number", "date", "factor", "points", "duration", "truth"),
        "levels": INDEX | NONE,
        "ordered": FLAG,
        "zone": Field(ZONE, 3),
        "any_zone": Field(FLAG, 3, True),
    },
    "parametric terms": {
        "intercept": FLAG,
        "terms": list_of(_TEXTS),
        "example": record("frame"),
        "memory": record("formula memory"),
    },
    "joint parametric terms": {
        "parts": list_of(record("parametric terms"), "predictors"),
        "prefixes": list_of(TEXT, "predictors"),
    },
    "observations": {
        "frame": record("frame", "area frame"),
        "y": numbers("n") | records("n"),
        "weights": numbers("n"),
        "offset": Field(numbers("*", "n"), upgrade=np.atleast_2d),
    },
    # The design
    "basis": {
        "smooth": _SMOOTH,
        "keys": _TEXTS,
        "by": _TEXT_OR_NONE,
        "level": WHOLE | NONE,
        "summed": Field(FLAG, 3, False),
        "predictor": Field(WHOLE, 3, 0),
    },
    "layout": {
        "parametric": record("parametric terms", "joint parametric terms"),
        "kept": integers("kept"),
        "whitening": numbers("kept", "kept"),
        "bases": list_of(record("basis")),
        "parametric_relations": Field(numbers("*", "*") | NONE, 2),
        "smooth_relations": Field(list_of(numbers("raw")), 2, []),
        "predictors": Field(whole(1, 100), 3, 1),
        "nuisance": Field(whole(0, 8000), 8, 0),
    },
    "term": {
        "label": TEXT,
        "names": _TEXTS,
        "basis": record("basis"),
        "flat": Field(numbers("raw", "*"), attribute="null_space"),
        "wiggly": Field(matrix("raw", "*"), attribute="range_space"),
        "penalty": _PENALTY | NONE,
        "flat_penalty": Field(record("diagonal penalty") | NONE, attribute="null_space_penalty"),
        "penalty_scales": numbers("m"),
        "sp": numbers("m"),
        "df": POSITIVE | NONE,
        "has_constant": FLAG,
        "means": Field(numbers("*") | numbers("*", "*") | NONE, attribute="column_means"),
        "absorber": Field(numbers("*") | numbers("*", "*") | NONE, attribute="mean_direction"),
        "held": Field(WHOLE, 2, 0, "n_random_null"),
        "repeats": Field(WHOLE, 2, 0, "n_duplicated"),
        "link": Field(_TEXT_OR_NONE, 3),
    },
    # Parts of smooths
    "weighting": {
        "loadings": numbers("parts", "m"),
        "roles": list_of(_ROLE, "m"),
        "factors": integers("parts") | NONE,
    },
    "curves": {
        "low": FINITE,
        "span": POSITIVE,
        "breaks": numbers("*"),
        "coefficients": numbers("*", "*", "*"),
        "periodic": FLAG,
    },
    "margin": {
        "smooth": _SMOOTH,
        "variables": instance("a slice", slice),
        "transform": numbers("*", "k") | NONE,
        "spectrum": Field(numbers("k") | NONE, 2),
    },
    "periods": {
        "times": numbers("*"),
        "over": one_of("ar1", "iid", "rw"),
        "steps": record("time steps"),
        "rho": between(-1 + 1e-16, 1 - 1e-16) | NONE,
        "calendar": Field(record("calendar") | NONE, 4),
    },
    "time steps": {
        "length": POSITIVE,
        "whole": FLAG,
        "extremes": Field(list_of(POSITIVE, 2) | NONE, 4),
    },
    "calendar": {"zone": ZONE, "day": whole(0, 31) | NONE, "time": between(0, 1)},
    # Meshes; a triangulation can be the root
    "triangulation": _MESH,
    "mesh in degrees": {
        **_MESH,
        "plane": Field(record("triangulation"), attribute="_plane"),
        "chart": Field(record("chart"), attribute="_chart"),
        "given": Field(record("triangulation") | NONE, attribute="_given"),
    },
    "chart": {"lon": between(-180, 180), "lat": between(-90, 90), "meridian": between(-360, 360)},
    "cubic space": {"mesh": record("triangulation", "mesh in degrees")},
    "spline space": {
        "mesh": record("triangulation", "mesh in degrees"),
        "degree": whole(1, 9),
        "corners": numbers("cells", 3, 2),
        "table": integers("cells", "q"),
        "weights": numbers("cells", "q", "*") | NONE,
        "mix": numbers("*", "dimension") | NONE,
        "flat": numbers("dimension", "*"),
    },
}


def fields_of(schema: Schema) -> dict[str, Field]:
    """Each field by its name in a file."""
    return {key: own if isinstance(own, Field) else Field(own) for key, own in schema.items()}
