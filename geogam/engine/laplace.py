"""The Laplace REML and ML scores and their derivatives (Wood 2011).

The notation is in `geogam.engine`. Here M is V for REML, and V − UU′ for ML (see `Marginal`).
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from geogam.algebra.factor import Factoriser
from geogam.design.identify import fixed_effects
from geogam.engine.criteria import Criterion, Point, part_traces, second_traces
from geogam.engine.likelihood import Sensitivities
from geogam.engine.pirls import Mode
from geogam.engine.stencil import STEP, Stencil
from geogam.families.abilities import HasScale
from geogam.families.base import Family
from geogam.utils.arrays import Array, Matrix
from geogam.utils.caching import cached_property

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


@dataclass
class _Ingredients:
    """What the derivatives at one point are all made from."""

    mode: Mode
    precision: float
    """1/(γφ)."""
    inverse: Matrix
    """M, at least wherever H can be non-zero."""
    sensitivities: Sensitivities
    """How the loss and tr(M X′WX) change with b and with the shapes."""
    penalty_slopes: Array
    """S_j b, as columns, (p, m)."""
    coef_slopes: Array
    """∂b/∂ρ_j = −V S_j b, as columns, (p, m)."""
    traces: Array
    """tr(M S_j), (m,)."""

    @property
    def roughness(self) -> Array:
        """b′S_j b/(2γφ), (m,). It is also −∂²score/∂ρ_j∂log φ."""
        return self.mode.at.coef @ self.penalty_slopes * self.precision / 2


@dataclass
class _ShapeDerivatives:
    """The score's derivatives in s shapes θ."""

    gradient: Array
    hessian: Array
    with_rho: Array
    """∂²score/∂θ∂ρ, (s, m)."""
    with_scale: Array
    """∂²score/∂θ∂log φ, (s,)."""


def _rho_gradient(given: _Ingredients) -> Array:
    """∂score/∂ρ_j = b′S_j b/(2γφ) + (tr(M S_j) − ∂log|S|/∂ρ_j + t′∂b/∂ρ_j)/2, (m,).

    t is the gradient of tr(M X′WX) in b: as b moves, so do the weights in log|H| (Wood 2011, §3).
    """
    through_weights = given.sensitivities.trace_gradient @ given.coef_slopes
    logdet_slopes = given.traces - given.mode.penalty.logdet_gradient + through_weights
    return given.roughness + logdet_slopes / 2


class Restricted(Criterion):
    """Laplace REML: ((loss + b′Sb/2)/φ − l_s)/γ + (log|H| − log|S| − q log(2πφ/γ))/2.

    l_s is the saturated log-likelihood, q counts the unpenalised coefficients, and an unknown scale
    φ is profiled out.
    """

    @cached_property
    def _integrated(self) -> int:
        """q."""
        spread = self.likelihood.spread
        return int(self.likelihood.coordinates.unpenalised.sum()) - (spread.size if spread else 0)

    def _log_determinants(self, mode: Mode) -> tuple[float, Array | None]:
        """log|H| − log|S|, and the U of M = V − UU′ if there is one."""
        # The Jacobian restores the parametric columns' own units.
        jacobian = np.log(np.abs(np.diag(self.likelihood.coordinates.layout.whitening)))
        logdets = mode.factor.logdet - mode.penalty.logdet - 2 * jacobian.sum()
        if spread := self.likelihood.spread:
            logdets += 2 * jacobian[spread.own].sum() - spread.pin_logdet
        return logdets, None

    def _saturated_around(self, family: Family, log_scale: float) -> Array:
        """l_s at a step below log φ, at log φ, and at a step above."""
        return self.likelihood.saturated(family, [log_scale - STEP, log_scale, log_scale + STEP])[0]

    def _profile_scale(self, mode: Mode, log_scale: float | None) -> tuple[float, float]:
        """The log φ that minimises (loss + b′Sb/2)/φ − l_s(φ) − γq log(φ)/2, and l_s there.

        Where l_s is −n log(φ)/2 plus a constant, that is φ = (D + b′Sb)/(n − γq). Otherwise it is
        searched for, from `log_scale`.
        """
        family, count = mode.at.family, self.likelihood.survey.count
        penalised_loss = max(mode.value, 1e-300)
        if self.scale is not None:
            log_scale = float(np.log(self.scale))
            return log_scale, self.likelihood.saturated(family, [log_scale])[0, 0]
        half_df = self.gamma * self._integrated / 2
        if family.normal_constant:
            log_scale = float(np.log(penalised_loss / max(count / 2 - half_df, 1e-3)))
            return log_scale, self.likelihood.saturated(family, [log_scale])[0, 0]

        def profile(logs: Array) -> Array:
            saturated = self.likelihood.saturated(family, list(logs))[0]
            return penalised_loss * np.exp(-logs) - saturated - half_df * logs

        log_mean_deviance = float(np.log(2 * penalised_loss / count))
        if log_scale is None:
            log_scale = log_mean_deviance
        if isinstance(family, HasScale) and family.has_ragged_scale:
            trials = np.r_[log_scale, log_mean_deviance + _SCAN]
            log_scale = trials[profile(trials).argmin()]
        log_scale = _descend_in_one_dimension(profile, log_scale)
        return log_scale, self._saturated_around(family, log_scale)[1]

    def score(self, x: Array, mode: Mode, log_scale: float | None) -> Point:
        log_scale, saturated = self._profile_scale(mode, log_scale)
        logdets, downdate = self._log_determinants(mode)
        constant = self._integrated * (np.log(2 * np.pi / self.gamma) + log_scale)
        score = (mode.value / np.exp(log_scale) - saturated) / self.gamma + (logdets - constant) / 2
        score += (
            self.prior.cost(mode.penalty.rho) - self.likelihood.pulled(mode.at.coef) / self.gamma
        )
        return Point(x, score, mode, log_scale, downdate)

    def approximated(self, point: Point) -> Array:
        marks = super().approximated(point)
        if not self.exact:
            factor = point.mode.factor
            for columns, parameters, value in point.mode.penalty.values:
                marks[parameters] = value.is_costly or factor.is_costly((columns, value.matrix))
        return marks

    def derivatives(self, point: Point) -> tuple[Array, Array]:
        """The gradient and the Hessian in the free ρ and shapes.

        Both are first found for every ρ, the shapes and log φ, in that order. Profiling φ out
        leaves the gradient as it is, and takes the Hessian to its Schur complement.
        """
        given = self._ingredients(point)
        n_shapes = len(point.x) - int(self.free.sum())
        size = len(self.rho) + n_shapes + 1
        rho, shapes, scale = slice(0, len(self.rho)), slice(len(self.rho), -1), -1
        gradient, hessian = np.zeros(size), np.zeros((size, size))

        gradient[rho] = _rho_gradient(given)
        hessian[rho, rho], gram_traces = self._rho_hessian(point, given)
        gradient[rho] += self.prior.gradient(point.mode.penalty.rho)
        hessian[rho, rho] += self.prior.hessian(point.mode.penalty.rho)
        hessian[scale, rho] = -given.roughness
        if n_shapes:
            find = self._spread_derivatives if self.likelihood.spread else self._shape_derivatives
            in_shapes = find(point, given, gram_traces)
            gradient[shapes] = in_shapes.gradient
            hessian[shapes, rho] = in_shapes.with_rho
            hessian[shapes, shapes] = in_shapes.hessian
            hessian[scale, shapes] = in_shapes.with_scale
        hessian = np.where(np.tri(size, dtype=bool), hessian, hessian.T)
        if self.scale is None:
            hessian -= np.outer(hessian[scale], hessian[scale]) / self._scale_curvature(point)
        chain, free = np.zeros((size, len(point.x))), len(point.x) - n_shapes
        chain[rho, :free], chain[shapes, free:] = self.pooling, np.eye(n_shapes)
        return gradient @ chain, chain.T @ hessian @ chain

    def gradient(self, point: Point) -> Array:
        """It is far quicker than `derivatives`, unless the spread is held."""
        if self.likelihood.spread:
            return super().gradient(point)
        given = self._ingredients(point)
        in_rho = (_rho_gradient(given) + self.prior.gradient(point.mode.penalty.rho)) @ self.pooling
        if len(in_rho) == len(point.x):
            return in_rho
        return np.r_[
            in_rho, self._shape_derivatives(point, given, np.zeros(len(self.rho))).gradient
        ]

    def _ingredients(self, point: Point) -> _Ingredients:
        mode = point.mode
        inverse = mode.factor.selected(point.downdate)
        penalty_slopes = mode.penalty.slopes_times(mode.at.coef)
        sensitivities = self.likelihood.sensitivities(mode.at, lambda: inverse)
        if point.downdate is None:
            point.sensitivities = sensitivities
        if pull := self.likelihood.pull:  # the score's own slope in b is then minus the pull's
            net = sensitivities.trace_gradient - 2 * pull.gradient(mode.at.coef) / self.gamma
            sensitivities = replace(sensitivities, trace_gradient=net)
        return _Ingredients(
            mode=mode,
            precision=np.exp(-point.log_scale) / self.gamma,
            inverse=inverse,
            sensitivities=sensitivities,
            penalty_slopes=penalty_slopes,
            coef_slopes=-mode.factor.solve(penalty_slopes),
            traces=part_traces(mode.factor, mode.penalty.first, inverse),
        )

    def _rho_hessian(self, point: Point, given: _Ingredients) -> tuple[Array, Array]:
        """The Hessian in ρ with W held fixed, (m, m), and tr(M S_j M X′WX), (m,).

        Twice the Hessian is

            (b′S_jk b − 2 b′S_j V S_k b)/(γφ) + tr(M S_jk) − tr(M S_j M S_k) − ∂²log|S|/∂ρ_j∂ρ_k.

        For large penalties the traces are replaced by the quadratic forms that have them as means,
        which leaves the average information b′S_j (S⁻¹ − V) S_k b/(γφ) of Gilmour, Thompson &
        Cullis (1995).
        """
        mode, precision = point.mode, given.precision
        penalty, coef = mode.penalty, mode.at.coef
        averaged = self.approximated(point)
        pair_traces = mode.factor.pair_traces(penalty.first, point.downdate, averaged)
        through_coef = given.penalty_slopes.T @ given.coef_slopes * precision  # −b′S_j V S_k b/(γφ)
        through_penalty = second_traces(
            mode, given.inverse, coef * precision, given.traces, averaged
        )
        exact = 2 * through_coef + through_penalty - pair_traces
        doubled = np.where(np.outer(averaged, averaged), through_coef, exact)
        for columns, parameters, value in penalty.values:
            if averaged[parameters.start]:
                doubled[parameters, parameters] += value.inverse_products(coef[columns]) * precision
            else:
                doubled[parameters, parameters] -= value.logdet_hessian
            value.release()
        # X′WX is H − S, and S is the sum of the S_k whose ρ_k scale it.
        scaling = self.likelihood.coordinates.scaling
        gram_traces = np.where(
            averaged, -through_coef @ scaling, given.traces - pair_traces @ scaling
        )
        return doubled / 2, gram_traces

    def _shape_derivatives(
        self, point: Point, given: _Ingredients, gram_traces: Array
    ) -> _ShapeDerivatives:
        """The derivatives that involve the shapes θ, by central differences at fixed b.

        With g the loss's gradient in b, so that ∂b/∂θ = −V ∂g/∂θ, and t as in `_rho_gradient`,

            ∂score/∂θ = (∂loss/∂θ)/(γφ) − (∂l_s/∂θ)/γ + (∂tr(M X′WX)/∂θ + t′∂b/∂θ)/2.

        In the Hessian, a shape is taken to change all the weights by one common factor, which needs
        only `gram_traces`, tr(M S_j M X′WX).
        """
        mode, family, precision = point.mode, point.mode.at.family, given.precision
        stencil = Stencil(family)
        gradient_slopes = given.sensitivities.shape_gradients
        loss_rises = given.sensitivities.loss_rises
        traces = given.sensitivities.traces
        assert gradient_slopes is not None and loss_rises is not None and traces is not None

        # l_s/γ has a row for each point of the stencil, and a column for each of these log φ.
        log_scales = point.log_scale + np.array([0.0] if self.scale is not None else [0.0, STEP])
        saturated = self.likelihood.saturated(family, list(log_scales), shapes=True) / self.gamma
        saturated_here = self._profile_scale(mode, point.log_scale)[1] / self.gamma

        coef_slopes = -mode.factor.solve(gradient_slopes)
        loss_slopes = stencil.gradient(loss_rises) * precision
        saturated_slopes = stencil.gradient(saturated)
        trace_slopes = stencil.gradient(traces)
        logdet_slopes = trace_slopes + given.sensitivities.trace_gradient @ coef_slopes
        gradient = loss_slopes - saturated_slopes[:, 0] + logdet_slopes / 2

        log_weight_slopes = trace_slopes / traces.mean() if traces.mean() > 0 else 0 * trace_slopes
        with_rho = coef_slopes.T @ given.penalty_slopes * precision
        with_rho -= np.outer(log_weight_slopes, gram_traces) / 2
        hessian = (stencil.hessian(loss_rises) + gradient_slopes.T @ coef_slopes) * precision
        hessian -= stencil.hessian(saturated[:, 0] - saturated_here)
        with_scale = -loss_slopes - (saturated_slopes[:, -1] - saturated_slopes[:, 0]) / STEP
        return _ShapeDerivatives(gradient, hessian, with_rho, with_scale)

    def _spread_derivatives(
        self, point: Point, given: _Ingredients, gram_traces: Array
    ) -> _ShapeDerivatives:
        """The same for a held spread. Its derivatives are rows of g, t and X′WX, so

            ∂score/∂θ = g_θ/γ + (t_θ + t′∂b/∂θ)/2,    ∂b/∂θ = −V ∂g/∂θ.

        In the Hessian, θ is taken to change the first predictor's weights by one common factor.
        The columns are orthonormal, so every θ curves log|H| alike.
        """
        mode, spread, coordinates = point.mode, self.likelihood.spread, self.likelihood.coordinates
        assert spread is not None
        gradient_slopes = spread.columns(mode.at.gram)
        coef_slopes = -mode.factor.solve(gradient_slopes)
        trace_gradient = given.sensitivities.trace_gradient
        trace_slopes = trace_gradient[spread.own] * spread.unit
        gradient = mode.at.gradient[spread.own] * spread.unit * given.precision
        gradient += (trace_slopes + trace_gradient @ coef_slopes) / 2

        own, is_first = coordinates.of_predictor(0)
        scales_first = is_first & coordinates.scaling
        log_weight_slopes = trace_slopes / max(own.sum() - given.traces[scales_first].sum(), 1e-3)
        with_rho = coef_slopes.T @ given.penalty_slopes * given.precision
        with_rho -= np.outer(log_weight_slopes, gram_traces * is_first) / 2
        hessian = gradient_slopes[spread.own] * spread.unit + gradient_slopes.T @ coef_slopes
        bend = log_weight_slopes @ log_weight_slopes * gram_traces[scales_first].sum() / 2
        hessian = hessian * given.precision + bend * np.eye(spread.size)
        return _ShapeDerivatives(gradient, hessian, with_rho, np.zeros(spread.size))

    def _scale_curvature(self, point: Point) -> float:
        """∂²score/∂(log φ)² = ((loss + b′Sb/2)/φ − ∂²l_s/∂(log φ)²)/γ."""
        family, curve = point.mode.at.family, 0.0
        if not family.normal_constant:
            curve = float(self._saturated_around(family, point.log_scale) @ [1, -2, 1]) / STEP**2
        return (point.mode.value * np.exp(-point.log_scale) - curve) / self.gamma


class Marginal(Restricted):
    """Laplace ML: only the penalised coefficients are integrated out.

    If C′b are the fixed effects, log|H| becomes log|H| + log|C′VC|. In its derivatives V becomes
    M = V − UU′, where U = V C L⁻ᵀ and LL′ = C′VC.
    """

    _integrated = 0

    @cached_property
    def _contrasts(self) -> Array:
        """C, with a column for each fixed effect."""
        working, _ = self.likelihood.start(self.family)
        return fixed_effects(self.likelihood.coordinates, working.gram)

    def _log_determinants(self, mode: Mode) -> tuple[float, Array | None]:
        logdets = mode.factor.logdet - mode.penalty.logdet
        if not self._contrasts.size:
            return logdets, None
        if self._contrasts.shape[1] == mode.factor.size:  # nothing is integrated out
            return 0.0, mode.factor.root_times(np.eye(mode.factor.size))
        solved = mode.factor.solve(self._contrasts)
        # Under separation, C′VC is singular to rounding.
        factor = Factoriser().with_ridge(self._contrasts.T @ solved, [])
        return logdets + factor.logdet, solved @ factor.root_times(np.eye(factor.size))
