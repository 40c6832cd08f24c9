"""One table by every route; column types; and rows matched by label."""

import datetime
from contextlib import nullcontext
from decimal import Decimal

import dask.dataframe
import geopandas
import numpy as np
import pandas as pd
import polars
import pyarrow
import pytest
import shapely
from libpysal import graph, weights
from numpy.testing import assert_allclose

from geogam import GeogamError, GeogamWarning, bam, cross_validate, gam
from geogam.fitting import streaming

FORMULA = "y ~ s(x, k=5) + s(t, k=4) + I(t.dt.hour > 11) + code + kind + flag + log(price) + n"


def random_table(seed, unit, zone):
    random, count = np.random.default_rng(seed), 90
    times = pd.Timestamp("2021-06-01") + pd.to_timedelta(random.integers(6e6, size=count), "s")
    table = pd.DataFrame(
        {
            "x": random.normal(size=count),
            "t": times.as_unit(unit).tz_localize(zone),
            "code": random.choice(["01001", "01003", "10001"], count),
            "kind": pd.Categorical(random.choice(["a, b", 'c "d"', "Süd"], count)),
            "flag": random.random(count) < 0.5,
            "price": [Decimal(int(cents)) / 100 for cents in random.integers(101, 9999, count)],
            "n": pd.array(random.integers(9, size=count), "Int64"),
            "unused": random.choice(["1,5", "n/a", "a;b"], count),
        }
    )
    table["y"] = np.sin(2 * table.x) + table.flag + random.normal(0, 0.3, count)
    for name in ("x", "t", "code", "kind", "n"):
        table[name] = table[name].mask(np.arange(count) == random.integers(count))
    return table


def routes(table, folder):
    table.to_csv(folder / "table.csv", index=False)
    table.to_parquet(folder / "table.parquet", index=False, row_group_size=25)
    with dask.config.set({"dataframe.convert-string": False}):
        parts = dask.dataframe.from_pandas(table, npartitions=3)
    return {
        "pandas": table,
        "pandas with Arrow types": pd.read_parquet(
            folder / "table.parquet", dtype_backend="pyarrow"
        ),
        "dict": {name: column.tolist() for name, column in table.items()},
        "polars": polars.from_pandas(table),
        "lazy": polars.scan_parquet(folder / "table.parquet"),
        "Arrow": pyarrow.table(table),
        "Dask": parts,
        "CSV": folder / "table.csv",
        "Parquet": folder / "table.parquet",
    }


@pytest.mark.parametrize(
    ("seed", "unit", "zone"), [(0, "ms", None), (1, "us", "UTC"), (2, "ns", "Europe/Paris")]
)
def test_one_table_gives_one_fit_by_every_route_in_any_order(tmp_path_factory, seed, unit, zone):
    table, order = random_table(seed, unit, zone), np.random.default_rng(seed).permutation(90)
    reference = gam(FORMULA, table)
    expected = reference.predict(table, se=True).to_numpy()[order]
    shuffled = table.iloc[order].reset_index(drop=True)
    for name, data in routes(shuffled, tmp_path_factory.mktemp("routes")).items():
        assert_allclose(reference.predict(data, se=True), expected, atol=1e-9, err_msg=name)
        with (
            pytest.warns(GeogamWarning, match="read as labels") if name == "CSV" else nullcontext()
        ):
            in_blocks = bam(FORMULA, data, block_size=50)
        for fit in (gam(FORMULA, data), in_blocks):
            assert fit.nobs == reference.nobs, name
            assert_allclose(fit.predict(shuffled, se=True), expected, atol=1e-5, err_msg=name)


def test_dask_partitions_with_their_own_levels(data, monkeypatch):
    data = data.sort_values("w", ascending=False, ignore_index=True)
    parts = dask.dataframe.from_pandas(data, npartitions=4).astype({"w": "category"})
    expected = gam("normal ~ w", data.astype({"w": "category"})).coef
    assert len(expected) > 2
    monkeypatch.setattr(streaming, "SAMPLE_ROWS", 20)
    for fit in (gam, bam):
        pd.testing.assert_series_equal(fit("normal ~ w", parts).coef, expected)


def test_the_order_of_levels_survives(data, tmp_path):
    data["f"] = pd.Categorical(data.f, ["c", "a", "b"])
    data.to_parquet(tmp_path / "data.parquet")
    enum = polars.from_pandas(data).with_columns(polars.col("f").cast(str).cast(polars.Enum("cab")))
    for source in (pyarrow.table(data), enum, tmp_path / "data.parquet"):
        assert list(gam("normal ~ f", source).coef.index[1:]) == ["f[T.a]", "f[T.b]"]


def test_codes_are_labels_unless_numbers_are_needed(data):
    number = data.g.str[1:].astype(int)
    data = data.assign(code=data.g.str[1:], number=number)
    assert_allclose(gam("normal ~ code", data).fitted, gam("normal ~ g", data).fitted)
    for terms in ("s({})", "I({}^2)"):
        fit, expected = (gam("normal ~ " + terms.format(n), data) for n in ("code", "number"))
        assert_allclose(fit.predict({"code": ["12"]}), expected.predict({"number": [12]}))
    by_code = gam("normal ~ code", data)
    assert by_code.predict({"code": [12]})[0] == by_code.predict({"code": ["12"]})[0]
    with pytest.raises(GeogamError, match="has not seen: 7"):
        by_code.predict({"code": [7]})


@pytest.mark.parametrize("convert", [dict, pd.DataFrame])
def test_unused_columns_can_hold_anything(data, convert):
    mixed = [datetime.datetime(2020, 1, 1), datetime.datetime(2020, 1, 1, tzinfo=datetime.UTC)]
    table = convert({"y": data.normal, "x": data.x, "when": mixed * 150, "lists": [[1], []] * 150})
    assert gam("y ~ x", table).nobs == bam("y ~ x", table).nobs == 300
    twice = pyarrow.table([data.normal, data.x, data.z, data.z], names=["y", "x", "z", "z"])
    assert gam("y ~ x", twice).nobs == 300
    with pytest.raises(GeogamError, match="more than one column named 'z'"):
        gam("y ~ z", twice)


@pytest.fixture
def cells():
    """A grid with names for labels, in which y has a strong pattern."""
    boxes = [shapely.box(i, j, i + 1, j + 1) for i in range(8) for j in range(8)]
    grid = geopandas.GeoDataFrame(geometry=boxes)
    grid["x"] = np.random.default_rng(0).normal(size=64)
    return grid.assign(y=np.sin(grid.centroid.x / 2) + np.cos(grid.centroid.y / 2) + grid.x)


@pytest.mark.parametrize("labels", [range(64), [f"r{i}" for i in range(64)], range(200, 8, -3)])
@pytest.mark.parametrize("rows", [64, 50])
def test_whatever_has_labels_is_matched_by_them(cells, labels, rows):
    cells.index = pd.Index(labels)
    cells.loc[cells.index[5], "y"] = np.nan
    links, period = graph.Graph.build_contiguity(cells, rook=False), cells.centroid.x // 2
    matrix = pd.DataFrame(links.sparse.toarray(), cells.index, cells.index)
    some = cells.sort_values("x")[:rows]
    fit, plain = gam("y ~ x", some), gam("y ~ x", some.reset_index(drop=True))
    at = cells.index.get_indexer(some.index)
    expected = plain.moran(matrix.to_numpy()[np.ix_(at, at)], style="W").statistic
    assert expected > 0.5

    def by_label():
        """Numbers from 0, one for each row, could also be meant in row order."""
        is_doubtful = labels == range(64) and rows == 64
        return pytest.warns(GeogamWarning, match="by label") if is_doubtful else nullcontext()

    for given_weights in (
        links,
        weights.Queen.from_dataframe(cells, use_index=True),
        matrix.iloc[:, ::-1],
    ):
        with by_label():
            assert fit.moran(given_weights, style="W").statistic == pytest.approx(expected)
    for polygons in (cells, cells.geometry, dict(cells.geometry.items())):
        with by_label():
            assert fit.moran(polygons=polygons).statistic == pytest.approx(expected)
    xy = cells.centroid.get_coordinates()
    for coords in (xy, cells.centroid, cells.set_geometry(cells.centroid), xy.assign(z=1)):
        with by_label():
            assert fit.variogram(coords=coords).equals(plain.variogram(coords=xy.to_numpy()[at]))
    with by_label():
        assert fit.ljung_box(by=period).p_value == plain.ljung_box(by=period.to_numpy()[at]).p_value
    with by_label():
        assert (cross_validate("y ~ x", some, period).folds == period[fit.fitted.index]).all()
    assert_allclose(
        gam("y ~ x", some, weights=period + 1).coef,
        gam("y ~ x", some, weights=period.to_numpy()[at] + 1).coef,
    )


def test_numbers_from_zero_are_warned_of_only_if_the_order_matters(cells):
    folds = pd.Series(np.arange(64) // 16)
    within_folds = cells.iloc[np.arange(64) ^ 1]
    assert cross_validate("y ~ x", within_folds, folds).folds.sort_index().equals(folds)
    shuffled = cells.sort_values("x")
    for given_folds in (folds.loc[shuffled.index], folds.to_numpy()[shuffled.index]):
        assert cross_validate("y ~ x", shuffled, given_folds).folds.sort_index().equals(folds)


def test_a_panel_shares_its_regions_weights(cells):
    cells.index = [f"r{i}" for i in range(64)]
    links = graph.Graph.build_contiguity(cells)
    twice = gam("y ~ x", pd.concat([cells, cells[::-1]])).moran(links)
    assert twice.statistic == pytest.approx(gam("y ~ x", cells).moran(links).statistic)


def test_labels_that_do_not_match(cells):
    named = cells.set_axis([f"r{i}" for i in range(64)])
    fit = gam("y ~ x", named)
    assert fit.moran(polygons=cells).statistic == fit.moran(polygons=named).statistic
    with pytest.raises(GeogamError, match="polygons= has nothing for the labels 'r3'"):
        fit.moran(polygons=named.rename({"r3": "other"}))
    with pytest.raises(GeogamError, match="repeats the labels 'r0'"):
        fit.moran(polygons=pd.concat([named, named[:1]]))
    with pytest.warns(GeogamWarning, match="shares no label with the data"):
        fit.moran(polygons=named.rename(str.upper))
    with pytest.raises(GeogamError, match="has 64 values, but there are 40 rows"):
        gam("y ~ x", cells[24:].reset_index(), weights=cells.x.abs())


def test_an_offset_expression_follows_shuffled_new_rows(data):
    fit, new = gam("normal ~ x", data), data.sample(frac=1, random_state=0)
    assert_allclose(fit.predict(new, offset="2 * v"), fit.predict(new) + 2 * new.v)
