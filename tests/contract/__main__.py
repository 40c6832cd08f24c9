"""The whole grid, or the models whose names hold some text.

python -m tests.contract [TEXT ...] [--part 1/2]
"""

import argparse
import os
import sys
from multiprocessing import Pool

os.environ.update(OPENBLAS_NUM_THREADS="1", MPLBACKEND="agg")


def slowest(seconds):
    """The cells that take over a second, and most times as long as that call does with other
    families and the same term. These are for reading; none is a fault.
    """
    import pandas as pd

    table = pd.DataFrame(seconds, columns=["family", "term", "call", "seconds"])
    table["times the usual"] = table.seconds / table.groupby(["term", "call"]).seconds.transform(
        "median"
    )
    return table[table.seconds > 1].nlargest(25, "times the usual").round(1).to_string(index=False)


def main():
    import numpy as np

    from tests.contract.models import every_model
    from tests.contract.run import try_model

    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("texts", nargs="*")
    parser.add_argument("--part", default="1/1", help="one of so many seeded parts")
    options = parser.parse_args()
    part, parts = map(int, options.part.split("/"))
    models = [model for model in every_model() if all(t in str(model) for t in options.texts)]
    models = [
        models[j] for j in np.random.default_rng(0).permutation(len(models))[part - 1 :: parts]
    ]
    tried = refused = faults = 0
    seconds = []
    with Pool() as pool:
        for cells in pool.imap_unordered(try_model, models):
            tried, refused = tried + cells.tried, refused + cells.refused
            faults += len(cells.faults)
            seconds += [
                (cells.model.family, cells.model.term, *own) for own in cells.seconds.items()
            ]
            for fault in cells.faults:
                print(fault, flush=True)
    print(slowest(seconds) if seconds else "")
    print(f"{len(models)} models, {tried:,} cells: {refused:,} refused as listed, {faults} faults")
    return int(faults > 0 or not models)


if __name__ == "__main__":
    sys.exit(main())
