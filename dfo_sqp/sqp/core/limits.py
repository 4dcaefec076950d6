"""The limits on the simulated outputs."""

from dataclasses import dataclass

import numpy as np

from noise_estimation.types import Array, Mask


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
        return np.minimum(outputs[..., 1:] - self.lower, self.upper - outputs[..., 1:])

    def met(self, outputs: Array, tolerance: Array | float = 0.0) -> Mask:
        """The one test of feasibility. A negative tolerance asks for room inside the limits."""
        return np.asarray((self.slack(outputs) >= -tolerance).all(axis=-1))

    def tightened(self, margin: Array) -> "Limits":
        """With this margin inside each inequality, or as much of it as a narrow range allows."""
        margin = np.minimum(margin, (self.upper - self.lower) / 2)
        return Limits(self.lower + margin, self.upper - margin)

    @property
    def limited(self) -> Mask:
        """The objective, and the outputs that have a limit. The others are only shown."""
        return np.append(True, np.isfinite(self.lower) | np.isfinite(self.upper))
