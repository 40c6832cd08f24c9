"""The shipped data, the simulation designs, and the two crash analyses."""

import subprocess
import sys

import numpy as np
import pytest
import shapely
from numpy.testing import assert_allclose

from geogam import GEV, Hurdle, NegBin, cross_validate, datasets, gam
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
