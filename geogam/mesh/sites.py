"""Checks and distances for sets of planar or geographic sites."""

from __future__ import annotations

import numpy as np
import scipy

from geogam.errors import GeogamError
from geogam.utils.arrays import Array, chunks, evenly_thinned

EARTH_RADIUS_KM = 6371.0088
RADII = {"great_circle": EARTH_RADIUS_KM, "arc": 180 / np.pi}
"""Distances along the globe are in kilometres, or for a mesh in degrees, in degrees of arc."""
DISTANCES = ("planar", "great_circle")


def bounding_box(x: Array, y: Array) -> str:
    return f"[{np.nanmin(x):.7g}, {np.nanmax(x):.7g}] x [{np.nanmin(y):.7g}, {np.nanmax(y):.7g}]"


def could_be_degrees(x: Array, y: Array) -> bool:
    return bool(x.min() >= -180 and x.max() <= 360 and np.abs(y).max() <= 90)


def straddles_antimeridian(x: Array, y: Array) -> bool:
    """True for longitudes gathered on both sides of ±180 with half the globe empty between."""
    if not (x.min() < -150 and 150 < x.max() <= 180 and could_be_degrees(x, y)):
        return False
    return bool(180 < np.diff(np.sort(x)).max() < 360)


def require_planar_spread(x: Array, y: Array) -> None:
    """Refuse sites that do not spread over a plane."""
    if np.ptp(x) == 0 and np.ptp(y) == 0:
        raise GeogamError(
            f"All rows are at one site, ({x[0]:g}, {y[0]:g}). A surface needs sites spread over "
            "an area; drop the term."
        )
    if np.ptp(x) == 0 or np.ptp(y) == 0 or 1 - abs(np.corrcoef(x, y)[0, 1]) < 1e-12:
        if len(far := stray_sites(x, y)):
            raise GeogamError(
                f"The site ({x[far[0]]:.7g}, {y[far[0]]:.7g}) is so far from the others that they "
                "shrink to a point beside it. Correct it or drop it."
            )
        raise GeogamError(
            "The sites are collinear, so they do not determine a surface. Use s() of the "
            "position along the line."
        )
    refuse_antimeridian(x, y)


def refuse_antimeridian(x: Array, y: Array) -> None:
    if straddles_antimeridian(x, y):
        raise GeogamError(
            "The sites lie on both sides of the antimeridian (longitude ±180), so near neighbours "
            "look a world apart. Give a mesh degrees=True, or use longitude % 360 or projected "
            "coordinates."
        )


def embed(sites: Array, distance: str) -> Array:
    """Cartesian points whose straight-line distances are ordered as the requested ones are."""
    if distance == "planar":
        return sites
    if not could_be_degrees(sites[:, 0], sites[:, 1]):
        raise GeogamError(
            "Great-circle distances need longitude then latitude in degrees, but the sites span "
            f"{bounding_box(*sites.T)}. Swap the two, or use distance='planar'."
        )
    lon, lat = np.radians(sites.T)
    return np.column_stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])


def distances(left: Array, right: Array, distance: str = "planar") -> Array:
    """Distances between two sets of sites: in their own units, or along the globe."""
    straight = scipy.spatial.distance.cdist(embed(left, distance), embed(right, distance))
    if distance == "planar":
        return straight
    return 2 * RADII[distance] * np.arcsin(np.minimum(straight / 2, 1))


def diameter(sites: Array, distance: str = "planar") -> float:
    """The largest distance between two sites (of 5,000 spread ones, on the sphere)."""
    if distance == "planar" and sites.shape[1] == 2:
        try:
            sites = sites[scipy.spatial.ConvexHull(sites - sites.mean(axis=0)).vertices]
        except scipy.spatial.QhullError:
            sites = sites[np.lexsort(sites.T)]
    sites = evenly_thinned(sites, 5000)
    return max(distances(sites[part], sites, distance).max() for part in chunks(len(sites), 500))


def distinct_sites(sites: Array) -> Array:
    """The distinct rows, in an order that does not depend on the order given."""
    ordered = sites[np.lexsort(sites.T[::-1])]
    return ordered[np.r_[True, (ordered[1:] != ordered[:-1]).any(axis=1)]]


def stray_sites(x: Array, y: Array) -> Array:
    """The rows, if any, that lie further from nearly all the others than twice their extent."""
    few = max(1, len(x) // 200)
    if len(x) < 20:
        return np.zeros(0, dtype=int)
    (left, right), (bottom, top) = (
        np.partition(v, [few, -few - 1])[[few, -few - 1]] for v in (x, y)
    )
    reach = 2 * np.hypot(right - left, top - bottom)
    far = (x < left - reach) | (x > right + reach) | (y < bottom - reach) | (y > top + reach)
    return np.flatnonzero(far & (reach > 0))


def space_filling(points: Array, count: int) -> Array:
    """Indices of `count` points, each the farthest from those chosen before (maximin design)."""
    points = points - points.min(axis=0)
    points = points / points.max()
    gap = ((points - points.mean(axis=0)) ** 2).sum(axis=1)
    # Rounding settles ties by position, the same way in any units.
    chosen = [int(gap.round(10).argmin())]
    gap = np.full(len(points), np.inf)
    while len(chosen) < count:
        gap = np.minimum(gap, ((points - points[chosen[-1]]) ** 2).sum(axis=1))
        gap[chosen[-1]] = -1
        chosen.append(int((gap / np.clip(1e4 * gap.max(), 1e-300, 1)).round(10).argmax()))
    return np.array(chosen)
