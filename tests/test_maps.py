"""`fit.map()`, and what the other figures must show."""

import geopandas
import numpy as np
import pandas as pd
import pytest
import shapely
import xarray as xr
from affine import Affine
from matplotlib import colors, pyplot
from numpy.testing import assert_allclose

from geogam import Gamma, GeogamError, GeogamWarning, Hurdle, Matern, bam, datasets, gam, load
from geogam.views.maps import given
from tests import rasters
from tests.rasters import CRS, ELEV, X, Y, cells, dataset, sites

SCOPE = {"BOX": rasters.BOX}


@pytest.fixture(scope="module")
def data():
    rows = np.arange(300)
    table = sites().assign(
        year=np.array([2001, 2002, 2005])[rows % 3], village=(rows // 5).astype(str)
    )
    return table.assign(effort=1 + rows % 2, present=table["count"] > 2)


@pytest.fixture(scope="module")
def fit(data):
    return gam(rasters.FORMULA, data, "poisson", scope=SCOPE)


@pytest.fixture(scope="module")
def counties():
    nc = datasets.nc_sids()
    table = nc.data.assign(
        expected=nc.data.births79 * nc.data.sids79.sum() / nc.data.births79.sum()
    )
    return geopandas.GeoDataFrame(table, geometry=[nc.regions[c] for c in table.county], crs=4326)


def maps(figure):
    return [ax for ax in figure.axes if not hasattr(ax, "_colorbar")]


def bars(figure):
    every = [*figure.axes, *(child for ax in figure.axes for child in ax.child_axes)]
    return [ax._colorbar for ax in every if hasattr(ax, "_colorbar")]


def values(figure):
    """Each panel's, with NaN where it is blank."""
    return np.array([ax.collections[0].get_array().filled(np.nan) for ax in maps(figure)])


def centres(figure):
    corners = maps(figure)[0].collections[0].get_coordinates()
    return pd.DataFrame(
        ((corners[1:, 1:] + corners[:-1, :-1]) / 2).reshape(-1, 2), columns=["x", "y"]
    )


def titles(figure):
    return [ax.get_title() for ax in maps(figure)]


def mean(fit, new, **options):
    return fit.predict(new, estimate="mean", **options)


@pytest.mark.parametrize(
    "form",
    [
        dataset,
        lambda: dataset().transpose("x", "y").sortby("y").chunk(x=9),
        lambda: cells().dropna().sample(frac=1, random_state=0),
        lambda: dict(zip("xy", np.meshgrid(X, Y)), elev=ELEV, cover=rasters.COVER),
    ],
)
def test_each_cell_has_its_prediction_at_its_place(fit, form):
    figure = fit.map(form(), ["mean", "lower", "upper", "se", "exceedance"], above=3, level=0.8)
    drawn = centres(figure).merge(cells(), "left")
    wanted = mean(fit, drawn, se=True, level=0.8)[["fit", "lower", "upper", "se"]]
    wanted["chance"] = fit.predict(drawn, "exceedance", above=3)
    assert_allclose(values(figure).reshape(5, -1).T, wanted)
    assert titles(figure)[:3] == ["mean", "lower 80% limit", "upper 80% limit"]
    labels = [bar.ax.get_ylabel() for bar in bars(figure)]
    assert labels == ["count", "standard error of count", "chance that count > 3"]
    assert bars(figure)[2].ax.get_ylim() == (0, 1) and maps(figure)[0].get_aspect() == 1


def test_large_and_turned_rasters(fit, monkeypatch, tmp_path):
    turned = Affine(24, 18, 501_000, 18, -24, 4_001_300)
    figure = fit.map(
        rasters.written(tmp_path / "elev.tif", ELEV, transform=turned), at={"cover": 2}
    )
    assert_allclose(
        values(figure).ravel(), mean(fit, centres(figure).assign(elev=ELEV.ravel(), cover=2))
    )
    monkeypatch.setattr(given, "_MOST_CELLS", 1500)
    fine = xr.Dataset(
        {"elev": 60, "cover": 1},
        {"y": np.linspace(*Y[[0, -1]], 70), "x": np.linspace(*X[[0, -1]], 90)},
    )
    figure = fit.map(fine)
    assert values(figure).shape == (1, 23, 30) and "One cell in 3" in figure.get_supxlabel()
    assert_allclose(values(figure).ravel(), mean(fit, centres(figure).assign(elev=60, cover=1)))


def test_with_no_argument_it_is_the_grid_or_the_mesh(data, tmp_path):
    formula = "count ~ elev + bps(x, y, n_triangles=30) + s(village, bs='re') + offset(log(effort))"
    fit = gam(formula, data, "poisson")
    figure = fit.map(rug=True)
    typical = data.elev[(data.elev - data.elev.median()).abs().idxmin()]
    assert figure.get_supxlabel().replace("\n", " ") == (
        f"Random effects are left out: s(village). Held at typical values: elev = {typical:g}."
    )
    rows = centres(figure).assign(elev=typical, effort=1)
    inside = fit.mesh().contains(rows.x, rows.y)
    assert_allclose(values(figure).ravel()[inside], mean(fit, rows[inside], exclude="s(village)"))
    assert maps(figure)[0].collections[0].get_clip_path() is not None
    assert bars(figure)[0].ax.get_ylabel() == "count / effort"
    assert len(maps(figure)[0].collections[1].get_offsets()) == 300
    assert not fit.map(note=False).get_supxlabel()

    gridded = gam("normal ~ elev", data[["x", "y", "normal"]], grid=dataset())
    assert_allclose(values(gridded.map())[0], gridded.predict(dataset()))
    gridded.save(tmp_path / "fit")
    with pytest.raises(GeogamError, match="read 'elev' from a grid.*map"):
        load(tmp_path / "fit").map()
    assert_allclose(
        values(load(tmp_path / "fit", grid=cells()).map())[0, ::-1], gridded.predict(dataset())
    )


def test_data_that_are_cells_keep_their_own_covariates():
    table = cells().dropna().assign(z=lambda d: d.elev / 9 + np.cos(d.x * d.y))
    for fitter in (gam, bam):
        fit = fitter("z ~ log(elev) + s(x, y, k=6)", table)
        assert_allclose(values(fit.map())[0, ::-1], fit.predict(dataset()))


def test_periods_get_panels_on_one_scale(data):
    fit = gam("normal ~ elev + st(s(x, y, k=6), year)", data)
    wanted = fit.predict({"elev": dataset().elev, "year": [2001, 2002, 2005]})
    timed = dataset().expand_dims(time=pd.to_datetime(["2001", "2002", "2005"]))
    long = cells().merge(pd.DataFrame({"year": [2005, 2001, 2002]}), "cross")
    for new, step in ((dataset(), 1), (timed, 1), (cells(), -1), (long, -1)):
        figure = fit.map(new)
        assert titles(figure) == ["year = 2001", "year = 2002", "year = 2005"]
        assert_allclose(values(figure)[:, ::step], wanted)
        assert len({id(ax.collections[0].norm) for ax in maps(figure)}) == len(bars(figure)) == 1
        assert_allclose(values(fit.map(new, at={"year": 2002}))[0, ::step], wanted[1])
    assert_allclose(values(fit.map(timed, at={"time": ["2005-01-01", "2001-01-01"]})), wanted[::2])
    assert titles(fit.map(at={"year": [2005, 2006]})) == ["year = 2005", "year = 2006"]
    residuals = fit.map(show="residuals")
    drawn = maps(residuals)[2].collections[0]
    assert_allclose(drawn.get_offsets(), data[["x", "y"]][2::3])
    assert_allclose(drawn.get_array(), fit.residuals()[2::3])
    with pytest.raises(GeogamError, match="3 panels, but ax= holds 1"):
        fit.map(ax=pyplot.subplots()[1])

    factor = gam("normal ~ elev + factor(year)", data)
    for figure in (factor.map(long), factor.map(cells(), by="year")):
        assert_allclose(values(figure)[2, ::-1].ravel(), factor.predict(cells().assign(year=2005)))


def test_regions_show_risks_about_one(counties, tmp_path):
    shapes = counties.set_index("county")
    formula = (
        "sids79 ~ log(nonwhite79) + s(county, bs='mrf', polygons=shapes) + offset(log(expected))"
    )
    fit = gam(formula, counties[::-1], "poisson")
    risks = mean(fit, counties) / counties.expected
    fit.save(tmp_path / "fit")
    plain = pd.DataFrame(counties.drop(columns="geometry"))
    for figure in (
        fit.map(),
        fit.map(counties),
        fit.map(shapes),
        fit.map(plain),
        load(tmp_path / "fit").map(),
    ):
        patches = maps(figure)[0].collections[0]
        assert_allclose(patches.get_array(), risks)
        assert_allclose(patches.get_paths()[7].get_extents().extents, counties.geometry[7].bounds)
        assert patches.norm(1) == pytest.approx(0.5) and patches.cmap.name == "RdBu_r"
        assert patches.norm(0.8) + patches.norm(1.25) == pytest.approx(1)
    assert maps(fit.map(counties))[0].get_aspect() == pytest.approx(1.22, abs=0.01)
    assert_allclose(values(fit.map(rate=False))[0], mean(fit, counties))
    chances = fit.predict(counties.assign(expected=1), "exceedance", above=1)
    assert_allclose(values(fit.map(above=1))[0], chances)
    for new in (None, counties):
        assert_allclose(values(fit.map(new, "residuals"))[0], fit.residuals().sort_index())
    figure = fit.map(plain[:40])
    assert np.isnan(values(figure)[0, 40:]).all()


def test_the_datas_own_polygons(counties):
    data = counties.assign(sids79=counties.sids79.mask(counties.index == 3))
    for fitter in (gam, bam):
        fit = fitter("sids79 ~ s(lon, lat, k=8) + offset(log(births79))", data, "poisson")
        figure, rates = fit.map(), mean(fit, counties) / counties.births79
        assert_allclose(values(figure)[0], rates.mask(counties.index == 3))
        assert bars(figure)[0].ax.get_ylabel() == "sids79 / births79"
    inner = shapely.get_coordinates(counties.representative_point())
    rows = {"lon": inner[:, 0], "lat": inner[:, 1], "births79": 1}
    assert_allclose(values(fit.map(counties[["geometry"]]))[0], mean(fit, pd.DataFrame(rows)))


def test_regions_over_time_with_many_rows_each():
    random = np.random.default_rng(0)
    shapes = {f"r{j}": shapely.box(j, 0, j + 1, 1) for j in range(5)}
    data = pd.DataFrame({"j": random.integers(0, 4, 4000), "year": random.integers(1, 4, 4000)})
    data = data.assign(
        g="r" + data.j.astype(str),
        age=random.random(4000),
        x=data.j + random.random(4000),
        y=random.random(4000),
    )
    data = data.assign(price=1 + (data.j * data.year) % 5, z=random.normal(data.j * data.year / 4))
    fit = gam(
        "z ~ age + log(price) + st(s(g, bs='mrf', polygons=P), year)", data, scope={"P": shapes}
    )
    figure = fit.map(at={"age": 0.5})
    rows = data.drop_duplicates(["year", "g"]).sort_values(["year", "g"]).assign(age=0.5)
    assert_allclose(values(figure)[:, :4].ravel(), fit.predict(rows))
    assert np.isnan(values(figure)[:, 4]).all() and not figure.get_supxlabel()
    means = fit.residuals().groupby([data.year, data.g]).mean()
    assert_allclose(values(fit.map(show="residuals"))[:, :4].ravel(), means)

    both = gam("z ~ s(g, bs='mrf', polygons=P) + s(x, y, k=5)", data, scope={"P": shapes})
    figure = both.map()
    rows = centres(figure).assign(g=lambda d: "r" + d.x.astype(int).astype(str))
    drawn = np.isfinite(values(figure).ravel())
    assert drawn.mean() > 0.9
    assert_allclose(values(figure).ravel()[drawn], both.predict(rows[drawn]))


def test_scales_suit_the_values(data):
    def norm(formula, family, **options):
        return maps(gam(formula, data, family).map(dataset(), **options))[0].collections[0].norm

    chance = norm("present ~ elev", "binomial")
    assert (chance.vmin, chance.vmax) == (0, 1)
    assert isinstance(norm("I(exp(3 * normal)) ~ elev", Gamma("log")), colors.LogNorm)
    assert type(norm("normal ~ elev", "gaussian")) is colors.Normalize
    assert norm("cbind(count, 999) ~ elev", "binomial").vmax < 0.01
    assert norm("normal ~ elev", "gaussian", norm=colors.Normalize(0, 9), cmap="gray").vmax == 9


def test_parameters_classes_and_kriging(data):
    hurdle = gam(["I(count * exp(normal)) ~ elev", "~ elev"], data, Hurdle(Gamma()))
    wanted = mean(hurdle, cells(), type="parameters", se=True)
    for name in wanted["fit"]:
        figure = hurdle.map(dataset(), name) if name != "mean" else hurdle.map(dataset(), type=name)
        assert_allclose(values(figure).ravel(), wanted["fit"][name])
        assert (bars(figure)[0].ax.get_ylim() == (0, 1)) == (
            name == hurdle.family.predictor_names[1]
        )
    assert_allclose(values(hurdle.map(dataset(), "se", type=name)).ravel(), wanted["se"][name])
    kinds = data.assign(kind=np.array(["$a_$", "b", "c"])[data["count"] % 3])
    classes = gam(["kind ~ elev", "~ elev"], kinds, "multinomial")
    figure = classes.map(dataset())
    figure.canvas.draw()
    assert titles(figure) == ["$a_$", "b", "c"] and len(bars(figure)) == 1
    assert_allclose(values(figure).reshape(3, -1).T, mean(classes, cells()))
    kriged = gam("normal ~ elev", data[:120], correlation=Matern("x", "y", nu=0.5))
    assert_allclose(values(kriged.map(dataset()))[0], kriged.predict(dataset(), kriging=True))


def test_sites_are_dots_and_a_note_goes_under_the_users_axes(data):
    fit = gam("normal ~ elev + s(village, bs='re')", data)
    points = geopandas.GeoDataFrame(
        data[["elev"]], geometry=shapely.points(data.x, data.y), crs=CRS
    )
    ax = pyplot.subplots()[1]
    assert fit.map(points, ax=ax) is ax.figure
    assert_allclose(ax.collections[0].get_array(), fit.predict(data, exclude="s(village)"))
    assert "s(village)" in ax.texts[0].get_text()
    assert_allclose(values(fit.map(data))[0], fit.fitted)
    assert_allclose(values(fit.map(data[::-1], "residuals"))[0], fit.residuals()[::-1])


def test_cells_outside_the_mesh_are_counted(fit):
    shifted = dataset().assign_coords(x=X + 500)
    with pytest.warns(GeogamWarning, match="100 cells that have data have no prediction"):
        fit.map(shifted)
    assert np.isnan(values(fit.map(shifted, outside="nearest"))).sum() == 12


@pytest.mark.parametrize(
    ("new", "options", "message"),
    [
        (dataset().elev, {}, "no layer 'cover'.*at=.*by="),
        (cells()[["elev", "cover"]], {}, "does not say where"),
        (pd.concat([cells(), cells()]), {}, "600 of the map's cells have several rows.*by="),
        (dataset().assign_coords(x=X + 9000), {}, "no prediction anywhere.*CRS"),
        (None, {"show": "exceedance"}, "above= go together"),
        (None, {"show": "mena"}, "show.*'mean'"),
        (None, {"above": [1, 2]}, "one number"),
        (None, {"by": "depth"}, "'depth' is not a column"),
        (None, {"at": {"elev": np.arange(99)}}, "99 panels"),
        (None, {"cmap": "virids"}, "not a matplotlib colour map"),
    ],
)
def test_errors_name_the_remedy(fit, new, options, message):
    with pytest.raises(GeogamError, match=message):
        fit.map(new, **options)


def test_a_model_with_no_place_asks_for_one(data):
    with pytest.raises(GeogamError, match="no coordinates or polygons.*Give map"):
        gam("normal ~ elev", data).map()


def test_curves_are_drawn_finely_enough_for_their_basis():
    day = np.r_[np.linspace(0, 10, 1500), np.linspace(11, 5000, 500)]
    data = pd.DataFrame({"day": day, "f": list("ab") * 1000, "y": np.sin(5 * day.clip(0, 10))})
    data["y"] += np.random.default_rng(0).normal(0, 0.1, 2000)
    fit = gam("y ~ s(day, bs='cr', k=120)", data)
    for figure in (fit.plot(rug=False), fit.plot_prediction("day", rug=False)):
        drawn = np.interp(day, *figure.axes[0].lines[0].get_data())
        assert np.ptp(drawn - fit.fitted) < 0.05
    levels = gam("y ~ s(day, f, bs='fs', k=40, xt='cr')", data).plot()
    assert len(levels.axes[0].lines[0].get_xdata()) >= 300


def test_discrete_variables_get_panels_at_their_own_values(data):
    fit = gam("normal ~ te(x, y, year, k=3)", data)
    for figure in (fit.plot(), fit.plot_prediction("x", "y", by="year")):
        assert [title[-4:] for title in titles(figure)] == ["2001", "2002", "2005"]
    many = gam("normal ~ te(x, y, n, k=3)", data.assign(n=np.arange(300) % 20 * 5))
    assert [title.split(" = ")[1] for title in titles(many.plot())] == ["0", "45", "95"]


@pytest.mark.parametrize("seed", range(8))
def test_colour_bars_are_coloured_and_ticked_along_their_length(seed):
    random = np.random.default_rng(seed)
    shapes = {f"r{j}": shapely.box(j, 0, j + 1, 1) for j in range(20)}
    level = np.exp(np.arange(20) * random.uniform(0.05, 0.4)) * random.uniform(0.5, 2)
    data = pd.DataFrame({"region": list(shapes) * 2, "y": random.normal(np.tile(level, 2), 0.3)})
    fit = gam("y ~ s(region, bs='mrf', polygons=shapes)", data)
    for (bar,) in map(bars, (fit.plot(), fit.map())):
        assert_allclose(bar.ax.get_ylim(), (bar.vmin, bar.vmax))
        assert np.diff([0, *bar.norm(np.array(bar.get_ticks())), 1]).max() < 0.34


def test_dots_do_not_hide_a_gridded_map(data):
    gridded = cells().assign(normal=np.random.default_rng(0).normal(size=600))
    for table, count in ((gridded, 1), (data, 2)):
        assert len(gam("normal ~ s(x, y, k=6)", table).plot().axes[0].collections) == count


def test_grids_of_a_field_over_time_and_of_a_sphere(data):
    fit = gam("normal ~ st(bps(x, y, n_triangles=20), year)", data)
    (label,) = fit.edf.index
    grid = fit.to_grid(label, 50)
    assert (grid.year.to_numpy().reshape(grid.attrs["shape"])[:, 2, 3] == [2001, 2002, 2005]).all()
    assert_allclose(grid.dropna().se, fit.effect(label, grid.dropna()).se)
    assert fit.to_geodataframe(label, 50).groupby("year").size().nunique() == 1
    globe = data.assign(lon=100 + (data.x - X[0]) / 200, lat=(data.y - Y[0]) / 200)
    squares = gam("normal ~ s(lat, lon, bs='sos', k=8)", globe).to_geodataframe("s(lat,lon)", 50)
    assert shapely.intersects_xy(squares.geometry, squares.lon, squares.lat).all()
