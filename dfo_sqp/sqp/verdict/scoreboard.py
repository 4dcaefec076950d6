"""What a solve has to show so far: its iterates, its notes, and the point in the lead."""

import logging
from dataclasses import replace
from enum import Enum, auto

import numpy as np

from noise_estimation.types import Array

from ..evidence.archive import Archive
from ..models.residuals import Residuals
from ..models.site import Estimate, Site
from ..steps.plan import Footing, Plan

_log = logging.getLogger("dfo_sqp")
_CONTRADICTED = "The runs contradict the noise= given, so the noise was measured instead."
_KEEPSAKES = 4


class Standing(Enum):
    """How firmly the leading point is held."""

    TENTATIVE = auto()  # an earlier point may be better
    REFINED = auto()  # at a minimum, but not yet as exact as was asked
    SETTLED = auto()  # checked by runs: a success, should the budget end now


class Scoreboard:
    """The plain `Watcher` of a descent: each of its points takes the lead."""

    def __init__(self, most_iterations: int | None) -> None:
        self._most_iterations = most_iterations
        self.iterates: list[Estimate] = []
        self.notes: list[str] = []
        self.remark = ""  # on the point in the lead
        self.leader: Footing | None = None
        self.standing = Standing.TENTATIVE
        self.residuals: Residuals | None = None  # the latest model of a fit's
        # The start and the best runs, which must not be forgotten when the archive moves on.
        self._keepsakes: list[Array] = []

    @property
    def exhausted(self) -> bool:
        return len(self.iterates) == self._most_iterations

    def lead(self, footing: Footing, standing: Standing) -> None:
        self.leader, self.standing = footing, standing
        self.residuals = footing.estimate.residuals or self.residuals

    def note(self, words: str) -> None:
        if words not in self.notes:
            self.notes.append(words)

    def rivals(self, archive: Archive) -> tuple[Array, Array]:
        """The points and outputs of the runs that an answer must not be worse than."""
        points = np.vstack([*self._keepsakes, archive.points])
        kept = archive.values_at(points[: len(self._keepsakes)])
        return points, np.vstack([kept, archive.values])

    def planned(self, site: Site, footing: Footing) -> None:
        self.lead(footing, Standing.TENTATIVE)
        if site.noise.contradicted and _CONTRADICTED not in self.notes:
            _log.warning(_CONTRADICTED)
            self.note(_CONTRADICTED)
        if not self._keepsakes:
            self._keepsakes = [footing.estimate.x]
        elif site.archive.filling:
            points, values = self.rivals(site.archive)
            best = np.lexsort((footing.scores(values), ~footing.holds(values)))[: 2 * _KEEPSAKES]
            self._keepsakes[1:] = {x.tobytes(): x for x in points[best]}.values()
            del self._keepsakes[1 + _KEEPSAKES :]

    def gives_up(self, site: Site, plan: Plan) -> bool:
        return False

    def iterated(self, footing: Footing) -> None:
        estimate = footing.estimate
        if estimate.residuals:
            estimate = replace(estimate, residuals=estimate.residuals.flattened())
        self.iterates.append(estimate)
