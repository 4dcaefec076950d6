"""The noise and the lengths together, for a function within bounds.

A noise probe must be short against the lengths, and a length is known only against the noise. So a
first line is run at the guessed lengths, the ladders climb, and the line is run again if they
differ.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from .ladder import Prior
from .lengths import Lengths, Witness, measure_lengths, noise_beside
from .patterns import step_at
from .probe import FIRST_SPACING, MOST_LINES, Line, Probe, probe
from .types import EPSILON, Array, Method, T
from .verdict import NoiseStatus

# A replicate lies this share of a length from x, or as near as floating point allows.
_BESIDE = 1e-14
_REPLICATES = (2, 6)
_WITNESSES = 3
# Replicates refute a level that is this many times their own changes.
_REFUTED = 4.0
# A length that is off by this factor is worth another probe.
_OFF = 3.0
_LEVELS = (NoiseStatus.DETECTED, NoiseStatus.SPACING_TOO_LARGE, NoiseStatus.FAILED)

# Runs a probe on a line, with no more than so many lines.
Probing = Callable[[Line, int], Method[Probe]]


class Survey:
    """Measures lengths along the axes that `room` and `run` describe, and the noise there.

    `line_at` gives the line to probe for any factors on the guess, and `steps_of` turns points
    into distances along the axes. No point is run twice.
    """

    joint = 0
    room: Array
    run: Callable[[Array], Method[tuple[Array, Array]]]

    def __init__(
        self,
        line_at: Callable[[Array], Line],
        steps_of: Callable[[Array], Array],
        probing: Probing,
    ) -> None:
        self._line_at, self._steps_of, self._probing = line_at, steps_of, probing
        self._stated: Array | None = None
        self._runs: dict[bytes, Array] = {}
        self._factors = np.ones(1)

    @property
    def runs(self) -> int:
        return len(self._runs)

    @property
    def centre(self) -> Array:
        return self.probe.centre

    @property
    def plain(self) -> bool:
        """Whether the last line shows noise beyond doubt: a level, around a straight trend."""
        for finding in self.probe.findings:
            known = np.flatnonzero(np.isfinite(finding.values))
            if (
                finding.standing not in (NoiseStatus.DETECTED, NoiseStatus.ROUNDED)
                or finding.may_be_shape
            ):
                return False
            values = finding.values[known] - finding.values[known[0]]
            bend = values - np.polynomial.Polynomial.fit(known, values, 1)(known)
            if np.abs(bend).max() > 0.03 * np.ptp(values) + 4 * finding.verdict.sigma:
                return False
        return True

    def confirm(self) -> Method[bool]:
        """Whether the line's levels are random noise, which a few replicates then show as well."""
        if any(one.verdict.status != NoiseStatus.DETECTED for one in self.probe.findings):
            return False
        for count in (1, 2, 3):
            changes = (yield from self.evaluate(self._replicates(count))) - self.centre
            if (_REFUTED * np.abs(changes).max(axis=0) > self.probe.sigma).all():
                return True
        return False

    def state(self, sigma: Array) -> None:
        """Take the user's word for the noise, unless replicates show more."""
        self._stated = sigma

    def first_line(self, factors: Array) -> Method[None]:
        """Run one line at these lengths. `probe` has its findings."""
        self._factors, self.line = factors, self._line_at(factors)
        self._points: list[Array] = []
        self.probe = yield from self.remembering(self._probing(self.line, 1))
        self._on_line = np.array(self._points)

    def measure(self, prior: Prior, most_lines: int) -> Method[Lengths]:
        """After the first line. `probe` then has the noise at the lengths that are returned."""
        found = yield from measure_lengths(self, prior)
        ratios = found.factors / np.resize(self._factors, found.factors.size)
        # Only a line that has shown a level can be too long. Patches hide from a shorter one.
        level = any(one.verdict.status in _LEVELS for one in self.probe.findings)
        too_long = level and ratios.min(initial=1.0) < 1 / _OFF
        if too_long or (ratios.max(initial=1.0) > _OFF and not self.plain):
            self.line = self._line_at(found.factors)
        if self._stated is None:
            self.probe = yield from self.remembering(self._probing(self.line, most_lines))
        return found

    def witness(self, lengths: Array, thorough: bool) -> Method[Witness]:
        if (lengths != 1).any() and not np.array_equal(lengths, self._factors):
            yield from self.first_line(lengths)
        line, centre = self.line, self.centre
        points = self._on_line[(self._on_line != line.x).any(axis=1)]
        steps = self._steps_of(points)
        nearest = np.argsort(np.abs(steps).max(axis=1, initial=0.0))[:_WITNESSES]
        changes = (yield from self.evaluate(points[nearest])) - centre
        sigma = self.probe.sigma if self._stated is None else self._stated
        if thorough or not self.plain:
            sigma = yield from self._beside(_REPLICATES[thorough], sigma)
        return Witness(steps[nearest], changes, np.nan_to_num(sigma, nan=np.inf) + 1e-300)

    def remembering(self, method: Method[T]) -> Method[T]:
        """Run a method, but answer from memory for the points that have been run."""
        try:
            points = next(method)
            while True:
                self._points += list(points)
                points = method.send((yield from self.evaluate(points)))
        except StopIteration as end:
            return end.value  # type: ignore[no-any-return]

    def _replicates(self, count: int) -> Array:
        line = self.line
        room, sign = max((line.ahead, 1.0), (line.back, -1.0))
        size = min(max(_BESIDE, 4 * EPSILON * line.reach(1.0)), room / _REPLICATES[-1])
        return line.x + np.outer(sign * size * np.arange(1, count + 1), line.direction)

    def _beside(self, count: int, on_line: Array) -> Method[Array]:
        centre = self.centre
        changes = (yield from self.evaluate(self._replicates(count))) - centre
        table = np.array([row for row in self._runs.values() if row.size == centre.size][:60])
        digits = [
            step_at(one[np.isfinite(one)], at) for one, at in zip(table.T, centre, strict=True)
        ]
        least = np.maximum(np.array(digits) / 12**0.5, EPSILON * np.abs(centre))
        if self._stated is not None:
            self._stated = least = np.maximum(
                self._stated, noise_beside(changes, 0 * least, 0 * least)
            )
        return noise_beside(changes, on_line, least)

    def evaluate(self, points: Array) -> Method[Array]:
        keys = [x.tobytes() for x in points]
        if fresh := {key: x for key, x in zip(keys, points, strict=True) if key not in self._runs}:
            self._runs |= zip(fresh, (yield np.array(list(fresh.values()))), strict=True)
        # Until a run succeeds, the number of outputs is not known.
        width = max((row.size for row in self._runs.values()), default=1)
        return np.array([np.resize(self._runs[key], width) for key in keys]).reshape(-1, width)

    @property
    def sigma(self) -> Array:
        """The stated level, unless replicates have contradicted it; or else the measured one."""
        return self.probe.sigma if self._stated is None else self._stated


def probe_at_length(line: Line, spacing: float, lower: Array, upper: Array) -> Method[Probe]:
    """The noise along one line. Only if the first `spacing` leaves doubt is a length measured."""
    length = spacing / FIRST_SPACING

    def line_at(factors: Array) -> Line:
        unit = length * float(factors[0])
        return Line(line.x, unit * line.direction, line.back / unit, line.ahead / unit)

    def steps_of(points: Array) -> Array:
        return np.asarray((points - line.x) @ line.direction / length)[:, None]

    def run(offsets: Array) -> Method[tuple[Array, Array]]:
        points = line.x + np.outer(offsets[0] * length, line.direction)
        changes = (yield from survey.evaluate(points)) - survey.centre
        return offsets * (points != line.x).any(axis=1), changes[None]

    survey = Survey(line_at, steps_of, lambda one, lines: probe(one, most_lines=lines))
    survey.room, survey.run = np.array([[line.back, line.ahead]]) / length, run
    yield from survey.first_line(np.ones(1))
    factor = 1.0
    if not (survey.plain or (yield from survey.confirm())):
        moving = [int(np.abs(line.direction).argmax())]
        guess = length * np.abs(line.direction[moving])
        given = np.array([np.isnan(survey.centre).all()])
        prior = Prior.of(line.x[moving], guess, (upper - lower)[moving], given)
        yield from survey.measure(prior, MOST_LINES)
        factor = float(np.linalg.norm(survey.line.direction)) / length
    findings = [
        replace(one, spacing=one.spacing * length * factor) for one in survey.probe.findings
    ]
    return Probe(findings, survey.centre)
