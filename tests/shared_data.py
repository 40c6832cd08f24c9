"""The authors' data, which are not part of this project; see docs/datasets.md."""

import os
from pathlib import Path

import pandas as pd
import pytest

from geogam import Triangulation

FOLDER = Path(os.environ.get("GEOGAM_SHARED", Path(__file__).parents[2] / "shared" / "data"))
FIXTURES = Path(__file__).parent / "fixtures"
ABSENT = "the authors' data are absent; set GEOGAM_SHARED to their folder"
needed = pytest.mark.skipif(not FOLDER.is_dir(), reason=ABSENT)
TAMPA_OUTLINE = FOLDER / "boundaries" / "tampa_mesh_outline.geojson"


def mesh(name):
    parts = (
        pd.read_csv(FOLDER / "meshes" / f"{name}_{part}.csv") for part in ("vertices", "triangles")
    )
    return Triangulation(*parts)


def table(name):
    return pd.read_csv(FOLDER / f"{name}.txt", sep=r"\s+")


def survey(name):
    """A table from the surveys folder. The two images lose the pixels that have no value."""
    (path,) = (FOLDER / "surveys").glob(f"{name}.csv*")
    data = pd.read_csv(path)
    return data.dropna(ignore_index=True) if name in ("aral", "satellite") else data


def tampa():
    """The paper's rows, and the formula without its spatial term."""
    data = pd.read_csv(FOLDER / "crashes" / "tampa_crash.csv").query("in_mesh == 1")
    covariates = data.columns.drop(["Crash", "Oncrash", "Offcrsh", "Lon", "Lat", "in_mesh"])
    return data, "Offcrsh ~ " + " + ".join(f"s({name})" for name in covariates)


def florida(options):
    """The centred data, and the formula with seven surfaces on a mesh named T."""
    data = pd.read_csv(FOLDER / "crashes" / "florida_crash.csv")
    covariates = data.columns[1:7]
    data[covariates] -= data[covariates].mean()
    surface = f"bps(Lon, Lat, tri=T, {options})"
    return data, " + ".join(
        [f"Offcrsh ~ {surface}", *(f"vc({name}, {surface})" for name in covariates)]
    )
