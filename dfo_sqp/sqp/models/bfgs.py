"""Plain differences and a noise-aware BFGS Hessian: for many variables, or given derivatives."""

import numpy as np

from noise_estimation.types import Array

from ...differences.balance import curvature_metric
from ...differences.stencil import Stencil
from ..core.frame import Frame
from ..core.history import History
from ..core.noise import Noise
from ..core.outliers import Suspect
from ..core.store import key_of
from ..tuning import BfgsTuning as Tuning
from .model import Model
from .updates import secant_update, stretched


class BfgsModel(Model):
    """Linear constraints and one Hessian, that of the Lagrangian."""

    remembers = False

    def __init__(self, values: Array, size: int) -> None:
        super().__init__(values, size)
        self.inner_iterations = 1
        self._hessian: Array | None = None
        self._weights = np.eye(values.size)[0]
        self._unit_covariance = np.zeros((size, size))
        self._pending: tuple[Stencil, Array] | None = None
        self._averaged = 1
        # The gradients, their covariance and the way here from where they were last measured.
        self._last: tuple[Array, Array] | None = None
        self._travelled = np.zeros(size)
        # The latest second differences of every output, and the weights that they were summed with.
        self._second: tuple[Array, Array, Array] | None = None
        # Each constraint's curvature along one rejected step: the second-order correction.
        self._bend_axis, self._bends = np.zeros(size), np.zeros(values.size)
        self._softened = 0.0

    def observe(self, stencil: Stencil, points: Array, centre: Array, history: History) -> None:
        self._pending = stencil, points

    def reject(self, step: Array, values: Array) -> None:
        if np.isfinite(values).all() and step.any():
            missed = values - self.value - self.gradient @ step
            missed *= np.abs(missed) > 3 * self.sigma
            turn = self.hessian(self._weights) @ step
            self._bend_axis, self._softened = turn / (turn @ step), 0.0
            # The Lagrangian's curvature along the step follows the run too, but stays positive.
            modelled = step @ self.hessian(self._weights) @ step
            measured = np.clip(
                2 * self._weights @ missed,
                modelled / Tuning.MOST_CHANGE,
                modelled * Tuning.MOST_CHANGE,
            )
            self._bends = 2 * np.append(-self._weights[1:] @ missed[1:], missed[1:])
            if abs(measured - modelled) > 6 * np.linalg.norm(self._weights * self.sigma):
                self._bends[0] += measured - modelled
                self._softened = measured - modelled
            self.inner_iterations = Model.inner_iterations if self._bends.any() else 1

    def fit(
        self, frame: Frame, history: History, noise: Noise, weights: Array, threshold: float
    ) -> list[Suspect]:
        self._weights, self.sigma = weights, noise.sigma
        if self._averaged == 1:
            self.value = history.value_at(frame.centre).copy()
        slopes = history.slopes.get(key_of(frame.centre))
        self.given[:] = slopes is not None and np.isfinite(slopes).all(axis=1)
        pending, self._pending = self._pending, None
        bends = None
        if pending:
            values = history.values_at(pending[1])
            bends = self._take(pending[0], values, history.value_at(frame.centre))
        if slopes is not None:
            self.gradient[self.given] = frame.slopes(slopes[self.given])
        self.value_error = self.sigma / self._averaged**0.5
        if pending is not None or self.given.all():
            self._learn(None if pending is None else pending[0].arms, bends)
        return []  # it keeps no runs to compare; the sampler screens each stencil

    def _take(self, stencil: Stencil, values: Array, centre: Array) -> Array:
        """Set the gradients and the value from a stencil. Returns its second differences."""
        slopes, bends, gain = stencil.differences(values, centre)
        known = np.isfinite(slopes[:, 0])
        if known.any():
            arms = stencil.arms[known]
            inverse = np.linalg.pinv(arms)
            self.gradient = self.gradient + (inverse @ (slopes[known] - arms @ self.gradient.T)).T
            self._unit_covariance = (inverse * gain[known] ** 2) @ inverse.T
        if stencil.cloud:
            count = 2 * stencil.cloud
            close = values[-count:] - stencil.steps()[-count:] @ self.gradient.T
            close = np.vstack([centre, close[np.isfinite(close[:, 0])]])
            usual = (np.abs(close - np.median(close, axis=0)) <= Tuning.OUTLYING * self.sigma).all(
                axis=1
            )
            close = close[usual] if usual.sum() > len(close) / 2 else close
            self.value, self._averaged = centre + (close - centre).mean(axis=0), len(close)
        return bends

    def _learn(self, arms: Array | None, bends: Array | None) -> None:
        weights, covariance = self._weights, self.covariance(self._weights)
        size = len(covariance)
        if self._hessian is None:
            slope = np.linalg.norm(self.gradient[0]) / size**0.5 + self.sigma[0]
            self._hessian = slope * np.eye(size)
        else:
            self._reweigh(weights)
        if self._last is not None and self._travelled.any():
            step, change = self._travelled, weights @ (self.gradient - self._last[0])
            error = float(np.sqrt(abs(step @ (covariance + self._last[1]) @ step)))
            self._hessian = secant_update(self._hessian, step, change, error)
        if arms is not None and bends is not None and np.isfinite(bends).any():
            self._second = arms, bends, weights
            error = 6**0.5 * float(np.linalg.norm(weights * self.sigma))
            self._hessian = stretched(self._hessian, arms, bends @ weights, error)
        self._last, self._travelled = (self.gradient.copy(), covariance), np.zeros(size)

    def _reweigh(self, weights: Array) -> None:
        """Follow a change of the multipliers, which secant pairs would learn only one at a time."""
        if self._second is not None and (weights != self._second[2]).any():
            arms, bends, before = self._second
            hessian, change = self.hessian(weights), weights - before
            modelled = ((arms @ hessian) * arms).sum(axis=1)
            error = 3 * 6**0.5 * float(np.linalg.norm(change * self.sigma))
            self._hessian = stretched(
                hessian, arms, np.maximum(modelled + bends @ change, 0), error
            )
            self._second = arms, bends, weights

    def move(self, step: Array) -> None:
        self._travelled = self._travelled + step
        self._averaged, self._bends, self.inner_iterations = 1, 0 * self._bends, 1
        self._softened = 0.0

    def rescale(self, change: Array) -> None:
        back = np.linalg.inv(change)
        self.gradient = self.gradient @ change
        self._hessian = change.T @ self.hessian(self._weights) @ change
        self._travelled = back @ self._travelled
        if self._second is not None:
            self._second = self._second[0] @ back.T, *self._second[1:]
        if self._last is not None:
            self._last = self._last[0] @ change, change.T @ self._last[1] @ change

    def predict(self, step: Array) -> tuple[Array, Array]:
        along, turn = self._bend_axis @ step, self.hessian(self._weights) @ step
        values = self.value + self.gradient @ step + self._bends * along**2 / 2
        slopes = self.gradient + np.outer(self._bends * along, self._bend_axis)
        values[0] += turn @ step / 2
        slopes[0] += turn
        return values, slopes

    def hessian(self, weights: Array) -> Array:
        assert self._hessian is not None
        return self._hessian

    def curvature(self, weights: Array, step: Array) -> Array:
        return self.hessian(weights) + self._softened * np.outer(self._bend_axis, self._bend_axis)

    def caution(self, weights: Array, step: Array) -> Array:
        return np.zeros_like(self._unit_covariance)

    def covariance(self, weights: Array) -> Array:
        return float(((weights * self.sigma * ~self.given) ** 2).sum()) * self._unit_covariance

    def slope_errors(self) -> Array:
        return np.asarray(self.sigma * ~self.given * self._unit_covariance.diagonal().mean() ** 0.5)

    def sizes(self) -> Array:
        sizes = np.linalg.norm(self.gradient, axis=1) + self.sigma
        # Near a minimum the gradient vanishes, and only the curvature keeps the scale.
        sizes[0] += 0.3 * np.median(self.hessian(self._weights).diagonal())
        return np.asarray(sizes + 1e-12 * np.abs(self.value))

    def stencil_metric(self, weights: Array, noise: float, central: bool, step: Array) -> Array:
        size = step.size
        least = Tuning.GRADIENT_SHARE * float(np.linalg.norm(weights * self.sizes())) / size**0.5
        return curvature_metric(self.hessian(weights) + least * np.eye(size), noise, central)
