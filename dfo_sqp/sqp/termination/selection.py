"""The one place that decides which point is returned."""

from dataclasses import replace

import numpy as np

from noise_estimation.types import Array

from ..core.limits import Limits
from ..models.iterate import Estimate
from ..steps.plan import Incumbent

# An earlier point must beat the latest by this many of its errors.
_OLD_CAUTION = 2.0


def better_run(incumbent: Incumbent, values: Array) -> int | None:
    """The best of the runs that beat a point beyond the noise, a feasible one if there is any."""
    better = incumbent.improved_by(values)
    if not incumbent.feasible:
        # What counts as no violation here may be far too much elsewhere.
        held = incumbent.holds(values)
        for feasible in (held, held & ~incumbent.merit.limits.violation(values).any(axis=1)):
            better = np.asarray(feasible) if feasible.any() else better
    return (
        int(np.where(better, incumbent.scores(values), np.inf).argmin()) if better.any() else None
    )


def best_estimate(
    incumbent: Incumbent, earlier: list[Estimate], points: Array, values: Array
) -> Estimate:
    """The latest point, unless an earlier one or a single run is better beyond doubt."""
    best = current = incumbent.estimate
    weights = np.append(1.0, np.abs(current.multipliers))

    def rank(estimate: Estimate) -> tuple[bool, float]:
        doubt = _OLD_CAUTION * (estimate is not current) * float(weights @ estimate.errors)
        return not incumbent.admits(estimate), float(incumbent.scores(estimate.outputs)) + doubt

    best = min((current, *earlier), key=rank)
    # The noise that counts is that of the point returned.
    floor = (
        incumbent.floor if best is current else min(incumbent.floor, float(weights @ best.sigma))
    )
    row = better_run(replace(incumbent, estimate=best, floor=floor), values)
    if row is None:
        return best
    return Estimate(points[row], values[row], current.sigma, current.sigma, current.multipliers)


def best_run(values: Array, limits: Limits) -> int:
    """The best of bare runs, with no model to weigh violations: the outputs' spreads do that."""
    spread = np.median(np.abs(values - np.median(values, axis=0)), axis=0)
    spread = np.maximum(spread, 1e-6 * np.ptp(values, axis=0)) + 1e-100
    violation = limits.violation(values) @ (1 / spread[1:])
    if not violation.all():
        violation[violation > 0] = np.inf
    return int(np.argmin(values[:, 0] / spread[0] + 10 * violation))
