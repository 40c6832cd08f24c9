"""What a map colours: cells, polygons or dots. Each has one value, or NaN."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import shapely
from matplotlib import collections, path
from matplotlib.axes import Axes

from geogam.plot import canvas
from geogam.plot.scales import Scale
from geogam.rasters.lattice import edges_between
from geogam.utils.arrays import Array
from geogam.utils.caching import cached_property


class Shapes:
    noun: ClassVar[str]

    @property
    def size(self) -> int:
        raise NotImplementedError

    def draw(self, ax: Axes, values: Array, scale: Scale) -> collections.Collection:
        raise NotImplementedError

    def bounds(self, shown: Array) -> Array:
        """The lower left and the upper right corner of the box round those that are `shown`."""
        raise NotImplementedError


def _padded(low: Array, high: Array, share: float) -> Array:
    margin = share * ((high - low).max() or 1)
    return np.array([low - margin, high + margin])


@dataclass
class Pixels(Shapes):
    """The centres are a vector along each axis, or a matrix each. Cells count with x fastest."""

    x: Array
    y: Array

    noun = "cells"

    @property
    def _shape(self) -> tuple[int, ...]:
        return (len(self.y), len(self.x)) if self.x.ndim == 1 else self.x.shape

    @property
    def size(self) -> int:
        return int(np.prod(self._shape))

    @cached_property
    def _corners(self) -> Array:
        """(2, rows + 1, columns + 1)."""
        if self.x.ndim == 1:
            return np.array(np.meshgrid(edges_between(self.x), edges_between(self.y)))
        wider = np.pad([self.x, self.y], ((0, 0), (1, 1), (1, 1)), "reflect", reflect_type="odd")
        return (wider[:, 1:, 1:] + wider[:, 1:, :-1] + wider[:, :-1, 1:] + wider[:, :-1, :-1]) / 4

    def draw(self, ax: Axes, values: Array, scale: Scale) -> collections.Collection:
        cells = np.ma.masked_invalid(values.reshape(self._shape))
        return ax.pcolormesh(
            *self._corners, cells, cmap=scale.colours, norm=scale.norm, rasterized=True
        )

    def bounds(self, shown: Array) -> Array:
        row, column = np.nonzero(shown.reshape(self._shape))
        box = self._corners[:, row.min() : row.max() + 2, column.min() : column.max() + 2]
        return np.array([box.min(axis=(1, 2)), box.max(axis=(1, 2))])


@dataclass
class Polygons(Shapes):
    """One with no value is grey."""

    polygons: Sequence[shapely.Geometry] | Array

    noun = "regions"

    @property
    def size(self) -> int:
        return len(self.polygons)

    @cached_property
    def _paths(self) -> list[path.Path]:
        return list(map(canvas.as_path, self.polygons))

    def draw(self, ax: Axes, values: Array, scale: Scale) -> collections.Collection:
        patches = collections.PathCollection(
            self._paths,
            array=values,
            cmap=scale.colours.with_extremes(bad="0.7"),
            norm=scale.norm,
            edgecolors="0.3" if self.size <= 2000 else "face",
            linewidths=0.3 if self.size <= 400 else 0.1,
        )
        ax.add_collection(patches)
        return patches

    def bounds(self, shown: Array) -> Array:
        low, high = shapely.total_bounds(self.polygons).reshape(2, 2)
        return _padded(low, high, 0.01)


@dataclass
class Dots(Shapes):
    points: Array

    noun = "sites"

    @property
    def size(self) -> int:
        return len(self.points)

    def draw(self, ax: Axes, values: Array, scale: Scale) -> collections.Collection:
        shown = np.isfinite(values)
        (x, y), size = self.points[shown].T, float(np.clip(8000 / max(shown.sum(), 1), 4, 30))
        return ax.scatter(
            x,
            y,
            size,
            values[shown],
            cmap=scale.colours,
            norm=scale.norm,
            linewidths=0.1,
            edgecolors="0.5",
            rasterized=len(x) > 5000,
        )

    def bounds(self, shown: Array) -> Array:
        return _padded(self.points[shown].min(axis=0), self.points[shown].max(axis=0), 0.03)
