"""Decide when the model needs new runs, and where: difference stencils and noise probes."""

from dataclasses import replace

import numpy as np

from noise_estimation.types import Array

from ..problem.exchange import Runs
from .noise import probe_line
from .qp import Region
from .stencil import Stencil, build_stencil
from .workspace import FINEST, Coverage, Plan, Workspace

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
# When runs fail, the stencil is tried again at this share of its length.
_RETRY_SHARE = 0.6
# With no more variables and outputs than this, a long noise probe is not worth its runs.
_FEW = 30


def refreshed(work: Workspace, plan: Plan) -> Runs[Plan]:
    """The plan, made again after whatever runs it needs to be trusted."""
    for _ in range(2):  # new runs may show that the floor is nearer than it seemed
        coarse = work.forward_doubt > _TOLERABLE_DOUBT * plan.step.gain
        wanted = Coverage.CENTRAL if plan.near_floor or coarse else Coverage.FORWARD
        arms = work.coverage < wanted and (
            plan.at_floor
            or not work.model.remembers
            or work.doubt(plan) > _TOLERABLE_DOUBT * plan.step.gain
        )
        overdue = work.moves >= _MOVES_BEFORE_PROBE and not work.noise.probed
        probe = overdue or (plan.at_floor and not work.noise.current)
        if arms and work.model.given.all() and not plan.at_floor:
            arms = False
        if not (arms or probe):
            break
        yield from sample(work, plan, wanted if arms else Coverage.NONE, probe)
        plan = work.plan()
        if work.coverage == Coverage.FORWARD and not work.model.remembers:
            work.forward_doubt = _FORWARD_BIAS * work.doubt(plan)
    return plan


def sample(
    work: Workspace, plan: Plan, coverage: Coverage, probe: bool, cloud: int = 0
) -> Runs[None]:
    """Run a stencil at the current point, a noise probe, or both in one batch."""
    frame, archive = work.frame, work.archive
    move = plan.step.move * (not plan.at_floor)
    stencil = design(work, plan, work.region, coverage != Coverage.FORWARD, move)
    if len(stencil.arms):
        stencil = replace(stencil, cloud=max(stencil.cloud, cloud))
    line = probe_line(stencil.arms, work.region, work.rng) if probe else None
    points = frame.points(stencil.steps())
    # With every derivative given, only the runs that average the value are of use.
    skipped = len(points) - 2 * stencil.cloud if work.model.given.all() else 0
    needed = points[skipped:] if coverage else points[:0]
    if line is None:
        work.noise.current |= probe
        work.noise.probed |= probe
        values = yield from archive.evaluate(needed)
    else:
        long = not work.model.remembers and frame.size + plan.watched.size > _FEW
        values = yield from work.noise.measure(frame, archive, line, needed, plan.watched, long)
    if coverage:
        values = np.vstack([np.full((skipped, values.shape[1]), np.nan), values])
        if not skipped:
            stencil, values = yield from _mended(work, stencil, values)
        work.model.observe(stencil, values, archive.value_at(frame.centre))
        work.coverage = max(work.coverage, coverage)


def design(work: Workspace, plan: Plan, region: Region, central: bool, move: Array) -> Stencil:
    """A stencil whose intervals balance noise and curvature in the Lagrangian."""
    model = work.model
    noise = float(np.linalg.norm(work.importance * work.sigma) + FINEST * model.sizes()[0])
    metric = model.stencil_metric(work.importance, noise, central, move)
    metric.flat[:: len(metric) + 1] += (_LONGEST_ARM * work.reach) ** -2
    stencil = build_stencil(metric, region, central, work.rng, rotate=central and model.remembers)
    unsure = (model.value_error > _VALUE_ACCURACY * work.sigma) & plan.watched
    if (
        central
        and plan.at_floor
        and len(stencil.arms)
        and (unsure[1:].any() or not model.remembers)
    ):
        return replace(stencil, cloud=_CLOUD_PAIRS if model.remembers else 3 * _CLOUD_PAIRS)
    return stencil


def _mended(work: Workspace, stencil: Stencil, values: Array) -> Runs[tuple[Stencil, Array]]:
    """Try again, shorter and on the other side where there is room, each arm with no good run."""
    count = len(stencil.arms)
    for _ in range(3):
        slopes = stencil.differences(values, np.zeros(values.shape[1]))[0]
        lost = np.flatnonzero(np.isnan(slopes[:, 0]))
        if not lost.size:
            break
        arms = stencil.arms.copy()
        flip = work.region.room(-arms[lost]) >= _RETRY_SHARE
        arms[lost] *= _RETRY_SHARE * np.where(flip, -1.0, 0.3)[:, None]
        values[lost] = yield from work.archive.evaluate(work.frame.points(arms[lost]))
        stencil = replace(stencil, arms=arms, cloud=0)
        values = values[: count * (1 + stencil.central)]
    return stencil, values
