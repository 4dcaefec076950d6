"""The nonsmooth mode's model: a bundle of cutting planes, and the runs that block the way.

A cluster is n + 1 runs close together, and gives a plane for every output. An output is modelled
as the highest of its planes, each lowered until it lies above no run nearby (Kiwiel, 1985).
"""

from dataclasses import dataclass

import numpy as np

from noise_estimation.types import Array, Indices, Mask

from ..core.frame import Frame
from ..core.history import History
from ..core.limits import Limits

# Planes are dense in the variables, and there may be as many of them.
MOST_VARIABLES = 50
# Planes resolve an output to this share of its change over a variable's scale, and no finer.
RESOLUTION = 1e-8
# Planes are checked against this many of the nearest runs, and this many more for each variable.
_WINDOW = (30, 6)
# The clusters that are kept, for each variable and two more.
_CLUSTERS = 3
# A rise is a jump if it is this many times steeper than those to runs `_FAR` or more away.
_JUMP_STEEPNESS, _FAR = 10.0, 0.05
# An output may be concave, so a plane is lowered by this share of the slope times the square of
# its distance.
_CONCAVITY = 0.01
# A plane speaks for the centre if it misses it by under so many times the noise, plus this share of
# the change over the radius.
_NOISE_MISS, _SLOPE_MISS = 12.0, 0.16
# A plane is lowered by this many standard errors of its height at the centre.
_DOUBT = 2.0


@dataclass(frozen=True)
class Cuts:
    """One output's planes, the highest first. `heights` are at the centre, less its own value."""

    heights: Array
    gradients: Array


@dataclass(frozen=True)
class PiecewiseModel:
    """The outputs around a centre, each turned by its sign so that higher is worse.

    An output far from its limits has no cuts, and needs none. `lacking` marks those that do need
    some. `barriers` are the steps to runs that failed, broke a binary constraint, or lie beyond a
    jump. `slopes` are typical changes over a step of 1.
    """

    values: Array
    errors: Array
    signs: Array
    slopes: Array
    sigma: Array
    cuts: dict[int, Cuts]
    lacking: Mask
    barriers: Array
    open: Array

    def predict(self, step: Array) -> Array:
        rises = np.zeros(self.values.size)
        for output, cuts in self.cuts.items():
            rises[output] = (cuts.heights + cuts.gradients @ step).max()
        return np.asarray(self.values + self.signs * rises)


def fit_piecewise(
    frame: Frame,
    history: History,
    limits: Limits,
    noise: Array,
    clusters: list[Array],
    radius: float,
) -> tuple[PiecewiseModel, list[Array]]:
    """The model, and the clusters that are worth keeping. A cluster is an array of points."""
    seen = history.value_at(frame.centre)
    points, window, members, clusters = _neighbourhood(frame, history, clusters)
    steps, values = frame.steps(points), history.values_at(points)
    distances = np.linalg.norm(steps, axis=1)
    rises = np.abs(values - seen)
    across_jump = rises > _steepest(frame, history) * distances[:, None] + 10 * noise
    ratios = np.where(across_jump, 0.0, rises)[window[1:]] / distances[window[1:], None]
    binary = history.binary
    slopes = np.quantile(ratios, 0.75, axis=0) * frame.size**0.5 * ~binary
    slopes = np.where(slopes > 0, slopes, np.ptp(history.values, axis=0) + 1e-100)
    signs = np.append(1.0, np.where(seen[1:] - limits.lower < limits.upper - seen[1:], -1.0, 1.0))
    sigma = np.maximum(noise, RESOLUTION * slopes)
    violations = limits.violation(values)
    worse = np.column_stack([values[:, 0] > seen[0], violations > violations[0]])
    barred = (worse & (binary | across_jump)).any(axis=1)
    within_reach = 3 * slopes * max(radius, 0.1) * frame.size**0.5
    wanted = ~binary & np.append(True, limits.slack(seen) <= within_reach[1:])
    cuts = {}
    if clusters:
        rises = signs * (values - seen)
        planes = [lowered_plane(steps, rises, rows, noise, slopes, radius) for rows in members]
        heights, gradients = map(np.array, zip(*planes, strict=True))
        allowed = _NOISE_MISS * np.maximum(noise, RESOLUTION**1.5 * slopes)
        allowed += _SLOPE_MISS * slopes * radius
        for output in np.flatnonzero(wanted & (heights.max(axis=0) >= -allowed)).tolist():
            order = np.argsort(-heights[:, output], kind="stable")
            own = np.minimum(heights[order, output], 0.0)
            cuts[output] = Cuts(np.append(0.0, own[1:]), gradients[order, :, output])
    failed = frame.steps(np.reshape(history.failures, (-1, frame.centre.size)))
    barred[0] = False
    model = PiecewiseModel(
        seen,
        noise,
        signs,
        slopes,
        sigma,
        cuts,
        wanted & ~np.isin(np.arange(seen.size), list(cuts)),
        np.vstack([failed, steps[barred]]),
        steps[~barred],
    )
    return model, clusters[: _CLUSTERS * (frame.size + 2)]


def lowered_plane(
    steps: Array, rises: Array, cluster: Indices, noise: Array, slopes: Array, radius: float
) -> tuple[Array, Array]:
    """Each output's plane through a cluster: its lowered height at the centre, and its gradient.

    A plane counts at the low end of its doubt. A step that finds the output higher costs a run,
    but a step that the plane wrongly bars is never tried.
    """
    anchor = steps[cluster[0]]
    design = np.column_stack([np.ones(len(steps)), steps - anchor])
    to_plane = np.linalg.pinv(design[cluster])
    plane = to_plane @ rises[cluster]
    heights, distance = design @ plane, float(np.linalg.norm(anchor))
    near = np.linalg.norm(steps, axis=1) <= max(distance, 2 * radius * anchor.size**0.5)
    drop = (heights - rises)[near].max(axis=0, initial=0.0)
    error = np.linalg.norm(design[0] @ to_plane) * noise
    drop += _DOUBT * error + _CONCAVITY * slopes * distance**2
    return heights[0] - drop, plane[1:]


def _steepest(frame: Frame, history: History) -> Array:
    """The slope in each output beyond which a change is a jump, by the runs that lie far off."""
    distances = np.linalg.norm(frame.steps(history.points), axis=1)
    far = distances >= min(_FAR, distances.max())
    rises = np.abs(history.values[far] - history.value_at(frame.centre))
    return np.asarray(_JUMP_STEEPNESS * np.quantile(rises / distances[far, None], 0.75, axis=0))


def _neighbourhood(
    frame: Frame, history: History, clusters: list[Array]
) -> tuple[Array, Indices, list[Indices], list[Array]]:
    """The points, the centre first; the rows of the nearest; each cluster's rows; the clusters."""
    clusters = [one for one in clusters if np.isfinite(history.values_at(one)).all()]
    clusters.sort(key=lambda cluster: float(np.linalg.norm(frame.steps(cluster[0]))))
    order = np.argsort(np.linalg.norm(frame.steps(history.points), axis=1), kind="stable")
    nearest = history.points[order[: _WINDOW[0] + _WINDOW[1] * frame.size]]
    rows: dict[bytes, int] = {}
    points: list[Array] = []

    def numbered(group: Array | list[Array]) -> Indices:
        for point in group:
            if rows.setdefault(point.tobytes(), len(rows)) == len(points):
                points.append(point)
        return np.array([rows[point.tobytes()] for point in group], np.intp)

    latest = history.latest(1)
    window = np.unique(numbered([frame.centre, *nearest, *latest, *(one[0] for one in clusters)]))
    members = [numbered(cluster) for cluster in clusters]
    return np.array(points), window, members, clusters
