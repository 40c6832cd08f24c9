"""The functions that fit, compare and load models."""

from __future__ import annotations

import os
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING

import pandas as pd
from numpy.typing import ArrayLike

from geogam.correlated.base import INDEPENDENT, Correlation, Errors
from geogam.errors import GeogamError, listing
from geogam.families.cox import CoxPH
from geogam.families.point_process import PointProcess
from geogam.fitting.call import Call
from geogam.fitting.fitter import Fitter
from geogam.fitting.reading import Reader
from geogam.fitting.settings import Settings
from geogam.fitting.streaming import fit_streaming
from geogam.fitting.supports import read_and_prepare
from geogam.formula.scope import caller_scope
from geogam.interface.gam import GAM
from geogam.interface.hints import Data, FamilyLike, Values
from geogam.mesh.triangulation import Triangulation, require_whole
from geogam.model import consistency
from geogam.model.posterior import Posterior
from geogam.model.state import FittedModel
from geogam.rasters.grids import open_grid
from geogam.storage import archive
from geogam.tables.delimited import TextOptions
from geogam.utils.arguments import one_of, whole_number
from geogam.utils.notes import recording_notes
from geogam.utils.parallel import numerics

if TYPE_CHECKING:
    from geogam.prediction.cross_validation import CrossValidation


def gam(
    formula: str | Sequence[str],
    data: Data | None = None,
    family: FamilyLike = "gaussian",
    method: str = "REML",
    weights: Values | None = None,
    offset: Values | None = None,
    select: bool = False,
    correlation: Correlation | None = None,
    *,
    grid: Data | None = None,
    within: str | Sequence[str] | None = None,
    gamma: float = 1.0,
    knots: Mapping[str, ArrayLike] | None = None,
    sp: ArrayLike | None = None,
    scale: float | None = None,
    scope: Mapping[str, object] | None = None,
) -> GAM:
    """Fit a generalized additive model.

    Parameters
    ----------
    formula : str, or list of str
        In R's spelling, such as "y ~ s(x) + bps(lon, lat)". A family with several linear predictors
        takes a list with one for each, such as ["y ~ s(x)", "~ s(z)"].
    data : table, optional
        A pandas, polars, Arrow or Dask table, a dict of columns, or the path of a CSV, Parquet or
        geographic file; or a raster, with a row for each cell. Rows with missing values
        are dropped.
    family : family, its class or its name
        Such as `NegBin(link="sqrt")`, `Poisson`, or R's "binomial(link=probit)".
    method : {"REML", "ML", "GCV"}
        The criterion for the smoothing parameters. "GCV" is UBRE if the scale is known.
    weights, offset : str or array-like, optional
        A column's name, an expression such as "log(exposure)", or values.
    select : bool
        Whether to penalise each smooth's null space too, so that it can vanish.
    correlation : Matern or AR1, optional
        Correlated errors, for a Gaussian model.
    grid : raster or table of cells, optional
        A variable that the data lack is read from the cell that each row lies in. A raster is an
        xarray object, the path of a GeoTIFF or NetCDF file, or a dict of those.
    within : str or list of str, optional
        Makes each row a region, whose mean is the sum of those of its cells in `grid`; a proportion
        is their average. It names a column that the data and the cells share, or the data's
        polygons. `weights=` may then name a layer, to weight the cells.
    gamma : float
        Above 1, it makes fits smoother.
    knots : dict, optional
        Knots, or the two ends of a period, for the smooths of each named variable.
    sp : array-like, optional
        Fixes the smoothing parameters, in the order of `GAM.sp`. A negative one is estimated.
    scale : float, optional
        A positive scale is taken as known, and a negative one is estimated.
    scope : dict, optional
        Where to find names that are not columns, and the values of options. By default, among the
        calling code's variables.

    Returns
    -------
    GAM

    Notes
    -----
    The smooth terms are these. `help(geogam.terms.bps)` and so on explain each.

    =========================  ==========================================================
    `s(x)`, `s(x, z)`          a spline, a random effect or a Markov random field
    `te`, `ti`, `t2`           tensor products, for variables in different units
    `bps(lon, lat)`            a surface on a mesh, which respects coasts and holes
    `matern(lon, lat)`         low-rank kriging, or a Matérn field on a mesh
    `vc(x, smooth)`            a coefficient that varies
    `ad(x)`                    a spline whose smoothness varies
    `st(surface, time)`        a surface for each period
    =========================  ==========================================================

    The families are these.

    =========================  ==========================================================
    continuous                 `Gaussian`, `ScaledT`
    positive                   `Gamma`, `InverseGaussian`; `Tweedie` with zeros
    counts                     `Poisson`, `NegBin`
    proportions                `Binomial`, `Beta`
    classes                    `OrderedCategorical`, `Multinomial`
    only a mean and variance   `QuasiPoisson`, `QuasiBinomial`, `Quasi`
    a point pattern            `PointProcess`
    times to events, bounds    `CoxPH`, `Censored`
    a formula for the spread   `GaussianLS`, `GammaLS`, `GEV`
    a formula for the zeros    `Hurdle`, `ZeroInflated`
    =========================  ==========================================================

    Examples
    --------
    >>> from geogam import NegBin, datasets, gam
    >>> data = datasets.geoadditive(500, "negbin")
    >>> coast = datasets.horseshoe_boundary()
    >>> fit = gam("y ~ s(x1) + s(x2) + bps(lon, lat, boundary=coast)", data, NegBin())
    >>> fit.edf.index.tolist()
    ['s(x1)', 's(x2)', 'bps(lon,lat)']
    """
    scope = caller_scope() if scope is None else scope
    with recording_notes() as notes, numerics():
        settings = Settings.checked(family, method, select, gamma, sp, scale)
        call = Call(formula, scope, settings, weights, offset, _errors(correlation), knots)
        prepared = read_and_prepare(call, data, grid, within)[0]
        solution = Fitter(prepared, settings).fit()
    return GAM(FittedModel.assemble(prepared, settings, solution, notes))


def bam(
    formula: str | Sequence[str],
    data: Data,
    family: FamilyLike = "gaussian",
    method: str = "REML",
    weights: str | None = None,
    offset: str | None = None,
    select: bool = False,
    *,
    grid: Data | None = None,
    gamma: float = 1.0,
    knots: Mapping[str, ArrayLike] | None = None,
    sp: ArrayLike | None = None,
    scale: float | None = None,
    block_size: int = 250_000,
    scope: Mapping[str, object] | None = None,
    sep: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    dtype: object = None,
) -> GAM:
    """Fit a model as `gam` does, holding only a block of rows at a time.

    Beyond 200,000 rows, knots and meshes are chosen from a sample that holds every extreme and
    level; the fit itself uses every row. For data that fit in memory, and for correlated errors,
    use `gam`.

    Parameters
    ----------
    formula, family, method, select, grid, gamma, knots, sp, scale, scope
        As in `gam`.
    data : table or path
        A frame, a CSV or Parquet file, or a Dask DataFrame, whose partitions are the blocks.
    weights, offset : str, optional
        Columns, or expressions in them.
    block_size : int
        The number of rows in a block.
    sep, encoding, decimal : str, optional
        Those of a text file. They are detected unless given.
    dtype : dict, optional
        Maps columns to str, "category", int, float, bool, "date" or a format such as "%d/%m/%Y".

    Returns
    -------
    GAM

    Examples
    --------
    >>> from geogam import bam, datasets
    >>> datasets.geoadditive(2000).to_csv("counts.csv", index=False)
    >>> bam("y ~ s(x1)", "counts.csv", "poisson", block_size=1000).nobs
    2000
    """
    scope = caller_scope() if scope is None else scope
    if data is None:
        raise GeogamError("bam() needs data: a table, or the path of a CSV or Parquet file.")
    rows = whole_number("block_size", block_size, 1, 100_000_000)
    reader = Reader(formula, [weights, offset], scope, grid)
    with recording_notes() as notes, numerics():
        settings = Settings.checked(family, method, select, gamma, sp, scale)
        if isinstance(settings.family, PointProcess):
            raise GeogamError("bam() cannot fit a point pattern. Use gam().")
        if isinstance(settings.family, CoxPH):
            raise GeogamError("bam() cannot fit CoxPH(), which needs all rows at once. Use gam().")
        source, origin = reader.source(data, rows, TextOptions(sep, encoding, decimal, dtype))
        prepared, solution, stream = fit_streaming(
            formula, source, scope, settings, weights, offset, knots, origin
        )
    return GAM(FittedModel.assemble(prepared, settings, solution, notes, stream))


def cross_validate(
    formula: str | Sequence[str],
    data: Data | None = None,
    folds: int | Values = 10,
    *,
    blocks: int | None = None,
    seed: int | None = None,
    forward: str | None = None,
    estimate: str = "mode",
    family: FamilyLike = "gaussian",
    method: str = "REML",
    weights: Values | None = None,
    offset: Values | None = None,
    select: bool = False,
    correlation: Correlation | None = None,
    grid: Data | None = None,
    within: str | Sequence[str] | None = None,
    gamma: float = 1.0,
    knots: Mapping[str, ArrayLike] | None = None,
    sp: ArrayLike | None = None,
    scale: float | None = None,
    scope: Mapping[str, object] | None = None,
) -> CrossValidation:
    """Predict each fold of the data from a fit to the others.

    The domain comes from all the sites. Everything else, the default mesh included, is chosen anew
    from each fold's training rows.

    Parameters
    ----------
    formula, data
        As in `gam`.
    folds : int, str or array-like
        A column's name, a label for each row, or a number k: a row's fold is then its row number
        mod k, or random if a `seed` is given.
    blocks : int, optional
        Cuts the map into this many compact blocks, and deals whole blocks to the folds.
    seed : int, optional
    forward : str, optional
        A column of times. Each period is then a fold, and is predicted from those before it.
    estimate : {"mode", "mean"}
        As in `GAM.predict`. With "mean", the log score too averages over the posterior.
    family, method, weights, offset, select, correlation, grid, within
        As in `gam`.
    gamma, knots, sp, scale, scope
        As in `gam`.

    Returns
    -------
    CrossValidation

    Examples
    --------
    >>> from geogam import cross_validate, datasets
    >>> data = datasets.boston().data
    >>> line, curve = (cross_validate(f, data, 5) for f in ("value ~ rooms", "value ~ s(rooms)"))
    >>> curve.mspe < line.mspe
    True
    """
    from geogam.inference.uncertainty.posteriors import Posteriors
    from geogam.prediction.cross_validation import assign_folds, periods_as_folds, run_folds
    from geogam.prediction.held_out_points import PointFolds, run_point_folds

    settings = Settings.checked(family, method, select, gamma, sp, scale)
    scope = caller_scope() if scope is None else scope
    call = Call(formula, scope, settings, weights, offset, _errors(correlation), knots)
    prepared, table = read_and_prepare(call, data, grid, within, [folds, forward])
    one_of("estimate", estimate, ("mode", "mean"))
    for name, column in (("folds", folds), ("forward", forward)):
        if isinstance(column, str) and column not in table:
            hint = "For spatial blocks, give blocks=." if name == "folds" else "Name the time's."
            raise GeogamError(f"{name}={column!r} is not a column. {hint}")
    if forward is not None and not (
        isinstance(forward, str) and blocks is None and isinstance(folds, int)
    ):
        raise GeogamError("forward= names a column of periods. Give it without folds= or blocks=.")

    def posterior_of(model: FittedModel) -> Posterior:
        return Posteriors(model).of(estimate, None, spread=False)

    labels = table[folds].array if isinstance(folds, str) else folds
    if prepared.pattern is not None:
        dealt = PointFolds.assigned(prepared, prepared.pattern, labels, blocks, forward, seed)
        return run_point_folds(prepared, settings, dealt, posterior_of)
    if forward is None:
        assigned = assign_folds(prepared, labels, blocks, seed)
    else:
        assigned = periods_as_folds(prepared, table[forward], forward)
    return run_folds(prepared, settings, assigned, forward is not None, posterior_of)


def load(
    path: str | os.PathLike[str],
    functions: Mapping[str, Callable[..., ArrayLike]] | None = None,
    *,
    grid: Data | None = None,
) -> GAM | Triangulation:
    """Read a saved fit or mesh. No code is run from the file.

    Parameters
    ----------
    path : str or path
    functions : dict, optional
        The functions of your own that the formula calls, by name.
    grid : raster or table of cells, optional
        Stands for the `grid=` that the model was fitted with, which a file does not hold.

    Returns
    -------
    GAM or Triangulation

    Examples
    --------
    >>> from geogam import datasets, gam, load
    >>> gam("value ~ s(rooms)", datasets.boston().data).save("rooms.geogam")
    >>> load("rooms.geogam").formula
    'value ~ s(rooms)'
    """
    from geogam.prediction.places import places_of

    value = archive.read(path)
    if not isinstance(value, Triangulation | FittedModel):
        raise GeogamError(f"{path} holds neither a fit nor a mesh.")
    if isinstance(value, Triangulation):
        with archive.blaming_damage(path):
            require_whole(value)
        return value
    memory, functions = value.recipe.memory, functions or {}
    if lacking := [name for name in memory.function_names if name not in functions]:
        raise GeogamError(
            f"The saved formula calls {listing(lacking)}, which a file cannot hold. If you "
            f"trust it, pass load(path, functions={{{lacking[0]!r}: ...}})."
        )
    memory.functions = {name: functions[name] for name in memory.function_names}
    for part in value.parametric.parts:
        part.memory = memory
    with archive.blaming_damage(path), numerics():
        consistency.require_whole(value)
    if grid is not None:
        value.recipe.grid = opened = open_grid(grid, places_of(value))
        for name in set(value.recipe.gridded) - set(opened.names):
            raise opened.lacking(name)
    return GAM(value)


def compare(*fits: GAM, **named: GAM) -> pd.DataFrame:
    """Tabulate fits of one response.

    Parameters
    ----------
    *fits, **named : GAM
        Two or more. Those passed by name keep it as their label.

    Returns
    -------
    pandas.DataFrame
        `edf`, `deviance`, `aic`, `delta_aic`, `log_evidence`, and a deviance test against the row
        above. The tests are approximate, and mean something only for nested models.

    Examples
    --------
    >>> from geogam import compare, datasets, gam
    >>> data = datasets.boston().data
    >>> table = compare(line=gam("value ~ rooms", data), curve=gam("value ~ s(rooms)", data))
    >>> table["aic"].idxmin()
    'curve'
    """
    from geogam.inference.hypotheses import comparison

    every = {f"model {place + 1}": fit for place, fit in enumerate(fits)} | named
    if len(every) < 2 or not all(isinstance(fit, GAM) for fit in every.values()):
        raise GeogamError("compare() takes two or more fits, as in compare(small, large).")
    with numerics():
        return comparison.comparison_table({name: fit._model for name, fit in every.items()})


def _errors(correlation: object) -> Errors:
    if not isinstance(correlation, Correlation | None):
        raise GeogamError(
            f"correlation={correlation!r} must be like Matern('x', 'y') or AR1('time')."
        )
    return correlation or INDEPENDENT
