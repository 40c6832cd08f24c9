"""The GCV and UBRE scores and their derivatives (Wood 2008, 2011)."""

from __future__ import annotations

import numpy as np

from geogam.algebra.factor import DenseFactor, crossed_traces
from geogam.algebra.parts import times
from geogam.arrays import Array
from geogam.engine.criteria import Criterion, Point, coefficient_slopes, part_traces, second_traces
from geogam.engine.pirls import Mode, with_fisher_weights


def total_edf(mode: Mode) -> float:
    return mode.factor.trace((slice(0, mode.factor.size), mode.at.gram), mode.factor.selected())


class PredictionError(Criterion):
    """GCV, n D / (n - γ τ)², or for a known scale UBRE, D / φ + 2 γ τ; τ is the total edf."""

    def score(self, x: Array, mode: Mode, log_scale: float | None) -> Point:
        fisher = with_fisher_weights(self.likelihood, mode)
        count, used = self.likelihood.survey.count, self.gamma * total_edf(fisher)
        score = np.inf
        if self.scale is not None:
            score = self._loss(mode) / self.scale + used
        elif used < count:
            score = count / 2 * np.log(2 * count * self._loss(mode) / (count - used) ** 2)
        return Point(x, score, mode, fisher=fisher)

    @staticmethod
    def _loss(mode: Mode) -> float:
        # The loss is not stationary at the mode, so the step not taken matters to first order.
        return max(mode.at.loss + float(mode.at.gradient @ mode.step), 1e-300)

    def reported(self, point: Point) -> float:
        doubled = 2 * point.score / self.likelihood.survey.count
        return float(np.exp(doubled)) if self.scale is None else (doubled - 1) * self.scale

    def derivatives(self, point: Point) -> tuple[Array, Array | None]:
        mode, fisher, count = point.mode, point.fisher, self.likelihood.survey.count
        assert fisher is not None
        penalty, coef, factor = mode.penalty, mode.at.coef, fisher.factor
        selected = factor.selected()
        sampling = factor.sandwich((slice(0, len(coef)), fisher.at.gram))
        slopes, pressure = coefficient_slopes(mode), penalty.times(coef)
        pull = self.likelihood.sensitivities(fisher.at, lambda: selected - sampling).pull
        traces = part_traces(factor, penalty.first, sampling)
        loss_slope, edf_slope = -pressure @ slopes, pull @ slopes - traces
        loss, room = self._loss(mode), count - self.gamma * total_edf(fisher)
        per_loss = count / (2 * loss) if self.scale is None else 1 / self.scale
        per_edf = self.gamma * (count / room if self.scale is None else 1)
        gradient = per_loss * loss_slope + per_edf * edf_slope
        if not isinstance(factor, DenseFactor):
            return gradient @ self.pooling, None

        solved = mode.factor.solve(pressure)
        mixed = penalty.slopes_times(solved).T @ slopes
        hessian = per_loss * (slopes.T @ (mode.at.gram @ slopes) + mixed + mixed.T)
        left, right = ([times(s, m[own]) for own, s in penalty.first] for m in (selected, sampling))
        hessian += 2 * per_edf * crossed_traces(penalty.first, left, right)
        hessian -= per_edf * second_traces(mode, sampling, -solved * per_loss / per_edf, traces)
        if self.scale is None:
            hessian += per_edf * self.gamma / room * np.outer(edf_slope, edf_slope)
            hessian -= per_loss / loss * np.outer(loss_slope, loss_slope)
        return gradient @ self.pooling, self.pooling.T @ hessian @ self.pooling
