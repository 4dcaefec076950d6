"""A look far afield during a long descent, which may be crawling along ripples in the function."""

import numpy as np

from ..problem.exchange import Runs
from .stencil import fit_arms
from .workspace import Plan, Workspace

# A look costs two runs a variable, so it is rare, and skipped while steps are long anyway.
_MOVES_BETWEEN = 8
_DISTANCE = 0.5
_LONG_STEP = 0.3


def leap(work: Workspace, plan: Plan) -> Runs[bool]:
    """Now and then, run a very wide stencil. True if its best point is better, and was moved to."""
    due = work.moves and work.moves % _MOVES_BETWEEN == 0 and work.model.remembers
    # On a curved constraint no blind leap lands, and near the floor there is no need.
    if not due or plan.watched[1:].any() or plan.near_floor or plan.length > _LONG_STEP:
        return False
    stencil = fit_arms(_DISTANCE * np.eye(work.frame.size), work.region, central=True)
    points = work.frame.points(stencil.steps())
    values = yield from work.archive.evaluate(points)
    usable = np.isfinite(values[:, 0]) & ~work.limits.violation(values).any(axis=1)
    objective = np.where(usable, values[:, 0], np.inf)
    if not objective.min(initial=np.inf) < plan.step.outputs[0] - work.noise.bound[0]:
        return False
    work.move_to(points[np.argmin(objective)])
    return True
