"""The runs of a solve, by their points. `History` decides which of them are to be trusted."""

from hashlib import blake2b

import numpy as np

from noise_estimation.types import Array, Mask

from ...problem.exchange import Outcome
from ..tuning import StoreTuning as Tuning


class RunStore:
    """Holds the latest `capacity` trusted runs in full, so an iteration's cost has a ceiling.

    Only the `movable` variables differ between a run and its replicate.
    """

    def __init__(self, movable: Mask, outputs: int, capacity: int) -> None:
        self._movable = movable
        self._points = np.empty((capacity, movable.size))
        self._values = np.empty((capacity, outputs))
        self._size = self._oldest = self._forgotten = 0
        self._seen: dict[bytes, Array] = {}
        self._missing = np.full(outputs, np.nan)
        self.failures: list[Array] = []
        self.slopes: dict[bytes, Array] = {}
        # Of a fit: every run's residuals, and their Jacobians where the user gives them.
        self._residuals: dict[bytes, Array] = {}
        self.jacobians: dict[bytes, Array] = {}

    @property
    def points(self) -> Array:
        return self._points[: self._size]

    @property
    def values(self) -> Array:
        return self._values[: self._size]

    @property
    def spread(self) -> Array:
        return np.asarray(np.ptp(self.values, axis=0))

    @property
    def runs(self) -> int:
        """How many points have been run."""
        return len(self._seen) + self._forgotten

    @property
    def filling(self) -> bool:
        """Whether old runs may soon be pushed out."""
        return 2 * self._size > len(self._points)

    @property
    def binary(self) -> Mask:
        """The outputs that have taken no more than two values, as a yes or no does."""
        values = self.values
        return np.asarray(
            ((values == values.min(axis=0)) | (values == values.max(axis=0))).all(axis=0)
        )

    def latest(self, count: int) -> Array:
        """The points of the last trusted runs."""
        return np.roll(self.points, -self._oldest, axis=0)[-count:]

    def knows(self, point: Array) -> bool:
        return key_of(point) in self._seen

    def value_at(self, point: Array) -> Array:
        """The outputs there, or its replicate's if it was an outlier; NaN if it has no good run."""
        return self._seen.get(key_of(point), self._missing)

    def values_at(self, points: Array) -> Array:
        return np.array([self.value_at(x) for x in points]).reshape(-1, self._missing.size)

    @property
    def width(self) -> int:
        """How many residuals a run has; 0 if this is no fit."""
        return next(iter(self._residuals.values()), self._missing[:0]).size

    def residuals_at(self, points: Array) -> Array:
        """As `values_at`, for a fit's residuals."""
        table = np.full((len(points), self.width), np.nan)
        for row, key in enumerate(map(key_of, points if self.width else ())):
            if not np.isnan(self._seen.get(key, self._missing)[0]):
                table[row] = self._residuals[key]
        return table

    def thin(self, point: Array, margin: Array) -> None:
        """Keep from the models the other runs that are within `margin` of this one in all outputs.

        Between two jumps many runs share one error, and a regression would take them for evidence.
        """
        alike = (np.abs(self.values - self.value_at(point)) <= margin).all(axis=1)
        self._remove(alike & (self.points != point).any(axis=1))

    def _keep(self, point: Array, outcome: Outcome, values: Array) -> None:
        key = key_of(point)
        self._seen[key] = values
        if outcome.residuals is not None:
            self._residuals[key] = outcome.residuals
        for kept, slopes in ((self.slopes, outcome.slopes), (self.jacobians, outcome.jacobian)):
            if slopes is not None:
                kept[key] = slopes
                if len(kept) > Tuning.SLOPES_KEPT:
                    del kept[list(kept)[1]]  # the first is the start's
        self._store(point, values)

    def _fail(self, point: Array) -> None:
        self._seen[key_of(point)] = self._missing
        self._note_failure(point)

    def _note_failure(self, point: Array) -> None:
        self.failures = [*self.failures[-Tuning.FAILURES_KEPT :], point.copy()]

    def _forget_failures(self, count: int) -> None:
        """Let the latest failed points be run again."""
        self.failures, latest = self.failures[:-count], self.failures[-count:]
        for key in map(key_of, latest):
            if self._seen.get(key) is self._missing:
                del self._seen[key]
                self._forgotten += 1

    def _forget_all(self) -> None:
        self._size = self._oldest = 0
        self._forgotten += len(self._seen)
        self._seen = {}

    def _store(self, point: Array, values: Array) -> None:
        row = self._size
        if row < len(self._points):
            self._size += 1
        else:
            row, self._oldest = self._oldest, (self._oldest + 1) % row
        self._points[row], self._values[row] = point, values

    def _remove(self, rows: Mask) -> None:
        kept = np.roll(np.arange(self._size), -self._oldest)
        kept = kept[~rows[kept]]
        self._size, self._oldest = kept.size, 0
        for table in (self._points, self._values):
            table[: kept.size] = table[kept]

    def _distances(self, x: Array) -> Array:
        spread = np.ptp(self.points, axis=0)
        return np.asarray(np.abs((self.points - x) / np.where(spread > 0, spread, 1.0)).sum(axis=1))

    def _beside(self, x: Array, share: float, outputs: slice = slice(None)) -> Array:
        """A point on the way to a near run, and so within the bounds and the linear constraints.

        That run differs from x in one of these `outputs`, so it is no replicate of x.
        """
        distances = self._distances(x)
        apart = (self.values != self.value_at(x))[:, outputs].any(axis=1)
        toward = self.points[np.argmin(np.where(apart & (distances > 0), distances, np.inf))]
        toward = np.where(self._movable, toward, x)
        moved = x + share * (toward - x)
        return np.asarray(np.where(moved == x, np.nextafter(x, toward), moved))

    def _apart(self, points: Array, rng: np.random.Generator) -> Array:
        """The points, each moved by a hair toward another run, so that it is a point of its own.

        Noise that is tied to the point is then fresh, and results can be told apart by their
        points.
        """
        if not (len(points) and self._size):
            return points
        others = np.vstack([self.points, points])
        toward = others[rng.integers(len(others), size=len(points))]
        for row in np.flatnonzero((toward == points).all(axis=1)):
            toward[row] = others[(others != points[row]).any(axis=1).argmax()]
        shares = Tuning.APART * rng.uniform(0.1, 1, (len(points), 1)) * self._movable
        moved = points + shares * (toward - points)
        stuck = (moved == points).all(axis=1, keepdims=True) & self._movable
        return np.asarray(np.where(stuck, np.nextafter(points, toward), moved))


def key_of(point: Array) -> bytes:
    """A short name for a point; -0.0 and 0.0 share one."""
    return blake2b((point + 0.0).tobytes(), digest_size=16).digest()
