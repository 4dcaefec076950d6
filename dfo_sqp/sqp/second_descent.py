"""Judge a second descent from the start, in short steps, against the minimum already found.

Long early steps save runs, but where the problem is not convex they may jump into a worse basin.
"""

import numpy as np

from noise_estimation.types import Array

from .merit import Merit
from .selection import Estimate
from .workspace import Coverage, Plan, Workspace

# A descent this close to the first one's path, as a share of the way there, will end where that
# did.
_SAME_BASIN = 0.15
# The first few points of that path prove nothing: the two may still part.
_EARLY_POINTS = 4
# To be ahead, it must be lower by this many floors, with its violations weighed this heavily.
_LEAD = 5.0
_FEASIBILITY_FIRST = 3.0
# It may spend this share of the runs of the first descent without getting ahead.
_ALLOWANCE = 1.5


class Incumbent:
    """The end of the first descent."""

    def __init__(self, work: Workspace, plan: Plan, start: Array, path: list[Estimate]) -> None:
        self.work, self.plan = work, plan
        self.estimate: Estimate = work.estimate()
        self._path = work.frame.steps(
            np.array([iterate.x for iterate in path[_EARLY_POINTS:] or path[-1:]])
        )
        self._ways = np.linalg.norm(self._path - work.frame.steps(start), axis=1)
        self._last_run = (1 + _ALLOWANCE) * work.archive.runs

    def beaten_by(self, work: Workspace, plan: Plan) -> bool:
        penalties = np.maximum(plan.step.merit.penalties, self.plan.step.merit.penalties)
        merit = Merit(work.limits, _FEASIBILITY_FIRST * penalties)
        return merit(work.model.value) < float(self.estimate.outputs[0]) - _LEAD * self.plan.floor

    def outlasts(self, work: Workspace, plan: Plan) -> bool:
        """Whether the second descent, which is not ahead, should be given up."""
        bound_for = self.work.frame.steps(work.frame.points(plan.step.move))
        gaps = np.linalg.norm(self._path - bound_for, axis=1)
        same_basin = bool((gaps <= _SAME_BASIN * self._ways).any())
        settled = plan.at_floor and work.coverage > Coverage.NONE
        return same_basin or settled or work.archive.runs > self._last_run
