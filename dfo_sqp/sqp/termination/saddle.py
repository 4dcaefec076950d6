"""Look for negative curvature where the model cannot see it, by a few steps of Lanczos's method."""

import numpy as np

from noise_estimation.types import Array

from ...problem.exchange import Runs
from ..core.store import key_of
from ..models.iterate import Iterate
from ..steps.curvature import split_space
from ..steps.plan import Plan
from ..tuning import BEYOND_LUCK
from ..tuning import SaddleTuning as Tuning


def way_off_saddle(iterate: Iterate, plan: Plan, rng: np.random.Generator) -> Runs[Array | None]:
    """A point along the active constraints at which the Lagrangian is lower, if one is found."""
    step, frame = plan.step, iterate.frame
    free = split_space(step.normals)[0]
    levels, axes = np.linalg.eigh(free.T @ step.hessian @ free)
    if not levels.size:
        return None
    lengths = np.sqrt(2 * Tuning.LIFT_PER_ROOT * levels.size**0.5 * plan.floor / np.abs(levels))
    arms = (
        free @ axes * np.clip(lengths * max(1, Tuning.SHORTEST / lengths.min()), 0, Tuning.LONGEST)
    ).T
    arms = arms[np.minimum(iterate.region.room(2 * arms), iterate.region.room(-2 * arms)) >= 1]

    def lagrangian(steps: Array) -> Runs[Array]:
        return (yield from iterate.history.evaluate(frame.points(steps))) @ step.weights

    def slopes(at: Array) -> Runs[Array]:
        if iterate.model.given.all():
            (x,) = frame.points(at[None])
            yield from iterate.history.evaluate(x[None], slopes=True)
            given = iterate.history.slopes.get(
                key_of(x), np.full((step.weights.size, x.size), np.nan)
            )
            return np.asarray(arms @ frame.slopes(step.weights @ given))
        values = yield from lagrangian(np.vstack([at, at + arms]))
        return np.asarray(values[1:] - values[0])

    if not len(arms):
        return None
    here = yield from slopes(np.zeros(frame.size))
    basis, images, vector = np.empty((0, len(arms))), [], rng.standard_normal(len(arms))
    for _ in range(min(Tuning.STEPS, len(arms))):
        vector = vector - basis.T @ (basis @ vector)
        basis = np.vstack([basis, vector / np.linalg.norm(vector)])
        vector = (yield from slopes(basis[-1] @ arms)) - here
        if not (np.isfinite(vector).all() and vector.any()):
            return None
        images.append(vector)
    projected = basis @ np.transpose(images)
    levels, axes = np.linalg.eigh(projected + projected.T)
    if levels[0] > 0.05 * levels[-1]:
        return None
    direction = axes[:, 0] @ basis @ arms
    distances = np.append(Tuning.DISTANCES, 3 * Tuning.LONGEST / np.abs(direction).max())
    steps = np.outer(np.append(distances, -distances), direction)
    steps = steps[iterate.region.room(steps) >= 1]
    values = yield from iterate.history.evaluate(frame.points(steps))
    # Only the constraints that hold the point may be missed, since their multipliers count that.
    allowed = iterate.limits.met(values, np.where(plan.watched[1:], np.inf, 0.0))
    falls = np.where(allowed, np.nan_to_num((plan.origin.outputs - values) @ step.weights), 0.0)
    if falls.max(initial=0.0) <= BEYOND_LUCK * plan.floor:
        return None
    return frame.points(steps[falls.argmax()])
