"""Fang & Chan's Tables 1 to 3."""

import numpy as np

from geogam import AR1, Matern, datasets, gam
from tests.studies.common import covers, mse

FORMULA = "y ~ s(east) + s(north)"
PAPER = {
    (5, "REML"): "0.934, 0.096; medians 0.999, 2.02, 0.044, 0.099",
    (5, "ML"): "0.919, 0.095; medians 0.900, 2.17, 0.038, 0.100",
    (10, "REML"): "0.942, 0.050; medians 1.004, 2.08, 0.043, 0.100",
    (10, "ML"): "0.936, 0.050; medians 0.951, 2.14, 0.040, 0.100",
}


def estimation_run(seed, periods, method, estimate):
    data = datasets.matern_errors(100, periods, seed=seed)
    fit = gam(
        FORMULA,
        data,
        method=method,
        correlation=Matern("east", "north", by="year", estimate=estimate),
    )
    predicted, found = fit.predict(se=True), dict(fit.correlation.params)
    found |= {
        "coverage": covers(predicted, data.truth).mean(),
        "mse": mse(predicted["fit"], data.truth),
    }
    return found | {"rho": found["range"] / found["nu"], "failed": not fit.converged}


def correlated(study):
    for periods in (5, 10):
        for method, estimate, count in (
            ("REML", "REML", 200),
            ("GCV", "REML", 100),
            ("GCV", "ML", 100),
        ):
            runs = study.replicate(estimation_run, count, periods, method, estimate)
            name = f"100 x {periods}, " + (
                "joint REML" if method == "REML" else f"GCV with {estimate}"
            )
            medians, restricted = runs.median(), estimate == "REML"
            paper = f"MSE {runs.mse.mean():.3f}; paper {PAPER[periods, estimate]}"
            study.report(
                f"{name}: coverage, {len(runs)} runs",
                runs.coverage.mean(),
                0.91 if restricted else None,
                beside=paper,
            )
            others = f"ν {medians.nu:.2f}, range/ν {medians.rho:.3f}, nugget {medians.nugget:.3f}"
            study.report(
                f"{name}: median σ²",
                medians.sigma2,
                *((0.9, 1.1) if restricted else ()),
                beside=others,
            )
            study.report(f"{name}: failed fits", runs.failed.sum(), high=0)


def selection_run(seed, sigma2):
    data = datasets.matern_errors(200, 1, sigma2, 1.1 - sigma2, linear=True, seed=seed)
    plain, spatial = gam(FORMULA, data), gam(FORMULA, data, correlation=Matern("east", "north"))
    return {
        "right": (spatial.log_evidence > plain.log_evidence) == (sigma2 > 0),
        "failed": not spatial.converged,
    }


def serial_run(seed, rho, count):
    t = np.arange(count)
    root = np.linalg.cholesky(rho ** np.abs(t - t[:, None]))
    data = {"t": t, "y": root @ np.random.default_rng(seed).normal(size=count)}
    fit = gam("y ~ s(t)", data, correlation=AR1("t"))
    bootstrap = fit.test("s(t)", "linear", n_sim=19, seed=seed)
    return [bootstrap.p_value <= 0.05, fit.anova().p_value.iloc[0] < 0.05]


def serial(study):
    for rho, count in ((0.7, 120), (0.85, 60)):
        runs = study.replicate(serial_run, 200, rho, count)
        name = f"ρ = {rho}, n = {count}: test() rejects a true line, {len(runs)} runs"
        study.report(name, runs[0].mean(), high=0.085, beside=f"Wald's test {runs[1].mean():.3f}")


def selection(study):
    for name, sigma2, paper in (("independent", 0.0, 0.790), ("correlated", 1.0, 0.964)):
        runs = study.replicate(selection_run, 200, sigma2)
        least = paper - 2 * np.sqrt(paper * (1 - paper) / len(runs))
        study.report(
            f"{name} errors: true model chosen, {len(runs)} runs",
            runs.right.mean(),
            least,
            beside=f"paper {paper}",
        )
        study.report(f"{name} errors: failed fits", runs.failed.sum(), high=0)
