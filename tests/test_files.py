"""Text and Parquet files as people and programs save them."""

import bz2
import gzip
import lzma
import unicodedata
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from geogam import GeogamError, GeogamWarning, bam, gam

FORMULA = "y ~ x + income + region + flag + day"


@pytest.fixture
def table():
    random = np.random.default_rng(0)
    return pd.DataFrame(
        {
            "id": np.arange(60) + 1,
            "day": pd.Timestamp("2020-01-01") + pd.to_timedelta(random.integers(300, size=60), "D"),
            "region": random.choice(["Süd", "Nord", "West End"], 60),
            "x": random.random(60).round(3),
            "income": random.uniform(500, 40_000, 60).round(2),
            "flag": random.random(60) < 0.5,
            "y": random.normal(size=60).round(4),
        }
    )


@pytest.fixture
def written(tmp_path):
    def write(content, name="data.csv"):
        content = content.to_csv(index=False) if isinstance(content, pd.DataFrame) else content
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return tmp_path / name

    return write


def csv(table, **options):
    return table.to_csv(index=False, **options)


def under_header(table, line):
    return csv(table).replace("\n", f"\n{line}\n", 1)


def assert_same(fit, table, formula=FORMULA):
    pd.testing.assert_series_equal(fit.coef, gam(formula, table).coef, rtol=1e-6)


VARIANTS = {
    "gzip": lambda t: gzip.compress(csv(t).encode()),
    "bzip2": lambda t: bz2.compress(csv(t).encode()),
    "xz": lambda t: lzma.compress(csv(t).encode("utf-16")),
    "old Mac line ends": lambda t: csv(t, lineterminator="\r"),
    "separate accents": lambda t: unicodedata.normalize("NFD", csv(t)),
    "one stray byte": lambda t: csv(t).encode().replace("ü".encode(), b"\xfc", 1),
    "code fence": lambda t: f"```csv\n{csv(t)}```\n",
    "comments": lambda t: "# Exported: 2022-04-03\n# Source: x, y\n" + csv(t),
    "two header rows": lambda t: "Details,,,Values,,,\n" + csv(t),
    "units": lambda t: under_header(t, ",,,m,EUR,,kg"),
    "empty rows": lambda t: under_header(t, ",,,,,,\n   ") + "\n,,,,,,\n",
    "upper case": lambda t: t.rename(columns=str.upper),
    "R's row names": lambda t: t.to_csv(index_label=False, sep=" ", quoting=2),
    "day first": lambda t: csv(t, date_format="%d/%m/%Y"),
    "month first": lambda t: csv(t, date_format="%m/%d/%Y %H:%M"),
    "month names": lambda t: csv(t, date_format="%d %b %Y"),
    "thousands": lambda t: t.assign(income=t.income.map("{:,.2f}".format)),
    "thousands and decimal commas": lambda t: csv(
        t.assign(income=[f"{v:,.2f}".translate({44: 46, 46: 44}) for v in t.income]),
        sep=";",
        decimal=",",
    ),
    "typographic minus": lambda t: t.assign(y=t.y.astype(str).str.replace("-", "\u2212")),
    "accountants' minus": lambda t: t.assign(y=[f"({-v})" if v < 0 else v for v in t.y]),
    "unused: separators": lambda t: t.assign(tags="a;b;c|d\te"),
    "unused: a long cell": lambda t: t.assign(wkt=["1.5 2.5, " * 30_000, *[""] * 59]),
    "unused: line breaks and quotes": lambda t: t.assign(note='one\n5" two\nthree'),
    "unused: decimal commas": lambda t: t.assign(note="1,5"),
    "unused: mixed zones": lambda t: t.assign(at=["2020-01-01 10:00", "2020-01-01 10:00Z"] * 30),
    "unused: repeated name": lambda t: pd.concat([t, t.id], axis=1),
    "unused: bare commas": lambda t: csv(t.assign(note="fine")).replace("fine", "wet, windy", 3),
    "unused: bytes of no encoding": lambda t: (
        csv(t.assign(note="fine")).encode().replace(b"fine", b"\x81\xff", 1)
    ),
}


@pytest.mark.parametrize("variant", VARIANTS)
def test_variants_give_the_clean_result(table, written, variant):
    assert_same(bam(FORMULA, written(VARIANTS[variant](table)), block_size=25, scope={}), table)


@pytest.mark.parametrize(
    ("encoding", "names"),
    [
        ("cp1252", ["Süd", "Besançon", "Málaga"]),
        ("cp1251", ["Москва", "Новосибирск", "Екатеринбург"]),
        ("gbk", ["北京市", "上海市", "黑龙江省"]),
        ("cp932", ["東京都", "さいたま市", "北海道"]),
        ("cp949", ["서울특별시", "부산광역시", "경기도"]),
    ],
)
def test_code_pages_are_guessed_with_a_note(table, written, encoding, names):
    table["region"] = names * 20
    path = written(csv(table).encode(encoding))
    guessed, stated = bam(FORMULA, path), bam(FORMULA, path, encoding=encoding)
    assert "is not UTF-8, and was read as" in guessed.notes[0] and not stated.notes
    assert_same(guessed, table)
    assert_same(stated, table)


@pytest.mark.parametrize("letter", ["ж", "样", "𠮷", "\ufffd"])
@pytest.mark.parametrize("lead", ["", "é", "éé", "样x"])
def test_valid_utf8_is_read_as_utf8(table, written, letter, lead):
    table["region"] = table.region.map({"Süd": "南区", "Nord": "北区", "West End": "西区"})
    table["remark"] = [lead + letter * 150 + chr(0x4E00 + row) + letter * 150 for row in range(60)]
    fit = bam("y ~ region", written(table))
    assert list(fit.coef.index[1:]) == ["region[T.南区]", "region[T.西区]"]
    assert not fit.notes


def test_a_totals_row_is_named(table, written):
    sums = table[["x", "income", "y"]].sum().round(4)
    with pytest.warns(GeogamWarning, match="row 61, says 'Total'.*left out as a totals row"):
        fit = bam(FORMULA, written(csv(table) + "Total,,,{},{},,{}\n".format(*sums)))
    assert_same(fit, table)
    with pytest.warns(GeogamWarning, match="sum of x and .*sum of y. It was left out"):
        assert bam("y ~ x", written(csv(table) + ",,,{},{},,{}\n".format(*sums))).nobs == 60
    with pytest.warns(GeogamWarning, match="says 'Total'. It was kept"):
        assert bam("y ~ x", written(csv(table) + "61,,Total,0.5,,,0.1\n")).nobs == 61


def test_codes_stay_text_whichever_block_shows_it(table, written):
    table["code"] = ["10001"] * 25 + ["10003"] * 25 + ["01001"] * 10
    table["long"] = ["12345678901234567890", "12345678901234567891"] * 30
    with pytest.warns(GeogamWarning, match="code has digits such as '01001'"):
        assert_same(bam("y ~ code + long", written(table), block_size=20), table, "y ~ code + long")


@pytest.mark.parametrize(
    "terms", ["v", "x:v", "I(v)", "s(x, by=v, k=4)", "s(v, bs='re')", ".", "x + `v`"]
)
def test_a_warning_where_a_detected_type_decides_the_term(table, written, terms):
    table, month = table[["y", "x"]], table.id % 4 + 1
    days = pd.to_datetime({"year": 2020, "month": month, "day": 20})
    for values, dtype, message in (
        (days, "date", "v was read as dates, so it is one slope"),
        (month.map("{:02}".format), str, "v has digits such as '02', so it was read as labels"),
    ):
        path = written(table.assign(v=values))
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            detected, stated = (bam(f"y ~ {terms}", path, dtype=d) for d in (None, {"v": dtype}))
        assert sum(message in str(warning.message) for warning in caught) == 1
        assert not any(message in note for note in stated.notes)
        assert detected.coef.equals(stated.coef)


def test_no_warning_where_the_formula_settles_the_type(table, written):
    month = table.id % 6 + 1
    table["code"] = month.map("{:02}".format)
    table["day"] = pd.to_datetime({"year": 2020, "month": month, "day": 20})
    for term in ("factor({})", "s({}, k=4)", "s(factor({}), bs='re')", "as.numeric({})", "x"):
        for name in ("code", "day"):
            assert not bam("y ~ " + term.format(name), written(table)).notes


def test_options_settle_what_is_ambiguous(table, written):
    table["day"] = pd.to_datetime(
        {"year": 2020, "month": table.id % 12 + 1, "day": table.id % 7 + 1}
    )
    table["region"], table["x"] = ["NA", "EU", "AS"] * 20, table.x + 1
    text = csv(table[["y", "day", "region", "id"]], date_format="%d/%m/%Y", sep=":")
    with pytest.raises(GeogamError, match="day and month in either order.*dtype="):
        bam("y ~ s(day)", written(text), sep=":")
    dtype = {"day": "%d/%m/%Y", "region": str, "id": float}
    assert_same(
        bam("y ~ s(day) + region + id", written(text), sep=":", dtype=dtype),
        table,
        "y ~ s(day) + region + id",
    )
    path = written(csv(table[["id", "x"]], sep=";", decimal=",", float_format="%.3f"))
    assert_same(bam("id ~ x", path, decimal=","), table, "id ~ x")
    assert_same(bam("id ~ x", path, decimal="."), table.assign(x=table.x * 1000), "id ~ x")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"dtype": {"regoin": str}}, "Did you mean 'region'"),
        ({"dtype": {"region": float}}, "region holds 'West End'"),
        ({"dtype": {"x": int}}, "x holds '0.*which is not"),
        ({"dtype": {"x": "blob"}}, "the type 'blob'"),
        ({"encoding": "klingon"}, "encoding='klingon'"),
        ({"sep": "::"}, "one character"),
        ({"decimal": ";"}, "decimal=';'"),
    ],
)
def test_bad_options(table, written, options, message):
    with pytest.raises(GeogamError, match=message):
        bam(FORMULA, written(table), **options)


def test_damage_is_named(table, written):
    with pytest.raises(GeogamError, match="could not be read"):
        bam(FORMULA, written(gzip.compress(csv(table).encode())[:-200]))
    with pytest.raises(GeogamError, match="row 1 .*opens a quote"):
        bam(FORMULA, written(csv(table.assign(note="fine")).replace("fine", '"fine', 1)))
    with pytest.raises(GeogamError, match="for text files"):
        bam(FORMULA, table, sep=";")


def test_a_tilde_in_a_path(table, written, tmp_path, monkeypatch):
    for name in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(name, str(tmp_path))
    assert_same(bam(FORMULA, f"~/{written(table).name}"), table)


def test_a_parquet_folder_has_the_rows_that_pandas_reads(table, tmp_path):
    (tmp_path / "2024").mkdir()
    (tmp_path / "_staging").mkdir()
    table[:20].to_parquet(tmp_path / "b.parquet")
    table[20:45].to_parquet(tmp_path / "2024" / "a.pq")
    table[45:].to_parquet(tmp_path / "part-0")
    for hidden in ("_tmp.parquet", ".a.parquet", "_staging/a.parquet"):
        table[:9].to_parquet(tmp_path / hidden)
    expected = gam(FORMULA, pd.read_parquet(tmp_path)).fitted
    (tmp_path / "README.txt").write_text("Not data.")
    assert len(expected) == 60
    pd.testing.assert_series_equal(bam(FORMULA, tmp_path, block_size=7).fitted, expected)


def test_partitions_and_labels_come_back_as_written(table, tmp_path, monkeypatch):
    table = (
        table.assign(year=2020 + table.id % 3, code=["01", "12"] * 30)
        .set_axis(table.id[::-1] * 2)
        .rename_axis(None)
    )
    table.to_parquet(tmp_path / "year=1" / "t", partition_cols=["year", "code", "region"])
    formula = "y ~ x + year + code + region"
    monkeypatch.chdir(tmp_path)
    for path in ("year=1/t", tmp_path / "year=1" / "t"):
        fit = bam(formula, path)
        assert_same(fit, table, formula)
        assert_allclose(fit.fitted[table.index], gam(formula, table).fitted)


def test_parquet_files_that_differ(table, tmp_path):
    table[:20].assign(income=table.income.round().astype(int), id="a").to_parquet(
        tmp_path / "a.parquet"
    )
    table[20:].drop(columns="x").to_parquet(tmp_path / "b.parquet")
    assert bam("y ~ income", tmp_path).nobs == 60
    with pytest.warns(GeogamWarning, match="b.parquet has no column x"):
        assert bam("y ~ x", tmp_path).nobs == 20
    (tmp_path / "c.parquet").write_bytes((tmp_path / "a.parquet").read_bytes()[:-50])
    with pytest.raises(GeogamError, match="c.parquet is not readable Parquet"):
        bam("y ~ income", tmp_path)
