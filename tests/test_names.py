"""Who wins when the user's code has something named like a term or a built-in function."""

import functools
import math

import numpy as np
import pytest
import scipy.stats
from numpy.testing import assert_allclose

import geogam.terms
from geogam import GeogamWarning, bam, gam, load
from geogam.formula.functions import FUNCTIONS
from geogam.formula.parse import parse_formula
from geogam.specs.reading import SMOOTH_NAMES

SQUARES = [lambda v: v**2, np.square, functools.partial(pow, exp=2), np.vectorize(lambda v: v * v)]


def smooths(terms, scope, built_in=SMOOTH_NAMES):
    return parse_formula(f"y ~ {terms}", built_in, scope=scope).smooths


@pytest.mark.parametrize("name", ["t2", "st"])
@pytest.mark.parametrize("fitter", [gam, bam])
def test_an_own_function_wins_over_a_later_term(data, tmp_path, name, fitter):
    with pytest.warns(GeogamWarning, match=rf"{name}\(\) was taken for your own function"):
        fit = fitter(f"normal ~ {name}(x):f", data, scope={name: SQUARES[0]})
    fit.save(tmp_path / "fit")
    expected = gam("normal ~ I(x^2):f", data).predict(data[:9])
    for own in (fit, load(tmp_path / "fit", functions={name: SQUARES[0]})):
        assert_allclose(own.predict(data[:9]), expected)


@pytest.mark.parametrize("square", SQUARES)
def test_names_added_in_future_yield_to_any_callable(data, monkeypatch, square):
    with pytest.warns(GeogamWarning, match="your own function"):
        assert not smooths("future(x)", {"future": square}, [*SMOOTH_NAMES, "future"])
    monkeypatch.setitem(FUNCTIONS, "future", np.sin)
    expected = gam("normal ~ I(x^2)", data).fitted
    for name in ("future", "interaction"):
        fit = gam(f"normal ~ {name}(x)", data, scope={name: square})
        assert_allclose(fit.predict(data), expected)
        assert "your own function" in fit.notes[0]


@pytest.mark.parametrize(
    "scope",
    [
        vars(geogam.terms),
        {"st": scipy.stats, "t2": math},
        dict.fromkeys(SMOOTH_NAMES, 3.0),
        dict.fromkeys(SMOOTH_NAMES, np.zeros(3)),
        dict.fromkeys(SMOOTH_NAMES, SQUARES[0]),
        {"st": lambda *anything: 0, "s": lambda *anything: 0, "te": print},
    ],
)
def test_namesakes_that_shadow_no_term(scope):
    terms = ["s(x)", "te(x,z)", "t2(x,z)", "st(bps(x,z),w)"]
    assert smooths(" + ".join(terms), scope) == terms


def test_a_term_keeps_options_that_the_own_function_lacks():
    assert smooths("t2(x, z, k=4)", {"t2": lambda a, b: a * b}) == ["t2(x,z,k=4)"]


@pytest.mark.parametrize("library", [math, np])
def test_a_library_does_not_replace_the_first_functions(data, library):
    formula = "normal ~ log(x + 1, 2) + I(z - mean(z)) + floor(3 * x)"
    fit = gam(formula, data, scope=vars(library))
    assert fit.coef.equals(gam(formula, data, scope={}).coef) and not fit.notes
