"""What a solve has to show so far: its iterates, its notes, and the point in the lead."""

import logging
from enum import Enum, auto

from ..models.site import Estimate, Site
from ..steps.plan import Plan

_log = logging.getLogger("dfo_sqp")
_CONTRADICTED = "The runs contradict the noise= given, so the noise was measured instead."


class Standing(Enum):
    """How firmly the leading point is held."""

    TENTATIVE = auto()  # an earlier point may be better
    REFINED = auto()  # at a minimum, but not yet as exact as was asked
    SETTLED = auto()  # a success, should the budget end now


class Scoreboard:
    """The plain `Watcher` of a descent: each of its points takes the lead."""

    def __init__(self, most_iterations: int | None) -> None:
        self._most_iterations = most_iterations
        self.iterates: list[Estimate] = []
        self.notes: list[str] = []
        self.leader: Plan | None = None
        self.standing = Standing.TENTATIVE

    @property
    def exhausted(self) -> bool:
        return len(self.iterates) == self._most_iterations

    def lead(self, plan: Plan, standing: Standing) -> None:
        """Put the origin of this plan in the lead."""
        self.leader, self.standing = plan, standing

    def note(self, words: str) -> None:
        self.notes.append(words)

    def planned(self, site: Site, plan: Plan) -> None:
        self.lead(plan, Standing.TENTATIVE)
        if site.noise.contradicted and _CONTRADICTED not in self.notes:
            _log.warning(_CONTRADICTED)
            self.note(_CONTRADICTED)
        _log.debug(
            "gain %.1e, floor %.1e, step %.1e of %.1e, %s%s",
            *(plan.gain, plan.floor, plan.length, plan.radius),
            *(site.coverage.name, ", elastic" * plan.step.elastic),
        )

    def gives_up(self, site: Site, plan: Plan) -> bool:
        return False

    def iterated(self, plan: Plan) -> None:
        self.iterates.append(plan.origin)
