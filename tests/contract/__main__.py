"""`python -m tests.contract [text]`: the whole grid, or the models whose names hold some text."""

import os
import sys
from multiprocessing import Pool

os.environ.update(OPENBLAS_NUM_THREADS="1", MPLBACKEND="agg")


def main():
    from tests.contract.models import every_model
    from tests.contract.run import try_model

    models = [model for model in every_model() if all(t in str(model) for t in sys.argv[1:])]
    tried = refused = faults = 0
    with Pool() as pool:
        for cells in pool.imap_unordered(try_model, models):
            tried, refused = tried + cells.tried, refused + cells.refused
            faults += len(cells.faults)
            for fault in cells.faults:
                print(fault, flush=True)
    print(f"{len(models)} models, {tried:,} cells: {refused:,} refused as listed, {faults} faults")
    return int(faults > 0 or not models)


if __name__ == "__main__":
    sys.exit(main())
