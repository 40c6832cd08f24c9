"""Share out `gam(knots=)` among the smooths."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
import pandas as pd

from geogam.errors import GeogamError, suggestion
from geogam.smooths import REGISTRY
from geogam.specs.spec import SmoothSpec, TermSpec
from geogam.utils.notes import warn


def share_out_knots(terms: list[TermSpec], knots: object) -> None:
    """Give `gam(knots=)` to each smooth of those variables that takes knots and has none."""
    if knots is None:
        return
    if not isinstance(knots, Mapping | pd.DataFrame):
        raise GeogamError("knots= must be a dict from variables to values, as in {'x': [0, 24]}.")
    leaves = [leaf for term in terms for leaf in term.smooth.leaves]
    known = list(dict.fromkeys(name for leaf in leaves for name in leaf.axes))
    for name in knots:
        if name not in known:
            warn(f"knots= names {name!r}, which is in no smooth.{suggestion(name, known)}")
    for leaf in leaves:
        named = [name for name in leaf.axes if name in knots]
        takes_knots = any(option.name == "knots" for option in leaf.kind.parameters())
        is_complete = len(named) == len(leaf.names) or leaf.kind.per_level
        if named and is_complete and takes_knots and "knots" not in leaf.options:
            own = {name: knots[name] for name in named}
            if len(own) > 1 or np.size(own[named[0]]) > 2 or not _thins_knots(leaf):
                leaf.options["knots"] = own if len(own) > 1 else own[named[0]]


def _thins_knots(leaf: SmoothSpec) -> bool:
    """Whether the knots are points, and the two ends that a cyclic smooth was given of no use."""
    inner = leaf.options.get("xt", "tp")
    inner = inner.get("bs", "tp") if isinstance(inner, Mapping) else inner
    return (REGISTRY.get(str(inner), leaf.kind) if leaf.kind.per_level else leaf.kind).thins_knots
