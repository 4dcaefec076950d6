"""Backtracking with the relaxed Armijo test of Oztoprak, Byrd and Nocedal."""

from collections.abc import Callable, Generator
from dataclasses import dataclass
from typing import Any, Generic

from noise_estimation.types import T


@dataclass(frozen=True)
class Trial(Generic[T]):
    """A point tried: the fall in merit seen there and the fall predicted. NaN if it failed."""

    point: T
    decrease: float
    predicted: float
    relaxation: float

    def acceptable(self, share: float) -> bool:
        """Whether it gained `share` of the prediction, given the benefit of the noise."""
        return self.decrease >= share * self.predicted - self.relaxation


def backtrack(
    attempt: Callable[[int], Generator[Any, Any, Trial[T] | None]], share: float, most: int
) -> Generator[Any, Any, Trial[T] | None]:
    """Call ``attempt(0)``, ``attempt(1)``, ... until one is acceptable or gives up with None."""
    for number in range(most):
        trial = yield from attempt(number)
        if trial is None or trial.acceptable(share):
            return trial
    return None
