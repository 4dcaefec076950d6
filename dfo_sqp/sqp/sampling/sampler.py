"""Decide when the model needs new runs, and where: difference stencils and noise probes."""

from collections.abc import Callable
from dataclasses import replace
from typing import TypeVar

import numpy as np

from noise_estimation.line import Line
from noise_estimation.types import Array

from ...differences.stencil import RETRY_SHARE, Stencil
from ...problem.exchange import Runs
from ..core.frame import Frame
from ..core.gather import spare_places
from ..core.qp import Region
from ..models.iterate import Coverage, Iterate
from ..tuning import FINEST, TABLE_RUNS
from ..tuning import SamplerTuning as Tuning
from .calibration import opening_steps, proved_noise, table_places
from .lines import line_along, random_direction
from .need import Need
from .stencils import build_stencil

N = TypeVar("N", bound=Need)


class Sampler:
    """Keeps the model at an iterate as good as the step in hand needs it."""

    def __init__(self, iterate: Iterate, rng: np.random.Generator, batch: int) -> None:
        self._iterate, self._rng, self.batch = iterate, rng, batch
        self._credit = Tuning.FIRST_CREDIT
        self._ahead: tuple[Frame, Line, Array] | None = None  # a table that has been run
        self._forward_doubt = 0.0  # the merit that plain forward differences last put in doubt

    @property
    def needs_stencils(self) -> bool:
        """Whether the next step will need a stencil, which may as well go with this one."""
        return self._credit < Tuning.LEAST_CREDIT and self._iterate.model.remembers

    @property
    def batches_stencils(self) -> bool:
        """Whether every trial has a stencil beside it, so that none need wait for one."""
        return self.batch > self._iterate.frame.size and self._iterate.model.remembers

    def stepped(self, well: bool) -> None:
        """A fit keeps some credit: each run mends its whole Jacobian along the step."""
        least = Tuning.LEAST_CREDIT if self._iterate.model.residuals else 0.0
        self._credit = max(
            self._credit * (Tuning.AFTER_A_STEP if well else Tuning.AFTER_A_MISS), least
        )

    def refreshed(self, plan: N, replan: Callable[[], Runs[N]]) -> Runs[N]:
        """The plan, made again after whatever runs it needs to be trusted."""
        iterate = self._iterate
        remembers = iterate.model.remembers
        for _ in range(2):  # new runs may show that the floor is nearer than it seemed
            # Noise that is far under the accuracy asks for no central stencil and no proof.
            at_floor = plan.at_floor and not plan.quiet
            scale = max(plan.gain, plan.aim * plan.quiet)
            coarse = self._forward_doubt > Tuning.TOLERABLE_DOUBT * scale
            fine = at_floor if remembers else (plan.near_floor and not plan.quiet) or coarse
            fine |= plan.quiet and plan.at_floor and plan.doubt > plan.aim and iterate.coverage > 0
            wanted = Coverage.CENTRAL if fine else Coverage.FORWARD
            # Constraints that seem to conflict may only be out of date.
            doubted = plan.doubt > self._credit * plan.gain or plan.elastic
            doubted &= plan.doubt > plan.aim / 2 or not (plan.quiet and plan.at_floor)
            doubted = not remembers or (doubted and not self.batches_stencils)
            arms = iterate.coverage < wanted and (at_floor or doubted or (fine and plan.quiet))
            probe = at_floor and not iterate.noise.current
            if iterate.model.given.all():
                arms &= plan.at_floor
            if not (arms or probe):
                break
            yield from self.sample(plan, wanted if arms else Coverage.NONE, probe)
            plan = yield from replan()
            if iterate.coverage == Coverage.FORWARD and not remembers:
                self._forward_doubt = Tuning.FORWARD_BIAS * plan.doubt
        return plan

    def sample(self, plan: Need, coverage: Coverage, probe: bool) -> Runs[None]:
        """Run a stencil at the current point, a noise probe, or both in one batch."""
        iterate, frame, history = self._iterate, self._iterate.frame, self._iterate.history
        move = plan.move * (not plan.at_floor)
        if coverage and spare_places(frame.size, self.batch) >= frame.size:
            coverage = Coverage.CENTRAL
        stencil = self.design(plan, iterate.region, coverage != Coverage.FORWARD, move)
        points = iterate.points(stencil.steps())
        # With every derivative given, only the runs that average the value are of use.
        skipped = len(points) - 2 * stencil.cloud if iterate.model.given.all() else 0
        needed = points[skipped:] if coverage else points[:0]
        if probe:
            before = iterate.noise.jumps
            yield from self.prove_noise(plan, stencil.arms, needed)
            if (iterate.noise.jumps > before).any() and not iterate.coverage:
                return (yield from self.sample(plan, coverage, False))
        yield from history.evaluate(needed)
        if coverage and (skipped or iterate.unrelaxable.detected):
            iterate.observe(stencil, points, coverage)
        elif coverage:
            yield from self.take(stencil, coverage)

    def take(self, stencil: Stencil, coverage: Coverage) -> Runs[None]:
        """Give the model a stencil that has been run at the current point."""
        iterate = self._iterate
        points = iterate.frame.points(stencil.steps())
        if not iterate.model.remembers:  # a regression finds outliers by itself
            yield from self._screen(stencil, points)
            stencil, points = yield from self._completed(stencil, points)
        iterate.observe(*(yield from self._mended(stencil, points)), coverage)

    def prove_noise(self, plan: Need, arms: Array, others: Array) -> Runs[None]:
        """Prove the noise at the current point. The `others` share the first batch."""
        iterate, frame, model = self._iterate, self._iterate.frame, self._iterate.model
        ahead, self._ahead = self._ahead, None
        line, places = (
            ahead[1:] if ahead and ahead[0].coincides(frame) else self._table(frame, arms)
        )
        first = frame.points(opening_steps(line, places, 1))
        yield from iterate.history.evaluate(np.vstack([others, first]))
        slack = np.minimum(iterate.limits.slack(model.value), 1e100) * ~plan.watched[1:]
        harmless = FINEST * model.sizes() + Tuning.HARMLESS * np.append(
            plan.wanted, np.maximum(slack, 0)
        )
        found = yield from proved_noise(
            frame, iterate.history, iterate.noise, line, places, harmless
        )
        before = iterate.sigma
        iterate.probed(*found)
        if (iterate.noise.jumps > Tuning.OUTGROWN * before)[plan.watched].any():
            iterate.coverage = Coverage.NONE  # its intervals lie between two jumps

    def probe_ahead(self, plan: Need, there: Frame, arms: Array, room: int) -> Array:
        """The steps of the table that a trial's point will need, if there is room for them."""
        if room < TABLE_RUNS or plan.quiet or not plan.near_floor or self._iterate.noise.current:
            return arms[:0]
        self._ahead = there, *self._table(there, arms)
        return opening_steps(*self._ahead[1:], 1)[:room]

    def _table(self, frame: Frame, arms: Array) -> tuple[Line, Array]:
        iterate, region = self._iterate, frame.region()
        direction = random_direction(frame, self._rng)
        edge = iterate.unrelaxable.detected
        if edge:
            direction = 10 * iterate.unrelaxable.mirrored(direction[None] / 10, region)[0]
        line = line_along(frame, iterate.history, direction, back=not edge)
        # Of many outputs, a short table is bound to understate a few severalfold, and those could
        # never be shown feasible. A model that cannot refine the levels needs a long one.
        long = not iterate.model.remembers and frame.size + iterate.sigma.size > Tuning.FEW
        return line, table_places(line, arms, Tuning.LONG_TABLE if long else TABLE_RUNS)

    def design(self, plan: Need, region: Region, central: bool, move: Array) -> Stencil:
        """A stencil whose intervals balance noise and curvature in the Lagrangian."""
        iterate, model = self._iterate, self._iterate.model
        noise = float(np.linalg.norm(plan.importance * iterate.sigma) + FINEST * model.sizes()[0])
        noise = max(noise, Tuning.UNSEEN_NOISE * plan.wanted)
        metric = model.stencil_metric(plan.importance, noise, central, move)
        metric.flat[:: len(metric) + 1] += Tuning.LONGEST_ARM**-2
        stencil = build_stencil(
            metric, region, central, self._rng, rotate=central and model.remembers
        )
        # A regression averages the value at the centre by itself. Plain differences need
        # replicates.
        noisy = (iterate.sigma > 100 * FINEST * model.sizes()).any()
        wanted = not model.given.all() or (iterate.noise.probed and plan.watched[1:].any())
        if (
            central
            and plan.at_floor
            and not plan.quiet
            and noisy
            and wanted
            and not model.remembers
            and len(stencil.arms)
        ):
            return replace(stencil, cloud=Tuning.CLOUD_PAIRS)
        return stencil

    def _screen(self, stencil: Stencil, points: Array) -> Runs[None]:
        """Examine the runs of a stencil that stand out from the rest."""
        iterate, history = self._iterate, self._iterate.history
        points = np.vstack([iterate.frame.centre, points])
        expected = (
            np.vstack([np.zeros(iterate.frame.size), stencil.steps()]) @ iterate.model.gradient.T
        )
        values = history.values_at(points)
        yield from history.examine(
            history.suspicion.in_crowd(points, values, expected, iterate.sigma)
        )

    def _completed(self, stencil: Stencil, points: Array) -> Runs[tuple[Stencil, Array]]:
        """Try the failed half of each pair again, nearer.

        The other alone would be far too biased.
        """
        iterate, count = self._iterate, len(stencil.arms)
        for _ in range(2 * stencil.central):
            failed = np.isnan(iterate.history.values_at(points[: 2 * count])[:, 0]).reshape(2, -1)
            shares = np.where(failed & ~failed[::-1], RETRY_SHARE, 1.0)
            mirror = stencil.mirror * shares[1] / shares[0]
            stencil = replace(stencil, arms=stencil.arms * shares[0][:, None], mirror=mirror)
            rows = np.flatnonzero(shares.ravel() < 1)
            points[rows] = iterate.frame.points(stencil.steps()[rows])
            yield from iterate.history.evaluate(points[rows])
        return stencil, points

    def _mended(self, stencil: Stencil, points: Array) -> Runs[tuple[Stencil, Array]]:
        """Try each arm with no good run again: shorter, and on the other side if there is room."""
        iterate, count = self._iterate, len(stencil.arms)
        for _ in range(3):
            values = iterate.history.values_at(points)
            slopes = stencil.differences(values, np.zeros(values.shape[1]))[0]
            lost = np.flatnonzero(np.isnan(slopes[:, 0]))
            if not lost.size:
                break
            arms = stencil.arms.copy()
            flip = iterate.region.room(-arms[lost]) >= RETRY_SHARE
            arms[lost] *= RETRY_SHARE * np.where(flip, -1.0, 0.3)[:, None]
            points[lost] = iterate.frame.points(arms[lost])
            yield from iterate.history.evaluate(points[lost])
            stencil = replace(stencil, arms=arms, cloud=0)
            points = points[: count * (1 + stencil.central)]
        return stencil, points
