"""The stochastic mode on a lattice: its steps end on the best slices, and on their rivals."""

from collections import Counter
from dataclasses import replace
from typing import Any

import numpy as np

from noise_estimation.types import Array, Mask

from ..problem.exchange import Runs
from ..sqp.core.comparison import Progress
from ..sqp.core.merit import Merit
from ..sqp.loop import Kind
from ..sqp.models.posterior import LocalPosterior
from ..sqp.modes.stochastic import Stochastic
from ..sqp.sampling.replicates import sample
from ..sqp.steps.design import design_around
from ..sqp.steps.step import Step
from ..sqp.steps.subproblem import Planner
from ..sqp.tuning import AIM, OPTIMISM, STEP_CAUTION, TOLERATED_SHARE, WIDE_RADIUS
from ..sqp.tuning import LatticeModeTuning as Tuning
from .slices import SliceFinder


class LatticeMode(Stochastic):
    """`finished` has, for each slice whose continuous variables have been solved, its objective.

    `visits` counts the steps that have ended on each slice.
    """

    kind = Kind.LATTICE

    def __init__(self, *arguments: Any, finished: dict[bytes, float]) -> None:
        super().__init__(*arguments)
        self.finished, self.visits = finished, Counter[bytes]()
        self._polled: set[bytes] = set()
        self._retried: set[bytes] = set()

    def key(self, x: Array) -> bytes:
        """The name of a point's slice."""
        return x[self.model.space.problem.whole].tobytes()

    @property
    def neighbours(self) -> Array:
        """The best point of each slice that is one step from the centre's."""
        return np.asarray(self._slices.points[self._slices.beside])

    def poll(self) -> Runs[set[bytes] | None]:
        """Run the points that must prove no better than the centre. Returns their slices,
        or None if nothing was left to do.

        Another option of a choice moves the best values of all other variables, and nothing says
        where to. So it gets runs all round, from which the model can learn that.
        """
        model, labels, points = self.model, self.model.space.labels, []
        first, self._polled = not self._polled, self._polled | {b""}
        for x in self._finder.poll():
            if self.key(x) not in self._polled and not model.history.knows(x):
                points.append(x)
            if (x != model.centre.x)[labels].any() and x[labels].tobytes() not in self._polled:
                points += list(design_around(model, x, model.space.size, Tuning.AROUND, self._rng))
            self._polled |= {self.key(x), x[labels].tobytes()}
        if not (points or first):
            return None
        self._progress = Progress()
        yield from sample(model, np.array(points), 1, False, self._rng)
        return set(map(self.key, points))

    def retry_neighbours(self) -> Runs[bool]:
        """A neighbour's failed run may have been bad luck or an outage. True if one works now."""
        model = self.model
        failed = np.reshape(model.history.failures, (-1, model.centre.x.size))
        keys = set(map(self.key, self.neighbours)) - set(map(self.key, model.pool.points))
        points = {self.key(x): x for x in failed if self.key(x) in keys - self._retried}
        self._retried |= set(points)
        entries = yield from sample(model, np.array(list(points.values())), 1, False, self._rng)
        return any(entries)

    def challenger(self) -> Array | None:
        """A point of an unfinished slice that is better by the model, or too close to call.

        One run and a model may misjudge what a slice's continuous variables can still gain. Nor
        can the model tell that none of their values meets the limits, since it knows only the
        places that have been run. So a neighbour's violation does not count against it here.
        """
        slices, gain = self._slices, self._accuracy.gain(self.incumbent)
        scores = np.where(slices.beside, slices.values[:, 0], slices.scores(self._price, 0.0))
        scores[[self.key(x) in self.finished for x in slices.points]] = np.inf
        margin = Tuning.CLOSE if len(self.finished) <= Tuning.MOST_CLOSE_CALLS else -AIM
        return slices.points[scores.argmin()] if scores.min() < self._bar + margin * gain else None

    def rival_option(self, searched: set[bytes]) -> Array | None:
        """The best point with choices that are not yet `searched`, which it is added to.

        The model learns mostly of the centre's options, and may miss how far another can go.
        """
        model, slices, labels = self.model, self._slices, self.model.space.labels
        if not labels or model.space.size == 0 or len(searched) > Tuning.MOST_RIVALS:
            return None
        searched.add(model.centre.x[labels].tobytes())
        scores = slices.scores(self._price, 0.0)
        scores[[x[labels].tobytes() in searched for x in slices.points]] = np.inf
        if not scores.min() < np.inf:
            return None
        searched.add((x := slices.points[scores.argmin()])[labels].tobytes())
        return np.asarray(x)

    def _subproblem(self, local: LocalPosterior) -> Step:
        return super()._subproblem(local) if self.model.space.size else self._no_step(local)

    def _no_step(self, local: LocalPosterior) -> Step:
        none, weights = np.empty((0, 0)), np.eye(1, self.model.outputs)[0]
        merit = Merit(self.model.limits, np.zeros(weights.size - 1))
        return Step(
            np.empty(0), local.value, 0.0, 0.0, merit, weights, none, np.empty(0), none, False
        )

    def _priced(self, step: Step, local: LocalPosterior) -> Merit:
        sizes = local.sizes()
        return Merit(
            self.model.limits,
            np.maximum(2 * step.merit.penalties, Tuning.PENALTY * sizes[0] / sizes[1:]),
        )

    def _outlook(self, row: int) -> tuple[float, Array]:
        model, local, free = self.model, self._local, self.model.space.continuous
        margins = self._margins(local.value_error, local.sigma)
        self._finder = SliceFinder(model, self._step, self._price, margins, local.offset)
        self._slices = self._finder.found(self._rng if self._polled else None)
        self._score = float(self._scores(self._price)[row] - model.errors[row, 0])
        excess, weights = 0.0, np.eye(1, model.outputs)[0]
        if free.any():
            own, whole = (
                model.at_entry(row, np.diag(model.lengths)[free]),
                model.region(model.centre.x),
            )
            region = replace(
                whole, low=whole.low[free], high=whole.high[free], rows=whole.rows[:, free]
            )
            limits, flattest = model.limits.tightened(1.1 * margins), 1e-3 * own.value_error
            step = Planner(self._step.weights).plan(own, limits, region, WIDE_RADIUS, flattest)
            excess, weights = self._excess(own, step), weights if step.elastic else step.weights
        rivals = self._slices.scores(self._price, 1.0)[1:]
        return max(excess, self._score - rivals.min(initial=np.inf)), weights

    @property
    def least_better(self) -> float:
        """The least gain for which another slice is preferred."""
        accuracy, incumbent = self._accuracy, self.incumbent
        asked = (accuracy.asked(incumbent) or 0.0) / 2
        return max(incumbent.floor, asked, TOLERATED_SHARE * accuracy.gain(incumbent))

    @property
    def _bar(self) -> float:
        """The merit that a slice must come under to be better."""
        return min(self._score, *self.finished.values(), np.inf) - self.light * self.least_better

    def _open(self) -> Mask:
        """The slices at whose points a run could tell something new."""
        points, known = self._slices.points, self.model.history.knows
        fresh = [self.key(x) not in self.finished and not known(x) for x in points]
        return np.asarray(np.array(fresh) & self.model.promising(points) | (not self.light))

    def _targets(self) -> Array:
        slices, price, fresh = self._slices, self._price, self._open()
        keys = [self.key(x) for x in slices.points]
        visits = np.array([self.visits[key] for key in keys])
        plain, cautious = slices.scores(price, 0.0), slices.scores(price, -STEP_CAUTION)
        hopeful = slices.scores(price, OPTIMISM / (1 + visits * self.light))
        # Within the centre's slice, differences take the last digits more cheaply.
        plain[0] += AIM * self._accuracy.gain(self.incumbent)
        rows: list[int] = []
        for scores, eligible in (
            (cautious, (plain < self._bar) | (not self.light)),
            (hopeful, hopeful < self._bar),
        ):
            eligible &= fresh
            eligible[rows] = False
            eligible[0] &= scores is cautious
            rows += [int(np.where(eligible, scores, np.inf).argmin())] * bool(eligible.any())
        if not self.light and self._nearly_settled:
            rows += [
                row
                for row in np.flatnonzero(slices.beside & (visits == 0)).tolist()
                if row not in rows
            ]
        return np.asarray(slices.points[rows])

    def _design(self, targets: Array, count: int, replicates: int) -> Array:
        self.visits.update(map(self.key, targets))
        return super()._design(targets, count, replicates)

    def _checked(self) -> bool:
        return all(self.visits[self.key(x)] for x in self.neighbours)

    def _spent(self) -> bool:
        patience = Tuning.PATIENCE * (self.model.space.width + 2)
        return self._progress.idle > patience or not len(self._targets())

    def _least_gain(self) -> float:
        return (
            self._score - self._bar
            if self.model.space.continuous.sum() == 0
            else super()._least_gain()
        )
