"""When a smooth descent is to give way to averaging."""

import numpy as np

from noise_estimation.types import Array, Mask

from ...problem.exchange import SEEDS, Runs
from ..core.comparison import Incumbent
from ..core.history import History
from ..core.pool import Run
from ..models.iterate import Coverage, Iterate
from ..steps.plan import Plan
from ..tuning import AIM, EXCESS_MARGIN, FEWEST_DRAWS, FINEST, HEAVY, LIGHT, SHARE_OF_SIZE
from ..tuning import AveragingTuning as Tuning
from .accuracy import Accuracy
from .tracker import Tracker


class Averaging:
    """`between_seeds` is how much the outputs differ from seed to seed.

    `counts` marks the outputs that take few values and have proved to be random.
    """

    def __init__(self, tracker: Tracker, accuracy: Accuracy, rng: np.random.Generator) -> None:
        self._tracker, self.accuracy, self._rng = tracker, accuracy, rng
        self._start = accuracy.start
        self.between_seeds = np.zeros(self._start.size)
        self.counts: Mask = np.zeros(self._start.size, bool)
        self.seed_trials: list[Run] = []
        self._flipped: set[int] = set()

    def at_once(self, iterate: Iterate) -> Runs[bool]:
        """Whether the survey alone shows the noise to be heavy."""
        yield from self._look_for_chance(iterate, iterate.frame.centre, False)
        model, noise, accuracy = iterate.model, iterate.noise, self.accuracy
        sizes = np.linalg.norm(model.gradient, axis=1)
        least = LIGHT * sizes
        least[0] = max(least[0], accuracy.tol or 0.0, accuracy.rtol * abs(model.value[0]))
        if self.counts.any() or (self.between_seeds > least)[iterate.history.limited].any():
            return True
        plain = not (model.given.any() or iterate.history.width)
        return bool(plain and noise.random[0] and noise.sigma[0] > least[0])

    def hides_the_way(self, iterate: Iterate, plan: Plan) -> bool:
        """Whether a smooth descent has met noise that may be too heavy for it."""
        if iterate.history.seed is not None and not self.between_seeds.any():
            return bool(plan.watched[1:].any())  # an estimated probability may have been 0 so far
        # The penalty on violation inflates the floor, and so does an edge that the model misfits.
        if plan.step.elastic or iterate.unrelaxable.detected or iterate.history.width:
            return False
        lost = iterate.coverage == Coverage.CENTRAL and plan.doubt > Tuning.DOUBTFUL * plan.gain
        hidden = plan.at_floor and iterate.noise.current
        return (hidden or (lost and iterate.moves > 2)) and self.heavy(iterate, plan.incumbent)

    def wanted(
        self, iterate: Iterate, incumbent: Incumbent, last: bool = False, stalled: bool = False
    ) -> Runs[bool]:
        """Whether the noise is too large for the answer, and of a kind that averaging lowers."""
        yield from self._look_for_chance(iterate, incumbent.estimate.x, last)
        floor, least = self._floor(iterate, incumbent), 100 * FINEST * iterate.model.sizes()[0]
        tol, between = self.accuracy.asked(incumbent), self.between_seeds
        below = tol is not None and floor > max(tol, least)
        by_chance = between.any() or self.counts.any()
        # The gain from a steep start says nothing of the accuracy that matters at the minimum.
        size = min(self.accuracy.gain(incumbent), abs(float(incumbent.estimate.outputs[0])))
        aim = AIM * size if tol is None else tol
        seeds_matter = incumbent.estimate.weights @ between > Tuning.ONE_SEED * aim
        if by_chance and iterate.history.replicates == 1 and (seeds_matter or self.counts.any()):
            return True
        aimed = iterate.history.replicates > 1 and not self.accuracy.reached(
            incumbent, floor, FEWEST_DRAWS
        )
        if not (below or aimed or self.heavy(iterate, incumbent, stalled)):
            return False
        weighed = incumbent.estimate.weights * iterate.noise.sigma
        random = by_chance or weighed @ iterate.noise.random > 0.1 * weighed.sum()
        if below and not random:
            self._tracker.note("Runs close together have the same noise, so tol was not reached.")
        return bool(random)

    def heavy(self, iterate: Iterate, incumbent: Incumbent, stalled: bool = False) -> bool:
        """A start near the minimum has little to gain. A `stalled` descent has no such excuse."""
        if iterate.model.given.all():  # exact slopes find the minimum whatever the values' noise
            return False
        floor, gain = self._floor(iterate, incumbent), self.accuracy.gain(incumbent)
        size = iterate.model.sizes()[0]
        if not incumbent.feasible_runs(self._start):  # to meet the constraints is a gain too
            mended = np.abs(incumbent.estimate.multipliers) @ iterate.limits.violation(self._start)
            gain += min(float(mended), size)
        if gain <= 3 * floor and not stalled:
            gain = max(gain, SHARE_OF_SIZE * size)
        return floor > max(self.accuracy.asked(incumbent) or 0.0, HEAVY * gain)

    def fine_enough(self, iterate: Iterate, incumbent: Incumbent) -> bool:
        """Whether the excess is near the accuracy that was asked for, or else the usual one."""
        gain = max(self.accuracy.gain(incumbent), Tuning.OF_SPREAD * iterate.history.spread[0])
        asked = self.accuracy.asked(incumbent)
        return incumbent.estimate.excess <= EXCESS_MARGIN * (AIM * gain if asked is None else asked)

    def _look_for_chance(self, iterate: Iterate, x: Array, last: bool) -> Runs[None]:
        """Find the randomness that no noise probe shows: between seeds, and in a 0 or a 1."""
        history, rng = iterate.history, self._rng
        if history.seed is not None and (last or not self.between_seeds.any()):
            yield from self._try_seeds(history, x)
        for output in np.flatnonzero(history.binary & history.limited & ~self.counts).tolist():
            column = history.values[:, output]
            kinds, counts = np.unique(column, return_counts=True)
            if kinds.size == 2 and output not in self._flipped:
                self._flipped.add(output)
                rarer = history.points[column == kinds[counts.argmin()]][-1]
                seeds = rng.integers(SEEDS, size=Tuning.FLIPS).tolist()
                runs = yield from history.sample(np.tile(rarer, (Tuning.FLIPS, 1)), seeds, rng)
                values = np.array([row[output] for _, _, row in runs])
                self.counts[output] = (np.abs(values - kinds[counts.argmin()]) > 0).any()

    def _try_seeds(self, history: History, x: Array) -> Runs[None]:
        """A failed run does not show that seeds agree, so another seed takes its place."""
        self.seed_trials, seen = [], history.value_at(x)
        while lacking := Tuning.SEED_TRIALS - len(self.seed_trials):
            seeds = self._rng.integers(SEEDS, size=lacking).tolist()
            runs = yield from history.sample(np.tile(x, (lacking, 1)), seeds, self._rng)
            self.seed_trials += [run for run in runs if np.isfinite(run[2][0])]
        table = np.array([seen, *(row[: seen.size] for _, _, row in self.seed_trials)])
        self.between_seeds = np.nan_to_num(np.std(table - seen, axis=0, ddof=1))

    def _floor(self, iterate: Iterate, incumbent: Incumbent) -> float:
        between = self.between_seeds / iterate.history.replicates**0.5
        return float(incumbent.estimate.weights @ np.maximum(incumbent.estimate.sigma, between))
