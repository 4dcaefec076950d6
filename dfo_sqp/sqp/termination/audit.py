"""The check of an answer: fresh runs at several distances must fail to improve on it."""

import numpy as np

from ...problem.exchange import Runs
from ..models.iterate import Iterate
from ..sampling.noise_probe import close_change
from ..sampling.poll import poll_steps
from ..sampling.sampler import Sampler
from ..steps.plan import Plan

# The poll lies this many stencil arms out, and this much further each time that all is level.
_FURTHER = 4.0
# In units of the variables' scales: how far the poll goes at first, and at most on a plateau.
_LEAST_REACH, _FIRST_REACH, _LAST_REACH = 0.02, 0.6, 200.0


def final_poll(iterate: Iterate, sampler: Sampler, plan: Plan) -> Runs[None]:
    """Add the runs to the history. The last stencil is the nearest of the distances."""
    arms = sampler.design(plan, iterate.region, True, 0 * plan.move).arms
    if not len(arms):
        return
    lengths = np.abs(arms).max(axis=1, keepdims=True)
    arms = arms * np.clip(_FURTHER * lengths, _LEAST_REACH, _FIRST_REACH) / lengths
    if iterate.model.given.all():  # the slopes are known, so a few runs will do, at two distances
        arms = np.outer([1.0, -0.1], arms.sum(axis=0) / len(arms) ** 0.5)
    while True:
        points = iterate.points(poll_steps(arms, iterate.region, minimal=True))
        before = iterate.history.runs
        values = yield from iterate.history.evaluate(points)
        level = np.abs(values[:, 0] - plan.origin.outputs[0]) <= 2 * iterate.noise.bound[0]
        held = (
            plan.step.normals.shape[0]
            and np.abs(plan.step.pulls[np.isfinite(plan.step.pulls)]).sum() > plan.floor
        )
        arms = -_FURTHER * arms
        if (
            held
            or not level.all()
            or iterate.history.runs == before
            or np.abs(arms).max() > _LAST_REACH
        ):
            return


def is_shape(iterate: Iterate, plan: Plan, gain: float, rng: np.random.Generator) -> Runs[bool]:
    """Whether the "noise" that excuses stopping is the function's own shape. If so, disown it."""
    # A model that was fitted to shape has slopes far beyond any change that runs have shown.
    sizes = np.minimum(iterate.model.sizes(), np.ptp(iterate.history.values, axis=0))
    loud = plan.watched & iterate.noise.suspicious(sizes, gain)
    if not loud.any():
        return False
    change = yield from close_change(iterate, rng)
    # A simulator that reads few digits of x gives the same again, and that proves nothing.
    shape = loud & iterate.noise.vanished(change) & (change > 0)
    iterate.noise.disown(shape)
    return bool(shape.any())
