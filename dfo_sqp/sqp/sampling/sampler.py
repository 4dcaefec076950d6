"""Decide when the model needs new runs, and where: difference stencils and noise probes."""

from collections.abc import Callable
from dataclasses import replace
from typing import TypeVar

import numpy as np

from noise_estimation.types import Array

from ...differences.stencil import RETRY_SHARE, Stencil
from ...problem.exchange import Runs
from ..geometry.qp import Region
from ..models.site import FINEST, Coverage, Site
from .arms import build_stencil
from .need import Need
from .noise_probe import measure_noise, probe_line

# No difference interval is longer than this, in units of the variables' scales.
_LONGEST_ARM = 0.4
# A step goes ahead on old runs while their errors would cost less than this share of its gain.
_TOLERABLE_DOUBT = 0.3
# A forward difference is biased by as much as it is noisy, and the doubt counts only the noise.
_FORWARD_BIAS = 2.0
# A constraint's value is averaged until its error is this share of its noise.
_VALUE_ACCURACY = 0.4
_CLOUD_PAIRS = 2
# The first noise level is only a rough upper bound. A solve that lasts needs a real one.
_MOVES_BEFORE_PROBE = 10
# With no more variables and outputs than this, a long noise probe is not worth its runs.
_FEW = 30


N = TypeVar("N", bound=Need)


class Sampler:
    """Keeps the model at a site as good as the step in hand needs it."""

    def __init__(self, site: Site, rng: np.random.Generator) -> None:
        self._site, self._rng = site, rng
        self.reach = 1.0  # how many times their scales the longest stencil arms may span
        self._forward_doubt = 0.0  # the merit that plain forward differences last put in doubt

    def reach_further(self, factor: float) -> None:
        self.reach *= factor

    def refreshed(self, plan: N, replan: Callable[[], Runs[N]]) -> Runs[N]:
        """The plan, made again after whatever runs it needs to be trusted."""
        site = self._site
        for _ in range(2):  # new runs may show that the floor is nearer than it seemed
            coarse = self._forward_doubt > _TOLERABLE_DOUBT * plan.gain
            wanted = Coverage.CENTRAL if plan.near_floor or coarse else Coverage.FORWARD
            arms = site.coverage < wanted and (
                plan.at_floor
                or not site.model.remembers
                or plan.doubt > _TOLERABLE_DOUBT * plan.gain
            )
            overdue = site.moves >= _MOVES_BEFORE_PROBE and not site.noise.probed
            probe = overdue or (plan.at_floor and not site.noise.current)
            if site.model.given.all():  # then the noise only says when to stop: one probe will do
                arms, probe = arms and plan.at_floor, plan.at_floor and not site.noise.probed
                if plan.at_floor and not probe:
                    site.noise.begin_probe()
            if not (arms or probe):
                break
            yield from self.sample(plan, wanted if arms else Coverage.NONE, probe)
            plan = yield from replan()
            if site.coverage == Coverage.FORWARD and not site.model.remembers:
                self._forward_doubt = _FORWARD_BIAS * plan.doubt
        return plan

    def sample(self, plan: Need, coverage: Coverage, probe: bool) -> Runs[None]:
        """Run a stencil at the current point, a noise probe, or both in one batch."""
        site, frame, archive = self._site, self._site.frame, self._site.archive
        move = plan.move * (not plan.at_floor)
        stencil = self.design(plan, site.region, coverage != Coverage.FORWARD, move)
        line = probe_line(stencil.arms, site.region, self._rng) if probe else None
        points = frame.points(stencil.steps())
        # With every derivative given, only the runs that average the value are of use.
        skipped = len(points) - 2 * stencil.cloud if site.model.given.all() else 0
        needed = points[skipped:] if coverage else points[:0]
        if probe:
            site.noise.begin_probe()
        if line is not None:
            long = not site.model.remembers and frame.size + plan.watched.size > _FEW
            values = yield from measure_noise(site, line, needed, plan.watched, long)
        else:
            values = yield from archive.evaluate(needed)
        if coverage:
            values = np.vstack([np.full((skipped, values.shape[1]), np.nan), values])
            if not skipped:
                values = yield from self._screened(stencil, values)
                stencil, values = yield from self._mended(stencil, values)
            site.observe(stencil, values, coverage)

    def design(self, plan: Need, region: Region, central: bool, move: Array) -> Stencil:
        """A stencil whose intervals balance noise and curvature in the Lagrangian."""
        site, model = self._site, self._site.model
        noise = float(np.linalg.norm(plan.importance * site.sigma) + FINEST * model.sizes()[0])
        metric = model.stencil_metric(plan.importance, noise, central, move)
        metric.flat[:: len(metric) + 1] += (_LONGEST_ARM * self.reach) ** -2
        stencil = build_stencil(
            metric, region, central, self._rng, rotate=central and model.remembers
        )
        unsure = (model.value_error > _VALUE_ACCURACY * site.sigma) & plan.watched
        if (
            central
            and plan.at_floor
            and len(stencil.arms)
            and (unsure[1:].any() or not model.remembers)
            and (site.sigma > 100 * FINEST * model.sizes()).any()
            and (site.noise.probed or not model.given.all())
        ):
            return replace(stencil, cloud=_CLOUD_PAIRS if model.remembers else 3 * _CLOUD_PAIRS)
        return stencil

    def _screened(self, stencil: Stencil, values: Array) -> Runs[Array]:
        """A stencil's values, less those that stand out. A regression finds these by itself."""
        site = self._site
        if site.model.remembers:
            return values
        steps = np.vstack([np.zeros(site.frame.size), stencil.steps()])
        points, archive = site.frame.points(steps), site.archive
        expected = steps @ site.model.gradient.T
        suspects = archive.suspicion.in_crowd(
            points, archive.values_at(points), expected, site.sigma
        )
        yield from archive.examine(suspects)
        return archive.values_at(points[1:])

    def _mended(self, stencil: Stencil, values: Array) -> Runs[tuple[Stencil, Array]]:
        """Try each arm with no good run again: shorter, and on the other side if there is room."""
        site, count = self._site, len(stencil.arms)
        for _ in range(3):
            slopes = stencil.differences(values, np.zeros(values.shape[1]))[0]
            lost = np.flatnonzero(np.isnan(slopes[:, 0]))
            if not lost.size:
                break
            arms = stencil.arms.copy()
            flip = site.region.room(-arms[lost]) >= RETRY_SHARE
            arms[lost] *= RETRY_SHARE * np.where(flip, -1.0, 0.3)[:, None]
            values[lost] = yield from site.archive.evaluate(site.frame.points(arms[lost]))
            stencil = replace(stencil, arms=arms, cloud=0)
            values = values[: count * (1 + stencil.central)]
        return stencil, values
