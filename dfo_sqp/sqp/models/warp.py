"""A monotone map of an output, under which a Gaussian process can follow it further.

A waiting time or a stress rises ever more steeply toward a pole. Its logarithm does not. The map is
``z = log(1 + bend * u) / bend``, where u is the height above a level. It leaves small heights as
they are, and with a `bend` of 0 it leaves all (Snelson, Rasmussen and Ghahramani, 2003).
"""

from dataclasses import dataclass

import numpy as np

from noise_estimation.types import Array

from ..tuning import WarpTuning as Tuning


@dataclass(frozen=True)
class Warp:
    """Heights are in units of the output's spread."""

    bend: float

    @staticmethod
    def range(heights: Array, noise: float) -> tuple[float, float]:
        """The bends that suit these runs."""
        most = min(Tuning.SHARPEST, Tuning.OVER_NOISE / max(noise, 1e-9))
        reach = np.maximum([heights.max(), -heights.min()], 1e-9)
        low, high = np.minimum(Tuning.TOWARD_POLE / reach, most).tolist()
        return -low, high

    def stretch(self, heights: Array) -> Array:
        """The derivative of the height by its image."""
        return np.maximum(1 + self.bend * heights, (1 - Tuning.TOWARD_POLE) / 2)

    def image(self, heights: Array) -> Array:
        if abs(self.bend) < Tuning.STRAIGHT:
            return heights
        # Beyond the last stretch that is allowed, the map goes on straight.
        stretch = self.stretch(heights)
        return np.asarray((np.log(stretch) + (1 + self.bend * heights) / stretch - 1) / self.bend)

    def height(self, images: Array) -> Array:
        if abs(self.bend) < Tuning.STRAIGHT:
            return images
        exponents = np.clip(self.bend * images, -Tuning.LARGEST_EXPONENT, Tuning.LARGEST_EXPONENT)
        return np.asarray(np.expm1(exponents) / self.bend)

    def by_bend(self, heights: Array) -> Array:
        """The derivative of the image by the bend."""
        if abs(self.bend) < Tuning.STRAIGHT:
            return -(heights**2) / 2
        return np.asarray((heights / self.stretch(heights) - self.image(heights)) / self.bend)
