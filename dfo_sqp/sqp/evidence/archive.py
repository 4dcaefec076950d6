"""The runs paid for so far. Every request passes through here, so none is made twice by chance."""

from hashlib import blake2b

import numpy as np

from noise_estimation.types import Array

from ...problem.exchange import Outcome, Request, Runs

_SLOPES_KEPT = 20


class FailingEverywhere(Exception):
    """So many runs in a row have failed that going elsewhere is no longer worth trying."""


class Archive:
    """Holds the latest `capacity` good runs in full, so an iteration's cost has a ceiling."""

    def __init__(self, variables: int, outputs: int, capacity: int) -> None:
        self._points = np.empty((capacity, variables))
        self._values = np.empty((capacity, outputs))
        self._counts = np.empty(capacity)
        self._stored = 0
        self._seen: dict[bytes, Array] = {}
        self._missing = np.full(outputs, np.nan)
        self.failures: list[Array] = []
        self.slopes: dict[bytes, Array] = {}
        self.repeats = 1  # runs to average at each new point
        self._failures_in_a_row = 0
        # A whole stencil may fail around one bad trial point; twice that is no accident.
        self._most_failures_in_a_row = 4 * variables + 16

    @property
    def points(self) -> Array:
        return self._points[: self._stored]

    @property
    def values(self) -> Array:
        return self._values[: self._stored]

    @property
    def counts(self) -> Array:
        return self._counts[: self._stored]

    @property
    def runs(self) -> int:
        """How many points have been run."""
        return len(self._seen)

    def repeat_each(self, count: int) -> None:
        """From now on, average this many runs at each new point."""
        self.repeats = count

    def value_at(self, point: Array) -> Array:
        return self._seen[key_of(point)]

    def evaluate(self, points: Array, slopes: bool = False) -> Runs[Array]:
        """The outputs at each point, with a row of NaN for a failure."""
        keys = [key_of(point) for point in points]
        fresh = {key: index for index, key in enumerate(keys) if key not in self._seen}
        if fresh:
            batch = points[list(fresh.values())]
            outcomes = yield Request(np.tile(batch, (self.repeats, 1)), slopes and keys[0] in fresh)
            for index, point in enumerate(batch):
                self.add(point, outcomes[index :: len(batch)])
            if self._failures_in_a_row >= self._most_failures_in_a_row:
                raise FailingEverywhere
        return np.array([self._seen[key] for key in keys]).reshape(-1, self._missing.size)

    def repeatable(self, point: Array) -> Runs[bool]:
        """Whether running a point again gives the very same values."""
        outcomes = yield Request(np.array([point, point]))
        again = [outcome.values for outcome in outcomes if outcome.values is not None]
        return all(np.array_equal(values, self.value_at(point)) for values in again)

    def recall(self, points: Array) -> None:
        """Bring back old runs that newer ones have pushed out."""
        held = {key_of(point) for point in self.points}
        for point in points:
            if key_of(point) not in held and np.isfinite(self.value_at(point)[0]):
                self._store(point, self.value_at(point), 1)

    def add(self, point: Array, outcomes: list[Outcome]) -> None:
        """Record the runs at one point."""
        good = [run.values for run in outcomes if run.values is not None]
        key = key_of(point)
        self._failures_in_a_row = 0 if good else self._failures_in_a_row + 1
        if not good:
            self._seen[key] = self._missing
            self.failures = [*self.failures[-200:], point.copy()]
            return
        self._seen[key] = mean = good[0] if len(good) == 1 else np.mean(good, axis=0)
        if outcomes[0].slopes is not None:
            self.slopes[key] = outcomes[0].slopes
            if len(self.slopes) > _SLOPES_KEPT:
                del self.slopes[list(self.slopes)[1]]  # the first is the start's
        self._store(point, mean, len(good))

    def _store(self, point: Array, values: Array, count: int) -> None:
        row = self._stored % len(self._points)
        self._points[row], self._values[row], self._counts[row] = point, values, count
        self._stored += 1


def key_of(point: Array) -> bytes:
    """A short name for a point; -0.0 and 0.0 share one."""
    return blake2b((point + 0.0).tobytes(), digest_size=16).digest()
