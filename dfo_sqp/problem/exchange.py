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

    def part(self, rows: list[int]) -> "Request":
        """The request for these rows alone."""
        return Request(self.points[rows], self.slopes and rows[0] == 0)


@dataclass(slots=True)
class Outcome:
    """One run: the objective and then each block's values, or else why it failed.

    `sizes` counts each block's values. `slopes` has a row per output, NaN where none is given.
    A `plain` run is one of a measurement: its values have any shape, and some may be NaN.
    """

    values: Array | None
    sizes: tuple[int, ...] = ()
    slopes: Array | None = None
    error: str = ""
    plain: bool = False


Runs: TypeAlias = Generator[Request, list[Outcome], T]
