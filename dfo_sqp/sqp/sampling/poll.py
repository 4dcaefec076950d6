"""Polls: runs all round a point, which need no model to find a better one."""

import numpy as np

from noise_estimation.types import Array

from ...problem.exchange import Runs
from ..core.comparison import Incumbent
from ..core.frame import Frame
from ..core.history import History
from ..core.qp import Region
from .stencils import fit_arms


def poll_steps(arms: Array, region: Region, minimal: bool = False) -> Array:
    """A positive spanning set: both ways along each arm, or the arms and one step against all."""
    if not len(arms):
        return arms
    if minimal:
        arms = np.vstack([arms, -arms.sum(axis=0) / len(arms) ** 0.5])
    return fit_arms(arms, region, central=not minimal).steps()


def poll(history: History, frame: Frame, steps: Array, incumbent: Incumbent) -> Runs[Array | None]:
    """Run the steps. Returns the point of the best, if that improves on the incumbent."""
    points = frame.points(steps)
    yield from history.evaluate(points)
    return (yield from confirmed_better(history, points, incumbent))


def confirmed_better(
    history: History, points: Array, incumbent: Incumbent, feasible_only: bool = False
) -> Runs[Array | None]:
    """The best of these runs that improves on the incumbent, and that a replicate confirms."""
    while True:
        values = history.values_at(points)
        row = incumbent.better_run(values)
        if row is None or (feasible_only and not incumbent.feasible_runs(values[row])):
            return None
        history.recall(points[row : row + 1])
        if not (yield from history.examine([incumbent.suspect(points[row], values[row])])):
            return np.asarray(points[row])
