"""The l1 merit function, and the margin that noise earns it."""

from dataclasses import dataclass

from noise_estimation.types import Array

from .limits import Limits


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
