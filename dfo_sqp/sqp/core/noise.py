"""The noise of each output near the current point.

A difference table measures it, and the model's fit refines it within the table's own error. It is
a value: each method returns a new one, and only the `Iterate` keeps it.
"""

from dataclasses import dataclass, replace

import numpy as np

from noise_estimation.calibration import RESIZING_CHANGE, out_of_date, resized
from noise_estimation.proof import TABLE_ERROR
from noise_estimation.types import EPSILON, Array, Mask
from noise_estimation.verdict import BOUND_OVER_SIGMA

from ..tuning import NoiseTuning as Tuning


@dataclass(frozen=True)
class Noise:
    """`sigma` is the standard deviation of one run of each output."""

    sigma: Array
    measured: Array  # the level by the last probe, before any fit refined it
    values: Array  # the outputs where that probe was made
    # Levels that no probe can lower: of floating point, of printed digits, and of located jumps.
    rounding: Array
    printed: Array
    jumps: Array
    random: Mask  # whether runs right beside each other differ by about `sigma`
    # Noise may grow with the value: the least share of it seen, and the highest level seen.
    relative: Array
    largest: Array
    stated: Array | None  # the user's bounds; NaN where there is none
    residuals: Array  # of a fit: the level of each
    kinked: bool = False  # whether the last proof has met a kink
    probed: bool = False  # whether the levels have ever been proved
    current: bool = False  # whether that proof still holds at the current point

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
        return np.maximum(self.rounding, np.maximum(self.printed, self.jumps))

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
        too_small = self.bound > Tuning.CONTRADICTION * np.maximum(self.stated, least)
        too_large = self.stated > np.maximum(Tuning.CONTRADICTION * self.bound, least)
        return bool((too_small | too_large).any())

    def range(self) -> Array:
        """The least and the most that a fit may make of each level."""
        least = self.measured / TABLE_ERROR * self.current
        most = self.measured * (TABLE_ERROR if self.probed else Tuning.FIRST_ERROR)
        return np.maximum([least, most], self.floor)

    def bound_at(self, values: Array) -> Array:
        """The bound that may excuse a violation here. Noise seen at far larger values does not."""
        share = np.abs(values) / np.maximum(np.abs(self.values), RESIZING_CHANGE * self.sigma)
        return (
            self.bound
            if self.current
            else np.maximum(
                self.bound
                * np.minimum(share * 10 + (self.sigma * RESIZING_CHANGE > np.abs(self.values)), 1),
                self.floor,
            )
        )

    def variances(self, values: Array) -> Array:
        """Each run's noise variance over the current one, for rows of outputs, nearest first."""
        excess = np.maximum(np.abs(values) - np.abs(values[:, :1]), 0.0)
        relative = np.where(np.isfinite(self.relative), self.relative, 0.0)[:, None]
        extra = np.minimum(relative * excess, self.largest[:, None]) + EPSILON * excess
        return np.asarray(1 + (extra / self.sigma[:, None]) ** 2)

    def jumps_at(self, values: Array) -> Array:
        """Jumps that were found at values of another size say nothing of these."""
        return self.jumps * ~resized(self.values, values, self.sigma)

    def with_level(
        self, sigma: Array, values: Array, random: Mask, proved: bool, jumps: Array | float = 0.0
    ) -> "Noise":
        """Measured anew where the outputs are `values`. `jumps` are the levels of located jumps."""
        new = replace(self, jumps=np.maximum(self.jumps_at(values), jumps))
        # `rounding` comes from the model's slopes. Were it kept as measured, one wild fit would
        # excuse every answer after it.
        rounding = np.fmin(self.rounding, EPSILON * np.abs(values) + 1e-100)
        sigma = np.maximum(sigma, replace(new, rounding=rounding).floor)
        relative = np.fmin(self.relative, np.fmin(sigma / np.abs(values), 0.01))
        new = replace(new, sigma=sigma, measured=sigma, values=values, random=random)
        new = replace(new, relative=relative, largest=np.fmax(self.largest, sigma))
        return replace(new, probed=proved, current=proved)

    def with_rounding(self, rounding: Array) -> "Noise":
        return replace(self, rounding=rounding + 1e-100, sigma=np.maximum(self.sigma, rounding))

    def with_cost_level(self, level: float) -> "Noise":
        """A fit's cost has the noise of its residuals, unless it has just been probed itself."""
        if self.current and level <= TABLE_ERROR * self.sigma[0]:
            return self
        return replace(self, sigma=np.append(max(level, self.rounding[0]), self.sigma[1:]))

    def followed(self, values: Array, watched: Mask, distance: float) -> "Noise":
        """At a point with these outputs, so many lengths from where the levels were measured."""
        stale = out_of_date(self.values, values, self.sigma, distance) & watched
        return replace(self, current=False) if stale.any() else self


def cost_noise(residuals: Array, sigma: Array) -> float:
    """One run's noise in half the sum of squares, if the residuals' noises are independent."""
    return float(np.linalg.norm(sigma * np.hypot(residuals, sigma / 2**0.5)))
