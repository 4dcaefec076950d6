"""What passes between the solver and the driver: requests for runs, and their outcomes."""

from collections.abc import Generator
from dataclasses import dataclass
from typing import TypeAlias

from noise_estimation.types import Array, T

# Outputs this large overflow when squared, and are how many simulators say "failed".
HUGE = 1e140


@dataclass(frozen=True)
class Request:
    """Points to run. With `slopes`, the first also needs the derivatives that the user gives."""

    points: Array
    slopes: bool = False


@dataclass(slots=True)
class Outcome:
    """One run: the objective and then each block's values, or else why it failed.

    `sizes` counts each block's values. `slopes` has a row per output, NaN where none is given.
    """

    values: Array | None
    sizes: tuple[int, ...] = ()
    slopes: Array | None = None
    error: str = ""


Runs: TypeAlias = Generator[Request, list[Outcome], T]
