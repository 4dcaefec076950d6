"""When a smooth descent is to give way to averaging."""

import numpy as np

from noise_estimation.types import Array, Mask

from ...problem.exchange import SEEDS, Runs
from ..core.comparison import Incumbent
from ..core.pool import Run
from ..models.iterate import FINEST, Coverage, Iterate
from ..steps.plan import Plan
from .accuracy import FEWEST_DRAWS, HEAVY, LIGHT, SHARE_OF_SIZE, Accuracy
from .tracker import Tracker

# A model that is in doubt by this share of its predicted reduction only follows the noise.
_DOUBTFUL = 0.1
_SEED_TRIALS = 3
# Replicates that tell whether a 0 or a 1 is random: if both have been seen, and if only one has.
_FLIPS = (4, 60)


class Averaging:
    """`between_seeds` is how much the outputs differ from seed to seed.

    `counts` marks the outputs that take few values and have proved to be random.
    """

    def __init__(self, tracker: Tracker, accuracy: Accuracy, rng: np.random.Generator) -> None:
        self._tracker, self._accuracy, self._rng = tracker, accuracy, rng
        self._start, self._tol = accuracy.start, accuracy.tol
        self.between_seeds = np.zeros(self._start.size)
        self.counts: Mask = np.zeros(self._start.size, bool)
        self.seed_trials: list[Run] = []
        self._flipped: set[tuple[int, int]] = set()

    def at_once(self, iterate: Iterate) -> Runs[bool]:
        """Whether the survey alone shows the noise to be heavy."""
        yield from self._look_for_chance(iterate, iterate.frame.centre, False)
        if self.between_seeds.any() or self.counts.any():
            return self._tol is None or self.between_seeds[0] > self._tol
        if iterate.model.given.any() or iterate.history.width or not iterate.noise.random[0]:
            return False
        size = float(np.linalg.norm(iterate.model.gradient[0]))
        return bool(iterate.noise.sigma[0] > max(LIGHT * size, self._tol or 0.0))

    def hides_the_way(self, iterate: Iterate, plan: Plan) -> bool:
        """Whether a smooth descent has met noise that may be too heavy for it."""
        if iterate.history.seed is not None and not self.between_seeds.any():
            return bool(plan.watched[1:].any())  # an estimated probability may have been 0 so far
        # The penalty on violation inflates the floor, and so does an edge that the model misfits.
        if plan.step.elastic or iterate.unrelaxable.detected or iterate.history.width:
            return False
        lost = iterate.coverage == Coverage.CENTRAL and plan.doubt > _DOUBTFUL * plan.gain
        hidden = plan.at_floor and iterate.noise.current
        return (hidden or (lost and iterate.moves > 2)) and self.heavy(iterate, plan.incumbent)

    def wanted(
        self, iterate: Iterate, incumbent: Incumbent, last: bool = False, stalled: bool = False
    ) -> Runs[bool]:
        """Whether the noise is too large for the answer, and of a kind that averaging lowers."""
        yield from self._look_for_chance(iterate, incumbent.estimate.x, last)
        floor, least = self._floor(iterate, incumbent), 100 * FINEST * iterate.model.sizes()[0]
        below = self._tol is not None and floor > max(self._tol, least)
        by_chance = self.between_seeds.any() or self.counts.any()
        if by_chance and iterate.history.replicates == 1 and self._tol is None:
            return True
        aimed = iterate.history.replicates > 1 and not self._accuracy.reached(
            incumbent, floor, FEWEST_DRAWS
        )
        if not (below or aimed or self.heavy(iterate, incumbent, stalled)):
            return False
        weighed = np.append(1.0, np.abs(incumbent.estimate.multipliers)) * iterate.noise.sigma
        random = by_chance or weighed @ iterate.noise.random > 0.1 * weighed.sum()
        if below and not random:
            self._tracker.note("Runs close together have the same noise, so tol was not reached.")
        return bool(random)

    def heavy(self, iterate: Iterate, incumbent: Incumbent, stalled: bool = False) -> bool:
        """A start near the minimum has little to gain. A `stalled` descent has no such excuse."""
        if iterate.model.given.all():  # exact slopes find the minimum whatever the values' noise
            return False
        floor, gain = self._floor(iterate, incumbent), self._accuracy.gain(incumbent)
        size = iterate.model.sizes()[0]
        if not incumbent.feasible_runs(self._start):  # to meet the constraints is a gain too
            mended = np.abs(incumbent.estimate.multipliers) @ iterate.limits.violation(self._start)
            gain += min(float(mended), size)
        if gain <= 3 * floor and not stalled:
            gain = max(gain, SHARE_OF_SIZE * size)
        return floor > max(self._tol or 0.0, HEAVY * gain)

    def _look_for_chance(self, iterate: Iterate, x: Array, last: bool) -> Runs[None]:
        """Find the randomness that no noise probe shows: between seeds, and in a 0 or a 1."""
        history, rng = iterate.history, self._rng
        if history.seed is not None and not self.between_seeds.any():
            seeds = rng.integers(SEEDS, size=_SEED_TRIALS).tolist()
            runs = yield from history.sample(np.tile(x, (_SEED_TRIALS, 1)), seeds, rng)
            self.seed_trials = [run for run in runs if np.isfinite(run[2][0])]
            seen = history.value_at(x)
            table = np.array([seen, *(row[: seen.size] for _, _, row in self.seed_trials)])
            spread = np.nan_to_num(np.std(table - seen, axis=0, ddof=1))
            # The replicates lie a little apart, which a smooth output shows in its last digits.
            self.between_seeds = spread * (spread > 1e-8 * history.spread)
        for output in np.flatnonzero(history.binary & history.limited & ~self.counts).tolist():
            column = history.values[:, output]
            kinds, counts = np.unique(column, return_counts=True)
            lone = kinds.size == 1
            if (output, kinds.size) in self._flipped or (
                lone and (output or not last or kinds[0] not in (0, 1))
            ):
                continue
            self._flipped.add((output, kinds.size))
            rarer = x if lone else history.points[column == kinds[counts.argmin()]][-1]
            seeds = rng.integers(SEEDS, size=_FLIPS[lone]).tolist()
            runs = yield from history.sample(np.tile(rarer, (len(seeds), 1)), seeds, rng)
            values = np.array([row[output] for _, _, row in runs])
            self.counts[output] = (np.abs(values - kinds[counts.argmin()]) > 0).any()

    def _floor(self, iterate: Iterate, incumbent: Incumbent) -> float:
        weights = np.append(1.0, np.abs(incumbent.estimate.multipliers))
        between = self.between_seeds / iterate.history.replicates**0.5
        return float(weights @ np.maximum(incumbent.estimate.sigma, between))
