"""Lines of runs through the current point, whose difference tables give the noise."""

import numpy as np

from noise_estimation.probe import FIRST_SPACING, Finding, Line, Probe, probe
from noise_estimation.types import Array, Mask, Method
from noise_estimation.verdict import NoiseStatus, judge

from ...problem.exchange import Runs
from ..core.frame import Frame
from ..core.history import History
from ..core.noise import sizes_and_levels
from ..core.qp import Region, project
from ..models.iterate import Iterate

_PROBE_LENGTH = 8
# Of many outputs, a short line is bound to understate a few severalfold, and those could never be
# shown feasible. A model that cannot refine the levels needs a long one.
_LONG_PROBE_LENGTH = 32
_ROUGH_LENGTH = 3
RIGHT_BESIDE = 1e-10
_SPACING_OVER_ARM = 0.05
# A level that rises by more than this factor is worth the runs of a second line.
_SUDDEN_RISE = 30.0
# A second line refutes the rise if its own level is lower by this factor.
_SUDDEN_FALL = 10.0
_SETTLED = (NoiseStatus.SMOOTH, NoiseStatus.CONSTANT)


def rough_steps(region: Region, rng: np.random.Generator) -> Array:
    """A step right beside the centre, then a few close ones in a line, for the first batch."""
    line = probe_line(np.eye(region.low.size), region, rng)
    if line is None:
        return np.empty((0, region.low.size))
    spacing = min(FIRST_SPACING / 2, line.ahead / _ROUGH_LENGTH)
    return np.outer(
        spacing * np.append(RIGHT_BESIDE, np.arange(1, _ROUGH_LENGTH + 1)), line.direction
    )


def first_steps(line: Line) -> Array:
    """The runs with which a short probe on this line begins."""
    steps = next(probe(line, *_layout(line, False)))
    return np.asarray(steps[steps.any(axis=1)])


def _layout(line: Line, long: bool) -> tuple[float, int]:
    spacing = max(FIRST_SPACING / float(np.abs(line.direction).max()), _SPACING_OVER_ARM)
    length = _LONG_PROBE_LENGTH if long else _PROBE_LENGTH
    return spacing * (_PROBE_LENGTH / length), length


def measure_noise(
    iterate: Iterate, line: Line, extra: Array, watched: Mask, long: bool
) -> Runs[Array]:
    """Probe at the centre. `extra` points share the first batch; their values are returned."""
    spacing, length = _layout(line, long)
    method = probe(line, spacing, length, 1 if iterate.model.given.all() else 3, accept=_SETTLED)
    widest, extra_values = yield from _run_probe(iterate, method, extra)
    widest = yield from _confirmed(iterate, line, widest)
    findings, centre = widest.copy(), iterate.history.value_at(iterate.frame.centre)
    sizes, found = sizes_and_levels(widest)
    inflated = watched & iterate.noise.overstated(found, sizes, centre)
    inflated &= [finding.verdict.status == NoiseStatus.DETECTED for finding in widest]
    if inflated.any() and not iterate.model.given.all():
        spacing *= float((10 * found / sizes)[inflated].min())
        method = probe(line, spacing, length, 1, accept=_SETTLED)
        closer, _ = yield from _run_probe(iterate, method, extra[:0])
        for output in np.flatnonzero(inflated).tolist():
            verdict = closer[output].verdict
            if verdict.status == NoiseStatus.DETECTED and verdict.sigma < found[output] / 2:
                findings[output] = closer[output]
    iterate.noise.read_digits(
        iterate.history.values[:: 1 + len(iterate.history.values) // 60], centre
    )
    iterate.noise.take(findings, widest, centre, blend=not long)
    return extra_values


def close_change(iterate: Iterate, rng: np.random.Generator) -> Runs[Array]:
    """How much the outputs change right beside the centre: random noise does, shape does not."""
    centre = iterate.history.value_at(iterate.frame.centre)
    if (line := probe_line(np.eye(iterate.frame.size), iterate.region, rng)) is None:
        return np.zeros(centre.size)
    points = iterate.frame.points(np.outer([RIGHT_BESIDE, 2 * RIGHT_BESIDE], line.direction))
    changes = np.abs((yield from iterate.history.evaluate(points)) - centre)
    return np.asarray(np.fmax.reduce(changes, axis=0, initial=0.0))


def measure_aside(iterate: Iterate, frame: Frame, rng: np.random.Generator) -> Runs[None]:
    """Probe on a short line that leads away from a point, and so from any kink through it."""
    if (line := probe_line(np.eye(frame.size), frame.region(), rng)) is None:
        return
    spacing = min(FIRST_SPACING / 3, line.ahead / (2 * _PROBE_LENGTH))
    points = frame.points(np.outer(spacing * (4 + np.arange(_PROBE_LENGTH)), line.direction))
    values = yield from screened_line(iterate.history, points)
    findings = [
        Finding(judge(column, 1 / spacing, pooled=True), column, spacing) for column in values.T
    ]
    iterate.noise.take(findings, findings, iterate.history.value_at(frame.centre), blend=True)


def _confirmed(iterate: Iterate, line: Line, findings: list[Finding]) -> Runs[list[Finding]]:
    """The findings, less any sudden rise in a level that a shorter line further on does not share.

    A kink or one outliers run passes for heavy noise, and within that any point is stationary.
    """
    risen = [
        output
        for output, finding in enumerate(findings)
        if finding.verdict.status == NoiseStatus.DETECTED
        and finding.verdict.sigma > _SUDDEN_RISE * iterate.noise.sigma[output]
    ]
    if not risen:
        return findings
    spacing, length = max(findings[output].spacing for output in risen), findings[0].values.size
    room, sign = max((line.ahead, 1.0), (line.back, -1.0))
    shift = min(spacing * (length / 2 + 0.3), room / 3)
    further = Line(sign * shift * line.direction, sign * line.direction, 0.0, room - shift)
    method = probe(further, spacing / 3, length, 1)
    seconds, _ = yield from _run_probe(iterate, method, iterate.history.points[:0])
    findings = findings.copy()
    for output in risen:
        if seconds[output].verdict.sigma < findings[output].verdict.sigma / _SUDDEN_FALL:
            findings[output] = seconds[output]
    return findings


def _run_probe(
    iterate: Iterate, method: Method[Probe], extra: Array
) -> Runs[tuple[list[Finding], Array]]:
    history, points = iterate.history, iterate.frame.points(next(method))
    yield from history.evaluate(np.concatenate([extra, points]))
    while True:
        try:
            points = iterate.frame.points(method.send((yield from screened_line(history, points))))
        except StopIteration as end:
            iterate.noise.take_residuals(points, history.residuals_at(points))
            return end.value.findings, history.values_at(extra)


def screened_line(history: History, points: Array) -> Runs[Array]:
    """The outputs along a line. One outliers run would otherwise pass for heavy noise."""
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
