"""Searches that must not stop short, and what a fit must say when the data determine nothing."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from geogam import Gaussian, GeogamError, GeogamWarning, Poisson, Tweedie, bam, gam, load
from tests import shared_data
from tests.studies import calibration


@pytest.mark.parametrize("seed", [*range(24), 165, 268])
def test_the_score_is_as_low_as_mgcvs(seed):
    found = calibration.sweep_run(seed)
    assert found["converged"] and found["excess"] < 0.05
    if abs(found["excess"]) < 0.01 and not found["flat"]:
        assert found["aic"] < 0.1 and found["se"] < 0.01


@shared_data.needed
def test_a_term_is_brought_back_from_a_plateau():
    data = pd.read_csv(shared_data.FOLDER / "courses" / "CO2.csv")
    terms = "s(log(conc), k=5) + s(log(conc), k=5, m=1, by=Plant_uo) + s(Plant_uo, bs='re')"
    assert gam(f"log(uptake) ~ {terms}", data).score < -60.45  # mgcv 1.8-41: -60.452


@shared_data.needed
def test_the_dolphins_aic_and_corrected_errors_are_mgcvs():
    """mgcv 1.8-41's figures, for tw() and coordinates scaled to unit extent."""
    data = shared_data.survey("segdata")
    fit = gam("count ~ s(x, y) + offset(off.set)", data, Tweedie())
    se = fit.predict(data[:2], "link", se=True, covariance="corrected")["se"]
    assert fit.aic == pytest.approx(710.9565, abs=0.01)
    assert_allclose(se, [1.695128, 1.600393], rtol=1e-3)


@pytest.mark.parametrize("weight", [1e6, 1e13])
def test_one_huge_weight_does_not_flatten_the_curves(weight):
    data, weights = with_outlier(0.5), np.r_[weight, np.ones(299)]
    data.loc[0, "y"] = np.sin(3)
    fit = gam("y ~ s(x)", data, weights=weights)
    assert fit.converged and np.std(fit.fitted - np.sin(6 * data.x)) < 0.05


def test_tweedie_on_counts_says_where_its_power_ended():
    random = np.random.default_rng(0)
    x = random.random(300)
    fit = gam("y ~ s(x)", {"x": x, "y": random.poisson(np.exp(np.sin(6 * x)))}, Tweedie())
    assert fit.converged and fit.scale == pytest.approx(1, abs=0.01)
    assert "lower limit" in fit.notes[0]


@pytest.mark.parametrize(
    ("response", "family"),
    [
        ("claims", Tweedie()),
        ("claims", Tweedie(1.5, "inverse")),
        ("over", "quasipoisson"),
        ("over", "negbin"),
        ("over", Poisson("sqrt")),
        ("over", Poisson("identity")),
        ("positive", Gaussian("log")),
        ("binary", "quasibinomial"),
    ],
)
def test_separation_is_named_in_every_family_that_can_have_it(data, response, family):
    with pytest.warns(GeogamWarning, match="separation"):
        assert not gam(f"I({response} * (f != 'a')) ~ f + s(x)", data, family).converged


def with_outlier(value):
    random = np.random.default_rng(0)
    x = random.random(300)
    data = pd.DataFrame({"x": x, "y": np.sin(6 * x) + random.normal(0, 0.2, 300)})
    data.loc[0, "x"] = value
    return data.assign(z=random.random(300))


@pytest.mark.parametrize("term", ["s(x)", "s(x, bs='ts')", "s(x, z)"])
@pytest.mark.parametrize("value", [1e3, -1e4, 1e5])
def test_a_far_outlier_leaves_the_fit_that_a_nearer_one_does(term, value):
    near, data = gam(f"y ~ {term}", with_outlier(np.sign(value) * 200)), with_outlier(value)
    for rows in (data, data.sample(frac=1, random_state=0)):
        fit = gam(f"y ~ {term}", rows)
        assert fit.converged and fit.aic == pytest.approx(near.aic, abs=0.2)
        assert_allclose(fit.fitted.sort_index(), near.fitted, atol=0.01)


@pytest.mark.parametrize(
    ("term", "value"),
    [
        ("s(x)", 1e9),
        ("s(x, m=3)", 1e3),
        ("te(x, z)", 1e4),
        ("s(x, bs='ps')", 1e9),
        ("s(x, bs='tl')", 1e6),
    ],
)
def test_an_outlier_beyond_the_arithmetic_is_named(term, value):
    with pytest.raises(GeogamError, match=rf"^(s|te)\(x.*value {value:.7g}".replace("+", r"\+")):
        gam(f"y ~ {term}", with_outlier(value))


@pytest.mark.parametrize("order", ["abc", "bca"])
@pytest.mark.parametrize("fitter", [gam, bam])
def test_an_empty_cell_is_nan_whichever_level_is_first(data, order, fitter, tmp_path):
    data = data.assign(
        f=pd.Categorical(data.f, list(order)), side=np.where(data.v > 0, "up", "down")
    )
    with pytest.warns(GeogamWarning, match="Dropped"):
        fit = fitter("normal ~ f * side + s(x)", data[(data.f != "a") | (data.side != "up")])
    fit.save(tmp_path / "fit")
    new = pd.DataFrame({"f": list("aabb"), "side": ["up", "down"] * 2, "x": 0.5})
    for model in (fit, load(tmp_path / "fit")):
        with pytest.warns(GeogamWarning, match="1 of 4 rows get NaN, because the data do not"):
            assert model.predict(new, se=True).isna().all(axis=1).tolist() == [1, 0, 0, 0]


@pytest.mark.parametrize("terms", ["x + twin", "s(x) + twin", "s(x) + s(twin)"])
def test_variables_that_were_collinear_cannot_be_predicted_apart(data, terms):
    with pytest.warns(GeogamWarning, match="Dropped|fixed at zero"):
        fit = gam(f"normal ~ {terms}", data.assign(twin=1e6 * data.x + 3))
    with pytest.warns(GeogamWarning, match="1 of 2 rows get NaN"):
        assert fit.predict({"x": 0.5, "twin": [500_003, 6e5]}).isna().tolist() == [False, True]


def test_a_level_whose_rows_all_have_weight_zero_is_not_guessed(data):
    with pytest.warns(GeogamWarning, match="Dropped"):
        fit = gam("normal ~ f + s(x)", data, weights=1.0 * (data.f != "b"))
    for values in (lambda: fit.fitted, fit.predict):
        with pytest.warns(GeogamWarning, match="rows get NaN"):
            assert values().isna().equals((data.f == "b").rename(values().name))
