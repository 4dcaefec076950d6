"""The one place that says whether a point is better than another, and which is the best.

Feasibility comes first. Among feasible points a difference counts only if it is beyond the noise.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from noise_estimation.types import Array, Mask

from ..tuning import BEYOND_LUCK
from ..tuning import ComparisonTuning as Tuning
from .estimate import Estimate
from .limits import Limits
from .merit import Merit
from .outliers import Suspect

# The accuracy that is wanted at most, given the objective's value.
Coarsest = Callable[[float], float]


@dataclass(frozen=True)
class Incumbent:
    """A point, with the measures by which another is better or worse.

    `floor` is the noise in the Lagrangian, and `tolerance` the violation that counts as none.
    """

    estimate: Estimate
    merit: Merit
    floor: float
    tolerance: Array

    @property
    def feasible(self) -> bool:
        return bool(self.merit.limits.met(self.estimate.outputs, self.tolerance))

    def with_estimate(self, **changes: Any) -> "Incumbent":
        return replace(self, estimate=replace(self.estimate, **changes))

    def feasible_runs(self, values: Array) -> Mask:
        """Where averaging has made the tolerance finer than the noise, a run must clear that."""
        sigma = self.estimate.sigma[1:]
        tolerance = np.where(self.tolerance < sigma / 2, -Tuning.CLEAR * sigma, self.tolerance)
        return self.merit.limits.met(values, tolerance)

    def scores(self, values: Array) -> Array:
        """The objective of each run, with violations priced by the multipliers or far above."""
        violations = self.merit.limits.violation(values)
        beyond = np.maximum(violations - self.tolerance / 3, 0.0) @ self.merit.penalties
        within = violations @ np.abs(self.estimate.multipliers)
        return np.asarray(values[..., 0] + within + Tuning.FEASIBILITY_FIRST * beyond)

    def improved_by(self, values: Array) -> Mask:
        """Whether each run is better beyond the noise."""
        own, margin = self.estimate.outputs, BEYOND_LUCK * self.floor
        if self.feasible:
            return np.asarray(self.feasible_runs(values) & (self.scores(values) < own[0] - margin))
        margin += Tuning.FEASIBILITY_FIRST * float(self.merit.penalties @ self.tolerance)
        lower = self.scores(values) < self.scores(own) - margin
        return np.asarray(self.feasible_runs(values) | lower)

    def better_run(self, values: Array) -> int | None:
        """The row of the best run that improves on this point, if there is one."""
        better = self.improved_by(values)
        if not self.feasible:
            # The tolerance of an infeasible point may be far too loose elsewhere.
            for feasible in (self.feasible_runs(values), self.merit.limits.met(values)):
                better = feasible if feasible.any() else better
        return int(np.where(better, self.scores(values), np.inf).argmin()) if better.any() else None

    def best_of(self, earlier: Sequence[Estimate], points: Array, values: Array) -> Estimate:
        """This point, unless an earlier estimate or a single run is better beyond doubt."""
        current, limits = self.estimate, self.merit.limits
        weights = current.weights

        def rank(one: Estimate) -> tuple[bool, float]:
            doubt = Tuning.OLD_CAUTION * (one is not current) * float(weights @ one.errors)
            feasible = limits.met(one.outputs, self.tolerance)
            return not feasible, float(self.scores(one.outputs)) + doubt

        best = min((current, *earlier), key=rank)
        # The noise that counts is that of the point returned.
        floor = min(self.floor, float(weights @ best.sigma))
        if (row := replace(self, estimate=best, floor=floor).better_run(values)) is None:
            return best
        own = points[row], values[row], current.sigma, current.sigma, current.multipliers
        return Estimate(*own, current.excess, current.jumps)

    def suspect(self, x: Array, values: Array) -> Suspect:
        """A run that looks better than this point, for a replicate to confirm."""
        own = self.estimate.outputs
        output = int((np.append(1.0, self.merit.penalties) * np.abs(values - own)).argmax())
        return Suspect(x, output, float(own[output]))


def best_run(values: Array, limits: Limits) -> int:
    """The best run before there is a model to price violations. The outputs' spreads do that."""
    spread = np.median(np.abs(values - np.median(values, axis=0)), axis=0)
    spread = np.maximum(spread, 1e-6 * np.ptp(values, axis=0)) + 1e-100
    scores = values[:, 0] / spread[0] + 10 * limits.violation(values) @ (1 / spread[1:])
    return int(np.lexsort((scores, ~limits.met(values)))[0])


class Progress:
    """Counts the iterations since the merit function last fell by more than a margin."""

    def __init__(self) -> None:
        self._record: Array | None = None
        self.idle = 0

    def note(self, outputs: Array, merit: Merit, margin: float) -> None:
        self.idle += 1
        if self._record is None or merit(outputs) < merit(self._record) - margin:
            self._record, self.idle = outputs, 0
