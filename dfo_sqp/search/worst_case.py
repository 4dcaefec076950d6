"""A solve in which some outputs are the highest of pieces that the simulator gives.

A maximum has kinks, and its pieces have none. So a limit on it becomes a limit on each piece. A
goal becomes a further variable t, which is minimized with each piece at most t (the epigraph form).
The simulator never sees t, and points that differ only in it share one run.
"""

from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass, replace

import numpy as np

from noise_estimation.types import Array, Indices

from ..problem.constraints import MOST_CONSTRAINTS, Block
from ..problem.exchange import Outcome, Request, Runs
from ..problem.settings import Settings, noise_per_output
from ..problem.standard import Problem
from ..sqp.core.comparison import best_run
from ..sqp.core.estimate import Estimate
from ..sqp.core.gather import Task
from ..sqp.core.history import History
from ..sqp.core.limits import Limits
from ..sqp.core.scaling import first_scale
from ..sqp.core.sentinels import Sentinels
from ..sqp.status import Status
from ..sqp.termination.tracker import Tracker
from ..sqp.tuning import BEYOND_LUCK
from .starts import Starts

Known = list[tuple[Array, Outcome]]


@dataclass(frozen=True)
class Pieces:
    """The objective, or a `block` of constraints, is `sign` times the highest of some pieces.

    Those are a run's `rows` of this `name`, times each of the `factors`. A block that is None is
    the objective. `offset` is the output's place in a block that has several.
    """

    name: str
    factors: tuple[float, ...] = (1.0,)
    sign: float = 1.0
    block: int | None = None
    offset: int = 0

    def of(self, run: Outcome) -> Array:
        return np.outer(self.factors, (run.rows or {}).get(self.name, ())).ravel()

    def output(self, sizes: tuple[int, ...]) -> int:
        return 0 if self.block is None else 1 + sum(sizes[: self.block]) + self.offset


class _Unsteady(Exception):
    """A run has another number of pieces than the first."""


class _Epigraph:
    """Turns the problem, its runs and its answers to and from the form that has the pieces.

    `owners` has, for each output of that form, the output that it is or is a piece of.
    """

    def __init__(self, problem: Problem, worst: Sequence[Pieces], first: Outcome) -> None:
        assert first.values is not None
        self._stated, self._start = problem, float(first.values[0])
        lower, upper = problem.limits(first.sizes)
        self._worst: dict[int, Pieces] = {}
        for one in worst:
            # Only a limit from above on a maximum holds for each of its pieces.
            output, side = one.output(first.sizes), lower if one.sign > 0 else upper
            usable = np.isinf(side[output - 1]) if output else one.sign > 0 and not problem.fit
            # Kinks hinder only continuous variables, and t would be the one such variable.
            usable = usable and bool(output or not problem.whole.all())
            if usable and one.of(first).size > 1:
                self._worst[output] = one
        self._counts = {output: one.of(first).size for output, one in self._worst.items()}
        self.lifted = 0 in self._worst
        plain = [k for k in range(1, first.values.size) if k not in self._worst]
        parts = np.repeat(list(self._counts), list(self._counts.values()))
        self.owners: Indices = np.concatenate([[0], plain, parts]).astype(np.intp)
        self._plain = np.array([0, *plain])
        sides = np.append(-np.inf, lower)[self.owners[1:]], np.append(0.0, upper)[self.owners[1:]]
        self.problem = replace(problem, blocks=[Block("pieces", *sides)])
        self._spread = float(np.ptp(self._worst[0].of(first))) if self.lifted else 0.0
        if self.lifted:
            self.problem = self._with_height(self.problem)

    @property
    def usable(self) -> bool:
        return (
            bool(self._worst)
            and self.owners.size + len(self._stated.linear.matrix) <= MOST_CONSTRAINTS
        )

    def settings(self, settings: Settings, outputs: int) -> Settings:
        if settings.noise is not None and not self._stated.fit:
            noise = noise_per_output(settings.noise, outputs)[self.owners]
            settings = replace(settings, noise=np.append(noise[0] * (not self.lifted), noise[1:]))
        elif settings.noise is not None and settings.noise.size > 1:
            settings = replace(settings, noise=None)
        if not self.lifted:
            return settings
        scale = np.nan * self._stated.start if settings.x_scale is None else settings.x_scale
        length = self._spread or first_scale(self.problem)[-1]
        starts = settings.starts
        if not isinstance(starts, int):
            starts = np.column_stack([starts, np.full(len(starts), self._start)])
        return replace(settings, x_scale=np.append(scale, length), starts=starts)

    def point(self, x: Array, run: Outcome) -> Array:
        """The point of this form for a run, with t on its highest piece."""
        return np.append(x, 0.0 if run.values is None else run.values[0]) if self.lifted else x

    def seen(self, point: Array) -> Array:
        """The part of a point, or of rows of them, that the simulator sees."""
        return point[..., : self._stated.start.size]

    def outcome(self, point: Array, run: Outcome) -> Outcome:
        if run.values is None:
            return run
        values = [run.values[self._plain]]
        for output, one in self._worst.items():
            if (pieces := one.of(run)).size != self._counts[output]:
                raise _Unsteady
            values.append(one.sign * pieces if output else pieces - point[-1])
        values[0][0] = point[-1] if self.lifted else values[0][0]
        return replace(
            run, values=np.concatenate(values), sizes=(self.owners.size - 1,), slopes=None
        )

    def estimate(self, found: Estimate) -> Estimate:
        """Each output takes the value and the errors of its highest piece."""
        outputs = found.outputs + (self.owners == 0) * self.lifted * found.outputs[0]
        rows = np.zeros(self._plain.size + len(self._worst) - self.lifted, np.intp)
        rows[self._plain] = np.arange(self._plain.size)
        for output, one in self._worst.items():
            own = 1 + np.flatnonzero(self.owners[1:] == output)
            rows[output] = own[(one.sign * outputs[own]).argmax()]
        prices = np.bincount(self.owners[1:], found.multipliers, rows.size)[1:]
        return replace(
            found,
            x=self.seen(found.x),
            outputs=outputs[rows],
            errors=found.errors[rows],
            sigma=found.sigma[rows],
            multipliers=np.asarray(prices, dtype=np.float64),
            jumps=None if found.jumps is None else found.jumps[rows],
        )

    def _with_height(self, problem: Problem) -> Problem:
        broken, resolution = problem.broken, problem.resolution
        return replace(
            problem,
            start=np.append(problem.start, self._start),
            lower=np.append(problem.lower, -np.inf),
            upper=np.append(problem.upper, np.inf),
            linear=replace(problem.linear, matrix=np.pad(problem.linear.matrix, [(0, 0), (0, 1)])),
            resolution=None if resolution is None else np.pad(resolution, [(0, 0), (0, 1)]),
            broken=(lambda point: broken(point[:-1])) if broken else None,
            epigraph=True,
        )


class WorstCase:
    """As `Starts`. Where the number of pieces is not steady, it solves the problem as stated."""

    def __init__(
        self, worst: Sequence[Pieces], problem: Problem, settings: Settings, known: Known
    ) -> None:
        self._worst, self._problem, self._settings = worst, problem, settings
        self._known, self._warm = list(known), bool(known)
        self._heights: dict[tuple[bytes, int | None], tuple[set[float], Outcome]] = {}
        self._form: _Epigraph | None = None
        self._search = Starts(problem, settings, known)
        self.tracker = Tracker(settings.maxiter)

    @property
    def histories(self) -> list[History]:
        """With the points of their sentinel values as the simulator saw them."""
        histories = list(map(copy, self._search.histories))
        for one in histories if self._form else ():
            runs, one.sentinels = one.sentinels.runs, Sentinels()
            one.sentinels.runs = [(x[: self._problem.start.size], cause) for x, cause in runs]
        return histories

    @property
    def converged(self) -> bool:
        return self._search.converged

    def run(self) -> Runs[Status]:
        task = Task(self._search.run())
        if task.request and not any(run.values is not None for _, run in self._known):
            yield from self._answered(task.request.part([0]))
        first = next((run for _, run in self._known if run.values is not None), None)
        form = _Epigraph(self._problem, self._worst, first) if first else None
        try:
            if form and first and form.usable:
                points = [(form.point(x, run), run) for x, run in self._known]
                known = [(point, form.outcome(point, run)) for point, run in points] * self._warm
                settings = form.settings(self._settings, sum(first.sizes) + 1)
                self._form, self._search = form, Starts(form.problem, settings, known)
                return (yield from self._followed(Task(self._search.run())))
        except _Unsteady:
            self._form, self._search = None, Starts(self._problem, self._settings, self._known)
            task = Task(self._search.run())
        return (yield from self._followed(task))

    def best(self, status: Status, unseen: Known) -> Estimate | None:
        found = self._search.best(status, [] if self._form else unseen)
        runs = [(x, run) for x, run in (*self._known, *unseen) if run.values is not None]
        if not (self._form and runs):
            return found
        table = np.array([run.values for _, run in runs])
        limits, unknown = Limits(*self._problem.limits(runs[0][1].sizes)), np.nan * table[0]
        row = best_run(table, limits)
        run = Estimate(runs[row][0], table[row], unknown, unknown, unknown[1:])
        if found is None:
            return run
        found = self._form.estimate(found)
        # A run that lies under t by far, or above it, may be the better for the problem as stated.
        lower = table[row, 0] < found.outputs[0] - BEYOND_LUCK * np.nan_to_num(found.sigma[0])
        better = limits.met(table[row]) and (lower or not limits.met(found.outputs))
        if status == Status.CONVERGED or not better:
            return found
        return replace(found, x=run.x, outputs=run.outputs, errors=found.sigma)

    def minima(self) -> list[tuple[Estimate, int]]:
        return [(self._stated(one), count) for one, count in self._search.minima()]

    def _stated(self, estimate: Estimate) -> Estimate:
        return self._form.estimate(estimate) if self._form else estimate

    def _followed(self, task: Task[Status]) -> Runs[Status]:
        own, tracker, shown = self._search.tracker, self.tracker, 0
        while task.request:
            task.send((yield from self._answered(task.request)))
            tracker.iterates += map(self._stated, own.iterates[shown:])
            tracker.notes, tracker.remark, shown = own.notes, own.remark, len(own.iterates)
        return task.result

    def _answered(self, request: Request) -> Runs[list[Outcome]]:
        """A run serves every t. The same point with the same t is asked for as a replicate."""
        form = self._form
        points = form.seen(request.points) if form else request.points
        keys = [(x.tobytes(), request.seed(row)) for row, x in enumerate(points)]
        heights = request.points[:, -1].tolist()
        fresh = {
            key: row
            for row, key in enumerate(keys)
            if key not in self._heights or heights[row] in self._heights[key][0]
        }
        if rows := sorted(fresh.values()):
            outcomes = yield replace(request, points=points).part(rows)
            for row, run in zip(rows, outcomes, strict=True):
                self._known.append((points[row], run))
                self._heights[keys[row]] = self._heights.get(keys[row], (set[float](),))[0], run
        # The first run is made before the form is known, and is then asked for once more.
        for key, height in zip(keys, heights, strict=True) if self._search.histories else ():
            self._heights[key][0].add(height)
        runs = [self._heights[key][1] for key in keys]
        return list(map(form.outcome, request.points, runs)) if form else runs
