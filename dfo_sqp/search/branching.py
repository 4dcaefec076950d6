"""Branch and bound: the best few points of a lattice for a convex quadratic program."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from noise_estimation.types import Array

from ..problem.lattice import snapped
from ..problem.standard import Problem
from ..sqp.core.qp import Region, project
from ..sqp.core.scaling import first_scale
from ..sqp.core.space import Space
from ..sqp.tuning import BranchingTuning as Tuning

# For a region of moves, the best move in it and its cost; None if there is none.
Relaxation = Callable[[Region], tuple[Array, float] | None]


def best_points(
    space: Space, x: Array, region: Region, relaxed: Relaxation, count: int, most_nodes: int
) -> Array:
    """Up to `count` points, the best first, that differ in their whole variables.

    The search goes depth first, so that it has an answer early, should the nodes run out.
    """
    whole = np.flatnonzero(~space.continuous)
    leaves: list[tuple[float, Array]] = []
    nodes = [region]
    for _ in range(most_nodes):
        if not nodes:
            break
        node = nodes.pop()
        found = relaxed(node)
        if found is None or (len(leaves) == count and found[1] >= leaves[-1][0]):
            continue
        move, cost = found
        point, free = space.moved(x, move), whole[node.low[whole] < node.high[whole]]
        if not free.size:
            leaves = sorted([*leaves, (cost, point)], key=lambda leaf: leaf[0])[:count]
            continue
        # The variable that rounding moves most is held at its nearest value, or kept to one side.
        axis = int(free[np.abs(space.offsets(x, point) - move)[free].argmax()])
        index, points = space.ordered[axis], np.tile(point, (3, 1))
        grid = space.problem.lattice[index]
        points[:, index] = grid.at(grid.place(point[index]) + np.array([-1, 0, 1]))
        below, at, above = np.nan_to_num(space.offsets(x, points)[:, axis], nan=-np.inf)
        sides = [(node.low[axis], below), (above, node.high[axis])][:: 1 if move[axis] > at else -1]
        for low, high in (*sides, (at, at)):
            if low <= high:
                nodes.append(replace(node, low=node.low.copy(), high=node.high.copy()))
                nodes[-1].low[axis], nodes[-1].high[axis] = low, high
    return np.reshape([point for _, point in leaves], (-1, x.size))


def nearest_admissible(problem: Problem, x: Array) -> Array | None:
    """A point near x that is on the lattice and meets the linear constraints, if one is found."""
    x = snapped(problem.lattice, x)
    space = Space(problem, x, first_scale(problem))
    if len(found := space.admitted(x[None])) or space.continuous.all():
        return found[0] if len(found) else None

    def relaxed(region: Region) -> tuple[Array, float] | None:
        move = project(np.zeros(space.size), region)
        # With no cost to compare, the first point that is found ends the search.
        return None if move is None else (move, 0.0)

    found = best_points(space, x, space.region(x), relaxed, 1, Tuning.MOST_NODES_FOR_A_START)
    return next(iter(space.admitted(found)), None)
