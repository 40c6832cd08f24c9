"""Do p-values, bands and Moran's I keep their levels when x is tangled with the other terms?"""

import json

import numpy as np
import pandas as pd

from geogam import gam
from geogam.inference.hypotheses.significance import smooth_table
from tests.fixtures import sweep
from tests.shared_data import FIXTURES
from tests.studies.common import covers

ROWS = 300
OTHER_TERMS = {
    "independent": "s(z)",
    "correlated": "s(z)",
    "spatial": "bps(e, n)",
    "grouped": "s(g, bs='re')",
}


def curve(x):
    return 0.5 * np.sin(2 * np.pi * (x - x.min()) / np.ptp(x))


def draw(seed, design, family, curved):
    """The data, with `truth` for the centred effect of x."""
    random = np.random.default_rng([seed, curved, 1])
    data = pd.DataFrame(random.random((ROWS, 4)), columns=["x", "z", "e", "n"])
    rest = np.sin(4 * data.z)
    if design == "correlated":
        # Uniform variables whose correlation is 0.9.
        data["x"] = data.z + np.sqrt(1 / 0.81 - 1) * (data.x - 0.5)
    elif design == "spatial":
        data["x"] = np.sin(3 * data.e) + data.n**2 + random.normal(0, 0.1, ROWS)
        rest = np.sin(4 * data.e) * np.cos(3 * data.n)
    elif design == "grouped":
        group = np.arange(ROWS) % 30
        data["x"], data["g"] = random.random(30)[group], group.astype(str)
        rest = random.normal(0, 0.3, 30)[group]
    effect = curve(data.x) * curved
    eta = effect + rest
    y = random.normal(eta, 0.3) if family == "gaussian" else random.poisson(np.exp(1.5 + eta))
    return data.assign(y=y, truth=effect - effect.mean())


def run(seed, design, family):
    formula = f"y ~ s(x) + {OTHER_TERMS[design]}"
    null = gam(formula, draw(seed, design, family, False), family)
    found = {
        "Wald": smooth_table(null._model).p_value["s(x)"],
        **{
            m: null.scb("s(x)", method=m).attrs["p_value"]
            for m in ("sbl", "simulation", "asymptotic")
        },
    }
    found["default"] = null.scb("s(x)").attrs["p_value"] if design == "grouped" else found["sbl"]
    data = draw(seed, design, family, True)
    fit, at = gam(formula, data, family), np.linspace(data.x.min(), data.x.max(), 100)
    truth = curve(at) - curve(data.x).mean()
    for method in ("sbl", "simulation", None):
        found[f"cover {method or 'default'}"] = covers(
            fit.scb("s(x)", method=method, at=at), truth
        ).all()
    return found


def calibration(study):
    for design in OTHER_TERMS:
        for family in ("gaussian", "poisson"):
            runs, name = study.replicate(run, 400, design, family), f"{design}, {family}"
            papers = f"the paper's band {(runs['asymptotic'] < 0.05).mean():.3f}"
            drawn = f"the simulated band {(runs['simulation'] < 0.05).mean():.3f}"
            for test, low, beside in [("Wald", None, drawn), ("sbl", 0.02, papers)]:
                rate = (runs[test] < 0.05).mean()
                study.report(f"{name}: {test} rejects", rate, low, 0.085, beside)
            spline = f"the simulated band {runs['cover simulation'].mean():.3f}"
            known = {"gaussian": 0.857, "poisson": 0.842}[family] if design == "grouped" else None
            covers = runs["cover sbl"].mean()
            study.report(f"{name}: sbl covers", covers, 0.9, beside=spline, known=known)
            if design == "grouped":  # where the default band is the simulated one
                study.report(
                    f"{name}: the default rejects", (runs["default"] < 0.05).mean(), high=0.085
                )
                study.report(f"{name}: the default covers", runs["cover default"].mean(), 0.92)


def rejected_by_refits(fit, **options):
    """Two-sided at 5% with 39 refits, so only if the statistic is beyond them all.

    A longer run starts with the draws of a shorter one, which can therefore acquit early.
    """
    for count in (4, 12, 39):
        result = fit.moran(null="model", n_sim=count, alternative="two-sided", **options)
        if result.null_statistics.min() < result.statistic < result.null_statistics.max():
            return False
    return result.p_value <= 0.05


def moran_run(seed, design, family):
    data = draw(seed, design, family, True)
    fit = gam(f"y ~ s(x) + {OTHER_TERMS[design]}", data, family)
    options = {"coords": data[["e", "n"]]}
    found = {
        "textbook": fit.moran(alternative="two-sided", **options).p_value < 0.05,
        "analytic": fit.moran(null="model", alternative="two-sided", **options).p_value < 0.05,
        "refits": rejected_by_refits(fit, seed=seed, **options),
    }
    if design == "spatial":
        bare = gam("y ~ s(x)", data, family)
        found["power"] = bare.moran(null="model", alternative="two-sided", **options).p_value < 0.05
        if seed < 50:
            found["power of refits"] = rejected_by_refits(bare, seed=seed, **options)
    return found


def moran(study):
    for design in OTHER_TERMS:
        for family in ("gaussian", "poisson"):
            means, name = (
                study.replicate(moran_run, 400, design, family).astype(float).mean(),
                f"{design}, {family}",
            )
            textbook = f"textbook {means['textbook']:.3f}"
            study.report(
                f"{name}: rejected analytically", means["analytic"], high=0.15, beside=textbook
            )
            study.report(f"{name}: rejected by refitting", means["refits"], high=0.1)
            if design == "spatial":
                study.report(f"{name}: power, analytically", means["power"], low=0.9)
                study.report(
                    f"{name}: power of refitting, 50 runs", means["power of refits"], low=0.9
                )


def sweep_run(seed):
    theirs, data = json.loads((FIXTURES / "sweep.json").read_text())[seed], sweep.case(seed)[0]
    assert np.isclose(data.y.mean(), theirs["mean_y"]), "NumPy's draws have changed; rerun sweep.R"
    fit = sweep.fit(seed)
    se = fit.predict(data[:4], "link", se=True, covariance="corrected")["se"]
    return {
        "converged": fit.converged,
        "excess": fit.score - theirs["score"],
        "edf": abs(fit.edf_total - theirs["edf"]),
        "aic": abs(fit.aic - theirs["aic"]),
        "se": np.abs(se / theirs["corrected_se"] - 1).max(),
        "flat": np.linalg.eigvalsh(fit._model.curvature.hessian)[0] < 0.01,
    }


def searches(study):
    runs = study.replicate(sweep_run, sweep.COUNT)
    study.report(
        f"most that the score exceeds mgcv's, {len(runs)} models",
        runs.excess[runs.converged].max(),
        high=0.05,
    )
    study.report("fits that did not converge", (~runs.converged).sum())
    study.report("fits more than 0.05 below mgcv's score", (runs.excess < -0.05).sum())
    same = runs[(runs.excess.abs() < 0.01) & (runs.edf < 0.02)]
    curved, flat = same[~same.flat], same[same.flat]
    study.report(
        f"AIC, largest difference in {len(curved)} fits with no flat direction",
        curved.aic.max(),
        high=0.1,
    )
    study.report("corrected standard errors, the same", curved.se.max(), high=0.01)
    study.report(
        f"share of {len(flat)} others with the AIC within 0.1",
        (flat.aic < 0.1).mean(),
        beside=f"largest {flat.aic.max():.2f}",
    )
    study.report(
        "and with corrected standard errors within 1%",
        (flat.se < 0.01).mean(),
        beside=f"largest {flat.se.max():.2f}",
    )
