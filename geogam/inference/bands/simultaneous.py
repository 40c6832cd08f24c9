"""Simultaneous confidence bands, and the p-values they give for a term being zero."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from geogam.errors import GeogamError
from geogam.inference.bands import backfit
from geogam.inference.bands.backfit_errors import ErrorModel, tube_bound
from geogam.inference.bands.simulated import LARGE_TERM, Deviations, largest_deviations, p_values
from geogam.inference.effects.contrasts import Contrast
from geogam.inference.uncertainty.confounding import rests_on_few_groups
from geogam.inference.uncertainty.posteriors import Posteriors
from geogam.model.covariances import Covariance
from geogam.utils.arguments import number_between, one_of, whole_number
from geogam.utils.arrays import chunks
from geogam.utils.notes import warn


@dataclass
class BandOptions:
    level: float = 0.95
    method: str | None = None
    """None takes "sbl" where it applies, unless the term rests on few groups."""
    n_sim: int = 10_000
    seed: int | None = 0
    bandwidth: float | None = None
    null: float = 0.0
    covariance: str | None = None
    """None takes "integrated" for a simulated band that rests on few groups, or else "bayesian"."""
    only_p_value: bool = False
    """Then a backfitted band may leave its limits as NaN."""

    def __post_init__(self) -> None:
        number_between("level", self.level, 0, 1)
        one_of("method", self.method, (None, "sbl", "asymptotic", "simulation"))
        self.n_sim = whole_number("n_sim", self.n_sim, 100, 10_000_000)


def band(contrast: Contrast, posteriors: Posteriors, options: BandOptions) -> pd.DataFrame:
    """`attrs` holds the `method`, `critical` multiple, `p_value` and any `bandwidth` and `note`."""
    covariance, local, note = _choose_method(contrast, posteriors, options)
    if local is not None:
        return _backfitted(contrast, local, covariance, options)
    deviations = Deviations.of(contrast, covariance, options.null)
    largest = deviations.largest(options.n_sim, options.seed)
    critical = float(np.quantile(largest, options.level))
    table = contrast.table(deviations.fit, deviations.se, critical)
    table.attrs = {
        "method": "simulation",
        "critical": critical,
        "p_value": deviations.p_value(largest),
    } | ({"note": note} if note else {})
    return table


def _choose_method(
    contrast: Contrast,
    posteriors: Posteriors,
    options: BandOptions,
    working: backfit.WorkingRows | None = None,
) -> tuple[Covariance, backfit.Backfit | None, str | None]:
    """The covariance; the local fits, or None for simulation; and any remark on that choice."""
    model, term = contrast.model, contrast.term
    if not contrast.usable.any():
        raise GeogamError(f"{term.label}: none of the points is complete and inside the domain.")
    reason = backfit.unsuitable(model, term)
    if contrast.deriv or contrast.other or contrast.about_mean:
        reason = "the band is for a derivative or a difference"
    insists = options.method in ("sbl", "asymptotic")
    if insists and reason:
        raise GeogamError(
            f"{term.label}: method={options.method!r} does not apply, because {reason}. "
            "Use 'simulation'."
        )
    is_grouped = not (insists or options.bandwidth) and rests_on_few_groups(
        posteriors.model, posteriors.model.term(term.label)
    )
    covariance = posteriors.covariance(
        options.covariance or ("integrated" if is_grouped else "bayesian")
    )
    if options.method == "simulation" or reason or is_grouped:
        return covariance, None, None
    local = backfit.Backfit(model, term, working or backfit.WorkingRows.of(model))
    shortage = local.shortage()
    if shortage is None:
        return covariance, local, None
    note = f"{shortage}, so the band is by simulation"
    if insists:
        warn(f"{term.label}: {note}.")
    return covariance, None, note


def regions(
    contrast: Contrast,
    posteriors: Posteriors,
    covariance: str | None,
    level: float,
    null: str | float,
) -> pd.DataFrame:
    """A simulated band, with the `sign` of the term against a null value."""
    is_named = isinstance(null, str) and one_of("null", null, ("zero", "constant"))
    value = 0.0 if is_named else number_between("null", null, -np.inf)
    table = band(
        contrast,
        posteriors,
        BandOptions(level, "simulation", 5000, null=value, covariance=covariance),
    )
    sign = (table["lower"] > value).astype(float) - (table["upper"] < value)
    return table.assign(sign=sign.where(table["fit"].notna().to_numpy()).to_numpy())


def _backfitted(
    contrast: Contrast, local: backfit.Backfit, covariance: Covariance, options: BandOptions
) -> pd.DataFrame:
    bandwidth = local.plug_in_bandwidth()
    if options.bandwidth is not None:
        bandwidth = number_between("bandwidth", options.bandwidth, 0, 0.9 * local.span) / local.span
    errors = None
    if options.method != "asymptotic":
        errors = ErrorModel.of(local, covariance, bandwidth, options.bandwidth is not None)
        bandwidth = errors.bandwidth
    x = contrast.frame[contrast.term.basis.keys[0]]
    # The band says nothing beyond the rows that the term applies to.
    rows = np.flatnonzero(np.abs((x - local.low) / local.span - 0.5) <= 0.5 + 1e-9)
    fit, se = np.full((2, len(x)), np.nan)
    for some in (rows[part] for part in chunks(len(rows), 200)) if len(rows) else []:
        fit[some], se[some] = local.estimate(x[some], bandwidth)
        if errors:
            se[some] = errors.at(x[some]).se
    observed = float(np.max(np.abs(fit - options.null)[rows] / se[rows], initial=0))
    if errors is None:
        critical = backfit.critical_value(bandwidth, options.level)
        p_value = backfit.band_p_value(bandwidth, observed)
    else:
        critical, p_value = _calibrated(errors, options, observed)
    table = contrast.table(fit, se, critical)
    table.attrs = {
        "method": options.method or "sbl",
        "critical": critical,
        "p_value": p_value,
        "bandwidth": bandwidth * local.span,
    }
    if local.widened:
        table.attrs["note"] = "local windows were widened where values are sparse or tied"
    return table


def _calibrated(errors: ErrorModel, options: BandOptions, observed: float) -> tuple[float, float]:
    """The critical value over the term's whole range, and the p-value of the `observed` largest."""
    model, root = errors.local.model, errors.on_grid.standardised_root()
    df = model.residual_df if model.estimate.scale_estimated else 1e9
    bound = tube_bound(root, observed, df)
    if options.only_p_value and bound * options.n_sim < 2:  # ten draws would not be beyond it
        return np.nan, bound
    largest = largest_deviations(root, options.n_sim, options.seed, df)
    beyond = int((largest >= observed).sum())
    p_value = (1 + beyond) / (1 + options.n_sim)
    if beyond < 10:
        p_value = min(bound, 10 / options.n_sim)
    return float(np.quantile(largest, options.level)), p_value


def band_tests(posteriors: Posteriors) -> pd.DataFrame:
    """Each smooth's band p-value, the method that gave it, and any remark."""
    model = posteriors.model
    working = (
        backfit.WorkingRows.of(model) if backfit.has_local_fits(model.estimate.family) else None
    )
    rows: dict[str, tuple[float, str, str | None]] = {}
    simulated: dict[Deviations, int] = {}
    for term in model.terms:
        rows[term.label] = np.nan, "", None
        if not term.size:
            continue
        contrast = Contrast.read(model, term.label, None)
        options = BandOptions(only_p_value=True)
        options = replace(options, n_sim=2000) if term.size > LARGE_TERM else options
        covariance, local, note = _choose_method(contrast, posteriors, options, working)
        if local is None:
            simulated[Deviations.of(contrast, covariance)] = options.n_sim
            rows[term.label] = np.nan, "simulation", note
        else:
            found = _backfitted(contrast, local, covariance, options).attrs
            rows[term.label] = found["p_value"], found["method"], found.get("note")
    table = pd.DataFrame(list(rows.values()), list(rows), ["scb_p_value", "scb_method", "note"])
    for deviations, p_value in p_values(simulated, BandOptions.seed).items():
        table.loc[deviations.contrast.term.label, "scb_p_value"] = p_value
    return table
