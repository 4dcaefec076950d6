"""Where to run under heavy noise: at the points that most lower the loss expected at the answer.

An error e in the gradient costs e' H^-1 e / 2, and an error in an active constraint costs its
multiplier times the margin that it needs. A Gaussian process says how much a run would lower each
error before the run is made (Bayesian A-optimal design).
"""

import numpy as np

from noise_estimation.types import Array

from ..core.qp import Region, project
from ..models.posterior import LocalPosterior, Posterior

_CANDIDATES = 96
# Candidates lie between these distances from the point, in lengths.
_NEAREST, _FURTHEST = 0.01, 1.0


def candidate_steps(region: Region, reach: float, count: int, rng: np.random.Generator) -> Array:
    """Steps of all sizes, in pairs, some of them along few variables. The first is 0."""
    size, half = region.low.size, max(_CANDIDATES // 2, count)
    directions = rng.standard_normal((half, size))
    directions *= rng.random((half, size)) < rng.uniform(0.2, 1.5, (half, 1))
    directions[~directions.any(axis=1), rng.integers(size)] = 1.0
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    widest = _FURTHEST * reach * size**0.5
    radii = widest * (_NEAREST / widest) ** (rng.random((half, 1)) ** 2)
    steps = np.clip(np.vstack([radii * directions, -radii * directions]), region.low, region.high)
    for row in np.flatnonzero(region.room(steps) < 1) if len(region.rows) else ():
        inside = project(steps[row], region)
        steps[row] = 0.0 if inside is None else inside
    return np.vstack([np.zeros(size), steps])


def most_telling(
    posterior: Posterior,
    local: LocalPosterior,
    steps: Array,
    losses: list[Array],
    count: int,
    replicates: int,
) -> list[int]:
    """The rows of `count` steps, each the best given that the ones before it will be run.

    `losses` has, for each process, the matrix that turns the covariance of its value and its
    gradient into expected loss. The first step is always taken.
    """
    points = local.point + steps @ local.axes
    rows, parts = posterior.rows(points), []
    for process, own, loss in zip(posterior.processes, posterior.columns, losses, strict=True):
        if loss.any():
            _, cross, among = process.covariances(local.point, points)
            cross = np.vstack([cross[:1], local.axes @ cross[1:]])
            parts.append((loss, cross, among, process.unshared(rows[:, own]) / replicates))
    chosen = [0]
    while len(chosen) < count:
        gains = np.zeros(len(steps))
        for loss, cross, among, noise in parts:
            last = chosen[-1]
            shares = among[last] / (abs(among[last, last]) + noise[last])
            cross -= np.outer(cross[:, last], shares)
            among -= np.outer(among[last], shares)
            gains += ((loss @ cross) * cross).sum(axis=0) / (np.abs(among.diagonal()) + noise)
        chosen.append(int(gains.argmax()))
    return chosen
