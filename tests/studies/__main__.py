"""Run simulation studies and print each figure beside its target. A new miss gives exit code 1.

python -m tests.studies [STUDY ...] [--jobs N] [--share 0.1]
"""

import argparse
import sys

from tests.studies import (
    accuracy,
    adaptive,
    bands,
    calibration,
    correlated,
    degrees,
    posterior,
    regions,
    spacetime,
    survival,
    varying,
)
from tests.studies.common import Study

STUDIES = {
    study.__name__: study
    for study in (
        accuracy.horseshoe,
        accuracy.fields,
        accuracy.crashes,
        bands.bands,
        calibration.calibration,
        calibration.moran,
        calibration.searches,
        varying.varying,
        varying.stationarity,
        correlated.correlated,
        correlated.serial,
        correlated.selection,
        adaptive.adaptive,
        adaptive.harm,
        spacetime.spacetime,
        posterior.posterior,
        posterior.exact,
        degrees.degrees,
        regions.regions,
        regions.areas,
        regions.patterns,
        survival.censored,
        survival.cox,
    )
}


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("studies", nargs="*", help=", ".join(STUDIES))
    parser.add_argument("--jobs", type=int, default=-1)
    parser.add_argument("--share", type=float, default=1.0, help="of the usual number of runs")
    options = parser.parse_args()
    if unknown := set(options.studies) - set(STUDIES):
        parser.error(f"unknown studies: {unknown}")
    study = Study(options.jobs, options.share)
    for name in options.studies or STUDIES:
        print(f"\n### {name}\n\n| figure | measured | target | met | beside |\n{'|---' * 5}|")
        STUDIES[name](study)
    sys.exit(study.missed > 0)


if __name__ == "__main__":
    main()
