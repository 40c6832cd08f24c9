"""A simulated survey whose covariates are a raster."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import scipy

from geogam.datasets.fields import sum_of_waves
from geogam.rasters.opening import import_xarray
from geogam.tables import crs
from geogam.utils.arguments import whole_number
from geogam.utils.arrays import Array

if TYPE_CHECKING:
    from xarray import Dataset

_CRS, _STEP, _WEST, _NORTH = "EPSG:32631", 1000.0, 300_000, 200_000


def island(villages: int = 200, seed: int | None = 0) -> tuple[pd.DataFrame, Dataset]:
    """A survey of an infection on an imaginary island. It needs the `raster` extra.

    The logit of the prevalence falls with elevation, is higher in forest, and has a Matérn field
    (ν = 1, range 8 km, sd 0.7). Each village adds an effect of its own, with sd 0.3.

    Parameters
    ----------
    villages : int
        How many are surveyed. They lie where people live.
    seed : int or None

    Returns
    -------
    pandas.DataFrame
        `village`, `lon`, `lat`, `examined` and `infected`.
    xarray.Dataset
        Cells of 1 km in UTM zone 31 N, empty at sea: `elev` in metres, `forest` (0 or 1), `people`,
        and the `truth`, which is the prevalence without the villages' effects.

    Examples
    --------
    >>> from geogam import datasets
    >>> villages, land = datasets.island()
    >>> len(villages), land.elev.shape
    (200, (60, 80))
    """
    count, random = whole_number("villages", villages, 1, 100_000), np.random.default_rng(seed)
    south, east = np.mgrid[:60, :80] + 0.5

    def field(reach: float, nu: float = 1.0) -> Array:
        points = np.column_stack([east.ravel(), south.ravel()])[None] / reach
        values = sum_of_waves(points, nu, 0, random).reshape(east.shape)
        return (values - values.mean()) / values.std()

    dome = 1 - ((east - 40) / 37) ** 2 - ((south - 30) / 27) ** 2
    height = 1100 * (dome + 0.22 * field(6))
    elev = np.where((height > 0) & (dome > -0.1), np.abs(height) ** 1.5 / 33, np.nan)
    forest = np.where(np.isnan(elev), np.nan, field(3) + elev / 1000 > 0.6)
    people = np.round(np.exp(4.5 + 0.9 * field(3) - elev / 700 - 0.7 * forest))
    logit = -1.2 - 2.2 * scipy.special.expit((elev - 800) / 150) + 0.7 * forest + 0.7 * field(8)

    chances = np.sqrt(np.nan_to_num(people)).ravel()
    homes = random.choice(chances.size, count, p=chances / chances.sum())
    within = np.column_stack([east.ravel(), south.ravel()])[homes]
    within += random.uniform(-0.45, 0.45, (count, 2))
    points = np.array([_WEST, _NORTH]) + _STEP * within * [1, -1]
    lon, lat = crs.transformed(points, _CRS, crs.LONGITUDE_LATITUDE).round(5).T
    examined = random.integers(20, 80, count)
    shares = scipy.special.expit(logit.ravel()[homes] + random.normal(0, 0.3, count))
    survey = {"village": [f"v{j + 1}" for j in range(count)], "lon": lon, "lat": lat}
    counts = {"examined": examined, "infected": random.binomial(examined, shares)}

    layers = {"elev": elev, "forest": forest, "people": people, "truth": scipy.special.expit(logit)}
    land = import_xarray().Dataset(
        {name: (("y", "x"), values) for name, values in layers.items()},
        {"y": _NORTH - _STEP * south[:, 0], "x": _WEST + _STEP * east[0]},
    )
    return pd.DataFrame(survey | counts), land.rio.write_crs(_CRS)
