"""The l1 merit function, and the margin that noise earns it."""

from dataclasses import dataclass

import numpy as np

from noise_estimation.types import Array


@dataclass(frozen=True)
class Limits:
    """``lower <= outputs[1:] <= upper``."""

    lower: Array
    upper: Array

    def violation(self, outputs: Array) -> Array:
        values = outputs[..., 1:]
        return np.maximum(np.maximum(self.lower - values, values - self.upper), 0.0)

    def slack(self, outputs: Array) -> Array:
        """The distance to the nearer limit, negative beyond it."""
        return np.minimum(outputs[1:] - self.lower, self.upper - outputs[1:])


@dataclass(frozen=True)
class Merit:
    """The objective plus each constraint's violation times its penalty."""

    limits: Limits
    penalties: Array

    def __call__(self, outputs: Array) -> float:
        return float(outputs[0] + self.penalties @ self.limits.violation(outputs))

    def relaxation(self, noise_bounds: Array) -> float:
        """The paper's eps_R: how far noise can move the difference of two merit values."""
        return float(2 * (noise_bounds[0] + self.penalties @ noise_bounds[1:]))
