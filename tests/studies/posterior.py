"""Are totals, limits and exceedance probabilities right on patchy fields that are not Gaussian?"""

from dataclasses import dataclass
from functools import cache

import numpy as np
import pandas as pd
import shapely
from scipy import special, stats
from scipy.ndimage import gaussian_filter
from scipy.spatial.distance import cdist

from geogam import Gamma, Hurdle, gam
from tests import mcmc
from tests.studies.common import covers

SCOPE = {"B": shapely.box(0, 0, 1, 1)}
SURFACE = "bps(x, y, boundary=B)"


def grid(side):
    x, y = np.meshgrid(*[(np.arange(side) + 0.5) / side] * 2)
    return pd.DataFrame({"x": x.ravel(), "y": y.ravel()})


@cache
def _matern_root(practical_range):
    apart = np.maximum(cdist(grid(40), grid(40)) * np.sqrt(8) / practical_range, 1e-9)
    return np.linalg.cholesky(apart * special.k1(apart))


@dataclass
class Design:
    """A field of some sd about a mean η, seen at some of its cells in each year."""

    family: str
    practical_range: float | None
    """Of a Matérn field with ν = 1 on a 40 × 40 grid; None for blurred noise on a 60 × 60 one."""
    sd: float
    sites: int
    level: float
    years: int = 1
    shared: float = 0.0
    """The slope of a delta model's logit of presence in its log amount, which a hurdle ignores."""

    def field(self, random):
        if self.practical_range is None:
            blurred = gaussian_filter(random.normal(size=(60, 60)), 2, mode="wrap").ravel()
            return blurred / blurred.std()
        years = [_matern_root(self.practical_range) @ random.normal(size=1600)]
        for _ in range(1, self.years):
            fresh = _matern_root(self.practical_range) @ random.normal(size=1600)
            years.append(0.6 * years[-1] + 0.8 * fresh)
        return np.concatenate(years)

    def draw(self, seed):
        """The survey, and every cell with its true `eta` and `mean`."""
        random = np.random.default_rng([seed, 22])
        cells = grid(40 if self.practical_range else 60)
        size = len(cells)
        cells = pd.concat(
            [cells.assign(year=year) for year in range(self.years)], ignore_index=True
        )
        cells["eta"] = self.level + self.sd * self.field(random)
        cells["mean"] = (special.expit if self.family == "binomial" else np.exp)(cells.eta)
        if self.family == "delta":
            shared = self.shared * (cells.eta - self.level)
            own = np.sqrt(2 - (self.shared * self.sd) ** 2) * self.field(random)
            cells["presence"] = special.expit(shared + own)
            cells["mean"] *= cells.presence
        visited = [
            size * year + random.choice(size, self.sites, replace=False)
            for year in range(self.years)
        ]
        survey = cells.iloc[np.concatenate(visited)]
        return survey.assign(v=self.response(survey, random)), cells

    def response(self, survey, random):
        mu = np.exp(survey.eta)
        if self.family == "binomial":
            return random.binomial(1, survey["mean"])
        if self.family == "tweedie":  # power 1.5 and scale 2
            return random.gamma(random.poisson(np.sqrt(mu)), np.sqrt(mu))
        if self.family == "delta":
            return random.gamma(2, mu / 2) * random.binomial(1, survey.presence)
        return random.poisson(mu)

    def fit(self, survey):
        term = SURFACE if self.years == 1 else f"st({SURFACE}, year)"
        if self.family == "delta":
            return gam([f"v ~ {term}", f"~ {term}"], survey, Hurdle(Gamma()), scope=SCOPE)
        return gam(f"v ~ {term}", survey, self.family, scope=SCOPE)


DESIGNS = {
    "Poisson": Design("poisson", 0.25, 1.2, 300, 0.5),
    "sparse Poisson": Design("poisson", 0.12, 1.2, 600, -1),
    "Tweedie": Design("tweedie", 0.25, 1.5, 300, 0.5),
    "binary": Design("binomial", 0.25, 1.5, 500, -1.5),
    "patchy": Design("poisson", None, 1.5, 200, 1),
    "delta-gamma": Design("delta", 0.25, 1.0, 400, 1),
    "delta-gamma, linked parts": Design("delta", 0.25, 1.0, 400, 1, shared=1),
    "space-time": Design("poisson", 0.25, 1.2, 120, 0.5, years=4),
}


def run(seed, design):
    survey, cells = design.draw(seed)
    fit, truth = design.fit(survey), cells.groupby("year")["mean"].sum()
    found = {"converged": fit.converged}
    for estimate in ("mean", "mode"):
        total = fit.total(cells, by="year", estimate=estimate)
        link = fit.predict(cells, "link", se=True, estimate=estimate)
        link = link.xs("mu", axis=1, level=1) if design.family == "delta" else link
        found |= {
            f"{estimate} ratio": (total["fit"] / truth).to_numpy(),
            f"{estimate} total": covers(total, truth).mean(),
            f"{estimate} eta": covers(link, cells.eta).mean(),
        }
    # The value to exceed is fixed by the design: the mean at half an sd above the field's level.
    above = (special.expit if design.family == "binomial" else np.exp)(design.level + design.sd / 2)
    chances = fit.predict(cells, "exceedance", above=above)
    decile = np.minimum(10 * chances, 9).astype(int)
    sums = [np.bincount(decile, own, 10) for own in (None, chances, cells["mean"] > above)]
    return found | {"deciles": np.array(sums)}


def calibration_error(deciles):
    """The largest gap, over tenths of the stated chance, between its mean and how often it came."""
    counts, stated, came = np.sum(deciles.tolist(), axis=0)
    return np.max(np.abs(stated - came) / np.maximum(counts, 1))


def posterior(study):
    for name, design in DESIGNS.items():
        runs = study.replicate(run, 200, design)
        mean, mode = (np.median(np.concatenate(runs[f"{own} ratio"])) for own in ("mean", "mode"))
        study.report(
            f"{name}: median total / truth, {len(runs)} runs", mean, 0.93, 1.1, f"mode {mode:.3f}"
        )
        for key, label, low, high in [
            ("total", "the total's limits cover", 0.88, 0.99),
            ("eta", "limits of η cover", 0.9 if design.family == "binomial" else 0.92, None),
        ]:
            beside = f"mode {runs[f'mode {key}'].mean():.3f}"
            known = 0.91 if design.shared and key == "eta" else None
            study.report(f"{name}: {label}", runs[f"mean {key}"].mean(), low, high, beside, known)
        study.report(
            f"{name}: exceedance, worst decile", calibration_error(runs.deciles), high=0.05
        )
        study.report(f"{name}: fits that did not converge", (~runs.converged).sum())


def loo_against_refits(family, step=1):
    """The root mean square gaps to refits at the same smoothing parameters, on the link's scale."""
    fit, y, _ = mcmc.small_field(family)
    data, link = mcmc.sites().assign(y=y), {"poisson": np.log, "binomial": special.logit}[family]
    scope, rows, refitted = {"T": fit.mesh()}, data.index[::step], []
    for row in rows:
        weights = (data.index != row) * 1.0
        refit, new = (
            gam("y ~ bps(x, z, tri=T)", data, family, weights=weights, sp=fit.sp, scope=scope),
            data[row : row + 1],
        )
        means = refit.draws(new, 4000).iloc[0]
        law = stats.poisson(means) if family == "poisson" else stats.bernoulli(means)
        mode, mean = (refit.predict(new, estimate=own).item() for own in ("mode", "mean"))
        refitted.append([mode, mean, -np.log(law.pmf(y[row]).mean())])
    mode, mean, score = np.transpose(refitted)
    gaps = {
        "in sample": link(fit.fitted[rows]) - link(mode),
        "mode": link(fit.loo()["fit"][rows]) - link(mode),
        "mean": link(fit.loo(estimate="mean")["fit"][rows]) - link(mean),
    }
    found = {name: np.sqrt(np.mean(gap**2)) for name, gap in gaps.items()}
    return found | {"log score": np.mean(fit.loo().log_score[rows] - score)}


def exact(study):
    for family in mcmc.MEANS:
        found = mcmc.against_mcmc(family, 200, max(round(2000 * study.share), 50))
        study.report(
            f"{family}: mean of η, largest error in sds",
            found["mean"],
            high=0.1,
            beside=f"mode {found['mode']:.2f}",
        )
        study.report(f"{family}: sd of η over the chain's", found["sd"], 0.93, 1.03)
        study.report(f"{family}: total over the chain's", found["total"], 0.985, 1.015)
        study.report(f"{family}: its limits, largest error in sds", found["limits"], high=0.4)
        study.report(f"{family}: exceedance, largest error", found["exceedance"], high=0.04)
        found = loo_against_refits(family)
        beside = f"the fitted values {found['in sample']:.3f}"
        for name in ("mode", "mean"):
            study.report(
                f"{family}: loo() less refits, {name}",
                found[name],
                high=0.15 * found["in sample"],
                beside=beside,
                known={"mode": 0.055, "mean": 0.039}[name] if family == "poisson" else None,
            )
        study.report(f"{family}: the same, mean log score", found["log score"], -0.02, 0.02)
