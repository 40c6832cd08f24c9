"""`outside="nearest"`: read each surface at the nearest point of its mesh."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from geogam.design.terms import Term
from geogam.formula.variables import Frame
from geogam.mesh.triangulation import chart_of, flat_corners, nearest_inside
from geogam.model.state import FittedModel
from geogam.smooths.meshing import outside_message
from geogam.utils.notes import warn


def at_nearest_points(
    model: FittedModel, terms: list[Term], frame: Frame
) -> tuple[FittedModel, Frame]:
    """A model whose surfaces read moved copies of their coordinates, and a frame with those.

    Every other use of the same columns, such as a trend in longitude, sees them as they are.
    """
    old = model.observations.frame
    columns, fitted, renamed = dict(frame.columns), dict(old.columns), []
    for term in model.terms:
        keys = list(term.basis.keys)
        for first, mesh in term.basis.smooth.meshes() if term in terms else []:
            pair = keys[first : first + 2]
            keys[first : first + 2] = moved = [f"{key} of {pair} in {id(mesh)}" for key in pair]
            if moved[0] in columns:
                continue
            x, y = (frame[key] for key in pair)
            x, y = np.broadcast_arrays(x.T, y.T)
            found = nearest_inside(mesh, x.ravel(), y.ravel())
            columns.update(zip(moved, (axis.reshape(x.shape).T for axis in found)))
            x, y = x.T, y.T
            fitted.update(zip(moved, (old[key] for key in pair)))
            flattened = chart_of(mesh).flattened
            steps = np.subtract(flattened(*(columns[key] for key in moved)), flattened(x, y))
            gaps = np.nan_to_num(np.hypot(*steps))
            if (far := gaps > np.ptp(flat_corners(mesh), axis=(0, 1)).max()).any():
                warn(
                    f"{term.label}: {far.sum():,} of {len(x):,} rows are further from the mesh "
                    f"than its own width. {outside_message(mesh, x, y, int((gaps > 0).sum()))}"
                )
        renamed.append(replace(term, basis=replace(term.basis, keys=keys)))
    reading = replace(
        model,
        layout=replace(model.layout, bases=[term.basis for term in renamed]),
        terms=renamed,
        observations=replace(model.observations, frame=replace(old, columns=fitted)),
    )
    return reading, replace(frame, columns=columns)
