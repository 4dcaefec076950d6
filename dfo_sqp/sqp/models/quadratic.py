"""A quadratic for each output, fitted to all the nearby runs, so every run informs the step."""

import numpy as np

from noise_estimation.types import Array, Indices, Mask
from noise_estimation.verdict import BOUND_OVER_SIGMA

from ...differences.balance import remainder_metric
from ...differences.stencil import Stencil
from ..core.frame import Frame
from ..core.history import History
from ..core.noise import Noise
from ..core.outliers import Suspect
from ..core.store import key_of
from ..tuning import FIRST_REMAINDER, WINDOW
from ..tuning import QuadraticTuning as Tuning
from .model import Model
from .regression import Fit, regress, regress_together


class QuadraticModel(Model):
    """Each fit starts from the last one's Hessians, as a quasi-Newton update does."""

    remembers = True
    # Far from the floor an arm is this share of the step, so that it also tells of curvature.
    arm_over_step = 0.1

    def __init__(self, values: Array, size: int) -> None:
        super().__init__(values, size)
        outputs = values.size
        self._window = WINDOW[0] + WINDOW[1] * size
        self._hessians = np.zeros((outputs, size, size))
        self._covariances = np.zeros((outputs, size, size))
        self._shapes = np.tile(np.eye(size), (outputs, 1, 1))
        self._heights = np.ones(outputs)
        self._variances = np.tile([1.0, FIRST_REMAINDER, 0.0], (outputs, 1))
        self._fitted = False

    def observe(self, stencil: Stencil, points: Array, centre: Array, history: History) -> None:
        """Only the first stencil is used directly, to give the first fit its scale."""
        if not self._fitted:
            slopes, bends, _ = stencil.differences(
                history.values_at(points), history.value_at(centre)
            )
            inverse = np.linalg.pinv(stencil.arms)
            self.gradient = (inverse @ np.nan_to_num(slopes)).T
            self._hessians = (inverse * np.nan_to_num(bends).T[:, None, :]) @ inverse.T

    def reject(self, step: Array, values: Array) -> None:
        """Nothing to do: the next fit finds the run in the history."""

    def fit(
        self, frame: Frame, history: History, noise: Noise, weights: Array, threshold: float
    ) -> list[Suspect]:
        self._fitted = True
        own = self._own_kernels(weights)
        roots = self._set_metrics(own, noise.sigma)
        steps = frame.steps(history.points)
        metric = _combined(np.abs(weights) * self._heights, self._shapes)
        nearest = np.argsort(((steps @ metric) * steps).sum(axis=1), kind="stable")[: self._window]
        steps, values = steps[nearest], history.values[nearest].T
        bends = np.einsum("krj,rj->kr", steps @ self._hessians, steps) / 2
        left = (values - values[:, :1] - self.gradient @ steps.T - bends) / self._heights[:, None]
        misses = left * self._heights[:, None]
        noise_shapes = np.maximum(noise.variances(values), _tie_variances(values, misses, noise))
        ranges = (noise.range().T / self._heights[:, None]) ** 2
        self._variances[:, 2] = (noise.sigma / self._heights) ** 2
        fits: list[Fit | None] = [None] * own.size
        for k in np.flatnonzero(own).tolist():
            fits[k] = regress(
                steps @ roots[k], left[k], noise_shapes[k], self._variances[k], ranges[k]
            )
        if suspects := self._suspects(fits, history, nearest, weights, threshold):
            return suspects
        if (shared := np.flatnonzero(~own)).size:
            together = regress_together(
                steps @ roots[shared[0]], left[shared], self._variances[shared]
            )
            for k, one in zip(shared.tolist(), together, strict=False):
                fits[k] = one
        self.value = values[:, 0].copy()
        for output, (fit, root, height) in enumerate(zip(fits, roots, self._heights, strict=True)):
            if fit is None:
                self._covariances[output] = height**2 * self._shapes[output]
                continue
            self.value[output] += height * fit.value
            self.value_error[output] = height * fit.value_variance**0.5
            self.gradient[output] += height * (root @ fit.gradient)
            self._hessians[output] += height * (root @ fit.hessian @ root.T)
            self._covariances[output] = height**2 * (root @ fit.covariance @ root.T)
            self._variances[output] = fit.variances
        self.sigma = self._heights * np.sqrt(self._variances[:, 2])
        slopes = history.slopes.get(key_of(frame.centre))
        if slopes is not None:
            self.given[:] = np.isfinite(slopes).all(axis=1)
            self.gradient[self.given] = frame.slopes(slopes[self.given])
            self._covariances[self.given] = 0.0
        return []

    def _own_kernels(self, weights: Array) -> Mask:
        """The outputs that matter most get a regression each. The rest share one."""
        if weights.size <= Tuning.MOST_OWN:
            return np.ones(weights.size, bool)
        pulls = np.append(np.inf, (np.abs(weights) * self.sizes())[1:])
        return np.asarray((pulls > 0) & (pulls >= np.sort(pulls)[-Tuning.MOST_OWN]))

    def _set_metrics(self, own: Mask, sigma: Array) -> Array:
        """Set each output's height and shape, and return the roots of the shapes."""
        roots = np.empty(self._hessians.shape)
        self._heights[own], roots[own] = curvature_metrics(
            self._hessians[own], self.gradient[own], sigma[own]
        )
        if not own.all():
            hessians, slopes = self._hessians[~own], np.abs(self.gradient[~own])
            heights = (
                np.linalg.norm(hessians, axis=(1, 2))
                + Tuning.GRADIENT_SHARE * np.linalg.norm(slopes, axis=1)
                + sigma[~own]
            )
            # The root mean square of their Hessians follows the curvature of them all.
            scaled = (hessians / heights[:, None, None]).reshape(-1, hessians.shape[1])
            levels, axes = np.linalg.eigh(scaled.T @ scaled / len(hessians))
            mean = (
                (axes * np.sqrt(np.abs(levels))) @ axes.T,
                (slopes / heights[:, None]).mean(axis=0),
            )
            height, roots[~own] = curvature_metrics(mean[0][None], mean[1][None], np.array([1e-3]))
            self._heights[~own] = height * heights
        self._shapes = roots @ roots.transpose(0, 2, 1)
        return roots

    def _suspects(
        self, fits: list[Fit | None], history: History, rows: Indices, weights: Array, least: float
    ) -> list[Suspect]:
        """The run that its neighbours predict worst, in an output that matters."""
        found = []
        for output, fit in enumerate(fits):
            if fit is not None and weights[output] and fit.scores.max() > least:
                row = int(fit.scores.argmax())
                x, miss = history.points[rows[row]].copy(), self._heights[output] * fit.miss
                if not history.confirmed(x):
                    least = fit.scores[row]
                    found = [Suspect(x, output, history.values[rows[row], output] - miss)]
        return found

    def move(self, step: Array) -> None:
        self.value, self.gradient = self.predict(step)

    def rescale(self, change: Array) -> None:
        self.gradient = self.gradient @ change
        self._hessians = change.T @ self._hessians @ change
        self._shapes = change.T @ self._shapes @ change

    def predict(self, step: Array) -> tuple[Array, Array]:
        turn = self._hessians @ step
        return self.value + (self.gradient + turn / 2) @ step, self.gradient + turn

    def hessian(self, weights: Array) -> Array:
        return _combined(weights, self._hessians)

    def caution(self, weights: Array, step: Array) -> Array:
        reach = np.sqrt(self._variances[:, 1] * np.abs((self._shapes @ step) @ step))
        return _combined(np.abs(weights) * self._heights * reach, self._shapes)

    def covariance(self, weights: Array) -> Array:
        return _combined(weights**2, self._covariances)

    def slope_errors(self) -> Array:
        variances = np.abs(self._covariances.diagonal(axis1=1, axis2=2))
        return np.asarray(np.sqrt(variances.mean(axis=1)))

    def sizes(self) -> Array:
        return np.asarray(np.sqrt((self.gradient**2).sum(axis=1)) + 0.3 * self._heights)

    def stencil_metric(self, weights: Array, noise: float, central: bool, step: Array) -> Array:
        metric = self._balanced(weights, noise)
        return np.asarray(metric / max(1.0, self.arm_over_step**2 * float(step @ metric @ step)))

    def _balanced(self, weights: Array, noise: float) -> Array:
        heights = np.abs(weights) * self._heights / noise
        return _combined(remainder_metric(heights, self._variances[:, 1]), self._shapes)


def _tie_variances(values: Array, misses: Array, noise: Noise) -> Array:
    """The variance, over the usual one, of each run that has the very value of the nearest.

    A last digit may hide any change smaller than the least that has been seen. So a tie does not
    refute a model that `misses` it by less than that, even while no noise has been found.
    """
    changes = np.abs(values - values[:, :1])
    least = np.where(changes > 0, changes, np.inf).min(axis=1, keepdims=True)
    hidden = (changes == 0) & (np.abs(misses) < least) & np.isfinite(least)
    hidden &= np.abs(misses) > noise.bound[:, None]
    return np.asarray((hidden * BOUND_OVER_SIGMA * misses / noise.sigma[:, None]) ** 2)


def _combined(weights: Array, matrices: Array) -> Array:
    return np.asarray(weights @ matrices.reshape(len(weights), -1)).reshape(matrices.shape[1:])


def curvature_metrics(hessians: Array, gradients: Array, sigma: Array) -> tuple[Array, Array]:
    """Each output's largest curvature, and the root of a metric that follows its curvature."""
    levels, axes = np.linalg.eigh(hessians)
    levels = np.abs(levels)
    slopes = np.linalg.norm(gradients, axis=1)
    unseen = Tuning.CURVATURE_SHARE * levels.max(axis=1) + Tuning.GRADIENT_SHARE * slopes
    curvature = (axes * levels[:, None, :]) @ axes.transpose(0, 2, 1)
    own = Tuning.OWN_SHARE * (curvature.diagonal(axis1=1, axis2=2) + np.abs(gradients))
    unseen = np.clip(own, Tuning.LEAST_OWN * unseen[:, None], unseen[:, None]) + sigma[:, None]
    levels, axes = np.linalg.eigh(curvature + unseen[:, :, None] * np.eye(levels.shape[1]))
    levels = np.maximum(levels, unseen.min(axis=1, keepdims=True))
    heights = levels.max(axis=1)
    return heights, axes * np.sqrt(levels / heights[:, None])[:, None, :]
