"""`grid=`: covariates that are read at the sites."""

import pickle

import dask.dataframe
import geopandas
import numpy as np
import pandas as pd
import polars
import pytest
import rasterio
import shapely
import xarray as xr
from numpy.testing import assert_allclose

from geogam import GeogamError, GeogamWarning, bam, cross_validate, gam, load
from geogam.fitting import streaming
from geogam.rasters import grids
from tests.rasters import COVER, CRS, ELEV, NORTH, WEST, X, cells, dataset, sites, written

FORMULA = "normal ~ s(elev, k=4) + factor(cover)"


@pytest.fixture(scope="module")
def wanted():
    return gam(FORMULA, sites())


def bare():
    return sites().drop(columns=["elev", "cover"])


def as_points(table, crs=CRS):
    points = geopandas.GeoSeries.from_xy(table.x, table.y, crs=CRS).to_crs(crs)
    return geopandas.GeoDataFrame(table.drop(columns=["x", "y"]), geometry=points)


def as_squares(table):
    points = as_points(table)
    return points.set_geometry(points.buffer(50, cap_style="square"))


def in_degrees(table):
    points = as_points(table, 4326)
    return pd.DataFrame(
        points.assign(Longitude=points.geometry.x, Latitude=points.geometry.y)
    ).drop(columns="geometry")


def as_csv(table, path):
    table.to_csv(path, sep=";", decimal=",")
    return path


GRIDS = {
    "dataset": lambda _: dataset(),
    "lazy": lambda _: dataset().sortby("y").transpose("x", "y").chunk(x=7),
    "files": lambda f: {
        "elev": written(f / "a.tif", ELEV),
        "cover": written(f / "b.tif", COVER, nodata=0),
    },
    "table": lambda _: cells().dropna().sample(frac=1, random_state=0),
    "polars": lambda _: polars.DataFrame(
        cells().rename(columns={"x": "X", "y": "Y"}).to_dict("list")
    ),
    "csv": lambda f: as_csv(cells(), f / "cells.csv"),
    "points": lambda _: as_points(cells()),
    "polygons": lambda _: as_squares(cells()),
}


@pytest.mark.parametrize("form", GRIDS)
def test_any_grid_gives_the_fit_of_the_table(wanted, form, tmp_path, monkeypatch):
    monkeypatch.setattr(grids, "_CELLS_AT_ONCE", 100)
    fit = gam(FORMULA, bare(), grid=GRIDS[form](tmp_path))
    pd.testing.assert_series_equal(fit.coef, wanted.coef)
    assert "Read from the grid, at the rows' x and y: 'cover', 'elev'." in fit.notes
    assert_allclose(fit.predict(bare()), wanted.fitted)


@pytest.mark.parametrize(
    "form",
    [
        lambda d: as_points(d, 4326).rename_geometry("where"),
        in_degrees,
        lambda d: d.rename(columns={"x": "east_m", "y": "north_m"}),
        lambda d: in_degrees(d).assign(x=0.5, y=0.2),
    ],
)
def test_sites_in_any_terms(wanted, form):
    fit = gam(FORMULA, form(bare()), grid=dataset())
    assert_allclose(fit.fitted, wanted.fitted)
    for new in (form(bare()), bare(), as_points(bare(), 3857)):
        assert_allclose(fit.predict(new), wanted.fitted)
    assert_allclose(fit.predict(dataset()), wanted.predict(dataset()))


def test_the_formulas_coordinates_place_the_rows_and_the_response_never_does():
    data = sites().rename(columns={"x": "a", "y": "b"}).assign(x=WEST + 900, y=NORTH - 900.0)
    data["y"] += data.normal
    formula = "y ~ elev + bps(a, b, n_triangles=20)"
    fit = gam(formula, data.drop(columns="elev"), grid=dataset())
    assert_allclose(fit.fitted, gam(formula, data).fitted)
    assert fit.to_geodataframe("bps(a,b)", 20).crs == CRS
    with pytest.raises(GeogamError, match="must say where each row is"):
        gam("y ~ elev", data[["x", "y"]], grid=dataset())
    exact = gam("normal ~ x + elev", as_points(bare()), grid=dataset())
    assert_allclose(exact.fitted, gam("normal ~ x + elev", sites()).fitted)


def test_the_cell_of_a_site_is_rasterios_even_on_an_edge(tmp_path):
    random, path = np.random.default_rng(0), written(tmp_path / "elev.tif", ELEV)
    x, y = WEST + 50 * random.integers(9, 60, 200), NORTH - 50 * random.integers(0, 40, 200)
    with rasterio.open(path) as file:
        values = np.ravel(list(file.sample(zip(x, y))))
    line = gam("normal ~ elev", sites())
    for grid in (path, dataset().sortby("y"), cells()):
        assert_allclose(line.predict({"x": x, "y": y}, grid=grid), line.predict({"elev": values}))


def test_the_datas_own_column_is_kept():
    data = bare().assign(elev=np.arange(300.0))
    fit = gam(FORMULA, data, grid=dataset())
    assert_allclose(fit.fitted, gam(FORMULA, data.assign(cover=sites().cover)).fitted)


def stray():
    data = bare()
    data.loc[:2, ["x", "y"]] = WEST + 150, NORTH - 150
    data.loc[3:4, "x"], data.loc[5, "x"] = WEST - 10, np.nan
    return data


@pytest.mark.parametrize("fitter", [gam, bam])
def test_sites_on_empty_cells_are_counted(fitter):
    message = r"5 of 300 rows have no value in the grid.*2 lie outside it and 3 are .*\(elev: 3\)"
    with pytest.warns(GeogamWarning, match=message):
        fit = fitter(FORMULA, stray(), grid=dataset())
    assert fit.nobs == 294 and any("5 of 300" in note for note in fit.notes)
    with pytest.warns(GeogamWarning, match=message):
        assert fit.predict(stray()).isna().tolist() == [True] * 6 + [False] * 294


def test_bam_and_cross_validation(wanted, tmp_path, monkeypatch):
    found = cross_validate(FORMULA, bare(), 3, grid=dataset(), weights="elev")
    assert found.mspe == pytest.approx(cross_validate(FORMULA, sites(), 3, weights="elev").mspe)
    monkeypatch.setattr(streaming, "SAMPLE_ROWS", 100)
    expected = bam("normal ~ elev + factor(cover)", sites()).coef
    for data in (as_csv(bare(), tmp_path / "a.csv"), dask.dataframe.from_pandas(bare(), 3)):
        fit = bam("normal ~ elev + factor(cover)", data, grid=dataset(), block_size=70)
        assert_allclose(fit.coef, expected)
        assert_allclose(fit.fitted, fit.predict(bare()))


def test_a_saved_model_says_what_it_needs(wanted, tmp_path):
    fit = gam(FORMULA, bare(), grid=dataset())
    fit.save(tmp_path / "fit")
    for copy in (load(tmp_path / "fit"), pickle.loads(pickle.dumps(fit))):
        with pytest.raises(GeogamError, match="read 'cover', 'elev' from a grid.*grid="):
            copy.predict(bare())
        assert_allclose(copy.predict(sites()), wanted.fitted)
        assert_allclose(copy.total(bare(), grid=cells()), wanted.total(sites()))
        assert_allclose(copy.draws(bare(), 3, grid=cells()), wanted.draws(sites(), 3))
        assert "Read from the grid" in repr(copy.summary())
    again = load(tmp_path / "fit", grid=dataset())
    assert_allclose(again.predict(bare()), wanted.fitted)
    assert_allclose(again.effect("s(elev)", bare()), wanted.effect("s(elev)", sites()))
    with pytest.raises(GeogamError, match="'cover' is neither"):
        load(tmp_path / "fit", grid=dataset().elev)


def test_a_raster_takes_what_it_lacks_only_from_a_grid_that_is_named(wanted):
    fit = gam(FORMULA, bare(), grid=dataset())
    with pytest.raises(GeogamError, match="no layer 'cover'"):
        fit.predict(dataset().elev)
    assert_allclose(fit.predict(dataset().elev[5:], grid=cells()), wanted.predict(dataset())[5:])


def test_named_classes_are_a_factor():
    cover = dataset().cover.assign_attrs(flag_values=[1, 2, 3], flag_meanings="wood grass town")
    fit = gam("normal ~ cover", bare(), grid=cover)
    assert list(fit.coef.index) == ["Intercept", "cover[T.grass]", "cover[T.town]"]
    assert_allclose(fit.coef, gam("normal ~ factor(cover)", sites()).coef)


@pytest.mark.parametrize(
    ("dim", "periods", "column", "times"),
    [
        ("year", [2001, 2002, 2004], "year", [2001, 2002, 2004, 2003]),
        (
            "year",
            [2001, 2002, 2004],
            "date",
            ["2001-12-31", "2002-01-01", "2004-06-01", "2003-03-03"],
        ),
        ("time", ["2001-07", "2002-07", "2003-07"], "year", [2001, 2002, 2003, 2004]),
        (
            "time",
            ["2001-01-15", "2001-02-15", "2001-03-15"],
            "date",
            ["2001-01-01", "2001-02-28", "2001-03-31", "2001-04-01"],
        ),
        (
            "time",
            ["2001-01-01", "2001-01-09", "2001-01-17"],
            "time",
            ["2001-01-08", "2001-01-09", "2001-01-24", "2001-01-25"],
        ),
    ],
)
@pytest.mark.parametrize("as_table", [False, True])
def test_each_row_takes_its_own_period(dim, periods, column, times, as_table):
    periods = pd.to_datetime(periods) if dim == "time" else periods
    grid = (dataset().elev + xr.DataArray([0, 7, 30], {dim: periods})).rename("elev")
    grid = grid.to_dataframe().reset_index() if as_table else grid
    which, line = np.arange(300) % 4, gam("normal ~ elev", sites())
    with pytest.warns(GeogamWarning, match="75 of 300 rows.*at times that it lacks"):
        found = line.predict(bare().assign(**{column: np.array(times)[which]}), grid=grid)
    assert_allclose(found, line.predict({"elev": sites().elev + np.r_[0, 7, 30, np.nan][which]}))
    with pytest.raises(GeogamError, match="values of .* (Add a|add such a) column"):
        line.predict(bare(), grid=grid)


def test_longitudes_either_way_round():
    lon = np.arange(171.0, 190, 2)
    grid = xr.Dataset({"a": (("lat", "lon"), [lon, lon])}, {"lat": [60, 62], "lon": lon})
    data = pd.DataFrame({"lon": [172.5, -179.5, -171], "lat": 61.5, "z": [173, 181, 189.0]})
    line = gam("z ~ a", {"a": [0, 1, 2, 3], "z": [0.1, 0.9, 1.9, 3.1]})
    assert_allclose(line.predict(data, grid=grid), line.predict({"a": data.z}))


@pytest.mark.parametrize(
    ("formula", "data", "grid", "message"),
    [
        ("normal ~ slope", bare(), dataset(), "'slope' is neither a column.*'elev'.*dict"),
        (FORMULA, bare().assign(x=X[0] / 1000), dataset(), "300 lie outside.*units and the CRS"),
        (FORMULA, bare()[["normal"]], dataset(), "points, or columns named x and y"),
        (FORMULA, bare(), cells()[["elev", "cover"]], "grid= has no coordinates"),
        (FORMULA, None, dataset(), "grid= needs data"),
        (FORMULA, bare(), shapely.box(0, 0, 1, 1), "must be a pandas"),
    ],
)
def test_errors_name_the_remedy(formula, data, grid, message):
    with pytest.raises(GeogamError, match=message):
        gam(formula, data, grid=grid)
