"""Move an answer inside its limits, by runs and not by a model's word."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from noise_estimation.types import Array

from ...problem.exchange import Runs
from ..core.estimate import Estimate
from ..core.limits import Limits
from ..models.iterate import Iterate
from ..tuning import MEAN_MARGIN
from ..tuning import InsideTuning as Tuning

# For limits, the nearest point that a model expects to meet them, and the outputs expected there.
Restoring = Callable[[Limits], tuple[Array, Array] | None]


def inside_limits(
    iterate: Iterate, estimate: Estimate, restoring: Restoring, room: Array
) -> Runs[tuple[Estimate, bool]]:
    """The answer, moved inside its inequalities; and whether there was room for that.

    Where the simulator repeats itself, the run at the answer meets them as it is printed, and the
    answer has that run's values. Where it is random, the mean meets them with a margin. `room`
    is a further margin to each limit.
    """
    limits, history, noise = iterate.limits.tightened(room), iterate.history, iterate.noise
    random, unequal = noise.random.copy(), iterate.limits.lower < iterate.limits.upper
    margin = MEAN_MARGIN * (estimate.errors * random)[1:]
    # Noise that differs from point to point may still be the same each time at one point.
    repeats: bool | None = None if random[1:][unequal].any() else True
    # A point beside it has other random noise, and so another chance at hardly any cost.
    found, step = estimate, Tuning.FIRST_MARGIN * (noise.sigma * np.where(random, 0.2, 1.0))[1:]
    for _ in range(Tuning.MOST_MOVES):
        (seen,) = yield from history.evaluate(found.x[None])
        broken = unequal & (limits.slack(seen) < 0)
        if repeats is None and (broken & random[1:]).any():
            repeats = np.array_equal((yield from history.rerun(found.x))[: seen.size], seen)
        # One run of a random output still shows a miss that is beyond its noise.
        surest = limits.slack(seen) + (noise.bound * random)[1:]
        broken &= (surest < 0) | bool(repeats)
        short = unequal & random[1:] & (limits.slack(found.outputs) < 0.9 * margin)
        if not (broken.any() or short.any() or np.isnan(seen[0])):
            return found.as_run(seen, ~random | (repeats is True and random[1:].any())), True
        lacking = limits.slack(found.outputs) - np.minimum(surest, 0.0)
        margin = np.where(
            broken,
            np.maximum(margin, np.minimum(lacking, margin + 1e3 * step + 10 * found.errors[1:]))
            + step,
            margin,
        )
        step = step * np.where(broken, Tuning.MARGIN_GROWTH, 1.0)
        if (moved := restoring(limits.tightened(margin * (1 + 0.1 * np.isnan(seen[0]))))) is None:
            break
        margin = margin * (1 + 0.1 * np.isnan(seen[0]))
        found = replace(estimate, x=moved[0], outputs=moved[1])
    seen = history.value_at(estimate.x)
    return estimate.as_run(seen, ~random & np.isfinite(seen)), False
