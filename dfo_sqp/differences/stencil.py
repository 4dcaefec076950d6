"""The weights of forward and central differences, for `gradient` and for the solver alike."""

from dataclasses import dataclass

import numpy as np

from noise_estimation.types import Array

# The error of a forward difference over an arm of length 1, per unit of noise.
FORWARD_GAIN = 2**0.5
# An arm whose runs fail is tried again at this share of its length.
RETRY_SHARE = 0.6
_CLOUD_SIZE = 0.0137


def parabola(first: Array, second: Array, ratio: Array) -> tuple[Array, Array, Array]:
    """Slope, curvature and the slope's error per unit of noise, from the changes at 1 and `ratio`.

    A ratio of -1 is the central difference, and one of 2 or 1/2 the one-sided one of that order.
    """
    slopes = (ratio**2 * first - second) / (ratio**2 - ratio)
    gain = np.sqrt(ratio**4 + 1 + (ratio**2 - 1) ** 2) / np.abs(ratio**2 - ratio)
    return slopes, 2 * (first - slopes), gain


@dataclass(frozen=True)
class Stencil:
    """A run at each arm; for second order also at `mirror` times it; and `cloud` pairs close in."""

    arms: Array
    mirror: Array
    cloud: int = 0

    @property
    def central(self) -> bool:
        return self.mirror.size > 0

    @property
    def bend_gains(self) -> Array:
        """The error of each arm's second derivative, per unit of noise."""
        ratio = self.mirror
        return np.asarray(2 * np.sqrt(1 + ratio**2 + (ratio - 1) ** 2) / np.abs(ratio**2 - ratio))

    def steps(self) -> Array:
        """The arms, then their mirrors, then the cloud that averages the value at the centre."""
        if not self.central:
            return self.arms
        mirrored = self.mirror[:, None] * self.arms
        turn = np.arange(self.cloud)
        size = _CLOUD_SIZE * (1 + turn[:, None] / max(self.cloud, 1))
        pick = turn % len(self.arms)
        return np.concatenate([self.arms, mirrored, size * self.arms[pick], size * mirrored[pick]])

    def differences(self, values: Array, centre: Array) -> tuple[Array, Array, Array]:
        """First and second derivatives along each arm, and the first's error per unit of noise.

        One failed run of a pair leaves first order; NaN marks what is not known.
        """
        count = len(self.arms)
        first = values[:count] - centre
        if not self.central:
            return first, np.full_like(first, np.nan), np.full(count, FORWARD_GAIN)
        ratio, second = self.mirror[:, None], values[count : 2 * count] - centre
        slopes, bends, gain = parabola(first, second, ratio)
        lone = np.isnan(slopes)
        slopes = np.where(lone, np.where(np.isnan(first), second / ratio, first), slopes)
        return slopes, bends, np.where(lone[:, 0], 3.0, gain[:, 0])
