"""The runs that go with a trial step: its next stencil, and what else the batch has room for."""

from dataclasses import dataclass

import numpy as np

from noise_estimation.types import Array

from ...differences.stencil import Stencil
from ..core.gather import spare_places
from ..core.qp import Region
from ..models.iterate import Coverage, Iterate
from ..tuning import SpeculativeTuning as Tuning
from .need import Need
from .sampler import Sampler


@dataclass(frozen=True)
class Speculation:
    """The trial's point comes first, then one for each of the `shares` of its step.

    `stencil` is the one around the trial, if all of it is among the points.
    """

    points: Array
    shares: Array
    stencil: Stencil | None

    @property
    def coverage(self) -> Coverage:
        if self.stencil is None:
            return Coverage.NONE
        return Coverage.CENTRAL if self.stencil.central else Coverage.FORWARD


def speculative_runs(
    iterate: Iterate, sampler: Sampler, plan: Need, needed: bool, last: bool
) -> Speculation:
    """If `needed`, the stencil goes along whether or not it fits the batch."""
    move, size, batch = plan.move, iterate.frame.size, sampler.batch
    points, shares, stencil = iterate.frame.points(move[None]), Tuning.SHARES[:0], None
    if last or not (needed or batch > 1):
        return Speculation(points, shares, stencil)
    there, region = iterate.frame.moved_to(points[0]), iterate.region.seen_from(move)
    least = 1 + size * needed * (1 + plan.near_floor)
    places = spare_places(least, batch) + least - 1
    blind = iterate.model.given.all()  # then a stencil tells nothing
    extra = np.empty((0, size))
    if not blind and (places >= size or iterate.model.remembers):
        central = places >= 2 * size + (not plan.near_floor)
        stencil = sampler.design(plan, region, central, move)
        extra = stencil.steps()
    room = max(places - len(extra), 0)
    if not plan.near_floor:
        shares = Tuning.SHARES[iterate.region.room(np.outer(Tuning.SHARES, move)) >= 1]
        shares = shares[: room if len(extra) <= places else min(places, 1)]
    if stencil is not None and places < size:
        stencil, extra = None, extra[: places - len(shares)]
    # One place stays free for a second descent.
    room = max(room - len(shares) - 1, 0)
    if stencil is not None and iterate.model.remembers:
        line = sampler.probe_ahead(plan, there, stencil.arms, room)
        extra = np.vstack([extra, line, cross_steps(stencil.arms, region, room - len(line))])
    others = iterate.frame.points(np.outer(shares, move)), there.points(extra)
    if iterate.unrelaxable.detected:
        others = others[0], iterate.points(move + extra)
    return Speculation(np.vstack([points, *others]), shares, stencil)


def cross_steps(arms: Array, region: Region, most: int) -> Array:
    """Sums of two arms, which show the Hessian's cross terms. Neighbours come first."""
    first, second = np.triu_indices(len(arms), 1)
    order = np.argsort(second - first, kind="stable")[: 2 * most]
    steps = (arms[first[order]] + arms[second[order]]) / 2**0.5
    return np.asarray(steps[region.room(steps) >= 1][:most])
