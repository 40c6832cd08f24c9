"""The calls after a fit. Each asserts an invariant, and returns what a saved copy must repeat."""

import contextlib
import io
from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray
from matplotlib import pyplot
from numpy.testing import assert_allclose

from geogam import GAM, compare
from geogam.utils.caching import cached_property
from tests.contract.models import ROWS, Model, landscape, table

CALLS = {}


def call(function):
    CALLS[function.__name__] = function
    return function


@dataclass
class Case:
    model: Model
    fit: GAM

    @cached_property
    def new(self):
        return table()[:12]

    @cached_property
    def rows(self):
        """Those that the model has: for a pattern, its cells with each of their marks."""
        if not self.model.is_pattern:
            return table()
        cells = self.fit.fitted.index.to_frame(index=False)
        cells.columns = ["east", "north", *cells.columns[2:]]
        digits = {"east": 9, "north": 9}
        return cells.round(digits).merge(landscape().round(digits), "left")

    @property
    def unit(self):
        """The length of the square's side: in km, if that is a degree."""
        return 111 if "degrees" in self.model.term else 1

    @property
    def sizes(self):
        return {"weights": 0.05 * self.unit**2} if self.model.is_pattern else {}

    @cached_property
    def label(self):
        return self.fit.edf.index[0]

    @cached_property
    def links(self):
        """The sum of the linear predictors."""
        return pd.DataFrame(self.fit.predict(self.new, "link")).sum(axis=1)


def ordered(*columns):
    values = np.array([np.asarray(own, dtype=float) for own in columns])
    return np.isfinite(values).all() and (np.diff(values, axis=0) >= -1e-9).all()


def within_limits(found):
    assert ordered(found["lower"], found["fit"], found["upper"]) and ordered(0 * found.se, found.se)
    return found


def are_probabilities(values):
    values = np.ravel(values)
    return ordered(0 * values, values, 1 + 0 * values)


def drawn(figure):
    """How many things each panel shows."""
    counts = [len(ax.lines) + len(ax.collections) + len(ax.patches) for ax in figure.axes]
    pyplot.close(figure)
    assert counts and counts[0]
    return counts


@call
def response(case):
    found = within_limits(case.fit.predict(case.new, se=True))
    assert_allclose(case.fit.predict(case.new[::-1])[::-1], found["fit"])
    if case.fit.family.has_classes:
        assert_allclose(found["fit"].sum(axis=1), 1)
    return found


@call
def fitted(case):
    kind = "link" if case.model.family == "ordered" else "response"
    assert_allclose(case.fit.fitted, case.fit.predict(case.rows, kind), atol=1e-9)
    assert_allclose(case.fit.predict(type=kind)[: len(case.rows)], case.fit.fitted, atol=1e-9)
    return case.fit.fitted


@call
def lpmatrix(case):
    matrix = case.fit.predict(case.new, "lpmatrix")
    assert_allclose(matrix @ case.fit.coef, case.links, atol=1e-7)
    if case.fit.family.predictors == 1:
        variances = np.diag(matrix @ case.fit.vcov() @ matrix.T)
        assert_allclose(variances, case.fit.predict(case.new, "link", se=True).se ** 2, rtol=1e-4)
    return matrix


@call
def terms(case):
    found, intercepts = case.fit.predict(case.new, "terms"), case.fit.coef.filter(like="Intercept")
    assert_allclose(found.sum(axis=1) + intercepts.sum(), case.links, atol=1e-7)
    without = pd.DataFrame(case.fit.predict(case.new, "link", exclude=case.label)).sum(axis=1)
    assert_allclose(without + found[case.label], case.links, atol=1e-7)
    return found


@call
def parameters(case):
    return within_limits(case.fit.predict(case.new, "parameters", se=True))


@call
def quantiles(case):
    found = case.fit.predict(
        case.new[:3], "quantile", q=[0.1, 0.5 if case.model.is_cox else 0.9], **case.sizes
    )
    early, late = found.to_numpy().T
    assert ordered(early, late) and (early < late).any()
    return found


@call
def survival(case):
    times = [2, 6] if case.model.family in ("censored", "censored counts") else [0.3, 0.9]
    found = within_limits(case.fit.predict(case.new, "survival", times=times, se=True))
    assert are_probabilities(found[["lower", "upper"]]) and ordered(
        *(found["fit"][t] for t in times[::-1])
    )
    later = case.new.assign(year=2006, date=pd.Timestamp("2006-06-30"), season="y")
    within_limits(case.fit.predict(later, "survival", times=times, se=True, estimate="mean"))
    return found


@call
def survival_map(case):
    rows = case.new.assign(east=case.new.a, north=case.new.b)
    figure = case.fit.map(rows, by=[], times=1)
    shown = figure.axes[0].collections[0].get_array()
    assert_allclose(shown, case.fit.predict(rows, "survival", times=1, estimate="mean"))
    pyplot.close(figure)
    return shown


@call
def hazards(case):
    found = case.fit.proportional_hazards()
    assert are_probabilities(found.p_value) and 0.5 < case.fit.concordance() < 0.8
    assert_allclose(case.fit.residuals("schoenfeld").filter(like="f[").sum(), 0, atol=1e-4)
    return found


@call
def prediction_interval(case):
    found = case.fit.predict(case.new[:3], interval="prediction", **case.sizes)
    assert ordered(found.lower, found.fit, found.upper)
    return found


@call
def covariances(case):
    plain, corrected, sampling = (
        case.fit.predict(case.new, "link", se=True, covariance=kind).se
        for kind in ("bayesian", "corrected", "frequentist")
    )
    assert ordered(plain, corrected)
    if case.fit.family.is_convex:  # otherwise X′WX can have negative eigenvalues
        assert ordered(sampling, plain * (1 + 1e-6))
    return corrected


@call
def conservative(case):
    wide = case.fit.predict(case.new, "link", se=True, covariance="conservative").se
    assert ordered(case.fit.predict(case.new, "link", se=True).se, wide)
    return wide


@call
def kriging(case):
    found = within_limits(case.fit.predict(case.new, se=True, kriging=True))
    errors = [case.new.normal - own for own in (found.fit, case.fit.predict(case.new))]
    assert errors[0] @ errors[0] <= 1.05 * errors[1] @ errors[1]
    return found


@call
def forecast(case):
    """The far future is not known much better than the next period."""
    soon, late = (
        case.new.assign(year=year, date=pd.Timestamp(f"{year}-06-30"), season="y")
        for year in (2005, 2030)
    )
    near, far = (within_limits(case.fit.predict(rows, "link", se=True)) for rows in (soon, late))
    assert ordered(0.5 * near.se, far.se)
    return near


@call
def draws(case):
    name = case.fit.predict(case.new, "parameters").columns[0]
    limits = case.fit.predict(case.new, "parameters", se=True, level=0.9, estimate="mean")
    found = case.fit.draws(case.new, 100, type=name)
    assert ordered(limits["lower"][name], found.median(axis=1), limits["upper"][name])
    return found


@call
def total(case):
    found = within_limits(case.fit.total(case.new, area="v", by="f"))
    parts = pd.DataFrame(case.fit.predict(case.new, estimate="mean")).mul(case.new.v, axis=0)
    assert_allclose(found.fit, parts.groupby(case.new.f).sum().to_numpy().T.ravel())
    return found


@call
def total_at_the_mode(case):
    found = within_limits(case.fit.total(case.new, 1, estimate="mode"))
    assert_allclose(found.fit, case.fit.predict(case.new).sum())
    return found


@call
def posterior_mean(case):
    found = within_limits(case.fit.predict(case.new, se=True, estimate="mean"))
    mode = case.fit.predict(case.new, se=True, covariance="integrated")
    assert (np.abs(found["fit"] - mode["fit"]) < 1.5 * mode["se"]).to_numpy().all()
    return found


@call
def average(case):
    means = pd.DataFrame(case.fit.predict(case.new, estimate="mean"))
    rows = case.new[(means > 0).all(axis=1)]
    found, means = within_limits(case.fit.average(rows, "x", 1)), means.loc[rows.index]
    assert_allclose(found.fit, rows.x @ means / means.sum())
    return found


@call
def exceedance(case):
    drawn = case.fit.draws(case.new, 1000)[: len(case.new)]
    above = drawn.quantile(0.7, axis=1).to_numpy()
    found = case.fit.predict(case.new, "exceedance", above=above)
    assert_allclose(found, 0.3, atol=0.1)
    return found


@call
def loo(case):
    found = case.fit.loo()
    assert len(found) == ROWS and found.fit.notna().all() == (case.model.family != "multinomial")
    if case.fit.family.has_likelihood:
        assert np.isfinite(found.log_score).all() and abs(found.pit.mean() - 0.5) < 0.07
    return found[["fit", "log_score"]]


@call
def total_of_the_data(case):
    found = case.fit.total()
    if case.model.is_pattern:
        assert_allclose(case.fit.total(estimate="mode")["fit"], ROWS, rtol=1e-4)
    else:
        assert_allclose(found, case.fit.total(table(), 1), rtol=1e-6)
    return found


@call
def simulate(case):
    found = case.fit.simulate(2)
    if case.model.is_pattern:
        assert 0.8 < len(found) / (2 * ROWS) < 1.2 and set(found.sim) == {1, 2}
        return found.iloc[:, :3]
    case.fit.family.check_response(found.to_numpy().ravel(), "a simulated response")
    assert not case.model.is_censored or (found >= 0).all(axis=None)
    assert found.shape == (ROWS, 2) and (found.sim_1 != found.sim_2).any()
    return found


def frame_of(case):
    recipe = case.fit._model.recipe
    return recipe.frame(recipe.read(table()), [recipe.response]), case.fit.family, table().index


@call
def response_residuals(case):
    found, mean = (
        case.fit.residuals("response"),
        case.fit.predict(case.rows).set_axis(case.fit.fitted.index),
    )
    mean = mean @ mean.columns.to_numpy(float) if case.fit.family.has_classes else mean
    if case.model.is_pattern:
        assert (found + mean).min() > -1e-7 and abs(found.sum()) < 1e-3 * mean.sum()
    elif case.model.is_cox:
        assert abs(found.sum()) < 1e-6 and (found <= table().present).all()
    elif case.model.is_censored:
        y = case.fit._model.recipe.observations(*frame_of(case)).y
        assert ordered(y["lower"], found + mean, y["upper"].clip(max=1e9) + 1e-7)
    else:
        assert_allclose(found + mean, table()[case.model.response], atol=1e-7)
    assert (np.sign(case.fit.residuals("pearson")) == np.sign(found)).all()
    return found


@call
def quantile_residuals(case):
    found = case.fit.residuals("quantile")
    assert abs(found.mean()) < 0.3 and 0.6 < found.std() < 1.3
    return found


@call
def deviance_residuals(case):
    found = case.fit.residuals()
    if case.fit.family.predictors == 1:
        assert_allclose(found @ found, case.fit.deviance)
    assert len(found) == len(case.rows) and np.isfinite(case.fit.residuals("whitened")).all()
    return found


@call
def effect(case):
    found = within_limits(case.fit.effect(case.label))
    if "lags" not in case.model.term:
        by = {"vc": case.new.v, "s(": (case.new.f == "p") | ("by=f" not in case.model.term)}
        by["s("] = case.new.v if "by=v" in case.model.term else by["s("]
        own = case.fit.effect(case.label, case.new).fit * by.get(case.label[:2], 1)
        assert_allclose(own, case.fit.predict(case.new, "terms")[case.label], atol=1e-7)
    return found[["fit", "se"]]


@call
def band(case):
    whole = case.fit.scb(case.label, n_sim=200)
    found = within_limits(whole.dropna())  # a backfitted band stops at its own level's last row
    assert len(found) > 0.8 * len(whole)
    assert found.attrs["critical"] > 1.5 and are_probabilities(found.attrs["p_value"])
    return found[["lower", "upper"]]


@call
def summary(case):
    found = case.fit.summary()
    assert_allclose(found.smooths.edf, case.fit.edf)
    assert_allclose(found.smooths.p_value, case.fit.anova().p_value[case.fit.edf.index])
    assert are_probabilities(found.smooths[["p_value", "scb_p_value"]])
    assert "<table" in found._repr_html_() and case.label in repr(found)
    return found.smooths.select_dtypes("number")


@call
def hyperparameters(case):
    found, parts = case.fit.hyperparameters.dropna(), case.fit.variance_components()
    assert (found.lower <= found.estimate).all() and (found.estimate <= found.upper).all()
    assert (parts.lower <= parts.sd).all() and (parts.sd <= parts.upper).all()
    return found


@call
def local_penalty(case):
    found = case.fit.local_penalty(case.label)
    assert np.isfinite(found.log_lambda).all()
    return found


@call
def to_grid(case):
    found = case.fit.to_grid(case.label, 30).dropna()
    assert_allclose(found.fit, case.fit.effect(case.label, found).fit, atol=1e-9)
    return found[["fit", "se"]]


@call
def ratio_test(case):
    found = case.fit.test(case.label, n_sim=1)
    assert np.isfinite(found.statistic) and are_probabilities(found.p_value)
    return found.statistic


@call
def moran(case):
    sites = table()[["a", "b"]]
    plain, own = (case.fit.moran(coords=sites, null=null) for null in ("independent", "model"))
    assert plain.statistic == own.statistic and are_probabilities([plain.p_value, own.p_value])
    assert len(case.fit.correlogram(3, coords=sites)) == 3
    assert (case.fit.variogram(3, coords=sites).semivariance > 0).all()
    return own.expected


@call
def ljung_box(case):
    found = case.fit.ljung_box(by=table().row // 10)
    assert found.statistic > 0 and are_probabilities(found.p_value)
    return found.statistic


@call
def moran_by_refitting(case):
    found = case.fit.moran(coords=table()[["a", "b"]], null="model", n_sim=2)
    assert (np.abs(found.null_statistics) < 0.3).all()
    return found.null_statistics


@call
def basis_check(case):
    found = case.fit.basis_check()
    assert_allclose(found.edf, case.fit.edf)
    assert are_probabilities(case.fit.concurvity())
    return found.k_index


@call
def comparison(case):
    found = compare(case.fit, case.fit)
    assert_allclose(found.aic, case.fit.aic)
    assert np.isfinite(case.fit.aic) == case.fit.family.has_likelihood
    return found


@call
def plot(case):
    return drawn(case.fit.plot(case.label))


@call
def plot_prediction(case):
    return drawn(case.fit.plot_prediction("f"))


@call
def raster(case):
    """Each cell has the prediction of its row."""
    cells = case.new.drop(columns=["lags", "shares"])
    layers = {
        name: (("row_", "column"), own.to_numpy().reshape(3, 4)) for name, own in cells.items()
    }
    found = case.fit.predict(xarray.Dataset(layers), se=True)["se"]
    assert_allclose(
        found.values.reshape(-1, 12).T, pd.DataFrame(case.fit.predict(case.new, se=True)["se"])
    )
    return found.values


@call
def model_map(case):
    rows = case.new.assign(east=case.new.a, north=case.new.b)
    kind = "link" if case.model.is_cox else "response"  # a map's hazard ratios are to the average
    figure = case.fit.map(rows, by=[], kriging=False, type=kind)
    shown = [ax.collections[0].get_array() for ax in figure.axes if ax.get_label() != "<colorbar>"]
    assert_allclose(
        np.transpose(shown), pd.DataFrame(case.fit.predict(rows, kind, estimate="mean"))
    )
    pyplot.close(figure)
    return shown


@call
def own_map(case):
    first = {"year": 2001, "date": table().date[0], "season": "w"}
    at = {name: value for name, value in first.items() if name in case.model.term}
    return drawn(case.fit.map(at=at))


@call
def residual_map(case):
    return drawn(case.fit.map(show="residuals", by=[]))


@call
def k_function(case):
    found = case.fit.k_function([0.1 * case.unit, 0.2 * case.unit], n_sim=2)
    assert ordered(0.5 * found.poisson, found.k, 2 * found.poisson)
    return found


@call
def check(case):
    with contextlib.redirect_stdout(io.StringIO()) as printed:
        counts = drawn(case.fit.check())
    assert case.label in printed.getvalue()
    return counts
