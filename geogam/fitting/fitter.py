"""Run the engine on a prepared model."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial

from geogam.correlated.base import Correlation, Errors
from geogam.design.blocks import ExplicitDesign, Observations, Rows, RowsInMemory
from geogam.design.coordinates import Coordinates
from geogam.design.identify import (
    identify,
    parametric_r_factor,
    parametric_relations,
    uninformed_column,
    whiten,
)
from geogam.design.layout import Layout
from geogam.design.smoothing_parameters import give_smoothing_parameters
from geogam.engine.criteria import Point
from geogam.engine.estimate import Estimate
from geogam.engine.gcv import total_edf
from geogam.engine.likelihood import Survey
from geogam.engine.newton import Outcome
from geogam.engine.partial_likelihood import baseline_size, likelihood_of
from geogam.engine.search import Search
from geogam.errors import GeogamError
from geogam.families.abilities import HasParameterLimits
from geogam.families.base import Family
from geogam.families.cox import CoxPH
from geogam.families.link_family import LinkFamily
from geogam.fitting import shares
from geogam.fitting.problem import Prepared
from geogam.fitting.resolution import CLEAR_GAIN, finer_meshes, note_resolution
from geogam.fitting.settings import Settings
from geogam.formula.evaluate import Value
from geogam.smooths.base import Trial
from geogam.specs.spec import SmoothSpec
from geogam.utils.arrays import Array
from geogam.utils.caching import cached_property
from geogam.utils.notes import about, collecting_notes
from geogam.utils.parallel import numerics
from geogam.utils.progress import tick, working_on


def _run_roughly(search: Search) -> Outcome[Point]:
    return search.run(slack=max(0.5, search.likelihood.coordinates.size / 1000))


@dataclass
class _Start:
    """What a fit on one mesh hands to the next: its family, ρ in the penalties' own units, and any
    held spread.
    """

    family: Family
    logs: Array
    held: Array

    @classmethod
    def of(cls, search: Search) -> _Start:
        return cls(
            search.family, search.rho + search.likelihood.coordinates.log_scales, search.held
        )

    def rho_for(self, coordinates: Coordinates) -> Array | None:
        fits = len(self.logs) == len(coordinates.log_scales)
        return self.logs - coordinates.log_scales if fits else None


@dataclass
class Solution:
    coordinates: Coordinates
    estimate: Estimate
    errors: Errors
    eta: Array | None = None
    """The observations' predictors, if the fit's own rows give them cheaply."""


@dataclass
class Fitter:
    """`open_rows` and `find_r_factor` read all the rows, where the prepared ones are a sample."""

    prepared: Prepared
    settings: Settings
    open_rows: Callable[[Layout], Rows] | None = None
    find_r_factor: Callable[[], Array] | None = None

    @cached_property
    def r_factor(self) -> Array:
        """R of the parametric columns. It is not asked for until the model is known to fit."""
        if self.find_r_factor is not None:
            return self.find_r_factor()
        frame, used = self.prepared.observations.frame, self.prepared.observations.weights > 0
        frame = frame if used.all() else frame.take(used)
        areas = frame.as_areas
        if areas is None:
            return parametric_r_factor(self.prepared.parametric, frame)
        return parametric_r_factor(self.prepared.parametric, areas.cells) * areas.rows_a_cell**0.5

    def fit(self) -> Solution:
        prepared, errors = self.prepared, self.prepared.errors
        is_correlated = isinstance(errors, Correlation)
        errors.check(prepared.observations, self.settings.family)
        with working_on("Fitting"), numerics():
            self._tune()
            # Correlated errors carry the fine detail themselves.
            search = self._begin() if is_correlated else self._on_best_meshes()
            outcome, coordinates = search.run(), search.likelihood.coordinates
            if is_summed := prepared.observations.frame.as_areas is not None:
                search, outcome, prepared.observations = shares.settle_shares(
                    search, outcome, prepared.observations
                )
            solution = Solution(coordinates, *errors.fit(search, outcome, prepared.observations))
            if is_summed:
                deviance = shares.null_deviance(prepared.observations, solution.estimate.family)
                solution.estimate.null_deviance = deviance
            rows, data = search.likelihood.rows, prepared.observations
            if isinstance(rows, RowsInMemory) and data.weights.all() and not is_summed:
                solution.eta = rows.predictor(coordinates.to_raw(solution.estimate.coef))
            prepared.observations = _with_exposures(solution, prepared.observations)
            _remark_on_limits(solution, prepared.observations)
            note_resolution(
                coordinates, solution.estimate, None if is_correlated else prepared.observations
            )
        return solution

    def _on_best_meshes(self) -> Search:
        """Refine the default meshes for as long as they limit the fit and finer ones score better.

        Each is searched only closely enough to decide that. The last is kept even if it scores no
        better, as it is nearer to the surface that the penalty describes; but not if its fit fails.
        """
        prepared, search = self.prepared, self._begin()
        if not prepared.default_meshes():
            return search
        outcome = _run_roughly(search)
        while finer := finer_meshes(prepared, search, outcome):
            score, start = outcome.point.score, _Start.of(search)
            del search, outcome  # a large model's rows should not be held twice
            prepared.swap_meshes(finer)
            with suppress(GeogamError):
                search = self._begin(start)
                outcome = _run_roughly(search)
                if outcome.converged and outcome.point.score < score - CLEAR_GAIN:
                    continue
                if outcome.converged:
                    break
                del search, outcome
            prepared.swap_meshes({new: old for old, new in finer.items()})
            return self._begin(start)
        return search

    def _begin(self, start: _Start | None = None) -> Search:
        prepared, settings, bases = self.prepared, self.settings, self.prepared.bases()
        kept, whitening = whiten(prepared.parametric, self.r_factor)
        layout = Layout(prepared.parametric, kept, whitening, [basis for basis, *_ in bases])
        layout.predictors = settings.family.predictors
        layout.parametric_relations = parametric_relations(self.r_factor, kept, len(prepared.index))
        used = prepared.observations.weights > 0
        family = settings.family.adapted(prepared.observations.y[used])
        rows = (
            self.open_rows(layout)
            if self.open_rows
            else RowsInMemory(layout, prepared.observations)
        )
        survey = Survey.of(rows, family)
        if (
            not isinstance(family, LinkFamily)
            and (lost := uninformed_column(layout, survey.gram)) is not None
        ):
            raise GeogamError(
                f"The predictor for {family.predictor_names[layout.owners[lost]]!r} cannot be "
                "identified: the rows that inform it do not determine "
                f"{prepared.parametric.names[kept[lost]]!r} apart from the baseline. Pool levels "
                "that have no such rows, drop the term, or make it a random effect."
            )
        is_summed = prepared.observations.frame.as_areas is not None
        if is_summed and (lost := uninformed_column(layout, survey.gram)) is not None:
            raise GeogamError(
                f"Summed over each row's cells, {prepared.parametric.names[kept[lost]]!r} cannot "
                "be told from the terms before it. Drop it, or use smaller regions."
            )
        labelled, frame = (
            [(spec, label) for _, spec, label in bases],
            prepared.observations.frame.finest,
        )
        coordinates = identify(
            layout, labelled, frame, survey.means, survey.gram, survey.weight, settings.select
        )
        if settings.sp is not None:
            give_smoothing_parameters(coordinates.terms, settings.sp)
        free = int(coordinates.unpenalised.sum())
        if free >= survey.count + bool(family.known_scale):
            raise GeogamError(
                f"The model has {free} or more unpenalised coefficients and only {survey.count} "
                "rows. Drop terms, or penalise them with select=True or bs='re'."
            )
        if not coordinates.size:
            raise GeogamError("No coefficient can be estimated. Keep the intercept.")
        if isinstance(family, CoxPH):
            data = prepared.observations
            layout.nuisance = baseline_size(
                layout, family.hazards(data.y, data.offset[0], data.weights).sets
            )
            coordinates = Coordinates(layout, coordinates.terms)
        likelihood = likelihood_of(rows, coordinates, survey, family)
        if (lost := likelihood.unidentified()) is not None:
            raise GeogamError(
                f"{coordinates.label_of(lost)} is the same for all who are at risk together, given "
                "the terms before it, so the baseline hazard absorbs it. Drop it; or if it is "
                "constant in each stratum, drop the strata or let it multiply another term."
            )
        family, rho = (start.family, start.rho_for(coordinates)) if start else (family, None)
        search = Search.begin(likelihood, family, settings.method, settings.gamma, rho, tick)
        if start:
            search.hold_at(start.held)
        return search

    def _tune(self) -> None:
        """Let each smooth settle the options that need whole fits to compare."""
        frame = self.prepared.observations.frame
        for spec in self.prepared.specs:
            for leaf in spec.smooth.leaves:
                columns = [frame.finest[key] for key in leaf.keys]
                with about(spec.label):
                    trial = partial(self._try_options, leaf)
                    chosen = leaf.kind.tune(columns, dict(leaf.options), trial)
                leaf.options = chosen or leaf.options

    def _try_options(self, leaf: SmoothSpec, options: dict[str, Value]) -> Trial:
        """Fit the whole model with these options for one smooth."""
        leaf.options = options
        with collecting_notes():
            search = self._begin()
            point = search.run().point
        count = search.likelihood.survey.count
        gcv = 2 * count * point.mode.at.loss / (count - total_edf(point.mode)) ** 2
        return Trial(point.score, gcv)


def _with_exposures(solution: Solution, rows: Observations) -> Observations:
    coordinates, family = solution.coordinates, solution.estimate.family
    if not isinstance(family, CoxPH):
        return rows
    eta = ExplicitDesign(coordinates.layout, rows.frame).times(
        coordinates.to_raw(solution.estimate.coef)
    )
    return replace(rows, y=family.exposed(rows.y, (eta + rows.offset)[0], rows.weights))


def _remark_on_limits(solution: Solution, rows: Observations) -> None:
    coordinates, family = solution.coordinates, solution.estimate.family
    if isinstance(family, HasParameterLimits):
        used = rows.take(rows.weights > 0)
        design = ExplicitDesign(coordinates.layout, used.frame)
        family.remark_at(design.times(coordinates.to_raw(solution.estimate.coef)) + used.offset)
