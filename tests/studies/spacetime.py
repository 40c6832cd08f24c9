"""Whether st() recovers a field's correlation in time, and its intervals cover."""

import numpy as np
import shapely

from geogam import datasets, gam
from tests.studies.common import covers

SCOPE = {"B": shapely.box(0, 0, 1, 1)}


def spacetime_run(seed, surface, family):
    """Year 4 is missing, and year 9 is the future."""
    data = datasets.space_time(periods=9, seed=seed)
    mean = np.exp(data.truth) if family == "poisson" else data.truth
    if family == "poisson":
        data["y"] = np.random.default_rng(seed).poisson(mean)
    seen = ~data.year.isin([4, 9])
    fit = gam(
        f"y ~ x + st({surface}(east, north, boundary=B), year)", data[seen], family, scope=SCOPE
    )
    rho, inside = (
        fit.hyperparameters.iloc[-1],
        covers(fit.predict(data, "link", se=True), data.truth),
    )
    totals = covers(fit.total(data[seen], by="year"), mean[seen].groupby(data.year).sum())
    years = [inside[rows].mean() for rows in (seen, data.year == 4, data.year == 9)]
    return [rho["estimate"], rho["lower"] < 0.7 < rho["upper"], *years, totals.mean()]


def spacetime(study):
    for surface, family in (("matern", "gaussian"), ("bps", "gaussian"), ("matern", "poisson")):
        runs, name = study.replicate(spacetime_run, 40, surface, family), f"{surface}, {family}:"
        near = np.mean(abs(runs[0] - 0.7) < 0.1)
        study.report(
            f"{name} mean ρ, {len(runs)} runs", runs[0].mean(), 0.6, 0.8, f"{near:.0%} within 0.1"
        )
        study.report(f"{name} coverage of ρ", runs[1].mean())
        for column, where in enumerate(["fitted years", "a missing year", "the next year"], 2):
            known = 0.914 if (name, where) == ("matern, gaussian:", "the next year") else None
            study.report(f"{name} coverage in {where}", runs[column].mean(), 0.92, known=known)
        study.report(f"{name} coverage of yearly totals", runs[5].mean())
