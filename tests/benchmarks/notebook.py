"""Time what a notebook waits for after and around the fit, beside a release.

    python -m tests.benchmarks.notebook [CASE ...] [--beside COMMIT]

Each case runs in a process of its own, and uses only names that every release has.
"""

import argparse
import contextlib
import io
import json
import os
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

ROOT = Path(__file__).parents[2]


def timed(work):
    start = time.perf_counter()
    with contextlib.redirect_stdout(io.StringIO()):
        result = work()
    return result, time.perf_counter() - start


def fit_and_summary(*arguments, **options):
    """A small fit comes first, so that neither time includes loading a library."""
    from geogam import datasets, gam

    gam("grain ~ s(x) + bps(x, y, n_triangles=20)", datasets.wheat().data).summary()
    fit, seconds = timed(lambda: gam(*arguments, **options))
    summary = timed(fit.summary)[1]
    return fit, {"fit, s": seconds, "summary, s": summary, "summary / fit": summary / seconds}


def survey(name):
    from tests import shared_data

    return shared_data.survey(name)


def importing():
    def seconds(statement):
        script = (
            f"import time; t = time.perf_counter(); {statement}; print(time.perf_counter() - t)"
        )
        return float(subprocess.check_output([sys.executable, "-P", "-c", script]))

    statements = ["import pandas, scipy.linalg, scipy.sparse", "from geogam import gam"]
    base, ours = map(min, zip(*([seconds(own) for own in statements] for _ in range(7))))
    return {"s": ours, "over pandas and SciPy": ours / base}


def boston():
    from geogam import datasets

    data = datasets.boston()
    formula = "log(value) ~ s(rooms) + s(log(crime)) + s(nox) + bps(lon, lat, boundary=B)"
    return fit_and_summary(formula, data.data, scope={"B": data.boundary})[1]


def pcod_bps():
    return fit_and_summary(
        "density ~ s(log(depth)) + factor(year) + bps(X, Y)", survey("pcod"), "tweedie"
    )[1]


YEARLY = "~ s(log(depth)) + factor(year) + st(bps(X, Y), year)"


def pcod_st():
    return fit_and_summary(f"density {YEARLY}", survey("pcod"), "tweedie")[1]


def pcod_both():
    return fit_and_summary(f"density {YEARLY} + bps(X, Y)", survey("pcod"), "tweedie")[1]


def pcod_hurdle():
    return fit_and_summary([f"density {YEARLY}", YEARLY], survey("pcod"), "hurdle(gamma)")[1]


def million():
    from geogam import datasets

    formula = "y ~ s(x1, bs='cr') + s(x2, bs='cr') + s(x3, bs='cr') + bps(lon, lat, boundary=B)"
    scope = {"B": datasets.horseshoe_boundary()}
    return fit_and_summary(formula, datasets.geoadditive(1_000_000), "poisson", scope=scope)[1]


def satellite():
    import shapely

    data = survey("satellite")
    box = shapely.box(data.lon.min(), data.lat.min(), data.lon.max(), data.lat.max())
    fit, found = fit_and_summary(
        "temp ~ bps(lon, lat, boundary=B)", data[data.train == 1], scope={"B": box}
    )
    with tempfile.TemporaryDirectory() as folder:
        fit.save(path := Path(folder) / "fit")
        return found | {"check, s": timed(fit.check)[1], "file, MB": path.stat().st_size / 1e6}


def yearly_counts(years, seed=0):
    """500 new sites a year, in a Matérn field (ν = 1, range 0.2, ρ = 0.7) made of 2,000 waves."""
    import numpy as np
    import pandas as pd

    random, tables = np.random.default_rng(seed), []
    speeds = random.normal(size=(2, 2000)) / np.sqrt(random.chisquare(2, 2000)) / 0.2
    phases, sizes = random.uniform(0, 2 * np.pi, 2000), random.normal(size=2000)
    for year in range(1, years + 1):
        sizes = 0.7 * sizes + np.sqrt(0.51) * random.normal(size=2000)
        table = pd.DataFrame(random.random((500, 3)), columns=["east", "north", "x"])
        field = np.cos(table.to_numpy()[:, :2] @ speeds + phases) @ sizes / np.sqrt(1000)
        tables.append(table.assign(year=year, truth=table.x + field))
    data = pd.concat(tables, ignore_index=True)
    return data.assign(y=random.poisson(np.exp(data.truth)))


def thirty_years():
    from geogam import gam

    data = yearly_counts(30)
    seconds = timed(
        lambda: gam("y ~ x + st(matern(east, north, n_triangles=1000), year)", data, "poisson")
    )[1]
    return {"fit, s": seconds, "MB": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024}


CASES = {
    own.__name__: own
    for own in (
        importing,
        boston,
        pcod_bps,
        pcod_st,
        pcod_both,
        pcod_hurdle,
        million,
        satellite,
        thirty_years,
    )
}


def measured(name, package):
    """With geogam from the folder `package`."""
    paths = {"PYTHONPATH": os.pathsep.join(map(str, [package, ROOT])), "MPLBACKEND": "agg"}
    paths |= {"OPENBLAS_NUM_THREADS": str(os.cpu_count()), "PYTHONDONTWRITEBYTECODE": ""}
    command = [sys.executable, "-P", __file__, name, "--here"]
    return json.loads(subprocess.check_output(command, env=os.environ | paths).splitlines()[-1])


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("cases", nargs="*", help=", ".join(CASES))
    parser.add_argument("--beside", help="a commit to time as well")
    parser.add_argument("--here", action="store_true", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.here:
        return print(json.dumps(CASES[options.cases[0]]()))
    with tempfile.TemporaryDirectory() as folder:
        if options.beside:
            archive = subprocess.check_output(
                ["git", "archive", options.beside, "geogam", "data"], cwd=ROOT
            )
            subprocess.run(["tar", "-xC", folder], input=archive, check=True)
        print(f"| case | figure | now | {options.beside or '-'} |\n|---|---|---|---|")
        for name in options.cases or CASES:
            ours, theirs = measured(name, ROOT), measured(name, folder) if options.beside else {}
            for figure, value in ours.items():
                print(
                    f"| {name} | {figure} | {value:.4g} | {theirs.get(figure, float('nan')):.4g} |",
                    flush=True,
                )


if __name__ == "__main__":
    main()
