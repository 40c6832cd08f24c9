"""A size that changes the algorithm does not change the answer. Each is moved past one model."""

import importlib
import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from geogam import gam
from geogam.inference.hypotheses import significance

FORMULA = "y ~ s(t) + s(u) + bps(e, n, n_triangles=220) + s(site, bs='re') + s(crew, bs='re')"
EXACT, DRAWN = 1e-3, 0.04
"""The relative differences allowed where both algorithms are exact, and where one draws or bins."""
THRESHOLDS = {
    "engine.likelihood.SPARSE_FROM": ((10**6, 1), EXACT),
    "design.identify.ROTATED_UP_TO": (0, EXACT),
    "design.blocks.BLOCK_ROWS": (400, EXACT),
    "design.blocks.KEPT_BYTES": (0, EXACT),
    "smooths.piecewise._FEW_PIECES": (0, EXACT),
    "design.penalties._KEPT_UP_TO": (0, EXACT),
    "algebra.frontal.FEW_COLUMNS": (0, EXACT),
    "algebra.frontal._WORTH_FREEING": (0, EXACT),
    "algebra.fronts._LISTED_ENTRIES": (0, EXACT),
    "engine.estimate._KEPT_ENTRIES": (0, EXACT),
    "algebra.dissection.LEAF_SIZE": (20, EXACT),
    "engine.likelihood._MANY_SOLVES": (0, EXACT),
    "engine.restarts._CHEAP_WORK": (1e12, EXACT),
    "engine.search._MANY_ROWS": (0, EXACT),
    "model.covariances.FORMED_UP_TO": (0, EXACT),
    "model.curvature.MOST_ROWS": (0, 0.1),  # the search's own Hessian, for "corrected" alone
    "inference.uncertainty.smoothing_uncertainty._SECOND_ORDER_WORK": (0, DRAWN),
    "inference.hypotheses.significance._EXACT_SIZE": (5, DRAWN),
    "inference.hypotheses.random_effects._EXACT_SIZE": (5, DRAWN),
    "inference.bands.backfit._EXACT_ROWS": (0, DRAWN),
    "inference.bands.backfit._ABSORBING_ROWS": (800, DRAWN),
    "inference.bands.simulated._MOST_POINTS": (800, DRAWN),
    "inference.diagnostics.moran_model._EXACT_SITES": (2000, DRAWN),
}


def fitted():
    """Weak effects, so that every p-value is where a jump would show."""
    random = np.random.default_rng(2)
    data = pd.DataFrame(random.random((900, 4)), columns=["e", "n", "t", "u"])
    site, crew = random.integers(0, 220, 900), random.integers(0, 12, 900)
    effects = random.normal(0, 0.12, 220)[site] + random.normal(0, 0.05, 12)[crew]
    eta = 1.5 + 0.1 * np.sin(6 * data.e) * data.n + 0.06 * np.sin(5 * data.t) + effects
    data = data.assign(site=site.astype(str), crew=crew.astype(str), y=random.poisson(np.exp(eta)))
    return gam(FORMULA, data, "poisson"), data[:20]


def results(fit, rows):
    summary = fit.summary()
    return {
        "fit": np.r_[fit.predict(rows, se=True).to_numpy().ravel(), fit.aic, fit.edf_total],
        "corrected": fit.predict(rows, se=True, covariance="corrected")["se"],
        "total": fit.total(rows),
        "Wald": stats.norm.isf(summary.smooths.p_value),
        "bands": stats.norm.isf(summary.smooths.scb_p_value.clip(0.01, 0.99)),
        "Moran": stats.norm.isf(summary.moran_model.p_value),
    }


@pytest.fixture(scope="module")
def untouched():
    return pickle.dumps(fitted())


@pytest.fixture(scope="module")
def usual(untouched):
    return results(*pickle.loads(untouched))


@pytest.mark.parametrize("name", THRESHOLDS)
def test_the_other_side_of_a_threshold(untouched, usual, name, monkeypatch):
    module, _, constant = name.rpartition(".")
    value, tolerance = THRESHOLDS[name]
    monkeypatch.setattr(importlib.import_module(f"geogam.{module}"), constant, value)
    is_after_the_fit = name.startswith(("model.", "inference."))
    found = results(*(pickle.loads(untouched) if is_after_the_fit else fitted()))
    for key in ("fit", "corrected"):
        assert_allclose(found[key], usual[key], rtol=tolerance, err_msg=key)
    assert_allclose(found["total"], usual["total"], rtol=DRAWN)
    # P-values are compared as normal scores. Those of the bands are always from draws.
    for key, allowed in (("Wald", 5 * tolerance), ("Moran", 5 * tolerance), ("bands", 5 * DRAWN)):
        assert_allclose(found[key], usual[key], atol=allowed, err_msg=key)


@pytest.mark.parametrize("options", ["fx=TRUE", "sp=1e-3"])
def test_a_term_of_very_high_rank_is_tested_alike_by_its_moments(options, monkeypatch):
    """Such a rank is reached only by a term that is hardly penalised."""
    random = np.random.default_rng(0)
    data = pd.DataFrame(random.random((600, 2)), columns=["e", "n"])
    data["y"] = random.normal(0.3 * np.sin(6 * data.e) * data.n)
    fit = gam(f"y ~ s(e, n, k=60, {options})", data)
    by_wald = fit.anova().p_value.iloc[-1]
    monkeypatch.setattr(significance, "_EXACT_SIZE", 5)
    monkeypatch.setattr(significance, "_LARGEST_RANK", 0)
    scores = stats.norm.isf([by_wald, fit.anova().p_value.iloc[-1]])
    assert 0.001 < by_wald < 0.9 and np.ptp(scores) < 5 * DRAWN
