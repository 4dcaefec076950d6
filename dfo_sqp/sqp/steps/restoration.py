"""Short moves that only restore feasibility."""

import numpy as np

from ...problem.exchange import Runs
from ..models.iterate import Iterate
from ..tuning import RestorationTuning as Tuning
from .plan import Plan
from .stepper import Stepper
from .subproblem import restoring_move


def restore(iterate: Iterate, stepper: Stepper, plan: Plan) -> Runs[tuple[Plan, bool]]:
    """The plan at the new point, and whether that is feasible at little cost to the objective.

    Steps at the floor are as long as the objective's noise makes them. Constraints with less noise
    would never come to rest under such steps.
    """
    worst = iterate.model.value[0] + Tuning.MOST_LOSS * plan.floor
    for _ in range(Tuning.MOST_MOVES):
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
    cheap = iterate.model.value[0] <= worst + 3 * iterate.model.value_error[0]
    return plan, iterate.feasible(plan.step.weights) and cheap


def run_inside(iterate: Iterate) -> Runs[None]:
    """One run inside the limits, beside an iterate that is outside them.

    SQP steps close in on a curved limit from outside. Should the budget end first, the answer
    would otherwise be the last feasible run, which may be the start.
    """
    model, limits, region = iterate.model, iterate.limits, iterate.region
    if (move := restoring_move(model, limits, region)) is None:
        return
    margin = iterate.noise.bound + Tuning.MARGIN * np.linalg.norm(move) * model.sizes()
    if (move := restoring_move(model, limits.tightened(margin[1:]), region)) is not None:
        yield from iterate.history.evaluate(iterate.frame.points(move[None]))
