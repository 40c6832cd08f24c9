"""Prediction error on the horseshoe and on the two crash data sets."""

from geogam import NegBin, cross_validate, datasets, gam
from tests import shared_data
from tests.studies.common import SCOPE, mse


def horseshoe_run(seed):
    data, grid = datasets.horseshoe(600, 0.5, seed), datasets.horseshoe(4000, seed=10_000)
    terms = {"bps": "bps(lon, lat, boundary=B)", "tp": "s(lon, lat, k=100)"}
    return {
        name: mse(gam(f"y ~ {term}", data, scope=SCOPE).predict(grid), grid.truth)
        for name, term in terms.items()
    }


def horseshoe(study):
    runs = study.replicate(horseshoe_run, 100)
    study.report(f"MSE of bps, {len(runs)} runs", runs.bps.mean(), high=0.013)
    study.report("MSE of s(lon, lat, k=100)", runs.tp.mean())


def crashes(study):
    if not shared_data.FOLDER.is_dir():
        print(f"| skipped: {shared_data.ABSENT} | | | | |")
        return
    data, formula = shared_data.tampa()
    scope = {"B": shared_data.TAMPA_OUTLINE, "T": shared_data.mesh("tampa")}
    for name, term, high in [
        ("default mesh on the outline", "bps(Lon, Lat, boundary=B)", 137),
        ("the authors' mesh, d=2, r=1", "bps(Lon, Lat, tri=T, d=2, r=1)", None),
    ]:
        mspe = cross_validate(f"{formula} + {term}", data, family=NegBin(), scope=scope).mspe
        study.report(f"Tampa MSPE, {name}", mspe, high=high, beside="paper 140.81")
    data, formula = shared_data.florida("d=3")
    mspe = cross_validate(
        formula, data, family=NegBin(), scope={"T": shared_data.mesh("florida")}
    ).mspe
    study.report("Florida MSPE, d=3", mspe, high=176, beside="paper 174.53")
