"""The runs of a job: those on record, and the batch in hand. Every job's runs pass through here."""

import logging
import re
import threading
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from noise_estimation.types import Array

from ..problem.exchange import Outcome, Request
from ..problem.standard import Problem
from ..sqp.core.comparison import best_run
from ..sqp.core.limits import Limits
from .journal import Journal
from .journal_format import Contents, run_record

_log = logging.getLogger("dfo_sqp")
_TIMEOUT = re.compile(r"was ended at its timeout of (\d[\d.e+-]*) s")


class Jobs(Protocol):
    """Runs that outlive this process, and are found again through its journal."""

    def resume(
        self, known: dict[str, dict[str, Any]], note: Callable[[dict[str, Any]], None]
    ) -> None:
        """Take over the jobs on record, and `note` each new one."""

    def release(self) -> None:
        """The last run of this thread is on record, so its files may go."""


@dataclass(frozen=True)
class Rules:
    """A run that ended at a shorter `timeout` is made again. `describe` digests the simulator.

    A point is not run if `broken` names a constraint for it. `watch` is shown the runs on record
    and each new one, and gives what the result must mention.
    """

    timeout: float = 0.0
    describe: Callable[[], dict[str, str]] | None = None
    broken: Callable[[Array], str] | None = None
    watch: Callable[[Outcome], list[str]] | None = None
    jobs: Jobs | None = None


class Logbook:
    """Answers a request from the record where it can, and records the runs that it could not."""

    def __init__(self, journal: Journal | Contents | None, rules: Rules) -> None:
        self._rules = rules
        self._journal = journal if isinstance(journal, Journal) else None
        self.past = journal.contents if isinstance(journal, Journal) else journal or Contents()
        self.nfev = self.on_record = len(self.past.runs)
        self.failures = [
            (number, x, run.error)
            for number, (x, run) in enumerate(self.past.runs, 1)
            if run.values is None
        ]
        self._numbers = {_name(x): number for number, (x, _) in enumerate(self.past.runs, 1)}
        self._lock = threading.Lock()
        self._waiting: list[dict[str, Any]] = []
        self._identity = self._journal.identity if self._journal else None
        if self._identity and self._identity != self.past.identity:
            self.write_later({"identity": self._identity})
            if self._journal and self._journal.trusting:
                self._journal.append(self._waiting.pop())
        self.notes: list[str] = []
        for _, run in self.past.all_runs:
            self._show_to_watch(run)
        self.rewind(self.past.restart)
        self.keep_jobs(rules.jobs)

    def keep_jobs(self, jobs: Jobs | None) -> None:
        """Let the journal hold the jobs that make this book's runs."""

        def note(job: dict[str, Any]) -> None:
            with self._lock:
                self.write({"job": job})

        self._jobs = jobs
        if jobs and self._journal:
            jobs.resume(self.past.jobs, note)

    @property
    def writable(self) -> bool:
        return self._journal is not None

    @property
    def replaying(self) -> bool:
        """Whether there are runs on record that have not been asked for yet."""
        return bool(self._recorded)

    @property
    def missing(self) -> list[int]:
        """The rows of the batch that have no outcome yet."""
        return [row for row, outcome in enumerate(self._outcomes) if outcome is None]

    @property
    def owed(self) -> list[int]:
        """The missing rows that timed out before, and now have more time."""
        points, seed = self.request.points, self.request.seed
        return [
            row for row in self.missing if (points[row].tobytes(), seed(row)) in self._cut_short
        ]

    def number_of(self, x: Array) -> int:
        """The number of the latest run at this point; 0 if it is not one of this job's."""
        return self._numbers.get(_name(x), 0)

    def rewind(self, known: int) -> None:
        """Replay the record from after its first `known` runs."""
        self._cut_short: set[tuple[bytes, int | None]] = set()
        self.taken = known  # the runs handed on so far
        self._recorded: dict[tuple[bytes, int | None], deque[Outcome]] = {}
        for x, outcome in self._replayable(known):
            key = x.tobytes(), outcome.seed
            cut_short = _TIMEOUT.search(outcome.error)
            if cut_short and float(cut_short[1]) * 1.001 < self._rules.timeout:
                self._cut_short.add(key)
            else:
                self._recorded.setdefault(key, deque()).append(outcome)
        self.open(Request(np.empty((0, 0))))

    def open(self, request: Request) -> None:
        """Make this the batch in hand."""
        with self._lock:
            self.request = request
            self._outcomes = [
                self._replayed(x, request.seed(row)) for row, x in enumerate(request.points)
            ]
            self.refused = 0  # of its points, which are no runs and leave no record
            for row in self.missing if self._rules.broken else ():
                if self._rules.broken and (name := self._rules.broken(request.points[row])):
                    self._outcomes[row] = Outcome(None, error=not_run(name), seed=request.seed(row))
                    self.refused += 1

    def answered(self) -> list[tuple[Array, Outcome]]:
        """The runs of the batch that have ended, in its order."""
        with self._lock:
            batch = zip(self.request.points, self._outcomes, strict=True)
            return [(x, outcome) for x, outcome in batch if outcome is not None]

    def record(self, row: int, outcome: Outcome) -> None:
        """Take in one run of the batch. May be called from any thread."""
        with self._lock:
            x, outcome.seed = self.request.points[row], self.request.seed(row)
            if self._journal:
                self._drop_changing_parts()
            self._keep(x.copy(), outcome)
            self._show_to_watch(outcome)
            self._outcomes[row] = outcome
            self.nfev += 1
            self.taken += 1
            self._numbers[_name(x)] = self.nfev
            if outcome.values is None:
                self.failures.append((self.nfev, x.copy(), outcome.error))
                _log.info("Run %d failed: %s", self.nfev, outcome.error)
        if self._jobs:
            self._jobs.release()

    def record_asked(self, number: int, outcome: Outcome) -> None:
        """Take in the run at the point that was asked for under this number."""
        x, outcome.seed = self.past.asked[number - 1]
        self.write(run_record(x, outcome) | {"number": number})
        self.past.add_run(x, outcome)
        self.past.told.add(number)
        self._show_to_watch(outcome)

    def record_unasked(self, x: Array, outcome: Outcome, problem: Problem) -> bool:
        """Take in a run that nobody asked for, unless that very run is on record.

        A restart costs the solver its model, so one is due only if this run is the best so far.
        """
        runs = self.past.all_runs
        if any(np.array_equal(x, at) and _same(outcome, run) for at, run in runs):
            return False
        best = not self.past.runs
        if outcome.values is not None and problem.admits(x):
            values = [run.values for _, run in runs if run.values is not None]
            limits = Limits(*problem.limits(outcome.sizes))
            best |= best_run(np.array([*values, outcome.values]), limits) == len(values)
        if best and not self.past.restart_due:
            self.write_later({"restart_due": True})
        self.write(run_record(x, outcome) | {"study": "told"})
        self.past.add_study_run(x, outcome, "told")
        if best:
            self.past.restart_due, self.past.result = True, None
        self._show_to_watch(outcome)
        return True

    def write(self, record: dict[str, Any]) -> None:
        if self._journal:
            self._journal.append(*self._waiting, record)
            self._waiting = []

    def write_later(self, record: dict[str, Any]) -> None:
        """Write this with the next line, so that a job with no new run leaves the file alone."""
        self._waiting.append(record)

    def close(self) -> None:
        if self._journal:
            self._journal.close()

    def _show_to_watch(self, run: Outcome) -> None:
        if self._rules.watch and run.values is not None:
            self.notes += self._rules.watch(run)

    def _replayable(self, known: int) -> list[tuple[Array, Outcome]]:
        return self.past.runs[known:]

    def _keep(self, x: Array, outcome: Outcome) -> None:
        if self._journal:
            self.write(run_record(x, outcome))
        self.past.add_run(x, outcome)

    def _drop_changing_parts(self) -> None:
        """What the first run changes, such as a log among its arguments, does not identify it."""
        identity, self._identity = self._identity, None
        if identity and self._rules.describe:
            now, before = self._rules.describe(), identity["parts"]
            if (
                steady := {name: part for name, part in before.items() if now.get(name) == part}
            ) != before:
                self.write_later({"identity": identity | {"parts": steady}})

    def _replayed(self, x: Array, seed: int | None) -> Outcome | None:
        if not self._recorded or (queue := self._recorded.get(key := (x.tobytes(), seed))) is None:
            return None
        if len(queue) == 1:
            del self._recorded[key]
        self.taken += 1
        return queue.popleft()


def not_run(constraint: str) -> str:
    return f"it was not run, since it breaks {constraint}"


def _same(one: Outcome, other: Outcome) -> bool:
    if one.values is None or other.values is None:
        return one.values is other.values
    return np.array_equal(one.values, other.values)


def _name(x: Array) -> int:
    return hash(x.tobytes())
