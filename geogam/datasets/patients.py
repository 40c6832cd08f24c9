"""Simulated times to death, with a place for each patient."""

from __future__ import annotations

import numpy as np
import pandas as pd

from geogam.datasets.fields import sum_of_waves
from geogam.utils.arguments import whole_number


def survival(n: int = 600, seed: int | None = 0) -> pd.DataFrame:
    """Patients who were followed for up to eight years.

    Their hazards are proportional, with a Weibull baseline of shape 0.8. Treatment multiplies the
    hazard by e^−0.5. It rises with age beyond 55, and follows a Matérn field over the unit square
    (ν = 2, sd 0.6).

    Parameters
    ----------
    n : int
        The number of patients.
    seed : int or None

    Returns
    -------
    pandas.DataFrame
        `time` in years, `died`, `treated`, `age`, `east` and `north`; and the `truth`, which is the
        log of the hazard ratio.

    Examples
    --------
    >>> from geogam import datasets
    >>> datasets.survival().shape
    (600, 7)
    """
    count, random = whole_number("n", n, 1, 100_000_000), np.random.default_rng(seed)
    data = pd.DataFrame(random.random((count, 2)), columns=["east", "north"])
    field = sum_of_waves(data.to_numpy()[None] / 0.12, 2.0, 0, random)[0]
    treated, age = random.integers(0, 2, count), random.uniform(30, 85, count).round()
    truth = -0.5 * treated + 0.25 * np.logaddexp(0, (age - 55) / 5) + 0.6 * field
    death = 6 * (random.exponential(size=count) / np.exp(truth)) ** 1.25
    last_seen = random.uniform(2, 8, count)
    followed = {"time": np.minimum(death, last_seen), "died": (death <= last_seen).astype(int)}
    return pd.DataFrame(followed | {"treated": treated, "age": age}).join(data).assign(truth=truth)
