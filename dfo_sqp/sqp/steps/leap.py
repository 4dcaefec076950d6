"""A look far afield during a long descent, which may be crawling along ripples in the function."""

import numpy as np

from ...problem.exchange import Runs
from ..models.site import Site
from ..sampling.arms import fit_arms
from .plan import Plan

# A look costs two runs a variable, so it is rare, and skipped while steps are long anyway.
_MOVES_BETWEEN = 8
_DISTANCE = 0.5
_LONG_STEP = 0.3


def leap(site: Site, plan: Plan) -> Runs[bool]:
    """Now and then, run a very wide stencil. True if its best point is better, and was moved to."""
    due = site.moves and site.moves % _MOVES_BETWEEN == 0 and site.model.remembers
    # On a curved constraint no blind leap lands, and a fit or a descent near the floor needs none.
    if (
        not due
        or site.model.residuals
        or plan.watched[1:].any()
        or plan.near_floor
        or plan.length > _LONG_STEP
    ):
        return False
    stencil = fit_arms(_DISTANCE * np.eye(site.frame.size), site.region, central=True)
    points = site.frame.points(stencil.steps())
    values = yield from site.archive.evaluate(points)
    usable = np.isfinite(values[:, 0]) & ~site.limits.violation(values).any(axis=1)
    objective = np.where(usable, values[:, 0], np.inf)
    if not objective.min(initial=np.inf) < plan.step.outputs[0] - site.noise.bound[0]:
        return False
    site.move_to(points[np.argmin(objective)])
    return True
