"""Test a fit's residuals by Moran's I, against independence or against the fitted model."""

from __future__ import annotations

from dataclasses import replace

from geogam.inference.diagnostics.moran_model import model_moments, refitted_statistics
from geogam.inference.diagnostics.moran_statistic import (
    MoranResult,
    against_draws,
    against_moments,
    moran_test,
)
from geogam.inference.diagnostics.neighbourhoods import Scheme
from geogam.inference.diagnostics.residuals import checking_kind, residuals
from geogam.model.state import FittedModel
from geogam.utils.arguments import one_of
from geogam.utils.arrays import Array


class Autocorrelation:
    """A model's residuals with their neighbours, to be tested against either null."""

    def __init__(self, model: FittedModel, scheme: Scheme) -> None:
        self.model = model
        self.pooling, self.links, self.source = scheme.neighbourhood(model)

    def test(
        self, null: str, alternative: str, count: int = 0, seed: int | None = 0
    ) -> MoranResult:
        """`count` is the number of permutations or, against the model, of refits."""
        one_of("alternative", alternative, ("greater", "less", "two-sided"))
        against_model = one_of("null", null, ("independent", "model")) == "model"
        kind = checking_kind(self.model)
        values = self.pooling(residuals(self.model, kind))
        result = moran_test(values, self.links, alternative, 0 if against_model else count, seed)
        result.description = f"Moran's I of the {kind} residuals, {self.source}"
        result.notes = self.pooling.notes + result.notes
        return self._against_model(result, alternative, count, seed) if against_model else result

    def _against_model(
        self, result: MoranResult, alternative: str, count: int, seed: int | None
    ) -> MoranResult:
        links = self.links * (result.n / self.links.sum())
        result = against_moments(
            result, *model_moments(self.model, self.pooling.matrix, links), alternative
        )
        if not count:
            return replace(result, method=f"against the model, analytic, {alternative}")

        def statistic(values: Array) -> float:
            pooled = self.pooling(values)
            z = pooled - pooled.mean()
            return float(z @ (links @ z) / (z @ z))

        null = refitted_statistics(self.model, statistic, count, seed)
        if len(null) < count:
            result.notes.append(
                f"{count - len(null)} samples could not be fitted and were left out."
            )
        return replace(
            against_draws(result, null, alternative),
            expected=null.mean(),
            variance=null.var(ddof=1),
            method=f"against the model, {len(null):,} refits, {alternative}",
        )
