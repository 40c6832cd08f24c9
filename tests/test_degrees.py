"""Surfaces in longitude and latitude."""

import geopandas
import numpy as np
import pandas as pd
import pytest
import shapely
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.sparse.linalg import lsqr

from geogam import GeogamError, GeogamWarning, bam, cross_validate, gam, load, triangulate
from tests.studies.degrees import PLACES, cap

SURFACE = "z ~ bps(lon, lat, degrees=True, n_triangles=150)"


def as_points(data):
    return geopandas.GeoDataFrame(data, geometry=shapely.points(data.lon, data.lat), crs=4326)


@pytest.mark.parametrize("place", PLACES)
def test_the_fit_is_as_good_as_a_projected_one_and_stays_in_degrees(place, tmp_path):
    data = cap(place, 1400, 0)
    seen, new = data[:400], data[400:]
    fit, projected = gam(SURFACE, seen), gam("z ~ bps(east, north, n_triangles=150)", seen)
    errors = [np.std(own.predict(new, outside="nearest") - new.truth) for own in (fit, projected)]
    assert errors[0] < 1.05 * errors[1] and not any("planar" in note for note in fit.notes)
    mesh, label = fit.mesh(), "bps(lon,lat)"
    assert np.abs(mesh.vertices[:, 1]).max() <= 90 and mesh.contains(seen.lon, seen.lat).all()
    assert mesh.outline.is_valid and mesh.outline.geom_type == "Polygon"
    assert shapely.contains_xy(mesh.outline, [seen.lon, seen.lon % 360], seen.lat).any(0).all()
    grid = fit.to_grid(label, 300).dropna()
    assert 250 < len(grid) < 350
    assert_allclose(grid["fit"], fit.predict(grid, "terms")[label])
    assert_allclose(fit.predict(seen.assign(lon=seen.lon % 360)), fit.fitted)
    fit.save(tmp_path / "fit")
    mesh.save(tmp_path / "mesh")
    assert_allclose(load(tmp_path / "fit").predict(seen, se=True), fit.predict(seen, se=True))
    again = gam("z ~ bps(lon, lat, tri=T)", seen, scope={"T": load(tmp_path / "mesh")})
    assert_allclose(again.fitted, fit.fitted)
    dots = fit.plot().axes[0].collections[-1].get_offsets()
    assert shapely.contains_xy(mesh.outline, dots).all() and mesh.plot().axes


def test_the_origin_of_longitude_does_not_matter():
    across = cap("antimeridian", 300, 1)
    moved = across.assign(lon=across.lon % 360 - 143)
    one, other = (gam("z ~ bps(lon, lat, degrees=True)", own) for own in (across, moved))
    assert_allclose(one.fitted, other.fitted, atol=1e-5)
    for scheme in ("knn", "delaunay"):
        assert one.moran(scheme).statistic == pytest.approx(other.moran(scheme).statistic, abs=1e-4)
    assert_allclose(one.variogram(4), other.variogram(4), rtol=1e-4)
    assert one.variogram(4).distance.max() < 1400 / 111  # degrees of arc
    scores = [cross_validate(SURFACE, own, 2, blocks=6, seed=0) for own in (across, moved)]
    assert scores[0].mspe == pytest.approx(scores[1].mspe, rel=1e-4)
    assert_allclose(
        bam(SURFACE, across, block_size=100).fitted, gam(SURFACE, moved).fitted, 0, 0.01
    )


def test_the_energies_are_those_on_the_ground():
    """Over the northern hemisphere f = sin(latitude) has ∫ |∇f|² = 4π/3 and ∫ f² = 2πR²/3."""
    data = pd.DataFrame({"lon": np.arange(50) * 7.0, "lat": np.arange(50) % 9 * 10.0})
    formula = "z ~ bps(lon, lat, degrees=True, boundary=B, n_triangles=3000)"
    scope = {"B": shapely.box(-180, 0, 180, 90)}
    smooth = gam(formula, data.assign(z=np.sin(data.lon)), scope=scope)._model.terms[0].basis.smooth
    random = np.random.default_rng(0)
    lon, height = random.uniform(-180, 180, 60_000), random.random(60_000) ** 2
    lat = np.degrees(np.arcsin(height))
    cells = smooth.locate(lon, lat)
    values = smooth.values(cells, lon[:, None], lat[:, None])[..., 0]
    places = np.arange(len(lon)).repeat(9), smooth.table[cells].ravel()
    coef = lsqr(sparse.csr_array((values.ravel(), places)), height, atol=1e-10)[0]
    squares, slopes = (coef @ smooth.space.energy_of(order) @ coef for order in (0, 1))
    assert_allclose([squares, slopes], [2 * np.pi / 3 * (180 / np.pi) ** 2, 4 * np.pi / 3], 0.03)


RING = np.column_stack([np.arange(-180, 180, 10), np.full(36, 72)])
BOUNDARIES = [
    ("North Pole", shapely.box(-180, 72, 180, 90), 6480),
    ("North Pole", shapely.box(0, 72, 360, 90), 6480),
    ("North Pole", RING, 6480),
    ("antimeridian", shapely.box(170, -30, 190, -10), 400),
    ("antimeridian", shapely.box(170, -30, -170, -10), 400),
    ("antimeridian", shapely.box(170, -30, 180, -10) | shapely.box(-180, -30, -170, -10), 400),
    ("75° N", shapely.box(-90, 65, 110, 85), 4000),
]


@pytest.mark.parametrize(("place", "boundary", "area"), BOUNDARIES)
def test_boundaries_as_people_write_them(place, boundary, area):
    formula = "z ~ matern(lon, lat, degrees=True, boundary=B, n_triangles=150)"
    fit = gam(formula, cap(place, 200, 2), scope={"B": boundary})
    mesh = fit.mesh()
    assert fit.nobs == 200 and mesh.area == pytest.approx(area)
    assert mesh.contains(shapely.get_coordinates(mesh.outline.segmentize(0.37))).all()
    south = mesh.outline.bounds[1]
    assert not mesh.contains(np.arange(-180, 180), south - 0.05).any()
    if place != "75° N":  # no seam
        sides = fit.predict({"lon": [179.9999, -179.9999], "lat": south + 5})
        assert abs(sides.diff().iloc[1]) < 1e-3


def test_a_hole_and_an_empty_island():
    data = cap("antimeridian", 300, 3)
    land = shapely.box(170, -30, 190, -10) - shapely.box(179, -21, 181, -19)
    scope = {"B": land | shapely.box(192, -22, 195, -18)}
    with pytest.warns(GeogamWarning) as caught:
        fit = gam("z ~ bps(lon, lat, degrees=True, boundary=B)", data, scope=scope)
    assert any("pieces hold no data" in str(own.message) for own in caught)
    assert fit.nobs == shapely.contains_xy(land, data.lon % 360, data.lat).sum() < 300
    assert fit.mesh().area == pytest.approx(land.area, 1e-3)


def test_a_mesh_of_your_own_keeps_its_vertices_and_its_edges():
    data, mesh = cap("75° N", 200, 4), triangulate(shapely.box(-20, 68, 40, 82), 30)
    fit = gam("z ~ ad(bps(lon, lat, tri=T, degrees=True), m=2)", data, scope={"T": mesh})
    assert (fit.mesh().vertices == mesh.vertices).all() and fit.mesh().area == pytest.approx(840)
    edge = {"lon": np.linspace(-20, 40, 50), "lat": 68}
    assert fit.predict(edge).notna().all()
    assert_allclose(fit.predict(edge | {"lat": 60}, outside="nearest"), fit.predict(edge))
    assert mesh.contains(fit.local_penalty("ad(bps(lon,lat))")[["lon", "lat"]]).mean() > 0.9


def test_the_range_is_in_degrees_of_arc():
    data = cap("75° N", 400, 5)
    ours, theirs = (
        gam(f"z ~ matern({own}, n_triangles=300)", data).hyperparameters.estimate.to_numpy()
        for own in ("lon, lat, degrees=True", "east, north")
    )
    assert_allclose(ours * [111.2, 1], theirs, 0.03)


def test_a_geographic_crs_implies_degrees_and_bare_columns_do_not():
    data = cap("75° N", 200, 6)
    implied = gam("z ~ bps(geometry, n_triangles=150)", as_points(data))
    assert_allclose(implied.fitted, gam(SURFACE, data).fitted)
    assert_allclose(implied.predict(as_points(data).to_crs(3413)), implied.fitted, atol=1e-7)
    with pytest.warns(GeogamWarning, match="0.27 of a degree north.*degrees=True"):
        bare = gam("z ~ bps(lon, lat, n_triangles=150)", as_points(data))
    told = gam("z ~ bps(geometry, n_triangles=150, degrees=False)", as_points(data))
    assert_allclose(told.fitted, bare.fitted)
    mild = gam("z ~ bps(lon, lat, n_triangles=50)", data.assign(lat=data.lat - 28))
    assert any("treated as planar" in note for note in mild.notes)


def test_the_whole_globe_is_refused_if_asked_for_and_planar_if_implied():
    random = np.random.default_rng(0)
    data = pd.DataFrame(random.uniform([-180, -60, 0], [180, 60, 1], (200, 3)))
    data.columns = ["lon", "lat", "z"]
    with pytest.raises(GeogamError, match="hemisphere.*bs='sos'"):
        gam(SURFACE, data)
    with pytest.warns(GeogamWarning, match="treated as planar.*hemisphere"):
        fit = gam("z ~ bps(geometry)", as_points(data))
    assert_allclose(fit.fitted, gam("z ~ bps(lon, lat)", data).fitted)


@pytest.mark.parametrize(
    ("term", "message"),
    [
        ("bps(lat, lon, degrees=True)", "Put lon first"),
        ("bps(east, north, degrees=True)", "longitude then latitude"),
        ("bps(lon, lat, degrees='yes')", "degrees"),
        ("matern(lon, lat, degrees=True)", "needs a mesh.*great_circle"),
        ("bps(lon, lat, degrees=True, tri=T)", "as boundary="),
    ],
)
def test_errors_name_the_remedy(term, message):
    scope = {"T": triangulate(shapely.box(-180, 70, 180, 90), 40)}
    with pytest.raises(GeogamError, match=message):
        gam(f"z ~ {term}", cap("North Pole", 60, 0), scope=scope)
