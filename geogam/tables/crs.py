"""Coordinate reference systems, held by name, such as "EPSG:4326"."""

from __future__ import annotations

import re
from functools import lru_cache
from types import ModuleType
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from geogam.errors import GeogamError
from geogam.utils.arrays import Array

if TYPE_CHECKING:
    from pyproj import Transformer

LONGITUDE_LATITUDE = "EPSG:4326"


def import_pyproj(purpose: str) -> ModuleType:
    try:
        import pyproj
    except ImportError:
        raise GeogamError(
            f"{purpose} needs pyproj: install geogam with the [raster] or the [geo] extra."
        ) from None
    return pyproj


def active_geometry(source: object) -> object:
    """A GeoDataFrame's column of geometries, of which it may have several; or the source itself."""
    if isinstance(source, pd.DataFrame) and hasattr(type(source), "__geo_interface__"):
        return source.get(source.active_geometry_name, pd.DataFrame(source))
    return source


def crs_of(column: pd.Series) -> str | None:
    """That of a column of geometries, if geopandas gave it one."""
    crs = column.array.crs if column.dtype.name == "geometry" else None
    return None if crs is None else crs.to_string()


def crs_named(name: str) -> str:
    """The short form of a name such as "urn:ogc:def:crs:EPSG::26917", or of a compound of them."""
    is_compound = re.match(r"urn:ogc:def:crs,|https?://.*/crs-compound\?", name, re.IGNORECASE)
    parts = re.split(r",|[?&]\d+=", name)[1:] if is_compound else [name]
    codes = [code for part in parts if (code := _epsg_code(part))]
    return "EPSG:" + "+".join(codes) if len(codes) == len(parts) else name


def _epsg_code(name: str) -> str | None:
    if name.upper().endswith(("CRS84", "CRS84H")):
        return "4326"
    code = re.search(r"EPSG[:/](?:[\d.]*[:/]|.*#)?(\d+(?:\+\d+)?)$", name, re.IGNORECASE)
    return code[1] if code else None


def is_known(crs: str) -> bool:
    """Whether this names a CRS, as far as can be told without needing pyproj."""
    if crs.startswith("EPSG:"):
        return True
    try:
        import pyproj

        pyproj.CRS(crs)
    except ImportError:
        return True
    except RuntimeError:
        return False
    return True


@lru_cache(maxsize=64)
def conflict(one: str | None, other: str | None) -> bool:
    """Whether both are known, and differ by more than their heights or the order of their axes."""
    if one is None or other is None or one == other:
        return False
    try:
        import pyproj

        first, second = (pyproj.CRS(crs).to_2d() for crs in (one, other))
        return not first.equals(second, ignore_axis_order=True)
    except (ImportError, RuntimeError):
        return True


def is_geographic(crs: str | None) -> bool:
    return crs is not None and bool(import_pyproj("A CRS").CRS(crs).is_geographic)


def wrapped(longitude: Array, meridian: float) -> Array:
    """The same longitudes within 180° of a meridian. Those that already are keep every digit."""
    turns = (np.asarray(longitude) - meridian) / 360
    return longitude - 360 * np.where(np.abs(turns) > 0.5, np.round(turns), 0)


@lru_cache(maxsize=16)
def _transformer(source: str, target: str) -> Transformer:
    pyproj = import_pyproj(f"Converting from the CRS {source}")
    try:
        return pyproj.Transformer.from_crs(source, target, always_xy=True)
    except RuntimeError:
        raise GeogamError(
            f"There is no way from the CRS {source:.60} to {target:.60}. Correct one of them."
        ) from None


def transformed(points: Array, source: str | None, target: str | None) -> Array:
    """(n, 2) points in another CRS, if both are known. Those that have no place in it are NaN."""
    if source is None or target is None or not conflict(source, target) or not len(points):
        return points
    given = points.T.tolist() if len(points) == 1 else points.T  # pyproj takes those for scalars
    moved = np.column_stack(_transformer(source, target).transform(*given))
    return np.where(np.isfinite(moved), moved, np.nan)


def transformed_whole(points: Array, source: str | None, target: str | None, what: str) -> Array:
    """The same, for points that must all have a place."""
    moved = transformed(points, source, target)
    if (lost := np.isnan(moved).any(axis=1) & ~np.isnan(points).any(axis=1)).any():
        x, y = points[lost.argmax()]
        raise GeogamError(
            f"{what} cannot be converted from its CRS, {source:.60}, to {target:.60}: "
            f"({x:.7g}, {y:.7g}) has no place there. If the CRS is wrong, correct it with "
            ".set_crs(..., allow_override=True)."
        )
    return moved
