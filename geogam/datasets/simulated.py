"""The papers' simulation designs. Each table holds its true components beside the response y."""

from __future__ import annotations

import numpy as np
import pandas as pd
import shapely
from numpy.typing import ArrayLike

from geogam.datasets import fields
from geogam.errors import GeogamError
from geogam.kernels.matern import matern_correlation
from geogam.mesh.sites import distances
from geogam.utils.arguments import one_of
from geogam.utils.arrays import Array


def horseshoe_boundary() -> shapely.Polygon:
    """A polygon that just covers Ramsay's horseshoe: two arms of width 0.8, with a gap of 0.2.

    Returns
    -------
    shapely.Polygon

    Examples
    --------
    >>> from geogam import datasets
    >>> round(datasets.horseshoe_boundary().area, 1)
    6.6
    """

    def arc(centre: complex, radius: float, start: float, turn: float, sides: int) -> Array:
        if turn < 0:  # the inner bend is covered by its chords, and the others by their tangents
            return centre + radius * np.exp(1j * np.linspace(start, start + turn, sides + 1))
        angles = start + turn * (np.arange(sides) + 0.5) / sides
        return centre + radius / np.cos(turn / sides / 2) * np.exp(1j * angles)

    half = np.pi / 2
    ring = np.r_[
        arc(0, 0.9, half, np.pi, 9),
        arc(3 - 0.5j, 0.4, -half, np.pi, 5),
        arc(0, 0.1, -half, -np.pi, 2),
        arc(3 + 0.5j, 0.4, -half, np.pi, 5),
    ]
    return shapely.Polygon(np.column_stack([ring.real, ring.imag]))


def _across(x: Array, y: Array) -> Array:
    return np.where(x < 0, np.hypot(x, y), np.abs(y)) - 0.5


def horseshoe_truth(lon: ArrayLike, lat: ArrayLike) -> Array:
    """The test function of Wood et al. (2008): distance along plus squared distance across.

    Parameters
    ----------
    lon, lat : array-like

    Returns
    -------
    numpy.ndarray

    Examples
    --------
    >>> from geogam import datasets
    >>> datasets.horseshoe_truth([2, 2], [-0.5, 0.5]).round(2)
    array([-2.79,  2.79])
    """
    x, y = np.asarray(lon, dtype=float), np.asarray(lat, dtype=float)
    along = np.where(x < 0, np.arctan2(y, -x) / 2, np.sign(y) * (np.pi / 4 + x))
    return along + _across(x, y) ** 2


def _horseshoe_sites(n: int, random: np.random.Generator) -> pd.DataFrame:
    x, y = random.uniform([-0.9, -0.9], [3.4, 0.9], (int(1.25 * n) + 100, 2)).T
    inside = np.flatnonzero(np.hypot(_across(x, y), np.maximum(x - 3, 0)) <= 0.4)[:n]
    return pd.DataFrame({"lon": x[inside], "lat": y[inside]})


def _response(eta: Array, family: str, theta: float, random: np.random.Generator) -> Array:
    if one_of("family", family, ("gaussian", "poisson", "negbin")) == "gaussian":
        return random.normal(eta, 0.5)
    return random.poisson(
        np.exp(eta) * (random.gamma(theta, 1 / theta, len(eta)) if family == "negbin" else 1)
    )


def horseshoe(n: int = 600, sd: float = 0.5, seed: int | None = 0) -> pd.DataFrame:
    """Gaussian data on the horseshoe.

    Parameters
    ----------
    n : int
        The number of rows.
    sd : float
        That of the noise.
    seed : int or None

    Returns
    -------
    pandas.DataFrame
        `lon`, `lat`, `truth` and `y`.

    Examples
    --------
    >>> from geogam import datasets
    >>> len(datasets.horseshoe(50))
    50
    """
    random = np.random.default_rng(seed)
    data = _horseshoe_sites(n, random)
    data["truth"] = horseshoe_truth(data["lon"], data["lat"])
    return data.assign(y=random.normal(data["truth"], sd))


def geoadditive(n: int = 1000, family: str = "poisson", seed: int | None = 0) -> pd.DataFrame:
    """Example 1 of Yu et al. (2020): three curves and a surface on the horseshoe.

    Parameters
    ----------
    n : int
        The number of rows.
    family : {"gaussian", "poisson", "negbin"}
        The negative binomial has θ = 5.
    seed : int or None

    Returns
    -------
    pandas.DataFrame
        `lon`, `lat`, `x1` to `x3`, and `y`; `truth` is the sum of `f1` to `f3` and `surface`.

    Examples
    --------
    >>> from geogam import datasets
    >>> len(datasets.geoadditive(50, "negbin"))
    50
    """
    random = np.random.default_rng(seed)
    data = _horseshoe_sites(n, random)
    x1, x2, x3 = data["x1"], data["x2"], data["x3"] = random.random((3, n))
    data["f1"] = np.sin(2 * np.pi * x1) / 2 - np.cos(np.pi * x1)
    data["f2"], data["f3"] = 4 * (x2 - 0.5) ** 2 - 1 / 3, x3 - 0.5
    data["surface"] = horseshoe_truth(data["lon"], data["lat"]) / 2
    data["truth"] = data["f1"] + data["f2"] + data["f3"] + data["surface"]
    return data.assign(y=_response(data["truth"], family, 5, random))


def varying_coefficients(
    n: int = 2000, family: str = "gaussian", seed: int | None = 0, strength: float = 1.0
) -> pd.DataFrame:
    """The design of Kim and Wang (2020): two coefficients that vary over the horseshoe.

    Parameters
    ----------
    n : int
        The number of rows.
    family : {"gaussian", "poisson", "negbin"}
        The negative binomial has θ = 6.
    strength : float
        Scales how far `beta1` departs from 1, so 0 makes it constant.
    seed : int or None

    Returns
    -------
    pandas.DataFrame
        `lon`, `lat` and `y`; `truth` is `beta0` times `x0` plus `beta1` times `x1`.

    Examples
    --------
    >>> from geogam import datasets
    >>> len(datasets.varying_coefficients(50))
    50
    """
    random = np.random.default_rng(seed)
    data = _horseshoe_sites(n, random)
    x, y = data["lon"].to_numpy(), data["lat"].to_numpy()
    arms = -np.sign(y) * (5 * np.pi / 4 + 2 * x) + (y - 0.5) ** 2
    data["x0"], data["x1"] = random.random((2, n))
    data["beta0"] = horseshoe_truth(x, y)
    data["beta1"] = 1 + strength * 7 / 45 * np.where(
        x < 0, -2.5 * np.arctan2(y, -x) + _across(x, y) ** 2, arms
    )
    data["truth"] = data["beta0"] * data["x0"] + data["beta1"] * data["x1"]
    return data.assign(y=_response(data["truth"], family, 6, random))


def matern_errors(
    sites: int = 100,
    periods: int = 5,
    sigma2: float = 1.0,
    nugget: float = 0.1,
    linear: bool = False,
    seed: int | None = 0,
) -> pd.DataFrame:
    """The design of Fang and Chan: two curves, and Matérn errors with ν = 2 and range 0.09.

    Parameters
    ----------
    sites, periods : int
        The number of sites in each period, and of periods.
    sigma2, nugget : float
        The variances of the correlated and the independent errors.
    linear : bool
        Whether the curves are the straight ones of their study of model selection.
    seed : int or None

    Returns
    -------
    pandas.DataFrame
        `east`, `north`, `year` and `y`; `truth` is `f1` of the first plus `f2` of the second.

    Examples
    --------
    >>> from geogam import datasets
    >>> len(datasets.matern_errors(sites=20, periods=3))
    60
    """
    random = np.random.default_rng(seed)
    points = random.random((sites, 2))

    def covariance(rows: slice, columns: slice) -> Array:
        block = sigma2 * matern_correlation(distances(points[rows], points[columns]) / 0.09, 2.0)
        return block + nugget * np.eye(len(block)) if rows == columns else block

    normals = random.standard_normal((sites, periods))
    if sites <= fields.MOST_EXACT:
        errors = fields.correlated(covariance, normals).T.ravel()
    else:
        field = fields.sum_of_waves(np.tile(points / 0.09, (periods, 1, 1)), 2.0, 0, random)
        errors = (np.sqrt(sigma2) * field + np.sqrt(nugget) * normals.T).ravel()
    east, north = np.tile(points.T, periods)
    f1, f2 = (
        (1 + 2 * east, -3 * north)
        if linear
        else (2 * np.sin(np.pi * east), np.exp(2 * north) - 3.75)
    )
    columns = {
        "east": east,
        "north": north,
        "year": np.arange(periods).repeat(sites),
        "f1": f1,
        "f2": f2,
    }
    return pd.DataFrame(columns | {"truth": f1 + f2, "y": f1 + f2 + errors})


def space_time(
    sites: int = 150, periods: int = 8, rho: float = 0.7, seed: int | None = 0
) -> pd.DataFrame:
    """A yearly survey of the unit square, at new sites each year.

    The truth is x plus a Matérn field (ν = 1, range 0.2, sd 1), and the noise has sd 0.5.

    Parameters
    ----------
    sites, periods : int
        The number of sites in each period, and of periods.
    rho : float
        The field's correlation from one year to the next.
    seed : int or None

    Returns
    -------
    pandas.DataFrame
        `east`, `north`, `year`, `x`, `truth` and `y`.

    Examples
    --------
    >>> from geogam import datasets
    >>> len(datasets.space_time(sites=20, periods=3))
    60
    """
    if not -1 <= rho <= 1:
        raise GeogamError(f"rho={rho!r} is a correlation. Give a number from -1 to 1.")
    random, count = np.random.default_rng(seed), sites * periods
    points, year = random.random((count, 2)), np.arange(1, periods + 1).repeat(sites)

    def covariance(rows: slice, columns: slice) -> Array:
        block = matern_correlation(distances(points[rows], points[columns]) / 0.2, 1.0)
        block *= rho ** np.abs(np.subtract.outer(year[rows], year[columns]))
        return block + 1e-10 * np.eye(len(block)) if rows == columns else block

    if count <= fields.MOST_EXACT:
        field = fields.correlated(covariance, random.standard_normal(count))
    else:
        field = fields.sum_of_waves(points.reshape(periods, -1, 2) / 0.2, 1.0, rho, random).ravel()
    table = pd.DataFrame(points, columns=["east", "north"]).assign(
        year=year, x=random.random(count)
    )
    return table.assign(truth=table.x + field, y=random.normal(table.x + field, 0.5))


def _noisy(x: Array, truth: Array, sd: float, seed: int | None) -> pd.DataFrame:
    return pd.DataFrame(
        {"x": x, "truth": truth, "y": np.random.default_rng(seed).normal(truth, sd)}
    )


def doppler(n: int = 400, j: int = 6, sd: float = 0.2, seed: int | None = 0) -> pd.DataFrame:
    """Function (17.10) of Ruppert, Wand and Carroll (2003), which is faster to the left.

    Parameters
    ----------
    n : int
        The number of rows.
    j : int
        The larger it is, the more the frequency changes.
    sd : float
        That of the noise.
    seed : int or None

    Returns
    -------
    pandas.DataFrame
        `x`, `truth` and `y`.

    Examples
    --------
    >>> from geogam import datasets
    >>> len(datasets.doppler(50))
    50
    """
    x, shift = np.linspace(0, 1, n), 2 ** ((9 - 4 * j) / 5)
    return _noisy(x, np.sqrt(x * (1 - x)) * np.sin(2 * np.pi * (1 + shift) / (x + shift)), sd, seed)


def bump(n: int = 200, sd: float = 0.3, seed: int | None = 0) -> pd.DataFrame:
    """Function (17.11) of Ruppert, Wand and Carroll (2003): a sine wave with a narrow peak.

    Parameters
    ----------
    n : int
        The number of rows.
    sd : float
        That of the noise.
    seed : int or None

    Returns
    -------
    pandas.DataFrame
        `x`, `truth` and `y`.

    Examples
    --------
    >>> from geogam import datasets
    >>> len(datasets.bump(50))
    50
    """
    x = np.linspace(0, 1, n)
    return _noisy(x, np.sin(8 * (x - 0.5)) + 2 * np.exp(-256 * (x - 0.5) ** 2), sd, seed)
