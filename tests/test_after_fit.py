"""Draws, totals, quantile residuals, and the pictures of a fit."""

import nbformat
import numpy as np
import pandas as pd
import pytest
import shapely
from matplotlib.collections import PathCollection
from nbclient import NotebookClient
from numpy.testing import assert_allclose
from scipy import integrate, stats

from geogam import GeogamError, GeogamWarning, Tweedie, gam
from geogam.plot.maps import Palette


@pytest.mark.parametrize("exclude", [(), "bps(lon,lat)"])
def test_draws_and_totals_are_those_of_the_model_matrix(counts, exclude):
    table, fit = counts
    new = table[:60].assign(side=lambda rows: rows.lat > 0, cell=np.arange(60) / 9)
    matrix = fit.predict(new, "lpmatrix", exclude=exclude)
    drawn = fit.draws(new, 4000, type="link", exclude=exclude, estimate="mode")
    covariance = (matrix @ fit.vcov() @ matrix.T).to_numpy()
    assert_allclose(np.cov(drawn), covariance, atol=0.08 * covariance.max())
    assert_allclose(fit.draws(new[5:9], 4000, exclude=exclude, estimate="mode"), np.exp(drawn[5:9]))
    found = fit.total(new, "cell", "side", exclude=exclude, estimate="mode")
    for side, rows in new.groupby("side"):
        amounts = rows.cell * np.exp(matrix.loc[rows.index] @ fit.coef)
        gradient = amounts @ matrix.loc[rows.index]
        assert_allclose(
            found.loc[side, ["fit", "se"]],
            [amounts.sum(), np.sqrt(gradient @ fit.vcov() @ gradient)],
        )
    assert_allclose(found["lower"] * found["upper"], found["fit"] ** 2)


def test_a_total_with_a_row_that_has_no_prediction(counts):
    table, fit = counts
    new = table[:4].assign(lon=[table.lon[0], 99, *table.lon[2:4]])
    with pytest.warns(GeogamWarning, match="outside the mesh|total is NaN for 'a'"):
        found = fit.total(new, by=list("aabb"))
    assert found.loc["a"].isna().all() and found.loc["b"].notna().all()
    assert fit.total(estimate="mode")["fit"].item() == pytest.approx(table.y.sum())


@pytest.mark.parametrize(
    ("response", "family"),
    [
        ("normal", "gaussian"),
        ("count", "poisson"),
        ("over", "nb"),
        ("binary", "binomial"),
        ("skewed", "Gamma(log)"),
        ("skewed", "inverse.gaussian(log)"),
        ("claims", "tw"),
        ("share", "betar"),
        ("normal", "scat"),
        ("w", "ocat"),
    ],
)
def test_quantile_residuals_of_a_true_model_are_normal(data, response, family):
    data = pd.concat([data] * 8, ignore_index=True)
    data["y"] = gam(f"{response} ~ x + v", data, family).simulate()["sim_1"]
    fit = gam("y ~ x + v", data, family)
    assert stats.kstest(fit.residuals("quantile"), "norm").pvalue > 0.05
    assert fit.residuals("quantile").equals(fit.residuals("quantile"))


@pytest.mark.parametrize("scale", [2.0, 0.01])
def test_the_tweedie_distribution_function_integrates_its_density(scale):
    family, mu, one = Tweedie(1.4), np.array([3.0]), np.ones(1)

    def density(y):
        y = np.array([y])
        return np.exp(family.saturated(y, one, scale) - family.loss(y, mu)[0] / scale)

    expected = (
        family.cdf(0 * one, mu, one, scale)[1] + integrate.quad(density, 0, 3.1, points=[2.5])[0]
    )
    assert_allclose(family.cdf(3.1 * one, mu, one, scale), [expected] * 2, rtol=1e-6)


def dots(ax):
    (found,) = (own for own in ax.collections if isinstance(own, PathCollection))
    return found.get_offsets()


def test_partial_residuals_and_parametric_terms(data):
    fit = gam("normal ~ s(x) + f + poly(z, 2) + u:v", data)
    smooth, factor, curve = fit.plot(residuals=True, parametric=True).axes
    terms, residuals = fit.predict(type="terms"), fit.residuals()
    assert_allclose(dots(smooth), np.c_[data.x, terms["s(x)"] + residuals])
    assert_allclose(dots(curve), np.c_[data.z, terms["poly(z,2)"] + residuals], atol=1e-9)
    assert [label.get_text() for label in factor.get_xticklabels()] == ["a", "b", "c"]
    assert_allclose(factor.lines[0].get_ydata(), [0, *fit.coef[["f[T.b]", "f[T.c]"]]])


def test_the_response_scale_and_the_whole_prediction(data):
    fit = gam("count ~ s(x) + offset(log(e))", data, "poisson")
    x, y = fit.plot(type="response").axes[0].lines[0].get_data()
    assert_allclose(y, fit.predict({"x": x, "e": 1}))
    fit = gam("count ~ s(log(e)) + I(e^2) + f + factor(w) + u", data, "poisson")
    lines = fit.plot_prediction("e", by="f", at={"w": 3}).axes[0].lines
    middle = np.sort(data.u)[149:151]
    for level, line in zip("abc", lines):
        rows = {"e": line.get_xdata(), "f": level, "w": 3}
        assert any(np.allclose(line.get_ydata(), fit.predict(rows | {"u": u})) for u in middle)
    assert fit.plot_prediction("e", "u", kind="perspective").axes[0].name == "3d"
    with pytest.raises(GeogamError, match="'E' is not a column.*Did you mean 'e'"):
        fit.plot_prediction("E")


def test_a_map_shows_where_the_data_are(data):
    data = data.assign(lon=10 + 2 * data.x, lat=59.5 + data.z, y=data.joint + 9 * data.x)
    scope = {"B": shapely.box(10, 59.5, 18, 60.5)}
    fit = gam("y ~ bps(lon, lat, boundary=B, tension=0, degrees=False)", data, scope=scope)
    whole, near = fit.plot().axes[0], fit.plot(too_far=0.1).axes[0]
    assert len(dots(whole)) == 300 and whole.get_aspect() == pytest.approx(2)
    at_sites, surface = fit.predict(type="terms").to_numpy(), whole.collections[0]
    assert surface.zmax > 3 * at_sites.max() > 2.5 * surface.levels[-1] and surface.extend == "both"
    assert max(path.vertices[:, 0].max(initial=0) for path in near.collections[0].get_paths()) < 13


@pytest.mark.parametrize("width", [2e4, 3e5])
def test_tick_labels_stay_apart(data, width):
    data = data.assign(e=5_612_345 + width * data.x, n=4e6 + 1e5 * data.z)
    figure = gam("joint ~ bps(e, n, n_triangles=20) + s(I(1e6 + u))", data).plot()
    figure.canvas.draw()
    for ax in figure.axes:
        low, high = ax.get_xlim()
        shown = [label for label in ax.get_xticklabels() if low <= label.get_position()[0] <= high]
        boxes = [label.get_window_extent() for label in shown]
        assert boxes and all(left.x1 < right.x0 for left, right in zip(boxes, boxes[1:]))


def test_a_figure_appears_once_in_a_notebook(monkeypatch):
    monkeypatch.delenv("MPLBACKEND", raising=False)
    start = "from geogam import datasets, gam\n"
    start += "fit = gam('grain ~ bps(x, y, n_triangles=20)', datasets.wheat().data)"
    cells = [
        f"{start}\nfit.plot()",
        "fit.plot();",
        "figure = fit.check()",
        "figure",
        "fit.mesh().plot()",
    ]
    notebook = nbformat.v4.new_notebook(cells=list(map(nbformat.v4.new_code_cell, cells)))
    NotebookClient(notebook, timeout=120).execute()
    images = [
        sum("image/png" in out.get("data", {}) for out in cell.outputs) for cell in notebook.cells
    ]
    assert images == [1] * 5


def test_totals_of_the_fitted_rows_can_use_a_column_inside_an_expression(data):
    fit = gam("count ~ factor(w) + offset(log(e))", data, "poisson")
    assert np.allclose(fit.total(by="w")["fit"], data.groupby("w")["count"].sum())


def test_classes_in_alphabetical_order_are_warned_of_and_a_term_has_no_probability(data):
    data["grade"] = np.array(["low", "mid", "high"])[np.digitize(data.normal, [0, 1])]
    with pytest.warns(GeogamWarning, match="in the order 'high', 'low', 'mid'"):
        gam("grade ~ x", data, "ocat")
    fit = gam("ordered(grade, c('low', 'mid', 'high')) ~ s(x)", data, "ocat")
    with pytest.raises(GeogamError, match="plot_prediction"):
        fit.plot(type="response")


def test_colours_do_not_mislead(data):
    values = np.array([-20.0, 1.0])
    palette = Palette.spanning(values, diverging=True)
    assert_allclose(palette.colours.get_over(), palette.colours(palette.norm(palette.levels[-1])))
    assert np.ptp(Palette.spanning(np.full(3, 0.08), diverging=False).levels) > 0.01
    fit = gam("normal ~ s(x) + bps(u, v, n_triangles=20, sp=c(1e9, 1e9))", data)
    (contours,) = fit.plot("bps(u, v)", rug=False).axes[0].collections
    assert np.ptp(contours.levels) > 20 * np.ptp(fit.effect("bps(u, v)")["fit"])
    twelve = data.assign(k=(data.index % 12).astype(str))
    lines = gam("normal ~ s(x, k, bs='fs', k=4)", twelve).plot().axes[0].lines
    assert len({line.get_color() for line in lines}) == 12


@pytest.mark.parametrize("kind", ["map", "perspective"])
def test_a_surface_over_time_shows_dates(data, kind):
    data["day"] = pd.Timestamp("2020-01-01") + pd.to_timedelta(1500 * data.z, "D")
    fit = gam("joint ~ te(day, x, k=3)", data)
    figure = fit.plot_prediction("day", "x", kind=kind)
    figure.canvas.draw()
    assert "2022" in [label.get_text() for label in figure.axes[0].get_xticklabels()]
    with pytest.raises(GeogamError, match="must be a dict"):
        fit.plot_prediction("x", at=[1])
