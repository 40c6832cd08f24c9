"""Whatever can be a level, a label of a row or a constant is saved and loaded again."""

import datetime
from decimal import Decimal
from uuid import UUID

import numpy as np
import pandas as pd
import polars
import pyarrow
import pytest

from geogam import gam, load

ZONED = pd.date_range("2020-03-01", periods=4, freq="MS", tz="Europe/London")
LABELS = {
    "zoned intervals": pd.IntervalIndex.from_breaks(ZONED),
    "plain intervals": pd.IntervalIndex.from_breaks(ZONED.tz_localize(None)),
    "intervals of durations": pd.interval_range(pd.Timedelta(0), periods=3),
    "zoned times": ZONED[:3],
    "periods": pd.period_range("2020", periods=3, freq="Q"),
    "durations": pd.to_timedelta([1, 2, 3], "ns"),
    "dates": [datetime.date(2020, 1, j) for j in (1, 2, 3)],
    "times of day": [datetime.time(j) for j in (1, 2, 3)],
    "decimals": [Decimal("1.5"), Decimal("2.5"), Decimal("3.5")],
    "bytes": [b"a", b"\xff", b"z"],
    "uuids": [UUID(int=j) for j in (1, 2, 3)],
    "huge numbers": [2**70 + j for j in range(3)],
    "unsigned numbers": np.array([2**63 + j for j in range(3)], np.uint64),
    "categories": pd.CategoricalIndex(list("cab"), list("cabd"), ordered=True),
}
CONSTANTS = {
    "t > k": [np.datetime64("2020-01-09"), pd.Timestamp("2020-01-09"), datetime.date(2020, 1, 9)],
    "zoned > k": [pd.Timestamp("2020-01-09", tz="Asia/Tokyo")],
    "t - min(t) > k": [np.timedelta64(9, "D"), datetime.timedelta(9)],
    "g %in% k": [
        pd.Series(list("ab")).unique(),
        pd.Series(list("ab"), dtype="category").unique(),
        np.array(list("ab"), dtype=object),
        pd.Series(list("ab")),
        polars.Series(list("ab")),
        pyarrow.array(list("ab")),
        {"a", "b"},
        {"a": 1, "b": 2}.keys(),
    ],
    "g.isin(k)": [{"a", "b"}, pd.Series(list("ab")), np.array(list("ab"), dtype=object)],
    "factor(g, levels=k)": [pd.array(list("cba")), np.array(list("cba"), dtype=object)],
    "x * k": [np.float32(2), np.longdouble(2), np.array(2.0), np.uint8(2)],
    "x > mean(k)": [range(2), pd.Series([0.2, 0.4]), polars.Series([0.2, 0.4]), (0.2, 0.4)],
}


@pytest.fixture
def rows():
    data = pd.DataFrame(np.random.default_rng(0).random((30, 2)), columns=["x", "y"])
    days = pd.date_range("2020-01-01", periods=30)
    return data.assign(g=list("abc") * 10, t=days, zoned=days.tz_localize("Europe/London"))


def assert_survives(fit, rows, path):
    fit.save(path)
    copy = load(path)
    pd.testing.assert_series_equal(copy.coef, fit.coef)
    pd.testing.assert_series_equal(copy.fitted, fit.fitted)
    pd.testing.assert_frame_equal(copy.predict(rows, se=True), fit.predict(rows, se=True))


@pytest.mark.parametrize("kind", LABELS)
def test_levels_and_labels_of_rows(rows, kind, tmp_path):
    labels = pd.Index(LABELS[kind], name="label")[np.arange(30) % 3]
    rows = rows.assign(v=labels.array).set_axis(labels)
    assert_survives(gam("y ~ factor(v) + x", rows), rows, tmp_path / "fit")


@pytest.mark.parametrize(
    ("text", "constant"), [(text, own) for text, values in CONSTANTS.items() for own in values]
)
def test_constants(rows, text, constant, tmp_path):
    term = text if text.startswith("factor") else f"I({text})"
    assert_survives(gam(f"y ~ {term}", rows, scope={"k": constant}), rows, tmp_path / "fit")
