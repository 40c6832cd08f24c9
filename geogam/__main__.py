"""`python -m geogam`: fit a geoadditive model to real data, print its summary and save its plot."""

from __future__ import annotations

import argparse
from pathlib import Path

import matplotlib

from geogam import datasets, gam


def main() -> None:
    parser = argparse.ArgumentParser("python -m geogam", description="Model Boston house values.")
    parser.add_argument(
        "plot", nargs="?", type=Path, default="geogam-example.png", help="where to write the plot"
    )
    path = parser.parse_args().plot
    matplotlib.use("agg")
    boston = datasets.boston()
    formula = "log(value) ~ s(rooms) + s(log(crime)) + s(nox) + bps(lon, lat, boundary=coast)"
    fit = gam(formula, boston.data, scope={"coast": boston.boundary})
    print(fit.summary())
    try:
        fit.plot().savefig(path, dpi=100)
    except (OSError, ValueError) as error:
        parser.error(f"could not write {path}: {error}")
    print(f"\nThe plot is in {path}.")


if __name__ == "__main__":
    main()
