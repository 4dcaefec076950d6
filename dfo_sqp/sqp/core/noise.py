"""The noise of each output near the current point.

A difference table measures it, and the model's fit refines it within the table's own error. It is
a value: each method returns a new one, and only the `Iterate` keeps it.
"""

from dataclasses import dataclass, replace

import numpy as np

from noise_estimation.patterns import step_at
from noise_estimation.types import EPSILON, Array, Mask
from noise_estimation.verdict import BOUND_OVER_SIGMA

# A difference table is good to about this factor, and the first few runs to the second.
TABLE_ERROR, _FIRST_ERROR = 3.0, 10.0
_DIGITS_READ = 60
# An output has changed in size if it has moved by this many times its noise, and by this share.
_TELLING_CHANGE, _TELLING_SHARE = 1e3, 0.3
# A stated bound that is off by more than this factor is reported.
_CONTRADICTION = 10.0


@dataclass(frozen=True)
class Noise:
    """`sigma` is the standard deviation of one run of each output."""

    sigma: Array
    measured: Array  # the level by the last probe, before any fit refined it
    values: Array  # the outputs where that probe was made
    # Levels that no probe can lower: of floating point, of printed digits, and of patches.
    rounding: Array
    printed: Array
    discretization: Array
    random: Mask  # whether runs right beside each other differ by about `sigma`
    # Noise may grow with the value: the least share of it seen, and the highest level seen.
    relative: Array
    largest: Array
    stated: Array | None  # the user's bounds; NaN where there is none
    residuals: Array  # of a fit: the level of each
    probed: bool = False  # whether a whole difference table has been run
    current: bool = False  # whether that table still describes the current point

    @classmethod
    def unknown(cls, values: Array, stated: Array | None, residuals: Array | None) -> "Noise":
        """Before any probe. `residuals` are the stated levels of a fit's."""
        rounding, zero = EPSILON * np.abs(values) + 1e-100, np.zeros(values.size)
        sigma = rounding if stated is None else np.fmax(stated / BOUND_OVER_SIGMA, rounding)
        each = np.zeros(1) if residuals is None else residuals
        return cls(
            sigma, sigma, values, rounding, zero, zero, zero > 0, zero + np.inf, zero, stated, each
        )

    @property
    def bound(self) -> Array:
        return BOUND_OVER_SIGMA * self.sigma

    @property
    def floor(self) -> Array:
        return np.maximum(self.rounding, np.maximum(self.printed, self.discretization))

    @property
    def least(self) -> Array:
        """The lower of the probed level and the model's."""
        return np.maximum(np.minimum(self.sigma, self.measured), self.rounding)

    @property
    def contradicted(self) -> bool:
        """Whether a stated level proved far off."""
        if self.stated is None or not self.probed:
            return False
        least = 100 * self.rounding
        too_small = self.bound > _CONTRADICTION * np.maximum(self.stated, least)
        too_large = self.stated > np.maximum(_CONTRADICTION * self.bound, least)
        return bool((too_small | too_large).any())

    def range(self) -> Array:
        """The least and the most that a fit may make of each level."""
        least = self.measured / TABLE_ERROR * self.current
        most = self.measured * (TABLE_ERROR if self.probed else _FIRST_ERROR)
        return np.maximum([least, most], self.floor)

    def bound_at(self, values: Array) -> Array:
        """The bound that may excuse a violation here. Noise seen at far larger values does not."""
        share = np.abs(values) / np.maximum(np.abs(self.values), _TELLING_CHANGE * self.sigma)
        return (
            self.bound
            if self.current
            else np.maximum(
                self.bound
                * np.minimum(share * 10 + (self.sigma * _TELLING_CHANGE > np.abs(self.values)), 1),
                self.floor,
            )
        )

    def variances(self, values: Array) -> Array:
        """Each run's noise variance over the current one, for rows of outputs, nearest first."""
        excess = np.maximum(np.abs(values) - np.abs(values[:, :1]), 0.0)
        relative = np.where(np.isfinite(self.relative), self.relative, 0.0)[:, None]
        extra = np.minimum(relative * excess, self.largest[:, None]) + EPSILON * excess
        return np.asarray(1 + (extra / self.sigma[:, None]) ** 2)

    def with_level(self, sigma: Array, values: Array, random: Mask, table: bool) -> "Noise":
        """Measured anew where the outputs are `values`, by a `table` or by the first few runs."""
        # Patches that were found at values of another size say nothing of these.
        new = replace(self, discretization=self.discretization * ~self._resized(values))
        # `rounding` comes from the model's slopes. Were it kept as measured, one wild fit would
        # excuse every answer after it.
        rounding = np.fmin(self.rounding, EPSILON * np.abs(values) + 1e-100)
        sigma = np.maximum(sigma, replace(new, rounding=rounding).floor)
        relative = np.fmin(self.relative, np.fmin(sigma / np.abs(values), 0.01))
        new = replace(new, sigma=sigma, measured=sigma, values=values, random=random)
        new = replace(new, relative=relative, largest=np.fmax(self.largest, sigma))
        return replace(new, probed=table, current=table)

    def with_rounding(self, rounding: Array) -> "Noise":
        return replace(self, rounding=rounding + 1e-100, sigma=np.maximum(self.sigma, rounding))

    def with_digits(self, table: Array, centre: Array) -> "Noise":
        """Values on a lattice have at least its noise, however flat a probe looks."""
        columns = table[:: 1 + len(table) // _DIGITS_READ].T
        steps = [step_at(column, at) for column, at in zip(columns, centre, strict=True)]
        return replace(self, printed=np.array(steps) / 12**0.5)

    def with_discretization(self, sigma: Array) -> "Noise":
        """Noise that comes in smooth patches, which a later line may well miss."""
        levels = np.maximum([self.discretization, self.sigma, self.measured], sigma)
        return replace(self, discretization=levels[0], sigma=levels[1], measured=levels[2])

    def with_cost_level(self, level: float) -> "Noise":
        """A fit's cost has the noise of its residuals, unless it has just been probed itself."""
        if self.current and level <= TABLE_ERROR * self.sigma[0]:
            return self
        return replace(self, sigma=np.append(max(level, self.rounding[0]), self.sigma[1:]))

    def followed(self, values: Array, watched: Mask) -> "Noise":
        """Out of date if an output has changed in size since the probe, as its noise may have."""
        return replace(self, current=False) if (self._resized(values) & watched).any() else self

    def _resized(self, values: Array) -> Mask:
        telling = np.maximum(_TELLING_CHANGE * self.sigma, _TELLING_SHARE * np.abs(self.values))
        return np.asarray(np.abs(values - self.values) > telling)


def residual_levels(points: Array, residuals: Array) -> Array | None:
    """Each residual's noise on a line of runs: what no low polynomial explains."""
    good = np.isfinite(residuals[:, :1]).any(axis=1)
    if good.sum() < 3:
        return None
    moves = points[good] - points[0]
    positions = moves[:, np.abs(moves).max(axis=0).argmax()]
    basis = np.linalg.qr(np.vander(positions / np.abs(positions).max(), increasing=True))[0]
    terms = (basis.T @ (residuals[good] - residuals[good][0]))[2:] ** 2
    power = terms.sum(axis=1)
    while power.size > 1 and power[0] > TABLE_ERROR**2 * power[1:].mean():
        terms, power = terms[1:], power[1:]
    return np.asarray(np.sqrt(terms.mean(axis=0)))


def cost_noise(residuals: Array, sigma: Array) -> float:
    """One run's noise in half the sum of squares, if the residuals' noises are independent."""
    return float(np.linalg.norm(sigma * np.hypot(residuals, sigma / 2**0.5)))
