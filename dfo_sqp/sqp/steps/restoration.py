"""After the last step: short moves that only restore feasibility.

Steps at the floor are as long as the objective's noise makes them. Constraints with less noise
would never come to rest under such steps.
"""

import numpy as np

from ...problem.exchange import Runs
from ..models.iterate import Iterate
from .plan import Plan
from .stepper import Stepper
from .subproblem import restoring_move

_MOST_MOVES = 6
# Restoring may cost the objective this many floors; more means that this was not the minimum.
_MOST_LOSS = 3.0


def restore(iterate: Iterate, stepper: Stepper, plan: Plan) -> Runs[tuple[Plan, bool]]:
    """The plan at the new point, and whether that is feasible at little cost to the objective."""
    worst = iterate.model.value[0] + _MOST_LOSS * plan.floor
    for _ in range(_MOST_MOVES):
        if iterate.feasible(plan.step.weights):
            break
        move = restoring_move(iterate.model, iterate.limits, iterate.region)
        if move is None:
            break
        points = iterate.frame.points(move[None])
        values = yield from iterate.history.evaluate(points, slopes=True)
        if np.isnan(values[0, 0]):
            break
        iterate.move_to(points[0])
        plan = yield from stepper.plan()
    return plan, iterate.feasible(plan.step.weights) and iterate.model.value[
        0
    ] <= worst + 3 * iterate.model.value_error[0]
