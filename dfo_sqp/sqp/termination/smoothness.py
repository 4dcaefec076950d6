"""Whether a smooth model keeps missing because the function has a kink or a jump."""

import numpy as np

from noise_estimation.patterns import has_break
from noise_estimation.trend import Table
from noise_estimation.types import Array

from ...problem.exchange import Runs
from ..core.frame import Frame
from ..models.iterate import Iterate
from ..sampling.lines import screened_line
from ..sampling.sampler import Sampler
from ..sampling.stencils import fit_arms
from ..steps.plan import Plan
from ..tuning import MOST_FOR_PLANES
from ..tuning import SmoothnessTuning as Tuning


class SmoothnessTest:
    """Runs a line along the step that missed worst, once misses have piled up."""

    def __init__(self, iterate: Iterate, sampler: Sampler) -> None:
        self._sampler = sampler
        self._iterate, self._due = iterate, Tuning.FIRST_LOOK
        self._looked_at = self._overbends = 0

    def found(self, misses: list[tuple[float, Array, Array]], plan: Plan, last: bool) -> Runs[bool]:
        """`last` says that the descent would end here."""
        iterate = self._iterate
        if iterate.frame.size > MOST_FOR_PLANES:  # nothing else could take over
            return False
        if iterate.has_binary_constraint:
            return True
        held_back = Tuning.FIT_HELD_BACK if iterate.model.residuals else Tuning.HELD_BACK
        overbent = self._overbent(plan)
        self._overbends += overbent
        signs = len(misses) + self._overbends
        if signs >= self._due and (last or (plan.length if overbent else plan.radius) <= held_back):
            if iterate.noise.kinked:
                return True
            self._due = 2 * signs + Tuning.FIRST_LOOK
            if len(misses) > self._looked_at and not overbent:
                # A break spoils the model, so most misses lie beside it. The steepest crosses it.
                _, start, end = max(misses[self._looked_at :], key=lambda miss: miss[0])
                self._looked_at, frame = len(misses), iterate.frame.moved_to(start)
                return (yield from self._broken(frame, frame.steps(end), 0.5, plan))
        elif not (last and signs):
            return False
        # A model that has settled on a kink takes it for sharp curvature across it.
        free = np.minimum(-iterate.region.low, iterate.region.high) > Tuning.AT_BOUND
        levels, axes = np.linalg.eigh(
            iterate.model.hessian(plan.step.weights) * np.outer(free, free)
        )
        length = (Tuning.LIFT * plan.floor / np.abs(levels).max()) ** 0.5
        if not length <= Tuning.SHARP:
            return False
        step = length * axes[:, np.abs(levels).argmax()]
        inside = fit_arms(step[None], iterate.region, central=False).arms
        return bool(len(inside)) and (yield from self._broken(iterate.frame, inside[0], 0.8, plan))

    def _overbent(self, plan: Plan) -> bool:
        """Whether the curvature overstates runs a little way off, as it does across a kink."""
        iterate, model, weights = self._iterate, self._iterate.model, plan.step.weights
        if not model.remembers or model.residuals:
            return False
        steps = iterate.frame.steps(iterate.history.points)
        bends = ((steps @ model.hessian(weights)) * steps).sum(axis=1) / 2
        telling = (np.abs(steps).max(axis=1) <= Tuning.SHARP) & (
            bends > Tuning.TELLING * plan.floor
        )
        rises = (iterate.history.values - model.value - steps @ model.gradient.T)[telling] @ weights
        shares = np.abs(rises) / bends[telling]
        return bool(shares.size > iterate.frame.size and np.median(shares) < Tuning.OVERBENT)

    def _broken(self, frame: Frame, step: Array, behind: float, plan: Plan) -> Runs[bool]:
        iterate = self._iterate
        step = step * max(
            1.0, min(Tuning.SHORTEST / np.abs(step).max(), *frame.region().room(step[None]))
        )
        behind = min(float(frame.region().room(-step[None])[0]), behind)
        shares = np.linspace(-behind, 1.0, Tuning.RUNS).round(12)
        values = yield from screened_line(
            self._iterate.history, frame.points(np.outer(shares, step))
        )
        good = np.isfinite(values[:, 0])
        if not good.any():
            return False
        # The first, rough level may be far too low.
        sigma = self._iterate.noise.least * (1 if self._iterate.noise.probed else 2)
        watched = plan.watched | np.append(
            True, self._iterate.limits.violation(values[good]).any(axis=0)
        )
        changing = np.flatnonzero(watched & (np.ptp(values[good], axis=0) > 10 * sigma)).tolist()
        broken = [k for k in changing if has_break(shares[good], values[good, k], sigma[k])]
        level = Table.of(shares, values).level
        rough = level > Tuning.ROUGH * sigma
        if (broken or rough[changing].any()) and not iterate.noise.current:
            # The runs contradict the noise level, so that is out of date. Jumps may explain them.
            before = iterate.noise.jumps
            yield from self._sampler.prove_noise(plan, step[None][:0], frame.centre[None][:0])
            jumps = iterate.noise.jumps * (iterate.noise.jumps > before)
            broken = [k for k in broken if level[k] > Tuning.ROUGH * jumps[k]]
        # Where kinks crowd, no single one stands out, but they leave more than the proved noise.
        crowded = level > np.maximum(
            Tuning.ROUGH * iterate.noise.bound, Tuning.CROWDED * np.ptp(values[good], axis=0)
        )
        return (
            bool(broken)
            or iterate.noise.kinked
            or (iterate.noise.current and bool(crowded[changing].any()))
        )
