"""Rings of vertices, from arrays, tables and text files."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from itertools import chain
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import shapely

from geogam.errors import GeogamError
from geogam.tables.columns import as_numbers, stacked
from geogam.tables.coordinates import AXES, as_coordinates, named_axes, only_numbers
from geogam.tables.delimited import DelimitedFile, TextOptions
from geogam.tables.sources import BLOCK_ROWS, is_table
from geogam.tables.table import Table
from geogam.tables.wanted import EVERYTHING, Wanted
from geogam.utils.arrays import Array
from geogam.utils.notes import warn

_RING_COLUMNS = ("ring", "part", "piece", "group", "polygon", "subgroup", "id", "l1", "l2", "l3")
"""Columns that number the rings in the output of ggplot2, sf and GIS programs."""


class Rings(NamedTuple):
    vertices: list[Array]
    reordered: bool = False
    """Whether the usual meaning of two columns' names reversed their order in the table."""


def _is_ring(item: object) -> bool:
    if is_table(item):
        return not isinstance(item, Mapping) or any(map(pd.api.types.is_list_like, item.values()))
    if not isinstance(item, list | tuple | np.ndarray):
        return False
    return len(item) > 0 and pd.api.types.is_list_like(item[0])


def are_named_rings(source: object) -> bool:
    """Whether this is a dict of rings, and not a dict of columns."""
    return isinstance(source, Mapping) and bool(source) and all(map(_is_ring, source.values()))


def from_numbers(source: object, axes: Sequence[str]) -> Rings:
    """From an (n, 2) array, a list of records, or a list or dict of rings in any form."""
    if isinstance(source, Mapping):
        source = list(source.values())
    if isinstance(source, list | tuple) and source:
        if _is_ring(source[0]):
            parts = [
                from_table(Table.read(item), axes) if is_table(item) else from_numbers(item, axes)
                for item in source
            ]
            rings = [ring for part in parts for ring in part.vertices]
            return Rings(rings, all(part.reordered for part in parts))
        if isinstance(source[0], Mapping):
            return from_table(Table.read(pd.DataFrame(source)), axes)
    return Rings(_split(as_coordinates(source, "The boundary"), ()))


def from_file(path: Path, axes: Sequence[str]) -> Rings:
    usual = frozenset([*axes, *chain.from_iterable(chain(*AXES))])
    file = DelimitedFile(path, Wanted(usual), TextOptions())
    pair = named_axes(file.names, axes)
    numbering = [name for name in file.names if name.casefold() in _RING_COLUMNS]
    wanted = Wanted.exactly([*pair, *numbering]) if pair else Wanted(usual) | EVERYTHING
    file = DelimitedFile(path, wanted, TextOptions())
    return from_table(Table(stacked(list(file.blocks(BLOCK_ROWS)))), axes, file.gaps)


def from_table(table: Table, axes: Sequence[str], gaps: Collection[int] = ()) -> Rings:
    """`gaps` are the rows that follow an empty line."""
    pair = named_axes(table.names, axes) or only_numbers(table)
    vertices = np.column_stack([as_numbers(table[name], name) for name in pair])
    starts: set[int] = set()
    for name in table.names:
        if name.casefold() in _RING_COLUMNS and name not in pair:
            changes = np.flatnonzero(np.diff(pd.factorize(table[name].ffill())[0])) + 1
            if np.diff(np.r_[0, changes, len(vertices)]).min() >= 3:
                starts.update(changes)
    rings = _split(vertices, starts)
    gaps = {gap for gap in gaps if 0 < gap < len(vertices)} - starts
    reordered = pair != list(axes) and table.names.index(pair[0]) > table.names.index(pair[1])
    return Rings(_split_at_gaps(vertices, starts, gaps, rings) if gaps else rings, reordered)


def _split_at_gaps(
    vertices: Array, starts: set[int], gaps: set[int], joined: list[Array]
) -> list[Array]:
    """An empty line may part two rings, or be a slip within one."""
    apart = _split(vertices, starts | gaps)
    if min(map(len, apart)) < 3 or len(apart) == len(joined):
        return joined
    if not all(shapely.Polygon(ring).is_valid for ring in joined):
        return apart
    warn(
        f"The empty line before data row {min(gaps) + 1} was not taken to end a ring. If it does, "
        "write NA there for both coordinates."
    )
    return joined


def _split(vertices: Array, starts: Collection[int]) -> list[Array]:
    """Cut at the `starts`, at rows that are all missing, and wherever a ring has closed."""
    is_gap = np.isnan(vertices).all(axis=1)
    if (faulty := ~is_gap & ~np.isfinite(vertices).all(axis=1)).any():
        raise GeogamError(
            f"Vertex {faulty.argmax() + 1} of the boundary is {vertices[faulty][0].tolist()}. Give "
            "two finite coordinates, or leave both missing to end a ring."
        )
    rings = []
    for part in np.split(vertices, sorted({*starts, *np.flatnonzero(is_gap)})):
        part = part[~np.isnan(part[:, 0])]
        while len(part):
            returns = np.flatnonzero((part[3:-3] == part[0]).all(axis=1))
            stop = returns[0] + 4 if len(returns) else len(part)
            rings.append(part[:stop])
            part = part[stop:]
    return rings


def as_polygon(ring: Array) -> shapely.Polygon:
    if len(ring) < 3:
        raise GeogamError(
            f"A boundary ring needs three or more vertices, and the one at {ring[0].tolist()} has "
            f"{len(ring)}. A row of missing values ends a ring."
        )
    polygon = shapely.Polygon(ring)
    steps = np.hypot(*np.diff(ring, axis=0).T)
    jumps_about = len(ring) > 20 and np.median(steps) > 0.15 * np.ptp(ring, axis=0).max()
    if jumps_about and not polygon.is_valid:
        raise GeogamError(
            "The ring crosses itself all over, as a cloud of points would. List the vertices "
            "in order round the boundary, or use triangulate(points=...)."
        )
    return polygon
