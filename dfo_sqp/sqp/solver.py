"""A solve from one start: the survey, and then descents in one mode after another."""

from collections import Counter

import numpy as np

from noise_estimation.types import Array

from ..problem.exchange import Outcome, Runs
from ..problem.settings import Settings
from ..problem.standard import Problem
from .core.comparison import Incumbent
from .core.estimate import Estimate
from .core.frame import Frame
from .core.history import FailingEverywhere, History
from .core.limits import Limits
from .core.space import Space, boxed, unmeasured_space
from .loop import Ending, Kind, descend
from .models.iterate import Iterate
from .models.wide import WideModel
from .modes.nonsmooth import Nonsmooth
from .modes.smooth import Smooth
from .modes.stochastic import Stochastic
from .modes.transitions import what_follows
from .sampling.sampler import Sampler
from .start import Start
from .status import Reason, Status
from .steps.stepper import Pace, Stepper
from .termination.accuracy import Accuracy
from .termination.averaging import Averaging
from .termination.selection import bare_estimate, best_so_far
from .termination.tracker import Standing, Tracker
from .termination.verdict import Verdict
from .tuning import AIM, MOST_FOR_PROCESS
from .tuning import SolverTuning as Tuning

Descent = Smooth | Nonsmooth | Stochastic


class Solver:
    """`run` yields requests for runs and returns a status. `best` may be asked at any time.

    The path depends on the outcomes alone, never on the budget, so a journal can replay it.
    Further starts have a `number`, which gives each its own random choices. `accuracy` is that of
    a larger solve, if this is a part of one.
    """

    def __init__(
        self,
        problem: Problem,
        settings: Settings,
        known: list[tuple[Array, Outcome]],
        number: int = 0,
        pace: Pace = Pace.BOLD,
        accuracy: Accuracy | None = None,
    ) -> None:
        self._settings, self.tracker = settings, Tracker(settings.maxiter)
        self._rng = np.random.default_rng([settings.seed, number] if number else settings.seed)
        self._start = Start(problem, settings, known)
        self.start, self.lengths = problem.start, self._start.guess
        self._pace = Pace.SHORT if self._start.warm and pace == Pace.BOLD else pace
        self._iterate: Iterate | None = None  # of the latest survey
        self._first_stepper: Stepper | None = None
        self._opened_too_wide = self._remeasured = False
        self._last_smooth: Smooth | None = None  # if a smooth descent has ended the solve
        self._lowest, self._accuracy = np.inf, accuracy

    @property
    def histories(self) -> list[History]:
        return [self._start.history] if self._start.history else []

    @property
    def converged(self) -> bool:
        """Whether there is an answer that is a success, should the budget end now."""
        return self.tracker.standing == Standing.SETTLED

    @property
    def isolated(self) -> bool:
        """Whether the answer is known to be the only point nearby that is as good."""
        return bool(self._last_smooth and self._last_smooth.isolated)

    def second_pace(self, status: Status) -> Pace | None:
        """How a second start should set out after this status, if one is worth its runs."""
        if not self._first_stepper or self._start.warm:
            return None
        if status == Status.INFEASIBLE:
            return Pace.FEASIBLE_FIRST
        # A user who names an accuracy wants no runs beyond those that it needs.
        thrifty = self.tracker.averaged or self._settings.tol or self._settings.rtol
        overreached = self._first_stepper.overreached or self._opened_too_wide
        doubted = status == Status.CONVERGED and overreached and not thrifty
        return Pace.SHORT if doubted else None

    def go_on_from(self, earlier: "Solver") -> None:
        """Begin where another solve ended, with its lengths, its noise and its model."""
        if earlier._last_smooth:
            self._start.inherited, self._pace = earlier._last_smooth.iterate, Pace.BOLD

    def trail(self, lowest: float) -> None:
        """Note the lowest value that another start has reached."""
        self._lowest = lowest

    def run(self) -> Runs[Status]:
        try:
            frame = yield from self._start.begin(self.tracker)
            if isinstance(frame, Status):
                return frame
            return (yield from self._solve(frame))
        except FailingEverywhere:
            return Status.CONVERGED if self.converged else Status.SIMULATOR_FAILING

    def best(self, status: Status, unseen: list[tuple[Array, Outcome]]) -> Estimate | None:
        """The point to return. `unseen` are runs of a batch that the solver has not been sent."""
        leader, history = self.tracker.leader, self._start.history
        if leader and status in (Status.CONVERGED, Status.UNBOUNDED):
            return leader.estimate
        if history:
            return best_so_far(self.tracker, history, self.limits(unseen), unseen)
        good = [
            (x, run.values) for x, run in (*self._start.known, *unseen) if run.values is not None
        ]
        if not good:
            return None
        points, values = map(np.array, zip(*good, strict=True))
        return bare_estimate(points, values, self.limits(unseen))

    def limits(self, runs: list[tuple[Array, Outcome]]) -> Limits:
        """The limits on the outputs, whose number the first good run shows."""
        sizes = next(run.sizes for _, run in (*self._start.known, *runs) if run.values is not None)
        return Limits(*self._start.problem.limits(sizes))

    def _solve(self, frame: Frame) -> Runs[Status]:
        """Descend, have the ending reviewed, and look up what follows, until that is a status."""
        verdict, visits = self._set_out(frame), Counter[bytes]()
        mode = yield from self._first_mode(frame)
        while True:
            ending = yield from descend(mode, self.tracker)
            ending = yield from self._reviewed(verdict, mode, ending)
            following = what_follows(mode.kind, ending, visits, frame.size)
            if isinstance(following, Status):
                self._last_smooth = mode if isinstance(mode, Smooth) else None
                return (yield from verdict.status(*self._proposal(mode, following)))
            mode = yield from self._next_mode(following, mode, ending)

    def _reviewed(self, verdict: Verdict, mode: Descent, ending: Ending) -> Runs[Ending]:
        if isinstance(mode, Stochastic):
            return Ending((yield from verdict.review_mean(mode, ending.reason)), ending.x)
        return Ending(*(yield from verdict.review(mode, ending.reason, ending.x)))

    def _proposal(self, mode: Descent, status: Status) -> tuple[Status, Incumbent | None]:
        """The status to end with, and an answer to take the place of the tracker's leader."""
        return status, None

    def _set_out(self, frame: Frame) -> Verdict:
        """Fix the accuracy that the solve aims for."""
        history = self.histories[0]
        accuracy = self._accuracy or Accuracy.of(history.value_at(frame.centre), self._settings)
        self._averaging, self._accuracy = Averaging(self.tracker, accuracy, self._rng), accuracy
        return Verdict(self.tracker, history, self._averaging)

    def _first_mode(self, frame: Frame) -> Runs[Descent]:
        start = self._start
        if self._opens_wide(frame):
            space = unmeasured_space(start.problem, frame.centre, frame.scale, start.given)
            return self._stochastic(
                start.wide_model(space, frame.centre), False, not start.other_seeds
            )
        iterate = yield from start.set_up(frame)
        self.lengths = iterate.frame.units
        if (yield from self._averaging.at_once(iterate)) and frame.size <= MOST_FOR_PROCESS:
            return self._averaged(iterate, iterate.frame.centre, always_average=False)
        return self._smooth(iterate, self._pace)

    def _next_mode(self, kind: Kind, last: Descent, ending: Ending) -> Runs[Descent]:
        start, iterate, x = self._start, self._iterate, ending.x
        if kind == Kind.STOCHASTIC and isinstance(last, Stochastic):
            return last
        if iterate is None:  # the solve has opened with wide runs, which measure no lengths
            self._opened_too_wide = ending.reason == Reason.WRONG_LENGTHS
            iterate = yield from start.set_up(start.frame_at(x))
        elif kind == Kind.STOCHASTIC:
            return self._averaged(iterate, x, always_average=True)
        elif kind == Kind.NONSMOOTH:
            return Nonsmooth(
                iterate,
                x,
                start.guess,
                self._rng,
                self._coarsest,
                self.tracker,
            )
        elif kind == Kind.REPLICATED:
            return self._smooth((yield from self._with_more_replicates(iterate, x)), Pace.SHORT)
        else:
            self._remeasured |= ending.reason == Reason.WRONG_LENGTHS
            iterate = yield from start.set_up(iterate.frame_at(x), iterate.noise)
        if isinstance(last, Stochastic):
            self.tracker.remark, self.tracker.averaged = "", False
        return self._smooth(iterate, Pace.SHORT)

    def _opens_wide(self, frame: Frame) -> bool:
        """Wide runs gain most per run in a box.

        Differences gain more per round, and near a minimum.
        """
        start, settings, (history,) = self._start, self._settings, self.histories
        if frame.size > MOST_FOR_PROCESS or start.other_seeds:
            return frame.size <= MOST_FOR_PROCESS
        plain = not (history.width or history.slopes or start.warm) and self._pace == Pace.BOLD
        alone = settings.start_count == settings.batch == 1
        return plain and alone and bool(boxed(start.problem).all())

    def _with_more_replicates(self, iterate: Iterate, x: Array) -> Runs[Iterate]:
        """The plain way to average, for many variables: each value becomes a mean of more runs."""
        leader, history = self.tracker.leader, iterate.history
        assert leader
        settled = (
            leader.feasible
            and not self._averaging.heavy(iterate, leader)
            and not (self._settings.tol or self._settings.rtol)
        )
        self.tracker.lead(leader, Standing.SETTLED if settled else Standing.REFINED)
        history.average_more(Tuning.MORE_REPLICATES)
        self.tracker.averaged = True
        self.tracker.remark = (
            f"The noise was averaged: each value is a mean of {history.replicates} runs."
        )
        yield from history.evaluate(x[None], slopes=True)
        return (yield from self._start.set_up(iterate.frame_at(x), iterate.noise))

    def _smooth(self, iterate: Iterate, pace: Pace) -> Smooth:
        self._iterate, sampler = iterate, Sampler(iterate, self._rng, self._start.batch)
        stepper = Stepper(iterate, sampler, pace, self._coarsest)
        self._first_stepper = self._first_stepper or stepper
        # Lengths that have come out far above their guess twice do hold.
        guess = None if self._remeasured else self._start.guess_at
        return Smooth(
            iterate,
            sampler,
            stepper,
            self._averaging,
            self.tracker,
            self._rng,
            guess,
        )

    def _stochastic(
        self, model: WideModel, always_average: bool, guessed: bool = False
    ) -> Stochastic:
        assert self._accuracy
        return Stochastic(
            model,
            self._accuracy,
            self.tracker,
            self._rng,
            self._start.batch,
            always_average,
            guessed,
        )

    def _averaged(self, iterate: Iterate, x: Array, always_average: bool) -> Stochastic:
        """The stochastic mode, with the lengths and the noise that differences have found."""
        self._iterate = iterate
        averaging, frame, noise = self._averaging, iterate.frame_at(x), iterate.noise
        space = Space(frame.problem, x, frame.units, frame.logarithmic)
        model = self._start.wide_model(space, x, averaging.seed_trials)
        sigma = np.max(
            [
                noise.sigma * noise.random,
                averaging.between_seeds,
                averaging.counts * iterate.history.spread / 2,
            ],
            axis=0,
        )
        for _ in range(3):  # a table is worth several replicates
            model.note_scatter(np.append(sigma, np.resize(noise.residuals, iterate.history.width)))
        return self._stochastic(model, always_average or bool(averaging.counts.any()))

    def _coarsest(self, objective: float) -> float:
        settings = self._settings
        tol = max(
            settings.tol or 0.0,
            settings.ftol * objective,
            settings.rtol * abs(objective),
            AIM * settings.extent,
        )
        return max(Tuning.TOL_SHARE * tol, Tuning.GAP_SHARE * (objective - self._lowest))
