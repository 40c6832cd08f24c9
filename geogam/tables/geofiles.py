"""Geographic files, and GeoJSON in a dict, as tables of features. They are read by geopandas."""

from __future__ import annotations

import io
import json
from pathlib import Path
from types import ModuleType

import numpy as np
import pandas as pd

from geogam.errors import GeogamError
from geogam.tables import geojson

NEEDS_GEOPANDAS = (".shp", ".gpkg", ".fgb")
"""The others need it only as data, and not as a boundary."""
_GEOJSON = (".geojson", ".json")


def is_geographic_file(path: Path) -> bool:
    return path.suffix.lower() in (*NEEDS_GEOPANDAS, *_GEOJSON)


def import_geopandas(to_read: str) -> ModuleType:
    try:
        import geopandas
    except ImportError:
        raise GeogamError(
            f"Reading {to_read} needs geopandas: install geogam with the [geo] extra."
        ) from None
    return geopandas


def read_geodataframe(path: Path) -> pd.DataFrame:
    if path.suffix.lower() in _GEOJSON:
        return _from_geojson_file(path)
    geopandas = import_geopandas(path.name)
    try:
        layers = geopandas.list_layers(path).dropna(subset="geometry_type")["name"].tolist()
        if len(layers) == 1:
            return geopandas.read_file(path, layer=layers[0])
    except (OSError, RuntimeError, ValueError) as error:
        raise GeogamError(f"{path} could not be read ({error}). Export it again.") from None
    raise GeogamError(
        f"{path} has the layers {layers}. Pass one, as geopandas.read_file(path, layer=...)."
    )


def _from_geojson_file(path: Path) -> pd.DataFrame:
    """GDAL is quick, but passes over less than our own reader does, and says less of a fault."""
    geopandas = import_geopandas(f"the GeoJSON file {path.name}")
    try:
        return _with_features(geopandas.read_file(path, layer=0), path.name)
    except GeogamError:
        raise
    except (OSError, RuntimeError, ValueError):
        document = geojson.read_json(path)
    if not geojson.is_geojson(document):
        raise geojson.not_geojson(path)
    return from_geojson(document)


def from_geojson(document: geojson.Document) -> pd.DataFrame:
    """A row for each feature, with the same types as from a file."""
    geopandas = import_geopandas("GeoJSON as data")
    # GDAL looks for the type near the start.
    text = json.dumps({"type": document["type"], **document}, default=_as_json)
    try:
        return _with_features(geopandas.read_file(io.BytesIO(text.encode())), "The GeoJSON")
    except GeogamError:
        raise
    except (OSError, RuntimeError, ValueError) as error:
        geojson.read_geometries(document)  # it names the fault, if that is in the geometries
        raise GeogamError(f"The GeoJSON could not be read ({error}). Export it again.") from None


def _as_json(value: object) -> object:
    if isinstance(value, np.ndarray | np.number | np.bool_):
        return value.tolist()
    return None if value is pd.NA or value is pd.NaT else str(value)


def _with_features(table: pd.DataFrame, name: str) -> pd.DataFrame:
    if not len(table):
        raise GeogamError(f"{name} has no features, so no rows. Export the GeoJSON again.")
    return table
