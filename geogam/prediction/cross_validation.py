"""Cross-validation, by rows, by spatial blocks, or forward in time."""

from __future__ import annotations

import copy
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import cast

import numpy as np
import pandas as pd
import scipy
from numpy.typing import ArrayLike

from geogam.design.areas import linearised_at
from geogam.design.blocks import Observations
from geogam.errors import GeogamError
from geogam.families.abilities import HasClasses, has_unordered_classes
from geogam.families.base import Family
from geogam.families.cox import CoxPH
from geogam.fitting.fitter import Fitter
from geogam.fitting.problem import Prepared
from geogam.fitting.settings import Settings
from geogam.formula.variables import Frame, Variable
from geogam.kernels.periods import MAX_PERIODS
from geogam.kernels.time_variable import Time
from geogam.mesh.sites import distinct_sites, space_filling
from geogam.model.areas import expected_excess
from geogam.model.linear_predictor import LinearPredictor
from geogam.model.moments import moments
from geogam.model.posterior import Posterior
from geogam.model.state import FittedModel
from geogam.prediction.estimable import determined_rows
from geogam.prediction.forecast import Forecast
from geogam.prediction.intervals import Predictors
from geogam.prediction.kriged_errors import kriged
from geogam.prediction.new_rows import usable_rows
from geogam.prediction.quantities import Quantity
from geogam.prediction.scores import log_scores
from geogam.smooths.meshing import DefaultMesh
from geogam.specs.spec import SmoothSpec
from geogam.tables.rows import RowLabels
from geogam.utils.arguments import seed_sequence, whole_number
from geogam.utils.arrays import Array
from geogam.utils.notes import about, collecting_notes, warn
from geogam.utils.parallel import numerics
from geogam.utils.progress import progress


@dataclass(repr=False)
class CrossValidation:
    """How well held-out rows were predicted. Lower is better for both scores.

    Attributes
    ----------
    mspe : float
        The mean squared prediction error of the response, weighted if the fit is. NaN for unordered
        classes, a point pattern, and times or bounds.
    log_score : float
        The mean of minus the log density of each held-out response, at its fold's estimates or
        averaged over their posterior. It judges the whole distribution. NaN for a quasi family or
        correlated errors. For a point pattern it is minus the held-out log-likelihood, over the
        number of points. For a Cox model it is minus what each row adds to the log partial
        likelihood.
    concordance : float
        A Cox model's, among the pairs within each fold. Higher is better.
    predictions, folds : pandas.Series
        Each row's held-out mean or hazard ratio, or each point's intensity, and its fold.
    fold_mspe : pandas.Series

    Examples
    --------
    >>> from geogam import cross_validate, datasets
    >>> len(cross_validate("value ~ s(rooms)", datasets.boston().data, folds=3).fold_mspe)
    3
    """

    mspe: float
    predictions: pd.Series
    folds: pd.Series
    fold_mspe: pd.Series
    log_score: float = np.nan
    concordance: float = np.nan

    def __repr__(self) -> str:
        scores = f"mspe={self.mspe:.6g}, log_score={self.log_score:.6g}"
        scores += f", concordance={self.concordance:.4g}" * (not np.isnan(self.concordance))
        return f"CrossValidation({len(self.fold_mspe)} folds, {scores})"


def assign_folds(
    prepared: Prepared, folds: ArrayLike, blocks: int | None, seed: int | None
) -> pd.Series:
    positions, random = prepared.positions, np.random.default_rng(seed_sequence(seed or 0))
    if np.ndim(folds):
        rows = RowLabels(prepared.index, positions, prepared.given_rows)
        labels = rows.take(folds, "folds=")
        if labels.isna().any() or blocks:
            raise GeogamError("folds= needs a label for each row, and no blocks=.")
        if labels.nunique() < 2:
            raise GeogamError("folds= needs at least two different labels.")
        return labels.set_axis(prepared.index).rename("fold")
    count = whole_number("folds", folds, 2, len(positions))
    if blocks is None:
        numbers = positions if seed is None else random.permutation(len(positions))
        return pd.Series(numbers % count, prepared.index, name="fold")
    if not prepared.sites:
        raise GeogamError(
            "blocks= needs a spatial term in the model. Otherwise give folds= as labels."
        )
    x, y = (prepared.observations.frame[key] for key in prepared.sites)
    sites = np.column_stack(prepared.chart.flattened(x, y))
    return pd.Series(folds_of_blocks(sites, blocks, count, random), prepared.index, name="fold")


def folds_of_blocks(sites: Array, blocks: int, count: int, random: np.random.Generator) -> Array:
    """Each site's fold, when compact blocks of them are dealt to `count` folds."""
    sites = (sites - sites.mean(axis=0)) / np.ptp(sites, axis=0).max()
    distinct = distinct_sites(sites)
    blocks = whole_number("blocks", blocks, count, len(distinct))
    starts = distinct[space_filling(distinct, blocks)]
    block = scipy.cluster.vq.kmeans2(sites, starts, minit="matrix", missing="warn")[1]
    return random.permutation(blocks)[block] % count


def periods_as_folds(prepared: Prepared, times: pd.Series, name: str) -> pd.Series:
    """Each observation's period, as an ordered categorical."""
    variable = Variable.learn(name, times, "labels")
    time = Time.read(variable, variable.convert(times, len(times)), None)
    counts = time.counts[prepared.positions]
    if np.isnan(counts).any():
        raise GeogamError(f"forward={name!r} is missing on some rows. Fill it in, or drop them.")
    _, firsts, codes = np.unique(counts, return_index=True, return_inverse=True)
    if not 2 <= len(firsts) <= MAX_PERIODS:
        raise GeogamError(
            f"forward={name!r} has {len(firsts):,} distinct values, and needs 2 to {MAX_PERIODS}. "
            "Round it to periods."
        )
    labels = pd.Index(list(times.iloc[prepared.positions[firsts]]))
    return pd.Series(pd.Categorical.from_codes(codes, labels, True), prepared.index, name="fold")


def _fresh(spec: SmoothSpec) -> SmoothSpec:
    """A copy whose options can be tuned anew."""
    return replace(
        spec, options=copy.copy(spec.options), parts=[_fresh(part) for part in spec.parts]
    )


def _remesh(training: Prepared) -> None:
    """Fit each default mesh to the training rows, on the domain that holds all the rows."""
    frame = training.observations.frame
    remade = {
        old: DefaultMesh.start(
            old.region, old.coarser, *frame.points(users[0][1].keys).columns.values()
        )
        for old, users in training.default_meshes().items()
    }
    training.swap_meshes(remade)


def has_known_levels(prepared: Prepared, training: Frame, held_out: Frame) -> Array:
    """False where a fixed effect needs a level that the training rows lack."""
    if held_out.as_areas is not None and held_out.size:
        return held_out.at_every_point(has_known_levels(prepared, training.finest, held_out.finest))
    known = np.ones(held_out.size, dtype=bool)
    for keys in [*prepared.parametric.terms, *((spec.by,) for spec in prepared.specs if spec.by)]:
        if factors := [key for key in keys if isinstance(training[key], pd.Categorical)]:
            seen, wanted = (
                pd.MultiIndex.from_arrays([frame[key].codes for key in factors])
                for frame in (training, held_out)
            )
            known &= wanted.isin(seen)
    return known


def _require_classes_outside_each_fold(
    prepared: Prepared, family: Family, folds: pd.Series
) -> None:
    if not (isinstance(family, HasClasses) and family.needs_every_class):
        return
    rows, response = prepared.observations, prepared.recipe.response
    used = rows.weights > 0
    labels = np.asarray(rows.frame[response])[used]
    for label, own in folds[used].groupby(labels):
        if own.nunique() == 1:
            name = int(label) if isinstance(label, float) else label
            raise GeogamError(
                f"The class {name!r} of {response} is only in fold {own.iloc[0]}, on {len(own):,} "
                "row(s), so a fit to the others cannot predict it. Merge it with another class, or "
                "give folds= as labels that put it in two or more."
            )


@dataclass
class _Fold:
    """What a fit to some training rows says of the held-out `rows` that it can predict."""

    rows: Array
    means: Array
    surprise: float
    converged: bool
    pairs: tuple[float, float] = (0, 0)
    """For a Cox model, `Hazards.concordant_pairs` among the rows."""


def refitted(prepared: Prepared, settings: Settings, rows: Observations) -> FittedModel:
    """The model, with its meshes and its options chosen anew, on other rows."""
    specs = [replace(spec, smooth=_fresh(spec.smooth)) for spec in prepared.specs]
    training = replace(prepared, specs=specs, observations=rows)
    _remesh(training)
    return FittedModel.assemble(training, settings, Fitter(training, settings).fit(), [])


def _predict_fold(
    prepared: Prepared,
    settings: Settings,
    is_training: Array,
    held_out: Array,
    posterior_of: Callable[[FittedModel], Posterior],
) -> _Fold:
    data = prepared.observations
    fitted = refitted(prepared, settings, data.take(is_training))
    posterior, frame = posterior_of(fitted), data.frame.take(held_out)
    forecast = Forecast.covering(posterior.model, fitted.terms, frame.finest)
    model, family = forecast.model, posterior.family
    rows = held_out[
        usable_rows(model, model.terms, frame)
        & has_known_levels(prepared, fitted.observations.frame, frame)
    ]
    rows = rows[determined_rows(model, model.terms, data.frame.take(rows))]
    held = linearised_at(data.take(rows), family, model.coordinates, model.estimate.coef)
    covariance = posterior.covariance and forecast.covariance(posterior.covariance)
    eta, variance = moments(model.coordinates, held.frame, model.estimate.coef, covariance)
    if model.errors.is_spatial and np.ptp(data.weights) == 0:
        eta = kriged(model, held.frame, eta, None)[0]
    if posterior.averages and covariance is not None:
        eta = eta + expected_excess(model, held, covariance)
    at = Predictors(eta + held.offset, variance)
    if isinstance(family, CoxPH):
        return _scored_by_risk_sets(fitted, posterior, forecast, rows, held, at.eta[0])
    if posterior.averages:
        means = Quantity(family).mean_and_sd(at)[0]
        scores = log_scores(family, model.estimate.scale, held, at)
    else:
        means = family.mean_at(at.eta)
        scores = log_scores(family, model.estimate.scale, held, at.eta)
    copies = held.weights if family.weights_repeat_rows else held.weights > 0
    surprise = np.nan if model.correlation else float(copies[copies > 0] @ scores[copies > 0])
    return _Fold(rows, means, surprise, fitted.estimate.converged)


def _scored_by_risk_sets(
    fitted: FittedModel,
    posterior: Posterior,
    forecast: Forecast,
    rows: Array,
    held: Observations,
    eta: Array,
) -> _Fold:
    """The held-out rows score what they add to the training rows' log partial likelihood (Verweij &
    van Houwelingen 1993).
    """
    family, model, seen = cast(CoxPH, posterior.family), forecast.model, fitted.observations
    before = family.hazards(seen.y, posterior.model.eta[0], seen.weights)
    after = family.hazards(
        np.r_[seen.y, held.y], np.r_[before.eta, eta], np.r_[seen.weights, held.weights]
    )
    has_events = held.y["event"] @ held.weights > 0
    pairs = family.hazards(held.y, eta, held.weights).concordant_pairs() if has_events else (0, 0)
    covariance = posterior.covariance and forecast.covariance(posterior.covariance)
    predictor = LinearPredictor.of(model, model.terms, held.frame).less(model.parametric_map[0])
    relative, variance = predictor.moments(covariance)
    ratios = Quantity(family).mean_and_sd(Predictors(relative + held.offset, variance))[0]
    return _Fold(
        rows, ratios, before.log_likelihood - after.log_likelihood, fitted.estimate.converged, pairs
    )


def run_folds(
    prepared: Prepared,
    settings: Settings,
    folds: pd.Series,
    forward: bool,
    posterior_of: Callable[[FittedModel], Posterior],
) -> CrossValidation:
    """Going `forward`, a fold is predicted from those before it. The first few may be too few to
    fit the model, and are then only used for training.
    """
    if not forward:
        _require_classes_outside_each_fold(prepared, settings.family, folds)
    data, (codes, labels) = prepared.observations, pd.factorize(folds, sort=True)
    found: dict[int, _Fold] = {}
    with progress("Folds", len(labels) - forward) as bar:
        for code in range(forward, len(labels)):
            is_training = codes < code if forward else codes != code
            try:
                with about(f"Fold {labels[code]}"), collecting_notes(), numerics():
                    held_out = np.flatnonzero(codes == code)
                    found[code] = _predict_fold(
                        prepared, settings, is_training, held_out, posterior_of
                    )
            except GeogamError as error:
                if found or not forward or code == len(labels) - 1:
                    raise
                warn(f"The earlier periods cannot predict this one, so it is left out. {error}")
            bar.update()
    if failed := [str(labels[code]) for code, fold in found.items() if not fold.converged]:
        warn(
            f"The fit did not converge without fold {', '.join(failed)}. Check the model on all "
            "rows."
        )
    predictions = np.full(len(data.y), np.nan)
    for fold in found.values():
        predictions[fold.rows] = fold.means
    known, surprise = np.isfinite(predictions), sum(fold.surprise for fold in found.values())
    if lost := np.count_nonzero(~known & np.isin(codes, list(found))):
        warn(
            f"{lost:,} rows could not be predicted, because their level or piece of the mesh is "
            f"{'in no earlier period' if forward else 'only in their own fold'}. The MSPE leaves "
            "them out."
        )
    weights = data.weights * known
    errors = (
        pd.DataFrame(
            {
                "loss": weights
                * np.where(known, settings.family.stand_in(data.y) - predictions, 0) ** 2,
                "weight": weights,
            }
        )
        .groupby(codes)
        .sum()
    )
    by_fold = (
        (errors["loss"] / errors["weight"])
        .set_axis(pd.Index(list(labels)) if forward else labels)
        .rename("mspe")
    )
    mspe = float(errors["loss"].sum() / errors["weight"].sum()) if weights.any() else np.nan
    if has_unordered_classes(settings.family):
        mspe, by_fold, predictions = np.nan, by_fold * np.nan, predictions * np.nan
    if not settings.family.has_plain_response:
        mspe, by_fold = np.nan, by_fold * np.nan
    agreeing, pairs = np.sum([fold.pairs for fold in found.values()], axis=0)
    count = weights.sum() if settings.family.weights_repeat_rows else np.count_nonzero(weights)
    log_score = float(surprise / count) if weights.any() else np.nan
    predicted = pd.Series(predictions, prepared.index, name="prediction")
    return CrossValidation(
        mspe, predicted, folds, by_fold, log_score, float(agreeing / pairs) if pairs else np.nan
    )
