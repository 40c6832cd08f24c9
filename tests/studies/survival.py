"""Fields under a detection limit, and Cox models with a surface."""

import numpy as np
import pandas as pd

from geogam import Censored, CoxPH, datasets, gam
from geogam.datasets.fields import sum_of_waves
from tests.studies.common import mse


def limited_run(seed, reach, sites):
    """Half of the measurements are under one limit."""
    random = np.random.default_rng(seed)
    data = pd.DataFrame(random.random((sites, 2)), columns=["east", "north"])
    truth = sum_of_waves(data.to_numpy()[None] / reach, 1.0, 0, random)[0]
    value = np.exp(truth + random.normal(0, 0.5, sites))
    limit = np.median(value)
    data["lower"], data["upper"] = np.where(value < limit, 0, value), np.maximum(value, limit)
    fit = gam("cbind(lower, upper) ~ bps(east, north)", data, Censored("lognormal"))
    halved = gam(
        "log(y) ~ bps(east, north)", data.assign(y=np.where(value < limit, limit / 2, value))
    )
    found = [fit.predict(data, "link", se=True, estimate=own) for own in ("mode", "mean")]
    others = halved.predict(se=True)
    covered = [((own.lower < truth) & (truth < own.upper)).mean() for own in (*found, others)]
    return [
        *covered,
        *(np.sqrt(mse(own["fit"], truth)) for own in (*found, others)),
        fit.family.sigma,
    ]


def censored(study):
    designs = {"smooth": (0.15, 400, None), "rough": (0.05, 400, 0.91), "sparse": (0.15, 100, 0.91)}
    for name, (*design, known) in designs.items():
        mode, mean, halved, error, of_mean, of_halved, sigma = study.replicate(
            limited_run, 100, *design
        ).mean()
        beside = f"half the limit {halved:.3f}"
        study.report(f"{name}: limits cover", mode, 0.92, None, beside, known)
        study.report(f"{name}: the posterior mean's limits cover", mean, 0.92)
        beside = (
            f"errors {error:.3f} and {of_halved:.3f}; posterior mean {of_mean:.3f}; σ {sigma:.3f}"
        )
        study.report(
            f"{name}: error over that of half the limit", error / of_halved, None, 1, beside
        )


def cox_run(seed):
    data = datasets.survival(600, seed)
    fit = gam("Surv(time, died) ~ treated + s(age) + bps(east, north)", data, CoxPH())
    slope, chance = (
        fit.summary(scb=False, moran=False).parametric.loc["treated"],
        np.exp(-(0.5**0.8) * np.exp(data.truth)),
    )
    curves = [
        fit.predict(data, "survival", times=3, se=True, estimate=own) for own in ("mode", "mean")
    ]
    quartile = fit.predict(data, "quantile", q=0.25, se=True).droplevel(1, axis=1).fillna(np.inf)
    time = 6 * (-np.log(0.75) / np.exp(data.truth)) ** 1.25
    fading = fit.proportional_hazards().p_value < 0.05
    return [
        abs(slope.estimate + 0.5) < 1.96 * slope.se,
        *(chance.between(own.lower, own.upper).mean() for own in curves),
        time.between(quartile.lower, quartile.upper).mean(),
        *fading,
        fit.moran(null="model", alternative="two-sided").p_value < 0.05,
    ]


def cox(study):
    slope, mode, mean, quartile, *fading, moran = study.replicate(cox_run, 200).mean()
    study.report("the treatment's limits cover", slope, 0.92)
    study.report(
        "limits of survival to three years cover", mode, 0.92, 0.98, f"posterior mean {mean:.3f}"
    )
    study.report("limits of the first quartile cover", quartile, 0.92, 0.98)
    for term, rate in zip(["treated", "s(age)", "the surface", "all"], fading):
        study.report(f"proportional hazards rejected at 5%: {term}", rate, None, 0.085)
    study.report("Moran's I rejects the model", moran, None, 0.15)
