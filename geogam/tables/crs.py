"""Coordinate reference systems, held by name, such as "EPSG:4326"."""

from __future__ import annotations

import re

import pandas as pd


def active_geometry(source: object) -> object:
    """A GeoDataFrame's column of geometries, of which it may have several; or the source itself."""
    if isinstance(source, pd.DataFrame) and "__geo_interface__" in dir(type(source)):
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
    """Only geopandas gives the data a CRS, and it brings pyproj."""
    if crs is None:
        return False
    import pyproj

    return bool(pyproj.CRS(crs).is_geographic)
