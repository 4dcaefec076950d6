"""Which runs to doubt. A run is suspect if its neighbours predict something far from it.

A suspect is never judged by a threshold alone: `History.examine` runs a point right beside it.
"""

from dataclasses import dataclass

import numpy as np

from noise_estimation.types import Array

from ..tuning import AGREEMENT, CLOSE_AGREEMENT
from ..tuning import OutliersTuning as Tuning


@dataclass(frozen=True)
class Suspect:
    """A run, the output that is in doubt, and what the other runs predict for it."""

    x: Array
    output: int
    expected: float

    def verdict(self, value: float, replicate: float, near: Array) -> tuple[bool, bool]:
        """Whether the replicate confirms the value; and whether it is itself beyond all doubt."""
        # An outlier spoils the prediction too, so the `near` runs limit how far off it counts.
        middle, miss = np.median(near), abs(value - self.expected)
        scatter = Tuning.SCATTER * np.median(np.abs(near - middle))
        surprise = min(miss, max(abs(value - middle), scatter))
        # Two outliers may be alike by chance, but hardly as alike as the runs around them are.
        alike = min(AGREEMENT * surprise, max(CLOSE_AGREEMENT * surprise, scatter))
        expected = abs(replicate - self.expected) <= miss / 2 and abs(replicate - middle) <= scatter
        return bool(abs(replicate - value) <= alike), bool(expected)


class Suspicion:
    """How readily to doubt: more once runs have proved wrong, less after each false alarm."""

    def __init__(self) -> None:
        self._caught = self._cleared = 0

    @property
    def threshold(self) -> float:
        """The squared surprise, in standard deviations, beyond which a run is suspect."""
        odds = (1 + self._cleared) / (1 + 3 * self._caught)
        return max(Tuning.FIRST_THRESHOLD * odds**2, Tuning.LEAST_THRESHOLD)

    def note(self, wrong: bool) -> None:
        self._caught += wrong
        self._cleared += not wrong

    def in_crowd(
        self, points: Array, values: Array, expected: Array, sigma: Array
    ) -> list[Suspect]:
        """The runs that miss a prediction by far more than the others do."""
        good = np.isfinite(values[:, 0])
        if good.sum() < 5:
            return []
        points, values, misses = points[good], values[good], (values - expected)[good]
        misses = misses - np.median(misses, axis=0)
        usual = np.maximum(np.quantile(misses**2, 0.75, axis=0), sigma**2)
        # An output that most of the runs leave alone has no usual change to compare with.
        scores = misses**2 / usual * ((usual > 9 * sigma**2) | (np.arange(sigma.size) == 0))
        return [
            Suspect(points[row], output, float(values[row, output] - misses[row, output]))
            for row, output in enumerate(scores.argmax(axis=1).tolist())
            if scores[row, output] > self.threshold
        ]

    def on_line(self, points: Array, values: Array) -> list[Suspect]:
        """The run, if any, without which a low polynomial fits a line of runs far better."""
        good = np.isfinite(values[:, 0])
        points, values = points[good], values[good]
        count = len(points)
        if count < 4:
            return []
        moves = points - points[0]
        positions = moves[:, np.abs(moves).max(axis=0).argmax()]
        degree = 1 if count < 7 else 2
        basis = np.linalg.qr(np.vander(positions / np.abs(positions).max(), degree + 1))[0]
        changes = values - np.median(values, axis=0)
        residuals = changes - basis @ (basis.T @ changes)
        left_out = residuals / (1 - (basis**2).sum(axis=1))[:, None]
        own, spare = residuals * left_out, count - degree - 2
        rest = np.abs((residuals**2).sum(axis=0) - own) + (1e-12 * np.abs(values).max(axis=0)) ** 2
        # Printed values tie, so that one step of their lattice would stand out without limit.
        tied = (np.diff(np.sort(values, axis=0), axis=0) == 0).any(axis=0)
        scores = np.nan_to_num(own / rest) * ~tied
        row, output = np.unravel_index(scores.argmax(), scores.shape)
        chance = Tuning.CHANCE_ON_A_LINE * (Tuning.FIRST_THRESHOLD / self.threshold) ** 0.5
        # The tail of Student's t with few degrees of freedom.
        if scores[row, output] <= max((values.size / chance) ** (2 / spare), 10.0):
            return []
        return [Suspect(points[row], int(output), float((values - left_out)[row, output]))]
