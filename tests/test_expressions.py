"""Operators against R's values, and the term algebra against R's and formulaic's terms."""

import json

import formulaic
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from geogam import GeogamError, gam
from geogam.formula.evaluate import Evaluator, Memory
from geogam.formula.parse import parse_formula
from geogam.tables.table import Table
from tests.shared_data import FIXTURES

FROM_R = json.loads((FIXTURES / "expressions.json").read_text())


def test_values_are_rs():
    evaluate = Evaluator(Table(pd.DataFrame(FROM_R["data"])), Memory(), {})
    for text, expected in FROM_R["values"].items():
        if expected == ["error"]:
            with pytest.raises(GeogamError, match="not a valid expression"):
                evaluate(text)
        else:  # JSON has no infinity, so R wrote that as missing
            found = pd.Series(evaluate(text)).to_numpy(dtype=float, na_value=np.nan)
            found = np.where(np.isfinite(found), found, np.nan)
            assert_allclose(found, np.array(expected, dtype=float), atol=1e-12, err_msg=text)


def test_pythons_operators_keep_pythons_precedence(data):
    fit = gam("normal ~ I(3 * w % 2) + I(7 * w // 2)", data)
    assert fit.predict({"w": [1, 2]}, "lpmatrix").iloc[:, 1:].values.tolist() == [[1, 3], [0, 7]]


def test_a_long_sum(data):
    fit = gam(f"normal ~ I({' + '.join(['x'] * 250)})", data)
    assert_allclose(fit.fitted, gam("normal ~ x", data).fitted)


@pytest.mark.parametrize("formula", FROM_R["terms"])
def test_terms_are_rs(formula):
    expected = {frozenset(label.split(":")) for label in FROM_R["terms"][formula]}
    assert set(map(frozenset, parse_formula(f"y ~ {formula}", ()).parametric)) == expected


TERMS = st.recursive(
    st.sampled_from("abcde"),
    lambda inner: (
        st.tuples(inner, st.sampled_from(["+", "+", "-", "*", ":", "/"]), inner).map(" ".join)
        | st.tuples(inner, st.sampled_from(["", "^2", "**3"])).map(lambda p: f"({p[0]}){p[1]}")
    ),
    max_leaves=7,
)


@settings(max_examples=300)
@given(
    st.sampled_from(["", "0 +", "-1 +", "1 +"]), TERMS, st.sampled_from(["", "- 1", "+ 0", "+ 1"])
)
def test_terms_come_in_formulaics_order(first, terms, last):
    text = f"{first} {terms} {last}"
    try:
        expected = [tuple(f.expr for f in term.factors) for term in formulaic.Formula(text)]
    except TypeError:  # nesting within nothing
        with pytest.raises(GeogamError):
            parse_formula(f"y ~ {text}", ())
    else:
        parsed = parse_formula(f"y ~ {text}", ())
        assert [("1",)] * parsed.intercept + parsed.parametric == expected
