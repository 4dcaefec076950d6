"""A solve from one start: the survey, and then descents in one mode after another."""

from collections import Counter
from collections.abc import Sequence
from copy import deepcopy
from dataclasses import replace

import numpy as np

from noise_estimation.types import Array

from ..problem.exchange import SEEDS, Outcome, Request, Runs
from ..problem.settings import Settings, noise_of_fit, noise_per_output
from ..problem.standard import Problem
from .core.comparison import Incumbent, best_run
from .core.estimate import Estimate
from .core.frame import Frame
from .core.history import FailingEverywhere, History
from .core.limits import Limits
from .core.noise import NoiseLevels
from .core.scaling import first_scale
from .loop import Kind, Mode, descend
from .models.iterate import Iterate
from .modes.nonsmooth import Nonsmooth
from .modes.smooth import Smooth
from .modes.stochastic import Stochastic
from .modes.transitions import what_follows
from .sampling.across import residuals_across
from .sampling.sampler import Sampler
from .start import MOST_FOR_REGRESSION, StartIsSentinel, opening_points, survey
from .status import Reason, Status
from .steps.stepper import Pace, Stepper
from .termination.averaging import Averaging
from .termination.tracker import Standing, Tracker

# The floor is set this far under `tol`, since a model only estimates what is left to gain.
_TOL_SHARE = 0.3
# A minimum that is not the lowest is found only to this share of its height above that.
_GAP_SHARE = 0.002
# Noise alone spreads the values over two noise bounds.
_FLAT = 2.0
# One run that its replicate contradicts may lie right on a jump. This many show a simulator that lies.
_LIES = 2
_LEAST_CAPACITY = 300


class Solver:
    """`run` yields requests for runs and returns a status. `best` may be asked at any time.

    The path depends on the outcomes alone, never on the budget, so a journal can replay it.
    Further starts have a `number`, which gives each its own random choices.
    """

    def __init__(
        self,
        problem: Problem,
        settings: Settings,
        known: list[tuple[Array, Outcome]],
        number: int = 0,
        pace: Pace = Pace.BOLD,
    ) -> None:
        self.problem, self.settings = problem, settings
        self.tracker = Tracker(settings.maxiter)
        self.start = problem.start
        self._rng = np.random.default_rng([settings.seed, number] if number else settings.seed)
        self._seed = settings.seed % SEEDS if settings.seeded else None
        self._known = [
            (x, run)
            for x, run in known
            if run.values is not None and run.seed == self._seed and problem.admits(x)
        ]
        self._warm = bool(self._known)
        self._pace = Pace.SHORT if self._warm and pace == Pace.BOLD else pace
        self._first_stepper: Stepper | None = None
        self.scale = np.ones(self.start.size)
        # Starts share the batch.
        self._batch = max(settings.batch // settings.start_count, 1)
        self._lowest, self._guess = np.inf, np.ones(self.start.size)
        self._opened: tuple[History, NoiseLevels, Limits] | None = None

    @property
    def converged(self) -> bool:
        """Whether an answer already detected, should the budget end now."""
        leader = self.tracker.leader
        if leader is None or self.tracker.standing != Standing.SETTLED:
            return False
        return leader.better_run(self._trusted()[1]) is None

    @property
    def histories(self) -> list[History]:
        return [self._opened[0]] if self._opened else []

    def second_pace(self, status: Status) -> Pace | None:
        """How a second start should set out after this status, if one is worth its runs."""
        if not self._first_stepper or self._warm:
            return None
        if status == Status.INFEASIBLE:
            return Pace.FEASIBLE_FIRST
        averaged = bool(self.tracker.remark)
        doubted = status == Status.CONVERGED and self._first_stepper.overreached and not averaged
        return Pace.SHORT if doubted else None

    def trail(self, lowest: float) -> None:
        """Note the lowest value that another start has reached."""
        self._lowest = lowest

    def _coarsest(self, objective: float) -> float:
        tol = max(self.settings.tol or 0.0, self.settings.ftol * objective)
        return max(_TOL_SHARE * tol, _GAP_SHARE * (objective - self._lowest))

    def run(self) -> Runs[Status]:
        try:
            frame = yield from self._begin()
            return frame if isinstance(frame, Status) else (yield from self._solve(frame))
        except FailingEverywhere:
            return Status.CONVERGED if self.converged else Status.SIMULATOR_FAILING

    def _solve(self, frame: Frame) -> Runs[Status]:
        """Descend, audit the ending, and look up what follows, until that is a status."""
        iterate = yield from self._surveyed(frame)
        self._averaging = averaging = Averaging(self.tracker, iterate, self.settings.tol, self._rng)
        mode: Mode = self._smooth(iterate, self._pace)
        yield from averaging.measure_seeds(frame.centre)
        visits: Counter[bytes] = Counter()
        if averaging.blind():
            assert isinstance(mode, Smooth)
            yield from mode.replan()
            if (yield from averaging.wanted(iterate, mode.incumbent)):
                mode = Stochastic(iterate, mode.incumbent, averaging, self.tracker, self._rng)
        while True:
            ending = yield from descend(mode, self.tracker)
            if ending.reason == Reason.MAXITER:
                return Status.MAXITER
            iterate, incumbent = mode.iterate, mode.incumbent
            if ending.reason == Reason.STATIONARY and mode.kind != Kind.STOCHASTIC:
                if mode.kind == Kind.NONSMOOTH:
                    incumbent = yield from self._completed(iterate, incumbent)
                self.tracker.lead(incumbent, Standing.TENTATIVE)
                self._note_if_flat(iterate)
                if not iterate.has_binary_constraint and (
                    yield from averaging.wanted(iterate, incumbent)
                ):
                    ending = replace(ending, reason=Reason.HEAVY_NOISE)
            following = what_follows(mode.kind, ending, visits, iterate.frame.size)
            if isinstance(following, Status):
                return following
            if following == Kind.SMOOTH:
                rescale = ending.reason == Reason.WRONG_LENGTHS
                frame = iterate.frame_at(ending.x)
                mode = self._smooth(
                    (yield from self._surveyed(frame, iterate.noise, rescale)), Pace.SHORT
                )
            elif following == Kind.NONSMOOTH:
                mode = Nonsmooth(
                    iterate, ending.x, self._guess, self._rng, self._coarsest, self.tracker
                )
            else:
                mode = Stochastic(iterate, incumbent, averaging, self.tracker, self._rng)

    def _smooth(self, iterate: Iterate, pace: Pace) -> Smooth:
        sampler = Sampler(iterate, self._rng, self._batch)
        stepper = Stepper(iterate, sampler, pace, self._coarsest)
        self._first_stepper = self._first_stepper or stepper
        return Smooth(iterate, sampler, stepper, self._averaging, self.tracker, self._rng)

    def _note_if_flat(self, iterate: Iterate) -> None:
        spread = np.ptp(iterate.history.values[:, 0])
        if spread <= _FLAT * iterate.noise.bound[0] and not iterate.model.given[0]:
            self.tracker.note(
                "But the objective never changed beyond its noise, near or far. If it should, "
                "check that it uses x, or start elsewhere."
            )

    def _completed(self, iterate: Iterate, incumbent: Incumbent) -> Runs[Incumbent]:
        """A rough descent's answer. Facets resolve less than runs may, and know no Jacobian."""
        found = incumbent.estimate
        noise = float(np.append(1.0, np.abs(found.multipliers)) @ found.sigma)
        finer = replace(incumbent, floor=min(incumbent.floor, noise))
        found = finer.best_of([], *self._trusted())
        if self.problem.fit:
            fitted = yield from residuals_across(iterate.frame_at(found.x), iterate.history)
            found = replace(found, residuals=fitted)
        return replace(incumbent, estimate=found)

    def _begin(self) -> Runs[Frame | Status]:
        """Move onto the linear constraints, and run the start."""
        problem, settings = self.problem, self.settings
        scale = (
            first_scale(problem, problem.start) if settings.x_scale is None else settings.x_scale
        )
        start = Frame(problem, self.start, scale).nearest_feasible()
        possible = start is not None
        if start is None:
            self.tracker.note("The linear constraints and the bounds contradict each other.")
            if problem.linear.strict.any():  # no run at all is allowed
                return Status.INFEASIBLE
            start = self.start
        beside: list[tuple[Array, Outcome]] = []
        if not any((x == start).all() for x, _ in self._known):
            points, frame = start[None], self._frame_at(start, scale)
            if self._batch > 1 and possible and frame.size and not self._warm:
                points = np.vstack([start, opening_points(frame, settings.seed, self._batch - 1)])
            seeds = None if self._seed is None else (self._seed,) * len(points)
            (_, first), *beside = zip(points, (yield Request(points, 1, seeds)), strict=True)
            if first.values is not None:
                self._known.append((start, first))
            elif not self._known:
                return Status.SIMULATOR_FAILING
        start, history, noise, limits = self._open()
        for x, run in beside:
            history.add(x, run)
        frame = self._frame_at(start, scale)
        self._guess = frame.scale
        if not possible:
            return Status.INFEASIBLE
        if frame.size == 0:
            met = limits.met(history.value_at(start), noise.bound[1:] + 1e-10)
            return Status.CONVERGED if met else Status.INFEASIBLE
        if settings.maxiter == 0:
            return Status.MAXITER
        return frame

    def _frame_at(self, start: Array, scale: Array) -> Frame:
        problem = self.problem
        if self.settings.x_scale is None:
            scale = np.maximum(scale, np.minimum(np.abs(start), problem.upper - problem.lower))
        return Frame(problem, start, scale)

    def _surveyed(
        self, frame: Frame, known: NoiseLevels | None = None, rescale: bool = True
    ) -> Runs[Iterate]:
        """An iterate at the frame's centre. `known` is an earlier descent's noise."""
        assert self._opened
        settings, (history, noise, limits) = self.settings, self._opened
        # Each descent has its own belief, since the noise may differ from place to place.
        noise = deepcopy(known or noise)
        noise.expire()
        rescale = rescale and settings.x_scale is None
        while True:
            try:
                frame, model = yield from survey(
                    frame, history, noise, settings.seed, rescale, self._batch
                )
                break
            except StartIsSentinel:
                frame = frame.moved_to(history.points[best_run(history.values, limits)].copy())
        self.scale = frame.scale
        return Iterate(frame, model, history, noise, limits)

    def _open(self) -> tuple[Array, History, NoiseLevels, Limits]:
        """Take in the runs known so far. The best of them is the start."""
        limits = Limits(*self.problem.limits(self._known[0][1].sizes))
        # Where the user gives derivatives, the start must be a run that has them.
        starts = [(x, run) for x, run in self._known if run.slopes is not None] or self._known
        start, first = starts[best_run(np.array([run.values for _, run in starts]), limits)]
        assert first.values is not None
        capacity = _LEAST_CAPACITY + 30 * min(start.size, MOST_FOR_REGRESSION) + 2 * start.size
        history = History(start.size, first.values.size, capacity, self._seed)
        # The history keeps the latest, so the nearest come last.
        spread = np.ptp([x for x, _ in self._known], axis=0) + 1e-300
        for x, run in sorted(self._known, key=lambda one: -np.abs((one[0] - start) / spread).sum()):
            if run is not first:
                history.add(x, run)
        history.add(start, first)
        stated = self.settings.noise
        if stated is None:
            noise = NoiseLevels(first.values, None)
        elif first.residuals is None:
            noise = NoiseLevels(first.values, noise_per_output(stated, first.values.size))
        else:
            bounds = noise_of_fit(stated, first.residuals.size, limits.lower.size)
            noise = NoiseLevels.of_fit(first.values, first.residuals, bounds)
        self._opened = history, noise, limits
        return start, *self._opened

    def best(self, status: Status, unseen: list[tuple[Array, Outcome]]) -> Estimate | None:
        """The point to return. `unseen` are runs of a batch that the solver has not been sent."""
        tracker, leader = self.tracker, self.tracker.leader
        if leader and status == Status.CONVERGED:
            return leader.estimate
        extra = [(x, run) for x, run in unseen if run.values is not None]
        if leader:
            tentative = tracker.standing == Standing.TENTATIVE and status != Status.UNBOUNDED
            outliers = {x.tobytes() for x, _ in self.histories[0].outliers}
            earlier = [
                one for one in tracker.iterates * tentative if one.x.tobytes() not in outliers
            ]
            return leader.best_of(earlier, *self._trusted(extra))
        extra = self._known * (self._opened is None) + extra
        points, values = [x for x, _ in extra], [run.values for _, run in extra]
        if self._opened:
            history = self._opened[0]
            points, values = [*history.points, *points], [*history.values, *values]
        elif not extra:
            return None
        table = np.array(values)
        row, unknown = best_run(table, self.limits(extra)), np.full(table.shape[1], np.nan)
        sigma = self._opened[1].sigma if self._opened and self._opened[1].known else unknown
        return Estimate(points[row], table[row], sigma, sigma, unknown[1:])

    def limits(self, runs: list[tuple[Array, Outcome]]) -> Limits:
        """The limits on the outputs, whose number the first good run shows."""
        if self._opened:
            return self._opened[2]
        sizes = next(run.sizes for _, run in (*self._known, *runs) if run.values is not None)
        return Limits(*self.problem.limits(sizes))

    def _trusted(self, unseen: Sequence[tuple[Array, Outcome]] = ()) -> tuple[Array, Array]:
        """The runs that may be returned. Of a simulator that lies, only confirmed ones may."""
        (history,) = self.histories
        points, values = self.tracker.rivals(history)
        if len(history.outliers) < _LIES:
            for x, run in unseen:
                if (
                    run.values is not None
                    and run.seed == self._seed
                    and history.ordinary(run.values)
                ):
                    points, values = np.vstack([points, x]), np.vstack([values, run.values])
            return points, values
        kept = [row == 0 or history.confirmed(x) for row, x in enumerate(points)]
        return points[kept], values[kept]
