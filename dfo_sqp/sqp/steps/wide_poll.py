"""A look far afield during a long descent, which may be crawling along ripples in the function."""

import numpy as np

from ...problem.exchange import Runs
from ..models.iterate import Iterate
from ..sampling.stencils import fit_arms
from .plan import Plan

# A look costs two runs a variable, so it is rare, and skipped while steps are long anyway.
_MOVES_BETWEEN = 8
_DISTANCE = 0.5
_LONG_STEP = 0.3


def wide_poll(iterate: Iterate, plan: Plan) -> Runs[bool]:
    """Now and then, run a very wide stencil. True if its best point is better, and was moved to."""
    due = iterate.moves and iterate.moves % _MOVES_BETWEEN == 0 and iterate.model.remembers
    # On a curved constraint no blind wide_poll lands, and a fit or a descent near the floor needs none.
    if (
        not due
        or iterate.model.residuals
        or plan.watched[1:].any()
        or plan.near_floor
        or plan.length > _LONG_STEP
    ):
        return False
    stencil = fit_arms(_DISTANCE * np.eye(iterate.frame.size), iterate.region, central=True)
    points = iterate.frame.points(stencil.steps())
    values = yield from iterate.history.evaluate(points)
    usable = np.isfinite(values[:, 0]) & ~iterate.limits.violation(values).any(axis=1)
    objective = np.where(usable, values[:, 0], np.inf)
    if not objective.min(initial=np.inf) < plan.step.outputs[0] - iterate.noise.bound[0]:
        return False
    iterate.move_to(points[np.argmin(objective)])
    return True
