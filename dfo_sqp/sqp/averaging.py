"""Below the noise floor: keep sampling around the minimum, so that the model averages the noise."""

from collections.abc import Callable

import numpy as np

from ..problem.exchange import Runs
from .restoration import restore
from .sampling import sample
from .status import Status
from .stepping import take_step
from .workspace import FINEST, Coverage, Plan, Workspace

# New points tell more than repeats do, so runs are repeated only once the model holds this many.
WINDOW = 300
_MOST_REPEATS = 10_000


def wanted(work: Workspace, plan: Plan, tol: float | None) -> bool:
    """Whether `tol` is below a floor that noise sets."""
    return tol is not None and plan.floor > max(tol, 100 * FINEST * work.model.sizes()[0])


def average(
    work: Workspace, plan: Plan, tol: float, record: Callable[[Plan], bool]
) -> Runs[Status | None]:
    """Go on until the expected error is within `tol`; None if repeats turn out to change nothing.

    `record` takes each iterate, and returns False once no more are allowed.
    """
    archive, points = work.archive, 0.0
    work.noise.hold()
    work.model.lengthen_memory(WINDOW)
    while True:
        before = archive.runs
        yield from sample(work, plan, Coverage.CENTRAL, probe=False, cloud=1 + work.frame.size // 2)
        plan = work.plan()
        reached = _expected_error(work, plan) <= tol
        yield from take_step(work, plan, last=True)
        plan, restored = work.plan(), False
        if reached:
            plan, restored = yield from restore(work, plan)
        allowed = record(plan)
        if restored or not allowed:
            return Status.CONVERGED if restored else Status.MAXITER
        if archive.runs == before:
            return None
        points += archive.runs - before
        repeats = 2 ** int(2 * points / WINDOW) if work.model.remembers else 2 * archive.repeats
        if archive.repeats == 1 < repeats and (yield from archive.repeatable(work.frame.centre)):
            yield from restore(work, plan)
            return None
        archive.repeats = min(repeats, _MOST_REPEATS)


def _expected_error(work: Workspace, plan: Plan) -> float:
    from_limits = np.abs(plan.step.weights[1:]) @ work.model.value_error[1:]
    return float(work.doubt(plan) + max(plan.step.left, 0.0) + 2 * from_limits)
