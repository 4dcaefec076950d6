"""One descent: sample, fit, step, search, judge. Compare Algorithm 1 of the paper."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from ..problem.exchange import Runs
from .core.gather import gather
from .models.iterate import Iterate
from .sampling.sampler import Sampler
from .status import Status
from .steps.plan import Coarsest, Incumbent, Plan
from .steps.restoration import restore
from .steps.stepper import Pace, Stepper
from .steps.wide_poll import wide_poll
from .termination.audit import final_poll
from .termination.smoothness import SmoothnessTest
from .termination.stop_test import StopTest

# The last step and the check overturn a verdict if the model then has this many floors to gain.
_OVERTURNED = 1.0


class Watcher(Protocol):
    """Follows a descent, and may end it. A descent sees nothing else of the solve around it."""

    @property
    def exhausted(self) -> bool: ...
    def planned(self, iterate: Iterate, incumbent: Incumbent) -> None: ...
    def gives_up(self, iterate: Iterate, plan: Plan) -> bool: ...
    def iterated(self, incumbent: Incumbent) -> None: ...


@dataclass(frozen=True)
class Ending:
    """How a descent ended, where, and with what plan if its model was smooth."""

    status: Status
    incumbent: Incumbent
    plan: Plan | None = None
    checked: bool = False  # whether its noise has been told from shape, and saddles ruled out
    broken: bool = False  # whether runs have shown a kink or a jump

    @property
    def given_up(self) -> bool:
        """Whether the watcher ended a smooth descent."""
        return self.status == Status.RUNNING and self.plan is not None


class Descent:
    """The parts of one descent from a iterate."""

    def __init__(
        self, iterate: Iterate, rng: np.random.Generator, pace: Pace, coarsest: Coarsest, batch: int
    ) -> None:
        self.iterate = iterate
        self.sampler = Sampler(iterate, rng, batch)
        self.stepper = Stepper(iterate, self.sampler, pace, coarsest)
        self._breaks = SmoothnessTest(iterate, rng)

    def on_break(self, plan: Plan, last: bool) -> Runs[bool]:
        """Whether runs show a kink or a jump here. `last` says that the descent would end."""
        return self._breaks.found(self.stepper.misses, plan, last)

    def run(self, watcher: Watcher) -> Runs[Ending]:
        iterate, sampler, stepper = self.iterate, self.sampler, self.stepper
        stop = StopTest(iterate, sampler, stepper)
        plan = yield from stepper.plan()
        watcher.planned(iterate, plan.incumbent)
        while not watcher.exhausted:
            # Measure the noise and the gradients, and solve the subproblem.
            plan = yield from sampler.refreshed(plan, stepper.plan)
            watcher.planned(iterate, plan.incumbent)
            # Test for the end.
            if watcher.gives_up(iterate, plan):
                return Ending(Status.RUNNING, plan.incumbent, plan)
            status = stop.judge(plan)
            if (yield from self.on_break(plan, status != Status.RUNNING)):
                return Ending(Status.STALLED, plan.incumbent, plan, broken=True)
            if status == Status.UNBOUNDED:
                plan, _ = yield from restore(iterate, stepper, plan)
            if status not in (Status.RUNNING, Status.CONVERGED):
                return Ending(status, plan.incumbent, plan)
            # Search the line under the relaxed test, and move. The last step goes with the check.
            if status == Status.CONVERGED:
                yield from gather(
                    stepper.search(plan, last=True), final_poll(iterate, sampler, plan)
                )
            elif not (yield from wide_poll(iterate, plan)):
                yield from stepper.search(plan, last=False)
            plan, finished = (yield from stepper.plan()), False
            watcher.planned(iterate, plan.incumbent)
            if status == Status.CONVERGED:
                plan, finished = yield from restore(iterate, stepper, plan)
                finished &= (
                    plan.step.left <= _OVERTURNED * plan.floor or not iterate.model.remembers
                )
                watcher.planned(iterate, plan.incumbent)
            watcher.iterated(plan.incumbent)
            if finished:
                return Ending(status, plan.incumbent, plan)
        return Ending(Status.MAXITER, plan.incumbent, plan)
