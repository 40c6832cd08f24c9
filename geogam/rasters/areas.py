"""The area of each of a raster's cells."""

from __future__ import annotations

import numpy as np

from geogam.errors import GeogamError
from geogam.mesh.sites import EARTH_RADIUS_KM, embed
from geogam.rasters.lattice import edges_between
from geogam.rasters.raster import Raster
from geogam.tables import crs
from geogam.utils.arrays import Array
from geogam.utils.notes import warn

_MOST_DISTORTION = 0.05


def cell_areas(
    raster: Raster, model_crs: str | None, is_on_globe: bool, in_km: bool = False
) -> tuple[Array, str]:
    """In the shape of `cell_dims`, with the name of their unit of length.

    That unit is the model's, if it has a projected CRS. Otherwise it is the raster's, and for
    degrees the kilometre. `is_on_globe` says that the model's coordinates are degrees, and
    `in_km` that its areas are in km² whatever the raster's.
    """
    place = raster.place
    if min(raster.sizes[dim] for dim in raster.plane) < 2:
        raise GeogamError("A raster one cell wide does not show its cells' size. Give area=.")
    in_degrees = crs.is_geographic(place.system or model_crs) or (is_on_globe and not place.crs)
    if in_degrees and not (place.crs or model_crs or is_on_globe):
        warn(
            f"{' and '.join(place.names)} were taken to be degrees, so the cells' areas are in "
            "km². To confirm that, give the raster a CRS; otherwise give area=."
        )
    areas = _on_the_globe(raster) if in_degrees else _in_the_plane(raster)
    own = ("kilometre", 1000.0) if in_degrees else _unit(place.crs)
    wanted = ("kilometre", 1000.0) if in_km else _unit(model_crs) or own
    if own and not in_degrees:
        _warn_of_distortion(raster)
    if own is None or wanted is None:
        return areas, wanted[0] if wanted else "coordinate unit"
    return areas * (own[1] / wanted[1]) ** 2, wanted[0]


def square_degrees(latitudes: Array) -> Array:
    """The km² in a square degree, on the WGS 84 ellipsoid."""
    radius, squared = 6378.137, 0.00669437999014
    sine = np.sin(np.radians(latitudes))
    on_a_sphere = np.radians(radius) ** 2 * np.cos(np.radians(latitudes))
    return on_a_sphere * (1 - squared) / (1 - squared * sine**2) ** 2


def _unit(system: str | None) -> tuple[str, float] | None:
    """The name of a projected CRS's unit, and its length in metres."""
    if system is None or crs.is_geographic(system):
        return None
    axis = crs.import_pyproj("A CRS").CRS(system).axis_info[0]
    return axis.unit_name, axis.unit_conversion_factor


def _in_the_plane(raster: Raster) -> Array:
    x, y = raster.centres
    if raster.lattice is None:
        return _spanned(np.stack([x, y, 0 * x], axis=-1))
    return np.abs(np.outer(np.diff(edges_between(y)), np.diff(edges_between(x))))


def _on_the_globe(raster: Raster) -> Array:
    """In km². An equal-area cylinder makes cells between meridians and parallels rectangles."""
    lon, lat = raster.centres
    if raster.lattice is None:
        points = embed(np.column_stack([crs.wrapped(lon.ravel(), 0), lat.ravel()]), "arc")
        return _spanned(EARTH_RADIUS_KM * points.reshape(*lon.shape, 3))
    cylinder = crs.import_pyproj("A raster").Proj(proj="cea", ellps="WGS84", units="km")
    parallels = edges_between(lat).clip(-90, 90)
    a_degree, heights = cylinder(np.ones(len(parallels)), parallels)
    widths = a_degree[0] * np.diff(edges_between(np.unwrap(lon, period=360)))
    return np.abs(np.outer(np.diff(heights), widths))


def _spanned(points: Array) -> Array:
    """The area between each cell's steps to its neighbours, for (rows, columns, 3) centres."""
    down, across = np.gradient(points, axis=(0, 1))
    return np.linalg.norm(np.cross(down, across), axis=-1)


def _warn_of_distortion(raster: Raster) -> None:
    pyproj = crs.import_pyproj("A CRS")
    if not pyproj.CRS(raster.crs).is_projected:
        return
    projection = pyproj.Proj(raster.crs)
    middle = projection(*(float(np.nanmean(own)) for own in raster.centres), inverse=True)
    factor = projection.get_factors(*middle).areal_scale
    if np.isfinite(factor) and abs(factor - 1) > _MOST_DISTORTION:
        warn(
            f"In the raster's CRS, areas here are {factor:.2f} times those on the ground, and the "
            "cells' were taken as they are. Give area=, or use an equal-area CRS."
        )
