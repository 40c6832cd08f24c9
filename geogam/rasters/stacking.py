"""Join layers that were given apart into one raster, provided that they line up."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from geogam.errors import GeogamError, listing
from geogam.mesh.sites import bounding_box
from geogam.rasters.georeference import axes_of
from geogam.rasters.layers import Layer
from geogam.rasters.raster import Raster
from geogam.tables import crs
from geogam.utils.arrays import Array

if TYPE_CHECKING:
    from xarray import Variable

_MISFIT = 0.02
"""The share of a cell by which two grids may differ, as coordinates are often single precision."""


def _layer(dims: Sequence[Hashable], values: Array, name: str) -> Layer:
    from xarray import Variable

    if isinstance(values, np.ma.MaskedArray):
        gap = np.array(np.nan if values.dtype.kind in "biuf" else None)
        values = np.where(np.ma.getmaskarray(values), gap, values.data)
    return Layer.of(Variable(dims, values), name)


def stacked(rasters: Mapping[str, Raster]) -> Raster:
    """On the first one's grid. The keys name them in errors."""
    (first_name, whole), *others = rasters.items()
    for name, raster in others:
        raster = _lined_up(raster, whole, name, first_name)
        if twice := set(raster.covariates) & set(whole.covariates):
            raise GeogamError(f"Two layers are called {listing(twice)}. Name them by a dict.")
        whole = Raster(
            raster.layers | whole.layers,
            raster.coords | whole.coords,
            {dim: size for dim, size in raster.sizes.items() if dim not in whole.sizes}
            | whole.sizes,
            whole.axes,
            whole.crs or raster.crs,
        )
    return whole


def _lined_up(raster: Raster, model: Raster, name: str, other: str) -> Raster:
    """A raster's own layers, with the dimensions and the directions of another."""

    def misfit(how: str) -> GeogamError:
        return GeogamError(
            f"The layer {name} does not line up with {other}: {how}. Put it on that grid, as with "
            "its .rio.reproject_match()."
        )

    def described(own: Raster) -> str:
        cells = " x ".join(str(own.sizes[dim]) for dim in own.cell_dims)
        return f"{cells} cells" + (f" over {bounding_box(*own.centres)}" if own.axes else "")

    if crs.conflict(raster.crs, model.crs):
        raise misfit(f"its CRS is {raster.crs:.40}, and not {model.crs:.40}")
    apart = f"it has {described(raster)}, and not {described(model)}"
    pairs = dict(zip(raster.cell_dims, model.cell_dims))
    if [raster.sizes[dim] for dim in pairs] != [model.sizes[dim] for dim in model.cell_dims]:
        raise misfit(apart)
    flipped: dict[Hashable, slice] = {}
    for dim, own, wanted in (
        zip(raster.cell_dims[::-1], raster.centres, model.centres)
        if raster.axes and model.axes
        else []
    ):
        slack = _MISFIT * np.ptp(wanted) / max(max(wanted.shape) - 1, 1)
        if own.shape == wanted.shape and own.ndim == 1 and np.abs(own - wanted).max() > slack:
            flipped[dim], own = slice(None, None, -1), own[::-1]
        if own.shape != wanted.shape or np.abs(own - wanted).max() > slack:
            raise misfit(apart)
    for dim in set(raster.sizes) & set(model.sizes) - set(pairs):
        ours, theirs = (
            np.asarray(own.coords.get(dim, range(own.sizes[dim]))) for own in (raster, model)
        )
        if not np.array_equal(ours, theirs):
            raise GeogamError(
                f"The layers {name} and {other} have different values of {dim!r}. Select the same "
                "ones in both, as with xarray.align()."
            )
    layers = {}
    for key, layer in raster.within(flipped).layers.items():
        if key not in (raster.axes or ()):
            stored = layer.stored.to_base_variable()
            stored.dims = tuple(pairs.get(dim, dim) for dim in stored.dims)
            layers[key] = replace(layer, stored=stored)
    coords = {k: own for k, own in raster.coords.items() if not set(own.dims) & set(pairs)}
    sizes = {pairs.get(dim, dim): size for dim, size in raster.sizes.items()}
    return Raster(layers, coords, sizes, None, raster.crs)


def with_arrays(raster: Raster, arrays: Mapping[str, object]) -> Raster:
    """Add values that have no grid of their own: one for all the cells, an array of the raster's
    shape, or a vector, such as of years, which becomes a dimension.
    """
    layers, coords, sizes = dict(raster.layers), dict(raster.coords), raster.sizes
    for name, given in arrays.items():
        values = _as_array(given)
        dims: list[Hashable] = list(getattr(given, "dims", []))
        if values.ndim == 1 and not set(dims) & set(sizes):
            dims, sizes = [name], {name: len(values)} | sizes
        elif values.ndim and not dims:
            dims = raster.plane if values.ndim == len(raster.plane) else list(raster.sizes)
        if values.shape != (shape := tuple(sizes.get(dim) for dim in dims)):
            raise GeogamError(
                f"The layer {name!r} has the shape {values.shape}, and does not line up with the "
                f"raster's {shape}. Give it a value for each cell."
            )
        layers[name] = _layer(dims, values, name)
        if dims == [name]:
            coords[name] = layers[name].stored
    return replace(raster, layers=layers, coords=coords, sizes=sizes)


def _as_array(given: object) -> Array:
    values = np.asanyarray(given)
    if values.dtype == object and pd.api.types.infer_dtype(values.ravel()).startswith("date"):
        return pd.to_datetime(values.ravel()).to_numpy().reshape(values.shape)
    return values


def from_arrays(arrays: Mapping[str, object], likely_axes: Sequence[Sequence[str]]) -> Raster:
    """Arrays that broadcast together, as those of `numpy.meshgrid` do. One that changes along
    just one axis names that axis. A result has the arrays' own shape.
    """
    given = {name: _as_array(values) for name, values in arrays.items()}
    grids = {name: values for name, values in given.items() if values.ndim > 1}
    shape: tuple[int, ...] = ()
    for name, values in grids.items():
        try:
            shape = np.broadcast_shapes(shape, values.shape)
        except ValueError:
            raise GeogamError(
                f"The layer {name!r} has the shape {values.shape}, and does not line up with the "
                f"others' {shape}. Give each a value for every cell."
            ) from None
    dims: list[Hashable] = [f"dim_{axis}" for axis in range(len(shape))]
    grids = {name: _spread(values, shape) for name, values in grids.items()}
    vectors = {name: found for name in grids if (found := _along_one_axis(grids[name]))}
    named: dict[int, str] = {}
    for name in sorted(vectors, key=lambda name: not any(name in own for own in likely_axes)):
        if vectors[name][0] not in named:
            named[vectors[name][0]] = dims[vectors[name][0]] = name
    layers = {name: _layer(dims, values, name) for name, values in grids.items()}
    layers |= {name: _layer([name], vectors[name][1], name) for name in named.values()}
    coords: dict[Hashable, Variable] = {name: layers[name].stored for name in named.values()}
    raster = Raster(layers, coords, dict(zip(dims, shape)), axes_of(layers, likely_axes), None)
    for name in raster.axes or ():
        raster.coords[name] = layers[name].stored
    others = {name: values for name, values in given.items() if name not in grids}
    if wrong := [name for name, values in others.items() if len(values.flat) in shape[-2:]]:
        raise GeogamError(
            f"{wrong[0]!r} is a vector beside layers of shape {shape}, so it may be meant for one "
            "of their axes. Give it as numpy.meshgrid() does."
        )
    return with_arrays(raster, others)


def _spread(values: Array, shape: tuple[int, ...]) -> Array:
    return values if values.shape == shape else np.broadcast_to(values, shape)


def _along_one_axis(values: Array) -> tuple[int, Array] | None:
    """The axis along which an array has distinct values, and those, if it is constant otherwise."""
    for axis in range(values.ndim) if not np.ma.is_masked(values) else []:
        lines = np.moveaxis(values, axis, -1)
        first = lines[(0,) * (values.ndim - 1)]
        if pd.Index(first).is_unique and (lines == first).all():
            return axis, np.array(first)
    return None
