"""A raster's cells as rows of a table, a block at a time; and results put back in their shape."""

from __future__ import annotations

import re
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import product
from math import prod
from typing import TYPE_CHECKING, Self

import numpy as np
import pandas as pd

from geogam.rasters.layers import Layer
from geogam.rasters.places import Place
from geogam.rasters.raster import Raster
from geogam.tables.sources import BLOCK_ROWS, Source
from geogam.tables.table import Table
from geogam.utils.arrays import Array, chunks
from geogam.utils.notes import collecting_notes, note
from geogam.utils.progress import progress

if TYPE_CHECKING:
    from xarray import Variable

AXES = ("(x)", "(y)")
"""The keys of the layers that only serve to work out other columns."""


@dataclass
class Cells:
    """The `layers` that are wanted, by their columns' names, over the dimensions `sizes`."""

    layers: dict[str, Layer]
    sizes: dict[Hashable, int]
    source: Place | None = None
    targets: list[Place] = field(default_factory=list)
    """Columns to be worked out from the cells' centres, which are in the terms of `source`."""

    @classmethod
    def of(cls, raster: Raster, layers: Mapping[str, Layer], targets: Sequence[Place] = ()) -> Self:
        """Dimensions other than those of space are kept only if some layer has them."""
        layers, source = dict(layers), raster.place if targets else None
        if source is not None:
            layers |= {key: raster.layers[name] for key, name in zip(AXES, source.names)}
        used = {*raster.plane, *(dim for layer in layers.values() for dim in layer.stored.dims)}
        sizes = {dim: size for dim, size in raster.sizes.items() if dim in used}
        return cls(layers, sizes, source, list(targets))

    @property
    def size(self) -> int:
        return prod(self.sizes.values())

    @property
    def is_lazy(self) -> bool:
        return any(layer.stored.chunks is not None for layer in self.layers.values())

    def frame(self, first: int = 0) -> pd.DataFrame:
        """A row for each cell, with the last dimension fastest, numbered from `first`."""
        columns = {name: layer.column(self.sizes) for name, layer in self.layers.items()}
        if self.source is not None:
            centres = np.column_stack([columns.pop(key).to_numpy(float) for key in AXES])
            for target in self.targets:
                columns = target.columns(target.converted(centres, self.source)) | columns
        columns.pop("", None)  # the half of a pair that is not wanted
        frame = pd.DataFrame(columns, pd.RangeIndex(self.size), copy=False)
        return frame.set_axis(pd.RangeIndex(first, first + self.size))

    def blocks(self, most: int = BLOCK_ROWS) -> Iterator[pd.DataFrame]:
        """Runs of consecutive rows of `frame`."""
        first, cuts, room = 0, list[list[slice]](), most
        for size in reversed(self.sizes.values()):
            cuts.insert(0, list(chunks(size, room)))
            room = room // size if size else 0
        for parts in product(*cuts):
            window = dict(zip(self.sizes, parts))
            layers = {name: layer.within(window) for name, layer in self.layers.items()}
            sizes = {dim: part.stop - part.start for dim, part in window.items()}
            block = replace(self, layers=layers, sizes=sizes).frame(first)
            first += len(block)
            yield block

    def each_block(self, work: Callable[[Table], object], most: int = BLOCK_ROWS) -> None:
        """Do some work on every block. A warning that several give is passed on once."""
        with collecting_notes() as notes, progress("Cells", -(-self.size // most)) as bar:
            for block in self.blocks(most):
                work(Table(block))
                bar.update()
        alike: dict[str, list[tuple[str, bool]]] = {}
        for remark in dict.fromkeys(notes):
            alike.setdefault(re.sub(r"[-+e\d.,]*\d", "", remark[0]), []).append(remark)
        for (message, is_warning), *others in alike.values():
            more = " That is for one block of the raster's cells; others are alike."
            note(message + more * bool(others), is_warning)

    def holding(self, stored: Sequence[Variable]) -> Self:
        """The same layers with other stored values, such as one of Dask's chunks of them."""
        pairs = zip(self.layers.items(), stored)
        layers = {name: replace(layer, stored=own) for (name, layer), own in pairs}
        found = {dim: size for own in stored for dim, size in own.sizes.items()}
        return replace(self, layers=layers, sizes={dim: found.get(dim, 1) for dim in self.sizes})

    def no_rows(self) -> pd.DataFrame:
        """The columns of `frame`, with nothing read."""
        from xarray import Variable

        nothing = [
            Variable(["(row)"], np.zeros(0, own.stored.dtype)) for own in self.layers.values()
        ]
        return replace(self.holding(nothing), sizes={"(row)": 0}).frame()

    def has_data(self, table: Table) -> Array:
        """Which rows of a block have a value in any layer that varies both ways over space."""
        names = [n for n, own in self.layers.items() if own.stored.ndim > 1 and n not in AXES]
        known = [table[name].notna().to_numpy() for name in names if not name.startswith("(")]
        return np.any(known, axis=0) if known else np.ones(len(table.labels), dtype=bool)


class RasterSource(Source):
    """A raster as the data of a fit."""

    def __init__(self, raster: Raster, wanted: Sequence[str], rows: int) -> None:
        self.names, self.rows = list(raster.layers), rows
        self.cells = Cells.of(raster, {name: raster.layers[name] for name in wanted})

    def blocks(self) -> Iterator[pd.DataFrame]:
        return self.cells.blocks(self.rows)
