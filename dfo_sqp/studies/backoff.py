"""The best design of which a given share of builds meets every limit.

Each limit is backed off by as much as the builds scatter toward it, and the problem is solved
again. The scatter depends on the design, so that is repeated until the share comes out right.
No solve is more accurate than a small part of what the scatter costs.
"""

from dataclasses import replace

import numpy as np

from noise_estimation.types import Array

from ..evaluation.study_book import OUTAGE
from ..problem.exchange import Runs
from ..problem.settings import Settings
from ..problem.standard import Problem
from ..sqp.core.estimate import Estimate
from ..sqp.status import Status
from .parts import OF_EXTENT, InParts, Known, View
from .tolerance import Builds, Scatter, measure_builds

# Beyond this share, too few of the builds that can be drawn would fail.
MOST_YIELD = 0.9999
# In shares of the builds that may fail: how far above the yield to aim, and how far will do.
_AIM, _NEAR = 0.1, 0.3
_MOST_SOLVES = 8
# The answer is accurate to this share of what one standard deviation of the builds costs.
_OF_SCATTER = 0.1
# The first solve only shows where to measure the scatter. It gets this many runs for each variable,
# and one more.
_FIRST_RUNS = 10
TOO_TIGHT = "No design was found that has the yield. Tighten a tolerance, or loosen a limit."
_UNSURE = "The yield cannot be shown, since the runs are too noisy or fail too often."
_UNSETTLED = "The design has the yield, but one with a smaller margin might have it too."
_NO_BETTER = "The runs were too noisy, or failed too often, to show a better design's yield."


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
        self._built: Known = []

    def run(self) -> Runs[Status]:
        problem, settings, view = self.problem, self.settings, View()
        spare, most = 1 - self._wanted, float(_FIRST_RUNS * (problem.start.size + 1))
        most *= settings.start_count
        backoffs: Array | None = None
        builds, secant = None, _Secant()
        for _ in range(_MOST_SOLVES):
            status, found = yield from self.solve(problem, settings, view, most)
            if found is None or status not in (Status.CONVERGED, Status.MAXFEV):
                break
            stuck = builds is not None and np.array_equal(found.x, builds.x)
            if not stuck:
                builds = yield from self._measured(found.x, view)
            if all(run.values is None for _, run in self.runs[-OUTAGE:]):
                return Status.SIMULATOR_FAILING
            if builds is None or builds.error > spare + 1 - builds.share:
                self.tracker.note(_NO_BETTER if self.converged else _UNSURE)
                return Status.CONVERGED if self.converged else Status.STALLED
            most, settings = np.inf, replace(settings, starts=1)
            over = builds.share - builds.error - self._wanted
            if status != Status.CONVERGED and over >= 0:
                continue  # no limit may need backing off, so the first solve is finished
            needed = _backoffs(builds, self._aim(builds), backoffs)
            spread = builds.values.std(axis=0)
            prices = np.abs(np.nan_to_num(found.multipliers))
            accuracy = _OF_SCATTER * (float(prices @ spread[1 : 1 + prices.size]) or spread[0])
            asked = max(settings.tol or 0.0, settings.rtol * abs(found.outputs[0]))
            gain = left = 0.0
            if backoffs is not None:
                gain = _objective_gain(builds, found, backoffs - needed)
                # The aim lies above the yield wanted, and that margin has its price too.
                least = _backoffs(builds, self._wanted - builds.error, backoffs)
                left = max(_objective_gain(builds, found, backoffs - least), 0.0)
            if status == Status.CONVERGED:
                self._consider(replace(found, excess=found.excess + left), builds)
            if over >= 0 and (stuck or over <= _NEAR * spare or gain <= max(accuracy, asked)):
                return Status.CONVERGED
            if backoffs is not None and (cost := _objective_gain(builds, found, needed)) > 0:
                # Half of the accuracy asked for buys a margin, so that fewer tries fall short.
                needed = needed * (1 + min(asked / cost, 1.0) / 2)
            settings = replace(settings, extent=accuracy / OF_EXTENT)
            backoffs = secant.next(needed, spread[1:])
            if (tighter := self._backed_off(builds, backoffs)) is None:
                status = Status.INFEASIBLE
                break
            problem = tighter
        if self.converged and status != Status.SIMULATOR_FAILING:
            self.tracker.note(_UNSETTLED)
            return Status.CONVERGED
        if backoffs is not None and status != Status.SIMULATOR_FAILING:
            self.tracker.note(TOO_TIGHT)
        return Status.STALLED if status in (Status.CONVERGED, Status.MAXFEV) else status

    def best(self, status: Status, unseen: Known) -> Estimate | None:
        return self._best[0] if self._best else self.latest(unseen)

    def minima(self) -> list[tuple[Estimate, int]]:
        return [(self._best[0], 1)] if self._best and self.converged else []

    def _aim(self, builds: Builds) -> float:
        """The share to aim for, so that the one wanted can be shown in spite of the error."""
        spare = 1 - self._wanted
        # The error of a share near the one wanted is far less than that of a share near a half.
        error = builds.error * min(1.0, (spare / (1 - builds.share + 1e-9)) ** 0.5)
        return self._wanted + float(min(error + _AIM * spare, 0.9 * spare))

    def _measured(self, x: Array, view: View) -> Runs[Builds | None]:
        """The builds of a design. Those that were run for earlier ones serve too, if near."""
        settings, before = self.settings, len(self.runs)
        known = [*self._built, *(one for one in self.runs if (one[0] == x).all())]
        study = measure_builds(
            self.problem, self._scatter, x, settings.seeded, settings.batch, 1 - self._wanted, known
        )
        builds = yield from self.recorded(study, view)
        self._built += self.runs[before:]
        return builds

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


class _Secant:
    """Finds the back-offs at which a design needs just those that it was given.

    Taking what the last design needed overshoots, since a design that is backed off scatters
    differently. So the last two tries are joined by a straight line (Anderson, 1965).
    """

    def __init__(self) -> None:
        self._given: Array | float = 0.0
        self._last: tuple[Array, Array] | None = None

    def next(self, needed: Array, spread: Array) -> Array:
        miss, given = (needed - self._given) / (spread + 1e-300), needed
        if self._last:
            change = miss - self._last[1]
            share = np.clip((miss * change).sum() / ((change * change).sum() + 1e-300), 0.0, 0.9)
            given = needed + share * (self._last[0] - needed)
        self._given, self._last = given, (needed, miss)
        return given


def _objective_gain(builds: Builds, found: Estimate, loosened: Array) -> float:
    """What the objective would gain if each lower and each upper limit were loosened so much."""
    rates = np.nan_to_num(found.multipliers)
    lower, upper = loosened[:, : rates.size]
    gain = float(np.where(rates > 0, lower, -upper) @ rates)
    # A linear constraint has no multiplier, so the objective's own scatter stands in for its price.
    spread = builds.values.std(axis=0) + 1e-300
    linear = (loosened / spread[1:])[:, rates.size :].max(initial=0.0)
    return gain + float(linear * spread[0])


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
