"""The one driver: it hands out the solver's batches, within the budget, less what is on record."""

import logging
import threading
from bisect import bisect_right
from collections import deque
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from noise_estimation import SimulationFailed
from noise_estimation.types import Array

from ..problem.exchange import Outcome, Request
from ..problem.settings import Settings
from ..problem.standard import Problem
from ..sqp.selection import Estimate
from ..sqp.solver import Solver
from ..sqp.status import Status
from .journal import Journal
from .journal_format import Contents, run_record, settings_record

_log = logging.getLogger("dfo_sqp")
_DIVERGED = (
    "The journal could not be replayed step by step, so the solve went on from the best of its "
    "runs."
)


class StartFailed(SimulationFailed, ValueError):
    """The very first run failed, so there is nothing to improve on."""


class Driver:
    """Call `ask` for the runs wanted now, and `tell` for each, until `ask` gives None."""

    def __init__(
        self,
        problem: Problem,
        settings: Settings,
        journal: Journal | Contents | None = None,
    ) -> None:
        self.problem = problem
        self.status = Status.RUNNING
        self.notes: list[str] = []
        # Each iterate, with the runs and the failures up to it.
        self.history: list[tuple[Estimate, int, int]] = []
        self._journal = journal if isinstance(journal, Journal) else None
        past = journal.contents if isinstance(journal, Journal) else journal or Contents()
        if past.settings:
            settings = replace(settings, seed=past.settings["seed"])
        self.settings = settings
        self._settings_changed = past.settings != settings_record(settings)
        self._past = past.runs
        self.nfev = len(past.runs)
        self.failures = [
            (number, x, run.error)
            for number, (x, run) in enumerate(past.runs, 1)
            if run.values is None
        ]
        self._sizes = next((run.sizes for _, run in past.runs if run.values is not None), None)
        self._lock = threading.Lock()
        self._open_rows: list[int] = []
        self._begin(past.restart)

    @property
    def has_good_run(self) -> bool:
        return self._sizes is not None

    @property
    def limits(self) -> tuple[Array, Array]:
        """The limits on the constraint values, as far as their number is known."""
        guess = tuple(block.lower.size for block in self.problem.blocks)
        return self.problem.limits(guess if self._sizes is None else self._sizes)

    def ask(self, on_iteration: Callable[[], None] | None = None) -> Request | None:
        """The runs wanted now. Their rows number them for `tell`.

        `on_iteration` is called as `history` grows, and may raise StopIteration.
        """
        while self.status == Status.RUNNING:
            missing = [row for row, outcome in enumerate(self._outcomes) if outcome is None]
            if not missing:
                self._advance(on_iteration)
            elif self._recorded:
                self._restart(_DIVERGED)
            elif self.nfev >= self.settings.maxfev:
                self._finish(Status.CONVERGED if self.solver.converged else Status.MAXFEV)
            else:
                self._open_rows = rows = missing[: self.settings.maxfev - self.nfev]
                return Request(self._request.points[rows], self._request.slopes and rows[0] == 0)
        return None

    def tell(self, index: int, outcome: Outcome) -> None:
        """Record one run of the last `ask`."""
        with self._lock:
            row = self._open_rows[index]
            x = self._request.points[row]
            if outcome.values is not None and outcome.sizes != self._sizes:
                self.check_sizes(outcome.sizes)
                self._sizes = outcome.sizes
            if self._journal:
                self._write(run_record(x, outcome))
            self._outcomes[row] = outcome
            self.nfev += 1
            self._taken += 1
            if outcome.values is None:
                self.failures.append((self.nfev, x.copy(), outcome.error))
                _log.info("Run %d failed: %s", self.nfev, outcome.error)

    def check_sizes(self, sizes: tuple[int, ...]) -> None:
        """Refuse constraint values that do not match the limits, or the earlier runs."""
        if self._sizes is None:
            self.problem.limits(sizes)
        elif sizes != self._sizes:
            raise ValueError(
                f"The constraints gave {list(self._sizes)} values before, and now {list(sizes)}. "
                "Return as many at every point, with NaN where a run fails."
            )

    def best(self) -> Estimate | None:
        """The best point so far, an unfinished batch included; None before any good run."""
        with self._lock, np.errstate(all="ignore"):
            batch = zip(self._request.points, self._outcomes, strict=True)
            return self.solver.best(self.status, [(x, run) for x, run in batch if run is not None])

    def close(self) -> None:
        if self._journal:
            self._journal.close()

    def _begin(self, known: int) -> None:
        """Start the solver, knowing the first `known` recorded runs and replaying the rest."""
        self.solver = Solver(self.problem, self.settings, self._past[:known])
        self._steps = self.solver.run()
        self._request = Request(np.empty((0, self.problem.start.size)))
        self._outcomes: list[Outcome | None] = []
        self._taken, self._reported = known, 0
        self._recorded: dict[bytes, deque[Outcome]] = {}
        for x, outcome in self._past[known:]:
            self._recorded.setdefault(x.tobytes(), deque()).append(outcome)

    def _restart(self, reason: str) -> None:
        _log.warning(reason)
        self.notes.append(reason)
        if self._journal:
            self._write({"restart": reason})
        self._begin(len(self._past))

    def _advance(self, on_iteration: Callable[[], None] | None) -> None:
        status = Status.RUNNING
        answered = [outcome for outcome in self._outcomes if outcome is not None]
        try:
            with np.errstate(all="ignore"):  # failed runs are NaN by design
                request = self._steps.send(answered) if answered else next(self._steps)
            self._request = request
            self._outcomes = [self._replayed(x) for x in request.points]
        except StopIteration as end:
            status = end.value
            self._request, self._outcomes = Request(self._request.points[:0]), []
        stopped = self._report(on_iteration)
        replayed_only = bool(answered) and self.nfev == len(self._past)
        if status == Status.SIMULATOR_FAILING and replayed_only and self._journal:
            self._restart("The journal ended in failed runs, so the simulator was tried again.")
        elif status != Status.RUNNING and self._recorded:
            if status == Status.MAXITER:
                self._finish(status)
            else:
                self._restart(_DIVERGED)
        elif stopped or status != Status.RUNNING:
            self._finish(Status.CALLBACK if stopped else status)

    def _replayed(self, x: Array) -> Outcome | None:
        if not self._recorded or (queue := self._recorded.get(x.tobytes())) is None:
            return None
        if len(queue) == 1:
            del self._recorded[x.tobytes()]
        self._taken += 1
        return queue.popleft()

    def _report(self, on_iteration: Callable[[], None] | None) -> bool:
        """Pass on the new iterates. True if the callback asks to stop."""
        runs = self._taken - sum(outcome is not None for outcome in self._outcomes)
        for estimate in self.solver.iterates[self._reported :]:
            self._reported += 1
            failed = bisect_right(self.failures, runs, key=lambda failure: failure[0])
            self.history.append((estimate, runs, failed))
            try:
                if on_iteration:
                    on_iteration()
            except StopIteration:
                return True
        return False

    def _finish(self, status: Status) -> None:
        self.status = status
        self.close()
        if status == Status.SIMULATOR_FAILING and self.best() is None:
            _, x, error = self.failures[-1]
            raise StartFailed(
                f"The simulator failed at the start, x0 = {x.tolist()}. Give a start at which it "
                f"works, or mend the cause: {error}"
            )

    def _write(self, record: dict[str, object]) -> None:
        assert self._journal
        change = [{"settings": settings_record(self.settings)}] if self._settings_changed else []
        self._journal.append(*change, record)
        self._settings_changed = False
