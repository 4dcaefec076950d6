"""The best design of which a given share of builds meets every limit.

Each limit is backed off by as much as the builds scatter toward it, and the problem is solved
again. The scatter depends on the design, so that is repeated until the share comes out right.
"""

from dataclasses import replace

import numpy as np

from noise_estimation.types import Array

from ..problem.exchange import Runs
from ..problem.settings import Settings
from ..problem.standard import Problem
from ..sqp.core.estimate import Estimate
from ..sqp.status import Status
from .parts import InParts, Known, View
from .tolerance import Builds, Scatter, measure_builds

# Beyond this share, too few of the builds that can be drawn would fail.
MOST_YIELD = 0.9999
# In shares of the builds that may fail: how far above the yield to aim, and how far will do.
_AIM, _NEAR = 0.1, 0.3
_MOST_SOLVES = 8
# The later solves are measured against this share of what the first has gained.
_OF_GAIN = 0.1
_TOO_TIGHT = "No design was found that has the yield. Tighten a tolerance, or loosen a limit."
_UNSURE = "The yield cannot be shown, since the runs are too noisy or fail too often."


class BackOff(InParts):
    """A `Search`. `tracker.findings` has the study of the builds of its answer."""

    def __init__(self, problem: Problem, settings: Settings, known: Known) -> None:
        super().__init__(problem, settings, known)
        study = settings.study
        self._wanted = float(study["yield"])
        self._scatter = Scatter(
            *map(np.array, (study["fixed"], study["share"], study["logarithmic"]))
        )
        self._best: tuple[Estimate, Builds] | None = None

    def run(self) -> Runs[Status]:
        problem, settings, view = self.problem, self.settings, View()
        backoffs: Array | None = None
        extent = 0.0
        last, spare = np.empty(0), 1 - self._wanted
        for _ in range(_MOST_SOLVES):
            status, found = yield from self.solve(problem, extent, view)
            if status != Status.CONVERGED or found is None or np.array_equal(found.x, last):
                break
            first = next(run.values for _, run in self.runs if run.values is not None)
            extent = extent or _OF_GAIN * abs(float(first[0] - found.outputs[0]))
            study = measure_builds(
                self.problem, self._scatter, last := found.x, settings.seeded, settings.batch, spare
            )
            if (
                builds := (yield from self.recorded(study, view))
            ) is None or builds.error > spare + 1 - builds.share:
                self.tracker.note(_UNSURE)
                return Status.CONVERGED if self.converged else Status.STALLED
            self._consider(found, builds)
            over = builds.share - builds.error - self._wanted
            if over >= 0 and (over <= _NEAR * spare or backoffs is None):
                break
            # The error of a share near the one wanted is far less than that of a share near a half.
            error = builds.error * min(1.0, (spare / (1 - builds.share + 1e-9)) ** 0.5)
            backoffs = _backoffs(
                builds, self._wanted + min(error + _AIM * spare, 0.9 * spare), backoffs
            )
            if (tighter := self._backed_off(builds, backoffs)) is None:
                status = Status.INFEASIBLE
                break
            problem = tighter
        if self.converged:
            return Status.CONVERGED
        if backoffs is not None:
            self.tracker.note(_TOO_TIGHT)
        return Status.STALLED if status == Status.CONVERGED else status

    def best(self, status: Status, unseen: Known) -> Estimate | None:
        return self._best[0] if self._best else self.latest(unseen)

    def minima(self) -> list[tuple[Estimate, int]]:
        return [(self._best[0], 1)] if self._best and self.converged else []

    def _consider(self, found: Estimate, builds: Builds) -> None:
        """Keep the best design that has the yield; until there is one, that with the most."""

        def rank(estimate: Estimate, own: Builds) -> tuple[float, float]:
            return max(self._wanted - own.share + own.error, 0.0), float(estimate.outputs[0])

        if self._best is None or rank(found, builds) < rank(*self._best):
            self._best, self.converged = (found, builds), not rank(found, builds)[0]
            self.tracker.findings["tolerance"] = builds.record()

    def _backed_off(self, builds: Builds, backoffs: Array) -> Problem | None:
        """None if a lower limit would pass an upper one."""
        problem, linear = self.problem, self.problem.linear
        sizes = next(run.sizes for _, run in self.runs if run.values is not None)
        own = problem.limits(sizes)
        lower = np.append(own[0], linear.lower) + backoffs[0]
        upper = np.append(own[1], linear.upper) - backoffs[1]
        if (lower > upper).any():
            return None
        *sides, rows = np.split(np.array([lower, upper]), np.cumsum(sizes, dtype=int), axis=1)
        blocks = [
            replace(block, lower=low, upper=high)
            for block, (low, high) in zip(problem.blocks, sides, strict=True)
        ]
        return replace(
            problem,
            start=builds.x,
            blocks=blocks,
            linear=replace(linear, lower=rows[0], upper=rows[1]),
        )


def _backoffs(builds: Builds, share: float, before: Array | None) -> Array:
    """How far to move each lower and each upper limit inward, for this share of builds to pass.

    All are set to be broken equally often. A limit with room to spare is expected to keep it.
    """
    limits, nominal = builds.limits, builds.nominal[1:]
    room = np.array([nominal - limits.lower, limits.upper - nominal])
    limited = np.isfinite(room)
    rises = builds.values[:, 1:] - nominal
    toward = np.stack([-rises, rises], axis=1)[:, limited]
    held = room <= (0.0 if before is None else before) + 0.1 * rises.std(axis=0)
    kept, ranked = np.where(held, -np.inf, room)[limited], np.sort(toward, axis=0)
    low, high = 0, len(ranked) - 1
    while low < high:
        middle = (low + high) // 2
        enough = (toward <= np.maximum(ranked[middle], kept)).all(axis=1).mean() >= share
        low, high = (low, middle) if enough else (middle + 1, high)
    backoffs = np.zeros(room.shape)
    backoffs[limited] = np.maximum(ranked[low], 0.0)
    return backoffs
