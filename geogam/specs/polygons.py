"""Find the polygons of a term for regions, and which region each belongs to."""

from __future__ import annotations

import os
from collections.abc import Mapping
from contextlib import suppress

import numpy as np
import pandas as pd
import shapely

from geogam.errors import GeogamError, listing
from geogam.formula.evaluate import Evaluator
from geogam.formula.functions import Labels
from geogam.formula.syntax import as_call
from geogam.mesh.boundary import read_regions
from geogam.smooths.base import Options
from geogam.smooths.regions import NamedPolygons, unpacked
from geogam.tables.columns import as_labels, typed
from geogam.tables.coordinates import geometry_column
from geogam.tables.crs import crs_of
from geogam.tables.geojson import is_geojson
from geogam.tables.sources import is_table
from geogam.tables.table import Table
from geogam.utils.notes import collecting_notes, note

_FACTORS = ("factor", "as.factor", "C", "ordered")


def with_named_polygons(options: Options, variable: str, evaluate: Evaluator) -> Options:
    """The options of a term for regions, with any `polygons` as `NamedPolygons`."""
    options, given = unpacked(options), None
    if (source := options.get("polygons")) is not None:
        given = _given(source, _column_of(variable), "neighbours" in options)
    elif options.get("neighbours") is None and (own := evaluate.table.polygons) is not None:
        given = _dissolved(own, evaluate(variable))
    return options | {"polygons": given}


def _column_of(variable: str) -> str:
    call = as_call(variable)
    return (call.arguments[0] if call and call.name in _FACTORS else variable).strip("`")


def _given(source: object, column: str, has_lists: bool) -> NamedPolygons:
    """Named by their own `column`, or else by their labels, or else by their positions."""
    regions, names = read_regions(source), _names_in(source, column)
    shapes = np.array(regions.geometries, dtype=object)
    if names is None:
        names = pd.RangeIndex(len(shapes)) if regions.labels is None else regions.labels
        is_numbered = names.equals(pd.RangeIndex(len(shapes))) and names.name is None
        if (
            is_numbered
            and not has_lists
            and (is_geojson(source) or not isinstance(source, Mapping))
        ):
            note(
                f"polygons= has no column {column!r} and no names, so the first polygon was taken "
                "to be region 0, the next region 1, and so on. To confirm that or to change it, "
                f"give it a column {column!r}, or pass a dict.",
                warning=True,
            )
    elif names.hasnans:
        raise GeogamError(f"polygons= has rows with no {column!r}. Name those, or drop them.")
    if not names.is_unique:
        is_first = ~pd.MultiIndex.from_arrays([names, shapely.to_wkb(shapes)]).duplicated()
        names, shapes = names[is_first], shapes[is_first]
    if not names.is_unique:
        raise GeogamError(
            f"polygons= has several for {listing(names[names.duplicated()].unique())}. Give one "
            "for each region; a GeoDataFrame's .dissolve() joins them."
        )
    return NamedPolygons(dict(zip(names, shapes)), regions.crs)


def _names_in(source: object, column: str) -> pd.Index | None:
    """A column of a table, a file or GeoJSON of polygons, if there is such."""
    if is_geojson(source):
        assert isinstance(source, Mapping)
        found = [(own.get("properties") or {}).get(column) for own in source.get("features", ())]
        return pd.Index(found) if any(own is not None for own in found) else None
    if isinstance(source, str | os.PathLike) or (
        is_table(source) and not isinstance(source, Mapping)
    ):
        with suppress(GeogamError), collecting_notes():  # not every file of shapes is a table
            table = Table.read(source)
            if column in table and geometry_column(table) not in (None, column):
                return pd.Index(table[column].astype(object))
    return None


def _dissolved(polygons: pd.Series, regions: object) -> NamedPolygons:
    """Each region's rows may repeat one polygon, or have a part each."""
    values = regions.values if isinstance(regions, Labels) else regions
    factor = as_labels(typed(values, "the regions"), "the regions")
    shapes = np.array(polygons.array, dtype=object)
    known = np.flatnonzero((factor.codes >= 0) & (shapely.area(shapes) > 0))
    for likeness in (np.vectorize(id, [np.uint64]), shapely.to_wkb):  # the first is far quicker
        pairs = pd.MultiIndex.from_arrays([factor.codes[known], likeness(shapes[known])])
        known = known[~pairs.duplicated()]
    groups = pd.Series(known).groupby(factor.codes[known]).indices
    if lacking := sorted(set(factor.codes[factor.codes >= 0]) - set(groups)):
        raise GeogamError(
            f"The data have no polygon for {listing(factor.categories[lacking])}. Add one, or give "
            "polygons=."
        )
    by_name = {
        factor.categories[code]: shapes[known[own[0]]]
        if len(own) == 1
        else shapely.union_all(shapely.make_valid(shapes[known[own]]))
        for code, own in groups.items()
    }
    return NamedPolygons(by_name, crs_of(polygons))
