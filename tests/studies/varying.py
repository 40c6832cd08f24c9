"""Kim & Wang's Table 1, and the size and power of the GQLR test."""

from geogam import datasets, gam, triangulate
from tests.studies.common import HORSESHOE_AREA, SCOPE, mse

TABLE_1 = {"gaussian": (0.14, 0.12), "poisson": (0.36, 0.18), "negbin": (0.40, 0.27)}
"""The best entries for n = 2000."""


def formula(options):
    return f"y ~ 0 + vc(x0, bps(lon, lat, {options})) + vc(x1, bps(lon, lat, {options}))"


def error_run(seed, family):
    grid = datasets.varying_coefficients(2000, seed=10_000)
    scope = {"T": triangulate(SCOPE["B"], 77)}
    fit = gam(
        formula("tri=T, d=3, r=1"),
        datasets.varying_coefficients(2000, family, seed),
        family,
        scope=scope,
    )
    return [
        HORSESHOE_AREA * mse(fit.effect(f"vc(x{j},bps(lon,lat))", grid)["fit"], grid[f"beta{j}"])
        for j in (0, 1)
    ]


def varying(study):
    for family, paper in TABLE_1.items():
        runs = study.replicate(error_run, 100, family)
        for j in (0, 1):
            study.report(
                f"{family}: MISE of beta{j}, {len(runs)} runs",
                runs[j].mean(),
                high=1.1 * paper[j],
                beside=f"paper {paper[j]}",
            )


def stationarity_run(seed, family, n, strength):
    # With 19 samples, p <= 0.05 means that the data's statistic is the largest of 20.
    data = datasets.varying_coefficients(n, family, seed, strength)
    fit = gam(formula("tri=T, d=2, r=1"), data, family, scope={"T": triangulate(SCOPE["B"], 35)})
    return [fit.test("vc(x1,bps(lon,lat))", "constant", n_sim=19, seed=[seed, 1]).p_value <= 0.05]


def stationarity(study):
    for family in ("gaussian", "poisson"):
        size = study.replicate(stationarity_run, 200, family, 1000, 0)[0]
        study.report(
            f"{family}: true constant rejected at 5%, {len(size)} runs", size.mean(), 0.02, 0.09
        )
        power = study.replicate(stationarity_run, 40, family, 1000, 1)[0]
        study.report(f"{family}: power, {len(power)} runs", power.mean(), 0.9)
