"""Which point a solve returns if it is cut short."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from noise_estimation.patterns import step_at
from noise_estimation.types import Array
from noise_estimation.verdict import BOUND_OVER_SIGMA

from ...problem.exchange import Outcome
from ..core.comparison import best_run
from ..core.estimate import Estimate
from ..core.history import History
from ..core.limits import Limits
from ..tuning import SelectionTuning as Tuning
from .tracker import Standing, Tracker


def best_so_far(
    tracker: Tracker, history: History, limits: Limits, unseen: Sequence[tuple[Array, Outcome]]
) -> Estimate:
    """The leading point, unless another is better. The solver has not been sent the `unseen`."""
    points, values = trusted_runs(tracker, history, unseen)
    if tracker.leader is None:
        return bare_estimate(points, values, limits)
    if tracker.standing != Standing.TENTATIVE:  # it is a mean, which no single run can beat
        return tracker.leader.estimate
    outliers = {x.tobytes() for x, _ in history.outliers}
    earlier = [_as_run(one, history) for one in tracker.iterates if one.x.tobytes() not in outliers]
    earlier = [_widened(one, tracker.leader.estimate.sigma) for one in earlier]
    leader = replace(tracker.leader, estimate=_as_run(tracker.leader.estimate, history))
    return leader.best_of(earlier, points, values)


def _widened(estimate: Estimate, sigma: Array) -> Estimate:
    """With wider error bars, if the noise has since proved to be larger than it assumed."""
    factors = np.fmax(sigma / estimate.sigma, 1.0)
    return replace(estimate, errors=factors * estimate.errors, sigma=factors * estimate.sigma)


def _as_run(estimate: Estimate, history: History) -> Estimate:
    seen = history.value_at(estimate.x)
    if estimate.repeatable is None or np.isnan(seen[0]):
        return estimate
    return estimate.as_run(seen, estimate.repeatable)


def with_last_digits(estimate: Estimate, history: History) -> Estimate:
    """With error bars of at least half of each printed output's last digit.

    The noise may have been measured where an output was smaller, as it is just under a limit of 1.
    """
    errors, seen = estimate.errors.copy(), history.values[-Tuning.RUNS_READ :]
    sizes = np.abs(estimate.outputs) + BOUND_OVER_SIGMA * errors
    for output in np.flatnonzero(errors > Tuning.EXACT * sizes).tolist():
        # `step_at` gives the least step for a size, which is that of the decade below.
        step = step_at(seen[:, output], 10 ** (1 + np.floor(np.log10(sizes[output]))))
        errors[output] = max(errors[output], step / 2 / BOUND_OVER_SIGMA)
    return replace(estimate, errors=errors)


def bare_estimate(points: Array, values: Array, limits: Limits) -> Estimate:
    """The best of some runs, of whose noise nothing is known."""
    row, unknown = best_run(values, limits), np.full(values.shape[1], np.nan)
    return Estimate(points[row], values[row], unknown, unknown, unknown[1:])


def trusted_runs(
    tracker: Tracker, history: History, unseen: Sequence[tuple[Array, Outcome]] = ()
) -> tuple[Array, Array]:
    """The runs that may be returned. Where there are outliers, only confirmed ones may."""
    points, values = tracker.rivals(history)
    if len(history.outliers) >= Tuning.OUTLIERS:
        kept = [row == 0 or history.confirmed(x) for row, x in enumerate(points)]
        return points[kept], values[kept]
    for x, run in unseen:
        if run.values is not None and run.seed == history.seed and history.ordinary(run.values):
            points, values = np.vstack([points, x]), np.vstack([values, run.values])
    return points, values
