"""Sets of points with two goals each, both to be minimized."""

import numpy as np

from noise_estimation.types import Array, Indices


def unbeaten(goals: Array) -> Indices:
    """The rows that no other equals or beats in both goals, by rising first goal."""
    order = np.lexsort(goals.T[::-1])
    second = goals[order, 1]
    return np.asarray(order[second < np.minimum.accumulate(np.append(np.inf, second))[:-1]])


def added_areas(front: Array, others: Array, corner: float) -> Array:
    """How much each of the `others` would add to the area that the front beats, below a corner."""
    front = np.minimum(front[unbeaten(front)], corner)
    edges = np.concatenate([[-np.inf], front[:, 0], [corner]])
    widths = np.maximum(edges[1:] - np.maximum(edges[:-1], others[:, :1]), 0.0)
    heights = np.maximum(np.append(corner, front[:, 1]) - others[:, 1:], 0.0)
    return np.asarray((widths * heights).sum(axis=1))


def spread_out(places: Array, taken: Array, count: int, apart: float) -> list[int]:
    """Up to `count` of the places on a line, each the furthest from those `taken` before it.

    None is nearer than `apart` to another. If none is taken yet, the lowest comes first.
    """
    gaps = np.abs(places[:, None] - taken).min(axis=1, initial=np.inf)
    chosen: list[int] = []
    while len(chosen) < count and gaps.max(initial=-1.0) > apart:
        chosen.append(int(np.lexsort((places, -gaps))[0]))
        gaps = np.minimum(gaps, np.abs(places - places[chosen[-1]]))
    return chosen
