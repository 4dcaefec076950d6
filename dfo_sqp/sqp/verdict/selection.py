"""The one place that decides which point is returned."""

import numpy as np

from noise_estimation.types import Array

from ..geometry.limits import Limits
from ..models.site import Estimate
from ..steps.merit import Merit

# A single run must beat the model's point by this many of its errors, or it is only lucky.
_RAW_CAUTION = 4.0
_OLD_CAUTION = 2.0
# The line search's penalties barely favour feasibility. An answer should, clearly.
_FEASIBILITY_FIRST = 5.0


def best_estimate(
    current: Estimate, earlier: list[Estimate], points: Array, values: Array, merit: Merit
) -> Estimate:
    """The current point, unless an earlier one or a single run is better beyond doubt."""
    merit = Merit(merit.limits, _FEASIBILITY_FIRST * merit.penalties)
    binding = merit.limits.slack(current.outputs) <= 3 * current.sigma[1:]
    weights = np.append(1.0, merit.penalties * binding)
    row = int(np.argmin(values[:, 0] + merit.limits.violation(values) @ merit.penalties))
    raw = Estimate(points[row], values[row], current.sigma, current.sigma, current.multipliers)
    candidates = [(current, 0.0), (raw, _RAW_CAUTION), *((old, _OLD_CAUTION) for old in earlier)]

    def score(candidate: tuple[Estimate, float]) -> float:
        estimate, caution = candidate
        return merit(estimate.outputs) + caution * float(weights @ estimate.errors)

    return min(candidates, key=score)[0]


def best_run(values: Array, limits: Limits) -> int:
    """The best of bare runs, with no model to weigh violations: the outputs' spreads do that."""
    spread = np.median(np.abs(values - np.median(values, axis=0)), axis=0)
    spread = np.maximum(spread, 1e-6 * np.ptp(values, axis=0)) + 1e-100
    violation = limits.violation(values) @ (1 / spread[1:])
    return int(np.argmin(values[:, 0] / spread[0] + 10 * violation))
