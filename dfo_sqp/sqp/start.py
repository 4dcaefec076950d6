"""The first run of a solve, and the setting up of a descent: its survey, coordinates and model."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from noise_estimation.types import Array
from noise_estimation.verdict import BOUND_OVER_SIGMA

from ..problem.exchange import SEEDS, Outcome, Request, Runs
from ..problem.settings import Settings, noise_of_fit, noise_per_output
from ..problem.standard import Problem
from .core.comparison import best_run
from .core.frame import Frame
from .core.gather import spare_places
from .core.history import History
from .core.limits import Limits
from .core.noise import Noise
from .core.pool import Run, row_of
from .core.scaling import first_scale, may_be_logarithmic
from .core.space import Space
from .core.store import key_of
from .models.bfgs import BfgsModel
from .models.iterate import Iterate
from .models.least_squares import BfgsSquares, QuadraticSquares
from .models.quadratic import QuadraticModel
from .models.wide import WideModel
from .sampling.calibration import first_steps, glanced_noise, survey
from .sampling.speculative import cross_steps
from .status import Status
from .termination.tracker import Tracker
from .tuning import StartTuning as Tuning


class Start:
    """`known` are earlier runs. If there are any it is `warm`, and begins at the best of them."""

    def __init__(
        self, problem: Problem, settings: Settings, known: list[tuple[Array, Outcome]]
    ) -> None:
        self.problem, self._settings = problem, settings
        self._seed = settings.seed % SEEDS if settings.seeded else None
        usable = [(x, run) for x, run in known if run.values is not None and problem.admits(x)]
        self.known = [(x, run) for x, run in usable if run.seed == self._seed]
        self.other_seeds = [(x, run) for x, run in usable if run.seed != self._seed]
        self.warm = bool(self.known)
        self.batch = max(settings.batch // settings.start_count, 1)  # starts share the batch
        self.guess = first_scale(problem, settings.x_scale)
        self.given = np.isfinite(
            self.guess * (np.nan if settings.x_scale is None else settings.x_scale)
        )
        self.history: History | None = None
        self.inherited: Iterate | None = None  # from a solve with other limits

    def begin(self, tracker: Tracker) -> Runs[Frame | Status]:
        """Move onto the linear constraints, and run the start. A status ends the solve there."""
        problem = self.problem
        # Whole variables are on their lattice already, so only the others may move.
        movable = problem.slice_at(problem.start) if problem.lattice else problem
        start = Frame(movable, problem.start, self.guess).nearest_feasible()
        possible = start is not None
        if start is None:
            tracker.note("The linear constraints and the bounds contradict each other.")
            if problem.linear.strict.any():  # no run at all is allowed
                return Status.INFEASIBLE
            start = problem.start
        beside: list[tuple[Array, Outcome]] = []
        if not any((x == start).all() for x, _ in self.known):
            points, frame = start[None], self.frame_at(start)
            if possible and frame.size and not (self.warm or problem.lattice):
                points = np.vstack([start, self._opening(frame, self.batch - 1)])
            seeds = None if self._seed is None else (self._seed,) * len(points)
            (_, first), *beside = zip(points, (yield Request(points, 1, seeds)), strict=True)
            if first.values is not None:
                self.known.append((start, first))
            elif not self.known:
                return Status.SIMULATOR_FAILING
        start, history = self._open()
        for x, run in beside:
            history.add(x, run)
        frame = self.frame_at(start)
        if not possible:
            return Status.INFEASIBLE
        if frame.size == 0:
            met = self.limits.met(history.value_at(start), self._noise.bound[1:] + 1e-10)
            return Status.CONVERGED if met else Status.INFEASIBLE
        return Status.MAXITER if self._settings.maxiter == 0 else frame

    def set_up(self, frame: Frame, earlier: Noise | None = None) -> Runs[Iterate]:
        """An iterate at the frame's centre, with a model that is ready for its first fit."""
        history, seed, start = self.history, self._settings.seed, frame.centre
        assert history
        inherited, self.inherited = self.inherited, None
        if inherited and np.abs(inherited.frame.steps(start)).max() < Tuning.INHERITED_REACH:
            return inherited.continued(self.problem, start, history, self.limits)
        noise = replace(earlier or self._noise, current=False)
        yield from history.evaluate(start[None], slopes=True)  # another mode may have led here
        slopes, found = history.slopes.get(key_of(start)), None
        if slopes is not None and np.isfinite(slopes).all():
            noise = yield from glanced_noise(frame, history, noise, seed)
        else:
            first = frame.points(first_steps(frame, seed))
            spare = spare_places(sum(not history.knows(x) for x in first), self.batch)
            yield from history.evaluate(self._opening(frame, len(first) + spare))
            if np.isfinite(objective := history.value_at(start)[0]):
                wanted = max(self._settings.tol or 0.0, self._settings.rtol * abs(objective))
                found = yield from survey(frame, history, noise, self.given, seed, wanted=wanted)
        centre = history.value_at(start)
        if np.isnan(centre[0]):  # it has proved to be an outlier or a sentinel value
            best = history.points[best_run(history.values, self.limits)].copy()
            return (yield from self.set_up(frame.moved_to(best), earlier))
        large = frame.size > Tuning.MOST_FOR_REGRESSION
        kinds = (QuadraticSquares, BfgsSquares) if history.width else (QuadraticModel, BfgsModel)
        model = (kinds[1] if large or not found else kinds[0])(centre, frame.size)
        if found:
            # Sizes, rates and concentrations act through powers, which logarithms make smoother.
            chosen = may_be_logarithmic(self.problem) & ~self.given
            chosen &= ~found.straighter_as_they_are(history)
            frame, noise = found.frame.with_logarithms(chosen), found.noise
            history.recall(np.vstack([start, found.points]))
            model.observe(found.stencil(frame), found.points, frame.centre, history)
        return Iterate(frame, model, history, noise, self.limits, self.given)

    def wide_model(self, space: Space, x: Array, more: Sequence[Run] = ()) -> WideModel:
        """A model of all runs so far and some `more`, centred on the run at x."""
        history = self.history
        assert history
        rows = np.hstack([history.values, history.residuals_at(history.points)])
        runs = [
            (point, history.seed, row)
            for point, row in zip(history.points.copy(), rows, strict=True)
        ]
        runs += [*((point, run.seed, row_of(run)) for point, run in self.other_seeds), *more]
        places = space.coordinates(np.array([point for point, _, _ in runs]))
        order = np.argsort(-np.linalg.norm(places - space.coordinates(x), axis=1), kind="stable")
        model = WideModel(space, history, self.limits)
        # Runs on other seeds have been averaged before, and the latest are the most telling.
        order = np.arange(len(runs)) if self.other_seeds else order
        model.pool.add_runs([runs[row] for row in order], places[order])
        model.centre = model.pool.entries[-1]
        return model

    def _opening(self, frame: Frame, places: int) -> Array:
        """The survey's first runs, and then cross terms, as many as there are `places`."""
        steps = first_steps(frame, self._settings.seed)
        if frame.size <= Tuning.MOST_FOR_REGRESSION and places > len(steps):
            steps = np.vstack([steps, cross_steps(steps[: frame.size], frame.region(), places)])
        return frame.points(steps[:places])

    def frame_at(self, start: Array) -> Frame:
        return Frame(self.problem, start, self.guess_at(start))

    def guess_at(self, x: Array) -> Array:
        own = first_scale(replace(self.problem, start=x), self._settings.x_scale)
        # A point that earlier runs have reached may lie near 0 by chance.
        return np.maximum(own, self.guess)

    def _open(self) -> tuple[Array, History]:
        """Take in the runs known so far. Returns the best of them, which is the start."""
        self.limits = limits = Limits(*self.problem.limits(self.known[0][1].sizes))
        # Where the user gives derivatives, the start must be a run that has them.
        starts = [(x, run) for x, run in self.known if run.slopes is not None] or self.known
        start, first = starts[best_run(np.array([run.values for _, run in starts]), limits)]
        assert first.values is not None
        capacity = Tuning.CAPACITY[0] + Tuning.CAPACITY[1] * min(
            start.size, Tuning.MOST_FOR_REGRESSION
        )
        # A linear constraint may tie a continuous variable to a whole one.
        whole, rows = self.problem.whole, self.problem.linear.matrix
        movable = ~whole & ~(rows.any(axis=0) & whole.any())
        self.history = history = History(movable, limits, capacity + 6 * start.size, self._seed)
        # The history keeps the latest, so the nearest come last.
        spread = np.ptp([x for x, _ in self.known], axis=0) + 1e-300
        for x, run in sorted(self.known, key=lambda one: -np.abs((one[0] - start) / spread).sum()):
            if run is not first:
                history.add(x, run)
        history.add(start, first)
        stated, each = self._settings.noise, None
        if stated is not None and first.residuals is not None:
            bounds = noise_of_fit(stated, first.residuals.size, limits.lower.size)
            # The cost's noise falls with the residuals, so it has no bound of its own.
            stated, each = np.append(np.nan, bounds[1]), bounds[0] / BOUND_OVER_SIGMA
        elif stated is not None:
            stated = noise_per_output(stated, first.values.size)
        self._noise = Noise.unknown(first.values, stated, each)
        return start, history
