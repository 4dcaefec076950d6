"""The audit of an answer, by runs and not by the model.

Fresh runs at several distances must fail to improve on it, and its own run must meet the limits.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from noise_estimation.types import Array, Mask

from ...problem.exchange import Runs
from ..core.estimate import Estimate
from ..core.limits import Limits
from ..models.iterate import Iterate
from ..sampling.poll import poll_steps
from ..sampling.sampler import Sampler
from ..steps.plan import Plan

# The poll lies this many stencil arms out, and this much further each time that all is level.
_FURTHER, _ON_A_PLATEAU = 4.0, 2.0
# In units of the variables' lengths: how far the poll goes at least, at first, and on a plateau.
_LEAST_REACH, _FIRST_REACH, _LAST_REACH = 0.02, 0.6, 200.0
# A random output is kept inside its limit by this many standard errors of its mean.
MEAN_MARGIN = 2.0
# After a run that breaks a limit, the margin grows by this share of the noise, and then faster.
_FIRST_MARGIN, _MARGIN_GROWTH, _MOST_MOVES = 0.3, 1.5, 12
NO_ROOM = "No run near x meets every limit exactly, so they are met only to within the noise."

# For limits, the nearest point that a model expects to meet them, and the outputs expected there.
Restoring = Callable[[Limits], tuple[Array, Array] | None]


def final_poll(iterate: Iterate, sampler: Sampler, plan: Plan) -> Runs[None]:
    """Add the poll's runs to the history. The last stencil is the nearest of the distances."""
    arms = sampler.design(plan, iterate.region, True, 0 * plan.move).arms
    if not len(arms):
        return
    lengths = np.abs(arms).max(axis=1, keepdims=True)
    arms = arms * np.clip(_FURTHER * lengths, _LEAST_REACH, _FIRST_REACH) / lengths
    if iterate.model.given.all():  # the slopes are known, so a few runs will do, at two distances
        arms = np.outer([1.0, -0.1], arms.sum(axis=0) / len(arms) ** 0.5)
    multipliers = plan.step.multipliers
    held = np.abs(multipliers[np.isfinite(multipliers)]).sum() > plan.floor
    minimal = True
    while np.abs(arms).max() <= _LAST_REACH:
        before = iterate.history.runs
        points = iterate.points(poll_steps(arms, iterate.region, minimal))
        values = yield from iterate.history.evaluate(points)
        level = np.abs(values[:, 0] - plan.origin.outputs[0]) <= 2 * iterate.noise.bound[0]
        if held or not level.all() or iterate.history.runs == before:
            return
        arms, minimal = _ON_A_PLATEAU * arms, False


def inside_limits(
    iterate: Iterate, estimate: Estimate, restoring: Restoring
) -> Runs[tuple[Estimate, bool]]:
    """The answer, moved inside its inequalities; and whether there was room for that.

    Where the simulator repeats itself, the run at the answer meets them as it is printed, and the
    answer has that run's values. Where it is random, the mean meets them with a margin.
    """
    limits, history, noise = iterate.limits, iterate.history, iterate.noise
    random, unequal = noise.random.copy(), limits.lower < limits.upper
    margin = MEAN_MARGIN * (estimate.errors * random)[1:]
    # Noise that differs from point to point may still be the same each time at one point.
    repeats: bool | None = None if random[1:][unequal].any() else True
    # A point beside it has other random noise, and so another chance at hardly any cost.
    found, step = estimate, _FIRST_MARGIN * (noise.sigma * np.where(random, 0.2, 1.0))[1:]
    for _ in range(_MOST_MOVES):
        (seen,) = yield from history.evaluate(found.x[None])
        broken = unequal & (limits.slack(seen) < 0)
        if repeats is None and (broken & random[1:]).any():
            repeats = np.array_equal((yield from history.rerun(found.x))[: seen.size], seen)
        broken &= ~random[1:] | bool(repeats)
        short = unequal & random[1:] & (limits.slack(found.outputs) < 0.9 * margin)
        if not (broken.any() or short.any() or np.isnan(seen[0])):
            return _as_run(found, seen, ~random | (repeats is True and random[1:].any())), True
        lacking = limits.slack(found.outputs) - limits.slack(seen) * ~random[1:]
        margin = np.where(
            broken, np.maximum(margin, np.minimum(lacking, margin + 1e3 * step)) + step, margin
        )
        step = step * np.where(broken, _MARGIN_GROWTH, 1.0)
        if (moved := restoring(limits.tightened(margin * (1 + 0.1 * np.isnan(seen[0]))))) is None:
            break
        margin = margin * (1 + 0.1 * np.isnan(seen[0]))
        found = replace(estimate, x=moved[0], outputs=moved[1])
    return estimate, False


def _as_run(estimate: Estimate, seen: Array, repeatable: Mask) -> Estimate:
    errors = np.where(repeatable, np.maximum(estimate.errors, estimate.sigma), estimate.errors)
    return replace(estimate, outputs=np.where(repeatable, seen, estimate.outputs), errors=errors)
