"""Running replicates, and reporting figures against their targets."""

import warnings
from dataclasses import dataclass

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

from geogam import GeogamWarning, datasets

HORSESHOE_AREA = 2 * 3 * 0.8 + np.pi * 0.4**2 + np.pi * (0.9**2 - 0.1**2) / 2
SCOPE = {"B": datasets.horseshoe_boundary()}


def _quietly(function, *arguments):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", GeogamWarning)
        return function(*arguments)


@dataclass
class Study:
    jobs: int
    share: float
    missed: int = 0
    """Not counting the known misses."""

    def replicate(self, function, runs, *arguments):
        """A table with one row for each seed."""
        seeds = range(max(2, round(runs * self.share)))
        return pd.DataFrame(
            Parallel(self.jobs)(delayed(_quietly)(function, seed, *arguments) for seed in seeds)
        )

    def report(self, name, value, low=None, high=None, beside="", known=None):
        """`known` is a miss that docs/validation.md records. One no further out is not new."""
        limits = [
            f"{sign} {limit:.4g}" for sign, limit in (("≥", low), ("≤", high)) if limit is not None
        ]
        met = (low is None or value >= low) and (high is None or value <= high)
        ends = [own for own in (low, high, known) if own is not None]
        is_known = known is not None and min(ends) <= value <= max(ends)
        self.missed += not (met or is_known)
        verdict = ("yes" if met else "known miss" if is_known else "NO") if limits else ""
        print(f"| {name} | {value:.5g} | {', '.join(limits)} | {verdict} | {beside} |", flush=True)


def covers(table, truth):
    return ((table["lower"] <= truth) & (truth <= table["upper"])).to_numpy()


def mse(estimate, truth):
    return float(np.mean((np.asarray(estimate) - np.asarray(truth)) ** 2))
