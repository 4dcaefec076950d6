"""Below the noise floor: when one run's noise is no answer, pool runs until the error is small."""

import numpy as np

from noise_estimation.types import Array

from ...problem.exchange import Runs
from ..core.comparison import Incumbent
from ..models.iterate import FINEST, Coverage, Iterate
from ..sampling.noise_probe import close_change
from ..steps.plan import Plan
from ..termination.tracker import Tracker

# Noise is heavy if the floor is over this share of the gain. Averaging then aims for this share, or
# for this share of the floor, and a point within the first detected as a success.
_HEAVY, _AIM, _LEAST_OF_FLOOR = 0.01, 0.001, 0.01
# A start near the minimum has little to gain, but this share of the objective's change over a scale
# shows what could have been gained.
_SHARE_OF_SIZE = 0.1
# The first stencil is blind if no variable's effect is this many times the noise.
_BLIND = 3.0
_DOUBTFUL, _OVERWHELMING = 0.1, 0.03
_SEED_TRIALS, _SEED_TRACE = 3, 1e-8
_MOST_FAILED_STENCILS = 6


class Averaging:
    """Decides whether noise is to be averaged."""

    def __init__(
        self, tracker: Tracker, iterate: Iterate, tol: float | None, rng: np.random.Generator
    ) -> None:
        self._tracker, self._iterate, self.tol, self._rng = tracker, iterate, tol, rng
        self.start = iterate.history.value_at(iterate.frame.centre)
        self.between_seeds = np.zeros(self.start.size)
        self._random: bool | None = None

    @property
    def _seeds_unseen(self) -> bool:
        """Whether the seed has changed nothing so far, as where an estimated probability is 0."""
        return self._iterate.history.seed is not None and not self.between_seeds.any()

    def measure_seeds(self, x: Array) -> Runs[None]:
        """How much the outputs at x differ from seed to seed, if there are seeds."""
        if self._iterate.history.seed is not None:
            history, copies = self._iterate.history, np.tile(x, (_SEED_TRIALS, 1))
            values = yield from history.sample(copies, 1, self._rng, alone=_SEED_TRIALS)
            seen = history.value_at(x)
            values = np.vstack([seen, values[np.isfinite(values[:, 0]), : seen.size]])
            # The copies lie a little apart, which a smooth output shows in its last digits.
            spread = np.nan_to_num(np.std(values - seen, axis=0, ddof=1))
            shown = spread > _SEED_TRACE * history.spread
            self.between_seeds = np.where(shown, spread, self.between_seeds)
            if self.between_seeds.any():
                self._random = True

    def blind(self) -> bool:
        """Whether the first stencil has seen next to nothing of the objective."""
        iterate = self._iterate
        spread = np.median(
            np.abs(iterate.history.values[:, 0] - np.median(iterate.history.values[:, 0]))
        )
        alone = not (iterate.limits.lower.size or iterate.history.width)
        return bool(spread < 2 * iterate.noise.sigma[0] and alone)

    def gives_up(self, iterate: Iterate, plan: Plan) -> bool:
        if self._seeds_unseen and plan.watched[1:].any():
            return True
        floor = self._floor(plan.incumbent)
        hidden = plan.gain <= _BLIND * floor and (iterate.noise.current or self.between_seeds.any())
        # A model that is in doubt by much of its gain follows the noise, however far it sees.
        lost = iterate.coverage == Coverage.CENTRAL and plan.doubt > _DOUBTFUL * plan.gain
        lost = lost and iterate.moves > 2 and self.heavy(iterate, plan.incumbent, _OVERWHELMING)
        # The penalty of violation inflates the floor, and so does a kink or an edge that misfits.
        strained = iterate.noise.strained & plan.watched & (self.between_seeds == 0)
        inflated = plan.step.elastic or iterate.unrelaxable.detected or strained[1:].any()
        if self._random is False or inflated or iterate.history.width:
            return False
        return bool(lost or (hidden and self.heavy(iterate, plan.incumbent)))

    def wanted(self, iterate: Iterate, incumbent: Incumbent) -> Runs[bool]:
        """Whether the noise is too large for the answer, and of a kind that averaging lowers."""
        yield from self.measure_seeds(incumbent.estimate.x)
        below = self.tol is not None and self._floor(incumbent) > max(
            self.tol, 100 * FINEST * iterate.model.sizes()[0]
        )
        if not (below or self.heavy(iterate, incumbent) or self.between_seeds.any()):
            return False
        if iterate.unrelaxable.detected and not self.between_seeds.any():
            if below:
                self._tracker.note("Averaging needs room where runs fail, so tol was not reached.")
            return False
        if self._random is None:
            weights = np.append(1.0, np.abs(incumbent.estimate.multipliers))
            change = yield from close_change(iterate, self._rng)
            self._random = bool(
                0.01 < weights @ change / (weights @ incumbent.estimate.sigma) < 100
            )
        if below and not self._random:
            self._tracker.note("Runs close together have the same noise, so tol was not reached.")
        return self._random

    def _floor(self, incumbent: Incumbent) -> float:
        weights = np.append(1.0, np.abs(incumbent.estimate.multipliers))
        return float(weights @ np.maximum(incumbent.estimate.sigma, self.between_seeds))

    def _gain(self, iterate: Iterate, incumbent: Incumbent) -> float:
        gain = abs(float(self.start[0] - incumbent.estimate.outputs[0]))
        size, limits = iterate.model.sizes()[0], incumbent.merit.limits
        if not incumbent.feasible_runs(self.start):  # to meet the constraints is a gain too
            mended = np.abs(incumbent.estimate.multipliers) @ limits.violation(self.start)
            return gain + float(np.clip(mended, _SHARE_OF_SIZE * size, size))
        return (
            float(max(gain, _SHARE_OF_SIZE * size))
            if gain <= _BLIND * self._floor(incumbent)
            else gain
        )

    def heavy(self, iterate: Iterate, incumbent: Incumbent, share: float = _HEAVY) -> bool:
        if iterate.model.given.all():  # exact slopes find the minimum whatever the values' noise
            return False
        return self._floor(incumbent) > max(self.tol or 0.0, share * self._gain(iterate, incumbent))
