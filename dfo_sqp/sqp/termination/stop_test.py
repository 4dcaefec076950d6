"""When to stop, and what may be claimed then. A wrong success is the worst mistake here."""

from dataclasses import dataclass

import numpy as np

from ..core.comparison import Progress
from ..models.iterate import Coverage, Iterate
from ..sampling.sampler import Sampler
from ..status import Reason
from ..steps.plan import Plan
from ..steps.stepper import Stepper
from ..tuning import StopTestTuning as Tuning


@dataclass(frozen=True)
class Finding:
    """The reason to end, if there is one; otherwise what the next iteration should change.

    `stuck` asks for a higher penalty on violation.
    """

    reason: Reason | None = None
    stuck: bool = False


class StopTest:
    """Judges each iteration of a smooth descent. It changes nothing but its own counts."""

    def __init__(self, iterate: Iterate, sampler: Sampler, stepper: Stepper) -> None:
        self._iterate, self._sampler, self._stepper = iterate, sampler, stepper
        self._passes = self._stuck = 0
        self._progress = Progress()
        self._last, self._level_moves = iterate.frame.centre, 0

    def judge(self, plan: Plan) -> Finding:
        iterate, step = self._iterate, plan.step
        # A gain that is sure, though under the accuracy, may go on for many more move limits.
        goes_on = plan.quiet and plan.gain > max(plan.doubt, plan.aim / Tuning.MOST_MOVES)
        held_back = plan.length > 0.9 * plan.radius and (
            plan.radius < Tuning.FREE_RADIUS or goes_on
        )
        held_back |= plan.radius < Tuning.SMALLEST_RADIUS  # rounding then cuts every step to 0
        informed = iterate.coverage == Coverage.CENTRAL and iterate.noise.current
        if plan.quiet:  # the model's own errors then say whether it has enough runs
            informed = plan.doubt <= plan.aim and (iterate.coverage > 0 or iterate.model.remembers)
        feasible = iterate.feasible(step.weights)

        # A violation that costs under a floor to mend is left to the restoration phase.
        cost = float(np.abs(step.weights[1:]) @ iterate.limits.violation(iterate.model.value))
        jitter = self._jitter(plan) if informed and not plan.quiet else 0.0
        mendable = feasible or (not step.elastic and cost <= Tuning.MENDABLE * plan.floor + jitter)
        passed = informed and mendable and not held_back
        passed = passed and step.left <= Tuning.STATIONARY * plan.aim + jitter
        self._passes = self._passes + 1 if passed else 0
        sure = (
            plan.doubt <= Tuning.DOUBT_PER_PASS * min(self._passes, Tuning.PASSES) * plan.aim
            or plan.quiet
        )
        # A fit's error bars need the second stencil in any case, and so does a hard descent.
        by_check = (
            iterate.model.remembers
            and not iterate.model.residuals
            and not self._sampler.needs_stencils
        )
        by_check |= plan.quiet and iterate.model.remembers and not iterate.model.residuals
        enough = self._passes and self._passes + by_check >= Tuning.PASSES
        if self._passes >= Tuning.PASSES_IN_DOUBT or (enough and sure):
            return Finding(Reason.STATIONARY)

        violation = step.merit(iterate.model.value) - iterate.model.value[0]
        no_way_out = step.elastic and step.gain <= plan.floor + 1e-6 * violation
        self._stuck = self._stuck + 1 if no_way_out and not feasible and not held_back else 0
        confirmed = self._stuck >= Tuning.CONFIRMATIONS and iterate.coverage
        if (confirmed and self._stepper.planner.at_top_penalty) or self._stranded():
            return Finding(Reason.INFEASIBLE)
        if iterate.ran_away(iterate.frame.centre, iterate.model.value[0]):
            return Finding(Reason.RAN_AWAY)
        self._progress.note(plan.origin.outputs, step.merit, plan.aim)
        smallest = (
            Tuning.SMALLEST_WHILE_FAILING if iterate.history.failing else Tuning.SMALLEST_RADIUS
        )
        if plan.radius < smallest or self._progress.idle > Tuning.PATIENCE:
            return Finding(Reason.INFEASIBLE if step.elastic and not feasible else Reason.STALLED)
        return Finding(None, bool(self._stuck))

    def _stranded(self) -> bool:
        """Whether long steps keep leaving the violations as they are, as at a probability of 1.

        The objective alone could go on gaining there for ever.
        """
        iterate = self._iterate
        last, self._last = self._last, iterate.frame.centre
        if np.abs(iterate.frame.steps(last)).max() >= Tuning.FREE_RADIUS:
            before, now = iterate.limits.violation(
                iterate.history.values_at(np.array([last, self._last]))
            )
            level = (np.abs(now - before) <= iterate.sigma[1:]).all()
            self._level_moves += 1
            self._level_moves *= bool(level and (now > 2 * iterate.tolerance).any())
        return self._level_moves >= Tuning.CONFIRMATIONS

    def _jitter(self, plan: Plan) -> float:
        """What a step seems to gain at the very minimum, from the noise in one stencil alone."""
        iterate = self._iterate
        if iterate.model.remembers:
            return min(plan.doubt / 2, plan.floor - plan.aim)
        return min(plan.doubt, Tuning.MOST_JITTER * plan.floor)
