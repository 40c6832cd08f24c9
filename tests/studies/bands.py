"""Example 1 of Yu et al., with a fourth covariate that is pure noise, on a mesh of their size."""

import numpy as np
import pandas as pd

from geogam import datasets, gam
from tests.studies.common import HORSESHOE_AREA, SCOPE, covers, mse

TABLE_1 = {
    ("poisson", 1000): (0.0051, 0.0037, 0.0035, 0.8057),
    ("poisson", 2000): (0.0027, 0.0019, 0.0016, 0.4465),
    ("negbin", 1000): (0.0079, 0.0063, 0.0064, 0.8490),
    ("negbin", 2000): (0.0040, 0.0034, 0.0033, 0.4662),
}
FORMULA = "y ~ s(x1) + s(x2) + s(x3) + s(noise) + bps(lon, lat, boundary=B, n_triangles=109)"


def run(seed, family, n):
    data, grid = datasets.geoadditive(n, family, seed), datasets.geoadditive(1500, seed=10_000)
    data["noise"] = np.random.default_rng([seed, 1]).random(n)
    fit, found = gam(FORMULA, data, family, scope=SCOPE), {}
    for j in (1, 2, 3):
        ordered = data.sort_values(f"x{j}")
        at = np.linspace(*ordered[f"x{j}"].iloc[[0, -1]], 50)
        # A fitted term sums to zero over the data, so that is how the truth is centred too.
        truth = np.interp(at, ordered[f"x{j}"], ordered[f"f{j}"]) - data[f"f{j}"].mean()
        for method in ("sbl", "simulation"):
            band = fit.scb(f"s(x{j})", method=method, at=at, n_sim=2000, seed=seed)
            found[f"cover {method} {j}"] = covers(band, truth).all()
            found[f"mise {method} {j}"] = np.trapezoid(
                (band["fit"] - truth - data[f"f{j}"].mean()) ** 2, at
            ) / np.ptp(at)
    surface = fit.effect("bps(lon,lat)", at=grid)["fit"] + fit.coef["Intercept"]
    found["surface"] = HORSESHOE_AREA * mse(surface, grid.surface)
    found["Wald"] = fit.summary(scb=False, moran=False).smooths.p_value["s(noise)"]
    for method in ("sbl", "simulation"):
        found[method] = fit.scb("s(noise)", method=method, n_sim=2000, seed=seed).attrs["p_value"]
    return found


def bands(study):
    everything = []
    for (family, n), paper in TABLE_1.items():
        runs = study.replicate(run, 300, family, n)
        everything.append(runs)
        means, name = runs.mean(), f"{family}, n={n}"
        for j in (1, 2, 3):
            spline = f"spline {means[f'mise simulation {j}']:.4f}"
            study.report(
                f"{name}: MISE of SBL f{j}",
                means[f"mise sbl {j}"],
                high=paper[j - 1],
                beside=spline,
            )
        study.report(f"{name}: MISE of the surface", means["surface"], high=paper[3])
        for j in (1, 2, 3):
            study.report(f"{name}: SBL coverage of f{j}", means[f"cover sbl {j}"], 0.93)
        for j in (1, 2, 3):
            study.report(
                f"{name}: simulation coverage of f{j}",
                means[f"cover simulation {j}"],
                0.92,
                0.99,
                known=0.994 if (family, n, j) == ("poisson", 1000, 3) else None,
            )
    for test in ("Wald", "sbl", "simulation"):
        each = ", ".join(f"{(runs[test] < 0.05).mean():.3f}" for runs in everything)
        pooled = pd.concat(everything)[test] < 0.05
        study.report(
            f"noise rejected at 5%, {test}, {len(pooled)} runs",
            pooled.mean(),
            high=0.07,
            beside=each,
        )
