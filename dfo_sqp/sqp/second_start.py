"""Judge a second descent from the start, in short steps, against the minimum already found.

Long early steps save runs, but where the problem is not convex they may jump into a worse basin.
A descent whose long steps all went as its model foretold has seen no sign of one, and needs none.
"""

import numpy as np

from noise_estimation.types import Array

from .core.merit import Merit
from .models.iterate import Coverage, Iterate
from .steps.plan import Incumbent, Plan
from .termination.tracker import Standing, Tracker

# A descent this close to the first one's path, as a share of the way there, will end where that
# did.
_SAME_BASIN = 0.15
# The early points of that path, in number or in share, prove nothing: the two may still part.
_EARLY_POINTS, _EARLY_SHARE = 4, 0.6
# To be ahead, it must be lower by this many floors, with its violations weighed this heavily.
_LEAD = 5.0
_FEASIBILITY_FIRST = 3.0
# It may spend this share of the runs of the first descent without getting ahead.
_ALLOWANCE = 1.5


class Challenge:
    """The `Watcher` of a second descent. Its points count only while it is ahead of `minimum`."""

    def __init__(
        self, tracker: Tracker, iterate: Iterate, minimum: Incumbent, start: Array
    ) -> None:
        self._tracker, self._frame, self._minimum = tracker, iterate.frame, minimum
        path = (
            tracker.iterates[max(_EARLY_POINTS, int(_EARLY_SHARE * len(tracker.iterates))) :]
            or tracker.iterates[-1:]
        )
        self._path = iterate.frame.steps(np.array([iterate.x for iterate in path]))
        self._ways = np.linalg.norm(self._path - iterate.frame.steps(start), axis=1)
        self._last_run = (1 + _ALLOWANCE) * iterate.history.runs

    @property
    def exhausted(self) -> bool:
        return self._tracker.exhausted

    def ahead(self, incumbent: Incumbent) -> bool:
        first = self._minimum
        penalties = np.maximum(incumbent.merit.penalties, first.merit.penalties)
        merit = Merit(incumbent.merit.limits, _FEASIBILITY_FIRST * penalties)
        return (
            merit(incumbent.estimate.outputs)
            < float(first.estimate.outputs[0]) - _LEAD * first.floor
        )

    def planned(self, iterate: Iterate, incumbent: Incumbent) -> None:
        self._tracker.planned(iterate, incumbent)
        if not self.ahead(incumbent):
            self._tracker.lead(self._minimum, Standing.SETTLED)

    def gives_up(self, iterate: Iterate, plan: Plan) -> bool:
        if self.ahead(plan.incumbent):
            return False
        bound_for = self._frame.steps(iterate.frame.points(plan.move))
        gaps = np.linalg.norm(self._path - bound_for, axis=1)
        same_basin = bool((gaps <= _SAME_BASIN * self._ways).any())
        settled = plan.at_floor and iterate.coverage > Coverage.NONE
        return same_basin or settled or iterate.history.runs > self._last_run

    def iterated(self, incumbent: Incumbent) -> None:
        if self.ahead(incumbent):
            self._tracker.iterated(incumbent)


class Scout:
    """The `Watcher` of a second descent that goes beside the first, before there is a minimum."""

    exhausted = False

    def planned(self, iterate: Iterate, incumbent: Incumbent) -> None:
        """Its points take no lead. Its runs, like all others, can overrule an answer."""

    def gives_up(self, iterate: Iterate, plan: Plan) -> bool:
        return plan.near_floor

    def iterated(self, incumbent: Incumbent) -> None:
        """Its iterates are not the solve's."""
