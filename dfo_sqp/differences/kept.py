"""Whether a calibration and its intervals, kept from an earlier point, still hold."""

import numpy as np

from noise_estimation.calibration import out_of_date
from noise_estimation.types import Method
from noise_estimation.verdict import BOUND_OVER_SIGMA

from .measure import Measured

# Slopes may change by this many times what the kept curvature and their error bounds explain.
_EXPLAINED = 3.0
# A run beside x may miss its prediction by this many times its expected error.
_MISS = 2.0
# Noise is measured again if it hides all slopes, and an output has fallen to this share of itself.
_FALLEN = 0.01
# A check is due when x is so many times further from the first point, and not right beside it.
_FURTHER, _BESIDE = 3.0, 1e-3


def in_doubt(now: Measured, checked: Measured, first: Measured) -> bool:
    """Whether the way from the last point that was `checked` gives a reason to check again."""
    before, site = checked.site, now.site
    distance = _lengths_apart(now, checked)
    # The first point may be special, as a centre of symmetry is, where the truncation error is 0.
    if _lengths_apart(now, first) > _FURTHER * _lengths_apart(checked, first) + _BESIDE:
        return True
    if out_of_date(before.values, site.values, site.sigma, distance).any():
        return True
    # Over a share of a length, a slope changes by about that share of the output's variation.
    (new, new_error, _), (old, old_error, _) = now.arrays(), checked.arrays()
    turned = (np.abs(new - old) - new_error - old_error) * site.size
    return bool((turned > _EXPLAINED * distance * site.variation[:, None]).any())


def _lengths_apart(one: Measured, other: Measured) -> float:
    size = one.site.size
    return float(np.abs((one.site.x - other.site.x) / np.where(size > 0, size, 1.0)).max())


def holds(now: Measured, first: Measured, rng: np.random.Generator) -> Method[bool]:
    """Whether the slopes predict a narrower difference, along a line that moves all variables.

    That costs two runs. `first` is where the noise was measured.
    """
    site, (slopes, errors, intervals) = now.site, now.arrays()
    hidden = (np.abs(slopes) < errors).all(axis=1)
    if (hidden & (np.abs(site.values) < _FALLEN * np.abs(first.site.values))).any():
        return False
    move = intervals * rng.uniform(0.4, 0.8, site.x.size) / np.count_nonzero(intervals) ** 0.5
    move *= rng.choice([-1.0, 1.0], move.size)
    ends = np.clip(site.x + np.outer([1.0, -1.0], move), site.lower, site.upper)
    # Curvature cancels only between ends that lie equally far either side.
    move = np.abs(ends - site.x).min(axis=0) * np.sign(move)
    ends = site.x + np.outer([1.0, -1.0], move)
    ahead, behind = yield ends
    step = ends[0] - ends[1]
    expected = np.hypot(np.linalg.norm(errors * step, axis=1), BOUND_OVER_SIGMA * site.sigma)
    missed = np.abs(ahead - behind - slopes @ step) > _MISS * expected
    if now.intervals is None or now.intervals.order > 1:
        return not missed.any()
    # The two runs also show the curvature, which sets a forward difference's error.
    bend = np.abs(ahead + behind - 2 * site.values) - 2 * BOUND_OVER_SIGMA * site.sigma
    return not (missed | (bend > _MISS * errors @ np.abs(step))).any()
