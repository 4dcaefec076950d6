"""What a solve has to show so far: its iterates, its notes, and the point in the lead."""

import logging
from dataclasses import replace
from enum import Enum, auto
from typing import Any

import numpy as np

from noise_estimation.types import Array

from ..core.comparison import Incumbent
from ..core.estimate import Estimate
from ..core.history import History
from ..core.residuals import Residuals
from ..models.iterate import Iterate
from ..tuning import TrackerTuning as Tuning

_log = logging.getLogger("dfo_sqp")
_CONTRADICTED = "The runs contradict the noise= given, so the noise was measured instead."


class Standing(Enum):
    """How firmly the leading point is held."""

    TENTATIVE = auto()  # an earlier point may be better
    REFINED = auto()  # at a minimum, but not yet as exact as was asked
    SETTLED = auto()  # checked by runs: a success, should the budget end now


class Tracker:
    """Follows the descents of one start, so that an answer is at hand whenever the budget ends."""

    def __init__(self, most_iterations: int | None) -> None:
        self._most_iterations = most_iterations
        self.iterates: list[Estimate] = []
        self.notes: list[str] = []
        self.remark = ""  # on the point in the lead
        self.averaged = False  # whether that point rests on means of many runs
        self.findings: dict[str, Any] = {}  # of a study, as further keys of the result
        self.leader: Incumbent | None = None
        self.standing = Standing.TENTATIVE
        self.residuals: Residuals | None = None  # the latest model of a fit's
        # The start and the best runs, which must not be forgotten when the history moves on.
        self._best_runs: list[Array] = []

    @property
    def exhausted(self) -> bool:
        return len(self.iterates) == self._most_iterations

    def lead(self, incumbent: Incumbent, standing: Standing) -> None:
        self.leader, self.standing = incumbent, standing
        self.residuals = incumbent.estimate.residuals or self.residuals

    def note(self, words: str) -> None:
        if words not in self.notes:
            self.notes.append(words)

    def rivals(self, history: History) -> tuple[Array, Array]:
        """The points and outputs of the runs that an answer must not be worse than."""
        points = np.vstack([*self._best_runs, history.points])
        kept = history.values_at(points[: len(self._best_runs)])
        return points, np.vstack([kept, history.values])

    def planned(self, iterate: Iterate, incumbent: Incumbent) -> None:
        self.lead(incumbent, Standing.TENTATIVE)
        if iterate.noise.contradicted and _CONTRADICTED not in self.notes:
            _log.warning(_CONTRADICTED)
            self.note(_CONTRADICTED)
        if not self._best_runs:
            self._best_runs = [incumbent.estimate.x]
        elif iterate.history.filling:
            points, values = self.rivals(iterate.history)
            best = np.lexsort((incumbent.scores(values), ~incumbent.feasible_runs(values)))[
                : 2 * Tuning.BEST_RUNS_KEPT
            ]
            self._best_runs[1:] = {x.tobytes(): x for x in points[best]}.values()
            del self._best_runs[1 + Tuning.BEST_RUNS_KEPT :]

    def iterated(self, incumbent: Incumbent) -> None:
        estimate = incumbent.estimate
        if estimate.residuals:
            estimate = replace(estimate, residuals=estimate.residuals.flattened())
        self.iterates.append(estimate)
