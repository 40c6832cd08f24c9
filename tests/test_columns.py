"""One conversion for every library: the same values and level names, with or without gaps."""

import datetime
from decimal import Decimal

import dask.dataframe
import numpy as np
import pandas as pd
import polars
import pyarrow
import pyarrow.parquet
import pytest
from numpy.testing import assert_allclose

from geogam import GeogamError, GeogamWarning, bam, gam, load
from geogam.formula.evaluate import Evaluator, Memory
from geogam.formula.functions import NUMPY
from geogam.tables.table import Table

WIDTHS = [f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)]
ROWS = 24


def three_levels(kind, random):
    """An Arrow type, and three of its values in order. Whole numbers are close, at either end."""
    steps = sorted(map(int, random.choice(9, 3, replace=False)))
    if kind in WIDTHS:
        ends = np.iinfo(kind)
        return kind, [ends.min + steps[0], *(ends.max - 9 + step for step in steps[1:])]
    return {
        "negative": ("int64", [-(2**62) + step for step in steps]),
        "truth": ("bool", [False, True]),
        "date": ("date32", [datetime.date(2020, 2, 20 + step) for step in steps]),
        "decimal": (pyarrow.decimal128(6, 2), [Decimal(125 + 100 * s) / 100 for s in steps]),
        "whole decimal": (pyarrow.decimal128(30, 0), [Decimal(10**25 + s) for s in steps]),
    }[kind]


def routes(table, folder):
    """An Arrow table with the columns y and v, as each library holds it."""
    pyarrow.parquet.write_table(table, folder / "table.parquet", row_group_size=6)
    lists, backed = table.to_pydict(), table.to_pandas(types_mapper=pd.ArrowDtype)
    objects = backed.assign(y=lists["y"], v=pd.Series(lists["v"], dtype=object))
    objects.to_csv(folder / "table.csv", index=False)
    with dask.config.set({"dataframe.convert-string": False}):
        parts = dask.dataframe.from_pandas(objects, npartitions=4)
    found = {
        "Arrow": table,
        "pandas with Arrow types": backed,
        "pandas with objects": objects,
        "polars": polars.from_arrow(table),
        "lists": lists,
        "Arrow arrays": {name: table[name].combine_chunks() for name in lists},
        "Dask": parts,
        "Parquet": folder / "table.parquet",
        "CSV": folder / "table.csv",
    }
    kind = str(table["v"].type)
    if kind in (*WIDTHS, "bool"):
        nullable = kind.replace("u", "U").replace("i", "I").replace("bool", "boolean")
        found["nullable"] = objects.assign(v=pd.array(lists["v"], nullable))
    if not (table["v"].null_count and "int" in kind):  # which NumPy cannot hold
        found["NumPy"] = table.to_pandas()
    return found


@pytest.mark.parametrize(
    ("kind", "gaps"),
    [
        *((kind, 7) for kind in (*WIDTHS, "negative", "truth", "date", "decimal", "whole decimal")),
        *((kind, 0) for kind in ("int8", "uint64", "truth", "date")),
    ],
)
def test_every_library_gives_the_same_levels(tmp_path, kind, gaps):
    """The gaps come first, so that one block has nothing else and some have none."""
    random = np.random.default_rng([gaps, *kind.encode()])
    arrow_type, levels = three_levels(kind, random)
    codes, y = random.permutation(ROWS - gaps) % len(levels), random.normal(size=ROWS)
    values = pyarrow.array([None] * gaps + [levels[code] for code in codes], arrow_type)
    means = pd.Series(y[gaps:]).groupby(codes).mean().to_numpy()
    names = [f"factor(v)[{level}]" for level in levels]
    sources = routes(pyarrow.table({"y": y, "v": values}), tmp_path)
    gam("y ~ 0 + factor(v)", sources["lists"]).save(tmp_path / "fit")
    saved = load(tmp_path / "fit")
    for route, data in sources.items():
        assert_allclose(saved.predict(data), [*[np.nan] * gaps, *means[codes]], err_msg=route)
        is_in_parts = random.random() < (0.6 if route in ("Dask", "Parquet", "CSV") else 0.1)
        fit = gam("y ~ 0 + factor(v)", data)
        for own in [fit, bam(fit.formula, data, block_size=6)] if is_in_parts else [fit]:
            assert list(own.coef.index) == names, route
            assert_allclose(own.coef, means, err_msg=route)


def value(text, scope=None, **columns):
    found = Evaluator(Table.read(columns), Memory(), scope or {})(text)
    return pd.Series(found).to_numpy(dtype=float, na_value=np.nan)


@pytest.mark.parametrize("width", WIDTHS)
def test_whole_numbers_do_not_overflow(width):
    n = np.array([3, 100, 127], width)
    scope = {"own": lambda v: v * v - 200, "k": n[1], "pair": n[1:]}
    for text in (
        *("n * n", "-n", "square(n)", "power(n, 12)", "power(n, -1)", "own(n)", "exp(n)", "log(n)"),
        *("n * (k * k)", "n + max(n) * max(n)", "n + sum(pair * pair)", "n + square(k)"),
    ):
        floats = {"own": scope["own"], "k": 100.0, "pair": np.array([100.0, 127.0])}
        assert_allclose(value(text, scope, n=n), value(text, floats, n=n * 1.0), err_msg=text)
    assert_allclose(value("exp(n > 5)", n=n), [1, np.e, np.e])


def test_gaps_among_whole_numbers_act_as_nan():
    scope = {"own": lambda v: np.where(v > 1, v, 0)}
    pairs = ("power", "arctan2", "hypot", "minimum", "maximum", "pmin")
    for text in (
        *(f"{name}(n)" for name in NUMPY if name not in (*pairs, "clip", "where")),
        *(f"{name}(n, 2)" for name in pairs),
        *(f"n - {name}(n)" for name in ("mean", "median", "min", "max", "sum", "sd")),
        *("clip(n, 1.5, 2)", "ifelse(n > 1, n, 0)", "ifelse(n > 1, 0.5, n)", "scale(n)", "own(n)"),
        *(
            "as.numeric(n)",
            "n %in% c(3, NA)",
            "n.fillna(0.5)",
            "n.clip(1.5, 2)",
            "n.astype('float')",
        ),
    ):
        expected = value(text, scope, n=[1.0, np.nan, 3.0, 2.0])
        found = value(text, scope, n=polars.Series([1, None, 3, 2]))
        assert_allclose(found, expected, err_msg=text)


def test_large_identifiers_keep_their_digits(tmp_path):
    ids, y = [2**62 + 1, 2**62 + 2, 2**62 + 3] * 4, np.arange(12.0) % 3 + np.arange(12) / 50
    names = [f"[T.{own}]" for own in ids[1:3]]
    pd.DataFrame({"y": y, "v": ids}).to_csv(tmp_path / "ids.csv")
    masked = np.ma.masked_array(ids, np.arange(12) == 0)
    for fit in (
        gam("y ~ factor(v)", {"y": y, "v": masked}),
        gam("y ~ factor(v)", {"y": pd.Series(y), "v": pd.Series(ids)[1:]}),
        gam("y ~ factor(ifelse(y > 0, v, v))", {"y": [np.nan, *y[1:]], "v": ids}),
        bam("y ~ factor(v)", tmp_path / "ids.csv", dtype={"v": int}),
    ):
        assert [name[name.index("[") :] for name in fit.coef.index[1:]] == names
    assert value(f"v %in% c({ids[0]})", v=[None, *ids[:3]]).tolist() == [0, 1, 0, 0]
    with pytest.warns(GeogamWarning, match="v holds floats too large to keep every digit"):
        gam("y ~ factor(v)", {"y": y, "v": np.r_[np.nan, 2.0**60 * (1 + np.arange(11) % 2)]})


def test_levels_that_were_fitted_as_floats_still_match():
    ids, y = [2**62 + 1, 2**62 + 5001] * 3, [0, 1, 0.2, 1.2, 0.1, 1.1]
    fit = gam("y ~ factor(v)", {"y": y, "v": np.array(ids, float)})
    assert_allclose(fit.predict(polars.DataFrame({"v": [None, *ids[:2]]})), [np.nan, 0.1, 1.1])


def test_floats_with_a_gap_keep_their_released_names():
    fit = gam("y ~ factor(v)", {"y": [0, 1, 2, 3.5, 4], "v": np.array([np.nan, 1, 2, 1, 2])})
    assert fit.coef.index[1] == "factor(v)[T.2.0]"


def test_times_at_midnight_keep_their_released_names_in_every_library(tmp_path):
    times = [datetime.datetime(2020, 1, 1 + j % 2) for j in range(6)]
    table = pyarrow.table({"y": np.arange(6.0) ** 2, "v": times})
    for route, data in routes(table, tmp_path).items():
        assert gam("y ~ factor(v)", data).coef.index[1].endswith("-02 00:00:00]"), route


def test_a_baseline_may_be_a_date_in_text(data):
    data["day"] = pd.Timestamp("2020-01-01") + pd.to_timedelta(data.w.clip(1, 2), "D")
    for term in ("C(day, Treatment('2020-01-03'))", "relevel(day, '2020-01-03')"):
        assert gam(f"normal ~ {term}", data).coef.index[1].endswith("[T.2020-01-02 00:00:00]")


def test_digits_are_numbers_beside_numbers():
    for text in (
        *("v == 7", "7 != v", "v > 7", "v %in% c(7, 12)", "sqrt(v)", "v - mean(v)", "pmin(v, 8)"),
        "ifelse(v > 1, v, 0)",
    ):
        expected = value(text, v=[1, 7, None, 12])
        assert_allclose(value(text, v=["01", "07", None, "12"]), expected, err_msg=text)


COLLECTIONS = {
    **{own.__name__: own for own in (list, tuple, set, frozenset, np.array, pd.Series, pd.Index)},
    "keys": lambda members: dict.fromkeys(members).keys(),
    "values": lambda members: dict(enumerate(members)).values(),
    "categorical": lambda members: pd.Categorical(members),
    "nullable": pd.array,
    "polars": polars.Series,
    "Arrow": pyarrow.array,
    "chunks": lambda members: pyarrow.chunked_array([members]),
    "Dask": lambda members: dask.dataframe.from_pandas(pd.Series(members), npartitions=1),
}
DAYS = [datetime.date(2020, 1, day) for day in (1, 2, 3)]


@pytest.mark.parametrize("collection", COLLECTIONS)
@pytest.mark.parametrize("levels", [["p", "q", "r"], [2**60, 2**60 + 1, 5], [0.5, 1.5, 2.0], DAYS])
def test_in_takes_any_collection(collection, levels):
    scope = {"S": COLLECTIONS[collection](levels[::2])}
    for column in ([*levels, None], pd.Categorical([*levels, None])):
        for text in ("g %in% S", "factor(g) %in% S", "g %in% c(S)"):
            assert value(text, scope, g=column).tolist() == [1, 0, 1, 0], text


def test_a_collection_is_never_taken_for_a_column(tmp_path):
    data = pd.DataFrame({"g": [1, 2, 3, 4], "y": [0, 1, 3, 5]})
    for members in (range(3, 7), [3, 4, 5, 6], pd.Series([6, 5, 4, 3]), {3, 4}):
        gam("y ~ I(g %in% S)", data, scope={"S": members}).save(tmp_path / "fit")
        assert_allclose(load(tmp_path / "fit").predict({"g": [6, 1, 3]})[1:], [0.5, 4])
    fit = gam("y ~ I(g %in% other['g'])", data, scope={"other": data[2:]})
    assert_allclose(fit.predict({"g": [1, 3]}), [0.5, 4])


@pytest.mark.parametrize(
    ("members", "message"),
    [
        ({1: 2}, "is a dict"),
        (iter([1]), "is a list_iterator"),
        (None, "is a NoneType"),
        (len, "is a builtin"),
        (pd.DataFrame({"g": [1]}), "is a DataFrame"),
        (polars.DataFrame({"g": [1]}), "is a DataFrame"),
        ([{1, 2}], "holds a set"),
        ([[1], [2]], "holds a list"),
        (["p"], "looks for 'p' among numbers"),
    ],
)
def test_in_refuses_anything_else(members, message):
    with pytest.raises(GeogamError, match=message):
        value("g %in% S", {"S": members}, g=[1, 2, 3])
