"""Further starts, spread evenly over the bounds and the linear constraints."""

import numpy as np

from noise_estimation.types import Array

from ..problem.standard import Problem
from ..sqp.core.frame import Frame
from ..sqp.core.scaling import first_scale
from ..sqp.tuning import SpreadTuning as Tuning


def start_box(problem: Problem, scale: Array | None) -> tuple[Array, Array]:
    """The corners of the box that starts are drawn from."""
    start = problem.start
    scale = first_scale(problem, scale)
    rooms = np.array([start - problem.lower, problem.upper - start])
    below, above = np.where(rooms < Tuning.NO_BOUND * scale, rooms, Tuning.OPEN_REACH * scale)
    return start - below, start + above


def across(problem: Problem, scale: Array | None, shares: Array, closed: bool = False) -> Array:
    """The points at these shares of the way across that box.

    Each value of a whole variable has an equal part of the way. If `closed`, the ends have halves.
    """
    low, high = start_box(problem, scale)
    points = np.clip(low + shares * (high - low), problem.lower, problem.upper)
    for index, grid in problem.lattice.items():
        first, last = grid.place(np.array([low[index], high[index]]))
        places = first + shares[:, index] * (last - first + (not closed)) - 0.5 * (not closed)
        points[:, index] = grid.at(np.clip(np.rint(places), first, last))
    return np.asarray(points)


def spread_starts(problem: Problem, scale: Array | None, count: int, seed: int) -> Array:
    """Sobol points. If few meet the linear constraints, others are moved in among them."""
    from scipy.stats import qmc  # slow to load

    low, high = start_box(problem, scale)
    matrix, lower, upper = problem.linear.matrix, problem.linear.lower, problem.linear.upper
    rng, draws = np.random.default_rng(seed), count * (Tuning.DRAWS_PER_START if len(matrix) else 1)
    shares = qmc.Sobol(low.size, seed=rng).random_base2(int(np.ceil(np.log2(draws))))
    points = across(problem, scale, shares)
    inside = ((lower <= points @ matrix.T) & (points @ matrix.T <= upper)).all(axis=1)
    if inside.sum() >= count:
        return np.asarray(points[inside][:count])
    units = np.where(high > low, high - low, 1.0)
    moved = [Frame(problem, x, units).nearest_feasible() for x in points[~inside][:count]]
    edges = np.reshape([x for x in moved if x is not None], (-1, low.size))
    if not len(edges):
        return edges
    middle = edges.mean(axis=0)
    drawn_in = middle + rng.uniform(0.5, 1.0, (len(edges), 1)) * (edges - middle)
    drawn_in = np.clip(drawn_in, problem.lower, problem.upper)  # a mean of equal values may round
    return _farthest_first(np.vstack([points[inside], drawn_in]), problem.start, units)[:count]


def _farthest_first(points: Array, start: Array, units: Array) -> Array:
    """Points that were moved are no longer even, so each next one is the furthest from the rest."""
    gaps, order = np.linalg.norm((points - start) / units, axis=1), []
    for _ in points:
        order.append(int(gaps.argmax()))
        gaps = np.minimum(gaps, np.linalg.norm((points - points[order[-1]]) / units, axis=1))
    return points[order]
