"""The functions that fit, compare and load models."""

from __future__ import annotations

import os
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import pandas as pd
from numpy.typing import ArrayLike

from geogam.arguments import whole_number
from geogam.errors import GeogamError, listing
from geogam.fit import GAM
from geogam.formula.scope import caller_scope, columns_in
from geogam.inference import comparison
from geogam.mesh.triangulation import Triangulation, require_whole
from geogam.model.correlation import Correlation
from geogam.model.cross_validation import CrossValidation, assign_folds, run_folds
from geogam.model.fitter import Fitter
from geogam.model.prepare import prepare
from geogam.model.settings import Settings
from geogam.model.state import FittedModel
from geogam.model.streaming import fit_streaming
from geogam.notes import recording_notes
from geogam.parallel import numerics
from geogam.storage import archive
from geogam.tables.delimited import TextOptions
from geogam.tables.sources import open_source
from geogam.tables.table import Table


def gam(
    formula: str | Sequence[str],
    data: Any = None,
    family: Any = "gaussian",
    method: str = "REML",
    weights: Any = None,
    offset: Any = None,
    select: bool = False,
    correlation: Correlation | None = None,
    *,
    gamma: float = 1.0,
    knots: Mapping[str, ArrayLike] | None = None,
    sp: ArrayLike | None = None,
    scale: float | None = None,
    scope: Mapping[str, Any] | None = None,
) -> GAM:
    """Fit a generalized additive model, such as `"y ~ s(x) + bps(lon, lat)"`.

    `data` is a pandas, polars, Arrow or Dask table, a dict of columns, or the path of a CSV,
    Parquet or geographic file. Names that are not columns, and all option values, come from the
    calling code, or from `scope` if it is given. `method` is "REML",
    "ML" or "GCV" (UBRE if the scale is known). `weights` and `offset` are column names or values.
    `select` also penalises each smooth's null space, so that it can vanish. `gamma` above 1 makes
    fits smoother. `correlation=Matern(...)` gives a Gaussian model spatially correlated errors.
    """
    scope = caller_scope() if scope is None else scope
    with recording_notes() as notes, numerics():
        settings = Settings.checked(family, method, select, gamma, sp, scale)
        table = _read(data, scope, _checked(correlation), formula, weights, offset)
        prepared = prepare(
            formula, table, scope, settings, weights, offset, correlation, knots=knots
        )
        solution = Fitter(prepared, settings, correlation).fit()
    return GAM(FittedModel.assemble(prepared, settings, solution, notes))


def bam(
    formula: str | Sequence[str],
    data: Any,
    family: Any = "gaussian",
    method: str = "REML",
    weights: str | None = None,
    offset: str | None = None,
    select: bool = False,
    *,
    gamma: float = 1.0,
    knots: Mapping[str, ArrayLike] | None = None,
    sp: ArrayLike | None = None,
    scale: float | None = None,
    block_size: int = 250_000,
    scope: Mapping[str, Any] | None = None,
    sep: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    dtype: object = None,
) -> GAM:
    """Fit the same models as `gam`, holding only `block_size` rows at a time.

    `data` is a frame, the path of a CSV or Parquet file, or a Dask DataFrame, whose partitions are
    the blocks. Beyond 200,000 rows, knots and meshes are chosen from a sample that holds every
    extreme and level; the fit itself uses every row.

    A text file's `sep`, `encoding` and `decimal` mark are detected unless given. `dtype` maps
    columns to str, "category", int, float, bool, "date" or a format such as "%d/%m/%Y".
    """
    scope = caller_scope() if scope is None else scope
    if data is None:
        raise GeogamError("bam() needs data: a table, or the path of a CSV or Parquet file.")
    rows = whole_number("block_size", block_size, 1, 100_000_000)
    wanted = columns_in(formula, weights, offset, scope=scope)
    with recording_notes() as notes, numerics():
        settings = Settings.checked(family, method, select, gamma, sp, scale)
        source = open_source(data, wanted, rows, TextOptions(sep, encoding, decimal, dtype))
        model, stream = fit_streaming(
            formula, source, scope, settings, weights, offset, knots, notes
        )
    return GAM(model, stream if model.sampled else None)


def cross_validate(
    formula: str | Sequence[str],
    data: Any = None,
    folds: Any = 10,
    *,
    blocks: int | None = None,
    seed: int | None = None,
    family: Any = "gaussian",
    method: str = "REML",
    weights: Any = None,
    offset: Any = None,
    select: bool = False,
    correlation: Correlation | None = None,
    gamma: float = 1.0,
    knots: Mapping[str, ArrayLike] | None = None,
    sp: ArrayLike | None = None,
    scale: float | None = None,
    scope: Mapping[str, Any] | None = None,
) -> CrossValidation:
    """Predict each fold from a fit to the others. The remaining arguments are `gam`'s.

    `folds` is a column name, a label for each row, or a number k: a row's fold is then its row
    number mod k, or random if a `seed` is given. `blocks` instead cuts the map into that many
    compact blocks and deals whole blocks to the k folds. The domain comes from all the sites;
    everything else, the default mesh included, is chosen anew from each fold's training rows.
    """
    settings = Settings.checked(family, method, select, gamma, sp, scale)
    scope = caller_scope() if scope is None else scope
    table = _read(data, scope, _checked(correlation), formula, weights, offset, folds)
    prepared = prepare(formula, table, scope, settings, weights, offset, correlation, knots=knots)
    if isinstance(folds, str):
        if folds not in table:
            raise GeogamError(f"folds={folds!r} is not a column. For spatial blocks, give blocks=.")
        folds = table[folds].array
    return run_folds(prepared, settings, correlation, assign_folds(prepared, folds, blocks, seed))


def load(
    path: str | os.PathLike[str], functions: Mapping[str, Callable[..., Any]] | None = None
) -> Any:
    """Read a saved fit or mesh. No code is run from the file.

    If the formula calls functions of your own, pass them by name in `functions`.
    """
    value = archive.read(path)
    if not isinstance(value, Triangulation | FittedModel):
        raise GeogamError(f"{path} holds neither a fit nor a mesh.")
    with archive.blaming_damage(path):
        if isinstance(value, Triangulation):
            require_whole(value)
            return value
        value.require_whole()
    memory, functions = value.recipe.memory, functions or {}
    if lacking := [name for name in memory.function_names if name not in functions]:
        raise GeogamError(
            f"The saved formula calls {listing(lacking)}, which a file cannot hold. If you "
            f"trust it, pass load(path, functions={{{lacking[0]!r}: ...}})."
        )
    memory.functions = {name: functions[name] for name in memory.function_names}
    for part in value.parametric.parts:
        part.memory = memory
    return GAM(value)


def compare(*fits: GAM, **named: GAM) -> pd.DataFrame:
    """Tabulate fits of one response: AIC, log evidence, and a deviance test against the row above.

    The tests are approximate, and mean something only for nested models.
    """
    every = {f"model {place + 1}": fit for place, fit in enumerate(fits)} | named
    if len(every) < 2 or not all(isinstance(fit, GAM) for fit in every.values()):
        raise GeogamError("compare() takes two or more fits, as in compare(small, large).")
    with numerics():
        return comparison.comparison_table({name: fit._model for name, fit in every.items()})


def _read(
    data: object, scope: Mapping[str, object], correlation: Correlation | None, *texts: object
) -> Table:
    """The data's columns that a formula and the other arguments name."""
    return Table.read(
        data, columns_in(*texts, *(correlation.roles() if correlation else ()), scope=scope)
    )


def _checked(correlation: Any) -> Correlation | None:
    if not isinstance(correlation, Correlation | None):
        raise GeogamError(
            f"correlation={correlation!r} must be like Matern('x', 'y') or AR1('time')."
        )
    return correlation
