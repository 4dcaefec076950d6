"""What one line of values says about the noise in one output."""

from dataclasses import dataclass
from enum import StrEnum

import numpy as np

from .patterns import has_break, is_lone_step, quantum
from .table import levels, settled_order, unit_differences
from .types import EPSILON, Array

FEWEST_VALUES = 4
# A bound of three standard deviations holds for 99.7% of Gaussian noise and all uniform noise.
BOUND_OVER_SIGMA = 3.0
# Measured noise within this factor of a lattice's own is that lattice and nothing more.
_LATTICE_MARGIN = 2.0


class NoiseStatus(StrEnum):
    """How a noise level was found, or why it cannot be trusted."""

    DETECTED = "detected"
    ROUNDED = "rounded"
    SMOOTH = "smooth"
    CONSTANT = "constant"
    NOT_SMOOTH = "not smooth"
    SPACING_TOO_SMALL = "spacing too small"
    SPACING_TOO_LARGE = "spacing too large"
    FAILED = "failed"

    @property
    def trusted(self) -> bool:
        """Whether `sigma` is a measured level, not a rough stand-in."""
        return self in ("detected", "rounded", "smooth", "constant")


@dataclass(frozen=True)
class Verdict:
    """A level, and the order of difference that gave it (0 for none)."""

    status: NoiseStatus
    sigma: float
    order: int = 0


def judge(values: Array) -> Verdict:
    """Judge equally spaced values. Those that are not finite are left out."""
    positions = np.flatnonzero(np.isfinite(values)).astype(float)
    if positions.size < max(FEWEST_VALUES, len(values) // 2 + 1):
        return Verdict(NoiseStatus.FAILED, np.nan)
    values = values[np.isfinite(values)]
    size, spread = float(np.abs(values).max()), float(np.ptp(values))
    if spread == 0:
        return Verdict(NoiseStatus.CONSTANT, EPSILON * size / 2)
    columns = unit_differences(positions, values)
    sigmas = levels(columns)
    order = settled_order(columns, sigmas)
    # Where no order settles, the smallest level that rests on a few entries is an upper bound.
    sigma = sigmas[order - 1] if order else min(sigmas[: max(2, len(sigmas) - 2)])
    step = quantum(values)
    if step and sigma <= _LATTICE_MARGIN * step / 12**0.5 and not is_lone_step(values):
        return Verdict(NoiseStatus.ROUNDED, step / 12**0.5, order)
    if 2 * np.count_nonzero(columns[0] == 0) >= len(columns[0]):
        if spread <= 4 * EPSILON * size:
            return Verdict(NoiseStatus.CONSTANT, EPSILON * size / 2)
        return Verdict(NoiseStatus.SPACING_TOO_SMALL, sigmas[0])
    if sigma <= 2 * EPSILON * size:
        return Verdict(NoiseStatus.SMOOTH, max(sigma, EPSILON * size / 4), order)
    if has_break(positions, values):
        return Verdict(NoiseStatus.NOT_SMOOTH, sigma, order)
    return Verdict(NoiseStatus.DETECTED if order else NoiseStatus.SPACING_TOO_LARGE, sigma, order)
