"""One descent: sample, fit, step, search, judge. Compare Algorithm 1 of the paper."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from ..problem.exchange import Runs
from .models.site import Site
from .sampling.sampler import Sampler
from .status import Status
from .steps.leap import leap
from .steps.plan import Plan
from .steps.restoration import restore
from .steps.stepper import Pace, Stepper
from .verdict.stopping import StopTest


class Watcher(Protocol):
    """Follows a descent, and may end it. A descent sees nothing else of the solve around it."""

    @property
    def exhausted(self) -> bool: ...
    def planned(self, site: Site, plan: Plan) -> None: ...
    def gives_up(self, site: Site, plan: Plan) -> bool: ...
    def iterated(self, plan: Plan) -> None: ...


@dataclass(frozen=True)
class Ending:
    """How a descent ended, and its last plan, whose origin is the point reached."""

    status: Status
    plan: Plan


class Descent:
    """The parts of one descent from a site."""

    def __init__(self, site: Site, rng: np.random.Generator, pace: Pace, coarsest: float) -> None:
        self.site = site
        self.sampler = Sampler(site, rng)
        self.stepper = Stepper(site, self.sampler, pace, coarsest)

    def run(self, watcher: Watcher) -> Runs[Ending]:
        site, sampler, stepper = self.site, self.sampler, self.stepper
        stop = StopTest(site, sampler, stepper)
        plan = stepper.plan()
        watcher.planned(site, plan)
        while not watcher.exhausted:
            # Measure the noise and the gradients, and solve the subproblem.
            plan = yield from sampler.refreshed(plan, stepper.plan)
            watcher.planned(site, plan)
            # Test for the end.
            status = Status.STALLED if watcher.gives_up(site, plan) else stop.judge(plan)
            if status not in (Status.RUNNING, Status.CONVERGED):
                return Ending(status, plan)
            # Search the line under the relaxed test, and move.
            if not (yield from leap(site, plan)):
                yield from stepper.search(plan, last=status == Status.CONVERGED)
            plan, finished = stepper.plan(), False
            watcher.planned(site, plan)
            if status == Status.CONVERGED:
                plan, finished = yield from restore(site, stepper, plan)
                watcher.planned(site, plan)
            watcher.iterated(plan)
            if finished:
                return Ending(status, plan)
        return Ending(Status.MAXITER, plan)
