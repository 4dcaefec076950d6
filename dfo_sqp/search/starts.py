"""Solves from one start or many, in shared batches. One that enters a known basin is dropped.

Long early steps save runs, but may jump into a worse basin or into an infeasible trap. So a lone
start that shows signs of either is followed by a second start: the same point, in short steps.
"""

from dataclasses import dataclass, replace

import numpy as np

from noise_estimation.types import Array

from ..problem.exchange import Outcome, Runs
from ..problem.settings import Settings
from ..problem.standard import Problem
from ..sqp.core.comparison import Incumbent, best_run
from ..sqp.core.estimate import Estimate
from ..sqp.core.gather import Task, from_record, one_round
from ..sqp.core.history import History
from ..sqp.solver import Solver
from ..sqp.status import Status
from ..sqp.termination.selection import with_last_digits
from ..sqp.termination.tracker import Standing, Tracker
from ..sqp.tuning import StartsTuning as Tuning
from .lattice import LatticeSolver
from .spread import spread_starts, start_box

# The statuses that another start may better.
_LOCAL_ENDS = (Status.CONVERGED, Status.INFEASIBLE)


@dataclass(eq=False)
class _Entry:
    """One start's solve. `host` is the one whose basin it entered, and for which it was dropped."""

    solver: Solver
    task: Task[Status]
    second: bool = False
    host: "_Entry | None" = None
    resumed: bool = False  # whether it was taken up again, since it holds the best run

    @property
    def status(self) -> Status:
        return Status.RUNNING if self.task.request else self.task.result

    @property
    def incumbent(self) -> Incumbent | None:
        return self.solver.tracker.leader

    @property
    def merit(self) -> float:
        """-inf until it has a model, so that all starts are surveyed first."""
        return self.incumbent.merit(self.incumbent.estimate.outputs) if self.incumbent else -np.inf

    @property
    def at_minimum(self) -> bool:
        running = self.status == Status.RUNNING
        return self.solver.converged if running else self.status == Status.CONVERGED

    @property
    def rank(self) -> tuple[bool, ...]:
        """Lower for a solve whose point would make the better verdict."""
        feasible = bool(self.incumbent and self.incumbent.feasible)
        return self.status != Status.UNBOUNDED, bool(self.host), not feasible, not self.at_minimum

    def end(self) -> "_Entry":
        return self.host.end() if self.host else self


class Starts:
    """`run` yields requests for runs and returns a status. `best` may be asked at any time.

    Each start has a `Solver` of its own, since one basin's runs say little of another's. An
    `earlier` solve is one that had the same outputs and other limits.
    """

    def __init__(
        self,
        problem: Problem,
        settings: Settings,
        known: list[tuple[Array, Outcome]],
        earlier: "Starts | None" = None,
    ) -> None:
        self._problem, self._settings = problem, settings
        self.tracker = Tracker(settings.maxiter)
        self._kind = LatticeSolver if problem.lattice else Solver
        self._first = self._kind(problem, settings, known)
        if earlier and (leading := earlier._leading()):
            self._first.go_on_from(leading.solver)
        self._record = {(x.tobytes(), run.seed): run for x, run in known if run.values is not None}
        self._entries: list[_Entry] = []
        self._in_round: list[_Entry] = []
        self._waiting: list[Array] = []
        self._box: Array | None = None
        # Earlier runs have looked around already, so a solve that knows some gets no restarts.
        self._count, self._restarts = 1, 0 if known else settings.restarts
        if settings.start_count > 1:
            self._line_up(settings)

    @property
    def histories(self) -> list[History]:
        return [history for entry in self._entries for history in entry.solver.histories]

    @property
    def converged(self) -> bool:
        """Whether the best point so far is a minimum, should the budget end now."""
        found = self._best([])
        return found is not None and found[0].at_minimum

    @property
    def isolated(self) -> bool:
        return bool((leading := self._leading()) and leading.solver.isolated)

    def run(self) -> Runs[Status]:
        self._enter(self._first)
        while running := self._running():
            self._in_round = self._chosen(running)
            before = [len(entry.solver.tracker.iterates) for entry in self._in_round]
            yield from one_round([entry.task for entry in self._in_round])
            moved = [
                entry
                for entry, count in zip(self._in_round, before, strict=True)
                if len(entry.solver.tracker.iterates) > count or entry.status == Status.CONVERGED
            ]
            self._in_round = []
            for entry in moved:
                self._merge(entry)
            self._post(moved)
            if any(entry.status == Status.UNBOUNDED for entry in self._entries):
                break
            if self.tracker.exhausted and self._running():
                return Status.CONVERGED if self.converged else Status.MAXITER
        self._post([])
        found = self._best([])
        return found[0].status if found else self._entries[0].status

    def best(self, status: Status, unseen: list[tuple[Array, Outcome]]) -> Estimate | None:
        """The point to return. `unseen` are runs of a batch that no solver has been sent."""
        found = self._best([] if status == Status.CONVERGED else unseen)
        if found is None or status == Status.RUNNING or not found[0].solver.histories:
            return found and found[1]
        return with_last_digits(found[1], found[0].solver.histories[0])

    def minima(self) -> list[tuple[Estimate, int]]:
        """The distinct minima, the lowest first, and how many starts led to each."""
        ends = [entry.end() for entry in self._entries if not entry.second]
        found = [
            (entry.incumbent.estimate, max(ends.count(entry), 1))
            for entry in self._entries
            if entry.incumbent and entry.at_minimum and not entry.host
        ]
        return sorted(found, key=lambda one: one[0].outputs[0])[: self._count]

    def _line_up(self, settings: Settings) -> None:
        """Queue the further starts that these settings ask for."""
        problem, starts, self._count = self._problem, settings.starts, settings.start_count
        if isinstance(starts, int):
            draws = (1 + Tuning.RESERVES) * (starts - 1)
            starts = spread_starts(problem, settings.x_scale, draws, settings.seed)
        self._waiting = list(starts)
        corners = np.vstack([*start_box(problem, settings.x_scale), starts])
        self._box = np.ptp(corners, axis=0) + 1e-300

    def _enter(self, solver: Solver, second: bool = False) -> None:
        self._entries.append(_Entry(solver, Task(from_record(solver.run(), self._record)), second))

    def _running(self) -> list[_Entry]:
        """The solves that are under way, once those that are due have been begun."""
        entries, settings = self._entries, self._settings
        if self._count <= self._restarts and entries[0].status in _LOCAL_ENDS:
            self._line_up(replace(settings, starts=1 + self._restarts))
        while self._waiting and self._count > sum(
            bool(entry.task.request or entry.solver.histories) for entry in entries
        ):
            problem = replace(self._problem, start=self._waiting.pop(0))
            self._enter(self._kind(problem, settings, [], len(entries)))
        if len(entries) == 1 and (pace := self._first.second_pace(entries[0].status)):
            problem = replace(self._problem, start=self._first.start)
            self._enter(Solver(problem, settings, [], 1, pace), second=True)
        running = [entry for entry in entries if entry.task.request and not entry.host]
        if not running and (found := self._best([])) and found[0].task.request:
            found[0].host, found[0].resumed = None, True
            return [found[0]]
        return running

    def _chosen(self, running: list[_Entry]) -> list[_Entry]:
        chosen: list[_Entry] = []
        for entry in sorted(running, key=lambda entry: entry.merit):
            fits = sum(one.task.size for one in (*chosen, entry)) <= self._settings.batch
            if fits or len(chosen) < Tuning.AT_ONCE or entry.incumbent is None:
                chosen.append(entry)
        return chosen

    def _merge(self, entry: _Entry) -> None:
        """If another solve has passed close by this one's point, drop the higher of the two."""
        if (incumbent := entry.incumbent) is None or entry.host:
            return
        x, done = incumbent.estimate.x, entry.status == Status.CONVERGED
        units = self._first.lengths if self._box is None else self._box
        way = np.abs((x - entry.solver.start) / units).max()
        for other in self._entries:
            sound = other.status in (Status.RUNNING, Status.CONVERGED)
            if other is entry or other.host or not (sound and other.incumbent):
                continue
            outputs = incumbent.estimate.outputs, other.incumbent.estimate.outputs
            near = (
                Tuning.OF_WAY * way
                if self._box is None
                else min(Tuning.OF_WAY * way, Tuning.OF_BOX)
            )
            if done:  # it may have come no way at all, but its value can now be compared
                unlike = incumbent.improved_by(outputs[1]) or other.incumbent.improved_by(
                    outputs[0]
                )
                near = Tuning.OF_BOX * (Tuning.OF_WAY if unlike else 1)
            later = [] if done else other.solver.tracker.iterates[Tuning.EARLY_POINTS :]
            path = np.array([one.x for one in (*later, other.incumbent.estimate)])
            if np.abs((path - x) / units).max(axis=1).min() > near:
                continue
            if entry.resumed or other.incumbent.improved_by(outputs[0]):
                other.host = entry if done and other.at_minimum else None
            elif other.at_minimum or (not done and other.merit <= entry.merit):
                entry.host = other
                return

    def _leading(self) -> _Entry | None:
        led = [entry for entry in self._entries if entry.incumbent]
        return min(led, key=lambda entry: (*entry.rank, entry.merit), default=None)

    def _best(self, unseen: list[tuple[Array, Outcome]]) -> tuple[_Entry, Estimate] | None:
        """The leading solve's point, unless another's, even a dropped one's, beats it."""
        found = {}
        for entry in self._entries:
            request = entry.task.request if entry in self._in_round else None
            keys = {x.tobytes() for x in request.points} if request else set()
            own = [(x, run) for x, run in unseen if x.tobytes() in keys]
            status = Status.CONVERGED if entry.at_minimum else entry.status
            if (estimate := entry.solver.best(status, own)) is not None:
                found[entry], limits = estimate, entry.solver.limits(own)
        if not found:
            return None
        table, leading = np.array([one.outputs for one in found.values()]), self._leading()
        if not (leading and leading.incumbent):
            return list(found.items())[best_run(table, limits)]
        row = replace(leading.incumbent, estimate=found[leading]).better_run(table)
        if row is None or leading.status == Status.UNBOUNDED:
            return leading, found[leading]
        return list(found.items())[row]

    def _post(self, moved: list[_Entry]) -> None:
        """Show the solve that is in the lead, and tell the others its value."""
        tracker, own = self.tracker, [entry for entry in self._entries if not entry.host]
        led = [(entry, entry.incumbent) for entry in own if entry.incumbent]
        entry = self._entries[0]
        if led:
            entry, incumbent = min(led, key=lambda one: (not one[1].feasible, one[0].merit))
            tracker.lead(incumbent, Standing.TENTATIVE)
            for other in own if incumbent.feasible else ():
                other.solver.trail(np.inf if other is entry else entry.merit)
            if entry in moved or any(not one.second for one in moved):
                tracker.iterated(incumbent)
        tracker.remark = entry.solver.tracker.remark
        tracker.notes = entry.solver.tracker.notes.copy()
        if self._box is None:
            return
        if unfinished := sum(one.status == Status.RUNNING and not one.at_minimum for one in own):
            tracker.note(f"{unfinished} of the starts were not followed to their end.")
        ended = [entry for entry in self._entries if entry.status != Status.RUNNING]
        if failed := sum(not entry.solver.histories for entry in ended):
            tracker.note(f"The simulator failed at {failed} of the starts.")
