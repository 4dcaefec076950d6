"""One descent: sample, fit, step, search, judge. Compare Algorithm 1 of the paper."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from ..problem.exchange import Runs
from .evidence.abreast import abreast
from .models.site import Site
from .sampling.sampler import Sampler
from .status import Status
from .steps.leap import leap
from .steps.plan import Coarsest, Footing, Plan
from .steps.restoration import restore
from .steps.stepper import Pace, Stepper
from .verdict.breaks import BreakTest
from .verdict.check import look_around
from .verdict.stopping import StopTest

# The last step and the check overturn a verdict if the model then has this many floors to gain.
_OVERTURNED = 1.0


class Watcher(Protocol):
    """Follows a descent, and may end it. A descent sees nothing else of the solve around it."""

    @property
    def exhausted(self) -> bool: ...
    def planned(self, site: Site, footing: Footing) -> None: ...
    def gives_up(self, site: Site, plan: Plan) -> bool: ...
    def iterated(self, footing: Footing) -> None: ...


@dataclass(frozen=True)
class Ending:
    """How a descent ended, where, and with what plan if its model was smooth."""

    status: Status
    footing: Footing
    plan: Plan | None = None
    checked: bool = False  # whether its noise has been told from shape, and saddles ruled out
    broken: bool = False  # whether runs have shown a kink or a jump

    @property
    def given_up(self) -> bool:
        """Whether the watcher ended a smooth descent."""
        return self.status == Status.RUNNING and self.plan is not None


class Descent:
    """The parts of one descent from a site."""

    def __init__(
        self, site: Site, rng: np.random.Generator, pace: Pace, coarsest: Coarsest, batch: int
    ) -> None:
        self.site = site
        self.sampler = Sampler(site, rng, batch)
        self.stepper = Stepper(site, self.sampler, pace, coarsest)
        self._breaks = BreakTest(site, rng)

    def on_break(self, plan: Plan, last: bool) -> Runs[bool]:
        """Whether runs show a kink or a jump here. `last` says that the descent would end."""
        return self._breaks.found(self.stepper.misses, plan, last)

    def run(self, watcher: Watcher) -> Runs[Ending]:
        site, sampler, stepper = self.site, self.sampler, self.stepper
        stop = StopTest(site, sampler, stepper)
        plan = yield from stepper.plan()
        watcher.planned(site, plan.footing)
        while not watcher.exhausted:
            # Measure the noise and the gradients, and solve the subproblem.
            plan = yield from sampler.refreshed(plan, stepper.plan)
            watcher.planned(site, plan.footing)
            # Test for the end.
            if watcher.gives_up(site, plan):
                return Ending(Status.RUNNING, plan.footing, plan)
            status = stop.judge(plan)
            if (yield from self.on_break(plan, status != Status.RUNNING)):
                return Ending(Status.STALLED, plan.footing, plan, broken=True)
            if status == Status.UNBOUNDED:
                plan, _ = yield from restore(site, stepper, plan)
            if status not in (Status.RUNNING, Status.CONVERGED):
                return Ending(status, plan.footing, plan)
            # Search the line under the relaxed test, and move. The last step goes with the check.
            if status == Status.CONVERGED:
                yield from abreast(
                    stepper.search(plan, last=True), look_around(site, sampler, plan)
                )
            elif not (yield from leap(site, plan)):
                yield from stepper.search(plan, last=False)
            plan, finished = (yield from stepper.plan()), False
            watcher.planned(site, plan.footing)
            if status == Status.CONVERGED:
                plan, finished = yield from restore(site, stepper, plan)
                finished &= plan.step.left <= _OVERTURNED * plan.floor or not site.model.remembers
                watcher.planned(site, plan.footing)
            watcher.iterated(plan.footing)
            if finished:
                return Ending(status, plan.footing, plan)
        return Ending(Status.MAXITER, plan.footing, plan)
