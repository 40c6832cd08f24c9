"""Prediction, effects, coordinates and cross-validation."""

import tracemalloc

import geopandas
import numpy as np
import pandas as pd
import pytest
import shapely
from numpy.testing import assert_allclose
from scipy import stats

from geogam import GeogamError, GeogamWarning, cross_validate, datasets, gam, triangulate


def test_every_type_of_prediction_agrees(counts):
    data, fit = counts
    new = data[:40]
    link, matrix = fit.predict(new, "link", se=True), fit.predict(new, "lpmatrix")
    terms = fit.predict(new, "terms", se=True)
    assert_allclose(matrix @ fit.coef, link["fit"])
    assert_allclose(np.sqrt((matrix @ fit.vcov() * matrix).sum(axis=1)), link["se"])
    assert_allclose(terms["fit"].sum(axis=1) + fit.coef["Intercept"], link["fit"])
    assert_allclose(
        fit.predict(new, interval="confidence")[["fit", "lower", "upper"]],
        np.exp(link[["fit", "lower", "upper"]]),
    )
    assert_allclose(fit.predict(new), fit.fitted[:40])
    for label in fit.edf.index:
        own = matrix * matrix.columns.str.startswith(label)
        assert_allclose(terms["se"][label], np.sqrt((own @ fit.vcov() * own).sum(axis=1)))
        assert_allclose(
            fit.effect(label, new)[["fit", "se"]], terms.xs(label, axis=1, level=1)[["fit", "se"]]
        )
        assert_allclose(fit.predict(new, "link", exclude=label), link["fit"] - terms["fit"][label])
        assert abs(fit.effect(label, data)["fit"].mean()) < 1e-9


@pytest.mark.parametrize("kind", ["response", "terms", "lpmatrix"])
def test_unusable_rows_keep_their_place(counts, kind):
    data, fit = counts
    new = (
        data[:4]
        .assign(x1=[0.5, np.nan, 0.5, 0.5], lat=[0.5, 0.5, 0, 0.5], lon=1.0)
        .set_axis(list("aabb"))
    )
    with pytest.warns(GeogamWarning, match="1 of 3 rows are outside the mesh"):
        predicted = pd.DataFrame(fit.predict(new, kind))
    assert predicted.index.equals(new.index) and predicted.isna().all(axis=1).tolist() == [
        0,
        1,
        1,
        0,
    ]
    assert_allclose(fit.predict(new.iloc[3], kind), fit.predict(new[3:], kind))
    assert (
        pd.DataFrame(fit.predict(new[1:2], kind)).isna().all(axis=None)
        and len(fit.predict(new[:0], kind)) == 0
    )


def test_rows_outside_the_mesh_are_dropped_and_counted(shoe):
    data = datasets.horseshoe(200)
    data.loc[:2, "lon"] = 9
    with pytest.warns(GeogamWarning, match="3 of 200 rows lie outside the mesh"):
        fit = gam("y ~ bps(lon, lat, tri=shoe)", data)
    assert fit.nobs == 197 and fit.fitted.index[0] == 3
    with pytest.raises(GeogamError, match="No row lies inside the mesh"):
        gam("y ~ bps(I(lon + 50), lat, tri=shoe)", data)


@pytest.mark.parametrize("term", ["bps(x, z, n_triangles=20)", "matern(x, z, k=15)", "s(x, z)"])
def test_other_units_or_swapped_axes_warn_with_both_boxes(data, term):
    data["x"] += 80
    fit = gam(f"joint ~ {term}", data)
    with pytest.warns(GeogamWarning, match=r"\[80000, 81000\] x \[0, 1000\]; the .*, \[(79.9|80)"):
        fit.predict(data[["x", "z"]] * 1000)
    with pytest.warns(GeogamWarning, match=r"span \[0, 1\] x \[80, 81\]"):
        fit.predict({"x": data.z, "z": data.x})


@pytest.mark.parametrize("terms", ["f", "s(x, by=f)", "s(f, bs='re')"])
def test_unseen_levels_are_refused(data, terms):
    fit = gam(f"normal ~ {terms}", data)
    for level in ("z", 1):
        with pytest.raises(GeogamError, match=f"not seen: {level!r}"):
            fit.predict({"f": level, "x": 0.5})
    with pytest.raises(GeogamError, match="'f' is not a column of the new data"):
        fit.predict({"x": 0.5})


def test_offsets_come_from_the_new_data(data):
    data["log_e"] = np.log(data.e)
    doubled = data.assign(e=2 * data.e, log_e=np.log(2 * data.e))
    expected = 2 * gam("count ~ s(x) + offset(log(e))", data, "poisson").fitted
    assert_allclose(
        gam("count ~ s(x) + offset(log(e))", data, "poisson").predict(doubled), expected
    )
    for offset in ("log_e", "log(e)", data.log_e):
        assert_allclose(
            gam("count ~ s(x)", data, "poisson", offset=offset).predict(doubled), expected
        )
    fit = gam("count ~ s(x)", data, "poisson", offset=data.log_e.to_numpy())
    assert_allclose(fit.predict(doubled, offset=doubled.log_e), expected)
    with pytest.raises(GeogamError, match="Pass offset="):
        fit.predict(doubled)


def test_prediction_intervals(data):
    matrix = np.column_stack([np.ones(300), data.x])
    line = stats.linregress(data.x, data.normal)
    variance = np.sum((data.normal - line.intercept - line.slope * data.x) ** 2) / 298
    reach = stats.t.ppf(0.95, 298) * np.sqrt(
        variance * (1 + np.diag(matrix @ np.linalg.pinv(matrix)))
    )
    table = gam("normal ~ x", data).predict(data, interval="prediction", level=0.9)
    assert_allclose(table["upper"] - table["fit"], reach)
    table = gam("count ~ 1", data, "poisson").predict(data[:1], interval="prediction")
    assert_allclose(
        table.iloc[0][["lower", "upper"]],
        stats.poisson.interval(0.95, data["count"].mean()),
        atol=1,
    )


@pytest.mark.parametrize(
    "term",
    [
        "s(x)",
        "s(x, m=3)",
        "s(x, bs='cc')",
        "s(x, bs='ps')",
        "s(x, bs='tl')",
        "s(x, bs='quantile')",
        "ad(x, k=12, m=2)",
    ],
)
def test_derivatives_are_slopes_of_the_effect(data, term):
    fit, at = gam(f"normal ~ {term}", data.assign(x=50 * data.x)), np.array([7.1, 23.3, 41.9])
    label = fit.edf.index[0]
    for order in (1, 2):
        above, below = (fit.effect(label, at + step, order - 1)["fit"] for step in (1e-3, -1e-3))
        assert_allclose(fit.effect(label, at, order)["fit"], (above - below) / 2e-3, atol=1e-6)


@pytest.mark.filterwarnings("ignore:.*rows are outside the mesh")
def test_a_million_point_grid_needs_little_memory(counts):
    lon, lat = np.meshgrid(np.linspace(-1, 3.5, 1000), np.linspace(-1, 1, 1000))
    grid = pd.DataFrame({"lon": lon.ravel(), "lat": lat.ravel(), "x1": 0.5, "x2": 0.5, "x3": 0.5})
    tracemalloc.start()
    table = counts[1].predict(grid, se=True)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 400e6  # the model matrix alone would take 1.5 GB
    assert_allclose(table[::997], counts[1].predict(grid[::997], se=True))


def test_geodataframes_and_their_crs(data):
    points = geopandas.GeoDataFrame(
        data, geometry=geopandas.points_from_xy(data.x, data.z), crs=4326
    )
    area = geopandas.GeoSeries([shapely.box(0, 0, 1, 1)], crs=4326)
    fit = gam("joint ~ bps(geometry, boundary=area)", points)
    assert_allclose(
        fit.predict(points), gam("joint ~ bps(x, z, boundary=area, degrees=True)", data).fitted
    )
    cells = fit.to_geodataframe("bps(geometry)", 400)
    assert cells.crs == area.crs and shapely.area(cells.geometry.to_numpy()).sum() == pytest.approx(
        1
    )
    projected = gam("joint ~ bps(geometry, boundary=area)", points.to_crs(3857))
    assert projected.nobs == len(data) and projected.mesh().area == pytest.approx(111_322**2, 1e-4)
    with pytest.raises(GeogamError, match="CRS is EPSG:3857 but the boundary's is EPSG:4326"):
        gam("joint ~ bps(geometry, tri=T)", points.to_crs(3857), scope={"T": triangulate(area)})
    assert_allclose(fit.predict(points.to_crs(3857)), fit.fitted, atol=1e-7)
    mislabelled = points.to_crs(3857).set_crs(4326, allow_override=True)
    with pytest.raises(GeogamError, match="has no place there.*set_crs"):
        projected.predict(mislabelled)


def test_a_grid_is_rectangular_with_nan_in_the_gap(counts, shoe):
    grid = counts[1].to_grid("bps(lon, lat)", 2000)
    assert (np.diff(grid.lon.to_numpy().reshape(grid.attrs["shape"]), axis=0) == 0).all()
    assert (grid["fit"].notna() == shoe.contains(grid.lon, grid.lat)).all() and grid[
        "fit"
    ].isna().any()


def test_the_antimeridian(data):
    data = data.assign(east=175 + 10 * data.x, lat=10 * data.z)
    data["lon"] = (data.east + 180) % 360 - 180
    with pytest.raises(GeogamError, match="antimeridian.*% 360"):
        gam("joint ~ bps(lon, lat)", data)
    knots = data[["east", "lat"]][:25]  # noqa: F841
    across, shifted = (
        gam(f"joint ~ matern({name}, lat, knots=knots, distance='great_circle')", data)
        for name in ("lon", "east")
    )
    assert_allclose(across.fitted, shifted.fitted, atol=1e-6)


def test_cross_validation_is_a_loop_over_row_numbers(data):
    formula, expected = "count ~ s(x) + f + offset(log(e))", pd.Series(np.nan, data.index)
    for fold in range(3):
        expected[fold::3] = gam(formula, data[data.index % 3 != fold], "poisson").predict(
            data[fold::3]
        )
    for folds in (3, np.array(list("abc"))[data.index % 3]):
        result = cross_validate(formula, data, folds, family="poisson")
        assert_allclose(result.predictions, expected, rtol=1e-8)
        assert result.mspe == pytest.approx(np.mean((expected - data["count"]) ** 2))


def test_spatial_blocks_are_compact_and_harder_to_predict(data):
    formula = "joint ~ bps(x, z, n_triangles=30)"
    blocked, plain = cross_validate(formula, data, 4, blocks=4), cross_validate(formula, data, 4)
    assert data.groupby(blocked.folds)[["x", "z"]].std().max(axis=None) < 0.2
    assert blocked.predictions.notna().all() and blocked.mspe > plain.mspe


def test_a_level_seen_only_in_its_own_fold_is_not_guessed(data):
    data.loc[0, "f"] = "rare"
    with pytest.warns(GeogamWarning, match="1 rows could not be predicted"):
        assert (
            cross_validate("normal ~ f", data, 3).predictions.isna().tolist()
            == [True] + [False] * 299
        )
