"""How near the minimum a solve must come, measured against what it has gained."""

from dataclasses import dataclass

from noise_estimation.types import Array

from ...problem.settings import Settings
from ..core.comparison import Incumbent

# Noise is heavy if the floor is over the first share of the gain from the start, and light under
# the second. Between the two, a solve stays in the mode that it is in.
HEAVY, LIGHT = 0.01, 0.004
# Averaging aims for this share of the gain, or for the second share of the floor.
AIM, _LEAST_OF_FLOOR = 0.001, 0.01
# When the budget ends, a point within `AIM` of the gain, or this share of the floor, is a success.
_ENOUGH_OF_FLOOR = 0.25
# A start near the minimum has little to gain. This share of the objective's change over a length
# shows what could have been gained.
SHARE_OF_SIZE = 0.1
# No averaging ends by itself before this many independent draws. Those show, 19 times in 20, any
# event with a chance of 1% or more. A success at the end of the budget needs the second number.
FEWEST_DRAWS, _FEWEST_FOR_SUCCESS = 300, 20


@dataclass(frozen=True)
class Accuracy:
    """`start` has the outputs at the start. `tol` is the user's, which replaces every share."""

    start: Array
    tol: float | None
    least_gain: float

    @classmethod
    def of(cls, start: Array, settings: Settings) -> "Accuracy":
        return cls(start, settings.tol, settings.extent)

    def gain(self, incumbent: Incumbent) -> float:
        return self.gain_to(incumbent.estimate.outputs)

    def gain_to(self, outputs: Array) -> float:
        return max(abs(float(self.start[0] - outputs[0])), self.least_gain)

    def light(self, incumbent: Incumbent, size: float) -> bool:
        """Whether differences can take over from averaging."""
        gain = max(self.gain(incumbent), SHARE_OF_SIZE * size)
        return incumbent.floor < max(LIGHT * gain, self.tol or 0.0)

    def enough(self, incumbent: Incumbent, excess: float, draws: int) -> bool:
        """Whether a point that may be this far above the minimum is a success."""
        usual = max(AIM * self.gain(incumbent), _ENOUGH_OF_FLOOR * incumbent.floor)
        return draws >= _FEWEST_FOR_SUCCESS and excess <= (usual if self.tol is None else self.tol)

    def reached(self, incumbent: Incumbent, excess: float, draws: int) -> bool:
        """Whether it is so near that no more runs are wanted."""
        if self.tol is not None:
            return excess <= self.tol
        aim = max(AIM * self.gain(incumbent), _LEAST_OF_FLOOR * incumbent.floor)
        return draws >= FEWEST_DRAWS and excess <= aim
