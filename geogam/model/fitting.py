"""Run the engine on a prepared model."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from geogam.arrays import Array
from geogam.design.blocks import Rows, RowsInMemory
from geogam.design.coordinates import Coordinates
from geogam.design.identify import identify, parametric_triangle, whiten
from geogam.design.layout import Layout
from geogam.engine.criteria import total_edf
from geogam.engine.estimate import Estimate, finish
from geogam.engine.likelihood import MAX_COEFFICIENTS, Likelihood, Survey
from geogam.engine.newton import Outcome
from geogam.engine.search import Search
from geogam.errors import GeogamError, about, collecting_notes
from geogam.model.correlation import Matern, fit_correlated
from geogam.model.prepare import Prepared, Settings
from geogam.parallel import numerics
from geogam.progress import progress
from geogam.smooths.base import Trial


@dataclass
class Solution:
    coordinates: Coordinates
    estimate: Estimate
    correlation: Matern | None


@dataclass
class Fitter:
    """`open_rows` and `triangle` stand in for the prepared observations when those are a sample."""

    prepared: Prepared
    settings: Settings
    correlation: Matern | None = None
    open_rows: Callable[[Layout], Rows] | None = None
    triangle: Array | None = None
    report: Callable[[], Any] | None = None

    def fit(self) -> Solution:
        prepared, errors = self.prepared, self.correlation
        designs = errors and errors.checked_designs(prepared.observations, self.settings.family)
        if self.triangle is None:
            self.triangle = parametric_triangle(prepared.parametric, prepared.observations.frame)
        with progress("Fitting") as bar, numerics():
            self._tune(self.report or bar.update)
            search, outcome = self._search(self.report or bar.update)
            coordinates, rows = search.likelihood.coordinates, prepared.observations
            if errors is None or not designs:
                return Solution(coordinates, finish(search, outcome), None)
            return Solution(coordinates, *fit_correlated(search, outcome, rows, errors, designs))

    def _search(self, report: Callable[[], Any]) -> tuple[Search, Outcome]:
        prepared, settings, bases = self.prepared, self.settings, self.prepared.bases()
        assert self.triangle is not None
        if (size := sum(basis.smooth.size for basis, *_ in bases)) > MAX_COEFFICIENTS:
            raise GeogamError(
                f"The smooths have {size:,} coefficients; the limit is {MAX_COEFFICIENTS:,}. "
                "Lower k or n_triangles."
            )
        kept, whitening = whiten(prepared.parametric, self.triangle)
        layout = Layout(prepared.parametric, kept, whitening, [basis for basis, *_ in bases])
        rows = (
            self.open_rows(layout)
            if self.open_rows
            else RowsInMemory(layout, prepared.observations)
        )
        survey = Survey.of(rows, settings.family)
        labelled, frame = [(spec, label) for _, spec, label in bases], prepared.observations.frame
        coordinates = identify(layout, labelled, frame, survey.means, survey.gram, settings.select)
        free = int(coordinates.unpenalised.sum())
        if free >= survey.count + settings.family.scale_known:
            raise GeogamError(
                f"The model has {free} or more unpenalised coefficients and only {survey.count} "
                "rows. Drop terms, or penalise them with select=True or bs='re'."
            )
        if not coordinates.size:
            raise GeogamError("No coefficient can be estimated. Keep the intercept.")
        likelihood = Likelihood(rows, coordinates, survey)
        search = Search.begin(
            likelihood, settings.family, settings.method, settings.gamma, report=report
        )
        return search, search.run()

    def _tune(self, report: Callable[[], Any]) -> None:
        """Let each smooth settle the options that need whole fits to compare."""
        frame = self.prepared.observations.frame
        for spec in self.prepared.specs:
            for leaf in spec.smooth.leaves:

                def trial(options: dict[str, Any], leaf: Any = leaf) -> Trial:
                    leaf.options = options
                    with collecting_notes():
                        search, outcome = self._search(report)
                    count, mode = search.likelihood.survey.count, outcome.point.mode
                    return Trial(
                        outcome.point.score,
                        2 * count * mode.at.loss / (count - total_edf(mode)) ** 2,
                    )

                with about(spec.label):
                    chosen = leaf.kind.tune(
                        [frame[key] for key in leaf.keys], dict(leaf.options), trial
                    )
                leaf.options = chosen or leaf.options
