"""Times mean the same in columns, expressions, knots= and at=, in any resolution or library."""

import datetime

import numpy as np
import pandas as pd
import polars
import pytest
from numpy.testing import assert_allclose

from geogam import GeogamError, GeogamWarning, gam, load

LA = "America/Los_Angeles"
START = 18262
"""2020-01-01, in days since 1970."""


@pytest.fixture
def table(data):
    days = np.round(data.x * 365 * 24) / 24
    wait = np.round(data.e * 24) / 24
    return data.assign(
        t=pd.Timestamp("2020-01-01") + pd.to_timedelta(np.round(days * 24), "h"),
        wait=pd.to_timedelta(np.round(wait * 24), "h"),
        days=START + days,
        waited=wait,
    )


@pytest.mark.parametrize(
    ("ours", "in_days"),
    [
        *((f"{f}(t)", f"{f}(days)") for f in ("I", "scale", "as.numeric", "sin", "center")),
        ("poly(t, 2)", "poly(days, 2)"),
        ("bs(t, df=4)", "bs(days, df=4)"),
        ("I(t - min(t))", "I(days - min(days))"),
        ("I((t - median(t))^2)", "I((days - median(days))^2)"),
        ("I(t + 1.5) + I(t %% 7)", "I(days + 1.5) + I(days %% 7)"),
        ("I(t + wait) + log(wait)", "I(days + waited) + log(waited)"),
        ("I(2 * wait) + I(1 / wait) + I(wait > 1)", "I(2*waited) + I(1 / waited) + I(waited > 1)"),
        ("I(t > '2020-03-01')", f"I(days > {START + 60})"),
        ("I(t - as.Date('2020-03-01'))", f"I(days - {START + 60})"),
        ("I(t - march) + I(t >= march)", f"I(days - {START + 60}) + I(days >= {START + 60})"),
    ],
)
def test_expressions_count_days(table, tmp_path, ours, in_days):
    scope = {"march": datetime.date(2020, 3, 1)}
    gam(f"normal ~ {ours}", table.astype({"t": "M8[us]"}), scope=scope).save(tmp_path / "fit")
    expected = gam(f"normal ~ {in_days}", table).predict(table[5:9], "lpmatrix")
    for new in (
        table[5:9].astype({"t": "M8[s]", "wait": "m8[s]"}),
        table[5:9].astype({"t": "M8[ns]", "wait": object}),
        table[5:9].astype({"t": str}),
        polars.from_pandas(table[5:9]),
    ):
        assert_allclose(load(tmp_path / "fit").predict(new, "lpmatrix"), expected, atol=1e-7)


@pytest.mark.parametrize(
    "term", ["s(t, knots=K)", "s(t, bs='cc', knots=ends)", "te(t, z, knots=list(K, NULL))"]
)
@pytest.mark.parametrize(
    "convert",
    [
        lambda k: k,
        lambda k: k.as_unit("s").to_numpy(),
        lambda k: list(k.date),
        lambda k: list(k.strftime("%F")),
        lambda k: polars.Series(k.date),
    ],
)
def test_knots_and_points_as_times(table, term, convert):
    K = pd.date_range("2020-01-01", periods=11, freq="37D")
    days = START + 37.0 * np.arange(11)
    fit = gam(f"normal ~ {term}", table, scope={"K": convert(K), "ends": convert(K[[0, -1]])})
    scope = {"K": days, "ends": days[[0, -1]]}
    expected = gam(f"normal ~ {term}", table.assign(t=table.days), scope=scope)
    assert_allclose(fit.fitted, expected.fitted, atol=1e-7)
    if term.startswith("s"):
        found = fit.effect("s(t)", at=convert(K))
        assert_allclose(found["fit"], expected.effect("s(t)", at=days)["fit"], atol=1e-7)
        assert (found["t"] == K).all()


@pytest.mark.parametrize("zone", [LA, f"dateutil/{LA}", "+05:30", "UTC"])
def test_zones_survive(table, tmp_path, zone):
    table["t"] = table.t.dt.tz_localize("UTC").dt.tz_convert(zone)
    try:
        assert table.t.dt.hour.notna().all()
    except AttributeError:
        pytest.skip("this pandas cannot read the zones of this dateutil")
    gam("normal ~ s(t) + t.dt.hour", table.set_axis(pd.Index(table.t))).save(tmp_path / "fit")
    fit = load(tmp_path / "fit")
    assert (fit.fitted.index.hour == table.t.dt.hour).all()
    for new in (table.assign(t=table.t.dt.tz_convert("Asia/Tokyo")), table.astype({"t": str})):
        assert_allclose(fit.predict(new), fit.fitted)
    shown = fit.effect("s(t)", at=table.t[:9].dt.tz_convert("UTC"))["t"]
    assert (shown.dt.round("s").dt.hour == table.t[:9].dt.hour).all()


def test_zoned_and_unzoned_times_do_not_mix(table):
    table["zoned"] = table.t.dt.tz_localize("UTC").dt.tz_convert(LA)
    plain, K = gam("normal ~ s(t)", table), table.t[:5]
    for attempt in (
        lambda: plain.predict({"t": ["2020-02-01 20:00", "2020-02-01 20:00Z"]}),
        lambda: gam("normal ~ s(zoned, knots=K)", table, scope={"K": K}),
        lambda: gam("normal ~ I(t - zoned)", table),
        lambda: gam("normal ~ t", table.assign(t=[*table.t[:9], *table.zoned[9:]])),
    ):
        with pytest.raises(GeogamError, match="time zone"):
            attempt()


@pytest.mark.parametrize(("fitted", "new"), [("UTC", None), (LA, None), (None, LA)])
def test_a_missing_zone_in_new_data_is_utc_with_a_warning(table, fitted, new):
    """The instants count as UTC, and the hour is the one that the new times show."""
    instants = table.t.dt.tz_localize("UTC")
    old, given = (instants.dt.tz_convert(zone) for zone in (fitted, new))
    fit = gam("normal ~ s(t) + t.dt.hour", table.assign(t=old))
    in_numbers = gam("normal ~ s(days) + hour", table.assign(hour=old.dt.hour))
    with pytest.warns(GeogamWarning, match="t has (no|a) time zone.*as UTC"):
        found = fit.predict({"t": given})
    assert_allclose(found, in_numbers.predict(table.assign(hour=given.dt.hour)), atol=1e-7)
    with pytest.warns(GeogamWarning, match="as UTC"):
        effect = fit.effect("s(t)", at=given)["fit"]
    assert_allclose(effect, fit.effect("s(t)", at=old)["fit"])


def test_times_that_nanoseconds_cannot_hold(data):
    t = np.datetime64("1200-01-01", "s") + (data.x * 2e5).astype(int).to_numpy() * 86400
    shown = gam("normal ~ s(t)", data.assign(t=t)).effect("s(t)")["t"]
    assert shown.iloc[0].round("s") == t.min()


def test_dates_as_levels(table):
    table["day"] = (pd.Timestamp("2020-01-01") + pd.to_timedelta(table.w, "D")).dt.date
    fit = gam("normal ~ factor(day)", table)
    assert fit.coef.index[1] == "factor(day)[T.2020-01-03]"
    for new in (pd.to_datetime(table.day), table.day.astype(str)):
        assert_allclose(fit.predict({"day": new}), fit.fitted)


def test_an_interaction_with_times_matches_new_rows_that_are_all_midnights(table):
    table["t"] = pd.Timestamp("2020-01-01") + pd.to_timedelta(table.w % 2 * 12, "h")
    fit, new = gam("normal ~ interaction(t, f)", table), table[table.w % 2 == 0]
    assert_allclose(fit.predict(new), fit.fitted[new.index])


def test_durations_in_a_collection_are_days(table):
    fit = gam("normal ~ I(wait %in% c(1, 2))", table.assign(wait=pd.to_timedelta(table.w, "D")))
    assert_allclose(fit.coef, gam("normal ~ I(w %in% c(1, 2))", table).coef)


def test_comparing_with_a_date_that_could_be_two(table):
    expected = gam("normal ~ I(t > '2020-05-02')", table).fitted
    with pytest.warns(GeogamWarning, match="'05/02/2020' was read with the month first"):
        assert_allclose(gam("normal ~ I(t > '05/02/2020')", table).fitted, expected)


def test_dates_as_text(table):
    iso = table.assign(t=table.t.astype(str))
    assert_allclose(gam("normal ~ s(t)", iso).fitted, gam("normal ~ s(t)", table).fitted)
    with pytest.raises(GeogamError, match="t holds dates except for 'unknown'"):
        gam("normal ~ t", iso.assign(t=iso.t.mask(iso.index == 3, "unknown")))
    local = table.assign(t=table.t.dt.strftime("01/%m/%Y"))
    with pytest.raises(GeogamError, match="day and month in either order"):
        gam("normal ~ s(t)", local)
    with pytest.warns(GeogamWarning, match="taken as labels"):
        gam("normal ~ t", local)
