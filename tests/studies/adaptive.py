"""Chapter 17 of Ruppert, Wand & Carroll, and the adaptive and space-time surfaces."""

import numpy as np
import pandas as pd

from geogam import cross_validate, datasets, gam
from tests import shared_data
from tests.studies.accuracy import FIELDS, SURVEYS
from tests.studies.common import SCOPE, covers, mse


def doppler_run(seed):
    data = datasets.doppler(400, 6, 0.2, seed)
    fits = {
        "REML": ("ad(x, k=80, m=6)", "REML"),
        "GCV": ("ad(x, k=80, m=6)", "GCV"),
        "global": ("ad(x, k=80, m=1)", "REML"),
    }
    return {
        name: mse(gam(f"y ~ {term}", data, method=method).fitted, data.truth)
        for name, (term, method) in fits.items()
    }


def bump_run(seed):
    data = datasets.bump(seed=seed)
    fit = gam("y ~ ad(x, k=40, m=5)", data)
    kinds = ("bayesian", "corrected", "kass-steffey", "conservative")
    return {
        kind: covers(fit.predict(se=True, covariance=kind), data.truth).mean() for kind in kinds
    }


def peak_errors(seed):
    """A narrow peak on one arm of the horseshoe: the errors of ad(bps) and of bps."""
    data = datasets.horseshoe(1500, 0.3, seed)
    peak = 3 * np.exp(-((data.lon - 2) ** 2 + (data.lat - 0.5) ** 2) / 0.04)
    data, surface = data.assign(y=data.y + peak), "bps(lon, lat, boundary=B, n_triangles=200)"
    return [
        mse(gam(f"y ~ {term}", data, scope=SCOPE).fitted, data.truth + peak)
        for term in (f"ad({surface})", surface)
    ]


def space_time_errors(seed):
    """A surface that swings over time: the errors of the product and of the additive model."""
    data = datasets.horseshoe(1500, 0.3, seed)
    data["year"] = np.random.default_rng([seed, 1]).integers(2000, 2012, len(data))
    change = data.truth * np.sin((data.year - 2000) / 3) / 3
    data, surface = data.assign(y=data.y + change), "bps(lon, lat, boundary=B, n_triangles=50)"
    terms = (f"te({surface}, s(year))", f"{surface} + s(year)")
    return [
        mse(gam(f"y ~ {term}", data, scope=SCOPE).fitted, data.truth + change) for term in terms
    ]


def adaptive(study):
    runs = study.replicate(doppler_run, 20)
    study.report(
        f"(17.10): MSE of ad(x, k=80, m=6), {len(runs)} runs", runs.REML.mean(), high=0.004
    )
    study.report("(17.10): the same by GCV", runs.GCV.mean())
    study.report("(17.10): one global penalty", runs["global"].mean())
    runs = study.replicate(bump_run, 100)
    for kind, coverage in runs.mean().items():
        study.report(
            f"(17.11): mean coverage, {kind}, {len(runs)} runs",
            coverage,
            None if kind == "bayesian" else 0.93,
        )
    for name, run, rival in (
        ("ad(bps)", peak_errors, "bps"),
        ("te(bps, s(year))", space_time_errors, "bps + s(year)"),
    ):
        runs = study.replicate(run, 10)
        study.report(
            f"MSE of {name}, {len(runs)} runs",
            runs[0].mean(),
            high=runs[1].mean(),
            beside=f"the limit is {rival}",
        )


def gaussian_fields():
    """Each one's name, data, formula and any boundary."""
    for name, load in FIELDS.items():
        yield name, *load()[:3]
    if not shared_data.FOLDER.is_dir():
        return
    yield "Aral Sea", *SURVEYS["Aral Sea"]()[:3]
    scallops = shared_data.table("scallop").set_axis(["lat", "lon", "catch"], axis=1)
    yield "scallops", scallops, "log(catch + 1) ~ bps(lon, lat)", None
    logit = "log((NO_INF + 0.5) / (NO_EXAM - NO_INF + 0.5))"
    villages = pd.read_csv(shared_data.FOLDER / "health" / "loaloa.csv")
    yield "Loa loa", villages, f"{logit} ~ bps(LONGITUDE, LATITUDE)", None
    yield "sea depth", shared_data.survey("pcod"), "log(depth) ~ bps(X, Y)", None
    yield "sea temperature", shared_data.survey("mack"), "temp.surf ~ bps(lon, lat)", None
    yield "land temperature", shared_data.survey("satellite"), "temp ~ bps(lon, lat)", None


def harm(study):
    ratios = []
    for name, data, formula, boundary in gaussian_fields():
        data = data.sample(min(len(data), 2500), random_state=0).sort_index()
        rest, _, surface = formula.partition("bps(")
        terms = (f"ad(bps({surface})", f"ad(bps({surface}, shrink=0)", f"bps({surface}")
        shrunk, free, plain = (
            cross_validate(rest + term, data, 5, scope={"B": boundary}).mspe for term in terms
        )
        ratios.append(shrunk / plain)
        study.report(f"{name}: ad(bps) over bps", ratios[-1], beside=f"unshrunk {free / plain:.3f}")
    study.report("their mean", np.mean(ratios), high=1.02)
