"""Cross-validation, by rows or by spatial blocks."""

from __future__ import annotations

import copy
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.cluster.vq import kmeans2

from geogam.design.blocks import Observations
from geogam.errors import GeogamError
from geogam.families.abilities import HasClasses, has_unordered_classes
from geogam.families.base import Family
from geogam.fitting.fitter import Fitter
from geogam.fitting.problem import Prepared
from geogam.fitting.settings import Settings
from geogam.formula.variables import Frame
from geogam.mesh.sites import distinct_sites, space_filling
from geogam.model.moments import moments
from geogam.model.state import FittedModel
from geogam.prediction.estimable import determined_rows
from geogam.prediction.forecast import Forecast
from geogam.prediction.kriged_errors import kriged
from geogam.prediction.new_rows import usable_rows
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
        classes.
    log_score : float
        The mean of minus the log density of each held-out response, at its fold's estimates. It
        judges the whole distribution. NaN for a quasi family or correlated errors.
    predictions, folds : pandas.Series
        Each row's held-out mean, and its fold.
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

    def __repr__(self) -> str:
        scores = f"mspe={self.mspe:.6g}, log_score={self.log_score:.6g}"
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
    sites = np.column_stack([prepared.observations.frame[key] for key in prepared.sites])
    sites = (sites - sites.mean(axis=0)) / np.ptp(sites, axis=0).max()
    distinct = distinct_sites(sites)
    blocks = whole_number("blocks", blocks, count, len(distinct))
    block = kmeans2(
        sites, distinct[space_filling(distinct, blocks)], minit="matrix", missing="warn"
    )[1]
    return pd.Series(random.permutation(blocks)[block] % count, prepared.index, name="fold")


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


def _has_known_levels(prepared: Prepared, training: Frame, held_out: Frame) -> Array:
    """False where a fixed effect needs a level that the training rows lack."""
    known = np.ones(held_out.size, dtype=bool)
    for keys in [*prepared.parametric.terms, *((spec.by,) for spec in prepared.specs if spec.by)]:
        if factors := [key for key in keys if isinstance(training[key], pd.Categorical)]:
            seen, wanted = (
                pd.MultiIndex.from_arrays([frame[key].codes for key in factors])
                for frame in (training, held_out)
            )
            known &= wanted.isin(seen)
    return known


def _log_density(model: FittedModel, rows: Observations, eta: Array) -> float:
    family, scale, used = model.estimate.family, model.estimate.scale, rows.weights > 0
    if not (family.has_likelihood and used.any()):
        return 0.0 if family.has_likelihood else np.nan
    y, weights = rows.y[used], rows.weights[used]
    loss = float(weights @ family.loss_at(y, eta[:, used]))
    return family.saturated(y, weights, scale) - loss / scale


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


def run_folds(prepared: Prepared, settings: Settings, folds: pd.Series) -> CrossValidation:
    _require_classes_outside_each_fold(prepared, settings.family, folds)
    data, failed = prepared.observations, []
    predictions, surprise = np.full(len(data.y), np.nan), 0.0
    codes, labels = pd.factorize(folds, sort=True)
    with progress("Folds", len(labels)) as bar:
        for code, label in enumerate(labels):
            held_out = np.flatnonzero(codes == code)
            specs = [replace(spec, smooth=_fresh(spec.smooth)) for spec in prepared.specs]
            training = replace(prepared, specs=specs, observations=data.take(codes != code))
            with about(f"Fold {label}"), collecting_notes(), numerics():
                _remesh(training)
                model = FittedModel.assemble(
                    training, settings, Fitter(training, settings).fit(), []
                )
                frame = data.frame.take(held_out)
                model = Forecast.covering(model, model.terms, frame).model
                rows = held_out[
                    usable_rows(model, model.terms, frame)
                    & _has_known_levels(prepared, training.observations.frame, frame)
                ]
                rows = rows[determined_rows(model, model.terms, data.frame.take(rows))]
                eta = moments(model.coordinates, data.frame.take(rows), model.estimate.coef)[0]
                if model.errors.is_spatial and np.ptp(data.weights) == 0:
                    eta = kriged(model, data.frame.take(rows), eta, None)[0]
                family, held = model.estimate.family, data.take(rows)
                eta = eta + held.offset
                predictions[rows] = family.mean_at(eta)
                surprise -= np.nan if model.correlation else _log_density(model, held, eta)
            failed += [str(label)] * (not model.estimate.converged)
            bar.update()
    if failed:
        warn(
            f"The fit did not converge without fold {', '.join(failed)}. Check the model on all "
            "rows."
        )
    known = np.isfinite(predictions)
    if not known.all():
        warn(
            f"{(~known).sum():,} rows could not be predicted, because their level or piece of "
            "the mesh is only in their own fold. The MSPE leaves them out."
        )
    weights = data.weights * known
    errors = (
        pd.DataFrame(
            {"loss": weights * np.where(known, data.y - predictions, 0) ** 2, "weight": weights}
        )
        .groupby(codes)
        .sum()
    )
    by_fold = (errors["loss"] / errors["weight"]).set_axis(labels).rename("mspe")
    mspe = float(errors["loss"].sum() / errors["weight"].sum()) if weights.any() else np.nan
    if has_unordered_classes(settings.family):
        mspe, by_fold, predictions = np.nan, by_fold * np.nan, predictions * np.nan
    count = weights.sum() if settings.family.weights_repeat_rows else np.count_nonzero(weights)
    log_score = float(surprise / count) if weights.any() else np.nan
    predicted = pd.Series(predictions, prepared.index, name="prediction")
    return CrossValidation(mspe, predicted, folds, by_fold, log_score)
