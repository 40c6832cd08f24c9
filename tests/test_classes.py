"""Responses that are classes, where some are rare or the data are large."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from geogam import GeogamError, Multinomial, OrderedCategorical, bam, cross_validate, gam
from geogam.fitting import streaming

FORMULAS = {OrderedCategorical: "grade ~ x", Multinomial: ["factor(grade) ~ x", *["~ x"] * 2]}


@pytest.fixture
def grades():
    random = np.random.default_rng(0)
    x = random.random(600)
    return pd.DataFrame({"x": x, "grade": np.digitize(3 * x + random.logistic(size=600), [0, 1.5])})


def with_rare(grades, rare, rows):
    """The classes 1 to 4, of which one is only on some rows."""
    grade = grades.grade + 1 + (grades.grade + 1 >= rare)
    return grades.assign(grade=grade.mask(grades.index.isin(rows), rare))


@pytest.mark.parametrize("family", FORMULAS)
@pytest.mark.parametrize("rare", [1, 2, 4])
def test_a_class_in_one_fold_is_named_and_one_in_two_is_scored(grades, family, rare):
    with pytest.raises(GeogamError, match=f"class {rare} of .* only in fold 1, on 2 row.* Merge"):
        cross_validate(FORMULAS[family], with_rare(grades, rare, [1, 4]), 3, family=family)
    data = with_rare(grades, rare, range(6))
    held_out = []
    for fold in range(3):
        is_held = data.index % 3 == fold
        shares = gam(FORMULAS[family], data[~is_held], family).predict(data[is_held]).to_numpy()
        held_out += list(shares[np.arange(200), data.grade[is_held] - 1])
    found = cross_validate(FORMULAS[family], data, 3, family=family)
    assert found.log_score == pytest.approx(-np.log(held_out).mean(), rel=1e-5)


def test_given_cuts_need_no_row_in_a_class(grades):
    family = OrderedCategorical(cuts=[0, 1.5, 8])
    assert cross_validate("grade ~ x", with_rare(grades, 4, [1]), 3, family=family).log_score < 1.2


@pytest.mark.parametrize("family", FORMULAS)
def test_a_large_bam_keeps_a_rare_class_and_gives_every_row(grades, family, monkeypatch):
    monkeypatch.setattr(streaming, "SAMPLE_ROWS", 40)
    data = with_rare(grades, 4, [100, 350, 590])
    large = bam(FORMULAS[family], data, family, block_size=250)
    whole = gam(FORMULAS[family], data, family)
    assert large._model.sampled
    assert_allclose(large.fitted, whole.fitted, atol=1e-4)
    assert_allclose(large.predict(), whole.predict(), atol=1e-4)
    assert large.draws(n=2).index.equals(whole.draws(n=2).index)
    assert_allclose(large.residuals("quantile"), whole.residuals("quantile"), atol=0.01)
