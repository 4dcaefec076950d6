"""The front of two goals: the designs at which one can gain only at the other's expense.

It goes from rough to fine. A sketch spans the front in a few runs. Each goal is then minimized
alone. With the goals scaled to run from 0 to 1 between those ends, the other points minimize the
first goal while the second exceeds it by no more than a limit. Even steps in that limit give even
steps along any front, convex or not (Pascoletti and Serafini, 1984). Where that misses a piece of
the front, or finds a design that a run beats, a solve holds the second goal at that run's value.

A design is *checked* if it is the answer of a solve. Runs that nothing beats stand in for the rest.
"""

from dataclasses import dataclass, replace

import numpy as np

from noise_estimation.types import Array

from ..problem.constraints import Block
from ..problem.exchange import Outcome, Runs
from ..problem.settings import Settings
from ..problem.standard import Problem
from ..sqp.core.estimate import Estimate
from ..sqp.core.limits import Limits
from ..sqp.status import Status
from .pareto import spread_out, unbeaten
from .parts import OF_EXTENT, InParts, Known, View, best_of_runs, unjudged
from .sketch import sketch

POINTS, MOST_POINTS = 10, 200
# Each design is found to this share of the front's extent, which no plot of it can show.
_ACCURACY = 0.003
# A goal may have many minima, of which only the best in the other goal is on the front. Points
# count as its minima if they are within its noise, or within this share of the extent.
_TIED = 1e-6
# Points are the same if they are within this share of the spacing.
_SAME = 0.1
# A goal is lower at one point than at another only by this many standard errors.
_CLEAR = 3.0
# A run shows a piece that was missed if it is this share of the spacing from every design.
_APART = 0.3
# At first a solve gets this many runs for each variable, and one more, so that no hard one holds
# up the others.
_PATIENCE = 60
# The ends are found again if the sketch has overstated the extent by this factor.
_OVERSTATED = 5.0
_FATAL = (Status.SIMULATOR_FAILING, Status.UNBOUNDED, Status.MAXITER, Status.MAXTIME)
_FEWER = (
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
    """A `Search` whose `minima` are the points of the front, by rising first goal.

    Each has the number of solves that led to it, which is 0 if it is not checked.
    """

    def __init__(self, problem: Problem, settings: Settings, known: Known) -> None:
        super().__init__(problem, settings, known)
        self._count, self._sign = settings.study["points"], settings.study["sign"]
        self._alone = [_Mix(goal, np.eye(2)[1 - goal], self._sign) for goal in (0, 1)]
        self._ends: dict[int, Estimate] = {}
        self._checked: list[Estimate] = []
        # Ends that may tie with a design that is better in the other goal, so are not yet checked.
        self._blunt: dict[int, Estimate] = {}
        self._sigma: Array | None = None  # the noise of a run, once a solve has measured it
        self._extent = np.zeros(2)
        self._patience: float = _PATIENCE * (problem.start.size + 1)
        self._tried: list[int] = []  # the points whose solves have come to an end
        self._one_design = False

    def run(self) -> Runs[Status]:
        yield from self.recorded(sketch(self.problem, self.settings, self._sign, self.runs), View())
        if rough := self._unbeaten_runs():
            self._extent = np.ptp([self._goals(one) for one in rough], axis=0)
            self.tracker.iterates.append(rough[0])
        for patience in (self._patience, np.inf):
            self._patience = patience
            status = yield from self._find_ends()
            if status not in (Status.CONVERGED, Status.MAXFEV):
                return status
            if len(self._ends) == 2 and self._extent.all():
                for part in (self._march, self._mend):
                    if (fatal := (yield from part())) is not None:
                        return fatal
            elif status == Status.CONVERGED:
                self._checked = [min(self._ends.values(), key=lambda one: self._goals(one).sum())]
                self._one_design = True
                self.tracker.note(_NO_CONFLICT)
                return status
        if (found := len(self.minima())) < self._count:
            self.tracker.note(_FEWER.format(found, self._count))
        return status

    def best(self, status: Status, unseen: Known) -> Estimate | None:
        self.unseen = unseen
        if front := self.minima():
            return front[0][0]
        return self.latest(unseen) or best_of_runs(self.problem, [*self.runs, *unseen])

    def minima(self) -> list[tuple[Estimate, int]]:
        """The checked designs that no run beats, and runs in the gaps between them."""
        if self._one_design:
            return [(self._checked[0], 1)]
        runs = self._unbeaten_runs()
        sure = [one for one in self._checked if all(one is not end for end in self._blunt.values())]
        checked = self._distinct([one for one in (self._upheld(one, runs) for one in sure) if one])
        kept = checked + self._in_gaps(runs, checked, self._count - len(checked), 0.5)
        kept.sort(key=lambda one: self._goals(one).tolist())
        return [(one, int(any(one is other for other in checked))) for one in kept]

    def _find_ends(self) -> Runs[Status]:
        """Minimize each goal alone. MAXFEV if one took too long, and is to be tried again."""
        ending, rough = Status.CONVERGED, self._extent
        isolated: dict[int, bool] = {}
        for goal, view in enumerate(self._alone):
            if any(self._ends.get(goal) is one for one in self._checked):
                continue
            status, end = yield from self._solved(view, np.inf, many_starts=goal not in self._ends)
            if status == Status.CONVERGED and end:
                self._ends[goal], isolated[goal] = end, self.solves[-1][0].isolated
                self._blunt |= {} if isolated[goal] else {goal: end}
            elif status == Status.MAXFEV:
                ending = status
                self._ends |= {goal: runs[-goal]} if (runs := self._unbeaten_runs()) else {}
            else:
                self.tracker.note(f"That was in minimizing goal {goal + 1} alone.")
                return status
        for goal in sorted(isolated, reverse=True):
            if self._measure_extent().all() and not isolated[goal]:
                yield from self._sharpen(goal)
            self._blunt.pop(goal, None)
        if isolated and (rough > _OVERSTATED * self._measure_extent()).any():
            self._checked = []
            return (yield from self._find_ends())
        return ending

    def _sharpen(self, goal: int) -> Runs[None]:
        """Minimize the other goal among the minima of this one."""
        end, other = self._ends[goal], 1 - goal
        tie = max(3 * end.sigma[goal] + 2 * end.errors[goal], _TIED * self._extent[goal])
        limit = self._goals(end)[goal] + min(tie, _SAME * self._extent[goal])
        status, found = yield from self._solved(replace(self._alone[other]), limit)
        if status == Status.CONVERGED and found:
            better = self._goals(found)[other] < self._goals(end)[other]
            self._ends[goal], lost = (found, end) if better else (end, found)
            self._checked = [one for one in self._checked if one is not lost]

    def _march(self) -> Runs[Status | None]:
        """Solve for each point that is missing, from the second goal's end."""
        view = _Mix(0, np.array([-1.0, 1.0]) / self._extent, self._sign)
        ends = self._places([self._ends[1], self._ends[0]])
        limits = np.linspace(ends[0], ends[1], self._count)[1:-1].tolist()
        for number, limit in enumerate(limits):
            front = self.minima()
            checked = self._places([one for one, solves in front if solves])
            if np.abs(checked - limit).min(initial=np.inf) < _SAME * self._spacing:
                continue
            if self._patience == np.inf and number in self._tried:
                continue
            if self.problem.lattice:
                # A neighbour that is better in both goals may break the slanted limit.
                runs = self._unbeaten_runs()[::-1] or [self._ends[1], self._ends[0]]
                level = np.interp(limit, self._places(runs), [self._goals(one)[1] for one in runs])
                status, _ = yield from self._solved(self._alone[0], float(level))
            else:
                status = yield from self._on_line(view, limit)
            if status in _FATAL:
                return status
            self._tried += [number] * (status != Status.MAXFEV)
        return None

    def _on_line(self, view: _Mix, limit: float) -> Runs[Status]:
        """Solve for the point at which the front crosses this limit."""
        status, found = yield from self._solved(view, limit)
        near = _SAME * self._spacing
        if status != Status.CONVERGED or not found or self._places([found])[0] > limit - near:
            return status
        # The solve has stopped short, as it may where the front is steep. Unless the runs show a
        # gap, it is repeated close to the line.
        runs = self._unbeaten_runs()
        beyond = [one for one, place in zip(runs, self._places(runs), strict=True) if place > limit]
        if beyond and self._places(beyond).min() < limit + self._spacing:
            status, _ = yield from self._solved(view, limit, least=limit - near)
        return status

    def _mend(self) -> Runs[Status | None]:
        """Solve from the runs that beat a design, or that lie on a piece that has none."""
        tried: list[Estimate] = []
        for _ in range(self._count):
            checked = [one for one, solves in self.minima() if solves]
            runs = self._unbeaten_runs()
            room = self._count - len(checked)
            if not (start := self._in_gaps(runs, [*checked, *tried], min(room, 1), _APART)):
                break
            tried += start
            level = self._goals(start[0])[1] + _CLEAR * self._noise[1]
            status, _ = yield from self._solved(self._alone[0], float(level))
            if status in _FATAL:
                return status
        return None

    def _solved(
        self, view: _Mix, limit: float, many_starts: bool = False, least: float = -np.inf
    ) -> Runs[tuple[Status, Estimate | None]]:
        """Minimize the view's goal from the best run that keeps its sum under the limit."""
        added = Block("the trade-off", np.array([least]), np.array([limit]))
        runs = self._unbeaten_runs()
        within = [one for one in runs if view.weights @ self._goals(one) <= limit] or runs
        start = (
            min(within, key=lambda one: self._goals(one)[view.goal]).x
            if runs
            else self.problem.start
        )
        problem = replace(self.problem, start=start, blocks=[*self.problem.blocks, added])
        settings = replace(
            self.settings,
            extent=self._extent[view.goal] * _ACCURACY / OF_EXTENT,
            starts=self.settings.starts if many_starts else 1,
        )
        most = self._patience * settings.start_count
        status, found = yield from self.solve(problem, settings, view, most)
        if found and status == Status.CONVERGED:
            self._checked.append(found)
            self._sigma = np.nan_to_num(found.sigma)
        return status, found

    def _unbeaten_runs(self) -> list[Estimate]:
        """Those that meet every limit beyond the noise, less any that a solve has distrusted."""
        wrong = {
            x.tobytes() for one in self.histories for x, _ in (*one.outliers, *one.sentinels.runs)
        }
        good = [
            (x, run)
            for x, run in (*self.runs, *self.unseen)
            if run.values is not None and x.tobytes() not in wrong
        ]
        if not good:
            return []
        limits, table = (
            Limits(*self.problem.limits(good[0][1].sizes)),
            np.array([run.values for _, run in good]),
        )
        noise = 0.0 if self._sigma is None else _CLEAR * self._sigma[1:]
        met = limits.met(table, np.where(limits.lower == limits.upper, noise, -noise))
        rows = np.array(
            [row for row in np.flatnonzero(met) if self.problem.admits(good[row][0])], int
        )
        rows = rows[unbeaten(table[rows, :2] * [1.0, self._sign])]
        return [unjudged(good[row][0], table[row]) for row in rows]

    def _upheld(self, design: Estimate, runs: list[Estimate]) -> Estimate | None:
        """The design; a run that beats it by only a little; or None if one does by more."""
        noise = _CLEAR * np.nan_to_num(np.hypot(design.sigma, design.errors)[:2])
        gains = self._goals(design) - np.reshape([self._goals(one) for one in runs], (-1, 2))
        # A tie in one goal counts, as at an end of the front that a bound holds.
        beating = np.flatnonzero((gains >= 0).all(axis=1) & (gains > noise).any(axis=1))
        if not len(beating):
            return design
        shares = ((gains[beating] - noise) / (self._scale + 1e-300)).max(axis=1)
        if shares.max() > _SAME * self._spacing:
            return None
        run = runs[beating[shares.argmax()]]
        return replace(design, x=run.x, outputs=run.outputs, errors=design.sigma)

    def _distinct(self, designs: list[Estimate]) -> list[Estimate]:
        """Without those that another equals or beats in both goals, and no more than asked for."""
        kept: list[Estimate] = []
        same = _SAME * self._extent / self._count
        for one in sorted(designs, key=lambda one: self._goals(one).tolist()):
            change = self._goals(one) - self._goals(kept[-1]) if kept else -np.inf * np.ones(2)
            if change[1] < -_CLEAR * one.errors[1] and (np.abs(change) > same).any():
                kept.append(one)
        return [kept[row] for row in spread_out(self._places(kept), np.empty(0), self._count, 0.0)]

    def _in_gaps(
        self, runs: list[Estimate], designs: list[Estimate], count: int, apart: float
    ) -> list[Estimate]:
        """Runs that no design nearly beats, and that are this share of the spacing from any."""
        slack = _CLEAR * self._noise + _ACCURACY * self._scale
        others = np.reshape([self._goals(one) for one in designs], (-1, 2))
        runs = [one for one in runs if not (others - slack <= self._goals(one)).all(axis=1).any()]
        places = self._places(runs), self._places(designs)
        return [runs[row] for row in spread_out(*places, count, apart * self._spacing)]

    def _measure_extent(self) -> Array:
        """0 if an end is missing, or as good as the other in both goals."""
        self._extent = np.zeros(2)
        if len(self._ends) == 2:
            first, second = self._ends[0], self._ends[1]
            extent = (self._goals(second) - self._goals(first)) * [1, -1]
            errors = _CLEAR * np.nan_to_num(np.hypot(first.errors, second.errors)[:2])
            self._extent += extent * (extent > errors + 1e-12 * np.abs(first.outputs[:2])).all()
        return self._extent

    def _goals(self, estimate: Estimate) -> Array:
        return np.asarray(estimate.outputs[:2] * [1.0, self._sign])

    def _places(self, designs: list[Estimate]) -> Array:
        """How far along the front each one lies, over a range of 2."""
        weights = np.array([-1.0, 1.0]) / np.where(self._scale > 0, self._scale, 1.0)
        return np.array([weights @ self._goals(one) for one in designs])

    @property
    def _scale(self) -> Array:
        """The extent; until it is known, that of the runs."""
        if self._extent.all() or not (runs := self._unbeaten_runs()):
            return self._extent
        return np.asarray(np.ptp([self._goals(one) for one in runs], axis=0))

    @property
    def _spacing(self) -> float:
        return 2 / float(self._count - 1)

    @property
    def _noise(self) -> Array:
        return np.zeros(2) if self._sigma is None else self._sigma[:2]
