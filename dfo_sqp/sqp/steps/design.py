"""Where to make wide runs: at the points that most lower the loss expected at the answer.

An error e in the gradient costs e' H^-1 e / 2, and an error in an active constraint costs its
multiplier times the margin that it needs. A Gaussian process says how much a run would lower each
error before the run is made (Bayesian A-optimal design).
"""

import numpy as np

from noise_estimation.types import Array

from ..core.qp import Region, project
from ..models.posterior import LocalPosterior
from ..models.wide import WideModel
from ..tuning import WIDE_RADIUS
from ..tuning import DesignTuning as Tuning
from .step import Step


def opening_design(model: WideModel, count: int, rng: np.random.Generator) -> Array:
    """Up to `count` distinct points around the centre, which take a choice's options in turn."""
    space, x = model.space, model.centre.x
    points = design_around(model, x, count, Tuning.FIRST, rng)
    points = np.vstack([points, np.tile(x, ((count - len(points)) * bool(space.labels), 1))])
    for index, options in zip(space.labels, space.options, strict=True):
        points[:, index] = np.resize(rng.permutation(options), len(points))
    return _distinct(points, x)


def design_around(
    model: WideModel, x: Array, count: int, share: float, rng: np.random.Generator
) -> Array:
    """Up to `count` distinct points around x, in orthogonal directions, at a `share` of the
    lengths.
    """
    space = model.space
    size, region = space.size, space.region(x)
    turns = [
        np.linalg.qr(rng.standard_normal((size, size)))[0]
        for _ in range(3 * count // max(size, 1) + 1)
    ]
    steps = share * size**0.5 * np.vstack(turns) if size else np.zeros((3 * count, 0))
    # A step that a bound would cut goes the other way in that variable.
    outside = (steps < region.low) | (steps > region.high)
    steps = np.where(outside & (-steps >= region.low) & (-steps <= region.high), -steps, steps)
    points = space.moved(x, _inside(steps, region))
    return _distinct(space.admitted(points), x)[:count]


def _distinct(points: Array, x: Array) -> Array:
    others = {one.tobytes(): one for one in points if (one != x).any()}
    return np.reshape(list(others.values()), (-1, x.size))


def candidates(model: WideModel, x: Array, count: int, rng: np.random.Generator) -> Array:
    """Points at all distances from x, in pairs, some along few variables."""
    size, half = model.space.size, max(Tuning.CANDIDATES // 2, count)
    directions = rng.standard_normal((half, size))
    directions *= rng.random((half, size)) < rng.uniform(0.2, 1.5, (half, 1))
    directions[~directions.any(axis=1), rng.integers(size)] = 1.0
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    widest = Tuning.FURTHEST * size**0.5
    radii = widest * (Tuning.NEAREST / widest) ** (rng.random((half, 1)) ** 2)
    steps = np.clip(radii * directions, -Tuning.FURTHEST_ALONE, Tuning.FURTHEST_ALONE)
    steps = _inside(np.vstack([steps, -steps]), model.region(x))
    points = model.space.admitted(model.space.moved(x, steps * model.lengths))
    promising = model.promising(points)
    return points[promising] if promising.any() else points


def _inside(steps: Array, region: Region) -> Array:
    steps = np.clip(steps, region.low, region.high)
    moved = steps @ region.rows.T
    for row in np.flatnonzero(((moved < region.lower) | (moved > region.upper)).any(axis=1)):
        inside = project(steps[row], region)
        steps[row] = 0.0 if inside is None else inside
    return steps


def expected_losses(
    model: WideModel, local: LocalPosterior, step: Step, margin: float = 2.0
) -> list[Array]:
    """For each process, a matrix that turns the covariance of its value and gradient into loss."""
    posterior = model.posterior
    axes, levels, variances = step.free_curvature(local.covariance(step.weights))
    # Along a flat direction the move limit, not the curvature, bounds the loss.
    of_slope = (axes / (2 * (levels + np.sqrt(variances) / WIDE_RADIUS))) @ axes.T
    # A constraint that is near its limit matters even while its multiplier is 0.
    near = model.limits.slack(local.value) < 3 * local.value_error[1:]
    weights = np.maximum(np.abs(step.weights), np.append(0.0, near * step.merit.penalties / 2))
    on_value = margin * weights[1:] @ (local.value_error * model.noisy)[1:]
    # The slope across a limit prices that margin. With no loss on it, no run would measure it
    # again, and the pool would in time forget it.
    steepness = np.sum((weights[1:, None] * local.gradient[1:]) ** 2) + on_value**2
    across = np.eye(len(of_slope)) - axes @ axes.T
    losses = []
    for number, size in enumerate(posterior.sensitivities(weights, local.row)):
        loss = np.zeros((len(of_slope) + 1,) * 2)
        loss[1:, 1:] = size**2 * of_slope
        if number and on_value:
            loss[0, 0] = (margin * size) ** 2 / (2 * on_value)
            loss[1:, 1:] += on_value * size**2 / steepness * across
        elif not number and posterior.fit_of:
            process = posterior.processes[0]
            loss[0, 0] = len(of_slope) * np.mean(process.spread**2) / 2
            # Small residuals make the cost blind to their slopes, which the error bars still need.
            errors = process.errors(local.point[None])[0]
            loss[1:, 1:] += (
                Tuning.FOR_ERROR_BARS * np.sum((errors * process.spread) ** 2) * of_slope
            )
        losses.append(loss)
    return losses


def most_telling(
    model: WideModel,
    local: LocalPosterior,
    points: Array,
    taken: int,
    losses: list[Array],
    count: int,
    replicates: int,
) -> list[int]:
    """The rows of `count` points, each the best given that the ones before it will be run.

    The first so many are `taken` in any case.
    """
    posterior, places = model.posterior, model.space.coordinates(points)
    rows, parts = posterior.rows(places), []
    for process, own, loss in zip(posterior.processes, posterior.columns, losses, strict=True):
        if loss.any():
            _, cross, among = process.covariances(local.point, places)
            cross = np.vstack([cross[:1], local.axes @ cross[1:]])
            parts.append((loss, cross, among, process.unshared(rows[:, own]) / replicates))
    chosen: list[int] = []
    while len(chosen) < min(count, len(points)):
        gains = np.zeros(len(points))
        for loss, cross, among, noise in parts:
            gains += ((loss @ cross) * cross).sum(axis=0) / (np.abs(among.diagonal()) + noise)
        if not (parts and model.noisy.any()):  # a second run at a point would tell nothing
            gains[(points[:, None] == points[chosen]).all(axis=2).any(axis=1)] = -1.0
        chosen.append(last := len(chosen) if len(chosen) < taken else int(gains.argmax()))
        for _, cross, among, noise in parts:
            shares = among[last] / (abs(among[last, last]) + noise[last])
            cross -= np.outer(cross[:, last], shares)
            among -= np.outer(among[last], shares)
    return chosen
