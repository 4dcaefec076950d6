"""The runs of a study beside a solve. They share its journal, and leave its path alone."""

from collections.abc import Callable
from itertools import groupby
from typing import Any

from noise_estimation.types import Array, T

from ..problem.exchange import Outcome, Request, Runs
from ..sqp.core.gather import Task
from .journal import Journal
from .journal_format import run_record
from .logbook import Logbook, Rules
from .pools import Pool

# So many failed runs in a row are taken for an outage, which says nothing of their points.
OUTAGE = 3


class StudyBook(Logbook):
    """Any run in the journal answers for its point.

    `show` is told of each new one, and the counts.
    """

    def __init__(
        self,
        journal: Journal,
        rules: Rules,
        name: str,
        pool: Pool,
        show: Callable[[int, int, Outcome], None],
    ) -> None:
        self._name, self._pool, self._show = name, pool, show
        super().__init__(journal, rules)

    @property
    def sizes(self) -> tuple[int, ...]:
        """How many values each block of constraints has."""
        return next((run.sizes for _, run in self.past.all_runs if run.values is not None), ())

    def run(self, points: Array, seeds: list[int] | None) -> list[Outcome]:
        return self._answer(Request(points, 0, None if seeds is None else tuple(seeds)))

    def drive(self, method: Runs[T]) -> T:
        task = Task(method)
        while task.request:
            task.send(self._answer(task.request))
        return task.result

    def conclude(self, findings: dict[str, Any], restart: bool) -> None:
        """Record what the study found. With `restart`, the solve goes on from its runs."""
        if findings != self.past.findings.get(self._name):
            self.write({"findings": {self._name: findings}})
            if restart and self.past.runs:
                self.write({"restart": f"A {self._name} was added."})

    def _answer(self, request: Request) -> list[Outcome]:
        def record(index: int, outcome: Outcome) -> None:
            if outcome.values is not None and self.sizes not in ((), outcome.sizes):
                outcome = Outcome(None, error=other_rows(outcome.sizes, self.sizes))
            self.record(rows[index], outcome)
            self._show(len(rows) - len(self.missing), len(rows), outcome)

        self.open(request)
        if rows := self.missing:
            self._pool(request.part(rows), record)
        return [outcome for _, outcome in self.answered()]

    def _replayable(self, known: int) -> list[tuple[Array, Outcome]]:
        """The failures of an outage are tried again, since it may have passed.

        Those are failures that come many in a row, or that no good run has followed.
        """
        runs = list(self.past.reused)
        for own in (self.past.runs, self.past.study_runs):
            streaks = [list(one) for _, one in groupby(own, lambda run: run[1].values is None)]
            for streak in streaks:
                outage = len(streak) >= OUTAGE or streak is streaks[-1]
                runs += streak if streak[0][1].values is not None or not outage else []
        good = {(x.tobytes(), run.seed) for x, run in runs if run.values is not None}
        return [
            (x, run)
            for x, run in runs
            if run.values is not None or (x.tobytes(), run.seed) not in good
        ]

    def _keep(self, x: Array, outcome: Outcome) -> None:
        self.write(run_record(x, outcome) | {"study": self._name})
        self.past.add_study_run(x, outcome, self._name)


def other_rows(now: tuple[int, ...], before: tuple[int, ...]) -> str:
    """Why a run fails whose tables have changed in length."""
    words = f"the outputs have {list(now)} rows, but had {list(before)}"
    return f'{words}. If that may vary, take "max" or "min"'
