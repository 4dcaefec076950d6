"""The last runs of a smooth descent: all round its point, and further out than a stencil."""

import numpy as np

from ...problem.exchange import Runs
from ..models.iterate import Iterate
from ..sampling.poll import poll_steps
from ..sampling.sampler import Sampler
from ..steps.plan import Plan
from ..tuning import BEYOND_LUCK
from ..tuning import FinalPollTuning as Tuning


def final_poll(iterate: Iterate, sampler: Sampler, plan: Plan) -> Runs[None]:
    """Add the poll's runs to the history. The last stencil is the nearest of the distances."""
    arms = sampler.design(plan, iterate.region, True, 0 * plan.move).arms
    if not len(arms):
        return
    lengths = np.abs(arms).max(axis=1, keepdims=True)
    arms = (
        arms * np.clip(Tuning.FURTHER * lengths, Tuning.LEAST_REACH, Tuning.FIRST_REACH) / lengths
    )
    if iterate.model.given.all():  # the slopes are known, so a few runs will do, at two distances
        arms = np.outer([1.0, -0.1], arms.sum(axis=0) / len(arms) ** 0.5)
    multipliers = plan.step.multipliers
    held = np.abs(multipliers[np.isfinite(multipliers)]).sum() > plan.floor
    minimal = True
    while np.abs(arms).max() <= Tuning.LAST_REACH:
        before = iterate.history.runs
        points = iterate.points(poll_steps(arms, iterate.region, minimal))
        values = yield from iterate.history.evaluate(points)
        level = np.abs(values[:, 0] - plan.origin.outputs[0]) <= max(
            2 * iterate.noise.bound[0], plan.wanted
        )
        if held or not level.all() or iterate.history.runs == before:
            return
        arms, minimal = Tuning.ON_A_PLATEAU * arms, False


def bracket(iterate: Iterate, plan: Plan) -> Runs[None]:
    """Run out along the directions that are most in doubt, until the Lagrangian changes clearly.

    The lengths are those across a narrow valley. Along it, noise can hide a slope on any stencil.
    """
    axes, levels, variances = plan.step.free_curvature(plan.covariance)
    losses = np.minimum(variances / (2 * levels), np.sqrt(variances))
    worst = np.argsort(-losses)[: Tuning.BRACKETED]
    arms = axes.T[worst[losses[worst] > plan.aim / 4]]
    if iterate.model.residuals:  # Gauss-Newton steps follow a fit's valleys
        return
    arms = np.vstack([arms, -arms]) * Tuning.FIRST_REACH
    # A model that overrates a curvature takes short steps along it, so its step points that way.
    if plan.quiet and (bend := levels @ (move := axes.T @ plan.move) ** 2):
        rising = (4 * BEYOND_LUCK * plan.floor / bend) ** 0.5 * axes @ move
        arms = np.vstack([arms, rising * min(1.0, Tuning.FIRST_REACH / np.abs(rising).max())])
    while (
        len(arms := arms[iterate.region.room(arms) >= 1])
        and np.abs(arms).max() <= Tuning.LAST_REACH
    ):
        values = yield from iterate.history.evaluate(iterate.points(arms))
        rises = (values - plan.origin.outputs) @ plan.step.weights
        arms = Tuning.ALONG_VALLEY * arms[np.abs(rises) <= BEYOND_LUCK * plan.floor]
