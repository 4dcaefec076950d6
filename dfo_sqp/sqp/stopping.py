"""When to stop, and what may be claimed then. A wrong success is the worst mistake here."""

import numpy as np

from .selection import Estimate
from .status import Status
from .workspace import Coverage, Plan, Workspace

# A pass: after a central stencil, the objective has no more than this many floors left to gain.
_STATIONARY = 0.5
# Passes in a row needed for success: when the gradients' errors could hide less than a floor, and
# when they could hide more, as they always can along a flat direction.
_PASSES = 2
_PASSES_IN_DOUBT = 6
_DOUBT = 1.0
_FEASIBLE_SIGMAS = 1.5
_FEASIBLE_SHARE = 1e-11
# A step held back by a move limit below this says nothing of stationarity.
_FREE_RADIUS = 0.1
_SMALLEST_RADIUS = 1e-11
_CONFIRMATIONS = 3
# Variables this many times their first scale have run away.
_RUNAWAY = 1e11
_PATIENCE = 20


class StopTest:
    """Judges each iteration, and counts how often the same thing has been seen."""

    def __init__(self, work: Workspace) -> None:
        self._work = work
        self.reset()

    def reset(self) -> None:
        self._passes = self._stuck = self._since_progress = 0
        self._record: Estimate | None = None

    def feasible(self) -> bool:
        """Whether the denoised constraints hold to within their noise."""
        work, model = self._work, self._work.model
        # The worst of many errors is larger than one.
        worst_of = np.sqrt(2 * np.log(np.count_nonzero(work.planner.weights)))
        tolerance = np.maximum(_FEASIBLE_SIGMAS * work.sigma, 1.5 * worst_of * model.value_error)
        tolerance = np.minimum(tolerance, work.noise.bound) + _FEASIBLE_SHARE * model.sizes()
        return bool((work.limits.violation(model.value) <= tolerance[1:]).all())

    def judge(self, plan: Plan) -> Status:
        """`CONVERGED` allows one last step; `RUNNING` means go on."""
        work, step = self._work, plan.step
        held_back = plan.length > 0.9 * work.radius and work.radius < _FREE_RADIUS
        informed = work.coverage == Coverage.CENTRAL and work.noise.current and step.solved
        trusted = informed and not held_back and not plan.walled
        feasible = self.feasible()

        left = work.model.value[0] - step.outputs[0]
        passed = trusted and feasible and left <= _STATIONARY * plan.floor
        self._passes = self._passes + 1 if passed else 0
        if self._passes >= _PASSES_IN_DOUBT or (
            self._passes >= _PASSES and work.doubt(plan) <= _DOUBT * plan.floor
        ):
            return Status.CONVERGED

        violation = step.merit(work.model.value) - work.model.value[0]
        no_way_out = step.elastic and step.gain <= plan.floor + 1e-6 * violation
        self._stuck = self._stuck + 1 if no_way_out and not feasible and not held_back else 0
        if self._stuck >= _CONFIRMATIONS and work.coverage and work.planner.at_top_price:
            return Status.INFEASIBLE
        if self._stuck:
            work.planner.raise_price()

        runaway = np.abs(work.frame.centre / work.least_scale)[work.frame.free].max() > _RUNAWAY
        if runaway or work.model.value[0] < -1e100:
            close = work.limits.violation(work.model.value) <= 1e-2 * work.model.sizes()[1:]
            return Status.UNBOUNDED if close.all() else Status.STALLED
        if work.radius < _SMALLEST_RADIUS or self._no_progress(plan):
            return Status.INFEASIBLE if step.elastic and not feasible else Status.STALLED
        return Status.RUNNING

    def _no_progress(self, plan: Plan) -> bool:
        now, merit = self._work.estimate(), plan.step.merit
        self._since_progress += 1
        if self._record is None or merit(now.outputs) < merit(self._record.outputs) - plan.floor:
            self._record, self._since_progress = now, 0
        return self._since_progress > _PATIENCE
