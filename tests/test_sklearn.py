"""The estimators inside scikit-learn's tools."""

import pickle

import numpy as np
import pandas as pd
import polars
import pyarrow
import pytest
from numpy.testing import assert_allclose
from sklearn.model_selection import GridSearchCV, PredefinedSplit, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_estimator

from geogam import (
    GeogamError,
    GeogamWarning,
    Multinomial,
    OrderedCategorical,
    cross_validate,
    datasets,
    gam,
)
from geogam.sklearn import GAMClassifier, GAMRegressor


def test_a_pipeline_with_arrays(data):
    X = data[["x", "z", "w"]].to_numpy()
    pipeline = make_pipeline(StandardScaler(), GAMRegressor()).fit(X, data.normal)
    assert_allclose(pipeline.predict(X), gam("normal ~ s(x) + s(z) + w", data).fitted, atol=1e-4)


def test_cross_val_score_with_a_mesh(shoe):
    data, terms = datasets.horseshoe(300), "bps(lon, lat, tri=T)"
    estimator, split = GAMRegressor(terms, scope={"T": shoe}), PredefinedSplit(np.arange(300) % 3)
    scores = cross_val_score(
        estimator, data[["lon", "lat"]], data.y, cv=split, scoring="neg_mean_squared_error"
    )
    assert_allclose(-scores, cross_validate(f"y ~ {terms}", data, 3, scope={"T": shoe}).fold_mspe)


def test_grid_search_and_classification(data):
    labels = np.where(data.binary, "yes", "no")
    search = GridSearchCV(
        GAMClassifier(),
        {"terms": ["u", "s(x) + f"], "gamma": [1, 1.4]},
        cv=3,
        scoring="neg_log_loss",
    )
    search.fit(data[["x", "u", "f"]], labels)
    assert search.best_params_["terms"] == "s(x) + f"
    expected = gam("binary ~ s(x) + f", data, "binomial", gamma=search.best_params_["gamma"]).fitted
    assert_allclose(search.predict_proba(data[["x", "u", "f"]])[:, 1], expected)
    assert (search.predict(data[["x", "u", "f"]]) == np.where(expected > 0.5, "yes", "no")).all()
    with pytest.raises(GeogamError, match="3 classes"):
        GAMClassifier(family="binomial(probit)").fit(data[["x"]], data.f)


def test_several_classes(data):
    X, y = data[["x", "z"]], pd.cut(data.normal, 3, labels=["low", "middle", "high"])
    table, classes = X.assign(y=y, text=y.astype(str)), ["high", "low", "middle"]
    for model, expected in (
        (GAMClassifier("x + z"), gam(["text ~ x + z", "~ x + z"], table, "multinomial")),
        (GAMClassifier(["x", "z"], "multinomial"), gam(["text ~ x", "~ z"], table, "multinomial")),
        (GAMClassifier("x + z", "ocat"), gam("y ~ x + z", table, "ocat")),
    ):
        shares = expected.predict(X)[classes]
        assert model.fit(X, y).classes_.tolist() == classes
        assert_allclose(model.predict_proba(X), shares)
        assert model.score(X, y) == (shares.idxmax(axis=1) == table.text).mean()
    assert np.isfinite(
        cross_val_score(GAMClassifier("x"), X, y, cv=2, scoring="neg_log_loss")
    ).all()
    with pytest.warns(GeogamWarning, match="taken in the order 'high', 'low', 'middle'"):
        GAMClassifier("x", "ocat").fit(X, table.text)


def test_a_class_with_no_weight_has_no_chance(data):
    model = GAMClassifier("x").fit(data[["x"]], data.f, sample_weight=data.f != "b")
    shares = model.predict_proba(data[["x"]])
    expected = gam("f ~ x", data[data.f != "b"], "binomial").predict(data)
    assert_allclose(shares, np.column_stack([1 - expected, 0 * expected, expected]))


@pytest.mark.parametrize("family", ["multinomial", OrderedCategorical(), Multinomial])
def test_the_regressor_refuses_classes(data, family):
    with pytest.raises(GeogamError, match="(Multinomial|OrderedCategorical).*Use GAMClassifier"):
        GAMRegressor("x", family).fit(data[["x"]], data.w)


NAMES = [
    *("a`b", "`", "a ~ b", " a b ", 'it\'s "so"', "a\nb", "a\\", "", ".", "1", "x0", "in", "é²"),
    *("(response)", "(weights)", "(offset)", "s", "log", "TRUE", "pi", "Intercept", "s(x1)", "a:b"),
    *("x1.x", "offset(x1)", 7, 2.5, None, ("a", 1)),
]


@pytest.mark.parametrize("name", NAMES, ids=ascii)
def test_any_column_name(data, name):
    for column in ("x", "f"):
        X, weights = data[[column, "w"]][:80], 1 + data.u[:80].abs()
        expected = GAMRegressor().fit(X, data.normal[:80], weights).predict(X)
        X = X.set_axis(pd.Index([name, "x1"], dtype=object, tupleize_cols=False), axis=1)
        assert_allclose(GAMRegressor().fit(X, data.normal[:80], weights).predict(X), expected)


def test_odd_names_in_terms(data):
    X = data[["x", "z", "u"]].set_axis(["a ~ b", "c`d", ""], axis=1)
    expected = gam("normal ~ x + z + u", data).fitted
    for terms in (".", "`a ~ b` + x1 + x2", "`a ~ b` + Q('c`d') + x2"):
        assert_allclose(GAMRegressor(terms).fit(X, data.normal).predict(X), expected)
    with pytest.raises(GeogamError, match="only the right-hand side"):
        GAMRegressor("y ~ x1").fit(X, data.normal)


WEIGHTS = {"check_sample_weight_equivalence_on_dense_data": "30 free columns for 9 distinct rows"}
NO_CLASS = {"check_estimators_pickle": "it asks for the class of rows with missing values"}


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    ("estimator", "exceptions"), [(GAMRegressor(), WEIGHTS), (GAMClassifier(), WEIGHTS | NO_CLASS)]
)
def test_scikit_learns_own_checks(estimator, exceptions):
    results = check_estimator(estimator, expected_failed_checks=exceptions)
    assert {r["check_name"] for r in results if r["status"] == "xfail"} == set(exceptions)
    assert sum(r["status"] == "passed" for r in results) > 40


@pytest.mark.parametrize("convert", [polars.from_pandas, pyarrow.table])
def test_other_frames_and_pickling(data, convert):
    X = data[["x", "f"]].assign(day=np.datetime64("2020-01-01") + np.arange(300) % 50)
    fit = pickle.loads(pickle.dumps(GAMClassifier().fit(convert(X), data.binary)))
    expected = gam("binary ~ s(x) + f + s(day)", X.assign(binary=data.binary), "binomial").fitted
    assert_allclose(fit.predict_proba(convert(X))[:, 1], expected)
