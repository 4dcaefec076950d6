"""Probe along a line, and change the spacing until every output shows its noise."""

from dataclasses import dataclass

import numpy as np

from .types import Array, Method
from .verdict import NoiseStatus, Verdict, judge

# Relative to the size of x. A smooth function's fifth differences are then near rounding, while
# the line still spans several changes of an adaptive solver's steps.
FIRST_SPACING = 1.437e-3
LINE_LENGTH, MOST_LINES = 10, 6
# Noise that shows only at so high an order may be the fine shape of one smooth piece.
_DOUBTFUL_ORDER = 5
_CLEARLY_MORE = 100.0
# "Noise" this large a share of the spread may be waves too fast for the line.
_SUSPECT_SHARE = 0.1

# The spacings to try next, as multiples of the first, for each kind of open question.
_NEXT_SPACINGS: dict[NoiseStatus, tuple[float, ...]] = {
    NoiseStatus.SMOOTH: (11.0,),  # noise in pieces hides from a short line
    NoiseStatus.CONSTANT: (11.0, 1.3e2, 1.5e3, 1.7e4),
    NoiseStatus.SPACING_TOO_SMALL: (11.0, 1.3e2, 1.5e3, 1.7e4),
    # Many breaks are noise; so is what lies beside one.
    NoiseStatus.NOT_SMOOTH: (11.0, 0.013, 29.0),
    NoiseStatus.SPACING_TOO_LARGE: (0.11, 0.013, 1.7e-4, 1.9e-6, 2.3e-8),
    NoiseStatus.FAILED: (-1.0, 0.013, -0.013, 1.7e-4),
}
_OUTGROWN = (NoiseStatus.SPACING_TOO_LARGE, NoiseStatus.FAILED)
_SAFE_FACTOR = 1.3e2  # the line then spans about the size of x
# When lines disagree, the verdict that comes first here stands.
_PRECEDENCE = (
    NoiseStatus.ROUNDED,
    NoiseStatus.DETECTED,
    NoiseStatus.NOT_SMOOTH,
    NoiseStatus.SMOOTH,
    NoiseStatus.SPACING_TOO_SMALL,
    NoiseStatus.SPACING_TOO_LARGE,
    NoiseStatus.CONSTANT,
    NoiseStatus.FAILED,
)


@dataclass(frozen=True)
class Line:
    """Points `x + t * direction`, for `-back <= t <= ahead`."""

    x: Array
    direction: Array
    back: float
    ahead: float

    def offsets(self, spacing: float, count: int, centred: bool) -> Array:
        """Equally spaced t that include 0 and stay on the line. A negative spacing leans back."""
        back, ahead = (self.back, self.ahead) if spacing > 0 else (self.ahead, self.back)
        step = abs(spacing)
        if (count - 1) * step > max(back, ahead):
            step = min(step, 0.987 * (back + ahead) / count)
        fewest_behind = count - 1 - int(min(ahead / step, count - 1))
        behind = max(int(min(back / step, count // 2 if centred else 0)), fewest_behind)
        return np.asarray((np.arange(count) - behind) * np.copysign(step, spacing))

    def reach(self, spacing: float) -> float:
        """The size of x, in spacings."""
        moving = self.direction != 0
        return float(np.abs(self.x[moving] / self.direction[moving]).max()) / spacing


@dataclass(frozen=True)
class Finding:
    """One output's verdict, with the line of values that it rests on."""

    verdict: Verdict
    values: Array
    spacing: float

    @property
    def standing(self) -> NoiseStatus:
        """The status, but with doubtful noise counted as none seen so far."""
        doubtful = self.verdict.status == "detected" and self.verdict.order >= _DOUBTFUL_ORDER
        return NoiseStatus.SMOOTH if doubtful else self.verdict.status

    @property
    def may_be_shape(self) -> bool:
        """Whether the level is a large share of the values' spread, or no low order gives it."""
        status, values = self.verdict.status, self.values[np.isfinite(self.values)]
        if status != NoiseStatus.DETECTED:
            return not status.trusted and status != NoiseStatus.FAILED
        large = self.verdict.sigma > _SUSPECT_SHARE * np.ptp(values)
        return bool(large or self.verdict.order >= _DOUBTFUL_ORDER - 1)


@dataclass(frozen=True)
class Probe:
    """A finding for each output, and the outputs at x itself (NaN if that run failed)."""

    findings: list[Finding]
    centre: Array

    @property
    def sigma(self) -> Array:
        return np.array([finding.verdict.sigma for finding in self.findings])


def line_in_box(x: Array, lower: Array, upper: Array, direction: Array) -> Line:
    """The part of the line through x that lies within bounds."""
    moving = direction != 0
    ends = np.array([lower - x, upper - x])[:, moving] / direction[moving]
    return Line(x, direction, float(-ends.min(axis=0).max()), float(ends.max(axis=0).min()))


def random_line(
    x: Array, lower: Array, upper: Array, size: Array, rng: np.random.Generator
) -> Line:
    """A line that moves every free variable in proportion to its `size`, away from near bounds."""
    sign = rng.choice([-1.0, 1.0], x.size)
    cramped = np.minimum(x - lower, upper - x) < size
    sign[cramped] = np.where(upper - x >= x - lower, 1.0, -1.0)[cramped]
    return line_in_box(x, lower, upper, sign * size * rng.uniform(0.5, 1.0, x.size))


def probe(
    line: Line,
    spacing: float = FIRST_SPACING,
    count: int = LINE_LENGTH,
    most_lines: int = MOST_LINES,
    accept: tuple[NoiseStatus, ...] = (),
) -> Method[Probe]:
    """Run lines until no output has a spacing left to try, or a status outside `accept`."""
    findings: list[Finding] = []
    tried: list[float] = []
    spacings: list[float] = []
    centre = np.empty(0)
    factor: float | None = 1.0
    longest = np.inf
    while factor is not None and len(spacings) < most_lines:
        tried.append(factor)
        # Later short lines keep to one side of x, in case the trouble is at x itself.
        offsets = line.offsets(factor * spacing, count, centred=factor >= 1)
        step = float(offsets[1] - offsets[0])
        if step not in spacings:
            spacings.append(step)
            wanted = (offsets != 0) | (centre.size == 0)
            fresh = yield line.x + offsets[wanted, None] * line.direction
            values = np.full((count, max(fresh.shape[1], centre.size)), np.nan)
            values[wanted] = fresh
            if centre.size:
                values[~wanted] = centre
            centre = values[offsets == 0][0]
            reach = line.reach(abs(step))
            found = [
                Finding(judge(column, reach, pooled=True), column, abs(step)) for column in values.T
            ]
            # Until a run succeeds, the number of outputs is not known.
            comparable = len(findings) == len(found)
            findings = list(map(_better, findings, found)) if comparable else found
            # Once a line outgrows one output, a longer one could overflow the simulator.
            if factor > 1 and any(one.verdict.status in _OUTGROWN for one in found):
                longest = max(factor, _SAFE_FACTOR)
        factor = _next_factor(findings, tried, accept, longest)
    return Probe(findings, centre)


def _better(old: Finding, new: Finding) -> Finding:
    before, after = old.standing, new.standing
    if before == NoiseStatus.SMOOTH and new.spacing > old.spacing:
        # A longer line must show far more than the short one did, or it shows only its own length.
        if new.verdict.sigma < _CLEARLY_MORE * old.verdict.sigma:
            return old
        after = new.verdict.status if new.verdict.order <= _DOUBTFUL_ORDER else after
    if before == after == NoiseStatus.SMOOTH:
        return old
    flat = before in (NoiseStatus.CONSTANT, NoiseStatus.SPACING_TOO_SMALL)
    if (
        flat
        and after == NoiseStatus.DETECTED
        and new.may_be_shape
        and new.spacing > 1e3 * old.spacing
    ):
        return old
    if before == after == NoiseStatus.SPACING_TOO_LARGE:
        return new if new.verdict.sigma < old.verdict.sigma else old
    same_height = np.ptp(old.values) == np.ptp(new.values) and new.spacing > 100 * old.spacing
    if before == NoiseStatus.SPACING_TOO_SMALL and (
        after in ("constant", "not smooth", "smooth") or (after == before and same_height)
    ):
        # A lone step that never becomes a staircase is a jump.
        return Finding(Verdict(NoiseStatus.NOT_SMOOTH, old.verdict.sigma), old.values, old.spacing)
    if before == NoiseStatus.SMOOTH and after == NoiseStatus.SPACING_TOO_SMALL:
        return new
    return new if _PRECEDENCE.index(after) < _PRECEDENCE.index(before) else old


def _next_factor(
    findings: list[Finding], tried: list[float], accept: tuple[NoiseStatus, ...], longest: float
) -> float | None:
    for finding in findings:
        status = finding.standing
        if status in accept or (status == NoiseStatus.SMOOTH and min(tried) < 1):
            continue
        for factor in _NEXT_SPACINGS.get(status, ()):
            if factor not in tried and factor <= longest:
                return factor
    return None
