"""The runs that a Gaussian process rests on, with replicates merged, up to a fixed number of
points.
"""

from dataclasses import dataclass, field

import numpy as np

from noise_estimation.types import Array

from ...problem.exchange import Outcome
from ..tuning import PoolTuning as Tuning

# A run's exact point, its seed, and its outputs followed by a fit's residuals.
Run = tuple[Array, int | None, Array]


@dataclass(eq=False)
class Entry:
    """A point and its replicates. Entries of one `group` were run on the same seeds."""

    x: Array
    group: int
    runs: list[Run] = field(default_factory=list)
    examined: bool = False  # whether a run that is far out has been looked into

    def __post_init__(self) -> None:
        self.update()

    def update(self) -> None:
        table = np.array([values for _, _, values in self.runs])
        self.mean, self.count = table.mean(axis=0), len(table)


class Pool:
    """Once it is full, the oldest points go. Later ones have more replicates, so little is lost."""

    def __init__(self, capacity: int) -> None:
        self.capacity = capacity
        self.entries: list[Entry] = []
        self.runs = self._groups = 0

    @property
    def points(self) -> Array:
        return np.array([entry.x for entry in self.entries])

    @property
    def means(self) -> Array:
        return np.array([entry.mean for entry in self.entries])

    @property
    def replicates(self) -> int:
        """How many runs a new point should get, for the pool to go on holding most of all runs."""
        return max(1, int(1.6 * self.runs / self.capacity))

    def new_group(self) -> int:
        self._groups += 1
        return self._groups

    def add(self, entries: list[Entry], keep: Entry | None = None) -> None:
        self.runs += sum(entry.count for entry in entries)
        self.entries += entries
        while len(self.entries) > self.capacity:
            del self.entries[self.entries[0] is keep]

    def add_runs(self, runs: list[Run], places: Array) -> None:
        """Single runs, the least useful first, at these `places` of a model's space.

        Those that share a seed make a group. Without seeds, those at one place are merged.
        """
        groups: dict[int | None, int] = {}
        merged: dict[tuple[bytes, int | None], list[Run]] = {}
        for run, place in zip(runs, places.round(Tuning.PLACE_DECIMALS) + 0.0, strict=True):
            key = place.tobytes(), run[1]
            merged[key] = [run, *merged.pop(key, [])]
        entries = []
        for (_, seed), own in merged.items():
            if seed is None or seed not in groups:
                groups[seed] = self.new_group()
            entries.append(Entry(own[0][0], groups[seed], own if seed is None else own[:1]))
        self.add(entries)

    def discard(self, entry: Entry, run: int) -> None:
        del entry.runs[run]
        if entry.runs:
            entry.update()
        else:
            self.entries.remove(entry)


def row_of(run: Outcome) -> Array:
    """A good run's outputs, and then its residuals if it has any."""
    assert run.values is not None
    return run.values if run.residuals is None else np.append(run.values, run.residuals)
