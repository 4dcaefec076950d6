"""Solves from many starts, in shared batches. One that enters a known basin is dropped."""

from dataclasses import dataclass

import numpy as np

from noise_estimation.types import Array

from ..problem.exchange import Outcome, Runs
from ..problem.settings import Settings
from ..problem.standard import Problem
from ..sqp.core.gather import Task, one_round
from ..sqp.core.history import History
from ..sqp.models.iterate import Estimate
from ..sqp.solver import Solver
from ..sqp.status import Status
from ..sqp.steps.plan import BEYOND_LUCK, Incumbent
from ..sqp.termination.tracker import Standing, Tracker
from .spread import spread_starts, start_box

# The lowest descents go first, so that a short budget still ends in a minimum, and the others find
# its basin known. This many go in any round, and more if the batch has room.
_ABREAST = 3
# A descent has joined another's path if it is within this share of the way that it has come, and
# within this share of the box of the starts, in every variable.
_OF_WAY, _OF_BOX = 0.15, 0.05
# The first points of a path prove nothing: two descents may still part.
_EARLY_POINTS = 2
# Of the spread points, this many for each start stand by for those at which the simulator fails.
_RESERVES = 3


@dataclass(eq=False)
class _Entry:
    """One start's solve. `host` is the one whose basin it entered."""

    solver: Solver
    task: Task[Status]
    host: "_Entry | None" = None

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

    def end(self) -> "_Entry":
        return self.host.end() if self.host else self


class ManyStarts:
    """Stands in for a `Solver`. Each start has one of its own, since basins share no runs."""

    def __init__(
        self, problem: Problem, settings: Settings, known: list[tuple[Array, Outcome]]
    ) -> None:
        self._problem, self._settings = problem, settings
        self.tracker = Tracker(settings.maxiter)
        self._first = Solver(problem, settings, known)
        self._entries: list[_Entry] = []
        self._in_round: list[_Entry] = []
        starts = settings.starts
        if isinstance(starts, int):
            draws = (1 + _RESERVES) * (starts - 1)
            starts = spread_starts(problem, settings.x_scale, draws, settings.seed)
        self._waiting = list(enumerate(starts, 1))
        corners = np.vstack([*start_box(problem, settings.x_scale), starts])
        self._widths = np.ptp(corners, axis=0) + 1e-300

    @property
    def first_run(self) -> Outcome | None:
        return self._first.first_run

    @property
    def histories(self) -> list[History]:
        return [history for entry in self._entries for history in entry.solver.histories]

    @property
    def converged(self) -> bool:
        """Whether the best point so far is a minimum, should the budget end now."""
        found = self._best([])
        return found is not None and found[0].at_minimum

    def run(self) -> Runs[Status]:
        self._entries.append(_Entry(self._first, Task(self._first.run())))
        while running := self._running():
            self._in_round = self._chosen(running)
            before = [len(entry.solver.tracker.iterates) for entry in self._in_round]
            yield from one_round([entry.task for entry in self._in_round])
            moved = [
                entry
                for entry, count in zip(self._in_round, before, strict=True)
                if len(entry.solver.tracker.iterates) > count or entry.status == Status.CONVERGED
            ]
            for entry in moved:
                entry.host = self._host_of(entry)
            self._in_round = []
            self._post(bool(moved))
            if any(entry.status == Status.UNBOUNDED for entry in self._entries):
                break
            if self.tracker.exhausted and self._running():
                return Status.MAXITER
        self._post(False)
        found = self._best([])
        return found[0].status if found else self._entries[0].status

    def best(self, status: Status, unseen: list[tuple[Array, Outcome]]) -> Estimate | None:
        """The point to return. `unseen` are runs of a batch that no solver has been sent."""
        found = self._best([] if status == Status.CONVERGED else unseen)
        return None if found is None else found[1]

    def minima(self, status: Status) -> list[tuple[Estimate, int]]:
        """The distinct minima, the lowest first, and how many starts led to each."""
        ends = [entry.end() for entry in self._entries]
        found = [
            (entry.incumbent.estimate, ends.count(entry))
            for entry in self._entries
            if entry.incumbent and not entry.host and entry.at_minimum
        ]
        return sorted(found, key=lambda one: one[0].outputs[0])

    def _running(self) -> list[_Entry]:
        """The solves under way, with a new one for each start that could not be run."""
        while self._waiting and self._settings.start_count > sum(
            bool(entry.task.request or entry.solver.histories) for entry in self._entries
        ):
            solver = Solver(self._problem, self._settings, [], self._waiting.pop(0))
            self._entries.append(_Entry(solver, Task(solver.run())))
        return [entry for entry in self._entries if entry.task.request and not entry.host]

    def _chosen(self, running: list[_Entry]) -> list[_Entry]:
        chosen: list[_Entry] = []
        for entry in sorted(running, key=lambda entry: entry.merit):
            fits = sum(one.task.size for one in (*chosen, entry)) <= self._settings.batch
            if fits or len(chosen) < _ABREAST or entry.incumbent is None:
                chosen.append(entry)
        return chosen

    def _host_of(self, entry: _Entry) -> _Entry | None:
        """A solve that has passed close by this one's point, and is no higher."""
        if (incumbent := entry.incumbent) is None:
            return None
        x, done = incumbent.estimate.x, entry.status == Status.CONVERGED
        way = np.abs((x - entry.solver.start) / self._widths).max()
        for other in self._entries:
            sound = other.status in (Status.RUNNING, Status.CONVERGED)
            if other is entry or other.host or not (sound and other.incumbent):
                continue
            later = [] if done else other.solver.tracker.iterates[_EARLY_POINTS:]
            path = np.array([one.x for one in (*later, other.incumbent.estimate)])
            near = min(_OF_WAY * way, _OF_BOX)
            if done:  # it may have come no way at all, but its value can now be compared
                level = abs(other.merit - entry.merit) <= BEYOND_LUCK * incumbent.floor
                near = _OF_BOX * (1 if level else _OF_WAY)
            if np.abs((path - x) / self._widths).max(axis=1).min() > near:
                continue
            if other.merit <= entry.merit + incumbent.floor and (other.at_minimum or not done):
                return other
            if done and other.at_minimum:
                other.host = entry
        return None

    def _best(self, unseen: list[tuple[Array, Outcome]]) -> tuple[_Entry, Estimate] | None:
        """Feasible points come first, and a minimum before a point that only noise puts ahead."""
        ranked = []
        for index, entry in enumerate(self._entries):
            request = entry.task.request if entry in self._in_round else None
            keys = {x.tobytes() for x in request.points} if request else set()
            own = [(x, run) for x, run in unseen if x.tobytes() in keys]
            status = Status.CONVERGED if entry.at_minimum else entry.status
            if entry.host or (estimate := entry.solver.best(status, own)) is None:
                continue
            incumbent, outputs = entry.incumbent, estimate.outputs
            missed = float(entry.solver.limits(own).violation(outputs).sum())
            missed *= not (incumbent and incumbent.admits(estimate))
            luck = BEYOND_LUCK * incumbent.floor if incumbent and entry.at_minimum else 0.0
            ranked.append((missed, outputs[0] - luck, index, estimate))
        if not ranked:
            return None
        first = min(ranked, key=lambda one: one[:3])
        if self._entries[first[2]].at_minimum:
            minima = [one for one in ranked if self._entries[one[2]].at_minimum]
            first = min(minima, key=lambda one: one[3].outputs[0])
        return self._entries[first[2]], first[3]

    def _post(self, iterated: bool) -> None:
        """Show the solve that is in the lead, and tell the others its value."""
        tracker, own = self.tracker, [entry for entry in self._entries if not entry.host]
        led = [(entry, entry.incumbent) for entry in own if entry.incumbent]
        entry = self._entries[0]
        if led:
            entry, incumbent = min(led, key=lambda one: (not one[1].feasible, one[0].merit))
            tracker.lead(incumbent, Standing.TENTATIVE)
            for other in own if incumbent.feasible else ():
                other.solver.trail(np.inf if other is entry else entry.merit)
            if iterated:
                tracker.iterated(incumbent)
        tracker.remark, tracker.notes = (
            entry.solver.tracker.remark,
            entry.solver.tracker.notes.copy(),
        )
        if unfinished := sum(one.status == Status.RUNNING and not one.at_minimum for one in own):
            tracker.note(f"{unfinished} of the starts were not followed to their end.")
        ended = [entry for entry in self._entries if entry.status != Status.RUNNING]
        if failed := sum(not entry.solver.histories for entry in ended):
            tracker.note(f"The simulator failed at {failed} of the starts.")
