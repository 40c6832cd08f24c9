"""Using geogam leaves the settings of the user's program as they were."""

import csv
import locale
import os
import random
import sys
import warnings

import matplotlib
import numpy as np
import pandas as pd
from threadpoolctl import threadpool_info

from geogam import bam, cross_validate, gam, load
from geogam.tables.dialect import records


def process_settings():
    return {
        "csv": (csv.field_size_limit(), csv.list_dialects()),
        "warnings": list(warnings.filters),
        "pandas": pd.describe_option(".*", _print_desc=False),
        "numpy": (np.geterr(), np.get_printoptions()),
        "matplotlib": dict(matplotlib.rcParams),
        "locale": locale.setlocale(locale.LC_ALL),
        "recursion": sys.getrecursionlimit(),
        "random": (random.getstate(), np.random.get_state()[1].tolist(), np.random.get_state()[2]),  # noqa: NPY002
        "environment": (dict(os.environ), os.getcwd()),
        "threads": {pool["filepath"]: pool["num_threads"] for pool in threadpool_info()},
    }


def test_a_whole_analysis_changes_no_setting(data, tmp_path):
    data.to_csv(tmp_path / "data.csv")
    before = process_settings()
    fit = gam("normal ~ s(x) + f + bps(z, u, n_triangles=20)", tmp_path / "data.csv")
    str(fit.summary()), fit.plot(), fit.moran(permutations=9), fit.simulate(2)
    fit.save(tmp_path / "fit")
    load(tmp_path / "fit").predict(data, se=True)
    bam("normal ~ s(x)", tmp_path / "data.csv"), cross_validate("normal ~ x", data, 3)
    assert process_settings() == before


def test_long_cells_are_read_under_the_users_own_limit(data, tmp_path):
    data.assign(remark=["long " * 50_000, *[""] * 299]).to_csv(tmp_path / "data.csv")
    usual = csv.field_size_limit(50)
    try:
        assert gam("normal ~ x", tmp_path / "data.csv").nobs == 300
        rows = records(["a" * 99, "b"], ",")
        assert next(rows) == ["a" * 99]
        assert csv.field_size_limit() == 50
    finally:
        csv.field_size_limit(usual)
