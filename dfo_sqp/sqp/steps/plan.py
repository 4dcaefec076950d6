"""A step, with all that is needed to judge it."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from noise_estimation.types import Array, Mask

from ..core.merit import Merit
from ..core.outliers import Suspect
from ..models.iterate import Estimate
from .step import Step

# A predicted gain of this many times the floor calls for central differences, and of this many
# for a fresh look at the noise.
_NEAR_FLOOR = 30.0
_AT_FLOOR = 3.0
# One run among many must be lower by this many floors, or it is only lucky.
BEYOND_LUCK = 5.0
# A step's penalties barely favour feasibility. An answer should, clearly.
_FEASIBILITY_FIRST = 5.0
# One run shows a limit to be met in the mean only by this many times its noise.
_CLEAR = 2.0

# The accuracy that is wanted at most, given the objective's value.
Coarsest = Callable[[float], float]


@dataclass(frozen=True)
class Incumbent:
    """A point, with the measures by which another is better or worse.

    `floor` is the noise in the Lagrangian, and `tolerance` the violation that counts as none.
    """

    estimate: Estimate
    merit: Merit
    floor: float
    tolerance: Array

    @property
    def feasible(self) -> bool:
        return self.admits(self.estimate)

    def admits(self, estimate: Estimate) -> bool:
        """Whether a model's values meet the constraints."""
        return bool((self.merit.limits.violation(estimate.outputs) <= self.tolerance).all())

    def holds(self, values: Array) -> Mask:
        """Whether each run meets the constraints.

        Where averaging has made the tolerance finer than its noise, one run must clear that.
        """
        sigma = self.estimate.sigma[1:]
        needed = np.where(self.tolerance < sigma / 2, _CLEAR * sigma, -self.tolerance)
        return np.asarray((self.merit.limits.slack(values) >= needed).all(axis=-1))

    def scores(self, values: Array) -> Array:
        """The objective of each run, with its violations weighed heavily."""
        violations = self.merit.limits.violation(values)
        beyond = np.maximum(violations - self.tolerance / 3, 0.0) @ self.merit.penalties
        within = violations @ np.abs(self.estimate.multipliers)
        return np.asarray(values[..., 0] + within + _FEASIBILITY_FIRST * beyond)

    def improved_by(self, values: Array) -> Mask:
        """Whether each run is better beyond the noise. Feasibility comes first."""
        own = self.estimate.outputs
        if self.feasible:
            lower = self.scores(values) < own[0] - BEYOND_LUCK * self.floor
            return np.asarray(self.holds(values) & lower)
        margin = (
            _FEASIBILITY_FIRST * self.merit.penalties @ self.tolerance + BEYOND_LUCK * self.floor
        )
        return np.asarray(self.holds(values) | (self.scores(values) < self.scores(own) - margin))

    def suspect(self, x: Array, values: Array) -> Suspect:
        """A run that looks better than this point, to be confirmed."""
        own = self.estimate.outputs
        output = int((np.append(1.0, self.merit.penalties) * np.abs(values - own)).argmax())
        return Suspect(x, output, float(own[output]))


@dataclass(frozen=True)
class Plan:
    """A step from `incumbent` within the move limit `radius`.

    `importance` is how much an error in each output matters, in units of the objective, and
    `covariance` is that of the gradients so weighed. `watched` marks the outputs whose noise
    matters here. `blocked` is true if failures cut the step short. `aim` is the floor, or less if
    the model sees finer changes than single runs show.
    """

    incumbent: Incumbent
    step: Step
    radius: float
    importance: Array
    covariance: Array
    watched: Mask
    blocked: bool
    aim: float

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
        return self.gain <= _NEAR_FLOOR * self.floor

    @property
    def at_floor(self) -> bool:
        return self.gain <= _AT_FLOOR * self.aim

    @cached_property
    def doubt(self) -> float:
        """The merit that errors in the gradients are expected to cost."""
        return self.step.doubt(self.covariance, min(self.radius, 1.0))
