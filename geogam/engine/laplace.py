"""The Laplace REML and ML scores and their derivatives (Wood 2011)."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy.linalg import block_diag, solve_triangular

from geogam.arrays import Array, Matrix
from geogam.design.identify import fixed_effects
from geogam.engine.criteria import Criterion, Point, part_traces, second_traces
from geogam.engine.likelihood import Sensitivities
from geogam.engine.pirls import Mode
from geogam.engine.stencil import STEP, Stencil
from geogam.families.base import Family

_SCAN = np.arange(-1.5, 1.0, 0.04)
"""Log scales to try, about the mean deviance, where the likelihood has several peaks."""


def _descend_in_one_dimension(function: Callable[[Array], Array], x: float) -> float:
    """Newton's method by central differences. It never goes uphill, and so stays in its valley."""
    stencil = np.array([-STEP, 0, STEP])
    values = function(x + stencil)
    for _ in range(50):
        slope, curve = (values[2] - values[0]) / (2 * STEP), values @ [1, -2, 1] / STEP**2
        step = -slope / max(abs(curve), abs(slope), 1e-300)
        while abs(step) > 1e-8:
            trial = function(x + step + stencil)
            if trial[1] <= values[1] or (curve > 0 and abs(step) < STEP):
                break
            step /= 2
        else:
            break
        x, values = x + step, trial
    return float(x)


class Restricted(Criterion):
    """Laplace REML: (loss + b'Sb/2)/φ - saturated + log|H|/2 - log|S|/2 - M log(2πφ)/2.

    M counts the unpenalised coefficients, and an unknown scale φ is profiled out.
    """

    @cached_property
    def _integrated(self) -> int:
        return int(self.likelihood.coordinates.unpenalised.sum())

    def _log_determinants(self, mode: Mode) -> tuple[float, Array | None]:
        # The Jacobian restores the parametric columns' own units.
        jacobian = np.log(np.abs(np.diag(self.likelihood.coordinates.layout.whitening))).sum()
        return mode.factor.logdet - mode.penalty.logdet - 2 * jacobian, None

    def _around(self, family: Family, log_scale: float) -> Array:
        return self.likelihood.saturated(family, [log_scale - STEP, log_scale, log_scale + STEP])[0]

    def _profiled(self, mode: Mode, log_scale: float | None) -> tuple[float, float]:
        """The best log scale, and the saturated log-likelihood there."""
        family, value = mode.at.family, max(mode.value, 1e-300)
        if self.scale is not None:
            log_scale = float(np.log(self.scale))
            return log_scale, self.likelihood.saturated(family, [log_scale])[0, 0]
        if log_scale is None:
            log_scale = float(np.log(2 * value / self.likelihood.survey.count))
        spent = self.gamma * self._integrated / 2
        if family.normal_constant:
            log_scale = float(np.log(value / max(self.likelihood.survey.count / 2 - spent, 1e-3)))
            return log_scale, self.likelihood.saturated(family, [log_scale])[0, 0]

        def profile(logs: Array) -> Array:
            saturated = self.likelihood.saturated(family, list(logs))[0]
            return value * np.exp(-logs) - saturated - spent * logs

        if family.has_ragged_scale:
            trials = np.r_[log_scale, np.log(2 * value / self.likelihood.survey.count) + _SCAN]
            log_scale = trials[profile(trials).argmin()]
        log_scale = _descend_in_one_dimension(profile, log_scale)
        return log_scale, self._around(family, log_scale)[1]

    def score(self, x: Array, mode: Mode, log_scale: float | None) -> Point:
        log_scale, saturated = self._profiled(mode, log_scale)
        logdets, less = self._log_determinants(mode)
        constant = self._integrated * (np.log(2 * np.pi / self.gamma) + log_scale)
        score = (mode.value / np.exp(log_scale) - saturated) / self.gamma + (logdets - constant) / 2
        return Point(x, score, mode, log_scale, less)

    def approximated(self, point: Point) -> Array:
        marks = super().approximated(point)
        for own, at, value in [] if self.exact else point.mode.penalty.values:
            marks[at] = value.is_costly or point.mode.factor.is_costly((own, value.matrix))
        return marks

    def _curvature(
        self, point: Point, selected: Matrix, traces: Array, images: Array, slopes: Array
    ) -> tuple[Array, Array]:
        """The Hessian in ρ, and tr(V S_j V X'WX). `images` are S_j b, and `slopes` are −V S_j b.

        Twice the Hessian is (b'S_jk b − 2 b'S_j V S_k b)/φ + tr(V S_jk) − tr(V S_j V S_k) −
        ∂²log|S|. For large penalties the traces are replaced by the quadratic forms that have
        them as means, which leaves the average information b'S_j (S⁻¹ − V) S_k b/φ of Gilmour,
        Thompson & Cullis (1995).
        """
        mode, rough = point.mode, self.approximated(point)
        penalty, coef = mode.penalty, mode.at.coef
        precision = np.exp(-point.log_scale) / self.gamma
        pairs = mode.factor.pair_traces(penalty.first, point.less, rough)
        crossed = images.T @ slopes * precision
        doubled = 2 * crossed + second_traces(mode, selected, coef * precision, traces, rough)
        doubled = np.where(np.outer(rough, rough), crossed, doubled - pairs)
        for own, at, value in penalty.values:
            if rough[at.start]:
                doubled[at, at] += value.inverse_products(coef[own]) * precision
            else:
                doubled[at, at] -= value.logdet_hessian
            value.release()
        scaling = self.likelihood.coordinates.scaling
        return doubled / 2, np.where(rough, -crossed @ scaling, traces - pairs @ scaling)

    def derivatives(self, point: Point) -> tuple[Array, Array]:
        """The gradient and the Hessian in the free ρ and shapes.

        With M = V − UU′, twice the gradient in ρ_j is b′S_j b/φ + tr(M S_j) − ∂log|S| + the change
        in tr(M X′WX) as b moves by −V S_j b (Wood 2011, §3). Both are first found for every ρ, the
        shapes and log φ, in that order, and then φ is profiled out.
        """
        mode, count = point.mode, len(self.rho)
        penalty, coef = mode.penalty, mode.at.coef
        precision = np.exp(-point.log_scale) / self.gamma
        selected = mode.factor.selected(point.less)
        sensitivity = self.likelihood.sensitivities(mode.at, lambda: selected)
        penalised = penalty.slopes_times(coef)
        coef_slopes = -mode.factor.solve(penalised)
        traces = part_traces(mode.factor, penalty.first, selected)

        shapes = len(mode.at.family.shapes) * self.free_shape
        gradient, hessian = np.zeros(count + shapes + 1), np.zeros((count + shapes + 1,) * 2)
        roughness = coef @ penalised * precision / 2
        reweighting = sensitivity.pull @ coef_slopes
        gradient[:count] = roughness + (traces - penalty.logdet_gradient + reweighting) / 2
        hessian[:count, :count], informed = self._curvature(
            point, selected, traces, penalised, coef_slopes
        )
        hessian[-1, :count] = -roughness
        if shapes:
            gradient[count:-1], hessian[count:, :-1] = self._in_shapes(
                point, sensitivity, penalised, informed, hessian[-1, :count]
            )
        hessian = np.tril(hessian) + np.tril(hessian, -1).T
        if self.scale is None:
            hessian -= np.outer(hessian[-1], hessian[-1]) / self._scale_curvature(point)
        chain = block_diag(self.pooling, np.eye(shapes + 1, shapes))
        return gradient @ chain, chain.T @ hessian @ chain

    def _in_shapes(
        self,
        point: Point,
        sensitivity: Sensitivities,
        penalised: Array,
        informed: Array,
        scale_row: Array,
    ) -> tuple[Array, Array]:
        """The gradient in the shapes, and the Hessian's rows for them and for log φ.

        `penalised` are the columns S_j b, and `informed` is tr(V S_j V X′WX). In the Hessian, a
        shape is taken to change all the weights by one common factor.
        """
        mode, stencil = point.mode, Stencil(point.mode.at.family)
        moved, rises, traces = (
            sensitivity.shape_gradients,
            sensitivity.loss_rises,
            sensitivity.traces,
        )
        assert moved is not None and rises is not None and traces is not None
        precision = np.exp(-point.log_scale) / self.gamma
        scales = point.log_scale + np.array([0.0] if self.scale is not None else [0.0, STEP])
        saturated = (
            self.likelihood.saturated(mode.at.family, list(scales), shapes=True) / self.gamma
        )
        centre = self._profiled(mode, point.log_scale)[1] / self.gamma
        coef_slopes = -mode.factor.solve(moved)
        loss_slopes, gains = stencil.gradient(rises) * precision, stencil.gradient(saturated)
        trace_slopes = stencil.gradient(traces)
        gradient = loss_slopes - gains[:, 0] + (trace_slopes + sensitivity.pull @ coef_slopes) / 2

        common = trace_slopes / traces.mean() if traces.mean() > 0 else 0 * trace_slopes
        with_rho = coef_slopes.T @ penalised * precision - np.outer(common, informed) / 2
        among = (stencil.hessian(rises) + moved.T @ coef_slopes) * precision
        among -= stencil.hessian(saturated[:, 0] - centre)
        with_scale = -loss_slopes - (gains[:, -1] - gains[:, 0]) / STEP
        return gradient, np.vstack([np.hstack([with_rho, among]), np.r_[scale_row, with_scale]])

    def _scale_curvature(self, point: Point) -> float:
        """The score's second derivative in log φ."""
        family, curve = point.mode.at.family, 0.0
        if not family.normal_constant:
            curve = float(self._around(family, point.log_scale) @ [1, -2, 1]) / STEP**2
        return (point.mode.value * np.exp(-point.log_scale) - curve) / self.gamma


class Marginal(Restricted):
    """Laplace ML: only the penalised coefficients are integrated out."""

    _integrated = 0

    @cached_property
    def _contrasts(self) -> Array:
        return fixed_effects(
            self.likelihood.coordinates, self.likelihood.start(self.family)[0].gram
        )

    def _log_determinants(self, mode: Mode) -> tuple[float, Array | None]:
        logdets = mode.factor.logdet - mode.penalty.logdet
        if not self._contrasts.size:
            return logdets, None
        solved = mode.factor.solve(self._contrasts)
        lower = np.linalg.cholesky(self._contrasts.T @ solved)
        less = solve_triangular(lower, solved.T, lower=True).T
        return logdets + 2 * np.log(np.diag(lower)).sum(), less
