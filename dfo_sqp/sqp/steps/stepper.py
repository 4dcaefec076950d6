"""Plan steps, and take them by the relaxed line search, on a path that bends as trials teach."""

import logging
from dataclasses import dataclass, replace
from enum import Enum

import numpy as np

from noise_estimation.types import Array

from ...problem.exchange import Runs
from ..core.comparison import Coarsest, Incumbent
from ..core.outliers import Suspect
from ..models.iterate import Coverage, Iterate
from ..sampling.sampler import Sampler
from ..sampling.speculative import Speculation, speculative_runs
from ..tuning import FINEST
from ..tuning import StepperTuning as Tuning
from .line_search import Trial, backtrack
from .plan import Plan
from .step import Step
from .subproblem import Planner

_log = logging.getLogger("dfo_sqp")


class Pace(Enum):
    """How a descent sets out: its first and its largest move limit, in units of the scales."""

    BOLD = (1.0, 4.0)
    SHORT = (0.1, 1.0)
    FEASIBLE_FIRST = (0.1, 0.4)


@dataclass(frozen=True)
class _Tried:
    """A plan, the point that it led to, the outputs there, and the runs around it."""

    plan: Plan
    x: Array
    values: Array
    around: Speculation | None


class Stepper:
    """Owns the move limit, the multipliers and the penalties.

    No floor is taken to be under what `coarsest` gives for the objective's value.
    """

    def __init__(self, iterate: Iterate, sampler: Sampler, pace: Pace, coarsest: Coarsest) -> None:
        self._iterate, self._sampler, self.coarsest = iterate, sampler, coarsest
        self.planner = Planner(np.eye(1, iterate.model.value.size)[0], pace == Pace.FEASIBLE_FIRST)
        self._importance = self.planner.weights
        self._radius, self._largest_radius = pace.value
        self._scale = iterate.frame.scale
        # Short steps that the model misjudged: how steeply the merit rose, and their ends.
        self.misses: list[tuple[float, Array, Array]] = []
        self.overreached = False  # whether a long step has met ground that the model did not know
        self._on_track = False  # whether the last step was accepted at once

    def plan(self) -> Runs[Plan]:
        """Fit the model to all runs so far, and solve the subproblem."""
        iterate, model = self._iterate, self._iterate.model
        yield from self._fit(self._importance if model.remembers else self.planner.weights)
        if iterate.frame.scale is not self._scale:
            self._scale = iterate.frame.scale
            self.planner.forget_faces()

        finest = model.finest(iterate.sigma)
        flattest = Tuning.FLATTEST * finest
        step = self.planner.plan(model, iterate.limits, iterate.region, self._radius, flattest)
        step = self._inside_unrelaxable(step) if iterate.unrelaxable.detected else step

        sizes = model.sizes()
        slack = np.minimum(iterate.limits.slack(model.value), iterate.limits.slack(step.outputs))
        margin = iterate.noise.bound + 1e-3 * sizes * np.abs(step.move).max()
        watched = np.append(True, slack <= margin[1:])
        least = watched * Tuning.LEAST_IMPORTANCE * sizes[0] / sizes
        self._importance = np.maximum(np.abs(step.weights), least)
        floor = float(np.abs(step.weights) @ iterate.sigma + FINEST * sizes[0])
        coarsest = min(self.coarsest(model.value[0]), Tuning.OF_SIZE * float(sizes[0]))
        quiet = floor < Tuning.QUIET * coarsest and not iterate.distrusted
        aim = min(max(Tuning.UNSEEN_GAIN * coarsest, floor / Tuning.QUIET), coarsest)
        iterate.follow_noise(watched, iterate.frame.centre, model.value)
        _log.debug(
            "gain %.1e, floor %.1e, step %.1e of %.1e, %s%s",
            *(step.gain, floor, np.abs(step.move).max(), self._radius),
            *(iterate.coverage.name, ", elastic" * step.elastic),
        )
        return Plan(
            Incumbent(
                iterate.estimate(step.weights, step.normals),
                step.merit,
                max(floor, coarsest),
                iterate.tolerance,
            ),
            step,
            self._radius,
            self._importance,
            model.covariance(self._importance),
            watched,
            max(float(np.abs(step.weights) @ finest + FINEST * sizes[0]), aim),
            coarsest,
            quiet,
        )

    def _fit(self, weights: Array) -> Runs[None]:
        """Fit, and examine each run that the fit doubts.

        Leave a point whose own run is rejected.
        """
        iterate, history = self._iterate, self._iterate.history
        for tries in range(Tuning.MOST_SUSPECTS + 1):
            if np.isnan(history.value_at(iterate.frame.centre)[0]):
                distances = np.abs(iterate.frame.steps(history.points)).max(axis=1)
                iterate.move_to(history.points[distances.argmin()].copy())
            threshold = history.suspicion.threshold if tries < Tuning.MOST_SUSPECTS else np.inf
            if not (suspects := iterate.fit(weights, threshold)):
                return
            yield from history.examine(suspects)

    def _inside_unrelaxable(self, step: Step) -> Step:
        """The step, or the part of it that gains most, with a margin to the limits."""
        iterate = self._iterate
        moves = [
            iterate.unrelaxable.inside(share * step.move, iterate.region)
            for share in Tuning.STEP_SHARES
        ]
        outputs = [iterate.model.predict(move)[0] for move in moves]
        gains = [step.merit(iterate.model.value) - step.merit(one) for one in outputs]
        best = int(np.argmax(gains))
        # The margin that even the shortest step needs can never be gained.
        left = step.left - float(np.abs(step.weights[1:]) @ iterate.model.value_error[1:])
        return replace(
            step, move=moves[best], outputs=outputs[best], gain=max(gains[best], 0.0), left=left
        )

    def search(self, plan: Plan, last: bool) -> Runs[None]:
        """Move to an acceptable point if one is found, and set the move limit by how it went."""
        # While steps succeed, the next stencil shares the trial's batch and saves a round.
        iterate, sampler = self._iterate, self._sampler
        look_ahead = self._on_track and sampler.needs_stencils
        tried: list[_Tried] = []

        def attempt(number: int) -> Runs[Trial[_Tried]]:
            current = (yield from self._retreat(tried[-1], again=number > 1)) if number else plan
            runs = speculative_runs(iterate, sampler, current, look_ahead and not number, last)
            trial = yield from self._try(current, runs)
            tried.append(trial.point)
            return trial

        trial = yield from backtrack(attempt, Tuning.ARMIJO, Tuning.MOST_TRIALS)
        self._on_track = trial is not None and len(tried) == 1
        if trial and not (last or iterate.model.remembers or iterate.model.given.all()):
            trial = yield from self._refined(trial)
        sampler.stepped(well=bool(trial and self._on_track and trial.acceptable(Tuning.EXPECTED)))
        if trial is None:
            self._radius *= Tuning.BACKTRACK
            self._iterate.distrust()
            return
        taken = trial.point
        if trial.acceptable(Tuning.GOOD):
            self._radius = min(
                max(self._radius, Tuning.GROWTH * taken.plan.length), self._largest_radius
            )
        elif not trial.acceptable(Tuning.FAIR):
            self._radius = max(0.7 * taken.plan.length, 0.3 * self._radius)
        self.planner.remember(taken.plan.step)
        around, scale = taken.around, iterate.frame.scale
        iterate.move_to(
            taken.x, around.coverage if around and iterate.model.remembers else Coverage.NONE
        )
        if (
            around
            and around.stencil
            and not iterate.model.remembers
            and iterate.frame.scale is scale
        ):
            yield from sampler.take(around.stencil, around.coverage)

    def _refined(self, best: Trial[_Tried]) -> Runs[Trial[_Tried]]:
        """Plan again with the curvature that the trial has shown, while that promises more.

        A trial costs one run and the next stencil many, so each step should gain all that it can.
        """
        iterate, latest = self._iterate, best
        for _ in range(
            Tuning.MOST_REFINEMENTS
            * (iterate.frame.size > 4 and not best.point.around.stencil if best.point.around else 0)
        ):
            iterate.reject(latest.point.plan.move, latest.point.values)
            if latest.acceptable(Tuning.GOOD):
                self._radius = min(
                    max(self._radius, Tuning.GROWTH * latest.point.plan.length),
                    self._largest_radius,
                )
            plan = yield from self.plan()
            if plan.gain < (1 + Tuning.FAIR) * max(best.decrease, 0.0) + plan.floor:
                break
            runs = speculative_runs(iterate, self._sampler, plan, False, True)
            latest = yield from self._try(plan, runs)
            if np.isnan(latest.decrease):
                break
            best = max(best, latest, key=lambda one: one.decrease)
        return best

    def _try(self, plan: Plan, runs: Speculation) -> Runs[Trial[_Tried]]:
        """Run the step. Another length of it takes its place if that does clearly better."""
        iterate, points = self._iterate, runs.points
        values = yield from iterate.history.evaluate(points, slopes=True)
        # A regression doubts a run that looks too good by itself. Another model would just follow.
        if not iterate.model.remembers and values[0, 0] < plan.step.outputs[0] - Tuning.TOO_GOOD * (
            plan.gain + plan.floor
        ):
            yield from iterate.history.examine([Suspect(points[0], 0, plan.step.outputs[0])])
            values = iterate.history.values_at(points)
        failed = np.isnan(values[:, 0])
        iterate.unrelaxable.note_trial(bool(failed[0]))
        around = runs if failed.mean() <= 0.25 else None
        merit = plan.step.merit
        relaxation = merit.relaxation(iterate.noise.bound * plan.watched)
        decrease = merit(iterate.model.value) - merit(values[0])
        trial = Trial(_Tried(plan, points[0], values[0], around), decrease, plan.gain, relaxation)
        long = plan.length > Pace.SHORT.value[0] and iterate.model.remembers
        self.overreached |= long and not trial.acceptable(Tuning.FAIR)
        short = iterate.coverage and plan.length <= Tuning.SHORT
        if short and decrease < Tuning.GOOD * plan.gain - Tuning.CLEAR_MISS * plan.floor:
            self.misses.append(
                (-decrease / (plan.length or np.inf), iterate.frame.centre, points[0])
            )
        for share, x, seen in zip(runs.shares, points[1:], values[1:], strict=False):
            fall, gain = merit(iterate.model.value) - merit(seen), min(share, 1.0) * plan.gain
            # The first length has its stencil, which is worth a part of the gain.
            if fall > max(np.nan_to_num(trial.decrease), 0) + relaxation + Tuning.FAIR * gain:
                other = replace(plan, step=replace(plan.step, move=share * plan.move, gain=gain))
                trial = Trial(_Tried(other, x, seen, None), fall, gain, relaxation)
        return trial

    def _retreat(self, missed: _Tried, again: bool) -> Runs[Plan]:
        """Plan a shorter step. A second miss may mean that the noise level is wrong."""
        iterate, plan = self._iterate, missed.plan
        failed = np.isnan(missed.values[0])
        share = Tuning.AFTER_A_FAILURE if failed and not again else Tuning.BACKTRACK
        iterate.reject(plan.move, missed.values)
        probe = again and not failed and not iterate.noise.current
        informed = iterate.coverage or failed or iterate.model.given.all()
        # The miss itself mends a model that remembers it, if it was the first.
        mended = not again and iterate.model.remembers and self._sampler.batches_stencils
        if probe or not (informed or mended):
            coverage = Coverage.CENTRAL if plan.near_floor or again else Coverage.FORWARD
            yield from self._sampler.sample(plan, coverage, probe)
        self._radius = share * min(self._radius, max(plan.length, 1e-3 * self._radius))
        return (yield from self.plan())
