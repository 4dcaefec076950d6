"""Take one step: the relaxed line search, on a path that bends as each trial teaches the model."""

import numpy as np

from noise_estimation.types import Array

from ..problem.exchange import Runs
from .line_search import Trial, backtrack
from .sampling import design, sample
from .workspace import Coverage, Plan, Workspace

# The share of the predicted gain that a step must win to be taken, to count as fair, and as good.
_ARMIJO, _FAIR, _GOOD = 0.01, 0.2, 0.6
_MOST_TRIALS = 5
# What the move limit becomes, over the step's length, after a miss and after a good step.
_BACKTRACK, _GROWTH = 0.4, 2.5


def take_step(work: Workspace, plan: Plan, last: bool) -> Runs[None]:
    """Move to an acceptable point if one is found, and set the move limit by how it went."""
    search = _Search(work, plan, last)
    trial = yield from backtrack(search.attempt, _ARMIJO, _MOST_TRIALS)
    work.on_track = trial is not None and not search.retreats
    if trial is None:
        work.radius *= _BACKTRACK
        work.coverage, work.noise.current = Coverage.NONE, False
        return
    length = search.plan.length
    if trial.acceptable(_GOOD):
        work.radius = min(max(work.radius, _GROWTH * length), work.largest_radius)
    elif not trial.acceptable(_FAIR):
        work.radius = max(0.7 * length, 0.3 * work.radius)
    work.planner.remember(search.plan.step)
    work.move_to(trial.point)
    work.coverage = search.coverage


class _Search:
    def __init__(self, work: Workspace, plan: Plan, last: bool) -> None:
        self.work, self.plan = work, plan
        self.retreats = 0
        self.coverage = Coverage.NONE  # of the latest trial point
        # While steps succeed, the next stencil shares the trial's batch and saves a round.
        self._look_ahead = work.on_track and work.model.remembers and not last
        self._seen = work.model.value

    def attempt(self, number: int) -> Runs[Trial[Array]]:
        work = self.work
        if number:
            yield from self._retreat()
        plan, move = self.plan, self.plan.step.move
        steps, coverage = move[None], Coverage.NONE
        if self._look_ahead and not self.retreats:
            stencil = design(work, plan, work.region.seen_from(move), plan.near_floor, move)
            steps = np.vstack([steps, move + stencil.steps()])
            coverage = Coverage.CENTRAL if stencil.central else Coverage.FORWARD
        points = work.frame.points(steps)
        values = yield from work.archive.evaluate(points, slopes=True)
        failed = np.isnan(values[:, 0])
        work.note_trial(bool(failed[0]))
        self._seen = values[0]
        self.coverage = coverage if failed.mean() <= 0.25 else Coverage.NONE
        merit = plan.step.merit
        relaxation = merit.relaxation(work.noise.bound / work.archive.repeats**0.5 * plan.watched)
        decrease = merit(work.model.value) - merit(values[0])
        return Trial(points[0], decrease, plan.step.gain, relaxation)

    def _retreat(self) -> Runs[None]:
        """Plan a shorter step. A second miss may mean that the noise level is wrong."""
        work, plan = self.work, self.plan
        self.retreats += 1
        failed, again = np.isnan(self._seen[0]), self.retreats > 1
        share = _BACKTRACK
        if failed and not again:
            share = 0.9  # one failure may be bad luck
        elif not again and plan.step.weights @ (self._seen - work.model.value) < 0:
            share = 1.0  # only the constraints' curvature is at fault: a second-order correction
        work.model.reject(plan.step.move, self._seen)
        probe = again and not failed and not work.noise.current
        if probe or not (work.coverage or failed or work.model.given.all()):
            central = plan.near_floor or again
            yield from sample(work, plan, Coverage.CENTRAL if central else Coverage.FORWARD, probe)
        work.radius = share * min(work.radius, max(plan.length, 1e-3 * work.radius))
        self.plan = work.plan()
