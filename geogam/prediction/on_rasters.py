"""Predictions and totals for the cells of a raster."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from geogam.errors import GeogamError, listing
from geogam.formula.scope import columns_in
from geogam.mesh.charts import FLAT
from geogam.mesh.sites import bounding_box
from geogam.model.posterior import Posterior
from geogam.prediction.new_data import NewCells
from geogam.prediction.new_rows import NewRows, Request
from geogam.prediction.places import places_of
from geogam.prediction.totals import summed
from geogam.prediction.zones import Zones
from geogam.rasters import results
from geogam.rasters.areas import cell_areas
from geogam.rasters.layers import Layer
from geogam.rasters.opening import import_xarray
from geogam.rasters.results import Outline, Result, Work
from geogam.tables.columns import stacked
from geogam.tables.table import Table
from geogam.utils.arrays import Array
from geogam.utils.notes import warn

_AREA = "(area)"


@dataclass
class _Counted:
    """Some work on completed blocks, which counts the cells that have data and get no result."""

    work: Work
    completion: Callable[[Table], Table]
    full: int = 0
    lost: int = 0

    def __call__(self, block: Table) -> pd.Series | pd.DataFrame:
        table = self.completion(block)
        found, is_full = self.work(table), table.is_complete()
        self.full += int(is_full.sum())
        self.lost += int((pd.DataFrame(found).isna().all(axis=1).to_numpy() & is_full).sum())
        return found


def on_cells(
    new: NewCells, work: Work, name: str, has_parts: bool, dimension: str, warns: bool = True
) -> Result:
    """Some work on rows, done for every cell. It is put off if any layer is in Dask."""
    counted = _Counted(work, new.completion)
    outline = Outline.of(counted, new.cells, name, has_parts, dimension)
    if new.cells.is_lazy:
        values = results.deferred(new.cells, counted, outline.width)
    else:
        values = results.evaluated(new.cells, counted, outline.width)
    if counted.lost and (warns or counted.lost == counted.full):
        warn(
            f"{counted.lost:,} of the {counted.full:,} cells that have data get NaN. "
            + _why_lost(new, counted.lost == counted.full)
        )
    return results.as_raster(values, outline, new.cells, new.raster, new.crs)


def at_once(new: NewCells, work: Callable[[Table], pd.DataFrame]) -> Result:
    """Work whose result for one cell depends on the others, as a simultaneous band does."""
    found = work(new.completion(Table(new.cells.frame())))
    values = found.to_numpy(float).T.reshape(-1, *new.cells.sizes.values())
    outline = Outline("", found.columns, True, "")
    return results.as_raster(values, outline, new.cells, new.raster, new.crs).assign_attrs(
        found.attrs
    )


def _why_lost(new: NewCells, is_all: bool) -> str:
    meshes = [mesh for term in new.model.terms for _, mesh in term.basis.smooth.meshes()]
    if not meshes:
        return "The formula or the fit gives them no value."
    if is_all and new.raster.axes:
        return (
            f"The raster spans {bounding_box(*new.raster.centres)}; the mesh, "
            f"{bounding_box(*meshes[0].vertices.T)}. Check the units and the CRS."
        )
    return "Those outside the mesh are filled by outside='nearest'."


def summed_over_cells(
    posterior: Posterior, new: NewCells, level: float, request: Request, zones: Zones | None
) -> pd.DataFrame:
    """`summed`, over the cells that have a prediction. Each period is summed apart by default."""
    area, by, of = (new.arguments[name] for name in ("area", "by", "of"))
    raster, layers, unit = new.raster, dict(new.cells.layers), None
    if area is None:
        area, layers[_AREA], unit = _AREA, *_areas(new, request, warns=of is None)
    periods = [dim for dim in new.cells.sizes if dim not in raster.plane]
    if by is None and (periods := [dim for dim in periods if raster.sizes[dim] > 1]):
        by = [str(dim) for dim in periods]
        for dim in periods:
            numbers = import_xarray().Variable([dim], np.arange(raster.sizes[dim]))
            layers.setdefault(str(dim), raster.layers.get(str(dim), Layer(numbers)))
    new = replace(new, cells=replace(new.cells, layers=layers))
    rows = _predictable(posterior, new, request, columns_in(area, by).among(list(layers)))
    table = Table(rows)
    if zones is not None:
        table, by = zones.added_to(table, [raster.place]), [zones.name, *map(str, periods)]
    found = summed(posterior, table, area, by, of, level, request)
    found.index.names = [name and str(name).strip("()") for name in found.index.names]
    if unit is not None:
        found.attrs["area_unit"] = f"square {unit}"
    return found


def _areas(new: NewCells, request: Request, warns: bool) -> tuple[Layer, str]:
    model, recipe = new.model, new.model.recipe
    system = next((place.crs for place in places_of(model) if place.crs), None)
    in_km = model.pattern is not None and model.pattern.is_in_degrees
    system = model.pattern.system if model.pattern else system
    areas, unit = cell_areas(new.raster, system, model.chart is not FLAT, in_km)
    warns &= model.pattern is None
    offsets = columns_in(*(recipe.offsets if request.offset is None else recipe.formula_offsets))
    layers = new.cells.layers
    if warns and (own := [n for n in offsets.among(list(layers)) if layers[n].stored.ndim > 1]):
        warn(
            f"Each prediction has the offset from {listing(own)}, and was also multiplied by its "
            "cell's area. If it is already the whole cell's, give area=1."
        )
    return Layer(import_xarray().Variable(new.raster.cell_dims, areas)), unit


def _predictable(
    posterior: Posterior, new: NewCells, request: Request, masks: list[str]
) -> pd.DataFrame:
    """The rows of the cells that have a prediction and a value in the layers `masks`.

    Empty cells are no part of the domain. Others that are left out are counted in a warning.
    """
    cells, completion, kept = new.cells, new.completion, []
    state = np.zeros((3, cells.size), dtype=bool)

    def sift(block: Table) -> None:
        table = posterior.model.recipe.with_regions(completion(block))
        usable = NewRows.read(posterior.model, table, request).usable
        counts: Array = np.all([table[name].notna() for name in masks], axis=0) | (not masks)
        area = new.arguments["area"]
        counts = counts & (table[area].to_numpy() != 0 if area in masks else True)
        rows = slice(block.labels[0], block.labels[-1] + 1)
        state[:, rows] = np.broadcast_arrays(usable, counts, cells.has_data(table))
        kept.append(table.as_frame()[usable & counts])

    cells.each_block(sift)
    usable, counts, has_data = state.reshape(3, *cells.sizes.values())
    periods = tuple(axis for axis, dim in enumerate(cells.sizes) if dim not in new.raster.plane)
    wanted = counts & has_data.any(axis=periods, keepdims=True)
    if not (usable & counts).any():
        raise GeogamError(f"No cell of the raster has a prediction. {_why_lost(new, True)}")
    if lost := int((wanted & ~usable).sum()):
        warn(
            f"{lost:,} of {wanted.sum():,} cells that are not empty were left out, because they "
            f"lack some layer or have no prediction. {_why_lost(new, False)}"
        )
    return stacked(kept)
