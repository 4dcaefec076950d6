"""Decide when the model needs new runs, and where: difference stencils and noise probes."""

from collections.abc import Callable
from dataclasses import replace
from typing import TypeVar

import numpy as np

from noise_estimation.probe import Line
from noise_estimation.types import Array

from ...differences.stencil import RETRY_SHARE, Stencil
from ...problem.exchange import Runs
from ..core.frame import Frame
from ..core.gather import spare_places
from ..core.qp import Region
from ..models.iterate import FINEST, Coverage, Iterate
from .need import Need
from .noise_probe import measure_noise, probe_line, probe_steps
from .stencils import build_stencil

# No difference interval is longer than this, in units of the variables' scales.
_LONGEST_ARM = 0.4
# A step costs one run and a stencil many, so a step goes ahead on old runs while their errors
# would cost less than this many times its gain. That credit wears off with each step, since a
# long descent is a hard one, and faster with each miss.
_FIRST_CREDIT, _AFTER_A_STEP, _AFTER_A_MISS = 1.0, 0.9, 0.3
# With less credit than this, each step needs a stencil.
_LEAST_CREDIT = 0.3
# Forward differences will do while they put no more than this share of the gain in doubt.
_TOLERABLE_DOUBT = 0.3
# A forward difference is biased by as much as it is noisy, and the doubt counts only the noise.
_FORWARD_BIAS = 2.0
_CLOUD_PAIRS = 18
# With no more variables and outputs than this, a long noise probe is not worth its runs.
_FEW = 30


N = TypeVar("N", bound=Need)


class Sampler:
    """Keeps the model at an iterate as good as the step in hand needs it."""

    def __init__(self, iterate: Iterate, rng: np.random.Generator, batch: int) -> None:
        self._iterate, self._rng, self.batch = iterate, rng, batch
        self._credit = _FIRST_CREDIT
        self._ahead: tuple[Frame, Line] | None = None  # a probe whose first runs are made
        self._forward_doubt = 0.0  # the merit that plain forward differences last put in doubt

    @property
    def wary(self) -> bool:
        """Whether the next step will need a stencil, which may as well go with this one."""
        return self._credit < _LEAST_CREDIT and self._iterate.model.remembers

    @property
    def lavish(self) -> bool:
        """Whether every trial has a stencil beside it, so that none need wait for one."""
        return self.batch > self._iterate.frame.size and self._iterate.model.remembers

    def stepped(self, well: bool) -> None:
        """A fit keeps some credit: each run mends its whole Jacobian along the step."""
        least = _LEAST_CREDIT if self._iterate.model.residuals else 0.0
        self._credit = max(self._credit * (_AFTER_A_STEP if well else _AFTER_A_MISS), least)

    def refreshed(self, plan: N, replan: Callable[[], Runs[N]]) -> Runs[N]:
        """The plan, made again after whatever runs it needs to be trusted."""
        iterate = self._iterate
        remembers = iterate.model.remembers
        for _ in range(2):  # new runs may show that the floor is nearer than it seemed
            coarse = self._forward_doubt > _TOLERABLE_DOUBT * plan.gain
            fine = plan.at_floor if remembers else plan.near_floor or coarse
            wanted = Coverage.CENTRAL if fine else Coverage.FORWARD
            # Constraints that seem to conflict may only be out of date.
            doubted = plan.doubt > self._credit * plan.gain or plan.elastic
            doubted = not remembers or (doubted and not self.lavish)
            arms = iterate.coverage < wanted and (plan.at_floor or doubted)
            probe = plan.at_floor and not iterate.noise.current
            if iterate.model.given.all():
                arms &= plan.at_floor
            if not (arms or probe):
                break
            yield from self.sample(plan, wanted if arms else Coverage.NONE, probe)
            plan = yield from replan()
            if iterate.coverage == Coverage.FORWARD and not remembers:
                self._forward_doubt = _FORWARD_BIAS * plan.doubt
        return plan

    def sample(self, plan: Need, coverage: Coverage, probe: bool) -> Runs[None]:
        """Run a stencil at the current point, a noise probe, or both in one batch."""
        iterate, frame, history = self._iterate, self._iterate.frame, self._iterate.history
        move = plan.move * (not plan.at_floor)
        if coverage and spare_places(frame.size, self.batch) >= frame.size:
            coverage = Coverage.CENTRAL
        stencil = self.design(plan, iterate.region, coverage != Coverage.FORWARD, move)
        line = probe_line(stencil.arms, iterate.region, self._rng) if probe else None
        if probe and self._ahead and self._ahead[0].coincides(frame):
            line, self._ahead = self._ahead[1], None
        if line and iterate.unrelaxable.detected:
            (inward,) = iterate.unrelaxable.mirrored(line.direction[None], iterate.region)
            line = Line(line.x, inward, 0.0, float(iterate.region.room(inward[None])[0]))
        points = iterate.points(stencil.steps())
        # With every derivative given, only the runs that average the value are of use.
        skipped = len(points) - 2 * stencil.cloud if iterate.model.given.all() else 0
        needed = points[skipped:] if coverage else points[:0]
        if line is not None:
            long = not iterate.model.remembers and frame.size + plan.watched.size > _FEW
            # With given derivatives the noise only says when to stop, so one line will do.
            lines = 1 if iterate.model.given.all() else 3
            harmless = FINEST * iterate.model.sizes()
            found = yield from measure_noise(
                frame, history, iterate.noise, line, needed, long, lines, harmless
            )
            iterate.probed(*found)
        else:
            yield from history.evaluate(needed)
            if probe:  # there is no room for a line
                iterate.probed(replace(iterate.noise, probed=True, current=True))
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

    def probe_ahead(
        self, plan: Need, there: Frame, region: Region, arms: Array, room: int
    ) -> Array:
        """The steps of the probe that a trial's point will need, if there is room for them."""
        due = room and plan.near_floor and not self._iterate.noise.current
        line = probe_line(arms, region, self._rng) if due else None
        if line is None or len(steps := probe_steps(there, line)) > room:
            return arms[:0]
        self._ahead = there, line
        return steps

    def design(self, plan: Need, region: Region, central: bool, move: Array) -> Stencil:
        """A stencil whose intervals balance noise and curvature in the Lagrangian."""
        iterate, model = self._iterate, self._iterate.model
        noise = float(np.linalg.norm(plan.importance * iterate.sigma) + FINEST * model.sizes()[0])
        metric = model.stencil_metric(plan.importance, noise, central, move)
        metric.flat[:: len(metric) + 1] += _LONGEST_ARM**-2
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
            and noisy
            and wanted
            and not model.remembers
            and len(stencil.arms)
        ):
            return replace(stencil, cloud=_CLOUD_PAIRS)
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
