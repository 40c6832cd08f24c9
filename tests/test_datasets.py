"""The shipped data, the simulation designs, and the two crash analyses."""

import subprocess
import sys
import tracemalloc

import numpy as np
import pytest
import shapely
from numpy.testing import assert_allclose
from scipy.spatial.distance import cdist
from scipy.special import kv

from geogam import GEV, GeogamError, Hurdle, NegBin, cross_validate, datasets, gam
from geogam.datasets import fields
from tests import shared_data
from tests.studies import accuracy


@pytest.mark.parametrize(
    ("name", "rows", "sites"),
    [
        ("boston", 506, "lon lat"),
        ("lucas_houses", 25_357, "x y"),
        ("nc_sids", 100, "lon lat"),
        ("ny_leukaemia", 281, "x y"),
        ("wheat", 500, "x y"),
    ],
)
def test_real_data_lie_inside_their_boundaries(name, rows, sites):
    dataset = getattr(datasets, name)()
    assert (
        len(dataset.data) == rows
        and dataset.data.notna().all(axis=None)
        and "CC0" in dataset.source
    )
    assert shapely.contains_xy(dataset.boundary, dataset.data[sites.split()].to_numpy()).all()


def test_the_horseshoe_design():
    data = datasets.horseshoe(20_000)
    assert (
        len(data) == 20_000
        and shapely.contains_xy(datasets.horseshoe_boundary(), data.lon, data.lat).all()
    )
    assert_allclose(
        datasets.horseshoe_truth([2, 2, -0.5, -1e-12], [0.5, -0.8, 0, 0.5]),
        [2 + np.pi / 4, -1.91 - np.pi / 4, 0, np.pi / 4],
    )


def matern(points, length, nu):
    """For ν = 1 or 2, where the constant is ν."""
    r = np.maximum(cdist(points, points) / length, 1e-12)
    return r**nu * kv(nu, r) / nu


@pytest.mark.parametrize("one_tile", [1500, 0])
def test_simulated_fields_are_the_cholesky_factor_times_the_seeds_normals(one_tile, monkeypatch):
    monkeypatch.setattr(fields, "_ONE_TILE", one_tile)
    monkeypatch.setattr(fields, "_TILE", 70)
    random, data = np.random.default_rng(3), datasets.space_time(60, 5, -0.6, seed=3)
    lags = abs(np.subtract.outer(*[data.year.to_numpy()] * 2))
    root = np.linalg.cholesky(matern(random.random((300, 2)), 0.2, 1) * (-0.6) ** lags)
    assert_allclose(data.truth - data.x, root @ random.standard_normal(300), atol=1e-6)
    random, data = np.random.default_rng(3), datasets.matern_errors(200, 2, 3, 0.2, seed=3)
    root = np.linalg.cholesky(3 * matern(random.random((200, 2)), 0.09, 2) + 0.2 * np.eye(200))
    errors = root @ random.standard_normal((200, 2))
    assert_allclose(data.y - data.truth, errors.T.ravel(), atol=1e-6)


@pytest.mark.parametrize("nu", [1, 2])
def test_a_sum_of_waves_has_the_materns_covariance(nu, monkeypatch):
    monkeypatch.setattr(fields, "_WAVES", 100)
    points, random = np.array([[0, 0], [0.3, 0.4], [0, 2]]), np.random.default_rng(0)
    draws = [fields.sum_of_waves(np.array([points] * 2), nu, 0.5, random) for _ in range(5000)]
    expected = np.kron([[1, 0.5], [0.5, 1]], matern(points, 1, nu))
    assert_allclose(np.cov(np.reshape(draws, (-1, 6)).T), expected, atol=0.06)


@pytest.mark.parametrize(
    "simulate",
    [
        lambda: datasets.space_time(300, 8),
        lambda: datasets.matern_errors(2400, 1),
        lambda: datasets.space_time(2001, 10),
        lambda: datasets.matern_errors(20_001, 1),
    ],
)
def test_large_simulations_take_less_memory_than_a_covariance_of_2400_rows(simulate):
    tracemalloc.start()
    data, peak = simulate(), tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * 2400**2 and 0.7 < (data.y - data.get("x", data.truth)).std() < 1.5


def test_rho_must_be_a_correlation():
    with pytest.raises(GeogamError, match="rho=1.2"):
        datasets.space_time(rho=1.2)


def test_the_boundary_stops_leakage():
    errors = [accuracy.horseshoe_run(seed) for seed in range(8)]
    assert (
        np.mean([run["bps"] for run in errors])
        < 0.013
        < 0.05
        < np.mean([run["tp"] for run in errors])
    )


@pytest.mark.parametrize(
    "name",
    ["Boston", "wheat", *(pytest.param(n, marks=shared_data.needed) for n in accuracy.SURVEYS)],
)
def test_the_default_surface_predicts_real_fields(name):
    error, required, _ = accuracy.field_error(name)
    assert error <= required


@shared_data.needed
def test_florida_is_the_authors_fit():
    data, formula = shared_data.florida("d=2, r=1, sp=1e-3")
    fit = gam(formula, data, NegBin(1.375), scope={"T": shared_data.mesh("florida")})
    assert fit.edf_total == pytest.approx(334.27, abs=0.01)
    assert np.mean(fit.residuals("response") ** 2) == pytest.approx(173.94, abs=0.01)


@shared_data.needed
def test_tampa_on_the_authors_mesh():
    data, formula = shared_data.tampa()
    fit = gam(
        f"{formula} + bps(Lon, Lat, tri=T, d=2, r=1)",
        data,
        NegBin(),
        scope={"T": shared_data.mesh("tampa")},
    )
    assert fit.converged and fit.nobs == 1761 and fit.basis_check()["size"].iloc[-1] == 328


@shared_data.needed
def test_tampa_with_defaults():
    data, formula = shared_data.tampa()
    formula, options = (
        f"{formula} + bps(Lon, Lat, boundary=B)",
        {"family": NegBin(), "scope": {"B": shared_data.TAMPA_OUTLINE}},
    )
    fit = gam(formula, data, **options)
    smooths = fit.summary().smooths
    assert fit.converged and fit.nobs == 1761 and len(fit.plot().axes) == 13
    assert smooths.scb_p_value.between(0, 1).all() and (smooths.scb_method[:12] == "sbl").all()
    assert (smooths.scb_p_value[["s(log.VMT)", "s(log.Population.)"]] < 0.01).all()
    assert cross_validate(formula, data, **options).mspe <= 134.5


def test_importing_the_package_gives_the_datasets():
    script = "import geogam; print(len(geogam.datasets.wheat().data))"
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == "500"


@shared_data.needed
def test_the_hundred_year_rainfall():
    data = shared_data.survey("swer")
    fit = gam(["exra ~ s(nao) + bps(E, N)", "~ bps(E, N)", "~ 1"], data, GEV())
    level = fit.predict(type="quantile", q=0.99)[0.99]
    assert 0.005 < (data.exra > level).mean() < 0.015
    assert data["climate.region"][level.idxmax()] == "Alpine south side"
    (axes,) = fit.plot_prediction("E", "N", type="quantile", q=0.99).axes
    assert axes.get_title() == "0.99 quantile of exra"


@shared_data.needed
def test_a_hurdles_cod_index_follows_the_surveys_means():
    """The survey is stratified at random, so a year's mean density times the area estimates it."""
    data, cells = shared_data.survey("pcod"), shared_data.survey("qcs_grid")
    cells["depth"] = cells.depth.clip(data.depth.min(), data.depth.max())
    grid, years = cells.merge(data[["year"]].drop_duplicates(), "cross"), data.groupby("year")
    plain, se = (4 * len(cells) * own for own in (years.density.mean(), years.density.sem()))
    terms = "~ s(log(depth)) + factor(year) + bps(X, Y)"
    fit = gam([f"density {terms}", terms], data, Hurdle("gamma"))
    index = fit.total(grid, 4, "year", outside="nearest")
    assert (abs(index["fit"] - plain) < 2.5 * np.hypot(se, index["se"])).all()
    assert index["fit"].idxmin() == plain.idxmin() == 2007
