"""A step, with all that is needed to judge it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from noise_estimation.types import Array, Mask

from ..core.comparison import Incumbent
from ..core.estimate import Estimate
from ..tuning import EXCESS_MARGIN
from ..tuning import PlanTuning as Tuning
from .step import Step


@dataclass(frozen=True)
class Plan:
    """A step from `incumbent` within the move limit `radius`.

    `importance` is how much an error in each output matters, in units of the objective, and
    `covariance` is that of the gradients so weighed. `watched` marks the outputs whose noise
    matters here. `aim` is the floor, or less if the model sees finer changes than single runs
    show. `wanted` is the accuracy that will do. The noise is `quiet` if even a rough bound on it
    is far under that, so that it needs no proof.
    """

    incumbent: Incumbent
    step: Step
    radius: float
    importance: Array
    covariance: Array
    watched: Mask
    aim: float
    wanted: float
    quiet: bool

    @property
    def origin(self) -> Estimate:
        return self.incumbent.estimate

    @property
    def floor(self) -> float:
        return self.incumbent.floor

    @property
    def move(self) -> Array:
        return self.step.move

    @property
    def gain(self) -> float:
        return self.step.gain

    @property
    def elastic(self) -> bool:
        return self.step.elastic

    @property
    def length(self) -> float:
        return float(np.abs(self.move).max())

    @property
    def near_floor(self) -> bool:
        return self.gain <= Tuning.NEAR_FLOOR * self.floor

    @property
    def at_floor(self) -> bool:
        return self.gain <= Tuning.AT_FLOOR * self.aim

    @property
    def excess(self) -> float:
        """A bound on how far above the minimum the point is; NaN while the model cannot tell."""
        if self.elastic or (self.length > 0.9 * self.radius and not self.at_floor):
            return np.nan
        own = float(self.origin.weights @ self.origin.sigma)
        noise = self.floor if self.floor > self.wanted else own + self.wanted / 4
        return EXCESS_MARGIN * (max(self.step.left, 0.0) + self.doubt + noise)

    @cached_property
    def doubt(self) -> float:
        """The merit that errors in the gradients are expected to cost."""
        return self.step.doubt(self.covariance, min(self.radius, 1.0))
