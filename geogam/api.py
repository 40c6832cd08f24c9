"""The functions that fit models."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from geogam.errors import GeogamError, whole_number
from geogam.fit import GAM
from geogam.formula.table import Table, caller_scope
from geogam.model.correlation import Matern
from geogam.model.fitted import FittedModel
from geogam.model.fitting import Fitter, recording_notes
from geogam.model.prepare import Settings, prepare
from geogam.model.sources import open_source
from geogam.model.streaming import fit_streaming
from geogam.model.validation import CrossValidation, assign_folds, run_folds


def gam(
    formula: str,
    data: Any = None,
    family: Any = "gaussian",
    method: str = "REML",
    weights: Any = None,
    offset: Any = None,
    select: bool = False,
    correlation: Matern | None = None,
    *,
    gamma: float = 1.0,
    scope: Mapping[str, Any] | None = None,
) -> GAM:
    """Fit a generalized additive model, such as `"y ~ s(x) + bps(lon, lat)"`.

    `data` is a pandas or polars frame or a dict of columns. Names that are not columns, and all
    option values, come from the calling code, or from `scope` if it is given. `method` is "REML",
    "ML" or "GCV" (UBRE if the scale is known). `weights` and `offset` are column names or values.
    `select` also penalises each smooth's null space, so that it can vanish. `gamma` above 1 makes
    fits smoother. `correlation=Matern(...)` gives a Gaussian model spatially correlated errors.
    """
    settings = Settings.checked(family, method, select, gamma)
    scope = caller_scope() if scope is None else scope
    with recording_notes() as notes:
        prepared = prepare(
            formula, data, scope, settings.family, weights, offset, _checked(correlation)
        )
        solution = Fitter(prepared, settings, correlation).fit()
    return GAM(FittedModel.assemble(prepared, settings, solution, notes))


def bam(
    formula: str,
    data: Any,
    family: Any = "gaussian",
    method: str = "REML",
    weights: str | None = None,
    offset: str | None = None,
    select: bool = False,
    *,
    gamma: float = 1.0,
    block_size: int = 250_000,
    scope: Mapping[str, Any] | None = None,
) -> GAM:
    """Fit the same models as `gam`, holding only `block_size` rows at a time.

    `data` is a frame, the path of a CSV or Parquet file, or a Dask DataFrame, whose partitions are
    the blocks. Beyond 200,000 rows, knots and meshes are chosen from a sample that holds every
    extreme and level; the fit itself uses every row.
    """
    settings = Settings.checked(family, method, select, gamma)
    source = open_source(data, whole_number("block_size", block_size, 1, 100_000_000))
    model, stream = fit_streaming(
        formula, source, caller_scope() if scope is None else scope, settings, weights, offset
    )
    return GAM(model, stream if model.sampled else None)


def cross_validate(
    formula: str,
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
    correlation: Matern | None = None,
    gamma: float = 1.0,
    scope: Mapping[str, Any] | None = None,
) -> CrossValidation:
    """Predict each fold from a fit to the others. The remaining arguments are `gam`'s.

    `folds` is a column name, a label for each row, or a number k: a row's fold is then its row
    number mod k, or random if a `seed` is given. `blocks` instead cuts the map into that many
    compact blocks and deals whole blocks to the k folds. Meshes are made once, from all the sites.
    """
    settings = Settings.checked(family, method, select, gamma)
    scope = caller_scope() if scope is None else scope
    prepared = prepare(
        formula, data, scope, settings.family, weights, offset, _checked(correlation)
    )
    if isinstance(folds, str):
        if folds not in Table(data):
            raise GeogamError(f"folds={folds!r} is not a column. For spatial blocks, give blocks=.")
        folds = Table(data)[folds]
    return run_folds(prepared, settings, correlation, assign_folds(prepared, folds, blocks, seed))


def _checked(correlation: Any) -> Matern | None:
    if not isinstance(correlation, Matern | None):
        raise GeogamError(
            f"correlation={correlation!r} must be a Matern, such as Matern('x', 'y')."
        )
    return correlation
