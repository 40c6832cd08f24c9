"""Which of a raster's variables are its x and y, and in what CRS."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

from geogam.errors import GeogamError
from geogam.rasters.layers import Layer
from geogam.rasters.places import AXIS_WORDS
from geogam.tables import crs
from geogam.tables.coordinates import usual_pairs

if TYPE_CHECKING:
    from xarray import Dataset

_MARKS = (
    {"x", "projection_x_coordinate", "grid_longitude", "longitude", "degrees_east", "degree_east"},
    {"y", "projection_y_coordinate", "grid_latitude", "latitude", "degrees_north", "degree_north"},
)
"""The values of the CF attributes that mark each axis."""
_KILOMETRES = ("km", "kilometer", "kilometers", "kilometre", "kilometres")


def axes_of(layers: Mapping[str, Layer], likely: Sequence[Sequence[str]]) -> tuple[str, str] | None:
    """By their attributes or their names. Vectors are preferred, as they give exact cells."""
    for most in (1, 2):
        names = [
            name
            for name, layer in layers.items()
            if 0 < layer.stored.ndim <= most and layer.stored.dtype.kind in "iuf"
        ]
        marked = [[name for name in names if _marks(layers[name]) & own] for own in _MARKS]
        exact = [name for name in names if name.casefold() in AXIS_WORDS]
        pairs = [[own[0] for own in marked if own], *likely, *usual_pairs(exact), ["xc", "yc"]]
        for pair in [*pairs, *(usual_pairs(names) if most == 1 else [])]:
            dims = {dim for name in pair if name in names for dim in layers[name].stored.dims}
            if len(pair) == len(dims) == 2 and set(pair) <= set(names):
                return pair[0], pair[1]
    return None


def _marks(layer: Layer) -> set[str]:
    attrs = layer.stored.attrs
    return {str(attrs.get(key)).casefold() for key in ("axis", "standard_name", "units")}


def crs_of(dataset: Dataset, axes: tuple[str, str] | None) -> str | None:
    """That of the axes, in the units that they say they have."""
    pyproj = crs.import_pyproj("A raster")
    try:
        stated = [dataset.rio.crs, *(own.rio.crs for own in dataset.data_vars.values())]
    except Exception as error:  # rioxarray, rasterio and pyproj each have their own
        raise GeogamError(
            f"The raster's CRS could not be read ({error}). Set one with .rio.write_crs()."
        ) from None
    units = str(dataset[axes[0]].attrs.get("units", "")).casefold() if axes else ""
    is_eastward = units in ("degrees_east", "degree_east")
    if not any(stated):
        return crs.LONGITUDE_LATITUDE if is_eastward else None
    system = pyproj.CRS(next(filter(None, stated)).to_wkt(version="WKT2_2019"))
    if system.is_projected and is_eastward:  # only its cells' longitudes and latitudes are given
        return str(system.geodetic_crs.to_string())
    if system.is_projected and units in _KILOMETRES and not system.is_compound:
        described = system.to_json_dict()
        described.pop("id", None)
        for axis in described["coordinate_system"]["axis"]:
            axis["unit"] = {"type": "LinearUnit", "name": "kilometre", "conversion_factor": 1000}
        return str(pyproj.CRS(described).to_wkt())
    code = system.to_authority(min_confidence=100)
    return ":".join(code) if code else str(system.to_wkt())
