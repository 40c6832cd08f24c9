"""Large fits work from the sparse factor, and give what the full covariance would."""

import tracemalloc
from functools import partialmethod

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from geogam import GeogamError, gam, load
from geogam.engine.search import Search
from geogam.inference.diagnostics import checks
from geogam.inference.hypotheses import significance
from geogam.interface import attributes
from geogam.model import covariances


def table(count):
    random = np.random.default_rng(0)
    data = pd.DataFrame(random.random((count, 3)), columns=["e", "n", "t"])
    data["site"], data["kind"] = (
        (data.e * 150).astype(int).astype(str),
        random.choice(["a", "b"], count),
    )
    return data.assign(
        y=random.normal(
            np.sin(6 * data.e) * data.n + data.t**2 + np.sin(900 * data.site.astype(int)) / 3, 0.3
        )
    )


@pytest.fixture(scope="module")
def twins(tmp_path_factory):
    """One fit, with its covariance formed and left as a factor."""
    path = tmp_path_factory.mktemp("fits") / "fit"
    formula = "y ~ kind + s(t) + bps(e, n, by=kind, n_triangles=150) + s(site, bs='re')"
    gam(formula, table(900)).save(path)
    formed, factored = load(path), load(path)
    assert isinstance(formed._model.covariance, covariances.FullCovariance)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(covariances, "FORMED_UP_TO", 0)
        assert isinstance(factored._model.covariance, covariances.FactoredCovariance)
    return formed, factored


@pytest.mark.parametrize("covariance", ["bayesian", "corrected", "frequentist"])
def test_standard_errors_from_the_factor(twins, covariance):
    # Sites are moved to places where they were never seen, which is off the factor's pattern.
    new = table(900)[:80].assign(site=lambda rows: rows.site[::-1].to_numpy())
    a, b = "bps(e,n):kinda", "bps(e,n):kindb"
    for ask in (
        lambda m: m.predict(new, se=True, covariance=covariance),
        lambda m: m.predict(new, "terms", se=True, covariance=covariance),
        lambda m: m.predict(new, se=True, exclude=[a, "s(t)"], covariance=covariance),
        lambda m: m.effect(a, new, minus=b, covariance=covariance),
        lambda m: m.effect(a, new, null="constant", covariance=covariance),
        lambda m: m.scb("s(t)", deriv=1, covariance=covariance),
        lambda m: m.vcov(covariance),
    ):
        assert_allclose(*map(ask, twins), rtol=1e-4, atol=1e-6)
    matrix = twins[0].predict(new, "lpmatrix")
    for dropped in ((), (a, b)):
        kept = matrix * ~matrix.columns.str.startswith(dropped)
        expected = np.sqrt((kept @ twins[0].vcov(covariance) * kept).sum(axis=1))
        found = twins[1].predict(new, se=True, exclude=dropped, covariance=covariance)
        assert_allclose(found["se"], expected, rtol=1e-4)


def test_the_summary_and_checks_from_the_factor(twins, monkeypatch):
    exact, concurvity = twins[0].summary(), twins[0].concurvity()
    assert_allclose(twins[1].aic, twins[0].aic, rtol=1e-6)
    assert_allclose(twins[1].summary().parametric, exact.parametric)
    monkeypatch.setattr(significance, "_EXACT_SIZE", 5)
    monkeypatch.setattr(checks, "MOST_COEFFICIENTS", 600)
    assert_allclose(twins[1].summary().smooths.iloc[:3, :3], exact.smooths.iloc[:3, :3], rtol=0.1)
    lowered = (concurvity - twins[1].concurvity())["observed"]
    assert lowered.between(0, 0.2).all() and lowered.filter(like="bps").max() < 0.01


def test_vcov_states_its_limit(twins, monkeypatch):
    monkeypatch.setattr(attributes, "_MAX_VCOV", 500)
    with pytest.raises(GeogamError, match="limited to 500 coefficients"):
        twins[1].vcov()


@pytest.mark.parametrize(
    ("term", "select"),
    [
        ("s(t) + bps(e, n, n_triangles=8000)", True),
        ("te(bps(e, n, n_triangles=2700), s(t, k=3))", False),
        ("ad(bps(e, n, n_triangles=8000), m=2)", False),
    ],
)
def test_a_large_fit_never_holds_a_square_matrix(term, select, tmp_path, monkeypatch):
    # A few steps of the search need as much memory as many.
    monkeypatch.setattr(Search, "run", partialmethod(Search.run, slack=3.0))
    data = table(3000)
    tracemalloc.start()
    large = gam(f"y ~ {term}", data, select=select)
    large.summary(), large.plot(), large.save(tmp_path / "fit")
    predictions = large.predict(data[:100], se=True, covariance="corrected")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    square = 8 * len(large.coef) ** 2
    assert large.converged and square > 1.1e9 and peak < square / 3
    assert (tmp_path / "fit").stat().st_size < square / 20
    assert (
        load(tmp_path / "fit")
        .predict(data[:100], se=True, covariance="corrected")
        .equals(predictions)
    )
