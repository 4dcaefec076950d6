"""The course of a solve with a twin.

The twin is solved, corrected by accurate runs at its answer, and solved again within a move limit.
That ends once the corrected twin sees no more to gain and accurate runs bear it out. If they do
not, an ordinary solve goes on from the accurate runs.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from noise_estimation.types import Array

from ...evaluation.driver import Method, Search
from ...problem.exchange import SEEDS, Request, Runs
from ...problem.settings import Settings
from ...problem.standard import Problem
from ...search.branching import nearest_admissible
from ...search.starts import Starts
from ...sqp.core.estimate import Estimate
from ...sqp.core.gather import Task
from ...sqp.core.history import History
from ...sqp.status import Status
from ...sqp.termination.tracker import Tracker
from ..parts import InParts, Known, View, best_of_runs, unjudged
from .cheap_runs import CheapRuns, OutOfTime
from .correction import Correction, Pair
from .paired_runs import Unpaired
from .prices import Prices
from .stand_in import MOVE_LIMIT, StandIn, Step
from .verdict import Miscoupled, verdict

# Noise is to be averaged, which only an ordinary solve does, if it is over this share of the gain.
_HEAVY = 0.01
# Over a step of the stencil the twin should bend by this many times the noise. That balances the
# noise against the curvature of a twin that is off by 5%. It must also bend by the accuracy, or the
# poll could not tell a twin with too much curvature.
_BEND_OVER_NOISE = 30.0
# Gains are taken to shrink by at least this factor from one correction to the next.
_SLOWEST = 0.95
_MOST_CORRECTIONS, _MOST_MISSES = 6, 2
_MISLED = "The twin could not be brought to agree, so accurate runs alone finished the solve."
_FAILED = "Runs failed where the twin was to be corrected, so the solve went on without it."
_AVERAGED = "The noise had to be averaged, so accurate runs alone finished the solve."


def with_twin(method: Method, cheap: CheapRuns) -> Method:
    """The same search, with each of its solves led by the twin."""
    led = partial(Twin, cheap=cheap)

    def begin(problem: Problem, settings: Settings, known: Known) -> Search:
        cheap.rewind()
        search = (led if method is Starts else method)(problem, settings, known)
        if isinstance(search, InParts):
            search.with_twin = led
        return search

    return begin


class Twin:
    """A `Search`. `view` is how it sees the twin's runs, if it is one solve of a study."""

    isolated = False

    def __init__(
        self,
        problem: Problem,
        settings: Settings,
        known: Known,
        view: View | None = None,
        *,
        cheap: CheapRuns,
    ) -> None:
        self._problem, self._settings, self._cheap = problem, settings, cheap
        self._twin = StandIn(problem, settings, known, cheap, view)
        self.tracker = Tracker(settings.maxiter)
        self._answer: Estimate | None = None
        self._ordinary: Starts | None = None

    @property
    def histories(self) -> list[History]:
        return self._ordinary.histories if self._ordinary else []

    @property
    def converged(self) -> bool:
        return self._ordinary.converged if self._ordinary else self._answer is not None

    def run(self) -> Runs[Status]:
        try:
            try:
                ending = yield from self._with_twin()
            except Unpaired:
                ending = _FAILED
            except Miscoupled:
                ending = _MISLED
            if isinstance(ending, str):
                ending = yield from self._without_twin(ending)
            if ending == Status.CONVERGED and (found := self.best(ending, [])):
                self._compare(found)
        except OutOfTime:
            return Status.CONVERGED if self.converged else Status.MAXTIME
        return ending

    def best(self, status: Status, unseen: Known) -> Estimate | None:
        """Until there is an answer, the best of the accurate runs."""
        self.tracker.findings["coarse_nfev"] = self._cheap.nfev
        if self._ordinary:
            return self._ordinary.best(status, unseen)
        return self._answer or best_of_runs(self._problem, [*self._twin.runs.runs, *unseen])

    def minima(self) -> list[tuple[Estimate, int]]:
        if self._ordinary:
            return self._ordinary.minima()
        return [(self._answer, 1)] if self._answer else []

    def _with_twin(self) -> Runs[Status | str]:
        """A status, or else the reason to go on without the twin."""
        problem, twin, runs = self._problem, self._twin, self._twin.runs
        if (x := nearest_admissible(problem, problem.start)) is None:
            return ""
        yield from twin.start(x)
        if self.tracker.exhausted:
            return Status.MAXITER
        status, found = twin.solve_as_it_is()
        if found is None or status == Status.UNBOUNDED:
            return _MISLED
        centre = self._reached((yield from runs.at(found.x)))
        prices = Prices.of(twin.limits, found.multipliers)
        twin.measure_lengths(centre, prices)
        if not self.tracker.exhausted and prices.bind(twin.values(centre)):
            # One run puts the limits about right, so the first stencil can lie near the answer.
            level, accuracy = Correction.level(runs.layout, centre), twin.accuracy(centre)
            found = twin.solve_corrected(problem, centre, level, np.inf, accuracy)[1] or found
            centre = self._reached((yield from runs.at(found.x)))
        if self.tracker.exhausted:
            return Status.MAXITER
        return (yield from self._corrected(centre, found))

    def _corrected(self, centre: Pair, found: Estimate) -> Runs[Status | str]:
        """Correct the twin's values and slopes at the centre, move, and repeat."""
        twin, radius, misses, last_hoped = self._twin, MOVE_LIMIT, 0, np.inf
        prices, accuracy = Prices.of(twin.limits, found.multipliers), twin.accuracy(centre)
        twins_sigma, worth = np.nan_to_num(found.sigma), partial(twin.worth, centre, prices)
        steps = twin.steps(
            centre, prices, max(accuracy, _BEND_OVER_NOISE * prices.worth(twins_sigma))
        )
        noise = yield from twin.runs.noise(centre, steps, lambda sigma: 4 * worth(sigma) > accuracy)
        bearable = twin.asked(centre) or _HEAVY * twin.gain(centre)
        if noise.random and 2 * worth(noise.sigma) > bearable:
            return _AVERAGED
        for _ in range(_MOST_CORRECTIONS):
            if self.tracker.exhausted:
                return Status.MAXITER
            sigma = twin.worth(centre, prices, noise.sigma)
            accuracy = max(twin.accuracy(centre), 2 * sigma)
            blur = max(sigma, prices.worth(twins_sigma))  # of the difference between the two
            bend = max(accuracy, _BEND_OVER_NOISE * blur)
            steps = twin.steps(centre, prices, bend)
            status, step = yield from twin.step(centre, steps, noise.sigma, radius, accuracy)
            if step is None:
                break
            prices, hoped, after = step.prices, step.hoped, twin.values(step.end)
            predicted = twin.predicted(step.correction, step.end)
            missed = abs(prices.at_limits(after) - prices.at_limits(predicted)) - 2 * blur
            moves = np.abs(step.end.x - centre.x) / twin.lengths
            reach = float(moves[~self._problem.whole].max(initial=0.0))
            # Gains that shrink slowly add up to a geometric series, and a step that the move limit
            # has cut short may go on gaining over a whole length.
            ratio = float(np.clip((hoped - 4 * blur) / last_hoped, 0.0, _SLOWEST))
            left = hoped / 2 / (1 - ratio) if reach < 0.99 * radius else hoped / min(radius, 1.0)
            if status == Status.CONVERGED:
                self._answer = yield from verdict(twin, step, noise, max(left, missed))
            if self._answer:
                self.tracker.iterates.append(self._answer)
                self.tracker.findings["excess"] = self._answer.excess
                return Status.CONVERGED
            worse = prices.merit(after) > prices.merit(twin.values(centre)) + accuracy
            if worse or not moves.any():
                radius, misses = (reach or radius) / 2, misses + 1
            elif missed < hoped / 2:
                radius = max(radius, 2 * reach)
            centre, last_hoped = self._reached(self._next_centre(step, accuracy)), hoped + 1e-300
            if misses > _MOST_MISSES:
                break
        return _MISLED

    def _next_centre(self, step: Step, accuracy: float) -> Pair:
        """The step's end, unless another accurate run is clearly better."""
        pairs, values = self._twin.runs.pairs, self._twin.values
        merits = [step.prices.merit(values(one)) for one in pairs]
        beaten = min(merits) < step.prices.merit(values(step.end)) - accuracy
        return pairs[int(np.argmin(merits))] if beaten else step.end

    def _without_twin(self, reason: str) -> Runs[Status]:
        """An ordinary solve from the accurate runs. Its iterates follow those so far."""
        earlier, settings = self.tracker, self._settings
        if settings.maxiter:
            settings = replace(settings, maxiter=max(settings.maxiter - len(earlier.iterates), 0))
        self._ordinary = search = Starts(self._problem, settings, self._twin.runs.runs)
        task = Task(search.run())
        while True:
            self.tracker = tracker = Tracker(None)
            tracker.iterates = [*earlier.iterates, *search.tracker.iterates]
            tracker.notes = [*filter(None, [reason]), *search.tracker.notes]
            tracker.remark, tracker.residuals = search.tracker.remark, search.tracker.residuals
            tracker.findings = search.tracker.findings | {"coarse_nfev": self._cheap.nfev}
            if not task.request:
                return task.result
            task.send((yield task.request))

    def _reached(self, pair: Pair) -> Pair:
        self.tracker.iterates.append(unjudged(pair.x, self._twin.values(pair)))
        return pair

    def _compare(self, answer: Estimate) -> None:
        """Say how far off the twin is at the answer."""
        seeds = (self._settings.seed % SEEDS,) if self._settings.seeded else None
        values = self._twin.run_twin(Request(answer.x[None], 0, seeds))[0].values
        if values is not None and values.shape == answer.outputs.shape:
            errors = self.tracker.findings["coarse_error"] = values - answer.outputs
            self.tracker.note(_bias_words(errors, answer.outputs))


def _bias_words(errors: Array, values: Array) -> str:
    own, others, parts = abs(errors[0]), np.abs(errors[1:]).max(initial=0.0), []
    if own:
        share = f" ({100 * own / abs(values[0]):.2g}%)" if own < abs(values[0]) else ""
        parts.append(f"{own:.2g}{share} in the objective")
    if others:
        parts.append(f"up to {others:.2g} in the other outputs")
    return f"At this point the twin is off by {', and by '.join(parts) or 'nothing'}."
