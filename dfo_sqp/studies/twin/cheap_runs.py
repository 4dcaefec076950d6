"""The runs of a cheap twin, and solves on it.

They have a journal of their own beside the accurate simulator's. A resumed solve then sees the same
twin again, even a random one, and so asks for the accurate runs that are on record.
"""

import os
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager, suppress
from dataclasses import replace
from math import inf
from pathlib import Path
from typing import Any

from ...evaluation.driver import Driver, StartFailed
from ...evaluation.journal import Journal, OtherProblem, set_aside
from ...evaluation.journal_format import Contents
from ...evaluation.logbook import Logbook, Rules
from ...evaluation.pools import Pool
from ...problem.exchange import Outcome, Request
from ...problem.settings import Settings
from ...problem.standard import Problem
from ...sqp.core.estimate import Estimate
from ...sqp.status import Status
from ..parts import Known

# A solve on the twin may take this many runs for each variable, and one more, and for each start.
_RUNS_PER_VARIABLE = 200


class OutOfTime(Exception):
    """A run of the twin was not started, since the solve's time is up."""


class CheapRuns(Logbook):
    """`seen` lists the runs that the present search has asked for."""

    def __init__(self, pool: Pool, problem: Problem, journal: Journal | None) -> None:
        self._pool = pool
        super().__init__(journal, Rules(broken=problem.broken))

    def rewind(self, known: int = 0) -> None:
        self.seen: Known = []
        super().rewind(0)

    def run(self, request: Request) -> list[Outcome]:
        def record(index: int, outcome: Outcome) -> None:
            if not outcome.skipped:
                self.record(rows[index], outcome)

        self.open(request := replace(request, slopes=0))
        if rows := self.missing:
            self._pool(request.part(rows), record)
        if self.missing:
            raise OutOfTime
        self.seen += (answered := self.answered())
        return [outcome for _, outcome in answered]

    def solve(
        self,
        problem: Problem,
        settings: Settings,
        shown: Callable[[Any, Outcome], Outcome],
        warm: bool,
    ) -> tuple[Status, Estimate | None]:
        """Solve on the runs as they are `shown`. If `warm`, begin from those made so far."""
        budget = _RUNS_PER_VARIABLE * (problem.start.size + 1) * settings.start_count
        own = replace(settings, maxfev=budget, maxiter=None, maxtime=inf, noise=None, loss=None)
        known = [(x, shown(x, run)) for x, run in self.seen if warm and problem.admits(x)]
        driver = Driver(problem, own, Contents(reused=known))
        try:
            while request := driver.ask():
                for row, run in enumerate(self.run(request)):
                    driver.tell(row, replace(shown(request.points[row], run)))
        except StartFailed:
            return Status.SIMULATOR_FAILING, None
        return driver.status, driver.best()

    def _replayable(self, known: int) -> Known:
        """Failures that no good run has followed may be an outage, and are tried again."""
        runs = self.past.runs
        good = (number for number, (_, run) in enumerate(runs, 1) if run.values is not None)
        return runs[: max(good, default=0)]


def twins_journal(journal: str | os.PathLike[str]) -> Path:
    """`runs.coarse.jsonl` for `runs.jsonl`."""
    path = Path(journal)
    return path.with_name(f"{path.stem}.coarse{path.suffix}")


@contextmanager
def open_cheap_runs(
    pool: Pool, problem: Problem, journal: Any, header: dict[str, Any]
) -> Iterator[CheapRuns]:
    """`journal` is the accurate simulator's. The record of another twin is set aside."""
    record = None
    if journal is not None:
        path = twins_journal(journal)
        with suppress(OtherProblem):
            record = Journal(path, header)
        if record is None or record.changed:
            if record:
                record.close()
            set_aside(path)
            record = Journal(path, header)
    with closing(CheapRuns(pool, problem, record)) as runs:
        yield runs
