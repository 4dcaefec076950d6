"""Drive a measurement, of noise or of derivatives, on the pools and the journal of a solve."""

from collections.abc import Callable
from contextlib import closing
from dataclasses import dataclass

import numpy as np

from noise_estimation.runs import Outputs, run_method
from noise_estimation.types import Array, Method, T

from ..problem.exchange import SEEDS, Outcome, Request
from .journal import Journal
from .logbook import Logbook, Rules
from .pools import Parallelism, Pool, open_pool
from .simulator import PlainSimulator


@dataclass(frozen=True)
class Measurer:
    """Runs on record are known by their points, so any measurement of a simulator may use them."""

    simulator: PlainSimulator
    bounds: tuple[Array, Array]
    parallelism: Parallelism
    outputs: Outputs
    open_journal: Callable[[], Journal | None]
    rules: Rules
    seeded: bool = False  # whether a method's points carry a seed as their last column

    def drive(self, method: Method[T]) -> T:
        """Run `method` to its end and return what it returns."""
        with (
            open_pool(self.simulator, self.parallelism, linger=True) as pool,
            closing(Logbook(self.open_journal(), self.rules)) as book,
        ):
            lower, upper = self.bounds
            box = (np.append(lower, 0), np.append(upper, SEEDS)) if self.seeded else self.bounds
            return run_method(method, box, lambda x: self._evaluate(x, pool, book))

    def _evaluate(self, points: Array, pool: Pool, book: Logbook) -> Array:
        def record(index: int, outcome: Outcome) -> None:
            if outcome.values is not None:
                self.outputs.check_shape(outcome.values)
            book.record(rows[index], outcome)

        seeds = tuple(points[:, -1].astype(int).tolist()) if self.seeded else None
        book.open(Request(points[:, : self.bounds[0].size].copy(), False, seeds))
        if rows := book.missing:
            pool(book.request.part(rows), record)
        runs = [run.error if run.values is None else run.values for _, run in book.answered()]
        return self.outputs.stack(runs)
