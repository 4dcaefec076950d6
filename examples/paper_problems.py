"""The three test problems of Oztoprak, Byrd and Nocedal (arXiv:2110.04355), from CUTEst.

The paper's table of problems swaps the names HS40 and BT11, and has a wrong sign in BT11's second
constraint. They are given here as its results use them.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Problem:
    """Minimize `f` subject to `c` = 0, with exact derivatives `g` and `jac`."""

    f: Callable
    g: Callable
    c: Callable
    jac: Callable
    start: tuple
    solution: tuple


def _bt11_gradient(x):
    a, b, c, d = 2 * (x[0] - x[1]), 2 * (x[1] - x[2]), *(4 * (x[2:4] - x[3:]) ** 3)
    return np.array([2 * (x[0] - 1) + a, b - a, c - b, d - c, -d])


PROBLEMS = {
    "HS7": Problem(
        lambda x: np.log(1 + x[0] ** 2) - x[1],
        lambda x: np.array([2 * x[0] / (1 + x[0] ** 2), -1.0]),
        lambda x: np.array([(1 + x[0] ** 2) ** 2 + x[1] ** 2 - 4]),
        lambda x: np.array([[4 * x[0] * (1 + x[0] ** 2), 2 * x[1]]]),
        (2.0, 2.0),
        (0.0, 3**0.5),
    ),
    "BT11": Problem(
        lambda x: (x[0] - 1) ** 2 + np.sum(np.diff(x) ** np.array([2, 2, 4, 4])),
        _bt11_gradient,
        lambda x: np.array(
            [
                x[0] + x[1] ** 2 + x[2] ** 3 + 2 - 18**0.5,
                x[1] + x[3] - x[2] ** 2 + 2 - 8**0.5,
                x[0] - x[4] - 2,
            ]
        ),
        lambda x: np.array(
            [[1, 2 * x[1], 3 * x[2] ** 2, 0, 0], [0, 1, -2 * x[2], 1, 0], [1, 0, 0, 0, -1]]
        ),
        (2.0,) * 5,
        (1.26757596, 0.96530046, 0.35104382, -0.01364158, -0.73242404),
    ),
    "HS40": Problem(
        lambda x: -np.prod(x),
        lambda x: -np.array([np.prod(np.delete(x, index)) for index in range(4)]),
        lambda x: np.array([x[0] ** 3 + x[1] ** 2 - 1, x[0] ** 2 * x[3] - x[2], x[3] ** 2 - x[1]]),
        lambda x: np.array(
            [
                [3 * x[0] ** 2, 2 * x[1], 0, 0],
                [2 * x[0] * x[3], 0, -1, x[0] ** 2],
                [0, -1, 0, 2 * x[3]],
            ]
        ),
        (0.8,) * 4,
        tuple(2.0 ** -np.array([1 / 3, 1 / 2, 11 / 12, 1 / 4])),
    ),
}


def noisy(function, level, rng):
    """The function with uniform noise within `level` on every entry."""

    def disturbed(x):
        value = function(x)
        return value + rng.uniform(-level, level, np.shape(value))

    return disturbed
