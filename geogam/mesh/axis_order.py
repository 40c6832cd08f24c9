"""Which way round to take a boundary whose table has latitude, or y, before longitude, or x.

By itself, its mesh has longitude first, as the columns' names say. But a model or a query may just
as well follow the table, so such a mesh is turned to suit whoever uses it.
"""

from __future__ import annotations

import copy
from collections.abc import Callable, Sequence

import numpy as np
import shapely

from geogam.mesh.generate import Region
from geogam.mesh.triangulation import Triangulation
from geogam.tables.coordinates import named_order
from geogam.utils.arrays import Array, evenly_thinned
from geogam.utils.notes import warn


def mesh_to_suit(mesh: Triangulation, axes: Sequence[str], x: Array, y: Array) -> Triangulation:
    """The mesh for a model whose coordinates have these names and values."""
    if mesh._in_table_order is None:
        return mesh
    settled = copy.copy(mesh)
    settled._in_table_order = None
    return mesh._in_table_order() if _follows_table(settled.contains, axes, x, y) else settled


def region_to_suit(region: Region, axes: Sequence[str], x: Array, y: Array) -> Region:
    """The same, for a boundary that is yet to be meshed."""

    def contains(x: Array, y: Array) -> Array:
        return shapely.intersects_xy(region.polygon, x, y)

    turn = region.reordered and _follows_table(contains, axes, x, y)
    return region.transposed() if turn else region


def _follows_table(
    contains: Callable[[Array, Array], Array], axes: Sequence[str], x: Array, y: Array
) -> bool:
    """The coordinates' names decide, or else the order that puts clearly more sites inside."""
    if order := named_order(axes):
        return order == "y first"
    x, y = (evenly_thinned(np.ravel(values), 10_000) for values in (x, y))
    as_named, as_listed = contains(x, y), contains(y, x)
    if as_listed.sum() > 2 * as_named.sum():
        return True
    if (as_listed & ~as_named).any() and 2 * as_listed.sum() >= as_named.sum():
        warn(
            f"The boundary's table has latitude, or y, first, and {axes[0]} was taken to be "
            "longitude, or x. If it is not, pass the table's values as an array."
        )
    return False
