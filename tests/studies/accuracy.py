"""Prediction error on the horseshoe, on six real fields, and on the two crash data sets."""

import numpy as np

from geogam import NegBin, Tweedie, cross_validate, datasets, gam
from tests import shared_data
from tests.studies.common import SCOPE, covers, mse


def horseshoe_run(seed):
    data, grid = datasets.horseshoe(600, 0.5, seed), datasets.horseshoe(4000, seed=10_000)
    terms = {
        "bps": "bps(lon, lat, boundary=B)",
        "anisotropic": "bps(lon, lat, boundary=B, anisotropy=TRUE)",
        "tp": "s(lon, lat, k=100)",
    }
    tables = {
        name: gam(f"y ~ {term}", data, scope=SCOPE).predict(grid, se=True)
        for name, term in terms.items()
    }
    errors = {name: mse(table["fit"], grid.truth) for name, table in tables.items()}
    return errors | {"coverage": covers(tables["bps"], grid.truth).mean()}


def horseshoe(study):
    runs = study.replicate(horseshoe_run, 100)
    study.report(
        f"MSE of bps, {len(runs)} runs", runs.bps.mean(), high=0.0122, beside="soap 0.0097"
    )
    study.report("its 95% intervals' coverage", runs.coverage.mean(), low=0.93)
    study.report("MSE with anisotropy=TRUE", runs.anisotropic.mean())
    study.report("MSE of s(lon, lat, k=100)", runs.tp.mean())


# name: the data, the formula, any boundary, the required error, and the best peer's
FIELDS = {
    "Boston": lambda: (
        datasets.boston().data,
        "log(value) ~ s(rooms) + s(log(crime)) + bps(lon, lat, boundary=B)",
        datasets.boston().boundary,
        0.027,
        0.0255,
    ),
    "wheat": lambda: (datasets.wheat().data, "grain ~ bps(x, y)", None, 0.192, 0.1901),
    "Lucas": lambda: (
        datasets.lucas_houses().data,
        "log(price) ~ s(log(area)) + s(built) + factor(year) + bps(x, y)",
        None,
        0.08,
        None,
    ),
}
SURVEYS = {
    "Aral Sea": lambda: (
        shared_data.survey("aral"),
        "chl ~ bps(lon, lat, boundary=B)",
        shared_data.survey("aral_bnd"),
        2.95,
        2.893,
    ),
    "mackerel": lambda: (
        shared_data.survey("mack"),
        "egg.count ~ bps(lon, lat) + offset(log.net.area)",
        None,
        3.05,
        3.044,
    ),
    "pcod": lambda: (
        shared_data.survey("pcod"),
        "density ~ s(log(depth)) + bps(X, Y)",
        None,
        23.5,
        22.26,
    ),
}


def field_error(name, estimate="mode"):
    """The five-fold error, what is required of it, and the best peer's."""
    data, formula, boundary, required, peer = (FIELDS | SURVEYS)[name]()
    if name not in ("mackerel", "pcod"):
        return cross_validate(formula, data, 5, scope={"B": boundary}).mspe, required, peer
    y, root = (
        data[formula.split()[0]],
        np.sqrt(cross_validate(formula, data, 5, family=Tweedie(), estimate=estimate).predictions),
    )
    return np.mean(4 * (np.sqrt(y) - root) ** 2 / root), required, peer  # the deviance at power 1.5


def fields(study):
    for name in FIELDS | (SURVEYS if shared_data.FOLDER.is_dir() else {}):
        error, required, peer = field_error(name)
        study.report(name, error, high=required, beside=f"best peer {peer}" if peer else "")
        if name in ("mackerel", "pcod"):
            mean = field_error(name, "mean")[0]
            study.report(f"{name}, posterior mean", mean, high=21 if name == "pcod" else required)


def crashes(study):
    if not shared_data.FOLDER.is_dir():
        print(f"| skipped: {shared_data.ABSENT} | | | | |")
        return
    data, formula = shared_data.tampa()
    scope = {"B": shared_data.TAMPA_OUTLINE, "T": shared_data.mesh("tampa")}
    for name, term, high, beside in [
        ("default mesh on the outline", "bps(Lon, Lat, boundary=B)", 134.5, "best peer 133.6"),
        ("the authors' mesh, d=2, r=1", "bps(Lon, Lat, tri=T, d=2, r=1)", None, "paper 140.81"),
    ]:
        mspe = cross_validate(f"{formula} + {term}", data, family=NegBin(), scope=scope).mspe
        study.report(f"Tampa MSPE, {name}", mspe, high=high, beside=beside)
    for name, options, high, beside in [
        ("default space", "", 172.3, "best peer 172.31"),
        ("d=3", "d=3", 176, "paper 174.53"),
    ]:
        data, formula = shared_data.florida(options)
        mspe = cross_validate(
            formula, data, family=NegBin(), scope={"T": shared_data.mesh("florida")}
        ).mspe
        study.report(f"Florida MSPE, {name}", mspe, high=high, beside=beside)
