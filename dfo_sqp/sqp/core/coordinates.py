"""Changes of the variables: by differences, or by factors for those that are logarithmic."""

import numpy as np

from noise_estimation.types import Array, Mask

from ...problem.standard import Problem

# A larger change of a logarithm would overflow.
_MOST_GROWTH = 100.0
# A change that misses a bound by this share of itself was aimed at it.
_ON_BOUND = 1e-12


def changes_to(x: Array, points: Array, logarithmic: Mask) -> Array:
    """From x to one point, or to rows of them."""
    changes = points - x
    if logarithmic.any():
        changes[..., logarithmic] = np.log(points[..., logarithmic] / x[..., logarithmic])
    return changes


def displaced(problem: Problem, x: Array, changes: Array, logarithmic: Mask) -> Array:
    """x after these changes, within the bounds."""
    if logarithmic.any():
        growths = np.expm1(np.minimum(changes * logarithmic, _MOST_GROWTH))
        changes = np.where(logarithmic, x * growths, changes)
    points = x + changes
    for bound in (problem.lower, problem.upper):
        points = np.where(np.abs(points - bound) <= _ON_BOUND * np.abs(changes), bound, points)
    return np.minimum(np.maximum(points, problem.lower), problem.upper)
