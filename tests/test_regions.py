"""Fields on regions, and effects over periods (fixtures/regions.R)."""

import json

import geopandas
import numpy as np
import pandas as pd
import pytest
import shapely
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import linalg, special

from geogam import GeogamError, GeogamWarning, cross_validate, datasets, gam
from geogam.mesh.neighbours import contiguity
from geogam.smooths import graphs
from tests import shared_data
from tests.studies.regions import disease_map, squares

FROM_R = json.loads((shared_data.FIXTURES / "regions.json").read_text())
FIELD = "cases ~ x + s(region, bs='{}') + offset(log(expected))"


def real(name):
    if name == "scotland":
        if not shared_data.FOLDER.is_dir():
            pytest.skip(shared_data.ABSENT)
        data = geopandas.read_file(shared_data.FOLDER / "health/scotland_lip.geojson")
        return "cases ~ AFF", data.assign(county=data["county.names"], size=data.expected)
    nc = datasets.nc_sids()
    data = geopandas.GeoDataFrame(nc.data, geometry=nc.data.county.map(nc.regions))
    terms = "I(nonwhite74 / births74)" if name == "sids74" else "1"
    return f"{name} ~ {terms}", data.assign(size=data["births" + name[-2:]])


@pytest.mark.parametrize("name", ["sids74", "sids79", "scotland"])
def test_bym2_is_tmbs(name):
    (formula, data), wanted = real(name), FROM_R[name]
    fit = gam(f"{formula} + s(county, bs='bym2') + offset(log(size))", data, "poisson")
    assert contiguity(data.geometry).sum() == wanted["links"]
    found, table = fit.predict(data.assign(size=1), "link", se=True), fit.hyperparameters
    assert_allclose(found["fit"], wanted["eta"], atol=1e-3)
    assert_allclose(found["se"], wanted["se"], 1e-3)
    assert_allclose(fit.summary(scb=False).parametric["se"], wanted["coef_se"], 1e-3)
    assert_allclose(table.estimate, [wanted["sd"], wanted["share"]], atol=1e-3)
    sd, share = table.to_numpy()
    assert_allclose(np.log(sd[2] / sd[0]) / 1.96, wanted["spread"][0], 0.01)
    if 0.001 < wanted["share"] < 0.999:
        assert_allclose(np.ptp(special.logit(share)) / 3.92, wanted["spread"][1], 0.01)
    else:
        assert share[1:].tolist() == [0, 1]


def covariance_of_pieces(links):
    """Each piece's scaled, centred field; and a standard normal for a region that is alone."""
    graph, covariance = graphs.Graph(links), np.eye(links.shape[0])
    for piece in np.flatnonzero(graph.sizes > 1):
        own = np.ix_(graph.pieces == piece, graph.pieces == piece)
        inverse = linalg.pinvh(graph.laplacian.toarray()[own], atol=1e-9)
        covariance[own] = inverse / np.exp(np.log(np.diag(inverse)).mean())
    return covariance


@pytest.mark.parametrize(("side", "tolerance"), [(6, 1e-4), (20, 0.02)])
def test_each_piece_is_scaled_and_centred(side, tolerance):
    """Beyond 200 regions a piece's mean is taken over some of them."""
    data = disease_map(1, side, 3)
    data.loc[side**2 + 1, "geometry"] = shapely.box(side + 1, 1, side + 2, 2)  # a piece of two
    data["y"] = np.random.default_rng(0).normal(data.truth, 0.3)
    fit = gam("y ~ s(region, bs='bym2', sp=c(0.5, 2))", data, scale=0.1)
    prior = 0.1 * (covariance_of_pieces(contiguity(data.geometry)) / 0.5 + np.eye(len(data)) / 2)
    gain = (prior + 1e5) @ np.linalg.inv(prior + 1e5 + 0.1 * np.eye(len(data)))
    found = fit.predict(se=True)
    assert_allclose(found["fit"], gain @ data.y, atol=tolerance)
    assert_allclose(found["se"], np.sqrt(0.1 * np.diag(gain)), max(tolerance / 5, 1e-3))
    assert_allclose(fit.hyperparameters.estimate, [0.5, 0.8])


@pytest.mark.parametrize("basis", ["mrf", "bym2"])
def test_islands_borrow_strength_and_can_be_predicted(basis):
    data = disease_map(0, 7, 3)
    data.loc[49, ["cases", "expected", "x"]], data.loc[50, "cases"] = (0, 1, 0), np.nan
    fit = gam(FIELD.format(basis), data, "poisson")
    risks = fit.predict(data.assign(expected=1, x=0), "link", se=True)
    assert fit.converged and -0.6 < risks.fit[49] - risks.fit[:49].mean() < 0
    assert risks.fit[50] == pytest.approx(risks.fit[:49].mean(), abs=0.02)
    assert risks.se[50] == risks.se.max() < 1
    assert cross_validate(FIELD.format(basis), data, 4, family="poisson").predictions.notna().all()


def test_islands_may_have_mgcvs_free_levels():
    data = disease_map(0, 7, 3)
    formula = "cases ~ s(region, bs='mrf', islands='free') + offset(log(expected))"
    assert_allclose(gam(formula, data, "poisson").fitted[49:], data.cases[49:], 1e-5)
    with pytest.raises(GeogamError, match="No data reach 50.*islands='free'"):
        gam(formula, data.assign(cases=data.cases.mask(data.region == 50)), "poisson")


def as_file(areas, path):
    areas = areas.set_crs(3857)
    (areas.to_parquet if path.suffix == ".parquet" else areas.to_file)(path)
    return path


@pytest.mark.parametrize(
    "form",
    [
        lambda areas, _: areas,
        lambda areas, _: areas.set_axis(areas.region[::-1].to_numpy()),
        lambda areas, _: areas.set_index("region").geometry,
        lambda areas, _: areas.assign(region=areas.region.astype(str)),
        lambda areas, _: pd.concat([areas, areas]),
        lambda areas, _: areas.__geo_interface__,
        lambda areas, folder: as_file(areas, folder / "a.gpkg"),
        lambda areas, folder: as_file(areas, folder / "a.geojson"),
        lambda areas, folder: as_file(areas, folder / "a.parquet"),
    ],
)
def test_polygons_are_matched_by_the_terms_column(form, tmp_path):
    data = disease_map(0, 6, 1).assign(region=np.random.default_rng(0).permutation(37))
    formula = "cases ~ s(factor(region), bs='mrf', polygons=P)"
    wanted = gam(formula, data, "poisson", scope={"P": dict(zip(data.region, data.geometry))})
    plain = pd.DataFrame(data.drop(columns="geometry"))
    found = gam(formula, plain, "poisson", scope={"P": form(data, tmp_path)})
    assert_allclose(found.fitted, wanted.fitted, 1e-5)


def test_positions_are_never_used_in_silence():
    data = disease_map(0, 5, 0)
    for polygons in (data[["geometry"]], data.geometry, list(data.geometry)):
        with pytest.warns(GeogamWarning, match="no column 'region' and no names.*region 0"):
            gam("cases ~ s(region, bs='bym2', polygons=P)", data, scope={"P": polygons})
    with pytest.raises(GeogamError, match="several for 0.*dissolve"):
        gam("cases ~ s(region, bs='mrf', polygons=P)", data, scope={"P": data.assign(region=0)})


def test_the_datas_rows_may_repeat_a_polygon_or_have_parts_of_it():
    data = disease_map(0, 6, 0).assign(region=np.arange(36) // 2)
    whole = data.dissolve("region").geometry
    data = pd.concat([data, data]).sample(frac=1, random_state=0)
    told = gam("cases ~ s(region, bs='mrf', polygons=P)", data, scope={"P": whole})
    assert_allclose(gam("cases ~ s(region, bs='mrf')", data).fitted, told.fitted)


@settings(max_examples=15)
@given(st.integers(0, 10**6), st.sampled_from([1e-7, 1e-3]), st.sampled_from([1e-3, 1e4]))
def test_neighbours_survive_slivers_and_gaps(seed, error, unit):
    random, exact = np.random.default_rng(seed), squares(5, 2)
    corners = shapely.get_coordinates(exact).reshape(-1, 5, 2)[:, :4]
    rough = shapely.polygons(unit * (corners + random.uniform(-error, error, corners.shape)))
    assert (contiguity(rough) != contiguity(exact)).nnz == 0
    apart = shapely.transform(shapely.buffer(exact, -error), lambda xy: unit * xy)
    assert (contiguity(apart, rook=True) != contiguity(exact, rook=True)).nnz == 0
    assert contiguity(shapely.buffer(exact, -0.02)).nnz == 0


def series():
    return pd.DataFrame({name: FROM_R["series"][name] for name in "txy"})


def test_an_autoregression_is_nlmes():
    fit, wanted = gam("y ~ x + s(t, bs='ar1')", series()), FROM_R["series"]
    assert_allclose(fit.hyperparameters.estimate, [wanted["sd"], wanted["rho"]], 2e-3)
    table = fit.summary().parametric
    assert_allclose(table[["estimate", "se"]].T, [wanted["coef"], wanted["se"]], 2e-3)


@pytest.mark.parametrize("rows", [10, 110])
@pytest.mark.parametrize("term", ["'ar1', rho=0.7", "'rw'", "'rw', by=x"])
def test_other_periods_are_those_of_the_gaussian_process(term, rows):
    data = series()[:rows]
    fit = gam(f"y ~ s(t, bs={term}, sp=2, step=1)", data, scale=0.8)
    new = pd.DataFrame({"t": [-3, *np.setdiff1d(range(1, 14), data.t)[:2], data.t[4], 160, 163]})
    both = pd.concat([data, new.assign(x=0.5)])
    gaps, by = np.abs(np.subtract.outer(*[both.t.to_numpy()] * 2)), both.x.to_numpy()
    prior = 0.4 * (0.7**gaps if "ar1" in term else 1e6 - gaps / 2)
    prior = 1e5 + prior * (np.outer(by, by) if "by" in term else 1)
    gain = prior[rows:, :rows] @ np.linalg.inv(prior[:rows, :rows] + 0.8 * np.eye(rows))
    covariance = prior[rows:, rows:] - gain @ prior[:rows, rows:]
    found = fit.predict(both[rows:], se=True)
    assert_allclose(found["fit"], gain @ data.y, atol=1e-3)
    assert_allclose(found["se"], np.sqrt(np.diag(covariance)), 1e-3)
    assert_allclose(fit.total(both[rows:])["se"], np.sqrt(covariance.sum()), 1e-3)
    drawn = fit.draws(both[rows:], 4000).to_numpy()
    assert_allclose(np.cov(drawn), covariance, rtol=0.15, atol=0.05 * covariance.max())


@pytest.mark.parametrize("basis", ["ar1", "rw"])
def test_effects_of_periods_are_plotted_against_time(basis):
    data = series()[:30].assign(day=lambda d: pd.Timestamp("2020") + pd.to_timedelta(d.t, "D"))
    fits = [gam(f"y ~ s({time}, bs='{basis}')", data) for time in ("t", "day")]
    assert_allclose(fits[0].fitted, fits[1].fitted, atol=1e-5)
    line = fits[0].plot().axes[0].lines[0]
    assert_allclose(line.get_data(), fits[0].effect("s(t)")[["t", "fit"]].T)
    assert (line.get_xdata() == data.t).all() and fits[1].plot().axes[0].get_xlabel() == "day"
    found = cross_validate(f"y ~ x + s(t, bs='{basis}')", series(), 3)
    assert (
        found.predictions.notna().all() and found.mspe < cross_validate("y ~ x", series(), 3).mspe
    )
