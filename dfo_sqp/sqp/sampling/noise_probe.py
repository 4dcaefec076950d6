"""Lines of runs through the current point, whose difference tables give the noise.

A table cannot tell noise from a kink, an outlier or shape that is finer than its spacing. So a
level counts only if replicates right beside the point show it too, or if it proves to be patches.
"""

from dataclasses import replace

import numpy as np

from noise_estimation.lengths import noise_beside
from noise_estimation.probe import FIRST_SPACING, Finding, Line, Probe, probe
from noise_estimation.types import EPSILON, Array, Mask, Method
from noise_estimation.verdict import NoiseStatus, judge

from ...problem.exchange import Runs
from ..core.frame import Frame
from ..core.history import History
from ..core.noise import TABLE_ERROR, Noise, cost_noise, residual_levels
from ..core.qp import Region, project

_PROBE_LENGTH = 8
# Of many outputs, a short line is bound to understate a few severalfold, and those could never be
# shown feasible. A model that cannot refine the levels needs a long one.
_LONG_PROBE_LENGTH = 32
_FIRST_LENGTH = 3
_SPACING_OVER_ARM = 0.05
# A replicate lies this share of a length from its point.
_BESIDE = 1e-12
# Replicates, or a second line, refute a level if their own is lower by this factor.
_REFUTED = 10.0
_MORE_REPLICATES = 4
_SETTLED = (NoiseStatus.SMOOTH, NoiseStatus.CONSTANT)


def first_line(frame: Frame, rng: np.random.Generator) -> Array:
    """Two replicates of the centre, and then a few steps close together on a line."""
    line = probe_line(np.eye(frame.size), frame.region(), rng)
    if line is None:
        return np.empty((0, frame.size))
    spacing = min(FIRST_SPACING / 2, line.ahead / _FIRST_LENGTH)
    steps = np.outer(spacing * np.arange(1, _FIRST_LENGTH + 1), line.direction)
    return np.vstack([beside_steps(frame, line, 2), steps])


def beside_steps(frame: Frame, line: Line, count: int) -> Array:
    """Steps so short that only random noise can show on them, yet each to a point of its own."""
    least = 16 * EPSILON * np.abs(frame.centre / frame.units)[frame.free].max()
    size = max(_BESIDE, least) / np.abs(line.direction).max()
    return np.outer(min(size, line.ahead / 10) * np.arange(1, count + 1), line.direction)


def probe_steps(frame: Frame, line: Line) -> Array:
    """The runs with which a short probe on this line begins."""
    steps = next(probe(line, *_layout(line, False)))
    return np.vstack([steps[steps.any(axis=1)], beside_steps(frame, line, 1)])


def _layout(line: Line, long: bool) -> tuple[float, int]:
    spacing = max(FIRST_SPACING / float(np.abs(line.direction).max()), _SPACING_OVER_ARM)
    length = _LONG_PROBE_LENGTH if long else _PROBE_LENGTH
    return spacing * (_PROBE_LENGTH / length), length


def measure_noise(
    frame: Frame,
    history: History,
    noise: Noise,
    line: Line,
    extra: Array,
    long: bool,
    lines: int,
    harmless: Array,
) -> Runs[tuple[Noise, Mask]]:
    """The noise at the centre, from up to so many `lines`. `extra` points share the first batch.

    The mask marks the levels that replicates do not show and a second line does. They are patches
    or shape, and only the variables' lengths can tell which. A `harmless` level is too low to
    excuse anything, so it is not looked into.
    """
    spacing, length = _layout(line, long)
    beside = frame.points(beside_steps(frame, line, 1 + _MORE_REPLICATES))
    method = probe(line, spacing, length, lines, accept=_SETTLED)
    findings, points = yield from _run_probe(frame, history, method, np.vstack([extra, beside[:1]]))
    centre = history.value_at(frame.centre)
    noise = noise.with_digits(history.values, centre)
    sigma = _levels(findings, noise, blend=not long)
    if (each := residual_levels(points, history.residuals_at(points))) is not None:
        # Residuals hold their own noise. A level far above them is that of the line's far ends.
        (own,) = history.residuals_at(frame.centre[None])
        if (most := _REFUTED * np.linalg.norm(own)) < np.linalg.norm(each):
            each *= most / np.linalg.norm(each)
            sigma[0] = min(sigma[0], cost_noise(own, each))
        noise = replace(noise, residuals=each)
    # Rounding piles up in a computed value, far above that of its last digit.
    explained = np.max([TABLE_ERROR * noise.floor, 1e3 * noise.rounding, harmless], axis=0)
    explained[[one.verdict.status in ("smooth", "rounded") for one in findings]] = np.inf
    changes = history.values_at(beside[:1]) - centre
    if (~(TABLE_ERROR * np.abs(changes[0]) > sigma) & (sigma > explained)).any():
        changes = (yield from history.evaluate(beside[: None if changes.any() else 2])) - centre
    close = noise_beside(changes, sigma, noise.floor)
    # The slope alone changes a replicate by about this much.
    slopes = np.array([_slope(one, at) for one, at in zip(findings, centre, strict=True)])
    drift = slopes * np.abs(beside_steps(frame, line, 1)).max() / np.abs(line.direction).max()
    random = np.fmax.reduce(np.abs(changes), axis=0) > 30 * (drift + noise.rounding)
    refuted = (_REFUTED * close < 4 * sigma) & (sigma > explained)
    sigma = np.where(refuted & random, close / 2, sigma)
    if len(changes) > _MORE_REPLICATES:
        scatter = np.ma.masked_invalid(np.vstack([0 * centre, changes])).std(axis=0, ddof=1)
        sigma = np.where(random, np.fmin(sigma, TABLE_ERROR * scatter.filled(np.nan)), sigma)
    if (doubtful := refuted & ~random).any():
        second = yield from _aside(frame, history, line, max(one.spacing for one in findings))
        sigma = np.where(doubtful & (_REFUTED * second < sigma), second, sigma)
        doubtful &= sigma > explained
    random &= sigma > TABLE_ERROR * noise.rounding
    return noise.with_level(sigma, centre, random, table=True), doubtful


def measure_aside(
    frame: Frame, history: History, noise: Noise, rng: np.random.Generator
) -> Runs[Noise]:
    """The noise on a short line that leads away from the centre, and so from any kink there."""
    centre = history.value_at(frame.centre)
    noise = noise.with_rounding(EPSILON * np.abs(centre)).with_digits(history.values, centre)
    if (line := probe_line(np.eye(frame.size), frame.region(), rng)) is None:
        return noise
    spacing = min(FIRST_SPACING / 3, line.ahead / (2 * _PROBE_LENGTH))
    points = frame.points(np.outer(spacing * (4 + np.arange(_PROBE_LENGTH)), line.direction))
    values = yield from screened_line(history, points)
    findings = [Finding(judge(one, 1 / spacing, pooled=True), one, spacing) for one in values.T]
    sigma = _levels(findings, noise, True)
    if noise.random.any():  # then replicates show the noise too, and no shape can pass for it
        beside = frame.points(beside_steps(frame, line, _MORE_REPLICATES))
        close = noise_beside((yield from history.evaluate(beside)) - centre, sigma, noise.floor)
        sigma = np.where(noise.random & (_REFUTED * close < 4 * sigma), close / 2, sigma)
    return noise.with_level(sigma, centre, noise.random, table=True)


def _levels(findings: list[Finding], noise: Noise, blend: bool) -> Array:
    """The tables' levels. With `blend`, one that agrees with the last is averaged with it."""
    levels = noise.sigma.copy()
    for output, finding in enumerate(findings):
        status, sigma, before = finding.verdict.status, finding.verdict.sigma, levels[output]
        if status in (NoiseStatus.NOT_SMOOTH, NoiseStatus.SPACING_TOO_LARGE):
            sigma = min(sigma, before)  # it is only an upper bound
        elif (
            blend
            and status == NoiseStatus.DETECTED
            and 1 / TABLE_ERROR < sigma / before < TABLE_ERROR
        ):
            sigma = (sigma * before) ** 0.5
        levels[output] = before if status == NoiseStatus.FAILED else sigma
    return levels


def _slope(finding: Finding, centre: float) -> float:
    """The size of the slope along a line, at the run whose value is `centre`."""
    values = np.where(np.isnan(finding.values), centre, finding.values)
    return float(abs(np.gradient(values)[np.abs(values - centre).argmin()])) / finding.spacing


def _aside(frame: Frame, history: History, line: Line, spacing: float) -> Runs[Array]:
    """The levels on a second line, which begins where the first one ends."""
    room, sign = max((line.ahead, 1.0), (line.back, -1.0))
    shift = min(spacing * (_PROBE_LENGTH / 2 + 0.3), room / 3)
    further = Line(sign * shift * line.direction, sign * line.direction, 0.0, room - shift)
    method = probe(further, spacing, _PROBE_LENGTH, 1)
    findings, _ = yield from _run_probe(frame, history, method, history.points[:0])
    return np.array([finding.verdict.sigma for finding in findings])


def _run_probe(
    frame: Frame, history: History, method: Method[Probe], extra: Array
) -> Runs[tuple[list[Finding], Array]]:
    """The findings, and the points of the last line."""
    points = frame.points(next(method))
    yield from history.evaluate(np.concatenate([extra, points]))
    while True:
        try:
            points = frame.points(method.send((yield from screened_line(history, points))))
        except StopIteration as end:
            return end.value.findings, points


def screened_line(history: History, points: Array) -> Runs[Array]:
    """The outputs along a line. One outlier would otherwise pass for heavy noise."""
    values = yield from history.evaluate(points)
    while (yield from history.examine(history.suspicion.on_line(points, values))):
        values = history.values_at(points)
    return values


def probe_line(arms: Array, region: Region, rng: np.random.Generator) -> Line | None:
    """A random line of steps, about as long as an arm, with room ahead of the centre."""
    for _ in range(5 if len(arms) else 0):
        wish = rng.choice([-1.0, 1.0], len(arms)) * rng.uniform(0.5, 1.0, len(arms)) @ arms
        wish /= len(arms) ** 0.5
        options = [project(sign * wish, region) for sign in (1.0, -1.0)]
        found = [option for option in options if option is not None]
        direction = max(found, key=lambda option: float(option @ option), default=0 * wish)
        if direction @ direction > 1e-14 * (wish @ wish):
            ahead, back = region.room(np.array([direction, -direction]))
            if ahead > 0:
                return Line(np.zeros(direction.size), direction, float(back), float(ahead))
    return None
