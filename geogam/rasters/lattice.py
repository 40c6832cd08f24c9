"""Rectangular cells, known by their centres, and the cells of a table whose rows lie on such."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Self

import numpy as np

from geogam.utils.arrays import Array

_MOST_CELLS = 200_000_000
_ROUNDING = 0.15
"""The share of a step by which a centre may be off, as when degrees are saved to few digits."""


def edges_between(centres: Array) -> Array:
    """The n + 1 edges of n cells, in their own order. Steps that are nearly even are made so."""
    centres = np.asarray(centres, dtype=float)
    if len(centres) == 1:
        return np.full(2, np.nan)
    even, step = np.linspace(centres[0], centres[-1], len(centres), retstep=True)
    if np.abs(centres - even).max() < _ROUNDING * abs(step):
        return centres[0] + step * (np.arange(len(centres) + 1) - 0.5)
    middles = (centres[1:] + centres[:-1]) / 2
    return np.r_[2 * centres[0] - middles[0], middles, 2 * centres[-1] - middles[-1]]


@dataclass
class Lattice:
    """The centres along each axis, rising or falling. Cells are numbered with x fastest."""

    x: Array
    y: Array

    @classmethod
    def under(cls, points: Array) -> Self | None:
        """The lattice that some (n, 2) points fill, but for gaps; None if they are scattered."""
        points = points[np.isfinite(points).all(axis=1)]
        distinct = [np.unique(values) for values in points.T]
        if min(map(len, distinct)) < 2:
            return None
        x, y = map(_even_steps, distinct)
        if x is not None and y is not None and len(x) * len(y) <= _MOST_CELLS:
            cells = np.unique(cls(x, y).locate(points))
            if (np.isin(cells + 1, cells) | np.isin(cells + len(x), cells)).mean() > 0.7:
                return cls(x, y)
        is_full = len(np.unique(points @ [1, 1j])) > len(distinct[0]) * len(distinct[1]) / 2
        return cls(*distinct) if is_full else None

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.y), len(self.x)

    def locate(self, points: Array) -> Array:
        """Each point's cell, or -1. One on an edge is in the cell east or south of it, as GDAL has
        it for a raster with north at the top.
        """
        return cells_between(edges_between(self.x), edges_between(self.y), points)


def cells_between(x: Array, y: Array, points: Array) -> Array:
    """`Lattice.locate`, from the cells' edges."""
    column, row = _place(points[:, 0], x), _place(-points[:, 1], -y)
    return np.where((column < 0) | (row < 0), -1, row * (len(x) - 1) + column)


def _place(values: Array, edges: Array) -> Array:
    count, is_falling = len(edges) - 1, edges[0] > edges[-1]
    edges = edges[::-1] if is_falling else edges
    slack = 1e-9 * (edges[1] - edges[0])
    found = (np.searchsorted(edges, values + slack, "right") - 1).clip(0, count - 1)
    inside = (values >= edges[0] - slack) & (values <= edges[-1] + slack)
    return np.where(inside, count - 1 - found if is_falling else found, -1)


def _even_steps(distinct: Array) -> Array | None:
    """Even steps that pass through each of some sorted values, if there are such."""
    gaps = np.diff(distinct)
    # Rounding can give one centre two spellings, and the gap between those is no step.
    usual = np.quantile(gaps, 0.9, method="lower")
    real = gaps[gaps > 0.02 * usual]
    counts = np.r_[0, np.round(gaps / np.median(real[real < 1.5 * real.min()])).cumsum()]
    if counts[-1] > _MOST_CELLS**0.75:
        return None
    even, step = np.linspace(distinct[0], distinct[-1], int(counts[-1]) + 1, retstep=True)
    return even if np.abs(distinct - even[counts.astype(int)]).max() < _ROUNDING * step else None
