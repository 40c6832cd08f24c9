"""The plane in which a mesh's triangles are straight: the user's own, or a map of the globe.

Degrees are mapped stereographically. That keeps angles, so a short step has one length k in the
plane whatever its direction, and k is all that an energy needs to be that on the ground.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import lru_cache
from typing import TYPE_CHECKING, Self

import numpy as np

from geogam.errors import GeogamError
from geogam.mesh.sites import RADII, bounding_box, could_be_degrees, embed
from geogam.storage.registry import stored
from geogam.tables.crs import import_pyproj, wrapped
from geogam.utils.arrays import Array

if TYPE_CHECKING:
    from pyproj import Proj

_NEAR, _FURTHEST = 60, 100
"""In degrees from the centre. The second is a hemisphere, with room for a centre that is off."""


class Chart:
    """Planar coordinates, which are their own chart."""

    distance = "planar"
    """How the distance between two points is measured."""

    def flattened(self, x: Array, y: Array) -> tuple[Array, Array]:
        """The user's coordinates in the plane."""
        return x, y

    def lifted(self, x: Array, y: Array) -> tuple[Array, Array]:
        """The plane's coordinates as the user's."""
        return x, y

    def unbroken(self, points: Array) -> Array:
        """The user's (n, 2) points, written so that neighbours are side by side in a figure."""
        return points

    def stretch(self, points: Array) -> Array:
        """k, at (n, 2) points of the plane."""
        return np.ones(len(points))


FLAT = Chart()


@stored("chart")
@dataclass(frozen=True)
class Stereographic(Chart):
    """About the centre (`lon`, `lat`), where the plane's unit is a degree of latitude."""

    lon: float
    lat: float
    meridian: float
    """Longitudes are written within 180° of this one."""

    distance = "arc"

    @classmethod
    def round(cls, points: Array) -> Self:
        """The chart for some (n, 2) longitudes and latitudes."""
        if not could_be_degrees(*points.T):
            raise GeogamError(
                "Degrees must be longitude then latitude, but these span "
                f"{bounding_box(*points.T)}. Swap the two, or give degrees=False."
            )
        east, north, up = _centre(embed(points, "arc"))
        lon, lat = np.degrees([np.arctan2(north, east), np.arctan2(up, np.hypot(east, north))])
        return cls(float(lon), float(lat), _meridian(points[:, 0]))

    def flattened(self, x: Array, y: Array) -> tuple[Array, Array]:
        return self._applied(wrapped(x, self.lon), y, inverse=False)

    def lifted(self, x: Array, y: Array) -> tuple[Array, Array]:
        lon, lat = self._applied(x, y, inverse=True)
        return wrapped(lon, self.meridian), lat

    def _applied(self, x: Array, y: Array, inverse: bool) -> tuple[Array, Array]:
        """NaN for what is no place, or is the centre's antipode."""
        pair = np.array([x, y], dtype=float).reshape(2, -1)
        x_in, y_in = pair.tolist() if pair.size == 2 else pair  # pyproj takes those for scalars
        pair = np.array(_projection(self.lon, self.lat)(x_in, y_in, inverse=inverse))
        first, second = np.where(np.isfinite(pair), pair, np.nan).reshape(2, *np.shape(x))
        return first, second

    def unbroken(self, points: Array) -> Array:
        return np.column_stack([wrapped(points[:, 0], self.meridian), points[:, 1]])

    def stretch(self, points: Array) -> Array:
        return 1 + (points**2).sum(axis=1) / (2 * RADII["arc"]) ** 2


def aspect_at(latitudes: Array) -> float:
    """The length of a degree north over that of a degree east, in the middle of a map."""
    return float(1 / max(np.cos(np.radians((latitudes.min() + latitudes.max()) / 2)), 0.1))


@lru_cache(maxsize=16)
def _projection(lon: float, lat: float) -> Proj:
    pyproj = import_pyproj("A surface in degrees")
    return pyproj.Proj(proj="stere", lon_0=lon, lat_0=lat, R=RADII["arc"])


def _centre(directions: Array) -> Array:
    """The points' mean direction. If some are far from it, it is moved towards the centre of the
    smallest cap that holds them (Bădoiu & Clarkson 2003).
    """

    def reach(centre: Array) -> float:
        nearness = (directions @ centre).min() / max(np.linalg.norm(centre), 1e-300)
        return float(np.degrees(np.arccos(np.clip(nearness, -1, 1))))

    best = centre = directions.mean(axis=0)
    if reach(best) > _NEAR:
        best = centre = centre / max(np.linalg.norm(centre), 1e-300)
        for step in range(3, 200):
            centre = centre + (directions[(directions @ centre).argmin()] - centre) / step
            centre /= np.linalg.norm(centre)
            best = min(best, centre, key=reach)
    if reach(best) > _FURTHEST:
        raise GeogamError(
            "A surface in degrees can cover a hemisphere, and this would cover more. For the whole "
            "globe use s(lat, lon, bs='sos')."
        )
    return best


def _meridian(longitudes: Array) -> float:
    """The middle of the longitudes as they were written, unless that would put the map's edge
    among them and a wide gap in its middle.
    """
    ordered = np.sort(longitudes)
    gaps, outer = np.diff(ordered), 360 - np.ptp(ordered)
    if len(gaps) and gaps.max() > max(outer, 90):
        return float(wrapped(ordered[gaps.argmax()] + gaps.max() / 2 + 180, 135.0))
    if outer > 90:
        return float(ordered[[0, -1]].mean())
    return 180.0 if ordered[-1] > 180 else 0.0
