"""A mesh covers all of any valid polygon and no sea, at a cost that follows its triangles."""

import tracemalloc

import numpy as np
import pytest
import shapely
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.ndimage import gaussian_filter
from shapely.affinity import rotate, translate

from geogam import GeogamError, GeogamWarning, Triangulation, gam, load, triangulate
from geogam.mesh import coverage, generate
from geogam.mesh.graded import distinct_unit_sites, graded_mesh
from geogam.mesh.lattice import UNIT_STEPS, nodes_on
from geogam.mesh.triangulation import pieces

SQUARE = shapely.box(0, 0, 1, 1)
SEEDS = st.integers(0, 10**6)
KINDS = ["even", "unsimplified", "graded"]


def raster(seed, size, blur):
    """The higher cells of a random field, many of which meet only at a corner."""
    height = gaussian_filter(np.random.default_rng(seed).normal(size=(size, size)), blur)
    column, row = np.nonzero(height >= np.quantile(height, 0.4))
    return shapely.union_all(shapely.box(column, row, column + 1, row + 1))


def sites_all_over(land):
    """A point in each of GEOS's own triangles, so that no corner of the land is without one."""
    triangles = shapely.get_parts(shapely.constrained_delaunay_triangles(land))
    return shapely.get_coordinates(shapely.centroid(triangles))


def mesh_of(land, kind, count=100):
    if kind != "graded":
        return triangulate(land, count, simplify=kind == "even")
    region = generate.Region.read(land, None)
    return graded_mesh(region, distinct_unit_sites(region, *sites_all_over(land).T), count)


def assert_is_the_land(mesh, land):
    triangles = shapely.polygons(mesh.vertices[mesh.triangles])
    assert_allclose(shapely.union_all(triangles).area, shapely.area(triangles).sum())  # no overlap
    assert_allclose([mesh.area, mesh.outline.area], land.area, rtol=1e-7)
    assert mesh.contains(np.r_[sites_all_over(land), shapely.get_coordinates(land)]).all()
    random = np.random.default_rng(0)
    for part in shapely.get_parts(land)[:8]:
        points = random.uniform(part.bounds[:2], part.bounds[2:], (100, 2))
        points = points[~shapely.dwithin(land.boundary, shapely.points(points), 1e-3)]
        assert_array_equal(mesh.contains(points), shapely.contains_xy(land, points))


@settings(max_examples=40)
@given(SEEDS, st.integers(2, 18), st.floats(0, 1.5), st.sampled_from(KINDS), st.integers(1, 300))
def test_any_raster_is_covered_with_a_piece_for_each_island(seed, size, blur, kind, count):
    land = raster(seed, size, blur)
    mesh = mesh_of(land, kind, count)
    assert_is_the_land(mesh, land)
    assert pieces(mesh).max() + 1 == shapely.get_num_geometries(land)


@settings(max_examples=20)
@given(SEEDS, st.floats(0, 90), st.sampled_from(KINDS))
def test_any_turned_raster_is_covered(seed, angle, kind):
    land = translate(rotate(raster(seed, 14, 0.6), angle), 5e5, 4e6)
    assert_is_the_land(mesh_of(land, kind), land)


@settings(max_examples=25)
@given(SEEDS, st.floats(-7.5, -6), st.sampled_from([10, 60, 300]))
def test_any_spike_about_as_fine_as_the_grid_keeps_its_tip(seed, power, count):
    tip, base = np.random.default_rng(seed).uniform([[1.2, -1], [0, 0]], [[2, 2], [1, 1]])
    land = SQUARE | shapely.Polygon([tip, base, base + [0, 10**power]])
    assert triangulate(land, count, simplify=False).contains(shapely.get_coordinates(land)).all()


def with_hair(width):
    return SQUARE.union(shapely.Polygon([(1, 0.5), (2, 0.7), (1, 0.5 + width)]))


DIAMOND = shapely.Polygon([(0.5, 0), (1, 0.5), (0.5, 1), (0, 0.5)])
AWKWARD = {
    "a hole on the shell": SQUARE - shapely.Polygon([(0.5, 0), (0.7, 0.4), (0.3, 0.4)]),
    "touching holes": SQUARE - shapely.box(0.2, 0.2, 0.5, 0.5) - shapely.box(0.5, 0.5, 0.8, 0.8),
    "an island on its lake's shore": (shapely.box(-1, -1, 2, 2) - SQUARE) | DIAMOND,
    "a ring of corners": SQUARE - DIAMOND,
    "a spike": with_hair(1e-6),
    "a spike finer than the grid": with_hair(1e-10),
    "a spike about as fine as the grid": with_hair(3e-7),
    "a causeway": SQUARE | shapely.box(1, 0.5, 3, 0.5 + 1e-9) | shapely.box(3, 0, 4, 1),
    "a speck": SQUARE | shapely.box(2, 2, 2 + 1e-9, 2 + 1e-9),
    "distant islands": DIAMOND | translate(DIAMOND, 3e7, 2e7) | translate(SQUARE, 1e7, 4e7),
}


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("name", AWKWARD)
def test_awkward_polygons_are_covered(name, kind):
    assert AWKWARD[name].is_valid
    assert_is_the_land(mesh_of(AWKWARD[name], kind), AWKWARD[name])


@pytest.mark.parametrize("options", ["", ", n_triangles=150"])
@pytest.mark.parametrize(
    "land", [raster(72, 30, 1.3), with_hair(1e-4), with_hair(1e-10), AWKWARD["distant islands"]]
)
def test_a_fit_keeps_and_predicts_every_row_on_land(land, options, tmp_path):
    x, y = np.r_[sites_all_over(land), sites_all_over(shapely.segmentize(land, 0.7))].T
    data = {"x": x, "y": y, "z": np.random.default_rng(0).normal(np.sin(x / 5), 0.3)}
    gam(f"z ~ bps(x, y, boundary=land{options})", data).save(tmp_path / "fit")
    fit = load(tmp_path / "fit")
    assert fit.converged and fit.nobs == len(x) == fit.predict(data).count()


def test_only_the_islands_without_data_are_left_out():
    island = DIAMOND
    land = AWKWARD["an island on its lake's shore"] | shapely.Point(3.1, 0).buffer(1, quad_segs=99)
    x, y = np.random.default_rng(0).uniform(-1, 4, (2, 600))
    x, y = (v[shapely.contains_xy(land - island, x, y)] for v in (x, y))
    with pytest.warns(GeogamWarning, match="1 of the mesh's 3 separate pieces"):
        fit = gam("z ~ bps(x, y, boundary=land, n_triangles=60)", {"x": x, "y": y, "z": np.sin(x)})
    assert fit.mesh().area == pytest.approx(land.area - island.area)


def test_the_outline_of_a_mesh_whose_corner_touches_its_own_side():
    vertices = np.array([(0, 0), (4, 0), (4, 1), (0, 1), (4, 3), (3, 3), (3, 1), (1, 1), (3, 2)])
    triangles = [(0, 1, 6), (0, 6, 3), (1, 2, 6), (2, 8, 6), (2, 4, 8), (4, 5, 8), (5, 7, 8)]
    expected = shapely.union_all(shapely.polygons(vertices[np.array(triangles)]))
    assert Triangulation(vertices, triangles).outline.equals(expected)


@pytest.mark.parametrize("kind", KINDS)
def test_lost_land_is_an_error_at_every_step(kind, monkeypatch):
    land = SQUARE | shapely.box(2, 0, 2 + 1e-9, 1)
    with monkeypatch.context() as patch, pytest.raises(GeogamError, match=r"land near \(2, "):
        patch.setattr(coverage, "widened", lambda domain, *_: domain)
        mesh_of(land, kind)
    with monkeypatch.context() as patch, pytest.raises(GeogamError, match="would cover 50"):
        patch.setattr(Triangulation, "area", 0.5)
        mesh_of(SQUARE, kind)
    half = np.array([[0, 0], [1, 0], [1, 1.0]]), np.array([[0, 1, 2]])
    region = generate.Region.read(SQUARE, None)
    with pytest.raises(GeogamError, match="could not be meshed"):
        region.meshed(region.snapped, 1, lambda _: half)


@settings(max_examples=15)
@given(SEEDS, st.floats(0.3, 3))
def test_the_lattice_nodes_are_those_that_shapely_finds(seed, side):
    land, centre = raster(seed, 10, 0.6), np.array([4.1234, 5.4321])
    nodes = np.mgrid[-40:41, -40:41].reshape(2, -1).T
    expected = nodes[shapely.contains_xy(land, centre + nodes @ (side * UNIT_STEPS))]
    assert_array_equal(nodes_on(land, centre, side), expected)


def megabytes(action):
    tracemalloc.start()
    try:
        action()
        return tracemalloc.get_traced_memory()[1] / 2**20
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("kind", ["even", "graded"])
@pytest.mark.parametrize(
    "land",
    [
        shapely.LineString([(0, 0), (1e5, 1e5)]).buffer(14, cap_style="flat"),
        shapely.LineString([(0, 0), (1e5, 1e5)]).buffer(1e-3, cap_style="flat"),
        shapely.box(0, 0, 1e4, 1e4) - shapely.box(1, 1, 9999, 9999),
        AWKWARD["distant islands"],
    ],
)
def test_memory_follows_the_triangles_and_not_the_box(land, kind):
    def mesh_and_search():
        mesh = mesh_of(land, kind, 1000)
        assert mesh.contains(sites_all_over(land)).all() and len(mesh.triangles) < 20_000

    assert megabytes(mesh_and_search) < 25


def test_a_fan_of_long_triangles_is_searched_in_little_memory():
    angle = np.linspace(0, 2 * np.pi, 600, endpoint=False)
    rim, number = np.column_stack([np.cos(angle), np.sin(angle)]), np.arange(600)
    fan = Triangulation(np.r_[rim, [[0, 0]]], np.c_[number, np.roll(number, -1), [600] * 600])
    middles = (rim + np.roll(rim, -1, axis=0)) / 3
    assert megabytes(lambda: assert_array_equal(fan.locate(middles), number)) < 25
