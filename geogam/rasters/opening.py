"""The many ways of giving a raster. xarray and rioxarray read the files."""

from __future__ import annotations

import os
import re
import warnings
from collections.abc import Collection, Hashable, Mapping, Sequence
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from geogam.errors import GeogamError, listing
from geogam.rasters.georeference import axes_of, crs_of
from geogam.rasters.layers import Layer
from geogam.rasters.raster import Raster
from geogam.rasters.stacking import from_arrays, stacked, with_arrays
from geogam.utils.notes import about
from geogam.utils.paths import existing

if TYPE_CHECKING:
    from xarray import DataArray, Dataset

_BY_GDAL = (".tif", ".tiff", ".gtiff", ".geotiff", ".vrt", ".img", ".asc")
_NETCDF = (".nc", ".nc4", ".cdf", ".netcdf")


def import_xarray() -> ModuleType:
    try:
        import rioxarray  # noqa: F401  (it gives xarray's objects their .rio)
        import xarray
    except ImportError:
        raise GeogamError(
            "Rasters need xarray and rioxarray: install geogam with the [raster] extra. Or flatten "
            "each layer with .ravel(), and pass those as a table."
        ) from None
    return xarray


def _is_file(source: object) -> bool:
    is_path = isinstance(source, str | os.PathLike)
    return is_path and Path(str(source)).suffix.lower() in (*_BY_GDAL, *_NETCDF)


def is_labelled(source: object) -> bool:
    """Whether this is a raster's file, or an xarray object of several dimensions."""
    is_xarray = type(source).__module__.startswith("xarray.")
    return _is_file(source) or (is_xarray and len(getattr(source, "dims", ())) > 1)


def is_raster(source: object, vectors: Collection[str] = ()) -> bool:
    """`vectors` are names that must have one value a row, so that a matrix there is a layer."""
    if isinstance(source, list | tuple):
        return bool(source) and all(map(is_labelled, source))
    if is_labelled(source) or not isinstance(source, Mapping):
        return is_labelled(source)
    return any(
        is_labelled(values)
        or (name in vectors and isinstance(values, np.ndarray) and np.prod(values.shape[1:]) > 1)
        for name, values in source.items()
    )


def open_raster(source: object, likely_axes: Sequence[Sequence[str]] = ()) -> Raster:
    """`likely_axes` are pairs of names that may be the cells' x and y."""
    import_xarray()
    if isinstance(source, list | tuple):
        rasters = [open_raster(own, likely_axes) for own in source]
        return stacked({listing(own.covariates, 1): own for own in rasters})
    if is_labelled(source):
        return _from_dataset(_as_dataset(source), likely_axes, source)
    assert isinstance(source, Mapping)
    labelled = {
        repr(str(name)): _named(open_raster(own, likely_axes), str(name))
        for name, own in source.items()
        if is_labelled(own)
    }
    others = {str(name): own for name, own in source.items() if not is_labelled(own)}
    return with_arrays(stacked(labelled), others) if labelled else from_arrays(others, likely_axes)


def _as_dataset(source: object) -> Dataset:
    xarray = import_xarray()
    if isinstance(source, str | os.PathLike):
        return _from_file(existing(source))
    if isinstance(source, xarray.Dataset):
        return source
    assert isinstance(source, xarray.DataArray)
    is_named = source.name is not None and source.name not in source.coords
    return source.to_dataset(name=source.name if is_named else "band_1")


def _from_file(path: Path) -> Dataset:
    """Nothing is read until it is needed, and then a window at a time."""
    import rioxarray

    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "(Scales|Offsets) differ across bands")
            warnings.filterwarnings("ignore", "numpy.ndarray size changed")  # on importing netCDF4
            if path.suffix.lower() in _NETCDF:
                return import_xarray().open_dataset(path, cache=False, decode_timedelta=False)
            return _as_dataset(rioxarray.open_rasterio(path, masked=True, cache=False))
    except (OSError, ValueError, RuntimeError) as error:
        reason = str(error).split("\n")[0].rstrip(".")
        raise GeogamError(f"{path} could not be read ({reason}). Export it again.") from None


def _from_dataset(dataset: Dataset, likely_axes: Sequence[Sequence[str]], source: object) -> Raster:
    dataset = dataset.set_coords(_grid_mappings(dataset))
    layers: dict[str, Layer] = {}
    for key, array in dataset.data_vars.items():
        layers |= _bands(array, str(key), source)
    is_banded = not any("band" in layer.stored.dims for layer in layers.values())
    coords = {k: own.variable for k, own in dataset.coords.items() if k != "band" or not is_banded}
    layers |= {str(key): Layer.of(own, str(key)) for key, own in coords.items()}
    dims = [dim for layer in sorted(layers.values(), key=_rank) for dim in layer.stored.dims]
    axes = axes_of(layers, likely_axes)
    sizes = {dim: dataset.sizes[dim] for dim in dims}
    raster = Raster(layers, coords, sizes, axes, crs_of(dataset, axes))
    last = raster.cell_dims  # GeoTIFFs are written with y and then x last
    raster.sizes = {dim: sizes[dim] for dim in [*(d for d in sizes if d not in last), *last]}
    return raster


def _rank(layer: Layer) -> int:
    return -layer.stored.ndim


def _grid_mappings(dataset: Dataset) -> list[Hashable]:
    """The variables that only hold a CRS."""
    marks = {"crs_wkt", "spatial_ref", "grid_mapping_name"}
    return [key for key, own in dataset.data_vars.items() if marks & set(own.attrs)]


def _bands(array: DataArray, name: str, source: object) -> dict[str, Layer]:
    """A layer for each band, under its description. One of a file also has the file's name."""
    count = array.sizes.get("band", 1)
    is_nameless = re.fullmatch(r"band_(data|\d+)|Band\d+|__xarray_dataarray_variable__", name)
    described = array.attrs.get("long_name", ()) if is_nameless or count > 1 else ()
    names = [described] if isinstance(described, str) else list(described)
    if "band" in array.coords and array["band"].dtype.kind in "OU":
        names = list(np.ravel(array["band"]))
    if len(set(names)) != count or len(names) != count or not all(names):
        names = [f"band_{number}" for number in np.ravel(array["band"])] if count > 1 else [name]
    found = {}
    for place, own in enumerate(map(str, names)):
        band = array.variable.isel(band=place, missing_dims="ignore").copy(deep=False)
        for key, several in (("scale_factor", "scales"), ("add_offset", "offsets")):
            if several in band.attrs:
                # They are the file's, whose bands are numbered from 1.
                number = np.ravel(array["band"])[place] - 1 if _has_numbers(array) else place
                band.attrs = band.attrs | {key: np.ravel(band.attrs[several])[number]}
        found[own] = Layer.of(band, own)
    path = source if isinstance(source, str | os.PathLike) else array.encoding.get("source")
    if is_nameless and count == 1 and path and name in ("band_1", "band_data", "Band1"):
        found = {Path(path).stem: found[str(names[0])]} | (found if names != [name] else {})
    return found


def _has_numbers(array: DataArray) -> bool:
    return "band" in array.coords and pd.api.types.is_integer_dtype(array["band"].dtype)


def _named(raster: Raster, name: str) -> Raster:
    """The raster with just one of its layers, called `name`: that so called, or its only one."""
    own = {key: raster.layers[key] for key in raster.covariates}
    own = {key: layer for key, layer in own.items() if set(raster.plane) & set(layer.stored.dims)}
    if name not in own and len({id(layer) for layer in own.values()}) != 1:
        with about(f"The layer {name!r}"):
            raise GeogamError(
                f"It has the bands {listing(own)}. Choose one, or pass the whole raster."
            )
    layers = {key: layer for key, layer in raster.layers.items() if key not in raster.covariates}
    raster.layers = layers | {name: own.get(name) or next(iter(own.values()))}
    return raster
