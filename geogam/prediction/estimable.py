"""Which new rows have predictions that the data determine.

When a column is dropped because the others reproduce it, the fit is one of many that are equally
good. They agree on a new row only if the same relation between the columns holds there.
"""

from __future__ import annotations

import numpy as np

from geogam.design.identify import parametric_r_factor, parametric_relations
from geogam.design.terms import Term
from geogam.formula.variables import Frame
from geogam.model.state import FittedModel
from geogam.utils.arrays import Array, chunks
from geogam.utils.notes import warn

_TOLERANCES = {"parametric": 1e-8, "smooth": 1e-4}
"""For a relation that is scaled so that its dropped column is about one on the data. Smooths are
compared through their Gram matrix, which loses half the digits."""


def determined_rows(model: FittedModel, terms: list[Term], frame: Frame) -> Array:
    """Mark the rows that keep every relation, and warn of the others."""
    layout, parametric = model.layout, model.parametric
    among_columns = layout.parametric_relations
    if among_columns is None:  # format 1 did not save them
        r_factor = parametric_r_factor(parametric, model.observations.frame)
        among_columns = parametric_relations(r_factor, layout.kept, len(model.index))
    # A smooth that is left out is taken to be zero, which settles its share of any relation.
    with_smooths = layout.smooth_relations if len(terms) == len(model.terms) else []
    determined = np.ones(frame.size, dtype=bool)
    if not (frame.size and len(among_columns) + len(with_smooths)):
        return determined
    for part in chunks(frame.size, 5000):
        rows = frame.take(part)
        breaches = list(among_columns @ parametric.matrix(rows).T / _TOLERANCES["parametric"])
        if len(with_smooths):
            design = layout.design(rows)[0]
            breaches += [
                own / _TOLERANCES["smooth"] for one in with_smooths for own in design.times(one)
            ]
        determined[part] = np.abs(breaches).max(axis=0) < 1
    if not determined.all():
        warn(
            f"{(~determined).sum():,} of {frame.size:,} rows get NaN, because the data do not "
            "determine their predictions: they are in an empty cell of an interaction, or vary "
            "what was collinear in the data. See the fit's notes for what was dropped."
        )
    return determined
