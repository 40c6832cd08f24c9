"""Real data, from the R package spData (Bivand, Nowosad and Lovelace; CC0)."""

from __future__ import annotations

import json
from dataclasses import dataclass
from pathlib import Path

import pandas as pd
import shapely
from shapely.geometry import shape


@dataclass(repr=False)
class Dataset:
    """A real data set, with its geography and its credit.

    Attributes
    ----------
    data : pandas.DataFrame
    boundary : shapely geometry
        The region in which the sites lie.
    regions : dict or None
        For areal data, each region's polygon by name.
    source : str

    Examples
    --------
    >>> from geogam import datasets
    >>> len(datasets.nc_sids().regions)
    100
    """

    data: pd.DataFrame
    boundary: shapely.Geometry
    regions: dict[str, shapely.Geometry] | None
    source: str

    def __repr__(self) -> str:
        return f"Dataset of {len(self.data):,} rows: {', '.join(self.data)}.\n{self.source}"


def _read(name: str, credit: str) -> Dataset:
    here = Path(__file__).parent
    folder = here / "data" if (here / "data").is_dir() else here.parents[1] / "data"
    features = json.loads((folder / f"{name}.geojson").read_text("utf-8"))["features"]
    shapes = {feature["id"]: shape(feature["geometry"]) for feature in features}
    return Dataset(
        pd.read_csv(folder / f"{name}.csv"),
        shapely.union_all(list(shapes.values())),
        shapes if len(shapes) > 1 else None,
        f"Source: {credit}; from the R package spData (CC0).",
    )


def boston() -> Dataset:
    """Median house values ($1000s, censored at 50) in 506 Boston census tracts, 1970.

    Returns
    -------
    Dataset

    Examples
    --------
    >>> from geogam import datasets
    >>> datasets.boston().data.shape
    (506, 11)
    """
    return _read("boston", "Harrison and Rubinfeld (1978), corrected by Gilley and Pace (1996)")


def lucas_houses() -> Dataset:
    """25,357 house sales in Lucas County, Ohio, 1993-1998; x and y are in kilometres.

    Returns
    -------
    Dataset

    Examples
    --------
    >>> from geogam import datasets
    >>> datasets.lucas_houses().data.shape
    (25357, 7)
    """
    return _read(
        "lucas_houses", "the Lucas County auditor, by way of the Spatial Econometrics toolbox"
    )


def nc_sids() -> Dataset:
    """Births and sudden infant deaths in North Carolina's 100 counties, from 1974 and from 1979.

    Returns
    -------
    Dataset

    Examples
    --------
    >>> from geogam import datasets
    >>> datasets.nc_sids().data.shape
    (100, 9)
    """
    return _read("nc_sids", "Cressie and Read (1985), Cressie and Chan (1989), Cressie (1991)")


def ny_leukaemia() -> Dataset:
    """Leukaemia cases in 281 tracts of upstate New York; cases of unknown tract are shared out.

    Returns
    -------
    Dataset

    Examples
    --------
    >>> from geogam import datasets
    >>> datasets.ny_leukaemia().data.shape
    (281, 8)
    """
    return _read("ny_leukaemia", "Waller and Gotway (2004)")


def wheat() -> Dataset:
    """Grain yields of the 500 plots of a uniformity trial.

    Returns
    -------
    Dataset

    Examples
    --------
    >>> from geogam import datasets
    >>> datasets.wheat().data.shape
    (500, 3)
    """
    return _read("wheat", "Mercer and Hall (1911), as given by Cressie (1993)")
