"""The smooth mode: finite differences, a quadratic model, and SQP steps with a line search."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from noise_estimation.types import Array

from ...problem.exchange import Runs
from ..core.comparison import Incumbent, Progress
from ..core.gather import gather
from ..core.limits import Limits
from ..loop import Ending, Kind
from ..models.iterate import Iterate
from ..sampling.calibration import survey
from ..sampling.poll import poll, poll_steps
from ..sampling.sampler import Sampler
from ..status import Reason
from ..steps.plan import Plan
from ..steps.restoration import restore, run_inside
from ..steps.stepper import Stepper
from ..steps.subproblem import restoring_move
from ..termination.averaging import Averaging
from ..termination.final_poll import bracket, final_poll
from ..termination.gauss_newton import polished_fit
from ..termination.saddle import way_off_saddle
from ..termination.smoothness import SmoothnessTest
from ..termination.stop_test import StopTest
from ..termination.tracker import Tracker
from ..tuning import EXCESS_MARGIN, LOOSE
from ..tuning import SmoothTuning as Tuning


class Smooth:
    """Calls on the sampler, the stepper and the tests in turn, and acts on what the tests find.

    `guess` gives the first guess at the lengths for any point, if that is still of use.
    """

    kind = Kind.SMOOTH
    incumbent: Incumbent

    def __init__(
        self,
        iterate: Iterate,
        sampler: Sampler,
        stepper: Stepper,
        averaging: Averaging,
        tracker: Tracker,
        rng: np.random.Generator,
        guess: Callable[[Array], Array] | None,
    ) -> None:
        self._guess = guess
        self.iterate, self._sampler, self._stepper = iterate, sampler, stepper
        self._averaging, self._tracker, self._rng = averaging, tracker, rng
        self._stop = StopTest(iterate, sampler, stepper)
        self._smoothness = SmoothnessTest(iterate, sampler)
        self._begun = self._last_step = self._remeasured = False
        self._may_average = True
        self._polled: Array | None = None  # the centre of the last final poll
        self._progress = Progress()
        # No single run can be expected to meet an equality.
        self._next_inside = np.inf if (iterate.limits.lower == iterate.limits.upper).any() else 0.0

    def replan(self) -> Runs[None]:
        self._adopt((yield from self._stepper.plan()))

    def plan(self) -> Runs[None]:
        if not self._begun:
            self._begun = True
            yield from self.replan()
        self._adopt((yield from self._sampler.refreshed(self._plan, self._stepper.plan)))

    def test(self) -> Runs[Reason | None]:
        iterate, plan, misses = self.iterate, self._plan, self._stepper.misses
        if (iterate.shaped or iterate.outgrown) and not (yield from self._lengths_hold()):
            return Reason.WRONG_LENGTHS
        # Under one seed a kink may be that seed's alone, and not the mean's.
        seeded = iterate.history.seed is not None
        if self._may_average and self._averaging.hides_the_way(iterate, plan):
            self._may_average = False
            if not seeded and (yield from self._smoothness.found(misses, plan, last=True)):
                return Reason.NOT_SMOOTH
            if (yield from self._averaging.wanted(iterate, plan.incumbent)):
                return Reason.HEAVY_NOISE
        found = self._stop.judge(plan)
        if found.reason == Reason.STATIONARY and not (yield from self._lengths_hold()):
            return Reason.WRONG_LENGTHS
        if found.stuck:
            self._stepper.planner.raise_penalty()
        if (yield from self._smoothness.found(misses, plan, found.reason is not None)):
            return Reason.NOT_SMOOTH
        self._last_step = found.reason == Reason.STATIONARY
        return None if self._last_step else found.reason

    def step(self) -> Runs[Reason | None]:
        iterate, stepper, plan = self.iterate, self._stepper, self._plan
        if not self._last_step:
            leap = self._gauss_newton_leap() if iterate.history.width else self._wide_poll()
            if (x := (yield from leap)) is not None:
                iterate.move_to(x)
                yield from self.replan()
                return Reason.OVERRULED
            yield from stepper.search(plan, last=False)
            yield from self.replan()
            runs = iterate.history.runs
            if runs >= self._next_inside and not (
                self.incumbent.feasible or self._sampler.batches_stencils
            ):
                self._next_inside = Tuning.BETWEEN_INSIDE * runs + iterate.frame.size / 2
                yield from run_inside(iterate)
            return None
        checks = [bracket(iterate, plan)]
        # The runs of an earlier poll still count while they surround the point.
        moved = np.inf if self._polled is None else np.abs(iterate.frame.steps(self._polled)).max()
        if not (plan.quiet and moved < Tuning.STILL_POLLED):
            self._polled = iterate.frame.centre
            checks.insert(0, final_poll(iterate, self._sampler, plan))
        yield from gather(*checks, stepper.search(plan, last=True))
        yield from self.replan()
        plan, feasible = yield from restore(iterate, stepper, self._plan)
        self._adopt(plan)
        left = plan.step.left + plan.doubt * plan.quiet
        overturned = left > Tuning.OVERTURNED * plan.floor or (plan.quiet and not plan.at_floor)
        overturned &= iterate.model.remembers
        if plan.quiet and not feasible:
            iterate.distrust()  # there may be more noise than a glance has shown
        known = iterate.noise.current or plan.quiet
        return Reason.STATIONARY if feasible and known and not overturned else None

    def ending(self, reason: Reason) -> Runs[Ending]:
        iterate, history = self.iterate, self.iterate.history
        if reason == Reason.RAN_AWAY:
            self._adopt((yield from restore(iterate, self._stepper, self._plan))[0])
            reason = reason if self.incumbent.feasible else Reason.NOT_SMOOTH
        if history.width and reason in (Reason.STATIONARY, Reason.STALLED, Reason.NOT_SMOOTH):
            least = self._stepper.coarsest(self.incumbent.estimate.outputs[0])
            if found := (yield from polished_fit(history, self.incumbent, least)):
                if not found.stationary:
                    return Ending(Reason.OVERRULED, found.estimate.x)
                floor = min(
                    self.incumbent.floor, float(self._plan.importance @ found.estimate.sigma)
                )
                estimate = replace(found.estimate, excess=EXCESS_MARGIN * max(floor, least))
                self.incumbent = replace(self.incumbent, estimate=estimate, floor=max(floor, least))
                # Where a constraint is active, only the subproblem can say that it should be.
                if not self._plan.step.normals.size and self.incumbent.feasible:
                    reason = Reason.STATIONARY
        # A quasi-Newton matrix has no negative curvature, so it would rest on a saddle.
        blind = reason == Reason.STATIONARY and not iterate.model.remembers
        if blind and (x := (yield from way_off_saddle(iterate, self._plan, self._rng))) is not None:
            return Ending(Reason.OVERRULED, x)
        return Ending(reason, self.incumbent.estimate.x)

    def restoring(self, limits: Limits) -> tuple[Array, Array] | None:
        iterate, model = self.iterate, self.iterate.model
        move = restoring_move(model, limits, iterate.region)
        return None if move is None else (iterate.frame.points(move), model.predict(move)[0])

    @property
    def isolated(self) -> bool:
        """Whether the objective rises clearly in every direction that the constraints allow."""
        levels = self._plan.step.free_curvature(self._plan.covariance)[1]
        least = max(
            Tuning.FLAT * self._plan.floor, Tuning.LEAST_CURVATURE * self.iterate.model.sizes()[0]
        )
        # A point may rest on a bound that does not hold it.
        return bool((np.append(levels, np.abs(self._plan.step.multipliers)) > least).all())

    def _effects(self) -> Array:
        """How much each variable changes the outputs over its length, in units of their noise."""
        iterate, model, weights = self.iterate, self.iterate.model, self._plan.importance
        axes = iterate.frame.per_unit() * iterate.frame.units[:, None]
        bends = np.abs(((axes @ model.hessian(weights)) * axes).sum(axis=1))
        effects = np.abs(axes @ model.gradient.T) @ weights + bends / 2
        return np.asarray(effects / (weights @ iterate.sigma))

    def _lengths_hold(self) -> Runs[bool]:
        """Measure again the lengths that are in doubt, and take them if any is far off.

        A variable that does next to nothing over its length may have too short a one. One that
        does so much that rounding in it sets the floor may have too long a one, as may any where a
        noise table has met fine shape.
        """
        iterate, frame, effects = self.iterate, self.iterate.frame, self._effects()
        guess = self._guess(frame.centre) if self._guess else frame.scale
        guess = np.where(frame.logarithmic, frame.scale, guess)
        long = (frame.scale > LOOSE * guess) & (effects > Tuning.STEEP)
        cut = (frame.scale < guess / Tuning.OFF) & iterate.outgrown
        doubted = (
            (long | cut | (effects < Tuning.FLAT) | iterate.shaped) & frame.free & ~iterate.given
        )
        shaped, iterate.shaped, iterate.outgrown = iterate.shaped, False, False
        iterate.probed(replace(iterate.noise, current=iterate.noise.current or shaped))
        if (
            not doubted.any()
            or iterate.model.given.all()
            or (self._remeasured and not (shaped or cut.any()))
        ):
            return True
        self._remeasured = not shaped
        tried = frame.rescaled(np.where(long | cut, guess, frame.scale))
        found = yield from survey(
            tried, iterate.history, iterate.noise, ~doubted, 0, doubted, shaped
        )
        ratios = found.frame.scale / frame.scale
        if ((ratios > Tuning.OFF) | ((ratios < 1 / Tuning.OFF) & (long | shaped))).any():
            iterate.take_lengths(found.frame)
            iterate.probed(found.noise)
            return False
        return True

    def _wide_poll(self) -> Runs[Array | None]:
        """Now and then, poll far out: a long descent may be crawling along ripples."""
        iterate, plan = self.iterate, self._plan
        due = iterate.moves and iterate.moves % Tuning.MOVES_BETWEEN_POLLS == 0
        # No poll lands on a curved constraint, and a descent near its end needs none.
        useless = plan.watched[1:].any() or plan.near_floor
        if not (due and iterate.model.remembers) or useless or plan.length > Tuning.WIDE_POLL / 2:
            return None
        steps = poll_steps(Tuning.WIDE_POLL * np.eye(iterate.frame.size), iterate.region)
        outputs = replace(plan.origin, outputs=plan.step.outputs)
        rival = replace(self.incumbent, estimate=outputs)
        return (yield from poll(iterate.history, iterate.frame, steps, rival))

    def _gauss_newton_leap(self) -> Runs[Array | None]:
        """A fit crawls where its parameters are too nearly dependent for the model to resolve."""
        plan, history = self._plan, self.iterate.history
        outputs = plan.origin.outputs
        margin = max(Tuning.CRAWL * outputs[0], plan.aim)
        self._progress.note(outputs, plan.step.merit, margin)
        if self._progress.idle != Tuning.CRAWL_PATIENCE:
            return None
        found = yield from polished_fit(history, self.incumbent, margin)
        return (
            found.estimate.x if found and found.estimate.outputs[0] < outputs[0] - margin else None
        )

    def _adopt(self, plan: Plan) -> None:
        self._plan, self.incumbent = plan, plan.incumbent.with_estimate(excess=plan.excess)
        self._tracker.planned(self.iterate, self.incumbent)
