"""The estimators inside scikit-learn's tools."""

import pickle

import numpy as np
import polars
import pyarrow
import pytest
from numpy.testing import assert_allclose
from sklearn.model_selection import GridSearchCV, PredefinedSplit, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_estimator

from geogam import GeogamError, cross_validate, datasets, gam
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
        GAMClassifier().fit(data[["x"]], data.f)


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
