"""Steps of time, which `st` and `AR1` count alike."""

import json

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from geogam import AR1, GeogamError, GeogamWarning, gam, load
from geogam.kernels.steps import Steps
from tests.shared_data import FIXTURES


def autoregression(rho, *shape):
    values = np.random.default_rng(0).normal(size=shape)
    for t in range(1, len(values)):
        values[t] = rho * values[t - 1] + np.sqrt(1 - rho**2) * values[t]
    return values


def panel(rho, periods=12):
    """Twenty groups, each with its own series, and two readings of each in each period."""
    data = pd.DataFrame(
        {"t": np.arange(periods).repeat(20), "g": np.tile([f"g{j}" for j in range(20)], periods)}
    )
    data = pd.concat(
        [data.assign(copy=j, y=autoregression(rho, periods, 20).ravel()) for j in "ab"]
    )
    data["y"] += np.random.default_rng(1).normal(0, 0.2, len(data))
    return data.assign(series=data.g + data["copy"]).reset_index(drop=True)


def by_field(data, time="time", **options):
    extra = "".join(f", {name}={value}" for name, value in options.items())
    fit = gam(f"y ~ st(s(g, bs='re'), {time}{extra})", data)
    return fit, fit.hyperparameters["estimate"].iloc[-1]


def by_errors(data, time="time", **options):
    fit = gam("y ~ 1", data, correlation=AR1(time, by="series", **options))
    return fit, fit.correlation.params["rho"]


BOTH = pytest.mark.parametrize("model", [by_field, by_errors])


@pytest.mark.parametrize("unit", ["minute", "day", "when"])
def test_one_gap_of_a_minute_gives_nlmes_fit(unit):
    case = json.loads((FIXTURES / "steps.json").read_text())
    data = pd.DataFrame(case["data"])
    data["day"], data["when"] = data.minute / 1440, pd.to_datetime(data.minute, unit="m")
    fit = gam("y ~ x", data, correlation=AR1(unit))
    assert_allclose(fit.coef, case["coef"], atol=1e-4)
    assert_allclose(np.sqrt(np.diag(fit.vcov())), case["se"], rtol=1e-3)
    assert fit.scale == pytest.approx(case["variance"], rel=1e-3)
    daily = gam("y ~ x", data, correlation=AR1(unit, step=1440 if unit == "minute" else 1))
    assert daily.correlation.params["rho"] == pytest.approx(case["daily"], abs=1e-4)


@given(st.floats(1e-5, 0.9), st.sampled_from([1e-3, 1, 365]), st.integers(11, 60))
def test_one_short_gap_leaves_the_step_alone(short, unit, count):
    assert Steps.between(unit * np.r_[short, np.ones(count)]).length == unit


@BOTH
@pytest.mark.parametrize("rho", [0.0, 0.8])
def test_a_period_a_moment_after_another_leaves_rho_alone(model, rho):
    data = panel(rho).assign(time=lambda d: d.t * 1.0)
    again = data[(data.t == 3) & (data.g == "g0")].assign(time=3 + 1 / 1440)
    assert model(pd.concat([data, again]))[1] == pytest.approx(max(model(data)[1], 0), abs=0.03)


def test_bursts_of_readings_can_be_correlated_from_one_burst_to_the_next():
    """The step is the minute within a burst, over which the true correlation is 0.99993."""
    minutes = (1440 * np.arange(60)[:, None] + np.arange(4)).ravel()
    covariance = 0.9 ** (np.abs(minutes - minutes[:, None]) / 1440)
    y = np.linalg.cholesky(covariance) @ np.random.default_rng(0).normal(size=len(minutes))
    fit = gam("y ~ 1", {"y": y, "t": minutes}, correlation=AR1("t"))
    assert fit.correlation.params["rho"] ** 1440 == pytest.approx(0.9, abs=0.08)


MONTHS = pd.date_range("2019-11-01", periods=13, freq="MS")
CALENDARS = {
    "months": MONTHS,
    "month ends": pd.date_range("2019-11-30", periods=13, freq="ME"),
    "the thirtieth": pd.DatetimeIndex(
        [pd.Timestamp("2019-10-30 06:00") + pd.DateOffset(months=j) for j in range(13)]
    ),
    "mid-month": MONTHS + pd.to_timedelta(MONTHS.days_in_month / 2, "D"),
    "quarters": pd.date_range("2019-01-01", periods=13, freq="QS"),
    "years": pd.date_range("2001-07-01", periods=13, freq="YS-JUL"),
    "months by a local clock": MONTHS.tz_localize("Australia/Sydney"),
    "days as the clocks change": pd.date_range("2021-03-22", periods=13, tz="Europe/London"),
}


@BOTH
@pytest.mark.parametrize("calendar", CALENDARS)
def test_calendar_periods_are_equal_steps(model, calendar, tmp_path):
    data, dates = panel(-0.7), CALENDARS[calendar]
    (numbered, rho), (dated, found) = model(data, "t"), model(data.assign(time=dates[data.t]))
    assert rho == pytest.approx(-0.7, abs=0.1) and found == pytest.approx(rho, abs=1e-5)
    dated.save(tmp_path / "fit")
    dated, ahead = load(tmp_path / "fit"), {"g": ["g1"], "t": [12], "time": dates[12:]}
    assert_allclose(dated.predict(ahead, se=True), numbered.predict(ahead, se=True), atol=1e-5)
    assert_allclose(dated.residuals("whitened"), numbered.residuals("whitened"), atol=1e-4)


@BOTH
@pytest.mark.parametrize("kept", [[0, 1, 2, 5, 6, 9, 11], [0, 2, 4, 6, 8, 10]])
def test_a_factors_empty_levels_are_periods(model, kept):
    data = panel(0.8).query("t in @kept")
    labels = pd.date_range("2020", periods=12, freq="MS").strftime("%b")
    data["time"] = pd.Categorical.from_codes(data.t, labels)
    (numbered, rho), (labelled, found) = model(data, "t", step=1), model(data)
    assert found == pytest.approx(rho, abs=1e-5)
    empty = {"g": ["g1"], "t": [3], "time": ["Apr"]}
    assert_allclose(labelled.predict(empty, se=True), numbered.predict(empty, se=True), atol=1e-5)


def test_the_same_factor_as_an_effect_has_no_empty_levels():
    data = panel(0.8).query("t != 4").assign(time=lambda d: pd.Categorical(d.t, range(12)))
    fit = gam("y ~ time + st(s(g, bs='re'), time)", data)
    assert len(fit.summary().parametric) == 11 and len(fit.total(by="time")) == 11


@BOTH
@pytest.mark.parametrize("kind", ["str", "category"])
def test_text_periods_are_ordered_by_their_numbers_and_the_user_is_told(model, kind):
    data = panel(0.8).assign(time=lambda d: ("week " + d.t.astype(str)).astype(kind))
    fit, rho = model(data)
    assert rho == pytest.approx(model(data, "t")[1], abs=1e-5)
    assert "in the order 'week 0', 'week 1', 'week 2'" in fit.notes[0]
    for doubtful in (data[data.t != 5], data.assign(time=MONTHS.strftime("%b")[data.t])):
        with pytest.warns(GeogamWarning, match="one step apart in the order .* ordered categ"):
            model(doubtful.astype({"time": str}).astype({"time": kind}))


def test_text_needs_no_order_between_independent_periods():
    data = panel(0).assign(time=lambda d: "week " + d.t.astype(str))
    text, numbers = (gam(f"y ~ st(s(g, bs='re'), {t}, over='iid')", data) for t in ("time", "t"))
    assert_allclose(text.fitted, numbers.fitted, atol=1e-6)


@BOTH
def test_a_given_rho_warns_if_it_may_be_meant_for_a_rare_gap(model):
    data = panel(0.8).assign(time=lambda d: np.maximum(3 * d.t, 2))
    with pytest.warns(GeogamWarning, match="between times 3 apart. If your rho=.* step=1"):
        default = model(data, rho=0.9**3)[0]
    assert default.score == pytest.approx(model(data, rho=0.9, step=1)[0].score, abs=1e-6)
    with pytest.raises(GeogamError, match="step=0 must be a number above 0"):
        model(data, step=0)


def test_regions_over_time_equal_a_dense_calculation():
    """Generalised least squares, with the covariance (λ₁ L + λ₀ I)⁻¹ ⊗ AR1 + I written out."""
    data, chain = panel(0.7, 5), np.eye(20, k=1) + np.eye(20, k=-1)
    lists = {f"g{j}": [f"g{k}" for k in np.flatnonzero(row)] for j, row in enumerate(chain)}
    formula = "y ~ st(s(g, bs='mrf', neighbours=lists), t, rho=0.6)"
    fit = gam(formula, data, sp=[0.3, 0.05], scope={"lists": lists})
    spatial = np.linalg.inv(0.3 * (np.diag(chain.sum(axis=1)) - chain) + 0.05 * np.eye(20))
    g, t = data.g.str[1:].astype(int).to_numpy(), data.t.to_numpy()
    field = spatial[np.ix_(g, g)] * 0.6 ** np.abs(t - t[:, None])
    precision = np.linalg.inv(field + np.eye(len(data)))
    mean = (precision @ data.y).sum() / precision.sum()
    assert_allclose(fit.fitted, mean + field @ precision @ (data.y - mean), atol=1e-7)


@pytest.mark.parametrize("smooth", ["s(x, k=5)", "s(x, bs='tl', k=4)", "matern(x, z, k=8)"])
def test_curves_over_time_do_not_depend_on_units(data, smooth):
    rescaled = data.assign(x=1000 * data.x + 50, z=1000 * data.z)
    fits = [gam(f"joint ~ st({smooth}, w, rho=0.5)", own) for own in (data, rescaled)]
    assert_allclose(fits[0].fitted, fits[1].fitted, atol=2e-3)
