"""Below the noise floor: keep sampling around the minimum, so that the model averages the noise."""

import numpy as np

from ...problem.exchange import Runs
from ..loop import Descent
from ..models.site import FINEST, Coverage, Site
from ..status import Status
from ..steps.plan import Plan
from ..steps.restoration import restore
from ..verdict.scoreboard import Scoreboard, Standing

# New points tell more than repeats do, so runs are repeated only once the model holds this many.
WINDOW = 300
_MOST_REPEATS = 10_000


def wanted(site: Site, plan: Plan, tol: float | None) -> bool:
    """Whether `tol` is below a floor that noise sets."""
    return tol is not None and plan.floor > max(tol, 100 * FINEST * site.model.sizes()[0])


def average(descent: Descent, plan: Plan, tol: float, board: Scoreboard) -> Runs[Status]:
    """Go on until the expected error is within `tol`, or repeats turn out to change nothing."""
    site, stepper, archive, points = descent.site, descent.stepper, descent.site.archive, 0.0
    board.lead(plan.footing, Standing.REFINED)
    site.noise.hold()
    site.model.lengthen_memory(WINDOW)
    while not board.exhausted:
        before, cloud = archive.runs, 1 + site.frame.size // 2
        yield from descent.sampler.sample(plan, Coverage.CENTRAL, probe=False, cloud=cloud)
        plan = yield from stepper.plan()
        reached = _expected_error(plan) <= tol
        yield from stepper.search(plan, last=True)
        plan, restored = (yield from stepper.plan()), False
        if reached:
            plan, restored = yield from restore(site, stepper, plan)
        board.lead(plan.footing, Standing.REFINED)
        board.iterated(plan.footing)
        if restored:
            return Status.CONVERGED
        if board.exhausted:
            break
        points += archive.runs - before
        repeats = 2 ** int(2 * points / WINDOW) if site.model.remembers else 2 * archive.repeats
        futile = archive.runs == before
        if not futile and archive.repeats == 1 < repeats:
            futile = yield from archive.repeatable(site.frame.centre)
            if futile:
                plan, _ = yield from restore(site, stepper, plan)
        if futile:
            board.lead(plan.footing, Standing.REFINED)
            board.note("Repeated runs give the same noise, so tol was not reached.")
            return Status.CONVERGED
        archive.repeat_each(min(repeats, _MOST_REPEATS))
    return Status.MAXITER


def _expected_error(plan: Plan) -> float:
    from_limits = np.abs(plan.step.weights[1:]) @ plan.origin.errors[1:]
    return float(plan.doubt + max(plan.step.left, 0.0) + 2 * from_limits)
