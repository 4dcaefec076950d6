"""The nonsmooth mode's model: every output as pieces, and the runs that block the way."""

from dataclasses import dataclass
from functools import cache

import numpy as np

from noise_estimation.types import Array, Indices, Mask

from ..core.frame import Frame
from ..core.history import History
from ..core.limits import Limits
from .pieces import Cloud, Piece, Seed, fit_surface

# Pieces are dense in the variables, and there may be as many of them.
MOST_VARIABLES = 50
# Pieces resolve an output to this share of its change over a variable's scale, and no finer.
RESOLUTION = 1e-8
# A piece may grow over this many of the nearest runs, and this many more for each variable.
_WINDOW = (30, 6)
# The clusters that are kept, for each variable and two more.
_CLUSTERS = 3
# A rise is a jump if it is this many times steeper than those to runs `_FAR` or more away.
_JUMP_STEEPNESS, _FAR = 10.0, 0.05


@dataclass(frozen=True)
class PiecewiseModel:
    """The outputs around a centre, each turned by its sign so that higher is worse.

    An output far from its limits has no pieces, and needs none. `lacking` marks those that do need
    some. `barriers` are the steps to runs that failed, broke a binary constraint, or lie beyond a
    jump. `slopes` are typical changes over a step of 1.
    """

    values: Array
    errors: Array
    signs: Array
    slopes: Array
    sigma: Array
    pieces: list[list[Piece]]
    lacking: Mask
    barriers: Array
    open: Array

    def predict(self, step: Array, seen: Array) -> Array:
        """The outputs after a step, where `seen` are those of the run at the centre."""
        rises = [max((one.at(step) for one in pieces), default=0.0) for pieces in self.pieces]
        return np.asarray(seen + self.signs * np.array(rises))


def fit_piecewise(
    frame: Frame,
    history: History,
    limits: Limits,
    noise: Array,
    clusters: list[Array],
    radius: float,
) -> tuple[PiecewiseModel, list[Array]]:
    """The model, and the clusters that it rests on. A cluster is an array of points."""
    seen = history.value_at(frame.centre)
    points, window, members, clusters = _neighbourhood(frame, history, clusters)
    steps, values = frame.steps(points), history.values_at(points)
    distances = np.linalg.norm(steps, axis=1)
    rises = np.abs(values - seen)
    across_jump = rises > _steepest(frame, history) * distances[:, None] + 10 * noise
    ratios = np.where(across_jump, 0.0, rises)[window[1:]] / distances[window[1:], None]
    slopes = np.quantile(ratios, 0.75, axis=0)
    slopes *= frame.size**0.5
    signs = np.append(1.0, np.where(seen[1:] - limits.lower < limits.upper - seen[1:], -1.0, 1.0))
    binary = history.binary
    slopes = np.where(binary, 0.0, slopes)
    slopes = np.where(slopes > 0, slopes, np.ptp(history.values, axis=0) + 1e-100)
    sigma = np.maximum(noise, RESOLUTION * slopes)
    exact = np.maximum(noise, RESOLUTION**1.5 * slopes)
    violations = limits.violation(values)
    worse = np.column_stack([values[:, 0] > seen[0], violations > violations[0]])
    barred = (worse & (binary | across_jump)).any(axis=1)
    within_reach = 3 * slopes * max(radius, 0.1) * frame.size**0.5
    wanted = ~binary & np.append(True, limits.slack(seen) <= within_reach[1:])
    pieces: list[list[Piece]] = [[] for _ in seen]
    used = set()
    seed_of = cache(lambda number: Seed(steps, members[number], window))
    denoised, errors = seen.copy(), noise.copy()
    for output in np.flatnonzero(wanted):
        cloud = Cloud(
            steps, signs[output] * (values - seen)[:, output], slopes[output], exact[output]
        )
        surface = fit_surface(cloud, members, seed_of, 2 * radius)
        pieces[output] = [*surface.pieces, *surface.cuts]
        used |= {piece.seed for piece in surface.pieces}
        barred |= surface.beyond_jump & (
            output == 0 or violations[:, output - 1] > 3 * sigma[output]
        )
        if surface.pieces and noise[output] > RESOLUTION * slopes[output]:
            denoised[output] += signs[output] * surface.pieces[0].value
            errors[output] = surface.error
    failed = frame.steps(np.reshape(history.failures, (-1, frame.centre.size)))
    barred[0] = False
    model = PiecewiseModel(
        denoised,
        errors,
        signs,
        slopes,
        sigma,
        pieces,
        wanted & [not own for own in pieces],
        np.vstack([failed, steps[barred]]),
        steps[~barred],
    )
    kept = sorted(range(len(clusters)), key=lambda seed: seed not in used)[
        : _CLUSTERS * (frame.size + 2)
    ]
    return model, [clusters[seed] for seed in kept]


def _steepest(frame: Frame, history: History) -> Array:
    """The slope in each output beyond which a change is a jump, by the runs that lie far off."""
    distances = np.linalg.norm(frame.steps(history.points), axis=1)
    far = distances >= min(_FAR, distances.max())
    rises = np.abs(history.values[far] - history.value_at(frame.centre))
    return np.asarray(_JUMP_STEEPNESS * np.quantile(rises / distances[far, None], 0.75, axis=0))


def _neighbourhood(
    frame: Frame, history: History, clusters: list[Array]
) -> tuple[Array, Indices, list[Indices], list[Array]]:
    """The points to fit, the centre first; the rows open to every piece; each cluster's rows."""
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
