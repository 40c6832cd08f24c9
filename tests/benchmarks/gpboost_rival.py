"""GPBoost's side of the satellite benchmark: `python -m tests.benchmarks.gpboost_rival FOLDER`.

Prints the seconds to fit and to predict with variances, and the root mean squared error.
"""

import sys
import time
from pathlib import Path

import gpboost
import numpy as np
import pandas as pd


def main():
    data = pd.read_parquet(Path(sys.argv[1]) / "data.parquet")
    old, new = data[data.train == 1], data[data.train == 0]
    start = time.perf_counter()
    model = gpboost.GPModel(
        gp_coords=old[["lon", "lat"]].to_numpy(),
        cov_function="exponential",
        gp_approx="vecchia",
        num_neighbors=20,
    )
    model.fit(y=old.temp.to_numpy(), X=np.ones((len(old), 1)))
    predicted = model.predict(
        gp_coords_pred=new[["lon", "lat"]].to_numpy(),
        X_pred=np.ones((len(new), 1)),
        predict_var=True,
    )
    print(time.perf_counter() - start, np.sqrt(np.mean((predicted["mu"] - new.temp) ** 2)))


if __name__ == "__main__":
    main()
