"""The GCV and UBRE scores and their derivatives (Wood 2008, 2011).

The notation is in `geogam.engine`. Here τ is the total edf, and A = V X′WX V is the sampling
covariance of b over φ. Both use Fisher weights.
"""

from __future__ import annotations

import numpy as np

from geogam.algebra.factor import crossed_traces
from geogam.algebra.parts import times
from geogam.engine.criteria import Criterion, Point, coefficient_slopes, part_traces, second_traces
from geogam.engine.pirls import Mode, with_fisher_weights
from geogam.utils.arrays import Array, Matrix


def total_edf(mode: Mode) -> float:
    """τ = tr(V X′WX)."""
    return mode.factor.trace((slice(0, mode.factor.size), mode.at.gram), mode.factor.selected())


class PredictionError(Criterion):
    """GCV, n D/(n − γτ)², or for a known scale UBRE, D/φ + 2γτ.

    What is minimised is n log(GCV)/2 or UBRE/2, which are on the scale of a log-likelihood.
    """

    def score(self, x: Array, mode: Mode, log_scale: float | None) -> Point:
        fisher = with_fisher_weights(self.likelihood, mode)
        count = self.likelihood.survey.count
        charged_df = self.gamma * total_edf(fisher)
        score = np.inf
        if self.scale is not None:
            score = self._loss(mode) / self.scale + charged_df
        elif charged_df < count:
            score = count / 2 * np.log(2 * count * self._loss(mode) / (count - charged_df) ** 2)
        return Point(x, score + self.prior.cost(mode.penalty.rho), mode, fisher=fisher)

    @staticmethod
    def _loss(mode: Mode) -> float:
        # The loss is not stationary at the mode, so the step not taken matters to first order.
        return max(mode.at.loss + float(mode.at.gradient @ mode.step), 1e-300)

    def reported(self, point: Point) -> float:
        score = point.score - self.prior.cost(point.mode.penalty.rho)
        doubled = 2 * score / self.likelihood.survey.count
        return float(np.exp(doubled)) if self.scale is None else (doubled - 1) * self.scale

    def derivatives(self, point: Point) -> tuple[Array, Array | None]:
        """The score depends on ρ through the loss and τ, whose slopes, (m,), are

            ∂loss/∂ρ_j = −(Sb)′∂b/∂ρ_j,    ∂τ/∂ρ_j = t′∂b/∂ρ_j − tr(S_j A),

        where t is the gradient of tr((V − A) X′WX) in b, through W. The Hessian needs V in full, so
        with a sparse factor it is None.
        """
        mode, fisher, count = point.mode, point.fisher, self.likelihood.survey.count
        assert fisher is not None
        coef, factor = mode.at.coef, fisher.factor
        inverse = factor.selected()
        sampling = factor.sandwich((slice(0, len(coef)), fisher.at.gram))
        coef_slopes = coefficient_slopes(mode)
        sensitivities = self.likelihood.sensitivities(fisher.at, lambda: inverse - sampling)
        traces = part_traces(factor, mode.penalty.first, sampling)
        penalty_gradient = mode.penalty.times(coef)
        loss_slopes = -penalty_gradient @ coef_slopes
        edf_slopes = sensitivities.trace_gradient @ coef_slopes - traces

        loss = self._loss(mode)
        residual_df = count - self.gamma * total_edf(fisher)
        if self.scale is None:
            per_loss = count / (2 * loss)  # ∂score/∂loss
            per_edf = self.gamma * (count / residual_df)  # ∂score/∂τ
        else:
            per_loss = 1 / self.scale
            per_edf = self.gamma
        gradient = per_loss * loss_slopes + per_edf * edf_slopes
        gradient += self.prior.gradient(mode.penalty.rho)
        if not factor.is_dense:
            return gradient @ self.pooling, None

        shrinkage = mode.factor.solve(penalty_gradient)
        hessian = per_loss * _loss_curvature(mode, coef_slopes, shrinkage)
        hessian += per_edf * _edf_curvature(mode, inverse, sampling)
        hessian += self.prior.hessian(mode.penalty.rho)
        # The terms in S_jk that those two leave out: c′S_jk b, and −tr(S_jk A).
        hessian -= per_edf * second_traces(mode, sampling, -shrinkage * per_loss / per_edf, traces)
        if self.scale is None:  # log GCV is itself curved in τ and in the loss
            hessian += per_edf * self.gamma / residual_df * np.outer(edf_slopes, edf_slopes)
            hessian -= per_loss / loss * np.outer(loss_slopes, loss_slopes)
        return gradient @ self.pooling, self.pooling.T @ hessian @ self.pooling


def _loss_curvature(mode: Mode, coef_slopes: Array, shrinkage: Array) -> Array:
    """∂²loss/∂ρ_j∂ρ_k at fixed W, but for its term in S_jk: b_j′X′WX b_k + c′S_j b_k + c′S_k b_j.

    b_j = ∂b/∂ρ_j are the columns of `coef_slopes`, (p, m), and c = V S b is `shrinkage`, (p,).
    """
    mixed = mode.penalty.slopes_times(shrinkage).T @ coef_slopes
    return coef_slopes.T @ (mode.at.gram @ coef_slopes) + mixed + mixed.T


def _edf_curvature(mode: Mode, inverse: Matrix, sampling: Matrix) -> Array:
    """∂²τ/∂ρ_j∂ρ_k at fixed W, but for its term in S_jk: 2 tr(S_j V S_k A), for dense V and A."""
    parts = mode.penalty.first
    with_inverse = [times(part, inverse[columns]) for columns, part in parts]
    with_sampling = [times(part, sampling[columns]) for columns, part in parts]
    return 2 * crossed_traces(parts, with_inverse, with_sampling)
