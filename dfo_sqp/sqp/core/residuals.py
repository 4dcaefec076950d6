"""The residuals of a fit around a point, and what follows from them for the sum of squares."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from noise_estimation.types import Array

from ..core.frame import Frame


@dataclass(frozen=True)
class Residuals:
    """``value + step @ slopes + (axes @ step) ** 2 @ bends``, for steps in `frame`.

    `sigma` is the noise of each in one run, and `leftover` the share of that variance which is
    still in `value`. `blur` is what errors in `slopes` are expected to add to `normal`.
    `covariance` is that of the errors in the cost's gradient. If there are `arms`, those two are
    for steps along them, since in the frame's own axes rounding would spoil them. So are
    `arm_slopes`.
    """

    frame: Frame
    value: Array
    slopes: Array
    axes: Array
    bends: Array
    sigma: Array
    leftover: float
    blur: Array
    covariance: Array
    arms: Array | None = None
    arm_slopes: Array | None = None

    @classmethod
    def linear(
        cls, frame: Frame, value: Array, slopes: Array, sigma: Array, leftover: float, unit: Array
    ) -> "Residuals":
        """With independent noise, of which `unit` times the variance is left in the slopes."""
        covariance = ((value * sigma) ** 2).sum() * unit + leftover * (slopes * sigma**2) @ slopes.T
        flat = np.empty((0, frame.size)), np.empty((0, value.size))
        return cls(frame, value, slopes, *flat, sigma, leftover, sigma @ sigma * unit, covariance)

    @cached_property
    def normal(self) -> Array:
        """The Gauss-Newton matrix."""
        return self.slopes @ self.slopes.T

    @property
    def gradient(self) -> Array:
        return self.slopes @ self.value

    @cached_property
    def hessian(self) -> Array:
        """The cost's: Gauss-Newton, and the residuals' own curvature where they stay large."""
        return self.normal + self.curvature(self.value)

    def curvature(self, weights: Array) -> Array:
        """The Hessian of the weighted sum of residuals."""
        return np.asarray(2 * (self.axes.T * (self.bends @ weights)) @ self.axes)

    def change(self, step: Array) -> Array:
        return np.asarray(step @ self.slopes + (self.axes @ step) ** 2 @ self.bends)

    def slopes_at(self, step: Array) -> Array:
        return np.asarray(self.slopes + 2 * (self.axes.T * (self.axes @ step)) @ self.bends)

    def rise(self, step: Array) -> tuple[float, Array]:
        """The change in the cost over a step, and the cost's gradient there."""
        change = self.change(step)
        value = self.value + change
        turn = 2 * ((self.axes @ step) * (self.bends @ value)) @ self.axes
        return float(change @ (value - change / 2)), self.slopes @ value + turn

    def flattened(self) -> "Residuals":
        """Without the curvature, which takes most of the memory."""
        return replace(self, axes=self.axes[:0].copy(), bends=self.bends[:0].copy())

    def moved(self, step: Array) -> "Residuals":
        """The same function around the end of a step."""
        frame, slopes = self.frame.moved_to(self.frame.points(step)), self.slopes_at(step)
        return replace(self, frame=frame, value=self.value + self.change(step), slopes=slopes)
