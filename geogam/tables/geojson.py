"""The geometries in GeoJSON (RFC 7946), and the CRS that its 2008 specification allowed."""

from __future__ import annotations

import json
import re
import unicodedata
from collections.abc import Hashable, Mapping
from math import isfinite
from pathlib import Path
from typing import TypeAlias, TypeGuard

import numpy as np
import shapely
from shapely.geometry import shape

from geogam.errors import GeogamError
from geogam.tables.crs import crs_named, is_known
from geogam.tables.decoding import TextFile
from geogam.utils.notes import warn

Document: TypeAlias = Mapping[str, object]

_STRING = r'"(?:[^"\\]|\\.)*"'
_ASIDES = re.compile(rf"({_STRING})|^\s*```.*$|//.*$|/\*[\s\S]*?\*/", re.MULTILINE)
_LAST_COMMA = re.compile(rf"({_STRING})|,(?=\s*[\]}}])")
_SIMPLE_TYPES = ("point", "multipoint", "linestring", "multilinestring", "polygon", "multipolygon")
_CONTENTS = ("features", "geometry", "geometries", "coordinates")


def is_geojson(source: object) -> TypeGuard[Document]:
    """Whether this is a dict that claims a GeoJSON type, as opposed to a dict of things."""
    return isinstance(source, Mapping) and isinstance(source.get("type"), str)


def is_geojson_table(source: object) -> TypeGuard[Document]:
    """The same, but sure of it, since a row of data may have a column named type."""
    types = ("featurecollection", "feature", "geometrycollection", *_SIMPLE_TYPES)
    if not (is_geojson(source) and _type(source) in types):
        return False
    contents = (source[name] for name in _CONTENTS if name in source)
    return any(item is None or isinstance(item, Mapping | list | tuple) for item in contents)


def read_json(path: Path) -> Document | None:
    """The object in a file, or None if the file does not hold JSON.

    Comments, code fences and commas after a last item are passed over.
    """
    with TextFile.detect(path).open() as file:
        text = file.read()
    start = re.match(r"(?:\s|```.*|//.*|/\*[\s\S]*?\*/)*+(\{|\[\s*[\[{\]])", text)
    if not start:
        return None
    if start[1] != "{":
        raise not_geojson(path)
    try:
        return json.loads(text, strict=False)
    except json.JSONDecodeError:
        for pattern in (_ASIDES, _LAST_COMMA):
            text = pattern.sub(lambda match: match[1] or "", text)
    try:
        return json.loads(text, strict=False)
    except json.JSONDecodeError as error:
        raise GeogamError(f"{path} is not valid GeoJSON: {error}. Export it again.") from None


def not_geojson(path: Path) -> GeogamError:
    return GeogamError(
        f"{path} is not GeoJSON, the only JSON that is read. Read it with pandas.read_json or "
        "geopandas.read_file, and pass the result."
    )


def read_geometries(
    document: Document,
) -> tuple[list[shapely.Geometry | None], list[Hashable] | None, str | None]:
    """The geometries, their features' ids if all have one, and the CRS if one is named."""
    try:
        features = document["features"] if _type(document) == "featurecollection" else [document]
        shapes = [_geometry_of(feature) for feature in _listed(features)]
    except (LookupError, TypeError, ValueError, shapely.errors.ShapelyError) as error:
        fault = f"the member {error} is missing" if isinstance(error, KeyError) else error
        raise GeogamError(f"This is not valid GeoJSON ({fault}). Export it again.") from None
    ids = [_object(feature).get("id") for feature in _listed(features)]
    labels: list[Hashable] = [i for i in ids if i is not None and isinstance(i, Hashable)]
    return shapes, labels if len(labels) == len(ids) else None, _crs(document)


def _object(item: object) -> Document:
    if not isinstance(item, Mapping):
        raise ValueError(f"{item!r:.40} is not an object")
    return item


def _listed(items: object) -> list[object] | tuple[object, ...]:
    if not isinstance(items, list | tuple):
        raise ValueError(f"{items!r:.40} is not a list")
    return items


def _type(item: Document) -> str:
    return unicodedata.normalize("NFKC", str(item["type"])).strip(" .").lower()


def _geometry_of(item: object) -> shapely.Geometry | None:
    """That of a feature, or the geometry itself."""
    if item is None:
        return None
    item = _object(item)
    if "geometry" in item or _type(item) == "feature":
        return _geometry_of(item.get("geometry"))
    if _type(item) == "geometrycollection":
        parts = [_geometry_of(part) for part in _listed(item["geometries"])]
        return shapely.GeometryCollection([part for part in parts if part is not None])
    if _type(item) not in (*_SIMPLE_TYPES, "linearring"):
        raise ValueError(f"it has no type {item['type']!r}")
    return shape({"type": _type(item), "coordinates": _positions(item["coordinates"])})


def _positions(nested: object) -> list[object]:
    """Nested lists of positions, without their altitudes and without empty lists."""
    items = _listed(nested.tolist() if isinstance(nested, np.ndarray) else nested)
    if not items or isinstance(items[0], list | tuple | np.ndarray):
        return [found for item in items if (found := _positions(item))]
    if len(items) < 2:
        raise ValueError(f"the position {items!r} needs two numbers")
    return [_number(items[0]), _number(items[1])]


def _number(item: object) -> float:
    """A coordinate, which may have been stored as text."""
    if not (isinstance(item, int | float | str | np.number) and isfinite(number := float(item))):
        raise ValueError(f"a coordinate is {item!r}")
    return number


def _crs(document: Document) -> str | None:
    """RFC 7946 has no `crs` member, so there one of that name may hold anything."""
    name = document.get("crs")
    if isinstance(name, Mapping) and isinstance(properties := name.get("properties"), Mapping):
        name = f"EPSG:{properties['code']}" if "code" in properties else properties.get("name")
    if isinstance(name, int) and not isinstance(name, bool):
        name = f"EPSG:{name}"
    if not isinstance(name, str):
        return None
    if not is_known(crs := crs_named(name)):
        warn(f"The GeoJSON's crs {name!r} is not known, and was ignored. Give an EPSG code.")
        return None
    return crs
