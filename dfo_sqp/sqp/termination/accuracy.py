"""How near the minimum a solve must come, measured against what it has gained."""

from dataclasses import dataclass

from noise_estimation.types import Array

from ...problem.settings import Settings
from ..core.comparison import Incumbent
from ..tuning import (
    AIM,
    EXCESS_MARGIN,
    FEWEST_DRAWS,
    FEWEST_FOR_SUCCESS,
    LEAST_OF_FLOOR,
    LIGHT,
    SHARE_OF_SIZE,
)
from ..tuning import AccuracyTuning as Tuning


@dataclass(frozen=True)
class Accuracy:
    """`start` has the outputs at the start. The user's `tol` and `rtol` replace every share."""

    start: Array
    tol: float | None
    rtol: float
    least_gain: float

    @classmethod
    def of(cls, start: Array, settings: Settings) -> "Accuracy":
        return cls(start, settings.tol, settings.rtol, settings.extent)

    def asked(self, incumbent: Incumbent) -> float | None:
        """The accuracy that the user wants there. A share of an objective of 0 asks for nothing."""
        size = abs(float(incumbent.estimate.outputs[0]))
        if not self.rtol or size < incumbent.estimate.sigma[0]:
            return self.tol
        return max(self.tol or 0.0, self.rtol * size)

    def gain(self, incumbent: Incumbent) -> float:
        return self.gain_to(incumbent.estimate.outputs)

    def gain_to(self, outputs: Array) -> float:
        return max(abs(float(self.start[0] - outputs[0])), self.least_gain)

    def light(self, incumbent: Incumbent, size: float) -> bool:
        """Whether differences can take over from averaging."""
        gain = max(self.gain(incumbent), SHARE_OF_SIZE * size)
        return incumbent.floor < max(LIGHT * gain, self.asked(incumbent) or 0.0)

    def enough(self, incumbent: Incumbent, excess: float, draws: int) -> bool:
        """Whether a point that may be this far above the minimum is a success."""
        usual = max(AIM * self.gain(incumbent), Tuning.ENOUGH_OF_FLOOR * incumbent.floor)
        tol = self.asked(incumbent)
        return draws >= FEWEST_FOR_SUCCESS and excess <= (
            usual if tol is None else tol / EXCESS_MARGIN
        )

    def reached(self, incumbent: Incumbent, excess: float, draws: int) -> bool:
        """Whether it is so near that no more runs are wanted."""
        if (tol := self.asked(incumbent)) is not None:
            return EXCESS_MARGIN * excess <= tol
        aim = max(AIM * self.gain(incumbent), LEAST_OF_FLOOR * incumbent.floor)
        return draws >= FEWEST_DRAWS and excess <= aim
