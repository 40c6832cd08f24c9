"""Files of geometries: GeoJSON by ourselves, and other formats through geopandas."""

from __future__ import annotations

import json
import re
import unicodedata
from collections.abc import Hashable, Mapping
from pathlib import Path

import numpy as np
import pandas as pd
import shapely
from shapely.geometry import shape

from geogam.errors import GeogamError
from geogam.tables.crs import crs_named
from geogam.tables.decoding import TextFile

NEEDS_GEOPANDAS = (".shp", ".gpkg", ".fgb")
_STRING = r'"(?:[^"\\]|\\.)*"'
_ASIDES = re.compile(rf"({_STRING})|^\s*```.*$|//.*$|/\*[\s\S]*?\*/", re.MULTILINE)
_LAST_COMMA = re.compile(rf"({_STRING})|,(?=\s*[\]}}])")


def is_geographic_file(path: Path) -> bool:
    return path.suffix.lower() in (*NEEDS_GEOPANDAS, ".geojson")


def read_geodataframe(path: Path) -> pd.DataFrame:
    try:
        import geopandas
    except ImportError:
        raise GeogamError(
            f"Reading {path.name} needs geopandas: install geogam with the [geo] extra."
        ) from None
    try:
        layers = geopandas.list_layers(path).dropna(subset="geometry_type")["name"].tolist()
        if len(layers) == 1:
            return geopandas.read_file(path, layer=layers[0])
    except (OSError, RuntimeError, ValueError) as error:
        raise GeogamError(f"{path} could not be read ({error}). Export it again.") from None
    raise GeogamError(
        f"{path} has the layers {layers}. Pass one, as geopandas.read_file(path, layer=...)."
    )


def read_json(path: Path) -> Mapping[str, object] | None:
    """The object in a file, or None if the file does not hold JSON.

    Comments, code fences and commas after a last item are passed over.
    """
    with TextFile.detect(path).open() as file:
        text = file.read()
    if not re.match(r"(?:\s|```.*|//.*|/\*[\s\S]*?\*/)*+\{", text):
        return None
    try:
        return json.loads(text, strict=False)
    except json.JSONDecodeError:
        for pattern in (_ASIDES, _LAST_COMMA):
            text = pattern.sub(lambda match: match[1] or "", text)
    try:
        return json.loads(text, strict=False)
    except json.JSONDecodeError as error:
        raise GeogamError(f"{path} is not valid GeoJSON: {error}. Export it again.") from None


def from_geojson(
    item: Mapping[str, object],
) -> tuple[list[shapely.Geometry | None], list[Hashable] | None, str | None]:
    """The geometries, their features' ids if all have one, and the CRS if one is named."""
    try:
        features = item["features"] if _type(item) == "featurecollection" else [item]
        assert isinstance(features, list | tuple), "features is not a list"
        shapes = [_geometry(f.get("geometry", f)) for f in features]
        ids = [feature.get("id") for feature in features]
        return shapes, None if None in ids else ids, _crs(item)
    except (
        AssertionError,
        LookupError,
        TypeError,
        ValueError,
        AttributeError,
        shapely.errors.ShapelyError,
    ) as error:
        raise GeogamError(f"This is not valid GeoJSON ({error!r}). Export it again.") from None


def _type(item: Mapping[str, object]) -> str:
    return unicodedata.normalize("NFKC", str(item["type"])).strip(" .").lower()


def _geometry(item: Mapping[str, object] | None) -> shapely.Geometry | None:
    if item is None:
        return None
    if isinstance(parts := item.get("geometries"), list | tuple):
        return shapely.GeometryCollection([_geometry(part) for part in parts])
    return shape({"type": _type(item), "coordinates": _positions(item["coordinates"])})


def _positions(nested: object) -> object:
    """Lists of positions, with numbers that were stored as text as numbers."""
    if isinstance(nested, list | tuple):
        return [_positions(part) for part in nested]
    if not (isinstance(nested, int | float | str) and np.isfinite(number := float(nested))):
        raise ValueError(f"a coordinate is {nested!r}")
    return number


def _crs(item: Mapping[str, object]) -> str | None:
    """The `crs` member of GeoJSON's 2008 specification."""
    crs = item.get("crs")
    if isinstance(crs, Mapping):
        properties = crs["properties"]
        crs = f"EPSG:{properties['code']}" if "code" in properties else properties.get("name")
    return None if crs is None else crs_named(str(crs))
