"""The stochastic mode: pool runs until the error that noise leaves in the answer is small."""

from dataclasses import replace

import numpy as np

from ...problem.exchange import Runs
from ..core.comparison import Incumbent
from ..loop import Ending, Kind
from ..models.iterate import Iterate
from ..status import Reason
from ..termination.averaging import Averaging
from ..termination.tracker import Standing, Tracker
from .pooled import PooledDescent

_HEAVY, _AIM, _LEAST_OF_FLOOR = 0.01, 0.001, 0.01
_MOST_FAILED_STENCILS = 6


class Stochastic:
    """The pooled descent as a mode. It samples and steps at once, in `plan`."""

    kind = Kind.STOCHASTIC

    def __init__(
        self,
        iterate: Iterate,
        incumbent: Incumbent,
        averaging: Averaging,
        tracker: Tracker,
        rng: np.random.Generator,
    ) -> None:
        self.iterate, self._averaging, self._tracker = iterate, averaging, tracker
        first_run = (table[:1] for table in tracker.rivals(iterate.history))
        start = incumbent.best_of(tracker.iterates, *first_run)
        sigma = np.maximum(start.sigma, averaging.between_seeds)
        sigma[1:] = np.maximum(sigma, incumbent.estimate.sigma)[1:]
        first = replace(start, sigma=sigma, multipliers=incumbent.estimate.multipliers)
        self._descent, self._failed = PooledDescent(iterate, first, rng), 0
        self.incumbent = replace(incumbent, estimate=start)
        tracker.lead(self.incumbent, Standing.REFINED)

    def plan(self) -> Runs[None]:
        while self._failed <= _MOST_FAILED_STENCILS:
            if (found := (yield from self._descent.advance())) is not None:
                self.incumbent, self._failed = found, 0
                return
            self._failed += 1

    def test(self) -> Runs[Reason | None]:
        yield from ()
        return Reason.STALLED if self._failed > _MOST_FAILED_STENCILS else None

    def step(self) -> Runs[Reason | None]:
        yield from ()
        found, tracker, tol = self.incumbent, self._tracker, self._averaging.tol
        excess = found.estimate.excess
        gain = abs(self._averaging.start[0] - found.estimate.outputs[0])
        aim = max(_AIM * gain, _LEAST_OF_FLOOR * found.floor) if tol is None else tol
        enough = max(_HEAVY * gain, found.floor / 2) if tol is None else tol
        holds = tracker.standing == Standing.SETTLED and not excess > 3 * enough
        settled = found.feasible and (excess <= enough or holds)
        tracker.lead(found, Standing.SETTLED if settled else Standing.REFINED)
        tracker.remark = _outlook(excess, self._descent.runs_pooled)
        return Reason.STATIONARY if settled and excess <= aim else None

    def audit(self, reason: Reason) -> Runs[Ending]:
        yield from ()
        return Ending(reason, self.incumbent.estimate.x)


def _outlook(excess: float, runs: int) -> str:
    if np.isnan(excess):
        return (
            "The noise is heavy, and too few runs lie around x to say how far off the minimum is."
        )
    return (
        f"The noise was averaged: the objective may still be about {excess:.2g} above its minimum, "
        f"and about {runs} more runs would halve that."
    )
