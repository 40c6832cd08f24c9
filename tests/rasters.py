"""A small landscape, as arrays and as files that rasterio writes, and sites in it."""

import numpy as np
import pandas as pd
import rasterio
import rioxarray  # noqa: F401
import xarray as xr
from affine import Affine

CRS, STEP, WEST, NORTH = "EPSG:32617", 100, 500_000, 4_002_000
TRANSFORM = Affine(STEP, 0, WEST, 0, -STEP, NORTH)
X, Y = WEST + STEP * (np.arange(30) + 0.5), NORTH - STEP * (np.arange(20) + 0.5)
ROW, COLUMN = np.mgrid[:20, :30]
ELEV = np.round(50 + 20 * np.sin(COLUMN / 4) + ROW + np.random.default_rng(0).random((20, 30)), 1)
ELEV[:3, :4] = np.nan
COVER = (1 + (ROW // 4 + COLUMN // 5) % 3).astype("uint8")
FORMULA = "count ~ s(elev, k=4) + factor(cover) + bps(x, y, boundary=BOX, n_triangles=30)"
BOX = [(WEST, NORTH), (WEST + 3000, NORTH), (WEST + 3000, NORTH - 2000), (WEST, NORTH - 2000)]


def dataset():
    layers = {"elev": (("y", "x"), ELEV.copy()), "cover": (("y", "x"), COVER)}
    return xr.Dataset(layers, {"y": Y, "x": X}).rio.write_crs(CRS)


def cells():
    """The same as a table, with x fastest."""
    columns = {"x": X[COLUMN], "y": Y[ROW], "elev": ELEV, "cover": COVER}
    return pd.DataFrame({name: values.ravel() for name, values in columns.items()})


def sites(n=300):
    random = np.random.default_rng(1)
    data = cells().dropna().sample(n, replace=True, random_state=1).reset_index(drop=True)
    data[["x", "y"]] += random.uniform(-45, 45, (n, 2))
    eta = data.elev / 40 + data.cover / 4 + np.sin((data.x - WEST) / 500) / 2 - 1
    return data.assign(count=random.poisson(np.exp(eta)), normal=random.normal(eta, 0.3))


def written(path, *bands, transform=TRANSFORM, crs=CRS, properties=(), **options):
    height, width = bands[0].shape
    size = {"height": height, "width": width, "count": len(bands), "dtype": bands[0].dtype}
    options = {"driver": "GTiff", "transform": transform, "crs": crs} | size | options
    with rasterio.open(path, "w", **options) as file:
        file.write(np.array(bands))
        for name, value in dict(properties).items():
            file.write_mask(value) if name == "mask" else setattr(file, name, value)
    return path
