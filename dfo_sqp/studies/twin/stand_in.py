"""The twin as it stands in for the accurate simulator: its solves, its scales and its steps."""

from dataclasses import dataclass, replace

import numpy as np

from noise_estimation.types import Array

from ...problem.exchange import Outcome, Request, Runs
from ...problem.settings import Settings
from ...problem.standard import Problem
from ...sqp.core.estimate import Estimate
from ...sqp.core.limits import Limits
from ...sqp.status import Status
from ..parts import OF_EXTENT, Known, View
from .cheap_runs import CheapRuns
from .correction import Correction, Pair
from .paired_runs import PairedRuns
from .prices import Prices

# With no tol, the accuracy is this share of the gain from the start or of the objective, whichever
# is less, but no finer than the second share of the larger.
_OF_SIZE, _FINEST = 1e-4, 1e-8
# A fit is also to be within about a tenth of its standard error: this share of a residual's cost.
_OF_FIT = 0.01
# The twin is solved to this share of the accuracy.
TWINS_SHARE = 0.3
# The first move limit, as a share of each variable's length.
MOVE_LIMIT = 0.25
# Bounds say nothing of a variable's length if they are this many times its size apart.
_LOOSE = 1e4
# Over half a length the twin should change by this many times the accuracy.
_OF_LENGTH, _MOST_LENGTHENINGS = 100.0, 8


@dataclass(frozen=True)
class Step:
    """From an accurate run at the `centre` to one at the corrected twin's answer, `found`."""

    centre: Pair
    end: Pair
    found: Estimate
    correction: Correction
    steps: Array  # of the stencil
    slopes: Array  # of the accurate row
    prices: Prices
    hoped: float  # the gain that the corrected twin predicted


class StandIn:
    """`start` comes first, and `measure_lengths` before any step."""

    def __init__(
        self,
        problem: Problem,
        settings: Settings,
        known: Known,
        cheap: CheapRuns,
        view: View | None,
    ) -> None:
        self.problem, self.settings, self._cheap, self._view = problem, settings, cheap, view
        self.runs = PairedRuns(problem, settings, known, self.run_twin)

    def start(self, x: Array) -> Runs[None]:
        self._first = self.values((yield from self.runs.at(x)))
        sizes = next(run.sizes for _, run in self.runs.runs if run.values is not None)
        self.limits = Limits(*self.problem.limits(sizes))

    def run_twin(self, request: Request) -> list[Outcome]:
        return list(map(self._seen, request.points, self._cheap.run(request)))

    def solve_as_it_is(self) -> tuple[Status, Estimate | None]:
        """A solve of a study goes on from the twin's earlier runs, and any other from its start."""
        settings = self.settings
        loose = replace(settings, rtol=settings.rtol or _OF_SIZE * (not settings.tol))
        return self._cheap.solve(self.problem, loose, self._seen, self._view is not None)

    def solve_corrected(
        self, problem: Problem, centre: Pair, correction: Correction, radius: float, accuracy: float
    ) -> tuple[Status, Estimate | None]:
        """Within a move limit, which leaves the whole variables free."""
        room = np.where(problem.whole, np.inf, radius * self.lengths)
        lower = np.maximum(problem.lower, centre.x - room)
        upper = np.minimum(problem.upper, centre.x + room)
        own = replace(self.settings, tol=TWINS_SHARE * accuracy, rtol=0.0, extent=0.0)

        def corrected(x: Array, run: Outcome) -> Outcome:
            return correction.outcome(x, self._seen(x, run))

        near = replace(problem, start=centre.x, lower=lower, upper=upper)
        return self._cheap.solve(near, replace(own, starts=1, restarts=0), corrected, True)

    def step(
        self, centre: Pair, steps: Array, sigma: Array, radius: float, accuracy: float
    ) -> Runs[tuple[Status, Step | None]]:
        """Correct the twin by a stencil at the centre, solve it, and run its answer."""
        problem, layout = self.problem, self.runs.layout
        correction, slopes = yield from self.runs.correction(problem, centre, steps, sigma)
        status, found = self.solve_corrected(problem, centre, correction, radius, accuracy)
        if found is None:
            return status, None
        end, rows = (yield from self.runs.at(found.x)), slopes
        if width := layout.width:
            rows = np.vstack([end.accurate[:width] @ slopes[:width], slopes[width:]])
        prices = Prices.by_slopes(
            problem.slice_at(end.x), self.limits, found.multipliers, rows, self.lengths
        )
        before, after = self.values(centre), self.predicted(correction, end)
        hoped = abs(prices.at_limits(before) - prices.at_limits(after))
        return status, Step(centre, end, found, correction, steps, slopes, prices, hoped)

    def measure_lengths(self, centre: Pair, prices: Prices) -> None:
        """Over how long a way each variable matters: its scale, its range, or its size.

        A size may be small by chance, so it is lengthened while the twin hardly changes over it.
        """
        problem, given = self.problem, self.settings.x_scale
        width = problem.upper - problem.lower
        size = np.maximum(np.abs(problem.start), np.abs(centre.x))
        size = np.where(size > 0, size, 1.0)
        known = (width > 0) & (width < _LOOSE * size)
        lengths = np.where(known, width, size)
        if given is not None:
            lengths, known = np.where(np.isnan(given), lengths, given), known | ~np.isnan(given)
        unsure = np.flatnonzero(~known & ~problem.whole & (width > 0))
        for _ in range(_MOST_LENGTHENINGS):
            if not len(unsure):
                break
            points = centre.x + np.eye(width.size)[unsure] * lengths / 2
            changes = self.runs.changes(centre, np.clip(points, problem.lower, problem.upper))
            worth = np.array([self.worth(centre, prices, np.abs(one)) for one in changes])
            # A variable that the twin ignores is given no more than the longest of the lengths.
            may_grow = changes.any(axis=1) | (4 * lengths[unsure] <= lengths.max())
            unsure = unsure[(worth < _OF_LENGTH * self.accuracy(centre)) & may_grow]
            lengths[unsure] *= 4
        self.lengths: Array = lengths

    def steps(self, centre: Pair, prices: Prices, bend: float) -> Array:
        """Those of a stencil, over each of which the twin bends by about this much."""
        return self.runs.fitted_steps(
            centre, self.lengths, lambda row: self.worth(centre, prices, np.abs(row)) / bend
        )

    def values(self, pair: Pair) -> Array:
        return self.runs.layout.values(pair.accurate)

    def predicted(self, correction: Correction, pair: Pair) -> Array:
        return self.runs.layout.values(correction.row(pair.x, pair.cheap))

    def worth(self, pair: Pair, prices: Prices, changes: Array) -> float:
        """What changes of these sizes in the pair's row can do to the least objective."""
        return prices.worth(self.runs.layout.errors(pair.accurate, changes))

    def gain(self, pair: Pair) -> float:
        return max(abs(float(self._first[0] - self.values(pair)[0])), self.settings.extent)

    def asked(self, pair: Pair) -> float:
        """The accuracy that the user has asked for; 0 if none."""
        return max(self.settings.tol or 0.0, self.settings.rtol * abs(float(self.values(pair)[0])))

    def accuracy(self, pair: Pair) -> float:
        """How near the minimum the answer must be, if the noise allows."""
        size, gain = abs(float(self.values(pair)[0])), self.gain(pair)
        if asked := max(self.asked(pair), OF_EXTENT * self.settings.extent):
            return asked
        usual = _OF_SIZE * min(gain, size)
        if width := self.runs.layout.width:
            usual = min(usual, _OF_FIT * size / width)
        return max(usual, _FINEST * max(gain, size), 1e-300)

    def _seen(self, _: Array, run: Outcome) -> Outcome:
        """A run of the twin in the form in which the driver hands on the accurate ones."""
        run = self.settings.loss.applied(run) if self.settings.loss else run
        return self._view.of_run(run) if self._view else run
