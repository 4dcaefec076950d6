"""A quadratic for each output, pooled from many wide stencils, for noise that hides each one.

A stencil's runs say three things: a level, a slope, and what is left, which is curvature. A seed
that its runs share moves the level much, the slope less and the rest hardly at all, while noise
that is new in each run moves all three alike. So each of them gets a variance of its own, measured
from how the stencils disagree. That weighs paired runs by what pairing is really worth.
"""

from copy import copy
from dataclasses import dataclass

import numpy as np

from noise_estimation.types import Array

from ..geometry.frame import Frame

# Beyond this many variables, only the Hessian's diagonal is fitted.
_MOST_FOR_CROSS_TERMS = 24
_LEVEL, _SLOPE, _REST = range(3)
# A row counts less beyond this many standard deviations, so that a rare wild run does no harm.
_HUBER = 5.0
# How many rows' worth of belief holds each variance at its last value.
_INERTIA = 2.0
# How unlike the level of one stencil and the value at the centre may be, over the stencil's rise.
_SHAPE_ERROR = 0.01


@dataclass(frozen=True)
class Batch:
    """The good runs of one stencil around `centre`."""

    centre: Array
    points: Array
    values: Array


class PooledModel:
    """Values, gradients and Hessians at the centre, as `Planner` takes them."""

    inner_iterations = 4
    _wariness = 2.0

    def __init__(self, values: Array, sigma: Array) -> None:
        self.value, self.value_error = values.copy(), sigma.copy()
        self._variances, self._runs = np.tile(sigma**2, (3, 1)), 1

    @property
    def sigma(self) -> Array:
        """One run's noise."""
        return np.asarray(np.sqrt(self._variances[_REST] + self.shared**2))

    @property
    def shared(self) -> Array:
        """The part of the noise that the runs of a stencil have in common."""
        return np.asarray(
            np.sqrt(np.maximum(self._variances[_LEVEL] - self._variances[_REST], 0) / self._runs)
        )

    @property
    def unshared(self) -> Array:
        """The noise that is left between the runs of one stencil."""
        return np.asarray(np.sqrt(self._variances[_REST]))

    def fit(self, frame: Frame, batches: list[Batch], metric: Array) -> None:
        """Fit to the stencils, each by its distance in the `metric` in which an arm is 1."""
        size, outputs = frame.size, self.value.size
        root = np.linalg.cholesky(metric)
        self._metric, self._runs = metric, len(batches[-1].points)
        offsets = frame.steps(np.array([batch.centre for batch in batches])) @ root
        # The model is as local as the stencils themselves are.
        nearness = 1 / (1 + (offsets**2).sum(axis=1) ** 3)
        nearness /= nearness.max()
        self.pooled = float(nearness.sum())
        parts = [
            (*_split(frame.steps(batch.points) @ root, batch.values - self.value), weight)
            for batch, weight in zip(batches, nearness, strict=True)
            if weight > 1e-3
        ]
        design, values, kinds = (np.concatenate([part[k] for part in parts]) for k in range(3))
        weights = np.concatenate([np.full(len(part[2]), part[3]) for part in parts])
        kinds_of = np.arange(3)[:, None] == kinds
        grams = [(design[rows].T * weights[rows]) @ design[rows] for rows in kinds_of]
        # Until the runs say otherwise, curvature may lift an arm by as much as its slope or noise.
        rises = np.sqrt(np.mean(parts[-1][1][1:] ** 2, axis=0))
        self.gradient, self._hessians = np.empty((outputs, size)), np.empty((outputs, size, size))
        self._covariances, self._doubts = np.empty_like(self._hessians), np.empty(outputs)
        for output in range(outputs):
            prior = np.full(design.shape[1], 1 / (rises[output] ** 2 + 1e-200))
            prior[: size + 1] *= 1e-8
            terms, covariance = self._solve(
                design, values[:, output], kinds, weights, grams, prior, output
            )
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

    def take_centre(self, seen: Array, sigma: Array) -> None:
        """Weigh in a run at the centre. A miss far beyond its noise is the model's own."""
        miss = np.abs(seen - self.value)
        doubt = np.maximum(self.value_error, miss * (miss > 3 * sigma))
        share = doubt**2 / (doubt**2 + sigma**2 + 1e-200)
        self.value = self.value + share * (seen - self.value)
        self.value_error = np.sqrt(share) * sigma

    def wary(self, wariness: float) -> "PooledModel":
        """The same model with this much `caution`."""
        other = copy(self)
        other._wariness = wariness
        return other

    def move(self, step: Array) -> None:
        self.value, self.gradient = self.predict(step)

    def _solve(
        self,
        design: Array,
        values: Array,
        kinds: Array,
        weights: Array,
        grams: list[Array],
        prior: Array,
        output: int,
    ) -> tuple[Array, Array]:
        variances, trusted = self._variances[:, output], values
        least = 1e-14 * np.mean(values**2) + 1e-200
        counts = np.bincount(kinds, weights, 3)
        for _ in range(3):
            variances = np.maximum(variances, max(least, 1e-8 * variances.max()))
            precision = sum(
                gram / variance for gram, variance in zip(grams, variances, strict=True)
            )
            covariance = _inverse(precision + np.diag(prior))
            terms = covariance @ (design.T @ (weights * trusted / variances[kinds]))
            residuals = values - design @ terms
            squares = np.bincount(kinds, weights * residuals**2, 3)
            limit = _HUBER * np.sqrt(np.maximum(variances, squares / (counts + 1e-100)))[kinds]
            trusted = values - residuals + np.clip(residuals, -limit, limit)
            spent = np.array([(gram * covariance).sum() for gram in grams]) / variances
            spare = np.maximum(counts - spent, 0.0)
            variances = (squares + _INERTIA * self._variances[:, output]) / (spare + _INERTIA)
            # Whatever disturbs the rest disturbs a slope, and whatever disturbs that, the level.
            variances = np.maximum.accumulate(variances[::-1])[::-1]
        self._variances[:, output] = variances
        return terms, covariance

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
    kinds = np.minimum(np.ceil(np.arange(count) / size), _REST).astype(np.intp)
    return turn @ np.hstack([linear, squares]), turn @ values, kinds


def _hessian(terms: Array, size: int) -> Array:
    if size > _MOST_FOR_CROSS_TERMS:
        return np.diag(terms)
    upper = np.zeros((size, size))
    upper[np.triu_indices(size)] = terms
    return np.asarray((upper + upper.T) * np.where(np.eye(size), 0.5, 0.5**0.5))


def _inverse(precision: Array) -> Array:
    units = np.outer(*(precision.diagonal() ** -0.5,) * 2)
    return np.asarray(units * np.linalg.inv(units * precision + 1e-13 * np.eye(len(units))))
