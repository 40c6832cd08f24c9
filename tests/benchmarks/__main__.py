"""Time geogam and its rivals on the same data and threads, each in a process of its own.

    python -m tests.benchmarks [CASE ...] [--threads N] [--without-mgcv]

Times cover the whole fit: formula, mesh, bases and smoothing parameters. Memory is the process's
peak, data included. The error is the root mean square of the linear predictor less the truth.
"""

import argparse
import importlib.util
import os
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

from tests import shared_data
from tests.benchmarks.cases import CASES, link_error


def write_data(name, folder):
    data = CASES[name].data()
    data.to_parquet(folder / "data.parquet", row_group_size=250_000)
    if CASES[name].write:
        CASES[name].write(folder)
    if CASES[name].rival:
        (folder / "names.txt").write_text("\n".join(data.columns) + "\n")
        np.ascontiguousarray(data, dtype=float).tofile(folder / "data.bin")


def time_geogam(name, folder):
    import pyarrow.parquet

    case, path, seconds = CASES[name], folder / "data.parquet", []
    streamed = name == "parquet"
    data = path if streamed else pd.read_parquet(path)
    if case.write:
        data.attrs["folder"] = folder
    for _ in range(case.repeats):
        fit, start = None, time.perf_counter()
        fit = case.fit(data)
        error = case.error(fit, data) if case.error else np.nan
        seconds.append(time.perf_counter() - start)
    assert fit.converged
    if streamed:
        data = next(pyarrow.parquet.ParquetFile(path).iter_batches(250_000)).to_pandas()
    if "truth" in data and not case.error:
        error = link_error(fit, data)
    print(np.median(seconds), error)


def measure(command, threads):
    """The numbers a command prints last, and its peak memory in MB."""
    settings = dict.fromkeys(["OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS"], str(threads))
    process = subprocess.Popen(
        command, stdout=subprocess.PIPE, text=True, env=os.environ | settings
    )
    output = process.stdout.read()
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        sys.exit(f"{command} failed")
    return *map(float, output.split()[-2:]), usage.ru_maxrss / (
        2**20 if sys.platform == "darwin" else 2**10
    )


def rival_command(name, folder, threads):
    case = CASES[name]
    if case.rival == "GPBoost":
        return [sys.executable, "-m", "tests.benchmarks.gpboost_rival", folder]
    script = Path(__file__).with_name("tmb.R" if case.rival == "TMB" else "mgcv.R")
    command = ["Rscript", script, name, folder, str(case.repeats)]
    if case.rival == "TMB":
        measure(command, threads)  # which only compiles
    return command


def run(name, threads, with_rivals, times):
    """Print a case's row, add its seconds to `times`, and say whether it is free of new misses."""
    case, me = CASES[name], [sys.executable, "-m", "tests.benchmarks"]
    with tempfile.TemporaryDirectory() as folder:
        measure([*me, name, "--write", folder], threads)
        commands = [[*me, name, "--time", folder]]
        if with_rivals and case.rival:
            commands.append(rival_command(name, folder, threads))
        turns = [[measure(command, threads) for command in commands] for _ in range(case.rounds)]
        (seconds, error, memory), *rivals = np.median(turns, axis=0)
        met, rival = seconds < case.seconds and memory < case.megabytes, ["-"] * 6
        met &= not error > case.most_error
        times[name], is_known = seconds, False
        if case.baseline and case.baseline[0] in times:
            met &= seconds <= case.baseline[1] * times[case.baseline[0]]
        for theirs in rivals:
            if theirs[0] / seconds < case.required:
                is_known = theirs[0] / seconds >= (case.known_ratio or np.inf)
                met &= is_known
            if case.as_accurate and error > theirs[1]:
                is_known = error <= case.known_error_ratio * theirs[1]
                met &= is_known
            rival = [
                case.rival,
                f"{theirs[0]:.3g}",
                f"{theirs[2]:.0f}",
                f"{theirs[1]:.3g}",
                f"{theirs[0] / seconds:.1f}x",
                f"{case.required}x",
            ]
    cells = [
        case.title,
        f"{seconds:.3g}",
        f"{memory:.0f}",
        f"{error:.3g}",
        *rival,
        "NO" if not met else "known miss" if is_known else "yes",
    ]
    print(f"| {' | '.join(cells)} |".replace("| nan ", "| - "), flush=True)
    return met


def has_reference_blas():
    """It makes mgcv up to eight times slower."""
    path = subprocess.check_output(["Rscript", "-e", 'cat(extSoftVersion()["BLAS"])'], text=True)
    return "/blas/libblas" in path or "libRblas.so" in path


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("cases", nargs="*", help=", ".join(CASES))
    parser.add_argument("--threads", type=int, default=os.cpu_count())
    parser.add_argument("--without-mgcv", action="store_true", help="or any other rival")
    parser.add_argument("--write", type=Path, help=argparse.SUPPRESS)
    parser.add_argument("--time", type=Path, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if unknown := set(options.cases) - set(CASES):
        parser.error(f"unknown cases: {unknown}")
    if options.write or options.time:
        return (write_data if options.write else time_geogam)(
            options.cases[0], options.write or options.time
        )
    wants_gpboost = "satellite" in (options.cases or CASES) and shared_data.FOLDER.is_dir()
    if wants_gpboost and not (options.without_mgcv or importlib.util.find_spec("gpboost")):
        parser.error("the satellite case needs `pip install gpboost`; or pass --without-mgcv")
    if not (options.without_mgcv or shutil.which("Rscript")):
        parser.error("mgcv needs R (Debian: r-cran-mgcv and libopenblas0); or pass --without-mgcv")
    if not options.without_mgcv and has_reference_blas():
        parser.error("R has the reference BLAS, which is unfair to it. Install libopenblas0.")
    print(
        "| model | seconds | MB | error | rival | seconds | MB | error | ratio | required | met |"
    )
    print("|---" * 11 + "|")
    results, times = [], {}
    for name in options.cases or CASES:
        if CASES[name].shared and not shared_data.FOLDER.is_dir():
            print(f"| {CASES[name].title} | skipped: {shared_data.ABSENT} |")
        else:
            results.append(run(name, options.threads, not options.without_mgcv, times))
    sys.exit(not all(results))


if __name__ == "__main__":
    main()
