"""R spellings, formulaic's traps, and columns of every type."""

import re

import numpy as np
import pandas as pd
import patsy
import polars
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from geogam import GeogamError, GeogamWarning, NegBin, gam
from geogam.formula.parse import parse_formula
from geogam.formula.syntax import quoted
from geogam.specs.reading import SMOOTH_NAMES


def test_the_headline_call_needs_no_data_and_no_mesh():
    random = np.random.default_rng(0)
    lon, lat, VMT = random.uniform(100, 101, (3, 400))
    mean = np.exp(1 + np.sin(4 * lon) + VMT - lat)
    y = random.negative_binomial(4, 4 / (4 + mean))  # noqa: F841
    fit = gam("y ~ s(VMT) + bps(lon,lat)", family=NegBin())
    assert list(fit.edf.index) == ["s(VMT)", "bps(lon,lat)"] and 2 < fit.family.theta < 10
    assert np.corrcoef(fit.predict({"lon": lon, "lat": lat, "VMT": VMT}), mean)[0, 1] > 0.95


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        ("x + I(x^2) + I(-z^2 + 2^-1)", "x + I(x**2) + I(-z**2 + 0.5)"),
        ("factor(w) * v + log(e, 2) + np.sqrt(e)", "C(w) * v + np.log2(e) + np.sqrt(e)"),
        ("0 + f + f:x", "0 + f + f:x"),
        ("(x + z + u)^2 - x:u", "x + z + u + x:z + z:u"),
        ("C(f, Sum) + relevel(h, ref='h3')", "C(f, Sum) + C(h, Treatment('h3'))"),
        ("C(f, contr.treatment('b')) + f / x - f", "C(f, Treatment('b')) + f:x"),
        (
            "I(x > .5 & z < .5 | !(u > .1)) + I(f %in% c('a', 'b'))",
            "I(1 * ((x > .5) & (z < .5) | (u <= .1))) + I(1 * (f != 'c'))",
        ),
        (
            "center(x) + bs(z, df=4) + ifelse(w == 1L, v, 0)",
            "center(x) + bs(z, df=4) + np.where(w == 1, v, 0)",
        ),
    ],
)
def test_parametric_columns_are_patsys(data, ours, theirs):
    fit, matrix = gam(f"normal ~ {ours}", data), patsy.dmatrix(theirs, data)
    expected = np.linalg.lstsq(matrix, data.normal)[0]
    assert_allclose(np.sort(fit.coef), np.sort(expected), atol=1e-9)
    assert_allclose(fit.predict(data[7:8]), matrix[7:8] @ expected)


def test_summaries_of_the_data_are_frozen_for_prediction(data):
    for terms in ("poly(x, 3) + scale(v)", "I(x - mean(x)) + I(v / v.std()) + I(z - np.median(z))"):
        fit = gam(f"normal ~ {terms}", data)
        assert_allclose(fit.predict(data[:3]), fit.fitted[:3])


def test_a_function_that_mixes_rows_is_not_repeated_on_new_data(data):
    def standardised(values):
        return (values - values.mean()) / values.std()

    fit = gam("normal ~ s(standardised(x))", data)
    with pytest.raises(GeogamError, match="depends on the other rows"):
        fit.predict(data[:3])


def test_awkward_names(data):
    expected = gam("normal ~ s(x) + s(z) + u + v + f + e + I(w^2)", data)
    names = {
        "normal": "rate %",
        "x": "log.VMT",
        "z": "größe m²",
        "u": "a b",
        "v": "a b c",
        "f": "C",
        "e": "s",
        "w": "T",
    }
    fit = gam(
        "`rate %` ~ s(I(log.VMT)) + s(`größe m²`) + `a b` + `a b c` + C(C) + s + I(T^2)",
        data.rename(columns=names),
    )
    assert_allclose(fit.fitted, expected.fitted)
    assert fit.edf.index[1] == "s(größe m²)" and "a b c" in fit.coef
    assert fit.effect(" s( `größe m²` ) ").columns[0] == "größe m²"


def test_options_never_come_from_columns(data):
    k = 4  # noqa: F841
    assert len(gam("normal ~ s(x, k=k, fx=T)", data.assign(k=9, T=0)).coef) == 4


def test_the_callers_variables(data):
    shift, outside = 0.5, data.v.sample(frac=1, random_state=0)  # noqa: F841
    expected = gam("normal ~ I((x - 0.5)^2) + v", data).coef.to_numpy()
    for fit in [
        gam(f"normal ~ I((x - shift)^2) + {v}", data) for v in ("outside", "data.v", "data['v']")
    ]:
        assert_allclose(fit.coef, expected)
    other = data.assign(v=data.u)  # noqa: F841
    with pytest.raises(GeogamError, match="Two different columns are called 'v'"):
        gam("normal ~ other['v'] + v", data)
    assert list(gam("normal ~ . - x", data[["normal", "x", "z", "u"]]).coef.index) == [
        "Intercept",
        "z",
        "u",
    ]


@pytest.mark.parametrize(
    "convert",
    [
        lambda d: d.astype({"f": object, "x": object}),
        lambda d: d.astype({"f": "string", "w": "Int64", "x": "Float64", "flag": "boolean"}),
        lambda d: d.astype({"f": pd.CategoricalDtype(["a", "unused", "b", "c"]), "w": "uint8"}),
        lambda d: d.convert_dtypes(dtype_backend="pyarrow"),
        lambda d: d.assign(x=pd.Timestamp("2020-01-01") + pd.to_timedelta(d.x * 1000, "D")),
        lambda d: polars.from_pandas(d),
        lambda d: polars.from_pandas(d).with_columns(polars.col("f").cast(polars.Categorical)),
        lambda d: d.to_dict("list"),
    ],
)
def test_column_types_do_not_matter(data, convert):
    data["flag"], formula = data.u > 0.5, "normal ~ s(x) + f + I(-w^9) + flag"
    fit = gam(formula, convert(data))
    assert_allclose(fit.predict(convert(data)), gam(formula, data).fitted, atol=1e-7)


def test_dates_come_back_as_dates(data):
    data["day"] = (
        pd.Timestamp("2020-01-01") + pd.to_timedelta((data.x * 365).round(), "D")
    ).dt.date
    fit = gam("normal ~ s(day)", data)
    assert fit.effect("s(day)")["day"].iloc[[0, -1]].dt.strftime("%F").tolist() == [
        "2020-01-01",
        "2020-12-31",
    ]
    assert fit.predict({"day": [str(data.day[0])]})[0] == pytest.approx(fit.fitted[0])


def test_one_mask_for_missing_values_and_the_data_are_untouched(data):
    data.index = data.index * 2
    for row, name in enumerate(["normal", "x", "f", "e", "w"]):
        data[name] = data[name].mask(data.index == 2 * row)
    before, formula = data.copy(deep=True), "normal ~ s(x) + f + offset(e)"
    fit = gam(formula, data, weights="w")
    pd.testing.assert_frame_equal(data, before)
    pd.testing.assert_series_equal(fit.fitted, gam(formula, data.dropna(), weights="w").fitted)
    assert fit.nobs == 295 and "5 of 300 rows were dropped" in str(fit.summary())
    residuals = fit.residuals()
    data.loc[:, ["normal", "x"]] = 0.0
    pd.testing.assert_series_equal(fit.residuals(), residuals)


def test_rows_that_the_formula_makes_missing_are_warned_of(data):
    with pytest.warns(GeogamWarning, match=rf"{(data.v < 0).sum()} complete rows .*sqrt\(v\)"):
        gam("normal ~ sqrt(v)", data)


@pytest.mark.parametrize("terms", ["x", "s(x)", "s(z, by=x)"])
@pytest.mark.parametrize("as_text", [True, False])
def test_one_stray_word_in_a_numeric_column(data, terms, as_text):
    data["x"] = (
        (data.x.astype(str) if as_text else data.x).astype(object).mask(data.index == 5, "n/a")
    )
    with pytest.raises(GeogamError, match="x is numeric except for 'n/a'"):
        gam(f"normal ~ {terms}", data)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("normal ~ s(cuont)", "Did you mean 'count'?"),
        ("normal ~ s(x, kk=3)", "no option 'kk'"),
        ("normal ~ s(x, bs='crr')", "Did you mean 'cr'?"),
        ("normal ~ s(x, bs=cubic)", "quote it"),
        ("normal ~ s(x, k=100000)", "s(x): k=100000 must be a whole number from 3 to 2,000"),
        ("normal ~ te(x, z, k=200)", "limit is 6,000"),
        ("normal ~ bps(x, z, d=50)", "from 1 to 9"),
        ("normal ~ bps(x, z, d=2, r=2)", "r=2 must be"),
        ("normal ~ bps(x, z, n_triangles=1e7)", "from 1 to 225,000"),
        ("normal ~ bps(x, z, tri=T)", "tri= needs a Triangulation"),
        ("normal ~ bps(x)", "takes 2 variable(s), not 1"),
        ("normal ~ s(x, 5)", "Options need their names"),
        ("normal ~ s(f)", "f holds labels"),
        ("normal ~ vc(f, s(x))", "Use by=f"),
        ("normal ~ s(x, sp=1, df=3)", "give only one"),
        ("normal ~ s(x, df=30)", "from 1.00 to 9.00"),
        ("normal ~ s(x):z", "cannot be in an interaction"),
        ("normal ~ (1 | g)", "bs='re'"),
        ("normal ~ 2 * x", "inside I()"),
        ("normal ~ s(x", "    normal ~ s(x\n              ^"),
        ("normal ~ x z", "operator is missing"),
        ("normal ~ log(x)", "log(x) is infinite in 1 row"),
        ("normal ~ lgo(e)", "Did you mean 'log'?"),
        ("s(x)", "needs a response"),
        ("normal ~ 0", "no terms"),
        ("normal ~ s(x) + normal", "is also a predictor"),
        ("normal ~ pd", "pd gives a module"),
        ("normal ~ s(g, bs='mrf', neighbours=5)", "Give polygons="),
        ("f ~ x", "holds labels"),
        ("cbind(yes, no) ~ x", "family=Binomial()"),
    ],
)
def test_errors_name_the_culprit(data, formula, message):
    with pytest.raises(GeogamError, match=re.escape(message)):
        gam(formula, data)


@given(
    st.lists(
        st.text(min_size=1, max_size=6).filter(lambda name: "`" not in name),
        min_size=3,
        max_size=3,
        unique=True,
    ),
    st.sampled_from(["", " ", "\n  "]),
)
def test_any_names_and_spacing_survive(names, gap):
    y, a, b = names
    parsed = parse_formula(
        gap.join([f"`{y}`", "~", "s", "(", f"`{a}`", ")", "+", f"`{b}`"]), SMOOTH_NAMES
    )
    assert (parsed.response, parsed.smooths, parsed.parametric) == (
        quoted(y),
        [f"s({quoted(a)})"],
        [(quoted(b),)],
    )


@pytest.mark.parametrize("twin", ["süd", "Süd ", "Su\u0308d"])
def test_levels_that_look_alike_are_warned_of(data, twin):
    with pytest.warns(GeogamWarning, match="differ only in case, spacing or encoding"):
        gam("normal ~ f", data.assign(f=data.f.map({"a": "Süd", "b": twin, "c": "Nord"})))


def test_in_between_terms_adds_no_main_effect(data):
    """R's `x %in% f` is the interaction alone, and binds more tightly than `*`."""
    assert gam("normal ~ x %in% f", data).fitted.equals(gam("normal ~ f:x", data).fitted)
    assert gam("normal ~ z * x %in% f", data).coef.equals(gam("normal ~ z * f:x", data).coef)


def test_interaction_and_as_ordered(data):
    fit = gam("normal ~ 0 + interaction(f, w)", data)
    means = data.groupby(["f", "w"]).normal.transform("mean")
    assert np.allclose(fit.predict(data), means) and "interaction(f,w)[a.1]" in fit.coef
    assert len(gam("normal ~ s(x, by=as.ordered(f), k=4)", data).edf) == data.f.nunique() - 1
