"""The points at which a term is shown when none are given."""

from __future__ import annotations

from functools import reduce
from math import prod

import numpy as np
import pandas as pd
import shapely

from geogam.design.terms import Term
from geogam.formula.variables import Frame
from geogam.mesh.generate import triangulate
from geogam.mesh.triangulation import Triangulation, drawable
from geogam.model.state import FittedModel
from geogam.utils.arrays import Array

MOST_SLICES = 12
_POINTS_A_FUNCTION = 8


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
    column = model.observations.frame.finest[key]
    periods = term.basis.smooth.time_axis()
    if periods and key == term.basis.period_key and not isinstance(column, pd.Categorical):
        return Frame({key: periods.times}, periods.size)
    if isinstance(column, pd.Categorical):
        size = len(column.categories)
        return Frame({key: pd.Categorical.from_codes(np.arange(size), column.categories)}, size)
    return Frame({key: np.linspace(column.min(), column.max(), count)}, count)


def telling_values(values: Array, count: int, is_discrete: bool = False) -> Array:
    """Those of a variable at which to draw a panel or a curve each: all of them if it takes few,
    and otherwise `count` even steps, moved to values that it takes if it is discrete.
    """
    distinct = np.unique(values)
    if len(distinct) <= MOST_SLICES:
        return distinct
    steps = np.linspace(distinct[0], distinct[-1], count)
    if not is_discrete and 4 * len(distinct) > values.size and (distinct % 1).any():
        return steps
    return np.unique(distinct[np.abs(distinct[:, None] - steps).argmin(axis=0)])


def slices(model: FittedModel, term: Term, key: str) -> Frame:
    """Some of the levels, periods or values that one of a term's variables takes."""
    column = model.observations.frame.finest[key]
    if isinstance(column, pd.Categorical):
        values = column.unique().sort_values()
    else:
        values = np.unique(column) if key == term.basis.period_key else telling_values(column, 3)
    return Frame({key: values}, len(values))


def curve_points(values: Array, size: int, usual: int) -> Array:
    """The `usual` number of even steps, unless that is under two for each of a curve's `size`
    functions. Then there are more, and more again where the data are, as the knots may be.
    """
    if 2 * size <= usual:
        return np.linspace(values.min(), values.max(), usual)
    count = min(_POINTS_A_FUNCTION * size, 10_000)
    even, step = np.linspace(values.min(), values.max(), count, retstep=True)
    dense = np.quantile(np.unique(values), np.linspace(0, 1, count))
    return np.union1d(even, dense[:-1][np.diff(dense) < step / 2])


def default_grid(model: FittedModel, term: Term) -> Frame:
    keys, surface = term.basis.keys, surface_of(model, term)
    if surface is None:
        count = 100 if len(keys) == 1 else 30 if len(keys) < 4 else 5
        axes = {key: axis(model, term, key, count) for key in keys}
        for along in numeric_keys(model, term) if term.basis.smooth.has_curves else []:
            size = term.size // prod(own.size for key, own in axes.items() if key != along)
            points = curve_points(model.observations.frame.finest[along], size, count)
            axes[along] = Frame({along: points}, len(points))
        return reduce(crossed, axes.values())
    pair, mesh = surface
    others = [axis(model, term, key, 5) for key in keys if key not in pair]
    x, y = np.meshgrid(*lattice(mesh, 600 if others else 1500, bool(term.basis.smooth.meshes())))
    inside = mesh.contains(x, y)
    return reduce(
        crossed, others, Frame({pair[0]: x[inside], pair[1]: y[inside]}, int(inside.sum()))
    )
