"""A study that is made of several solves, which share their runs."""

from collections.abc import Callable
from typing import Any

import numpy as np

from noise_estimation.types import Array, T

from ..problem.exchange import Outcome, Runs
from ..problem.settings import Settings
from ..problem.standard import Problem
from ..search.starts import Starts
from ..sqp.core.comparison import best_run
from ..sqp.core.estimate import Estimate
from ..sqp.core.gather import Task
from ..sqp.core.history import History
from ..sqp.core.limits import Limits
from ..sqp.status import Status
from ..sqp.termination.tracker import Tracker

Known = list[tuple[Array, Outcome]]
# A solve of a study is accurate to this share of its `extent`.
OF_EXTENT = 0.001


class View:
    """How a solve sees the outputs. This one sees them as they are."""

    def of_run(self, run: Outcome) -> Outcome:
        return run

    def back(self, estimate: Estimate) -> Estimate:
        """A solve's estimate, in the simulator's own outputs."""
        return estimate


def unjudged(x: Array, values: Array) -> Estimate:
    """A run, of whose noise nothing is known."""
    unknown = np.full(values.size, np.nan)
    return Estimate(x, values, unknown, unknown, unknown[1:])


def best_of_runs(problem: Problem, runs: Known) -> Estimate | None:
    good = [(x, run) for x, run in runs if run.values is not None]
    if not (good := [one for one in good if problem.admits(one[0])] or good):
        return None
    table = np.array([run.values for _, run in good])
    row = best_run(table, Limits(*problem.limits(good[0][1].sizes)))
    return unjudged(good[row][0], table[row])


class InParts:
    """The part of the driver's `Search` that all such studies have in common.

    `with_twin`, if it is set, begins each solve in place of `Starts`.
    """

    converged = False
    with_twin: Callable[[Problem, Settings, Known, View], Any] | None = None

    def __init__(self, problem: Problem, settings: Settings, known: Known) -> None:
        self.problem, self.settings, self.runs = problem, settings, list(known)
        self.tracker = Tracker(None)
        self.solves: list[tuple[Starts, View]] = []
        self.unseen: Known = []  # the runs that have ended, of a batch that has not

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
        self, problem: Problem, settings: Settings, view: View, most: float = np.inf
    ) -> Runs[tuple[Status, Estimate | None]]:
        """One solve that knows all runs, and goes on from a last one with the same view.

        It ends with MAXFEV once it has taken `most` runs.
        """
        last, last_view = self.solves[-1] if self.solves else (None, None)
        known = [(x, view.of_run(run)) for x, run in self.runs]
        if self.with_twin:
            search: Starts = self.with_twin(problem, settings, known, view)
        else:
            search = Starts(problem, settings, known, last if view is last_view else None)
        self.solves.append((search, view))
        shown = len(self.tracker.iterates)

        def enough() -> bool:
            new = search.tracker.iterates[len(self.tracker.iterates) - shown :]
            self.tracker.iterates += map(view.back, new)
            # Averaging would go on to the end of the budget, which the other solves need too.
            averaged = bool(search.tracker.remark) and search.converged
            return averaged or len(self.runs) - len(known) >= most

        status = yield from self.recorded(search.run(), view, enough)
        if status is None:
            status = Status.CONVERGED if search.converged else Status.MAXFEV
        found = search.best(status, [])
        if self.with_twin:
            self.tracker.findings["coarse_nfev"] = search.tracker.findings["coarse_nfev"]
        return status, found and view.back(found)

    def recorded(
        self, method: Runs[T], view: View, enough: Callable[[], bool] = bool
    ) -> Runs[T | None]:
        """Run a method, and keep its runs. None if it was ended since it had done `enough`."""
        task = Task(method)
        while request := task.request:
            outcomes = yield request
            self.runs += zip(request.points, outcomes, strict=True)
            self.unseen = []
            task.send([view.of_run(run) for run in outcomes])
            if enough() and task.request:
                return None
        return task.result
