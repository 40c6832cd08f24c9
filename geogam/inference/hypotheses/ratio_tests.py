"""Likelihood ratio tests that terms are constant (Kim & Wang), linear or zero (Kammann & Wand)."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy

from geogam.correlated.base import Errors
from geogam.design.coordinates import Coordinates
from geogam.design.terms import Term
from geogam.engine.gcv import total_edf
from geogam.engine.newton import Outcome
from geogam.engine.search import Search
from geogam.errors import GeogamError
from geogam.families.link_family import LinkFamily
from geogam.inference.hypotheses.result import TestResult
from geogam.inference.uncertainty.refit import Refitter, fitted_with_errors
from geogam.model.state import FittedModel
from geogam.utils.arguments import one_of, seed_sequence, whole_number
from geogam.utils.arrays import Array, chunks, evenly_thinned
from geogam.utils.progress import progress

_NO_GAIN = 2e-3
"""Smaller statistics are the optimiser's tolerance around an exact zero."""


def _kept_columns(model: FittedModel, term: Term, null: str) -> Array:
    """Which of a term's columns the null hypothesis allows."""
    place, smooth = np.arange(term.size), term.basis.smooth
    if null == "zero":
        return place < 0
    if null == "constant":
        if term.basis.by and term.basis.level is None and not smooth.null_space().shape[1]:
            raise GeogamError(
                f"{term.label} has no unpenalised constant. Use null='zero', or another basis."
            )
        return place < term.has_constant
    frame = model.observations.frame.finest
    frame = frame.take(evenly_thinned(np.arange(frame.size), 1000))
    if (
        all(model.recipe.variables[key].kind != "factor" for key in term.basis.keys)
        and term.null_space.shape[1]
    ):
        if (
            smooth.meshes()
            and len(term.basis.keys) == 2
            and term.null_space.shape[1] < term.size / 2
        ):
            return place < term.null_space.shape[1]
        lines = np.column_stack(
            [np.ones(frame.size), *((c - c.mean()) / c.std() for c in term.basis.columns(frame))]
        )
        flat = model.term_matrix(term, frame)[:, : term.null_space.shape[1]]
        bend = flat - lines @ np.linalg.lstsq(lines, flat)[0]
        straight = np.abs(bend).max(axis=0) < 1e-7 * np.abs(flat).max(axis=0)
        if straight.sum() - term.has_constant == len(term.basis.keys):
            return np.isin(place, np.flatnonzero(straight))
    raise GeogamError(
        f"{term.label} does not hold straight lines unpenalised, so null='linear' is not nested in "
        "it. Use a basis such as 'tp', 'cr' or 'tl', or compare() two fits."
    )


@dataclass
class _Experiment:
    """Everything one replicate needs; small enough to send to another process."""

    refitter: Refitter
    method: str
    by_deviance: bool
    full: tuple[Coordinates, Array | None]
    reduced: tuple[Coordinates, Array | None]
    eta: Array
    scale: float = 1.0
    wild_residuals: Array | None = None

    def statistic(self, fits: list[tuple[Search, Outcome]]) -> float:
        (search, full), (_, reduced) = fits
        ends = [(own.likelihood, outcome.point.mode.at) for own, outcome in fits]
        losses = [at.loss - likelihood.pulled(at.coef) for likelihood, at in ends]
        if not self.by_deviance:
            value = 2 * (reduced.point.score - full.point.score)
        elif scale := self.refitter.family.known_scale:
            value = (losses[1] - losses[0]) / scale
        else:
            value = search.likelihood.survey.count / 2 * np.log(losses[1] / losses[0])
        return _gain(value)

    def _response(self, random: np.random.Generator) -> Array:
        family = self.refitter.family
        if self.wild_residuals is None:
            return self.refitter.draw(self.eta, self.scale, random)
        assert isinstance(family, LinkFamily)
        mu = family.mu_at(self.eta)
        low = random.random(len(mu)) < (np.sqrt(5) + 1) / (2 * np.sqrt(5))
        y = mu + self.wild_residuals * np.where(low, 1 - np.sqrt(5), 1 + np.sqrt(5)) / 2
        margin = 0 if family.discrete else 1e-3 * np.abs(mu).min()
        return np.clip(y, family.mean_range[0] + margin, family.mean_range[1] - margin)

    def replicate(self, seeds: list[np.random.SeedSequence]) -> list[float]:
        found = []
        for seed in seeds:
            y = self._response(np.random.default_rng(seed))
            try:
                found.append(
                    self.statistic(self.refitter.fit(y, self.method, self.full, self.reduced))
                )
            except GeogamError:
                found.append(np.nan)
        return found


def _gain(value: float) -> float:
    """The statistic, or zero where it is within the optimiser's tolerance."""
    return 0.0 if abs(value) < _NO_GAIN else float(value)


def _with_own_errors(
    model: FittedModel, full: Coordinates, reduced: Coordinates, method: str, by_deviance: bool
) -> tuple[Errors, float | None]:
    """The errors for the bootstrap, and the statistic if it cannot come from whitened rows.

    A smooth and correlated errors compete for the same pattern, so each hypothesis must estimate
    the correlation for itself. The samples hold it at the null model's estimate.
    """
    if model.correlation is None:
        return model.errors, None
    (larger, _), (smaller, errors) = (fitted_with_errors(model, c, method) for c in (full, reduced))
    if by_deviance:
        value = larger.log_likelihood - smaller.log_likelihood
    else:
        value = 2 * (smaller.score - larger.score)
    return errors, _gain(value)


def _chosen_terms(model: FittedModel, labels: str | Sequence[str] | None, null: str) -> list[Term]:
    if labels is not None and labels != "all":
        return [model.term(label) for label in ([labels] if isinstance(labels, str) else labels)]
    varying = [
        t for t in model.terms if t.basis.by and t.basis.level is None or t.basis.smooth.meshes()
    ]
    return (varying if null == "constant" else []) or model.terms


def ratio_test(
    model: FittedModel,
    labels: str | Sequence[str] | None,
    null: str,
    method: str | None,
    n_sim: int,
    seed: int | None,
    n_jobs: int | None,
) -> TestResult:
    one_of("null", null, ("zero", "linear", "constant"))
    family, terms = model.estimate.family, _chosen_terms(model, labels, null)
    method = one_of(
        "method",
        method or ("parametric" if family.has_likelihood else "wild"),
        ("parametric", "wild", "mixture"),
    )
    n_sim = whole_number("n_sim", n_sim, 1, 1_000_000)
    if n_jobs is not None and not (n_jobs := whole_number("n_jobs", n_jobs, -1024, 1024)):
        raise GeogamError("n_jobs=0 has no meaning. Use 1 for one process, or -1 for every core.")
    if not terms:
        raise GeogamError("The model has no smooth to test.")
    # Tension shrinks planes too, and is a second variance: two of the tests must do without it.
    releases = null == "linear" or method == "mixture"
    tested = [term in terms for term in model.terms]
    whole = [t.with_fixed_null_space() if t in terms and releases else t for t in model.terms]
    restricted = [
        t.restricted_to(_kept_columns(model, t, null)) if test else t
        for t, test in zip(whole, tested)
    ]
    full, reduced = Coordinates(model.layout, whole), Coordinates(model.layout, restricted)
    if not reduced.size:
        raise GeogamError("The null model would have no coefficients. Keep the intercept.")
    fixed_lost = int(full.unpenalised.sum() - reduced.unpenalised.sum())
    # Restricted likelihoods can be compared only between models with the same fixed effects.
    criterion = "ML" if fixed_lost or model.settings.method == "ML" else "REML"
    criterion = model.settings.method if null == "constant" else criterion
    rho = model.estimate.rho if whole == model.terms else None
    errors, profiled = _with_own_errors(model, full, reduced, criterion, null == "constant")
    refitter = Refitter.of(model, "test()", errors)
    fitted = refitter.predictor(model.coordinates, model.estimate.coef)
    experiment = _Experiment(
        refitter, criterion, null == "constant", (full, rho), (reduced, None), fitted
    )
    fits = experiment.refitter.fit(None, criterion, experiment.full, experiment.reduced)
    statistic = experiment.statistic(fits) if profiled is None else profiled
    name = (
        "GQLR"
        if null == "constant"
        else "Likelihood ratio"
        if criterion == "ML"
        else "Restricted likelihood ratio"
    )
    description = f"{name} statistic for {', '.join(term.label for term in terms)} being {null}"
    if method == "mixture":
        variances = full.leads.sum() - reduced.leads.sum()
        if null == "constant" or variances != 1 or any((t.sp > 0).any() or t.df for t in terms):
            raise GeogamError(
                "method='mixture' is for null='linear' or 'zero' and one estimated smoothing "
                "parameter."
            )
        tails = [
            scipy.stats.chi2.sf(statistic, df) if df else float(statistic <= 0)
            for df in (fixed_lost, fixed_lost + 1)
        ]
        return TestResult(
            description,
            statistic,
            float(np.mean(tails)),
            f"½χ²({fixed_lost}) + ½χ²({fixed_lost + 1})",
        )

    _aim_at_null(experiment, model, tested, *fits[1])
    if method == "wild":
        if family.has_classes or not (isinstance(family, LinkFamily) and family.has_plain_response):
            raise GeogamError(
                f"The {family.name} family has no wild bootstrap. Use method='parametric'."
            )
        experiment.wild_residuals = refitter.rows.y - family.mean_at(fitted)
    else:
        refitter.draw(fitted, 1.0, np.random.default_rng(0))  # refuses quasi families
    from joblib import Parallel, delayed  # slow to import

    seeds = seed_sequence(seed).spawn(n_sim)
    jobs = (delayed(experiment.replicate)(seeds[part]) for part in chunks(n_sim, 10))
    found: list[float] = []
    with progress("Bootstrap", n_sim) as bar:
        for batch in Parallel(n_jobs, return_as="generator")(jobs):
            found += batch
            bar.update(len(batch))
    null_statistics = np.array(found)[np.isfinite(found)]
    p_value = (1 + int((null_statistics >= statistic).sum())) / (1 + len(null_statistics))
    notes = [f"{n_sim - len(null_statistics)} samples could not be fitted and were left out."] * (
        len(null_statistics) < n_sim
    )
    return TestResult(
        description,
        statistic,
        p_value,
        f"{method} bootstrap, {len(null_statistics):,} samples",
        null_statistics,
        notes,
    )


def _aim_at_null(
    experiment: _Experiment,
    model: FittedModel,
    tested: list[bool],
    search: Search,
    outcome: Outcome,
) -> None:
    """Draw from the fitted null model, and start both fits from its smoothing parameters."""
    data, reduced, mode = experiment.refitter.rows, experiment.reduced[0], outcome.point.mode
    family = experiment.refitter.family
    eta = experiment.eta = experiment.refitter.predictor(reduced, mode.at.coef)
    experiment.scale = family.known_scale or experiment.scale
    if not family.known_scale:
        pearson = data.weights @ ((data.y - family.mean_at(eta)) ** 2 / family.variance_at(eta))
        experiment.scale = float(pearson) / (model.estimate.count - total_edf(mode))
    full = experiment.full[0]
    start = np.where(full.scaling, np.inf, 0)
    for test, old, new in zip(tested, full.sp_slices, reduced.sp_slices):
        if not test:
            start[old] = search.rho[new]
    experiment.full, experiment.reduced = (full, start), (reduced, search.rho)
