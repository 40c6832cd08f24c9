"""GeoJSON and GeoParquet, as data, as a boundary and as regions."""

import json
import sys

import geopandas
import numpy as np
import pandas as pd
import pyarrow.parquet
import pytest
import shapely
from numpy.testing import assert_allclose

from geogam import GeogamError, GeogamWarning, bam, gam, triangulate

SQUARE = [[0, 0], [1, 0], [1, 1], [0, 1], [0, 0]]
FORMULA = "normal ~ u + bps(geometry, n_triangles=20)"


def geometry(kind, coordinates, **members):
    return {"type": kind, "coordinates": coordinates, **members}


def several(*geometries):
    return {"type": "GeometryCollection", "geometries": list(geometries)}


def feature(shape, properties=None, **members):
    return {"type": "Feature", "geometry": shape, "properties": properties, **members}


def collection(*features, **members):
    return {**members, "type": "FeatureCollection", "features": list(features)}


def written(document, path):
    path.write_text(json.dumps(document))
    return path


POLYGON = geometry("Polygon", [SQUARE])
STRAYS = [
    geometry("Point", [5, 5]),
    geometry("MultiPoint", [[5, 5], [6, 6]]),
    geometry("LineString", [[5, 5], [6, 6]]),
    geometry("MultiLineString", [[[5, 5], [6, 6]]]),
]
EMPTIES = [geometry(kind["type"], []) for kind in [*STRAYS, POLYGON, {"type": "MultiPolygon"}]]


@pytest.mark.parametrize(
    "document",
    [
        POLYGON | {"bbox": [0, 0, 1, 1], "id": ["foreign"]},
        geometry("MultiPolygon", [[], [SQUARE]]),
        geometry("Polygon", [[[*xy, 7] for xy in SQUARE]]),
        geometry("Polygon", [[[*xy, 7, 8, 9][: 2 + n % 4] for n, xy in enumerate(SQUARE)]]),
        several(*STRAYS, several(POLYGON), several(), *EMPTIES),
        {"type": "Feature", "geometry": POLYGON, "id": 1.5},
        collection(feature(None), feature(POLYGON, id="a"), *map(feature, STRAYS + EMPTIES)),
        collection(feature(POLYGON), crs={"note": "foreign"}, centre=STRAYS[0]),
        collection(feature(POLYGON), crs=[1, 2]),
    ],
)
def test_any_geojson_as_a_boundary(document, tmp_path):
    for source in (document, written(document, tmp_path / "b.json")):
        mesh = triangulate(source, 10)
        assert mesh.outline.equals(shapely.box(0, 0, 1, 1)) and mesh.crs is None


def test_coordinates_may_be_an_array():
    assert triangulate(geometry("Polygon", np.array([SQUARE])), 10).area == pytest.approx(1)


def test_points_in_collections_get_a_hull():
    corners = [geometry("Point", xy) for xy in SQUARE]
    document = collection(feature(several(*corners)), feature(None), *map(feature, EMPTIES))
    assert triangulate(document, 10).contains(SQUARE).all()


@pytest.mark.parametrize(
    ("document", "message"),
    [
        (collection(), "encloses no area"),
        (several(), "encloses no area"),
        (feature(None), "encloses no area"),
        (STRAYS[2], "encloses no area"),
        ({"type": "Topology", "objects": {}}, "not valid GeoJSON .it has no type 'Topology'"),
        ({"type": "Polygon"}, "not valid GeoJSON .the member 'coordinates' is missing"),
        (geometry("Polygon", [[[0], [1], [2], [0]]]), r"position \[0\] needs two numbers"),
        ([{"x": 1, "y": 2}], "not GeoJSON.*pandas.read_json"),
    ],
)
def test_json_that_is_no_boundary(document, message, tmp_path):
    with pytest.raises(GeogamError, match=message):
        triangulate(written(document, tmp_path / "b.json"))


@pytest.mark.parametrize(
    ("name", "crs"),
    [
        ("urn:ogc:def:crs,crs:EPSG::32617,crs:EPSG::5703", "EPSG:32617+5703"),
        ("EPSG:32617+5703", "EPSG:32617+5703"),
        (
            "http://www.opengis.net/def/crs-compound?1=http://www.opengis.net/def/crs/EPSG/0/32617"
            "&2=http://www.opengis.net/def/crs/EPSG/0/5703",
            "EPSG:32617+5703",
        ),
        ("urn:ogc:def:crs:EPSG:6.6:32617", "EPSG:32617"),
        ("urn:ogc:def:crs:OGC:1.3:CRS84", "EPSG:4326"),
        ("ESRI:102003", "ESRI:102003"),
    ],
)
def test_the_names_of_a_crs(name, crs):
    member = {"type": "name", "properties": {"name": name}}
    assert triangulate(POLYGON | {"crs": member}, 10).crs == crs


def test_a_crs_that_is_none_is_ignored_with_a_warning():
    with pytest.warns(GeogamWarning, match="crs 'our own grid' is not known"):
        assert triangulate(POLYGON | {"crs": "our own grid"}, 10).crs is None


@pytest.fixture
def points(data):
    data = data[["normal", "u", "x", "z"]][:80]
    return geopandas.GeoDataFrame(data, geometry=shapely.points(data.x, data.z), crs=32617)


@pytest.mark.parametrize(("high", "flat"), [("EPSG:32617+5703", 32617), (4979, 4326)])
def test_heights_do_not_count_in_a_crs(points, high, flat, tmp_path):
    scope = {"B": tmp_path / "b.geojson"}
    geopandas.GeoSeries([shapely.box(0, 0, 1, 1)], crs=high).to_file(scope["B"])
    formula = "normal ~ bps(geometry, boundary=B, n_triangles=20)"
    for crs in (high, flat):
        fit = gam(formula, points.set_crs(crs, allow_override=True), scope=scope)
        assert_allclose(fit.predict(points.set_crs(flat, allow_override=True)), fit.fitted)
    with pytest.raises(GeogamError, match="No row lies inside"):
        gam(formula, points.set_crs("EPSG:32618+5703", allow_override=True), scope=scope)


def test_any_geojson_as_data(points, tmp_path):
    features = [
        feature(
            geometry("Point", [row.x, row.z, 12][: 2 + row.Index % 2]),
            {"normal": row.normal, "u": row.u, "notes": {"any": [row.Index]}},
            id=row.Index or "first",
            bbox=[0, 0, 1, 1],
        )
        for row in points.itertuples()
    ]
    spot = features[0]["geometry"]
    gaps = [
        feature(None, {"normal": 1, "u": 1}),
        feature(spot),
        {"type": "Feature", "geometry": spot},
    ]
    document = collection(*features, *gaps, history="x" * 20_000)
    (tmp_path / "wide.geojson").write_text(json.dumps(document), "utf-16")
    expected = gam(FORMULA, points.set_crs(4326, allow_override=True))
    for source in (document, written(document, tmp_path / "a.json"), tmp_path / "wide.geojson"):
        assert_allclose(gam(FORMULA, source).fitted, expected.fitted)
    assert_allclose(bam(FORMULA, tmp_path / "a.json").fitted, expected.fitted, atol=1e-5)
    assert_allclose(expected.predict(features[1]), expected.fitted[1])
    surface = gam("normal ~ bps(geometry, n_triangles=20)", document)
    assert_allclose(surface.predict(written(spot, tmp_path / "spot.json")), surface.fitted[0])


def test_a_row_with_a_column_named_type_is_not_geojson(points):
    fit = gam("normal ~ u + type", points.assign(type=["point", "polygon"] * 40))
    assert_allclose(fit.predict({"type": "point", "u": points.u[0]}), fit.fitted[0])


@pytest.mark.parametrize(
    ("document", "message"),
    [
        (collection(), "no features.*GeoJSON"),
        ([{"normal": 1, "u": 2}], "not GeoJSON.*pandas.read_json"),
        ({"normal": [1], "u": [2]}, "not GeoJSON.*pandas.read_json"),
        (feature(POLYGON, {"normal": 1, "u": 2}), "holds a Polygon.*centroid"),
    ],
)
def test_json_that_is_no_table_of_points(document, message, tmp_path):
    with pytest.raises(GeogamError, match=message):
        gam(FORMULA, written(document, tmp_path / "a.json"))


@pytest.mark.parametrize("encoding", ["WKB", "geoarrow"])
def test_geoparquet_as_data(points, encoding, tmp_path):
    points, path = points.set_axis(points.index * 3 + 7), tmp_path / "a.parquet"
    points.loc[10, "geometry"] = None
    points.to_parquet(path, geometry_encoding=encoding, write_covering_bbox=True)
    expected = gam(FORMULA, points)
    for fit in (gam(FORMULA, path), bam(FORMULA, path, block_size=30)):
        pd.testing.assert_series_equal(fit.fitted, expected.fitted, atol=1e-5)
        pd.testing.assert_series_equal(fit.predict(path), expected.predict(points), atol=1e-5)
        assert fit.to_geodataframe(fit.edf.index[0], 20).crs == points.crs
    assert triangulate(points=path, n_triangles=10).crs == "EPSG:32617"
    points.to_crs(32618).to_parquet(path, geometry_encoding=encoding)
    pd.testing.assert_series_equal(fit.predict(path), expected.predict(points), atol=1e-4)


def test_a_folder_of_geoparquet_must_share_a_crs(points, tmp_path):
    points[:40].to_parquet(tmp_path / "a.parquet")
    points[40:].to_parquet(tmp_path / "b.parquet")
    assert_allclose(gam(FORMULA, tmp_path).fitted, gam(FORMULA, points).fitted)
    points[40:].to_crs(32618).to_parquet(tmp_path / "b.parquet")
    with pytest.raises(GeogamError, match="a.parquet and b.parquet have geometry in different CRS"):
        gam(FORMULA, tmp_path)


def with_metadata(path, **described):
    metadata = {"version": "1.0.0", "primary_column": "shape", "columns": {"shape": described}}
    table = pyarrow.table({"shape": [shapely.box(0, 0, 1, 1).wkb]})
    pyarrow.parquet.write_table(table.replace_schema_metadata({"geo": json.dumps(metadata)}), path)
    return path


def test_geoparquet_from_other_programs(tmp_path):
    path = tmp_path / "a.parquet"
    for described in ({}, {"crs": None}):
        crs = geopandas.read_parquet(with_metadata(path, encoding="WKB", **described)).crs
        assert triangulate(path, 10).crs == (crs and crs.to_string())
    for described in ({}, {"encoding": "curves"}, {"encoding": "WKB", "crs": "nonsense"}):
        with pytest.raises(GeogamError, match="GeoParquet.*Write it again"):
            triangulate(with_metadata(path, **described))


def test_geopandas_is_needed_only_for_the_geometries(points, tmp_path, monkeypatch):
    points.to_parquet(tmp_path / "a.parquet")
    monkeypatch.setitem(sys.modules, "geopandas", None)
    assert gam("normal ~ u", tmp_path / "a.parquet").nobs == 80
    assert triangulate(written(POLYGON, tmp_path / "b.json"), 10).area == pytest.approx(1)
    with pytest.raises(GeogamError, match=r"GeoParquet file a.parquet needs geopandas.*\[geo\]"):
        gam(FORMULA, tmp_path / "a.parquet")


@pytest.mark.parametrize("name", ["WKB.parquet", "geoarrow.parquet", "cells.json"])
def test_files_as_a_boundary_and_as_regions(name, tmp_path):
    column, row = np.divmod(np.random.default_rng(0).permutation(12), 3)
    shapes = shapely.box(column, row, column + 1, row + 1)
    cells = geopandas.GeoDataFrame(
        {"centre": geopandas.GeoSeries(shapely.centroid(shapes)), "shape": shapes},
        geometry="shape",
        crs=32617,
    ).set_axis(list("lkjihgfedcba"))
    path = tmp_path / name
    if path.suffix == ".json":
        path.write_text(cells[["shape"]].to_json())
    else:
        cells.to_parquet(path, geometry_encoding=path.stem)
    mesh = triangulate(path, 20)
    assert mesh.outline.equals(shapely.box(0, 0, 4, 3)) and mesh.crs == "EPSG:32617"
    data = pd.DataFrame({"cell": cells.index.repeat(3), "y": (column + row).repeat(3)})
    data["y"] += np.random.default_rng(1).normal(size=36)
    ours, expected = (
        gam("y ~ s(cell, bs='mrf', polygons=P)", data, scope={"P": P}) for P in (path, cells)
    )
    assert_allclose(ours.fitted, expected.fitted)


def test_a_ring_in_plain_parquet(tmp_path):
    pd.DataFrame(SQUARE, columns=["x", "y"]).to_parquet(tmp_path / "ring.parquet")
    assert triangulate(tmp_path / "ring.parquet", 10).area == pytest.approx(1)
