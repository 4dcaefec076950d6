"""A sum of squares, modelled through its residuals: each stencil gives the whole Jacobian.

Both models replace only the objective of the model that they extend. The cost is still run, probed
and doubted as any output is, and the constraints are modelled as ever.
"""

from dataclasses import replace

import numpy as np

from noise_estimation.proof import TABLE_ERROR
from noise_estimation.types import EPSILON, Array

from ...differences.balance import remainder_metric
from ...differences.stencil import Stencil
from ..core.frame import Frame
from ..core.history import History
from ..core.noise import Noise, cost_noise
from ..core.outliers import Suspect
from ..core.residuals import Residuals
from ..core.store import key_of
from ..tuning import FIRST_REMAINDER, NEGLIGIBLE, WINDOW
from ..tuning import LeastSquaresTuning as Tuning
from .bfgs import BfgsModel
from .quadratic import QuadraticModel, curvature_metrics
from .regression import Conditioned, condition


class QuadraticSquares(QuadraticModel):
    """A quadratic for each residual. All share one kernel, so a fit's cost grows in proportion."""

    inner_iterations = 10
    # One run at the end of a step shows every residual's curvature along it.
    arm_over_step = 0.001

    def __init__(self, values: Array, size: int) -> None:
        super().__init__(values, size)
        self._first: tuple[Stencil, Array] | None = None
        self._bending = np.zeros((size, size))  # the size of the residuals' curvature
        self._own_variances = np.array([1.0, FIRST_REMAINDER, 0.0])
        self._height, self._shape, self._noise_variance = 1.0, np.eye(size), 0.0
        self._line: Array | None = None

    def observe(self, stencil: Stencil, points: Array, centre: Array, history: History) -> None:
        super().observe(stencil, points, centre, history)
        self._first = stencil, points

    def fit(
        self, frame: Frame, history: History, noise: Noise, weights: Array, threshold: float
    ) -> list[Suspect]:
        if self.residuals is None:
            self._begin(frame, history, noise)
        if suspects := self._regress(frame, history, noise, threshold):
            return suspects
        assert self.residuals
        if (slopes := history.jacobians.get(key_of(frame.centre))) is not None:
            self.residuals = _with_slopes(self.residuals, frame.slopes(slopes).T)
        self._take_objective()
        if suspects := super().fit(frame, history, noise, weights, threshold):
            return suspects
        self._take_objective()
        level = cost_noise(self.residuals.value, self.residuals.sigma)
        self.sigma = replace(noise, sigma=self.sigma).with_cost_level(level).sigma
        return []

    def _take_objective(self) -> None:
        assert self.residuals
        self.gradient[0], self._hessians[0] = self.residuals.gradient, self.residuals.hessian
        self._covariances[0] = self.residuals.covariance

    def _begin(self, frame: Frame, history: History, noise: Noise) -> None:
        """The first stencil gives the regression its prior and its scale."""
        assert self._first
        self.residuals, bends = _differenced(*self._first, frame, history, noise)
        inverse = np.linalg.pinv(self._first[0].arms)
        self._bending = (inverse * np.linalg.norm(np.nan_to_num(bends), axis=1)) @ inverse.T

    def _regress(
        self, frame: Frame, history: History, noise: Noise, threshold: float
    ) -> list[Suspect]:
        assert self.residuals
        prior = self.residuals
        line = _line_noise(noise, prior.value, prior.slopes)
        # The variances are judged where errors would move the step, however many residuals follow.
        basis = np.linalg.qr(np.vstack([prior.slopes, prior.value]).T)[0]
        probed = float(((line[:, None] * basis) ** 2).sum())
        if noise.residuals is not self._line or not self._noise_variance:
            self._line, self._noise_variance = noise.residuals, probed
        least = float(((_rounding(prior.value, prior.slopes)[:, None] * basis) ** 2).sum())
        lowest = max(least, probed / TABLE_ERROR**2 * noise.current)
        sizes, level = np.linalg.norm(prior.slopes, axis=1), np.sqrt([self._noise_variance])
        (height,), (root,) = curvature_metrics(self._bending[None], sizes[None], level)
        steps = frame.steps(history.points)
        order = np.argsort(((steps @ root) ** 2).sum(axis=1), kind="stable")
        nearest = order[: WINDOW[0] + WINDOW[1] * frame.size]
        steps, points = steps[nearest], history.points[nearest]
        seen = history.residuals_at(points)
        left = seen - seen[0]
        left -= steps @ prior.slopes
        self._own_variances[2] = self._noise_variance / height**2
        # No quadratic reaches a run beside a pole, so what is beyond all reason counts as noise.
        usual = np.linalg.norm(seen[0]) + np.linalg.norm(sizes) * np.linalg.norm(steps, axis=1)
        absurd = np.maximum(np.linalg.norm(left, axis=1) - Tuning.BEYOND_REASON * usual, 0.0)
        known = condition(
            steps @ root,
            left @ basis / height,
            1 + (EPSILON**2 * history.values[nearest, 0] + absurd**2) / self._noise_variance,
            self._own_variances,
            np.array([lowest, 30 * probed]) / height**2,
        )
        if known is None:
            self.residuals = replace(prior, frame=frame, value=seen[0])
            return []
        worst = int(known.scores.argmax())
        if known.scores[worst] > threshold and not history.confirmed(points[worst]):
            expected = seen[worst] - known.of_miss @ left
            return [Suspect(points[worst], 0, float(expected @ expected) / 2)]
        self._height, self._shape = height, root @ root.T
        self._own_variances, self._noise_variance = known.variances, known.variances[2] * height**2
        trusted = (known.trust[:, None] * known.inverse) @ left
        value = seen[0] + known.of_value @ trusted
        slopes = prior.slopes + (root @ known.of_slope.T) @ trusted
        sigma = _noise_of_each(known, trusted, line)
        unit = height**2 * root @ known.covariance @ root.T
        # How the errors are shared among the directions in which the residuals can err.
        spread = known.whitened * known.trust[:, None]
        spread = spread.T @ spread + np.eye(basis.shape[1]) / basis.shape[1]
        spread /= spread.trace()
        along, across = value @ basis, slopes @ basis
        error = height**2 * known.value_variance
        self.residuals = fitted = Residuals(
            frame,
            value,
            slopes,
            steps @ self._shape,
            (known.quadratic_variance / 4 * known.inverse.T) @ trusted,
            sigma,
            min(error / self._noise_variance, 1.0),
            max(sigma @ sigma / self._noise_variance, 1.0) * unit,
            (along @ spread @ along) * unit + error * across @ spread @ across.T,
        )
        curvatures = 2 * (fitted.axes.T * (fitted.bends @ basis).T[:, None, :]) @ fitted.axes
        levels, axes = np.linalg.eigh((curvatures @ curvatures).sum(axis=0))
        self._bending = (axes * np.sqrt(np.abs(levels))) @ axes.T
        return []

    def finest(self, sigma: Array) -> Array:
        least = max(Tuning.FLOOR_SHARE * self._noise_variance, NEGLIGIBLE * self.value[0])
        return np.append(min(sigma[0], least), sigma[1:])

    def move(self, step: Array) -> None:
        super().move(step)
        assert self.residuals
        self.residuals = self.residuals.moved(step)

    def rescale(self, change: Array) -> None:
        super().rescale(change)
        assert self.residuals
        old = self.residuals
        self.residuals = replace(old, slopes=change.T @ old.slopes, axes=old.axes @ change)
        self._bending = change.T @ self._bending @ change

    def predict(self, step: Array) -> tuple[Array, Array]:
        assert self.residuals
        values, slopes = super().predict(step)
        rise, slopes[0] = self.residuals.rise(step)
        values[0] = self.value[0] + rise
        return values, slopes

    def curvature(self, weights: Array, step: Array) -> Array:
        """Gauss-Newton, corrected for large residuals unless that would take its convexity."""
        assert self.residuals
        there = self.residuals.moved(step)
        convex = np.linalg.eigvalsh(there.hessian - Tuning.CONVEX * there.normal)[0] > 0
        return self.hessian(np.append(0.0, weights[1:])) + (
            there.hessian if convex else there.normal
        )

    def caution(self, weights: Array, step: Array) -> Array:
        """An error in the residuals adds its square to the cost, and meets what is left of them."""
        assert self.residuals
        reach = float(np.abs(step @ self._shape @ step))
        stray = self._height * (self._own_variances[1] * reach) ** 0.5
        left = self.residuals.value + self.residuals.change(step)
        own = stray * (stray * reach + np.linalg.norm(left) / left.size**0.5)
        return np.asarray(super().caution(np.append(0.0, weights[1:]), step) + own * self._shape)

    def _balanced(self, weights: Array, noise: float) -> Array:
        assert self.residuals
        level = max(float(np.linalg.norm(self.residuals.sigma)), self._noise_variance**0.5)
        own = remainder_metric(np.array(self._height / level), self._own_variances[1])
        return np.asarray(super()._balanced(np.append(0.0, weights[1:]), noise) + own * self._shape)


class BfgsSquares(BfgsModel):
    """Gauss-Newton while the cost falls fast, and BFGS updates of it when not (Fletcher and Xu)."""

    _cost = np.inf

    def fit(
        self, frame: Frame, history: History, noise: Noise, weights: Array, threshold: float
    ) -> list[Suspect]:
        (seen,) = history.residuals_at(frame.centre[None])
        if (slopes := history.jacobians.get(key_of(frame.centre))) is not None:
            slopes, exact = frame.slopes(slopes).T, np.zeros((frame.size,) * 2)
            sigma = _line_noise(noise, seen, slopes)
            self.residuals = Residuals.linear(frame, seen, slopes, sigma, 1.0, exact)
        elif self._pending:
            self.residuals = _differenced(*self._pending, frame, history, noise)[0]
        if self.residuals:
            noise = noise.with_cost_level(cost_noise(seen, self.residuals.sigma))
        return super().fit(frame, history, noise, weights, threshold)

    def _learn(self, arms: Array | None, bends: Array | None) -> None:
        if self.residuals is None:
            return super()._learn(arms, bends)
        self.gradient[0] = self.residuals.gradient
        super()._learn(arms, bends)
        if self.value[0] < (1 - Tuning.GAUSS_NEWTON) * self._cost:
            normal = self.residuals.normal
            self._hessian = normal + np.diag(1e-10 * normal.diagonal() + 1e-3 * self.sigma[0])
        self._cost = self.value[0]

    def covariance(self, weights: Array) -> Array:
        if self.residuals is None or self.residuals.frame.size != len(self._unit_covariance):
            return super().covariance(weights)
        others = super().covariance(np.append(0.0, weights[1:]))
        return np.asarray(others + weights[0] ** 2 * self.residuals.covariance)


def _differenced(
    stencil: Stencil, points: Array, frame: Frame, history: History, noise: Noise
) -> tuple[Residuals, Array]:
    """The residuals by plain differences, and their second differences along each arm."""
    seen = history.residuals_at(np.vstack([frame.centre, points]))
    slopes, bends, gain = stencil.differences(seen[1:], seen[0])
    known = np.isfinite(slopes[:, 0])
    inverse = np.linalg.pinv(stencil.arms[known])
    slopes, unit = inverse @ slopes[known], (inverse * gain[known] ** 2) @ inverse.T
    sigma = _line_noise(noise, seen[0], slopes)
    return Residuals.linear(frame, seen[0], slopes, sigma, 1.0, unit), bends


def _with_slopes(fitted: Residuals, slopes: Array) -> Residuals:
    exact = Residuals.linear(
        fitted.frame, fitted.value, slopes, fitted.sigma, fitted.leftover, 0 * fitted.blur
    )
    return replace(exact, axes=fitted.axes, bends=fitted.bends)


def _rounding(value: Array, slopes: Array) -> Array:
    return np.asarray(EPSILON * (np.abs(value) + np.abs(slopes).sum(axis=0)) + 1e-60)


def _line_noise(noise: Noise, value: Array, slopes: Array) -> Array:
    return np.maximum(noise.residuals, _rounding(value, slopes))


def _noise_of_each(known: Conditioned, surprises: Array, line: Array) -> Array:
    """From the line, and from the runs whose surprise is mostly noise."""
    seen = known.variances[2] * (known.noisy @ surprises**2)
    return np.asarray(
        np.sqrt((seen + Tuning.LINE_WEIGHT * line**2) / (known.noisy.sum() + Tuning.LINE_WEIGHT))
    )
