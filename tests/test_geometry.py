"""Rings, geographic files, points and coordinate reference systems."""

import json

import geopandas
import numpy as np
import pandas as pd
import polars
import pytest
import shapely
from numpy.testing import assert_allclose

from geogam import GeogamError, GeogamWarning, Matern, bam, gam, load, triangulate

OUTER = np.array([[10, 50], [16, 50], [16, 53], [13, 54], [10, 53.0]])
HOLE = np.array([[12, 51], [13, 51], [13, 52], [12, 52.0]])
GAP = [[np.nan, np.nan]]
RING = pd.DataFrame(OUTER, columns=["lon", "lat"])
BOTH = pd.DataFrame(np.r_[OUTER, HOLE], columns=["long", "lat"])


def assert_covers(mesh, *rings):
    expected = shapely.Polygon(rings[0], rings[1:])
    assert mesh.outline.symmetric_difference(expected).area < 1e-9


@pytest.mark.parametrize(
    "ring",
    [
        RING[["lat", "lon"]],
        RING.assign(id=range(5), name="a")[["id", "lat", "name", "lon"]],
        RING.set_axis(["POINT_X", "POINT_Y"], axis=1).iloc[:, ::-1],
        RING.set_axis(["a", "b"], axis=1).reset_index(),
        {"y": OUTER[:, 1], "x": OUTER[:, 0]},
        [{"x": OUTER[:, 0], "y": OUTER[:, 1]}],
        RING[["lat", "lon"]].to_dict("records"),
        polars.from_pandas(RING[["lat", "lon"]]),
    ],
)
def test_a_ring_in_any_layout(ring, tmp_path):
    assert_covers(triangulate(ring, 20), OUTER)
    if isinstance(ring, pd.DataFrame):
        ring.to_csv(tmp_path / "ring.csv", sep=";", decimal=",")
        assert_covers(triangulate(tmp_path / "ring.csv", 20), OUTER)


@pytest.mark.parametrize(
    "rings",
    [
        np.r_[OUTER, GAP, HOLE, GAP],
        np.r_[OUTER, OUTER[:1], HOLE, HOLE[:1]],
        BOTH.assign(piece=[1] * 5 + [2] * 4),
        [BOTH[:5], BOTH[5:]],
        {"coast": OUTER, "lake": HOLE},
    ],
)
def test_several_rings(rings):
    assert_covers(triangulate(rings, 30), OUTER, HOLE)


def test_rings_in_text_files(tmp_path):
    path = tmp_path / "ring.txt"
    np.savetxt(path, OUTER, header="x y")
    assert_covers(triangulate(path, 20), OUTER)
    np.savetxt(path, np.r_[OUTER, GAP, HOLE])
    assert_covers(triangulate(path, 30), OUTER, HOLE)
    for missing in ("NA", ""):
        pd.DataFrame(np.r_[OUTER, GAP, HOLE], columns=["x", "y"]).to_csv(
            path, index=False, na_rep=missing
        )
        assert_covers(triangulate(path, 30), OUTER, HOLE)
    path.write_text("x,y\n0,0\n1,-1\n2,0\n\n2,1\n1,2\n0,1\n")
    with pytest.warns(GeogamWarning, match="empty line before data row 4"):
        assert triangulate(path, 20).area == pytest.approx(4)


@pytest.mark.parametrize(
    ("ring", "message"),
    [
        (RING.assign(x=1, y=2), "Either lon and lat or x and y"),
        (pd.DataFrame(np.c_[OUTER, OUTER], columns=list("abcd")), "not clear which"),
        (RING.assign(lat=[50, 50, np.nan, 54, 53]), r"Vertex 3 .* \[16.0, nan\]"),
        (np.r_[OUTER[:2], GAP, OUTER[2:]], "three or more vertices"),
    ],
)
def test_ambiguous_rings_are_refused(ring, message):
    with pytest.raises(GeogamError, match=message):
        triangulate(ring)


def test_a_ring_with_the_terms_own_names_follows_the_term(data):
    data = data.assign(lon=10 + 6 * data.x, lat=50 + 3 * data.z)
    fit = gam("normal ~ bps(lat, lon, boundary=RING, n_triangles=20, degrees=False)", data)
    assert fit.nobs == 300
    assert_covers(fit.mesh(), OUTER[:, ::-1])


@pytest.mark.parametrize("suffix", ["geojson", "shp", "gpkg"])
@pytest.mark.parametrize("crs", ["EPSG:26917", "EPSG:4326"])
def test_geographic_files_keep_their_crs(tmp_path, suffix, crs):
    geopandas.GeoSeries([shapely.Polygon(OUTER, [HOLE])], crs=crs).to_file(tmp_path / f"b.{suffix}")
    mesh = triangulate(tmp_path / f"b.{suffix}", 30)
    assert mesh.crs == crs
    assert_covers(mesh, OUTER, HOLE)


@pytest.mark.parametrize(
    "change",
    [
        lambda text: f"// by hand\n{text}".encode("utf-16"),
        lambda text: f"```json\n{text[:-1]},}}\n```".encode(),
        lambda text: (
            text.replace('"Polygon"', '" polygon"').replace("50.0", '"50"').encode("cp1252")
        ),
    ],
)
def test_geojson_as_people_edit_it(tmp_path, change):
    shape = shapely.Polygon(OUTER).__geo_interface__
    feature = {"type": "Feature", "properties": {"name": "Süd, ] // x"}, "geometry": shape}
    (tmp_path / "b.json").write_bytes(change(json.dumps(feature, ensure_ascii=False)))
    assert_covers(triangulate(tmp_path / "b.json", 20), OUTER)


@pytest.fixture
def sites(data):
    points = geopandas.points_from_xy(5e5 + 1e3 * data.x, 4e6 + 1e3 * data.z, crs=26917)
    frame = geopandas.GeoDataFrame(data, geometry=points).rename_geometry("the site")
    return frame.assign(east=points.x, north=points.y)


def test_any_geometry_name_has_its_crs_converted(sites, tmp_path):
    gam("normal ~ bps(`the site`, n_triangles=20)", sites).save(tmp_path / "fit")
    fit, points = load(tmp_path / "fit"), sites.geometry
    assert_allclose(fit.fitted, gam("normal ~ bps(east, north, n_triangles=20)", sites).fitted)
    for new in (points, {"the site": points}, {"the site": list(points)}):
        assert_allclose(fit.predict(new), fit.fitted)
    label, elsewhere = fit.edf.index[0], points.to_crs(26918)
    assert_allclose(fit.effect(label, at=points)["fit"], fit.predict(sites, "terms")[label])
    assert fit.to_geodataframe(label, 50).crs == sites.crs
    assert_allclose(fit.predict({"the site": elsewhere}), fit.fitted, atol=1e-6)
    assert_allclose(fit.effect(label, at=elsewhere), fit.effect(label, at=points), atol=1e-6)
    assert triangulate(points, 20).contains(elsewhere).all()
    scope = {"B": elsewhere.buffer(99)}
    assert gam("normal ~ bps(`the site`, boundary=B)", sites, scope=scope).nobs == len(sites)
    with pytest.raises(GeogamError, match="CRS"):
        gam("normal ~ bps(east, north, boundary=B)", sites, scope=scope)
    with pytest.raises(GeogamError, match="holds a Polygon, where points are needed"):
        gam("normal ~ bps(geometry)", sites.assign(geometry=points.buffer(1)))


def test_points_stand_for_coordinates(sites, tmp_path):
    sites = sites.rename_geometry("at")[:80]
    scope = {"P": sites[:15], "K": sites[["north", "east"]][:15], "where": sites.geometry}
    sites.to_file(tmp_path / "sites.gpkg")
    for ours, plain in (
        ("matern(at, knots=P)", "matern(east, north, knots=K)"),
        ("te(at, u, k=c(6, 3))", "te(east, north, u, d=c(2, 1), k=c(6, 3))"),
        ("s(where, k=9)", "s(east, north, k=9)"),
    ):
        expected = gam(f"normal ~ {plain}", sites, scope=scope).fitted
        assert_allclose(gam(f"normal ~ {ours}", sites, scope=scope).fitted, expected)
    assert_allclose(bam("normal ~ s(geometry, k=9)", tmp_path / "sites.gpkg").fitted, expected)
    errors = [
        gam("normal ~ u", sites, correlation=m)
        for m in (Matern("at", nu=0.5), Matern("east", "north", nu=0.5))
    ]
    assert_allclose(errors[0].coef, errors[1].coef)
    assert errors[0].moran(coords="at").statistic == pytest.approx(errors[1].moran().statistic)
    assert triangulate(points=list(sites.geometry), n_triangles=20).contains(sites).all()
