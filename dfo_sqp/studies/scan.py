"""A scan: runs at chosen points, and each variable's share of what the outputs do there."""

from dataclasses import dataclass, replace

import numpy as np

from noise_estimation.types import Array

from ..problem.standard import Problem
from ..search.branching import nearest_admissible
from ..search.spread import across
from ..sqp.core.space import Space
from .surface import MOST_AXES, Surface

MOST_POINTS = 10_000
_SAMPLES = 2048
# Beyond one run for each variable, so many more are needed to tell an effect from the noise.
SPARE_RUNS = 3


@dataclass(frozen=True)
class Effects:
    """Shares of each output's variance: a column for each variable, and one `unexplained`.

    That is noise, and whatever else the model cannot follow. It says how sure the others are.
    """

    shares: Array
    unexplained: Array


def distinct_admissible(problem: Problem, points: Array) -> Array:
    """The points on the lattice and the linear constraints, each once."""
    moved = (nearest_admissible(problem, x) for x in points)
    return _distinct([x for x in moved if x is not None], points)


def sweep(problem: Problem, scale: Array | None, x: Array, index: int, count: int) -> Array:
    """x with one variable going over its range.

    Points that break a linear constraint are left out.
    """
    points = across(
        problem, scale, np.outer(np.linspace(0, 1, count), np.ones(x.size)), closed=True
    )
    points = np.where(np.arange(x.size) == index, points, x)
    return _distinct([one for one in points if problem.admits(one)], points)


def effects(problem: Problem, points: Array, values: Array) -> Effects | None:
    """Over the ranges that the good runs cover. None if they are too few to tell."""
    if not len(points):
        return None
    low, high = points.min(axis=0), points.max(axis=0)
    space = Space(replace(problem, lower=low, upper=high), points[0], np.full(low.size, np.inf))
    if not 0 < space.width <= min(len(points) - SPARE_RUNS, MOST_AXES):
        return None
    surface, rng = Surface(space, points, values), np.random.default_rng(0)
    rows = rng.integers(len(points), size=(2, _SAMPLES, low.size))
    variance, parts = surface.effects(*(np.take_along_axis(points, one, axis=0) for one in rows))
    noise = surface.unexplained()
    whole = np.where(np.ptp(values, axis=0) > 0, variance + noise, np.inf)
    return Effects(np.minimum(parts / whole[:, None], 1.0), noise / whole)


def _distinct(points: list[Array], like: Array) -> Array:
    return np.reshape(list({x.tobytes(): x for x in points}.values()), (-1, like.shape[1]))
