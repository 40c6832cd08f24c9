"""Summaries, plots and progress."""

import subprocess
import sys

import numpy as np
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose

from geogam import GeogamError, Matern, datasets, gam
from geogam.utils import progress
from tests.fixtures import saved


def test_the_summary_reports_the_fit(counts):
    summary = counts[1].summary()
    assert list(summary.smooths) == [
        "edf",
        "ref_df",
        "statistic",
        "p_value",
        "scb_p_value",
        "scb_method",
    ]
    assert summary.smooths.scb_method.tolist() == ["sbl", "sbl", "simulation"]
    assert summary.moran.statistic == counts[1].moran().statistic
    for text in (str(summary), summary._repr_html_()):
        for expected in (
            "Poisson, log link",
            f"{counts[1].edf.iloc[2]:.2f}",
            f"{summary.deviance_explained:.1%}",
            "Converged",
            "Moran",
        ):
            assert expected in text


def test_a_field_on_regions_is_a_spatial_model():
    sids = datasets.nc_sids()
    fit = gam(
        "sids74 ~ s(county, bs='mrf', polygons=sids.regions) + offset(log(births74))",
        sids.data,
        "poisson",
    )
    assert fit.summary().moran.statistic == pytest.approx(
        fit.moran(polygons=[sids.regions[name] for name in sids.data.county]).statistic
    )


def test_names_stay_text(data):
    name = r"<b>$\oops{$</b>"
    fit = gam(f"normal ~ s(`{name}`) + f", data.assign(**{name: data.x}, f=data.f + "<script>"))
    html = fit.summary()._repr_html_()
    assert "<b>" not in html and "<script>" not in html and "&lt;script&gt;" in html
    figure = fit.plot()
    figure.canvas.draw()
    assert figure.axes[0].get_xlabel() == name


@pytest.mark.parametrize("band", ["pointwise", "scb"])
def test_a_curve_draws_its_table_and_rug(counts, band):
    data, fit = counts
    figure, ax = pyplot.subplots()
    assert fit.plot("s(x1)", ax=ax, band=band) is figure
    table = fit.scb("s(x1)") if band == "scb" else fit.effect("s(x1)")
    assert_allclose(ax.lines[0].get_ydata(), table["fit"])
    assert ax.collections[0].get_paths()[0].vertices[:, 1].max() == pytest.approx(table.upper.max())
    assert_allclose(ax.lines[-1].get_xdata(), np.sort(data.x1))


@pytest.mark.parametrize("show", ["fit", "se", "regions"])
def test_a_map_is_clipped_to_the_domain_with_true_aspect_and_a_colour_bar(counts, show):
    figure = counts[1].plot("bps(lon,lat)", show=show)
    figure.canvas.draw()
    ax, pixels = figure.axes[0], np.asarray(figure.canvas.buffer_rgba())[::-1]
    gap, arm = (pixels[int(y), int(x), :3] for x, y in ax.transData.transform([(2, 0), (2.5, 0.5)]))
    assert gap.min() == 255 and arm.min() < 250 and ax.get_aspect() == 1
    filled = ax.collections[0]
    assert filled.colorbar is not None and (show != "fit" or filled.norm(0) == 0.5)


def test_a_map_stops_at_the_true_coast_of_a_simplified_mesh():
    boston = datasets.boston()
    fit = gam("log(value) ~ bps(lon, lat, boundary=boston.boundary, n_triangles=40)", boston.data)
    ax = fit.plot().axes[0]
    ax.figure.canvas.draw()
    harbour = (-70.97, 42.32)
    x, y = ax.transData.transform(harbour)
    assert (
        not fit.mesh().contains(*harbour)
        and np.asarray(ax.figure.canvas.buffer_rgba())[::-1][int(y), int(x)].min() == 255
    )


def test_the_other_plots(panel):
    fit = saved.fit("space-time")
    assert [
        len(fit.plot(fit.edf.index[0], **options).axes)
        for options in ({}, {"at": {"u": [0.2, 0.4]}})
    ] == [3, 2]
    assert "log λ" in fit.plot(show="penalty").axes[0].get_title()
    curve = gam("y ~ ad(x)", datasets.bump())
    assert_allclose(
        curve.plot(show="penalty").axes[0].lines[0].get_ydata(),
        curve.local_penalty("ad(x)").log_lambda,
    )
    assert_allclose(
        curve.plot(deriv=1).axes[0].lines[0].get_ydata(), curve.effect("ad(x)", deriv=1)["fit"]
    )
    errors = gam("y ~ x", panel, correlation=Matern("east", "north", "year", 0.5))
    assert_allclose(errors.plot("variogram").axes[0].lines[0].get_ydata(), errors.variogram().model)
    assert_allclose(
        errors.plot("correlogram").axes[0].lines[0].get_ydata(), errors.correlogram().statistic
    )
    with pytest.raises(GeogamError, match="no such smooth to plot"):
        errors.plot()
    with pytest.raises(GeogamError, match=r"Did you mean 'ad\(x\)'"):
        curve.plot("ad(y)")


def test_only_long_fits_show_progress(data, capsys, monkeypatch):
    gam("normal ~ s(x)", data)
    assert not capsys.readouterr().err
    monkeypatch.setattr(progress, "_PROGRESS_DELAY", 0)
    gam("normal ~ s(x)", data)
    assert "Fitting" in capsys.readouterr().err


def test_importing_registers_every_saved_class():
    script = (
        "from geogam.storage import registry, schemas; "
        "print(*sorted(set(schemas.SCHEMAS) - set(registry._RECORDS)))"
    )
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == ""


def test_importing_loads_no_plotting_or_optional_package():
    slow = {"matplotlib", "dask", "sklearn", "geopandas", "formulaic", "narwhals", "joblib", "tqdm"}
    slow |= {"scipy.special", "scipy.stats", "scipy.interpolate", "scipy.optimize"}
    slow |= {f"geogam.{layer}" for layer in ("prediction", "inference", "summary", "views", "plot")}
    script = f"import sys, geogam; print(*sorted({slow} & set(sys.modules)))"
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == ""
