"""Point patterns (fixtures/regions.R)."""

import json

import geopandas
import numpy as np
import pandas as pd
import pyproj
import pytest
import rioxarray  # noqa: F401
import shapely
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import optimize

from geogam import GeogamError, GeogamWarning, PointProcess, bam, compare, cross_validate, gam, load
from geogam.fitting import points as fitting
from geogam.patterns.quadrature import Quadrature
from tests import shared_data
from tests.studies.regions import cox_pattern

FROM_R = json.loads((shared_data.FIXTURES / "regions.json").read_text())
WINDOW = shapely.Polygon(
    [(0, 0), (4, 0.5), (4, 3), (2.5, 2), (0, 3)], [[(1, 0.8), (1, 1.5), (2, 1.5), (2, 0.8)]]
)
SQUARE = shapely.box(0, 0, 1, 1)


@pytest.fixture(scope="module")
def points():
    return pd.read_csv(shared_data.FIXTURES / "pattern_data.csv")


@pytest.fixture(scope="module")
def trend(points):
    return gam("~ x + y + I(y^2)", points, PointProcess(WINDOW))


@pytest.fixture(scope="module")
def clustered():
    return cox_pattern(0, 300)


def assert_is_spatstats(fit, wanted):
    table = fit.summary().parametric
    assert (np.abs(table.estimate - wanted["coef"]) < 0.05 * np.array(wanted["se"])).all()
    assert_allclose(table.se, wanted["se"], 0.01)


def test_a_trend_and_its_k_function_are_spatstats(trend, points):
    wanted = FROM_R["pattern"]
    assert_is_spatstats(trend, wanted)
    assert 4 - trend.aic / 2 == pytest.approx(wanted["loglik"], abs=0.3)
    table = trend.k_function(wanted["r"])
    assert_allclose(table.k, wanted["k"], 0.015)
    assert table.poisson.between(table.lower, table.upper).all()
    assert trend.nobs == len(points) and f"n = {len(points)} points" in repr(trend.summary())
    assert trend.total(estimate="mode")["fit"].item() == pytest.approx(len(points))


@shared_data.needed
def test_bei_is_spatstats():
    grid, trees = (
        pd.read_csv(shared_data.FOLDER / f"points/bei_{n}.csv") for n in ("grid", "points")
    )
    plot = PointProcess(shapely.box(0, 0, 1000, 500))
    assert_is_spatstats(gam("~ elev + grad", trees, plot, grid=grid), FROM_R["bei"])


@settings(max_examples=20)
@given(st.integers(0, 10**6))
def test_the_cells_make_up_the_window(seed):
    random = np.random.default_rng(seed)
    blobs = shapely.buffer(
        shapely.points(random.random((5, 2))), random.uniform(0.02, 0.3, 5), quad_segs=4
    )
    window = (
        shapely.union_all(blobs[:4])
        .difference(blobs[4].buffer(-0.015))
        .union(blobs[0].boundary.buffer(0.001))
    )
    coast = shapely.get_coordinates(window)
    cells = Quadrature.of(window, coast, 0.03, 10**6, None, bool(seed % 2))
    assert cells.areas.sum() == pytest.approx(window.area, 1e-5) and cells.areas.min() > 0
    assert shapely.intersects_xy(window, *cells.nodes.T).all()
    assert np.abs(cells.nodes[cells.homes] - coast).max() < 0.06


def likeliest(points, cells):
    """The slope of `z`, which is constant in each cell."""
    at = cells.set_index([(100 * cells.x).astype(int), (100 * cells.y).astype(int)]).z
    seen = at[list(zip((100 * points.x).astype(int), (100 * points.y).astype(int)))].mean()
    return optimize.brentq(lambda b: np.average(cells.z, weights=np.exp(b * cells.z)) - seen, -3, 3)


def test_a_grids_covariates_are_integrated_exactly(clustered, monkeypatch):
    points, cells = clustered
    raster = cells.set_index(["y", "x"]).to_xarray()
    for grid in (cells, raster, raster.sortby("y", ascending=False).transpose()):
        fit = gam("~ z", points, PointProcess(SQUARE), grid=grid)
        assert fit.coef.z == pytest.approx(likeliest(points, cells))
        assert_allclose(fit.total(grid), fit.total())
    monkeypatch.setattr(fitting, "_MOST_ROWS", 8000)
    coarse = gam("~ z", points, PointProcess(SQUARE, 0.05), grid=cells)  # which samples the grid
    assert len(coarse.fitted) < 2000 and coarse.coef.z == pytest.approx(fit.coef.z, abs=0.02)


def test_a_cox_process(clustered, tmp_path):
    points, cells = clustered
    formula = "~ z + bps(x, y, n_triangles=300)"
    plain = gam("~ z", points, PointProcess(SQUARE, 0.01), grid=cells)
    fit, finer = (
        gam(formula, points, PointProcess(SQUARE, own), grid=cells) for own in (None, 0.0025)
    )
    found = fit.predict(cells, "link", se=True)
    assert (np.abs(finer.predict(cells, "link") - found["fit"]) < 0.1 * found["se"]).all()
    assert cells.truth.between(found.lower, found.upper).mean() > 0.85
    assert compare(plain, finer).p_value.iloc[1] < 1e-6
    before, after = (own.k_function([0.05], n_sim=19).iloc[0] for own in (plain, fit))
    assert before.k > before.upper and after.lower < after.k < after.upper
    largest = [np.abs(own.check().axes[0].collections[0].get_array()).max() for own in (plain, fit)]
    assert largest[0] > 4 > 3 > largest[1]
    fit.save(tmp_path / "fit")
    again = load(tmp_path / "fit")
    assert again.simulate(2).equals(fit.simulate(2)) and again.family.window.equals(SQUARE)
    assert_allclose(again.total(), fit.total())


def test_islets_with_no_points_borrow_their_level(clustered):
    points, cells = clustered
    islets = shapely.box(
        [0.8, 0.9, 0.8, 0.9], [0.1, 0.3, 0.6, 0.8], [0.81, 0.91] * 2, [0.11, 0.31, 0.61, 0.81]
    )
    window = shapely.union_all([shapely.box(0, 0, 0.7, 1), *islets])
    grid = cells.assign(z=cells.z + 50 * ~shapely.contains_xy(window, cells.x, cells.y))
    fit = gam(
        "~ s(z, k=4) + bps(x, y, n_triangles=60)",
        points[points.x < 0.7],
        PointProcess(window, 0.01),
        grid=grid,
    )
    drawn = fit.map().axes[0].collections[0].get_array()  # and no warning of the z outside
    assert drawn.count() == 7004 and drawn.min() > 1e-3 * drawn.mean()


def test_simulated_patterns(trend, points):
    drawn = trend.simulate(200)
    counts = drawn.groupby("sim").size()
    assert list(drawn) == ["sim", "x", "y"] and shapely.contains_xy(WINDOW, drawn.x, drawn.y).all()
    assert (
        counts.mean() == pytest.approx(len(points), 0.015)
        and 0.75 < counts.var() / len(points) < 1.3
    )
    assert_allclose(drawn[["x", "y"]].mean(), points.mean(), atol=0.02)
    assert not drawn.duplicated(["x", "y"]).any()


def test_marks_and_effort(clustered):
    points, cells = clustered
    marked = points.assign(kind=np.where(points.index % 3, "oak", "ash"))
    process = PointProcess(SQUARE, 0.01)
    fit = gam("~ kind + s(z, by=kind, k=4)", marked, process, grid=cells)
    alone = gam("~ s(z, k=4)", marked[marked.kind == "ash"], process, grid=cells)
    assert_allclose(fit.predict(cells.assign(kind="ash")), alone.predict(cells), 0.02)
    assert_allclose(fit.total(by="kind", estimate="mode")["fit"], marked.groupby("kind").size())
    assert set(fit.simulate().kind) == {"ash", "oak"}
    assert [ax.get_title() for ax in fit.map(rug=True).axes[:2]] == ["kind = ash", "kind = oak"]

    searched, seen = cells.assign(effort=2.0 * (cells.x < 0.5)), points[points.x < 0.5]
    half = gam("~ z", seen, PointProcess(shapely.box(0, 0, 0.5, 1)), grid=cells)
    fit = gam("~ z + offset(log(effort))", seen, process, grid=searched)
    assert_allclose(fit.predict(cells.assign(effort=2)), half.predict(cells), 1e-5)
    with pytest.raises(GeogamError, match=f"{len(points) - len(seen)} points lie where the offset"):
        gam("~ z + offset(log(effort))", points, process, grid=searched)


def test_cross_validation(clustered):
    points, cells = clustered
    options = {"family": PointProcess(SQUARE, 0.01), "grid": cells}
    found = cross_validate("~ z", points, 2, **options)
    score = 0
    for fold in (0, 1):
        fit, held = gam("~ z", points[found.folds != fold], **options), points[found.folds == fold]
        factor = len(points) / fit.nobs
        assert_allclose(found.predictions[held.index], fit.predict(held) * factor, 1e-5)
        score += np.log(fit.predict(held) * factor).sum() - len(held)
    assert found.log_score == pytest.approx(-score / len(points))
    surface = "~ z + s(x, y, k=20)"
    thinned, blocked = (
        cross_validate(surface, points, 2, blocks=own, **options) for own in (None, 8)
    )
    assert thinned.log_score < min(found.log_score, blocked.log_score)
    years = points.assign(year=points.index % 3)
    with pytest.warns(GeogamWarning, match="earlier periods cannot predict"):
        ahead = cross_validate("~ z + s(year, bs='rw')", years, forward="year", **options)
    assert (ahead.predictions.notna() == (years.year == 2)).all()


def test_degrees_and_other_systems(clustered):
    points, cells = clustered
    raster = cells.set_index(["y", "x"]).to_xarray()
    raster = raster.assign_coords(x=5e5 + 1e4 * raster.x, y=6e6 + 1e4 * raster.y).rio.write_crs(
        32632
    )
    sites = geopandas.GeoDataFrame(
        geometry=shapely.points(points * 1e4 + [5e5, 6e6]), crs=32632
    ).to_crs(4326)
    window = geopandas.GeoSeries([shapely.box(5e5, 6e6, 5.1e5, 6.01e6).segmentize(100)], crs=32632)
    bare = pd.DataFrame({"lon": sites.geometry.x, "lat": sites.geometry.y})
    for data in (sites, bare):
        fit = gam("~ z + bps(x, y, n_triangles=20)", data, PointProcess(window, 100), grid=raster)
        assert fit.total(raster)["fit"].item() == pytest.approx(len(points), 0.01)
        assert "1e+08 square metres" in repr(fit.summary(scb=False))
    assert fit.simulate().lat.between(54, 54.3).all()
    level = gam("~ 1", sites, PointProcess(window))
    area = abs(pyproj.Geod(ellps="WGS84").geometry_area_perimeter(window.to_crs(4326)[0])[0]) / 1e6
    assert np.exp(level.coef.item()) == pytest.approx(len(points) / area, 1e-4)
    assert level.total(raster)["fit"].item() == pytest.approx(len(points), 1e-3)
    flat = gam("~ 1", 10 * points, PointProcess(shapely.box(0, 0, 10, 10)))
    assert_allclose(
        level.k_function([0.5, 2], n_sim=1).k, flat.k_function([0.5, 2], n_sim=1).k, 0.02
    )


def test_nothing_is_dropped_in_silence(clustered):
    points, cells = clustered
    strays = pd.DataFrame({"x": [2, 3, np.nan], "y": 0.5})
    with pytest.warns(GeogamWarning) as caught:
        data = pd.concat([points, points[:4], strays])
        fit = gam("~ z", data, PointProcess(SQUARE), grid=cells[cells.x < 0.9])
    lost, count = (data.x.between(0.9, 1)).sum(), len(data)
    messages = " ".join(str(own.message) for own in caught)
    assert (
        f"1 of {count} points have missing" in messages
        and f"2 of {count} points lie outside" in messages
    )
    assert f"4 of {count} points are duplicates" in messages
    assert f"10.00% of the window. That part was left out, with {lost} of" in messages
    assert fit.nobs == count - 3 - lost


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("size ~ x", {}, "has no response.*Begin it with ~"),
        ("~ size", {}, "'size' is known only at the points.*grid=.*factor"),
        ("~ x", {"weights": "size"}, "no weights=.*offset"),
        ("~ x", {"within": "size"}, "not for points"),
        ("~ x", {"family": PointProcess(shapely.box(7, 7, 8, 8))}, "None of the .* span"),
        ("~ x", {"family": PointProcess(WINDOW, 1e-5)}, "Raise spacing="),
        ("~ x", {"family": PointProcess(shapely.Point(1, 1))}, "must be a polygon"),
        ("~ z", {"grid": {"x": [8, 9, 8, 9], "y": [8, 8, 9, 9], "z": [1] * 4}}, "does not reach"),
    ],
)
def test_errors_name_the_remedy(points, formula, options, message):
    with pytest.raises(GeogamError, match=message):
        gam(
            formula,
            points.assign(size=points.x * points.y),
            **{"family": PointProcess(WINDOW)} | options,
        )


def test_other_refusals(trend, points):
    with pytest.raises(GeogamError, match="bam.. cannot fit a point pattern"):
        bam("~ x", points, PointProcess(WINDOW))
    with pytest.raises(GeogamError, match="per unit of area.*area="):
        trend.total(points)
    with pytest.raises(GeogamError, match="differ in their points"):
        compare(trend, gam("~ 1", points[1:], PointProcess(WINDOW, 0.1)))
    with pytest.raises(GeogamError, match="for a PointProcess fit"):
        gam("x ~ y", points).k_function()
