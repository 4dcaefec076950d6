"""A study that is made of several solves, which share their runs."""

from collections.abc import Callable
from dataclasses import replace

from noise_estimation.types import Array, T

from ..problem.exchange import Outcome, Runs
from ..problem.settings import Settings
from ..problem.standard import Problem
from ..search.starts import Starts
from ..sqp.core.estimate import Estimate
from ..sqp.core.gather import Task
from ..sqp.core.history import History
from ..sqp.status import Status
from ..sqp.termination.tracker import Tracker

Known = list[tuple[Array, Outcome]]


class View:
    """How a solve sees the outputs. This one sees them as they are."""

    def of_run(self, run: Outcome) -> Outcome:
        return run

    def back(self, estimate: Estimate) -> Estimate:
        """A solve's estimate, in the simulator's own outputs."""
        return estimate


class InParts:
    """The part of the driver's `Search` that all such studies have in common."""

    converged = False

    def __init__(self, problem: Problem, settings: Settings, known: Known) -> None:
        self.problem, self.settings, self.runs = problem, settings, list(known)
        self.tracker = Tracker(None)
        self.solves: list[tuple[Starts, View]] = []

    @property
    def histories(self) -> list[History]:
        return [history for search, _ in self.solves for history in search.histories]

    def latest(self, unseen: Known) -> Estimate | None:
        """The best point of the solve in hand."""
        for search, view in reversed(self.solves):
            own = [(x, view.of_run(run)) for x, run in unseen]
            if found := search.best(Status.RUNNING, own):
                return view.back(found)
        return None

    def solve(
        self, problem: Problem, extent: float, view: View, warm: bool = True
    ) -> Runs[tuple[Status, Estimate | None]]:
        """One solve.

        If `warm`, it knows all runs, and goes on from a last one with the same view.
        """
        last, last_view = self.solves[-1] if self.solves else (None, None)
        known = [(x, view.of_run(run)) for x, run in self.runs] if warm else []
        starts = self.settings.starts if len(self.solves) < 2 and view is not last_view else 1
        settings = replace(self.settings, extent=extent, starts=starts)
        search = Starts(problem, settings, known, last if warm and view is last_view else None)
        self.solves.append((search, view))
        shown = len(self.tracker.iterates)

        def settled() -> bool:
            new = search.tracker.iterates[len(self.tracker.iterates) - shown :]
            self.tracker.iterates += map(view.back, new)
            # Averaging would go on to the end of the budget, which the other solves need too.
            return search.converged and bool(search.tracker.remark)

        status = yield from self.recorded(search.run(), view, settled)
        status = Status.CONVERGED if status is None else status
        found = search.best(status, [])
        return status, found and view.back(found)

    def recorded(
        self, method: Runs[T], view: View, enough: Callable[[], bool] = bool
    ) -> Runs[T | None]:
        """Run a method, and keep its runs. None if it was ended since it had done `enough`."""
        task = Task(method)
        while request := task.request:
            outcomes = yield request
            self.runs += zip(request.points, outcomes, strict=True)
            task.send([view.of_run(run) for run in outcomes])
            if enough() and task.request:
                return None
        return task.result
