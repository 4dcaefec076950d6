"""The first guess at each variable's length, before any run."""

import numpy as np

from .types import Array

# Bounds this far apart are how people write that there are none.
_NO_BOUND = 1e8


def guessed_lengths(x: Array, lower: Array, upper: Array) -> Array:
    """The size of x; where that is 0, a share of the bounds' width; and failing both, 1."""
    width = upper - lower
    fallback = np.where(width < _NO_BOUND, 0.3 * width, 1.0)
    return np.minimum(np.where(np.abs(x) > 1e-100, np.abs(x), fallback), width)
