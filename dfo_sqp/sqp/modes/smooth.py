"""The smooth mode: finite differences, a quadratic model, and SQP steps with a line search."""

from dataclasses import replace

import numpy as np

from noise_estimation.types import Array

from ...problem.exchange import Runs
from ..core.comparison import Incumbent, Progress
from ..core.gather import gather
from ..core.limits import Limits
from ..core.scaling import LOOSE
from ..loop import Ending, Kind
from ..models.iterate import FINEST, Iterate
from ..sampling.poll import confirmed_better, poll, poll_steps
from ..sampling.sampler import Sampler
from ..sampling.survey import survey
from ..status import Reason
from ..steps.plan import Plan
from ..steps.restoration import restore, run_inside
from ..steps.stepper import Stepper
from ..steps.subproblem import restoring_move
from ..termination.audit import NO_ROOM, final_poll, inside_limits
from ..termination.averaging import Averaging
from ..termination.gauss_newton import audited_fit
from ..termination.saddle import way_off_saddle
from ..termination.smoothness import SmoothnessTest
from ..termination.stop_test import StopTest
from ..termination.tracker import Tracker

# The runs of the last step and the final poll overturn a passed stop test if the model, refitted
# to them, predicts a reduction of this many floors.
_OVERTURNED = 1.0
# A length that proves off by this factor is worth a new descent.
_OFF = 3.0
# A variable is faint if it changes the outputs by under this many times their noise over its
# length.
_FLAT = 30.0
# A minimum is isolated if its curvature is also over this share of the objective's size.
_LEAST_CURVATURE = 1e-3
# A wide poll lies at this share of the variables' lengths. It costs 2 n runs, so it is rare.
_WIDE_POLL, _MOVES_BETWEEN_POLLS = 0.5, 8
# A fit crawls if it gains under this share of its cost in so many iterations.
_CRAWL, _CRAWL_PATIENCE = 1e-3, 4
# An infeasible iterate gets a feasible run beside it whenever the runs have grown by this factor.
_BETWEEN_INSIDE = 1.1


class Smooth:
    """Calls on the sampler, the stepper and the tests in turn, and acts on what the tests find."""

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
    ) -> None:
        self.iterate, self._sampler, self._stepper = iterate, sampler, stepper
        self._averaging, self._tracker, self._rng = averaging, tracker, rng
        self._stop = StopTest(iterate, sampler, stepper)
        self._smoothness = SmoothnessTest(iterate, rng)
        self._begun = self._last_step = self._remeasured = False
        self._may_average = True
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
        if iterate.unexplained.any() and not (yield from self._lengths_hold()):
            return Reason.WRONG_LENGTHS
        # Under one seed a kink may be that seed's alone, and not the mean's.
        seeded = iterate.history.seed is not None
        if self._may_average and self._averaging.hides_the_way(iterate, plan):
            self._may_average = False
            if not seeded and (yield from self._smoothness.found(misses, plan, last=True)):
                return Reason.NOT_SMOOTH
            if (yield from self._averaging.wanted(iterate, plan.incumbent)):
                return Reason.HEAVY_NOISE
        verdict = self._stop.judge(plan)
        if verdict.reason == Reason.STATIONARY and not (yield from self._none_too_short()):
            return Reason.WRONG_LENGTHS
        if verdict.stuck:
            self._stepper.planner.raise_penalty()
        if (yield from self._smoothness.found(misses, plan, verdict.reason is not None)):
            return Reason.NOT_SMOOTH
        self._last_step = verdict.reason == Reason.STATIONARY
        return None if self._last_step else verdict.reason

    def step(self) -> Runs[Reason | None]:
        iterate, stepper, plan = self.iterate, self._stepper, self._plan
        if not self._last_step:
            leap = self._gauss_newton_leap() if iterate.history.width else self._wide_poll()
            if (x := (yield from leap)) is not None:
                iterate.move_to(x)
                yield from self.replan()
                return Reason.WRONG_LENGTHS
            yield from stepper.search(plan, last=False)
            yield from self.replan()
            runs = iterate.history.runs
            if runs >= self._next_inside and not (self.incumbent.feasible or self._sampler.lavish):
                self._next_inside = _BETWEEN_INSIDE * runs + iterate.frame.size / 2
                yield from run_inside(iterate)
            return None
        yield from gather(stepper.search(plan, last=True), final_poll(iterate, self._sampler, plan))
        yield from self.replan()
        plan, feasible = yield from restore(iterate, stepper, self._plan)
        self._adopt(plan)
        overturned = plan.step.left > _OVERTURNED * plan.floor and iterate.model.remembers
        return Reason.STATIONARY if feasible and iterate.noise.current and not overturned else None

    def audit(self, reason: Reason) -> Runs[Ending]:
        iterate, history = self.iterate, self.iterate.history
        if reason == Reason.RAN_AWAY:
            self._adopt((yield from restore(iterate, self._stepper, self._plan))[0])
            if self.incumbent.feasible:
                return Ending(reason, self.incumbent.estimate.x)
            reason = Reason.NOT_SMOOTH
        if history.width and reason in (Reason.STATIONARY, Reason.STALLED, Reason.NOT_SMOOTH):
            least = self._stepper.coarsest(self.incumbent.estimate.outputs[0])
            if found := (yield from audited_fit(history, self.incumbent, least)):
                if not found.stationary:
                    return Ending(Reason.OVERRULED, found.estimate.x)
                floor = min(
                    self.incumbent.floor, float(self._plan.importance @ found.estimate.sigma)
                )
                self.incumbent = replace(
                    self.incumbent, estimate=found.estimate, floor=max(floor, least)
                )
                # Where a constraint is active, only the subproblem can say that it should be.
                if not self._plan.step.normals.size and self.incumbent.feasible:
                    reason = Reason.STATIONARY
        plan, x = self._plan, self.incumbent.estimate.x
        # Under heavy noise, neither a stall nor a jump is a sign of a nonsmooth mean.
        stuck = reason in (Reason.STALLED, Reason.NOT_SMOOTH)
        if stuck and (
            yield from self._averaging.wanted(
                iterate, self.incumbent, stalled=reason == Reason.STALLED
            )
        ):
            reason = Reason.HEAVY_NOISE
        if reason in (Reason.HEAVY_NOISE, Reason.WRONG_LENGTHS):
            return Ending(reason, x)
        # Only a feasible run overturns a verdict, but any better one is a better place to go on
        # from.
        rivals = self._tracker.rivals(history)[0]
        better = yield from confirmed_better(history, rivals, self.incumbent, not stuck)
        if better is None and reason == Reason.STATIONARY and not iterate.model.remembers:
            better = yield from way_off_saddle(iterate, plan, self._rng)
        if better is None:
            return Ending(reason, x)
        return Ending(reason if stuck else Reason.OVERRULED, better)

    def answer(self) -> Runs[Incumbent]:
        iterate, model = self.iterate, self.iterate.model

        def restoring(limits: Limits) -> tuple[Array, Array] | None:
            move = restoring_move(model, limits, iterate.region)
            return None if move is None else (iterate.frame.points(move), model.predict(move)[0])

        found, room = yield from inside_limits(iterate, self.incumbent.estimate, restoring)
        if not room:
            self._tracker.note(NO_ROOM)
        return replace(self.incumbent, estimate=found)

    @property
    def isolated(self) -> bool:
        """Whether the objective rises clearly in every direction that the constraints allow."""
        levels = self._plan.step.free_curvature(self._plan.covariance)[1]
        least = max(_FLAT * self._plan.floor, _LEAST_CURVATURE * self.iterate.model.sizes()[0])
        # A point may rest on a bound that does not hold it.
        return bool((np.append(levels, np.abs(self._plan.step.multipliers)) > least).all())

    def overlong(self, guess: Array) -> bool:
        """Whether a length far above its guess sets the floor, in place of the noise.

        On a steep wall a variable shows only over a vast length, which at the bottom is too long.
        """
        stretched = self.iterate.frame.units > LOOSE * guess
        return bool((stretched & (FINEST * self._effects() > 1)).any())

    def _effects(self) -> Array:
        """How much each variable changes the outputs over its length, in units of their noise."""
        iterate, model, weights = self.iterate, self.iterate.model, self._plan.importance
        axes = iterate.frame.per_unit() * iterate.frame.units[:, None]
        bends = np.abs(((axes @ model.hessian(weights)) * axes).sum(axis=1))
        effects = np.abs(axes @ model.gradient.T) @ weights + bends / 2
        return np.asarray(effects / (weights @ iterate.sigma))

    def _lengths_hold(self) -> Runs[bool]:
        """Measure the lengths again. If none is shorter, the unexplained noise comes in patches."""
        iterate, noise = self.iterate, self.iterate.noise
        found = yield from survey(iterate.frame, iterate.history, noise, iterate.given, 0)
        if (_OFF * found.frame.scale < iterate.frame.scale).any():
            return False
        iterate.probed(noise.with_discretization(noise.measured * iterate.unexplained))
        return True

    def _none_too_short(self) -> Runs[bool]:
        """A variable that does next to nothing over its length may have too short a length."""
        iterate, frame = self.iterate, self.iterate.frame
        faint = (self._effects() < _FLAT) & frame.free & ~iterate.given
        if self._remeasured or not faint.any() or iterate.model.given.all():
            return True
        self._remeasured = True
        found = yield from survey(frame, iterate.history, iterate.noise, ~faint, 0, faint)
        return not (found.frame.scale > _OFF * frame.scale).any()

    def _wide_poll(self) -> Runs[Array | None]:
        """Now and then, poll far out: a long descent may be crawling along ripples."""
        iterate, plan = self.iterate, self._plan
        due = iterate.moves and iterate.moves % _MOVES_BETWEEN_POLLS == 0
        # No poll lands on a curved constraint, and a descent near its end needs none.
        useless = plan.watched[1:].any() or plan.near_floor
        if not (due and iterate.model.remembers) or useless or plan.length > _WIDE_POLL / 2:
            return None
        steps = poll_steps(_WIDE_POLL * np.eye(iterate.frame.size), iterate.region)
        outputs = replace(plan.origin, outputs=plan.step.outputs)
        rival = replace(self.incumbent, estimate=outputs)
        return (yield from poll(iterate.history, iterate.frame, steps, rival))

    def _gauss_newton_leap(self) -> Runs[Array | None]:
        """A fit crawls where its parameters are too nearly dependent for the model to resolve."""
        plan, history = self._plan, self.iterate.history
        outputs = plan.origin.outputs
        margin = max(_CRAWL * outputs[0], plan.aim)
        self._progress.note(outputs, plan.step.merit, margin)
        if self._progress.idle != _CRAWL_PATIENCE:
            return None
        found = yield from audited_fit(history, self.incumbent, margin)
        return (
            found.estimate.x if found and found.estimate.outputs[0] < outputs[0] - margin else None
        )

    def _adopt(self, plan: Plan) -> None:
        self._plan, self.incumbent = plan, plan.incumbent
        self._tracker.planned(self.iterate, plan.incumbent)
