"""The solver's running belief about each output's noise: probed, then refined by the model."""

import numpy as np

from noise_estimation.patterns import quantum
from noise_estimation.probe import FIRST_SPACING, Finding, Line, Probe, probe
from noise_estimation.table import levels, unit_differences
from noise_estimation.types import EPSILON, Array, Mask, Method
from noise_estimation.verdict import BOUND_OVER_SIGMA, NoiseStatus

from ..problem.exchange import Runs
from .archive import Archive
from .frame import Frame
from .qp import Region, project

# A difference table is good to about this factor. The model may move the level so far, no more.
_TABLE_ERROR = 3.0
_PROBE_LENGTH = 8
# Of many outputs, a short line is bound to understate a few severalfold, and those could never be
# shown feasible. A model that cannot refine the levels needs a long one.
_LONG_PROBE_LENGTH = 32
_ROUGH_LENGTH = 3
_SPACING_OVER_ARM = 0.05
_TELLING_CHANGE = 1e3
# A stated bound that is off by more than this factor is reported.
_CONTRADICTION = 10.0
# A level that rises by more than this factor is worth the runs of a second line.
_SUDDEN_RISE = 30.0
_SETTLED = (NoiseStatus.SMOOTH, NoiseStatus.CONSTANT)


class NoiseLevels:
    """`sigma` is the standard deviation of one run of each output near the current point."""

    def __init__(self, values: Array, stated: Array | None) -> None:
        self._stated = stated
        self._rounding = EPSILON * np.abs(values) + 1e-100
        self._measured = self._rounding if stated is None else stated / BOUND_OVER_SIGMA
        self._relative = np.full(values.size, np.inf)
        self._largest = np.zeros(values.size)
        self._lattice = np.zeros(values.size)
        self.sigma = np.maximum(self._measured, self._rounding)
        self.known = stated is not None
        self.current = False  # whether the last probe still describes the current point
        self._values_at_probe: Array | None = None
        self.probed = self._held = False

    @property
    def bound(self) -> Array:
        return BOUND_OVER_SIGMA * self.sigma

    @property
    def contradicted(self) -> bool:
        """Whether a stated level proved far off."""
        if self._stated is None or self._values_at_probe is None:
            return False
        ratio = self.bound / np.maximum(self._stated, 100 * self._rounding)
        too_large = self._stated > np.maximum(_CONTRADICTION * self.bound, 100 * self._rounding)
        return bool(((ratio > _CONTRADICTION) | too_large).any())

    def range(self) -> Array:
        """The least and the most that the model may make of each level."""
        least = self._measured / _TABLE_ERROR if self.current else 0.0 * self._measured
        most = self._measured * (_TABLE_ERROR if self._values_at_probe is not None else 10.0)
        return np.maximum([least, most], np.maximum(self._rounding, self._lattice))

    def refine(self, sigma: Array) -> None:
        self.sigma = sigma

    def follow(self, values: Array, watched: Mask) -> None:
        """Ask for a new probe once an output has changed in size, as its noise may have."""
        if self.current and self._values_at_probe is not None and not self._held:
            change = np.abs(values - self._values_at_probe)
            least = np.maximum(_TELLING_CHANGE * self.sigma, 0.3 * np.abs(self._values_at_probe))
            self.current = not ((change > least) & watched).any()

    def hold(self) -> None:
        """Take no more probes: from here on a value is a mean of several runs."""
        self._held = True

    def set_rounding(self, rounding: Array) -> None:
        self._rounding = rounding + 1e-100
        self.sigma = np.maximum(self.sigma, self._rounding)

    def shape(self, values: Array) -> Array:
        """Each run's noise variance over the current one: larger values may be noisier."""
        excess = np.maximum(np.abs(values) - np.abs(values[:, :1]), 0.0)
        relative = np.where(np.isfinite(self._relative), self._relative, 0.0)[:, None]
        extra = np.minimum(relative * excess, self._largest[:, None]) + EPSILON * excess
        return np.asarray(1 + (extra / self.sigma[:, None]) ** 2)

    def rough_steps(self, region: Region, rng: np.random.Generator) -> Array:
        """A few close steps in a line, to run with the first stencil; none if a level is stated."""
        line = probe_line(np.eye(region.low.size), region, rng)
        if self._stated is not None or line is None:
            return np.empty((0, region.low.size))
        spacing = min(FIRST_SPACING / 2, line.ahead / _ROUGH_LENGTH)
        return np.outer(spacing * np.arange(1, _ROUGH_LENGTH + 1), line.direction)

    def take_rough(self, values: Array, others: Array) -> None:
        """Set first levels from the centre and the rough steps: upper bounds, but cheap ones."""
        positions = np.flatnonzero(np.isfinite(values[:, 0]))
        if positions.size < 3:
            return
        others = others[np.isfinite(others[:, 0])][:20]
        for output, column in enumerate(values[positions].T):
            by_order = levels(unit_differences(positions.astype(float), column))
            # So few differences of rounded values may well cancel exactly.
            lattice = quantum(column) if quantum(np.append(column, others[:, output])) else 0.0
            self.sigma[output] = max(by_order[1], lattice / 12**0.5, self._rounding[output])
        self._measured, self.known = self.sigma.copy(), True
        self._note(np.abs(values[positions]).max(axis=0), self.sigma)

    def measure(
        self, frame: Frame, archive: Archive, line: Line, extra: Array, watched: Mask, long: bool
    ) -> Runs[Array]:
        """Probe at the centre. `extra` points share the first batch; their values are returned."""
        self.current = self.known = self.probed = True
        if self._held:
            return (yield from archive.evaluate(extra))
        spacing = max(FIRST_SPACING / float(np.abs(line.direction).max()), _SPACING_OVER_ARM)
        length = _LONG_PROBE_LENGTH if long else _PROBE_LENGTH
        spacing *= _PROBE_LENGTH / length
        method = probe(line, spacing, length, 3, accept=_SETTLED)
        findings, extra_values = yield from _run_probe(frame, archive, method, extra)
        findings = yield from self._confirmed(frame, archive, line, findings)
        centre = archive.value_at(frame.centre)
        found = np.array([finding.verdict.sigma for finding in findings])
        sizes = np.array([np.fmax.reduce(np.abs(finding.values)) for finding in findings])
        # Noise in proportion to the value is overstated by a line that leaves a value near 0.
        inflated = watched & (sizes > _TELLING_CHANGE * found) & (sizes > 10 * np.abs(centre))
        inflated &= found > self._relative * sizes / 5
        inflated &= [finding.verdict.status == NoiseStatus.DETECTED for finding in findings]
        if inflated.any():
            spacing *= float((10 * found / sizes)[inflated].min())
            method = probe(line, spacing, length, 1, accept=_SETTLED)
            closer, _ = yield from _run_probe(frame, archive, method, extra[:0])
            for output in np.flatnonzero(inflated).tolist():
                verdict = closer[output].verdict
                if verdict.status == NoiseStatus.DETECTED and verdict.sigma < found[output] / 2:
                    findings[output] = closer[output]
        for output, finding in enumerate(findings):
            self._adopt(output, finding, blend=not long)
        self._measured, self._values_at_probe = self.sigma.copy(), centre
        self._note(sizes, found)
        return extra_values

    def _confirmed(
        self, frame: Frame, archive: Archive, line: Line, findings: list[Finding]
    ) -> Runs[list[Finding]]:
        """The findings, less any sudden rise in a level that the line further on does not share.

        A kink or one wild run passes for heavy noise, and within that any point is stationary.
        """
        risen = [
            output
            for output, finding in enumerate(findings)
            if finding.verdict.status == NoiseStatus.DETECTED
            and finding.verdict.sigma > _SUDDEN_RISE * self.sigma[output]
        ]
        if not risen:
            return findings
        spacing, length = max(findings[output].spacing for output in risen), findings[0].values.size
        room, sign = max((line.ahead, 1.0), (line.back, -1.0))
        shift = min(spacing * (length / 2 + 0.3), room / 3)
        further = Line(sign * shift * line.direction, sign * line.direction, 0.0, room - shift)
        method = probe(further, spacing, length, 1)
        seconds, _ = yield from _run_probe(frame, archive, method, archive.points[:0])
        findings = findings.copy()
        for output in risen:
            if seconds[output].verdict.sigma < findings[output].verdict.sigma / _CONTRADICTION:
                findings[output] = seconds[output]
        return findings

    def _adopt(self, output: int, finding: Finding, blend: bool) -> None:
        status, sigma, before = finding.verdict.status, finding.verdict.sigma, self.sigma[output]
        if status == NoiseStatus.FAILED:
            return
        if status == NoiseStatus.CONSTANT:
            sigma = self._lattice[output]
        elif status in (NoiseStatus.NOT_SMOOTH, NoiseStatus.SPACING_TOO_LARGE):
            sigma = min(sigma, before)
        elif status == NoiseStatus.DETECTED and 1 / _TABLE_ERROR < sigma / before < _TABLE_ERROR:
            sigma = (sigma * before) ** 0.5 if blend else sigma
        self._lattice[output] = sigma if status in ("rounded", "constant") else 0.0
        self.sigma[output] = max(sigma, self._rounding[output])

    def _note(self, sizes: Array, sigma: Array) -> None:
        self._relative = np.fmin(self._relative, np.fmin(sigma / sizes, 0.01))
        self._largest = np.fmax(self._largest, sigma)


def _run_probe(
    frame: Frame, archive: Archive, method: Method[Probe], extra: Array
) -> Runs[tuple[list[Finding], Array]]:
    first = yield from archive.evaluate(np.concatenate([extra, frame.points(next(method))]))
    values = first[len(extra) :]
    while True:
        try:
            steps = method.send(values)
        except StopIteration as end:
            return end.value.findings, first[: len(extra)]
        values = yield from archive.evaluate(frame.points(steps))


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
