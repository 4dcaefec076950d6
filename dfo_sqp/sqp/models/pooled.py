"""A quadratic for each output, pooled from many wide stencils, for noise that hides each one.

A stencil's runs say three things: a level, a slope, and what is left, which is curvature. A seed
that its runs share moves the level much, the slope less and the rest hardly at all, while noise
that is new in each run moves all three alike. So each of them gets a variance of its own, measured
from how the stencils disagree. That weighs paired runs by what pairing is really worth.
"""

from copy import copy
from dataclasses import dataclass

import numpy as np

from noise_estimation.types import Array, Mask

from ...problem.exchange import cost_of
from ..core.frame import Frame
from ..core.residuals import Residuals
from .pooling import LEVEL, REST, SLOPE, Rows, mean_residuals, solve

# Beyond this many variables, only the Hessian's diagonal is fitted.
_MOST_FOR_CROSS_TERMS = 24
# How unlike the level of one stencil and the value at the centre may be, over the stencil's rise.
_SHAPE_ERROR = 0.05


@dataclass(frozen=True)
class Batch:
    """The good runs of one stencil around `centre`. A fit's residuals follow the outputs."""

    centre: Array
    points: Array
    values: Array


class PooledModel:
    """Values, gradients and Hessians at the centre, as `Planner` takes them."""

    inner_iterations = 4
    residuals: Residuals | None = None  # of a fit
    _wariness = 2.0

    def __init__(self, values: Array, sigma: Array, unshared: Array) -> None:
        self.value, self.value_error = values.copy(), sigma.copy()
        self._variances, self._runs = np.array([sigma, unshared, unshared]) ** 2, 1
        self._residual_variances = np.zeros(3)

    @property
    def sigma(self) -> Array:
        """One run's noise."""
        return np.asarray(np.sqrt(self._variances[REST] + self.shared**2))

    @property
    def shared(self) -> Array:
        """The part of the noise that the runs of a stencil have in common."""
        return np.asarray(
            np.sqrt(np.maximum(self._variances[LEVEL] - self._variances[REST], 0) / self._runs)
        )

    @property
    def unshared(self) -> Array:
        """The noise that is left between the runs of one stencil."""
        return np.asarray(np.sqrt(self._variances[REST]))

    @property
    def to_clear(self) -> Array:
        """The noise that arms must stand clear of, if their runs share a seed.

        Where seeds differ mostly in slope, the error grows with the arm, and width buys only bias.
        """
        return np.asarray(self._variances[REST] / np.sqrt(self._variances[SLOPE]))

    def fit(self, frame: Frame, batches: list[Batch], metric: Array) -> None:
        """Fit to the stencils, each by its distance in the `metric` in which an arm is 1."""
        size, outputs = frame.size, self.value.size
        root: Array = np.linalg.cholesky(metric).astype(float)
        self._metric, self._runs = metric, len(batches[-1].points)
        offsets = frame.steps(np.array([batch.centre for batch in batches])) @ root
        # The model is as local as the stencils themselves are.
        nearness = 1 / (1 + (offsets**2).sum(axis=1) ** 3)
        nearness /= nearness.max()
        self.pooled = float(nearness.sum())
        parts = [
            (
                *_split(frame.steps(batch.points) @ root, batch.values - batches[-1].values[0]),
                weight,
            )
            for batch, weight in zip(batches, nearness, strict=True)
            if weight > 1e-3
        ]
        design, values, kinds = (np.concatenate([part[k] for part in parts]) for k in range(3))
        weights = np.concatenate([np.full(len(part[2]), part[3]) for part in parts])
        kinds_of = np.arange(3)[:, None] == kinds
        grams = [(design[rows].T * weights[rows]) @ design[rows] for rows in kinds_of]
        rows = Rows(size, design, kinds.astype(np.intp), weights, grams)
        # Until the runs say otherwise, curvature may lift an arm by as much as its slope or noise.
        rises = np.mean(parts[-1][1][1:] ** 2, axis=0)
        self.value = batches[-1].values[0, :outputs].copy()
        self.gradient, self._hessians = np.empty((outputs, size)), np.empty((outputs, size, size))
        self._covariances, self._doubts = np.empty_like(self._hessians), np.empty(outputs)
        for output in range(outputs):
            found = solve(rows, values[:, [output]], rises[output], self._variances[:, output])
            terms, covariance = found.terms[:, 0], found.covariance
            self._variances[:, output] = found.variances
            self.value[output] += terms[0]
            self.value_error[output] = np.hypot(
                covariance[0, 0] ** 0.5,
                _SHAPE_ERROR * np.abs(np.trace(_hessian(terms[size + 1 :], size))) / (2 * size),
            )
            self.gradient[output] = root @ terms[1 : size + 1]
            self._hessians[output] = root @ _hessian(terms[size + 1 :], size) @ root.T
            slopes = covariance[1 : size + 1, 1 : size + 1]
            self._covariances[output] = root @ slopes @ root.T
            self._doubts[output] = np.trace(slopes) ** 0.5
        if values.shape[1] > outputs:
            # The mean cost would count the residuals' noise too, so a fit takes their means.
            values, rise = values[:, outputs:], float(rises[outputs:].mean())
            before = self._residual_variances + 1e-6 * rise * (self.residuals is None)
            found, origin = solve(rows, values, rise, before), batches[-1].values[0, outputs:]
            fitted, self.value_error[0] = mean_residuals(frame, root, rows, values, origin, found)
            self.residuals, self._residual_variances = fitted, found.variances
            self.value[0], self.gradient[0] = cost_of(fitted.value), fitted.gradient
            self._hessians[0], self._covariances[0] = fitted.normal, fitted.covariance
            self._doubts[0] = 0.0

    def take_centre(self, seen: Array, sigma: Array) -> None:
        """Weigh in a run at the centre. A miss far beyond its noise is the model's own."""
        seen = seen[: self.value.size].copy()
        if self.residuals:  # one run's cost is too high by its noise
            seen[0], sigma = self.value[0], np.append(1e3 * self.value_error[0], sigma[1:])
        miss = np.abs(seen - self.value)
        doubt = np.maximum(self.value_error, miss * (miss > 3 * sigma))
        share = doubt**2 / (doubt**2 + sigma**2 + 1e-200)
        self.value = self.value + share * (seen - self.value)
        self.value_error = np.sqrt(share) * sigma

    def turn_slopes(self, step: Array, seen: Array, sigma: Array, outputs: Mask) -> None:
        """Put the miss at the end of a step down to the slopes along it, as Broyden does."""
        miss = seen[: self.value.size] - self.value
        miss = miss * (outputs & (np.abs(miss) > 3 * sigma))
        self.gradient = self.gradient + np.outer(miss, step) / (step @ step + 1e-200)

    def wary(self, wariness: float) -> "PooledModel":
        """The same model with this much `caution`."""
        other = copy(self)
        other._wariness = wariness
        return other

    def move(self, step: Array) -> None:
        self.value, self.gradient = self.predict(step)

    def predict(self, step: Array) -> tuple[Array, Array]:
        turn = self._hessians @ step
        return self.value + (self.gradient + turn / 2) @ step, self.gradient + turn

    def hessian(self, weights: Array) -> Array:
        return np.tensordot(weights, self._hessians, 1)

    def curvature(self, weights: Array, step: Array) -> Array:
        return self.hessian(weights)

    def caution(self, weights: Array, step: Array) -> Array:
        """At a wariness of 2, so much that noise alone moves a step by about an arm."""
        return self._wariness * float(np.linalg.norm(weights * self._doubts)) * self._metric

    def covariance(self, weights: Array) -> Array:
        return np.tensordot(weights**2, self._covariances, 1)

    def slope_errors(self) -> Array:
        return np.asarray(np.sqrt(self._covariances.diagonal(axis1=1, axis2=2).mean(axis=1)))

    def sizes(self) -> Array:
        bends = np.abs(self._hessians).max(axis=(1, 2))
        return np.asarray(np.linalg.norm(self.gradient, axis=1) + 0.3 * bends + self.sigma)


def _split(steps: Array, values: Array) -> tuple[Array, Array, Array]:
    """A stencil's terms and values, turned so that each row is a level, a slope or the rest."""
    count, size = steps.shape
    linear = np.column_stack([np.ones(count), steps])
    if size > _MOST_FOR_CROSS_TERMS:
        squares = steps**2 / 2
    else:
        rows, columns = np.triu_indices(size)
        squares = steps[:, rows] * steps[:, columns] * np.where(rows == columns, 0.5, 0.5**0.5)
    turn = np.linalg.qr(linear, mode="complete")[0].T
    kinds = np.minimum(np.ceil(np.arange(count) / size), REST).astype(np.intp)
    return turn @ np.hstack([linear, squares]), turn @ values, kinds


def _hessian(terms: Array, size: int) -> Array:
    if size > _MOST_FOR_CROSS_TERMS:
        return np.diag(terms)
    upper = np.zeros((size, size))
    upper[np.triu_indices(size)] = terms
    return np.asarray((upper + upper.T) * np.where(np.eye(size), 0.5, 0.5**0.5))
