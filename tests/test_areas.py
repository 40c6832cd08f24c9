"""`within=`: responses that are sums over cells."""

import pickle

import geopandas
import numpy as np
import pandas as pd
import pytest
import rioxarray  # noqa: F401
import shapely
from numpy.testing import assert_allclose
from scipy import optimize, special, stats

from geogam import AR1, GeogamError, GeogamWarning, NegBin, cross_validate, gam, load
from geogam.design import blocks, layout
from tests.studies.regions import cells_in_regions, squares

LINE = "count ~ x + offset(log(people))"
SURFACE = "count ~ x + bps(east, north, n_triangles=40) + offset(log(people))"


@pytest.fixture(scope="module")
def tables():
    data, cells = cells_in_regions(0, 6, 4)
    shapes = shapely.transform(squares(6), lambda xy: xy / 6)
    data = geopandas.GeoDataFrame(data[["region", "count"]], geometry=shapes, crs=32617)
    return data.assign(income=np.cos(data.region)), cells


@pytest.fixture(scope="module")
def fit(tables):
    return gam(SURFACE, tables[0], "poisson", grid=tables[1], within="region")


def as_raster(cells):
    return cells.set_index(["north", "east"]).to_xarray().rio.write_crs(32617)


@pytest.mark.parametrize("family", ["poisson", "negbin", "binomial", "gaussian(log)"])
def test_the_fit_is_the_exact_likelihoods(tables, family):
    data, cells = tables
    is_share, data = family == "binomial", data.assign(others=200 - data["count"])

    def means(coef):
        eta = coef[0] + coef[1] * cells.x + coef[2] * data.income.to_numpy()[cells.region]
        sums = (cells.people * (special.expit if is_share else np.exp)(eta)).groupby(cells.region)
        return sums.sum().to_numpy() / (cells.people.groupby(cells.region).sum() if is_share else 1)

    y = data["count"]
    losses, variances = {
        "poisson": (lambda mu: -stats.poisson.logpmf(y, mu), lambda mu: mu),
        "negbin": (lambda mu: -stats.nbinom.logpmf(y, 5, 5 / (5 + mu)), lambda mu: mu + mu**2 / 5),
        "binomial": (lambda p: -stats.binom.logpmf(y, 200, p), lambda p: p * (1 - p) / 200),
        "gaussian(log)": (lambda mu: (y - mu) ** 2 / 200, lambda mu: 100 + 0 * mu),
    }[family]
    best = optimize.minimize(lambda coef: losses(means(coef)).sum(), [0, 0, 0], tol=1e-10).x
    slopes = optimize.approx_fprime(best, means, 1e-7)
    se = np.sqrt(np.diag(np.linalg.inv(slopes.T / np.asarray(variances(means(best))) @ slopes)))
    fit = gam(
        ("cbind(count, others)" if is_share else "count") + " ~ x + income",
        data,
        NegBin(5) if family == "negbin" else family,
        weights="people",
        grid=cells,
        within="region",
        scale=100 if "gauss" in family else None,
    )
    assert (np.abs(fit.coef - best) < 0.03 * se).all()
    assert_allclose(fit.summary().parametric["se"], se, 5e-3)
    assert_allclose(fit.fitted, means(fit.coef.to_numpy()))
    level = optimize.minimize_scalar(lambda a: losses(means([a, 0, 0])).sum(), (-1, 0)).fun
    assert fit.null_deviance - fit.deviance == pytest.approx(
        2 * fit.scale * (level - losses(fit.fitted).sum()), 1e-4
    )


def test_gaussian_sums_are_a_matrix_terms(tables):
    data, cells = tables
    formula = "count ~ s(x, bs='cr', knots=c(-3, -1, 0, 1, 3))"
    wide = {"count": data["count"], "x": np.array(cells.groupby("region").x.apply(list).tolist())}
    assert_allclose(
        gam(formula, data, grid=cells, within="region").fitted, gam(formula, wide).fitted, 1e-4
    )


def test_predictions_are_for_cells_and_add_up(tables, fit, tmp_path):
    data, cells = tables
    fit.save(tmp_path / "fit")
    for own in (fit, load(tmp_path / "fit"), pickle.loads(pickle.dumps(fit))):
        pd.testing.assert_series_equal(own.predict(), fit.predict(cells))
        assert_allclose(own.predict().groupby(cells.region).sum(), fit.fitted)
        assert_allclose(own.total(), fit.total(cells))
    assert fit.nobs == 36 and "sums over 576 cells" in repr(fit.summary())
    assert fit.total()["fit"].item() == pytest.approx(data["count"].sum(), 3e-3)
    assert_allclose(fit.total(as_raster(cells)), fit.total())
    assert_allclose(fit.total(by="region", estimate="mode")["fit"], fit.fitted)
    halves = geopandas.GeoSeries(
        [shapely.box(0, 0, 0.3, 1), shapely.box(0.3, 0, 0.6, 1)], list("we")
    )
    some = cells[cells.east < 0.6]
    wanted = fit.total(some, by=np.where(some.east < 0.3, "w", "e"))
    for new in (None, cells, as_raster(cells)):
        found = fit.total(new, by=halves)
        assert_allclose(found, wanted)
        assert found.index.tolist() == ["e", "w"]
    assert_allclose(fit.total(by=halves.to_dict()), wanted)


def test_the_fine_map_beats_one_from_the_centres():
    data, cells = cells_in_regions(0, grain=0.003)
    unit, formula = cells.assign(people=1), SURFACE.replace("=40", "=200")
    summed = gam(formula, data, "poisson", grid=cells, within="region")
    centred = gam(formula, data.drop(columns="x"), "poisson", grid=cells)
    errors = [np.std(own.predict(unit, "link") - cells.truth) for own in (summed, centred)]
    assert errors[0] < 0.5 * errors[1]


@pytest.mark.parametrize(
    "form",
    [
        lambda d, c: (d[::-1], c.sample(frac=1, random_state=0), "region"),
        lambda d, c: (d, c.assign(region=c.region.astype(str)), ["region"]),
        lambda d, c: (d, c.drop(columns="region"), "geometry"),
        lambda d, c: (d.drop(columns="geometry"), c, d.geometry),
        lambda d, c: (d, as_raster(c), "region"),
        lambda d, c: (d.to_crs(4326), as_raster(c).drop_vars("region"), "geometry"),
    ],
)
def test_any_way_of_saying_which_cells(tables, form, monkeypatch, tmp_path):
    formula = SURFACE + " + income"
    wanted = gam(formula, tables[0], "poisson", grid=tables[1], within="region")
    for module in (blocks, layout):
        monkeypatch.setattr(module, "CELLS_AT_ONCE", 100)
    data, grid, within = form(*tables)
    fit = gam(formula, data, "poisson", grid=grid, within=within)
    assert_allclose(fit.fitted.sort_index(), wanted.fitted, 1e-4)
    fit.save(tmp_path / "fit")
    # New cells take their region's income.
    assert_allclose(load(tmp_path / "fit").total(grid)["fit"], wanted.total()["fit"], 1e-4)
    drawn = fit.map().axes[0].collections[0].get_array()
    assert drawn.sum() == pytest.approx(wanted.total()["fit"].item(), 1e-4)
    assert len(fit.map(show="residuals").axes[0].collections[0].get_array()) == 36


def test_regions_over_years_with_a_field_of_their_own(tables):
    data, cells = tables
    random = np.random.default_rng(0)
    years = pd.concat(
        [data.assign(year=1), data.assign(year=2, count=random.poisson(data["count"] * 2))]
    )
    both = pd.concat([cells.assign(year=1), cells.assign(year=2)])
    formula = LINE + " + factor(year) + s(region, bs='bym2')"
    fits = [gam(formula, years, "poisson", grid=own, within="geometry") for own in (cells, both)]
    assert_allclose(fits[0].fitted, fits[1].fitted, 1e-5)
    assert_allclose(fits[0].total(by="year")["fit"], years.groupby("year")["count"].sum(), 5e-3)
    assert np.exp(fits[0].coef.iloc[2]) == pytest.approx(2, 0.1)


def test_a_regions_own_offset_is_split_and_an_empty_cell_adds_nothing(tables):
    data, cells = tables
    options = {"family": "poisson", "within": "region"}
    data, formula = data.assign(size=1.0 + data.region), "count ~ x + offset(log(size))"
    split = gam(formula, data, grid=cells, **options)
    shared = cells.assign(size=(1 + cells.region) / 16)
    assert_allclose(split.predict(cells), gam(formula, data, grid=shared, **options).predict())
    emptied = cells.assign(people=cells.people * (cells.index % 3 > 0))
    fit = gam(LINE, data, grid=emptied, **options)
    assert_allclose(
        fit.coef, gam(LINE, data, grid=emptied.query("people > 0"), **options).coef, 1e-3
    )
    assert fit.predict(emptied)[::3].max() < 1e-30


def test_what_is_left_out_is_counted(tables):
    data, cells = tables
    with pytest.warns(GeogamWarning) as caught:
        gappy = cells.assign(x=cells.x.mask((cells.region == 7) | (cells.index == 0)))
        fit = gam(LINE, data, "poisson", grid=gappy, within="region")
    assert "17 of 576 cells have missing values (x: 17)" in str(caught[0].message)
    assert "1 of 36 rows have no usable cell and were dropped, at index 7" in str(caught[1].message)
    assert fit.nobs == 35
    with pytest.warns(GeogamWarning, match="a and b are not in the grid"):
        centres = data.assign(a=data.centroid.x, b=data.centroid.y)
        gam("count ~ s(a, b, k=5)", centres, "poisson", grid=cells, within="region")


def test_held_out_regions(tables):
    data, cells = tables
    options = {"family": "poisson", "grid": cells, "within": "region"}
    found = cross_validate(LINE, data, 3, **options)
    first = gam(LINE, data[found.folds != 0], **options).predict(cells).groupby(cells.region).sum()
    assert_allclose(found.predictions[::3], first[::3], 1e-4)
    blocked = cross_validate(SURFACE, data, 2, blocks=8, estimate="mean", **options)
    assert blocked.predictions.notna().all() and blocked.mspe < found.mspe


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        (LINE, {"within": "county"}, "must name a column of the data"),
        (LINE, {"within": "income"}, "grid= has no 'income'"),
        (LINE, {"grid": None}, "needs data .* and grid="),
        (LINE, {"family": "ocat"}, "family with one mean"),
        (LINE, {"family": "gaussian", "correlation": AR1("region")}, "independent errors"),
        ("count ~ x + offset(income)", {}, "a whole region's.*each cell's part"),
        ("count ~ x", {"offset": np.ones(36)}, "offset= must name a column"),
        ("count ~ I(round(24 * east - 0.5) %% 2)", {}, "cannot be told from the terms before"),
        ("count ~ offset(log(people * (region > 0)))", {}, "1 rows have no exposure.*index 0"),
    ],
)
def test_errors_name_the_remedy(tables, formula, options, message):
    options = {"family": "poisson", "grid": tables[1], "within": "region"} | options
    with pytest.raises(GeogamError, match=message):
        gam(formula, tables[0], **options)
