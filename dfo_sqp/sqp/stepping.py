"""Take one step: the relaxed line search, along a path that bends as each trial teaches the model."""

import numpy as np

from noise_estimation.types import Array

from ..problem.exchange import Runs
from .line_search import Trial, backtrack
from .sampling import design, sample
from .workspace import Coverage, Plan, Workspace

# The share of the predicted gain that a step must win to be taken, to count as fair, and as good.
_ARMIJO = 0.01
_FAIR = 0.2
_GOOD = 0.6
_MOST_TRIALS = 5
_BACKTRACK = 0.4
_GROWTH = 2.5
_FAST = 2.5
_SOC = 0.4
_SPECULATE = True


class _Search:
    def __init__(self, work: Workspace, plan: Plan, last: bool) -> None:
        self.work, self.plan = work, plan
        self.trials = 0
        self.coverage = Coverage.NONE
        # While steps succeed, the next stencil shares the trial's batch and saves a round.
        self._look_ahead = _SPECULATE and work.on_track and work.model.remembers and not last
        self._seen = work.model.value

    def attempt(self, number: int) -> Runs[Trial[Array]]:
        work = self.work
        if number:
            yield from self._retreat(number)
        plan, move = self.plan, self.plan.step.move
        steps, self.trials, self.coverage = move[None], number + 1, Coverage.NONE
        if self._look_ahead and not number:
            stencil = design(work, plan, work.region.seen_from(move), plan.near_floor, move)
            steps = np.vstack([steps, move + stencil.steps()])
            self.coverage = Coverage.CENTRAL if stencil.central else Coverage.FORWARD
        points = work.frame.points(steps)
        values = yield from work.archive.evaluate(points, slopes=True)
        self._seen = values[0]
        work.note_trial(bool(np.isnan(values[0, 0])))
        if np.isnan(values[1:, 0]).mean() > 0.25 if len(values) > 1 else False:
            self.coverage = Coverage.NONE
        merit = plan.step.merit
        relaxation = merit.relaxation(work.noise.bound / work.archive.repeats**0.5 * plan.watched)
        decrease = merit(work.model.value) - merit(values[0])
        return Trial(points[0], decrease, plan.step.gain, relaxation)

    def _retreat(self, number: int) -> Runs[None]:
        """Plan a shorter step. A second miss may mean that the noise level is wrong."""
        work, plan = self.work, self.plan
        failed = np.isnan(self._seen[0])
        share = _BACKTRACK
        if number == 1 and failed:
            share = 0.9  # one failure may be bad luck
        elif number == 1 and plan.step.weights @ (self._seen - work.model.value) < 0:
            share = _SOC  # only the constraints' curvature is at fault, and that can be corrected
        work.model.reject(plan.step.move, self._seen)
        probe = number >= 2 and not failed and not work.noise.current
        if probe or not (work.coverage or failed or work.model.given.all()):
            central = plan.near_floor or number >= 2
            yield from sample(work, plan, Coverage.CENTRAL if central else Coverage.FORWARD, probe)
        work.radius = share * min(work.radius, max(plan.length, 1e-3 * work.radius))
        self.plan = work.plan()


def take_step(work: Workspace, plan: Plan, last: bool) -> Runs[None]:
    """Move to an acceptable point if one is found, and set the move limit by how it went."""
    search = _Search(work, plan, last)
    trial = yield from backtrack(search.attempt, _ARMIJO, _MOST_TRIALS)
    work.on_track = trial is not None and search.trials == 1
    if trial is None:
        work.radius *= _BACKTRACK
        work.coverage, work.noise.current = Coverage.NONE, False
        return
    length = search.plan.length
    if trial.acceptable(_GOOD):
        exact = abs(trial.decrease - trial.predicted) <= 0.03 * trial.predicted
        growth = _FAST if exact else _GROWTH
        work.radius = min(max(work.radius, growth * length), work.largest_radius)
    elif not trial.acceptable(_FAIR):
        work.radius = max(0.7 * length, 0.3 * work.radius)
    work.planner.remember(search.plan.step)
    work.move_to(trial.point)
    work.coverage = search.coverage
