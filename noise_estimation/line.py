"""A line through a point, and where on it to run the function."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .types import EPSILON, Array, Steps

_GOLDEN = 0.6180339887498949


@dataclass(frozen=True)
class Line:
    """The moves `t * direction`, for `-back <= t <= ahead`. At t = 1 the move is about one length.

    `finest` is the least t that changes every variable in floating point. `run` gives the outputs
    at each t, and is told whether those form a table, in which it may look for outliers.
    """

    direction: Array
    back: float
    ahead: float
    finest: float
    run: Callable[[Array, bool], Steps[Array]]

    def places(self, spacing: float, count: int, even: bool = False) -> Array:
        """`count` values of t in order, with 0 among them and as near the middle as there is room.

        Unless they must be `even`, each is moved a little. Evenly spaced runs can fall in step with
        a wave or with a mesh, and then show a smooth function that is not there.
        """
        if not self.back + self.ahead:
            return np.zeros(count)
        if (count - 1) * spacing > max(self.back, self.ahead):
            spacing = min(spacing, 0.987 * (self.back + self.ahead) / count)
        fewest_behind = count - 1 - int(min(self.ahead / spacing, count - 1))
        behind = max(int(min(self.back / spacing, count // 2)), fewest_behind)
        steps = np.arange(count, dtype=float) - behind
        return spacing * (
            steps if even else steps - 0.4 * np.sign(steps) * (_GOLDEN * steps**2 % 1)
        )

    def beside(self, count: int) -> Array:
        """Places so near 0 that only noise can show there, yet each a point of its own."""
        room, sign = max((self.ahead, 1.0), (self.back, -1.0))
        spacing = sign * min(max(1e-14, 4 * self.finest), room / 100)
        return spacing * np.arange(1, count + 1, dtype=np.float64)


def finest_step(x: Array, direction: Array) -> float:
    """The least multiple of `direction` that changes every variable that it moves."""
    moving = np.abs(direction) > 0
    return EPSILON * float(np.abs(x[moving] / direction[moving]).max(initial=0.0))
