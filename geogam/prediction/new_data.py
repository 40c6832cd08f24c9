"""New data of any kind: a table, a table whose covariates are in a grid, or a raster."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd

from geogam.errors import GeogamError, listing
from geogam.formula.scope import columns_in
from geogam.model.state import FittedModel
from geogam.prediction.places import places_of
from geogam.rasters.cells import Cells
from geogam.rasters.grids import Grid, RasterGrid, open_grid
from geogam.rasters.layers import Layer
from geogam.rasters.opening import is_labelled, is_raster, open_raster
from geogam.rasters.places import LATITUDES, LONGITUDES, Place
from geogam.rasters.raster import Raster
from geogam.rasters.sampling import Sampler, columns_to_locate
from geogam.rasters.stacking import stacked, with_arrays
from geogam.tables import crs
from geogam.tables.columns import kind_of
from geogam.tables.table import Table
from geogam.tables.wanted import Wanted
from geogam.utils.notes import warn


def as_raster(model: FittedModel, new: object) -> Raster | None:
    """None for a table. An array of two dimensions is a layer, unless the model took a matrix."""
    if isinstance(new, Raster | RasterGrid):
        return new if isinstance(new, Raster) else new.raster
    if not is_raster(new, model.recipe.memory.inputs):
        return None
    inputs = model.inputs
    if isinstance(new, Mapping) and any(
        name in new and inputs.frame[name].ndim > 1 and variable.kind != "points"
        for name, variable in inputs.variables.items()
    ):
        return None
    return open_raster(new, [place.names for place in places_of(model)])


def table_with_covariates(
    model: FittedModel, new: object, grid: object, needed: Sequence[str], *arguments: object
) -> object:
    """New rows with what they lack of the `needed` columns, from `grid` or the model's own."""
    recipe = model.recipe
    if grid is not None and new is None:
        raise GeogamError(
            "grid= holds covariates for the rows that are given. To predict the grid's own cells, "
            "pass it first, in the rows' place."
        )
    if new is None or (grid is None and not set(needed) & set(recipe.gridded)):
        return new
    places = places_of(model)
    opened = recipe.grid if grid is None else open_grid(grid, places)
    wanted = Wanted() if opened is None else columns_to_locate(opened, places, new)
    table = recipe.read(new, *arguments, also=wanted)
    lacking = [name for name in needed if name not in table]
    if opened is None:
        if lost := [name for name in recipe.gridded if name in lacking]:
            raise GeogamError(
                f"The model read {listing(lost)} from a grid, which a saved model does not hold. "
                "Pass that as grid=, here or to load(), or add the columns to the rows."
            )
        return table
    for name in lacking:
        if name not in opened.names and (grid is not None or name in recipe.gridded):
            raise opened.lacking(name)
    asked = [name for name in columns_in(*arguments).among(opened.names) if name not in table]
    names = [name for name in dict.fromkeys([*lacking, *asked]) if name in opened.names]
    return _sampled(model, table, opened, names, " and get NaN") if names else table


def _sampled(
    model: FittedModel, table: Table, grid: Grid, names: list[str], fate: str | None
) -> Table:
    responses = model.columns_behind([model.recipe.response])
    grid = grid.with_codes([name for name in names if _takes_numbers(model, name)])
    sampler = Sampler.suiting(table, grid, names, places_of(model), responses)
    columns, counts = sampler.read(table)
    if fate is not None and (message := sampler.report(counts, fate)):
        warn(message + sampler.missed(table) * sampler.found_nothing(counts))
    return table.with_columns(columns)


def _takes_numbers(model: FittedModel, name: str) -> bool:
    """Whether a layer of named classes was fitted by its codes."""
    variable = model.inputs.variables.get(name)
    if variable is None:
        return False
    return variable.levels is None or pd.api.types.is_numeric_dtype(variable.levels)


@dataclass
class NewCells:
    """A raster's cells, with the columns that a model needs."""

    model: FittedModel
    raster: Raster
    cells: Cells
    arguments: dict[str, object]
    """Those that were given a value for each cell now name a layer."""
    grid: Grid | None
    gridded: list[str]
    """The columns that come from `grid`."""

    @classmethod
    def read(
        cls,
        model: FittedModel,
        raster: Raster,
        grid: object,
        needed: Sequence[str],
        *,
        may_lack: bool = False,
        **arguments: object,
    ) -> Self:
        """With `may_lack`, needed columns that the raster does not have are left out."""
        for name, value in arguments.items():
            if is_labelled(value) or np.ndim(value) > 1:  # type: ignore[arg-type]
                raster, arguments[name] = _with_layer(raster, f"({name})", value), f"({name})"
            elif np.ndim(value) and not all(isinstance(own, str) for own in value):  # type: ignore
                raise GeogamError(
                    f"With a raster, {name}= must name a layer, or be an array of its shape."
                )
        places, opened = places_of(model), None
        needed = _of_the_cells(model, raster, needed)
        raster = _with_times(model, raster, needed)
        named = [*needed, *columns_in(*arguments.values()).names]
        targets = _targets(model, raster, places, named)
        derived = {name for target in targets for name in target.names}
        layers: dict[str, Layer] = {}
        for name in (own for own in named if own not in derived and _holds(raster, own, targets)):
            layer = raster.layers[name]
            layers[name] = layer.as_codes() if _takes_numbers(model, name) else layer
        lacking = [name for name in needed if name not in layers and name not in derived]
        lacking = [] if may_lack else lacking
        if lacking and grid is not None:
            opened = open_grid(grid, places)
            targets.append(replace(raster.place, names=("(east)", "(north)")))
        for name in lacking:
            if opened is None or name not in opened.names:
                raise raster.lacking(name)
        return cls(model, raster, Cells.of(raster, layers, targets), arguments, opened, lacking)

    @property
    def completion(self) -> Callable[[Table], Table]:
        """What adds the columns from `grid` to a block of the cells. It holds no raster else."""
        if self.grid is None:
            return _unchanged
        grid = self.grid.with_codes([n for n in self.gridded if _takes_numbers(self.model, n)])
        return Sampler(grid, self.cells.targets[-1], self.gridded).completed

    @property
    def crs(self) -> str | None:
        """The model's, which is that of a raster that states none, unless it is in degrees."""
        system = next((place.crs for place in places_of(self.model) if place.crs), None)
        has_own = self.raster.axes is not None and self.raster.place.system
        return self.raster.place.system if has_own and system else system


def _of_the_cells(model: FittedModel, raster: Raster, needed: Sequence[str]) -> Sequence[str]:
    """In place of a region's own variables, what tells which region a cell is in."""
    membership = model.recipe.membership
    regional = set(membership.own_columns if membership else ()) & set(needed) - set(raster.layers)
    if membership is None or not regional:
        return needed
    keys = [key for key in membership.keys if key in raster.layers] or membership.keys[:1]
    locators = [*keys, *(model.recipe.located_by if membership.shapes else [])]
    return list(dict.fromkeys([*(name for name in needed if name not in regional), *locators]))


def _unchanged(table: Table) -> Table:
    return table


def _with_layer(raster: Raster, name: str, value: object) -> Raster:
    if not is_labelled(value):
        return with_arrays(raster, {name: value})
    return stacked({"the raster": raster, name.strip("()") + "=": open_raster({name: value})})


def _holds(raster: Raster, name: str, targets: Sequence[Place]) -> bool:
    """An axis that is merely called x or y is not a covariate of that name."""
    is_taken = name in ("x", "y") and name in (raster.axes or ()) and bool(targets)
    return name in raster.layers and not is_taken


def _targets(
    model: FittedModel, raster: Raster, places: Sequence[Place], named: Sequence[str]
) -> list[Place]:
    """The model's coordinates that must come from the cells' centres."""
    own, targets = {*raster.layers} - {*(raster.axes or ())}, list[Place]()
    for place in places if raster.axes else []:
        if set(place.names) & set(named) - own:
            is_moved = place.names != raster.axes and not crs.conflict(
                place.system, raster.place.system
            )
            if is_moved and targets and not place.system:
                continue  # two pairs cannot both be the raster's own coordinates
            targets.append(place)
    derived = {name for target in targets for name in target.names}
    lone = [name for name in named if name not in raster.layers and name not in derived]
    if raster.axes and raster.place.system:
        pair = [
            next((n for n in lone if n.casefold() in own), "") for own in (LONGITUDES, LATITUDES)
        ]
        if any(pair):
            targets.append(Place(tuple(pair), crs.LONGITUDE_LATITUDE))
    return targets


def _with_times(model: FittedModel, raster: Raster, needed: Sequence[str]) -> Raster:
    """A raster's one time also serves as the model's date, its `year` and its `month`."""
    times = {
        name: column
        for name, layer in raster.layers.items()
        if name in raster.coords and layer.stored.ndim < 2 and layer.stored.dtype.kind in "MO"
        if kind_of(column := layer.column()) == "time"
    }
    variables = model.inputs.variables
    lacking = [name for name in needed if name not in raster.layers and name in variables]
    if len(times) != 1:
        return raster
    ((time, column),), layers = times.items(), dict(raster.layers)
    dates = [name for name in lacking if variables[name].kind == "date"]
    for name in lacking:
        stored = layers[time].stored.to_base_variable()
        if name.casefold() in ("year", "month") and name not in dates:
            values = getattr(column.dt, name.casefold()).to_numpy()
            layers[name] = Layer(stored.copy(data=values.reshape(stored.shape)))
        elif [name] == dates:
            layers[name] = layers[time]
    return replace(raster, layers=layers)
