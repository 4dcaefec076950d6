"""The one place that gives a status, the point that goes with it, and its error bars.

A mode only says that it sees no more to gain. The verdict rests on runs and on the calibration: no
run may be better, the noise must be small enough for the accuracy, the simulator must still work,
and the answer's own runs must meet the limits. A failed run is never evidence.
"""

from dataclasses import replace
from typing import Protocol

import numpy as np

from noise_estimation.types import Array

from ...problem.exchange import Runs
from ..core.comparison import Incumbent
from ..core.estimate import Estimate
from ..core.history import History
from ..core.limits import Limits
from ..models.iterate import Iterate
from ..sampling.poll import confirmed_better
from ..status import Reason, Status
from ..tuning import VerdictTuning as Tuning
from .averaging import Averaging
from .inside import inside_limits
from .selection import trusted_runs
from .tracker import Standing, Tracker

_NO_ROOM = "No run near x meets every limit exactly, so they are met only to within the noise."
_BLURRED = "The noise is too large to show whether a kink leads further down."
_ON_EDGE = (
    "Runs just beyond x fail or jump. No output measures that edge, so more may be gained along "
    "it. State it as a bound or a constraint, if you can."
)
_FLAT = (
    "But the objective never changed beyond its noise, near or far. If it should, check that it "
    "uses x, or start elsewhere."
)


class Claim(Protocol):
    """A descent on single runs, at its end."""

    incumbent: Incumbent
    iterate: Iterate

    def restoring(self, limits: Limits) -> tuple[Array, Array] | None:
        """The nearest point that its model expects to meet these limits, and the outputs there."""


class MeanClaim(Protocol):
    """A descent on a model of many runs, at its end."""

    incumbent: Incumbent

    def replicated(self, count: int) -> Runs[Array]:
        """The outputs of fresh runs at the incumbent, which the model takes in."""

    def slope_misses(self) -> Runs[Array]:
        """By how many standard errors pairs of fresh runs nearby miss the model's slopes."""


class Verdict:
    """Judges the descents of one start, and posts its answer with the tracker."""

    def __init__(self, tracker: Tracker, history: History, averaging: Averaging) -> None:
        self._tracker, self._history, self._averaging = tracker, history, averaging

    def review(self, claim: Claim, reason: Reason, x: Array) -> Runs[tuple[Reason, Array]]:
        """The reason to act on in place of the descent's own, and the point to go on from."""
        iterate, incumbent, averaging = claim.iterate, claim.incumbent, self._averaging
        stuck = reason in (Reason.STALLED, Reason.NOT_SMOOTH, Reason.ON_EDGE)
        if not (stuck or reason in (Reason.STATIONARY, Reason.INFEASIBLE)):
            return reason, x
        # Under heavy noise, neither a stall nor a jump is a sign of a nonsmooth mean.
        stalled, smooth_stuck = reason == Reason.STALLED, stuck and not iterate.stalled
        if smooth_stuck and (yield from averaging.wanted(iterate, incumbent, stalled=stalled)):
            return Reason.HEAVY_NOISE, x
        # Only a feasible run overturns a claim, but any better one is a better place to go on from.
        rivals = self._tracker.rivals(self._history)[0]
        better = yield from confirmed_better(self._history, rivals, incumbent, not stuck)
        if better is not None:
            return reason if smooth_stuck else Reason.OVERRULED, better
        if reason == Reason.ON_EDGE:
            self._tracker.note(_ON_EDGE)
        if reason != Reason.STATIONARY:
            return reason, x
        if (yield from averaging.wanted(iterate, incumbent, True, iterate.stalled)):
            return Reason.HEAVY_NOISE, x
        # A model that is lost in the noise offers no gain, but shows no minimum either.
        spread = self._history.spread[0]
        if spread and incumbent.estimate.excess > Tuning.LOST * (spread + incumbent.floor):
            return Reason.STALLED, x
        answer = yield from self._answer(claim)
        # Noise blurs the slope along a kink far more than it blurs a smooth minimum.
        if iterate.stalled and not averaging.fine_enough(iterate, incumbent):
            self._tracker.note(_BLURRED)
            self._tracker.lead(answer, Standing.REFINED)
            return Reason.STALLED, x
        self._tracker.lead(answer, Standing.SETTLED)
        return reason, x

    def review_mean(self, claim: MeanClaim, reason: Reason) -> Runs[Reason]:
        """Fresh runs at the answer must bear out the model, which has not seen them."""
        if reason != Reason.STATIONARY:
            return reason
        estimate = claim.incumbent.estimate
        if not len(seen := (yield from claim.replicated(Tuning.CHECKS))):
            return Reason.STALLED
        scatter = np.maximum(seen.std(axis=0), estimate.sigma) / len(seen) ** 0.5
        missed = np.abs(seen.mean(axis=0) - estimate.outputs)
        wrong = (
            missed
            > Tuning.AGREEING * np.hypot(scatter, estimate.errors) + 1e-9 * self._history.spread
        )
        if (wrong & (estimate.weights > 0)).any():
            return Reason.OVERRULED
        # A model of wide runs rounds off a lopsided minimum, and so misplaces it.
        misses = yield from claim.slope_misses()
        chance = misses.size + Tuning.BEYOND_CHANCE * (2 * misses.size) ** 0.5
        if misses @ misses > chance:
            return Reason.OVERRULED
        # These runs bear out the accuracy that was asked for, and nothing finer.
        leader, asked = self._tracker.leader, self._averaging.accuracy.asked(claim.incumbent)
        if leader and asked and misses.size:
            excess = max(leader.estimate.excess, asked)
            self._tracker.lead(leader.with_estimate(excess=excess), Standing.SETTLED)
        return reason

    def status(self, proposed: Status, answer: Incumbent | None = None) -> Runs[Status]:
        """The status of the solve. An `answer` takes the place of the tracker's leader."""
        tracker, history = self._tracker, self._history
        given, answer = answer is not None, answer or tracker.leader
        if answer and history.failing and proposed not in (Status.MAXITER, Status.UNBOUNDED):
            # Runs that fail in an outage show nothing of the points at which they were made.
            working = np.isfinite((yield from history.rerun(answer.estimate.x))[0])
            working = working or np.isfinite((yield from history.rerun(history.latest(1)[0]))[0])
            proposed = proposed if working else Status.SIMULATOR_FAILING
        if answer and (
            given or proposed == Status.CONVERGED or tracker.standing == Standing.SETTLED
        ):
            settled = proposed == Status.CONVERGED
            tracker.lead(answer, Standing.SETTLED if settled else Standing.TENTATIVE)
        return proposed

    def _answer(self, claim: Claim) -> Runs[Incumbent]:
        """The claimed point, moved inside its limits; or a run that is better beyond the noise."""
        iterate, incumbent, tracker = claim.iterate, claim.incumbent, self._tracker
        limits, claimed = iterate.limits, incumbent.estimate
        # A limit that one seed meets must have room for the others.
        seeds = Tuning.SEED_MARGIN * self._between_seeds[1:]
        found, room = yield from inside_limits(iterate, claimed, claim.restoring, seeds)
        # The margin to a limit costs the objective something too.
        cost = max(float(found.outputs[0] - claimed.outputs[0]), 0.0)
        found = replace(found, excess=found.excess + cost)
        points, values = trusted_runs(tracker, self._history)
        met = limits.met(values, np.where(limits.lower < limits.upper, -seeds, incumbent.tolerance))
        best = replace(incumbent, estimate=found).best_of([], points[met], values[met])
        if best is found and not room:
            near = met & (values[:, 0] <= found.outputs[0] + found.excess)
            if near.any() and not iterate.noise.random.any():
                row = int(np.where(near, values[:, 0], np.inf).argmin())
                excess = found.excess + max(float(values[row, 0] - found.outputs[0]), 0.0)
                best = replace(found, x=points[row], outputs=values[row], excess=excess)
            else:
                tracker.note(_NO_ROOM)
        if np.ptp(values[:, 0]) <= 2 * iterate.noise.bound[0] and not iterate.model.given[0]:
            tracker.note(_FLAT)
        best = replace(best, residuals=found.residuals, normals=found.normals)
        return replace(incumbent, estimate=self._over_seeds(best))

    @property
    def _between_seeds(self) -> Array:
        return np.asarray(self._averaging.between_seeds / self._history.replicates**0.5)

    def _over_seeds(self, estimate: Estimate) -> Estimate:
        """The error bars of one seed's answer, as a statement about the mean."""
        between = self._between_seeds
        excess = estimate.excess + Tuning.SEED_MARGIN * float(estimate.weights @ between)
        return replace(estimate, errors=np.hypot(estimate.errors, between), excess=excess)
