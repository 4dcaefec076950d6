"""Values such as 1e20 that a simulator gives in place of failing."""

import numpy as np

from noise_estimation.types import Array

from ..tuning import NINES
from ..tuning import SentinelsTuning as Tuning

Sentinel = tuple[int, float]  # an output and its value


class Sentinels:
    """`runs` lists those that gave a sentinel, with the cause in words."""

    def __init__(self) -> None:
        self.known: set[Sentinel] = set()
        self.seen_once: set[Sentinel] = set()  # sentinels, should they come again
        self.runs: list[tuple[Array, str]] = []

    def among(self, values: Array) -> bool:
        return any(values[output] == value for output, value in self.known)

    def repeated(self, values: Array) -> list[Sentinel]:
        """Those that these values show for the second time."""
        return [one for one in self.seen_once - self.known if values[one[0]] == one[1]]

    def note(self, point: Array, values: Array) -> None:
        output = min(output for output, value in self.known if values[output] == value)
        name = f"constraint value {output - 1}" if output else "the objective"
        self.runs.append((point, f"{name} is {values[output]:g}"))


def dwarfs(value: float, other: float) -> bool:
    return bool(abs(value) > Tuning.MARKED * abs(other))


def could_be_sentinel(value: float, near: Array, outputs: Array) -> bool:
    """Whether a value, which is among a run's `outputs`, dwarfs those of the nearest runs."""
    if not near.size or abs(value) < Tuning.SMALLEST:
        return False
    if abs(near[0] - value) < Tuning.APPROACHED * abs(value):  # no output rises smoothly to a code
        return False
    # Nines, or one value in several outputs, are a code and no result.
    coded = abs(value) in NINES or np.count_nonzero(outputs == value) > 1
    if value < 0 and not coded:
        return bool(-value > Tuning.MARKED_LOW * np.median(np.abs(near)))
    # An output that has been constant so far, as a yes or no is, has no size of its own.
    return dwarfs(value, max(float(np.median(np.abs(near))), float(np.ptp(near) == 0)))
