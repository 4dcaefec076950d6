"""What passes between the solver and the driver: requests for runs, and their outcomes."""

from collections.abc import Generator, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np

from noise_estimation.types import Array, T

# Outputs this large overflow when squared, and are how many simulators say "failed".
HUGE = 1e140
# A simulator's seed is below this, so that it fits any generator.
SEEDS = 2**31
# Every run of a fit is kept, at 8 bytes a residual.
MOST_RESIDUALS = 100_000


@dataclass(frozen=True)
class Request:
    """Points to run. The first `slopes` of them also need the derivatives that the user gives."""

    points: Array
    slopes: int = 0
    seeds: tuple[int, ...] | None = None  # one for each point, if the simulator takes them

    def seed(self, row: int) -> int | None:
        return None if self.seeds is None else self.seeds[row]

    def part(self, rows: list[int]) -> "Request":
        """The request for these rows alone."""
        seeds = None if self.seeds is None else tuple(self.seeds[row] for row in rows)
        return Request(self.points[rows], sum(row < self.slopes for row in rows), seeds)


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
    seed: int | None = None
    doubts: Sequence[str] = ()  # about how a program's output was read
    skipped: bool = False  # not run at all, since the time was up
    residuals: Array | None = None  # of a fit, whose objective is half the sum of their squares
    jacobian: Array | None = None  # of the residuals, if the user gives it
    # Of a problem file: every output by name, and the rows that `take` chose each one from.
    outputs: dict[str, Any] | None = None
    rows: dict[str, Any] | None = None
    # The shape of the text that each was read from, and the column that matches it to data.
    shapes: dict[str, Any] | None = None
    against: dict[str, Any] | None = None


Runs: TypeAlias = Generator[Request, list[Outcome], T]


def cost_of(residuals: Array) -> float:
    """Half the sum of squares, added in an order that no number of threads changes."""
    return float((residuals * residuals).sum()) / 2


def mean_of(runs: list[Outcome]) -> Outcome:
    """The mean of the good ones among replicates. A fit's cost is that of the mean residuals."""
    good = [run for run in runs if run.values is not None]
    if len(good) < 2:
        return (good or runs)[0]
    values = np.mean(np.array([run.values for run in good]), axis=0)
    if good[0].residuals is None:
        return replace(good[0], values=values)
    residuals = np.mean(np.array([run.residuals for run in good]), axis=0)
    return replace(good[0], values=np.append(cost_of(residuals), values[1:]), residuals=residuals)
