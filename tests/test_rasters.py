"""Rasters as new data, and as results."""

import warnings

import dask
import geopandas
import numpy as np
import pandas as pd
import pyproj
import pytest
import rasterio
import rioxarray
import shapely
import xarray as xr
from affine import Affine
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from geogam import GaussianLS, GeogamError, GeogamWarning, bam, gam, load
from geogam.rasters import results
from geogam.rasters.lattice import Lattice
from tests import rasters
from tests.rasters import COVER, CRS, ELEV, X, Y, cells, dataset, sites, written

SCOPE = {"BOX": rasters.BOX}


@pytest.fixture(scope="module")
def fit():
    data = sites()
    points = geopandas.GeoDataFrame(data, geometry=shapely.points(data.x, data.y), crs=CRS)
    return gam(rasters.FORMULA, points, "poisson", scope=SCOPE)


@pytest.fixture(scope="module")
def expected(fit):
    return fit.predict(cells()).to_numpy().reshape(20, 30)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"se": True},
        {"se": True, "estimate": "mean"},
        {"type": "terms"},
        {"type": "terms", "se": True},
        {"type": "lpmatrix"},
        {"type": "quantile", "q": [0.1, 0.9]},
        {"type": "exceedance", "above": "elev / 10"},
        {"type": "link", "exclude": "s(elev)", "offset": 2},
    ],
)
@pytest.mark.parametrize("lazy", [False, True])
def test_raster_and_table_predictions_are_equal(fit, options, lazy, monkeypatch):
    monkeypatch.setattr(results, "BLOCK_ROWS", 170)
    found = fit.predict(dataset().chunk(x=17, y=9) if lazy else dataset(), **options)
    assert isinstance(found, xr.Dataset if options.get("se") else xr.DataArray)
    assert found.rio.crs == CRS and (found.x == X).all() and (found.y == Y).all()
    assert dask.is_dask_collection(found) == lazy
    table = fit.predict(cells(), **options)
    for name in ("fit", "se", "lower", "upper") if options.get("se") else [None]:
        ours, theirs = (found[name], table[name]) if name else (found, table)
        assert_allclose(ours.values.ravel(), theirs.to_numpy().T.ravel(), 1e-9, 1e-12)


def test_a_lazy_raster_is_not_read_until_asked(fit, expected):
    reads = []

    def counted(block):
        reads.append(block.size)
        return block

    lazy = dataset().chunk(y=5)
    lazy["elev"] = lazy.elev.copy(data=lazy.elev.data.map_blocks(counted, meta=ELEV[:0, :0]))
    found = fit.predict(lazy, se=True)
    assert not any(reads) and found["fit"].chunks == ((5,) * 4, (30,))
    assert_allclose(found["fit"][:5], expected[:5])
    assert sum(reads) == 150
    plain = fit.predict(dataset().chunk(y=10))
    assert_allclose(plain.compute(scheduler="processes", num_workers=1), expected)


def scaled(folder, name="elev.tif"):
    stored = np.nan_to_num(np.round((ELEV - 30) * 10), nan=-9999).astype("int16")
    return written(
        folder / name, stored, nodata=-9999, properties={"scales": [0.1], "offsets": [30]}
    )


def two_bands(folder):
    stored = np.nan_to_num(np.round(ELEV * 10), nan=0).astype("uint16")
    described = {"descriptions": ["cover", "elev"], "scales": [1, 0.1]}
    return written(
        folder / "both.TIFF", COVER.astype("uint16"), stored, nodata=0, properties=described
    )


def opened(path, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        return rioxarray.open_rasterio(path, **options)


def netcdf(folder, **options):
    packed = {"dtype": "int16", "scale_factor": 0.1, "add_offset": 50, "_FillValue": -32768}
    data = dataset().sortby("y").transpose("x", "y")
    data.elev.encoding |= packed
    data.to_netcdf(folder / "a.nc", engine="scipy", **options)
    return folder / "a.nc"


def beside_cover(elev):
    return {"elev": elev, "cover": dataset().cover}


FORMS = {
    "flipped": lambda _: dataset().isel(x=slice(None, None, -1), y=slice(None, None, -1)),
    "transposed": lambda _: dataset().transpose("x", "y"),
    "other axes": lambda _: dataset().rename(x="easting", y="northing"),
    "no crs": lambda _: dataset().drop_vars("spatial_ref").drop_encoding(),
    "bands": lambda _: dataset().to_dataarray("band"),
    "a list": lambda f: [scaled(f), written(f / "cover.tif", COVER)],
    "scaled": lambda f: beside_cover(str(scaled(f, "dem.tif"))),
    "not decoded": lambda f: beside_cover(opened(scaled(f))),
    "only masked": lambda f: beside_cover(opened(scaled(f), masked=True)),
    "decoded": lambda f: beside_cover(opened(scaled(f), mask_and_scale=True, chunks=True)),
    "by xarray": lambda f: beside_cover(xr.open_dataset(scaled(f), engine="rasterio")),
    "two bands": two_bands,
    "two raw bands": lambda f: opened(two_bands(f)),
    "as variables": lambda f: opened(two_bands(f), band_as_variable=True),
    "one of two": lambda f: beside_cover(two_bands(f)),
    "gdal's nodata": lambda f: beside_cover(
        written(f / "a.tif", np.nan_to_num(ELEV, nan=-3.4e38).astype("f4"), nodata=-3.4e38)
    ),
    "a mask, tiled": lambda f: beside_cover(
        written(
            f / "a.tif",
            np.nan_to_num(ELEV),
            properties={"mask": ~np.isnan(ELEV)},
            compress="lzw",
            tiled=True,
        )
    ),
    "south up": lambda f: beside_cover(
        written(f / "a.tif", ELEV[::-1], transform=Affine(100, 0, X[0] - 50, 0, 100, Y[-1] - 50))
    ),
    "ascii grid": lambda f: beside_cover(
        written(f / "a.asc", np.nan_to_num(ELEV, nan=-99), driver="AAIGrid", nodata=-99, crs=None)
    ),
    "netcdf": netcdf,
    "raw netcdf": lambda f: xr.open_dataset(netcdf(f), engine="scipy", decode_cf=False),
    "a masked array": lambda _: {"cover": dataset().cover, "elev": np.ma.masked_invalid(ELEV)},
    "meshgrid": lambda _: dict(zip("xy", np.meshgrid(X, Y)), elev=ELEV, cover=COVER),
    "sparse meshgrid": lambda _: dict(
        zip("xy", np.meshgrid(X, Y, sparse=True)), elev=ELEV, cover=COVER
    ),
}


@pytest.mark.parametrize("form", FORMS)
def test_rasters_as_people_save_them_give_a_geotiff_in_the_right_place(
    fit, expected, form, tmp_path
):
    fit.predict(FORMS[form](tmp_path)).rio.to_raster(tmp_path / "out.tif")
    with rasterio.open(tmp_path / "out.tif") as file:
        found = np.array(list(file.sample(cells()[["x", "y"]].to_numpy())))
        assert file.crs == CRS and np.isnan(file.nodata)
    assert_allclose(found.reshape(20, 30), expected, 1e-5)


def test_meshgrid_arrays_keep_their_shape(fit, expected):
    x, y = np.meshgrid(X, Y, indexing="ij")
    found = fit.predict({"x": x, "y": y, "elev": ELEV.T, "cover": COVER.T})
    assert found.dims == ("x", "y")
    assert_allclose(found, expected.T)
    held = fit.predict({"x": x, "y": y, "elev": 60, "cover": 2})
    assert_allclose(held.T.values.ravel(), fit.predict(cells().assign(elev=60, cover=2)))


def test_a_turned_raster(fit, tmp_path):
    turned = Affine(24, 18, 501_000, 18, -24, 4_001_300)
    path = written(tmp_path / "elev.tif", ELEV, transform=turned)
    x, y = rasterio.transform.xy(turned, rasters.ROW.ravel(), rasters.COLUMN.ravel())
    table = cells().assign(x=x, y=y, cover=1)
    fit.predict({"elev": path, "cover": 1}).rio.to_raster(tmp_path / "out.tif")
    with rasterio.open(tmp_path / "out.tif") as file:
        assert_allclose(np.ravel(list(file.sample(zip(x, y)))), fit.predict(table))
    totals = fit.total({"elev": path, "cover": 1}), fit.total(table.dropna(), 900)
    assert_allclose(*totals, rtol=1e-6)


def in_degrees():
    lon, lat = np.linspace(-80.995, -80.972, 12), np.linspace(36.159, 36.147, 9)
    elev = 50 + np.arange(108.0).reshape(9, 12) / 4
    return xr.Dataset({"elev": (("lat", "lon"), elev), "cover": 2}, {"lat": lat, "lon": lon})


@pytest.mark.parametrize("how", ["crs", "units", "names", "0 to 360"])
def test_a_raster_in_another_crs_is_converted(fit, how):
    raster = in_degrees()
    table = raster.to_dataframe().reset_index()
    move = pyproj.Transformer.from_crs(4326, CRS, always_xy=True).transform
    table["x"], table["y"] = move(table.lon, table.lat)
    raster.lon.attrs["units"] = "degrees_east" if how == "units" else ""
    raster = raster.rio.write_crs(4326) if how == "crs" else raster
    found = fit.predict(raster.assign_coords(lon=raster.lon + 360 * (how == "0 to 360")))
    assert found.rio.crs == "EPSG:4326" and found.rio.x_dim == "lon"
    assert_allclose(found.values.ravel(), fit.predict(table), 1e-6)


def test_models_of_points_and_of_degrees_take_a_projected_raster(tmp_path):
    def with_degrees(table):
        points = geopandas.GeoSeries.from_xy(table.x, table.y, crs=CRS).to_crs(4326)
        return geopandas.GeoDataFrame(table.assign(lon=points.x, lat=points.y), geometry=points)

    for terms in ("s(geometry, k=9)", "s(lat, lon, k=9)", "lat", "te(lon, lat, k=3)"):
        gam(f"normal ~ elev + {terms}", with_degrees(sites())).save(tmp_path / "fit")
        fit = load(tmp_path / "fit")
        assert_allclose(fit.predict(dataset()).values.ravel(), fit.predict(with_degrees(cells())))


def land():
    """With no layer on the cells that have no elevation."""
    return dataset().where(dataset().elev.notnull())


def test_kilometres_in_a_netcdf(fit, expected):
    raster = land().assign_coords(x=("x", X / 1000, {"units": "km"}), y=Y / 1000)
    assert_allclose(fit.predict(raster), expected)
    assert_allclose(fit.total(raster), fit.total(land()))


def test_named_classes(fit, expected):
    flags = {"flag_values": [1, 2, 3], "flag_meanings": "wood grass town"}
    raster, names = dataset(), np.array(["", "wood", "grass", "town"])
    raster["cover"] = raster.cover.assign_attrs(flags)
    assert_allclose(fit.predict(raster), expected)  # it was fitted with the codes
    by_name = gam("normal ~ cover", sites().assign(cover=lambda d: names[d.cover]))
    wanted = by_name.predict({"cover": names[COVER].ravel()})
    for own in (raster, {"cover": names[COVER]}):
        assert_allclose(np.ravel(by_name.predict(own)), wanted)
    raster["cover"] = raster.cover.where(raster.x > X[4], 7)
    with pytest.warns(GeogamWarning) as caught:
        found = fit.predict(raster)
    assert "not seen, and their cells get NaN: 7" in str(caught[0].message)
    assert_allclose(found, np.where(X[4] < X, expected, np.nan))
    with pytest.raises(GeogamError, match="has not seen"):
        fit.predict(raster, new_levels="error")


def test_a_time_dimension():
    data = sites().assign(year=2001 + np.arange(300) % 3)
    data["date"] = pd.to_datetime(data.year.astype(str))
    years = xr.DataArray([0, 2, 5.0], {"time": pd.to_datetime(["2001", "2002", "2004"])})
    raster = dataset().assign(elev=dataset().elev + years)
    table = raster.to_dataframe(["time", "y", "x"]).reset_index()
    table = table.assign(year=table.time.dt.year, date=table.time)
    for time in ("year", "date"):
        fit = gam(f"normal ~ elev + st(s(x, y, k=6), {time})", data)
        found = fit.predict(raster, se=True)
        assert found["se"].dims == ("time", "y", "x")
        assert_allclose(found["se"].values.ravel(), fit.predict(table, se=True)["se"])
        assert_allclose(fit.total(raster), fit.total(table.dropna(), 1e4, "time"))
    fit = gam("normal ~ elev + factor(year)", data)
    both = fit.predict({"elev": dataset().elev, "year": [2001, 2003]})
    assert_allclose(both.sel(year=2003), fit.predict(dataset().assign_coords(year=2003)))
    assert fit.predict(raster.isel(time=0)).dims == ("y", "x")


def test_totals_take_the_cells_areas(fit):
    table = cells().dropna()
    found = fit.total(land())
    assert_allclose(found, fit.total(table, 1e4))
    assert found.attrs["area_unit"] == "square metre"
    assert_allclose(fit.total(land(), 1, "cover"), fit.total(table, 1, "cover"))
    assert_allclose(fit.average(land(), ["x", "elev"]), fit.average(table, ["x", "elev"]))
    zones, shares = dataset().cover.where(COVER < 3), np.where(rasters.ROW > 9, 0.5, 0)
    some = table[table.cover < 3]
    assert_allclose(
        fit.total(dataset().chunk(x=9), shares, zones),
        fit.total(some, 0.5 * (some.y < Y[9]), "cover"),
    )
    gappy = dataset().assign(cover=dataset().cover.where(rasters.ROW < 19))
    with pytest.warns(GeogamWarning, match="42 of 600 cells that are not empty were left out"):
        assert_allclose(fit.total(gappy), fit.total(table[table.y > Y[19]], 1e4))


def test_areas_in_degrees_are_true(fit):
    level = gam("z ~ 1", {"z": [0.0, 2.0]})
    globe = xr.Dataset(coords={"lat": np.arange(-89.0, 90, 2), "lon": np.arange(1.0, 360, 2)})
    assert level.total(globe.rio.write_crs(4326))["fit"].item() == pytest.approx(510_065_622)
    with pytest.warns(GeogamWarning, match="taken to be degrees"):
        north = level.total(globe.sel(lat=slice(70, 74), lon=slice(0, 4)))
    ring = shapely.box(0, 70, 4, 74).segmentize(0.01)
    true = pyproj.Geod(ellps="WGS84").geometry_area_perimeter(ring)[0] / 1e6
    assert north["fit"].item() == pytest.approx(true) and north.attrs["area_unit"].endswith(
        "kilometre"
    )
    assert fit.total(in_degrees()).attrs["area_unit"] == "square metre"  # the model's
    mercator = dataset().rio.write_crs(3857)
    with pytest.warns(GeogamWarning, match="areas here are 1.45 times"):
        level.total(mercator)


def test_an_offset_from_a_layer_beside_the_cells_area_is_queried():
    fit = gam("count ~ offset(log(elev))", sites(), "poisson")
    with pytest.warns(GeogamWarning, match="offset from 'elev'.*area=1"):
        fit.total(dataset())
    assert_allclose(fit.total(dataset(), 1), fit.total(cells().dropna()))


def test_draws_effects_and_several_parameters(fit, monkeypatch):
    monkeypatch.setattr(results, "BLOCK_ROWS", 200)
    found = fit.draws(dataset(), 5)
    assert found.dims == ("draw", "y", "x")
    assert_allclose(found.values.reshape(5, -1).T, fit.draws(cells(), 5))
    for call in (fit.effect, fit.scb):
        ours, theirs = (call("bps(x,y)", at=own) for own in (dataset(), cells()))
        assert_allclose(ours["upper"].values.ravel(), theirs["upper"])
    spread = gam(["normal ~ elev", "~ cover"], sites(), GaussianLS())
    found = spread.predict(dataset(), "parameters", se=True)["lower"].sel(parameter="sd")
    assert_allclose(np.ravel(found), spread.predict(cells(), "parameters", se=True)["lower"]["sd"])


def test_cells_outside_the_mesh_are_counted_once(fit, monkeypatch):
    monkeypatch.setattr(results, "BLOCK_ROWS", 100)
    shifted = dataset().assign_coords(x=X + 500)
    with pytest.warns(GeogamWarning, match="100 of the 588 cells") as caught:
        assert fit.predict(shifted).isnull().sum() == 112 and len(caught) == 1
    assert fit.predict(shifted, outside="nearest").isnull().sum() == 12
    with pytest.warns(GeogamWarning, match="raster spans.*Check the units"):
        fit.predict(dataset().assign_coords(x=X + 9000))


def test_a_raster_as_the_data():
    raster = dataset().assign(z=lambda d: d.elev / 20 + np.sin(d.x / 300) + np.cos(d.y * d.x))
    formula = "z ~ elev + s(x, y, k=12)"
    wanted = gam(formula, raster.to_dataframe().reset_index())
    for fit in (gam(formula, raster), bam(formula, raster, block_size=200)):
        assert_allclose(fit.fitted, wanted.fitted, atol=1e-4)
    north = raster.assign_coords(x=np.linspace(0, 40, 30), y=np.linspace(80, 70, 20))
    implied = gam("z ~ bps(x, y, n_triangles=40)", north.rio.write_crs(4326))
    told = gam("z ~ bps(x, y, n_triangles=40, degrees=True)", north.to_dataframe().reset_index())
    assert_allclose(implied.fitted, told.fitted, atol=1e-6)


@pytest.mark.parametrize(
    ("raster", "message"),
    [
        (lambda _: dataset().rename(elev="elevation"), "no layer 'elev'.*mean 'elevation'.*dict"),
        (
            lambda _: beside_cover(dataset().elev[1:]),
            "'cover' does not line up with 'elev'.*reproj",
        ),
        (lambda _: beside_cover(dataset().elev.assign_coords(x=X + 50)), "does not line up"),
        (lambda _: beside_cover(dataset().elev.rio.write_crs(32618)), "its CRS is EPSG:32617"),
        (lambda _: beside_cover(ELEV.T), r"'elev' has the shape \(30, 20\)"),
        (lambda _: {"x": ELEV, "y": ELEV.T}, "'y' has the shape"),
        (lambda _: {"x": X, "y": Y, "elev": ELEV, "cover": COVER}, "numpy.meshgrid"),
        (lambda _: {"elev": ELEV, "cover": COVER}, "no layer 'x'"),
        (lambda f: beside_cover(written(f / "a.tif", ELEV, ELEV)), "bands 'band_1', 'band_2'"),
        (lambda f: f / "absent.tif", "There is no file"),
        (lambda f: (f / "a.tif").write_text("x") and f / "a.tif", "could not be read"),
        (lambda f: (f / "a.nc").write_text("x") and f / "a.nc", "could not be read"),
    ],
)
def test_errors_name_the_layer_and_the_remedy(fit, raster, message, tmp_path):
    with pytest.raises(GeogamError, match=message):
        fit.predict(raster(tmp_path))


def test_an_axis_is_not_taken_for_a_covariate():
    data = sites().rename(columns={"x": "east", "y": "north", "elev": "x"})
    for terms in ("x + bps(east, north, n_triangles=20)", "s(cover, normal, k=5)"):
        with pytest.raises(GeogamError, match="no layer '(x|normal)'"):
            gam(f"count ~ {terms}", data).predict(dataset())


@settings(max_examples=40)
@given(st.integers(0, 10**6), st.sampled_from([1 / 12, 0.25, 30, 2000]), st.integers(3, 6))
def test_a_lattice_is_found_under_rounded_cells_with_gaps_and_not_under_sites(seed, step, digits):
    random = np.random.default_rng(seed)
    row, column = np.nonzero(random.random((25, 18)) < 0.8)
    points = (random.uniform(-50, 50, 2) + step * np.column_stack([column, row])).round(digits)
    lattice = Lattice.under(points)
    assert (lattice.locate(points + random.uniform(-0.45, 0.45) * step) == row * 18 + column).all()
    assert Lattice.under(random.uniform(0, 100, (400, 2)).round(digits - 3)) is None
