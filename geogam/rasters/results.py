"""Work out something for every cell of a raster, and give it the raster's shape, place and CRS."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, TypeAlias

import numpy as np
import pandas as pd

from geogam.rasters.cells import Cells
from geogam.rasters.opening import import_xarray
from geogam.rasters.raster import Raster
from geogam.tables.sources import BLOCK_ROWS
from geogam.tables.table import Table
from geogam.utils.arrays import Array
from geogam.utils.notes import collecting_notes
from geogam.utils.parallel import numerics

if TYPE_CHECKING:
    from xarray import DataArray, Dataset

Work: TypeAlias = "Callable[[Table], pd.Series | pd.DataFrame]"
Result: TypeAlias = "DataArray | Dataset"
_VALUES_AT_ONCE = 10_000_000


@dataclass
class Outline:
    """The form of a result: its name, or the `columns` of its table."""

    name: str
    columns: pd.Index | None
    has_parts: bool
    """Whether the columns' first level is fit, se and so on, which become a Dataset's variables."""
    dimension: str
    """The name of the dimension that any other level becomes."""

    @classmethod
    def of(cls, work: Work, cells: Cells, name: str, has_parts: bool, dimension: str) -> Outline:
        """Found by doing the work for no cells, which also brings out any fault in the request."""
        with collecting_notes():
            found = work(Table(cells.no_rows()))
        return cls(name, found.columns if found.ndim == 2 else None, has_parts, dimension)

    @property
    def width(self) -> int:
        return 1 if self.columns is None else len(self.columns)


def evaluated(cells: Cells, work: Work, width: int) -> Array:
    """(width, *sizes), worked out a block at a time."""
    values = np.empty((width, cells.size))

    def fill(table: Table) -> None:
        rows = slice(table.labels[0], table.labels[-1] + 1)
        values[:, rows] = work(table).to_numpy(float).reshape(-1, width).T

    if cells.size:
        cells.each_block(fill, min(BLOCK_ROWS, max(_VALUES_AT_ONCE // width, 1000)))
    return values.reshape(width, *cells.sizes.values())


class _Task:
    """The work for one chunk. Dask is given it once, and does not look inside."""

    def __init__(self, cells: Cells, work: Work, width: int) -> None:
        self.dims = [layer.stored.dims for layer in cells.layers.values()]
        nothing = import_xarray().Variable((), 0)
        layers = {name: replace(layer, stored=nothing) for name, layer in cells.layers.items()}
        self.cells, self.work, self.width = replace(cells, layers=layers), work, width

    def run(self, *chunks: Array) -> Array:
        stored = [import_xarray().Variable(*pair) for pair in zip(self.dims, chunks)]
        with numerics():
            return evaluated(self.cells.holding(stored), self.work, self.width)


def deferred(cells: Cells, work: Work, width: int) -> Array:
    """The same as a Dask array, in the layers' own chunks."""
    import dask.array

    arguments: list[object] = []
    for layer in cells.layers.values():
        stored = layer.stored.to_base_variable()
        arguments += [(stored if stored.chunks is not None else stored.chunk(-1)).data, stored.dims]
    task = dask.delayed(_Task(cells, work, width), traverse=False)
    return dask.array.blockwise(
        _Task.run,
        ("(result)", *cells.sizes),
        task,
        None,
        *arguments,
        new_axes={"(result)": width},
        meta=np.zeros((0,) * (len(cells.sizes) + 1)),
    )


def as_raster(
    values: Array, outline: Outline, cells: Cells, raster: Raster, crs: str | None
) -> Result:
    """`values` are (width, *sizes). `crs` is for a raster that states none."""
    xarray, dims, columns = import_xarray(), list(cells.sizes), outline.columns
    coords: dict[Hashable, object] = {
        name: own.copy(deep=False)
        for name, own in raster.coords.items()
        if set(own.dims) <= set(dims)
    }
    extra = outline.dimension + "_" * (outline.dimension in (*dims, *coords))
    if columns is None:
        variables = {outline.name: (dims, values[0])}
    elif not outline.has_parts:
        variables, coords[extra] = {outline.name: ([extra, *dims], values)}, list(columns)
    elif columns.nlevels == 1:
        variables = {name: (dims, values[place]) for place, name in enumerate(columns)}
    else:
        parts = columns.unique(0)
        count = len(columns) // len(parts)
        coords[extra] = list(columns.get_level_values(1)[:count])
        variables = {
            part: ([extra, *dims], values[place * count : (place + 1) * count])
            for place, part in enumerate(parts)
        }
    result = _placed(xarray.Dataset(variables, coords), raster, crs)
    return result if outline.has_parts else result[outline.name]


def _placed(result: Dataset, raster: Raster, crs: str | None) -> Dataset:
    """Mark the axes, the CRS and the missing value as rioxarray looks for them."""
    if raster.axes is not None and raster.lattice is not None:
        for name, axis in zip(raster.axes, "XY"):
            if name in result.coords:
                result[name].attrs = result[name].attrs | {"axis": axis}
    mappings = [key for key, own in result.coords.items() if "crs_wkt" in own.attrs]
    if system := raster.crs or crs:
        result = result.rio.write_crs(system, next(iter(mappings), "spatial_ref"), inplace=True)
    for variable in result.data_vars.values():
        variable.encoding["_FillValue"] = np.nan
    return result
