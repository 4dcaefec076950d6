"""Below the noise floor: when one run's noise is no answer, pool runs until the error is small."""

from dataclasses import replace

import numpy as np

from noise_estimation.types import Array

from ...problem.exchange import Runs
from ..loop import Descent, Ending
from ..models.site import FINEST, Coverage, Site
from ..pooled_loop import PooledDescent
from ..sampling.noise_probe import close_change
from ..status import Status
from ..steps.plan import Footing, Plan
from ..verdict.scoreboard import Scoreboard, Standing
from ..verdict.selection import best_estimate

# Noise is heavy if the floor is over this share of the gain. Averaging then aims for this share, or
# for this share of the floor, and a point within the first stands as a success.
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
    """Decides whether noise is to be averaged, and does it.

    It is also the `Watcher` of the first descent, which it ends once heavy noise hides the way on.
    """

    def __init__(
        self, board: Scoreboard, site: Site, tol: float | None, rng: np.random.Generator
    ) -> None:
        self._board, self._site, self._tol, self._rng = board, site, tol, rng
        self._start = site.archive.value_at(site.frame.centre)
        self._between_seeds = np.zeros(self._start.size)
        self._random: bool | None = None
        self.planned, self.iterated = board.planned, board.iterated

    @property
    def exhausted(self) -> bool:
        return self._board.exhausted

    @property
    def _seeds_unseen(self) -> bool:
        """Whether the seed has changed nothing so far, as where an estimated probability is 0."""
        return self._site.archive.seed is not None and not self._between_seeds.any()

    def measure_seeds(self, x: Array) -> Runs[None]:
        """How much the outputs at x differ from seed to seed, if there are seeds."""
        if self._site.archive.seed is not None:
            archive, copies = self._site.archive, np.tile(x, (_SEED_TRIALS, 1))
            values = yield from archive.sample(copies, 1, self._rng, alone=_SEED_TRIALS)
            seen = archive.value_at(x)
            values = np.vstack([seen, values[np.isfinite(values[:, 0]), : seen.size]])
            # The copies lie a little apart, which a smooth output shows in its last digits.
            spread = np.nan_to_num(np.std(values - seen, axis=0, ddof=1))
            shown = spread > _SEED_TRACE * archive.spread
            self._between_seeds = np.where(shown, spread, self._between_seeds)
            if self._between_seeds.any():
                self._random = True

    def blind(self) -> bool:
        """Whether the first stencil has seen next to nothing of the objective."""
        site = self._site
        spread = np.median(np.abs(site.archive.values[:, 0] - np.median(site.archive.values[:, 0])))
        alone = not (site.limits.lower.size or site.archive.width)
        return bool(spread < 2 * site.noise.sigma[0] and alone)

    def descend(self, descent: Descent) -> Runs[Ending]:
        """Run a smooth descent. It is given up if heavy, random noise hides the way on."""
        site, ending = descent.site, (yield from descent.run(self))
        seeded = site.archive.seed is not None  # then a kink may be one seed's, and not the mean's
        if ending.given_up and ending.plan:
            if not seeded and (yield from descent.on_break(ending.plan, last=True)):
                return replace(ending, status=Status.STALLED, broken=True)
            if (yield from self.wanted(site, ending.footing)):
                return ending
            ending = yield from descent.run(self._board)
        # Under heavy noise a stall alone is no sign of a kink.
        doubted = seeded or (not ending.broken and self._heavy(site, ending.footing))
        stalled = ending.status == Status.STALLED and not site.told_no
        if stalled and doubted and (yield from self.wanted(site, ending.footing)):
            return replace(ending, status=Status.RUNNING)
        return ending

    def gives_up(self, site: Site, plan: Plan) -> bool:
        if self._seeds_unseen and plan.watched[1:].any():
            return True
        floor = self._floor(plan.footing)
        hidden = plan.gain <= _BLIND * floor and (site.noise.current or self._between_seeds.any())
        # A model that is in doubt by much of its gain follows the noise, however far it sees.
        lost = site.coverage == Coverage.CENTRAL and plan.doubt > _DOUBTFUL * plan.gain
        lost = lost and site.moves > 2 and self._heavy(site, plan.footing, _OVERWHELMING)
        # The price of violation inflates the floor, and so does a kink or an edge that misfits.
        strained = site.noise.strained & plan.watched & (self._between_seeds == 0)
        inflated = plan.step.elastic or plan.walled or site.fence.stands or strained[1:].any()
        if self._random is False or inflated or site.archive.width:
            return False
        return bool(lost or (hidden and self._heavy(site, plan.footing)))

    def wanted(self, site: Site, footing: Footing) -> Runs[bool]:
        """Whether the noise is too large for the answer, and of a kind that averaging lowers."""
        yield from self.measure_seeds(footing.estimate.x)
        below = self._tol is not None and self._floor(footing) > max(
            self._tol, 100 * FINEST * site.model.sizes()[0]
        )
        if not (below or self._heavy(site, footing) or self._between_seeds.any()):
            return False
        if site.fence.stands and not self._between_seeds.any():
            if below:
                self._board.note("Averaging needs room where runs fail, so tol was not reached.")
            return False
        if self._random is None:
            weights = np.append(1.0, np.abs(footing.estimate.multipliers))
            change = yield from close_change(site, self._rng)
            self._random = bool(0.01 < weights @ change / (weights @ footing.estimate.sigma) < 100)
        if below and not self._random:
            self._board.note("Runs close together have the same noise, so tol was not reached.")
        return self._random

    def run(self, site: Site, footing: Footing) -> Runs[Status]:
        board = self._board
        start = best_estimate(
            footing, board.iterates, *(table[:1] for table in board.rivals(site.archive))
        )
        sigma = np.maximum(start.sigma, self._between_seeds)
        # An earlier point may have been too far from a limit to show its noise or its price.
        sigma[1:] = np.maximum(sigma, footing.estimate.sigma)[1:]
        first = replace(start, sigma=sigma, multipliers=footing.estimate.multipliers)
        descent, failed = PooledDescent(site, first, self._rng), 0
        board.lead(replace(footing, estimate=start), Standing.REFINED)
        while not board.exhausted:
            if (found := (yield from descent.advance())) is None:
                if (failed := failed + 1) > _MOST_FAILED_STENCILS:
                    return Status.STALLED
                continue
            failed, excess, gain = (
                0,
                found.estimate.excess,
                abs(self._start[0] - found.estimate.outputs[0]),
            )
            aim = max(_AIM * gain, _LEAST_OF_FLOOR * found.floor)
            enough = max(_HEAVY * gain, found.floor / 2)
            if self._tol is not None:
                aim = enough = self._tol
            # One stencil's bad luck does not undo a success, since no worse point takes the lead.
            stands = board.standing == Standing.SETTLED and not excess > 3 * enough
            settled = found.feasible and (excess <= enough or stands)
            board.lead(found, Standing.SETTLED if settled else Standing.REFINED)
            board.iterated(found)
            board.remark = _outlook(excess, descent.runs_pooled)
            if settled and excess <= aim:
                return Status.CONVERGED
        return Status.MAXITER

    def _floor(self, footing: Footing) -> float:
        weights = np.append(1.0, np.abs(footing.estimate.multipliers))
        return float(weights @ np.maximum(footing.estimate.sigma, self._between_seeds))

    def _gain(self, site: Site, footing: Footing) -> float:
        gain = abs(float(self._start[0] - footing.estimate.outputs[0]))
        size, limits = site.model.sizes()[0], footing.merit.limits
        if not footing.holds(self._start):  # to meet the constraints is a gain too
            mended = np.abs(footing.estimate.multipliers) @ limits.violation(self._start)
            return gain + float(np.clip(mended, _SHARE_OF_SIZE * size, size))
        return (
            float(max(gain, _SHARE_OF_SIZE * size))
            if gain <= _BLIND * self._floor(footing)
            else gain
        )

    def _heavy(self, site: Site, footing: Footing, share: float = _HEAVY) -> bool:
        if site.model.given.all():  # exact slopes find the minimum whatever the values' noise
            return False
        return self._floor(footing) > max(self._tol or 0.0, share * self._gain(site, footing))


def _outlook(excess: float, runs: int) -> str:
    if np.isnan(excess):
        return (
            "The noise is heavy, and too few runs lie around x to say how far off the minimum is."
        )
    return (
        f"The noise was averaged: the objective may still be about {excess:.2g} above its minimum, "
        f"and about {runs} more runs would halve that."
    )
