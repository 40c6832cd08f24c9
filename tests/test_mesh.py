"""Boundaries as people really have them, and meshes they bring."""

import json

import geopandas
import numpy as np
import pytest
import shapely
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from geogam import GeogamError, GeogamWarning, Triangulation, gam, load, triangulate
from geogam.mesh.triangulation import pieces
from tests import shared_data

SQUARE = np.array([[0, 0], [4, 0], [4, 4], [0, 4.0]])
LAKE = shapely.MultiPolygon(
    [
        shapely.Polygon(
            SQUARE, [shapely.box(1, 1, 3, 3).exterior, shapely.box(0.2, 0.2, 0.6, 0.6).exterior]
        ),
        shapely.box(1.5, 1.5, 2.5, 2.5),
    ]
)


def same(one, other):
    assert_array_equal(one.triangles, other.triangles)
    assert_allclose(one.vertices, other.vertices, atol=1e-12)


def test_every_form_of_boundary_gives_one_mesh(tmp_path):
    polygon = shapely.Polygon(SQUARE)
    feature = {"type": "Feature", "geometry": polygon.__geo_interface__}
    (tmp_path / "a.geojson").write_text(
        json.dumps({"type": "FeatureCollection", "features": [feature]}), "utf-16"
    )
    (tmp_path / "b.geojson").write_text(json.dumps(feature), "utf-8-sig")
    (tmp_path / "c.csv").write_text("Field outline\nx;y\n0,0;0\n4,0;0\n4;4,0\n0;4\n")
    (tmp_path / "d.txt").write_text("0 0\n4 0\n4 4\n0 4\n")
    halves = geopandas.GeoDataFrame(geometry=[polygon, polygon])
    for form in [
        SQUARE[::-1],
        np.roll(SQUARE, 1, axis=0).repeat(2, axis=0),
        polygon,
        polygon.exterior,
        feature,
        halves,
        *tmp_path.iterdir(),
    ]:
        same(triangulate(form, 40), triangulate(SQUARE, 40))


def test_holes_and_an_island_in_a_lake():
    mesh = triangulate(LAKE, 200)
    assert mesh.area == pytest.approx(LAKE.area) and 160 < len(mesh.triangles) < 240
    assert mesh.contains([0.8, 1.2, 2, 0.4, 5, np.nan], [0.8, 1.2, 2, 0.4, 1, 1]).tolist() == [
        1,
        0,
        1,
        0,
        0,
        0,
    ]
    same(
        triangulate([shapely.get_coordinates(ring) for ring in shapely.get_rings(LAKE.geoms)], 200),
        mesh,
    )


@pytest.mark.parametrize("options", ["", ", d=2, r=1", ", d=2, r=0"])
def test_nothing_leaks_between_pieces_that_touch_at_a_corner(options):
    mesh = triangulate(shapely.MultiPolygon([shapely.box(0, 0, 1, 1), shapely.box(1, 1, 2, 2)]), 20)
    side = np.arange(1200) % 2
    x, y = np.random.default_rng(0).random((2, 1200)) + side
    z = 10.0 * side + x
    assert_allclose(
        gam(f"z ~ bps(x, y, tri=mesh, sp=1{options})", scope=locals()).fitted, z, atol=1e-7
    )


def test_a_piece_with_no_data_predicts_nan():
    x, y = np.random.default_rng(0).uniform(3, 4, (2, 100))
    with pytest.warns(GeogamWarning, match="1 of the mesh's 2 separate pieces hold no data"):
        fit = gam("z ~ bps(x, y, boundary=LAKE)", {"x": x, "y": y, "z": np.sin(9 * x) + y})
    with pytest.warns(GeogamWarning, match="1 of 2 rows are outside the mesh"):
        assert fit.predict({"x": [3.5, 2], "y": [3.5, 2]}).isna().tolist() == [False, True]


def test_a_self_crossing_ring_is_repaired_and_located():
    with pytest.warns(GeogamWarning, match=r"self-intersection, first at \(1, 1\)"):
        assert triangulate([[0, 0], [2, 2], [2, 0], [0, 2]], 30).area == pytest.approx(2)


@shared_data.needed
@pytest.mark.parametrize(
    "name", ["BMP", "USbb", "florida_boundary", "montreal", "tampa_boundary_repaired", "weird"]
)
def test_real_boundaries(name, recwarn):
    path = shared_data.FOLDER / "boundaries" / f"{name}.geojson"
    mesh, polygon = triangulate(path), shapely.from_geojson(path.read_text())
    assert [" repaired: " in str(warning.message) for warning in recwarn] == [True] * (
        name in ("BMP", "USbb")
    )
    assert mesh.area == pytest.approx(polygon.area, rel=1e-3)
    assert (
        mesh.contains(*shapely.get_coordinates(polygon).T).mean() > 0.98
        and len(mesh.vertices) < 600
    )


def test_a_coast_of_100000_vertices_keeps_its_shore_and_its_strait():
    angle = np.linspace(0, 2 * np.pi, 100_000, endpoint=False)
    radius = 1 + sum(0.2 / k * np.sin(k * angle + k) for k in (2, 7, 51, 600, 9000))
    ring = np.column_stack([radius * np.cos(angle), radius * np.sin(angle)])
    mesh = triangulate(shapely.Polygon(ring).difference(shapely.box(-2, -0.002, 2, 0.002)))
    assert len(mesh.triangles) < 500 and pieces(mesh).max() == 1
    assert mesh.contains(*ring[np.abs(ring[:, 1]) > 0.002].T).all()
    assert not mesh.contains(*(1.001 * ring[::100]).T).any() and not mesh.contains(0.5, 0)


def test_points_on_edges_are_inside_in_any_units():
    for scale, shift in ((1, 0), (1e5, 5e6), (1e-2, 80)):
        corners = shift + scale * np.array([[0, 0], [3, 1], [1, 2.7]])
        along = corners + np.linspace(0, 1, 101)[:, None, None] * (
            np.roll(corners, 1, axis=0) - corners
        )
        assert triangulate(corners, 50).contains(along[..., 0], along[..., 1]).all()


@settings(max_examples=40)
@given(st.lists(st.floats(0.2, 1), min_size=3, max_size=90), st.integers(1, 200), st.booleans())
def test_any_star_is_meshed_exactly_and_alike_in_other_units(radii, count, simplify):
    angle = np.linspace(0, 2 * np.pi, len(radii), endpoint=False) + 0.1
    ring = np.column_stack([np.cos(angle), np.sin(angle)]) * np.array(radii)[:, None]
    mesh, polygon = triangulate(ring, count, simplify=simplify), shapely.Polygon(ring)
    assert mesh.area == pytest.approx(polygon.area, rel=1e-6)
    x, y = np.random.default_rng(0).uniform(-1, 1, (2, 500))
    assert_array_equal(mesh.contains(x, y), shapely.contains_xy(polygon, x, y))
    assert_array_equal(
        triangulate(1e5 * ring[::-1] + 5e6, count, simplify=simplify).triangles, mesh.triangles
    )


@settings(max_examples=25)
@given(st.integers(0, 10**6), st.integers(3, 400), st.floats(0.01, 1))
def test_a_mesh_from_points_holds_them_in_any_order(seed, count, squeeze):
    random = np.random.default_rng(seed)
    points = random.standard_t(3, (count, 2)) * [1, squeeze]
    mesh = triangulate(points=points, n_triangles=60)
    assert mesh.contains(*points.T).all()
    same(triangulate(points=random.permutation(points), n_triangles=60), mesh)


def test_clockwise_triangles_are_turned():
    assert Triangulation(SQUARE, [[0, 2, 1], [0, 2, 3]]).area == 16


@pytest.mark.parametrize(
    ("vertices", "triangles", "message"),
    [
        (SQUARE, [[1, 2, 3], [1, 3, 4]], "count from 1"),
        (SQUARE, [[0, 1, 1]], "Triangle 0 .* has no area"),
        (SQUARE, [[0, 1, 2], [0, 1, 3]], "Triangles 0 and 1 overlap"),
        (SQUARE, [[0, 1, 2], [2, 1, 0]], "overlap"),
        (
            np.r_[SQUARE, [[2, 2]]],
            [[0, 1, 2], [0, 4, 3], [4, 2, 3]],
            "without sharing its vertices",
        ),
        (np.r_[SQUARE, [[0, 0]]], [[0, 1, 2], [4, 2, 3]], "without sharing its vertices"),
        (SQUARE * np.nan, [[0, 1, 2]], "finite"),
        (SQUARE, [[0, 1, 2.5]], "whole vertex numbers"),
        (SQUARE, [0, 1, 2], r"shape \(m, 3\)"),
    ],
)
def test_faulty_meshes_are_refused(vertices, triangles, message):
    with pytest.raises(GeogamError, match=message):
        Triangulation(vertices, triangles)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({}, "either a boundary or points"),
        ({"boundary": SQUARE, "n_triangles": 10**7}, "from 1 to 225,000"),
        ({"boundary": [[0, 0], [1, 1], [2, 2]]}, "encloses no area"),
        ({"boundary": np.random.default_rng(0).random((99, 2))}, "points="),
        ({"boundary": "nowhere.geojson"}, "no file"),
        ({"boundary": {"type": "Blob"}}, "not valid GeoJSON"),
        ({"boundary": [[177, -16], [-179, -16], [-179, -19], [177, -19]]}, "antimeridian"),
        ({"points": [[1, 2]] * 5}, "one site"),
        ({"points": [[0, 0], [1, 2], [2, 4]]}, "collinear"),
    ],
)
def test_bad_boundaries_are_refused(arguments, message):
    with pytest.raises(GeogamError, match=message):
        triangulate(**arguments)


def test_a_mesh_is_saved_with_its_coast_and_crs(tmp_path):
    mesh = triangulate(
        geopandas.GeoSeries([shapely.Point(0, 0).buffer(1, quad_segs=99)], crs=32617), 30
    )
    mesh.save(tmp_path / "mesh")
    again = load(tmp_path / "mesh")
    same(again, mesh)
    assert (again.crs, again.area) == ("EPSG:32617", mesh.area)
    assert again.plot().axes[0].get_aspect() == 1
