"""A solve with whole variables, in which no run is off the lattice.

The model of wide runs searches until it has nothing more to offer. Then the neighbours of the best
point are run, and the SQP method finishes its continuous variables. Whatever those runs show goes
back to the model. Once none of the three has anything to add, the most promising other options of
the choices get a search of their own.
"""

from dataclasses import replace

import numpy as np

from noise_estimation.types import Array

from ..problem.exchange import Outcome, Runs
from ..problem.lattice import snapped
from ..problem.settings import Settings
from ..problem.standard import Problem
from ..sqp.core.comparison import Incumbent
from ..sqp.core.estimate import Estimate
from ..sqp.core.frame import Frame
from ..sqp.core.gather import Task, one_round
from ..sqp.core.history import History
from ..sqp.core.pool import Entry
from ..sqp.core.space import Space, unmeasured_space
from ..sqp.loop import Ending, Kind
from ..sqp.solver import Descent, Solver
from ..sqp.status import Reason, Status
from ..sqp.steps.stepper import Pace
from ..sqp.termination.accuracy import Accuracy
from ..sqp.termination.tracker import Standing
from ..sqp.termination.verdict import Verdict
from ..sqp.tuning import LatticeTuning as Tuning
from .branching import nearest_admissible
from .lattice_mode import LatticeMode

_MOVED = "The start was moved to the nearest values that the variables may take."
_NO_START = "No values that the variables may take were found to meet the linear constraints."
# After any other ending of the model's descent, runs on the lattice have yet to check its point.
_FINAL = (Reason.STATIONARY, Reason.MAXITER, Reason.RAN_AWAY, Reason.STALLED)
# The statuses of a part that end the whole solve.
_AFTER_A_PART = {
    Status.UNBOUNDED: Reason.RAN_AWAY,
    Status.SIMULATOR_FAILING: Reason.FAILING,
    Status.MAXITER: Reason.MAXITER,
}


class LatticeSolver(Solver):
    """As `Solver`, for a problem with whole variables."""

    def __init__(
        self,
        problem: Problem,
        settings: Settings,
        known: list[tuple[Array, Outcome]],
        number: int = 0,
        accuracy: Accuracy | None = None,
    ) -> None:
        start = nearest_admissible(problem, problem.start)
        self._possible, stated = start is not None, problem.start
        problem = replace(
            problem, start=snapped(problem.lattice, stated) if start is None else start
        )
        super().__init__(
            problem,
            settings,
            [(_as_written(problem, x), run) for x, run in known],
            number,
            accuracy=accuracy,
        )
        if not number and (problem.start != stated)[problem.whole].any():
            self.tracker.note(_MOVED)
        self._number = number
        self._parts: list[Solver] = []
        self._finished: dict[bytes, tuple[Status, Incumbent]] = {}
        self._searched: set[bytes] = set()  # the options of the choices that have had a search
        self._polled: set[bytes] = set()  # the slices of the last poll
        self._failed: set[bytes] = set()  # the slices whose first run has failed
        self._beaten = 0  # how many polls in a row have beaten the model

    @property
    def histories(self) -> list[History]:
        return [*super().histories, *(one for part in self._parts for one in part.histories)]

    def run(self) -> Runs[Status]:
        if not self._possible:
            self.tracker.note(_NO_START)
            return Status.INFEASIBLE
        return (yield from super().run())

    def best(self, status: Status, unseen: list[tuple[Array, Outcome]]) -> Estimate | None:
        found = super().best(status, unseen)
        if found and self._start.problem.whole.all():
            found = replace(found, multipliers=np.nan * found.multipliers)  # no limit has a slope
        return found

    def _first_mode(self, frame: Frame) -> Runs[Descent]:
        yield from ()
        space = unmeasured_space(self._start.problem, frame.centre, frame.scale, self._start.given)
        return self._mode(space, frame.centre)

    def _next_mode(self, kind: Kind, last: Descent, ending: Ending) -> Runs[Descent]:
        yield from ()
        assert isinstance(last, LatticeMode)
        if ending.reason == Reason.WRONG_LENGTHS:
            return self._mode(last.model.space.zoomed(ending.x, Tuning.ZOOM), ending.x)
        return last

    def _reviewed(self, verdict: Verdict, mode: Descent, ending: Ending) -> Runs[Ending]:
        assert isinstance(mode, LatticeMode)
        if ending.reason in _FINAL:
            return (yield from super()._reviewed(verdict, mode, ending))
        return Ending((yield from self._check(mode, ending.x)), ending.x)

    def _check(self, mode: LatticeMode, x: Array) -> Runs[Reason]:
        """Make the next of the runs that must bear out the model's best point, if any are left."""
        space = mode.model.space
        self._beaten = (self._beaten + 1) * (mode.key(x) in self._polled)
        if self._beaten > 1 and space.steps(x).max(initial=0) < 1 / Tuning.ZOOM:
            self._polled, self._beaten = set(), 0
            return Reason.WRONG_LENGTHS
        polled = yield from mode.poll()
        self._polled = polled or set()
        if polled is not None:
            return Reason.UNCHECKED
        unfinished = x if mode.key(x) not in self._finished else mode.challenger()
        if unfinished is not None and space.continuous.any():
            return _AFTER_A_PART.get((yield from self._finish(mode, unfinished)), Reason.UNCHECKED)
        if (rival := mode.rival_option(self._searched)) is not None:
            status = yield from self._search_option(mode, rival)
            return _AFTER_A_PART.get(status, Reason.UNCHECKED)
        if (yield from mode.retry_neighbours()):
            return Reason.UNCHECKED
        return Reason.STATIONARY if mode.incumbent.feasible else Reason.INFEASIBLE

    def _mode(self, space: Space, x: Array) -> LatticeMode:
        assert self._accuracy
        model = self._start.wide_model(space, x)
        batch, values = self._start.batch, self._values()
        return LatticeMode(
            model, self._accuracy, self.tracker, self._rng, batch, False, finished=values
        )

    def _values(self) -> dict[bytes, float]:
        """The objective of each finished slice; infinite if it has no feasible point."""
        return {
            key: float(one.estimate.outputs[0]) if one.feasible else np.inf
            for key, (_, one) in self._finished.items()
        }

    def _finish(self, mode: LatticeMode, x: Array) -> Runs[Status]:
        """Solve a slice's continuous problem."""
        problem, settings = self._start.problem.slice_at(x), self._settings_of_a_part()
        part = Solver(problem, settings, [], self._number, Pace.SHORT, self._accuracy)
        part.trail(self._lowest)
        return (yield from self._run_part(mode, part, x))

    def _search_option(self, mode: LatticeMode, x: Array) -> Runs[Status]:
        """Solve the whole problem again, with the choices held as they are at x."""
        problem = self._start.problem
        held = np.isin(np.arange(x.size), mode.model.space.labels)
        lower, upper = np.where(held, x, [problem.lower, problem.upper])
        problem = replace(problem, start=x, lower=lower, upper=upper)
        part = LatticeSolver(problem, self._settings_of_a_part(), [], self._number, self._accuracy)
        part.trail(float(mode.incumbent.estimate.outputs[0]))
        return (yield from self._run_part(mode, part, x))

    def _settings_of_a_part(self) -> Settings:
        settings = replace(self._settings, starts=1, batch=self._start.batch)
        if settings.maxiter is None:
            return settings
        return replace(settings, maxiter=max(settings.maxiter - len(self.tracker.iterates), 1))

    def _run_part(self, mode: LatticeMode, part: Solver, x: Array) -> Runs[Status]:
        """Follow a solve that begins at x, and give the model its answer."""
        tracker = self.tracker
        self._parts.append(part)
        task, before, shown = Task(part.run()), tracker.leader, len(tracker.iterates)
        assert before
        while task.request:
            yield from one_round([task])
            tracker.iterates[shown:] = part.tracker.iterates
            if (leader := part.tracker.leader) and not leader.improved_by(before.estimate.outputs):
                own = mode.key(leader.estimate.x) == mode.key(before.estimate.x)
                tracker.lead(leader, part.tracker.standing if own else Standing.TENTATIVE)
                tracker.remark = part.tracker.remark
        if (leader := part.tracker.leader) is None:
            return (yield from self._after_failed_start(mode, before, x))
        estimate = part.best(task.result, []) or leader.estimate
        self._note_finished(mode, task.result, replace(leader, estimate=estimate))
        history = next((one for one in part.histories[::-1] if one.knows(estimate.x)), None)
        row = np.append(
            estimate.outputs, (history or part.histories[0]).residuals_at(estimate.x[None])
        )
        if np.isfinite(row).all():
            pool = mode.model.pool
            entry = Entry(estimate.x, pool.new_group(), [(estimate.x, None, row)], True)
            pool.add([entry], mode.model.centre)
        return task.result

    def _after_failed_start(self, mode: LatticeMode, best: Incumbent, x: Array) -> Runs[Status]:
        """A slice is given up only if it fails again after the simulator is seen to work."""
        if not (yield from self.histories[0].outage_ends(best.estimate.x)):
            return Status.SIMULATOR_FAILING
        if mode.key(x) in self._failed:
            unknown = best.with_estimate(x=x, outputs=np.nan * best.estimate.outputs)
            self._note_finished(mode, Status.STALLED, unknown)
        elif labels := mode.model.space.labels:
            self._searched.discard(x[labels].tobytes())
        self._failed.add(mode.key(x))
        return Status.STALLED

    def _note_finished(self, mode: LatticeMode, status: Status, answer: Incumbent) -> None:
        if mode.model.space.continuous.any():  # otherwise a run is all that a slice needs
            self._finished[mode.key(answer.estimate.x)] = status, answer
            mode.finished = self._values()

    def _proposal(self, mode: Descent, status: Status) -> tuple[Status, Incumbent | None]:
        """The best finished slice, or else the model's incumbent."""
        assert isinstance(mode, LatticeMode)
        if status not in (Status.CONVERGED, Status.INFEASIBLE):
            return status, None
        incumbent, values = mode.incumbent, self._values()
        if values and mode.light:
            own = mode.key(mode.model.centre.x)
            status, incumbent = self._finished[
                min(values, key=lambda key: (values[key], key != own))
            ]
        if np.isnan(incumbent.estimate.excess):  # runs at all its neighbours were no better
            incumbent = incumbent.with_estimate(excess=mode.least_better)
        return status, incumbent


def _as_written(problem: Problem, x: Array) -> Array:
    """A recorded point, moved onto the lattice if a format's rounding took it there anyway."""
    moved = snapped(problem.lattice, x)
    return moved if (np.abs(moved - x) <= problem.smallest_steps(x) / 2).all() else x
