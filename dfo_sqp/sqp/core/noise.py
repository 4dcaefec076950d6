"""The solver's running belief about each output's noise: probed, then refined by the model."""

import numpy as np

from noise_estimation.patterns import quantum, step_at
from noise_estimation.probe import Finding
from noise_estimation.table import levels, unit_differences
from noise_estimation.types import EPSILON, Array, Mask
from noise_estimation.verdict import BOUND_OVER_SIGMA, NoiseStatus

# A difference table is good to about this factor. The model may move the level so far, no more.
TABLE_ERROR = 3.0
# Random noise is seldom this much smaller between two runs, and hardly ever twice.
_VANISHED = 25.0
_SHAPE_SHARE = 0.01
_SOARED = 100.0
_DIGITS_READ = 60
_STRAIN = 2.2
_TELLING_CHANGE = 1e3
# A stated bound that is off by more than this factor is reported.
_CONTRADICTION = 10.0


class NoiseLevels:
    """`sigma` is the standard deviation of one run of each output near the current point."""

    def __init__(self, values: Array, stated: Array | None) -> None:
        self._stated = stated
        self._rounding = EPSILON * np.abs(values) + 1e-100
        self._measured = self._rounding if stated is None else stated / BOUND_OVER_SIGMA
        self._relative = np.full(values.size, np.inf)
        self._largest = np.zeros(values.size)
        self._lattice, self._printed, self.discretization = np.zeros((3, values.size))
        self.sigma = np.maximum(self._measured, self._rounding)
        self.known = stated is not None
        self.current = False  # whether the last probe still describes the current point
        self._values_at_probe: Array | None = None
        self.probed = False
        self._repeated = np.zeros(values.size)
        self._disowned = np.zeros(values.size, bool)
        self.residuals = np.zeros(1)  # of a fit: the level of each, as the last line showed it

    @property
    def bound(self) -> Array:
        return BOUND_OVER_SIGMA * self.sigma

    @property
    def least(self) -> Array:
        """The lower of the probed level and the model's."""
        return np.maximum(np.minimum(self.sigma, self._measured), self._rounding)

    @property
    def strained(self) -> Mask:
        """The outputs that the model fits only by taking their noise far above the probed one."""
        return np.asarray(self.sigma > _STRAIN * self.least) & self.probed

    @property
    def stated(self) -> bool:
        return self._stated is not None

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
        least = self._measured / TABLE_ERROR if self.current else 0.0 * self._measured
        most = self._measured * (TABLE_ERROR if self._values_at_probe is not None else 10.0)
        return np.maximum(
            [least, most], np.maximum(self._rounding, np.maximum(self._lattice, self._printed))
        )

    def refine(self, sigma: Array) -> None:
        self.sigma = sigma

    @classmethod
    def of_fit(cls, values: Array, seen: Array, stated: tuple[Array, Array]) -> "NoiseLevels":
        """From bounds on the noise of the residuals, which were `seen`, and of the constraints."""
        sigma = stated[0] / BOUND_OVER_SIGMA
        levels = cls(values, np.append(BOUND_OVER_SIGMA * cost_noise(seen, sigma), stated[1]))
        assert levels._stated is not None
        levels.residuals, levels._stated[0] = sigma, np.nan  # the cost's falls with the residuals
        return levels

    def derive(self, level: float) -> None:
        """Take the objective's level from that of its parts, unless it has been probed here."""
        if not self.current or level > TABLE_ERROR * self.sigma[0]:
            self.sigma[0] = max(level, self._rounding[0])

    def take_residuals(self, points: Array, residuals: Array) -> None:
        """Set each residual's level from a line of runs: what no low polynomial explains."""
        good = np.isfinite(residuals[:, :1]).any(axis=1)
        moves = points[good] - points[0]
        if good.sum() < 3:
            return
        positions = moves[:, np.abs(moves).max(axis=0).argmax()]
        basis = np.linalg.qr(np.vander(positions / np.abs(positions).max(), increasing=True))[0]
        terms = (basis.T @ (residuals[good] - residuals[good][0]))[2:] ** 2
        power = terms.sum(axis=1)
        while power.size > 1 and power[0] > TABLE_ERROR**2 * power[1:].mean():
            terms, power = terms[1:], power[1:]
        self.residuals = np.sqrt(terms.mean(axis=0))

    def follow(self, values: Array, watched: Mask) -> None:
        """Ask for a new probe once an output has changed in size, as its noise may have."""
        if self.current and self._values_at_probe is not None:
            change = np.abs(values - self._values_at_probe)
            least = np.maximum(_TELLING_CHANGE * self.sigma, 0.3 * np.abs(self._values_at_probe))
            self.current = not ((change > least) & watched).any()

    def expire(self) -> None:
        """Ask for a new probe."""
        self.current = False

    def set_rounding(self, rounding: Array) -> None:
        self._rounding = rounding + 1e-100
        self.sigma = np.maximum(self.sigma, self._rounding)

    def shape(self, values: Array) -> Array:
        """Each run's noise variance over the current one: larger values may be noisier."""
        excess = np.maximum(np.abs(values) - np.abs(values[:, :1]), 0.0)
        relative = np.where(np.isfinite(self._relative), self._relative, 0.0)[:, None]
        extra = np.minimum(relative * excess, self._largest[:, None]) + EPSILON * excess
        return np.asarray(1 + (extra / self.sigma[:, None]) ** 2)

    def take_rough(self, values: Array, change: Array, others: Array) -> None:
        """Set first levels from the centre and the rough steps: upper bounds, but cheap ones.

        `change` is that to the run right beside the centre.
        """
        positions = np.flatnonzero(np.isfinite(values[:, 0]))
        if positions.size < 3:
            return
        others = others[np.isfinite(others[:, 0])][:20]
        for output, column in enumerate(values[positions].T):
            by_order = levels(unit_differences(positions.astype(float), column))
            # So few differences of rounded values may well cancel exactly.
            lattice = quantum(column) if quantum(np.append(column, others[:, output])) else 0.0
            # A count of rare events may be 0 all along a line, and yet be random.
            level = by_order[1] if np.ptp(column) else np.nan_to_num(abs(change[output])) / 2
            self.sigma[output] = max(level, lattice / 12**0.5, self._rounding[output])
        self.read_digits(np.vstack([others, values[positions]]), values[positions[0]])
        self.sigma = np.maximum(self.sigma, self._printed)
        self._measured, self.known = self.sigma.copy(), True
        self._note(np.abs(values[positions]).max(axis=0), self.sigma)

    def vanished(self, change: Array, runs: int = 1) -> Mask:
        """Whether the most `change` over `runs` right beside a point is too small to be noise."""
        return np.asarray(np.abs(change) < runs * self.sigma / _VANISHED)

    def finest(self, change: Array, spread: Array, runs: int = 1) -> Array:
        """The levels, less those that are shape: they vanish close up, and rival the `spread`."""
        shape = self.vanished(change, runs)
        shape &= (self.sigma > _SHAPE_SHARE * spread) | self._disowned
        least = np.maximum(self._printed, 10 * self._rounding)
        return np.fmax(np.abs(change), np.where(shape, least, self.sigma))

    def suspicious(self, sizes: Array, gain: float) -> Mask:
        """The levels that rival their outputs' sizes, or the objective's `gain`."""
        loud = self.sigma > _SHAPE_SHARE * sizes
        loud[0] |= self.sigma[0] > _SHAPE_SHARE * gain
        return np.asarray(loud & (self.sigma > 3 * np.maximum(self._printed, 1e3 * self._rounding)))

    def disown(self, outputs: Mask) -> None:
        """Note that these levels are shape, which too long a scale has made look like noise."""
        self._disowned = outputs

    def read_digits(self, values: Array, centre: Array) -> None:
        """Values on a lattice have at least its noise, however flat a probe looks."""
        steps = [
            step_at(column, at) for column, at in zip(values[-_DIGITS_READ:].T, centre, strict=True)
        ]
        self._printed = np.maximum(np.array(steps) / 12**0.5, self.discretization)

    def take_discretization(self, sigma: Array) -> None:
        """Note noise that comes in smooth patches, so that a short line may well miss it."""
        self.discretization = np.maximum(self.discretization, sigma)
        self._printed = np.maximum(self._printed, self.discretization)
        self.sigma = np.maximum(self.sigma, self.discretization)
        self._measured = np.maximum(self._measured, self.discretization)

    def begin_probe(self) -> None:
        """Count the level as measured here, even if there is no room for a line."""
        self.current = self.probed = True

    def overstated(self, found: Array, sizes: Array, centre: Array) -> Mask:
        """Noise in proportion to the value is overstated by a line that leaves a value near 0."""
        left_zero = (sizes > _TELLING_CHANGE * found) & (sizes > 10 * np.abs(centre))
        return np.asarray(left_zero & (found > self._relative * sizes / 5))

    def take(
        self, findings: list[Finding], widest: list[Finding], centre: Array, blend: bool
    ) -> None:
        """Adopt a probe's findings. `widest` are those of its longest line."""
        for output, finding in enumerate(findings):
            self._adopt(output, finding, blend)
        self._measured, self._values_at_probe, self.known = self.sigma.copy(), centre, True
        self._note(*sizes_and_levels(widest))

    def _adopt(self, output: int, finding: Finding, blend: bool) -> None:
        status, sigma, before = finding.verdict.status, finding.verdict.sigma, self.sigma[output]
        if status == NoiseStatus.FAILED:
            return
        if status == NoiseStatus.CONSTANT:
            sigma = self._lattice[output]
        elif status in (NoiseStatus.NOT_SMOOTH, NoiseStatus.SPACING_TOO_LARGE):
            sigma = min(sigma, before)
        elif status == NoiseStatus.DETECTED and 1 / TABLE_ERROR < sigma / before < TABLE_ERROR:
            sigma = (sigma * before) ** 0.5 if blend else sigma
            self._repeated[output] = sigma
        elif status == NoiseStatus.SMOOTH and self._repeated[output] > _SOARED * sigma:
            # Noise that two lines agreed on has not gone: this line lies within one smooth patch.
            self.discretization[output] = self._printed[output] = min(
                self._repeated[output], before
            )
        self._lattice[output] = sigma if status in ("rounded", "constant") else 0.0
        self.sigma[output] = max(sigma, self._rounding[output], self._printed[output])

    def _note(self, sizes: Array, sigma: Array) -> None:
        self._relative = np.fmin(self._relative, np.fmin(sigma / sizes, 0.01))
        self._largest = np.fmax(self._largest, sigma)


def sizes_and_levels(findings: list[Finding]) -> tuple[Array, Array]:
    """Each output's largest value on its line, and its noise."""
    sizes = np.array([np.fmax.reduce(np.abs(finding.values)) for finding in findings])
    return sizes, np.array([finding.verdict.sigma for finding in findings])


def cost_noise(residuals: Array, sigma: Array) -> float:
    """One run's noise in half the sum of squares, if the residuals' noises are independent."""
    return float(np.linalg.norm(sigma * np.hypot(residuals, sigma / 2**0.5)))
