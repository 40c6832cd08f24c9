"""The points at which a term is shown when none are given."""

from __future__ import annotations

from functools import reduce

import numpy as np
import pandas as pd
import shapely

from geogam.design.terms import Term
from geogam.formula.variables import Frame
from geogam.mesh.generate import triangulate
from geogam.mesh.triangulation import Triangulation, drawable
from geogam.model.state import FittedModel
from geogam.utils.arrays import Array


def numeric_keys(model: FittedModel, term: Term) -> list[str]:
    """The variables along which a term is continuous."""
    keys = (key for key in term.basis.keys if key != term.basis.period_key)
    return [key for key in keys if model.recipe.variables[key].kind != "factor"]


def surface_of(model: FittedModel, term: Term) -> tuple[list[str], Triangulation] | None:
    """The two variables to map a term over, and its domain: its mesh, or a hull round the data."""
    keys, frame = term.basis.keys, model.observations.frame
    for first, mesh in term.basis.smooth.meshes():
        return keys[first : first + 2], mesh
    numeric = numeric_keys(model, term)
    if len(numeric) < 2 or term.basis.smooth.random:
        return None
    numeric = numeric[::-1] if term.basis.smooth.on_sphere else numeric
    sites = np.column_stack(list(frame.points(numeric[:2]).columns.values()))
    return numeric[:2], hull_round(sites, term.basis.smooth.on_sphere)


def hull_round(sites: Array, within_range: bool) -> Triangulation:
    """A mesh of the region where two variables have values, whatever their units."""
    low, span = sites.min(axis=0), np.ptp(sites, axis=0)
    hull = triangulate(points=(sites - low) / span, n_triangles=100)
    if within_range:
        hull = triangulate(
            hull.outline.intersection(shapely.box(1e-9, 1e-9, 1 - 1e-9, 1 - 1e-9)),
            100,
            simplify=False,
        )
    return Triangulation(low + span * hull.vertices, hull.triangles)


def lattice(mesh: Triangulation, count: int, square: bool) -> tuple[Array, Array]:
    """The axes of a grid with about `count` points inside the mesh."""
    low, high = drawable(mesh).vertices.min(axis=0), drawable(mesh).vertices.max(axis=0)
    total = count * min((high - low).prod() / mesh.area, 200)
    ratio = np.sqrt((high - low)[0] / (high - low)[1]) if square else 1
    sizes = np.maximum(np.sqrt(total) * np.array([ratio, 1 / ratio]), 2).round()
    x, y = (a + (b - a) * (np.arange(size) + 0.5) / size for a, b, size in zip(low, high, sizes))
    return x, y


def crossed(left: Frame, right: Frame) -> Frame:
    """Every row of `left` with every row of `right`; `left` varies fastest."""
    slow, fast = np.divmod(np.arange(left.size * right.size), left.size)
    return Frame(left.take(fast).columns | right.take(slow).columns, len(fast))


def axis(model: FittedModel, term: Term, key: str, count: int) -> Frame:
    """A factor's levels, a field's periods, or even steps over a variable's range."""
    column = model.observations.frame[key]
    periods = term.basis.smooth.time_axis()
    if periods and key == term.basis.period_key and not isinstance(column, pd.Categorical):
        return Frame({key: periods.times}, periods.size)
    if isinstance(column, pd.Categorical):
        size = len(column.categories)
        return Frame({key: pd.Categorical.from_codes(np.arange(size), column.categories)}, size)
    return Frame({key: np.linspace(column.min(), column.max(), count)}, count)


def default_grid(model: FittedModel, term: Term) -> Frame:
    keys, surface = term.basis.keys, surface_of(model, term)
    if surface is None:
        count = 100 if len(keys) == 1 else 30 if len(keys) < 4 else 5
        return reduce(crossed, (axis(model, term, key, count) for key in keys))
    pair, mesh = surface
    others = [axis(model, term, key, 5) for key in keys if key not in pair]
    x, y = np.meshgrid(*lattice(mesh, 600 if others else 1500, bool(term.basis.smooth.meshes())))
    inside = mesh.contains(x, y)
    return reduce(
        crossed, others, Frame({pair[0]: x[inside], pair[1]: y[inside]}, int(inside.sum()))
    )
