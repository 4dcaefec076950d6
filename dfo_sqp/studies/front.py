"""The front of two goals: the designs at which one can gain only at the other's expense.

Each goal is first minimized alone. With the goals scaled to run from 0 to 1 between those ends, the
other points minimize the first goal while the second exceeds it by no more than a limit. Even steps
in that limit give even steps along any front, convex or not (Pascoletti and Serafini, 1984).
"""

from dataclasses import dataclass, replace

import numpy as np

from noise_estimation.types import Array

from ..problem.constraints import Block
from ..problem.exchange import Outcome, Runs
from ..problem.settings import Settings
from ..problem.standard import Problem
from ..sqp.core.estimate import Estimate
from ..sqp.status import Status
from .parts import InParts, Known, View

POINTS, MOST_POINTS = 10, 200
# A goal may have many minima, of which only the best in the other goal is on the front. Points
# count as its minima if they are within its noise, or within this share of the extent.
_TIED = 1e-6
# Points are the same if they are within this share of the spacing.
_SAME = 0.1
# A goal is lower at one point than at another only by this many standard errors.
_CLEAR = 3.0
_FATAL = (Status.SIMULATOR_FAILING, Status.UNBOUNDED, Status.MAXITER)
_DOMINATED = (
    "Only {} of the {} points asked for were found: the front has gaps, or solves there failed."
)
_NO_CONFLICT = "The goals do not conflict: one design is the best in both."


@dataclass(frozen=True, eq=False)
class _Mix(View):
    """The objective is one goal. An output is added that is a weighted sum of both.

    The second goal is the first output after the objective, and has this `sign` when minimized.
    """

    goal: int
    weights: Array
    sign: float

    def of_run(self, run: Outcome) -> Outcome:
        if run.values is None:
            return run
        goals = run.values[:2] * [1.0, self.sign]
        values = np.concatenate([goals[[self.goal]], run.values[1:], [self.weights @ goals]])
        return replace(run, values=values, sizes=(*run.sizes, 1), slopes=None)

    def back(self, estimate: Estimate) -> Estimate:
        # Where the second goal is the objective, the added output is the first goal itself.
        rows = np.append(-1 if self.goal else 0, np.arange(1, estimate.outputs.size - 1))
        outputs, errors, sigma = (
            one[rows] for one in (estimate.outputs, estimate.errors, estimate.sigma)
        )
        return Estimate(estimate.x, outputs, errors, sigma, np.full(rows.size - 1, np.nan))


class Front(InParts):
    """A `Search` whose `minima` are the points of the front, by rising first goal."""

    def __init__(self, problem: Problem, settings: Settings, known: Known) -> None:
        super().__init__(problem, settings, known)
        self._count, self._sign = settings.study["points"], settings.study["sign"]
        self._found: list[Estimate] = []
        self._extent = np.zeros(2)

    def run(self) -> Runs[Status]:
        views = [_Mix(goal, np.eye(2)[1 - goal], self._sign) for goal in (0, 1)]
        for view in views:
            start = self._found[0].x if self._found else self.problem.start
            status, end = yield from self.solve(self._limited(start, np.inf), 0.0, view)
            if status != Status.CONVERGED or end is None:
                self.tracker.note(f"That was in minimizing goal {view.goal + 1} alone.")
                return status
            self._found.append(end)
        for goal in (1, 0):
            if self._measure_extent() and not self.solves[goal][0].isolated:
                yield from self._sharpen(goal, views[1 - goal])
        if not self._measure_extent():
            self._found = [min(self._found, key=lambda one: self._goals(one).sum())]
            self.tracker.note(_NO_CONFLICT)
            return Status.CONVERGED
        status = yield from self._fill()
        if (found := len(self.minima())) < self._count:
            self.tracker.note(_DOMINATED.format(found, self._count))
        return status

    def best(self, status: Status, unseen: Known) -> Estimate | None:
        return self.minima()[0][0] if self._found else self.latest(unseen)

    def minima(self) -> list[tuple[Estimate, int]]:
        """Without the points that another equals or beats in both goals."""
        kept: list[Estimate] = []
        same = _SAME * self._extent / self._count
        for one in sorted(self._found, key=lambda one: self._goals(one).tolist()):
            change = self._goals(one) - self._goals(kept[-1]) if kept else -np.inf * np.ones(2)
            if change[1] < -_CLEAR * one.errors[1] and (np.abs(change) > same).any():
                kept.append(one)
        return [(one, 1) for one in kept]

    def _goals(self, estimate: Estimate) -> Array:
        return np.asarray(estimate.outputs[:2] * [1.0, self._sign])

    def _measure_extent(self) -> bool:
        """False if an end is as good as the other in both goals."""
        first, second = self._found[:2]
        self._extent = (self._goals(second) - self._goals(first)) * [1, -1]
        errors = _CLEAR * np.hypot(first.errors, second.errors)[:2]
        return bool((self._extent > errors + 1e-12 * np.abs(first.outputs[:2])).all())

    def _limited(self, start: Array, limit: float) -> Problem:
        added = Block("the trade-off", np.array([-np.inf]), np.array([limit]))
        return replace(self.problem, start=start, blocks=[*self.problem.blocks, added])

    def _sharpen(self, goal: int, view: _Mix) -> Runs[None]:
        """Minimize the other goal among the minima of this one."""
        end, other = self._found[goal], 1 - goal
        tie = max(3 * end.sigma[goal] + 2 * end.errors[goal], _TIED * self._extent[goal])
        problem = self._limited(
            end.x, self._goals(end)[goal] + min(tie, _SAME * self._extent[goal])
        )
        status, found = yield from self.solve(problem, self._extent[other], replace(view))
        if (
            status == Status.CONVERGED
            and found
            and self._goals(found)[other] < self._goals(end)[other]
        ):
            self._found[goal] = found

    def _fill(self) -> Runs[Status]:
        """March from the second goal's end. Then try the points that were missed from the other."""
        view = _Mix(0, np.array([-1.0, 1.0]) / self._extent, self._sign)
        ends = [float(view.weights @ self._goals(one)) for one in self._found]
        limits = np.linspace(ends[1], ends[0], self._count)[1:-1].tolist()
        extent, spacing = self._extent[0], 2 / (self._count - 1)
        for forward in (True, False):
            for limit in limits if forward else limits[::-1]:
                front = [one for one, _ in self.minima()]
                gaps = np.array([view.weights @ self._goals(one) - limit for one in front])
                if np.abs(gaps).min() < _SAME * spacing:
                    continue
                start = front[int(np.where((gaps < 0) == forward, np.abs(gaps), np.inf).argmin())].x
                problem = self._limited(start, limit)
                status, found = yield from self.solve(
                    problem, extent, view, forward or bool(self.problem.lattice)
                )
                if status in _FATAL:
                    return status
                self._found += [found] if found and status == Status.CONVERGED else []
        return Status.CONVERGED
