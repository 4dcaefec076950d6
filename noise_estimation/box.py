"""A function within bounds, as the calibration sees it. No point is run twice."""

import numpy as np

from .line import Line, finest_step
from .types import Array, Method

_RUNS_READ = 60


class Box:
    """Makes the runs around x, and remembers them."""

    def __init__(self, x: Array, lower: Array, upper: Array, rng: np.random.Generator) -> None:
        self.x, self.lower, self.upper = x, lower, upper
        self._signs, self._shares = rng.choice([-1.0, 1.0], x.size), rng.uniform(0.5, 1.0, x.size)
        self._runs: dict[bytes, Array] = {}

    @property
    def runs(self) -> int:
        return len(self._runs)

    def seen(self) -> Array:
        """The outputs of the first runs, from which the printed digits are read."""
        return np.array(list(self._runs.values())[:_RUNS_READ])

    def evaluate(self, points: Array) -> Method[Array]:
        keys = [(x + 0.0).tobytes() for x in points]
        if fresh := {key: x for key, x in zip(keys, points, strict=True) if key not in self._runs}:
            self._runs |= zip(fresh, (yield np.array(list(fresh.values()))), strict=True)
        return np.array([self._runs[key] for key in keys])

    def random_line(self, lengths: Array) -> Line:
        """A line that moves each variable by about its length, and away from a near bound."""
        below, above = self.x - self.lower, self.upper - self.x
        inward = np.where(above >= below, 1.0, -1.0)
        signs = np.where(np.minimum(below, above) < lengths, inward, self._signs)
        return self.line_along(signs * self._shares * lengths)

    def line_along(self, direction: Array) -> Line:
        """The part of this line that lies within the bounds."""

        def run(places: Array, _: bool) -> Method[Array]:
            return self.evaluate(self.x + np.outer(places, direction))

        moving = direction != 0
        ends = np.array([self.lower - self.x, self.upper - self.x])[:, moving] / direction[moving]
        back, ahead = float(-ends.min(axis=0).max()), float(ends.max(axis=0).min())
        return Line(direction, back, ahead, finest_step(self.x, direction), run)
