"""Hamiltonian Monte Carlo for a fit's exact posterior, at its own smoothing parameters."""

import numpy as np
import pandas as pd
from scipy import special

from geogam import gam

MEANS = {"poisson": np.exp, "binomial": special.expit}
_CUMULANTS = {"poisson": np.exp, "binomial": lambda eta: np.logaddexp(0, eta)}


def sites():
    return pd.DataFrame(np.random.default_rng(2).random((150, 2)), columns=["x", "z"])


def small_field(family):
    """A patchy field's fit to 150 sites, its response, and a grid."""
    random, data = np.random.default_rng(3), sites()
    mean = MEANS[family](2 * np.sin(7 * data.x) * np.cos(6 * data.z) - 0.7)
    data["y"] = random.poisson(mean) if family == "poisson" else random.binomial(1, mean)
    x, z = np.meshgrid(*[np.linspace(0.1, 0.9, 12)] * 2)
    grid = pd.DataFrame({"x": x.ravel(), "z": z.ravel()})
    return gam("y ~ bps(x, z, n_triangles=30)", data, family), data.y.to_numpy(), grid


def sampled_coefficients(fit, y, family, chains, steps):
    """(coefficients, chains × steps). The prior precision is what the fit's has beyond X′WX."""
    matrix, mode = fit.predict(type="lpmatrix").to_numpy(), fit.coef.to_numpy()[:, None]
    mu, root = fit.fitted.to_numpy(), np.linalg.cholesky(fit.vcov())
    weights = mu if family == "poisson" else mu * (1 - mu)
    prior = np.linalg.inv(fit.vcov()) - matrix.T * weights @ matrix

    def energy(u):
        coef = mode + root @ u
        eta, pull = matrix @ coef, prior @ coef
        value = (_CUMULANTS[family](eta) - y[:, None] * eta).sum(0) + (coef * pull).sum(0) / 2
        return value, root.T @ (matrix.T @ (MEANS[family](eta) - y[:, None]) + pull)

    random, u, kept = np.random.default_rng(0), np.zeros((len(mode), chains)), []
    for _ in range(steps + 30):
        momentum, (value, slope), moved = random.normal(size=u.shape), energy(u), u
        before, length = value + (momentum**2).sum(0) / 2, random.uniform(0.1, 0.3)
        for _ in range(8):
            momentum = momentum - length / 2 * slope
            value, slope = energy(moved := moved + length * momentum)
            momentum = momentum - length / 2 * slope
        u = np.where(
            np.log(random.random(chains)) < before - value - (momentum**2).sum(0) / 2, moved, u
        )
        kept.append(mode + root @ u)
    return np.hstack(kept[30:])


def against_mcmc(family, chains, steps):
    """How far the normal approximation is from the chain, on the grid and for its total."""
    fit, y, grid = small_field(family)
    eta = fit.predict(grid, "lpmatrix").to_numpy() @ sampled_coefficients(
        fit, y, family, chains, steps
    )
    sums, spread, above = MEANS[family](eta).sum(axis=0), eta.std(axis=1), MEANS[family](-0.5)
    ours = {"estimate": "mean", "covariance": "bayesian"}
    link, total = fit.predict(grid, "link", se=True, **ours), fit.total(grid, **ours).iloc[0]
    chances = fit.predict(grid, "exceedance", above=above, **ours)
    limits = total[["lower", "upper"]] - np.quantile(sums, [0.025, 0.975])
    return {
        "mean": np.max(np.abs(link["fit"] - eta.mean(axis=1)) / spread),
        "mode": np.max(np.abs(fit.predict(grid, "link") - eta.mean(axis=1)) / spread),
        "sd": np.mean(link["se"] / spread),
        "total": total["fit"] / sums.mean(),
        "limits": np.abs(limits).max() / sums.std(),
        "exceedance": np.abs(chances - (eta > -0.5).mean(axis=1)).max(),
    }
