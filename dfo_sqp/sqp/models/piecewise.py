"""The nonsmooth mode's model: a bundle of cutting planes, and the runs that block the way.

A cluster is n + 1 runs close together, and gives a plane for every output. An output is modelled
as the highest of its planes, each lowered until it lies above no run nearby (Kiwiel, 1985).
"""

from dataclasses import dataclass

import numpy as np

from noise_estimation.types import Array, Mask

from ..core.frame import Frame
from ..core.history import History
from ..core.limits import Limits
from ..tuning import PiecewiseTuning as Tuning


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
    clusters = [one for one in clusters if np.isfinite(history.values_at(one)).all()]
    clusters.sort(key=lambda cluster: float(np.linalg.norm(frame.steps(cluster[0]))))
    points = _neighbourhood(frame, history, clusters)
    steps, values = frame.steps(points), history.values_at(points)
    distances = np.linalg.norm(steps, axis=1)
    signs = np.append(1.0, np.where(seen[1:] - limits.lower < limits.upper - seen[1:], -1.0, 1.0))
    rises = signs * (values - seen)
    planes = [
        Plane(frame.steps(one), signs * (history.values_at(one) - seen), steps, rises, noise)
        for one in clusters
    ]
    across_jump = np.any([one.across_jump() for one in planes] or [rises > np.inf], axis=0)
    ratios = np.where(across_jump, 0.0, np.abs(rises))[1:] / distances[1:, None]
    binary = history.binary
    slopes = np.quantile(ratios, 0.75, axis=0) * frame.size**0.5 * ~binary
    # Runs a hair apart may differ by a jump, which is no slope.
    slopes = np.minimum(slopes, history.spread / Tuning.RESOLUTION**0.5)
    slopes = np.where(slopes > 0, slopes, history.spread + 1e-100)
    sigma = np.maximum(noise, Tuning.RESOLUTION * slopes)
    violations = limits.violation(values)
    worse = np.column_stack([values[:, 0] > seen[0], violations > violations[0]])
    barred = (worse & (binary | across_jump)).any(axis=1)
    within_reach = 3 * slopes * max(radius, 0.1) * frame.size**0.5
    wanted = ~binary & np.append(True, limits.slack(seen) <= within_reach[1:])
    cuts = {}
    if clusters:
        # The median, since a plane across a kink makes even a convex output look very concave.
        seen_bends = [one.concavity() for one in planes[: 2 * (frame.size + 1)]]
        bends = np.maximum(Tuning.CONCAVITY * slopes, np.median(seen_bends, axis=0))
        heights = np.array([one.lowered(bends, radius) for one in planes])
        gradients = np.array([one.gradient for one in planes])
        allowed = Tuning.NOISE_MISS * np.maximum(noise, Tuning.RESOLUTION**1.5 * slopes)
        allowed += Tuning.SLOPE_MISS * slopes * radius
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
    return model, clusters[: Tuning.CLUSTERS * (frame.size + 2)]


class Plane:
    """Each output's plane through a cluster's `corners`, at which the outputs have these `levels`.

    It is checked against the runs at the `steps`, the centre first, and their `rises`.
    """

    def __init__(
        self, corners: Array, levels: Array, steps: Array, rises: Array, noise: Array
    ) -> None:
        self._steps, self._rises = steps, rises
        self._distance, self._rise = float(np.linalg.norm(corners[0])), levels[0]
        to_plane = np.linalg.pinv(np.column_stack([np.ones(len(corners)), corners - corners[0]]))
        design = np.column_stack([np.ones(len(steps)), steps - corners[0]])
        plane = to_plane @ levels
        self._heights, self.gradient = design @ plane, plane[1:]
        self._doubts = Tuning.DOUBT * np.outer(np.linalg.norm(design @ to_plane, axis=1), noise)
        self._apart = np.linalg.norm(steps - corners[0], axis=1)[:, None]
        self._clearly_above = self._heights - rises - 2 * self._doubts

    def concavity(self) -> Array:
        """The most that a run lies under the plane, over the square of its distance."""
        far = self._apart[:, 0] > Tuning.APART
        return np.asarray((self._clearly_above[far] / self._apart[far] ** 2).max(0, initial=0.0))

    def across_jump(self) -> Mask:
        """The runs near this plane, if it lies far higher than its own slope can explain."""
        explained = np.linalg.norm(self.gradient, axis=0) * self._distance + self._doubts[0]
        lifted = self._rise > Tuning.JUMP * explained
        return np.asarray(lifted & (np.abs(self._heights - self._rises) < self._heights[0] / 2))

    def lowered(self, bends: Array, radius: float) -> Array:
        """The height at the centre, at the low end of its doubt and above no run nearby.

        A step that finds the output higher costs a run, but one that is wrongly barred is never
        tried.
        """
        distances, own = np.linalg.norm(self._steps, axis=1), self._distance
        near = distances <= max(own, 2 * radius * len(self.gradient) ** 0.5)
        above = (self._heights - self._rises)[near].max(axis=0, initial=0.0)
        # A cluster across a kink gives a plane of neither side, which only runs further off refute.
        above = np.maximum(above, (self._clearly_above - bends * self._apart**2).max(axis=0))
        return np.asarray(self._heights[0] - above - self._doubts[0] - bends * own**2)


def _neighbourhood(frame: Frame, history: History, clusters: list[Array]) -> Array:
    """The centre, the nearest runs, the latest one, and the first of each cluster."""
    order = np.argsort(np.linalg.norm(frame.steps(history.points), axis=1), kind="stable")
    nearest = history.points[order[: Tuning.WINDOW[0] + Tuning.WINDOW[1] * frame.size]]
    points = frame.centre, *nearest, *history.latest(1), *(one[0] for one in clusters)
    return np.array(list({point.tobytes(): point for point in points}.values()))
