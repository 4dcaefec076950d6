"""After the last step: short moves that only restore feasibility.

Steps at the floor are as long as the objective's noise makes them. Constraints with less noise
would never come to rest under such steps.
"""

import numpy as np

from ..problem.exchange import Runs
from .workspace import Plan, Workspace

_MOST_MOVES = 6
# Restoring may cost the objective this many floors; more means that this was not the minimum.
_MOST_LOSS = 3.0


def restore(work: Workspace, plan: Plan) -> Runs[tuple[Plan, bool]]:
    """The plan at the new point, and whether that is feasible at little cost to the objective."""
    worst = work.model.value[0] + _MOST_LOSS * plan.floor
    for _ in range(_MOST_MOVES):
        if work.feasible():
            break
        move = work.planner.restoring_move(work.model, work.limits, work.region)
        if move is None:
            break
        points = work.frame.points(move[None])
        values = yield from work.archive.evaluate(points, slopes=True)
        if np.isnan(values[0, 0]):
            break
        work.move_to(points[0])
        plan = work.plan()
    return plan, work.feasible() and work.model.value[0] <= worst + 3 * work.model.value_error[0]
