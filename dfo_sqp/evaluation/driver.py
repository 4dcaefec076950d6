"""Drive a solve: hand out its batches, within the budget, less what is on record."""

import logging
import time
import warnings
from bisect import bisect_right
from collections.abc import Callable
from dataclasses import replace
from typing import Any, Protocol

import numpy as np

from noise_estimation import SimulationFailed
from noise_estimation.types import Array

from ..problem.exchange import Outcome, Request, Runs
from ..problem.settings import Settings
from ..problem.standard import Problem
from ..search.starts import Starts
from ..sqp.core.estimate import Estimate
from ..sqp.core.history import History
from ..sqp.status import Status
from ..sqp.termination.tracker import Tracker
from .journal import Journal
from .journal_format import Contents, settings_record, stored_settings
from .journal_runs import run_at
from .logbook import Logbook, Rules

_log = logging.getLogger("dfo_sqp")
_DIVERGED = (
    "The journal could not be replayed step by step, so the solve went on from the best of its "
    "runs."
)
_OTHER_STUDY = "Another study was asked for."
_TOLD = "Runs that were not asked for were added."
_CHANGED = "{} has changed since the journal was written. If the results differ, use a new journal."


# The other statuses depend on the call, and the same call again may well go on.
_RECORDED = (Status.CONVERGED, Status.INFEASIBLE, Status.UNBOUNDED, Status.STALLED, Status.MAXFEV)


class Search(Protocol):
    """What the driver drives.

    `run` yields requests for runs, and the rest may be asked any time.
    """

    tracker: Tracker

    @property
    def histories(self) -> list[History]: ...
    @property
    def converged(self) -> bool: ...
    def run(self) -> Runs[Status]: ...
    def best(self, status: Status, unseen: list[tuple[Array, Outcome]]) -> Estimate | None: ...
    def minima(self) -> list[tuple[Estimate, int]]: ...


# Begins a search, given the runs that are known.
Method = Callable[[Problem, Settings, list[tuple[Array, Outcome]]], Search]


class StartFailed(SimulationFailed, ValueError):
    """The very first run failed, so there is nothing to improve on."""


class Driver:
    """Call `ask` for the runs wanted now, and `tell` for each, until `ask` gives None."""

    def __init__(
        self,
        problem: Problem,
        settings: Settings,
        journal: Journal | Contents | None = None,
        rules: Rules | None = None,
        patient: bool = False,
        method: Method = Starts,
    ) -> None:
        self._method = method
        self.patient = patient  # whether a batch's runs have all started once it is handed out
        self.problem = problem
        self.status = Status.RUNNING
        self.notes: list[str] = []
        # Each iterate, with the runs and the failures up to it.
        self.history: list[tuple[Estimate, int, int]] = []
        self._book = Logbook(journal, replace(rules or Rules(), broken=problem.broken))
        self.deadline = time.time() + settings.maxtime
        self.past = past = self._book.past
        if past.settings:
            settings = replace(settings, seed=past.settings["seed"])
        self.settings = settings
        self._other_study = settings.study != (past.settings or {}).get("study", {})
        if past.settings and settings_record(stored_settings(past.settings)) != settings_record(
            settings
        ):
            self._book.write_later({"settings": settings_record(settings)})
            past.result = None
        known = past.all_runs
        self._sizes = next((run.sizes for _, run in known if run.values is not None), None)
        self._width = next((run.residuals.size for _, run in known if run.residuals is not None), 0)
        self.replayed, self.reused = len(past.runs) * self._book.writable, len(past.reused)
        self.provenance: list[str] = []  # where the runs came from, for the result's message
        if self.replayed:
            _log.info("Resuming from the %d runs on record.", self.replayed)
            for part in journal.changed if isinstance(journal, Journal) else ():
                self.provenance.append(_CHANGED.format(part.replace("the", "The", 1)))
                warnings.warn(self.provenance[-1], UserWarning, stacklevel=3)
            self.provenance.append(f"{self.replayed} runs were replayed from the journal.")
        if self.reused:
            self.provenance.append(f"{self.reused} runs of earlier problems were reused.")
        if past.informed:
            self.provenance.append(f"It began from the {past.informed} runs of earlier studies.")
        self._open_rows: list[int] = []
        self.rounds: list[int] = []  # the size of each batch handed out
        # Whether the record answers for the solve: it has finished, or waits for runs asked for.
        self.from_record = patient and bool(past.pending)
        if past.result and (past.final or past.result["nfev"] >= settings.maxfev):
            self.status, self.from_record = Status(past.result["status"]), True
            self.close()
        self._begin(past.restart)

    @property
    def nfev(self) -> int:
        return self._book.nfev

    @property
    def failures(self) -> list[tuple[int, Array, str]]:
        """Each failed run's number, point and cause; also those that gave a sentinel value."""
        book = self._book
        marked = [(book.number_of(x), x, cause) for x, cause in self._sentinel_runs]
        if not marked:
            return book.failures
        return sorted([*book.failures, *marked], key=lambda failure: failure[0])

    @property
    def remarks(self) -> list[str]:
        """What the user should know beside the status."""
        histories, remarks = self.solver.histories, [*self.solver.tracker.notes, *self.notes]
        remarks += self._book.notes
        remarks += filter(None, [self.solver.tracker.remark])
        if marked := [cause for _, cause in self._sentinel_runs]:
            remarks.append(
                f"{len(marked)} of the runs gave a value that marks a failure, and count "
                f"as failed: {marked[0]}."
            )
        if outliers := len({x.tobytes() for one in histories for x, _ in one.outliers}):
            remarks.append(
                f"{outliers} of the runs disagreed with a run right beside them, and "
                "were set aside as outliers."
            )
        return remarks

    @property
    def has_good_run(self) -> bool:
        return self._sizes is not None

    @property
    def sizes(self) -> tuple[int, ...] | None:
        """How many values each block of constraints has, once a run has shown it."""
        return self._sizes

    @property
    def limits(self) -> tuple[Array, Array]:
        """The limits on the constraint values, as far as their number is known."""
        guess = tuple(block.lower.size for block in self.problem.blocks)
        return self.problem.limits(guess if self._sizes is None else self._sizes)

    def ask(self, on_iteration: Callable[[], None] | None = None) -> Request | None:
        """The runs wanted now. Their rows number them for `tell`.

        `on_iteration` is called as `history` grows, and may raise StopIteration.
        """
        if self.from_record and self.status == Status.RUNNING:
            if self.past.pending:
                return self._pending()
            self.from_record = False
            self._begin(self.past.restart)
        while self.status == Status.RUNNING:
            missing = (self._book.owed if self._book.replaying else None) or self._book.missing
            # Runs that were handed out may be under way elsewhere, so a restart waits for them.
            if self.past.restart_due and not (self.patient and missing):
                self._restart(_TOLD, remark=False)
            elif not missing:
                self._advance(on_iteration)
            elif self._book.replaying and not self._book.owed:
                self._leave_record()
            elif self.nfev >= self.settings.maxfev:
                self._finish(Status.CONVERGED if self.solver.converged else Status.MAXFEV)
            elif time.time() >= self.deadline and not (self.patient and self._book.answered()):
                self._finish(Status.CONVERGED if self.solver.converged else Status.MAXTIME)
            else:
                self._open_rows = rows = missing[: self.settings.maxfev - self.nfev]
                self.rounds.append(len(rows))
                return self._noted(self._book.request.part(rows))
        return None

    def tell(self, index: int, outcome: Outcome) -> None:
        """Record one run of the last `ask`."""
        if outcome.skipped:
            return
        if outcome.values is not None and outcome.sizes != self._sizes:
            self.check_sizes(outcome.sizes)
            self._sizes = outcome.sizes
        if outcome.residuals is not None:
            if self._width not in (0, outcome.residuals.size):
                raise ValueError(
                    f"fun gave {self._width} residuals before, and now {outcome.residuals.size}. "
                    "Return as many at every point, with NaN where a run fails."
                )
            self._width = outcome.residuals.size
        self._book.record(self._open_rows[index], outcome)

    def tell_unlisted(self, x: Array, outcome: Outcome) -> None:
        """Record a run that an earlier release asked for, when journals kept no list of those."""
        self._book.open(Request(x[None]))
        self._open_rows, self.from_record = [0], True
        self.tell(0, outcome)

    def tell_unasked(self, x: Array, outcome: Outcome) -> None:
        """Record a run that was made for some other reason."""
        if outcome.values is not None:
            self.check_sizes(outcome.sizes)
            self._sizes = outcome.sizes
        self._book.record_unasked(x, outcome, self.problem)

    def has_run(self, x: Array) -> bool:
        return self._book.number_of(x) > 0

    def residuals_at(self, x: Array) -> Array | None:
        """Those of a fit's run at x, if there is a good one."""
        run = run_at(self.past, x)
        return None if run is None else run.residuals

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
        with np.errstate(all="ignore"):
            return self.solver.best(self.status, self._seen(self._book.answered()))

    def minima(self) -> list[tuple[Estimate, int]]:
        """The distinct minima, the lowest first, and how many starts led to each."""
        with np.errstate(all="ignore"):
            return self.solver.minima()

    def close(self) -> None:
        self._book.close()

    def _begin(self, known: int) -> None:
        """Start the solver, knowing the first `known` recorded runs and replaying the rest."""
        past = self._book.past
        with np.errstate(all="ignore"):
            runs = self._seen([*past.given, *past.runs[:known]])
            self.solver = self._method(self.problem, self.settings, runs)
        self._steps = self.solver.run()
        self._reported = 0
        self._book.rewind(known)

    @property
    def _sentinel_runs(self) -> list[tuple[Array, str]]:
        """Each once, though several starts may share it."""
        runs = [run for history in self.solver.histories for run in history.sentinels.runs]
        return list({x.tobytes(): (x, cause) for x, cause in runs}.values())

    def _seen(self, runs: list[tuple[Array, Outcome]]) -> list[tuple[Array, Outcome]]:
        """The runs as the solver is to see them. The journal keeps the residuals themselves."""
        loss = self.settings.loss
        return [(x, loss.applied(run)) for x, run in runs] if loss else runs

    def _leave_record(self) -> None:
        """Replay cannot go on. Of another study's path that is to be expected, so it is no news."""
        self._restart(_OTHER_STUDY if self._other_study else _DIVERGED, not self._other_study)

    def _restart(self, reason: str, remark: bool = True) -> None:
        if remark:
            _log.warning(reason)
            self.notes.append(reason)
        self._book.write({"restart": reason})
        self.past.mark_restart()
        self._begin(self.past.restart)

    def _pending(self) -> Request:
        """The points that are on record as asked for. They come before any replay."""
        points, seeds = zip(*self.past.pending or (), strict=True)
        self._book.rewind(self.nfev)
        self._book.open(Request(np.array(points), 0, None if None in seeds else seeds))
        self._open_rows = list(range(len(points)))
        return self._book.request

    def _noted(self, request: Request) -> Request:
        """Record the points if another process may be the one to tell their values."""
        if self.patient and self._book.writable and not self.past.pending:
            self._book.write({"asked": request.points.tolist(), "seeds": request.seeds})
            self.past.add_asked([(x, request.seed(row)) for row, x in enumerate(request.points)])
        return request

    def _iteration_line(self) -> dict[str, Any] | None:
        """What the journal is to keep of the last iteration."""
        return None

    def _result_line(self) -> dict[str, Any] | None:
        """What the journal is to keep of the result."""
        return None

    def _advance(self, on_iteration: Callable[[], None] | None) -> None:
        status, book = Status.RUNNING, self._book
        answered = [outcome for _, outcome in self._seen(book.answered())]
        try:
            with np.errstate(all="ignore"):  # failed runs are NaN by design
                book.open(self._steps.send(answered) if answered else next(self._steps))
        except StopIteration as end:
            status = end.value
            book.open(Request(book.request.points[:0]))
        stopped = self._report(on_iteration)
        replayed_only = bool(answered) and self.nfev == book.on_record > self.past.restart
        if status == Status.SIMULATOR_FAILING and replayed_only and book.writable:
            self._restart("The journal ended in failed runs, so the simulator was tried again.")
        elif status != Status.RUNNING and self._book.replaying:
            if status == Status.MAXITER:
                self._finish(status)
            else:
                self._leave_record()
        elif stopped or status != Status.RUNNING:
            self._finish(Status.CALLBACK if stopped else status, final=not stopped)

    def _report(self, on_iteration: Callable[[], None] | None) -> bool:
        """Pass on the new iterates. True if the callback asks to stop."""
        runs = self._book.taken - len(self._book.answered()) + self._book.refused
        for estimate in self.solver.tracker.iterates[self._reported :]:
            self._reported += 1
            failed = bisect_right(self.failures, runs, key=lambda failure: failure[0])
            self.history.append((estimate, runs, failed))
            if self._book.writable and self._reported > self.past.replayable:
                self._book.write_later({"iteration": self._iteration_line()})
                self.past.replayable += 1
            try:
                if on_iteration:
                    on_iteration()
            except StopIteration:
                return True
        return False

    def _finish(self, status: Status, final: bool = False) -> None:
        """`final` says that the solver has ended by itself, and no limit has ended it."""
        self.status = status
        final = final and status not in (Status.MAXITER, Status.SIMULATOR_FAILING)
        news = self.past.result is None or final
        try:
            if self._book.writable and news and self.has_good_run and status in _RECORDED:
                self._book.write({"result": self._result_line(), "final": final})
        finally:
            self.close()
        if status == Status.SIMULATOR_FAILING and self.best() is None:
            start = [
                failure for failure in self.failures if (failure[1] == self.problem.start).all()
            ]
            unrun = (0, self.problem.start, "it breaks a strict constraint")
            _, x, error = (start or self.failures or [unrun])[-1]
            raise StartFailed(
                f"The simulator failed at the start, x0 = {x.tolist()}. Give a start at which it "
                f"works, or mend the cause: {error}"
            )
